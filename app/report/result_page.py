"""The page about any result: its verdict, its plan, and how the run went."""

import math
from typing import Any, NamedTuple

import pandas as pd

from epistock.figures import canvas, runs
from epistock.model.errors import SolverError
from epistock.report import medical_sections, page
from epistock.solvers.result import Result
from epistock.studies.runner import margin_of
from epistock.studies.shadow_prices import quick_prices
from epistock.studies.wording import amount, at_most, counted, currency

_NEGLIGIBLE_GAP = 1e-3
"""The summary names no smaller gap. The section on convergence does."""
_NEGLIGIBLE_PRICE = 1e-9
"""A limit with a smaller price is the solver's rounding, and does not bind."""


class Simulated(NamedTuple):
    """What a report must know of deliveries that a policy decided day by day."""

    policy: str
    cost: float
    foresight_cost: float
    believed: str = ""
    """A sentence on the scenarios that the policy believed."""


def report_of(result: Result, simulated: Simulated | None = None) -> str:
    """report.html, as text. That of a simulation has no bound, shadow prices or convergence."""
    has_plan = result.objective is not None
    with canvas.for_browser():
        if has_plan and result.problem.has_patients:
            template = "medical.html"
            values = medical_sections.values_of(result, result.problem.medical(), bool(simulated))
        else:
            template = "result.html"
            values = _general_values(result) if has_plan else {}
        return page.render(
            template,
            result=result,
            simulated=simulated,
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
    words = [counted(count, noun) for noun, count in result.problem.extent.items()]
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
    words = result.problem.words
    subject = f"Its {words.recourse} {words.verb}" if result.is_evaluation else "The plan is"
    step = 10.0 ** math.floor(math.log10(max(result.gap, _NEGLIGIBLE_GAP)))
    within = math.ceil(max(result.gap, _NEGLIGIBLE_GAP) / step) * step
    count = len(result.problem.scenario_names)
    scenarios = "this scenario" if count == 1 else f"these {count:,} scenarios"
    return f"{subject} proven to be within {amount(100 * within)}% of the best for {scenarios}."


def _certificate(result: Result) -> str:
    if result.gap is None:
        return "There is no bound on how far this is from the best."
    problem = result.problem
    rivals = (
        f"{problem.words.recourse} for this plan {problem.words.verb}" if result.is_evaluation else "plan is"
    )
    margin = at_most(margin_of(result))
    if problem.has_patients:  # another model's objective need not be money
        margin += f" {currency(problem)}"
    return f"No {rivals} better by more than {margin}."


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
        tables = {"": study.limits[study.limits["gain"].abs() > _NEGLIGIBLE_PRICE]}
    else:
        lead = (
            f"What one more unit of each limit would save, in {currency(result.problem)} and with penalties."
        )
        tables = medical_sections.price_tables(result.problem.medical().instance, study)
    return {"note": " ".join([lead, note, *study.notes[1:]]), "tables": tables}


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
