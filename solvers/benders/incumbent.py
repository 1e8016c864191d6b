"""A block's best plan, and the rounding that draws such plans from the relaxation."""

import math

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.solution import Tile

_LOSS_MARGIN = 1.5
"""Rounding takes a pass, so it must promise a gain even if it loses this many times what it lost before."""
_LEAST_GAIN = 2e-3
"""The relative gain below which a plan is not worth rounding. Branch and bound will see to the rest."""
_POLISH_FROM = 0.05
"""A rounded plan is polished while it costs this share more than the relaxed one. Closer in, the passes do not pay."""
_MOST_POLISHES = 6
_SETTLED = 0.1
"""Polishing waits until a pass of the relaxation gains less than this share of what rounding loses."""


class Incumbent:
    """The cheapest evaluated plan that has whole numbers where it must. All ranks know it."""

    def __init__(self, start: Array, integer: Array) -> None:
        self.plan = start
        """The start, until a plan is known to be feasible."""
        self.cost = math.inf
        self.recourse: list[Tile] = []
        self.fractional = start
        """The cheapest plan with fractions that was evaluated so far."""
        self._fractional_cost = math.inf
        self._is_rounded = False
        self._is_settled = False
        self._polishes = 0
        self._rounding_loss = 0.0
        self._integer = integer

    @property
    def is_rounding_due(self) -> bool:
        """Whether `fractional`, once rounded, is likely to be a clearly better plan."""
        expected = self._fractional_cost + _LOSS_MARGIN * self._rounding_loss
        return not self._is_rounded and expected + _LEAST_GAIN * abs(expected) < self.cost

    @property
    def is_polish_due(self) -> bool:
        """Whether rounding has lost so much that other choices of the binary variables are worth a pass."""
        enough = self._fractional_cost + _POLISH_FROM * abs(self._fractional_cost)
        return self._polishes < _MOST_POLISHES and self._is_settled and enough < self.cost < math.inf

    def offer(self, plan: Array, cost: float, recourse: list[Tile]) -> None:
        """Keep an evaluated plan if it is the cheapest so far, or note it for rounding if it has fractions."""
        if (plan != np.round(plan))[self._integer].any():
            self._is_settled = self._fractional_cost - cost < _SETTLED * (self.cost - cost)
            if cost < self._fractional_cost:
                self._is_rounded = False
                self.fractional = plan
                self._fractional_cost = cost
        elif cost < self.cost:
            self.plan = plan
            self.cost = cost
            self.recourse = recourse

    def note_attempt(self, cost: float, is_polish: bool) -> None:
        """Note what a rounded or polished plan costs: inf if no feasible one was found."""
        if is_polish:
            self._polishes += 1
            return
        loss = min(cost, self.cost) - self._fractional_cost
        self._rounding_loss = max(loss, 0.0) if math.isfinite(loss) else 0.0
        self._is_rounded = True
