"""Programs with one matrix and changing numbers, each solved from the basis of the one before.

Where a solve starts must not decide what it returns, so ties are broken by a second objective. The answers are
not certified: they are for callers that check what they do with them.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.program import Program
from epistock.solvers.highs.lp import Lp, Outcome
from epistock.solvers.highs.scaling import magnitudes, power_of_two
from epistock.solvers.highs.session import DEVEX, Status, run_highs

_GAP = 1e-5
"""For convex terms, which tangents approximate."""
_MOST_TANGENT_ROUNDS = 48
_TYPICAL_AMOUNT = 100
"""Amounts are scaled to about this, since the tolerances of HiGHS are absolute."""
_WARM: dict[str, Any] = {
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}
"""A warm start takes few pivots, so all that prepares for many would cost more than it saves."""
_TRIFLE = 1e-5
"""A tie-breaking cost of 1 is this share of the least of those columns' own costs, so it outweighs no price."""
_TIED = 20
"""A price below this many tie-breaking costs comes from them."""
_SEEN = 1e-3
"""Costs are scaled to make a tie-breaking one this large, which is far above the tolerance of HiGHS."""
_DEAREST = 1e9
"""No scaled cost exceeds this, or its rounding error would exceed that tolerance."""
_ZERO_PRICE = 1e-7
"""The tolerance of HiGHS on a reduced cost."""
_NO_AMOUNT = 1e-7
"""The tolerance of HiGHS on a bound."""
_EVENNESS = 1e5
"""How much the squares weigh beside the tie-breaking costs, which are about 1."""
_STEPS = np.concatenate([-(3.0 ** -np.arange(9)), [0], 3.0 ** -np.arange(9)[::-1]])
"""Where a square is interpolated around the latest value, as shares of the column's size."""
_EVEN_ENOUGH = 1e-3
"""The share of a column's size within which it is evened out."""
_MOST_EVENING_ROUNDS = 12


class RepeatedLp:
    """One HiGHS object, which is kept for as long as the programs are linear and share their matrix."""

    def __init__(self) -> None:
        self._lp: Lp | None = None
        self._unit = 1.0
        """The amount that is 1 in HiGHS."""
        self._trifle = 0.0
        """What a tie-breaking cost of 1 is in the program's money."""

    def least_cost(self, program: Program, ties: Array) -> float:
        """The optimal value, or inf if there is none. With the `ties` of `best_point`, that has less left to do."""
        point = self._optimum(program, ties)
        return math.inf if point is None else program.value(self._unit * point)

    def best_point(self, program: Program, even: Array, sizes: Array, ties: Array) -> Array:
        """The optimal point with the least sum of value^2 / size over the columns `even`, and then of `ties`."""
        point = self._optimum(program, ties)
        lp = self._lp
        if point is None or lp is None:
            raise SolverError("HiGHS could not solve a day's problem.")
        is_smoothed = any(term.mu for term in program.convex)  # then the optimum has no ties in those columns
        if (
            (point[even] > _NO_AMOUNT).any()
            and not is_smoothed
            and lp.highs.getModelStatus() == Status.kOptimal
        ):
            # A column of size 0 would have an infinite square.
            sizes = np.maximum(sizes, _EVEN_ENOUGH * (sizes.mean() or 1.0)) / self._unit
            face = _optimal_face(lp, _TIED * self._trifle * lp.scale)
            point = _evenest(lp, face, point, even, sizes, ties)
        return np.asarray(self._unit * np.where(np.abs(point) > _NO_AMOUNT, point, 0))

    def _optimum(self, program: Program, ties: Array) -> Array | None:
        """An optimal point in the units of HiGHS, or None if the program is infeasible."""
        amounts = magnitudes(program.row_lower)
        self._unit = 1.0 if program.convex else float(power_of_two(amounts.mean() / _TYPICAL_AMOUNT))
        self._trifle = _TRIFLE * magnitudes(program.cost[ties > 0]).min()
        bounds = {
            name: getattr(program, name) / self._unit for name in ("lower", "upper", "row_lower", "row_upper")
        }
        scaled = replace(program, cost=program.cost + self._trifle * ties, **bounds)
        scale = float(power_of_two(min(_SEEN / self._trifle, _DEAREST / (abs(scaled.cost).max() or 1.0))))
        if self._lp is not None and self._lp.program.matrix is program.matrix and not program.convex:
            _change_numbers(self._lp, scaled, scale)
            answer = run_highs(self._lp.highs, None)
            if answer.status == Status.kOptimal:
                return answer.point
            if answer.status == Status.kInfeasible:
                return None
        self._lp = Lp(scaled, **_WARM)
        if not program.convex:
            _change_numbers(self._lp, scaled, scale)
        return _from_scratch(self._lp)


