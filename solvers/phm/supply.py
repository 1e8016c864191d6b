"""One supply of the paper's model, laid out for the Newton kernel, with its cost and its Lagrangian bound."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.problem import MedicalProblem
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.solvers.core.run import Run
from epistock.solvers.network.lanes import Lanes
from epistock.solvers.phm.network import network_of

_LANES = 32
"""A batch takes as many Newton steps as its slowest scenario, so these are narrower than those of `schur`."""
_CELLS_PER_THREAD = 4000
"""Below this, handing work to a thread takes longer than the work."""
_LEAST_SHARE = 1e-3
"""A limit is cut to no less than this share of the busiest day's, so that a day without need keeps some room."""
_LEAST_AMOUNT = 1e-9
"""A limit is cut to no less than this amount, for a scenario with no need on any day."""


class Supply:
    """Supplies are independent, so each is a two-stage problem of its own."""

    def __init__(self, problem: MedicalProblem, index: int, run: Run, is_published: bool) -> None:
        """The published method keeps finite limits as they are, and the variables that a limit of zero pins down."""
        self.problem = problem
        self.is_published = is_published
        comm = run.comm
        case = problem.instance
        self.run = run
        self.index = index
        self.mu = problem.mu
        self.rule = case.rules[index]
        self.penalty = problem.penalties[index]
        self.is_curved = bool(self.mu) or not self.penalty.is_piecewise_linear
        self.reserve_prices = case.reserve_prices[:, index]
        self.transport = case.transport_prices[:, index]
        self.weights = np.outer(case.penalties[:, index], case.penalty_weights[index])[:, :, None]
        self.purchase_limits = case.purchase_limits[index]
        self.donation_limits = case.donation_limits[index]

        count = len(problem.scenarios)
        threads = max(1, min(run.workers, count, count * case.patients.size // _CELLS_PER_THREAD))
        demands = problem.demand(index)
        parts = np.array_split(np.arange(count), threads)
        self.shares = run.map(lambda part: Share(self, part, demands), parts)

        demand = comm.sum(sum(share.expected(share.demand) for share in self.shares)) / case.patients.size
        self.unit = demand / comm.sum(problem.probability.sum()) or 1.0
        """A typical amount."""
        most = np.max(comm.gather(np.max([share.useful_stock for share in self.shares], axis=0)), axis=0)
        limit = case.storage_limit[index]
        self.capacities = self.within(case.capacities[:, index], 1.5 * np.minimum(most, limit))
        self.storage_limit = float(self.within(limit, 1.5 * self.capacities.sum()))

        flags = self.purchase_limits > 0, self.donation_limits > 0, self.capacities > 0
        is_open = tuple(tuple((each | is_published).tolist()) for each in flags)
        shape = (len(self.penalty.pieces), *self.weights.shape[:2])
        with_plan = is_published or any(is_open[2])
        self.network = network_of(shape, self.rule.deliveries_accumulate, is_open, with_plan)

    def within(self, limit: Array, useful: Array) -> Array:
        """A limit above all possible need never binds. Cutting it keeps numbers tame and the bound finite."""
        return np.where(np.isfinite(limit), limit, useful) if self.is_published else np.minimum(limit, useful)

    def cheapest_stock(self, worth: Array) -> float:
        """The least of (reserve price - `worth`) . x over all plans x: a knapsack, filled greedily."""
        gain = worth - self.reserve_prices
        order = np.argsort(-gain)
        filled = np.minimum(np.cumsum(self.capacities[order] * (gain[order] > 0)), self.storage_limit)
        return -float(gain[order] @ np.diff(filled, prepend=0))


class Share(Lanes):
    """One thread's scenarios. Arrays are batch x hospital x day x lane, or have some of these axes."""

    def __init__(self, supply: Supply, scenarios: Array, demand: Array) -> None:
        super().__init__(supply.problem.probability, scenarios, _LANES)
        self.demand = self.pack(demand)
        self.supply = supply
        self.need = supply.rule.need(self.demand, axis=2)
        self.prices = self.pack(supply.problem.prices[:, supply.index])

        useful = self.need + SMOOTHING_REACH * supply.mu
        if supply.rule.deliveries_accumulate:
            useful = useful.max(axis=2, keepdims=True)
        self.useful_stock = useful.sum(axis=2).max(axis=(0, 2))
        daily = 1.5 * useful.sum(axis=1)
        daily = np.maximum(daily, _LEAST_SHARE * daily.max(axis=1, keepdims=True) + _LEAST_AMOUNT)
        self.purchase_limits = supply.within(supply.purchase_limits[:, None], daily)
        self.donation_limits = supply.within(supply.donation_limits[:, None], daily)

    def assess(self, storage: Array, flows: Array, potentials: Array) -> tuple[Array, Array]:
        """An iterate's deliveries, and its share of their expected cost, then of `floor` and `worth` of its bound."""
        deliveries = self._deliveries(flows, storage)
        floor, worth = self._bound(potentials)
        sums = self.expected(self._costs(deliveries)), self.expected(floor), *self.expected_by_item(worth)
        return np.stack([self.unpack(each) for each in deliveries]), np.array(sums)

    def _deliveries(self, flows: Array, storage: Array) -> Array:
        """y, z and s along a first axis, from the network's flows, cut back to be feasible."""
        network = self.supply.network
        amounts = np.zeros((3, *self.need.shape))
        batches, hospitals, days, lanes = self.need.shape
        for amount, arcs, open_days, limits in (
            (amounts[0], network.purchased, network.purchase_days, self.purchase_limits),
            (amounts[1], network.donated, network.donation_days, self.donation_limits),
        ):
            sent = flows[:, arcs].reshape(batches, hospitals, -1, lanes)
            amount[:, :, open_days] = shrink_to(sent, limits[:, open_days], axis=1)
        drawn = flows[:, network.from_stock].reshape(batches, -1, days, lanes)
        amounts[2][:, network.holders] = shrink_to(drawn, storage[network.holders, None], axis=2)
        return amounts

    def _costs(self, deliveries: Array) -> Array:
        """batch x lane: each scenario's second-stage cost."""
        supply = self.supply
        purchased, donated, _ = deliveries
        shortage = self.need - supply.rule.cover(deliveries.sum(axis=0), axis=2)  # M of (1) or (31)
        penalty = supply.weights * supply.penalty(shortage, self.demand, supply.mu)
        transport = supply.transport @ (purchased + donated).sum(axis=2)
        return penalty.sum(axis=(1, 2)) + transport + (self.prices * purchased.sum(axis=1)).sum(axis=1)

    def _bound(self, potentials: Array) -> tuple[Array, Array]:
        """The Lagrangian of the shortage rows (30): valid for any potentials, and exact for optimal ones.

        Returns `floor` (batch x lane) and `worth` (batch x hospital x lane), such that under any plan x
        each scenario's second stage costs at least floor - worth . x.
        """
        supply = self.supply
        weights = self.supply.weights
        chain = self.supply.network.chain
        floor = np.zeros_like(self.probability)
        multipliers = []
        for h, piece in enumerate(supply.penalty.pieces):
            # The multipliers of this piece's rows, as multiples of the penalty's weight, in their feasible range.
            price = potentials[:, chain[h]] - potentials[:, chain[h + 1]]
            price *= np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
            multipliers.append(price := np.clip(price, 0, np.inf if piece.curve else piece.slope))
            excess = self.need - piece.threshold(self.demand)
            low = -SMOOTHING_REACH * supply.mu
            least = price * excess
            if supply.is_curved:  # for an exact line the conjugate is zero
                least += piece.best_response(price, self.demand, supply.mu, low, np.maximum(excess, low))[1]
            floor += (weights * least).sum(axis=(1, 2))
        # What one more unit is worth to each hospital on each day. Each source goes to whoever values it most.
        value = supply.rule.cover((weights * sum(multipliers))[:, :, ::-1], axis=2)[:, :, ::-1]
        best = (value - supply.transport[:, None, None]).max(axis=1)
        rents = self.purchase_limits * np.maximum(best - self.prices, 0)
        rents += self.donation_limits * np.maximum(best, 0)
        return floor - rents.sum(axis=1), value.max(axis=2)


def shrink_to(amounts: Array, limit: Array | float, axis: int) -> Array:
    """Non-negative `amounts`, scaled down wherever their sum over `axis` exceeds `limit`."""
    amounts = np.maximum(amounts, 0)
    total = amounts.sum(axis)
    amounts *= np.expand_dims(np.divide(limit, total, out=np.ones_like(total), where=total > limit), axis)
    return amounts
