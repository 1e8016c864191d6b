"""The main functions: solve a case, evaluate a plan, export a model."""

import inspect
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epistock import cases, data
from epistock.data.first_stage import read_first_stage
from epistock.model.arrays import Array, overlay
from epistock.model.errors import InputError, unknown
from epistock.model.medical.plans import check_storage
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Problem
from epistock.posing import pose
from epistock.solvers import solve as solving
from epistock.solvers.backend import Backend, Step
from epistock.solvers.core.deadline import restoring_switch_interval
from epistock.solvers.parallel.communicator import together
from epistock.solvers.result import Result

_MODEL_ARGUMENTS = tuple(inspect.signature(cases.problem).parameters)[1:]


@together()
@restoring_switch_interval()
def solve(
    case: cases.Case = "wuhan",
    *,
    solver: str | Backend = "auto",
    gap: float = 1e-6,
    time_limit: float | None = None,
    workers: int | None = None,
    options: Mapping[str, Any] | None = None,
    fair: bool = True,
    check: int | bool = 0,
    progress: bool = True,
    watch: Callable[[dict[str, Any], Step], object] | None = None,
    on_plan: Callable[[Result], object] | None = None,
    **model: Any,
) -> Result:
    """The best storage plan and deliveries, with a certificate.

    Args:
        case: A bundled name, a path, a loaded case, or a `problem`.
        solver: A name from `backends()`, a `Backend`, or "auto".
        gap: The status is optimal only if the certified relative gap is at most this.
        time_limit: Seconds after which the best plan so far is evaluated and returned. Reading the case and
            drawing its scenarios count.
        workers: Threads to use; by default every core, or one for each MPI rank.
        options: The solver's own options, as `epistock solvers` lists them.
        fair: Choose, among the cheapest deliveries for the plan, those that spread shortages most evenly.
        check: Evaluate the plan on this many fresh scenarios, for the result's `fresh`. True stands for the usual
            number, or for none if the scenarios are given.
        progress: Report on stderr once a run has taken a few seconds.
        watch: Called as `watch(row, step)` after each iteration, with its row of the history.
        on_plan: Called with a first result as soon as the plan is certified, before the fair deliveries.
        **model: The arguments of `problem`, such as scenarios, seed, uncertainty and penalty.
    """
    _check_names(model, solve)
    problem, spent = pose(case, model, time_limit)
    settings: dict[str, Any] = {
        "solver": solver,
        "gap": gap,
        "time_limit": time_limit,
        "workers": workers,
        "options": options,
        "fair": fair,
        "progress": progress,
        "watch": watch,
        "on_plan": on_plan,
    }
    # These are built on the studies, which are built on this module.
    from epistock.samples.check import check_request, checked
    from epistock.samples.growth import solve_growing

    check_request(check, problem)
    if problem.may_grow:
        result = solve_growing(problem, spent, settings)
    else:
        result = solving.solve(problem, spent=spent, **settings)
    return checked(result, check, settings) if check else result


@together()
def evaluate(
    case: cases.Case,
    plan: Any,
    *,
    gap: float = 1e-6,
    workers: int | None = None,
    fair: bool = True,
    progress: bool = True,
    on_plan: Callable[[Result], object] | None = None,
    **model: Any,
) -> Result:
    """The cost and the cheapest deliveries of a given plan. The other arguments are those of `solve`.

    `plan` is a table or file like `storage`, a `Result` or its JSON file, or first-stage values by variable name.
    """
    problem = problem_for(case, model, evaluate)
    values = _plan_values(problem, plan, model.get("reading"))
    return solving.evaluate(
        problem, values, gap=gap, workers=workers, fair=fair, progress=progress, on_plan=on_plan
    )


def export(case: cases.Case, path: cases.Source, **model: Any) -> None:
    """Write the extensive form to an .mps or .lp file, or SMPS to NAME.smps or a folder. `model` is as for `solve`."""
    from epistock.data.export import export_smps, source_files, write_extensive_form

    path = Path(path)
    is_smps = path.suffix.lower() in ("", ".smps") or path.is_dir()
    if not is_smps and path.suffix.lower() not in (".mps", ".lp"):
        raise InputError(
            f"Cannot tell the format of '{path}'. End its name with .mps, .lp or .smps, or name a folder."
        )
    problem = problem_for(case, model, export)
    if is_smps:
        export_smps(problem, path)
        return
    with data.staged_file(path, source_files(problem)) as staged:
        write_extensive_form(problem, staged)


def problem_for(case: cases.Case, model: dict[str, Any], caller: Callable[..., Any]) -> Problem:
    """The problem that the `model` keywords of `caller` pose. A misspelt one is refused by name."""
    _check_names(model, caller)
    return cases.as_posed(cases.problem(case, **model))


def _check_names(model: dict[str, Any], caller: Callable[..., Any]) -> None:
    if strange := sorted(set(model) - set(_MODEL_ARGUMENTS)):
        own = list(inspect.signature(caller).parameters)[:-1]
        raise unknown(f"argument of {caller.__name__},", strange[0], [*own, *_MODEL_ARGUMENTS])


def stock_plan(problem: MedicalProblem, plan: Any, reading: data.ReadOptions | None) -> Array:
    """The first stage for a table of stock, in any form that `evaluate` takes."""
    return problem.plans.first_stage(stock_table(problem, plan, reading))


def stock_table(problem: MedicalProblem, plan: Any, reading: data.ReadOptions | None) -> Array:
    """What a plan buys, checked against the limits: hospital or warehouse x supply."""
    storage = data.read_plan(_part_of(plan, "storage"), problem.instance, reading)
    if problem.customize is None:  # a changed model has limits of its own
        check_storage(problem.instance, storage, problem.budget)
    return storage


def _plan_values(problem: Problem, plan: Any, reading: data.ReadOptions | None) -> Array:
    if problem.plan_is_stock:
        return stock_plan(problem.medical(), plan, reading)
    names = problem.plan_names
    plan = _part_of(plan, "first_stage")
    if isinstance(plan, str | os.PathLike) or hasattr(plan, "columns"):
        plan = read_first_stage(plan, names, reading)
    if not hasattr(plan, "keys"):
        raise InputError(
            f"plan must give a value by name for each first-stage variable, such as {names[:1]}."
        )
    values = overlay("plan", np.full(len(names), np.nan), plan, {"variable": names})
    if not np.isfinite(values).all():
        at = np.isfinite(values).argmin()
        raise InputError(f"plan has no value for {names[at]}. Give one for each first-stage variable.")
    return values


def _part_of(plan: Any, name: str) -> Any:
    """The `storage` or `first_stage` of a result or of its JSON file. Any other plan is returned as it is."""
    if isinstance(plan, Result):
        return getattr(plan, name)
    if not (isinstance(plan, str | os.PathLike) and Path(plan).suffix.lower() == ".json"):
        return plan
    try:
        record = json.loads(Path(plan).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the plan '{plan}': {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise InputError(f"Cannot read the plan '{plan}' as JSON: {error}.") from None
    if not (isinstance(record, dict) and isinstance(record.get(name), dict)):
        raise InputError(
            f"'{plan}' has no {name}. Give the result.json of a run that found a plan for this model."
        )
    return record[name]
