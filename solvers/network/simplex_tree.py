"""The spanning tree that is the network simplex's basis (Ahuja, Magnanti and Orlin, section 11.3).

The tree hangs from the ground, and each other node stands for the arc that joins it to its parent. That arc
carries the net demand of the node's subtree. Indices are unsigned, which spares numba a test for negative ones.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network.compiling import subroutine

Index: TypeAlias = int | np.integer[Any]


class Graph(NamedTuple):
    """A connected network whose last node is the ground. Threads can share it."""

    tails: Array
    heads: Array
    starts: Array
    """Node v's incoming arcs are listed from starts[2v], and its outgoing ones from starts[2v + 1]."""
    arcs: Array
    neighbours: Array
    """The listed arcs, and their other ends."""
    first_tree: Array
    """Where a cold start begins."""


class Tree(NamedTuple):
    """One thread's spanning tree. All arrays are by node, except `order`."""

    parent: Array
    arc: Array
    direction: Array
    """1 if the arc leads from the parent to the node, and otherwise -1."""
    thread: Array
    previous: Array
    """The next and the previous node of a depth-first tour, in which each subtree is one stretch."""
    size: Array
    net_demand: Array
    """The subtree's number of nodes, and the sum of their demands."""
    potential: Array
    flow_error: Array
    potential_error: Array
    """How far rounding may have moved the flow and the potential, when they were last computed afresh."""
    order: Array
    position: Array
    """The nodes of the subtree that was listed last, parents first, and each one's place in that list."""


def new_tree(node_count: int) -> Tree:
    """Room for a tree."""
    parent, arc, thread, previous, size, order, position = np.zeros((7, node_count), np.uint32)
    direction, net_demand, potential, flow_error, potential_error = np.zeros((5, node_count))
    return Tree(
        parent, arc, direction, thread, previous, size, net_demand, potential, flow_error, potential_error,
        order, position,
    )  # fmt: skip


@subroutine
def load(graph: Graph, tree: Tree, arcs: Array) -> bool:
    """Build the tree from each node's arc, and list all nodes. False if the arcs are no spanning tree."""
    ground = len(tree.parent) - 1
    children, order = tree.position, tree.order
    for node in range(ground + 1):
        children[node], tree.size[node] = 0, 1
    for node in range(ground):
        arc = np.uint32(arcs[node])
        if arc >= len(graph.tails):
            return False
        tail, head = graph.tails[arc], graph.heads[arc]
        if (tail != node) & (head != node):
            return False
        parent = tail ^ head ^ np.uint32(node)
        tree.parent[node], tree.arc[node], tree.direction[node] = parent, arc, 2.0 * (head == node) - 1.0
        children[parent] += 1

    # Fill the list from its end: first the leaves, then each node whose children are all listed.
    free = ground
    for node in range(ground):
        order[np.uint32(free)] = node
        free -= children[node] == 0
    for place in range(ground, 0, -1):
        if place <= free:
            return False
        child = order[np.uint32(place)]
        parent = tree.parent[child]
        tree.size[parent] += tree.size[child]
        children[parent] -= 1
        order[np.uint32(free)] = parent
        free -= children[parent] == 0

    tree.thread[ground] = tree.previous[ground] = order[0] = ground
    for place in range(1, ground + 1):
        child = order[place]
        parent = tree.parent[child]
        after = tree.thread[parent]
        tree.thread[parent], tree.previous[child] = child, parent
        tree.thread[child], tree.previous[after] = after, child
    return True


@subroutine
def list_subtree(tree: Tree, top: Index) -> None:
    """Write the subtree under `top` into `order`."""
    node = np.uint32(top)
    for place in range(np.int64(tree.size[node])):
        tree.order[place], tree.position[node] = node, place
        node = tree.thread[node]


@subroutine
def compute_flows(tree: Tree, demand: Array, precision: float) -> None:
    """Sum the demands from the leaves up. All nodes must be listed."""
    ground = len(tree.parent) - 1
    for node in range(ground):
        tree.net_demand[node], tree.flow_error[node] = demand[node], precision * abs(demand[node])
    tree.net_demand[ground] = tree.flow_error[ground] = 0.0
    for place in range(ground, 0, -1):
        child = tree.order[np.uint32(place)]
        parent = tree.parent[child]
        tree.net_demand[parent] += tree.net_demand[child]
        tree.flow_error[parent] += tree.flow_error[child]


@subroutine
def compute_potentials(tree: Tree, cost: Array, top: Index, precision: float) -> None:
    """Give the tree arcs below `top` a reduced cost of zero. Its subtree must be listed."""
    for place in range(1, np.int64(tree.size[top])):
        node = tree.order[place]
        parent = tree.parent[node]
        potential = tree.potential[parent] + tree.direction[node] * cost[tree.arc[node]]
        tree.potential[node] = potential
        tree.potential_error[node] = tree.potential_error[parent] + precision * abs(potential)


@subroutine
def exchange(graph: Graph, tree: Tree, top: Index, entering: Index, changed: Array) -> int:
    """Cut off the listed subtree under `top`, and hang it from the entering arc. Potentials stay as they are.

    Writes the nodes whose flow changes into `changed`, and returns their number.
    """
    parent, size, net_demand, order = tree.parent, tree.size, tree.net_demand, tree.order
    thread, previous = tree.thread, tree.previous
    moved_size, moved_demand = size[top], net_demand[top]
    inside, outside = graph.tails[entering], graph.heads[entering]
    if tree.position[outside] < moved_size and order[tree.position[outside]] == outside:
        inside, outside = outside, inside

    # Up to the cycle's apex, the old ancestors lose the subtree and the new ones gain it.
    old, new, count = parent[top], outside, 0
    while old != new:
        if size[old] < size[new]:
            size[old] -= moved_size
            net_demand[old] -= moved_demand
            changed[count], old = old, parent[old]
        else:
            size[new] += moved_size
            net_demand[new] += moved_demand
            changed[count], new = new, parent[new]
        count += 1

    before, after = previous[top], thread[order[moved_size - 1]]
    thread[before], previous[after] = after, before

    # The path from `inside` to `top` turns over. Each of its nodes keeps its old stretch of the thread,
    # less the gap where the stretch of its child on the path was.
    node, new_parent, arc = inside, outside, np.uint32(entering)
    last, after = outside, thread[outside]
    gap_start = gap_end = np.int64(tree.position[node]) + np.int64(size[node])
    gap_demand = 0.0
    while True:
        start = np.int64(tree.position[node])
        end = start + np.int64(size[node])
        thread[last], previous[node] = node, last
        last = order[gap_start - 1]
        if gap_end < end:
            thread[last], previous[order[gap_end]] = order[gap_end], last
            last = order[end - 1]
        size[node] = moved_size - (gap_end - gap_start)
        net_demand[node], gap_demand = moved_demand - gap_demand, net_demand[node]
        gap_start, gap_end = start, end
        tree.direction[node] = 1.0 if graph.heads[arc] == node else -1.0
        tree.arc[node], arc = arc, tree.arc[node]
        old_parent, parent[node] = parent[node], new_parent
        changed[count] = node
        count += 1
        if node == top:
            break
        node, new_parent = old_parent, node
    thread[last], previous[after] = after, last
    return count
