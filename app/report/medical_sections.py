"""The sections that only a medical result has: stock, cost, shortages, deliveries and fairness."""

from collections import Counter

import numpy as np
import pandas as pd

from epistock.figures import canvas, medical
from epistock.model.medical.instance import Instance
from epistock.report import page
from epistock.solvers.result import Result
from epistock.studies.daily import Daily, daily, ratio
from epistock.studies.fairness import fairness
from epistock.studies.runner import medical_problem
from epistock.studies.study import Study
from epistock.studies.wording import amount, currency, percent

_MOST_FIGURES = 12
"""In one section. With more supplies, those that run shortest are drawn."""

_COSTS = {
    "storage": "Stock, bought beforehand",
    "purchase": "Purchases during the epidemic",
    "transport": "Transport",
    "penalty": "Penalties for shortages",
}


def build(result: Result, certificate: str) -> tuple[list[tuple[str, str, str]], dict[str, str]]:
    """The headline figures, and the sections from the stock to the scenarios."""
    amounts, even = daily(result), fairness(result)
    case, money = amounts.case, currency(result.problem)
    shares = ratio(amounts.unmet.sum(axis=0), amounts.demand.sum(axis=(0, 2)))
    ranked = np.lexsort((-ratio(amounts.shortage, amounts.need).max(axis=(0, 2)), -shares))[:_MOST_FIGURES]
    stocked = int((result.storage.sum() >= 0.05).sum())
    assert result.expected_cost is not None
    cards = [
        (
            "Stock to buy now",
            f"{amount(result.costs['storage'] + result.costs.get('opening', 0))} {money}",
            f"{stocked} of {len(shares)} supplies.",
        ),
        ("Expected total cost", f"{amount(result.expected_cost)} {money}", certificate),
        (
            "Largest shortage",
            f"{percent(shares.max())} of {case.supplies[shares.argmax()]}" if shares.any() else "None",
            f"{np.count_nonzero(shares)} of {len(shares)} supplies leave some demand unmet.",
        ),
    ]
    return cards, {
        "What to stock": _stock(result, case),
        "What it costs": _costs(result, money),
        "Where shortages remain": _shortages(amounts, even, ranked),
        "Deliveries by day": _deliveries(amounts, np.sort(ranked)),
        "Fairness": _fairness(case, even, money),
        **_scenarios(result),
    }


def prices(result: Result, study: Study) -> str:
    """The tables of a medical study of shadow prices."""
    case = medical_problem(result, "The report").instance
    headings = {
        "storage_limit": "storage limit",
        "purchase_limit": "purchase limit, on its best day",
        "purchase_day": "that day",
        "donation_limit": "donations, on their best day",
        "donation_day": "that day",
    }
    content = page.table(study.by_supply.rename(columns=headings))
    for name, summary in (
        ("purchase_limits", "One more unit to buy, by day"),
        ("donation_limits", "One more unit donated, by day"),
        ("capacities", "Room for one more unit, by hospital"),
        ("stock", "One more unit in stock, net of its price, by hospital"),
    ):
        if name in study.tables:
            table = study.tables[name]
            content += page.folded(
                summary, page.table(table if name.endswith("limits") else _named(case, table))
            )
    return content


def _named(case: Instance, table: pd.DataFrame) -> pd.DataFrame:
    """A table by hospital under the display names. Where two share a name, their labels tell them apart."""
    uses = Counter(case.hospital_names)
    names = zip(case.hospital_names, case.hospitals, strict=True)
    return table.set_axis(pd.Index([f"{a} ({b})" if uses[a] > 1 else a for a, b in names], name="hospital"))


def _stock(result: Result, case: Instance) -> str:
    own = _named(case, result.storage.loc[list(case.hospitals)])
    plan = pd.concat([own, result.storage.loc[result.open_warehouses]])
    rows = {
        "Total": plan.sum(),
        "Expected left over": result.left_over.sum(),
        "Storage limit": case.storage_limit,
    }
    sums = pd.DataFrame(np.array(list(rows.values())), list(rows), plan.columns)
    table = pd.concat([plan, sums]).rename_axis("hospital")
    table.columns = pd.Index(case.supplies_with_units, name="supply")
    digits = 1 if table[np.isfinite(table)].iloc[:-1].max(axis=None) >= 10 else 3
    texts = table.map(lambda value: f"{value:z,.{digits}f}" if np.isfinite(value) else "∞")
    content = page.paragraph("Units to buy for each place before the epidemic.") + page.table(texts, totals=3)
    if "first_stage" in result._solution.plan_tables():
        others = result.first_stage.iloc[result.storage.size :].to_frame()
        content += page.heading("Other first-stage decisions") + page.table(others)
    return content


