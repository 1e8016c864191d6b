"""From what a user names (a case, scenarios, a penalty) to the problem that backends solve."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from epistock import data
from epistock.data import python_models, smps
from epistock.data.medical.published import read_published
from epistock.data.tabular.faults import notice
from epistock.model.errors import InputError, check_number
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.scenarios import Scenarios
from epistock.model.medical.waves import parse_uncertainty
from epistock.model.penalties.penalty import PenaltyLike, penalty_by_supply
from epistock.model.two_stage.mpisppy_import import import_mpisppy
from epistock.model.two_stage.problem import Problem
from epistock.model.two_stage.risk import RiskMeasure, as_risk
from epistock.solvers.parallel.communicator import world

Source = str | os.PathLike[str]
Case = Source | Instance | Problem | Callable[..., Any]
ScenariosLike = int | Source | Scenarios | Sequence[str] | None
Where = Mapping[str, Any] | Sequence[str] | None

DEFAULT_SCENARIOS = 20
FIRST_SAMPLE = 40
"""The number of scenarios that "auto" starts with."""


def load(case: Source = "wuhan", reading: data.ReadOptions | None = None) -> Any:
    """A medical case (bundled name, folder or workbook) as an `Instance`, or any other as a `Problem`.

    The others are "farmer", a Python file with a `scenario_creator`, and SMPS files.
    """
    return _general(case, reading) if _is_general(case) else data.load_case(case, reading)


def problem(
    case: Case = "wuhan",
    *,
    scenarios: ScenariosLike = None,
    seed: int | None = None,
    sampling: str | None = None,
    band: float | None = None,
    uncertainty: str | None = None,
    patients: Any = None,
    column: Mapping[str, str] | None = None,
    stay: float | None = None,
    where: Where = None,
    period: str | Sequence[Any] | None = None,
    sheet: str | None = None,
    penalty: PenaltyLike | Mapping[str, PenaltyLike] | None = None,
    smoothing: float | None = None,
    budget: float | None = None,
    risk: str | RiskMeasure | None = None,
    customize: Callable[[Any], object] | None = None,
    model_settings: Mapping[str, Any] | None = None,
    reading: data.ReadOptions | None = None,
) -> Problem:
    """The stochastic program for a case. Its `scenario_model()` is the Pyomo model, and `form` the matrices.

    A case's table `settings` replaces the defaults of scenarios, uncertainty, penalty, budget and risk.

    Args:
        scenarios: How many to draw (20 by default), "nominal", a scenario file, or `Scenarios`.
            For a `scenario_creator`, how many there are or their names. For SMPS files, how many to draw.
            "auto" draws 40, and `solve` goes on until more would hardly improve its plan.
        seed: The seed of the draw, 0 by default.
        sampling: "random" (the default), or "stratified" to spread the draws evenly.
        band: Patients are drawn within this share of the nominal numbers, 0.1 by default.
        uncertainty: "band" (the default), "wave", or a wave's parameters as in "wave:size=0.5,timing=7".
        patients: A published table (file or DataFrame) that replaces the case's patients. It is itself the
            scenario, or a forecast's scenarios, unless others are drawn around it.
        column: Its headers by role, where they do not tell: "hospital", "day", "patients" or "patients:CLASS".
        stay: Its counts are admissions, who occupy a bed for this many days.
        where: The rows to keep: a dict from header to a value or several, or texts such as "state!=US".
        period: The days to keep, as "FIRST..LAST" or a pair.
        sheet: Its sheet, if it is a workbook.
        penalty: A name such as "quadratic", a `Penalty`, a function, or a dict of those by supply.
        smoothing: mu of the softplus (14). Without it the problem is the exact one.
        budget: The most that stock and warehouses may cost together. inf lifts the case's own.
        risk: "cvar:ALPHA:WEIGHT" or a `RiskMeasure`, for any problem. "none" lifts the case's own.
        customize: A function that changes each Pyomo scenario model in place.
        model_settings: Values for the settings that a Python model file declares in its `inparser_adder`.
        reading: Settings for files that are ambiguous.
    """
    if not isinstance(reading, data.ReadOptions | None):
        raise InputError(
            "reading must be an epistock.data.ReadOptions, such as ReadOptions(encoding='cp1252')."
        )
    measure = as_risk(risk)
    how = {"column": column, "stay": stay, "where": where, "period": period, "sheet": sheet}
    check_patient_arguments(patients, how)
    is_auto = _is_auto(scenarios)
    if is_auto:
        scenarios = FIRST_SAMPLE
    if is_python_model(case) and (is_auto or sampling):
        raise _not_drawn(is_auto)
    general = _given(scenarios=scenarios, seed=seed, sampling=sampling, model_settings=model_settings or None)
    shaping = _given(band=band, uncertainty=uncertainty)
    medical = _given(
        patients=patients, penalty=penalty, smoothing=smoothing, budget=budget, customize=customize
    )
    given = [*general, *shaping, *medical]
    recipe = getattr(case, "recipe", None) if isinstance(case, Problem) else None
    if given and recipe and not recipe.get("not_stored") and not recipe["arguments"]:
        measure = measure if risk else getattr(case, "risk", None)
        case = recipe["source"]  # as `load` gave it, so nothing that was chosen is overruled
    if model_settings and not (_is_python_file(case) or isinstance(case, Problem)):
        raise InputError("model_settings (--set) has a meaning only for a Python model file. Leave it out.")
    if _is_general(case):
        if name := next(iter(shaping | medical), None):
            raise InputError(f"{name} belongs to the medical model, and has no meaning here. Leave it out.")
        posed = _general(case, reading, **general).with_risk(measure)
        return posed.growing() if is_auto else posed
    if isinstance(case, Problem):
        if given:
            raise InputError(
                f"This problem is already built, so {given[0]} cannot be given. Pass its case instead."
            )
        return case if risk is None else case.with_risk(measure)
    if not isinstance(case, str | os.PathLike | Instance):
        raise InputError(
            f"case must be a name, a path, a loaded case or a scenario_creator, not {type(case).__name__}."
        )
    if customize is not None and not callable(customize):
        raise InputError("customize must be a function that takes the Pyomo scenario model.")
    instance = case if isinstance(case, Instance) else data.load_case(case, reading)
    published = {"source": patients, **how}
    if penalty is None or isinstance(penalty, Mapping):
        penalty = {"*": instance.settings.get("penalty", "linear"), **(penalty or {})}
    budget = instance.settings.get("budget") if budget is None else budget
    built = MedicalProblem(
        *_case_and_scenarios(
            instance, scenarios, _given(seed=seed, sampling=sampling) | shaping, published, reading
        ),
        penalty_by_supply(penalty, instance.supplies),
        0.0 if smoothing is None else check_number("smoothing", smoothing, 0, 1e9, above=True),
        customize,
        None if budget in (None, math.inf) else check_number("budget", budget, 0),
        measure if risk else as_risk(instance.settings.get("risk")),
    )
    built.check_penalties()
    built.check_salvage()
    if not built.scenarios.recipe:
        if is_auto or sampling:
            raise _not_drawn(is_auto)
        return built
    is_auto |= scenarios is None and _is_auto(instance.settings.get("scenarios"))
    return built.growing() if is_auto else built


def as_posed(posed: Problem) -> Problem:
    """The problem for a command that keeps its sample, which it says if the scenarios are "auto"."""
    if posed.may_grow:
        notice(
            f"Only solve enlarges an automatic sample, so this uses {len(posed.scenario_names):,} scenarios. "
            "For another number, give --scenarios N."
        )
    return posed


def _is_auto(scenarios: object) -> bool:
    return isinstance(scenarios, str) and scenarios == "auto"


def _not_drawn(is_auto: bool) -> InputError:
    return InputError(
        f"{'scenarios=auto' if is_auto else 'sampling'} needs a distribution to draw from, and these scenarios "
        "are given. Leave it out. Bands, waves and SMPS files can be drawn from."
    )


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def _is_general(case: Any) -> bool:
    if not isinstance(case, str | os.PathLike):
        return callable(case)
    if case in ("", *data.BUNDLED):
        return False
    return _is_python_file(case) or smps.is_smps(Path(case))


def is_python_model(case: Any) -> bool:
    """Whether a case is a `scenario_creator`, or a file with one."""
    return callable(case) or _is_python_file(case)


def _is_python_file(case: Any) -> bool:
    return isinstance(case, str | os.PathLike) and (case == "farmer" or Path(case).suffix.lower() == ".py")


def _general(
    case: Any,
    reading: data.ReadOptions | None,
    scenarios: Any = None,
    seed: int | None = None,
    sampling: str | None = None,
    model_settings: Any = None,
) -> Problem:
    """A problem other than the medical one."""
    is_python = is_python_model(case)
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
    arguments = _given(scenarios=scenarios, seed=seed, sampling=sampling, model_settings=model_settings)
    recipe = {"source": case if case == "farmer" else str(Path(case).absolute()), "arguments": arguments}
    if not is_python:
        return smps.read_smps(Path(case), scenarios, seed, reading, recipe, sampling)
    if case == "farmer" and smps.is_smps(Path(case)):
        raise InputError(
            "'farmer' is both a bundled problem and a folder of SMPS files here. "
            "Write ./farmer for the folder, or rename the folder to use the bundled problem."
        )
    path = python_models.FARMER if case == "farmer" else Path(case)
    return python_models.load_python_model(path, scenarios, seed, model_settings or {}, recipe)


def check_patient_arguments(patients: Any, how: Mapping[str, Any]) -> None:
    """Refuse the arguments that say `how` to read `patients` if there is no such table."""
    given = [name for name, value in how.items() if value not in (None, {}, [])]
    if patients is None and given:
        raise InputError(f"{given[0]} says how to read patients. Give --patients FILE too.")


def _case_and_scenarios(
    instance: Instance,
    wanted: Any,
    draw: dict[str, Any],
    published: dict[str, Any],
    reading: data.ReadOptions | None,
) -> tuple[Instance, Scenarios]:
    """Choose the scenarios. `draw` holds those of seed, sampling, band and uncertainty that the user gave."""
    is_count = isinstance(wanted, Integral | float)
    shaping = [name for name in ("band", "uncertainty") if name in draw]
    if shaping and not (is_count or wanted is None):
        raise InputError(
            f"{shaping[0]} shapes drawn scenarios, and these are given. Leave it out, or ask for a number."
        )
    own = instance.settings.get("scenarios")
    if _is_auto(own):
        own = FIRST_SAMPLE
    is_random = False
    if published["source"] is not None:
        count = wanted if is_count and not shaping else None
        seed = draw.get("seed", 0)
        table = read_published(**published, options=reading, count=count, seed=seed, case=instance)
        instance, paths = table.placed_in(instance)
        if not (is_count or wanted is None or (isinstance(wanted, str) and wanted == "nominal")):
            raise InputError("patients and these scenarios both say what happens. Give one of the two.")
        if not shaping and (wanted is None or (is_count and table.is_forecast)):
            wanted = paths
            is_random = "seed" in paths.origin or is_count
    elif wanted is None and not shaping:
        wanted = instance.own_scenarios or own
    if wanted is None:
        wanted = own if isinstance(own, Integral) else DEFAULT_SCENARIOS

    is_drawn = isinstance(wanted, Integral | float)
    if instance.scenario_table and (is_drawn or (isinstance(wanted, str) and wanted == "nominal")):
        mend = "" if instance.own_scenarios else "Name it in the table settings, or pass it as --scenarios."
        notice(
            f"The case's table '{instance.scenario_table}' is not used for these scenarios. {mend}".strip()
        )
    if is_drawn:
        if "band" not in draw:
            draw = {"uncertainty": instance.settings.get("uncertainty", "band"), **draw}
        elif parse_uncertainty(draw.get("uncertainty", "band")):
            raise InputError("band has no effect on waves. Leave it out, and set the wave's size or noise.")
        if "seed" in draw and draw.get("band") == 0:
            notice("The seed has no effect, because with a band of 0 all scenarios are the nominal one.")
        return instance, Scenarios.sample(instance, wanted, **draw)
    if "seed" in draw and not is_random:
        notice("The seed has no effect on these scenarios, because they are given and not drawn.")
    return instance, _given_scenarios(instance, wanted, reading)


def _given_scenarios(instance: Instance, wanted: Any, reading: data.ReadOptions | None) -> Scenarios:
    if isinstance(wanted, Scenarios):
        return wanted
    if isinstance(wanted, str) and wanted == "nominal":
        return Scenarios.nominal(instance)
    if isinstance(wanted, str | os.PathLike) and not Path(wanted).exists():
        raise InputError(
            f"scenarios must be a whole number, 'nominal' or a file, and there is no file '{wanted}'."
        )
    return data.read_scenarios(wanted, instance, reading)
