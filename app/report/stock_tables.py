"""The report's tables of stock: what to buy, where it goes, and why a hospital gets none."""

from collections import Counter, defaultdict

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.report.outlook import NOTICEABLE, SupplyOutlook
from epistock.solvers.result import Result
from epistock.studies.daily import Daily, ratio
from epistock.studies.runner import cash_now
from epistock.studies.wording import amount, chance, counted, currency, listed, percent

_TRACE = 1e-5
"""A source that meets less than this share of the demand is an interior-point method's way of saying none."""

_NONE = 1e-6
"""An interior-point method leaves up to this share of a total where it means none."""
_FRACTION = 1e-3
"""An amount that is further than this from a whole number shows as a fraction."""
_ROUNDING = 1e-9

_NO_ROOM = {
    "capacity": "There is no room for more stock here.",
    "storage limit": "The storage limit allows no more.",
    "budget": "The budget allows no more.",
}


def hospital_names(case: Instance) -> list[str]:
    """The display names. Where two hospitals share one, their labels tell them apart."""
    uses = Counter(case.hospital_names)
    pairs = zip(case.hospital_names, case.hospitals, strict=True)
    return [f"{name} ({label})" if uses[name] > 1 else name for name, label in pairs]


def by_hospital(case: Instance, table: pd.DataFrame) -> pd.DataFrame:
    """A table with a row for each hospital, and perhaps then for each warehouse, under the display names."""
    names = [*hospital_names(case), *(f"{name} (warehouse)" for name in case.warehouses)][: len(table)]
    return table.set_axis(pd.Index(names, name="hospital"))


def by_supply(case: Instance, rows: dict[int, dict[str, object]]) -> pd.DataFrame:
    """A table from the cells of some supplies. Missing cells are blank."""
    names = case.supplies_with_units
    return pd.DataFrame(list(rows.values()), pd.Index([names[j] for j in rows], name="supply")).fillna("")


