"""One supply in one scenario as a flow network. Every variable is an arc, and every constraint a node.

    purchases of day t  --y-->  +--------+  <--theta--  the ground, or for a supply
    donations of day t  --z-->  | cell   |  ----w---->  that lasts, the cell of the
    stock of hospital i --s-->  | (i, t) |              next day
                                +--------+

Each source also has an arc to the ground for what it has left over. A penalty of several pieces is a
chain of such (theta, w) pairs. A node's multiplier is its potential, and a Newton matrix is then the
network's weighted Laplacian.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array


class Graph(NamedTuple):
    """What the kernel needs. Nodes are numbered in the order of their elimination, with the ground last."""

    tails: Array
    heads: Array
    pairs: int
    """Arc a < pairs is a theta, and arc a + pairs the w that runs against it."""
    arc_edges: Array
    """The edge that joins each arc's ends. Edges include those that elimination fills in."""
    starts: Array
    neighbours: Array
    """The edges starts[n] to starts[n + 1] lead from node n to these later nodes, ascending."""
    stocks: Array
    first_source: int
    """The cells and their chains come before this node."""
    first_dense: int
    """From this node on, the smaller side (days or hospitals) remains, as a dense system."""


class Network:
    """The graph, and which arcs and nodes stand for what. Only open days and hospitals have a source."""

    def __init__(
        self, shape: tuple[int, int, int], lasts: bool, is_open: tuple[tuple[bool, ...], ...], with_plan: bool
    ) -> None:
        pieces, hospitals, days = shape
        self.purchase_days, self.donation_days, self.holders = (np.flatnonzero(flags) for flags in is_open)
        self.node_count = self.arc_count = 0
        tails, heads = [], []

        def nodes(*size: int) -> Array:
            first, self.node_count = self.node_count, self.node_count + int(np.prod(size))
            return np.arange(first, self.node_count).reshape(size)

        def arcs(tail: Array, head: Array) -> slice:
            tail, head = np.broadcast_arrays(tail, head)
            tails.append(tail.ravel())
            heads.append(head.ravel())
            first, self.arc_count = self.arc_count, self.arc_count + tail.size
            return slice(first, self.arc_count)

        links = nodes(pieces - 1, hospitals, days)
        cells = nodes(hospitals, days)[:, _odd_even_rank(days)]
        caps = nodes(len(self.holders) * with_plan)
        first_source = self.node_count
        # The larger side goes first, which keeps the time linear in its size.
        day_count = len(self.purchase_days) + len(self.donation_days)
        if len(self.holders) > day_count:
            self.stocks, first_dense, daily = nodes(len(self.holders)), self.node_count, nodes(day_count)
        else:
            daily, first_dense, self.stocks = nodes(day_count), self.node_count, nodes(len(self.holders))
        by_day = np.argsort(
            np.argsort(np.concatenate([self.purchase_days, self.donation_days]), kind="stable")
        )
        self.purchases, self.donations = np.split(daily[by_day], [len(self.purchase_days)])
        self.caps, self.budget = caps, nodes(int(with_plan))
        ground = nodes(1)

        onward = np.full_like(cells, ground[0])
        if lasts:
            onward[:, :-1] = cells[:, 1:]
        self.chain = np.concatenate([cells[None], links, onward[None]])
        """Term h runs from chain[h + 1] to chain[h]."""
        self.unmet, self.surplus = (
            arcs(self.chain[1:], self.chain[:-1]),
            arcs(self.chain[:-1], self.chain[1:]),
        )
        self.purchased = arcs(self.purchases, cells[:, self.purchase_days])
        self.donated = arcs(self.donations, cells[:, self.donation_days])
        self.from_stock = arcs(self.stocks[:, None], cells[self.holders])
        # With the plan, stock flows from the budget through a cap, against which the spare capacity runs.
        self.stored = arcs(self.budget if with_plan else caps, caps)
        self.spare_capacity = arcs(self.stocks[: len(caps)], caps)
        self.spare_budget = arcs(self.budget, ground)
        self.left_over = arcs(np.concatenate([self.purchases, self.donations, self.stocks]), ground)

        tail, head = np.concatenate(tails), np.concatenate(heads)
        pattern = _eliminate(tail, head, self.node_count)
        self.graph = Graph(tail, head, self.unmet.stop, *pattern, self.stocks, first_source, first_dense)


network_of = lru_cache(maxsize=16)(Network)


def _odd_even_rank(days: int) -> Array:
    """Every other day first, then every other one of the rest: the order with the least fill along a chain."""
    day = np.arange(1, days + 1)
    return np.argsort(np.argsort(day & -day, kind="stable"))


def _eliminate(tails: Array, heads: Array, count: int) -> tuple[Array, Array, Array]:
    """The symbolic factorisation: removing a node joins all of its remaining neighbours to each other."""
    low, high = np.minimum(tails, heads), np.maximum(tails, heads)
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
