"""The order in which a network's nodes are eliminated from its Laplacian, and the edges that this fills in."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from epistock.model.arrays import Array


class Graph(NamedTuple):
    """What the compiled code needs. Nodes are numbered in the order of their elimination, with the ground last."""

    tails: Array
    heads: Array
    pairs: int
    """Arc a < pairs may have a convex cost, and arc a + pairs runs against it."""
    arc_edges: Array
    """The edge that joins each arc's ends. Edges include those that elimination fills in."""
    starts: Array
    neighbours: Array
    """The edges starts[n] to starts[n + 1] lead from node n to these later nodes, ascending."""
    plan_nodes: Array
    """The nodes that the plan supplies."""
    first_reached: int = 0
    """Eliminating a plan node changes no node before this one."""
    first_shared: int = 0
    """From this node on, several plan nodes may change the same node."""


def eliminate(tails: Array, heads: Array, count: int) -> tuple[Array, Array, Array]:
    """The symbolic factorisation: `arc_edges`, `starts` and `neighbours` for nodes that are in order.

    Removing a node joins all of its remaining neighbours to each other.
    """
    low = np.minimum(tails, heads)
    high = np.maximum(tails, heads)
    later: list[set[int]] = [set() for _ in range(count)]
    for node, other in zip(low.tolist(), high.tolist(), strict=True):
        later[node].add(other)
    for others in later:
        if others:
            parent = min(others)
            later[parent] |= others - {parent}
    starts = np.cumsum([0, *map(len, later)])
    neighbours = np.array([other for others in later for other in sorted(others)], int)
    keys = np.repeat(np.arange(count), np.diff(starts)) * count + neighbours
    return np.searchsorted(keys, low * count + high), starts, neighbours


def ordered(tails: Array, heads: Array, count: int, pairs: int, plan_nodes: Array) -> tuple[Graph, Array]:
    """The graph in an order with little fill, and the given number of each of its nodes."""
    # Supplies of one kind have the same graph, so the work is cached.
    return _ordered(*(np.asarray(each, int).tobytes() for each in (tails, heads, plan_nodes)), count, pairs)


@lru_cache(maxsize=16)
def _ordered(
    tail_bytes: bytes, head_bytes: bytes, plan_bytes: bytes, count: int, pairs: int
) -> tuple[Graph, Array]:
    tails, heads, plan_nodes = (np.frombuffer(each, int) for each in (tail_bytes, head_bytes, plan_bytes))
    graph, order = _grouped(tails, heads, pairs, plan_nodes, _minimum_degree(tails, heads, count))
    shared = count - 1 - graph.first_shared
    nodes = np.arange(count)
    if shared <= len(plan_nodes):
        return graph, order
    # The Schur complement passes through the shared nodes once for each plan node, which minimum degree does not
    # count. So try the plan nodes at the end, and before them the other sources if those are few.
    is_plan = np.isin(nodes, graph.plan_nodes)
    is_source = ~np.isin(nodes, graph.heads) & ~is_plan
    delay = np.select([nodes == count - 1, is_plan, is_source & (is_source.sum() <= shared)], [3, 2, 1])
    other = _grouped(tails, heads, pairs, plan_nodes, np.argsort(order[np.argsort(delay, kind="stable")]))
    return other if _work(other[0]) < _work(graph) else (graph, order)


def _grouped(tails: Array, heads: Array, pairs: int, plan_nodes: Array, rank: Array) -> tuple[Graph, Array]:
    """Put the nodes that no plan node reaches first, and those that several reach last. The fill stays the same."""
    count = len(rank)
    _, starts, neighbours = eliminate(rank[tails], rank[heads], count)
    reached = np.bincount(rank[plan_nodes], minlength=count).tolist()
    for node in np.flatnonzero(np.diff(starts)).tolist():
        reached[neighbours[starts[node]]] += reached[node]
    group = np.minimum([*reached[:-1], 2], 2)
    rank = np.argsort(np.argsort(group, kind="stable"))[rank]
    pattern = eliminate(rank[tails], rank[heads], count)
    firsts = int((group < 1).sum()), int((group < 2).sum())
    return Graph(rank[tails], rank[heads], pairs, *pattern, rank[plan_nodes], *firsts), np.argsort(rank)


def _work(graph: Graph) -> float:
    """The multiplications of a factorisation, and at most those of the Schur complement's passes."""
    degrees = np.diff(graph.starts)
    return float(degrees @ (degrees + 1) / 2 + len(graph.plan_nodes) * degrees[graph.first_shared :].sum())


def _minimum_degree(tails: Array, heads: Array, count: int) -> Array:
    """Each node's place in SuperLU's multiple minimum degree order. The ground stays last."""
    edges = sparse.csc_array((np.ones(len(tails)), (tails, heads)), (count, count))[:-1, :-1]
    edges = edges + edges.T
    matrix = (sparse.diags_array(edges.sum(axis=0) + 1.0) - edges).tocsc()
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.append(factors.perm_c, count - 1)
