"""Putting together what was found for each independent block of a problem."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.solvers.backend import Candidate, Step, Stop
from epistock.solvers.parallel.communicator import Communicator


class Part:
    """The best point and bound known for one block's extensive form."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.point: Array | None = None
        self.cost, self.bound = math.inf, -math.inf
        self.stop: Stop | None = None

    def record(self, point: Array | None, cost: float, bound: float, stop: Stop | None = None) -> None:
        """Keep whichever of these improve on what is known."""
        if cost < self.cost:
            self.point, self.cost = point, cost
        self.bound, self.stop = max(self.bound, bound), stop


def common_blocks(form: MatrixForm, comm: Communicator, split: bool = True) -> list[Block]:
    """The independent blocks, if they are the same in every rank's scenarios. This is collective."""
    blocks = form.blocks() if split else [form.whole()]
    layouts = comm.gather([block.plan_columns.tolist() for block in blocks])
    return blocks if all(layout == layouts[0] for layout in layouts) else [form.whole()]


def gap_share(parts: Sequence[Part], gap: float) -> float:
    """An absolute error that every block may have, and leave the whole well within the relative `gap`."""
    total = sum(part.cost for part in parts if math.isfinite(part.cost))
    return gap * max(1.0, abs(total)) / (2 * len(parts))


def assemble(form: MatrixForm, parts: Sequence[Part], residuals: Mapping[str, float] | None = None) -> Step:
    """The step that the blocks add up to. A block that was cut short gets the plan of one scenario."""
    stops = [part.stop for part in parts]
    for verdict in ("infeasible", "unbounded"):
        if verdict in stops:
            return Step(stop=stops[stops.index(verdict)])
    plan = np.zeros(form.plan_size)
    recourse = np.zeros((len(form.probability), form.recourse_size))
    for part in parts:
        block = part.block
        if part.point is None:
            plan[block.plan_columns] = _stopgap(block.form)
        else:
            plan[block.plan_columns], recourse[:, block.recourse_columns] = block.form.split(part.point)
    cost = sum(part.cost for part in parts)
    return Step(
        Candidate(plan, cost, recourse if math.isfinite(cost) else None),
        sum(part.bound for part in parts),
        residuals or {},
        state={"plan": plan},
    )


def _stopgap(form: MatrixForm) -> Array:
    from epistock.solvers.highs.lp import Lp

    point = Lp(form.select(np.array([form.probability.argmax()])).extensive()).solve().point
    return np.zeros(form.plan_size) if point is None else point[: form.plan_size]
