"""What medical.html shows: stock, cash, shortages, deliveries, fairness and the data."""

from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from epistock.figures import medical
from epistock.model.arrays import Array
from epistock.model.medical.accounts import PURCHASE, TRANSPORT
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.report import page
from epistock.report.outlook import NOTICEABLE, WORST_TENTH, Outlook, outlooks, quantile
from epistock.report.stock_tables import Stock, by_hospital, by_supply
from epistock.solvers.result import Result
from epistock.studies.daily import Daily, daily, ratio, scenario_weights
from epistock.studies.fairness import fairness_of
from epistock.studies.wording import amount, chance, counted, listed, percent, period, unit_days

_MOST_FIGURES = 12
"""In one section. With more supplies, those that run shortest are drawn."""


def values_of(result: Result, problem: MedicalProblem, is_simulated: bool) -> dict[str, Any]:
    """The template's values."""
    case, amounts, stock, supplies = problem.instance, daily(result), Stock(result, problem), outlooks(result)
    ranked = sorted(supplies, key=lambda each: (not each.chance, -each.lacking_share))
    short = [each for each in ranked if each.chance]
    is_uncertain = len(supplies[0].probability) > 1
    is_optimised = result.status == "optimal" and not (result.is_evaluation or is_simulated)
    others = result.first_stage.iloc[problem.plans.other_columns]
    return {
        "case": case,
        "money": stock.money,
        "is_uncertain": is_uncertain,
        "is_optimised": is_optimised,
        "noticeable": NOTICEABLE,
        "short": short,
        "headline": _headline(short, len(supplies), is_uncertain),
        "purchases": stock.purchases(),
        "unpacked": stock.unpacked,
        "running_out": _running_out(case, supplies, is_uncertain),
        "more_stock": stock.more(sorted(short, key=lambda each: each.supply)) if short else None,
        "stock": stock.by_place(),
        "places": len(case.hospitals) + len(result.open_warehouses),
        "packs": stock.packs(),
        "reasons": stock.reasons(amounts, is_optimised and not problem.customize),
        "other_decisions": others.to_frame() if len(others) else None,
        "warehouses": stock.warehouses() if result.open_warehouses else None,
        **_costs(result, problem, stock.cash),
        "shortages": _shortages(case, short, is_uncertain),
        **_charts(problem, amounts, ranked[:_MOST_FIGURES], is_uncertain),
        "fairness": _fairness(result, amounts, stock.money, is_simulated),
        "supplies": _supplies(problem),
    }


def _headline(short: list[Outlook], count: int, is_uncertain: bool) -> str:
    if not short:
        return f"No supply runs out{' in any of these scenarios' * is_uncertain}."
    worst = short[0]
    verb = "can run" if is_uncertain else "runs" if len(short) == 1 else "run"
    lack = (
        f"{percent(worst.tail_mean(worst.peak_share))} of the need is lacking at the peak, "
        f"and shortages last {counted(round(worst.tail_mean(worst.days_short), 1), 'day')}."
    )
    if is_uncertain:
        when = "In the worst tenth of the scenarios" if worst.chance > 0.1 - 1e-9 else "When it happens,"
        lack = f"the chance is {chance(worst.chance)}. {when} {lack}"
        likeliest = max(short, key=lambda each: each.chance)
        if chance(likeliest.chance) != chance(worst.chance):
            name = likeliest.case.supplies[likeliest.supply]
            lack += f" The chance is highest for {name}, at {chance(likeliest.chance)}."
    supplies = "supply" if count == 1 else "supplies"
    return f"{len(short)} of {count} {supplies} {verb} out. For {worst.case.supplies[worst.supply]}, {lack}"


def _running_out(case: Instance, supplies: list[Outlook], is_uncertain: bool) -> pd.DataFrame:
    rows: dict[int, dict[str, object]] = {}
    for each in supplies:
        rows[each.supply] = {"chance": chance(each.chance)} if is_uncertain else {"runs out": each.chance > 0}
        if each.chance:
            star = "*" * is_uncertain
            rows[each.supply] |= {
                "usually from" if is_uncertain else "from": each.first_day(0.5),
                f"lacking at peak{star}": percent(each.tail_mean(each.peak_share)),
                f"days short{star}": amount(round(each.tail_mean(each.days_short), 1)),
                f"never met{star}": _quantity(each, each.tail_mean(each.unmet)),
            }
    return by_supply(case, rows)


def _shortages(case: Instance, short: list[Outlook], is_uncertain: bool) -> pd.DataFrame:
    rows: dict[int, dict[str, object]] = {}
    for each in short:
        demand, unmet = each.mean(each.demand), each.mean(each.unmet)
        rows[each.supply] = {
            "expected demand": _quantity(each, demand),
            "never met": _quantity(each, unmet),
            "of demand": percent(unmet / demand),
        }
        if is_uncertain:
            worst = each.severity.argmax()
            rows[each.supply] |= {
                "runs out at the earliest": each.first_day(0),
                "worst scenario: lacking at the peak": percent(each.peak_share[worst]),
                "worst scenario: days short": amount(each.days_short[worst]),
                "worst scenario: never met": _quantity(each, each.unmet[worst]),
            }
    return by_supply(case, rows)


def _quantity(outlook: Outlook, value: float) -> str:
    text = amount(round(value, 1) if value >= 1 else float(f"{value:.2g}"))
    return f"{text} {unit_days(outlook.case, outlook.supply)}" if outlook.rule.is_reused else text


