"""A primal-dual interior-point method for the master problem (Nocedal and Wright, algorithm 16.4).

    minimise    cost . x + curvature . x^2 / 2 + the highest of some weighted sums of theta
    subject to  intercept[i] + row[i] . x <= theta[group[i]]  for each row i,  and  lower <= x <= upper

The simplex method needs a pivot for each new cut, and a pass brings hundreds. Here theta is eliminated from
Newton's equations, so an iteration solves for x alone, and about ten iterations do for any number of cuts.
Without a risk measure there is one sum, with weights of 1. Otherwise the sums' multipliers mix their weights.
"""

from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network.compiling import compiled, subroutine

_MOST_ITERATIONS = 60
_PRIMAL_RESIDUAL = 1e-12
"""The share of the start's primal residual that may remain. The caller gives that of the dual one."""
_START = 0.3
"""The least slack of a constraint at the start, and its product with the multiplier."""
_TINY = 1e-200
"""The slack of a sum that is the only one, which takes no part in the method."""
_ROOM = 0.15
"""At the start, all thetas together lie this far above their cuts for each variable of x."""
_GAP_IF_INFEASIBLE = 1e-6
"""While residuals remain, the method goes on to this share of the gap. Beyond it, steps are rounding errors."""
_LEAST_TARGET = 1e-3
"""The corrector aims at no less than this share of the gap, which keeps Newton's equations well conditioned."""
_LEAST_SHARE = 0.9
_MOST_SHARE = 0.995
"""A step goes between these shares of the way to the boundary: the further, the longer it can be."""


class Rows(NamedTuple):
    """Consecutive dense panels of rows, each of which touches only some columns."""

    values: Array
    columns: Array
    starts: Array
    """Where each panel, and the end, lies in the rows, in `columns` and in `values`."""

    @classmethod
    def of(cls, panels: list[tuple[Array, Array]]) -> "Rows":
        """From each panel's matrix and columns."""
        starts = np.cumsum([(0, 0, 0), *((*matrix.shape, matrix.size) for matrix, _ in panels)], axis=0)
        values = np.concatenate([matrix.ravel() for matrix, _ in panels])
        return cls(values, np.concatenate([columns for _, columns in panels]), starts)


class Mixtures(NamedTuple):
    """The weighted sums. With K weights each, theta[g] has the weight number g modulo K."""

    weights: Array
    limit: Array
    """How far each sum is below the highest where theta is 0."""


