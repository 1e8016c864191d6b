"""From what a user names (a case, scenarios, a penalty) to the problem that backends solve."""

import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from epistock import data
from epistock.data import python_models, smps
from epistock.model.errors import InputError, check_number
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.scenarios import Scenarios
from epistock.model.medical.waves import parse_uncertainty
from epistock.model.penalties.penalty import PenaltyLike, penalty_by_supply
from epistock.model.two_stage.mpisppy_import import import_mpisppy
from epistock.model.two_stage.problem import Problem
from epistock.solvers.parallel.communicator import world

Source = str | os.PathLike[str]
Case = Source | Instance | Problem | Callable[..., Any]
ScenariosLike = int | Source | Scenarios | Sequence[str] | None

DEFAULT_SCENARIOS = 20


def load(case: Source = "wuhan", reading: data.ReadOptions | None = None) -> Any:
    """A medical case (bundled name, folder or workbook) as an `Instance`, or any other as a `Problem`.

    The others are "farmer", a Python file with a `scenario_creator`, and SMPS files.
    """
    return _general(case, None, None, None, reading) if _is_general(case) else data.load_case(case, reading)


def problem(
    case: Case = "wuhan",
    *,
    scenarios: ScenariosLike = None,
    seed: int | None = None,
    band: float | None = None,
    uncertainty: str | None = None,
    penalty: PenaltyLike | Mapping[str, PenaltyLike] | None = None,
    smoothing: float | None = None,
    customize: Callable[[Any], object] | None = None,
    model_settings: Mapping[str, Any] | None = None,
    reading: data.ReadOptions | None = None,
) -> Problem:
    """The stochastic program for a case. Its `scenario_model()` is the Pyomo model, and `form` the matrices.

    Args:
        scenarios: How many to draw (20 by default), "nominal", a scenario file, or `Scenarios`.
            For a `scenario_creator`, how many there are or their names. For SMPS files, how many to draw.
        seed: The seed of the draw, 0 by default.
        band: Patients are drawn within this share of the nominal numbers, 0.1 by default.
        uncertainty: "band" (the default), "wave", or a wave's parameters as in "wave:size=0.5,timing=7".
        penalty: A name such as "quadratic", a `Penalty`, a function, or a dict of those by supply.
        smoothing: mu of the softplus (14). Without it the problem is the exact one.
        customize: A function that changes each Pyomo scenario model in place.
        model_settings: Values for the settings that a Python model file declares in its `inparser_adder`.
        reading: Settings for files that are ambiguous.
    """
    if not isinstance(reading, data.ReadOptions | None):
        raise InputError(
            "reading must be an epistock.data.ReadOptions, such as ReadOptions(encoding='cp1252')."
        )
    medical = {
        "band": band,
        "uncertainty": uncertainty,
        "penalty": penalty,
        "smoothing": smoothing,
        "customize": customize,
    }
    general = {"scenarios": scenarios, "seed": seed, "model_settings": model_settings or None}
    given = [name for name, value in {**general, **medical}.items() if value is not None]
    recipe = getattr(case, "recipe", None) if isinstance(case, Problem) else None
    if given and recipe and not recipe.get("not_stored") and not recipe["arguments"]:
        case = recipe["source"]  # as `load` gave it, so nothing that was chosen is overruled
    if model_settings and not (_is_python_file(case) or isinstance(case, Problem)):
        raise InputError("model_settings (--set) has a meaning only for a Python model file. Leave it out.")
    if _is_general(case):
        for name in (name for name in given if name in medical):
            raise InputError(f"{name} belongs to the medical model, and has no meaning here. Leave it out.")
        return _general(case, scenarios, seed, model_settings or None, reading)
    if isinstance(case, Problem):
        for name in given:
            raise InputError(
                f"This problem is already built, so {name} cannot be given. Pass its case instead."
            )
        return case
    if not isinstance(case, str | os.PathLike | Instance):
        raise InputError(
            f"case must be a name, a path, a loaded case or a scenario_creator, not {type(case).__name__}."
        )
    if customize is not None and not callable(customize):
        raise InputError("customize must be a function that takes the Pyomo scenario model.")
    instance = case if isinstance(case, Instance) else data.load_case(case, reading)
    built = MedicalProblem(
        instance,
        _scenarios_for(instance, scenarios, seed, band, uncertainty, reading),
        penalty_by_supply("linear" if penalty is None else penalty, instance.supplies),
        0.0 if smoothing is None else check_number("smoothing", smoothing, 0, 1e9, above=True),
        customize,
    )
    built.check_penalties()
    return built


def _is_general(case: Any) -> bool:
    if not isinstance(case, str | os.PathLike):
        return callable(case)
    if case in ("", *data.BUNDLED):
        return False
    return _is_python_file(case) or smps.is_smps(Path(case))


def _is_python_file(case: Any) -> bool:
    return isinstance(case, str | os.PathLike) and (case == "farmer" or Path(case).suffix.lower() == ".py")


def _general(
    case: Any, scenarios: Any, seed: int | None, settings: Any, reading: data.ReadOptions | None
) -> Problem:
    """A problem other than the medical one."""
    is_python = callable(case) or _is_python_file(case)
    if is_python:
        import_mpisppy(alone=world().size == 1)
    if callable(case):
        if seed is not None:
            raise InputError(
                "seed has no meaning for a scenario_creator, which makes its own data. Leave it out."
            )
        return python_models.from_function(case, scenarios)
    if scenarios is not None and not isinstance(scenarios, Integral | float | str | os.PathLike):
        scenarios = list(scenarios) if hasattr(scenarios, "__iter__") else scenarios
    given = {"scenarios": scenarios, "seed": seed, "model_settings": settings}
    arguments = {name: value for name, value in given.items() if value is not None}
    recipe = {"source": case if case == "farmer" else str(Path(case).absolute()), "arguments": arguments}
    if not is_python:
        return smps.read_smps(Path(case), scenarios, seed, reading, recipe)
    if case == "farmer" and smps.is_smps(Path(case)):
        raise InputError(
            "'farmer' is both a bundled problem and a folder of SMPS files here. "
            "Write ./farmer for the folder, or rename the folder to use the bundled problem."
        )
    path = python_models.FARMER if case == "farmer" else Path(case)
    return python_models.load_python_model(path, scenarios, seed, settings or {}, recipe)


def _scenarios_for(
    instance: Instance,
    wanted: Any,
    seed: int | None,
    band: float | None,
    uncertainty: str | None,
    reading: data.ReadOptions | None,
) -> Scenarios:
    if wanted is None or isinstance(wanted, Integral | float):
        count = DEFAULT_SCENARIOS if wanted is None else wanted
        if band is not None and uncertainty is not None and parse_uncertainty(uncertainty):
            raise InputError("band has no effect on waves. Leave it out, and set the wave's size or noise.")
        shape: dict[str, Any] = {"seed": seed, "band": band, "uncertainty": uncertainty}
        return Scenarios.sample(instance, count, **{name: x for name, x in shape.items() if x is not None})  # type: ignore[arg-type]
    if band is not None or uncertainty is not None:
        name = "uncertainty" if band is None else "band"
        raise InputError(
            f"{name} shapes drawn scenarios, and these are given. Leave it out, or ask for a number."
        )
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
