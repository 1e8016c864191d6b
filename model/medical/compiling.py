"""From the Pyomo scenario model to its matrix form in all scenarios."""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.accounts import PURCHASED, Delivered
from epistock.model.medical.compiled import CompiledModel
from epistock.model.medical.repair import Repair
from epistock.model.medical.terms import Given
from epistock.model.two_stage.compiler import Curved, compile_model, stack, variables_of
from epistock.model.two_stage.layout import BEFORE, NOWHERE, UNDATED, Layout
from epistock.model.two_stage.matrix_form import MatrixForm

Build = Callable[[], tuple[Any, list[tuple[Any, Array]]]]
"""Gives a fresh model, and each of its random parameters with its value in every scenario."""
Change = Callable[[Any], object]

_ORDER_OF_COSTS = "now", "later", "never"


def compile_scenarios(given: Given, probability: Array, build: Build, change: Change | None) -> CompiledModel:
    """Compile one model for all scenarios if that is possible, and otherwise one for each."""
    # One model serves all scenarios while its parameters stay unset. A change that reads their values fails.
    try:
        with _silenced("pyomo.core"), _silenced("pyomo.common.numeric_types"), PauseGC():
            if template := _compile_all(given, probability, build, change):
                return template
    except InputError:
        raise
    except Exception:  # a real fault comes up again below
        pass

    each = []
    for scenario in range(len(probability)):
        model, data = build()
        for parameter, values in data:
            parameter.set_value(float(values[scenario]))
        each.append(_Changed(model, change).compile(given, probability[[scenario]], {}))
    costs = {name: stack([one.costs[name] for one in each]) for name in each[0].costs}
    demand = np.concatenate([one.demand for one in each])
    return replace(each[0], form=stack([one.form for one in each]), costs=costs, demand=demand)


def _compile_all(
    given: Given, probability: Array, build: Build, change: Change | None
) -> CompiledModel | None:
    """All scenarios from one model, or None if the change has set a random parameter."""
    model, data = build()
    changed = _Changed(model, change)
    if any(parameter(exception=False) is not None for parameter, _ in data):
        return None
    # A number that all scenarios share stays a single number.
    random = {id(p): np.ascontiguousarray(v) if v.strides[0] else float(v[0]) for p, v in data}
    return changed.compile(given, probability, random)


class _Changed:
    """A model after a user's change, with the parts that it had before. The change may have replaced them."""

    def __init__(self, model: Any, change: Change | None) -> None:
        self.model = model
        self.terms = model.contributed
        self.penalties = {term: expression.expr for term, expression in model.penalty.items()}
        self.unmet = model.unmet
        self.demand = model.demand
        self.variables = variables_of(model.component_objects(pyo.Var))
        parts = sorted(self.terms.costs, key=lambda cost: _ORDER_OF_COSTS.index(cost.paid))
        self.costs = {cost: model.component(cost.expression) for cost in parts}
        if change:
            change(model)

    def compile(self, given: Given, probability: Array, random: dict[int, Any]) -> CompiledModel:
        """`random` maps the id of each parameter that has no value to its values by scenario."""
        plan = variables_of(self.model.first_stage)
        is_planned = set(map(id, plan))
        curved = self._curved(given)
        form, costs, demand = compile_model(
            self.model,
            plan,
            probability,
            random=random,
            leading=[variable for variable in self.variables if id(variable) not in is_planned],
            curved=curved,
            costs={cost.name: expression for cost, expression in self.costs.items()},
            values=list(self.demand.values()),
        )
        form = replace(form, layout=self._dated(form, given))
        compiled = CompiledModel(
            given.case,
            given.penalties,
            form,
            {cost: replace(costs[cost.name], layout=form.layout) for cost in self.costs},
            tuple(self.terms.flows),
            demand.reshape(-1, *given.case.shape),
        )
        return replace(compiled, form=_boxed(compiled)) if curved else compiled

    def _curved(self, given: Given) -> list[Curved]:
        """The penalty's terms that stay nonlinear."""
        case = given.case
        penalty_of = self.model.penalty
        curved = []
        for supply, penalty in zip(case.supplies, given.penalties, strict=True):
            for h, piece in enumerate(penalty.pieces):
                if given.mu or piece.curve is not None:
                    terms = itertools.product(case.hospitals, [supply], case.days, [h])
                    # A term that the user has rewritten is no longer this piece.
                    kept = [term for term in terms if penalty_of[term].expr is self.penalties[term]]
                    expressions = [penalty_of[term] for term in kept]
                    unmet = [self.unmet[term] for term in kept]
                    demands = [self.demand[term[:3]] for term in kept]
                    curved.append(Curved(piece, given.mu, expressions, unmet, demands))
        return curved

    def _dated(self, form: MatrixForm, given: Given) -> Layout:
        """A column is decided on the day in its index, but a purchase when it is ordered."""
        case = given.case
        labels = form.layout.columns
        days = labels.along("day", case.days)
        lead = np.array([self.terms.lead[j] for j in case.supplies])[labels.along("supply", case.supplies)]
        decided = np.where(labels.mask(PURCHASED.variable), np.maximum(days - lead, BEFORE), days)
        decided[days == NOWHERE] = UNDATED
        decided[: form.plan_size] = BEFORE
        return replace(form.layout, days=decided)


def _boxed(compiled: CompiledModel) -> MatrixForm:
    """Bound each nonlinear term's theta just above its value with nothing delivered.

    That changes no optimum. It keeps the term finite, and gives tangents a range.
    """
    form = compiled.form
    size = form.plan_size
    upper = np.array(form.upper)
    repair = Repair(compiled.case)
    nothing = repair.with_least_theta(form, np.zeros(size), np.zeros((len(upper), form.recourse_size)))
    # With a variable of the user's in (30), such as a transfer, one hospital may take on the others' shortages.
    deliveries = [flow.variable for flow in compiled.flows if isinstance(flow.joins, Delivered)]
    is_known = form.layout.columns.mask("unmet", "unmet_slack", "from_shelf", *deliveries)
    in_rows = form.entry_columns[np.isin(form.entry_rows, repair.shortage_rows(form))]
    can_move = not is_known[in_rows].all()
    for term in form.convex:
        most = np.maximum(nothing[:, term.columns - size], term.demand) + 1
        if can_move:
            most = most.sum(axis=1, keepdims=True)
        upper[:, term.columns] = np.where(np.isinf(upper[:, term.columns]), most, upper[:, term.columns])
    return replace(form, upper=upper)


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        yield
    finally:
        logger.disabled = was_disabled
