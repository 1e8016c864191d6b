"""A result's deliveries, averaged over the scenarios or in one of them. Tables and figures start here."""

from dataclasses import dataclass

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import unknown
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.solvers.result import Result
from epistock.studies.runner import medical_problem

_ROUNDING = 1e-6
"""A shortage below this share of the need is the solver's tolerance."""


@dataclass(frozen=True, eq=False)
class Daily:
    """Expected amounts, each hospital x supply x day unless it says otherwise."""

    case: Instance
    patients: Array
    """Hospital x day."""
    demand: Array
    need: Array
    """The demand, or under a backlog the demand so far."""
    purchased: Array
    donated: Array
    from_stock: Array
    from_warehouse: Array
    shortage: Array
    worst_share: Array
    """Hospital x supply: the largest share of a day's need that is lacking in any scenario."""

    @property
    def delivered(self) -> Array:
        """y + z + s, and what warehouses ship."""
        return self.purchased + self.donated + self.from_stock + self.from_warehouse

    def cover(self, supply: int) -> Array:
        """The need that each source meets, over all hospitals: source x day.

        The sources are purchases, donations, own stock and warehouses. A hospital uses them in the mix that it has.
        """
        sources = self.purchased, self.donated, self.from_stock, self.from_warehouse
        available = self.case.rules[supply].cover(np.array([each[:, supply] for each in sources]))
        used, taken = self.need[:, supply] - self.shortage[:, supply], np.empty(available.shape)
        for t in range(len(self.case.days)):
            if t and self.case.kinds[supply] == "storable":
                available[:, :, t] += available[:, :, t - 1] - taken[:, :, t - 1]
            taken[:, :, t] = available[:, :, t] * ratio(used[:, t], available[:, :, t].sum(axis=0))
        return taken.sum(axis=1)

    @property
    def obtained(self) -> Array:
        """Gamma of section 6.5: the day's deliveries, or of a reusable supply all that has arrived."""
        is_reusable = np.equal(self.case.kinds, "reusable")[:, None]
        return np.where(is_reusable, self.delivered.cumsum(axis=2), self.delivered)

    @property
    def unmet(self) -> Array:
        """Hospital x supply: the demand that is never met. Of a backlog, that is what remains at the end."""
        is_backlog = np.array([rule.demand_accumulates for rule in self.case.rules])
        return np.where(is_backlog, self.shortage[:, :, -1], self.shortage.sum(axis=2))


def ratio(part: Array, whole: Array, empty: float = 0.0) -> Array:
    """part / whole, or `empty` where the whole is zero."""
    part, whole = np.broadcast_arrays(part, whole)
    return np.divide(part, whole, out=np.full(part.shape, empty), where=whole > 0)


def scenario_weights(problem: MedicalProblem, scenario: object = None) -> tuple[Array | slice, Array]:
    """The scenarios to average over and their weights: all that can happen, or the one of this name."""
    if scenario is None:
        likely = problem.probability > 0
        return slice(None) if likely.all() else np.flatnonzero(likely), problem.probability[likely]
    if str(scenario) not in problem.scenario_names:
        raise unknown("scenario", scenario, problem.scenario_names)
    return np.array([problem.scenario_names.index(str(scenario))]), np.ones(1)


def need_and_shortage(result: Result, supply: int) -> tuple[Array, Array]:
    """Those of one supply, without rounding errors: scenario x hospital x day."""
    problem = medical_problem(result, "This figure")
    need = problem.instance.rules[supply].need(problem.compiled.demand[:, :, supply])
    shortage = problem.compiled.shortage(supply, result._solution.recourse.take)
    return need, np.where(shortage > _ROUNDING * need, np.minimum(shortage, need), 0)


def daily(result: Result, scenario: object = None, study: str = "This figure") -> Daily:
    """The amounts of `result`, in expectation or in the named scenario."""
    problem = medical_problem(result, study)
    case, arrays = problem.instance, result.delivery_arrays
    chosen, weights = scenario_weights(problem, scenario)

    def mean(values: Array) -> Array:
        return np.tensordot(weights, values[chosen], 1)

    patients = mean(problem.scenarios.patients)
    demand = mean(problem.compiled.demand)
    need, shortage, worst = np.empty(case.shape), np.empty(case.shape), np.empty(case.shape[:2])
    for j in range(len(case.supplies)):
        needs, short = need_and_shortage(result, j)
        need[:, j], shortage[:, j] = mean(needs), mean(short)
        worst[:, j] = ratio(short, needs)[chosen].max(axis=(0, 2))
    purchased, donated, from_stock = map(mean, (arrays.purchased, arrays.donated, arrays.from_stock))
    shipped = np.zeros(case.shape) if arrays.from_warehouse is None else mean(arrays.from_warehouse)
    return Daily(case, patients, demand, need, purchased, donated, from_stock, shipped, shortage, worst)
