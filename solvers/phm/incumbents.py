"""The best solution and bound found for each supply, and the candidate that they add up to."""

import math

import numpy as np

from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.problem import MedicalProblem
from epistock.solvers.backend import Candidate
from epistock.solvers.phm.hedging import Assessment, SupplyHedging

_EVALUATION_PAUSE = 10
"""Evaluating a plan can cost as much as this many iterations, so it is done no more often."""
_EVALUATION_GAPS = (1e-13, 1e-3)
"""The tightest and the widest relative gap to which a plan is evaluated. Below the first lies rounding."""


class Incumbents:
    """Supplies are independent, so the best of each can be combined, whenever it was found."""

    def __init__(self, problem: MedicalProblem) -> None:
        self.storage = np.zeros(problem.instance.capacities.shape)
        self.amounts = np.zeros((3, len(problem.scenarios), *problem.instance.shape))
        count = len(problem.instance.supplies)
        self.costs = np.full(count, math.inf)
        self.bounds = np.full(count, -math.inf)
        self._evaluate_at = np.zeros(count, int)
        """The iteration of each supply at which its plan is next evaluated, or 0 until its barrier has settled."""

    def gap_per_supply(self, gap: float) -> float:
        """The absolute error that each supply may have, if all together are to be within the relative `gap`."""
        # Early costs are far too high to go by, so this takes the least that the optimum's size can be.
        return float(gap * max(self.bounds.sum(), -self.costs.sum(), 1.0) / len(self.costs))

    def is_open(self, j: int, goal: float) -> bool:
        """Whether the gap of supply j is not yet safely within `goal`."""
        return not self.costs[j] - self.bounds[j] <= 0.9 * goal

    def update(self, hedging: SupplyHedging, goal: float) -> None:
        """Record the iterate's own cost and bound, and now and then evaluate its plan."""
        j = hedging.supply.index
        iterations = hedging.iterations
        self.record(j, hedging.assess())
        if hedging.is_settled and not self._evaluate_at[j]:
            self._evaluate_at[j] = iterations + _EVALUATION_PAUSE
        is_total_open = (self.costs - self.bounds).sum() > goal * len(self.costs)
        if 0 < self._evaluate_at[j] <= iterations and is_total_open and self.is_open(j, goal):
            gap = np.clip(0.05 * goal / max(1.0, abs(self.costs[j])), *_EVALUATION_GAPS)
            self.record(j, hedging.evaluate(hedging.storage, gap))
            self._evaluate_at[j] = iterations + max(_EVALUATION_PAUSE, iterations // 4)

    def record(self, j: int, found: Assessment) -> None:
        """Keep whatever in `found` improves on supply j."""
        self.bounds[j] = np.fmax(self.bounds[j], found.bound)
        if found.cost < self.costs[j]:
            self.costs[j] = found.cost
            self.storage[:, j] = found.storage
            # The certificate finds the cheapest deliveries in place of any that are not numbers.
            self.amounts[:, :, :, j] = np.nan if found.deliveries is None else found.deliveries

    def candidate(self) -> Candidate:
        """The best plan, with its deliveries once every supply has some."""
        cost = float(self.costs.sum())
        deliveries = Deliveries(*self.amounts) if math.isfinite(cost) else None
        return Candidate(self.storage.copy(), cost, deliveries)
