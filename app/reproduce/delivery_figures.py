"""Figures 7 to 16: the second stage in the first scenario, with fair deliveries."""

import numpy as np
import pandas as pd

from epistock import figures
from epistock.figures import hospitals
from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance
from epistock.reproduce.exhibit import CLOSE, Exhibit, Finding, Solves
from epistock.reproduce.published import CASES, SEVERE
from epistock.solvers.result import Result
from epistock.studies.daily import Daily, daily
from epistock.studies.fairness import fairness
from epistock.studies.wording import percent

FIRST = "1"


def figure_7(solves: Solves) -> Exhibit:
    """The patients of the first scenario."""
    result = _result(solves, "Case 1")
    amounts = daily(result, FIRST)
    table = amounts.case.labelled(amounts.patients, "hospital", "day")
    note = "Our first scenario is not the paper's, so Figures 7 to 16 can agree in pattern only."
    return Exhibit("Patients in the first scenario", [], table, figures.patients(result, FIRST), note)


def consumable_deliveries(solves: Solves, name: str) -> Exhibit:
    """Figures 8, 9 and 10."""
    amounts = daily(_result(solves, name), FIRST)
    case = amounts.case
    chosen = _of_kind(amounts.case, "consumable")
    tables = {case.supplies[j]: amounts.delivered[:, j] for j in chosen}
    if name == "Case 1":
        least = min(np.corrcoef(table.ravel(), amounts.patients.ravel())[0, 1] for table in tables.values())
        finding = Finding("Deliveries follow the patients", f"correlation at least {least:.2f}", least >= 0.9)
    else:
        met = 1 - amounts.unmet[:, chosen] / amounts.demand[:, chosen].sum(axis=2)
        lowest, highest = _means_by_penalty(case, met)
        finding = Finding(
            "Hospitals with higher penalties come first",
            f"the four highest get {percent(highest)} of their demand, the other three {percent(lowest)}",
            highest > lowest,
        )
    return _by_day(f"Deliveries of consumables, {name}", amounts, tables, [finding])


def figure_11(solves: Solves) -> Exhibit:
    """Reusable supplies in the three cases."""
    tables = {}
    unmet = 0.0
    early = 1.0
    for name in CASES:
        amounts = daily(_result(solves, name), FIRST)
        for j in _of_kind(amounts.case, "reusable"):
            tables[f"{amounts.case.supplies[j]}, {name}"] = delivered = amounts.delivered[:, j]
            unmet = max(unmet, amounts.unmet[:, j].sum() / amounts.demand[:, j].sum())
            early = min(early, delivered[:, :3].sum() / delivered.sum())
    findings = [
        Finding(
            "Reusable supplies are hardly ever short", f"at most {percent(unmet)} is unmet", unmet <= 0.01
        ),
        Finding("They arrive early", f"at least {percent(early)} of each within three days", early >= 0.8),
    ]
    return _by_day("Deliveries of reusable supplies", amounts, tables, findings)


def figure_12(solves: Solves) -> Exhibit:
    """Consumables per patient."""
    table = _per_patient(solves, "consumable")
    case = solves.case("Case 1")
    equal, two, own = (table.loc[name] for name in CASES)
    severe = two.index.isin(SEVERE)
    within = max(_spread(two[severe]), _spread(two[~severe]))
    mild = two["drugs"][~severe].mean() / two["drugs"][severe].mean()
    ranks = case.table("penalties")["drugs"]
    is_ordered = bool((own.loc[ranks.idxmin()] <= own.min() * 1.001).all())
    findings = [
        Finding("Case 1: all hospitals get about the same", _differ(_spread(equal)), _spread(equal) <= CLOSE),
        Finding(
            "Case 2: two groups, the severe one higher",
            f"within a group {_differ(within)}; the mild get {percent(mild)} of what the severe do of drugs",
            within <= CLOSE and bool((two[severe].min() > two[~severe].max()).all()),
        ),
        Finding(
            "Case 3: lower penalties, smaller amounts",
            f"drugs range from {own['drugs'].min():.2f} at {own['drugs'].idxmin()} to {own['drugs'].max():.2f}",
            is_ordered,
        ),
    ]
    return _by_hospital("Consumables obtained per patient", table, "units per patient-day", findings)


def figure_13(solves: Solves) -> Exhibit:
    """Reusable supplies per patient."""
    table = _per_patient(solves, "reusable")
    least = float((table / solves.case("Case 1").table("demand_per_patient")[table.columns]).min(axis=None))
    finding = Finding(
        "Every hospital's demand is about met", f"each has at least {percent(least)} of it", least >= 0.98
    )
    return _by_hospital("Reusable supplies in service per patient", table, "units per patient-day", [finding])


