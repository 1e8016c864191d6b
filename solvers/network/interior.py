"""Mehrotra's predictor-corrector method for one supply, with a Schur complement over the plan."""

import math
from collections.abc import Iterator

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.network import barrier, kernel
from epistock.solvers.network.network import Network
from epistock.solvers.network.supply import Assessment, Share, Supply

MOST_ITERATIONS = 300
LEAST_COST = 1e-3
"""The gap of a supply that costs next to nothing is measured against this."""
_DAMPING = 1e-10
TO_BOUNDARY = 0.98
"""The part of the way to the nearest bound that a step may go."""


class Recourse:
    """The iterate in one thread's scenarios."""

    def __init__(self, share: Share, network: Network, stock: Array, is_curved: bool) -> None:
        self.share, self.network, self.graph = share, network, network.graph
        batches, lanes = share.batches, share.lanes
        self.system = kernel.new_system(self.graph, batches, lanes, is_curved)
        arcs, nodes = network.arc_count, network.node_count
        arrays = kernel.allocate(
            batches, [arcs, self.system.coupling.shape[1], nodes, arcs, arcs, nodes, arcs], lanes
        )
        self.point = barrier.Point._make([*arrays, np.zeros((batches, lanes))])
        cost, hessian, demand, flow, reduced, *_ = arrays
        cost[:], demand[:] = share.arc_costs(network), share.node_demands(network)

        # Start with typical amounts and prices, and every product of the two alike.
        unit = share.demand.mean(axis=(1, 2))
        unit = 0.5 * np.where(unit > 0, unit, share.supply.unit)[:, None]
        flow[:] = unit
        sources = np.concatenate([network.purchases, network.donations])
        spare = np.concatenate(
            [-demand[:, sources], np.broadcast_to(stock[:, None], (batches, len(stock), lanes))], 1
        )
        flow[:, network.left_over] = np.maximum(unit, spare / 2)
        if share.supply.is_curved:
            share.linearise(network, flow, share.supply.mu, cost, hessian)
        money = 3 * np.abs(cost).mean(axis=1)
        money[money == 0] = 1.0
        np.divide(unit * money[:, None], flow, out=reduced)
        self.products = network.arc_count * unit[:, 0] * money
        """By lane: the sum of flow x reduced cost, which is the duality gap once the iterate is feasible."""
        self._unit = unit[:, 0]
        self.sizes = np.zeros((batches, 5, lanes))

    def linearise(self) -> None:
        """Bring a nonlinear penalty's derivatives up to date."""
        if self.share.supply.is_curved:
            point = self.point
            self.share.linearise(self.network, point.flow, self.share.supply.mu, point.cost, point.hessian)

    def aim(self, stock: Array, target: Array | float, correct: bool, wants_worth: bool) -> Array:
        """See `barrier.aim`. Returns this share's part of the expected worth of stock."""
        share = self.share
        worth = np.empty((share.batches, len(stock) * wants_worth, share.lanes))
        barrier.aim(self.graph, self.point, self.system, stock, self._by_lane(target), correct, worth)
        return share.expected_by_hospital(worth)

    def response(self) -> Array:
        """This share's part of the Schur complement: hospital x hospital."""
        share, count = self.share, len(self.graph.stocks)
        own = np.zeros(count)
        shared = np.empty(
            (count, share.batches, self.network.node_count - 1 - self.graph.first_dense, share.lanes)
        )
        barrier.stock_response(self.graph, self.system, share.probability, own, shared)
        rows = shared.reshape(count, np.prod(shared.shape[1:]))
        return np.diag(own) + rows @ rows.T

    def measure(self, stock_step: Array, correct: bool) -> Array:
        """See `barrier.measure`. Returns 5 x batch x lane."""
        barrier.measure(self.graph, self.point, self.system, stock_step, correct, self.sizes)
        return self.sizes.transpose(1, 0, 2)

    def temper(self, length: Array | float) -> None:
        """Scale the corrector's second-order term by the `length` that the predictor could really go.

        Where a penalty is straight and then bends, the predictor flies far past the bend. Correcting for
        all of that flight makes the method cycle.
        """
        self.point.reduced_step[:] *= self._by_lane(length)[:, None]

    def advance(self, primal: Array | float, dual: Array | float) -> None:
        """See `barrier.advance`."""
        barrier.advance(self.point, self.system, self._by_lane(primal), self._by_lane(dual), self.products)
        self.point.damping[:] = _DAMPING * np.abs(self.point.potential).mean(axis=1) / self._unit

    def balanced_flow(self, stock: Array) -> Array:
        """The flows, corrected by one more solve for the imbalances that rounding left in the last step."""
        self.system.flow[:] = 0
        for b, flow in enumerate(self.point.flow):
            system = kernel.System(*(array[b] for array in self.system))
            system.potential[:] = self.point.demand[b]
            system.potential[self.graph.stocks] -= stock[:, None]
            kernel.carry(self.graph, flow, system.potential)
            kernel.begin(self.graph, system)
            kernel.finish(self.graph, system)
        return self.point.flow + self.system.flow

    def _by_lane(self, values: Array | float) -> Array:
        return np.full(self.products.shape, values)


