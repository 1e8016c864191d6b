"""The medical stock problem (19): an instance, its scenarios and its penalties."""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios
from epistock.model.penalties import convexity
from epistock.model.penalties.penalty import Penalty
from epistock.model.penalties.term import SMOOTHING_REACH
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.problem import Feature, Problem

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
    def features(self) -> frozenset[Feature]:
        found = set(super().features) if self.customize else set()
        if self.mu or not all(penalty.is_piecewise_linear for penalty in self.penalties):
            found.add(Feature.NONLINEAR)
        if any(penalty.has_kinked_curve for penalty in self.penalties):
            found.add(Feature.KINKED)
        return frozenset(found)

    @property
    def plan_names(self) -> list[str]:
        if self.customize:
            return super().plan_names
        return [f"storage[{i},{j}]" for i in self.instance.hospitals for j in self.instance.supplies]

    @property
    def least_cost(self) -> float:
        curved = (j for j, penalty in enumerate(self.penalties) if not penalty.is_piecewise_linear)
        may_pay_back = any((self.penalties[j](0.0, self.demand(j)) < 0).any() for j in curved)
        return -np.inf if self.customize or may_pay_back else 0.0

    def select(self, indices: Array) -> "MedicalProblem":
        return replace(self, scenarios=self.scenarios.select(indices))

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

    # Costs from their definitions. No solver's output enters here but the plan and the deliveries.

    def demand(self, supply: int) -> Array:
        """d_ijt of one supply: scenario x hospital x day."""
        return self.instance.demand_per_patient[supply] * self.scenarios.patients

    def shortage(self, supply: int, deliveries: Deliveries) -> Array:
        """M_ijt of (1) or (31) for one supply, negative for a surplus: scenario x hospital x day."""
        rule = self.instance.rules[supply]
        purchased, donated, from_stock = (amounts[:, :, supply] for amounts in deliveries.arrays)
        return rule.need(self.demand(supply)) - rule.cover(purchased + donated + from_stock)

    def hospital_costs(self, deliveries: Deliveries) -> dict[str, Array]:
        """The three parts of F_i in (3), or in (16) if smoothed: each scenario x hospital x supply."""
        case = self.instance
        penalty = np.empty(deliveries.purchased.shape[:3])
        for j, function in enumerate(self.penalties):
            daily = function(self.shortage(j, deliveries), self.demand(j), self.mu)
            penalty[:, :, j] = case.penalties[:, j] * (daily @ case.penalty_weights[j])
        return {
            "transport": case.transport_prices * (deliveries.purchased.sum(3) + deliveries.donated.sum(3)),
            "purchase": np.einsum("kijt,kjt->kij", deliveries.purchased, self.prices),
            "penalty": penalty,
        }

    def costs(self, storage: Array, deliveries: Deliveries) -> dict[str, float]:
        """The expected cost (2), in its four parts."""
        parts = {"storage": self.probability.sum() * np.vdot(self.instance.reserve_prices, storage)}
        for name, values in self.hospital_costs(deliveries).items():
            parts[name] = self.probability @ values.sum(axis=(1, 2))
        return {name: float(value) for name, value in parts.items()}

    # The Pyomo model, and the way to its matrix form and back.

    def storage_of(self, plan: Array) -> Array:
        """The storage (hospital x supply) in a plan of the matrix form."""
        hospitals, supplies, _ = self.instance.shape
        return plan.ravel()[: hospitals * supplies].reshape(hospitals, supplies)

    def deliveries_of(self, recourse: Array) -> Deliveries:
        """The deliveries in a recourse (scenario x column) of the matrix form."""
        parts = recourse[:, : 3 * np.prod(self.instance.shape)].reshape(-1, 3, *self.instance.shape)
        return Deliveries(parts[:, 0], parts[:, 1], parts[:, 2])

    def recourse_of(self, deliveries: Deliveries) -> Array:
        """The way back: y, z, s and the least theta that goes with them, as scenario x column."""
        unmet = []
        for j, penalty in enumerate(self.penalties):
            excess = [
                self.shortage(j, deliveries) - piece.threshold(self.demand(j)) for piece in penalty.pieces
            ]
            by_day = np.maximum(np.stack(excess, axis=3), -SMOOTHING_REACH * self.mu)
            unmet.append(by_day.reshape(*by_day.shape[:2], -1))
        parts = (*deliveries.arrays, np.concatenate(unmet, axis=2))
        return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)

    def scenario_model(self, scenario: int = 0) -> "pyo.ConcreteModel":
        model = self._unset_model()
        for parameter, values in self._random_data(model):
            parameter.set_value(float(values[scenario]))
        if self.customize:
            self.customize(model)
        return model

    def _compile(self) -> MatrixForm:
        from epistock.model.two_stage.compiler import stack

        # The parameters stay unset, so a change that reads their values fails here rather than
        # freezing one scenario's numbers into all.
        template = self._unset_model()
        random = {id(parameter): values for parameter, values in self._random_data(template)}
        if not self.customize:
            return self._form_of(template, self.probability, random)
        try:
            with _silenced("pyomo.core"):
                self.customize(template)
                if all(p(exception=False) is None for p, _ in self._random_data(template)):
                    return self._form_of(template, self.probability, random)
        except InputError:
            raise
        except Exception:  # a real fault in the user's code comes up again below
            pass
        scenarios = range(len(self.scenarios))
        return stack([self._form_of(self.scenario_model(k), self.probability[[k]], {}) for k in scenarios])

    def _unset_model(self) -> "pyo.ConcreteModel":
        from epistock.model.medical.scenario_model import build_scenario_model

        model = build_scenario_model(self.instance, self.penalties, self.mu)
        model._as_stated = {term: named.expr for term, named in model.penalty.items()}
        return model

    def _random_data(self, model: Any) -> Iterator[tuple[Any, Array]]:
        case, prices = self.instance, self.prices
        for (i, hospital), (t, day) in itertools.product(enumerate(case.hospitals), enumerate(case.days)):
            yield model.patients[hospital, day], self.scenarios.patients[:, i, t]
        for (j, supply), (t, day) in itertools.product(enumerate(case.supplies), enumerate(case.days)):
            yield model.price[supply, day], prices[:, j, t]

    def _form_of(self, model: Any, probability: Array, random: dict[int, Array]) -> MatrixForm:
        from epistock.model.two_stage.compiler import Curved, compile_model, variables_of

        curved = []
        for supply, penalty in zip(self.instance.supplies, self.penalties, strict=True):
            for h, piece in enumerate(penalty.pieces):
                if self.mu or piece.curve is not None:
                    terms = itertools.product(self.instance.hospitals, [supply], self.instance.days, [h])
                    # A term that the user has rewritten is no longer this piece.
                    kept = [term for term in terms if model.penalty[term].expr is model._as_stated[term]]
                    named, unmet = [model.penalty[t] for t in kept], [model.unmet[t] for t in kept]
                    curved.append(Curved(piece, self.mu, named, unmet, [model.demand[t[:3]] for t in kept]))
        leading = variables_of([model.purchased, model.donated, model.from_stock, model.unmet])
        first_stage = variables_of(model.first_stage)
        return compile_model(model, first_stage, probability, random=random, leading=leading, curved=curved)


@contextmanager
def _silenced(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    was, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was
