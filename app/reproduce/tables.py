"""Tables 6, 8, 9, 11 and 12."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from epistock import cases
from epistock.model.arrays import Array
from epistock.model.medical.counts import paper_counts
from epistock.reproduce import published
from epistock.reproduce.exhibit import OTHER_DRAW, Exhibit, Finding, Solves, compared
from epistock.reproduce.published import CASES
from epistock.solvers.result import Result
from epistock.studies.value import frozen_costs
from epistock.studies.wording import amount, percent

_SAME_DATA = 1e-4
"""A cost that rests on no random draw agrees with the paper's if it is within this share."""
_NEARLY_OPTIMAL = 1e-3
"""The paper's plan, rounded and made for other scenarios, counts as optimal if it is dearer by this share."""


def table_6(solves: Solves) -> Exhibit:
    """The size of the model, counted in its matrix form."""
    variables, rows, signs, thetas = paper_counts(cases.problem(solves.case("Case 1"), scenarios=2).form)
    ours = {
        "SP variables": variables,
        "SP functional constraints": rows,
        "SP nonnegativity constraints": signs,
        "SVI variables": (variables[0] + rows[0], variables[1] + rows[1]),
    }
    table = compared(
        {
            (name, stage): (published.TABLE_6[name][n], ours[name][n])
            for name in ours
            for n, stage in enumerate(["first stage", "each scenario"])
        },
        "count",
        "in",
    )
    same = int((table["difference"] == 0).sum())
    note = f"As an LP, with theta of (30), a scenario has {variables[1] + thetas:,} variables."
    finding = Finding("The sizes of the SP and the SVI", f"{same} of 8 counts are equal", same == len(table))
    return Exhibit("Problem size", [finding], table, note=note)


def table_8(solves: Solves) -> Exhibit:
    """Algorithm 1's time, and what it has reached by then."""
    pairs = {}
    extras = []
    samples: dict[str, int | str] = {"VI": "nominal", "SVI": solves.scenarios}
    for model, scenarios in samples.items():
        for name, seconds in zip(CASES, published.TABLE_8[model], strict=True):
            run = solves.algorithm_1(name, scenarios)
            best = solves.optimum(name, scenarios)
            pairs[model, name] = seconds, run.seconds["solve"]
            extras.append((len(run.history), run.status, _excess(run, best), best.seconds["total"]))
    table = compared(pairs, "model", "case")
    table[["iterations", "status", "above_optimum_share", "certified_seconds"]] = extras
    ratios = table["paper"] / table["ours"]
    finding = Finding(
        "17 to 34 s for the VI, and 618 to 1,224 s for the SVI",
        f"Algorithm 1 takes {_span(table['ours']['VI'])} s and {_span(table['ours']['SVI'])} s",
        bool(ratios.between(0.5, 2).all()),
        why="Times do not carry over: the paper ran MATLAB on other hardware.",
    )
    return Exhibit(
        "Elapsed time in seconds",
        [finding],
        table,
        note="Ours is Algorithm 1 with the paper's parameters and stopping test. above_optimum_share is the excess "
        "cost of its plan, and certified_seconds the time that the default solver takes to a proven optimum.",
    )


def table_9(solves: Solves) -> Exhibit:
    """The costs of the deterministic plan, the stochastic one, and the first used in place of the second."""
    pairs: dict[tuple[str, str, str], tuple[float, float]] = {}
    findings = []
    for name in CASES:
        nominal = solves.optimum(name, "nominal", fair=True)
        best = solves.optimum(name, solves.scenarios)
        ours = {"VI": nominal.costs, "SVI": best.costs, "frozen": frozen_costs(best, nominal)}
        for model, costs in ours.items():
            total, *parts = published.TABLE_9[name, model]
            theirs = zip(
                ["storage", "transport", "purchase", "penalty"], [*parts, total - sum(parts)], strict=True
            )
            pairs[name, model, "total"] = total, sum(costs.values())
            pairs |= {(name, model, part): (cost, costs[part]) for part, cost in theirs}
        vi, svi, frozen = (pairs[name, model, "total"] for model in ours)
        replanned = solves.runner.evaluate(best.problem, nominal.first_stage.to_numpy())
        improvement = 1 - svi[1] / frozen[1]
        vertex = solves.runner.solve(nominal.problem, solver="highs")
        otherwise = 1 - svi[1] / sum(frozen_costs(best, vertex).values())
        findings += [
            Finding(
                f"{name}, VI: {amount(vi[0])} CNY",
                _against(*vi),
                abs(vi[1] / vi[0] - 1) <= _SAME_DATA,
                why="The data are the same and our figure is a proven optimum, so the paper's is not optimal.",
            ),
            Finding(
                f"{name}, SVI: {amount(svi[0])} CNY",
                _against(*svi),
                abs(svi[1] / svi[0] - 1) <= 0.01,
                OTHER_DRAW,
            ),
            Finding(
                f"{name}: the SVI improves on the VI's solution by {published.IMPROVEMENT[name]:.2%}",
                f"{improvement:.2%} with all deliveries frozen; {percent(_excess(replanned, best))} if only the "
                "stock is, which is the usual value of the stochastic solution",
                abs(improvement - published.IMPROVEMENT[name]) <= 0.01,
                why="Many dispatches are optimal for the VI, and the figure depends on which is frozen. "
                f"We freeze the fairest. The simplex method's gives {otherwise:.2%}.",
            ),
        ]
    return Exhibit(
        "Costs in CNY of the deterministic and the stochastic model",
        findings,
        compared(pairs, "case", "model", "cost"),
        note='Ours are certified optima. "frozen" is the column "SVI using solution of VI": it repeats the VI\'s '
        "transport and purchase costs, so it fixes every delivery as well as the stock. Agreement means within "
        "0.01% for the VI, 1% for the sampled SVI, and one point for the improvement.",
    )


