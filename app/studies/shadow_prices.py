"""What one more unit of each limit is worth."""

from dataclasses import replace

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.problem import Feature, Problem
from epistock.model.two_stage.reductions import holding, with_cvar
from epistock.model.two_stage.risk import CVaR
from epistock.solvers.core.evaluation import KERNEL_FROM, suits_kernel
from epistock.solvers.core.run import Run
from epistock.solvers.phm.paper_model import difference_from_paper
from epistock.solvers.result import Result
from epistock.studies import supply_prices
from epistock.studies.runner import new_run, risk_weights, scenario_costs, solved
from epistock.studies.sensitivity import limit_prices, tail_weights
from epistock.studies.study import Study
from epistock.studies.wording import amount, described

_RATE = (
    "Each figure is the rate at which the objective improves as a limit is eased. Where the optimum "
    "has a kink, or meets one within the next unit, a whole unit gains less: `exact` solves again to tell."
)
_EXACT = "Each figure is what the objective gained when the problem was solved again with one unit more."
_HELD_FROM = 2e8
"""Above this estimate of `schur`'s work, solving again would take far longer than the rest of a report."""
_COUPLED_FROM = 20_000
"""The same for the second-stage variables of one LP in which risk, a budget or warehouses join all supplies."""


def shadow_prices(result: Result, exact: bool = False, *, progress: bool = True) -> Study:
    """What one more unit of each limit would save, in expectation or by the risk measure.

    The figures come from the multipliers, and a whole unit never saves more than they say. With `exact`,
    each limit that binds is raised by one unit and the problem is solved again, which takes far longer.
    Integer first-stage variables stay as they are, and for a result of `evaluate` the whole plan does.
    """
    if Feature.INTEGER_RECOURSE in solved(result, "shadow_prices").problem.possible().features:
        raise InputError(
            "A problem with integer variables in its second stage has no shadow prices. "
            "Change a limit and solve again instead."
        )
    return _study(result, result.is_evaluation, exact, progress)


def quick_prices(result: Result) -> Study | None:
    """The shadow prices that can be had without solving a large problem again, if any."""
    problem = result.problem.possible()
    form, size = problem.form, len(problem.probability) * problem.form.recourse_size
    is_averse = not problem.is_risk_neutral
    if isinstance(problem, MedicalProblem) and _has_own_limits(problem):
        is_quick = suits_kernel(problem) or size <= KERNEL_FROM
        is_coupled = is_averse or problem.budget is not None or bool(problem.instance.warehouses)
        is_held = size * min(problem.instance.patients.shape) > _HELD_FROM
        is_held |= is_coupled and size > _COUPLED_FROM
    else:
        most = 10_000 if form.convex else _COUPLED_FROM if is_averse else 100_000
        is_quick, is_held = Feature.INTEGER_RECOURSE not in problem.features and size <= most, False
    return _study(result, result.is_evaluation or is_held, exact=False, progress=False) if is_quick else None


def _study(result: Result, is_held: bool, exact: bool, progress: bool) -> Study:
    problem, notes = result.problem.possible(), [_EXACT if exact else _RATE]
    if is_held:
        notes.append("The given plan is held fixed." if result.is_evaluation else "The plan is held fixed.")
    elif problem.form.integer.any():
        notes.append(_held_integers(problem))
    elif result.status != "optimal":
        notes.append(f"These are the prices at the optimum, which this run ({result.status}) did not reach.")
    with new_run(result, "finding shadow prices", progress) as run:
        if isinstance(problem, MedicalProblem) and _has_own_limits(problem):
            study = _medical(result, problem, is_held, exact, run)
        else:
            study = _general(result, problem, is_held, exact, run)
    title = f"Shadow prices: {described(result.problem)}"
    return replace(study, title=title, notes=(*notes, *study.notes), status=result.status)


def _has_own_limits(problem: MedicalProblem) -> bool:
    """Whether its limits are just those of the case's tables, by which the prices can then be labelled."""
    return problem.customize is None and (problem.is_extended or difference_from_paper(problem) is None)


def _linear_risk(problem: Problem) -> CVaR | None:
    """The problem's measure, if rows of an LP can state it."""
    risk = problem.risk
    return risk if type(risk) is CVaR and not (problem.is_risk_neutral or problem.form.convex) else None


def _general(result: Result, problem: Problem, is_held: bool, exact: bool, run: Run) -> Study:
    form, risk = problem.form, _linear_risk(problem)
    fixed = form.integer[: form.plan_size] | is_held
    held = holding(form, result.first_stage.to_numpy(), fixed).form
    if not problem.is_risk_neutral and not risk:
        held = replace(held, probability=risk_weights(problem, scenario_costs(result)))
    return Study(
        title="",
        tables={"limits": limit_prices(held, form.column_names[: form.plan_size][fixed], risk, exact, run)},
        notes=_risk_notes(problem, is_approximate=not risk),
        _captions={"limits": "The gain from loosening each limit by one unit (raising it, if an equality)"},
    )