def figure_14(solves: Solves) -> Exhibit:
    """Cost per patient."""
    table = _by_case(solves, "by_hospital")[["cost_per_patient"]]
    spread = _spread(table.loc["Case 1"])
    findings = [Finding("Case 1: costs per patient are close", _differ(spread), spread <= CLOSE)]
    for name in list(CASES)[1:]:
        lowest, highest = _means_by_penalty(solves.case(name), table.loc[name].to_numpy())
        measured = f"the three lowest pay {lowest / highest:.1f} times what the others do"
        findings.append(Finding(f"{name}: lower penalties, higher costs", measured, lowest > highest))
    return _by_hospital("Second-stage cost per patient", table, "CNY per patient-day", findings)


def figure_15(solves: Solves) -> Exhibit:
    """Drugs under the backlog rule (31)."""
    tables = {}
    ahead = []
    for name in CASES:
        amounts = daily(_result(solves, name, backlog=True), FIRST)
        tables[f"drugs, {name}"] = amounts.delivered[:, 0]
        holds_surplus = amounts.delivered[:, 0].cumsum(axis=1) > 1.01 * amounts.need[:, 0]
        ahead.append(holds_surplus.any(axis=1).sum())
    scarce = solves.case("Backlog Case 1").replace(purchase_limits={"drugs": 10_000})
    tight = daily(solves.solve(scarce, solves.few, fair=True), FIRST)
    exceeding = tight.delivered[:, 0] > 1.001 * tight.demand[:, 0]
    above = int(exceeding.sum())
    days = ", ".join(np.array(scarce.days)[exceeding.any(axis=0)])
    findings = [
        Finding(
            "With 13,000 a day, almost all hospitals buy ahead",
            f"at least {min(ahead)} of 7 do in each case",
            min(ahead) >= 6,
            why="Who holds a surplus makes no difference to the cost, so the optimum leaves it open.",
        ),
        Finding(
            "With 10,000 a day, no delivery exceeds the day's demand",
            f"{above} of {tight.patients.size} do in Case 1" + (f" (on {days})" if above else ""),
            above == 0,
        ),
    ]
    return _by_day("Deliveries of drugs that may be bought ahead", amounts, tables, findings)


def figure_16(solves: Solves) -> Exhibit:
    """Drugs per patient under the backlog rule."""
    table = _by_case(solves, "per_patient", backlog=True)[["drugs"]]
    finding = Finding("All hospitals get about the same", _differ(_spread(table)), _spread(table) <= CLOSE)
    return _by_hospital(
        "Drugs per patient, if they may be bought ahead", table, "units per patient-day", [finding]
    )


def _result(solves: Solves, name: str, backlog: bool = False) -> Result:
    return solves.optimum(f"Backlog {name}" if backlog else name, solves.few, fair=True)


def _of_kind(case: Instance, kind: str) -> list[int]:
    return [j for j, each in enumerate(case.kinds) if each == kind]


def _means_by_penalty(case: Instance, values: Array) -> tuple[float, float]:
    """The mean over the three hospitals with the lowest penalties, and that over the others."""
    order = np.argsort(case.penalties[:, 0], kind="stable")
    return values[order[:3]].mean(), values[order[3:]].mean()


def _by_case(solves: Solves, table: str, backlog: bool = False) -> pd.DataFrame:
    """A table of `fairness`, for all three cases."""
    tables = {name: fairness(_result(solves, name, backlog), FIRST).tables[table] for name in CASES}
    return pd.concat(tables, names=["case"])


def _per_patient(solves: Solves, kind: str) -> pd.DataFrame:
    return _by_case(solves, "per_patient").iloc[:, _of_kind(solves.case("Case 1"), kind)]


def _spread(table: pd.DataFrame) -> float:
    """The widest difference within a column, as a share of its largest entry."""
    return float((1 - table.min() / table.max()).max())


def _differ(spread: float) -> str:
    return f"they differ by at most {percent(spread)}"


def _by_day(title: str, amounts: Daily, tables: dict[str, Array], findings: list[Finding]) -> Exhibit:
    case = amounts.case
    figure = hospitals.lines_or_heat(title, tables, case.hospitals, case.days, "day", "units a day")
    labelled = {name: case.labelled(table, "hospital", "day") for name, table in tables.items()}
    return Exhibit(title, findings, pd.concat(labelled, names=["panel"]), figure)


def _by_hospital(title: str, table: pd.DataFrame, unit: str, findings: list[Finding]) -> Exhibit:
    panels = {
        column if table.shape[1] > 1 else "": {name: table.loc[name, column].to_numpy() for name in CASES}
        for column in table
    }
    return Exhibit(
        title, findings, table, hospitals.bars(title, panels, list(table.loc["Case 1"].index), unit)
    )
