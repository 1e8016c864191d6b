"""A result in a few lines that a planner understands, as text or for a notebook."""

import html
from typing import TYPE_CHECKING

import pandas as pd

from epistock.model.medical.problem import MedicalProblem

if TYPE_CHECKING:
    from epistock.solvers.result import Result

_MOST_ROWS = 40


def as_text(result: "Result") -> str:
    """The summary that `epistock solve` prints."""
    tables = (f"{title}\n{table.to_string(max_rows=_MOST_ROWS)}" for title, table in _tables(result).items())
    return "\n\n".join([_title(result), *tables, _verdict(result)])


def as_html(result: "Result") -> str:
    """The same as HTML. Labels are escaped, and kept from a notebook's maths renderer."""
    tables = (
        f"<h4>{title}</h4>{table.to_html(max_rows=_MOST_ROWS)}" for title, table in _tables(result).items()
    )
    title, verdict = html.escape(_title(result)), html.escape(_verdict(result))
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{title}</b></p><p>{verdict}</p>{"".join(tables)}</div>'


def _title(result: "Result") -> str:
    problem = result.problem
    count = len(problem.scenario_names)
    parts = [f"{count:,} scenario{'s' * (count != 1)}"]
    if isinstance(problem, MedicalProblem):
        parts.append(f"{' and '.join(dict.fromkeys(p.name for p in problem.penalties))} penalty")
        if problem.mu:
            parts.append(f"smoothing {problem.mu:g}")
    return f"{problem.name}: {', '.join(parts)}"


def _tables(result: "Result") -> dict[str, pd.DataFrame]:
    if result.objective is None:
        return {}
    amounts = {name.replace("_", " "): value for name, value in result.costs.items()}
    amounts["total"] = result.objective
    if getattr(result.problem, "mu", 0) and result.unsmoothed_objective is not None:
        amounts["total, unsmoothed"] = result.unsmoothed_objective
    digits = 0 if abs(result.objective) >= 1e6 else 2 if abs(result.objective) >= 100 else 6
    costs = pd.DataFrame({"amount": {name: f"{value:z,.{digits}f}" for name, value in amounts.items()}})
    if not isinstance(result.problem, MedicalProblem):
        plan = result.first_stage.rename_axis(None).map("{:z,.8g}".format).to_frame()
        return {"First stage": plan, "Expected objective": costs}
    unmet = result.unmet.rename_axis(None)
    return {
        "Stock to hold": result.storage.rename_axis(index=None, columns=None).map("{:,.1f}".format),
        "Expected cost": costs,
        "Expected unmet demand, over all hospitals and days": unmet.map("{:,.0f}".format).assign(
            share=unmet["share"].map("{:.1%}".format)
        ),
    }


def _verdict(result: "Result") -> str:
    ran = f"{result.solver}, {result.seconds['total']:.1f} s"
    if result.gap is None:
        proof = (
            "" if result.objective is None else " There is no bound on how far this plan is from the best."
        )
    else:
        rivals = "no deliveries for this plan are" if result.solver == "evaluate" else "no plan is"
        margin = result.gap * max(1.0, abs(result.objective or 0))
        allowance = (
            f" by more than {margin:,.2f}"
            if margin >= 1
            else f" by more than {margin:.1g}" * (result.gap > 1e-12)
        )
        proof = f" Gap {result.gap:.1e}: {rivals} better{allowance}."
    return f"Status: {result.status} ({ran}).{proof} {result.advice}".rstrip()