@compiled
def minimise(
    cost: Array,
    curvature: Array,
    rows: Rows,
    limit: Array,
    group: Array,
    group_count: int,
    sums: Mixtures,
    gap: float,
    allowed_residual: float,
) -> tuple[Array, Array, Array]:
    """The last iterate's x, and the multipliers of the rows and of the sums.

    The caller must check them, and scale x and the cuts to about 1.
    `limit` holds -intercept, then upper, then -lower. The least of each group must be 0. The theta of group
    `group_count`, which the bounds belong to, is fixed at zero.
    """
    size = len(cost)
    count = len(limit)
    mixed, period = sums.weights.shape
    x = np.zeros(size)
    slack = np.empty(count + mixed)  # the sums come last
    dual = np.empty(count + mixed)
    primal_residual = np.zeros(count)
    dual_residual = np.empty(size)
    by_group = np.empty(group_count + 1)
    totals = np.zeros(group_count + 1)
    normal = np.empty((size, size))
    _start(limit, group, sums, _ROOM * size / max(group_count, 1), slack, dual, primal_residual, totals)
    primal_left = dual_left = 1.0
    is_quadratic = np.dot(curvature, curvature) > 0
    weight = np.empty(count)
    share = np.empty(count)
    pull = np.empty(count + mixed)
    dx = np.empty(size)
    slack_step = np.empty(count + mixed)
    dual_step = np.empty(count + mixed)
    centred = Rows(np.empty(len(rows.values)), rows.columns, rows.starts)
    means = np.empty((period, size))
    for _ in range(_MOST_ITERATIONS):
        products = np.dot(slack, dual)
        is_feasible = primal_left <= _PRIMAL_RESIDUAL and dual_left <= allowed_residual
        if not products > gap * (1 if is_feasible else _GAP_IF_INFEASIBLE):
            break
        _transposed_times(rows, dual, dual_residual)
        _weigh(slack[:count], dual, group, weight, share, totals)
        _centre(rows, group, share, centred, means)
        _normal_matrix(centred, weight, curvature, normal)
        mixing = _eliminate_sums(sums.weights, slack[count:], dual[count:], totals, means, normal)
        _cholesky(normal)

        # Mehrotra's predictor aims at products of zero. His corrector aims at the central path.
        target = primal_length = dual_length = 0.0
        slack_step[:] = 0.0
        dual_step[:] = 0.0
        for is_corrector in range(2):
            by_group[:] = 0.0
            for i in range(count + mixed):
                pull[i] = (target - slack_step[i] * dual_step[i]) / slack[i] - dual[i]
            for i in range(count):
                slack_step[i] = pull[i] - weight[i] * primal_residual[i]
                by_group[group[i]] += pull[i]
            _transposed_times(centred, slack_step, dx)
            for j in range(size):
                dx[j] = -(dx[j] + dual_residual[j] + cost[j] + curvature[j] * x[j])
            for i in range(count, count + mixed):
                slack_step[i] = pull[i] * slack[i] / dual[i] if mixed > 1 else 0.0
            if mixed > 1:
                _solve_with_sums(normal, mixing, totals, slack_step[count:], by_group, dx, dual_step[count:])
            else:
                _solve(normal, dx)
            _times(centred, dx, slack_step)
            for i in range(count):
                slack_step[i] = primal_residual[i] - slack_step[i] + by_group[group[i]] / totals[group[i]]
                dual_step[i] = pull[i] - weight[i] * slack_step[i]
            for i in range(count, count + mixed):
                slack_step[i] -= dual_step[i] * slack[i] / dual[i]
            primal_length = _step_length(slack, slack_step)
            dual_length = _step_length(dual, dual_step)
            if is_quadratic:
                primal_length = dual_length = min(primal_length, dual_length)
            if not is_corrector:
                reached = products + primal_length * np.dot(slack_step, dual)
                reached += dual_length * (
                    np.dot(slack, dual_step) + primal_length * np.dot(slack_step, dual_step)
                )
                target = max((reached / products) ** 3 * products, _LEAST_TARGET * gap) / count
        if not np.isfinite(np.dot(slack_step, dual_step)):
            break
        for j in range(size):
            x[j] += primal_length * dx[j]
        for i in range(count + mixed):
            slack[i] += primal_length * slack_step[i]
            dual[i] += dual_length * dual_step[i]
        for i in range(count):
            primal_residual[i] *= 1 - primal_length
        primal_left = primal_left * (1 - primal_length)
        dual_left = dual_left * (1 - dual_length)
    return x, dual[:count], dual[count:]


@subroutine
def _start(
    limit: Array,
    group: Array,
    sums: Mixtures,
    room: float,
    slack: Array,
    dual: Array,
    residual: Array,
    total: Array,
) -> None:
    """Start at x = 0 with theta `room` above its cuts, and with multipliers that add up to each group's weight."""
    count = len(limit)
    group_count = len(total) - 1
    mixed, period = sums.weights.shape
    lowest = np.inf
    mass = 0.0
    for m in range(mixed):
        slack[count + m] = sums.limit[m]
        for g in range(group_count):
            slack[count + m] -= room * sums.weights[m, g % period]
        lowest = min(lowest, slack[count + m])
    for i in range(count, count + mixed):
        slack[i] = slack[i] - lowest + (_START if mixed > 1 else _TINY)
        mass += 1 / slack[i]
    for i in range(count, count + mixed):
        dual[i] = 1 / slack[i] / mass
    for i in range(count):
        slack[i] = limit[i] + room if group[i] < group_count else max(limit[i], _START)
        total[group[i]] += 1 / slack[i]
    for g in range(group_count):
        weight = 0.0
        for m in range(mixed):
            weight += dual[count + m] * sums.weights[m, g % period]
        total[g] = weight / total[g]
    total[group_count] = _START
    for i in range(count):
        dual[i] = total[group[i]] / slack[i]
        residual[i] = 0.0 if group[i] < group_count else limit[i] - slack[i]


