"""One supply of the paper's model as a flow network, with the plan and its multipliers on arcs of their own.

The second stage is the network that model/two_stage/network.py derives. Here the stock also flows in from the
storage limit through each hospital's capacity, because the subproblem (33) is a system in x and lambda too.
Checkpoints store flows and potentials in this order.
"""

from functools import lru_cache

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network.elimination import Graph, eliminate


class SupplyNetwork:
    """The graph, and which arcs and nodes stand for what. Only open days and hospitals have a source."""

    def __init__(
        self, shape: tuple[int, int, int], lasts: bool, is_open: tuple[tuple[bool, ...], ...], with_plan: bool
    ) -> None:
        pieces, hospitals, days = shape
        self.purchase_days, self.donation_days, self.holders = (np.flatnonzero(flags) for flags in is_open)
        self.node_count = self.arc_count = 0
        tails = []
        heads = []

        def nodes(*size: int) -> Array:
            first = self.node_count
            self.node_count = self.node_count + int(np.prod(size))
            return np.arange(first, self.node_count).reshape(size)

        def arcs(tail: Array, head: Array) -> slice:
            tail, head = np.broadcast_arrays(tail, head)
            tails.append(tail.ravel())
            heads.append(head.ravel())
            first = self.arc_count
            self.arc_count = self.arc_count + tail.size
            return slice(first, self.arc_count)

        links = nodes(pieces - 1, hospitals, days)
        # Every other day first, then every other one of the rest: the order with the least fill along a chain.
        day = np.arange(1, days + 1)
        cells = nodes(hospitals, days)[:, _rank(day & -day)]
        caps = nodes(len(self.holders) * with_plan)
        # The larger side goes first, which keeps the time linear in its size.
        day_count = len(self.purchase_days) + len(self.donation_days)
        if len(self.holders) > day_count:
            self.stocks = nodes(len(self.holders))
            daily = nodes(day_count)
        else:
            daily = nodes(day_count)
            self.stocks = nodes(len(self.holders))
        by_day = _rank(np.concatenate([self.purchase_days, self.donation_days]))
        self.purchases, self.donations = np.split(daily[by_day], [len(self.purchase_days)])
        self.caps = caps
        self.budget = nodes(int(with_plan))
        ground = nodes(1)

        onward = np.full_like(cells, ground[0])
        if lasts:
            onward[:, :-1] = cells[:, 1:]
        self.chain = np.concatenate([cells[None], links, onward[None]])
        """Term h runs from chain[h + 1] to chain[h]."""
        self.unmet = arcs(self.chain[1:], self.chain[:-1])
        self.surplus = arcs(self.chain[:-1], self.chain[1:])
        self.purchased = arcs(self.purchases, cells[:, self.purchase_days])
        self.donated = arcs(self.donations, cells[:, self.donation_days])
        self.from_stock = arcs(self.stocks[:, None], cells[self.holders])
        # With the plan, stock flows from the budget through a cap, against which the spare capacity runs.
        self.stored = arcs(self.budget if with_plan else caps, caps)
        spare_capacity = arcs(self.stocks[: len(caps)], caps)
        spare_budget = arcs(self.budget, ground)
        self.left_over = arcs(np.concatenate([self.purchases, self.donations, self.stocks]), ground)
        self.deliveries = slice(self.purchased.start, self.from_stock.stop)
        self.lambdas = slice(spare_capacity.start, spare_budget.stop)
        self.first_stage = slice(self.stored.start, self.lambdas.stop)

        tail = np.concatenate(tails)
        head = np.concatenate(heads)
        self.graph = Graph(tail, head, self.unmet.stop, *eliminate(tail, head, self.node_count), self.stocks)


network_of = lru_cache(maxsize=16)(SupplyNetwork)


def _rank(values: Array) -> Array:
    return np.argsort(np.argsort(values, kind="stable"))
