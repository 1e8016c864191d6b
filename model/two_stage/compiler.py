"""From Pyomo models to the matrix form."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component_namer import name_repr

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.penalties.term import Term
from epistock.model.two_stage.components import check_components, check_domains
from epistock.model.two_stage.expected_rows import ExpectedRows
from epistock.model.two_stage.labelling import is_in_expectation, labels_of
from epistock.model.two_stage.layout import Labels, Layout
from epistock.model.two_stage.linearise import Linear, Lineariser
from epistock.model.two_stage.matrix_form import MatrixForm, components
from epistock.model.two_stage.program import ConvexTerm

_EXPECTED_FORM = (
    "holds in expectation. So it must be an upper limit on second-stage variables, "
    "with the same coefficients in every scenario."
)


class Compiled(NamedTuple):
    """A model's matrix form, and the other expressions that were asked for."""

    form: MatrixForm
    costs: dict[str, MatrixForm]
    """The form with each named part of the objective in place of the whole."""
    values: Array
    """scenario x expression."""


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
    costs: Mapping[str, Any] | None = None,
    values: Sequence[Any] = (),
) -> Compiled:
    """Compile `model` for as many scenarios as there are probabilities.

    Args:
        random: Maps the id of a mutable parameter to its value in each scenario, so that one model serves all.
        leading: The columns are `first_stage`, then these, then the others as they appear.
        costs: Named expressions that are parts of the objective.
        values: Expressions in the parameters alone.
    """
    check_components(model)
    declared = [*first_stage, *leading]
    fixed = [variable for variable in declared if variable.fixed]
    linearise = Lineariser(random, freed=fixed)
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    # A range may have a fixed variable as a side, so its sides are read before any is unfixed.
    sides = [constraint.to_bounded_expression() for constraint in constraints]
    stand_ins = [[pyo.Var() for _ in group.expressions] for group in curved]
    replaced = [(named, named.expr) for group in curved for named in group.expressions]
    try:
        for variable in fixed:  # they stay columns, with equal bounds
            variable.unfix()
        for (named, _), stand_in in zip(replaced, (v for group in stand_ins for v in group), strict=True):
            stand_in.construct()
            named.set_value(stand_in)
        objective = _only_objective(model)
        parts = {name: linearise(part, part) for name, part in (costs or {}).items()}
        goal = linearise(objective.expr, objective)
        rows = [_row(each, side, linearise) for each, side in zip(constraints, sides, strict=True)]
    finally:
        for variable in fixed:
            variable.fix()
        for named, expression in replaced:
            named.set_value(expression)

    is_stand_in = {id(variable) for group in stand_ins for variable in group}
    for constraint, row in zip(constraints, rows, strict=True):
        if not is_stand_in.isdisjoint(row.terms):
            raise InputError(
                f"The constraint '{constraint.name}' contains a nonlinear penalty, which only the objective may. "
                "Write it in terms of `unmet` or `shortage`."
            )
    variables = {id(variable): variable for variable in declared}
    for terms in (*(row.terms for row in rows), goal.terms):
        variables.update({key: linearise.variables[key] for key in terms if key not in variables})
    columns = [variable for key, variable in variables.items() if key not in is_stand_in]
    check_domains(columns)
    position = {id(variable): n for n, variable in enumerate(columns)}
    on_average = [pair for pair in zip(constraints, rows, strict=True) if is_in_expectation(pair[0])]
    if on_average:
        rows = [row for each, row in zip(constraints, rows, strict=True) if not is_in_expectation(each)]
        constraints = [each for each in constraints if not is_in_expectation(each)]
    places = [[position[key] for key in row.terms] for row in rows]
    if random:
        order = _block_order(places, len(first_stage), len(columns))
        constraints = [constraints[n] for n in order]
        rows = [rows[n] for n in order]
        places = [places[n] for n in order]

    def table(numbers: Iterable[Any]) -> Array:
        """scenario x item, from numbers and from arrays over the scenarios."""
        numbers = list(numbers)
        if np.ndarray not in map(type, numbers):
            return np.broadcast_to(np.array(numbers, float), (len(probability), len(numbers)))
        filled = np.empty((len(numbers), len(probability)))
        for row, number in zip(filled, numbers, strict=True):
            row[:] = number
        return filled.T

    sign = -1 if objective.sense == pyo.maximize else 1
    demands = [table(map(linearise.evaluate, group.demands)) for group in curved]

    def minimising(cost: Linear) -> dict[str, Any]:
        terms = cost.terms if sign > 0 else {key: -value for key, value in cost.terms.items()}

        def coefficients(variables: Sequence[Any]) -> Array:
            return table(map(terms.get, map(id, variables), repeat(0)))

        convex = tuple(
            ConvexTerm(
                group.piece,
                group.mu,
                np.array([position[id(variable)] for variable in group.variables], int),
                coefficients(symbols),
                demand,
                any(variable.fixed or variable.upper is not None for variable in group.variables),
            )
            for group, symbols, demand in zip(curved, stand_ins, demands, strict=True)
            if cost is goal or any(id(symbol) in cost.terms for symbol in symbols)
        )
        return {
            "constant": table([sign * cost.constant])[:, 0],
            "cost": coefficients(columns),
            "convex": convex,
        }

    bounds = [_bounds(variable, linearise) for variable in columns]
    form = MatrixForm(
        plan_size=len(first_stage),
        probability=probability,
        lower=table(low for low, _ in bounds),
        upper=table(high for _, high in bounds),
        integer=np.array([variable.is_integer() and not variable.fixed for variable in columns], bool),
        entry_rows=np.repeat(np.arange(len(rows)), [len(each) for each in places]),
        entry_columns=np.array([place for each in places for place in each], int),
        entry_values=table(value for row in rows for value in row.terms.values()),
        row_lower=table(row.lower for row in rows),
        row_upper=table(row.upper for row in rows),
        column_names=_names(columns),
        row_names=_names(constraints),
        layout=Layout.undated(labels_of(constraints), labels_of(columns), len(first_stage)),
        expected=_expected_rows(on_average, position, len(first_stage), table) if on_average else None,
        maximise=sign < 0,
        **minimising(goal),
    )
    if any((term.weight < 0).any() for term in form.convex):
        raise InputError("The objective rewards a nonlinear penalty, so the problem is not convex.")
    del rows  # with many scenarios their arrays take as much memory as the form
    return Compiled(
        form,
        {name: replace(form, **minimising(part)) for name, part in parts.items()},
        table(map(linearise.evaluate, values)),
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
    is_mixed = (integer == 1).any(axis=0) & ((integer == 0) & is_free).any(axis=0)
    if is_mixed.any():
        raise InputError(
            f"{columns[is_mixed.argmax()]} is integer in some scenarios only. Give it one domain, or two names."
        )
    days = np.empty(len(columns), int)
    for form, places in zip(forms, column_at, strict=True):
        days[places] = form.layout.days
    entry_rows, entry_columns = np.array(entries, int).reshape(-1, 2).T
    expected = _stacked_expected_rows(forms, column_at, len(columns))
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
        expected=expected,
        layout=Layout(
            _united([form.layout.rows for form in forms], row_at),
            _united([form.layout.columns for form in forms], column_at),
            days,
        ),
        convex=tuple(
            replace(
                terms[0],
                weight=np.concatenate([term.weight for term in terms]),
                demand=np.concatenate([term.demand for term in terms]),
            )
            for terms in zip(*(form.convex for form in forms), strict=True)
        ),
    )


