"""Judge whether one series of counts is the sum of some others, and search for those others."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from epistock.model.arrays import Array

NEAR = 0.03
"""The share by which a total may miss its parts. Agencies round, and leave small or late places out."""
LEVEL_BITS = 7.0
"""The most evidence that one day can give. Sizes are often simple multiples of each other."""

_DECIMALS = 6
_SEARCHED_DAYS = 128
"""Parts are searched for on at most this many days, and then checked on all."""
_HALF_SUBSETS = 40_000
"""A subset is sought as two halves, each among at most this many: any of 30 series, 6 of 62, or 4 of 282."""
_CHECKED = 32
"""How many of the subsets that come closest in size are compared day by day."""


@dataclass(frozen=True, eq=False)
class Match:
    """Series that add up to another, or nearly so."""

    parts: Array
    bits: float
    """The evidence: chance gives such a match about once in 2 ** bits tables."""
    is_exact: bool


class Series:
    """Counts as series x day. A missing count is NaN, and adds nothing to a sum."""

    def __init__(self, values: Array) -> None:
        self.is_known = np.isfinite(values) & (values >= 0)
        self.values = np.where(self.is_known, values, 0)
        self.sizes = self.values.sum(axis=1)
        self.grain = _grain(self.values)
        days = np.linspace(0, values.shape[1] - 1, min(values.shape[1], _SEARCHED_DAYS))
        self._searched = days.round().astype(int)

    def match(self, totals: Array, parts: Array, bits: float = 0, times: int = 1) -> Match | None:
        """Whether `parts` add up to `times` the sum of `totals`. `bits` is the evidence from elsewhere."""
        days = self.is_known[totals].any(axis=0)
        total = self.values[totals].sum(axis=0)
        miss = total - self.values[parts].sum(axis=0) / times
        # A part without a number may explain why the total is higher, but only on a few days.
        is_excused = ~self.is_known[parts].all(axis=0) & (miss >= self.grain / 2)
        if 2 * is_excused.sum() < days.sum():
            days &= ~is_excused
        total = total[days]
        miss = miss[days]
        if not total.any() or not len(parts) or np.abs(miss).sum() > NEAR * total.sum():
            return None
        is_exact = bool(np.abs(miss).max() < self.grain / (2 * times))
        largest = parts[np.argsort(-self.sizes[parts])[:3]]
        bits += self._evidence(total, miss, self.values[largest][:, days])
        if not is_exact:  # Any sum of many places is a little smoother than one place.
            bits -= np.count_nonzero(total)
        return Match(parts, bits, is_exact)

    def _evidence(self, total: Array, miss: Array, rivals: Array) -> float:
        """How much better the sum foretells each day's total than a trend does, or one part alone.

        Places that rise and fall in proportion, or in straight lines, thus give no more evidence than one day.
        """

        def bits(unforeseen: Array, error: Array) -> Array:
            return np.log2((2 * np.abs(unforeseen) + self.grain) / (2 * np.abs(error) + self.grain))

        def growth(series: Array) -> Array:
            return np.divide(series[1:], series[:-1], out=np.ones(len(series) - 1), where=series[:-1] > 0)

        def surprise(guess: Array, leverage: Array | float) -> Array:
            """What rounding cannot explain. A guess from a small part magnifies that part's rounding."""
            return np.maximum(np.abs(total[1:] - guess) - self.grain * (1 + leverage) / 2, 0)

        surprises = [
            surprise(total[:-1] * growth(rival), total[:-1] / np.maximum(rival[:-1], self.grain))
            for rival in rivals
        ]
        surprises.append(surprise(total[:-1] + np.diff(total, prepend=total[0])[:-1], 0))
        error = miss[1:] - miss[:-1] * growth(total)
        level = min(LEVEL_BITS, float(bits(total[0], miss[0])))
        return level + min(float(bits(each, error).sum()) for each in surprises)

    def best_match(
        self, row: int, others: Array, groupings: Sequence[Array], bits: float = 0
    ) -> Match | None:
        """The most convincing two or more of `others` that add up to `row`. Each grouping has a code a series."""
        days = self._searched[self.is_known[row, self._searched]]
        total = self.values[row, days]
        excess = np.maximum(self.values[np.ix_(others, days)] - total, 0).sum(axis=1)
        others = others[(excess <= NEAR * total.sum()) & (self.sizes[others] > 0)]
        if len(others) < 2 or not total.any():
            return None
        values = self.values[np.ix_(others, days)]
        matches = [
            self.match(np.array([row]), others[chosen], bits - math.log2(tried))
            for chosen, tried in _proposals(total, values, [codes[others] for codes in groupings])
            if chosen.sum() > 1
        ]
        return max(filter(None, matches), key=lambda match: (match.is_exact, match.bits), default=None)


