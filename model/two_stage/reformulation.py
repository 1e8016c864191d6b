"""A problem with a risk measure, restated as one that minimises an expectation."""

from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.risk import CVaR


def cvar_form(form: MatrixForm, risk: CVaR) -> MatrixForm:
    """CVaR is the least value of  threshold + E[excess] / (1 - alpha)  (Rockafellar and Uryasev, 2000)."""
    return with_excess(form, 1 - risk.weight, risk.weight, risk.weight / (1 - risk.alpha), 0.0)


def with_excess(
    form: MatrixForm, own_weight: float, threshold_cost: float, excess_cost: float, least_excess: float
) -> MatrixForm:
    """A linear `form` with the last row  excess + threshold >= the scenario's total cost.

    The threshold is the plan's last column, and the excess is the last of the second stage.
    """
    size, width, count = form.plan_size, len(form.column_names), len(form.probability)
    paid = np.flatnonzero(distinct(form.cost).any(axis=0))

    def widened(table: Array, threshold: float, excess: float) -> Array:
        return _by_scenario(np.insert(distinct(table), [size, width], [threshold, excess], axis=1), count)

    columns = np.append(form.entry_columns, paid)
    return replace(
        form,
        plan_size=size + 1,
        constant=own_weight * form.constant,
        cost=widened(own_weight * distinct(form.cost), threshold_cost, excess_cost),
        lower=widened(form.lower, -np.inf, least_excess),
        upper=widened(form.upper, np.inf, np.inf),
        integer=np.insert(form.integer, [size, width], False),
        entry_rows=np.append(form.entry_rows, np.full(len(paid) + 2, len(form.row_names))),
        entry_columns=np.append(columns + (columns >= size), [size, width + 1]),
        entry_values=joined(form.entry_values, -distinct(form.cost)[:, paid], np.ones(2)),
        row_lower=joined(form.row_lower, form.constant[:, None]),
        row_upper=joined(form.row_upper, np.full(1, np.inf)),
        column_names=np.insert(form.column_names, [size, width], ["value_at_risk", "excess_cost"]),
        row_names=np.append(form.row_names, "excess_over_value_at_risk"),
    )


def with_epigraphs(form: MatrixForm) -> MatrixForm:
    """`form` with each convex summand replaced by a new last column, which starts at the summand's least value."""
    floors = [term.piece.cost(form.lower[:, term.columns], term.demand, term.mu) for term in form.convex]
    floors = [np.where((floor > 0) & (floor < 1e-9), 0, floor) for floor in floors]  # for the sake of scaling
    count = sum(floor.shape[1] for floor in floors)
    return replace(
        form,
        cost=np.hstack([form.cost, *(term.weight for term in form.convex)]),
        lower=np.hstack([form.lower, *floors]),
        upper=np.hstack([form.upper, np.full((len(form.probability), count), np.inf)]),
        integer=np.append(form.integer, np.zeros(count, bool)),
        column_names=np.append(form.column_names, np.full(count, "epigraph", object)),
        convex=(),
    )


def joined(table: Array, *others: Array) -> Array:
    """Tables of scenario x item side by side. The `others` may have one row, which stands for all scenarios."""
    tables = [distinct(np.atleast_2d(each)) for each in (table, *others)]
    rows = max(map(len, tables))
    return _by_scenario(np.hstack([_by_scenario(each, rows) for each in tables]), len(table))


def _by_scenario(table: Array, count: int) -> Array:
    return np.broadcast_to(table, (count, table.shape[1]))
