"""What a plan leads to in each scenario, without the deliveries. It is small enough to keep for thousands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.accounts import Cost
from epistock.model.two_stage.risk import RiskMeasure
from epistock.report.intervals import error_of_mean
from epistock.report.outlook import SupplyOutlook, outlooks
from epistock.solvers.result import Result
from epistock.studies.daily import solution_of
from epistock.studies.runner import scenario_costs


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Each array has an entry for each scenario that can happen."""

    probability: Array
    total: Array
    """The cost, or in a maximisation minus the profit."""
    sign: int
    """1, or in a maximisation -1."""
    risk: RiskMeasure | None
    parts: dict[Cost, Array]
    """The named costs of a medical problem."""
    outlooks: list[SupplyOutlook]
    """The outlook of each supply of a medical problem."""

    @classmethod
    def of(cls, result: Result) -> "Outcomes":
        """The outcomes of a result that has a plan."""
        problem = result.problem
        likely = problem.probability > 0
        sign = 1 if result.sense == "min" else -1
        risk = None if problem.is_risk_neutral else problem.risk
        general = cls(problem.probability[likely], scenario_costs(result), sign, risk, {}, [])
        if not problem.has_patients:
            return general
        parts = {cost: values[likely] for cost, values in solution_of(result).costs_by_scenario().items()}
        return replace(general, parts=parts, outlooks=outlooks(result))

    @classmethod
    def joined(cls, batches: Sequence["Outcomes"]) -> "Outcomes":
        """The outcomes of several batches, in all of which the scenarios are equally likely."""
        total = np.concatenate([batch.total for batch in batches])
        by_supply = zip(*(batch.outlooks for batch in batches), strict=True)
        return replace(
            batches[0],
            probability=np.full(len(total), 1 / len(total)),
            total=total,
            parts={cost: np.concatenate([each.parts[cost] for each in batches]) for cost in batches[0].parts},
            outlooks=[SupplyOutlook.joined(each) for each in by_supply],
        )

    @property
    def objective(self) -> float:
        """The expected total or its risk measure, in the user's sense."""
        return self.sign * float(self._weights @ self.total)

    @property
    def standard_error(self) -> float:
        """The standard error of `objective`, if the scenarios are independent draws.

        A risk measure is a weighted sum of the sorted costs. By the delta method it varies like the mean of these
        costs, once each step between two of them is stretched by the weight of the upper one.
        """
        order = np.argsort(-self.total, kind="stable")[::-1]
        stretch = (self._weights / self.probability)[order]
        return error_of_mean(np.cumsum(stretch * np.diff(self.total[order], prepend=self.total.min())))

    @cached_property
    def _weights(self) -> Array:
        return self.risk.checked_weights(self.total, self.probability) if self.risk else self.probability
