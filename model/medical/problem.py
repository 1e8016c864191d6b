"""The medical stock problem (19): an instance, its scenarios and its penalties."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.compiled import CompiledModel, compile_scenarios
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.fingerprint import data_digests, restate_as_inequalities
from epistock.model.medical.instance import CLASS_PARAMETERS, PARAMETERS, Instance
from epistock.model.medical.plans import most_useful_stock
from epistock.model.medical.repair import has_least_theta, repaired, repaired_plan
from epistock.model.medical.scenarios import Scenarios
from epistock.model.medical.solution import MedicalSolution
from epistock.model.penalties import convexity
from epistock.model.penalties.penalty import Penalty, as_penalty
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.model.two_stage.batched import is_feasible
from epistock.model.two_stage.fingerprint import form_digests
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.problem import Feature, Problem, Shortfalls
from epistock.model.two_stage.risk import RiskMeasure
from epistock.model.two_stage.solution import Recourse

if TYPE_CHECKING:
    import pyomo.environ as pyo


@dataclass(frozen=True, eq=False, repr=False)
class MedicalProblem(Problem):
    """In its matrix form the plan starts with `storage`, and the recourse with y, z and s."""

    instance: Instance
    scenarios: Scenarios
    penalties: tuple[Penalty, ...]
    """One for each supply."""
    mu: float = 0.0
    """The smoothing parameter of (14), or 0 for the exact problem."""
    customize: Callable[[Any], object] | None = None
    """The user's changes to each Pyomo scenario model."""
    budget: float | None = None
    """The most that stock and warehouses may cost together."""
    risk: RiskMeasure | None = None

    solves_impossible_scenarios = True

    def __post_init__(self) -> None:
        case = self.instance
        object.__setattr__(self, "name", case.name)
        hospitals, supplies, days = self.scenarios.labels
        has_prices = self.scenarios.prices is not None
        if (hospitals, days) != (case.hospitals, case.days) or (has_prices and supplies != case.supplies):
            raise InputError(
                f"The scenarios were made for other hospitals, supplies or days than those of '{case.name}', "
                "or for another order of them. Make them again from this case."
            )

    @property
    def scenario_names(self) -> tuple[str, ...]:
        return self.scenarios.names

    @property
    def probability(self) -> Array:
        return self.scenarios.probability

    @property
    def prices(self) -> Array:
        """p_jt(xi): scenario x supply x day."""
        given = self.instance.prices if self.scenarios.prices is None else self.scenarios.prices
        return np.broadcast_to(given, (len(self.scenarios), *self.instance.prices.shape))

    @property
    def is_extended(self) -> bool:
        """Whether it uses anything of `additions.py`."""
        additions = self.instance.additions.keys() - {"volume"}
        return bool(additions) or "storable" in self.instance.kinds or self.budget is not None

    @property
    def features(self) -> frozenset[Feature]:
        found = set(super().features) - (set() if self.customize or self.is_extended else {Feature.GENERAL})
        if self.mu or not all(penalty.is_piecewise_linear for penalty in self.penalties):
            found.add(Feature.NONLINEAR)
        if any(penalty.has_kinked_curve for penalty in self.penalties):
            found.add(Feature.KINKED)
        return frozenset(found)

    @property
    def plan_names(self) -> list[str]:
        names = super().plan_names
        storage = [f"storage[{i},{j}]" for i in self.instance.hospitals for j in self.instance.supplies]
        return names if self.customize else storage + names[len(storage) :]

    @property
    def is_smoothed(self) -> bool:
        return bool(self.mu)

    @property
    def least_cost(self) -> float:
        form = self.form
        # Penalties never fall, so each is least at its lower bound.
        is_least_at_zero = (distinct(form.cost) >= 0).all() and not (
            (distinct(form.lower) < 0) & (distinct(form.cost) > 0)
        ).any()
        floors = (t.piece.cost(form.lower[:, t.columns], t.demand, t.mu).min(initial=0) for t in form.convex)
        return 0.0 if is_least_at_zero and min([form.constant.min(), *floors]) >= 0 else -np.inf

    def select(self, indices: Array) -> "MedicalProblem":
        return self.reweighted(indices, self.probability[indices])

    def reweighted(self, indices: Array, probability: Array) -> "MedicalProblem":
        part = replace(self, scenarios=replace(self.scenarios.select(indices), probability=probability))
        vars(part)["most_useful"] = self.most_useful  # so that all parts have one first stage
        if "compiled" in vars(self):
            vars(part)["compiled"] = self.compiled.select(indices, probability)
        return part

    def mean(self) -> "MedicalProblem":
        return replace(self, scenarios=self.scenarios.mean())

    def admitting(self, plan: Array) -> "MedicalProblem":
        stock = plan[self.instance.capacities.size :][: self.most_useful.size].reshape(self.most_useful.shape)
        if not (stock > self.most_useful).any():
            return self
        wider = replace(self)
        vars(wider)["most_useful"] = np.maximum(self.most_useful, self._within_limits(stock))
        return wider

    @cached_property
    def most_useful(self) -> Array:
        """The bound on each warehouse's stock that takes the place of a big M: warehouse x supply."""
        case, need = self.instance, np.full(self.instance.warehouse_prices.shape, np.inf)
        for j, rule in enumerate(case.rules if case.warehouses and not self.customize else ()):
            demand = self.demand(j)[self.probability > 0] + SMOOTHING_REACH * self.mu
            lacking = np.maximum(rule.stock_for(demand) - case.stock_on_hand[:, j], 0)
            need[:, j] = (lacking @ np.isfinite(case.warehouse_distances).T).max(axis=0, initial=0)
        return self._within_limits(need)

    def _within_limits(self, stock: Array) -> Array:
        return most_useful_stock(self.instance, stock, self.budget)

    def check_penalties(self) -> None:
        """Refuse a curve that misbehaves anywhere in the range of this problem's demands."""
        likely = self.probability > 0
        for j, penalty in enumerate(self.penalties):
            for piece in (piece for piece in penalty.pieces if piece.curve is not None):
                demand = self.demand(j)[likely]
                need = self.instance.rules[j].need(demand).ravel()
                ranks = np.linspace(0, need.size - 1, 17).astype(int)
                cells = np.concatenate([np.argsort(demand, axis=None)[ranks], np.argsort(need)[ranks]])
                convexity.check_shape(piece, penalty.name, demand.ravel()[cells], need[cells] + self.mu)

    def demand(self, supply: int) -> Array:
        """d_ijt of one supply as the data give it: scenario x hospital x day."""
        return self.scenarios.demand(self.instance, supply)

    # The Pyomo model, and its compiled form.

    def scenario_model(self, scenario: int = 0) -> "pyo.ConcreteModel":
        model, data = self._build()
        for parameter, values in data:
            parameter.set_value(float(values[scenario]))
        if self.customize:
            self._apply_changes(model)
        return model

    @cached_property
    def compiled(self) -> CompiledModel:
        """The source of all costs, shortages and tables."""
        model = self.instance, self.penalties, self.mu
        return compile_scenarios(
            *model, self.probability, self._build, self.customize and self._apply_changes
        )

    def _compile(self) -> MatrixForm:
        return self.compiled.form

    def _apply_changes(self, model: Any) -> None:
        from epistock.model.medical.changes import apply_changes

        assert self.customize
        apply_changes(model, self.customize, self.penalties)

    def _build(self) -> tuple["pyo.ConcreteModel", list[tuple[Any, Array]]]:
        """The model with its random parameters unset, and each of those with its value in every scenario."""
        from epistock.model.medical.additions import extend
        from epistock.model.medical.scenario_model import build_scenario_model

        model = build_scenario_model(self.instance, self.penalties, self.mu)
        extend(model, self.instance, self.budget, self.most_useful)
        tables, data = [(model.patients, self.scenarios.patients), (model.price, self.prices)], []
        if self.instance.classes:
            tables.append((model.class_patients, self.scenarios.by_class(self.instance)))
        for parameter, values in tables:
            indices = zip(parameter.index_set(), np.ndindex(values.shape[1:]), strict=True)
            data += [(parameter[index], values[:, *at]) for index, at in indices]
        return model, data

    def recourse_of(self, plan: Array, deliveries: Deliveries) -> Array:
        """These deliveries with the least theta that goes with them, as scenario x column."""
        given = deliveries[:]
        padded = np.pad(given, ((0, 0), (0, self.form.recourse_size - given.shape[1])))
        return repaired(self.form, plan, padded, cut_back=False)

    def costs(self, storage: Array, deliveries: Deliveries) -> dict[str, float]:
        """The expected cost (2) of any plan and deliveries, in its four parts."""
        point = storage.ravel(), self.recourse_of(storage.ravel(), deliveries)
        return {
            name: float(self.probability @ cost.objective(*point)) for name, cost in self.named_costs.items()
        }

    # What the certificate asks.

    def repair_plan(self, form: MatrixForm, plan: Array) -> Array:
        return repaired_plan(form, super().repair_plan(form, plan))

    def verify(self, form: MatrixForm, plan: Array, recourse: Array) -> tuple[Array, Array]:
        given = form.clip(recourse)
        was_feasible = is_feasible(form, plan, given)
        if was_feasible.all() and has_least_theta(form, given):
            return given, was_feasible
        recourse = repaired(form, plan, given)
        holds = is_feasible(form, plan, recourse)
        if was_feasible.any():  # with a user's rows, the repair may be infeasible or dearer
            cost, before = form.objective(plan, recourse), form.objective(plan, given)
            is_kept = was_feasible & ~(holds & (cost <= before + 1e-9 * np.abs(before)))
            recourse[is_kept] = given[is_kept]
        return recourse, holds | was_feasible

    @property
    def named_costs(self) -> dict[str, MatrixForm]:
        return self.compiled.costs

    def name_costs(
        self, first_stage: float, second_stage: float, named: dict[str, float]
    ) -> dict[str, float]:
        other = first_stage + second_stage - sum(named.values())
        if abs(other) > 1e-12 * sum(map(abs, named.values())):
            return {**named, "other": other}
        return {**named, "other": 0.0} if self.customize else named

    @cached_property
    def shortfalls(self) -> Shortfalls:
        shortage, surplus = self.compiled.unmet_columns.reshape(2, -1)
        columns, cells = self.compiled.columns, np.arange(len(shortage))
        shelves = cells.reshape(self.instance.shape)[:, np.array(self.instance.kinds) == "storable"].ravel()
        surplus, surplus_cells = (
            np.append(surplus, columns.get("on_shelf", cells[:0])),
            np.append(cells, shelves),
        )
        demand = self.compiled.demand.reshape(-1, len(shortage))
        return Shortfalls(columns["unmet"], shortage, cells, surplus, surplus_cells, demand)

    # What results and files ask.

    def solution(self, plan: pd.Series, recourse: Recourse, recourse_names: Array) -> MedicalSolution:
        general = plan, recourse, self.scenario_names, recourse_names
        return MedicalSolution(*general, self.instance, self.probability, partial(getattr, self, "compiled"))

    @property
    def details(self) -> list[str]:
        penalty = f"{' and '.join(dict.fromkeys(each.name for each in self.penalties))} penalty"
        budget = [] if self.budget is None else [f"budget {self.budget:,.15g}"]
        return [*super().details, penalty, *[f"smoothing {self.mu:g}"] * bool(self.mu), *budget]

    @property
    def assumptions(self) -> str:
        return self.scenarios.describe(self.instance)

    @property
    def sizes(self) -> dict[str, int]:
        sizes = dict(zip(("hospitals", "supplies", "days"), self.instance.shape, strict=True))
        return sizes | ({"warehouses": len(self.instance.warehouses)} if self.instance.warehouses else {})

    def record(self) -> dict[str, Any]:
        case, scenarios = self.instance, self.scenarios
        listed = {name: getattr(scenarios, name) for name in ("names", "probability", "prices")}
        listed["patients"] = scenarios.by_class(case) if case.classes else scenarios.patients
        is_nominal = scenarios.prices is None and np.array_equal(scenarios.by_class(case), case.nominal[None])
        stored = scenarios.recipe_for(case) or (
            "nominal" if is_nominal and scenarios.names == ("nominal",) else listed
        )
        not_stored = {"penalty": not all(map(_has_formula, self.penalties)), "customize": self.customize}
        labels = "name", "hospitals", "hospital_names", "supplies", "kinds", "days"
        added = _beyond_format_1(case)
        return {
            "format_version": 2 if added or self.is_extended or "uncertainty" in stored else 1,
            "case": {name: getattr(case, name) for name in (*labels, *PARAMETERS)} | added,
            "scenarios": stored,
            "origin": scenarios.origin,
            "penalty": {
                supply: each.name for supply, each in zip(case.supplies, self.penalties, strict=True)
            },
            "smoothing": self.mu or None,
            **({} if self.budget is None else {"budget": self.budget}),
            "not_stored": [name for name, used in not_stored.items() if used],
        }

    def digests(self) -> Iterator[bytes]:
        model, change = (self.instance, self.penalties, self.mu), self.customize
        by_class = [self.compiled.demand] if self.instance.classes else []
        data = data_digests(*model, self.probability, self.scenarios.patients, self.prices, *by_class)
        if self.is_extended:
            return map(bytes.__add__, data, form_digests(self.form))
        if change is None:
            return data

        def restate(m: Any) -> None:
            restate_as_inequalities(m, *model)
            change(m)

        restated = compile_scenarios(*model, self.probability, self._build, restate)
        return map(bytes.__add__, data, form_digests(restated.form))


def _beyond_format_1(case: Instance) -> dict[str, Any]:
    """The fields that a record of format 1 cannot hold, if the case uses them."""
    fields = {name: getattr(case, name) for name in ("classes", *CLASS_PARAMETERS) if case.classes}
    fields |= case.additions
    if case.units:
        fields["units"] = case.units
    if case.period_days != 1:
        fields["period_days"] = case.period_days
    if "currency" in case.settings:
        fields["settings"] = {"currency": case.settings["currency"]}
    return fields


def _has_formula(penalty: Penalty) -> bool:
    try:
        return as_penalty(penalty.name) == penalty
    except InputError:
        return False
