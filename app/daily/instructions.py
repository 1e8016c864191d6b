"""The answer of `today`: its tables, and how it prints."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epistock.daily.season import Season
from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios
from epistock.solvers.summary import Summarised, Summary
from epistock.studies.wording import amount, counted

TABLES = (
    "orders",
    "send",
    "transfers",
    "cover",
    "hospital_cover",
    "forecast",
    "stock",
    "on_order",
    "deliveries",
)
FILES = (*(f"{name}.csv" for name in TABLES), "today.html", "today.json")

_DAYS_SHOWN = 1, 7, 14, 28
"""The summary has the forecast for this many days ahead."""


@dataclass(frozen=True, eq=False, repr=False)
class Instructions(Summarised):
    """What to do today."""

    case: Instance
    day: str
    policy: str
    orders: pd.DataFrame
    """supply, hospital, amount, cost, and the day on which it arrives."""
    send: pd.DataFrame
    """supply, hospital, source and amount: all that reaches a hospital's wards today, but for `transfers`."""
    cover: pd.DataFrame
    """By supply: today's demand and shortage, the stock and orders that remain, and the days that those last."""
    deliveries: pd.DataFrame
    """The days on record and the orders on their way. After a plan, it is tomorrow's `delivered` once corrected."""
    transfers: pd.DataFrame
    """supply, from, to and amount: what one hospital lends another today."""
    hospital_cover: pd.DataFrame
    """hospital, supply, in_stock, on_order and days_of_cover."""
    forecast: pd.DataFrame
    """hospital, day, and the low, mean and high numbers of patients that today's decisions were made for."""
    stock: pd.DataFrame
    """What is expected tomorrow morning, as place x supply. Corrected, it is tomorrow's `stock`."""
    on_order: pd.DataFrame
    """hospital, supply, arrives and units. Corrected, it is tomorrow's `on_order`."""
    warnings: Sequence[str]
    """What is lacking today, what will be before an order can arrive, and what is overdue."""
    notices: Sequence[str]
    """What was assumed, or left out of the inputs."""
    _season: Season
    _paths: Scenarios
    """The forecast on the observed days and the horizon."""
    _basis: str
    """A sentence on where the forecast comes from."""
    _moves: dict[str, pd.DataFrame]
    """What `send` and `transfers` hold, apart by who has to act, under headings."""
    _at_risk: Array
    _morning: dict[str, pd.DataFrame]
    """The tables that give this morning again."""

    def tables(self) -> dict[str, pd.DataFrame]:
        """What `--out` writes."""
        return {name: getattr(self, name) for name in TABLES}

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        answer: dict[str, Any] = {"day": self.day, "policy": self.policy}
        for name, table in self.tables().items():
            if name != "deliveries":
                answer[name] = table.to_dict("index") if table.index.name else table.to_dict("records")
        return answer | {"warnings": list(self.warnings), "notices": list(self.notices)}

    @property
    def _horizon(self) -> int:
        return len(self._paths.labels[2]) - 1 + self._season.first

    @property
    def _verdict(self) -> str:
        if not len(self.orders):
            return "Order nothing today."
        money = f"{self.orders['cost'].sum():,.2f} {self.case.settings.get('currency', '')}".rstrip()
        return f"Today's orders cost {money}, without transport."

    def _by_supply(self, table: pd.DataFrame) -> pd.DataFrame:
        """The amounts of a long table as text, with a column for each supply that it has."""
        case = self.case
        rows = [name for name in ("from", "to", "hospital") if name in table]
        places = {name: pd.Categorical(table[name], case.places) for name in rows}
        wide = table.assign(**places).pivot_table("amount", rows, "supply", "sum", observed=True)
        present = [supply for supply in case.supplies if supply in wide]
        texts = wide[present].map(lambda value: "" if np.isnan(value) else amount(value))
        return texts.rename(
            columns=dict(zip(case.supplies, case.supplies_with_units, strict=True))
        ).rename_axis(columns=None)

    def _order_form(self) -> pd.DataFrame:
        """Today's orders as hospital x supply, above their day of arrival."""
        form = self._by_supply(self.orders)
        arrives = self.orders.groupby("supply", sort=False)["arrives"].first().tolist()
        return pd.concat([form, pd.DataFrame([arrives], ["arrives"], form.columns)])

    def _days(self, days: float, is_short: bool = False) -> str:
        """Days of cover as text. A plus sign means to the end of the horizon."""
        lasts = days >= self._horizon * self.case.period_days and not is_short
        return f"{days:,.0f}+" if lasts else f"{days:,.1f}"

    def _days_by_hospital(self) -> pd.DataFrame:
        """Days of cover as text, with a mark where an order would come too late."""
        days = self.hospital_cover["days_of_cover"].to_numpy().reshape(self._at_risk.shape)
        texts = np.vectorize(self._days, otypes=[object])(days, self._at_risk)
        marked = np.where(self._at_risk, "! " + texts, texts)
        return pd.DataFrame(marked, list(self.case.hospitals), list(self.case.supplies))

    def _totals(self) -> pd.DataFrame:
        """`cover` as text."""
        table = self.cover.drop(columns=["days_of_cover", "lasts_to_the_end"]).map(amount)
        table["days_of_cover"] = list(
            map(self._days, self.cover["days_of_cover"], self.cover["shortage"] > 0)
        )
        return table.set_axis(table.columns.str.replace("_", " "), axis=1).set_axis(
            self.case.supplies_with_units
        )

    def _patients_ahead(self) -> pd.DataFrame:
        """The patients in all hospitals as text: today, and on a few days of the forecast."""
        steps = {min(int(np.ceil(days / self.case.period_days)), self._horizon) for days in _DAYS_SHOWN}
        offsets = sorted(steps | {0})
        totals = self._paths.patients.sum(axis=1)[:, np.array(offsets) - self._season.first]
        columns = {
            "low": totals.min(axis=0),
            "mean": self._paths.probability @ totals,
            "high": totals.max(axis=0),
        }
        table = pd.DataFrame(columns, list(map(self._season.timeline.label, offsets)))
        return table.map(lambda value: amount(round(value, 0 if value >= 100 else 1)))

    def _summary(self) -> Summary:
        tables = {"Order today": self._order_form()} if len(self.orders) else {}
        tables |= {heading: self._by_supply(table) for heading, table in self._moves.items()}
        tables[
            "Days of cover by hospital (! is gone before an order could arrive, + outlasts the horizon)"
        ] = self._days_by_hospital()
        tables["Cover of all places together after today, without further orders or donations"] = (
            self._totals()
        )
        tables["Forecast of the patients in all hospitals"] = self._patients_ahead()
        ahead = counted(self._horizon * self.case.period_days, "day")
        title = f"{self.case.name}: {self.day}, policy {self.policy}, planned {ahead} ahead"
        warnings = "\n".join(f"Warning: {sentence}" for sentence in self.warnings)
        return Summary(title, warnings, tables, [self._basis, self._verdict])
