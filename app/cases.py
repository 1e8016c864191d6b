"""From what a user names (a case, scenarios, a penalty) to the problem that backends solve."""

import os
from collections.abc import Callable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

from epistock import data
from epistock.model.errors import InputError, check_number
from epistock.model.instance import Instance
from epistock.model.medical import MedicalProblem
from epistock.model.penalty import PenaltyLike, penalty_by_supply
from epistock.model.problem import Problem
from epistock.model.scenarios import Scenarios

Source = str | os.PathLike[str]
Case = Source | Instance | Problem
ScenariosLike = int | Source | Scenarios | None

DEFAULT_SCENARIOS = 20


def load(case: Source = "wuhan", reading: data.ReadOptions | None = None) -> Instance:
    """A bundled case by name, or a case folder or workbook."""
    return data.load_case(case, reading)


def problem(
    case: Case = "wuhan",
    *,
    scenarios: ScenariosLike = None,
    seed: int | None = None,
    band: float | None = None,
    penalty: PenaltyLike | Mapping[str, PenaltyLike] | None = None,
    smoothing: float | None = None,
    customize: Callable[[Any], object] | None = None,
    reading: data.ReadOptions | None = None,
) -> Problem:
    """The stochastic program for a case. Its `scenario_model()` is the Pyomo model, and `form` the matrices.

    Args:
        scenarios: How many to draw (20 by default), "nominal", a scenario file, or `Scenarios`.
        seed: The seed of the draw, 0 by default.
        band: Patients are drawn within this share of the nominal numbers, 0.1 by default.
        penalty: A name such as "quadratic", a `Penalty`, a function, or a dict of those by supply.
        smoothing: mu of the softplus (14). Without it the problem is the exact one.
        customize: A function that changes each Pyomo scenario model in place.
        reading: Settings for files that are ambiguous.
    """
    if isinstance(case, Problem):
        given: dict[str, Any] = {"scenarios": scenarios, "seed": seed, "band": band, "penalty": penalty}
        given |= {"smoothing": smoothing, "customize": customize}
        for name in (name for name, value in given.items() if value is not None):
            raise InputError(
                f"This problem is already built, so {name} cannot be given. Pass its case instead."
            )
        return case
    if not isinstance(case, str | os.PathLike | Instance):
        raise InputError(f"case must be a name, a path or a loaded case, not {type(case).__name__}.")
    if customize is not None and not callable(customize):
        raise InputError("customize must be a function that takes the Pyomo scenario model.")
    instance = case if isinstance(case, Instance) else load(case, reading)
    built = MedicalProblem(
        instance,
        _scenarios_for(instance, scenarios, seed, band, reading),
        penalty_by_supply("linear" if penalty is None else penalty, instance.supplies),
        0.0 if smoothing is None else check_number("smoothing", smoothing, 0, 1e9, above=True),
        customize,
    )
    built.check_penalties()
    return built


def _scenarios_for(
    instance: Instance, wanted: Any, seed: int | None, band: float | None, reading: data.ReadOptions | None
) -> Scenarios:
    if wanted is None or isinstance(wanted, Integral | float):
        count = DEFAULT_SCENARIOS if wanted is None else wanted
        return Scenarios.sample(instance, count, 0 if seed is None else seed, 0.1 if band is None else band)  # type: ignore[arg-type]
    if isinstance(wanted, Scenarios):
        return wanted
    if not isinstance(wanted, str | os.PathLike):
        return data.read_scenarios(wanted, instance, reading)
    if wanted == "nominal":
        return Scenarios.nominal(instance)
    if not Path(wanted).exists():
        raise InputError(
            f"scenarios must be a whole number, 'nominal' or a file, and there is no file '{wanted}'."
        )
    return data.read_scenarios(wanted, instance, reading)