def _costs(result: Result, money: str) -> str:
    parts = {words: result.costs[name] for name, words in _COSTS.items()}
    parts |= {name.capitalize(): cost for name, cost in result.costs.items() if name not in _COSTS}
    costs = pd.Series({**parts, "Total": result.expected_cost})
    table = pd.DataFrame({money: costs, "share": costs / (result.expected_cost or 1)})
    note = "Averages over the scenarios. Penalties put a price on unmet demand; they are not money paid."
    if result.problem.is_smoothed and result.unsmoothed_objective is not None:
        note += f" Without smoothing the total is {amount(result.unsmoothed_objective)}."
    return page.paragraph(note) + page.table(table, totals=1)


def _shortages(amounts: Daily, even: Study, ranked: np.ndarray) -> str:
    case = amounts.case
    short = [j for j in ranked.tolist() if amounts.shortage[:, j].any()]
    if not short:
        return page.paragraph("All demand is met on every day, in every scenario.")
    demand, unmet = amounts.demand.sum(axis=(0, 2)), amounts.unmet.sum(axis=0)
    by_day = ratio(amounts.shortage.sum(axis=0), amounts.need.sum(axis=0))
    table = pd.DataFrame(
        {
            "unmet share": ratio(unmet, demand),
            "units unmet": unmet,
            "units needed": demand,
            "worst day": np.where(by_day.any(axis=1), np.array(case.days)[by_day.argmax(axis=1)], ""),
            "that day's share": by_day.max(axis=1),
        },
        pd.Index(case.supplies, name="supply"),
    )
    worst = ratio(amounts.shortage, amounts.need).max(axis=(0, 2))
    short = [j for j in short if worst[j] >= 0.2 * worst[short].max()]  # the others' maps would look blank
    maps = page.figures(
        canvas.as_svg(
            medical.draw_shortages(amounts, [j]), f"Shortage of {case.supplies[j]} by hospital and day"
        )
        for j in short
    )
    return (
        page.paragraph("Expected demand that is never met, over all hospitals and days.")
        + page.table(table.sort_values("unmet share", ascending=False, kind="stable"))
        + (maps if len(case.hospitals) <= 20 else page.folded("By hospital and day", maps))
    )


def _scenarios(result: Result) -> dict[str, str]:
    if len(result.problem.scenario_names) == 1:
        return {}
    return {
        "Scenarios": page.figures([canvas.as_svg(medical.scenarios(result), "Patients over the scenarios")])
    }


def _deliveries(amounts: Daily, chosen: np.ndarray) -> str:
    svgs = []
    for j in chosen.tolist():
        figure, (ax,) = canvas.panels(1, size=(3.7, 2.5))
        medical.draw_coverage(ax, amounts, j)
        svgs.append(
            canvas.as_svg(canvas.finished(figure), f"Deliveries of {amounts.case.supplies[j]} by day")
        )
    fills = {name: style["facecolor"] for name, style in medical.layers_of(amounts.case).items()}
    fills["short"] = (
        f"repeating-linear-gradient(135deg,{medical.LAYERS['short']['edgecolor']} 0 1px,#fff 1px 3px)"
    )
    fills["demand"] = "linear-gradient(#fff 42%,#000 42% 58%,#fff 58%)"
    key = "".join(f'<span><i style="background:{fill}"></i>{name}</span>' for name, fill in fills.items())
    note = "Expected amounts over all hospitals. deliveries.csv has each hospital and scenario."
    if len(chosen) < len(amounts.case.supplies):
        note += f" These are the {len(chosen)} supplies that run shortest."
    return f'{page.paragraph(note)}<div class="key">{key}</div>{page.figures(svgs)}'


def _fairness(case: Instance, even: Study, money: str) -> str:
    headings = {
        "cost_per_patient": f"cost per patient-day ({money})",
        "worst_day": "worst day",
        "worst_supply": "for",
        "worst_day_share": "lacking then, expected share",
        "worst_case_share": "lacking in the worst scenario, share",
    }
    hospitals = _named(case, even.by_hospital)[list(headings)].rename(columns=headings)
    return (
        page.paragraph(" ".join([even.notes[0], *even.notes[2:]]))
        + page.heading("Share of demand that is never met")
        + page.table(_named(case, even.unmet_share), "share", shaded=True)
        + page.heading("Cost per patient, and each hospital's worst day")
        + page.table(hospitals)
        + page.folded("Units obtained per patient and day", page.table(_named(case, even.per_patient)))
    )
