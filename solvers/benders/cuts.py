"""Optimality cuts and feasibility cuts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array

FEASIBILITY_CUT = -1
"""The group of a cut that says  intercept + slope . plan <= 0."""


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
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def pick(self, which: Array | slice) -> "Cuts":
        """Some of the cuts."""
        return Cuts(*(array[which] for array in self))

    def at(self, plan: Array) -> Array:
        """Each cut's value."""
        return self.intercept + self.slope @ plan

    def summed(self) -> "Cuts":
        """One cut for each group, the sum of its cuts."""
        cuts = self.pick(np.argsort(self.group, kind="stable"))
        groups, starts = np.unique(cuts.group, return_index=True)
        return Cuts(groups, np.add.reduceat(cuts.intercept, starts), np.add.reduceat(cuts.slope, starts))


class Solutions(NamedTuple):
    """What a subsolver finds at one plan. Each array has a row for each scenario."""

    cost: Array
    """The second-stage cost: inf if no recourse was found, and -inf if it is proved unbounded."""
    intercept: Array
    """That of the optimality cut, or of the feasibility cut where the cost is inf. It is -inf for no cut."""
    slope: Array
    recourse: Array
