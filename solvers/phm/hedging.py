"""The iterate of progressive hedging for one supply, and the steps that algorithm.py takes on it."""

import math
from typing import Any, NamedTuple

import numpy as np

from epistock.model.arrays import TINY, Array
from epistock.solvers.core.batching import expected_cost
from epistock.solvers.phm.anderson import Anderson
from epistock.solvers.phm.subproblems import NewtonSystems, Request
from epistock.solvers.phm.supply import Supply, shrink_to

_BARRIER_FALL = 0.35
_BARRIER_SHARE = 0.2
"""The part of a supply's gap that the barrier may use up."""
_LOOSENESS = 3.0
"""A subproblem's scaled residual may be this many times the root of the scaled barrier."""
_PRICE_SHARE = 0.05
"""Under shortage a typical price is taken to be this share of a unit's worth."""
_IMBALANCE = 3.0
_EXACT = 1e-8
"""The scaled residual at which a subproblem counts as solved exactly."""
_LEAST_BARRIER = 1e-4
"""While the gap stays open, the barrier goes on falling to this share of what should have been enough."""
_R_RANGE = (1e-8, 1e6)
"""Balancing keeps the step size r between these values."""


class Assessment(NamedTuple):
    """A feasible plan for one supply with its deliveries, their cost, and a bound on the optimum."""

    storage: Array
    deliveries: Array | None
    """y, z and s: 3 x scenario x hospital x day. None stands for the cheapest ones."""
    cost: float
    bound: float


