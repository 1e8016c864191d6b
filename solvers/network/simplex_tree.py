"""The spanning tree that is the network simplex's basis (Ahuja, Magnanti and Orlin, section 11.3).

The tree hangs from the ground, and each other node stands for the arc that joins it to its parent. That arc
carries the net demand of the node's subtree. The ground is nobody's child, so it also stands for "no node".
Indices are unsigned, which spares numba a test for negative ones.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network.compiling import subroutine

Index: TypeAlias = int | np.integer[Any]


class Adjacency(NamedTuple):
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
    """One thread's spanning tree. The arrays are by node, except the last two."""

    direction: Array
    """1 if the node's arc leads from its parent to it, and otherwise -1."""
    net_demand: Array
    potential: Array
    flow_error: Array
    potential_error: Array
    """How far rounding may have moved the flow and the potential, when they were last computed afresh."""
    capacity: Array
    """In the dual ratio test, the residual capacity of the path from the node to the leaving arc."""
    arc: Array
    parent: Array
    first_child: Array
    next_sibling: Array
    previous_sibling: Array
    size: Array
    """The subtree's number of nodes."""
    is_candidate: Array
    candidates: Array
    """The nodes whose flow may be negative, as flags and as a list."""
    order: Array
    """Children before their parents, as `compute_flows` found them."""


def new_tree(node_count: int) -> Tree:
    """Room for a tree."""
    tree = Tree(*np.zeros((6, node_count)), *np.zeros((9, node_count), np.uint32))
    tree.arc[-1] = np.iinfo(np.uint32).max
    return tree


@subroutine
def load(graph: Adjacency, tree: Tree, arcs: Array) -> bool:
    """Give each node its arc and its parent. False if one of the arcs does not touch its node."""
    for node in range(len(tree.arc) - 1):
        arc = np.uint32(arcs[node])
        if arc >= len(graph.tails):
            return False
        tail = graph.tails[arc]
        head = graph.heads[arc]
        direction = int(head == node) - int(tail == node)
        if direction == 0:
            return False
        tree.arc[node] = arc
        tree.direction[node] = direction
        tree.parent[node] = tail + head - node
    return True


@subroutine
def compute_flows(tree: Tree, demand: Array, precision: float) -> bool:
    """Sum the demands from the leaves up. False if the arcs form a cycle."""
    ground = len(tree.arc) - 1
    order = tree.order
    children = tree.candidates  # Between pivots that list is free, and counts the children yet to be added.
    for node in range(ground + 1):
        tree.net_demand[node] = demand[node]
        tree.flow_error[node] = precision * abs(demand[node])
        tree.size[node] = 1
        children[node] = 0
    tree.net_demand[ground] = tree.flow_error[ground] = 0.0
    for node in range(ground):
        children[tree.parent[node]] += 1

    # Writing a node in any case, and counting it only if it is ready, saves an unpredictable branch.
    count = 0
    for node in range(ground):
        order[np.uint32(count)] = node
        count += children[node] == 0
    for place in range(ground):
        if place == count:
            return False
        child = order[place]
        parent = tree.parent[child]
        tree.net_demand[parent] += tree.net_demand[child]
        tree.flow_error[parent] += tree.flow_error[child]
        tree.size[parent] += tree.size[child]
        children[parent] -= 1
        order[np.uint32(count)] = parent
        count += children[parent] == 0
    return True


@subroutine
def set_potential(tree: Tree, cost: Array, node: Index, precision: float) -> None:
    """Give the node's arc a reduced cost of zero."""
    parent = tree.parent[node]
    potential = tree.potential[parent] + tree.direction[node] * cost[tree.arc[node]]
    tree.potential[node] = potential
    tree.potential_error[node] = tree.potential_error[parent] + precision * abs(potential)


@subroutine
def link_children(tree: Tree) -> None:
    """Make the lists of children. Only pivots need them."""
    ground = len(tree.arc) - 1
    for node in range(ground + 1):
        tree.first_child[node] = ground
    for node in range(ground):
        _attach(tree, np.uint32(node), tree.parent[node])


@subroutine
def _attach(tree: Tree, node: Index, parent: Index) -> None:
    after = tree.first_child[parent]
    tree.parent[node] = parent
    tree.previous_sibling[node] = len(tree.arc) - 1
    tree.next_sibling[node] = after
    tree.first_child[parent] = tree.previous_sibling[after] = node


@subroutine
def _detach(tree: Tree, node: Index) -> None:
    parent = tree.parent[node]
    before = tree.previous_sibling[node]
    after = tree.next_sibling[node]
    tree.previous_sibling[after] = before
    if before == len(tree.arc) - 1:
        tree.first_child[parent] = after
    else:
        tree.next_sibling[before] = after


@subroutine
def successor(tree: Tree, node: Index, top: Index, descend: bool) -> Any:
    """The next node of a depth-first tour of the subtree under `top`. After the last it is `top` again."""
    ground = len(tree.arc) - 1
    if descend and tree.first_child[node] != ground:
        return tree.first_child[node]
    while node != top and tree.next_sibling[node] == ground:
        node = tree.parent[node]
    return top if node == top else tree.next_sibling[node]


@subroutine
def add_candidate(tree: Tree, node: Index, count: int) -> int:
    """Add the node to the first `count` candidates if its flow is negative, and return their new number."""
    is_negative = tree.direction[node] * tree.net_demand[node] < -tree.flow_error[node]
    is_new = is_negative & (tree.is_candidate[node] == 0)
    tree.candidates[np.uint32(count)] = node
    tree.is_candidate[node] |= is_new
    return count + int(is_new)


@subroutine
def exchange(graph: Adjacency, tree: Tree, top: Index, entering: Index, direction: float, count: int) -> int:
    """Cut off the subtree under `top`, and hang it from the entering arc, which leads into it for direction 1.

    Potentials stay as they are. Nodes whose flow turns negative become candidates, whose number is returned.
    """
    tail = graph.tails[entering]
    head = graph.heads[entering]
    inside, outside = (head, tail) if direction > 0 else (tail, head)
    moved_size = tree.size[top]
    moved_demand = tree.net_demand[top]

    # Up to the cycle's apex, the old ancestors lose the subtree and the new ones gain it.
    old = tree.parent[top]
    new = outside
    while old != new:
        if tree.size[old] < tree.size[new]:
            tree.size[old] -= moved_size
            tree.net_demand[old] -= moved_demand
            count = add_candidate(tree, old, count)
            old = tree.parent[old]
        else:
            tree.size[new] += moved_size
            tree.net_demand[new] += moved_demand
            count = add_candidate(tree, new, count)
            new = tree.parent[new]

    # The path from `inside` to `top` turns over. Each of its nodes gets all but its former child's subtree.
    node = inside
    parent = outside
    arc = entering
    size = moved_size
    net_demand = moved_demand
    while parent != top:
        old_parent = tree.parent[node]
        _detach(tree, node)
        _attach(tree, node, parent)
        tree.arc[node], arc = arc, tree.arc[node]
        tree.direction[node], direction = direction, -tree.direction[node]
        tree.size[node], size = size, np.uint32(moved_size - tree.size[node])
        tree.net_demand[node], net_demand = net_demand, moved_demand - tree.net_demand[node]
        count = add_candidate(tree, node, count)
        node, parent = old_parent, node
    return count
