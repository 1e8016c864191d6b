"""The verified result of solving one program."""

import math
from dataclasses import dataclass, replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.program import FEASIBILITY, Program
from epistock.solvers.backend import Stop


@dataclass(frozen=True, eq=False)
class Outcome:
    """The point is feasible, the cost is its true cost and the bound is valid, whatever the solver believes.

    The stops "infeasible" and "unbounded" are proved. "residual_test" means that no point was found.
    """

    stop: Stop | None = None
    point: Array | None = None
    duals: Array | None = None
    cost: float = math.inf
    bound: float = -math.inf

    def with_point(self, program: Program, point: Array | None, tolerance: float = FEASIBILITY) -> "Outcome":
        """This outcome with `point`, rounded and within its bounds, if that is feasible and cheaper."""
        if point is None:
            return self
        point = point[: len(program.cost)]
        point = np.clip(point, program.lower, program.upper)
        point[program.integer] = np.round(point[program.integer])
        cost = program.value(point) if program.is_feasible(point, tolerance) else math.inf
        return replace(self, point=point, cost=cost) if cost < self.cost else self

    def is_within(self, relative: float, absolute: float) -> bool:
        """Whether the cost exceeds the bound by no more than one of these gaps."""
        return self.point is not None and self.cost - self.bound <= max(absolute, relative * abs(self.cost))
