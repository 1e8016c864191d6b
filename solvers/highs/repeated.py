"""Programs with one matrix and changing numbers, each solved from the basis of the one before.

Where a solve starts must not decide what it returns, so ties are broken by a second objective. The answers are
not certified: they are for callers that check what they do with them.
"""

import math
from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.program import Program
from epistock.solvers.highs.lp import Lp, Outcome
from epistock.solvers.highs.scaling import magnitudes, objective_scale, power_of_two
from epistock.solvers.highs.session import DEVEX, Status, run_highs

_GAP = 1e-5
"""For convex terms, which tangents approximate."""
_MOST_TANGENT_ROUNDS = 48
_TYPICAL_AMOUNT = 100
"""Amounts are scaled to about this, since the tolerances of HiGHS are absolute."""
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

    def least_cost(self, program: Program) -> float:
        """The optimal value, or inf if there is none."""
        point = self._optimum(program)
        return math.inf if point is None else program.value(self._unit * point)

    def best_point(self, program: Program, even: Array, sizes: Array, ties: Array) -> Array:
        """The optimal point with the least sum of value^2 / size over the columns `even`, and then of `ties`."""
        point = self._optimum(program)
        lp = self._lp
        if point is None or lp is None:
            raise SolverError("HiGHS could not solve a day's problem.")
        is_smoothed = any(term.mu for term in program.convex)  # then there are no ties in the shortages
        if lp.highs.getModelStatus() == Status.kOptimal:
            # A column of size 0 would have an infinite square.
            sizes = np.maximum(sizes, _EVEN_ENOUGH * (sizes.mean() or 1.0)) / self._unit
            point = _untied(
                lp, point, even[:0] if is_smoothed else even, sizes[:0] if is_smoothed else sizes, ties
            )
        return np.asarray(self._unit * np.where(np.abs(point) > _NO_AMOUNT, point, 0))

    def _optimum(self, program: Program) -> Array | None:
        """An optimal point in the units of HiGHS, or None if the program is infeasible."""
        amounts = magnitudes(program.row_lower)
        self._unit = 1.0 if program.convex else float(power_of_two(np.median(amounts) / _TYPICAL_AMOUNT))
        bounds = ("lower", "upper", "row_lower", "row_upper")
        scaled = replace(program, **{name: getattr(program, name) / self._unit for name in bounds})
        if self._lp is not None and self._lp.program.matrix is program.matrix and not program.convex:
            _change_numbers(self._lp, scaled)
            answer = run_highs(self._lp.highs, None)
            if answer.status == Status.kOptimal:
                return answer.point
            if answer.status == Status.kInfeasible:
                return None
        self._lp = Lp(scaled, presolve="off", **DEVEX)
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


def _change_numbers(lp: Lp, program: Program) -> None:
    """Make `lp` hold a linear program with the same matrix."""
    held = lp.program
    scale = lp.scale if np.array_equal(held.cost, program.cost) else objective_scale(program)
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


def _untied(lp: Lp, point: Array, even: Array, sizes: Array, ties: Array) -> Array:
    """The best of the optimal points, of which `lp` has just found `point`."""
    face = _optimal_face(lp)
    width = len(point)
    ties = np.pad(ties, (0, len(face.cost) - width))
    # Mostly the squares are least already, and then no optimal point lies downhill of their gradient.
    gradient = np.zeros(len(ties))
    gradient[even] = _EVENNESS * point[even] / sizes
    _change_numbers(lp, replace(face, cost=ties + gradient))
    answer = run_highs(lp.highs, None)
    if answer.status != Status.kOptimal or answer.point is None:
        return point
    is_short = (point[even] > _NO_AMOUNT).any()
    if not is_short or np.allclose(answer.point[even], point[even], atol=_NO_AMOUNT):
        return answer.point[:width]
    evened = _even_out(replace(face, cost=ties), even, sizes)
    return point if evened is None else evened[:width]


def _optimal_face(lp: Lp) -> Program:
    """The program with all columns and rows held that have a price. All that remains feasible is optimal."""
    lp.program = program = lp._linear()
    solution = lp.highs.getSolution()
    bounds = {}
    for prefix, duals in (("", solution.col_dual), ("row_", solution.row_dual)):
        prices = np.array(duals)
        lower = getattr(program, f"{prefix}lower")
        upper = getattr(program, f"{prefix}upper")
        bounds[f"{prefix}lower"] = np.where((prices < -_ZERO_PRICE) & np.isfinite(upper), upper, lower)
        bounds[f"{prefix}upper"] = np.where((prices > _ZERO_PRICE) & np.isfinite(lower), lower, upper)
    return replace(program, **bounds)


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
