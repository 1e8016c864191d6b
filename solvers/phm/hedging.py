"""Progressive hedging for one supply: Steps 1 and 2 of Algorithm 1."""

import math

import numpy as np

from epistock.model.arrays import Array
from epistock.model.deliveries import shrink_to
from epistock.solvers.phm.anderson import Anderson
from epistock.solvers.phm.options import Tuning
from epistock.solvers.phm.subproblems import Request, Subproblems
from epistock.solvers.structured import dispatch
from epistock.solvers.structured.supply import Assessment, Supply

T = dict(shrink=0.35, kappa=2.0, floor=0.3, bal=3.0, fac=2.0, wait=6, mo=1.0)
_EXACT = 1e-10
"""The scaled residual at which a subproblem counts as solved exactly."""


class Hedging:
    """The hedged first stage `centre` = (x, lambda), and each scenario's multipliers `hedge` = (u, v)."""

    def __init__(self, supply: Supply, probability: Array, tuning: Tuning) -> None:
        self.supply, self.team, self.probability, self.tuning = supply, supply.team, probability, tuning
        # The published method keeps the variables that a zero limit pins down.
        can_hold = supply.capacities > 0
        self.network = network = supply.network(can_hold, can_hold.any() or not supply.cut, not supply.cut)
        self.money = self._typical_price()
        self.parts = supply.each(lambda share: Subproblems(share, network, self.money))
        self.count = len(network.holders)
        self.centre = np.zeros(network.spare_budget.stop - network.stored.start)
        self.hedge = np.zeros((len(probability), len(self.centre)))
        self.r, self.barrier = tuning.r, float(tuning.inexact)
        self.anderson = Anderson(self.team)
        self.disagreement = self.movement = 0.0
        self.newton_steps = self.iterations = self._unchanged = 0
        self.is_settled = False
        """Whether the barrier is as low as the gap needs, so that only the hedging is left to converge."""

    def _typical_price(self) -> float:
        supply = self.supply
        prices = self.team.sum(sum(share.expected(share.prices) for share in supply.shares))
        delivered = prices / len(supply.purchase_limits) + supply.transport.mean()
        half, whole = (np.array([supply.unit / parts]) for parts in (4, 1))
        lacking = (
            supply.weights.mean()
            * float(supply.penalty(half, whole)[0] - supply.penalty(0.0, whole)[0])
            / half[0]
        )
        return float(T["mo"] * max(delivered, 0.03 * lacking)) or 1.0

    @property
    def storage(self) -> Array:
        """The hedged plan for all hospitals, cut back to be feasible."""
        storage = np.zeros(len(self.supply.capacities))
        storage[self.network.holders] = self.centre[: self.count]
        return shrink_to(
            np.minimum(storage, self.supply.capacities)[None], np.array(self.supply.storage_limit), 1
        )[0]

    def iterate(self, mu: float, goal: float) -> None:
        """One iteration, towards a solution whose cost is within `goal` of this supply's optimum."""
        network, tuning = self.network, self.tuning
        self._lower_barrier(goal)
        stiffness = self.money / self.supply.unit if tuning.scale else 1.0
        primal_r, dual_r = np.zeros((2, network.arc_count))
        primal_r[network.purchased.start : network.from_stock.stop] = tuning.r_recourse * stiffness
        primal_r[network.stored] = self.r * stiffness
        dual_r[network.stored.stop :] = tuning.r_dual / stiffness
        r = (primal_r + dual_r)[network.stored.start : network.spare_budget.stop]

        # Step 1: every scenario on its own.
        tolerance = max(T["kappa"] * math.sqrt(self.barrier), _EXACT)
        request = Request(self.centre, primal_r, dual_r, mu, self.barrier, tolerance)
        found, steps = zip(
            *self.supply.run.map(lambda part: part.solve(request, self.hedge), self.parts), strict=True
        )
        own = np.concatenate(found)

        # Step 2, in one variable: the new centre is the mean of own + hedge / r, and the new hedge r x the rest.
        point, image = self.centre + self.hedge / r, own + self.hedge / r
        mean = self._mean(own)
        self.movement = float(np.linalg.norm((mean - self.centre)[: self.count]))
        self.disagreement = math.sqrt(self._mean((own - mean)[:, : self.count] ** 2).sum())
        if tuning.accelerate and self.is_settled:
            image = self.anderson.next(point, image, self.probability[:, None] * r)
        self.centre = self._mean(image)
        self.hedge = r * (image - self.centre)
        self.newton_steps += sum(steps)
        self.iterations += 1
        if tuning.adapt:
            self._balance()

    def _mean(self, values: Array) -> Array:
        return self.team.sum(self.probability @ values)

    def _lower_barrier(self, goal: float) -> None:
        """The barrier costs about its own size for every arc, so it falls until that is a part of `goal`."""
        enough = T["floor"] * goal / (self.network.arc_count * self.supply.unit * self.money)
        enough *= 0.3 ** (self.iterations // 40)  # a long run may be held up by the barrier after all
        self.is_settled = self.barrier <= max(enough, 1e-18)
        if not self.is_settled and self.iterations:
            self.barrier *= T["shrink"]
            self.anderson.reset()

    def _balance(self) -> None:
        """Raise r while the scenarios disagree more than their mean moves, and lower it in the opposite case."""
        self._unchanged += 1
        # Changes grow ever rarer, as convergence requires.
        if self.iterations < 2 or (self.is_settled and self._unchanged < T["wait"] * self.iterations / 60):
            return
        ratio = self.disagreement / (self.movement + 1e-300)
        if not 1 / T["bal"] <= ratio <= T["bal"]:
            self.r = float(np.clip(self.r * (T["fac"] if ratio > 1 else 1 / T["fac"]), 1e-8, 1e6))
            self._unchanged = 0
            self.anderson.reset()

    def assess(self) -> Assessment:
        """The hedged plan with the subproblems' deliveries cut back to it, and the bound of their multipliers."""
        flows, potentials = [part.flow for part in self.parts], [part.potential for part in self.parts]
        return self.supply.assess(self.network, self.storage, flows, potentials)

    def price(self, storage: Array, gap: float) -> Assessment:
        """`storage` with its cheapest deliveries."""
        deliveries, cost, _ = dispatch.cheapest(self.supply, storage, gap)
        return Assessment(
            storage, deliveries, self.supply.reserve_prices @ storage + self.team.sum(cost), -math.inf
        )

    def residual_terms(self) -> tuple[Array, Array]:
        """The squared norms of min(w, G) and of w in (34): for the first stage, and for each scenario."""
        supply, holders = self.supply, self.network.holders
        plan, lambdas = np.split(self.centre, [self.count])
        terms, worths = zip(*supply.run.map(lambda part: part.residual_terms(plan), self.parts), strict=True)
        gradient = supply.reserve_prices[holders] + lambdas[:-1] + lambdas[-1:] - self.team.sum(sum(worths))
        slack = np.append(supply.capacities[holders] - plan, supply.storage_limit - plan.sum())[
            : len(lambdas)
        ]
        violation = np.minimum(self.centre, np.concatenate([gradient, slack]))
        return np.array([violation @ violation, self.centre @ self.centre]), np.concatenate(terms, axis=1)

    def state(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """What a checkpoint holds: arrays that all ranks share, and arrays by scenario."""
        by_scenario = {
            name: np.concatenate([part.share.unpack(getattr(part, name)) for part in self.parts])
            for name in ("flow", "potential")
        }
        shared = {"centre": self.centre, "progress": np.array([self.r, self.barrier, self.iterations])}
        return shared, {**by_scenario, "hedge": self.hedge}

    def restore(self, saved: dict[str, Array]) -> None:
        """Take up a `state`."""
        self.centre, self.hedge = saved["centre"], saved["hedge"]
        self.r, self.barrier, self.iterations = *saved["progress"][:2].tolist(), int(saved["progress"][2])
        for part in self.parts:
            part.flow, part.potential = part.share.pack(saved["flow"]), part.share.pack(saved["potential"])
