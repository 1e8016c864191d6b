"""What a policy knows on one day, and the problem that it may solve."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from epistock.daily.solving import cheapest_and_fairest
from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_count
from epistock.model.medical.daily_model import DailyModel, Decision, random_data
from epistock.model.medical.day_problem import DayProblem
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios
from epistock.solvers.core.run import Run


@dataclass(eq=False)
class Setting:
    """What all days and paths of one run share."""

    model: DailyModel
    plan: Array
    believed: Scenarios
    run: Run
    _latest: dict[tuple[int, int], list[DayProblem]] = field(default_factory=dict)

    def problems(self, today: int, horizon: int) -> list[DayProblem]:
        """One for each supply. The latest are kept, since all paths go through a day together."""
        if (today, horizon) not in self._latest:
            supplies = range(len(self.model.case.supplies))
            problems = [DayProblem(self.model, self.plan, j, today, horizon) for j in supplies]
            self._latest = {(today, horizon): problems}
        return self._latest[today, horizon]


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
        demand = self._setting.model.demand(self._data()).reshape(self.case.shape)[..., self.index]
        return pd.DataFrame(self.case.labelled(demand, "hospital", "supply"))

    @property
    def stock(self) -> pd.DataFrame:
        """What has not been drawn yet, laid out like a plan."""
        places, supplies = (
            pd.Index(self.case.places, name="hospital"),
            pd.Index(self.case.supplies, name="supply"),
        )
        return pd.DataFrame(self._setting.model.stock(self._point), places, supplies)

    def cheapest(self, forecast: Scenarios, horizon: int | None = None) -> Decision:
        """Today's decisions with the least expected cost over the scenarios of `forecast`.

        Of the forecast only the days after today count. `horizon` is the number of days that count after the
        arrival of today's orders, by default all.
        """
        case, setting, model = self.case, self._setting, self._setting.model
        horizon = len(case.days) if horizon is None else check_count("horizon", horizon, 0)
        data, amounts = self._data(forecast), np.zeros(len(self._point))

        def solve(problem: DayProblem) -> None:
            point = cheapest_and_fairest(*problem.pose(self._point, data, forecast.probability))
            amounts[problem.today] = point[: len(problem.today)]

        setting.run.map(solve, setting.problems(self.index, horizon))
        amounts[amounts < 1e-9] = 0
        shipped, used = np.zeros((len(case.warehouses), *case.shape[:2])), np.full(case.shape[:2], np.inf)
        shipped[model.routes] = amounts[model.shipments]
        if model.is_storable.any():
            used[:, model.is_storable] = amounts[model.on_day("from_shelf", self.index)].reshape(
                len(used), -1
            )
        ordered, donated, drawn = amounts[model.deliveries].sum(axis=3)
        own = drawn - shipped.sum(axis=0)
        return Decision(ordered, donated, np.where(own > 1e-9 * (1 + drawn), own, 0), shipped, used)

    def _after(self, decision: Decision) -> Array:
        """The model's point in the evening."""
        return self._setting.model.carry_out(self._point, self.index, decision, self._data())

    def _data(self, forecast: Scenarios | None = None) -> Array:
        """The model's random data: the days so far, and then the forecast's or else the nominal ones."""
        case, patients, prices = self.case, self.case.nominal[None], self.case.prices
        if forecast is not None:
            if not isinstance(forecast, Scenarios) or forecast.labels != (
                case.hospitals,
                case.supplies,
                case.days,
            ):
                raise InputError("A forecast must be scenarios for this case. Make it with Scenarios.of.")
            patients, prices = forecast.by_class(case), prices if forecast.prices is None else forecast.prices
        patients, prices = (
            np.array(patients),
            np.array(np.broadcast_to(prices, (len(patients), *case.prices.shape))),
        )
        patients[..., : self.index + 1], prices[..., : self.index + 1] = self.patients, self.prices
        return random_data(patients, prices)
