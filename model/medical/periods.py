"""The days of a window, merged into periods that grow with their distance, so that a long horizon adds little work."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epistock.model.arrays import Array

_GROWTH = 1.2
"""A period is about this share as long as it lies ahead."""
_GROWTH_IN_USE = 0.3
"""That share after a reusable supply's lead time. It must be ordered ahead for a peak, which a mean hides."""
_SINGLE_DAYS = 24
"""Merging hides peaks, and saves little in a small case. So this many hospital-days come before it starts."""


def period_of_each_day(days: int, lead: int, hospitals: int, is_reused: bool) -> Array:
    """0, 1, 2, ... for the `days` from today. The day on which today's orders arrive is a period of its own."""
    starts = list(range(1 + _SINGLE_DAYS // hospitals))
    while starts[-1] < days:
        growth = _GROWTH_IN_USE if is_reused and 0 < lead <= starts[-1] else _GROWTH
        following = starts[-1] + 1 + int(growth * starts[-1])
        if starts[-1] <= lead <= following:
            starts += [lead, lead + 1]
        else:
            starts.append(following)
    return np.searchsorted(np.unique(starts), np.arange(days), "right") - 1


@dataclass(frozen=True, eq=False)
class Periods:
    """Each of its tables is day x period, so that `daily @ table` merges the days."""

    of_day: Array
    count: int
    """Those after the last day are empty."""

    @cached_property
    def sums(self) -> Array:
        """It adds up each period's days."""
        return np.eye(self.count)[self.of_day]

    @cached_property
    def lengths(self) -> Array:
        """The number of days in each period."""
        return np.asarray(self.sums.sum(axis=0))

    @cached_property
    def means(self) -> Array:
        """It averages each period's days."""
        return np.asarray(self.sums / np.maximum(self.lengths, 1))

    @cached_property
    def lasting_sums(self) -> Array:
        """It adds up amounts that count from their day on, so that their running total has the right mean.

        What comes in the middle of a period counts half for that period, and in full only for the next.
        """
        mean_total = np.cumsum(self.means[::-1], axis=0)[::-1]
        return np.asarray(np.diff(mean_total, axis=1, prepend=0) * (self.lengths > 0))
