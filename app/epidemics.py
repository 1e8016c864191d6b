"""Start a case from published patients, and make or reduce a set of scenarios."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from epistock import cases, data
from epistock.data.export import export_smps, source_files
from epistock.data.medical.patient_reading import STORED
from epistock.data.medical.published import read_published
from epistock.data.medical.starter import write_starter
from epistock.data.tabular.faults import notice
from epistock.model.errors import InputError
from epistock.model.two_stage.problem import Problem
from epistock.samples.reduction import reduced
from epistock.studies.runner import split_arguments


def init(
    path: cases.Source,
    case: cases.Source | None = None,
    *,
    patients: Any = None,
    column: Mapping[str, str] | None = None,
    stay: float | None = None,
    where: cases.Where = None,
    period: str | Sequence[Any] | None = None,
    sheet: str | None = None,
    reading: data.ReadOptions | None = None,
) -> None:
    """Write a case to edit, as a new folder or as NAME.xlsx.

    Args:
        case: The case to copy, "wuhan" by default. With `patients`, the case whose other tables are kept.
        patients: A published table of patients. Without `case`, it gets a short list of made-up supplies.
        column, stay, where, period, sheet, reading: How to read that table, as for `problem`. The case's
            settings keep the columns, stay, filters and sheet for later files of the same layout.
    """
    how = {"column": column, "stay": stay, "where": where, "period": period, "sheet": sheet}
    if summary := write_new_case(path, case, patients, reading, **how):
        notice(summary)


def write_new_case(
    path: cases.Source,
    case: cases.Source | None = None,
    patients: Any = None,
    reading: data.ReadOptions | None = None,
    **how: Any,
) -> str:
    """Do the work of `init`. Return what there is to check about the patients, if any were given."""
    cases.check_patient_arguments(patients, how)
    if patients is None:
        data.write_case(data.load_case(case or "wuhan", reading), path)
        return ""
    instance = None if case is None else data.load_case(case, reading)
    published = read_published(patients, options=reading, case=instance, **how)
    if published.is_forecast:
        notice(f"The case's {len(published.patients):,} scenarios are {published.origin}.")
    if instance is None:
        write_starter(published, Path(path))
        return published.summary()
    instance, paths = published.placed_in(instance)
    settings = {name: value for name, value in instance.settings.items() if name not in STORED}
    if any(how.values()) or settings != instance.settings:  # Otherwise the headers tell all.
        settings |= published.reading.settings()
    if published.is_forecast:
        settings["scenarios"] = "scenarios"
    elif instance.own_scenarios is not None:  # They were made for the patients that have been replaced.
        settings["scenarios"] = "auto"
    instance = instance.replace(settings=settings, own_scenarios=paths if published.is_forecast else None)
    data.write_case(instance, path)
    return published.summary(instance)


def scenarios(
    case: cases.Case = "wuhan",
    *,
    reduce: int | None = None,
    out: cases.Source | None = None,
    **arguments: Any,
) -> Any:
    """The `Scenarios` that `solve` would use with these arguments. They are written to `out`, if it is given.

    With `reduce`, only that many are kept, with new probabilities. Both sets are then solved, and a notice says
    how much more the plan for the kept ones costs on all of them. Any other problem than the medical one is
    returned as a `Problem` in those scenarios, and written as SMPS.
    """
    problem, effect = posed_scenarios(case, out, reduce, **arguments)
    if effect:
        notice(effect)
    return problem.medical().scenarios if problem.has_patients else problem


def posed_scenarios(
    case: cases.Case, out: cases.Source | None, reduce: int | None = None, **arguments: Any
) -> tuple[Problem, str]:
    """Do the work of `scenarios`. Return the problem that holds them, and what a reduction has cost."""
    runner, model = split_arguments(arguments)
    problem = cases.as_posed(cases.problem(case, **model))
    if out is not None:
        named = case, model.get("scenarios"), model.get("patients")
        inputs = [Path(name) for name in named if isinstance(name, str | Path) and Path(name).exists()]
        if not problem.has_patients:
            if Path(out).suffix.lower() not in ("", ".smps"):
                raise InputError(
                    f"'{problem.name}' has no patients, so its scenarios are written as SMPS. "
                    "End the name with .smps, or name a folder."
                )
            inputs += source_files(problem)
        elif (instance := problem.medical().instance).own_scenarios is not None and isinstance(
            case, str | Path
        ):
            inputs.append(Path(case, instance.scenario_table))
        data.check_destination(out, inputs)
    kept, effect = (problem, "") if reduce is None else reduced(problem, reduce, runner)
    if out is None:
        return kept, effect
    if kept.has_patients:
        medical = kept.medical()
        data.write_scenarios(medical.scenarios, medical.instance, out)
    else:
        export_smps(kept.with_risk(None), Path(out), source_files(problem))
    return kept, effect
