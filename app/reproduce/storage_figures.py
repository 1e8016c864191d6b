"""Figures 2 to 6: the patients, and the first stage as the storage budget grows."""

import numpy as np
import pandas as pd

from epistock import figures
from epistock.figures import canvas, hospitals
from epistock.reproduce import published
from epistock.reproduce.exhibit import CLOSE, OTHER_DRAW, Exhibit, Finding, Solves, compared
from epistock.reproduce.published import CASES
from epistock.studies.wording import amount, percent

_NO_SAVING = 2e-6
"""Two budgets whose costs differ by no more than this share count as equally good."""


def figure_2(solves: Solves) -> Exhibit:
    """The data of Table 3."""
    case = solves.case("Case 1")
    note = "These are the numbers of the paper's Table 3, so there is nothing to compare."
    return Exhibit("Patients in each hospital", [], case.table("patients"), figures.patients(case), note)


def figure_3(solves: Solves) -> Exhibit:
    """The optimum at each budget."""
    costs = pd.DataFrame({name: {u: r.objective for u, r in solves.budgets(name).items()} for name in CASES})
    figure, (ax,) = canvas.panels(1, "The optimum by storage budget", (7, 3.4))
    for name, colour, marker, size in zip(CASES, canvas.COLOURS, "os^", (11, 7, 4), strict=False):
        ax.plot(costs[name].to_numpy(), color=colour, marker=marker, markersize=size, linewidth=1, label=name)
    pairs = {(name, "u1"): (published.WITHOUT_STORAGE, costs[name]["u1"]) for name in CASES}
    pairs |= {(name, "u7"): (cost, costs[name]["u7"]) for name, cost in published.WITH_AMPLE_STORAGE.items()}
    table = compared(pairs, "case", "budget")
    quoted = [pairs["Case 1", level][0] for level in ("u1", "u7")]
    ax.plot([0, 6], quoted, "kx", markersize=14, label="the paper's figures")
    ax.legend(frameon=False)
    canvas.label(ax, x="budget of Table 10", y="expected total cost (CNY)")
    canvas.category_axis(ax, list(costs.index), 80)
    canvas.amount_axis(ax)
    ax.set_ylim(0)

    def off(level: str) -> float:
        return float(table["difference_share"].xs(level, level="budget").abs().max())

    further = float((1 - costs.loc["u10"] / costs.loc["u7"]).abs().max())
    findings = [
        Finding(
            f"{claim} CNY",
            f"{amount(costs['Case 1'][level])} in Case 1; every case within {percent(off(level))}",
            off(level) <= 0.01,
            OTHER_DRAW,
        )
        for level, claim in (("u1", "Without storage: about 3.76e9"), ("u7", "At u7: about 5.92e8"))
    ]
    measured = f"u10 differs from u7 by {further:.1e} of the cost"
    findings.append(Finding("Budgets beyond u7 save nothing", measured, further <= _NO_SAVING))
    return Exhibit("Total cost by storage budget", findings, table, canvas.finished(figure))


def storage_by_budget(solves: Solves, name: str) -> Exhibit:
    """Figures 4, 5 and 6."""
    case = solves.case(name)
    results = solves.budgets(name)
    plans = np.stack([result.storage.to_numpy() for result in results.values()], axis=2)
    tables = {supply: plans[:, j] for j, supply in enumerate(case.supplies) if plans[:, j].max() > 0.5}
    title = f"Stock by storage budget, {name}"
    figure = hospitals.lines_or_heat(title, tables, case.hospitals, list(results), "budget", "units")
    findings = []
    for kind, level in (("reusable", "u3"), ("consumable", "u7")):
        later = plans[:, np.array(case.kinds) == kind, list(results).index(level) :]
        moved = float((np.ptp(later, axis=2) / np.maximum(later.max(axis=(0, 2)), 1)).max())
        claim = f"Stocks of {kind} supplies are stable from {level} on"
        measured = f"none moves by more than {percent(moved)} of the largest"
        findings.append(Finding(claim, measured, moved <= CLOSE))
    table = pd.concat({level: result.storage for level, result in results.items()}, names=["budget"])
    return Exhibit(title, findings, table, figure)
