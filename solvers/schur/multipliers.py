"""Optimal multipliers of a network problem, from which its shadow prices follow."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import Block
from epistock.model.two_stage.network import SecondStage
from epistock.model.two_stage.problem import Problem
from epistock.solvers.core.blocks import Part
from epistock.solvers.core.evaluation import Batch, batches, subproblems_of
from epistock.solvers.core.run import Run
from epistock.solvers.schur.algorithm import InteriorPoint

_GAP = 1e-10


def arrival_values(problem: Problem, plan: Array | None, run: Run) -> Array:
    """What a unit of each column is worth where its arc ends: scenario x column, not weighted.

    The first stage is held at `plan`, if that is given.
    """
    values = np.zeros((len(problem.probability), problem.form.recourse_size + 1))

    def note(part: SecondStage, scenarios: slice, potentials: Array) -> None:
        columns = np.append(part.block.recourse_columns, -1)[part.network.columns]
        values[scenarios, columns] = potentials[:, part.network.heads]

    def solve_block(block: Block) -> None:
        method = InteriorPoint(problem, block, run, threads=1)
        for _ in method.converge(Part(block), _GAP):
            pass
        for share, iterate in zip(method.shares, method.iterates, strict=True):
            iterate.flows.cuts(potentials := iterate.potentials())  # this makes them dual feasible
            note(*share, potentials)

    def solve_batch(batch: Batch) -> None:
        found = subproblems_of(problem, batch.part, run).solve(
            batch.plan, batch.scenarios, _GAP, run.must_return
        )
        note(batch.part, batch.scenarios, found.potential)

    if plan is None:
        run.map(solve_block, problem.form.blocks())
    else:
        run.map(solve_batch, batches(problem, plan, run))
    return values[:, :-1]
