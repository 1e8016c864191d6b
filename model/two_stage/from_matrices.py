"""A Pyomo model made from a matrix form, for problems that come as matrices, such as SMPS files."""

import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm


def pyomo_model(form: MatrixForm, scenario: int, name: str) -> pyo.ConcreteModel:
    """The variables are `plan[name]` and `recourse[name]`, and the constraints `rows[name]`."""
    size = form.plan_size
    m = pyo.ConcreteModel(name)
    m.plan = pyo.Var(list(form.column_names[:size]))
    m.recourse = pyo.Var(list(form.column_names[size:]))
    columns = [*m.plan.values(), *m.recourse.values()]
    for n, variable in enumerate(columns):
        variable.domain = pyo.Integers if form.integer[n] else pyo.Reals
        variable.bounds = _finite(form.lower[scenario, n]), _finite(form.upper[scenario, n])

    def total(at: Sequence[int], values: Array) -> Any:
        terms = [value * columns[n] for n, value in zip(at, values.tolist(), strict=True)]
        return sum(terms) if terms else 0.0 * columns[0]

    matrix = form.matrix(scenario)
    m.rows = pyo.Constraint(list(form.row_names))
    for n, row in enumerate(form.row_names):
        low = _finite(form.row_lower[scenario, n])
        high = _finite(form.row_upper[scenario, n])
        if low is not None or high is not None:
            entries = slice(*matrix.indptr[n : n + 2])
            body = total(matrix.indices[entries], matrix.data[entries])
            m.rows[row] = body == low if low == high else (low, body, high)
    sign = -1 if form.maximise else 1
    m.objective = pyo.Objective(
        expr=total(range(len(columns)), sign * form.cost[scenario]) + sign * float(form.constant[scenario]),
        sense=pyo.maximize if form.maximise else pyo.minimize,
    )
    m.first_stage = [m.plan]
    return m


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None
