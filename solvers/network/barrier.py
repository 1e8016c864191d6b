"""The compiled passes of the interior-point method. Each works on all batches of one thread."""

from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network import laplacian
from epistock.solvers.network.compiling import compiled
from epistock.solvers.network.elimination import Graph
from epistock.solvers.network.laplacian import System

_ROUNDING = 1e-15
"""A potential that rises by less than this share has only been rounded, which calls for no further sweep."""


class Point(NamedTuple):
    """The data and the iterate. Arrays are batch x arc x lane, or batch x node x lane."""

    cost: Array
    curvature: Array
    """A quadratic cost adds curvature x flow to an arc's marginal cost. This array may have no arcs."""
    hessian: Array
    demand: Array
    plan_supply: Array
    """What a unit of the plan supplies to each of the graph's plan nodes."""
    flow: Array
    reduced: Array
    """The reduced cost, which is the multiplier of flow >= 0."""
    potential: Array
    reduced_step: Array
    damping: Array
    """batch x 2 x lane: a least stiffness, and the most that it may add to a reduced cost.

    Without it, rounding in the potentials becomes large errors in the flows. Without its cap, a huge flow hardly moves.
    """


@compiled
def begin_step(
    graph: Graph, point: Point, systems: System, plan: Array, target: Array, correct: bool, worth: Array
) -> None:
    """Begin the Newton step towards flow x reduced cost = `target`, with the `plan` held fixed.

    The predictor factorises. The corrector reuses that, and makes up for the predictor's second-order term.
    `worth` receives what a unit of the plan would save at each plan node after such a step.
    """
    lanes = target.shape[1]
    scratch = np.empty(point.potential.shape[1:])
    for b in range(len(target)):
        system = laplacian.batch_of(systems, b)
        cost = point.cost[b]
        flow = point.flow[b]
        reduced = point.reduced[b]
        potential = point.potential[b]
        pending = point.reduced_step[b]
        stiffness = system.conductance
        force = system.flow
        goal = target[b]
        damping = point.damping[b]
        for a in range(len(flow)):
            head = graph.heads[a]
            tail = graph.tails[a]
            if correct:
                for k in range(lanes):
                    pending[a, k] = (goal[k] - force[a, k] * pending[a, k]) / flow[a, k]
                    force[a, k] = potential[head, k] - potential[tail, k] - cost[a, k] + pending[a, k]
            else:
                for k in range(lanes):
                    stiffness[a, k] = (reduced[a, k] + min(damping[0, k] * flow[a, k], damping[1, k])) / flow[
                        a, k
                    ]
                    force[a, k] = potential[head, k] - potential[tail, k] - cost[a, k]
        for a in range(point.curvature.shape[1]):
            for k in range(lanes):
                force[a, k] -= point.curvature[b, a, k] * flow[a, k]
                stiffness[a, k] += 0.0 if correct else point.curvature[b, a, k]
        if not correct:
            laplacian.factorise(graph, system, point.hessian[b])
        laplacian.assign(system.potential, point.demand[b])
        for i, node in enumerate(graph.plan_nodes):
            for k in range(lanes):
                system.potential[node, k] -= point.plan_supply[b, i, k] * plan[i]
        laplacian.carry(graph, flow, system.potential)
        laplacian.begin(graph, system)
        if worth.size:
            laplacian.assign(scratch[graph.first_reached :], system.potential[graph.first_reached :])
            laplacian.backward(graph, system.weights, system.pivots, scratch, graph.first_reached)
            for i, node in enumerate(graph.plan_nodes):
                for k in range(lanes):
                    worth[b, i, k] = point.plan_supply[b, i, k] * (potential[node, k] + scratch[node, k])


@compiled
def schur_complement(
    graph: Graph, point: Point, systems: System, probability: Array, own: Array, shared: Array
) -> None:
    """The expected inverse Laplacian on the plan nodes, as diag(own) + shared shared'.

    It says how the worth of the plan falls as the plan rises. `shared` is plan node x batch x shared node x lane.
    """
    first = graph.first_shared
    lanes = probability.shape[1]
    unit = np.zeros(systems.potential.shape[1:])
    scale = np.empty(shared.shape[2:])
    for b in range(len(probability)):
        weights = systems.weights[b]
        pivots = systems.pivots[b]
        for n in range(len(scale)):
            for k in range(lanes):
                scale[n, k] = np.sqrt(probability[b, k] * pivots[first + n, k])
        for i in range(len(graph.plan_nodes)):
            node = graph.plan_nodes[i]
            laplacian.clear(unit[first:])
            for k in range(lanes):
                unit[node, k] = point.plan_supply[b, i, k]
            while node < first:  # forward elimination along the nodes that only this one reaches
                for edge in range(graph.starts[node], graph.starts[node + 1]):
                    later = graph.neighbours[edge]
                    for k in range(lanes):
                        unit[later, k] += weights[edge, k] * unit[node, k]
                for k in range(lanes):
                    own[i] += probability[b, k] * pivots[node, k] * unit[node, k] ** 2
                    unit[node, k] = 0.0
                node = graph.neighbours[graph.starts[node]]
            laplacian.forward(graph, weights, unit, node)
            for n in range(len(scale)):
                for k in range(lanes):
                    shared[i, b, n, k] = scale[n, k] * unit[first + n, k]


