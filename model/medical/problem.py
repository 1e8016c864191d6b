"""The medical stock problem (19): an instance, its scenarios and its penalties."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.accounts import PAPER_FLOWS, Delivered
from epistock.model.medical.compiled import CompiledModel
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.fingerprint import data_digests, restate_as_inequalities
from epistock.model.medical.instance import Instance
from epistock.model.medical.plans import Plans, most_useful_stock
from epistock.model.medical.priced_limits import DEFINITIONS, CaseLimits
from epistock.model.medical.record import record_of
from epistock.model.medical.reduction import medical_distances
from epistock.model.medical.repair import Repair, has_least_theta, repaired_plan
from epistock.model.medical.salvage_check import salvage_fault
from epistock.model.medical.scenarios import RANDOM_DATA, Scenarios
from epistock.model.medical.service import (
    LIMITS,
    check_service,
    checked_prices,
    level_in_words,
    stated_penalties,
)
from epistock.model.medical.solution import MedicalSolution
from epistock.model.medical.state import State
from epistock.model.penalties import convexity
from epistock.model.penalties.penalty import Penalty
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.model.two_stage.batched import is_feasible
from epistock.model.two_stage.drawing import Draw
from epistock.model.two_stage.expected_rows import RowWords
from epistock.model.two_stage.fingerprint import form_digests
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.priced_limits import PricedLimits
from epistock.model.two_stage.problem import Feature, Problem, Shortfalls, Words
from epistock.model.two_stage.risk import RiskMeasure
from epistock.model.two_stage.solution import RecourseTable, Solution

if TYPE_CHECKING:
    import pyomo.environ as pyo

    from epistock.model.medical.terms import Given

_DEARER = 1e-9
"""A repair that raises a feasible scenario's cost by more than this share is not worth having."""
_ROUNDING = 1e-12
"""The named costs may miss the total by this share without there being any other cost."""