def _medical(result: Result, problem: MedicalProblem, is_held: bool, exact: bool, run: Run) -> Study:
    plan, risk = result.first_stage.to_numpy(), _linear_risk(problem)
    in_kernel = result.solver == "schur" or suits_kernel(problem)
    if is_held:
        form = holding(problem.form, plan, np.ones(len(plan), bool)).form
    else:
        form = supply_prices.holding_integers(problem, plan)
    # Under the right weights, the measure has the prices of an expectation.
    weighted, weighted_form = problem, form
    has_multipliers = risk is not None and (exact or not (is_held or in_kernel))
    if not problem.is_risk_neutral:
        if risk and has_multipliers:
            weights = tail_weights(form, risk)
        else:
            weights = risk_weights(problem, scenario_costs(result))
        counted = np.flatnonzero(weights)
        weighted = problem.reweighted(counted, weights[counted])
        weighted_form = replace(form.select(counted), probability=weights[counted])
    values = supply_prices.delivery_values(weighted, weighted_form, plan if is_held else None, run, in_kernel)
    prices = supply_prices.prices_from(weighted, weighted_form, values, plan, is_held)
    if exact:
        supply_prices.solve_again(problem, with_cvar(form, risk).form if risk else weighted_form, prices, run)

    tables, captions = _labelled(problem.instance, prices, result.open_warehouses)
    numbers, notes = {}, _risk_notes(problem, is_approximate=not has_multipliers)
    if problem.budget is not None and not is_held:
        numbers["money"] = float(prices["money"][0])
        saving = amount(numbers["money"])
        notes = (f"One more unit of money in the budget saves {saving}, net of itself.", *notes)
    return Study(title="", numbers=numbers, tables=tables, notes=notes, _captions=captions)


def _held_integers(problem: Problem) -> str:
    if not isinstance(problem, MedicalProblem) or problem.customize:
        return "The integer variables are held at the plan. Other whole numbers may gain more."
    case = problem.instance
    packed = [supply for supply, size in zip(case.supplies, case.pack_size, strict=True) if size]
    held = ["which warehouses are open"] * bool(case.warehouses)
    held += [f"the packs in stock ({', '.join(packed)})"] * bool(packed)
    return (
        f"Whole numbers are held at the plan: {' and '.join(held)}. "
        "A larger change, which can alter those, may save more for each unit: `sweep` shows that."
    )


def _risk_notes(problem: Problem, is_approximate: bool) -> tuple[str, ...]:
    if problem.risk is None or problem.is_risk_neutral:
        return ()
    caveat = (
        " Each scenario keeps the weight that it has at this plan, so where the worst scenarios tie or change "
        "places they are approximate."
    )
    return (f"These are savings in the objective under {problem.risk.name}.{caveat * is_approximate}",)


def _labelled(
    case: Instance, prices: dict[str, Array], opened: list[str]
) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    by_day = {}
    columns = {"storage_limit": prices["storage_limit"]} if "storage_limit" in prices else {}
    for name in ("purchase", "donation"):
        daily = prices[f"{name}_limits"]
        by_day[f"{name}_limits"] = case.labelled(daily, "supply", "day")
        columns[f"{name}_limit"] = daily.max(axis=1)
        days = np.array(case.days)[(daily >= daily.max(axis=1, keepdims=True) * (1 - 1e-6)).argmax(axis=1)]
        columns[f"{name}_day"] = np.where(daily.any(axis=1), days, "")
    tables = {"by_supply": pd.DataFrame(columns, pd.Index(case.supplies, name="supply")), **by_day}
    captions = {"by_supply": "The saving from one more unit of a limit (for a daily limit, on its best day)"}
    if "stock" in prices:
        own, pooled = np.split(prices["stock"], [len(case.hospitals)])
        tables["stock"] = case.labelled(own, "hospital", "supply")
        captions["stock"] = "The saving from one more unit in stock, net of its price"
        if opened:
            tables["warehouse_stock"] = case.labelled(pooled, "warehouse", "supply").loc[opened]
            captions["warehouse_stock"] = "The same in each open warehouse"
        return tables, captions
    tables["capacities"] = case.labelled(prices["capacities"], "hospital", "supply")
    captions["capacities"] = "The saving from room for one more unit at a hospital"
    if opened:
        by_site = case.labelled(prices["warehouse_capacities"], "warehouse")
        tables["warehouse_capacities"] = by_site[opened].to_frame("capacity")
        captions["warehouse_capacities"] = (
            "The saving from room for one more unit of volume in an open warehouse"
        )
    return tables, captions