def _costs(result: Result, problem: MedicalProblem, now: float) -> dict[str, Any]:
    chosen, weights = scenario_weights(problem)
    point = result.first_stage.to_numpy(), result._solution.recourse.take()
    parts = {cost: form.objective(*point)[chosen] for cost, form in problem.compiled.costs.items()}
    later = np.sum([values for cost, values in parts.items() if cost.paid == "later"], axis=0)
    rows = {cost.words: values for cost, values in parts.items() if cost.paid != "never"}
    rows["All cash"] = now + later
    rows |= {cost.words: values for cost, values in parts.items() if cost.paid == "never"}
    total = np.sum(list(parts.values()), axis=0)
    if "other" in result.costs:
        named = total
        total = problem.form.objective(*point)[chosen]
        rows["Other costs of the changed model"] = total - named
    rows["Total, with penalties"] = total

    def row(values: Array) -> dict[str, object]:
        cells = {"expected": float(weights @ values)}
        if len(weights) > 1:
            levels = {"low": 0.05, "high": 0.95, "highest": 1}
            cells |= {name: quantile(values, weights, level) for name, level in levels.items()}
        return {**cells, "share": cells["expected"] / (result.expected_cost or 1)}

    cash = {"now": now, "later": weights @ later, "later_in_tail": WORST_TENTH.tail(later, weights) @ later}
    added = [cost for cost in parts if cost.paid == "later" and cost not in (PURCHASE, TRANSPORT)]
    cash["words"] = listed(["Purchases", "transport", *(cost.words.lower() for cost in added)])
    return {"cash": cash, "costs": pd.DataFrame(map(row, rows.values()), list(rows))}


def _charts(
    problem: MedicalProblem, amounts: Daily, ranked: list[Outlook], is_uncertain: bool
) -> dict[str, Any]:
    case, short = amounts.case, [each for each in ranked if each.chance]
    worst = ratio(amounts.shortage, amounts.need).max(axis=(0, 2))
    # The other supplies' maps would look blank.
    mapped = [each.supply for each in short if worst[each.supply] >= 0.2 * worst.max()]
    fills = {name: style["facecolor"] for name, style in medical.layers_of(amounts).items()}
    hatch = f"repeating-linear-gradient(135deg,{medical.SHORT['edgecolor']} 0 1px,#fff 1px 3px)"
    line = "linear-gradient(#fff 42%,#000 42% 58%,#fff 58%)"
    dashes = f"repeating-linear-gradient(90deg,#0000 0 4px,#fff 4px 7px),{line}"

    def band(each: Outlook) -> Markup:
        description = f"Shortage of {case.supplies[each.supply]} across the scenarios"
        return page.panel(description, medical.draw_lack, case, each.supply, each.shortage, each.probability)

    def heat_map(j: int) -> Markup:
        description = f"Shortage of {case.supplies[j]} by hospital and day"
        return page.drawing(medical.draw_shortages(amounts, [j]), description)

    return {
        "bands": [band(each) for each in short if is_uncertain],
        "band_key": dict(zip(medical.BANDS, medical.ORANGES, strict=True), median=line),
        "maps": [heat_map(j) for j in mapped],
        "coverage": [
            page.panel(f"Deliveries of {case.supplies[j]} by day", medical.draw_coverage, amounts, j)
            for j in sorted(each.supply for each in ranked)
        ],
        "coverage_key": fills | {"short": hatch, "demand": line},
        "patients": [
            page.panel(f"Patients across the scenarios {name}".strip(), medical.draw_patients, problem, c)
            for c, name in enumerate(case.classes or [""])
            if is_uncertain
        ],
        "patients_key": dict(zip(medical.BANDS, medical.BLUES, strict=True), median=line, nominal=dashes),
    }


def _fairness(result: Result, amounts: Daily, money: str, is_simulated: bool) -> dict[str, Any]:
    case, even = amounts.case, fairness_of(result, amounts)
    headings = {
        "cost_per_patient": f"deliveries and penalties per patient-day ({money})",
        "worst_day": "worst day",
        "worst_supply": "for",
        "worst_day_share": "lacking then, expected share",
        "worst_case_share": "most lacking in any scenario, share",
    }
    return {
        "note": " ".join(even.notes[:1] if is_simulated else [even.notes[0], *even.notes[2:]]),
        "unmet": by_hospital(case, even.unmet_share),
        "hospitals": by_hospital(case, even.by_hospital)[list(headings)].rename(columns=headings),
        "per_patient": by_hospital(case, even.per_patient),
    }


def _supplies(problem: MedicalProblem) -> pd.DataFrame:
    case = problem.instance

    def span(values: Array) -> str:
        ends = (amount(end) if end < np.inf else "∞" for end in (values.min(), values.max()))
        return " to ".join(dict.fromkeys(ends))

    rows: dict[int, dict[str, object]] = {
        j: {
            "kind": kind,
            "price now": span(case.reserve_prices[:, j]),
            "price later": span(problem.prices[:, j]),
            "penalty": span(np.outer(case.penalties[:, j], case.penalty_weights[j])),
            f"for sale, a {period(case)}": span(case.purchase_limits[j]),
            f"donated, a {period(case)}": span(case.donation_limits[j]),
            "lead time, days": amount(case.lead_days[j]),
        }
        for j, kind in enumerate(case.kinds)
    }
    return by_supply(case, rows)
