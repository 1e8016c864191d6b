"""What a policy knows on one day, the problem that it may solve, and the course that its decisions take."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from epistock.daily.solving import cheapest_and_fairest
from epistock.model import interrupts
from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_count
from epistock.model.medical.daily_model import DailyModel, Decision, random_data
from epistock.model.medical.day_problem import DayProblem
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios
from epistock.solvers.core.run import Run

_MOST_KEPT_COLUMNS = 20_000_000
"""A day's problem holds some 25 bytes for each column of the model, so this keeps about 500 MB of them."""


@dataclass(eq=False)
class Setting:
    """What all days and paths of one run share."""

    model: DailyModel
    plan: Array
    believed: Scenarios
    run: Run
    _kept: dict[tuple[int, int], list[DayProblem]] = field(default_factory=dict)

    def problems(self, today: int, horizon: int) -> list[DayProblem]:
        """One for each supply. They are kept for the next path, as far as memory allows."""
        if (today, horizon) not in self._kept:
            supplies = range(len(self.model.case.supplies))
            if len(self._kept) * len(supplies) * len(self.model.day) > _MOST_KEPT_COLUMNS:
                self._kept.popitem()
            self._kept[today, horizon] = [
                DayProblem(self.model, self.plan, j, today, horizon) for j in supplies
            ]
        return self._kept[today, horizon]


@dataclass(frozen=True, eq=False, repr=False)
class Day:
    """The morning of one day, once its patients are counted. Nothing in it depends on later days."""

    patients: Array
    """Class x hospital x day, up to today. A case without classes has one."""
    prices: Array
    """Supply x day, up to today."""
    _setting: Setting
    _point: Array

    @property
    def case(self) -> Instance:
        """The case."""
        return self._setting.model.case

    @property
    def believed(self) -> Scenarios:
        """The scenarios that the planner believes."""
        return self._setting.believed

    @property
    def index(self) -> int:
        """Today's position among the case's days, from 0."""
        return int(self.patients.shape[-1] - 1)

    @property
    def demand(self) -> pd.DataFrame:
        """Today's: hospital x supply."""
        demand = self._setting.model.demand(data_on(self)).reshape(self.case.shape)[..., self.index]
        return pd.DataFrame(self.case.labelled(demand, "hospital", "supply"))

    @property
    def stock(self) -> pd.DataFrame:
        """What has not been drawn yet, laid out like a plan."""
        places = pd.Index(self.case.places, name="hospital")
        supplies = pd.Index(self.case.supplies, name="supply")
        return pd.DataFrame(self._setting.model.stock(self._point), places, supplies)

    def cheapest(self, forecast: Scenarios, horizon: int | None = None) -> Decision:
        """Today's decisions with the least expected cost over the scenarios of `forecast`.

        Of the forecast only the days after today count. `horizon` is the number of days that count after the
        arrival of today's orders, by default all.
        """
        case, setting, model = self.case, self._setting, self._setting.model
        horizon = len(case.days) if horizon is None else check_count("horizon", horizon, 0)
        data, amounts = data_on(self, forecast), np.zeros(len(self._point))

        def solve(problem: DayProblem) -> None:
            point = cheapest_and_fairest(*problem.pose(self._point, data, forecast.probability))
            amounts[problem.today] = point[: len(problem.today)]

        setting.run.map(solve, setting.problems(self.index, horizon))
        amounts[amounts < 1e-9] = 0
        shipped, used = np.zeros((len(case.warehouses), *case.shape[:2])), np.full(case.shape[:2], np.inf)
        shipped[model.routes] = amounts[model.shipments]
        if model.is_storable.any():
            from_shelf = amounts[model.on_day("from_shelf", self.index)]
            used[:, model.is_storable] = from_shelf.reshape(len(used), -1)
        ordered, donated, drawn = amounts[model.deliveries].sum(axis=3)
        own = drawn - shipped.sum(axis=0)
        return Decision(ordered, donated, np.where(own > 1e-9 * (1 + drawn), own, 0), shipped, used)


def data_on(day: Day, forecast: Scenarios | None = None) -> Array:
    """The model's random data: the days so far, and then the forecast's or else the nominal ones."""
    case, patients, prices = day.case, day.case.nominal[None], day.case.prices
    if forecast is not None:
        labels = case.hospitals, case.supplies, case.days
        if not isinstance(forecast, Scenarios) or forecast.labels != labels:
            raise InputError("A forecast must be scenarios for this case. Make it with Scenarios.of.")
        patients, prices = forecast.by_class(case), prices if forecast.prices is None else forecast.prices
    patients, prices = patients.copy(), np.broadcast_to(prices, (len(patients), *case.prices.shape)).copy()
    patients[..., : day.index + 1], prices[..., : day.index + 1] = day.patients, day.prices
    return random_data(patients, prices)


class Course:
    """One path of `patients` and `prices` as it unfolds, with all that has been decided on it."""

    def __init__(self, setting: Setting, patients: Array, prices: Array, label: str = "") -> None:
        self.label = label
        self.setting, self.model, self.patients, self.prices = setting, setting.model, patients, prices
        self.point = self.model.start(setting.plan)
        self.shipped = np.zeros((len(self.model.case.warehouses), *self.model.case.shape))

    def morning(self, t: int) -> Day:
        """What is known on day `t`. The copies keep later days out of a policy's reach."""
        interrupts.check()
        self.setting.run.activity = f"{self.label}day {t + 1} of {self.patients.shape[-1]}"
        return Day(
            self.patients[..., : t + 1].copy(), self.prices[:, : t + 1].copy(), self.setting, self.point
        )

    def carry_out(self, day: Day, decision: Decision) -> None:
        """Go on to the evening of `day`."""
        self.point = self.model.carry_out(self.point, day.index, decision, data_on(day))
        self.shipped[..., day.index] = decision.shipped

    def follow(self, policy: Callable[[Day], Decision], day: Day) -> Decision:
        """Carry out the policy's decision, and return it. One that breaks a limit is refused."""
        decision, label = policy(day), day.case.days[day.index]
        if not isinstance(decision, Decision):
            raise InputError(
                f"A policy must return a Decision. On {label} it gave {type(decision).__name__}."
            )
        decision, before = decision.checked(day.case), dict(self.model.broken_limits(self.point))
        self.carry_out(day, decision)
        for limit, excess in self.model.broken_limits(self.point):
            if limit not in before:  # what really came may have been more than the case allows
                raise InputError(
                    f"On {label} the policy exceeds {limit} by {excess:,.6g}. It must keep to the limits."
                )
        return decision
