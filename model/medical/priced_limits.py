"""The shadow prices of the medical model, laid out like the tables of its case. They are only relabelled here."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance
from epistock.model.medical.solution import MedicalSolution
from epistock.model.two_stage.layout import NOWHERE
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.priced_limits import PricedLimits, Prices, PriceTables
from epistock.model.two_stage.reductions import holding, keeping_rows

if TYPE_CHECKING:
    from epistock.model.medical.problem import MedicalProblem

DEFINITIONS = "unmet_covers_shortage", "shelf_balance", "whole_packs", "unmet"
"""The rows and columns of the model that define a quantity, and limit nothing."""

_CASE_LIMITS = "storage_limit", "purchase_limit", "donation_limit", "warehouse_capacity", "money_limit"
_STOCK_BALANCES = "stock_limit", "warehouse_stock_limit"
_NOISE = 1e-6
"""A price below this share of its supply's dearest multiplier is the solver's tolerance."""
_TIE = 1e-6
"""Of the days whose prices differ by less than this share, the first is named as the best."""
_AMPLE_STOCK = 1e12
"""More than any warehouse holds, and a coefficient that the compiler still takes."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CaseLimits(PricedLimits):
    """Each limit of the case has a table. Any that a component adds is listed by name beside them."""

    problem: "MedicalProblem"
    solution: MedicalSolution
    definitions: tuple[str, ...] = (*DEFINITIONS, *_STOCK_BALANCES)

    is_by_case = True

    @property
    def case(self) -> Instance:
        """The problem's case."""
        return self.problem.instance

    @property
    def is_coupled(self) -> bool:
        return self.problem.budget is not None or bool(self.case.warehouses)

    @cached_property
    def is_held(self) -> Array:
        """The integers, the stocks that they settle, and those of places with more on hand than room for it."""
        case = self.case
        plans = self.problem.plans
        own, pooled = np.split(self.problem.start.stock, [len(case.hospitals)])
        is_closed = ~plans.is_open(self.solution.first_stage.to_numpy())
        is_overfull = np.outer(pooled @ case.volume > case.warehouse_capacities, case.volume > 0)
        is_settled = np.vstack([own > case.capacities, is_closed[:, None] | is_overfull])
        is_held = np.array(self.original.integer[: self.original.plan_size] | self.holds_plan)
        is_held[plans.stock_columns] |= is_settled | (case.pack_size > 0)
        return is_held

    @cached_property
    def form(self) -> MatrixForm:
        """The model without its bounds on what a warehouse could use, which would take a share of the prices."""
        form = self.original
        has_room_row = form.layout.rows.grid("warehouse_capacity", self.case.axes("warehouse")) != NOWHERE
        if not self.holds_plan and (np.isfinite(self.case.warehouse_capacities) & ~has_room_row).any():
            # The model leaves out a capacity that those bounds already enforce.
            form = self.problem.allowing(np.full(self.case.warehouse_prices.shape, _AMPLE_STOCK)).form
        own = keeping_rows(form, ~form.layout.rows.mask("only_if_open")).form
        return holding(own, self.solution.first_stage.to_numpy(), self.is_held).form

    @property
    def held_integers(self) -> str:
        case = self.case
        packed = [supply for supply, size in zip(case.supplies, case.pack_size, strict=True) if size]
        held = []
        if case.warehouses:
            held.append("which warehouses are open")
        if packed:
            held.append(f"the packs in stock ({', '.join(packed)})")
        if not held:
            return super().held_integers
        return (
            f"Whole numbers are held at the plan: {' and '.join(held)}. "
            "A larger change, which can alter those, may save more for each unit: `sweep` shows that."
        )

    def shown(self) -> tuple[Array, Array]:
        rows, columns = super().shown()
        if self.holds_plan:
            columns[self.problem.plans.stock_columns] = True
        # A fixed second-stage column stands for a fact, such as an order on its way.
        is_fixed = (distinct(self.form.lower) == distinct(self.form.upper)).all(axis=0)
        is_fixed[: self.form.plan_size] = False
        return rows, columns & ~is_fixed

    def without_noise(self, prices: Prices) -> Prices:
        layout = self.form.layout
        row_supply = layout.rows.along("supply", self.case.supplies)
        column_supply = layout.columns.along("supply", self.case.supplies)
        dearest = np.array(
            [np.abs(prices.rows[row_supply == j]).max(initial=0) for j in range(len(self.case.supplies))]
        )
        # The last entry serves what belongs to no supply. Money is priced in money, so its scale is 1.
        floor = _NOISE * np.append(dearest, dearest.min())
        row_floor = np.where(layout.rows.mask("money_limit"), _NOISE, floor[row_supply])
        return Prices(
            np.where(np.abs(prices.rows) > row_floor, prices.rows, 0.0),
            np.where(np.abs(prices.columns) > floor[column_supply], prices.columns, 0.0),
        )

    def tables(self, prices: Prices) -> PriceTables:
        parts = [self._by_supply(prices)]
        parts.append(self._of_stock(prices) if self.holds_plan else self._of_room(prices))
        rows, columns = self.shown()
        rows &= ~self.form.layout.rows.mask(*_CASE_LIMITS)
        columns[self.problem.plans.stock_columns] = False
        if rows.any() or columns.any():
            parts.append(self._by_name(prices, rows, columns))
        whole = PriceTables({}, {}, {})
        for part in parts:
            whole.tables.update(part.tables)
            whole.captions.update(part.captions)
            whole.numbers.update(part.numbers)
        return whole

    def _of_rows(self, prices: Prices, family: str, *axes: str) -> Array:
        """The prices of one family of rows over the case's `axes`. A limit that has no row is worth nothing."""
        rows = self.form.layout.rows.grid(family, self.case.axes(*axes))
        return np.asarray(np.append(prices.rows, 0.0)[rows])

    def _by_supply(self, prices: Prices) -> PriceTables:
        """The daily limits, and a summary with each one's best day."""
        case = self.case
        summary = {}
        by_day = {}
        if not self.holds_plan:
            summary["storage_limit"] = self._of_rows(prices, "storage_limit", "supply")
        for name in ("purchase", "donation"):
            daily = self._of_rows(prices, f"{name}_limit", "supply", "day")
            best = daily.max(axis=1)
            best_day = (daily >= best[:, None] * (1 - _TIE)).argmax(axis=1)
            by_day[f"{name}_limits"] = case.labelled(daily, "supply", "day")
            summary[f"{name}_limit"] = best
            summary[f"{name}_day"] = np.where(best > 0, np.array(case.days)[best_day], "")
        tables = {"by_supply": pd.DataFrame(summary, pd.Index(case.supplies, name="supply")), **by_day}
        caption = "The saving from one more unit of a limit (for a daily limit, on its best day)"
        return PriceTables(tables, {"by_supply": caption}, {})

    def _of_stock(self, prices: Prices) -> PriceTables:
        """What one more unit in each stock of a held plan would save."""
        case = self.case
        own, pooled = np.split(self.problem.plans.stock(prices.columns), [len(case.hospitals)])
        tables = {"stock": case.labelled(own, "hospital", "supply")}
        captions = {"stock": "The saving from one more unit in stock, net of its price"}
        if opened := self.solution.open_warehouses:
            tables["warehouse_stock"] = case.labelled(pooled, "warehouse", "supply").loc[opened]
            captions["warehouse_stock"] = "The same in each open warehouse"
        return PriceTables(tables, captions, {})

    def _of_room(self, prices: Prices) -> PriceTables:
        """What more room, or more money, would save if the stock were chosen again."""
        case = self.case
        room = self.problem.plans.stock(prices.columns)[: len(case.hospitals)]
        tables = {"capacities": case.labelled(room, "hospital", "supply")}
        captions = {"capacities": "The saving from room for one more unit at a hospital"}
        if opened := self.solution.open_warehouses:
            by_site = case.labelled(self._of_rows(prices, "warehouse_capacity", "warehouse"), "warehouse")
            tables["warehouse_capacities"] = by_site[opened].to_frame("capacity")
            captions["warehouse_capacities"] = (
                "The saving from room for one more unit of volume in an open warehouse"
            )
        numbers = {}
        if self.problem.budget is not None:
            numbers["money"] = float(prices.rows[self.form.layout.rows.mask("money_limit")].sum())
        return PriceTables(tables, captions, numbers)
