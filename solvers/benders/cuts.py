"""Optimality cuts and feasibility cuts, and the model of a cost that they make."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array

FEASIBILITY_CUT = -1
"""The group of a cut that says  intercept + slope . plan <= 0."""
ROUNDING = 1e-15
"""The rounding error of a sum, as a share of its terms."""
_NOTICEABLE = 10 * ROUNDING
"""A cut that is higher by less than this share of its terms may be an old one, summed in another order."""


class Cuts(NamedTuple):
    """Each says that its group of scenarios adds at least  intercept + slope . plan  to the expected cost."""

    group: Array
    intercept: Array
    slope: Array

    @classmethod
    def none(cls, plan_size: int) -> "Cuts":
        """No cuts."""
        return cls(np.zeros(0, int), np.zeros(0), np.zeros((0, plan_size)))

    @classmethod
    def join(cls, parts: Sequence["Cuts"]) -> "Cuts":
        """All the cuts of `parts`."""
        return cls(*map(np.concatenate, zip(*parts, strict=True))) if len(parts) > 1 else parts[0]

    def pick(self, which: Array | slice) -> "Cuts":
        """Some of the cuts."""
        return Cuts(self.group[which], self.intercept[which], self.slope[which])

    def at(self, plan: Array) -> Array:
        """Each cut's value."""
        return self.intercept + self.slope @ plan

    def widened(self, columns: Array, plan_size: int) -> "Cuts":
        """The same cuts for a larger plan, in which their variables are these `columns`."""
        slope = np.zeros((len(self.group), plan_size))
        slope[:, columns] = self.slope
        return self._replace(slope=slope)


class CutModel:
    """The expected cost of one part as far as its cuts know it: the sum of each group's highest cut.

    Its methods take the plan of the whole block, of which the part has some `columns`.
    """

    def __init__(self, columns: Array, group_count: int) -> None:
        self.columns = columns
        self.group_count = group_count
        self.cuts = Cuts.none(len(columns))

    @property
    def has_cut(self) -> Array:
        """Whether each group has one."""
        return np.bincount(self.cuts.group, minlength=self.group_count) > 0

    def theta(self, plan: Array) -> tuple[Array, Array]:
        """Each group's highest cut at `plan` or -inf, and the value of each cut."""
        theta = np.full(self.group_count, -math.inf)
        values = self.cuts.at(plan[self.columns])
        np.maximum.at(theta, self.cuts.group, values)
        return theta, values

    def add(self, cuts: Cuts, plan: Array | None) -> int:
        """Add the optimality `cuts`, except those that are already met at `plan`. Returns how many were added."""
        least = -math.inf if plan is None else self.theta(plan)[0][cuts.group]
        cuts = cuts.pick(cuts.intercept > least if plan is None else exceeds(cuts, plan[self.columns], least))
        self.cuts = Cuts.join([self.cuts, cuts])
        return len(cuts.group)


def exceeds(cuts: Cuts, plan: Array, limit: Array | float) -> Array:
    """Whether each cut is above its `limit` at `plan`, by more than rounding."""
    noise = _NOTICEABLE * (np.abs(cuts.intercept) + np.abs(cuts.slope) @ np.abs(plan))
    return cuts.at(plan) - noise > limit
