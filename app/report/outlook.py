"""For each supply: how likely it is to run out, when, how badly, and how much more stock would prevent it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.accounts import Delivered
from epistock.model.medical.instance import Instance
from epistock.model.medical.shortage import ShortageRule
from epistock.model.two_stage.risk import CVaR
from epistock.report.intervals import margin, wilson_interval
from epistock.solvers.result import Result
from epistock.studies.daily import need_and_shortage, ratio, scenario_weights, solution_of
from epistock.studies.runner import medical_problem

NOTICEABLE = 1e-3
"""A day counts as short if more than this share of its need is lacking. Less may be a solver's tolerance."""
SUM_ROUNDING = 1e-9
"""A sum of probabilities may miss its value by this much: nine times 0.1 falls just short of 0.9."""
WORST_TENTH = CVaR(0.9)
_ROUNDING = 1e-7
_LEVEL_ROUNDING = 1e-5
"""A level that is missed by less is met to the solver's tolerance."""


@dataclass(frozen=True, eq=False)
class SupplyOutlook:
    """One supply in the scenarios that can happen."""

    case: Instance
    supply: int
    probability: Array
    need: Array
    """What the hospitals need together: scenario x day."""
    shortage: Array
    """What the hospitals lack together: scenario x day."""
    unrationed: Array
    """What they would lack if each served its demand as it comes, for as long as it has stock: scenario x day."""
    stock_lacking: Array
    """The further stock that would have met all demand, with the same deliveries: scenario x hospital."""

    @classmethod
    def joined(cls, batches: Sequence["SupplyOutlook"]) -> "SupplyOutlook":
        """One outlook from several batches, in all of which the scenarios are equally likely."""
        names = "need", "shortage", "unrationed", "stock_lacking"
        tables: dict[str, Any] = {
            name: np.vstack([getattr(each, name) for each in batches]) for name in names
        }
        count = len(tables["need"])
        return replace(batches[0], probability=np.full(count, 1 / count), **tables)

    @property
    def name(self) -> str:
        """The supply's."""
        return self.case.supplies[self.supply]

    @property
    def rule(self) -> ShortageRule:
        """How the supply's deliveries count against its demand."""
        return self.case.rules[self.supply]

    @cached_property
    def is_short(self) -> Array:
        """Whether the supply is gone, if it is not rationed: scenario x day."""
        is_worst = self.unrationed == self.unrationed.max(axis=1, keepdims=True)
        is_noticeable = self.unrationed > NOTICEABLE * self.need
        is_short = np.where(is_noticeable.any(axis=1, keepdims=True), is_noticeable, is_worst)
        return np.asarray(is_short & self.runs_out[:, None])

    @cached_property
    def runs_out(self) -> Array:
        """Whether it is short on some day, in each scenario."""
        return np.asarray((self.shortage > NOTICEABLE * self.need).any(axis=1))

    @cached_property
    def chance(self) -> float:
        """The probability that the supply runs out."""
        return self.mean(self.runs_out)

    @property
    def chance_range(self) -> tuple[float, float]:
        """A 95% interval for `chance`, if the scenarios are independent draws."""
        return wilson_interval(min(self.chance, 1), len(self.probability))

    @property
    def severity(self) -> Array:
        """What ranks the scenarios: the sum of the daily shortages, in those in which it runs out."""
        return np.asarray(self.runs_out * self.shortage.sum(axis=1))

    @property
    def lacking_share(self) -> float:
        """The expected shortage as a share of the expected need, over all days."""
        return self.mean(self.shortage.sum(axis=1)) / (self.mean(self.need.sum(axis=1)) or 1)

    @property
    def level(self) -> float:
        """The supply's service level, or 0."""
        return float(self.case.service_level[self.supply])

    @property
    def reached(self) -> float:
        """The share of the expected need that is met."""
        return 1 - self.lacking_share

    @property
    def misses_level(self) -> bool:
        """Whether less is met than the service level asks."""
        return self.reached < self.level - _LEVEL_ROUNDING

    @property
    def reached_margin(self) -> float:
        """Half the width of a 95% interval for `reached`, a ratio of two means, if the draws are independent."""
        need = self.need.sum(axis=1)
        return margin(self.shortage.sum(axis=1) - self.lacking_share * need) / (self.mean(need) or 1)

    @property
    def clearly_misses_level(self) -> bool:
        """Whether it misses the level by more than sampling error explains, if the draws are independent."""
        return self.misses_level and self.reached + self.reached_margin < self.level

    def first_day(self, level: float) -> str:
        """A quantile of the day on which it first runs out, among the scenarios in which it does."""
        firsts = self.is_short[self.runs_out].argmax(axis=1)
        return self.case.days[int(quantile(firsts, self.probability[self.runs_out], level))]

    @property
    def periods_short(self) -> Array:
        """The number of periods in which the supply is short, in each scenario."""
        return np.asarray(self.is_short.sum(axis=1))

    @property
    def peak_share(self) -> Array:
        """In each scenario, the share of the need that is lacking on the day when most units are."""
        peak = self.unrationed.argmax(axis=1, keepdims=True)
        return np.take_along_axis(ratio(self.unrationed, self.need), peak, axis=1)[:, 0]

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
        """The mean of `values` in the tenth of the scenarios that lack most, or 0 if the supply never runs out.

        Only those that run out count. The others would make a rare and severe shortage look mild.
        """
        weights = self.runs_out * WORST_TENTH.tail(self.severity, self.probability)
        return float(ratio(weights @ values, weights.sum()))

    def _total(self, daily: Array) -> Array:
        return self.rule.never_met(daily) * self.rule.days_served(self.case.period_days)