def _grain(values: Array) -> float:
    """The step of the numbers, such as 10 if all are round, or 0.1 if they have one decimal."""
    for decimals in range(_DECIMALS):
        scaled = np.minimum(values * 10**decimals, 2.0**53)
        if np.allclose(scaled, scaled.round(), rtol=0, atol=10.0**-_DECIMALS):
            return max(1, int(np.gcd.reduce(scaled.round().astype(np.int64), axis=None))) / 10**decimals
    return 10.0**-_DECIMALS


def _proposals(total: Array, values: Array, groupings: Sequence[Array]) -> Iterator[tuple[Array, int]]:
    """Masks of series that may add up to `total`, each with the number of sets that it was picked from."""
    count = len(values)

    def closest(masks: Array) -> Array:
        return masks[np.abs(masks @ values - total).sum(axis=1).argmin()]

    yield np.ones(count, bool), 1
    for codes in groupings:
        sums = np.zeros((codes.max() + 1, len(total)))
        np.add.at(sums, codes, values)
        yield codes == np.abs(sums - total).sum(axis=1).argmin(), len(sums)
    yield _closest_run(total, values), math.comb(count, 2)
    for chosen in (closest(_closest_subsets(total, values)), _least_squares(total, values)):
        yield chosen, math.comb(count, int(chosen.sum())) * max(1, int(chosen.sum()) - 1)


def _closest_run(total: Array, values: Array) -> Array:
    """The neighbouring series whose sum is closest, since tables often list a region's places together."""
    running = np.vstack([np.zeros(len(total)), values.cumsum(axis=0)])
    sizes = running.sum(axis=1)
    ends = _nearest(sizes, sizes[:-1] + total.sum())
    start = np.abs(running[ends] - running[:-1] - total).sum(axis=1).argmin()
    return np.isin(np.arange(len(values)), np.arange(start, ends[start]))


def _closest_subsets(total: Array, values: Array) -> Array:
    """Masks of the subsets that are closest in size, found by meeting in the middle."""
    count = len(values)
    # With unequal weights, only a subset that is right on every day has exactly the right size.
    weights = np.sqrt(np.arange(2, len(total) + 2))
    sizes = np.append(values @ weights, 0)
    if 2 ** math.ceil(count / 2) <= _HALF_SUBSETS:
        left = _subsets(count // 2)
        right = _subsets(count - count // 2)
        right = np.where(right < 0, right, right + count // 2)
    else:
        left = right = _subsets(count)
    wanted = total @ weights - sizes[left].sum(axis=1)
    right_sizes = sizes[right].sum(axis=1)
    order = np.argsort(right_sizes)
    partners = order[_nearest(right_sizes[order], wanted)]
    misses = np.abs(right_sizes[partners] - wanted)
    best = np.argpartition(misses, min(_CHECKED, len(misses) - 1))[:_CHECKED]
    masks = np.zeros((len(best), count + 1), bool)
    np.put_along_axis(masks, np.hstack([left[best], right[partners[best]]]), True, axis=1)
    return masks[:, :count]


@lru_cache(maxsize=8)
def _subsets(count: int) -> Array:
    """The smallest subsets of range(count), up to _HALF_SUBSETS of them. Each is a row, filled up with -1."""
    levels = [np.arange(count)[:, None]]
    while len(levels) < count and sum(map(len, levels)) + math.comb(count, len(levels) + 1) < _HALF_SUBSETS:
        rows, added = np.nonzero(levels[-1][:, -1:] < np.arange(count))
        levels.append(np.column_stack([levels[-1][rows], added]))
    width = len(levels)
    padded = [np.pad(level, ((0, 0), (0, width - level.shape[1])), constant_values=-1) for level in levels]
    return np.vstack([np.full((1, width), -1), *padded])


def _least_squares(total: Array, values: Array) -> Array:
    """The series that a fit with positive weights picks. It finds any subset, given enough days."""
    from scipy.optimize import nnls

    try:
        return nnls(values.T, total)[0] > 0.5
    except RuntimeError:  # The fit did not settle.
        return np.zeros(len(values), bool)


def _nearest(ascending: Array, wanted: Array) -> Array:
    """The position of the value nearest to each wanted one."""
    return np.searchsorted((ascending[:-1] + ascending[1:]) / 2, wanted)
