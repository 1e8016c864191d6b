"""A solution of the medical model as tables of hospitals, supplies and days."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epistock.model.arrays import Array, long_table
from epistock.model.medical.compiled import CompiledModel
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.instance import Instance
from epistock.model.medical.plans import first_stage_of
from epistock.model.two_stage.solution import Solution


@dataclass(frozen=True, eq=False)
class MedicalSolution(Solution):
    """Every amount is read from the variables and expressions of the compiled model."""

    case: Instance
    probability: Array
    compile: Callable[[], CompiledModel]
    """Called late, since an MPI rank has compiled its own scenarios only."""

    @cached_property
    def storage(self) -> pd.DataFrame:
        """x_ij, and below it v_wj: hospital or warehouse x supply."""
        shape = len(self.case.places), len(self.case.supplies)
        amounts = self.first_stage.to_numpy()[: np.prod(shape)].reshape(shape)
        places, supplies = (
            pd.Index(self.case.places, name="hospital"),
            pd.Index(self.case.supplies, name="supply"),
        )
        return pd.DataFrame(amounts, places, supplies, copy=True)

    @cached_property
    def open_warehouses(self) -> list[str]:
        """Those that hold something or are paid for."""
        case = self.case
        is_open = self.first_stage.to_numpy()[self.storage.size :][: len(case.warehouses)] > 0.5
        is_open &= self.storage.to_numpy()[len(case.hospitals) :].any(axis=1) | (case.opening_costs > 0)
        return [name for name, is_listed in zip(case.warehouses, is_open, strict=True) if is_listed]

    @cached_property
    def delivery_arrays(self) -> Deliveries:
        """y, z, s and the shipments. A hospital uses up its own stock before it draws on a warehouse."""
        amounts = self.recourse.take(np.arange(3 * np.prod(self.case.shape))).reshape(-1, 3, *self.case.shape)
        purchased, donated, drawn = amounts.swapaxes(0, 1)
        if not self.case.warehouses:
            return Deliveries(purchased, donated, drawn)
        own = np.maximum(drawn.sum(axis=3) - self._shipped.sum(axis=1), self._own_stock)
        shipped = _share_between(drawn, own, np.inf)
        return Deliveries(purchased, donated, drawn - shipped, shipped)

    @cached_property
    def shipments(self) -> pd.DataFrame:
        """One row for each scenario, warehouse, hospital, supply and day on which something is shipped."""
        case, received, parts = self.case, self.delivery_arrays.from_warehouse, []
        for w in range(len(case.warehouses)):
            assert received is not None
            at = np.nonzero(amounts := _share_between(received, *self._turns[:, :, w]))
            parts.append(np.column_stack([at[0], np.full(len(at[0]), w), *at[1:], amounts[at]]))
        rows = np.concatenate([np.zeros((0, 6)), *parts])
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        axes = {"scenario": self.scenario_names, **case.axes("warehouse", "hospital", "supply", "day")}
        labels = {name: np.array(axes[name], object)[rows[:, n].astype(int)] for n, name in enumerate(axes)}
        return pd.DataFrame({**labels, "amount": rows[:, 5]})

    @cached_property
    def _own_stock(self) -> Array:
        return self.storage.to_numpy()[: len(self.case.hospitals)] + self.case.stock_on_hand

    @cached_property
    def _shipped(self) -> Array:
        """The variable `from_warehouse`: scenario x warehouse x hospital x supply."""
        routes, count = np.isfinite(self.case.warehouse_distances), len(self.scenario_names)
        shipped = np.zeros((count, *routes.shape, len(self.case.supplies)))
        amounts = self.recourse.take(self.compile().columns["from_warehouse"])
        shipped[:, routes] = amounts.reshape(count, routes.sum(), len(self.case.supplies))
        return shipped

    @cached_property
    def _turns(self) -> Array:
        """How much a hospital has received when a warehouse's turn begins and ends. The nearest comes first."""
        km = self.case.warehouse_distances
        rank = km.argsort(axis=0, kind="stable").argsort(axis=0)
        before = np.einsum("wvi,kvij->kwij", rank[:, None] > rank, self._shipped, optimize=True)
        return np.array([before, before + self._shipped])

    def demand(self, supply: int) -> Array:
        """d_ijt of one supply: scenario x hospital x day."""
        return self.compile().demand[:, :, supply]

    def shortage(self, supply: int) -> Array:
        """max(M, 0) of one supply: scenario x hospital x day."""
        return np.maximum(self.compile().shortage(supply, self.recourse.take), 0)

    @cached_property
    def deliveries(self) -> pd.DataFrame:
        """One row for each scenario, hospital, supply and day."""
        axes = {"scenario": self.scenario_names, **self.case.axes("hospital", "supply", "day")}
        amounts = {
            "demand": self.compile().demand,
            **{name: each for name, each in vars(self.delivery_arrays).items() if each is not None},
            "shortage": np.stack([self.shortage(j) for j in range(len(self.case.supplies))], axis=2),
        }
        return long_table(amounts, axes)

    @property
    def second_stage(self) -> pd.DataFrame:
        return self.deliveries

    @cached_property
    def unmet(self) -> pd.DataFrame:
        """By supply, the expected demand over all hospitals and days, and how much of it is never met."""
        rows = []
        for j, rule in enumerate(self.case.rules):
            short = self.shortage(j)[
                :, :, -1 if rule.demand_accumulates else 0 :
            ]  # a backlog may be met later
            rows.append([self._expected(amount.sum(axis=(1, 2))) for amount in (self.demand(j), short)])
        table = pd.DataFrame(rows, self.storage.columns, ["demand", "unmet"])
        return table.assign(share=(table["unmet"] / table["demand"].where(table["demand"] > 0)).fillna(0.0))

    @cached_property
    def left_over(self) -> pd.DataFrame:
        """The expected stock that is never drawn, with that on hand: hospital or warehouse x supply."""
        by_supply = np.arange(3 * np.prod(self.case.shape)).reshape(3, *self.case.shape)[2].swapaxes(0, 1)
        totals = (self.recourse.take(at.ravel()).reshape(-1, *at.shape).sum(axis=2) for at in by_supply)
        drawn = np.stack(list(totals), axis=2)
        if self.case.warehouses:
            received = np.clip(drawn - self._own_stock, 0, self._shipped.sum(axis=1))
            shipped = np.clip(received[:, None] - self._turns[0], 0, self._shipped)
            drawn = np.hstack([drawn - received, shipped.sum(axis=2)])
        held = self.storage + np.pad(self.case.stock_on_hand, ((0, len(self.case.warehouses)), (0, 0)))
        left = held - self._expected(drawn)
        return left.where(left > 1e-12 * held, 0.0)

    @cached_property
    def smoothing_cost(self) -> float:
        smooth = self.compile().costs["penalty"]
        if not any(term.mu for term in smooth.convex):
            return 0.0
        exact = replace(smooth, convex=tuple(replace(term, mu=0.0) for term in smooth.convex))
        point = np.zeros(smooth.plan_size), self.recourse.take(np.arange(smooth.recourse_size))
        return float(self._expected(smooth.objective(*point) - exact.objective(*point)))

    def plan_tables(self) -> dict[str, pd.DataFrame]:
        return {"storage": self.storage, **(super().plan_tables() if self._has_other_decisions else {})}

    def recourse_tables(self) -> dict[str, pd.DataFrame]:
        return {
            "deliveries": self.deliveries,
            **({"shipments": self.shipments} if self.case.warehouses else {}),
        }

    def json_items(self) -> dict[str, Any]:
        others = super().json_items() if self._has_other_decisions else {}
        return {
            **others,
            "storage": self.storage.to_dict("index"),
            "left_over": self.left_over.to_dict("index"),
            **({"open_warehouses": self.open_warehouses} if self.case.warehouses else {}),
        }

    def summary_tables(self, costs: pd.DataFrame) -> dict[str, pd.DataFrame]:
        held = self.storage.loc[[*self.case.hospitals, *self.open_warehouses]]
        heading = "Stock to buy, beside that on hand" if self.case.stock_on_hand.any() else "Stock to hold"
        if self.case.warehouses:
            heading += f", with {len(self.open_warehouses)} of {len(self.case.warehouses)} warehouses open"
        stock = pd.concat([held, self.left_over.sum().to_frame("expected left over").T])
        unmet = self.unmet.rename_axis(None)
        unmet = unmet.map("{:,.0f}".format).assign(share=unmet["share"].map("{:.1%}".format))
        return {
            heading: stock.set_axis(self.case.supplies_with_units, axis=1)
            .rename_axis(None)
            .map("{:,.1f}".format),
            "Expected cost": costs.set_axis([self.case.settings.get("currency", "amount")], axis=1),
            "Expected unmet demand, over all hospitals and days": unmet,
        }

    @property
    def _has_other_decisions(self) -> bool:
        return len(self.first_stage) > len(first_stage_of(self.case, self.storage.to_numpy()))

    def _expected(self, values: Array) -> Any:
        likely = self.probability > 0  # the others' amounts may be NaN
        return np.tensordot(self.probability[likely], values[likely], 1)[()]


def _share_between(daily: Array, start: Array, end: Array | float) -> Array:
    """The part of each day's amount that lies between `start` and `end` of the running total."""
    after = daily.cumsum(axis=-1)
    share = np.minimum(after, np.asarray(end)[..., None]) - np.maximum(after - daily, start[..., None])
    return np.where(share <= 1e-12 * after, 0, np.minimum(share, daily))
