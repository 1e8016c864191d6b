"""From Pyomo models to the matrix form."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import UnaryFunctionExpression
from pyomo.repn import generate_standard_repn

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.penalties.term import Term
from epistock.model.two_stage.components import check_components, check_domains
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.program import ConvexTerm


@dataclass(frozen=True)
class Curved:
    """Named expressions of a model that are each piece(variable), and so may stay nonlinear."""

    piece: Term
    mu: float
    expressions: Sequence[Any]
    variables: Sequence[Any]
    demands: Sequence[Any]


def variables_of(components: Iterable[Any]) -> list[Any]:
    """The single variables in a list of variables, some of which may be indexed."""
    return [variable for part in components for variable in (part.values() if part.is_indexed() else [part])]


def compile_model(
    model: pyo.ConcreteModel,
    first_stage: Sequence[Any],
    probability: Array,
    *,
    random: Mapping[int, Array] | None = None,
    leading: Sequence[Any] = (),
    curved: Sequence[Curved] = (),
) -> MatrixForm:
    """The matrix form of `model` in as many scenarios as there are probabilities.

    `random` maps the id of a mutable parameter to its value in each scenario, so that one model serves
    them all. The columns are `first_stage`, then `leading`, then the others as they appear.
    """
    check_components(model)
    declared = [*first_stage, *leading]
    fixed = {id(variable): variable for variable in declared if variable.fixed}
    stand_ins = [[pyo.Var() for _ in group.expressions] for group in curved]
    replaced = [(named, named.expr) for group in curved for named in group.expressions]
    try:
        for variable in fixed.values():  # they stay columns, with equal bounds
            variable.unfix()
        for (named, _), stand_in in zip(replaced, (v for group in stand_ins for v in group), strict=True):
            stand_in.construct()
            named.set_value(stand_in)
        objective = _only_objective(model)
        goal = _linear(objective.expr, f"The objective '{objective.name}'")
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        sides = [constraint.to_bounded_expression() for constraint in constraints]
        bodies = [
            _linear(s[1], f"The constraint '{c.name}'") for c, s in zip(constraints, sides, strict=True)
        ]
    finally:
        for variable in fixed.values():
            variable.fix()
        for named, expression in replaced:
            named.set_value(expression)

    is_stand_in = {id(variable) for group in stand_ins for variable in group}
    for constraint, body in zip(constraints, bodies, strict=True):
        if is_stand_in and any(id(variable) in is_stand_in for variable in body.linear_vars):
            raise InputError(
                f"The constraint '{constraint.name}' contains a nonlinear penalty, which only the objective may. "
                "Write it in terms of `unmet` or `shortage`."
            )
    appearing = (variable for body in (*bodies, goal) for variable in body.linear_vars)
    columns = list({id(v): v for v in (*declared, *appearing) if id(v) not in is_stand_in}.values())
    check_domains(columns)
    position = {id(variable): n for n, variable in enumerate(columns)}

    def table(expressions: Iterable[Any], missing: float = 0.0) -> Array:
        values = [missing if e is None else _evaluate(e, random or {}) for e in expressions]
        if not any(isinstance(value, np.ndarray) for value in values):
            return np.broadcast_to(np.array(values, float), (len(probability), len(values)))
        filled = np.empty((len(values), len(probability)))
        for row, value in zip(filled, values, strict=True):
            row[:] = value
        return filled.T

    sign = -1 if objective.sense == pyo.maximize else 1
    price = {id(v): sign * c for v, c in zip(goal.linear_vars, goal.linear_coefs, strict=True)}
    convex = tuple(
        ConvexTerm(
            group.piece,
            group.mu,
            np.array([position[id(variable)] for variable in group.variables], int),
            table(price.get(id(variable)) for variable in variables),
            table(group.demands),
        )
        for group, variables in zip(curved, stand_ins, strict=True)
    )
    if any((term.weight < 0).any() for term in convex):
        raise InputError("The objective rewards a nonlinear penalty, so the problem is not convex.")
    shifted = [
        [None if side is None else side - body.constant for side in (low, high)]
        for (low, _, high), body in zip(sides, bodies, strict=True)
    ]
    return MatrixForm(
        plan_size=len(first_stage),
        probability=probability,
        constant=table([sign * goal.constant])[:, 0],
        cost=table(price.get(id(variable)) for variable in columns),
        lower=table((v.value if v.fixed else v.lower for v in columns), -np.inf),
        upper=table((v.value if v.fixed else v.upper for v in columns), np.inf),
        integer=np.array([variable.is_integer() and not variable.fixed for variable in columns], bool),
        entry_rows=np.repeat(np.arange(len(bodies)), [len(body.linear_vars) for body in bodies]),
        entry_columns=np.array([position[id(v)] for body in bodies for v in body.linear_vars], int),
        entry_values=table(value for body in bodies for value in body.linear_coefs),
        row_lower=table((low for low, _ in shifted), -np.inf),
        row_upper=table((high for _, high in shifted), np.inf),
        column_names=np.array([variable.name for variable in columns], object),
        row_names=np.array([constraint.name for constraint in constraints], object),
        convex=convex,
        maximise=sign < 0,
    )


def stack(forms: Sequence[MatrixForm]) -> MatrixForm:
    """Forms of one scenario each, joined by name. A column that a scenario lacks is zero in it."""
    first = forms[0]
    for form in forms:
        if list(form.column_names[: form.plan_size]) != list(first.column_names[: first.plan_size]):
            raise InputError("Every scenario must list the same first-stage variables, in the same order.")
        if form.maximise != first.maximise:
            raise InputError("Some scenarios maximise and others minimise. Give them all one sense.")

    def unite(lists: Iterable[Iterable[Any]]) -> tuple[list[Any], list[Array]]:
        seen: dict[Any, int] = {}
        places = [np.array([seen.setdefault(key, len(seen)) for key in keys], int) for keys in lists]
        return list(seen), places

    columns, column_at = unite(form.column_names for form in forms)
    rows, row_at = unite(form.row_names for form in forms)
    entries, entry_at = unite(
        zip(r[form.entry_rows].tolist(), c[form.entry_columns].tolist(), strict=True)
        for form, r, c in zip(forms, row_at, column_at, strict=True)
    )

    def gather(field: str, places: list[Array], size: int, missing: float = 0.0) -> Array:
        values = np.full((len(forms), size), missing)
        for row, form, at in zip(values, forms, places, strict=True):
            row[at] = getattr(form, field).ravel()
        return np.broadcast_to(values[0].copy(), values.shape) if (values == values[0]).all() else values

    integer = gather("integer", column_at, len(columns), np.nan)
    is_free = gather("lower", column_at, len(columns)) < gather("upper", column_at, len(columns))
    for at in np.flatnonzero((integer == 1).any(axis=0) & ((integer == 0) & is_free).any(axis=0)):
        raise InputError(
            f"{columns[at]} is integer in some scenarios only. Give it one domain, or two names."
        )
    entry_rows, entry_columns = np.array(entries, int).reshape(-1, 2).T
    return replace(
        first,
        probability=np.concatenate([form.probability for form in forms]),
        constant=np.concatenate([form.constant for form in forms]),
        cost=gather("cost", column_at, len(columns)),
        lower=gather("lower", column_at, len(columns)),
        upper=gather("upper", column_at, len(columns)),
        integer=np.asarray((integer == 1).any(axis=0)),
        entry_rows=entry_rows,
        entry_columns=entry_columns,
        entry_values=gather("entry_values", entry_at, len(entries)),
        row_lower=gather("row_lower", row_at, len(rows), -np.inf),
        row_upper=gather("row_upper", row_at, len(rows), np.inf),
        column_names=np.array(columns, object),
        row_names=np.array(rows, object),
        convex=tuple(
            replace(
                terms[0],
                weight=np.concatenate([term.weight for term in terms]),
                demand=np.concatenate([term.demand for term in terms]),
            )
            for terms in zip(*(form.convex for form in forms), strict=True)
        ),
    )


def _only_objective(model: pyo.ConcreteModel) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"The model has {len(objectives)} active objectives. It needs exactly one.")
    return objectives[0]


def _linear(expression: Any, what: str) -> Any:
    terms = generate_standard_repn(expression, compute_values=False, quadratic=False)
    if not terms.is_linear():
        raise InputError(f"{what} is not linear. Only a shortage penalty may be nonlinear.")
    return terms


def _evaluate(node: Any, random: Mapping[int, Array]) -> Any:
    """An expression in parameters: a number, or an array over the scenarios if a random one is in it."""
    if node.__class__ in native_types:
        return node
    if id(node) in random:
        return random[id(node)]
    if not node.is_expression_type():
        return pyo.value(node)
    arguments = [_evaluate(argument, random) for argument in node.args]
    if isinstance(node, UnaryFunctionExpression) and isinstance(arguments[0], np.ndarray):
        return getattr(np, node.getname())(arguments[0])
    return node._apply_operation(arguments)
