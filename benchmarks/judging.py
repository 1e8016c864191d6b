"""Evaluates every plan in the same way, and checks each run's claims against all the evaluated plans."""

import math
from typing import Any

import pandas as pd

from epistock.model import interrupts
from epistock.model.arrays import Array
from epistock.model.errors import InputError, SolverError
from epistock.model.two_stage.problem import Problem
from epistock.solvers.solve import evaluate

TOLERANCE = 1e-7
"""By how much, relatively, a claim may be off before it counts as wrong."""


def score(problem: Problem, plan: Array) -> dict[str, Any]:
    """The plan's cost with its cheapest recourse, and a proven bound on that cost."""
    try:
        with interrupts.breaking_off():
            result = evaluate(problem, plan, fair=False, progress=False)
    except InputError as error:
        return {"evaluation": "infeasible", "message": str(error)}
    except SolverError as error:
        return {"evaluation": "failed", "message": f"The evaluator failed: {error}"}
    bound = result.lower_bound if result.sense == "min" else result.upper_bound
    return {"evaluation": result.status, "evaluated": result.objective, "evaluated_bound": bound}


def judge(runs: pd.DataFrame) -> pd.DataFrame:
    """`runs`, each with its verdict, the reason for it, and its plan's distance from the best one."""
    runs = runs.assign(verdict="", reason="", above_best=math.nan)
    for _, same_problem in runs.groupby(["problem", "size", "data"]):
        sign = -1 if (same_problem["sense"] == "max").any() else 1
        costs = sign * same_problem["evaluated"]
        best = costs.min()
        for at, run in same_problem.iterrows():
            runs.loc[at, ["verdict", "reason"]] = _verdict(run, sign, best)
        runs.loc[same_problem.index, "above_best"] = (costs - best) / max(1.0, abs(best))
    return runs


def _verdict(run: Any, sign: int, best: float) -> tuple[str, str]:
    """`best` is the least cost of any plan, in terms of the minimisation. Comparisons with NaN are false."""
    tolerance = TOLERANCE * max(1.0, abs(best))
    if run.evaluation == "infeasible":
        return "wrong", "The evaluator finds its plan infeasible."
    if sign * run.objective < sign * run.evaluated_bound - tolerance:
        return "wrong", f"It claims {run.objective:,.2f} for a plan that is worth {run.evaluated:,.2f}."
    if sign * run.bound > best + tolerance:
        return "wrong", f"It claims the bound {run.bound:,.2f}, but a plan achieves {sign * best:,.2f}."
    if run.status == "infeasible" and math.isfinite(best):
        return "wrong", "It claims that there is no feasible plan, but one was found."
    if run.status == "optimal" and run.seconds > run.time_limit:
        return "time_limit", "It closed the gap, but only after the time limit."
    if run.status == "optimal" and math.isnan(run.evaluated):
        return "unchecked", run.message or "The evaluator gave no cost for its plan."
    return run.status, run.message
