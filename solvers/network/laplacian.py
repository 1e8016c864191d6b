"""The Newton system of a flow network, for many scenarios at once.

It finds steps in the flows and the potentials such that

    stiffness x (step of an arc's flow) = force + step of (potential at its head - at its tail)
    step of (inflow - outflow) at a node = imbalance.

Eliminating the flows leaves a Laplacian with weights 1 / stiffness. Its factorisation below only adds,
multiplies and divides positive numbers, so nothing cancels, however degenerate the problem.

Arrays are item x lane, where a lane is a scenario. Every innermost loop runs over the lanes, and so
becomes vector instructions. Rows are indexed in place: a view would cost more than the loop over it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network.compiling import compiled
from epistock.solvers.network.elimination import Graph


class System(NamedTuple):
    """One Newton system for each lane. The caller fills in the first three; all are overwritten."""

    conductance: Array
    """By arc: its stiffness, and after `factorise` the flow that a unit of potential difference adds."""
    flow: Array
    """By arc: the force, and after `finish` the step of its flow."""
    potential: Array
    """By node: the imbalance, and after `finish` the step of its potential."""
    coupling: Array
    """For a nonlinear penalty, by (theta, w) pair: the inverse of their 2 x 2 stiffness (three entries)."""
    weights: Array
    pivots: Array


def new_system(graph: Graph, batches: int, lanes: int, is_curved: bool) -> System:
    """Room for `batches` systems, along a first axis."""
    arcs = len(graph.tails)
    nodes = len(graph.starts) - 1
    sizes = arcs, arcs, nodes, 3 * graph.pairs * is_curved, len(graph.neighbours), nodes
    return System(*allocate(batches, sizes, lanes))


def allocate(batches: int, sizes: Sequence[int], lanes: int) -> list[Array]:
    """Zeroed batch x size x lane arrays in one aligned block, which is large enough to get huge pages."""
    block = np.zeros(batches * sum(sizes) * lanes + 8)
    block = block[-block.ctypes.data % 64 // 8 :]
    parts = np.split(block, batches * lanes * np.cumsum(sizes))
    return [part.reshape(batches, size, lanes) for part, size in zip(parts, sizes, strict=False)]


@compiled
def batch_of(systems: System, b: int) -> System:
    """One of the systems that `new_system` made room for."""
    conductance, flow, potential, coupling, weights, pivots = systems
    return System(conductance[b], flow[b], potential[b], coupling[b], weights[b], pivots[b])


@compiled
def factorise(graph: Graph, system: System, hessian: Array) -> None:
    """`hessian` adds to the stiffness of the pairs: rows for theta-theta, theta-w and w-w, or none."""
    conductance, _, _, coupling, weights, pivots = system
    starts = graph.starts
    neighbours = graph.neighbours
    pairs = graph.pairs
    lanes = conductance.shape[1]
    coupled = len(hessian) // 3
    for a in range(coupled):
        for k in range(lanes):
            tt = hessian[a, k]
            tw = hessian[pairs + a, k]
            ww = hessian[2 * pairs + a, k]
            own_t = conductance[a, k]
            own_w = conductance[pairs + a, k]
            scale = 1 / (own_t * own_w + own_t * ww + own_w * tt + max(tt * ww - tw * tw, 0.0))
            coupling[a, k] = (own_w + ww) * scale
            coupling[pairs + a, k] = -tw * scale
            coupling[2 * pairs + a, k] = (own_t + tt) * scale
            conductance[a, k] = (own_w + (ww + tw)) * scale
            conductance[pairs + a, k] = (own_t + (tt + tw)) * scale
    for a in range(2 * coupled, len(conductance)):
        for k in range(lanes):
            conductance[a, k] = 1 / conductance[a, k]
    clear(weights)
    for a in range(len(conductance)):
        edge = graph.arc_edges[a]
        for k in range(lanes):
            weights[edge, k] += conductance[a, k]

    clear(pivots)
    ratio = np.empty(lanes)
    for node in range(len(starts) - 2):
        last = starts[node + 1]
        for edge in range(starts[node], last):
            for k in range(lanes):
                pivots[node, k] += weights[edge, k]
        for k in range(lanes):
            pivots[node, k] = 1 / pivots[node, k]
        for edge in range(starts[node], last):
            for k in range(lanes):
                ratio[k] = weights[edge, k] * pivots[node, k]
                weights[edge, k] = ratio[k]
            joined = starts[neighbours[edge]]
            for other in range(edge + 1, last):
                while neighbours[joined] != neighbours[other]:
                    joined += 1
                for k in range(lanes):
                    weights[joined, k] += ratio[k] * weights[other, k]


@compiled
def begin(graph: Graph, system: System) -> None:
    """The first half of a solve: move the forces into the imbalances, and eliminate forwards."""
    conductance, flow, potential, coupling, _, _ = system
    lanes = conductance.shape[1]
    pairs = graph.pairs
    coupled = len(coupling) // 3
    for a in range(coupled):
        for k in range(lanes):
            on_t = flow[a, k]
            on_w = flow[pairs + a, k]
            flow[a, k] = coupling[a, k] * on_t + coupling[pairs + a, k] * on_w
            flow[pairs + a, k] = coupling[pairs + a, k] * on_t + coupling[2 * pairs + a, k] * on_w
    for a in range(2 * coupled, len(conductance)):
        for k in range(lanes):
            flow[a, k] *= conductance[a, k]
    carry(graph, flow, potential)
    forward(graph, system.weights, potential, 0)


@compiled
def finish(graph: Graph, system: System) -> None:
    """The second half: substitute backwards for the potentials, and read off the flows."""
    conductance, flow, potential, _, weights, pivots = system
    backward(graph, weights, pivots, potential, 0)
    for a in range(len(conductance)):
        head = graph.heads[a]
        tail = graph.tails[a]
        for k in range(conductance.shape[1]):
            flow[a, k] += conductance[a, k] * (potential[head, k] - potential[tail, k])


@compiled
def carry(graph: Graph, flow: Array, imbalance: Array) -> None:
    """Take what `flow` brings to each node off its imbalance."""
    for a in range(len(flow)):
        head = graph.heads[a]
        tail = graph.tails[a]
        for k in range(flow.shape[1]):
            imbalance[head, k] -= flow[a, k]
            imbalance[tail, k] += flow[a, k]


@compiled
def forward(graph: Graph, weights: Array, values: Array, first: int) -> None:
    """Forward elimination on the nodes from `first` on."""
    for node in range(first, len(values) - 1):
        for edge in range(graph.starts[node], graph.starts[node + 1]):
            later = graph.neighbours[edge]
            for k in range(values.shape[1]):
                values[later, k] += weights[edge, k] * values[node, k]


@compiled
def backward(graph: Graph, weights: Array, pivots: Array, values: Array, first: int) -> None:
    """Back substitution down to the node `first`. The ground's pivot is 0, and so is its potential."""
    for node in range(len(values) - 1, first - 1, -1):
        for k in range(values.shape[1]):
            values[node, k] *= pivots[node, k]
        for edge in range(graph.starts[node], graph.starts[node + 1]):
            later = graph.neighbours[edge]
            for k in range(values.shape[1]):
                values[node, k] += weights[edge, k] * values[later, k]


@compiled
def move(values: Array, length: Array, step: Array) -> None:
    """values += length x step, with each lane's own length."""
    for n in range(len(values)):
        for k in range(len(length)):
            values[n, k] += length[k] * step[n, k]


@compiled
def clear(values: Array) -> None:
    """values = 0."""
    flat = values.reshape(values.size)
    for n in range(len(flat)):
        flat[n] = 0.0


@compiled
def assign(target: Array, values: Array) -> None:
    """target = values. numba compiles this loop much faster than a slice assignment."""
    into = target.reshape(target.size)
    source = values.reshape(values.size)
    for n in range(len(into)):
        into[n] = source[n]
