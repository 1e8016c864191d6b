"""The least optimal multipliers of a problem whose second stage is a network, by the compiled kernels."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.model.two_stage.network import Network, SecondStage
from epistock.model.two_stage.priced_limits import Multipliers
from epistock.model.two_stage.problem import Problem
from epistock.solvers.core.batch import Batch
from epistock.solvers.core.batching import batches_for_one_plan
from epistock.solvers.core.blocks import BlockProgress
from epistock.solvers.core.run import Run
from epistock.solvers.network.barrier import make_dual_feasible
from epistock.solvers.schur.algorithm import InteriorPoint

_GAP = 1e-10
"""An interior point's multipliers lag behind its cost, so the gap must be far below that of a plan."""


def network_multipliers(problem: Problem, form: MatrixForm, is_plan_held: bool, run: Run) -> Multipliers:
    """The multipliers of `form`, which is the problem's own but for the rows and bounds of its first stage."""
    found = Multipliers.zeros(form)._replace(plan=form.plan_bounds[0])
    row_in_form = np.zeros(len(problem.form.row_names), int)
    row_in_form[~problem.form.is_plan_row] = np.flatnonzero(~form.is_plan_row)

    def note(part: SecondStage, scenarios: Array | slice, potentials: Array) -> None:
        own = part.block.form.select(scenarios)
        duals = part.network.multipliers(own, _least(part.network, own, potentials))
        found.duals[scenarios, row_in_form[part.block.rows]] = own.probability[:, None] * duals

    def solve_block(block: Block) -> None:
        method = InteriorPoint(problem, block, run, threads=1)
        for _ in method.converge(BlockProgress(block), _GAP):
            pass
        found.plan[block.plan_columns] = method.first.plan
        for share, iterate in zip(method.shares, method.iterates, strict=True):
            note(*share, iterate.potentials())

    def solve_batch(batch: Batch) -> None:
        solved = batch.kernels.solve(batch.state_of(found.plan), batch.scenarios, _GAP, run.must_return)
        note(batch.stage, batch.scenarios, solved.potential)

    if is_plan_held:
        run.map(solve_batch, batches_for_one_plan(problem, run))
    else:
        run.map(solve_block, form.blocks())
    return found


def _least(network: Network, form: MatrixForm, potentials: Array) -> Array:
    """Optimal `potentials`, lowered to the best use of one more unit at each node that demands nothing.

    Any potential is optimal for a node that nothing reaches, if it is high enough. Lowering that of a node without
    a demand never lowers the dual objective, so the result is optimal too.
    """
    pairs = network.pairs
    can_fall = network.demands(form) <= 0
    takes = (network.plan_supplies(form) < 0).any(axis=0) | (form.plan_bounds[0][network.plan_columns] < 0)
    can_fall[:, network.plan_nodes[takes]] = False
    # The arcs of a curved penalty have no one cost, so their ends stay. So does the ground.
    can_fall[:, np.concatenate([network.tails[:pairs], network.heads[:pairs], [-1]])] = False

    least = np.where(can_fall, -np.inf, potentials)
    costs = np.ascontiguousarray(network.costs(form)[:, pairs:])
    make_dual_feasible(network.tails[pairs:], network.heads[pairs:], costs, network.is_source, least)
    return np.where(np.isfinite(least), least, potentials)  # a unit may have nowhere to go
