"""The compiled passes of the interior-point method. Each takes one thread's batches from one meeting to the next."""

from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network import kernel
from epistock.solvers.network.compiling import compiled
from epistock.solvers.network.kernel import System
from epistock.solvers.network.network import Graph


class Point(NamedTuple):
    """The data and the iterate. Arrays are batch x arc x lane, or batch x node x lane."""

    cost: Array
    hessian: Array
    demand: Array
    flow: Array
    reduced: Array
    """The reduced cost, which is the multiplier of flow >= 0."""
    potential: Array
    reduced_step: Array
    damping: Array
    """batch x lane: a least stiffness. Without it, rounding in the potentials becomes large errors in the flows."""


@compiled
def aim(
    graph: Graph, point: Point, systems: System, stock: Array, target: Array, correct: bool, worth: Array
) -> None:
    """Begin the Newton step towards flow x reduced cost = `target`, with the plan held at `stock`.

    The predictor factorises; the corrector reuses that, and makes up for the predictor's second-order term.
    `worth` receives the stock nodes' potentials after such a step.
    """
    lanes = target.shape[1]
    scratch = np.empty(point.potential.shape[1:])
    for b in range(len(target)):
        system = kernel.batch_of(systems, b)
        cost, flow, reduced, potential = point.cost[b], point.flow[b], point.reduced[b], point.potential[b]
        pending, stiffness, force, goal = point.reduced_step[b], system.give, system.flow, target[b]
        damping = point.damping[b]
        for a in range(len(flow)):
            head, tail = graph.heads[a], graph.tails[a]
            if correct:
                for k in range(lanes):
                    pending[a, k] = (goal[k] - force[a, k] * pending[a, k]) / flow[a, k]
                    force[a, k] = potential[head, k] - potential[tail, k] - cost[a, k] + pending[a, k]
            else:
                for k in range(lanes):
                    stiffness[a, k] = reduced[a, k] / flow[a, k] + damping[k]
                    force[a, k] = potential[head, k] - potential[tail, k] - cost[a, k]
        if not correct:
            kernel.factorise(graph, system, point.hessian[b])
        kernel.assign(system.potential, point.demand[b])
        for i, node in enumerate(graph.stocks):
            for k in range(lanes):
                system.potential[node, k] -= stock[i]
        kernel.carry(graph, flow, system.potential)
        kernel.begin(graph, system)
        if worth.size:
            kernel.assign(scratch[graph.first_source :], system.potential[graph.first_source :])
            kernel.backward(graph, system.weights, system.pivots, scratch, graph.first_source)
            for i, node in enumerate(graph.stocks):
                for k in range(lanes):
                    worth[b, i, k] = potential[node, k] + scratch[node, k]


@compiled
def stock_response(graph: Graph, systems: System, probability: Array, own: Array, shared: Array) -> None:
    """The expected inverse Laplacian on the stock nodes, as diag(own) + shared shared'.

    It says how the worth of stock falls as the plan rises. `shared` is hospital x batch x dense node x lane.
    """
    first, lanes = graph.first_dense, probability.shape[1]
    unit = np.empty(systems.potential.shape[1:])
    scale = np.empty(shared.shape[2:])
    for b in range(len(probability)):
        weights, pivots = systems.weights[b], systems.pivots[b]
        for n in range(len(scale)):
            for k in range(lanes):
                scale[n, k] = np.sqrt(probability[b, k] * pivots[first + n, k])
        for i, node in enumerate(graph.stocks):
            kernel.clear(unit[first:])
            if node >= first:
                for k in range(lanes):
                    unit[node, k] = 1.0
            else:
                for edge in range(graph.starts[node], graph.starts[node + 1]):
                    later = graph.neighbours[edge]
                    for k in range(lanes):
                        unit[later, k] = weights[edge, k]
                for k in range(lanes):
                    own[i] += probability[b, k] * pivots[node, k]
            kernel.forward(graph, weights, unit, max(node, first))
            for n in range(len(scale)):
                for k in range(lanes):
                    shared[i, b, n, k] = scale[n, k] * unit[first + n, k]


@compiled
def measure(
    graph: Graph, point: Point, systems: System, stock_step: Array, correct: bool, sizes: Array
) -> None:
    """Finish the step, given the plan's. `sizes` receives five numbers for each batch and lane.

    They are the fastest relative fall of a flow and of a reduced cost, which limit the step's length,
    and the sums of flow step x reduced cost, flow x reduced step and flow step x reduced step.
    """
    lanes = sizes.shape[2]
    scratch = np.empty(point.potential.shape[1:])
    for b in range(len(sizes) - 1, -1, -1):  # the last batches are still in the cache
        system, size = kernel.batch_of(systems, b), sizes[b]
        if len(stock_step):
            kernel.clear(scratch[graph.first_source :])
            for i, node in enumerate(graph.stocks):
                for k in range(lanes):
                    scratch[node, k] = stock_step[i]
            kernel.forward(graph, system.weights, scratch, graph.first_source)
            for node in range(graph.first_source, len(scratch)):
                for k in range(lanes):
                    system.potential[node, k] -= scratch[node, k]
        kernel.finish(graph, system)
        flow, reduced, step, reduced_step = (
            point.flow[b],
            point.reduced[b],
            system.flow,
            point.reduced_step[b],
        )
        kernel.clear(size)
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
    kernel.clear(products)
    for b in range(len(primal)):
        flow, reduced, potential = point.flow[b], point.reduced[b], point.potential[b]
        flow_step, reduced_step, potential_step = systems.flow[b], point.reduced_step[b], systems.potential[b]
        along, across, total = primal[b], dual[b], products[b]
        for a in range(len(flow)):
            for k in range(len(total)):
                flow[a, k] += along[k] * flow_step[a, k]
                reduced[a, k] += across[k] * reduced_step[a, k]
                total[k] += flow[a, k] * reduced[a, k]
        kernel.move(potential, across, potential_step)
