"""The dual and the primal network simplex (Ahuja, Magnanti and Orlin, sections 11.9 and 11.5).

Each returns a status and its number of pivots. After too many degenerate pivots in a row, each turns to
Bland's rule until it makes progress. That rule is slow, but cannot cycle.
"""

from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network.compiling import subroutine
from epistock.solvers.network.simplex_tree import (
    Adjacency,
    Index,
    Tree,
    add_candidate,
    exchange,
    link_children,
    set_potential,
    successor,
)

OPTIMAL, INFEASIBLE, UNBOUNDED, FAILED = range(4)

FEASIBILITY_TOLERANCE = 1e-12
"""A set of nodes that no arc can serve may be out of balance by this share of its demands and supplies."""

_TIE = 4e-15
"""A reduced cost below this share of the largest potential counts as zero in the dual ratio test."""

_CANDIDATES_PER_PIVOT, _TIES_PER_PIVOT = 32, 128
"""How many leaving and entering arcs are compared. On the medical model, more cost more time than they save."""


class Limits(NamedTuple):
    """The most pivots in one call, and the most degenerate ones in a row before Bland's rule takes over."""

    pivots: int
    patience: int


@subroutine
def dual_simplex(graph: Adjacency, tree: Tree, cost: Array, demand: Array, limits: Limits) -> tuple[int, int]:
    """Pivot until no flow is negative. A negative reduced cost counts as zero, as if the arc cost more."""
    count = pivots = degenerate = cursor = 0
    for node in range(len(tree.arc) - 1):
        tree.is_candidate[node] = False
        count = add_candidate(tree, np.uint32(node), count)
    if count:
        link_children(tree)
    largest = 0.0
    while pivots < limits.pivots:
        is_stalled = degenerate >= limits.patience
        top, count, cursor = _choose_leaving(tree, count, 0 if is_stalled else cursor, is_stalled)
        if count == 0:
            return OPTIMAL, pivots

        # Without that arc, the subtree has too little (sign 1) or too much (sign -1).
        sign = -tree.direction[top]
        largest = max(largest, abs(tree.potential[top]))
        entering, step = _choose_entering(graph, tree, cost, top, _TIE * largest, is_stalled)
        if step == np.inf:
            if _prove_infeasible(tree, demand, top):
                return INFEASIBLE, pivots
            tree.net_demand[top] = 0.0
            continue

        # Its potentials move that way until the entering arc has no reduced cost.
        member = top
        for _ in range(tree.size[top] if step > 0 else 0):
            tree.potential[member] += sign * step
            member = successor(tree, member, top, True)
        count = exchange(graph, tree, top, entering, sign, count)
        degenerate = 0 if step > 0 else degenerate + 1
        pivots += 1
    return FAILED, pivots


@subroutine
def _choose_leaving(tree: Tree, count: int, cursor: int, is_stalled: bool) -> tuple[Index, int, int]:
    """The best of the next few candidates, the number of candidates that remain, and where to go on.

    Dual steepest edge would divide the squared violation by the subtree's size. A pivot's work grows with
    that size too, so dividing by it once more is faster on large networks.
    """
    candidates = tree.candidates
    top = np.uint32(0)
    best = 0.0
    seen = 0
    while seen < count and (seen < _CANDIDATES_PER_PIVOT or is_stalled):
        cursor = cursor if cursor < count else 0
        node = candidates[np.uint32(cursor)]
        violation = -tree.direction[node] * tree.net_demand[node]
        if violation > tree.flow_error[node]:
            merit = 1.0 / (1.0 + tree.arc[node]) if is_stalled else violation / tree.size[node]
            if merit >= best:
                top = node
                best = merit
            cursor = cursor + 1
            seen = seen + 1
        else:
            count -= 1
            candidates[np.uint32(cursor)] = candidates[np.uint32(count)]
            tree.is_candidate[node] = False
    return top, count, cursor


@subroutine
def _choose_entering(
    graph: Adjacency, tree: Tree, cost: Array, top: Index, tie: float, is_stalled: bool
) -> tuple[Index, float]:
    """The ratio test: the arc across the cut with the least reduced cost, and that cost, or infinity.

    Most pivots are degenerate, with many arcs whose reduced cost is at most `tie`. Of these the one enters
    whose cycle has the most residual capacity, since it drives other flows least far below zero.
    """
    sign = -tree.direction[top]
    needed = abs(tree.net_demand[top])
    entering = np.uint32(0)
    step = np.inf
    best = -np.inf
    ties = 0
    node = top
    tree.capacity[tree.parent[top]] = needed
    while True:
        most = tree.capacity[tree.parent[node]]
        if tree.direction[node] == sign:
            most = min(most, sign * tree.net_demand[node])
        tree.capacity[node] = most
        row = np.uint32(2 * node + (sign < 0))
        potential = tree.potential[node]
        for entry in range(np.int64(graph.starts[row]), np.int64(graph.starts[row + 1])):
            if most <= best:  # No cycle through this node or its subtree can do better.
                break
            arc = graph.arcs[entry]
            neighbour = graph.neighbours[entry]
            reduced_cost = cost[arc] + sign * (tree.potential[neighbour] - potential)
            is_basic = (arc == tree.arc[node]) | (arc == tree.arc[neighbour])
            if is_basic | ((reduced_cost > tie) & (reduced_cost >= step)):
                continue
            capacity = _residual_capacity(tree, top, neighbour, most, best)
            if capacity > best:
                if reduced_cost > tie:
                    entering = arc
                    step = reduced_cost
                elif is_stalled:
                    entering = min(arc, entering) if step == 0 else arc
                    step = 0.0
                else:
                    entering = arc
                    step = 0.0
                    best = capacity
            ties += best > -np.inf
            if best == needed or ties == _TIES_PER_PIVOT:
                return entering, step
        node = successor(tree, node, top, most > best)
        if node == top:
            return entering, step


