"""The deliveries for a fixed plan: the cheapest ones, or among those the fairest."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.problem import MedicalProblem
from epistock.solvers.core.run import Run
from epistock.solvers.network.interior import MOST_ITERATIONS, TO_BOUNDARY, Recourse, centring, lengths
from epistock.solvers.network.supply import Share, Supply

_FAIRNESS_WEIGHT = 1e-7
"""The fairness term is scaled to this share of the cost. An LP's optimal set does not move under so small
a pull, so the term only chooses within it (Mangasarian and Meyer's exact regularisation)."""


class Dispatch(Recourse):
    """The interior-point method with the plan fixed. Every scenario then goes at its own pace."""

    def __init__(self, share: Share, storage: Array, fairness: Array | None = None) -> None:
        network = share.supply.network(storage > 0)
        self.storage, self.fairness = storage, fairness
        self.stock = np.minimum(storage, 2 * share.useful_stock + 1)[network.holders]
        self.is_curved = share.supply.is_curved or fairness is not None
        super().__init__(share, network, self.stock, self.is_curved)
        self._linear_costs = self.point.cost[:, network.unmet].copy()

    def linearise(self) -> None:
        super().linearise()
        if self.fairness is not None:
            # The first piece starts at zero, so its theta is the shortage.
            cost, hessian, cells = self.point.cost, self.point.hessian, self.fairness.shape[1]
            if not self.share.supply.is_curved:
                cost[:, :cells], hessian[:, :cells] = self._linear_costs[:, :cells], 0
            cost[:, :cells] += 2 * self.fairness * self.point.flow[:, :cells]
            hessian[:, :cells] += 2 * self.fairness

    def iterate_to(self, enough: Array) -> None:
        """Iterate until every lane's sum of products is at most `enough`, or is lost in rounding."""
        enough = np.maximum(enough, self._rounding)
        for _ in range(MOST_ITERATIONS):
            is_open = self.products > enough
            if not is_open.any():
                return
            self.linearise()
            self.aim(self.stock, 0.0, False, False)
            sizes = self.measure(np.zeros(0), False)
            primal, dual = lengths(sizes[0], sizes[1], 1.0, self.is_curved)
            target = centring(self.products, sizes, primal, dual)
            if self.is_curved:
                self.temper(dual)
            self.aim(self.stock, np.maximum(target, enough / 10) / self.network.arc_count, True, False)
            sizes = self.measure(np.zeros(0), True)
            primal, dual = lengths(sizes[0], sizes[1], TO_BOUNDARY, self.is_curved)
            self.advance(primal * is_open, dual * is_open)

    def solve(self, gap: float) -> tuple[Array, Array, Array]:
        """The deliveries, and each lane's cost and lower bound, which end within the relative `gap`."""
        share, network, enough = self.share, self.network, self.products * gap / 100
        deliveries = np.zeros((3, *share.need.shape))
        cost, bound = np.full_like(enough, np.inf), np.full_like(enough, -np.inf)
        for _ in range(6):
            self.iterate_to(enough)
            found = share.deliveries(network, self.balanced_flow(self.stock), self.storage)
            floor, worth = share.bound(network, self.point.potential)
            price = share.costs(found)
            # At the limit of precision a later round can be worse.
            np.copyto(deliveries, found, where=(price < cost)[:, None, None])
            cost, bound = np.fmin(cost, price), np.fmax(bound, floor - self.stock @ worth[:, network.holders])
            allowed = gap * np.maximum(np.abs(cost) + share.supply.reserve_prices @ self.storage, 1.0)
            if (cost - bound <= allowed).all():
                break
            enough = np.where(cost - bound <= allowed, enough, np.minimum(self.products, allowed) / 10)
        return deliveries, cost, bound

    @property
    def _rounding(self) -> Array:
        """By lane: the size of the rounding errors in the sum of products."""
        return 1e-15 * np.abs(self.point.cost).mean(axis=1) * self.share.demand.sum(axis=(1, 2))


def cheapest(
    problem: MedicalProblem, j: int, storage: Array, run: Run, gap: float
) -> tuple[Array, float, float]:
    """Supply j's deliveries under `storage`, their expected cost, and a lower bound on that."""

    def solve(share: Share) -> tuple[Array, float, float]:
        deliveries, cost, bound = Dispatch(share, storage).solve(gap)
        return share.unpack(deliveries), share.expected(cost), share.expected(bound)

    deliveries, costs, bounds = zip(*Supply(problem, j, run, in_batches=True).each(solve), strict=True)
    return np.concatenate(deliveries, axis=1), sum(costs), sum(bounds)


def price(problem: MedicalProblem, storage: Array, run: Run, gap: float) -> tuple[Deliveries, float, float]:
    """The cheapest deliveries under `storage`, and these scenarios' share of the plan's cost and of a bound on it."""
    amounts = np.empty((3, len(problem.scenarios), *problem.instance.shape))
    cost = bound = problem.probability.sum() * float(np.vdot(problem.instance.reserve_prices, storage))
    for j in range(storage.shape[1]):
        amounts[:, :, :, j], found, least = cheapest(problem, j, storage[:, j], run, gap)
        cost, bound = cost + found, bound + least
    return Deliveries(*amounts), cost, bound


def fairest(problem: MedicalProblem, storage: Array, given: Deliveries, run: Run) -> Deliveries:
    """The deliveries that minimise the sum of shortage^2 / demand among the cheapest ones.

    `given` is feasible and cheapest, or nearly so. A scenario keeps it if the new deliveries cost more.
    """
    amounts = np.stack(given.arrays)

    def improve(share: Share) -> Array:
        plan = storage[:, share.supply.index]
        old = np.stack([share.pack(each) for each in amounts[:, :, :, share.supply.index]])
        cost = share.costs(old)
        size = np.maximum(np.abs(cost), 1e-3 * share.supply.reserve_prices @ plan + 1e-9)
        demand = np.maximum(share.demand, 1e-3 * share.supply.unit)
        unfairness = (np.maximum(share.shortage(old), 0) ** 2 / demand).sum(axis=(1, 2))
        weight = _FAIRNESS_WEIGHT * size / np.maximum(unfairness, 1e-3 * demand.sum(axis=(1, 2)))
        dispatch = Dispatch(
            share, plan, (weight[:, None, None] / demand).reshape(share.batches, -1, share.lanes)
        )
        dispatch.iterate_to(1e-6 * _FAIRNESS_WEIGHT * size)
        new = share.deliveries(dispatch.network, dispatch.balanced_flow(dispatch.stock), plan)
        is_as_cheap = share.costs(new) <= cost + 1e-9 * size
        return share.unpack(np.where(is_as_cheap[:, None, None], new, old))

    for j in range(storage.shape[1]):
        amounts[:, :, :, j] = np.concatenate(Supply(problem, j, run, in_batches=True).each(improve), axis=1)
    return Deliveries(*amounts)
