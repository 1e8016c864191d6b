"""A solution of the medical model as tables of hospitals, supplies and days."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.medical.compiled import CompiledModel
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.instance import Instance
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
        """x_ij: hospital x supply."""
        amounts = self.first_stage.to_numpy()[: self.case.capacities.size]
        return self.case.labelled(amounts.reshape(self.case.capacities.shape), "hospital", "supply")

    @cached_property
    def delivery_arrays(self) -> Deliveries:
        """y, z and s."""
        amounts = self.recourse.take(np.arange(3 * np.prod(self.case.shape))).reshape(-1, 3, *self.case.shape)
        return Deliveries(amounts[:, 0], amounts[:, 1], amounts[:, 2])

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
            **vars(self.delivery_arrays),
            "shortage": np.stack([self.shortage(j) for j in range(len(self.case.supplies))], axis=2),
        }
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame({name: values.ravel() for name, values in amounts.items()}, index).reset_index()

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
        """The expected stock that is never drawn: hospital x supply."""
        by_supply = np.arange(3 * np.prod(self.case.shape)).reshape(3, *self.case.shape)[2].swapaxes(0, 1)
        drawn = [
            self._expected(self.recourse.take(at.ravel())).reshape(at.shape).sum(axis=1) for at in by_supply
        ]
        left = self.storage - np.transpose(drawn)
        return left.where(left > 1e-12 * self.storage, 0.0)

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
        return {"deliveries": self.deliveries}

    def json_items(self) -> dict[str, Any]:
        others = super().json_items() if self._has_other_decisions else {}
        return {
            **others,
            "storage": self.storage.to_dict("index"),
            "left_over": self.left_over.to_dict("index"),
        }

    def summary_tables(self, costs: pd.DataFrame) -> dict[str, pd.DataFrame]:
        stock = pd.concat([self.storage, self.left_over.sum().to_frame("expected left over").T])
        unmet = self.unmet.rename_axis(None)
        unmet = unmet.map("{:,.0f}".format).assign(share=unmet["share"].map("{:.1%}".format))
        return {
            "Stock to hold": stock.set_axis(self.case.supplies_with_units, axis=1)
            .rename_axis(None)
            .map("{:,.1f}".format),
            "Expected cost": costs.set_axis([self.case.settings.get("currency", "amount")], axis=1),
            "Expected unmet demand, over all hospitals and days": unmet,
        }

    @property
    def _has_other_decisions(self) -> bool:
        return len(self.first_stage) > self.storage.size

    def _expected(self, values: Array) -> Any:
        likely = self.probability > 0  # the others' amounts may be NaN
        return self.probability[likely] @ values[likely]