@subroutine
def _residual_capacity(tree: Tree, top: Index, end: Index, most: float, least: float) -> float:
    """How much the tree can carry between the parent of `top` and `end`, in place of the leaving arc.

    It is exact from `least` to `most`, and minus infinity if `end` is on the same side of the cut as `top`.
    """
    start = tree.parent[top]
    sign = -tree.direction[top]
    while start != end and most > least:
        if end == top:
            return -np.inf
        if tree.size[start] < tree.size[end]:
            if tree.direction[start] == sign:
                most = min(most, sign * tree.net_demand[start])
            start = tree.parent[start]
        else:
            if tree.direction[end] != sign:
                most = min(most, -sign * tree.net_demand[end])
            end = tree.parent[end]
    return most


@subroutine
def _prove_infeasible(tree: Tree, demand: Array, top: Index) -> bool:
    """No arc can serve the subtree. Unless its imbalance is mere rounding, write Farkas multipliers."""
    node = top
    sign = -tree.direction[top]
    net = 0.0
    gross = 0.0
    for _ in range(tree.size[top]):
        net = net + demand[node]
        gross = gross + abs(demand[node])
        node = successor(tree, node, top, True)
    if sign * net <= FEASIBILITY_TOLERANCE * gross:
        return False
    for other in range(len(tree.arc)):
        tree.potential[other] = 0.0
    for _ in range(tree.size[top]):
        tree.potential[node] = sign
        node = successor(tree, node, top, True)
    return True


@subroutine
def primal_simplex(
    graph: Adjacency, tree: Tree, cost: Array, precision: float, limits: Limits
) -> tuple[int, int]:
    """Pivot from a tree with a feasible flow, until no reduced cost is negative."""
    block = int(np.sqrt(len(cost))) + 1
    pivots = degenerate = start = 0
    while pivots < limits.pivots:
        is_stalled = degenerate >= limits.patience

        # The entering arc is the best one of the next block of arcs that has any.
        entering = np.uint32(0)
        best = 0.0
        seen = 0
        start = 0 if is_stalled else start
        while best == 0 and seen < len(cost):
            end = min(start + (1 if is_stalled else block), len(cost))
            for index in range(start, end):
                arc = np.uint32(index)
                tail = graph.tails[arc]
                head = graph.heads[arc]
                reduced_cost = cost[arc] - (tree.potential[head] - tree.potential[tail])
                reduced_cost += tree.potential_error[head] + tree.potential_error[tail]
                if reduced_cost < best:
                    entering = arc
                    best = reduced_cost
            seen += end - start
            start = end if end < len(cost) else 0
        if best == 0:
            return OPTIMAL, pivots

        # The leaving arc has the least flow of those that run against the cycle. Of several it is the last
        # one from the apex, which keeps a strongly feasible tree so.
        tail = graph.tails[entering]
        head = graph.heads[entering]
        top = tail
        step = np.inf
        while tail != head:
            is_before = tree.size[tail] < tree.size[head]
            node = tail if is_before else head
            if (tree.direction[node] < 0) == is_before:
                flow = tree.direction[node] * tree.net_demand[node]
                flow = flow if flow > tree.flow_error[node] else 0.0
                wins_tie = tree.arc[node] < tree.arc[top] if is_stalled else not is_before
                if flow < step or (flow == step and wins_tie):
                    top = node
                    step = flow
            tail, head = (tree.parent[tail], head) if is_before else (tail, tree.parent[head])
        if step == np.inf:
            return UNBOUNDED, pivots

        if pivots == 0:
            link_children(tree)
        node = inside = graph.heads[entering] if tree.direction[top] > 0 else graph.tails[entering]
        exchange(graph, tree, top, entering, tree.direction[top], 0)
        for _ in range(tree.size[inside]):
            set_potential(tree, cost, node, precision)
            node = successor(tree, node, inside, True)
        degenerate = 0 if step > 0 else degenerate + 1
        pivots += 1
    return FAILED, pivots