def table_11(solves: Solves) -> Exhibit:
    """The storage plans of the three cases."""
    return _plans("The storage plan, in units", solves, published.TABLE_11)


def table_12(solves: Solves) -> Exhibit:
    """The plan when no hospital is cheaper to stock than another."""
    note = " The paper does not say which reserve prices it shares. We take those of H1."
    return _plans("The storage plan with equal reserve prices", solves, {"Equal": published.TABLE_12}, note)


def _plans(
    title: str, solves: Solves, plans: Mapping[str, Sequence[Sequence[int]]], note: str = ""
) -> Exhibit:
    rows: dict[tuple[str, str, str], Array] = {}
    findings = []
    for name, printed in plans.items():
        case = solves.case(name)
        theirs = np.array(printed, float)
        run = solves.algorithm_1(name, solves.few)
        best = solves.optimum(name, solves.few)
        ours = run.storage.to_numpy().round()
        versions = {
            "paper": theirs,
            "ours": ours,
            "difference": ours - theirs,
            "optimum": best.storage.round(),
        }
        for i, hospital in enumerate(case.hospitals):
            rows |= {(name, hospital, source): np.asarray(plan)[i] + 0.0 for source, plan in versions.items()}
        # Rounding has put some of the paper's totals one unit above their limits.
        problem = best.problem.medical()
        repaired = problem.repair_plan(problem.form, problem.plans.first_stage(theirs))
        judged = solves.runner.evaluate(problem, repaired)
        excess = _excess(judged, best)
        close = int((np.abs(ours - theirs) <= np.maximum(1, 0.02 * case.storage_limit)).sum())
        totals = zip(case.supplies, run.storage.sum(), case.storage_limit, strict=True)
        unused = [f"{held:.0f} of {most:.0f} {supply}" for supply, held, most in totals if held < 0.98 * most]
        findings += [
            Finding(
                f"{name}: every storage limit is used up",
                f"Algorithm 1 stores {', '.join(unused) or 'all that it may'}, "
                f"and its plan costs {percent(_excess(run, best))} more than the optimum",
                not unused,
            ),
            Finding(
                f"{name}: the amounts that Algorithm 1 stores",
                f"{close} of {ours.size} are within 2% of the storage limit, or one unit; "
                f"the largest difference is {np.abs(ours - theirs).max():.0f} units",
                close == ours.size,
                why=f"The cost hardly depends on who holds the stock. {OTHER_DRAW}",
            ),
            Finding(
                f"{name}: the plan is optimal",
                f"on our scenarios it costs {percent(excess)} more than the optimum",
                excess <= _NEARLY_OPTIMAL,
                f"It is printed in whole units. {OTHER_DRAW}",
            ),
        ]
    index = pd.MultiIndex.from_tuples(list(rows), names=["case", "hospital", "plan"])
    table = pd.DataFrame(list(rows.values()), index, case.supplies).astype(int)
    lead = "Ours is where Algorithm 1 stops with the paper's parameters; the optimum is a certified one, of many."
    return Exhibit(title, findings, table, note=lead + note)


def _excess(result: Result, best: Result) -> float:
    assert result.objective is not None and best.objective is not None
    return result.objective / best.objective - 1


def _against(paper: float, ours: float) -> str:
    sign = "+" if ours >= paper else ""
    return f"{amount(ours)} ({sign}{percent(ours / paper - 1)})"


def _span(values: pd.Series) -> str:
    return f"{values.min():.3g} to {values.max():.3g}"
