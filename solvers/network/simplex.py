"""The network simplex, for many scenarios of one uncapacitated transshipment problem.

    minimise cost . flow,   inflow - outflow = demand at each node but the ground,   flow >= 0

The ground is the last node. It takes up the balance, and its potential is zero. An arc's reduced cost is
cost - (potential[head] - potential[tail]).

A tree that was optimal stays dual feasible when the demands change, so a few dual pivots solve the next
scenario. From any other tree the dual pivots find a feasible flow, and primal pivots then make it optimal.

Scenarios are solved in the order of their total demand, so that neighbours are alike. Each starts from its own
tree or its neighbour's, whichever has lately taken fewer pivots: the neighbour's wins after a long step of the plan.
"""

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network.compiling import compiled, subroutine
from epistock.solvers.network.simplex_pivots import (
    FAILED,
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    Limits,
    dual_simplex,
    primal_simplex,
)
from epistock.solvers.network.simplex_tree import (
    Adjacency,
    Tree,
    compute_flows,
    load,
    new_tree,
    set_potential,
)

__all__ = ["FAILED", "INFEASIBLE", "OPTIMAL", "UNBOUNDED", "Adjacency", "new_graph", "solve"]

_PRECISION = 2 * float(np.finfo(float).eps)
"""The rounding error allowed for, as a share of the terms that make up a flow or a potential."""

_ROUNDS = 16
_PIVOTS_PER_ARC = 30
_DEGENERATE_PIVOTS_PER_ARC = 3

_NEIGHBOUR_PIVOTS_PER_NODE = 0.15
"""What a start from a similar scenario's tree takes on the medical model. It is only a first guess."""
_FORGETTING = 0.95
"""The pivots expected from a scenario's own tree fall while that start is not used, so it is tried again."""

_LARGEST_COST = 1e200
"""Potentials must stay finite."""


def new_graph(tails: Array, heads: Array, node_count: int) -> Adjacency:
    """The connected network with these arcs, none of which may be a loop."""
    tails = np.asarray(tails, np.int64)
    heads = np.asarray(heads, np.int64)
    ends = np.concatenate([heads, tails])
    if len(tails) != len(heads) or np.any(tails == heads) or np.any((ends < 0) | (ends >= node_count)):
        raise ValueError(f"Each arc must join two different nodes from 0 to {node_count - 1}.")
    rows = np.concatenate([2 * heads, 2 * tails + 1])
    entries = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[entries], np.arange(2 * node_count + 1))
    arcs = np.tile(np.arange(len(tails)), 2)[entries]
    neighbours = np.concatenate([tails, heads])[entries]
    first_tree = _first_tree(starts.tolist(), arcs.tolist(), neighbours.tolist())
    return Adjacency._make(
        [*(each.astype(np.uint32) for each in (tails, heads, starts, arcs, neighbours)), first_tree]
    )


def _first_tree(starts: list[int], arcs: list[int], neighbours: list[int]) -> Array:
    """A breadth-first tree whose arcs lead to the ground where they can.

    Such arcs mostly dispose of a surplus for nothing, and then the tree is dual feasible.
    """
    node_count = len(starts) // 2
    tree = [-1] * (node_count - 1) + [0]
    reached = [node_count - 1]
    for directions in (1, 2):
        for node in reached:
            for entry in range(starts[2 * node], starts[2 * node + directions]):
                if tree[neighbours[entry]] < 0:
                    tree[neighbours[entry]] = arcs[entry]
                    reached.append(neighbours[entry])
        if len(reached) == node_count:
            return np.array(tree, np.int32)
    raise ValueError(f"Node {tree.index(-1)} is not connected to the ground.")


