"""A two-stage problem that is given as its matrix form, as SMPS files are."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import Problem

if TYPE_CHECKING:
    import pyomo.environ as pyo


class MatrixProblem(Problem):
    """A linear `MatrixForm`, and labels for its scenarios. `recipe` says how to pose it again."""

    def __init__(
        self, name: str, form: MatrixForm, names: Sequence[str], recipe: dict[str, Any] | None = None
    ) -> None:
        self.name, self._form, self._names = name, form, tuple(names)
        self.recipe = recipe or {"source": name, "arguments": {}, "not_stored": ["case"]}

    @property
    def scenario_names(self) -> tuple[str, ...]:
        return self._names

    @property
    def probability(self) -> Array:
        return self._form.probability

    def select(self, indices: Array) -> "MatrixProblem":
        return MatrixProblem(self.name, self._form.select(indices), [self._names[k] for k in indices])

    def _compile(self) -> MatrixForm:
        return self._form

    def scenario_model(self, scenario: int = 0) -> "pyo.ConcreteModel":
        """The variables are `plan[name]` and `recourse[name]`, and the constraints `rows[name]`."""
        import pyomo.environ as pyo

        form, size = self._form, self._form.plan_size
        m = pyo.ConcreteModel(self.name)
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
        for n, name in enumerate(form.row_names):
            low, high = _finite(form.row_lower[scenario, n]), _finite(form.row_upper[scenario, n])
            if low is not None or high is not None:
                entries = slice(*matrix.indptr[n : n + 2])
                body = total(matrix.indices[entries], matrix.data[entries])
                m.rows[name] = body == low if low == high else (low, body, high)
        sign = -1 if form.maximise else 1
        m.objective = pyo.Objective(
            expr=total(range(len(columns)), sign * form.cost[scenario])
            + sign * float(form.constant[scenario]),
            sense=pyo.maximize if form.maximise else pyo.minimize,
        )
        m.first_stage = [m.plan]
        return m


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None