class _Mixing(NamedTuple):
    """Newton's equations for the multipliers of the sums. These add up to 1, so the `main` one follows the others."""

    main: int
    differences: Array
    """The weights of each sum, less those of the main one."""
    slopes: Array
    factor: Array


@compiled
def _eliminate_sums(
    weights: Array, slack: Array, dual: Array, totals: Array, means: Array, normal: Array
) -> _Mixing:
    """Add what the sums contribute to the `normal` matrix."""
    main = 0
    mixed, period = weights.shape
    differences = np.empty(weights.shape)
    scaled = np.empty(weights.shape)
    inverse = np.zeros(period)
    for m in range(mixed):
        main = m if slack[m] / dual[m] < slack[main] / dual[main] else main
    for g in range(len(totals) - 1):
        inverse[g % period] += 1 / totals[g]
    for m in range(mixed):
        for k in range(period):
            differences[m, k] = weights[m, k] - weights[main, k]
            scaled[m, k] = differences[m, k] * inverse[k]
    slopes = np.dot(differences, means)
    factor = np.dot(scaled, differences.T)
    for m in range(mixed):
        for n in range(mixed):
            own = slack[main] / dual[main] + (m == n) * slack[m] / dual[m]
            factor[m, n] = 0.0 if main in (m, n) else factor[m, n] + own
    _cholesky(factor)
    column = np.empty(mixed)
    for j in range(len(normal) if mixed > 1 else 0):
        for m in range(mixed):
            column[m] = slopes[m, j]
        _solve(factor, column)
        for m in range(mixed):
            for k in range(j, len(normal)):
                normal[j, k] += column[m] * slopes[m, k]
    return _Mixing(main, differences, slopes, factor)


@compiled
def _solve_with_sums(
    normal: Array, mixing: _Mixing, totals: Array, pulled: Array, by_group: Array, dx: Array, step: Array
) -> None:
    """Find `dx` and the `step` of the sums' multipliers, and take what that adds to each group from `by_group`."""
    main, differences, slopes, factor = mixing
    mixed, period = differences.shape
    rise = np.zeros(period)
    for g in range(len(totals) - 1):
        rise[g % period] += by_group[g] / totals[g]
    side = np.dot(differences, rise)
    for m in range(mixed):
        step[m] = side[m] = side[m] + pulled[m] - pulled[main]
    _solve(factor, step)
    for j, value in enumerate(np.dot(step, slopes)):
        dx[j] -= value
    _solve(normal, dx)
    for m, value in enumerate(np.dot(slopes, dx)):
        step[m] = side[m] + value
    _solve(factor, step)
    change = np.dot(step, differences)
    rest = 0.0
    for m in range(mixed):
        rest += step[m]
    step[main] = -rest
    for g in range(len(totals) - 1):
        by_group[g] -= change[g % period]


@subroutine
def _weigh(slack: Array, dual: Array, group: Array, weight: Array, share: Array, total: Array) -> None:
    """Each row's weight in Newton's equations, and its share of its group's. That is 0 in the last group."""
    for g in range(len(total)):
        total[g] = 0.0
    for i in range(len(slack)):
        weight[i] = dual[i] / slack[i]
        total[group[i]] += weight[i]
    total[len(total) - 1] = np.inf
    for i in range(len(slack)):
        share[i] = weight[i] / total[group[i]]


@compiled
def _panel(rows: Rows, p: int) -> tuple[int, Array, Array]:
    """A panel's first row, its columns and its matrix."""
    row, column, value = rows.starts[p]
    row_end, column_end, value_end = rows.starts[p + 1]
    matrix = rows.values[value:value_end].reshape(row_end - row, column_end - column)
    return row, rows.columns[column:column_end], matrix


