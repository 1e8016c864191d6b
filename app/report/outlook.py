"""For each supply: how likely it is to run out, when, how badly, and how much more stock would prevent it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance
from epistock.model.medical.shortage import ShortageRule
from epistock.model.two_stage.risk import CVaR
from epistock.solvers.result import Result
from epistock.studies.daily import need_and_shortage, ratio, scenario_weights
from epistock.studies.runner import medical_problem

NOTICEABLE = 1e-3
"""A day counts as short if more than this share of its need is lacking. Less may be a solver's tolerance."""
WORST_TENTH = CVaR(0.9)
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Outlook:
    """One supply in the scenarios that can happen."""

    case: Instance
    supply: int
    probability: Array
    need: Array
    """What the hospitals need together: scenario x day."""
    shortage: Array
    """What the hospitals lack together: scenario x day."""
    stock_lacking: Array
    """The further stock that would have met all demand, with the same deliveries: scenario x hospital."""

    @property
    def rule(self) -> ShortageRule:
        """How the supply's deliveries count against its demand."""
        return self.case.rules[self.supply]

    @cached_property
    def is_short(self) -> Array:
        """Whether the supply is short: scenario x day."""
        return self.shortage > NOTICEABLE * self.need

    @cached_property
    def runs_out(self) -> Array:
        """Whether it is short on some day, in each scenario."""
        return np.asarray(self.is_short.any(axis=1))

    @cached_property
    def chance(self) -> float:
        """The probability that the supply runs out."""
        return self.mean(self.runs_out)

    @property
    def severity(self) -> Array:
        """What ranks the scenarios: the sum of the daily shortages, in those in which it runs out."""
        return np.asarray(self.runs_out * self.shortage.sum(axis=1))

    @property
    def lacking_share(self) -> float:
        """The expected shortage as a share of the expected need, over all days."""
        return self.mean(self.shortage.sum(axis=1)) / (self.mean(self.need.sum(axis=1)) or 1)

    def first_day(self, level: float) -> str:
        """A quantile of the day on which it first runs out, among the scenarios in which it does."""
        firsts = self.is_short[self.runs_out].argmax(axis=1)
        return self.case.days[int(quantile(firsts, self.probability[self.runs_out], level))]

    @property
    def days_short(self) -> Array:
        """The number of days on which the supply is short, in each scenario."""
        return self.case.period_days * self.is_short.sum(axis=1)

    @property
    def peak_share(self) -> Array:
        """In each scenario, the share of the need that is lacking on the day when most units are."""
        peak = self.shortage.argmax(axis=1, keepdims=True)
        return np.take_along_axis(ratio(self.shortage, self.need), peak, axis=1)[:, 0]

    @property
    def unmet(self) -> Array:
        """In each scenario, the demand that is never met. For a reusable supply it is in unit-days."""
        return self._total(self.shortage)

    @property
    def demand(self) -> Array:
        """The whole demand in each scenario. For a reusable supply it is in unit-days."""
        return self._total(self.need)

    def top_up(self, level: float) -> Array:
        """More stock for each hospital, in whole packs, that meets all demand with at least this probability."""
        totals = self.stock_lacking.sum(axis=1) * self.runs_out
        is_covered = (totals > 0) & (totals <= quantile(totals, self.probability, level))
        pack = self.case.pack_size[self.supply] or 1
        return pack * np.ceil(self.stock_lacking[is_covered].max(axis=0, initial=0) / pack * (1 - _ROUNDING))

    def chance_with(self, extra: Array) -> float:
        """The most that `chance` could be with this much more stock at each hospital."""
        is_lacking = (self.stock_lacking * (1 - _ROUNDING) > extra).any(axis=1)
        return self.mean(is_lacking & self.runs_out)

    def mean(self, values: Array) -> float:
        """The mean of a value of each scenario."""
        return float(self.probability @ values)

    def tail_mean(self, values: Array) -> float:
        """Its mean over the tenth of the scenarios in which most is lacking, or 0 if the supply never runs out.

        Only those that run out count. The others would make a rare and severe shortage look mild.
        """
        weights = self.runs_out * WORST_TENTH.tail(self.severity, self.probability)
        return float(ratio(weights @ values, weights.sum()))

    def _total(self, daily: Array) -> Array:
        return self.rule.never_met(daily) * self.rule.days_served(self.case.period_days)


def outlooks(result: Result) -> list[Outlook]:
    """One for each supply."""
    problem = medical_problem(result, "The report")
    (chosen, weights), case, found = scenario_weights(problem), problem.instance, []
    for j, rule in enumerate(case.rules):
        need, short = (each[chosen] for each in need_and_shortage(result, j))
        lacking = rule.stock_against(short)
        found.append(Outlook(case, j, weights, need.sum(axis=1), short.sum(axis=1), lacking))
    return found


def quantile(values: Array, probability: Array, level: float) -> float:
    """The least of `values` that is not exceeded with probability `level`."""
    level = max(level - 1e-9, 0)  # nine times 0.1 falls just short of 0.9
    return float(np.quantile(values, level, weights=probability, method="inverted_cdf"))
