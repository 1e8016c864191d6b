"""From a finished search to the fields of its result: all ranks, all scenarios, the user's sense."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.medical.deliveries import Deliveries, feasible_deliveries
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.core.driver import Search
from epistock.solvers.core.evaluation import price
from epistock.solvers.core.fairness import make_fair
from epistock.solvers.core.run import Run


def result_fields(
    problem: Problem, search: Search, solver: str, settings: dict[str, Any], fair: bool
) -> dict[str, Any]:
    """Everything that a `Result` holds but the problem. This is collective."""
    run, local = search.run, search.problem
    is_fair = fair and make_fair(search)
    is_general = Feature.GENERAL in local.features
    sign = -1 if is_general and local.form.maximise else 1
    history = pd.DataFrame(search.history, columns=None if search.history else _HISTORY)
    history = history.replace([math.inf, -math.inf], math.nan)
    if sign < 0:
        history["upper_bound"], history["objective"] = -history["lower_bound"], -history["objective"]
        history["lower_bound"] = history["objective"]
    fields: dict[str, Any] = {
        "status": search.status,
        "solver": solver,
        "settings": settings,
        "is_fair": is_fair,
        "history": history,
    }
    fields["sense"] = "max" if sign < 0 else "min"
    if search.status not in ("infeasible", "unbounded"):
        fields["_bound"] = sign * search.lower_bound if math.isfinite(search.lower_bound) else None
        if best := search.best:
            with run.timing("certificate"):
                fields["_recourse"] = _all_scenarios(problem, local, best.plan, best.recourse, run)
            fields["costs"] = {name: sign * value for name, value in best.costs.items()}
            fields["_plan"] = pd.Series(best.plan, pd.Index(local.plan_names, name="variable"), name="value")
    phases = {"build": 0.0, "solve": 0.0, "certificate": 0.0, **run.seconds}
    return {**fields, "seconds": {**phases, "total": run.elapsed}}


_HISTORY = ["iteration", "seconds", "objective", "lower_bound", "gap"]


def _all_scenarios(
    problem: Problem, local: Problem, plan: Array, recourse: Array | Deliveries, run: Run
) -> pd.DataFrame | Deliveries:
    """The recourse of every rank's scenarios, and of those with probability zero."""
    if not isinstance(local, MedicalProblem):
        names = local.form.column_names[local.form.plan_size :]
        tables = run.comm.gather(pd.DataFrame(recourse, list(local.scenario_names), names))
        return pd.concat(tables).fillna(0.0).reindex(pd.Index(problem.scenario_names, name="scenario"))
    assert isinstance(problem, MedicalProblem)
    mine = recourse if isinstance(recourse, Deliveries) else local.deliveries_of(recourse)
    if local is problem:
        return mine
    likely = problem.probability > 0
    amounts = np.empty((3, len(likely), *problem.instance.shape))
    amounts[:, ~likely] = np.nan
    for whole, *by_rank in zip(amounts, *run.comm.gather(mine.arrays), strict=True):
        whole[likely] = np.concatenate(by_rank)
    for scenario in np.flatnonzero(~likely):
        alone = problem.select(np.array([scenario]))
        alone = replace(alone, scenarios=replace(alone.scenarios, probability=np.ones(1)))
        found = price(alone, plan, run).recourse
        if found is not None:
            found = found if isinstance(found, Deliveries) else alone.deliveries_of(found)
            amounts[:, [scenario]] = feasible_deliveries(alone.instance, alone.storage_of(plan), found).arrays
    return Deliveries(*amounts)
