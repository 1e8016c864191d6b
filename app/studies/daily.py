"""A result's deliveries, averaged over the scenarios or in one of them. Tables and figures start here."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import unknown
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.solution import MedicalSolution, Source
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
    sources: list[Source]
    """The ways in which units reach the hospitals or leave them, with their expected amounts."""
    shortage: Array
    worst_share: Array
    """Hospital x supply: the largest share of a day's need that is lacking in any scenario."""

    @property
    def delivered(self) -> Array:
        """u_ijt: all that arrives, less what is passed on."""
        return np.asarray(sum(source.sign * source.amounts for source in self.sources))

    @property
    def arriving(self) -> list[Source]:
        """The sources that bring something."""
        return [source for source in self.sources if source.sign > 0]

    def cover(self, supply: int) -> Array:
        """The need that each `arriving` source meets, over all hospitals: source x day.

        A hospital uses its units, and passes them on, in the mix that it has.
        """
        rule = self.case.rules[supply]
        arrivals = np.maximum([source.amounts[:, supply] for source in self.arriving], 0)
        passed_on = arrivals.sum(axis=0) - self.delivered[:, supply]
        met = self.need[:, supply] - self.shortage[:, supply]
        there = np.zeros(arrivals.shape[:2])
        cover = []
        for t in range(len(self.case.days)):
            there = there + arrivals[..., t] if rule.keeps else arrivals[..., t]
            there = there * np.maximum(1 - ratio(passed_on[:, t], there.sum(axis=0)), 0)
            used = there * ratio(met[:, t], there.sum(axis=0))
            cover.append(used.sum(axis=1))
            if rule.is_stored:
                there = there - used
        return np.transpose(cover)

    @property
    def obtained(self) -> Array:
        """Gamma of section 6.5: the day's deliveries, or of a reusable supply all that has arrived."""
        is_reused = np.array([rule.is_reused for rule in self.case.rules])
        return np.where(is_reused[:, None], self.delivered.cumsum(axis=2), self.delivered)

    @property
    def unmet(self) -> Array:
        """Hospital x supply: the demand that is never met."""
        return np.transpose([rule.never_met(self.shortage[:, j]) for j, rule in enumerate(self.case.rules)])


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


def solution_of(result: Result) -> MedicalSolution:
    """The tables of a medical result."""
    medical_problem(result, "This table")
    return cast(MedicalSolution, result._solution)


def need_and_shortage(result: Result, supply: int) -> tuple[Array, Array]:
    """The need and the shortage of one supply, without rounding errors: scenario x hospital x day."""
    problem = medical_problem(result, "This figure")
    need = problem.instance.rules[supply].need(problem.compiled.demand[:, :, supply])
    shortage = solution_of(result).shortage(supply)
    return need, np.where(shortage > _ROUNDING * need, np.minimum(shortage, need), 0)


def daily(result: Result, scenario: object = None, study: str = "This figure") -> Daily:
    """The amounts of `result`, in expectation or in the named scenario."""
    problem = medical_problem(result, study)
    case = problem.instance
    chosen, weights = scenario_weights(problem, scenario)

    def mean(values: Array) -> Array:
        return np.tensordot(weights, values[chosen], 1)

    patients = mean(problem.scenarios.patients)
    demand = mean(problem.compiled.demand)
    need = np.empty(case.shape)
    shortage = np.empty(case.shape)
    worst = np.empty(case.shape[:2])
    for j in range(len(case.supplies)):
        needs, short = need_and_shortage(result, j)
        need[:, j] = mean(needs)
        shortage[:, j] = mean(short)
        worst[:, j] = ratio(short, needs)[chosen].max(axis=(0, 2))
    sources = [source._replace(amounts=mean(source.amounts)) for source in solution_of(result).sources]
    return Daily(case, patients, demand, need, sources, shortage, worst)
