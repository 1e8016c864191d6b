"""Iterative refinement, for linear programs whose numbers span more digits than the tolerances of HiGHS.

Each round shifts the program so that the current point and multipliers are zero, magnifies the errors that
remain, and lets HiGHS solve for a correction. The method is that of Gleixner, Steffy and Wolter.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.program import Program, recession
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.highs.outcome import Outcome
from epistock.solvers.highs.scaling import equilibrate, magnitudes, power_of_two
from epistock.solvers.highs.session import Status, load_linear_part, new_highs, run_highs

ACCURACY = 1e-11
"""The gap, relative or absolute, at which refinement ends."""

Attempt = tuple[int, dict[str, Any]]
_ATTEMPTS: list[Attempt] = [
    (6, {"presolve": "off"}),
    (0, {"presolve": "off", "simplex_strategy": 4}),
    (1, {"presolve": "on"}),
]
"""The passes of scaling and the options of HiGHS, tried in turn. Strategy 4 is the primal simplex method."""

_ROUNDS = 8
"""Each gains several digits, so a program that needs more is not converging."""
_NOISE = 2e-15
"""A sum below this share of its terms is a rounding error, which must not be magnified."""
_LARGE = 1e5
"""HiGHS sees the numbers that matter at about this size, far above its tolerances."""
_HUGE = 1e9
"""A cost is cut to this size. Its column stays at its bound either way, and HiGHS keeps its precision."""
_FAR = 1e100
"""It stands in for an infinite distance, whose product with a cost of zero would be undefined."""


def solve_by_refinement(program: Program, deadline: Deadline | None) -> Outcome:
    """Solve a continuous linear program as accurately as floating point allows."""
    best = Outcome()
    nearly = list[Array]()
    for attempt in _ATTEMPTS:
        best = _refine(program, best, nearly, attempt, deadline)
        if best.stop == "infeasible" or best.is_within(ACCURACY, ACCURACY):
            return best
        if best.stop:
            break
        if best.bound == -math.inf and attempt is _ATTEMPTS[0] and _has_descent_ray(program, deadline):
            anywhere = solve_by_refinement(replace(program, cost=np.zeros_like(program.cost)), deadline)
            return Outcome(anywhere.stop or "unbounded")
    for point in reversed(nearly):
        best = best if best.point is not None else best.with_point(program, point)
    return best if best.point is not None else replace(best, stop=best.stop or "residual_test")


def _has_descent_ray(program: Program, deadline: Deadline | None) -> bool:
    if not program.cost.any():
        return False
    falling = recession(program).with_cost_at_most(-magnitudes(program.cost).max())
    ray = solve_by_refinement(replace(falling, cost=np.zeros_like(program.cost)), deadline).point
    return ray is not None and program.falls_along(ray)


def _refine(
    program: Program, best: Outcome, nearly: list[Array], attempt: Attempt, deadline: Deadline | None
) -> Outcome:
    """Improve on `best` until the gap is closed, a verdict is proved or HiGHS fails.

    Points that miss a row by more than rounding go to `nearly`, as a last resort.
    """
    passes, options = attempt
    scaled, rows, columns = equilibrate(program, passes)
    width = len(columns)
    highs = new_highs(**options)
    point = np.clip(0.0, scaled.lower, scaled.upper)
    duals = np.zeros(len(rows))
    basis = None
    for _ in range(_ROUNDS):
        correction, primal_zoom, dual_zoom = _correction(scaled, point, duals, is_first=basis is None)
        load_linear_part(highs, correction)
        if basis is not None:
            highs.setBasis(basis)
        answer = run_highs(highs, deadline)
        if answer.stop:
            return replace(best, stop=answer.stop)
        if answer.status == Status.kInfeasible:
            ray = rows * highs.getDualRay()[2]
            return Outcome("infeasible", duals=ray) if program.is_refuted_by(ray) else best
        if answer.status == Status.kUnbounded or answer.point is None or answer.duals is None:
            return best
        step = answer.point[:width]
        basis = highs.getBasis()
        point = _add(point, step / primal_zoom)
        duals = _add(duals, answer.duals / dual_zoom)
        point = np.clip(point, scaled.lower, scaled.upper)
        duals[np.isinf(np.where(duals > 0, scaled.row_lower, scaled.row_upper))] = 0
        if scaled.meets_rows_exactly(point):
            best = best.with_point(program, columns * point)
        else:
            nearly.append(columns * point)
        if (bound := program.dual_bound(rows * duals, columns * point)) > best.bound or best.duals is None:
            best = replace(best, duals=rows * duals, bound=bound)
        if best.is_within(ACCURACY, ACCURACY) or not (step.any() or answer.duals.any()):
            break
    return best


def _correction(program: Program, point: Array, duals: Array, is_first: bool) -> tuple[Program, float, float]:
    """The program of the step from `point`, and the factors by which it magnifies amounts and costs.

    Each row's activity becomes a column, so that its multiplier can be shifted like a reduced cost.
    """
    matrix = program.matrix
    height = len(duals)
    values = np.concatenate([point, matrix @ point])
    sizes = np.concatenate([np.abs(point), abs(matrix) @ np.abs(point)])
    lower = _add(np.concatenate([program.lower, program.row_lower]), -values, sizes)
    upper = _add(np.concatenate([program.upper, program.row_upper]), -values, sizes)
    reduced = _add(program.cost, -(matrix.T @ duals), abs(matrix.T) @ np.abs(duals))
    cost = np.concatenate([reduced, duals])

    # A round repairs feasibility if need be, and else optimality. Doing both at once needs too many digits.
    amount = magnitudes(lower, upper).max()
    price = magnitudes(cost).max()
    violation = np.maximum(lower, -upper).max()
    if violation > 0:
        amount = violation
    elif not is_first:
        distance = np.where(cost > 0, -lower, np.where(cost < 0, upper, 0))
        gains = np.abs(cost) * np.minimum(distance, _FAR)
        if gains.any():
            price = abs(cost[gains.argmax()])
            amount = min(amount, distance[gains.argmax()])
    primal_zoom = float(power_of_two(_LARGE / amount))
    dual_zoom = float(power_of_two(_LARGE / price))
    correction = Program(
        cost=np.clip(dual_zoom * cost, -_HUGE, _HUGE),
        lower=primal_zoom * lower,
        upper=primal_zoom * upper,
        integer=np.zeros(len(cost), bool),
        matrix=sparse.hstack([matrix, -sparse.eye_array(height)], format="csr"),
        row_lower=np.zeros(height),
        row_upper=np.zeros(height),
    )
    return correction, primal_zoom, dual_zoom


def _add(first: Array, second: Array, size: Array | None = None) -> Array:
    """The sum, or exactly zero where it is noise beside `size`, which is `second` by default."""
    total = first + second
    return np.where(np.abs(total) <= _NOISE * (np.abs(second) if size is None else size), 0.0, total)
