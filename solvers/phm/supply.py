"""One supply of the paper's model, laid out for the Newton kernel, with its cost and its Lagrangian bound."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.problem import MedicalProblem
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.solvers.core.run import Run
from epistock.solvers.network.lanes import Lanes
from epistock.solvers.phm.network import Network, network_of

T = TypeVar("T")

_LANES = 32
"""A batch takes as many Newton steps as its slowest scenario, so these are narrower than those of `schur`."""
_CELLS_PER_THREAD = 4000
"""Below this, handing work to a thread takes longer than the work."""


class Assessment(NamedTuple):
    """A feasible plan for one supply with its deliveries, their cost, and a bound on the optimum."""

    storage: Array
    deliveries: Array | None
    """y, z and s: 3 x scenario x hospital x day. None stands for the cheapest ones."""
    cost: float
    bound: float


class Supply:
    """Supplies are independent, so each is a two-stage problem of its own."""

    def __init__(self, problem: MedicalProblem, index: int, run: Run, cut: bool) -> None:
        """If `cut`, finite limits are cut to the largest possible need, as infinite ones always are."""
        self.problem, self.cut = problem, cut
        self.comm = comm = run.comm
        case, self.run, self.index, self.mu = problem.instance, run, index, problem.mu
        self.rule, self.penalty = case.rules[index], problem.penalties[index]
        self.is_curved = bool(self.mu) or not self.penalty.is_piecewise_linear
        self.reserve_prices, self.transport = case.reserve_prices[:, index], case.transport_prices[:, index]
        self.weights = np.outer(case.penalties[:, index], case.penalty_weights[index])[:, :, None]
        self.purchase_limits, self.donation_limits = case.purchase_limits[index], case.donation_limits[index]

        count = len(problem.scenarios)
        threads = max(1, min(run.workers, count, count * case.patients.size // _CELLS_PER_THREAD))
        demands, parts = problem.demand(index), np.array_split(np.arange(count), threads)
        self.shares = run.map(lambda part: Share(self, part, demands), parts)

        demand = comm.sum(sum(share.expected(share.demand) for share in self.shares)) / case.patients.size
        self.unit = demand / comm.sum(problem.probability.sum()) or 1.0
        """A typical amount."""
        most = np.max(comm.gather(np.max([share.useful_stock for share in self.shares], axis=0)), axis=0)
        limit = case.storage_limit[index]
        self.capacities = self.within(case.capacities[:, index], 1.5 * np.minimum(most, limit))
        self.storage_limit = float(self.within(limit, 1.5 * self.capacities.sum()))

    def within(self, limit: Array, useful: Array) -> Array:
        """A limit above all possible need never binds. Cutting it keeps numbers tame and the bound finite."""
        return np.minimum(limit, useful) if self.cut else np.where(np.isfinite(limit), limit, useful)

    def network(self, holders: Array, with_plan: bool = False, keep_closed: bool = False) -> Network:
        """The network in which the hospitals flagged in `holders` have stock."""
        flags = self.purchase_limits > 0, self.donation_limits > 0, holders
        is_open = tuple(tuple((each | keep_closed).tolist()) for each in flags)
        shape = len(self.penalty.pieces), *self.weights.shape[:2]
        return network_of(shape, self.rule.deliveries_accumulate, is_open, with_plan)

    def each(self, function: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
        """`function(share, its arguments)` for every share, side by side."""
        return self.run.map(lambda items: function(*items), zip(self.shares, *arguments, strict=True))

    def assess(
        self, network: Network, storage: Array, flows: list[Array], potentials: list[Array]
    ) -> Assessment:
        """What an iterate proves, given each share's flows and potentials."""

        def assess(share: Share, flow: Array, potential: Array) -> tuple[Array, Array]:
            deliveries = share.deliveries(network, flow, storage)
            floor, worth = share.bound(network, potential)
            sums = (
                share.expected(share.costs(deliveries)),
                share.expected(floor),
                *share.expected_by_item(worth),
            )
            return np.stack([share.unpack(each) for each in deliveries]), np.array(sums)

        deliveries, sums = zip(*self.each(assess, flows, potentials), strict=True)
        total = self.comm.sum(sum(sums))
        cost = float(self.reserve_prices @ storage + total[0])
        return Assessment(
            storage,
            np.concatenate(deliveries, axis=1),
            cost,
            float(total[1]) + self.cheapest_stock(total[2:]),
        )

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
        self.supply, self.demand = supply, self.pack(demand)
        self.need = supply.rule.need(self.demand, axis=2)
        self.prices = self.pack(supply.problem.prices[:, supply.index])

        useful = self.need + SMOOTHING_REACH * supply.mu
        if supply.rule.deliveries_accumulate:
            useful = useful.max(axis=2, keepdims=True)
        self.useful_stock = useful.sum(axis=2).max(axis=(0, 2))
        daily = 1.5 * useful.sum(axis=1)
        daily = np.maximum(daily, 1e-3 * daily.max(axis=1, keepdims=True) + 1e-9)
        self.purchase_limits = supply.within(supply.purchase_limits[:, None], daily)
        self.donation_limits = supply.within(supply.donation_limits[:, None], daily)

    def arc_costs(self, network: Network) -> Array:
        """batch x arc x lane. Those of a nonlinear penalty are set by `linearise`."""
        supply, costs = self.supply, np.zeros((self.batches, network.arc_count, self.lanes))
        slopes = [piece.slope * supply.weights for piece in supply.penalty.pieces]
        costs[:, network.unmet] = np.reshape(slopes, (-1, 1))
        purchase = supply.transport[:, None, None] + self.prices[:, None, network.purchase_days]
        costs[:, network.purchased] = purchase.reshape(self.batches, -1, self.lanes)
        costs[:, network.donated] = np.repeat(supply.transport, len(network.donation_days))[:, None]
        return costs

    def node_demands(self, network: Network) -> Array:
        """batch x node x lane: inflow minus outflow, with no stock."""
        demands = np.zeros((self.batches, network.node_count, self.lanes))
        for h, piece in enumerate(self.supply.penalty.pieces):
            excess = self.need - piece.threshold(self.demand)
            demands[:, network.chain[h]] += excess
            demands[:, network.chain[h + 1]] -= excess
        demands[:, network.purchases] = -self.purchase_limits[:, network.purchase_days]
        demands[:, network.donations] = -self.donation_limits[:, network.donation_days]
        return demands

    def deliveries(self, network: Network, flows: Array, storage: Array) -> Array:
        """y, z and s along a first axis, from the network's flows, cut back to be feasible."""
        amounts = np.zeros((3, *self.need.shape))
        purchased, donated, from_stock = amounts
        batches, hospitals, days, lanes = self.need.shape
        shape = batches, hospitals, -1, lanes
        purchased[:, :, network.purchase_days] = shrink_to(
            flows[:, network.purchased].reshape(shape), self.purchase_limits[:, network.purchase_days], axis=1
        )
        donated[:, :, network.donation_days] = shrink_to(
            flows[:, network.donated].reshape(shape), self.donation_limits[:, network.donation_days], axis=1
        )
        from_stock[:, network.holders] = shrink_to(
            flows[:, network.from_stock].reshape(batches, -1, days, lanes),
            storage[network.holders, None],
            axis=2,
        )
        return amounts

    def shortage(self, deliveries: Array) -> Array:
        """M of (1) or (31)."""
        return self.need - self.supply.rule.cover(deliveries.sum(axis=0), axis=2)

    def costs(self, deliveries: Array) -> Array:
        """batch x lane: each scenario's second-stage cost."""
        supply, (purchased, donated, _) = self.supply, deliveries
        penalty = supply.weights * supply.penalty(self.shortage(deliveries), self.demand, supply.mu)
        transport = supply.transport @ (purchased + donated).sum(axis=2)
        return penalty.sum(axis=(1, 2)) + transport + (self.prices * purchased.sum(axis=1)).sum(axis=1)

    def multipliers(self, network: Network, potentials: Array) -> list[Array]:
        """Those of each piece's rows (30), as multiples of the penalty's weight, cut to their feasible range."""
        weights, found = self.supply.weights, []
        for h, piece in enumerate(self.supply.penalty.pieces):
            price = potentials[:, network.chain[h]] - potentials[:, network.chain[h + 1]]
            price *= np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
            found.append(np.clip(price, 0, np.inf if piece.curve else piece.slope))
        return found

    def values(self, multipliers: list[Array]) -> Array:
        """What one more unit is worth to each hospital on each day."""
        relief = self.supply.weights * sum(multipliers)
        return self.supply.rule.cover(relief[:, :, ::-1], axis=2)[:, :, ::-1]

    def bound(self, network: Network, potentials: Array) -> tuple[Array, Array]:
        """The Lagrangian of the shortage rows (30): valid for any potentials, and exact for optimal ones.

        Returns `floor` (batch x lane) and `worth` (batch x hospital x lane), such that under any plan x
        each scenario's second stage costs at least floor - worth . x.
        """
        supply, floor = self.supply, np.zeros_like(self.probability)
        multipliers = self.multipliers(network, potentials)
        for piece, price in zip(supply.penalty.pieces, multipliers, strict=True):
            excess, low = self.need - piece.threshold(self.demand), -SMOOTHING_REACH * supply.mu
            least = price * excess
            if supply.is_curved:  # for an exact line the conjugate is zero
                least += piece.best_response(price, self.demand, supply.mu, low, np.maximum(excess, low))[1]
            floor += (supply.weights * least).sum(axis=(1, 2))
        # Each source goes to whoever values it most.
        value = self.values(multipliers)
        best = (value - supply.transport[:, None, None]).max(axis=1)
        rents = self.purchase_limits * np.maximum(best - self.prices, 0) + self.donation_limits * np.maximum(
            best, 0
        )
        return floor - rents.sum(axis=1), value.max(axis=2)

    def linearise(self, network: Network, flows: Array, mu: float, costs: Array, hessian: Array) -> None:
        """Write the penalty's gradient at `flows` into `costs`, and its curvature into `hessian`."""
        shape = self.batches, -1, *self.need.shape[1:]
        unmet, surplus = (flows[:, arcs].reshape(shape) for arcs in (network.unmet, network.surplus))
        cells = self.need[0, ..., 0].size
        for h, piece in enumerate(self.supply.penalty.pieces):
            _, *derivatives = piece.split_derivatives(unmet[:, h], surplus[:, h], self.demand, mu)
            rows = [(costs, 0), (costs, 1), (hessian, 0), (hessian, 1), (hessian, 2)]
            for (target, part), values in zip(rows, derivatives, strict=True):
                first = part * network.graph.pairs + h * cells
                target[:, first : first + cells] = (self.supply.weights * values).reshape(
                    -1, cells, self.lanes
                )


def shrink_to(amounts: Array, limit: Array, axis: int) -> Array:
    """Non-negative `amounts`, scaled down wherever their sum over `axis` exceeds `limit`."""
    amounts = np.maximum(amounts, 0)
    total = amounts.sum(axis)
    amounts *= np.expand_dims(np.divide(limit, total, out=np.ones_like(total), where=total > limit), axis)
    return amounts