def lengths(primal_fall: Array, dual_fall: Array, fraction: float, is_curved: bool) -> tuple[Array, Array]:
    """The steps that go `fraction` of the way to the nearest bound. Curvature ties the two together."""
    if is_curved:
        primal_fall = dual_fall = np.maximum(primal_fall, dual_fall)
    return fraction / np.maximum(primal_fall, fraction), fraction / np.maximum(dual_fall, fraction)


def centring(products: Array, sizes: Array, primal: Array, dual: Array) -> Array:
    """Mehrotra's target for the sum of products: the better the predictor did, the lower."""
    predicted = products + primal * sizes[2] + dual * sizes[3] + primal * dual * sizes[4]
    return products * np.clip(predicted / products, 1e-3, 1) ** 3


class InteriorPoint:
    """The plan and all scenarios together. Only the plan's small system is dense."""

    def __init__(self, supply: Supply) -> None:
        self.supply = supply
        self.network = supply.network(supply.capacities > 0)
        holders = self.network.holders
        capacities, self.prices = supply.capacities[holders], supply.reserve_prices[holders]
        stock = np.minimum(capacities, supply.storage_limit / max(1, len(holders))) / 2
        self.parts = supply.each(lambda share: Recourse(share, self.network, stock, supply.is_curved))
        # The plan's own barrier: on x >= 0, x <= capacity and sum x <= limit, in this order.
        self.slack = np.concatenate([stock, capacities - stock, [supply.storage_limit - stock.sum() or 1.0]])
        self.dual = (
            self._expected([part.products for part in self.parts]) / self.network.arc_count / self.slack
        )

    @property
    def stock(self) -> Array:
        """The plan for the hospitals that can hold stock."""
        return self.slack[: len(self.prices)]

    @property
    def storage(self) -> Array:
        """The plan for all hospitals."""
        storage = np.zeros(len(self.supply.capacities))
        storage[self.network.holders] = self.stock
        return storage

    @property
    def products(self) -> float:
        """The expected sum of every variable times its multiplier."""
        return self._expected([part.products for part in self.parts]) + float(self.slack @ self.dual)

    def step(self) -> None:
        """One iteration. All scenarios take the same step lengths, or they would drift from the plan."""
        each, stock, is_curved = self.supply.run.map, self.stock.copy(), self.supply.is_curved

        def predict(part: Recourse) -> tuple[Array, Array]:
            part.linearise()
            return part.aim(stock, 0.0, False, True), part.response()

        worth, response = (np.sum(parts, axis=0) for parts in zip(*each(predict, self.parts), strict=True))
        slack_step, dual_step, sizes = self._finish(worth, response, np.zeros_like(self.slack), False)
        primal, dual = lengths(sizes[0], sizes[1], 1.0, is_curved)
        target = centring(np.array(self.products), sizes, primal, dual)
        target /= self.network.arc_count + len(self.slack)

        if is_curved:
            each(lambda part: part.temper(dual), self.parts)
            dual_step *= dual
        worth = np.sum(each(lambda part: part.aim(stock, target, True, True), self.parts), axis=0)
        pending = (target - slack_step * dual_step) / self.slack
        slack_step, dual_step, sizes = self._finish(worth, response, pending, True)
        primal, dual = lengths(sizes[0], sizes[1], TO_BOUNDARY, is_curved)
        self.slack += primal * slack_step
        self.dual += dual * dual_step
        each(lambda part: part.advance(primal, dual), self.parts)

    def _finish(
        self, worth: Array, response: Array, pending: Array, correct: bool
    ) -> tuple[Array, Array, Array]:
        """Solve for the plan's step and pass it to the scenarios. Returns the plan's steps and overall sizes."""
        count, stiffness = len(self.prices), self.dual / self.slack
        # The storage limit keeps its own row: folded into the others, it would swamp them once it binds.
        matrix = np.ones((count + 1, count + 1))
        matrix[:count, :count] = response + np.diag(stiffness[:count] + stiffness[count:-1])
        matrix[count, count] = -1 / stiffness[-1]
        right = np.append(worth - self.prices + pending[:count] - pending[count:-1] - self.dual[-1], 0.0)
        right[count] = (self.dual[-1] - pending[-1]) / stiffness[-1]
        scale = np.append(np.diag(matrix)[:count] ** -0.5, 1.0)
        scale[count] = 1 / max(scale[:count].max(initial=0), stiffness[-1] ** -0.5)
        matrix = scale[:, None] * matrix * scale + np.diag(np.append(np.full(count, 1e-15), 0))
        solution = scale * np.linalg.solve(matrix, scale * right)
        stock_step = solution[:count]
        slack_step = np.concatenate([stock_step, -stock_step, [0.0]])
        dual_step = pending - self.dual - stiffness * slack_step
        dual_step[-1] = solution[count]
        slack_step[-1] = (pending[-1] - self.dual[-1] - dual_step[-1]) / stiffness[-1]

        by_part = self.supply.run.map(lambda part: part.measure(stock_step, correct), self.parts)
        falls = [max(sizes[n].max() for sizes in by_part) for n in (0, 1)]
        falls = [
            max(falls[0], (-slack_step / self.slack).max()),
            max(falls[1], (-dual_step / self.dual).max()),
        ]
        sums = slack_step @ self.dual, self.slack @ dual_step, slack_step @ dual_step
        totals = [own + self._expected([sizes[n] for sizes in by_part]) for n, own in enumerate(sums, 2)]
        return slack_step, dual_step, np.array(falls + totals)

    def _expected(self, by_part: list[Array]) -> float:
        return sum(
            float(np.vdot(share.probability, v)) for share, v in zip(self.supply.shares, by_part, strict=True)
        )

    def assess(self) -> Assessment:
        """The iterate made feasible, with its cost and a bound."""
        flows = self.supply.run.map(lambda part: part.balanced_flow(self.stock), self.parts)
        return self.supply.assess(
            self.network, self.storage, flows, [part.point.potential for part in self.parts]
        )

    def converge(self, gap: float) -> Iterator[Assessment | None]:
        """Iterate until the certified relative gap is at most `gap`, or stalls. One item for each iteration.

        The item is `assess()` when the gap may have closed, which the last one always is, and else None.
        """
        scale, best, stalls = math.inf, math.inf, 0
        for iteration in range(MOST_ITERATIONS, 0, -1):
            self.step()
            is_last = iteration == 1 or self.supply.run.must_stop() is not None
            if self.products > gap * scale and not is_last:
                yield None
                continue
            found = _, _, cost, bound = self.assess()
            yield found
            scale = max(abs(cost), LEAST_COST)
            stalls = 0 if cost - bound < best / 2 or self.products > cost - bound else stalls + 1
            best = min(best, cost - bound)
            if is_last or best <= gap * scale or stalls > 8 or not math.isfinite(cost - bound):
                return
