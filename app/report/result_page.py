"""The page about any result: its verdict, its plan, and how the run went."""

import math
from typing import Any, NamedTuple

import pandas as pd

from epistock.figures import canvas, runs
from epistock.model.errors import SolverError
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.report import medical_sections, page
from epistock.report.stock_tables import by_hospital
from epistock.solvers.result import Result
from epistock.studies.runner import margin_of
from epistock.studies.shadow_prices import quick_prices
from epistock.studies.study import Study
from epistock.studies.wording import amount, at_most, counted, currency, period

_NEGLIGIBLE_GAP = 1e-3
"""The summary names no smaller gap. The section on convergence does."""


class Simulated(NamedTuple):
    """What a report must know of deliveries that a policy decided day by day."""

    policy: str
    cost: float
    foresight_cost: float
    believed: str = ""
    """A sentence on the scenarios that the policy believed."""


def report_of(result: Result, simulated: Simulated | None = None) -> str:
    """report.html, as text. That of a simulation has no bound, shadow prices or convergence."""
    problem, has_plan = result.problem, result.objective is not None
    with canvas.for_browser():
        if has_plan and isinstance(problem, MedicalProblem):
            template, values = "medical.html", medical_sections.values_of(result, problem, bool(simulated))
        else:
            template, values = "result.html", _general_values(result) if has_plan else {}
        return page.render(
            template,
            result=result,
            simulated=simulated,
            is_medical=isinstance(problem, MedicalProblem),
            setting=_setting(result, bool(simulated)),
            fresh=result.fresh if result.fresh and result.fresh.outcomes else None,
            proof=_proof(result),
            certificate=_certificate(result),
            prices=_prices(result) if has_plan and not simulated else None,
            convergence=None if simulated else _convergence(result),
            **values,
        )


def _setting(result: Result, is_simulated: bool) -> list[str]:
    """The line under the title."""
    problem = result.problem
    words = []
    if isinstance(problem, MedicalProblem):
        case = problem.instance
        words.append(counted(len(case.hospitals), "hospital"))
        if case.warehouses:
            words.append(counted(len(case.warehouses), "warehouse"))
        words.append(counted(len(case.days), period(case)))
    words.append(counted(len(problem.scenario_names), "scenario"))
    if is_simulated:
        words.append("run day by day")
    elif result.is_evaluation:
        words.append("a given plan, not optimised")
    if result.fresh and result.fresh.scenarios:
        words.append(f"checked on {result.fresh.scenarios:,} fresh ones")
    return words


def _proof(result: Result) -> str:
    """The certificate in round terms."""
    if result.gap is None:
        return "There is no bound on how far this is from the best."
    subject = "The plan is"
    if result.is_evaluation:
        subject = (
            "Its deliveries are" if isinstance(result.problem, MedicalProblem) else "Its second stage is"
        )
    step = 10.0 ** math.floor(math.log10(max(result.gap, _NEGLIGIBLE_GAP)))
    within = math.ceil(max(result.gap, _NEGLIGIBLE_GAP) / step) * step
    count = len(result.problem.scenario_names)
    scenarios = "this scenario" if count == 1 else f"these {count:,} scenarios"
    return f"{subject} proven to be within {amount(100 * within)}% of the best for {scenarios}."


def _certificate(result: Result) -> str:
    if result.gap is None:
        return "There is no bound on how far this is from the best."
    is_medical = isinstance(result.problem, MedicalProblem)
    recourse = "deliveries for it are" if is_medical else "second stage for this plan is"
    margin = at_most(margin_of(result)) + f" {currency(result.problem)}" * is_medical
    return f"No {recourse if result.is_evaluation else 'plan is'} better by more than {margin}."


def _general_values(result: Result) -> dict[str, pd.DataFrame]:
    parts = {name.replace("_", " "): cost for name, cost in result.costs.items()}
    likely = result.problem.probability > 0
    second = result.second_stage[likely]
    summary = pd.DataFrame(
        {"expected": result.problem.probability[likely] @ second, "least": second.min(), "most": second.max()}
    )
    return {
        "costs": pd.DataFrame({"expected": {**parts, "total": result.expected_cost}}),
        "second_stage": summary.rename_axis("variable"),
    }


def _prices(result: Result) -> dict[str, Any]:
    """A note, and tables by the words that unfold them. The one without any is always shown."""
    try:
        study = quick_prices(result)
    except SolverError as error:  # the plan itself is sound, and must still be saved
        return {"note": f"They could not be computed. {error}", "tables": {}}
    if study is None:
        return {
            "note": "They are left out: this run gave none, and the problem has integer variables, or is too large to "
            "solve again for a report. For a continuous problem, “epistock explain” computes them.",
            "tables": {},
        }
    note = (
        "These are rates: a whole unit saves this much, or less if it is not all needed. "
        "The command “epistock explain --exact” gives the saving of a whole unit."
    )
    if "by_supply" not in study.tables:
        lead = (
            "What the objective gains as each binding limit is loosened by one unit (raised, if an equality)."
        )
        tables = {"": study.limits[study.limits["gain"].abs() > 1e-9]}
    else:
        assert isinstance(result.problem, MedicalProblem)
        lead = (
            f"What one more unit of each limit would save, in {currency(result.problem)} and with penalties."
        )
        tables = _medical_prices(result.problem.instance, study)
    return {"note": " ".join([lead, note, *study.notes[1:]]), "tables": tables}


def _medical_prices(case: Instance, study: Study) -> dict[str, pd.DataFrame]:
    headings = {
        "storage_limit": "storage limit",
        "purchase_limit": f"purchase limit, on its best {period(case)}",
        "purchase_day": f"that {period(case)}",
        "donation_limit": f"donations, on their best {period(case)}",
        "donation_day": f"that {period(case)}",
    }
    summaries = {
        "purchase_limits": f"One more unit to buy, by {period(case)}",
        "donation_limits": f"One more unit donated, by {period(case)}",
        "capacities": "Room for one more unit, by hospital",
        "stock": "One more unit in stock, net of its price, by hospital",
    }
    return (
        {"": study.by_supply.rename(columns=headings)}
        | {
            summary: study.tables[name] if name.endswith("limits") else by_hospital(case, study.tables[name])
            for name, summary in summaries.items()
            if name in study.tables
        }
        | ({"The model's other limits": study.limits} if "limits" in study.tables else {})
    )


def _convergence(result: Result) -> dict[str, Any]:
    facts = {
        "solver": result.solver,
        "status": result.status,
        "lower bound": "-" if result.lower_bound is None else f"{result.lower_bound:,.2f}",
        "upper bound": "-" if result.upper_bound is None else f"{result.upper_bound:,.2f}",
        "gap": "-" if result.gap is None else f"{result.gap:.1e}",
        "iterations": f"{len(result.history):,}",
        "seconds": f"{result.seconds['total']:.2f}",
    }
    panels = {
        "The objective and its bound by iteration": runs.draw_bounds,
        "The gap by iteration": runs.draw_gap,
    }
    has_course = len(result.history) > 1 and result.history[["objective", "lower_bound"]].notna().any(
        axis=None
    )
    drawings = [page.panel(name, draw, result) for name, draw in panels.items() if has_course]
    return {"facts": pd.DataFrame({"this run": facts}), "drawings": drawings}