def solve(
    graph: Adjacency, cost: Array, demand: Array, tree: Array, flow: Array, potential: Array, status: Array
) -> int:
    """Solve each scenario, and return the number of pivots. The GIL is released meanwhile.

    Args:
        graph: From `new_graph`.
        cost: scenario x arc, or 1 x arc if the scenarios share it.
        demand: scenario x node. The ground's entry is ignored.
        tree: scenario x node, int32, read and written: the arc from each node to its parent. Any spanning
            tree will do. A row that starts with -1 has none yet.
        flow: scenario x node, written: the flow on those arcs. All other arcs have none.
        potential: scenario x node, written. For an infeasible scenario these are Farkas multipliers:
            they rise along no arc, and potential . demand > 0.
        status: By scenario, int8, written: OPTIMAL, INFEASIBLE, UNBOUNDED (with a feasible flow), or FAILED
            (at the pivot limit, or for a demand that is not finite).
    """
    count = len(status)
    node_count = len(graph.first_tree)
    arc_count = len(graph.tails)
    if cost.shape not in ((1, arc_count), (count, arc_count)):
        raise ValueError(f"cost must be 1 x {arc_count} or {count} x {arc_count}, not {cost.shape}.")
    if any(each.shape != (count, node_count) for each in (demand, tree, flow, potential)):
        raise ValueError(f"demand, tree, flow and potential must be {count} x {node_count}.")
    if not -_LARGEST_COST < cost.min(initial=0) <= cost.max(initial=0) < _LARGEST_COST:
        raise ValueError("Every cost must be finite.")
    # Another type or layout would be compiled anew.
    cost = np.require(cost, float, ["C", "W"])
    demand = np.require(demand, float, ["C", "W"])
    with np.errstate(all="ignore"):
        sequence = np.argsort(demand[:, :-1].sum(axis=1))
    if len(with_tree := sequence[tree[sequence, 0] != -1]):
        tree[sequence[0]] = tree[with_tree[0]]
    limits = Limits(_PIVOTS_PER_ARC * (arc_count + 100), _DEGENERATE_PIVOTS_PER_ARC * arc_count)
    return _solve_all(
        graph, new_tree(node_count), limits, sequence, cost, demand, tree, flow, potential, status
    )


@compiled
def _solve_all(
    graph: Adjacency,
    tree: Tree,
    limits: Limits,
    sequence: Array,
    cost: Array,
    demand: Array,
    arcs: Array,
    flow: Array,
    potential: Array,
    status: Array,
) -> int:
    ground = len(tree.arc) - 1
    total = 0
    from_own = 0.0
    from_neighbour = _NEIGHBOUR_PIVOTS_PER_NODE * ground
    for k in sequence:
        follows = k != sequence[0] and (arcs[k, 0] == -1 or from_neighbour < from_own)
        is_loaded = follows or load(graph, tree, arcs[k])
        status[k], pivots = _solve_one(graph, tree, is_loaded, limits, cost[k % len(cost)], demand[k])
        total += pivots
        if follows:
            from_own = _FORGETTING * from_own
            from_neighbour = (from_neighbour + pivots) / 2
        else:
            from_own = (from_own + pivots) / 2
        arcs[k, ground] = flow[k, ground] = potential[k, ground] = 0
        for node in range(ground):
            arcs[k, node] = tree.arc[node]
            potential[k, node] = tree.potential[node]
            flow[k, node] = max(tree.direction[node] * tree.net_demand[node], 0.0)
    return total


@subroutine
def _solve_one(
    graph: Adjacency, tree: Tree, is_loaded: bool, limits: Limits, cost: Array, demand: Array
) -> tuple[int, int]:
    """Pivots gather rounding errors, so each round starts afresh from the arcs, and the last makes no pivot."""
    ground = len(tree.arc) - 1
    total = 0
    precision = _PRECISION
    for round_number in range(_ROUNDS):
        if round_number > 3:  # By now the pivots are chasing rounding errors.
            precision *= 2
        while not (is_loaded and compute_flows(tree, demand, precision)):  # The start was no spanning tree.
            is_loaded = load(graph, tree, graph.first_tree)
        if not np.isfinite(tree.flow_error[ground]):
            break
        for place in range(ground - 1, -1, -1):
            set_potential(tree, cost, tree.order[np.uint32(place)], precision)
        status, pivots = dual_simplex(graph, tree, cost, demand, limits)
        if status == OPTIMAL and pivots == 0:
            status, pivots = primal_simplex(graph, tree, cost, precision, limits)
        total += pivots
        if pivots == 0 or status == INFEASIBLE:
            return status, total
    return FAILED, total
