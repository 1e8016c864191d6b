"""How long the stock and the orders last, for each hospital and for all places together, and what to warn of."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from epistock.daily.season import Season, named_cells
from epistock.model.arrays import Array, long_table
from epistock.model.medical.decision import TOLERANCE
from epistock.model.medical.orders import Orders
from epistock.model.medical.shortage import ShortageRule
from epistock.studies.wording import amount, counted, listed


@dataclass(frozen=True, eq=False)
class Cover:
    """Tomorrow morning's stock against the forecast, if nothing more is ordered, given or moved."""

    season: Season
    units: Array
    """Hospital or warehouse x supply, as a count would find them."""
    orders: Orders
    """Those that are still to arrive. One that is overdue covers nothing."""
    demand: Array
    """Today's: hospital x supply."""
    shortage: Array
    """Today's: hospital x supply."""
    later: Array
    """The mean demand to come: hospital x supply x day."""

    def by_hospital(self) -> pd.DataFrame:
        """hospital, supply, in_stock, on_order and days_of_cover."""
        case = self.season.case
        hospitals = len(case.hospitals)
        columns = {
            "in_stock": self._in_stock[:hospitals],
            "on_order": self.orders.totals(self.units.shape)[:hospitals],
            "days_of_cover": self._periods(self._lacking(), self.later, self.shortage) * case.period_days,
        }
        return long_table(columns, case.axes("hospital", "supply"))

    def by_supply(self) -> pd.DataFrame:
        """The same for all places together, with today's demand and shortage."""
        case = self.season.case
        later = self.later.sum(axis=0, keepdims=True)
        shortage = self.shortage.sum(axis=0, keepdims=True)
        (periods,) = self._periods(self._lacking(pooled=True), later, shortage)
        columns = {
            "demand": self.demand.sum(axis=0),
            "shortage": shortage[0],
            "in_stock": self._in_stock.sum(axis=0),
            "on_order": self.orders.totals(self.units.shape).sum(axis=0),
            "days_of_cover": periods * case.period_days,
            "lasts_to_the_end": (periods == later.shape[2]) & (shortage[0] == 0),
        }
        return pd.DataFrame(columns, pd.Index(case.supplies, name="supply"))

    def at_risk(self) -> Array:
        """Where stock is gone before an order placed today could arrive: hospital x supply."""
        return np.asarray((self.shortage > 0) | self._lacking_before_arrival().any(axis=2))

    def warnings(self) -> list[str]:
        """Sentences on what is lacking today, what will be before an order can help, and what is overdue."""
        case = self.season.case
        sentences = []
        for j in np.flatnonzero(self.shortage.any(axis=0)).tolist():
            short = np.flatnonzero(self.shortage[:, j])
            places = listed([f"{case.hospitals[i]} ({amount(self.shortage[i, j])})" for i in short])
            sentences.append(
                f"{case.supplies[j]}: {amount(self.shortage[:, j].sum())} lacking today, at {places}."
            )
        lacking = self._lacking_before_arrival()
        days = self._periods(self._lacking(), self.later, self.shortage) * case.period_days
        gaps = np.zeros(len(case.supplies))
        for j in np.flatnonzero(lacking.any(axis=(0, 2))).tolist():
            gaps[j] = np.ceil(case.rules[j].stock_against(lacking[:, j]).sum())
        held = self.units[len(case.hospitals) :].sum(axis=0)
        # What the warehouses cannot make up for comes first.
        for j in np.argsort(held >= gaps, kind="stable").tolist():
            if gaps[j]:
                sentences.append(self._running_out(j, days[:, j], lacking[:, j], gaps[j], held[j]))
        overdue = self.orders.select(self.orders.due < 0)
        if len(overdue):
            sentences.append(
                f"Overdue, and no part of the cover: {named_cells(case, overdue.totals(self.units.shape))}."
            )
        return sentences

    def _running_out(self, j: int, days: Array, lacking: Array, gap: float, held: float) -> str:
        case = self.season.case
        soonest_first = [i for i in np.argsort(days, kind="stable") if lacking[i].any()]
        places = listed([f"{case.hospitals[i]} ({counted(round(days[i], 1), 'day')})" for i in soonest_first])
        sentence = (
            f"{case.supplies[j]}: the stock of {places} will be gone before an order placed today could arrive. "
            f"It takes {amount(gap)} more to last until {self.season.timeline.label(int(case.lead_periods[j]))}"
        )
        if not case.warehouses:
            return f"{sentence}."
        if held >= gap:
            return f"{sentence}, and the warehouses hold {amount(held)}."
        return f"{sentence}, but the warehouses hold {f'only {amount(held)}' if held else 'none'}."

    @property
    def _in_stock(self) -> Array:
        """The units without those in use, and without what a backlog is owed."""
        case = self.season.case
        is_reused = np.array([rule.is_reused for rule in case.rules])
        in_use = np.pad((self.demand - self.shortage) * is_reused, ((0, len(case.warehouses)), (0, 0)))
        return np.maximum(self.units - in_use, 0)

    def _lacking(self, pooled: bool = False) -> Array:
        """The shortages to come, as hospital x supply x day. If `pooled`, all places count as one."""
        case = self.season.case
        arrivals = self.orders.by_day(self.units.shape, self.later.shape[2] + 1)[..., 1:]
        tables = self.units, arrivals, self.later
        held, arrivals, later = (
            table.sum(axis=0, keepdims=True) if pooled else table[: len(case.hospitals)] for table in tables
        )
        by_supply = [
            _shortages(rule, held[:, j], arrivals[:, j], later[:, j]) for j, rule in enumerate(case.rules)
        ]
        return np.stack(by_supply, axis=1)

    def _lacking_before_arrival(self) -> Array:
        days = np.arange(1, self.later.shape[2] + 1)
        return np.asarray(self._lacking() * (days < self.season.case.lead_periods[:, None]))

    def _periods(self, lacking: Array, demand: Array, shortage: Array) -> Array:
        """The time until the first shortage, which is 0 where there is one today."""
        is_used_up = np.array([not rule.is_reused for rule in self.season.case.rules])
        is_before = np.cumsum(lacking, axis=2) == 0
        is_first = (lacking > 0) & (np.cumsum(lacking > 0, axis=2) == 1)
        met = np.divide(
            demand - lacking, demand, out=np.zeros(demand.shape), where=is_first & (demand > lacking)
        )
        return np.where(shortage > 0, 0, is_before.sum(axis=2) + met.sum(axis=2) * is_used_up)


def _shortages(rule: ShortageRule, held: Array, arrivals: Array, demand: Array) -> Array:
    """Place x day, if each place serves its own demand from what it holds and what arrives."""
    shortages = np.zeros(demand.shape)
    for t in range(demand.shape[1]):
        left = held + arrivals[:, t] - demand[:, t]
        shortages[:, t] = np.where(-left > TOLERANCE * (1 + demand[:, t]), -left, 0)
        if rule.is_reused:
            held = held + arrivals[:, t]
        elif rule.demand_accumulates:
            held = left
        else:
            held = np.clip(left, 0, np.inf if rule.keeps else held)
    return shortages
