"""Putting together what was found for each independent block of a problem."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.model.two_stage.solution import Recourse, Tile
from epistock.solvers.backend import Candidate, Step, Stop
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.parallel.communicator import Communicator

_STOPGAP_SECONDS = 0.25
_STOPGAP_GAP = 1e-4
"""The plan for one scenario only stands in for a better one, so it need not be exact."""
_FRACTION = 1e-9
"""A number this close to a whole one is left to the certificate to round."""


class Part:
    """The best point and bound known for one block's extensive form."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.point: Array | None = None
        self.plan: Array | None = None
        """The method's latest first stage, which serves until it has a feasible point."""
        self.cost, self.bound = math.inf, -math.inf
        self.stop: Stop | None = None

    def record(self, point: Array | None, cost: float, bound: float, stop: Stop | None = None) -> None:
        """Keep whichever of these improve on what is known."""
        if cost < self.cost:
            self.point, self.cost = point, cost
        self.bound, self.stop = max(self.bound, bound), stop


def common_blocks(form: MatrixForm, comm: Communicator) -> list[Block]:
    """The independent blocks, if they are the same in every rank's scenarios. This is collective."""
    blocks = form.blocks()
    layouts = comm.gather([block.plan_columns.tolist() for block in blocks])
    return blocks if all(layout == layouts[0] for layout in layouts) else [form.whole()]


def gap_share(parts: Sequence[Part], gap: float) -> float:
    """An absolute error that every block may have, and leave the whole well within the relative `gap`."""
    total = sum(part.cost for part in parts if math.isfinite(part.cost))
    return gap * max(1.0, abs(total)) / (2 * len(parts))


def assemble(form: MatrixForm, parts: Sequence[Part], residuals: Mapping[str, float] | None = None) -> Step:
    """The step that the blocks add up to."""
    stops = [part.stop for part in parts]
    if "infeasible" in stops:
        return Step(stop="infeasible")
    if "unbounded" in stops:  # that holds for the whole only if every block is feasible
        is_feasible = all(part.point is not None or part.stop == "unbounded" for part in parts)
        return Step(stop="unbounded" if is_feasible else None)
    plan, scenarios, tiles = np.zeros(form.plan_size), np.arange(len(form.probability)), []
    deadline = Deadline(_STOPGAP_SECONDS)
    for part in parts:
        block = part.block
        recourse = np.broadcast_to(
            np.nan, (len(scenarios), block.form.recourse_size)
        )  # for the certificate to find
        if part.point is not None:
            plan[block.plan_columns], recourse = block.form.split(part.point)
        elif part.plan is not None:
            plan[block.plan_columns] = part.plan
        elif part.stop and not deadline():
            plan[block.plan_columns] = plan_for_likeliest(block.form, deadline)
        tiles.append(Tile(scenarios, block.recourse_columns, recourse))
    return Step(
        Candidate(
            plan, sum(part.cost for part in parts), Recourse((len(scenarios), form.recourse_size), tiles)
        ),
        sum(part.bound for part in parts),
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
