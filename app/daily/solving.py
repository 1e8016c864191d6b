"""Solving one day's program, and choosing the fairest of its cheapest solutions."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.program import Program
from epistock.solvers.highs.lp import Lp, Outcome
from epistock.solvers.highs.session import DEVEX, Status, run_highs, set_options

_GAP = 1e-5
"""For nonlinear penalties. The forecast is far less exact."""
_ZERO_PRICE = 1e-7
"""The tolerance of HiGHS on a reduced cost."""
_STEPS = np.concatenate([-(3.0 ** -np.arange(9)), [0], 3.0 ** -np.arange(9)[::-1]])
"""Where a square is interpolated around the latest shortage, as shares of the demand."""
_MOST_ROUNDS = 12


def cheapest_and_fairest(program: Program, shortages: Array, demand: Array) -> Array:
    """An optimal point. Of several, the one with the least sum of shortage^2 / demand over these columns."""
    # Each program is solved from scratch, so that a decision depends on nothing but what is known that day.
    lp = Lp(program, presolve="off", **DEVEX)
    point = _optimum(lp)
    is_short = (point[shortages] > 1e-6 * demand + 1e-9).any()
    is_smoothed = any(term.mu for term in program.convex)  # then the optimum has no ties
    if not is_short or is_smoothed or lp.highs.getModelStatus() != Status.kOptimal:
        return point
    _keep_to_optimal_face(lp)
    return _even_out(lp, point, shortages, np.maximum(demand, 1e-3 * (demand.mean() or 1.0)))


def _optimum(lp: Lp) -> Array:
    """A day's optimum needs no certificate. What is carried out is checked against the model."""
    for _ in range(_MOST_ROUNDS * 4):
        answer = run_highs(lp.highs, None)
        if answer.status != Status.kOptimal or answer.point is None:
            break
        point = np.clip(answer.point[: len(lp.program.cost)], lp.program.lower, lp.program.upper)
        if not lp.envelopes or not lp.add_tangents_at(
            Outcome(None, point), _GAP * abs(lp.program.value(point))
        ):
            return point
    outcome = lp.solve_to(_GAP)  # slower, but it copes with badly scaled numbers
    if outcome.point is None:
        raise SolverError(f"HiGHS could not solve a day's problem ({outcome.stop}).")
    return outcome.point


def _keep_to_optimal_face(lp: Lp) -> None:
    """Hold the columns and rows that have a price. By complementary slackness, all that remains is optimal."""
    highs, solution = lp.highs, lp.highs.getSolution()
    for values, prices, hold in (
        (solution.col_value, solution.col_dual, highs.changeColsBounds),
        (solution.row_value, solution.row_dual, highs.changeRowsBounds),
    ):
        at = np.flatnonzero(np.abs(prices) > _ZERO_PRICE).astype(np.int32)
        held = np.array(values)[at]
        hold(len(at), at, held, held)
    count = highs.getNumCol()
    highs.changeColsCost(count, np.arange(count, dtype=np.int32), np.zeros(count))


def _even_out(lp: Lp, point: Array, shortages: Array, demand: Array) -> Array:
    """Minimise the squares as piecewise linear functions, with pieces that are finest around the last answer."""
    count = len(shortages) * (len(_STEPS) + 1)
    links = np.repeat(lp.add_links(shortages, np.zeros(len(shortages))), len(_STEPS) + 1).astype(np.int32)
    segments = lp.add_segments(links, np.zeros(count), np.zeros(count)).astype(np.int32)
    set_options(lp.highs, simplex_dual_edge_weight_strategy=0)
    for _ in range(_MOST_ROUNDS):
        latest = point[shortages]
        knots = np.maximum(latest[:, None] + np.maximum(demand, latest)[:, None] * _STEPS, 0)
        knots = np.column_stack([0 * latest, knots, knots[:, -1] + 10 * (latest.sum() + demand)])
        slopes = (knots[:, 1:] + knots[:, :-1]) / demand[:, None]
        lp.highs.changeColsCost(count, segments, slopes.ravel())
        lp.highs.changeColsBounds(count, segments, np.zeros(count), np.diff(knots).ravel())
        answer = run_highs(lp.highs, None)
        if answer.status != Status.kOptimal or answer.point is None:
            break
        point = answer.point[: len(point)]
        if (np.abs(point[shortages] - latest) <= 1e-3 * demand).all():
            break
    return point
