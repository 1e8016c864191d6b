"""The dual and the primal network simplex (Ahuja, Magnanti and Orlin, sections 11.9 and 11.5).

Each returns a status and its number of pivots. Each turns to Bland's rule, which cannot cycle, for as long as
a run of degenerate pivots is longer than the number of nodes.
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

_CANDIDATES_PER_PIVOT = 32


class Scratch(NamedTuple):
    """One thread's working arrays."""

    shifted_cost: Array
    candidates: Array
    is_candidate: Array
    """The nodes whose arcs may have a negative flow, as a list and as flags."""
    changed: Array
    saved_potential: Array


def new_scratch(node_count: int, arc_count: int) -> Scratch:
    """Room for the working arrays."""
    candidates, is_candidate, changed = np.zeros((3, node_count), np.uint32)
    return Scratch(np.zeros(arc_count), candidates, is_candidate, changed, np.zeros(node_count))


@subroutine
def list_candidates(tree: Tree, scratch: Scratch) -> int:
    """List the nodes whose arcs have a negative flow, and return their number."""
    count = 0
    for node in range(len(tree.parent) - 1):
        is_negative = tree.direction[node] * tree.net_demand[node] < -tree.flow_error[node]
        scratch.candidates[np.uint32(count)], scratch.is_candidate[node] = node, is_negative
        count += is_negative
    return count


@subroutine
def shift_costs(graph: Graph, tree: Tree, cost: Array, shifted_cost: Array) -> None:
    """Raise each cost as far as it takes to make the tree dual feasible."""
    for arc in range(len(cost)):
        shifted_cost[arc] = max(
            cost[arc], tree.potential[graph.heads[arc]] - tree.potential[graph.tails[arc]]
        )


@subroutine
def dual_simplex(
    graph: Graph, tree: Tree, scratch: Scratch, cost: Array, demand: Array, count: int, limit: int
) -> tuple[int, int]:
    """Pivot from a dual feasible tree with `count` candidates, until no flow is negative."""
    candidates, is_candidate, saved = scratch.candidates, scratch.is_candidate, scratch.saved_potential
    potential, order = tree.potential, tree.order
    pivots = degenerate = 0
    while pivots < limit:
        is_stalled = degenerate > len(potential)

        # The leaving arc, by dual steepest edge: the squared norm of its row is the size of its subtree.
        top, best, place = np.uint32(0), 0.0, 0
        while place < count:
            node = candidates[np.uint32(place)]
            flow = tree.direction[node] * tree.net_demand[node]
            if flow < -tree.flow_error[node]:
                merit = 1.0 / (1.0 + tree.arc[node]) if is_stalled else flow * flow / tree.size[node]
                if merit >= best:
                    top, best = node, merit
                place += 1
            else:
                count -= 1
                candidates[np.uint32(place)], is_candidate[node] = candidates[np.uint32(count)], False
        if count == 0:
            return OPTIMAL, pivots

        # The entering arc has the least reduced cost of those that cross the cut in the direction needed.
        # An infinite potential within the subtree rules out the arcs that do not cross.
        list_subtree(tree, top)
        size = np.int64(tree.size[top])
        has_surplus = tree.net_demand[top] < 0
        sign = -1.0 if has_surplus else 1.0
        for place in range(size):
            saved[place], potential[order[place]] = potential[order[place]], sign * np.inf
        entering, step = np.uint32(0), np.inf
        for place in range(size):
            row = np.uint32(2 * order[place] + has_surplus)
            for entry in range(np.int64(graph.starts[row]), np.int64(graph.starts[row + 1])):
                arc = graph.arcs[entry]
                reduced_cost = cost[arc] + sign * (potential[graph.neighbours[entry]] - saved[place])
                if reduced_cost <= step and (reduced_cost < step or (is_stalled and arc < entering)):
                    entering, step = arc, reduced_cost
        rise = sign * step if 0 < step < np.inf else 0.0
        for place in range(size):
            potential[order[place]] = saved[place] + rise

        if step == np.inf:
            if _prove_infeasible(tree, demand, size, sign):
                return INFEASIBLE, pivots
            tree.net_demand[top] = 0.0
            continue
        for place in range(exchange(graph, tree, top, entering, scratch.changed)):
            node = scratch.changed[place]
            if not is_candidate[node]:
                candidates[np.uint32(count)], is_candidate[node] = node, True
                count += 1
        degenerate = 0 if step > 0 else degenerate + 1
        pivots += 1
    return FAILED, pivots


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
    graph: Graph, tree: Tree, scratch: Scratch, cost: Array, precision: float, limit: int
) -> tuple[int, int]:
    """Pivot from a tree with a feasible flow, until no reduced cost is negative."""
    potential, error = tree.potential, tree.potential_error
    block = int(np.sqrt(len(cost))) + 1
    pivots = degenerate = start = 0
    while pivots < limit:
        is_stalled = degenerate > len(potential)

        # The entering arc is the best one of the next block of arcs that has any.
        entering, best, seen = np.uint32(0), 0.0, 0
        start = 0 if is_stalled else start
        while best == 0 and seen < len(cost):
            end = min(start + (1 if is_stalled else block), len(cost))
            for index in range(start, end):
                arc = np.uint32(index)
                tail, head = graph.tails[arc], graph.heads[arc]
                reduced_cost = cost[arc] - (potential[head] - potential[tail]) + (error[head] + error[tail])
                if reduced_cost < best:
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
