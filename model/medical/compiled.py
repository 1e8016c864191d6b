"""The compiled Pyomo model, read in terms of hospitals, supplies and days. No formula is repeated here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.accounts import Cost, Flow
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.instance import Instance
from epistock.model.penalties.penalty import Penalty
from epistock.model.two_stage.layout import NOWHERE
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.reductions import keeping_rows

Columns = Callable[[Array], Array]
"""Reads some second-stage columns of a solution, as scenario x column."""


@dataclass(frozen=True, eq=False, repr=False)
class CompiledModel:
    """The matrix form, the parts of its objective, and the flows among its variables."""

    case: Instance
    penalties: Sequence[Penalty]
    form: MatrixForm
    costs: dict[Cost, MatrixForm]
    """The form with each named part of the objective in place of the whole."""
    flows: Sequence[Flow]
    demand: Array
    """The expression `demand`: scenario x hospital x supply x day."""

    def select(self, scenarios: Array | slice, probability: Array | None = None) -> "CompiledModel":
        """Some of the scenarios, with their own probabilities or with these."""

        def part(form: MatrixForm) -> MatrixForm:
            chosen = form.select(scenarios)
            return chosen if probability is None else replace(chosen, probability=probability)

        costs = {name: part(cost) for name, cost in self.costs.items()}
        return replace(self, form=part(self.form), costs=costs, demand=self.demand[scenarios])

    def cells(self, variable: str) -> Array:
        """A variable's second-stage columns as hospital x supply x day, NOWHERE where it has none.

        Of a variable with one column for each piece of a penalty, these are the first piece's.
        """
        labels = self.form.layout.columns
        axes: dict[str, Sequence[Any]] = dict(self.case.axes("hospital", "supply", "day"))
        if any(family.name == variable and "piece" in family.axes for family in labels.families):
            axes["piece"] = [0]
        columns = labels.grid(variable, axes).reshape(self.case.shape)
        return np.where(columns == NOWHERE, NOWHERE, columns - self.form.plan_size)

    def read(self, variable: str, columns: Columns) -> Array:
        """A variable's values as scenario x hospital x supply x day, with zeros where it does not exist."""
        cells = self.cells(variable)
        found = columns(cells[cells != NOWHERE])
        values = np.zeros((len(found), *cells.shape))
        values[:, cells != NOWHERE] = found
        return values

    def shortage(self, supply: int, columns: Columns) -> Array:
        """M of one supply, negative for a surplus: scenario x hospital x day."""
        unmet, slack = (columns(cells[:, supply].ravel()) for cells in self._unmet_cells)
        demand = self.demand[:, :, supply]
        return (unmet - slack).reshape(demand.shape) + self.penalties[supply].pieces[0].threshold(demand)

    @cached_property
    def _unmet_cells(self) -> tuple[Array, Array]:
        return self.cells("unmet"), self.cells("unmet_slack")

    def with_others_fixed(self, given: Deliveries) -> MatrixForm:
        """The second stage in which each hospital may take what it is `given`, and what nobody took.

        (6) and (7) are then just bounds. That leaves nothing to link the hospitals, so one LP holds every
        hospital's problem (12).
        """
        form = self.form
        upper = np.array(form.upper)
        for variable, amounts, limit in [
            ("purchased", given.purchased, self.case.purchase_limits),
            ("donated", given.donated, self.case.donation_limits),
        ]:
            untaken = np.maximum(limit - amounts.sum(axis=1, keepdims=True), 0)
            upper[:, form.plan_size + self.cells(variable)] = amounts + untaken
        is_shared = form.layout.rows.mask("purchase_limit", "donation_limit")
        return keeping_rows(replace(form, upper=upper), ~is_shared & ~form.is_plan_row).form

    def hospital_costs(self, recourse: Array) -> Array:
        """F_i of (3): scenario x hospital. A hospital bears the cost of what it receives."""
        form = self.form
        labels = form.layout.columns
        payer = labels.along("hospital", self.case.hospitals)
        for flow in self.flows:
            if flow.joins:
                receiver = labels.along(flow.joins.place, self.case.hospitals)
                payer = np.where(labels.mask(flow.variable), receiver, payer)
        payer = payer[form.plan_size :]

        paid = form.cost[:, form.plan_size :] * recourse
        for term in form.convex:
            at = term.columns - form.plan_size
            paid[:, at] += term.weight * term.piece.cost(recourse[:, at], term.demand, term.mu)
        is_borne = payer != NOWHERE
        count = len(self.case.hospitals)
        return np.array([np.bincount(payer[is_borne], each[is_borne], count) for each in paid])