@dataclass(frozen=True, eq=False, repr=False)
class MedicalProblem(Problem):
    """A case with its scenarios, and the choices that make a stochastic program of them."""

    instance: Instance
    scenarios: Scenarios
    penalties: tuple[Penalty, ...]
    """The penalty of each supply."""
    mu: float = 0.0
    """The smoothing parameter of (14), or 0 for the exact problem."""
    customize: Callable[[Any], object] | None = None
    """The user's changes to each Pyomo scenario model."""
    budget: float | None = None
    """The most that stock and warehouses may cost together."""
    risk: RiskMeasure | None = None
    first_morning: State | None = None
    """The state to start from, in place of the case's stock on hand."""
    shortage_prices: Mapping[str, float] | None = None
    """By supply, a price of unmet demand that takes the place of its service level. See `priced`."""

    words = Words(plan="stock plan", recourse="deliveries", verb="are")
    has_patients = True
    solves_impossible_scenarios = True

    def __post_init__(self) -> None:
        case = self.instance
        object.__setattr__(self, "name", case.name)
        hospitals, supplies, days = self.scenarios.labels
        has_supplies = bool(self.scenarios.supply_data)
        if (hospitals, days) != (case.hospitals, case.days) or (has_supplies and supplies != case.supplies):
            raise InputError(
                f"The scenarios were made for other hospitals, supplies or days than those of '{case.name}', "
                "or for another order of them. Make them again from this case."
            )
        check_service(case, self.mu)

    @property
    def scenario_names(self) -> tuple[str, ...]:
        return self.scenarios.names

    @property
    def probability(self) -> Array:
        return self.scenarios.probability

    @property
    def prices(self) -> Array:
        """p_jt(xi): scenario x supply x day."""
        return self.scenarios.values_of(self.instance, "prices")

    @property
    def start(self) -> State:
        """The first morning, without the stock that the plan buys."""
        return self.first_morning or State.before(self.instance)

    @property
    def is_extended(self) -> bool:
        """Whether it has a component, a shelf or random limits, which the paper's model has not."""
        from epistock.model.medical.components import components_of

        given = self._given
        return bool(components_of(given) or given.random_limits) or any(
            r.is_stored for r in self.instance.rules
        )

    @property
    def has_unlabelled_parts(self) -> bool:
        """Whether the model was changed in a way that no flow describes."""
        flows = (flow.variable for flow in self.compiled.flows)
        is_known = self.form.layout.columns.mask("unmet", "unmet_slack", "from_shelf", "on_shelf", *flows)
        return self.customize is not None or not is_known[self.form.plan_size :].all()

    @cached_property
    def plans(self) -> Plans:
        """The link between a table of stock and the first stage."""
        return Plans(self.instance, self.form.layout.columns.take(np.arange(self.form.plan_size)))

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
        if not self.customize:  # Pyomo would put some labels in quotes
            labels = self.form.layout.columns
            for column in labels.find("storage"):
                names[column] = "storage[{},{}]".format(*labels.indices[column])
        return names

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

    @cached_property
    def draw(self) -> Draw | None:
        recipe = self.scenarios.recipe_for(self.instance)
        return Draw(recipe["count"], recipe["seed"], recipe.get("sampling", "random")) if recipe else None

    def redrawn(self, draw: Draw) -> Problem:
        if not (self.draw and self.scenarios.recipe):
            return super().redrawn(draw)
        other = replace(
            self, scenarios=Scenarios.sample(self.instance, **self.scenarios.recipe | asdict(draw))
        )
        other.check_penalties()
        return other

    def distances(self) -> Iterator[Array]:
        return medical_distances(self.scenarios, self.instance)

    def reduced(self, indices: Array, probability: Array) -> "MedicalProblem":
        origin = (
            f"chosen by fast forward selection from {len(self.scenarios):,} that are {self.scenarios.origin}"
        )
        kept = replace(self.scenarios.select(indices), probability=probability, origin=origin)
        return replace(self, scenarios=kept)

    def priced(self, multipliers: Mapping[str, float]) -> "MedicalProblem":
        """The problem with a price on each unit of unmet demand, by supply, in place of its service levels.

        A result's `service["implied_penalty"]` gives such prices. They come on top of any penalty.
        """
        if not self.instance.service_level.any():
            return self
        return replace(self, shortage_prices=checked_prices(self.instance, multipliers))

    def admitting(self, plan: Array) -> "MedicalProblem":
        if not self.instance.warehouses:
            return self
        stock = self.plans.stock(plan)[len(self.instance.hospitals) :]
        if not (stock > self.most_useful).any():
            return self
        return self.allowing(np.maximum(self.most_useful, self._within_limits(stock)))

    def allowing(self, most_useful: Array) -> "MedicalProblem":
        """The problem with other bounds on each warehouse's stock. It is compiled anew."""
        wider = replace(self)
        vars(wider)["most_useful"] = most_useful
        return wider

    @cached_property
    def most_useful(self) -> Array:
        """The bound on each warehouse's stock that takes the place of a big M: warehouse x supply."""
        case = self.instance
        need = np.full(case.warehouse_prices.shape, np.inf)
        reaches = np.isfinite(case.warehouse_distances) | case.has_lending
        for j, rule in enumerate(case.rules if case.warehouses and not self.customize else ()):
            demand = self.demand(j)[self.probability > 0] + SMOOTHING_REACH * self.mu
            there = self.start.stock[: len(case.hospitals), j] - self.start.backlog[:, j]
            lacking = np.maximum(rule.stock_for(demand) - there, 0)
            need[:, j] = (lacking @ reaches.T).max(axis=0, initial=0)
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

    def check_salvage(self) -> None:
        """Refuse a salvage value that makes buying profitable in itself, in any scenario."""
        case = self.instance
        for j in np.flatnonzero(case.salvage_value).tolist():
            tables = "prices", "purchase_limits", "donation_limits"
            likely = (self.scenarios.values_of(case, field)[self.probability > 0] for field in tables)
            if fault := salvage_fault(case, j, *likely):
                raise InputError(f"salvage_value, supply '{case.supplies[j]}': {fault}")

    def demand(self, supply: int) -> Array:
        """d_ijt of one supply as the data give it: scenario x hospital x day."""
        return self.scenarios.demand(self.instance, supply)

    def nominal_need(self) -> Array:
        """By supply, the stock that would meet the case's own patients in all hospitals together."""
        case = self.instance
        nominal = Scenarios.nominal(case)
        daily = (nominal.demand(case, j).sum(axis=(0, 1)) for j in range(len(case.supplies)))
        return np.array([rule.stock_for(demand) for rule, demand in zip(case.rules, daily, strict=True)])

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
        return self._compiled_with(self.customize and self._apply_changes)

    def _compiled_with(self, change: Callable[[Any], object] | None) -> CompiledModel:
        from epistock.model.medical.compiling import compile_scenarios

        return compile_scenarios(self._given, self.probability, self._build, change)

    @property
    def _given(self) -> "Given":
        from epistock.model.medical.terms import Given

        limits = frozenset(field for field in self.scenarios.supply_data if RANDOM_DATA[field].is_limit)
        penalties = stated_penalties(self.instance, self.penalties)
        model = self.instance, self.start, penalties, self.mu, self.budget, self.most_useful
        return Given(*model, limits, self.shortage_prices)

    def _compile(self) -> MatrixForm:
        return self.compiled.form

    def _apply_changes(self, model: Any) -> None:
        from epistock.model.medical.changes import apply_changes

        assert self.customize
        apply_changes(model, self.customize, self._given.penalties)

    def _build(self) -> tuple["pyo.ConcreteModel", list[tuple[Any, Array]]]:
        """The model with its random parameters unset, and each of those with its value in every scenario."""
        from epistock.model.medical import scenario_model

        model = scenario_model.build_scenario_model(self._given)
        data = []
        for field, random in RANDOM_DATA.items():
            parameter = model.component(random.parameter)
            values = self.scenarios.values_of(self.instance, field)
            if random.is_limit:
                if field not in self.scenarios.supply_data:
                    continue
                values = self._finite(values)
            indices = zip(parameter.index_set(), np.ndindex(values.shape[1:]), strict=True)
            data += [(parameter[index], values[:, *at]) for index, at in indices]
        return model, data

    def _finite(self, limits: Array) -> Array:
        """Limits with more than could be used in place of inf. A network needs the same rows in all scenarios."""
        if self.customize or np.isfinite(limits).all():  # a changed model may have any demand
            return limits
        extra = SMOOTHING_REACH * self.mu + 1
        needs = [(self.demand(j) + extra).sum(axis=(1, 2)) for j in range(len(self.instance.supplies))]
        most = 2 * (np.transpose(needs) + np.abs(self.start.backlog).sum(axis=0))
        return np.where(np.isfinite(limits), limits, most[:, :, None])

    def as_recourse(self, given: Any) -> Array:
        if not isinstance(given, Deliveries):
            return super().as_recourse(given)
        recourse = np.zeros((len(given.purchased), self.form.recourse_size))
        for flow, amounts in zip(PAPER_FLOWS, given.arrays, strict=True):
            recourse[:, self.compiled.cells(flow.variable)] = amounts
        return recourse

    def recourse_of(self, plan: Array, deliveries: Deliveries) -> Array:
        """These deliveries with the least theta that goes with them, as scenario x column."""
        return Repair(self.instance).with_least_theta(self.form, plan, self.as_recourse(deliveries))

    def costs(self, storage: Array, deliveries: Deliveries) -> dict[str, float]:
        """The expected cost (2) of any plan and deliveries, in its four parts."""
        plan = self.plans.first_stage(storage)
        point = plan, self.recourse_of(plan, deliveries)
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
        recourse = Repair(self.instance).recourse(form, plan, given)
        holds = is_feasible(form, plan, recourse)
        if was_feasible.any():  # with a user's rows, the repair may be infeasible or dearer
            cost = form.objective(plan, recourse)
            before = form.objective(plan, given)
            is_kept = was_feasible & ~(holds & (cost <= before + _DEARER * np.abs(before)))
            recourse[is_kept] = given[is_kept]
        return recourse, holds | was_feasible

    @property
    def named_costs(self) -> dict[str, MatrixForm]:
        return {cost.name: form for cost, form in self.compiled.costs.items()}

    def name_costs(
        self, first_stage: float, second_stage: float, named: dict[str, float]
    ) -> dict[str, float]:
        other = first_stage + second_stage - sum(named.values())
        if abs(other) > _ROUNDING * sum(map(abs, named.values())):
            return {**named, "other": other}
        return {**named, "other": 0.0} if self.customize else named

    @cached_property
    def shortfalls(self) -> Shortfalls:
        model = self.compiled
        shortage = model.cells("unmet").ravel()
        cells = np.arange(len(shortage))
        # What is passed on counts as a surplus too, so that nothing moves without a reason.
        labels = self.form.layout.columns
        passed_on = (flow.variable for flow in model.flows if isinstance(flow.leaves, Delivered))
        surplus = labels.find("on_shelf", *passed_on)
        at = [
            labels.along(*axis)[surplus] for axis in self.instance.axes("hospital", "supply", "day").items()
        ]
        surplus_cells = np.ravel_multi_index(at, self.instance.shape, mode="clip")
        return Shortfalls(
            penalised=labels.find("unmet") - self.form.plan_size,
            shortage=shortage,
            shortage_cells=cells,
            surplus=np.append(model.cells("unmet_slack"), surplus - self.form.plan_size),
            surplus_cells=np.append(cells, surplus_cells),
            demand=model.demand.reshape(-1, len(cells)),
        )

    # What results and files ask.

    limits = LIMITS

    def in_words(self, row: int, usage: float) -> RowWords:
        return level_in_words(self, row, usage)

    def solution(self, plan: pd.Series, recourse: RecourseTable, recourse_names: Array) -> MedicalSolution:
        return MedicalSolution(plan, recourse, self.scenario_names, recourse_names, self)

    def medical(self, refusal: str = "") -> "MedicalProblem":
        return self

    @property
    def plan_is_stock(self) -> bool:
        return not self.plans.has_other_decisions

    @property
    def currency(self) -> str | None:
        return self.instance.settings.get("currency")

    @property
    def ignores_seed(self) -> bool:
        return not self.scenarios.recipe

    def priced_limits(self, solution: Solution, holds_plan: bool) -> PricedLimits:
        if self.customize:  # it may have changed what any of the case's limits means
            return replace(super().priced_limits(solution, holds_plan), definitions=DEFINITIONS)
        assert isinstance(solution, MedicalSolution)
        return CaseLimits(original=self.form, solution=solution, holds_plan=holds_plan, problem=self)

    @property
    def details(self) -> list[str]:
        penalty = f"{' and '.join(dict.fromkeys(each.name for each in self.penalties))} penalty"
        details = [*super().details, penalty]
        if self.mu:
            details.append(f"smoothing {self.mu:g}")
        if self.budget is not None:
            details.append(f"budget {self.budget:,.15g}")
        return details

    @property
    def assumptions(self) -> str:
        return self.scenarios.describe(self.instance)

    @property
    def sizes(self) -> dict[str, int]:
        sizes = dict(zip(("hospitals", "supplies", "days"), self.instance.shape, strict=True))
        return sizes | ({"warehouses": len(self.instance.warehouses)} if self.instance.warehouses else {})

    @property
    def extent(self) -> dict[str, int]:
        case = self.instance
        counts = {
            "hospital": len(case.hospitals),
            "warehouse": len(case.warehouses),
            case.period: len(case.days),
        }
        return {noun: count for noun, count in counts.items() if count} | super().extent

    def record(self) -> dict[str, Any]:
        return record_of(self)

    def digests(self) -> Iterator[bytes]:
        model = self.instance, self.penalties, self.mu
        change = self.customize
        by_class = [self.compiled.demand] if self.instance.classes else []
        data = data_digests(*model, self.probability, self.scenarios.patients, self.prices, *by_class)
        if self.is_extended:
            return map(bytes.__add__, data, form_digests(self.form))
        if change is None:
            return data

        def restate(m: Any) -> None:
            restate_as_inequalities(m, *model)
            change(m)

        return map(bytes.__add__, data, form_digests(self._compiled_with(restate).form))
