"""From a finished search to the fields of its result: all ranks, all scenarios, the user's sense."""

import math
from typing import Any

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.two_stage.problem import Problem
from epistock.model.two_stage.solution import RecourseTable, Tile
from epistock.solvers.backend import Candidate
from epistock.solvers.core.certificate import Certified, certify
from epistock.solvers.core.driver import Search
from epistock.solvers.core.run import Run

_HISTORY = ["iteration", "seconds", "objective", "lower_bound", "gap"]


def result_fields(problem: Problem, search: Search) -> dict[str, Any]:
    """What the search adds to a `Result`. This is collective."""
    run = search.run
    best = search.best
    sign = -1 if search.run.maximise else 1
    history = pd.DataFrame(search.history, columns=None if search.history else _HISTORY)
    history = history.replace([math.inf, -math.inf], math.nan)
    if run.maximise:
        history["upper_bound"] = -history["lower_bound"]
        history["objective"] = -history["objective"]
        history["lower_bound"] = history["objective"]
    fields: dict[str, Any] = {
        "status": search.status,
        "history": history,
        "sense": "max" if run.maximise else "min",
    }
    if search.status not in ("infeasible", "unbounded"):
        fields["_bound"] = sign * search.lower_bound if math.isfinite(search.lower_bound) else None
        if best:
            with run.timing("certificate"):
                fields["_recourse"] = _all_scenarios(problem, search.problem, best, run)
            names = pd.Index(search.problem.plan_names, name="variable")
            fields["_plan"] = pd.Series(best.plan, names, name="value")
            fields["is_fair"] = best.is_fair
            fields["costs"] = {name: sign * value for name, value in best.costs.items()}
            fields["_multipliers"] = _multipliers(search.problem, best, run)
            fields["_risk"] = {name: sign * value for name, value in best.risk.items()}
    phases = {"build": 0.0, "solve": 0.0, "certificate": 0.0, **run.seconds}
    return {**fields, "_was_interrupted": run.interrupted, "seconds": {**phases, "total": run.elapsed}}


def _multipliers(problem: Problem, best: Certified, run: Run) -> dict[str, float]:
    """The backend's, if it has any. The certificate's hold the plan, so they are blind to the price of changing it."""
    rows = problem.form.expected
    multipliers = best.multipliers if run.multipliers is None else run.multipliers
    return dict(zip(rows.names, multipliers.tolist(), strict=True)) if rows else {}


def _all_scenarios(
    problem: Problem, local: Problem, best: Certified, run: Run
) -> tuple[RecourseTable, Array]:
    """The recourse of every rank's scenarios and of those with probability zero, and the names of its columns."""

    def share(part: Problem, scenarios: Array, recourse: RecourseTable) -> tuple[Array, list[Tile]]:
        tiles = [tile._replace(scenarios=scenarios[tile.scenarios]) for tile in recourse.tiles]
        return part.form.recourse_names, tiles

    if local is problem:
        return best.recourse, local.form.recourse_names
    likely = np.flatnonzero(problem.probability > 0)
    shares = run.comm.gather(share(local, likely[run.comm.share(len(likely))], best.recourse))
    unsolved = []
    impossible = np.flatnonzero(problem.probability == 0)
    is_wanted = len(impossible) and problem.solves_impossible_scenarios
    if others := is_wanted and not any(run.comm.gather(run.must_return())) and problem.select(impossible):
        _ = others.form  # compiled once for all of them
    for k, scenario in enumerate(impossible[:, None]):
        if others and not any(run.comm.gather(run.must_return())):
            alone = others.reweighted(np.array([k]), np.ones(1)).with_risk(None)
            if isinstance(found := certify(alone, Candidate(best.plan), run), Certified):
                shares.append(share(alone, scenario, found.recourse))
                continue
        unsolved.append(scenario[0])

    names = pd.Index(np.concatenate([own for own, _ in shares])).unique()
    tiles = [
        Tile(np.array(unsolved, int), np.arange(len(names)), np.full((len(unsolved), len(names)), np.nan))
    ]
    for own, own_tiles in shares:
        places = names.get_indexer(pd.Index(own))
        tiles += [tile._replace(columns=places[tile.columns]) for tile in own_tiles]
    return RecourseTable((len(problem.probability), len(names)), tiles), names.to_numpy()
