"""The best solution and bound found for each supply, and the candidate that they add up to."""

import math

import numpy as np

from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.problem import MedicalProblem
from epistock.solvers.backend import Candidate
from epistock.solvers.phm.supply import Assessment


class Incumbents:
    """Supplies are independent, so the best of each can be combined, whenever it was found."""

    def __init__(self, problem: MedicalProblem) -> None:
        self.storage = np.zeros(problem.instance.capacities.shape)
        self.amounts = np.zeros((3, len(problem.scenarios), *problem.instance.shape))
        count = len(problem.instance.supplies)
        self.costs, self.bounds = np.full(count, math.inf), np.full(count, -math.inf)

    def record(self, j: int, found: Assessment) -> None:
        """Keep whatever in `found` improves on supply j."""
        self.bounds[j] = np.fmax(self.bounds[j], found.bound)
        if found.cost < self.costs[j]:
            self.costs[j], self.storage[:, j] = found.cost, found.storage
            # The certificate finds the cheapest deliveries in place of any that are not numbers.
            self.amounts[:, :, :, j] = np.nan if found.deliveries is None else found.deliveries

    def candidate(self) -> Candidate:
        """The best plan, with its deliveries once every supply has some."""
        cost = float(self.costs.sum())
        return Candidate(
            self.storage.copy(), cost, Deliveries(*self.amounts) if math.isfinite(cost) else None
        )
