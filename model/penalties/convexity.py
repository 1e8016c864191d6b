"""Checks that a user's penalty function is convex and non-decreasing, and finds its kinks."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.penalties.derivatives import SUPPORTED, Jet, differentiate
from epistock.model.penalties.term import Curve, Term

_SHARES = np.unique(np.concatenate([[0], np.geomspace(1e-7, 1, 300), np.linspace(0, 1, 1001)]))
"""Where a function is examined, as shares of the largest shortage."""

_DEMANDS = np.geomspace(1e-3, 1e7, 31)
_KINK_TOLERANCE = 1e-10


def checked(function: Any, name: str) -> Curve:
    """`function` as a curve of (shortage, demand), after a check of its shape at typical demands."""
    curve = function if _takes_demand(function) else _IgnoreDemand(function)
    demands = np.array([1.0, 30.0, 1000.0])
    try:
        check_shape(Term(curve=curve), name, demands, demands, must_be_finite=False)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"Cannot take the derivatives of the penalty '{name}' ({error}). Write it as a function of "
            f"(shortage, demand) that uses only {SUPPORTED}, in place of `math`, `max` and `if`."
        ) from None
    return curve


def check_shape(term: Term, name: str, demands: Array, largest: Array, must_be_finite: bool = True) -> None:
    """Refuse a curve that falls, jumps or bends down, for shortages up to `largest` at each of `demands`."""
    shortage = np.outer(largest, _SHARES)
    jet = term.outer(shortage, demands[:, None])

    def refuse(where: Array, reason: str) -> None:
        if where.any():
            row, column = np.argwhere(where)[0]
            raise InputError(
                f"The penalty '{name}' {reason} near shortage = {shortage[row, column]:.6g}, "
                f"demand = {demands[row]:.6g}. A penalty must be finite, convex and non-decreasing."
            )

    if must_be_finite:
        refuse(~(np.abs(jet.value) < 1e100) | ~np.isfinite(jet.slope), "overflows or is undefined")
    with np.errstate(all="ignore"):
        noise = 1e-9 * np.abs(jet.slope) + 1e-12
        refuse(jet.slope < -noise, "falls")
        refuse(np.diff(jet.slope) < -noise[:, 1:], "is not convex: its slope falls")
        rise, run = np.diff(jet.value), np.diff(shortage)
        slack = 1e-9 * (np.abs(jet.value) + np.abs(jet.slope) * (1 + largest[:, None]))[:, 1:] + 1e-12
        outside = (rise < jet.slope[:, :-1] * run - slack) | (rise > jet.slope[:, 1:] * run + slack)
        refuse(outside, "is not convex: it jumps")


def split_kinks(curve: Curve) -> tuple[Term, ...] | None:
    """`curve` as a smooth term plus one hinge term for each kink.

    Newton's method stalls at a kink, but a hinge becomes a constraint, which every backend handles exactly.
    Returns None unless each kink is a fixed step in slope at offset + share x demand.
    """
    with np.errstate(all="ignore"):
        found = [_kinks_at(curve, demand) for demand in _DEMANDS]
        if len({len(kinks) for kinks in found}) > 1:
            return None
        hinges = []
        for kink in np.array(found).reshape(len(found), len(found[0]), 2).transpose(1, 2, 0):
            at, step = kink
            share = _rounded((at[-1] - at[0]) / (_DEMANDS[-1] - _DEMANDS[0]), 1e-15)
            offset = _rounded(at[0] - share * _DEMANDS[0], 1e-11 * at[0])
            hinge = Term(_rounded(step[0], 0, digits=8), share, offset)
            if not (
                np.allclose(hinge.threshold(_DEMANDS), at, 1e-11, 0) and np.allclose(step, step[0], 1e-7, 0)
            ):
                return None
            hinges.append(hinge)
        rest = Term(curve=_WithoutKinks(curve, tuple(hinges)) if hinges else curve)
        shortage = np.outer(30 * _DEMANDS + 1e4, _SHARES)
        jet = rest.outer(shortage, _DEMANDS[:, None])
        slope = _rounded(jet.slope[0, 0], 1e-50)
        scale = 1e-7 * (slope + sum(hinge.slope for hinge in hinges))
        if (np.abs(jet.value - slope * shortage) <= scale * shortage + 1e-50).all():
            rest = Term(slope)
    return rest, *hinges


def _kinks_at(curve: Curve, demand: float) -> list[tuple[float, float]]:
    """Each shortage at which the slope jumps, and by how much."""

    def sides(shortage: Array) -> Array:
        branches: list[Any] = []
        differentiate(curve, shortage, np.full_like(shortage, demand), branches)
        return np.array([branch > 0 for branch in branches]).reshape(len(branches), len(shortage))

    grid = np.geomspace(1e-9, 1e12, 500)
    branch, cell = np.nonzero(np.diff(sides(grid), axis=1))
    if not len(cell):
        return []
    low, high, each = grid[cell], grid[cell + 1], np.arange(len(cell))
    start = sides(low)[branch, each]
    for _ in range(52):
        middle = (low + high) / 2
        same = sides(middle)[branch, each] == start
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    at = np.sort(high)
    at = at[np.diff(at, prepend=0) > _KINK_TOLERANCE * at]
    before, after = (
        differentiate(curve, at * (1 + side), np.full_like(at, demand)) for side in (-1e-13, 1e-13)
    )
    step = after.slope - before.slope
    real = step > 1e-8 * np.abs(after.slope) + 1e-11 * at * np.abs(after.curvature)
    return list(zip(at[real], step[real], strict=True))


def _rounded(number: float, zero: float, digits: int = 12) -> float:
    return 0.0 if abs(number) <= zero else float(f"{number:.{digits}g}")


def _takes_demand(function: Any) -> bool:
    if isinstance(function, np.ufunc):
        return function.nin == 2
    try:
        inspect.signature(function).bind(0.0)
    except (TypeError, ValueError):
        return True
    # A second argument with a default is the user's own constant, unless its name says otherwise.
    second = list(inspect.signature(function).parameters)[1:2]
    return second in (["d"], ["demand"])


@dataclass(frozen=True)
class _IgnoreDemand:
    function: Any

    def __call__(self, shortage: Any, demand: Any) -> Any:
        return self.function(shortage)


@dataclass(frozen=True)
class _WithoutKinks:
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
        hinges = (
            h.slope * np.maximum(shortage - at, 0) for h, at in zip(self.hinges, thresholds, strict=True)
        )
        return self.curve(shortage, demand) - sum(hinges)
