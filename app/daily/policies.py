"""The built-in policies. A policy is any function or object that takes a `Day` and returns a `Decision`."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from epistock.daily.day import Day
from epistock.daily.forecasting import RidgeForecaster
from epistock.model.errors import InputError, unknown
from epistock.model.medical.decision import Decision
from epistock.model.medical.scenarios import Scenarios

Policy = Callable[[Day], Decision]


@dataclass(frozen=True)
class Lookahead:
    """Plan all remaining days for a few forecast scenarios that share today's decisions, and carry those out."""

    forecaster: Callable[[Day], Scenarios] = field(default_factory=RidgeForecaster)

    def __post_init__(self) -> None:
        if not callable(self.forecaster):
            raise InputError("forecaster must be a function that takes a Day and returns Scenarios.")

    def __call__(self, day: Day) -> Decision:
        return day.cheapest(self.forecaster(day))


def myopic(day: Day) -> Decision:
    """Serve today as cheaply as possible. With a lead time, order as if today's patients stayed until then."""
    patients = np.broadcast_to(day.patients[..., -1:], (1, *day.case.nominal.shape))
    return day.cheapest(Scenarios.of(day.case, patients), horizon=0)


POLICIES: dict[str, Policy] = {"lookahead": Lookahead(), "myopic": myopic}


def forecast_of(policy: Policy, day: Day) -> Scenarios:
    """The forecast that a policy plans for. For one without a forecaster, it is that of `lookahead`."""
    forecaster: Callable[[Day], Scenarios] = getattr(policy, "forecaster", RidgeForecaster())
    return forecaster(day)


def as_policy(policy: str | Policy) -> tuple[str, Policy]:
    """A policy's name, and the policy."""
    if callable(policy):
        return getattr(policy, "__name__", type(policy).__name__.lower()), policy
    if not isinstance(policy, str) or policy not in POLICIES:
        raise unknown("policy", policy, POLICIES)
    return policy, POLICIES[policy]
