"""The page about any result: its verdict, its plan, and how the run went."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes

from epistock.figures import canvas, runs
from epistock.model.errors import SolverError
from epistock.model.medical.problem import MedicalProblem
from epistock.report import medical_sections, page
from epistock.solvers.result import Result
from epistock.studies.shadow_prices import quick_prices
from epistock.studies.wording import amount, at_most, currency, described


class Simulated(NamedTuple):
    """What a report must know of deliveries that a policy decided day by day."""

    policy: str
    cost: float
    foresight_cost: float


def report_of(result: Result, simulated: Simulated | None = None) -> str:
    """report.html, as text."""
    problem = result.problem
    is_medical = isinstance(problem, MedicalProblem)
    setting = [described(problem), *(f"{name}: {count}" for name, count in problem.sizes.items())]
    setting += problem.details[1:] + ["a given plan, not optimised"] * result.is_evaluation
    lead = page.paragraph(" · ".join(setting), "soft")
    if problem.assumptions:
        lead += page.paragraph(problem.assumptions, "soft")
    verdict = _certificate(result)
    if simulated:
        verdict = (
            f"Deliveries were decided day by day, by the policy {simulated.policy}. "
            f"With foresight the cost would be {amount(simulated.foresight_cost)}."
        )
    elif result.status != "optimal":
        lead += page.paragraph(f"Status: {result.status}. {result.advice}", "alert")
    sections: dict[str, str] = {}
    with canvas.for_browser():
        if result.objective is None:
            lead += page.paragraph("This run found no plan.")
        elif is_medical:
            cards, sections = medical_sections.build(result, verdict)
            lead += page.cards(cards)
        else:
            sense = "maximised" if result.sense == "max" else "minimised"
            lead += page.cards(
                [
                    (
                        f"{'Objective with risk' if problem.risk else 'Expected objective'}, {sense}",
                        amount(result.objective),
                        verdict,
                    )
                ]
            )
            sections = _general_sections(result)
        if result.objective is not None and not simulated:
            sections["Shadow prices"] = _prices(result)
        if not simulated:
            sections["Convergence"] = _convergence(result)
    kind = "Stock plan" if is_medical else "Plan"
    return page.document(f"{kind} for {problem.name}", lead, sections)


def _certificate(result: Result) -> str:
    if result.lower_bound is None or result.upper_bound is None:
        return "There is no bound on how far this is from the best."
    rivals = "No second stage for this plan" if result.is_evaluation else "No plan"
    return f"{rivals} is better by more than {at_most(abs(result.upper_bound - result.lower_bound))}."


def _general_sections(result: Result) -> dict[str, str]:
    parts = {name.replace("_", " "): cost for name, cost in result.costs.items()}
    costs = pd.DataFrame({"amount": {**parts, "total": result.expected_cost}})
    likely = result.problem.probability > 0
    second = result.second_stage[likely]
    summary = pd.DataFrame(
        {"expected": result.problem.probability[likely] @ second, "least": second.min(), "most": second.max()}
    )
    return {
        "First stage": page.table(result.first_stage.to_frame()),
        "Objective": page.table(costs, totals=1),
        "Second stage": page.paragraph("Each variable over the scenarios. second_stage.csv has every value.")
        + page.table(summary.rename_axis("variable")),
    }


def _prices(result: Result) -> str:
    try:
        study = quick_prices(result)
    except SolverError as error:  # the plan itself is sound, and must still be saved
        return page.paragraph(f"They could not be computed. {error}")
    if study is None:
        return page.paragraph(
            "They are left out: this run gave none, and the problem has integer variables, or is too large to "
            "solve again for a report. For a continuous problem, “epistock explain” computes them."
        )
    note = (
        "These are rates: a whole unit saves this much, or less if it is not all needed. "
        "The command “epistock explain --exact” gives the saving of a whole unit."
    )
    if "limits" in study.tables:
        binding = study.limits[study.limits["gain"].abs() > 1e-9]
        lead = (
            "What the objective gains as each binding limit is loosened by one unit (raised, if an equality)."
        )
        return page.paragraph(f"{lead} {note}") + page.table(binding)
    lead = f"What one more unit of each limit would save, in {currency(result.problem)} and in expectation."
    return page.paragraph(" ".join([lead, note, *study.notes[1:]])) + medical_sections.prices(result, study)


def _convergence(result: Result) -> str:
    facts = {
        "solver": result.solver,
        "status": result.status,
        "lower bound": "-" if result.lower_bound is None else f"{result.lower_bound:,.2f}",
        "upper bound": "-" if result.upper_bound is None else f"{result.upper_bound:,.2f}",
        "gap": "-" if result.gap is None else f"{result.gap:.1e}",
        "iterations": f"{len(result.history):,}",
        "seconds": f"{result.seconds['total']:.2f}",
    }
    content = page.table(pd.DataFrame({"this run": facts}))
    if len(result.history) > 1 and result.history[["objective", "lower_bound"]].notna().any(axis=None):
        drawings = {
            "The objective and its bound by iteration": runs.draw_bounds,
            "The gap by iteration": runs.draw_gap,
        }
        content += page.figures(_small(partial(draw, result=result), name) for name, draw in drawings.items())
    return content


def _small(draw: Callable[[Axes], object], description: str) -> str:
    figure, (ax,) = canvas.panels(1, size=(3.9, 2.7))
    draw(ax)
    return canvas.as_svg(canvas.finished(figure), description)
