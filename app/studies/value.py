"""What the uncertainty costs: the value of the stochastic solution, and of perfect information."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epistock import cases
from epistock.model import interrupts
from epistock.model.arrays import Array
from epistock.model.medical.deliveries import Deliveries
from epistock.model.two_stage.problem import Feature, MatrixProblem, Problem
from epistock.model.two_stage.reductions import with_foresight
from epistock.solvers.core.evaluation import by_highs, suits_kernel
from epistock.solvers.result import Result
from epistock.solvers.solve import PLAN_ROUNDING
from epistock.studies.runner import Runner, margin_of, medical_problem, new_run, risk_weights, split_arguments
from epistock.studies.study import Study, cut_short
from epistock.studies.wording import amount, at_most, described, percent

GAP = 1e-8
"""Tighter than that of `solve`, since the VSS and EVPI are small differences between large costs."""
INTEGER_GAP = 1e-4
"""Branch and bound is slow to close the last digits, and every scenario needs a search of its own."""

_MEANINGS = {
    "rp": "the optimum of the stochastic program",
    "ws": "the expected optimum if the scenario were known first",
    "ev": "the optimum if the mean scenario were certain",
    "eev": "that plan's expected result, with the best second stage",
    "vss": "what planning with scenarios gains over that plan",
    "evpi": "what a perfect forecast would gain",
    "frozen": "that plan's expected cost, with its deliveries fixed too",
    "frozen_loss": "frozen - rp, which is not the VSS",
}
_UNDER_RISK = {
    "ws": "the risk measure of the optima if each scenario were known first",
    "eev": "the risk measure of that plan's results, with the best second stage",
}


def value(case: cases.Case = "wuhan", **arguments: Any) -> Study:
    """RP, WS, EV, EEV, VSS and EVPI of any two-stage problem. The arguments are those of `solve`.

    With a risk measure RP, WS and EEV are its values, in place of expectations.
    For the paper's model `frozen` is the cost of the mean-value plan when its deliveries are fixed too,
    and `frozen_share` the paper's "percentage of improvement" in Table 9.
    After an interrupt, those that are not finished are NaN.
    """
    runner, model = split_arguments(arguments)
    posed = runner.pose(case, model)
    problem = posed.possible()
    if arguments.get("gap") is None:
        runner.gap = INTEGER_GAP if problem.form.integer.any() else GAP
    best = runner.plan(posed)
    sign = 1 if best.sense == "min" else -1
    risk = None if problem.is_risk_neutral else problem.risk
    is_plain = Feature.GENERAL not in problem.features and not risk
    rp = best.objective
    notes = []
    assert rp is not None

    ws = ev = eev = math.nan
    mean: Result | None = None
    margins = [0.0]
    with interrupts.until_interrupted() as stop:
        if not problem.form.expected:
            ws, margins[0] = _wait_and_see(problem, runner, best)
        elif problem.form.integer.any():
            notes.append(
                "WS and EVPI are left out: a service level joins all scenarios, and with whole packs or warehouses "
                "to open they would be one integer program too large to solve."
            )
        else:
            ws, margins[0] = _wait_and_see_together(problem, runner)
        runner.say("solving the mean scenario, and evaluating its plan")
        mean = runner.solve(problem.mean().with_risk(None), fair=is_plain, solver="auto", options=None)
        if mean.objective is None:
            notes.append(
                f"The mean-value problem has no plan ({mean.status}), so EV, EEV and VSS are undefined."
            )
        else:
            ev = mean.objective
            plan = mean.first_stage.to_numpy()
            judged = runner.evaluate(problem, plan) if is_plain or _is_in_bounds(problem, plan) else None
            if judged is None or judged.objective is None:
                eev = sign * math.inf
                notes.append(
                    "The mean-value plan is infeasible in some scenario, so EEV and VSS are infinite."
                )
            elif judged.misses_rows:
                eev = sign * math.inf
                notes.append(f"EEV and VSS are infinite, as the mean-value plan fails. {judged.advice}")
            else:
                margins.append(margin_of(judged))
                eev = judged.objective
                notes.append(
                    "If the mean-value problem has several optima, EEV and VSS are those of one of them."
                )

    # Neither can be negative, so a negative difference is the solves' own gap.
    vss, evpi = (float(np.maximum(sign * gain, 0)) for gain in (eev - rp, rp - ws))
    numbers = {"rp": rp, "ws": ws, "ev": ev, "eev": eev, "vss": vss, "evpi": evpi}
    if is_plain and mean is not None and mean.objective is not None:
        frozen = sum(frozen_costs(best, mean).values())
        numbers |= {"frozen": frozen, "frozen_loss": frozen - rp}
    meanings = _MEANINGS | (_UNDER_RISK if risk else {})
    table = pd.DataFrame({"amount": numbers, "meaning": {name: meanings[name] for name in numbers}})
    if "frozen" in numbers:
        numbers["frozen_share"] = numbers["frozen_loss"] / numbers["frozen"] if numbers["frozen"] else 0.0
        notes.append(
            f"frozen_loss is {percent(numbers['frozen_share'])} of frozen, the measure of the paper's Table 9. "
            "Beyond the VSS, it counts the loss from not adapting deliveries to the patients who come. "
            "It depends on which optimal deliveries are frozen: these are the fair ones."
        )
    margin = float(margin_of(best) + max(margins))
    advice = " A smaller --gap narrows that." if runner.gap >= INTEGER_GAP and margin > 0.01 else ""
    certified = "The finished figures" if stop.has_heard else "VSS and EVPI"
    notes.insert(0, f"{certified} are certified to within {at_most(margin)}.{advice}")
    if vss and math.isfinite(vss) and rp:
        notes.insert(0, f"The VSS is {amount(vss)}, or {percent(vss / abs(rp))} of the optimum.")
    study = Study(
        title=f"The value of planning under uncertainty: {described(posed)}",
        numbers={**numbers, "margin": margin, "sense": best.sense},
        tables={"values": table.rename_axis("item")},
        notes=(*notes, *runner.caveats),
        status=runner.status,
        _captions={"values": f"Objective under {risk.name}" if risk else "Expected objective"},
    )
    return cut_short(study, ", ".join(table["amount"].dropna().index)) if stop.has_heard else study


def frozen_costs(result: Result, single: Result) -> dict[str, float]:
    """The expected costs in the problem of `result`, if every scenario gets the plan and deliveries of `single`."""
    problem = medical_problem(result, "value").possible()
    shape = len(problem.scenarios), *problem.instance.shape
    deliveries = Deliveries(*(np.broadcast_to(amounts, shape) for amounts in single.delivery_arrays.arrays))
    return problem.costs(single.storage.to_numpy(), deliveries)


def _wait_and_see(problem: Problem, runner: Runner, best: Result) -> tuple[float, float]:
    """WS, and how far it may be off."""
    form = problem.form
    probability = problem.probability
    sign = 1 if best.sense == "min" else -1
    costs, errors = np.zeros((2, len(probability)))
    if not form.convex and not form.integer.any():
        # With no first stage to share, many scenarios go into one LP, which is much faster.
        error = 0.0
        with new_run(best, "solving each scenario alone", runner.progress) as run:
            for block in form.blocks():
                apart = with_foresight(block.form).form
                found = run.must_stop.wait_for(partial(by_highs, apart, np.empty(0), run))
                if found.recourse is None:
                    return -sign * math.inf, 0.0
                own = apart.objective(np.empty(0), found.recourse)
                costs = costs + own
                error = error + abs(probability @ own - found.bound)
        weights = risk_weights(problem, costs)
        return sign * float(weights @ costs), float(error * (weights / probability).max())
    solver = "schur" if form.convex and not form.integer.any() and suits_kernel(problem) else "auto"
    for k in range(len(probability)):
        runner.say(f"solving scenario {k + 1} of {len(probability)} alone")
        alone = problem.reweighted(np.array([k]), np.ones(1)).with_risk(None)
        result = runner.solve(alone, solver=solver, options=None)
        if result.objective is None:
            return (-sign * math.inf, 0.0) if result.status == "unbounded" else (math.nan, math.inf)
        costs[k] = sign * result.objective
        errors[k] = margin_of(result)
    weights = risk_weights(problem, costs)
    return sign * float(weights @ costs), float(weights[weights > 0] @ errors[weights > 0])


def _wait_and_see_together(problem: Problem, runner: Runner) -> tuple[float, float]:
    """WS and how far it may be off, where each scenario has its own plan but rows still hold over all of them."""
    apart = with_foresight(problem.form).form
    runner.say("solving with a plan for each scenario")
    known_first = MatrixProblem(problem.name, apart, problem.scenario_names).with_risk(problem.risk)
    result = runner.solve(known_first, solver="highs", options=None)
    return (math.nan, math.inf) if result.objective is None else (result.objective, margin_of(result))


def _is_in_bounds(problem: Problem, plan: Array) -> bool:
    return bool(
        np.allclose(plan, np.clip(plan, *problem.form.plan_bounds), rtol=PLAN_ROUNDING, atol=PLAN_ROUNDING)
    )
