"""The dual and the primal network simplex (Ahuja, Magnanti and Orlin, sections 11.9 and 11.5).

Each returns a status and its number of pivots. After too many degenerate pivots in a row, each turns to
Bland's rule until it makes progress. That rule is slow, but cannot cycle.
"""

from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network.compiling import subroutine
from epistock.solvers.network.simplex_tree import (
    Graph,
    Index,
    Tree,
    compute_potentials,
    exchange,
    list_subtree,
)

OPTIMAL, INFEASIBLE, UNBOUNDED, FAILED = range(4)

FEASIBILITY_TOLERANCE = 1e-12
"""A set of nodes that no arc can serve may be out of balance by this share of its demands and supplies."""

_TIE = 4e-15
"""A reduced cost below this share of the largest potential counts as zero in the dual ratio test."""

_CANDIDATES_PER_PIVOT = 32


class Limits(NamedTuple):
    """The most pivots in one call, and the most degenerate ones in a row before Bland's rule takes over."""

    pivots: int
    patience: int


class Scratch(NamedTuple):
    """One thread's working arrays."""

    shifted_cost: Array
    candidates: Array
    is_candidate: Array
    """The nodes whose arcs may have a negative flow, as a list and as flags."""
    changed: Array
    saved_potential: Array
    """By place in the listed subtree."""
    capacity: Array
    """The residual capacity of the path between a node and the top of that subtree."""


def new_scratch(node_count: int, arc_count: int) -> Scratch:
    """Room for the working arrays."""
    candidates, is_candidate, changed = np.zeros((3, node_count), np.uint32)
    return Scratch(np.zeros(arc_count), candidates, is_candidate, changed, *np.zeros((2, node_count)))


@subroutine
def list_candidates(tree: Tree, scratch: Scratch) -> int:
    """List the nodes whose arcs have a negative flow, and return their number."""
    count = 0
    for node in range(len(tree.parent) - 1):
        scratch.is_candidate[node] = False
        count = _add_candidate(tree, scratch, np.uint32(node), count)
    return count


@subroutine
def _add_candidate(tree: Tree, scratch: Scratch, node: Index, count: int) -> int:
    is_negative = tree.direction[node] * tree.net_demand[node] < -tree.flow_error[node]
    is_new = is_negative & (scratch.is_candidate[node] == 0)
    scratch.candidates[np.uint32(count)] = node  # Writing in any case saves an unpredictable branch.
    scratch.is_candidate[node] |= is_new
    return count + int(is_new)


@subroutine
def shift_costs(graph: Graph, tree: Tree, cost: Array, shifted_cost: Array) -> None:
    """Raise each cost as far as it takes to make the tree dual feasible."""
    for arc in range(len(cost)):
        shifted_cost[arc] = max(
            cost[arc], tree.potential[graph.heads[arc]] - tree.potential[graph.tails[arc]]
        )


@subroutine
def dual_simplex(
    graph: Graph, tree: Tree, scratch: Scratch, cost: Array, demand: Array, count: int, limits: Limits
) -> tuple[int, int]:
    """Pivot from a dual feasible tree with `count` candidates, until no flow is negative."""
    potential, saved, order = tree.potential, scratch.saved_potential, tree.order
    pivots = degenerate = cursor = 0
    largest = 0.0
    while pivots < limits.pivots:
        is_stalled = degenerate >= limits.patience
        top, count, cursor = _choose_leaving(tree, scratch, count, 0 if is_stalled else cursor, is_stalled)
        if count == 0:
            return OPTIMAL, pivots

        # Without that arc, the subtree has too little (sign 1) or too much (sign -1). Its potentials move
        # that way until an arc across the cut has no reduced cost. For the search they are infinite, which
        # rules out the arcs that do not cross.
        list_subtree(tree, top)
        size, sign = np.int64(tree.size[top]), -tree.direction[top]
        for place in range(size):
            saved[place], potential[order[place]] = potential[order[place]], sign * np.inf
            largest = max(largest, abs(saved[place]))
        entering, step = _choose_entering(graph, tree, scratch, cost, top, _TIE * largest, is_stalled)
        rise = sign * step if step < np.inf else 0.0
        for place in range(size):
            potential[order[place]] = saved[place] + rise
        if step == np.inf:
            if _prove_infeasible(tree, demand, size, sign):
                return INFEASIBLE, pivots
            tree.net_demand[top] = 0.0
            continue

        for place in range(exchange(graph, tree, top, entering, scratch.changed)):
            count = _add_candidate(tree, scratch, scratch.changed[place], count)
        degenerate = 0 if step > 0 else degenerate + 1
        pivots += 1
    return FAILED, pivots


@subroutine
def _choose_leaving(
    tree: Tree, scratch: Scratch, count: int, cursor: int, is_stalled: bool
) -> tuple[Index, int, int]:
    """The best of the next few candidates, the number of candidates that remain, and where to go on.

    Dual steepest edge would divide the squared violation by the subtree's size. A pivot's work grows with
    that size too, so dividing by it once more is several times faster on large networks.
    """
    candidates = scratch.candidates
    top, best, seen = np.uint32(0), 0.0, 0
    while seen < count and (seen < _CANDIDATES_PER_PIVOT or is_stalled):
        cursor = cursor if cursor < count else 0
        node = candidates[np.uint32(cursor)]
        violation = -tree.direction[node] * tree.net_demand[node]
        if violation > tree.flow_error[node]:
            merit = 1.0 / (1.0 + tree.arc[node]) if is_stalled else violation / tree.size[node]
            if merit >= best:
                top, best = node, merit
            cursor, seen = cursor + 1, seen + 1
        else:
            count -= 1
            candidates[np.uint32(cursor)], scratch.is_candidate[node] = candidates[np.uint32(count)], False
    return top, count, cursor