class SupplyHedging:
    """`consensus` is the common first stage (x, lambda). The `multipliers` are those of nonanticipativity."""

    def __init__(self, supply: Supply, options: Any) -> None:
        self.supply = supply
        self.options = options
        self.network = supply.network
        self.run = supply.run
        self.comm = supply.run.comm
        self.probability = supply.problem.probability
        prices = self.comm.sum(sum(share.expected(share.prices) for share in supply.shares))
        self.delivered_price = float(prices / len(supply.purchase_limits) + supply.transport.mean())
        lacking = np.diff(supply.penalty([0, supply.unit / 4], supply.unit))[0] / (supply.unit / 4)
        self.money = float(max(self.delivered_price, _PRICE_SHARE * supply.weights.mean() * lacking)) or 1.0
        """A typical price."""
        self.parts = self.run.map(NewtonSystems, supply.shares)
        self.count = len(self.network.holders)
        self.consensus = np.zeros(self.network.first_stage.stop - self.network.first_stage.start)
        self.multipliers = np.zeros((len(self.probability), len(self.consensus)))
        self.r = options.r
        self.barrier = supply.unit * self.money * options.inexact
        self.anderson = Anderson(self.comm)
        self.disagreement = self.movement = 0.0
        self.newton_steps = self.iterations = self._unchanged = 0
        self.is_settled = False
        """Whether the barrier is as low as the gap needs, so that only the hedging is left to converge."""

    def _follow_prices(self) -> None:
        """Keep `money` in step with what supplies are worth, which a steep penalty can put far above their price."""
        cells = self.network.chain[0]
        worth = sum(part.share.expected(np.abs(part.potential[:, cells])) for part in self.parts)
        self.money = max(self.delivered_price, _PRICE_SHARE * self.comm.sum(worth) / cells.size) or self.money

    @property
    def storage(self) -> Array:
        """The hedged plan for all hospitals, cut back to be feasible."""
        storage = np.zeros(len(self.supply.capacities))
        storage[self.network.holders] = self.consensus[: self.count]
        return shrink_to(np.minimum(storage, self.supply.capacities), self.supply.storage_limit, axis=0)

    def solve_subproblems(self, mu: float, goal: float) -> Array:
        """Each scenario's own first stage, from (33). The cost should end within `goal` of this supply's optimum."""
        network = self.network
        options = self.options
        self._lower_barrier(goal)
        stiffness = self.money / self.supply.unit if options.scale else 1.0
        primal_r, dual_r = np.zeros((2, network.arc_count))
        primal_r[network.deliveries] = options.r_recourse * stiffness
        primal_r[network.stored] = self.r * stiffness
        dual_r[network.stored.stop :] = options.r_dual / stiffness
        self.step_sizes = (primal_r + dual_r)[network.first_stage]
        self._previous = self.consensus + self.multipliers / self.step_sizes

        barrier = self.barrier / (self.supply.unit * self.money)
        tolerance = max(_LOOSENESS * math.sqrt(barrier), _EXACT)
        request = Request(self.consensus, primal_r, dual_r, self.money, mu, barrier, tolerance)
        found = self.run.map(lambda part: part.solve(request, self.multipliers), self.parts)
        self.newton_steps += sum(steps for _, steps in found)
        self.iterations += 1
        return np.concatenate([own for own, _ in found])

    def average(self, own: Array) -> None:
        """Move the consensus to the expectation of the scenarios' `own` first stages, and measure the residuals."""
        before = self.consensus
        self.consensus = self._mean(own)
        self.movement = float(np.linalg.norm((self.consensus - before)[: self.count]))
        self.disagreement = math.sqrt(self._mean((own - self.consensus)[:, : self.count] ** 2).sum())

    def accelerate(self) -> None:
        """The tuned preset's additions: extrapolate the iteration, and adapt the step size."""
        if self.options.accelerate and self.is_settled:
            # The multipliers have the mean zero, so this one sum determines both them and the consensus.
            r = self.step_sizes
            image = self.consensus + self.multipliers / r
            point = self.anderson.next(self._previous, image, self.probability[:, None] * r)
            self.consensus = self._mean(point)
            self.multipliers = r * (point - self.consensus)
        if self.options.adapt:
            self._balance()

    def _mean(self, values: Array) -> Array:
        return self.comm.sum(self.probability @ values)

    def _lower_barrier(self, goal: float) -> None:
        """The barrier costs about its own size for every arc, so it falls until that is a part of `goal`."""
        enough = _BARRIER_SHARE * goal / self.network.arc_count
        self.is_settled = self.barrier <= enough
        # If the hedging has converged and the gap is still open, the barrier must fall further.
        has_converged = (self.disagreement + self.movement) * self.money < goal
        is_stuck = has_converged and self.barrier > _LEAST_BARRIER * enough
        if self.iterations and (is_stuck or not self.is_settled):
            self.barrier *= _BARRIER_FALL
            self.anderson.reset()
        if self.iterations and self.options.scale and not self.is_settled:
            self._follow_prices()

    def _balance(self) -> None:
        """Raise r while the scenarios disagree more than their mean moves, and lower it in the opposite case."""
        self._unchanged += 1
        # Changes grow ever rarer, as convergence requires.
        if self.iterations < 2 or (self.is_settled and self._unchanged < self.iterations / 20):
            return
        ratio = self.disagreement / (self.movement + TINY)
        if not 1 / _IMBALANCE <= ratio <= _IMBALANCE:
            self.r = float(np.clip(self.r * (2 if ratio > 1 else 0.5), *_R_RANGE))
            self._unchanged = 0
            self.anderson.reset()

    def assess(self) -> Assessment:
        """The hedged plan with the subproblems' deliveries cut back to it, and the bound of their multipliers."""
        supply = self.supply
        storage = self.storage
        found = self.run.map(lambda part: part.share.assess(storage, part.flow, part.potential), self.parts)
        total = self.comm.sum(sum(sums for _, sums in found))
        cost = supply.reserve_prices @ storage + total[0]
        bound = total[1] + supply.cheapest_stock(total[2:])
        return Assessment(storage, np.hstack([deliveries for deliveries, _ in found]), cost, bound)

    def evaluate(self, storage: Array, gap: float) -> Assessment:
        """`storage` with its cheapest deliveries."""
        supply = self.supply
        problem = self.supply.problem
        count = len(problem.instance.supplies)
        parts = [part for part in problem.second_stages if part.block.plan_columns[0] % count == supply.index]
        cost = expected_cost(problem, np.repeat(storage, count), parts, self.run, gap)
        return Assessment(storage, None, supply.reserve_prices @ storage + self.comm.sum(cost), -math.inf)

    def residual_terms(self) -> tuple[Array, Array]:
        """The squared norms of min(w, G) and of w in (34): for the first stage, and for each scenario."""
        supply = self.supply
        holders = self.network.holders
        plan, lambdas = np.split(self.consensus, [self.count])
        terms, worths = zip(*self.run.map(lambda part: part.residual_terms(plan), self.parts), strict=True)
        gradient = supply.reserve_prices[holders] + lambdas[:-1] + lambdas[-1:] - self.comm.sum(sum(worths))
        slack = np.append(supply.capacities[holders] - plan, supply.storage_limit - plan.sum())
        violation = np.minimum(self.consensus, np.concatenate([gradient, slack[: len(lambdas)]]))
        return np.array([violation @ violation, self.consensus @ self.consensus]), np.hstack(terms)

    def solution(self) -> tuple[Array, Array]:
        """The subproblems' flows and potentials, with a row for each scenario."""
        flow = np.concatenate([part.share.unpack(part.flow) for part in self.parts])
        return flow, np.concatenate([part.share.unpack(part.potential) for part in self.parts])