@compiled
def _centre(rows: Rows, group: Array, share: Array, centred: Rows, means: Array) -> None:
    """Take from each row the weighted mean of its group. This eliminates theta. `means` adds up the panels'."""
    means[:] = 0.0
    period = len(means)
    for p in range(len(rows.starts) - 1):
        first, columns, matrix = _panel(rows, p)
        mean = np.zeros((period, len(columns)))
        result = _panel(centred, p)[2]
        start = group[first] // period * period if len(matrix) else 0
        for i in range(len(matrix)):
            g = group[first + i] - start
            part = share[first + i]
            for j in range(len(columns)):
                mean[g, j] += part * matrix[i, j]
        for i in range(len(matrix)):
            g = group[first + i] - start
            for j in range(len(columns)):
                result[i, j] = matrix[i, j] - mean[g, j]
        for g in range(period):
            for j in range(len(columns)):
                means[g, columns[j]] += mean[g, j]


@compiled
def _normal_matrix(rows: Rows, weight: Array, curvature: Array, normal: Array) -> None:
    size = len(curvature)
    bounds = rows.starts[-1, 0]
    normal[:] = 0.0
    for j in range(size):
        normal[j, j] = curvature[j] + weight[bounds + j] + weight[bounds + size + j]
    for p in range(len(rows.starts) - 1):
        first, columns, matrix = _panel(rows, p)
        weighted = np.empty(matrix.shape)
        for i in range(len(matrix)):
            for j in range(len(columns)):
                weighted[i, j] = weight[first + i] * matrix[i, j]
        product = np.dot(weighted.T, matrix)
        for j in range(len(columns)):
            for k in range(len(columns)):
                normal[columns[j], columns[k]] += product[j, k]


@compiled
def _times(rows: Rows, x: Array, result: Array) -> None:
    """The rows, and then the bounds, times `x`."""
    size = len(x)
    bounds = rows.starts[-1, 0]
    for p in range(len(rows.starts) - 1):
        first, columns, matrix = _panel(rows, p)
        np.dot(matrix, x[columns], result[first : first + len(matrix)])
    for j in range(size):
        result[bounds + j] = x[j]
        result[bounds + size + j] = -x[j]


@compiled
def _transposed_times(rows: Rows, by_row: Array, result: Array) -> None:
    size = len(result)
    bounds = rows.starts[-1, 0]
    for j in range(size):
        result[j] = by_row[bounds + j] - by_row[bounds + size + j]
    for p in range(len(rows.starts) - 1):
        first, columns, matrix = _panel(rows, p)
        product = np.dot(by_row[first : first + len(matrix)], matrix)
        for j in range(len(columns)):
            result[columns[j]] += product[j]


@subroutine
def _cholesky(matrix: Array) -> None:
    """Overwrite the upper triangle with its factor. A pivot that rounding has wiped out fixes its variable."""
    size = len(matrix)
    for j in range(size):
        row = matrix[j, j:]
        pivot = np.sqrt(row[0]) if row[0] > 0 else np.inf
        for k in range(len(row)):
            row[k] /= pivot
        row[0] = pivot
        for i in range(1, len(row)):
            factor = row[i]
            source = row[i:]
            target = matrix[j + i, j + i :]
            if factor != 0:
                for k in range(len(target)):
                    target[k] -= factor * source[k]


@subroutine
def _solve(factor: Array, x: Array) -> None:
    size = len(x)
    for j in range(size):
        x[j] /= factor[j, j]
        for k in range(j + 1, size):
            x[k] -= factor[j, k] * x[j]
    for j in range(size - 1, -1, -1):
        for k in range(j + 1, size):
            x[j] -= factor[j, k] * x[k]
        x[j] /= factor[j, j]


@subroutine
def _step_length(values: Array, steps: Array) -> float:
    """A step, up to 1, that keeps `values` positive. A short one stays well clear of zero, to regain the path."""
    length = 2.0
    for i in range(len(values)):
        if values[i] + length * steps[i] < 0:
            length = -values[i] / steps[i]
    return min(length * min(max(length, _LEAST_SHARE), _MOST_SHARE), 1.0)