def _stacked_expected_rows(
    forms: Sequence[MatrixForm], places: Sequence[Array], width: int
) -> ExpectedRows | None:
    """The expected rows of a stacked form, in which each scenario's columns have these `places`."""
    parts = []
    for form, at in zip(forms, places, strict=True):
        if form.expected:
            usage = np.zeros((len(form.expected), width - form.plan_size))
            usage[:, at[form.plan_size :] - form.plan_size] = form.expected.usage
            parts.append(replace(form.expected, usage=usage))
    if not parts:
        return None
    if len(parts) < len(forms) or not all(np.array_equal(part.usage, parts[0].usage) for part in parts):
        raise InputError(f"The constraint '{parts[0].names[0]}' {_EXPECTED_FORM}")
    return replace(parts[0], limit=np.concatenate([part.limit for part in parts]))


def _united(labels: Sequence[Labels], places: Sequence[Array]) -> Labels:
    """The labels of a stacked form, from each scenario's and their `places`, which go by first appearance."""
    parts = [labels[0]]
    count = len(labels[0])
    for each, at in zip(labels, places, strict=True):
        if len(new := np.flatnonzero(at >= count)):
            parts.append(each.take(new))
            count += len(new)
    return Labels.joined(parts)


def _only_objective(model: pyo.ConcreteModel) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"The model has {len(objectives)} active objectives. It needs exactly one.")
    return objectives[0]


