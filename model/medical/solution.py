"""A solution of the medical model as tables of hospitals, supplies and days."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from epistock.model.arrays import Array, long_table
from epistock.model.medical.accounts import PAPER_FLOWS, PENALTY, SHIPPED, TRANSFERRED, Cost, Delivered, Flow
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.instance import Instance
from epistock.model.medical.ledger import Ledger
from epistock.model.medical.service import expected_need, shares
from epistock.model.two_stage.solution import Solution

if TYPE_CHECKING:
    from epistock.model.medical.problem import MedicalProblem

_ROUNDING = 1e-12
"""Less than this share of a stock is not left over, but the error of subtracting all that was drawn."""

FROM_WAREHOUSE = Delivered("from_warehouse", "warehouses")
OTHER = Delivered("other", "the changed model's own sources")


class Source(NamedTuple):
    """One way in which units reach a hospital or leave it."""

    account: Delivered
    sign: int
    """1 for what arrives, and -1 for what is passed on."""
    amounts: Array
    """Scenario x hospital x supply x day."""


@dataclass(frozen=True, eq=False)
class MedicalSolution(Solution):
    """Every amount is read from the variables and expressions of the compiled model, by their labels."""

    problem: "MedicalProblem"

    @property
    def case(self) -> Instance:
        """The problem's case."""
        return self.problem.instance

    @cached_property
    def storage(self) -> pd.DataFrame:
        """x_ij, and below it v_wj: hospital or warehouse x supply."""
        amounts = self.problem.plans.stock(self.first_stage.to_numpy())
        places = pd.Index(self.case.places, name="hospital")
        return pd.DataFrame(amounts, places, pd.Index(self.case.supplies, name="supply"))

    @cached_property
    def open_warehouses(self) -> list[str]:
        """The open warehouses that hold something or are paid for."""
        case = self.case
        holds = self.ledger.start.stock[len(case.hospitals) :].any(axis=1) if case.warehouses else False
        is_open = self.problem.plans.is_open(self.first_stage.to_numpy()) & (holds | (case.opening_costs > 0))
        return [name for name, is_listed in zip(case.warehouses, is_open, strict=True) if is_listed]

    @cached_property
    def ledger(self) -> Ledger:
        """The flows by account."""
        start = self.problem.start.with_stock(self.storage.to_numpy())
        return Ledger(self.problem.compiled, start, self.recourse.take, self.problem.probability)

    @cached_property
    def delivery_arrays(self) -> Deliveries:
        """y, z, s and the shipments. A hospital uses up its own stock before it draws on a warehouse."""
        model = self.problem.compiled
        purchased, donated, drawn = (model.read(flow.variable, self.recourse.take) for flow in PAPER_FLOWS)
        if not self.case.warehouses:
            return Deliveries(purchased, donated, drawn)
        shipped = self.ledger.shipments.received
        return Deliveries(purchased, donated, drawn - shipped, shipped)

    @cached_property
    def sources(self) -> list[Source]:
        """All that makes up a hospital's deliveries u_ijt."""
        arrays = self.delivery_arrays
        found = []
        for entry in self.ledger.entries(Delivered):
            assert isinstance(entry.end, Delivered)
            is_papers = entry.flow in PAPER_FLOWS
            amounts = getattr(arrays, entry.flow.variable) if is_papers else self.ledger.amounts(entry)
            found.append(Source(entry.end, entry.sign, amounts))
        if arrays.from_warehouse is not None:
            found.insert(len(PAPER_FLOWS), Source(FROM_WAREHOUSE, 1, arrays.from_warehouse))
        if self.problem.has_unlabelled_parts and (other := self.ledger.unexplained()) is not None:
            found.append(Source(OTHER, 1, other))
        return found

    @cached_property
    def shipments(self) -> pd.DataFrame:
        """One row for each scenario, warehouse, hospital, supply and day on which something is shipped."""
        if not self.case.warehouses:
            columns = ["scenario", "warehouse", "hospital", "supply", "day"]
            return pd.DataFrame(columns=columns).assign(amount=np.zeros(0))
        return self.ledger.shipments.table(self.scenario_names)

    @cached_property
    def transfers(self) -> pd.DataFrame:
        """One row for each scenario, sender, receiver, supply and day on which something is lent."""
        if not self.case.has_lending:
            return pd.DataFrame(columns=["scenario", "from", "to", "supply", "day"]).assign(
                amount=np.zeros(0)
            )
        return self._listing(TRANSFERRED)

    def demand(self, supply: int) -> Array:
        """d_ijt of one supply: scenario x hospital x day."""
        return self.problem.compiled.demand[:, :, supply]

    def shortage(self, supply: int) -> Array:
        """max(M, 0) of one supply: scenario x hospital x day."""
        return np.maximum(self.problem.compiled.shortage(supply, self.recourse.take), 0)

    def hospital_costs(self) -> Array:
        """F_i of (3): scenario x hospital."""
        return self.problem.compiled.hospital_costs(self.recourse.take())

    def costs_by_scenario(self) -> dict[Cost, Array]:
        """Each named part of the objective in each scenario."""
        point = self.first_stage.to_numpy(), self.recourse.take()
        return {cost: form.objective(*point) for cost, form in self.problem.compiled.costs.items()}

    @property
    def other_decisions(self) -> pd.Series:
        """The first-stage variables that `storage` does not settle."""
        return self.first_stage.iloc[self.problem.plans.other_columns]

    @cached_property
    def deliveries(self) -> pd.DataFrame:
        """One row for each scenario, hospital, supply and day."""
        axes = {"scenario": self.scenario_names, **self.case.axes("hospital", "supply", "day")}
        columns = {"demand": self.problem.compiled.demand}
        columns |= {source.account.heading: source.amounts for source in self.sources}
        columns["shortage"] = np.stack([self.shortage(j) for j in range(len(self.case.supplies))], axis=2)
        if OTHER.heading in columns:  # it goes last, so that the other columns keep their places
            columns[OTHER.heading] = columns.pop(OTHER.heading)
        return long_table(columns, axes)

    @property
    def second_stage(self) -> pd.DataFrame:
        return self.deliveries

    @cached_property
    def unmet(self) -> pd.DataFrame:
        """By supply, the expected demand over all hospitals and days, and how much of it is never met."""
        expected = self.ledger.expected
        rows = []
        for j, rule in enumerate(self.case.rules):
            demand = expected(self.demand(j).sum(axis=(1, 2)))
            unmet = expected(rule.never_met(self.shortage(j)).sum(axis=1))
            rows.append([float(demand), float(unmet)])
        table = pd.DataFrame(rows, self.storage.columns, ["demand", "unmet"])
        return table.assign(share=(table["unmet"] / table["demand"].where(table["demand"] > 0)).fillna(0.0))

    @cached_property
    def service(self) -> pd.DataFrame:
        """For each supply with a service level: the `level`, what is `reached`, and the `implied_penalty`.

        That is the price of a unit of unmet demand at which the level would be chosen freely. It is NaN where the
        plan cannot reach the level.
        """
        case = self.case
        prices = dict(self.problem.shortage_prices or {})
        if self.multipliers:
            rows = self.problem.compiled.form.expected
            assert rows
            names = zip(rows.labels.indices, rows.names, strict=True)
            prices = {index[0]: self.multipliers[name] for index, name in names}
        table = {}
        for j in np.flatnonzero(case.service_level).tolist():
            need = expected_need(self.problem, j)
            unmet = float(self.ledger.expected(self.shortage(j).sum(axis=(1, 2))))
            reached = 1 - unmet / need if need else 1.0
            table[case.supplies[j]] = [case.service_level[j], reached, prices.get(case.supplies[j], np.nan)]
        columns = ["level", "reached", "implied_penalty"]
        found = pd.DataFrame(list(table.values()), pd.Index(list(table), name="supply"), columns, float)
        return found.replace(np.inf, np.nan)

    @property
    def notes(self) -> list[str]:
        if np.inf not in self.multipliers.values():
            return []
        missed = self.service[self.service["implied_penalty"].isna()]
        return [
            f"This plan cannot reach the service level of {supply}: at best it meets {shares(reached, level)}."
            for supply, level, reached in zip(missed.index, missed["level"], missed["reached"], strict=True)
        ]

    @cached_property
    def left_over(self) -> pd.DataFrame:
        """The expected stock that is never drawn, with that on hand: hospital or warehouse x supply."""
        left = self.ledger.last_state.stock
        is_left = left > _ROUNDING * self.ledger.start.stock
        return pd.DataFrame(np.where(is_left, left, 0.0), self.storage.index, self.storage.columns)

    @cached_property
    def smoothing_cost(self) -> float:
        smooth = self.problem.compiled.costs[PENALTY]
        if not any(term.mu for term in smooth.convex):
            return 0.0
        exact = replace(smooth, convex=tuple(replace(term, mu=0.0) for term in smooth.convex))
        point = np.zeros(smooth.plan_size), self.recourse.take(np.arange(smooth.recourse_size))
        return float(self.ledger.expected(smooth.objective(*point) - exact.objective(*point)))

    def plan_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"storage": self.storage}
        if self.problem.plans.has_other_decisions:
            tables |= super().plan_tables()
        return tables

    def recourse_tables(self) -> dict[str, pd.DataFrame]:
        listed = (flow for flow in self.problem.compiled.flows if flow.table)
        return {"deliveries": self.deliveries} | {flow.table: self._listing(flow) for flow in listed}

    def _listing(self, flow: Flow) -> pd.DataFrame:
        return self.shipments if flow == SHIPPED else self.ledger.listing(flow, self.scenario_names)

    def json_items(self) -> dict[str, Any]:
        items = super().json_items() if self.problem.plans.has_other_decisions else {}
        items["storage"] = self.storage.to_dict("index")
        items["left_over"] = self.left_over.to_dict("index")
        if self.case.warehouses:
            items["open_warehouses"] = self.open_warehouses
        if self.case.service_level.any():
            items["service"] = self.service.astype(object).where(self.service.notna(), None).to_dict("index")
        return items

    def summary_tables(self, costs: pd.DataFrame) -> dict[str, pd.DataFrame]:
        case = self.case
        held = self.storage.loc[[*case.hospitals, *self.open_warehouses]]
        heading = "Stock to buy, beside that on hand" if self.problem.start.stock.any() else "Stock to hold"
        if case.warehouses:
            heading += f", with {len(self.open_warehouses)} of {len(case.warehouses)} warehouses open"
        stock = pd.concat([held, self.left_over.sum().to_frame("expected left over").T])
        stock = stock.set_axis(case.supplies_with_units, axis=1).rename_axis(None)
        unmet = self.unmet.rename_axis(None)
        unmet = unmet.map("{:,.0f}".format).assign(share=unmet["share"].map("{:.1%}".format))
        tables = {
            heading: stock.map("{:,.1f}".format),
            "Expected cost": costs.set_axis([case.settings.get("currency", "amount")], axis=1),
            "Expected unmet demand, over all hospitals and days": unmet,
        }
        if case.service_level.any():
            service = self.service.rename_axis(None)
            shown = service[["level", "reached"]].map("{:.2%}".format)
            shown["implied penalty"] = service["implied_penalty"].map("{:,.2f}".format).replace("nan", "-")
            tables["Service levels"] = shown
        return tables