@compiled
def finish_step(
    graph: Graph, point: Point, systems: System, plan_step: Array, correct: bool, sizes: Array
) -> None:
    """Finish the step, given the plan's. `sizes` receives five numbers for each batch and lane.

    They are the fastest relative fall of a flow and of a reduced cost, which limit the step's length,
    and the sums of flow step x reduced cost, flow x reduced step and flow step x reduced step.
    """
    lanes = sizes.shape[2]
    scratch = np.empty(point.potential.shape[1:])
    for b in range(len(sizes) - 1, -1, -1):  # the last batches are still in the cache
        system = laplacian.batch_of(systems, b)
        size = sizes[b]
        if len(plan_step):
            laplacian.clear(scratch[graph.first_reached :])
            for i, node in enumerate(graph.plan_nodes):
                for k in range(lanes):
                    scratch[node, k] += point.plan_supply[b, i, k] * plan_step[i]
            laplacian.forward(graph, system.weights, scratch, graph.first_reached)
            for node in range(graph.first_reached, len(scratch)):
                for k in range(lanes):
                    system.potential[node, k] -= scratch[node, k]
        laplacian.finish(graph, system)
        flow = point.flow[b]
        reduced = point.reduced[b]
        step = system.flow
        reduced_step = point.reduced_step[b]
        laplacian.clear(size)
        for a in range(len(flow)):
            for k in range(lanes):
                growth = step[a, k] / flow[a, k]
                change = (reduced_step[a, k] if correct else 0.0) - reduced[a, k] * (1 + growth)
                reduced_step[a, k] = change
                size[0, k] = max(size[0, k], -growth)
                size[1, k] = max(size[1, k], -change / reduced[a, k])
            if not correct:
                for k in range(lanes):
                    size[2, k] += step[a, k] * reduced[a, k]
                    size[3, k] += flow[a, k] * reduced_step[a, k]
                    size[4, k] += step[a, k] * reduced_step[a, k]


@compiled
def advance(point: Point, systems: System, primal: Array, dual: Array, products: Array) -> None:
    """Take the step, with each lane's own lengths. `products` receives the sum of flow x reduced cost."""
    laplacian.clear(products)
    for b in range(len(primal)):
        flow = point.flow[b]
        reduced = point.reduced[b]
        potential = point.potential[b]
        flow_step = systems.flow[b]
        reduced_step = point.reduced_step[b]
        potential_step = systems.potential[b]
        along = primal[b]
        across = dual[b]
        total = products[b]
        for a in range(len(flow)):
            for k in range(len(total)):
                flow[a, k] += along[k] * flow_step[a, k]
                reduced[a, k] += across[k] * reduced_step[a, k]
                total[k] += flow[a, k] * reduced[a, k]
        laplacian.move(potential, across, potential_step)


@compiled
def make_dual_feasible(tails: Array, heads: Array, cost: Array, is_source: Array, potential: Array) -> None:
    """Change each scenario's potentials (scenario x node) a little, so that no reduced cost is negative.

    This is Bellman and Ford's method. A source, which no arc enters, gets the least potential that will do.
    If a cycle has a negative cost there are no such potentials, and they become NaN.
    """
    ground = potential.shape[1] - 1
    arcs = len(tails)
    for k in range(len(potential)):
        costs = cost[k % len(cost)]
        values = potential[k]
        for a in range(arcs):
            if tails[a] == ground:
                values[heads[a]] = min(values[heads[a]], costs[a])
            elif is_source[tails[a]]:
                values[tails[a]] = -np.inf
        is_changed = True
        for sweep in range(ground + 2):
            is_changed = False
            for n in range(arcs):
                a = n if sweep % 2 else arcs - 1 - n
                least = values[heads[a]] - costs[a]
                if least > values[tails[a]]:
                    is_changed |= not is_source[tails[a]] and least - values[tails[a]] > _ROUNDING * abs(
                        least
                    )
                    values[tails[a]] = least
            if not is_changed:
                break
        shift = np.nan if is_changed else values[ground]
        for node in range(len(values)):
            values[node] -= shift