class StockTables:
    """The plan of a medical result."""

    def __init__(self, result: Result, problem: MedicalProblem) -> None:
        self.result = result
        self.problem = problem
        self.case = problem.instance
        case = self.case
        bought = result.storage.to_numpy()
        self.bought = np.where(bought > _NONE * np.maximum(bought.sum(axis=0), 1), bought, 0)
        self.costs = (bought * np.vstack([case.reserve_prices, case.warehouse_prices])).sum(axis=0)
        self.cash = cash_now(result)
        self.money = currency(problem)
        self.hospitals = hospital_names(case)

    @property
    def unpacked(self) -> list[str]:
        """The supplies that are bought in fractions of a unit."""
        is_broken = (np.abs(self.bought - self.bought.round()) > _FRACTION).any(axis=0) & (
            self.case.pack_size == 0
        )
        return [self.case.supplies[j] for j in np.flatnonzero(is_broken)]

    def purchases(self) -> pd.DataFrame:
        """The order for each supply."""
        case = self.case
        rows = {}
        for j, (total, pack) in enumerate(zip(self.bought.sum(axis=0), case.pack_size, strict=True)):
            row: dict[str, object] = {"units": amount(total)}
            if (case.pack_size * self.bought).any():
                row["packs"] = f"{amount(round(total / pack))} of {amount(pack)}" if pack and total else ""
            own, pooled = np.split(self.bought[:, j], [len(case.hospitals)])
            places = [[self.hospitals[i] for i in np.flatnonzero(own)]]
            places += [[case.warehouses[w] for w in np.flatnonzero(pooled)]]
            words = [
                names[0] if len(names) == 1 else counted(len(names), noun)
                for names, noun in zip(places, ("hospital", "warehouse"), strict=True)
                if names
            ]
            if len(words) == 2:
                words[1] = f"{chance(pooled.sum() / total)} in {words[1]}"
            rows[j] = row | {"cost": amount(self.costs[j] if total else 0), "where": ", ".join(words)}
        return by_supply(case, rows)

    def by_place(self) -> pd.DataFrame:
        """The units for each hospital and open warehouse, and below them the totals."""
        case = self.case
        table = self._of_places(self.bought)
        on_hand = self.problem.start.stock.sum(axis=0)
        sums = {"Total": self.bought.sum(axis=0), "On hand already": on_hand}
        sums |= {
            "Expected left over": self.result.left_over.sum().to_numpy(),
            "Storage limit": case.storage_limit,
        }
        if not on_hand.any():
            del sums["On hand already"]
        table = pd.concat([table, pd.DataFrame(list(sums.values()), list(sums), table.columns)])
        for j, total in enumerate(sums["Total"]):
            is_whole = total >= 1000 or not (self.bought[:, j].round(3) % 1).any()
            digits = 0 if is_whole else 1 if total >= 10 else 3
            table.isetitem(j, [f"{x:z,.{digits}f}" if x < np.inf else "∞" for x in table.iloc[:, j]])
        return table.rename_axis("place")

    def packs(self) -> pd.DataFrame | None:
        """`by_place` in packs, for the supplies that have them."""
        size = self.case.pack_size
        table = self._of_places(ratio(self.bought, size).round().astype(int)).iloc[:, np.flatnonzero(size)]
        return (
            pd.concat([table, table.sum().to_frame("Total").T]).rename_axis("place") if size.any() else None
        )

    def _of_places(self, values: Array) -> pd.DataFrame:
        case = self.case
        table = by_hospital(
            case, pd.DataFrame(values, columns=pd.Index(case.supplies_with_units, name="supply"))
        )
        return table[np.isin(case.places, [*case.hospitals, *self.result.open_warehouses])]

    def warehouses(self) -> pd.DataFrame:
        """The open warehouses, and whom they serve."""
        case = self.case
        shipments = self.result.shipments
        rows = {}
        axes = {"scenario": self.problem.scenario_names, **case.axes("warehouse", "hospital", "supply")}
        k, *cell = (pd.Index(labels).get_indexer(shipments[name]) for name, labels in axes.items())
        shipped = np.zeros((len(case.warehouses), *case.shape[:2]))
        np.add.at(shipped, tuple(cell), self.problem.probability[k] * shipments["amount"].to_numpy())
        for name in self.result.open_warehouses:
            w = case.warehouses.index(name)
            held = self.bought[len(case.hospitals) + w]
            prices = case.warehouse_prices[w]
            values = shipped[w] @ (prices if (shipped[w] @ prices).any() else np.ones(len(prices)))
            shares = ratio(values, values.sum())
            served = [i for i in np.argsort(-shares, kind="stable") if shares[i] > _NONE]
            serves = ", ".join(f"{self.hospitals[i]} ({chance(shares[i])})" for i in served)
            capacity = case.warehouse_capacities[w]
            volume = (held + case.warehouse_stock_on_hand[w]) @ case.volume
            rows[name] = {
                f"opening, {self.money}": amount(case.opening_costs[w]),
                f"stock, {self.money}": amount(held @ prices),
                "filled": percent(volume / capacity) if 0 < capacity < np.inf else "",
                "serves": serves or "nobody",
            }
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="warehouse"))

    def more(self, outlooks: list[SupplyOutlook], is_fresh: bool) -> pd.DataFrame:
        """The further stock that would make these supplies' shortages rare, or rarer still.

        No stock ends them in all that can be drawn, so on fresh scenarios the lowest chance aimed at is 1%.
        """
        # The chance aimed at, by the least from which that is a real step.
        aims = {0.2: 0.1, 0.02: 0.01} if is_fresh else {0.1: 0.1, 0: 0}
        rows: dict[int, dict[str, object]] = {}
        for outlook in outlooks:
            aim = next((aim for least, aim in aims.items() if outlook.chance > least + _ROUNDING), None)
            if aim is None:
                continue
            j = outlook.supply
            extra = outlook.top_up(1 - aim)
            rows[j] = {
                "more units": amount(extra.sum()),
                "cost": amount(float(extra @ self.case.reserve_prices[:, j])),
            }
            if len(outlook.probability) > 1:
                rows[j]["chance"] = f"{chance(outlook.chance)} → {chance(outlook.chance_with(extra))}"
            if limits := self._limits_against(j, extra):
                rows[j]["first raise"] = ", ".join(limits)
        return by_supply(self.case, rows)

    def _limits_against(self, j: int, extra: Array) -> list[str]:
        """The limits that this much more at each hospital would break."""
        case = self.case
        budget = np.inf if self.problem.budget is None else self.problem.budget
        held = self.bought[: len(extra), j] + case.stock_on_hand[:, j]
        uses = {
            "capacity": ((held + extra)[extra > 0], case.capacities[extra > 0, j]),
            "storage limit": (self.bought[:, j].sum() + extra.sum(), case.storage_limit[j]),
            "budget": (self.cash + extra @ case.reserve_prices[:, j], budget),
        }
        return [name for name, (use, limit) in uses.items() if np.any(use > limit * (1 + _ROUNDING))]

    def reasons(self, amounts: Daily, is_optimised: bool) -> pd.DataFrame:
        """Why no stock is bought for a hospital, and how it fares. Hospitals with the same reason share a row."""
        groups = defaultdict(list)
        supplies = self.case.supplies_with_units
        for j, i in np.argwhere(self.bought[: len(self.hospitals)].T == 0).tolist():
            groups[j, self._reason(amounts, i, j, is_optimised)].append(self.hospitals[i])
        rows = [
            ("all" if len(names) == len(self.hospitals) > 1 else ", ".join(names), reason)
            for (_, reason), names in groups.items()
        ]
        return pd.DataFrame(
            rows, pd.Index([supplies[j] for j, _ in groups], name="supply"), ["hospitals", "why"]
        )

    def _reason(self, amounts: Daily, i: int, j: int, is_optimised: bool) -> str:
        case = self.case
        demand = amounts.demand[i, j].sum()
        if not demand:
            return "There is no demand for it."
        used = [each.account.words for each in amounts.arriving if each.amounts[i, j].sum() > _TRACE * demand]
        is_short = amounts.worst_share[i, j] > NOTICEABLE
        if used == ["stock on hand"] and not is_short:
            return "The stock on hand is enough."
        unit = np.eye(1, len(self.hospitals), i)[0] * (case.pack_size[j] or 1)
        if limits := self._limits_against(j, unit):
            cause = " ".join(_NO_ROOM[limit] for limit in limits)
        elif is_optimised:
            cause = "Stock here would cost at least what it saves."
        else:
            cause = "This plan, which is not shown to be the best, puts no stock here."
        if used:
            return f"{cause} Demand is met {'in part' if is_short else 'in full'} from {listed(used)}."
        price = self.problem.prices[:, j].min() + case.transport_prices[i, j]
        penalty = case.penalties[i, j]
        highest = case.penalties[:, j].max()
        rival = f", against up to {amount(highest)} elsewhere" if highest > penalty else ""
        return (
            f"{cause} Nothing is delivered later either. The penalty here is {amount(penalty)}{rival}, "
            f"and a unit costs {amount(price)} or more to buy and bring."
        )