def outlooks(result: Result) -> list[SupplyOutlook]:
    """The outlook of each supply."""
    problem = medical_problem(result, "The report")
    chosen, weights = scenario_weights(problem)
    case = problem.instance
    held_back = _held_back(result)
    found = []
    for j, rule in enumerate(case.rules):
        need, short = (each[chosen] for each in need_and_shortage(result, j))
        # A unit that stays in service, or that clears a backlog, is never worth holding back.
        unrationed = short if rule.deliveries_accumulate else _postponed(short, held_back[chosen, :, j])
        need, unrationed = (each.sum(axis=1) for each in (need, np.minimum(unrationed, need)))
        found.append(
            SupplyOutlook(case, j, weights, need, short.sum(axis=1), unrationed, rule.stock_against(short))
        )
    return found


def _held_back(result: Result) -> Array:
    """The stock that is kept for a hospital's later days: scenario x hospital x supply x day.

    It is on the shelf, or will come from a stock or from another hospital. What comes from outside is not there yet.
    """
    ledger = solution_of(result).ledger
    held = ledger.model.read("on_shelf", ledger.columns)
    for entry in ledger.entries(Delivered):
        if entry.flow.leaves and entry.flow.joins:
            so_far = ledger.amounts(entry).cumsum(axis=3)
            held += entry.sign * (so_far[..., -1:] - so_far)
    return np.asarray(np.maximum(held, 0))


def _postponed(shortage: Array, held_back: Array) -> Array:
    """The shortages if nothing were held back for later days, which are the last axis. Their sum stays."""
    lacking = shortage.cumsum(axis=-1)
    postponed = np.maximum.accumulate(np.maximum(lacking - held_back, 0), axis=-1)
    postponed[..., -1] = lacking[..., -1]  # a shelf that is never used serves nobody
    return np.diff(postponed, axis=-1, prepend=0)


def quantile(values: Array, probability: Array, level: float) -> float:
    """The least of `values` that is not exceeded with probability `level`."""
    level = max(level - SUM_ROUNDING, 0)
    return float(np.quantile(values, level, weights=probability, method="inverted_cdf"))
