"""Optimal multipliers of a network problem, from which its shadow prices follow."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import Block
from epistock.model.two_stage.network import SecondStage
from epistock.model.two_stage.problem import Problem
from epistock.solvers.core.blocks import Part
from epistock.solvers.core.evaluation import Batch, batches
from epistock.solvers.core.run import Run
from epistock.solvers.network.interior import Flows, Iterate
from epistock.solvers.schur.algorithm import InteriorPoint

_GAP = 1e-10


def arrival_values(problem: Problem, plan: Array | None, run: Run) -> Array:
    """What a unit of each column is worth where its arc ends: scenario x column, not weighted.

    The first stage is held at `plan`, if that is given. Values that are not unique lie in the middle of their range.
    """
    values = np.zeros((len(problem.probability), problem.form.recourse_size + 1))

    def note(part: SecondStage, scenarios: slice, iterate: Iterate) -> None:
        iterate.flows.cuts(potentials := iterate.potentials())
        columns = np.append(part.block.recourse_columns, -1)[part.network.columns]
        values[scenarios, columns] = potentials[:, part.network.heads]

    def solve_block(block: Block) -> None:
        method = InteriorPoint(problem, block, run, threads=1)
        for _ in method.converge(Part(block), _GAP):
            pass
        for share, iterate in zip(method.shares, method.iterates, strict=True):
            note(*share, iterate)

    def solve_batch(batch: Batch) -> None:
        iterate = Iterate.held_at(Flows(batch.part.network, batch.form), batch.plan)
        iterate.converge(iterate.lanes.unpack(iterate.products) * _GAP / 1000, run.must_stop)
        note(batch.part, batch.scenarios, iterate)

    if plan is None:
        run.map(solve_block, problem.form.blocks())
    else:
        run.map(solve_batch, batches(problem, plan, run, for_barrier=True))
    return values[:, :-1]