@subroutine
def _choose_entering(
    graph: Graph, tree: Tree, scratch: Scratch, cost: Array, top: Index, tie: float, is_stalled: bool
) -> tuple[Index, float]:
    """The ratio test: the arc across the cut with the least reduced cost, and that cost, or infinity.

    Most pivots are degenerate, with many arcs whose reduced cost is at most `tie`. Of these the one enters
    whose cycle has the most residual capacity, since it drives other flows least far below zero.
    """
    sign, needed = -tree.direction[top], abs(tree.net_demand[top])
    entering, step, best = np.uint32(0), np.inf, -np.inf
    place = 0
    while place < tree.size[top] and best < needed:
        node = tree.order[np.uint32(place)]
        inside = needed if place == 0 else scratch.capacity[tree.parent[node]]
        if tree.direction[node] == sign:
            inside = min(inside, sign * tree.net_demand[node])
        scratch.capacity[node] = inside
        if inside <= best:  # No cycle through this node can do better.
            place += tree.size[node]
            continue
        row, own_potential = np.uint32(2 * node + (sign < 0)), scratch.saved_potential[np.uint32(place)]
        for entry in range(np.int64(graph.starts[row]), np.int64(graph.starts[row + 1])):
            arc, neighbour = graph.arcs[entry], graph.neighbours[entry]
            reduced_cost = cost[arc] + sign * (tree.potential[neighbour] - own_potential)
            if reduced_cost > tie:
                if reduced_cost < step:
                    entering, step = arc, reduced_cost
            elif is_stalled:
                entering, step = min(arc, entering) if step == 0 else arc, 0.0
            else:
                capacity = _residual_capacity(tree, tree.parent[top], neighbour, sign, inside, best)
                if capacity > best:
                    entering, step, best = arc, 0.0, capacity
                    if best >= inside:
                        break
        place += 1
    return entering, step


@subroutine
def _residual_capacity(tree: Tree, start: Index, end: Index, sign: float, most: float, least: float) -> float:
    """How much the tree can carry from `start` to `end`, or back for sign -1. Exact from `least` to `most`."""
    while start != end and most > least:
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
def _prove_infeasible(tree: Tree, demand: Array, size: Index, sign: float) -> bool:
    """No arc can serve the listed subtree. Unless its imbalance is mere rounding, write Farkas multipliers."""
    net = gross = 0.0
    for place in range(size):
        net += demand[tree.order[place]]
        gross += abs(demand[tree.order[place]])
    if sign * net <= FEASIBILITY_TOLERANCE * gross:
        return False
    for node in range(len(tree.potential)):
        tree.potential[node] = 0.0
    for place in range(size):
        tree.potential[tree.order[place]] = sign
    return True


@subroutine
def primal_simplex(
    graph: Graph, tree: Tree, scratch: Scratch, cost: Array, precision: float, limits: Limits
) -> tuple[int, int]:
    """Pivot from a tree with a feasible flow, until no reduced cost is negative."""
    potential, error = tree.potential, tree.potential_error
    block = int(np.sqrt(len(cost))) + 1
    pivots = degenerate = start = 0
    while pivots < limits.pivots:
        is_stalled = degenerate >= limits.patience

        # The entering arc is the best one of the next block of arcs that has any.
        entering, best, seen = np.uint32(0), 0.0, 0
        start = 0 if is_stalled else start
        while best == 0 and seen < len(cost):
            end = min(start + (1 if is_stalled else block), len(cost))
            for index in range(start, end):
                arc = np.uint32(index)
                tail, head = graph.tails[arc], graph.heads[arc]
                reduced_cost = cost[arc] - (potential[head] - potential[tail])
                if reduced_cost < best and reduced_cost < -(error[head] + error[tail]):
                    entering, best = arc, reduced_cost
            seen += end - start
            start = end if end < len(cost) else 0
        if best == 0:
            return OPTIMAL, pivots

        # The leaving arc has the least flow of those that run against the cycle. Of several it is the last
        # one from the apex, which keeps a strongly feasible tree so.
        tail, head = graph.tails[entering], graph.heads[entering]
        top, step = tail, np.inf
        while tail != head:
            is_before = tree.size[tail] < tree.size[head]
            node = tail if is_before else head
            if (tree.direction[node] < 0) == is_before:
                flow = tree.direction[node] * tree.net_demand[node]
                flow = flow if flow > tree.flow_error[node] else 0.0
                wins_tie = tree.arc[node] < tree.arc[top] if is_stalled else not is_before
                if flow < step or (flow == step and wins_tie):
                    top, step = node, flow
            tail, head = (tree.parent[tail], head) if is_before else (tail, tree.parent[head])
        if step == np.inf:
            return UNBOUNDED, pivots

        inside = graph.tails[entering] if tree.direction[top] < 0 else graph.heads[entering]
        list_subtree(tree, top)
        exchange(graph, tree, top, entering, scratch.changed)
        list_subtree(tree, inside)
        parent = tree.parent[inside]
        potential[inside] = potential[parent] + tree.direction[inside] * cost[entering]
        error[inside] = error[parent] + precision * abs(potential[inside])
        compute_potentials(tree, cost, inside, precision)
        degenerate = 0 if step > 0 else degenerate + 1
        pivots += 1
    return FAILED, pivots
