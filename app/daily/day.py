"""What a policy knows on one day, the problem that it may solve, and the course that its decisions take."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from epistock.daily.solving import SupplyPlanner
from epistock.model import interrupts
from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_count
from epistock.model.medical.decision import Decision, check_limits, demand_of
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.scenarios import RANDOM_DATA, Scenarios
from epistock.model.medical.state import Movements, State
from epistock.model.medical.window import Outlook
from epistock.solvers.core.run import Run

MARKET = tuple(field for field, data in RANDOM_DATA.items() if "supply" in data.axes)
"""The prices and limits, each of which is learnt on its day."""


@dataclass(frozen=True, eq=False)
class Setting:
    """What all days and paths of one run share."""

    case: Instance
    believed: Scenarios
    run: Run
    planners: list[SupplyPlanner]
    is_smoothed: bool
    shortage_prices: dict[str, float]
    """By supply, the price of unmet demand that stands for its service level."""

    @classmethod
    def of(cls, problem: MedicalProblem, run: Run) -> "Setting":
        """The setting in which the problem's scenarios are believed. Its service levels must be priced."""
        planners = [SupplyPlanner(problem, j) for j in range(len(problem.instance.supplies))]
        prices = dict(problem.shortage_prices or {})
        return cls(problem.instance, problem.scenarios, run, planners, problem.is_smoothed, prices)


def check_unchanged(problem: MedicalProblem) -> None:
    """Refuse a model that the user has changed."""
    if problem.customize:
        raise InputError(
            "A changed model cannot be run day by day, since nothing says on which day its own variables "
            "are decided. Leave customize out."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Day:
    """The morning of one day, once its patients are counted. Nothing in it depends on later days."""

    patients: Array
    """Class x hospital x day, up to today. A case without classes has one."""
    prices: Array
    """Supply x day, up to today."""
    _limits: dict[str, Array]
    _state: State
    _setting: Setting

    @classmethod
    def of(cls, setting: Setting, state: State, patients: Array, market: dict[str, Array]) -> "Day":
        """The last day of `patients`. Of the `market` it keeps copies, so that later days are out of reach."""
        known = {field: market[field][:, : patients.shape[-1]].copy() for field in MARKET}
        return cls(patients.copy(), known.pop("prices"), known, state, setting)

    @property
    def case(self) -> Instance:
        """The case."""
        return self._setting.case

    @property
    def believed(self) -> Scenarios:
        """The scenarios that the planner believes."""
        return self._setting.believed

    @property
    def index(self) -> int:
        """Today's position among the case's days, from 0."""
        return int(self.patients.shape[-1] - 1)

    @property
    def market(self) -> dict[str, Array]:
        """The `prices`, `purchase_limits` and `donation_limits`: supply x day, up to today."""
        return {"prices": self.prices, **self._limits}

    @property
    def state(self) -> State:
        """The stock, the shelves, the backlog and the orders on their way."""
        return State(*(getattr(self._state, field.name).copy() for field in fields(State)))

    @property
    def demand(self) -> pd.DataFrame:
        """Today's: hospital x supply."""
        demand = demand_of(self.case, self.patients[..., -1])
        return pd.DataFrame(self.case.labelled(demand, "hospital", "supply"))

    @property
    def stock(self) -> pd.DataFrame:
        """What has not been drawn yet, laid out like a plan."""
        places = pd.Index(self.case.places, name="hospital")
        supplies = pd.Index(self.case.supplies, name="supply")
        return pd.DataFrame(np.maximum(self._state.stock, 0), places, supplies)

    def cheapest(self, forecast: Scenarios, horizon: int | None = None) -> Decision:
        """Today's decisions with the least expected cost over the scenarios of `forecast`.

        Of the forecast only the days after today count. `horizon` is the number of days that count after the
        arrival of today's orders, by default all. Orders are in whole packs, and reusable supplies move whole.
        """
        case = self.case
        if not isinstance(forecast, Scenarios) or forecast.labels != (
            case.hospitals,
            case.supplies,
            case.days,
        ):
            raise InputError("A forecast must be scenarios for this case. Make it with Scenarios.of.")
        horizon = len(case.days) if horizon is None else check_count("horizon", horizon, 0)

        def decide(supply: int) -> Decision:
            outlook = self._outlook(forecast, supply, case.lead_periods[supply] + horizon)
            return self._setting.planners[supply].decide(self._state, outlook)

        parts = self._setting.run.map(decide, range(len(case.supplies)))
        by_field = ([getattr(part, field.name) for part in parts] for field in fields(Decision))
        return Decision(*(np.stack(amounts, axis=-1) for amounts in by_field))

    def decide(self, policy: Callable[["Day"], Decision]) -> Decision:
        """The policy's decision as arrays. One that breaks a limit is refused."""
        decision = policy(self)
        if not isinstance(decision, Decision):
            label = self.case.days[self.index]
            raise InputError(
                f"A policy must return a Decision. On {label} it gave {type(decision).__name__}."
            )
        decision = decision.checked(self.case)
        for_sale = self._limits["purchase_limits"][:, -1]
        on_offer = self._limits["donation_limits"][:, -1]
        check_limits(self.case, self._state, self.index, decision, for_sale, on_offer)
        return decision

    def movements(self, decision: Decision) -> Movements:
        """What a decision from `decide` moves today."""
        demand = demand_of(self.case, self.patients[..., -1])
        return decision.movements(self.case, self._state, demand, self._setting.is_smoothed)

    def _outlook(self, forecast: Scenarios, supply: int, horizon: int) -> Outlook:
        """Today as it is, and the `horizon` days after it as forecast."""
        case = self.case
        days = slice(self.index, self.index + horizon + 1)
        likely = forecast.probability > 0
        demand = forecast.demand(case, supply)[likely, :, days]
        demand[..., 0] = demand_of(case, self.patients[..., -1])[:, supply]
        market = {}
        for field, known in self.market.items():
            market[field] = forecast.values_of(case, field)[likely, supply, days]
            market[field][:, 0] = known[supply, -1]
        weights = case.penalty_weights[supply, days]
        return Outlook(forecast.probability[likely], demand, penalty_weights=weights, **market)


class Course:
    """One path of `patients` and of the `market` as it unfolds from a first `state`."""

    def __init__(
        self, setting: Setting, state: State, patients: Array, market: dict[str, Array], label: str = ""
    ) -> None:
        self.state = state
        self.decisions: list[Decision] = []
        """Those of the days so far, with what was really used."""
        self.unmet = np.zeros(len(setting.case.supplies))
        """By supply, the sum of all shortages so far."""
        self._setting = setting
        self._patients = patients
        self._market = market
        self._label = label

    def follow(self, policy: Callable[[Day], Decision]) -> None:
        """Carry out the policy's decision for one more day."""
        interrupts.check()
        known = len(self.decisions) + 1
        self._setting.run.activity = f"{self._label}day {known} of {self._patients.shape[-1]}"
        day = Day.of(self._setting, self.state, self._patients[..., :known], self._market)
        decision = day.decide(policy)
        movements = day.movements(decision)
        self.decisions.append(replace(decision, used=movements.used))
        self.unmet += self.state.shortage(day.case, movements).sum(axis=0)
        self.state = self.state.after(day.case, movements)