class _Row(NamedTuple):
    terms: dict[int, Any]
    lower: Any
    upper: Any


def _row(constraint: Any, sides: tuple[Any, Any, Any], linearise: Lineariser) -> _Row:
    low, expression, high = sides
    terms, constant = linearise(expression, constraint)
    upper = np.inf if high is None else linearise.evaluate(high) - constant
    if low is None:
        return _Row(terms, -np.inf, upper)
    return _Row(terms, upper if low is high else linearise.evaluate(low) - constant, upper)


def _expected_rows(
    stated: Sequence[tuple[Any, _Row]],
    position: Mapping[int, int],
    plan_size: int,
    table: Callable[[Iterable[Any]], Array],
) -> ExpectedRows:
    """From the constraints that hold in expectation, each with its row."""
    usage = np.zeros((len(stated), len(position) - plan_size))
    for own, (constraint, row) in zip(usage, stated, strict=True):
        columns = np.array([position[key] for key in row.terms], int) - plan_size
        is_random = any(np.ndim(value) for value in row.terms.values())
        if is_random or not len(columns) or columns.min() < 0 or np.isfinite(row.lower).any():
            raise InputError(f"The constraint '{constraint.name}' {_EXPECTED_FORM}")
        own[columns] = list(row.terms.values())
    constraints = [constraint for constraint, _ in stated]
    limit = table(row.upper for _, row in stated)
    return ExpectedRows(_names(constraints), labels_of(constraints), usage, limit)


def _bounds(variable: Any, linearise: Lineariser) -> tuple[Any, Any]:
    if variable.fixed:
        return variable.value, variable.value
    try:
        low, high = variable.bounds
    except ValueError:  # a bound depends on a random parameter, which has no value
        low, high = (s if s is None else linearise.evaluate(s) for s in (variable.lower, variable.upper))
    return -np.inf if low is None else low, np.inf if high is None else high


def _block_order(places: Sequence[Sequence[int]], plan_size: int, width: int) -> list[int]:
    """An order of the rows that keeps each independent block together, so that taking it out copies nothing."""
    linking = [columns for columns in places if max(columns, default=0) >= plan_size]
    firsts = np.repeat(np.array([columns[0] for columns in linking], int), [len(each) for each in linking])
    label = components(firsts, np.array([n for columns in linking for n in columns], int), width)
    return np.argsort(label[[columns[0] if columns else 0 for columns in places]], kind="stable").tolist()


def _names(items: Sequence[Any]) -> Array:
    """The items' Pyomo names. Asking each for its own would take a third of the compiler's time."""
    label = lru_cache(None, typed=True)(name_repr)
    names = []
    stems = {}
    for item in items:
        parent = item.parent_component()
        index = None if parent is None else item.index()  # a member outlives a component that was replaced
        if type(index) is tuple and len(index) > 1:
            if id(parent) not in stems:
                stems[id(parent)] = parent.name
            names.append(f"{stems[id(parent)]}[{','.join(map(label, index))}]")
        else:
            names.append(item.name)
    return np.array(_told_apart(names), object)


def _told_apart(names: list[str]) -> list[str]:
    """The names, with repeats numbered: y, y#2 and z#2[1].

    Pyomo tells components apart by identity, and two may print alike, as after `m.y` is assigned twice.
    Scenarios are joined by name, so there they would become one.
    """
    taken = set(names)
    if len(taken) == len(names):
        return names
    copies: Counter[str] = Counter()
    distinct = []
    for name in names:
        stem, bracket, index = name.partition("[")
        copies[name] += 1
        numbered = name
        if copies[name] > 1:
            while (numbered := f"{stem}#{copies[name]}{bracket}{index}") in taken:
                copies[name] += 1
            taken.add(numbered)
        distinct.append(numbered)
    return distinct
