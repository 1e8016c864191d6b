"""Finds where a user's penalty function changes its formula, and splits off its kinks as terms of their own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.penalties.derivatives import Jet, differentiate
from epistock.model.penalties.term import LEAST_DEMAND, Curve, Term

SHARES = np.unique(np.concatenate([[0], np.geomspace(1e-7, 1, 300), np.linspace(0, 1, 1001)]))
"""Where a function is examined, as shares of the largest shortage."""

_DEMANDS = np.geomspace(1e-3, 1e7, 31)
_SHORTAGES = np.geomspace(1e-9, 1e12, 500)
"""The split is made before the case is known, so it must hold for all of these."""

_BISECTIONS = 52
"""Each bisection gains one bit, and a float has this many."""
_HAIR = 1e-13
"""A relative step that is sure to cross a point found by bisection."""
_KINK_TOLERANCE = 1e-10
"""Kinks that are relatively closer than this are one."""
_PLACE_TOLERANCE = 1e-11
"""How well a kink's place is known, relatively: a hundred hairs."""
_SLOPE_DIGITS = 8
_SLOPE_TOLERANCE = 1e-7
"""A step in slope is rounded to the digits that a curve around it leaves certain, and compared to one fewer."""
_LEAST_SHARE = 1e-15
"""A smaller share of the demand is the rounding of a fixed threshold."""
_ZERO = 1e-50
"""A curve is evaluated just above no shortage, where a value or slope below this stands for zero."""


def split_kinks(curve: Curve) -> tuple[Term, ...] | None:
    """`curve` as a smooth term plus one hinge term for each kink.

    Newton's method stalls at a kink, but a hinge becomes a constraint, which every backend handles exactly.
    Returns None unless each kink is a fixed step in slope at offset + share x demand.
    """
    with np.errstate(all="ignore"):
        demands = _telling_demands(curve)
        rows, at = switches(curve, np.tile(_SHORTAGES, (len(demands), 1)), demands[:, None])
        hinges = _hinges(
            [_kinks_among(curve, at[rows == n], each) for n, each in enumerate(demands)], demands
        )
        if hinges is None:
            return None
        rest = Term(curve=WithoutKinks(curve, hinges) if hinges else curve)
        shortage = np.concatenate([[0], _SHORTAGES, *either_side(np.unique(at))])
        jet = rest.outer(np.tile(shortage, (len(demands), 1)), demands[:, None])
        slope = _rounded(jet.slope[0, 0], _ZERO)
        tolerance = _SLOPE_TOLERANCE * (slope + sum(hinge.slope for hinge in hinges))
        if (np.abs(jet.value - slope * shortage) <= tolerance * shortage + _ZERO).all():
            rest = Term(slope)
    return rest, *hinges


def switches(curve: Curve, grid: Array, other: Array) -> tuple[Array, Array]:
    """Where a comparison in `curve` changes its answer as the first argument runs along each row of `grid`.

    `other` is a column with the second argument of each row. Returns the row and the place of each switch.
    """

    def sides(first: Array, second: Array) -> Array:
        branches: list[Any] = []
        differentiate(curve, first, np.broadcast_to(second, first.shape).copy(), branches)
        return np.array([branch > 0 for branch in branches], bool).reshape(len(branches), *first.shape)

    on_grid = sides(grid, other)
    branch, row, cell = np.nonzero(np.diff(on_grid))
    low = grid[row, cell]
    high = grid[row, cell + 1]
    for _ in range(_BISECTIONS if len(row) else 0):
        middle = (low + high) / 2
        is_before = sides(middle, other[row, 0])[branch, np.arange(len(row))] == on_grid[branch, row, cell]
        low = np.where(is_before, middle, low)
        high = np.where(is_before, high, middle)
    return row, high


def either_side(at: Array) -> tuple[Array, Array]:
    """The points just before and just after each switch."""
    return at * (1 - _HAIR), at * (1 + _HAIR)


def _telling_demands(curve: Curve) -> Array:
    """A wide range of demands, in order, with those on both sides of each that the formula compares with."""
    grid = np.geomspace(LEAST_DEMAND, _SHORTAGES[-1], len(_SHORTAGES))
    some_shortage = np.array([[np.pi]])  # no formula has a kink at just this one
    _, at = switches(lambda demand, shortage: curve(shortage, demand), grid[None], some_shortage)
    return np.unique(np.concatenate([_DEMANDS, *either_side(at)]))


def _kinks_among(curve: Curve, at: Array, demand: float) -> Array:
    """The switches at which the slope steps up, as rows of place and step."""
    if not len(at):
        return np.empty((0, 2))
    at = np.sort(at)
    at = at[np.diff(at, prepend=0) > _KINK_TOLERANCE * at]
    before, after = (differentiate(curve, side, np.full_like(at, demand)) for side in either_side(at))
    step = after.slope - before.slope
    noise = 10.0**-_SLOPE_DIGITS * np.abs(after.slope) + _PLACE_TOLERANCE * at * np.abs(after.curvature)
    return np.column_stack([at, step])[step > noise]


def _hinges(kinks: list[Array], demands: Array) -> tuple[Term, ...] | None:
    """The hinges that give these kinks at these demands, or None if there are no such hinges."""
    if len(set(map(len, kinks))) > 1:
        return None
    hinges = []
    for at, step in np.array(kinks).transpose(1, 2, 0):
        share = _rounded((at[-1] - at[0]) / (demands[-1] - demands[0]), _LEAST_SHARE)
        offset = _rounded(at[0] - share * demands[0], _PLACE_TOLERANCE * at[0])
        hinge = Term(_rounded(step[0], 0, _SLOPE_DIGITS), share, offset)
        is_in_place = np.allclose(hinge.threshold(demands), at, _PLACE_TOLERANCE, 0)
        if not (is_in_place and np.allclose(step, step[0], _SLOPE_TOLERANCE, 0)):
            return None
        hinges.append(hinge)
    return tuple(hinges)


def _rounded(number: float, zero: float, digits: int = 12) -> float:
    return 0.0 if abs(number) <= zero else float(f"{number:.{digits}g}")


@dataclass(frozen=True)
class WithoutKinks:
    """What is left of `curve` when the hinges are taken off."""

    curve: Curve
    hinges: tuple[Term, ...]

    def __call__(self, shortage: Any, demand: Any) -> Any:
        thresholds = [hinge.threshold(demand) for hinge in self.hinges]
        if isinstance(shortage, Jet):
            # At a kink, rounding could put the curve and the hinge on different sides, so step past it.
            for at in thresholds:
                on_kink = np.abs(shortage.value - at) < _KINK_TOLERANCE * at
                shortage = Jet(
                    np.where(on_kink, at * (1 + _KINK_TOLERANCE), shortage.value), *shortage.parts[1:]
                )
        # The hinges come first, since the curve may change its arguments in place.
        hinges = sum(
            h.slope * np.maximum(shortage - at, 0) for h, at in zip(self.hinges, thresholds, strict=True)
        )
        return self.curve(shortage, demand) - hinges
