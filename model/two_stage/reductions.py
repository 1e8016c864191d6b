"""Reductions: a form goes in, and another form comes out with the way back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.layout import BEFORE, NOWHERE, UNDATED, Family, Labels, Layout
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.risk import CVaR

THRESHOLD = Family("value_at_risk", is_added=True)
EXCESS = Family("excess_cost", is_added=True)
EXCESS_ROW = Family("excess_over_value_at_risk", is_added=True)
EPIGRAPH = Family("epigraph", ("term", "summand"), is_added=True)

_NEGLIGIBLE_FLOOR = 1e-9
"""A lower bound between 0 and this is dropped. It would change nothing but the scaling."""


@dataclass(frozen=True, eq=False)
class Reduction:
    """A problem restated as `form`, and where its own rows and columns went."""

    form: MatrixForm
    rows: Array
    """The position in `form` of each original row, or NOWHERE if it was dropped."""
    columns: Array
    """The position in `form` of each original column."""

    @classmethod
    def identity(cls, form: MatrixForm) -> "Reduction":
        """The start of a chain, which changes nothing."""
        return cls(form, np.arange(len(form.row_names)), np.arange(len(form.column_names)))

    def then(self, reduce: Callable[[MatrixForm], "Reduction"]) -> "Reduction":
        """This reduction followed by another."""
        later = reduce(self.form)
        rows = np.append(later.rows, NOWHERE)[self.rows]
        return Reduction(later.form, rows, later.columns[self.columns])

    def invert(self, plan: Array, recourse: Array) -> tuple[Array, Array]:
        """The original plan and recourse (scenario x column), from those of `form`."""
        size = self.form.plan_size
        is_plan = self.columns < size
        return plan[self.columns[is_plan]], recourse[:, self.columns[~is_plan] - size]


def with_cvar(form: MatrixForm, risk: CVaR) -> Reduction:
    """CVaR is the least value of  threshold + E[excess] / (1 - alpha)  (Rockafellar and Uryasev, 2000)."""
    return with_excess(form, 1 - risk.weight, risk.weight, risk.weight / (1 - risk.alpha), 0.0)


def with_excess(
    form: MatrixForm, own_weight: float, threshold_cost: float, excess_cost: float, least_excess: float
) -> Reduction:
    """A linear `form` with the row  excess + threshold >= the scenario's total cost.

    The threshold joins the plan, and the excess joins the second stage.
    """
    weighted = replace(
        form,
        constant=own_weight * form.constant,
        cost=_by_scenario(own_weight * distinct(form.cost), len(form.probability)),
    )
    threshold = NewColumns(Labels.of_family(THRESHOLD), threshold_cost, -np.inf, is_plan=True)
    excess = NewColumns(Labels.of_family(EXCESS), excess_cost, least_excess)
    wider = threshold.add_to(weighted).then(excess.add_to)

    paid = np.flatnonzero(distinct(form.cost).any(axis=0))
    columns = np.append(wider.columns[paid], wider.form.layout.columns.find(THRESHOLD, EXCESS))
    values = joined(-distinct(form.cost)[:, paid], np.ones(2))
    entries = np.zeros(len(columns), int), columns, values
    row = NewRows(Labels.of_family(EXCESS_ROW), *entries, form.constant[:, None], np.full(1, np.inf))
    return wider.then(row.add_to)


def with_epigraphs(form: MatrixForm) -> Reduction:
    """`form` with a column in place of each convex summand, which starts at the summand's least value."""
    if not form.convex:
        return Reduction.identity(form)
    floors = np.hstack([t.piece.cost(form.lower[:, t.columns], t.demand, t.mu) for t in form.convex])
    floors[(floors > 0) & (floors < _NEGLIGIBLE_FLOOR)] = 0
    summands = ((n, k) for n, term in enumerate(form.convex) for k in range(len(term.columns)))
    weights = np.hstack([term.weight for term in form.convex])
    epigraphs = NewColumns(Labels.of_family(EPIGRAPH, summands), weights, floors)
    return epigraphs.add_to(replace(form, convex=()))


def holding(form: MatrixForm, plan: Array, is_held: Array) -> Reduction:
    """`form` with some first-stage columns fixed at `plan`, and without the rows that are about those alone."""
    is_fixed = np.append(is_held, np.zeros(form.recourse_size, bool))
    point = np.append(plan, np.zeros(form.recourse_size))
    held = replace(
        form,
        lower=np.broadcast_to(np.where(is_fixed, point, distinct(form.lower)), form.lower.shape),
        upper=np.broadcast_to(np.where(is_fixed, point, distinct(form.upper)), form.upper.shape),
        integer=form.integer & ~is_fixed,
    )
    is_kept = ~form.is_plan_row
    is_kept[form.entry_rows[~is_fixed[form.entry_columns]]] = True
    return keeping_rows(held, is_kept)


