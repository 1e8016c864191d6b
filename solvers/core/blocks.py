"""Putting together what was found for each independent block of a problem."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.model.two_stage.solution import RecourseTable, Tile
from epistock.solvers.backend import Candidate, Step, Stop
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.parallel.communicator import Communicator

_STOPGAP_SECONDS = 0.25
"""The time for giving a plan to the blocks that a stopped run did not reach. It must fit into the overtime."""
_STOPGAP_GAP = 1e-4
"""The plan for one scenario only stands in for a better one, so it need not be exact."""
_FRACTION = 1e-9
"""A number this close to a whole one is left to the certificate to round."""


class BlockProgress:
    """The best point and bound known for one block's extensive form."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.point: Array | None = None
        self.plan: Array | None = None
        """The method's latest first stage, which serves until it has a feasible point."""
        self.cost = math.inf
        self.bound = -math.inf
        self.stop: Stop | None = None

    def record(self, point: Array | None, cost: float, bound: float, stop: Stop | None = None) -> None:
        """Keep whichever of these improve on what is known."""
        if cost < self.cost:
            self.point = point
            self.cost = cost
        self.bound = max(self.bound, bound)
        self.stop = stop


def common_blocks(form: MatrixForm, comm: Communicator) -> list[Block]:
    """The independent blocks, if they are the same in every rank's scenarios. This is collective."""
    blocks = form.blocks()
    layouts = comm.gather([block.plan_columns.tolist() for block in blocks])
    return blocks if all(layout == layouts[0] for layout in layouts) else [form.whole()]


def gap_share(progress: Sequence[BlockProgress], gap: float) -> float:
    """An absolute error that every block may have, and leave the whole well within the relative `gap`."""
    total = sum(each.cost for each in progress if math.isfinite(each.cost))
    return gap * max(1.0, abs(total)) / (2 * len(progress))


def assemble(
    form: MatrixForm, progress: Sequence[BlockProgress], residuals: Mapping[str, float] | None = None
) -> Step:
    """The step that the blocks add up to."""
    stops = [each.stop for each in progress]
    if "infeasible" in stops:
        return Step(stop="infeasible")
    if "unbounded" in stops:  # that holds for the whole only if every block is feasible
        is_feasible = all(each.point is not None or each.stop == "unbounded" for each in progress)
        return Step(stop="unbounded" if is_feasible else None)
    plan = np.zeros(form.plan_size)
    scenarios = np.arange(len(form.probability))
    tiles = []
    deadline = Deadline(_STOPGAP_SECONDS)
    for each in progress:
        block = each.block
        # NaN leaves it to the certificate.
        recourse = np.broadcast_to(np.nan, (len(scenarios), block.form.recourse_size))
        if each.point is not None:
            plan[block.plan_columns], recourse = block.form.split(each.point)
        elif each.plan is not None:
            plan[block.plan_columns] = each.plan
        elif each.stop and not deadline():
            plan[block.plan_columns] = plan_for_likeliest(block.form, deadline)
        tiles.append(Tile(scenarios, block.recourse_columns, recourse))
    return Step(
        Candidate(
            plan,
            sum(each.cost for each in progress),
            RecourseTable((len(scenarios), form.recourse_size), tiles),
        ),
        sum(each.bound for each in progress),
        residuals or {},
        state={"plan": plan},
    )


def plan_for_likeliest(form: MatrixForm, deadline: Deadline, otherwise: float = 0.0) -> Array:
    """About the best plan for the likeliest scenario, integers relaxed. Without one, all values are `otherwise`."""
    from epistock.solvers.highs.lp import Lp

    likeliest = form.select(np.array([form.probability.argmax()])).unweighted()
    relaxed = replace(likeliest, integer=np.zeros_like(form.integer))
    point = Lp(relaxed.extensive(), deadline).solve_to(_STOPGAP_GAP).point
    return np.full(form.plan_size, otherwise) if point is None else point[: form.plan_size]


def with_whole_numbers(form: MatrixForm, plan: Array, deadline: Deadline) -> Array | None:
    """A feasible first stage near a plan with fractions. None if it has no fractions, or if none is found."""
    plan = np.ravel(plan)
    if plan.size != form.plan_size or not np.isfinite(plan).all():
        return None
    if not (np.abs(plan - np.round(plan)) > _FRACTION)[form.integer[: form.plan_size]].any():
        return None
    from epistock.solvers.highs.rounding import rounded_plan

    return rounded_plan(form.first_stage(), plan, deadline)
