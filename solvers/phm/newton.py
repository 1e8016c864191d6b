"""The compiled semismooth Newton method for the subproblem (33).

Each arc of the network carries one complementarity condition, 0 <= amount, 0 <= price, amount x price = 0:

    price  = cost + primal_r x flow - (potential at its head - at its tail)
    amount = flow + shift + dual_r x price

An arc for x, y, z or s has the proximal term `primal_r`. An arc for the slack of a constraint has `dual_r`,
since its price is that constraint's multiplier. The centres of these terms, and the hedging multipliers
u and v, are folded into `cost` and `shift`. The conditions are written with the Fischer-Burmeister function.
"""

from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network import laplacian
from epistock.solvers.network.compiling import compiled
from epistock.solvers.network.elimination import Graph
from epistock.solvers.network.laplacian import System

_FLOOR = 1e-12
"""This is added to both derivatives of a condition, to keep the system regular at a degenerate point."""
_LEAST_NORM = 1e-100
"""The norm is zero where an amount and its price both are, and the Newton equation would then divide by zero."""
_ARMIJO = 1e-4
"""Armijo's rule: a step must lower the squared residual by this share, times its length."""


class Subproblem(NamedTuple):
    """The data and the iterate. Arrays are batch x arc x lane, or batch x node x lane, or by arc."""

    cost: Array
    shift: Array
    hessian: Array
    demand: Array
    flow: Array
    potential: Array
    primal_r: Array
    dual_r: Array
    unit: float
    money: float
    """Typical amounts and prices, which put the two sides of a condition on one scale."""


@compiled
def evaluate(
    graph: Graph,
    data: Subproblem,
    b: int,
    flow: Array,
    potential: Array,
    weight: float,
    amount: Array,
    price: Array,
) -> None:
    """Both sides of every condition, scaled. With `weight` 0 for the constants, it gives their steps instead."""
    cost = data.cost[b]
    shift = data.shift[b]
    hessian = data.hessian[b]
    pairs = graph.pairs
    lanes = flow.shape[1]
    per_unit = 1 / data.unit
    per_money = 1 / data.money
    for a in range(len(flow)):
        head = graph.heads[a]
        tail = graph.tails[a]
        primal_r = data.primal_r[a]
        dual_r = data.dual_r[a]
        for k in range(lanes):
            reduced = weight * cost[a, k] + primal_r * flow[a, k] - (potential[head, k] - potential[tail, k])
            amount[a, k] = (flow[a, k] + weight * shift[a, k] + dual_r * reduced) * per_unit
            price[a, k] = reduced * per_money
    for a in range(len(hessian) // 3):
        for k in range(lanes):
            t = flow[a, k] * per_money
            w = flow[pairs + a, k] * per_money
            both = hessian[pairs + a, k]
            price[a, k] += hessian[a, k] * t + both * w
            price[pairs + a, k] += both * t + hessian[2 * pairs + a, k] * w


@compiled
def merit(sides: Array, length: Array, blur: float, total: Array) -> None:
    """The sum of squares of the conditions, `length` along the step. `sides` is amount, price and their steps."""
    amount = sides[0]
    price = sides[1]
    amount_step = sides[2]
    price_step = sides[3]
    laplacian.clear(total)
    for a in range(len(amount)):
        for k in range(len(total)):
            left = amount[a, k] + length[k] * amount_step[a, k]
            right = price[a, k] + length[k] * price_step[a, k]
            total[k] += (left + right - np.sqrt(left * left + right * right + blur)) ** 2


@compiled
def linearise(data: Subproblem, sides: Array, blur: float, system: System, total: Array) -> None:
    """Each condition's Newton equation as a stiffness and a force. `total` receives the conditions' squares."""
    amount = sides[0]
    price = sides[1]
    stiffness = system.conductance
    force = system.flow
    per_unit = 1 / data.unit
    per_money = 1 / data.money
    laplacian.clear(total)
    for a in range(len(amount)):
        primal_r = data.primal_r[a]
        dual_r = data.dual_r[a]
        for k in range(len(total)):
            left = amount[a, k]
            right = price[a, k]
            norm = np.sqrt(left * left + right * right + blur) + _LEAST_NORM
            condition = left + right - norm
            # Both derivatives, times the norm.
            by_amount = (norm - left + _FLOOR * norm) * per_unit
            per_price = 1 / ((norm - right + _FLOOR * norm) * per_money + by_amount * dual_r)
            stiffness[a, k] = by_amount * per_price + primal_r
            force[a, k] = -condition * norm * per_price
            total[k] += condition * condition


@compiled
def solve(
    graph: Graph, data: Subproblem, systems: System, blur: float, tolerance: float, least: int, most: int
) -> int:
    """Iterate on each batch until every lane's residual is within `tolerance`, in `least` to `most` steps.

    With `blur` > 0 the conditions are smoothed to amount x price = blur / 2. Returns the steps of all batches.
    """
    batches, arcs, lanes = data.flow.shape
    system = laplacian.batch_of(systems, 0)
    sides = np.zeros((4, arcs, lanes))
    rows = np.zeros((4, lanes))
    now = rows[0]
    off = rows[1]
    length = rows[2]
    trial = rows[3]
    steps = 0
    for b in range(batches):
        flow = data.flow[b]
        potential = data.potential[b]
        for step in range(most):
            evaluate(graph, data, b, flow, potential, 1.0, sides[0], sides[1])
            laplacian.assign(system.potential, data.demand[b])
            laplacian.carry(graph, flow, system.potential)
            laplacian.clear(off)
            for node in range(len(potential) - 1):
                for k in range(lanes):
                    off[k] += (system.potential[node, k] / data.unit) ** 2
            linearise(data, sides, blur, system, now)
            solved = step >= least
            for k in range(lanes):
                solved &= now[k] + off[k] <= tolerance**2
            if solved:
                break
            steps += 1
            laplacian.factorise(graph, system, data.hessian[b])
            laplacian.begin(graph, system)
            laplacian.finish(graph, system)

            # Halve each lane's step until its residual falls. The imbalances are linear, so they fall with it.
            evaluate(graph, data, b, system.flow, system.potential, 0.0, sides[2], sides[3])
            for k in range(lanes):
                length[k] = 1.0
            for _ in range(30):
                merit(sides, length, blur, trial)
                accepted = True
                for k in range(lanes):
                    allowed = (now[k] + off[k]) * (1 - _ARMIJO * length[k]) + 0.25 * tolerance**2
                    if not trial[k] + (1 - length[k]) ** 2 * off[k] <= allowed:
                        length[k] = length[k] / 2
                        accepted = False
                if accepted:
                    break
            laplacian.move(flow, length, system.flow)
            laplacian.move(potential, length, system.potential)
    return steps