def with_foresight(form: MatrixForm) -> Reduction:
    """`form` with its first stage in the second, so that each scenario has a plan of its own."""
    expected = form.expected
    if expected:
        expected = replace(expected, usage=np.pad(expected.usage, ((0, 0), (form.plan_size, 0))))
    return Reduction.identity(replace(form, plan_size=0, expected=expected))


def keeping_rows(form: MatrixForm, is_kept: Array) -> Reduction:
    """`form` with all its columns, and only some of its rows."""
    columns = np.arange(len(form.column_names))
    rows = np.where(is_kept, np.cumsum(is_kept) - 1, NOWHERE)
    return Reduction(form.restrict(np.flatnonzero(is_kept), columns), rows, columns)


@dataclass(frozen=True, eq=False)
class NewColumns:
    """Continuous columns that are in no row yet. Their numbers broadcast to scenario x column."""

    labels: Labels
    cost: Array | float
    lower: Array | float
    upper: Array | float = np.inf
    is_plan: bool = False

    def add_to(self, form: MatrixForm) -> Reduction:
        """`form` with these columns at the end of their stage."""
        count = len(self.labels)
        width = len(form.column_names)
        at = form.plan_size if self.is_plan else width
        order = np.concatenate([np.arange(at), width + np.arange(count), np.arange(at, width)])
        moved = np.argsort(order)[:width]

        def widened(table: Array, new: Array | float) -> Array:
            both = joined(table, np.atleast_2d(new) * np.ones(count))
            return _by_scenario(distinct(both)[:, order], len(table))

        days = np.append(form.layout.days, np.full(count, BEFORE if self.is_plan else UNDATED))
        labels = Labels.joined([form.layout.columns, self.labels])
        wider = replace(
            form,
            plan_size=form.plan_size + count if self.is_plan else form.plan_size,
            cost=widened(form.cost, self.cost),
            lower=widened(form.lower, self.lower),
            upper=widened(form.upper, self.upper),
            integer=np.append(form.integer, np.zeros(count, bool))[order],
            entry_columns=moved[form.entry_columns],
            column_names=np.append(form.column_names, _names(self.labels))[order],
            layout=Layout(form.layout.rows, labels.take(order), days[order]),
            convex=tuple(replace(term, columns=moved[term.columns]) for term in form.convex),
            expected=form.expected and form.expected.widened(0 if self.is_plan else count),
        )
        return Reduction(wider, np.arange(len(form.row_names)), moved)


@dataclass(frozen=True, eq=False)
class NewRows:
    """Rows to add, counted from 0 in `entry_rows`. Their numbers are by item, or scenario x item."""

    labels: Labels
    entry_rows: Array
    entry_columns: Array
    entry_values: Array
    lower: Array
    upper: Array

    def add_to(self, form: MatrixForm) -> Reduction:
        """`form` with these rows below its own."""
        taller = replace(
            form,
            entry_rows=np.append(form.entry_rows, len(form.row_names) + self.entry_rows),
            entry_columns=np.append(form.entry_columns, self.entry_columns),
            entry_values=joined(form.entry_values, self.entry_values),
            row_lower=joined(form.row_lower, self.lower),
            row_upper=joined(form.row_upper, self.upper),
            row_names=np.append(form.row_names, _names(self.labels)),
            layout=replace(form.layout, rows=Labels.joined([form.layout.rows, self.labels])),
        )
        return replace(Reduction.identity(form), form=taller)


def joined(table: Array, *others: Array) -> Array:
    """Tables of scenario x item side by side. The `others` may have one row, which stands for all scenarios."""
    tables = [distinct(np.atleast_2d(each)) for each in (table, *others)]
    rows = max(map(len, tables))
    return _by_scenario(np.hstack([_by_scenario(each, rows) for each in tables]), len(table))


def _by_scenario(table: Array, count: int) -> Array:
    return np.broadcast_to(table, (count, table.shape[1]))


def _names(labels: Labels) -> Array:
    """Names in Pyomo's style."""
    names = []
    for item, index in enumerate(labels.indices):
        stem = labels.family_of(item).name
        names.append(f"{stem}[{','.join(map(str, index))}]" if index else stem)
    return np.array(names, object)