def _from_scratch(lp: Lp) -> Array | None:
    """An optimal point of a program that has just been loaded, or None if it has none."""
    program = lp.program
    for _ in range(_MOST_TANGENT_ROUNDS):
        answer = run_highs(lp.highs, None)
        if answer.status != Status.kOptimal or answer.point is None:
            break
        point = np.clip(answer.point[: len(program.cost)], program.lower, program.upper)
        if not lp.add_tangents_at(Outcome(None, point), _GAP * abs(program.value(point))):
            return np.asarray(point)
    return lp.solve_to(_GAP).point  # slower, but it copes with badly scaled numbers


def _change_numbers(lp: Lp, program: Program, scale: float) -> None:
    """Make `lp` hold a linear program with the same matrix, whose costs are multiplied by `scale`."""
    held = lp.program
    at = _indices(scale * program.cost != lp.scale * held.cost)
    lp.highs.changeColsCost(len(at), at, scale * program.cost[at])
    at = _indices((program.lower != held.lower) | (program.upper != held.upper))
    lp.highs.changeColsBounds(len(at), at, program.lower[at], program.upper[at])
    at = _indices((program.row_lower != held.row_lower) | (program.row_upper != held.row_upper))
    lp.highs.changeRowsBounds(len(at), at, program.row_lower[at], program.row_upper[at])
    lp.program = program
    lp.scale = scale


def _indices(mask: Array) -> Array:
    return np.flatnonzero(mask).astype(np.int32)


def _optimal_face(lp: Lp, tolerance: float) -> Program:
    """The program with all columns and rows held whose price exceeds `tolerance`. What remains is optimal."""
    program = lp._linear()
    lp.program = program
    solution = lp.highs.getSolution()
    bounds: dict[str, Any] = {}
    for prefix, duals in (("", solution.col_dual), ("row_", solution.row_dual)):
        prices = np.array(duals)
        has_price = np.abs(prices) > max(tolerance, _ZERO_PRICE)
        lower = getattr(program, f"{prefix}lower")
        upper = getattr(program, f"{prefix}upper")
        bounds[f"{prefix}lower"] = np.where(has_price & (prices < 0) & np.isfinite(upper), upper, lower)
        bounds[f"{prefix}upper"] = np.where(has_price & (prices > 0) & np.isfinite(lower), lower, upper)
    return replace(program, **bounds)


def _evenest(lp: Lp, face: Program, point: Array, even: Array, sizes: Array, ties: Array) -> Array:
    """The point of the `face` with the least squares. `lp` has just found `point` on it."""
    if (face.lower[even] < face.upper[even]).sum() < 2:
        return point
    ties = np.pad(ties, (0, len(face.cost) - len(point)))
    # Mostly the squares are least already, and then no point of the face lies downhill of their gradient.
    downhill = ties.copy()
    downhill[even] += _EVENNESS * point[even] / sizes
    _change_numbers(lp, replace(face, cost=downhill), 1.0)
    lowest = run_highs(lp.highs, None).point
    if lowest is None or np.allclose(lowest[even], point[even], atol=_NO_AMOUNT):
        return point
    evened = _even_out(replace(face, cost=ties), even, sizes)
    return point if evened is None else evened[: len(point)]


def _even_out(face: Program, even: Array, sizes: Array) -> Array | None:
    """Minimise the squares as piecewise linear functions, with pieces that are finest around the last answer."""
    lp = Lp(face, **DEVEX)
    pieces = len(_STEPS) + 1
    count = len(even) * pieces
    links = np.repeat(lp.add_links(even, np.zeros(len(even))), pieces).astype(np.int32)
    segments = lp.add_segments(links, np.zeros(count), np.zeros(count)).astype(np.int32)
    latest = np.zeros(len(even))
    point = None
    for _ in range(_MOST_EVENING_ROUNDS):
        knots = np.maximum(latest[:, None] + np.maximum(sizes, latest)[:, None] * _STEPS, 0)
        knots = np.column_stack([np.zeros(len(even)), knots, 2 * knots[:, -1]])
        slopes = _EVENNESS * (knots[:, 1:] + knots[:, :-1]) / sizes[:, None]
        lengths = np.diff(knots)
        lengths[:, -1] = np.inf
        lp.highs.changeColsCost(count, segments, lp.scale * slopes.ravel())
        lp.highs.changeColsBounds(count, segments, np.zeros(count), lengths.ravel())
        answer = run_highs(lp.highs, None)
        if answer.status != Status.kOptimal or answer.point is None:
            break
        point = answer.point
        if (np.abs(point[even] - latest) <= _EVEN_ENOUGH * sizes).all():
            break
        latest = point[even]
    return point
