"""What medical.html shows: stock, cash, shortages, deliveries, fairness and the data."""

from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from epistock.figures import medical
from epistock.model.arrays import Array
from epistock.model.medical.accounts import Delivered
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.report import page
from epistock.report.money import cash, cost_table
from epistock.report.outcomes import Outcomes
from epistock.report.outlook import NOTICEABLE, SUM_ROUNDING, SupplyOutlook
from epistock.report.stock_tables import StockTables, by_hospital, by_supply
from epistock.solvers.result import Result
from epistock.studies.daily import Daily, daily, ratio, solution_of
from epistock.studies.fairness import fairness_of
from epistock.studies.study import Study
from epistock.studies.wording import amount, chance, counted, percent, period, rounded, unit_days

_MOST_FIGURES = 12
"""In one section. With more supplies, those that run shortest are drawn."""


def values_of(result: Result, problem: MedicalProblem, is_simulated: bool) -> dict[str, Any]:
    """The template's values. Chances and costs are those of the check, if there was one."""
    case = problem.instance
    amounts = daily(result)
    stock = StockTables(result, problem)
    is_fresh = bool(result.fresh and result.fresh.outcomes)
    outcomes = result.fresh.outcomes if is_fresh else Outcomes.of(result)
    supplies = outcomes.outlooks
    ranked = sorted(supplies, key=lambda each: (not each.chance, -each.lacking_share))
    short = [each for each in ranked if each.chance]
    is_uncertain = len(outcomes.probability) > 1
    is_optimised = result.status == "optimal" and not (result.is_evaluation or is_simulated)
    others = solution_of(result).other_decisions
    return {
        "case": case,
        "period": period(case),
        "money": stock.money,
        "made_up": [supply for supply in case.supplies if supply in case.made_up],
        "is_uncertain": is_uncertain,
        "is_optimised": is_optimised,
        "noticeable": NOTICEABLE,
        "short": short,
        "headline": _headline(short, supplies, is_fresh),
        "purchases": stock.purchases(),
        "unpacked": stock.unpacked,
        "running_out": _running_out(case, supplies, is_fresh),
        "service": _service(result, supplies, is_fresh),
        "missed": [
            each.name for each in supplies if (each.clearly_misses_level if is_fresh else each.misses_level)
        ],
        "more_stock": stock.more(sorted(short, key=lambda each: each.supply), is_fresh),
        "stock": stock.by_place(),
        "places": len(case.hospitals) + len(result.open_warehouses),
        "packs": stock.packs(),
        "reasons": stock.reasons(amounts, is_optimised and not problem.customize),
        "other_decisions": others.to_frame() if len(others) else None,
        "warehouses": stock.warehouses() if result.open_warehouses else None,
        "cash": cash(outcomes, stock.cash, is_fresh),
        "costs": cost_table(outcomes, stock.cash, "other" in result.costs, is_fresh),
        "shortages": _shortages(case, short, is_uncertain),
        **_charts(problem, amounts, ranked[:_MOST_FIGURES], is_uncertain),
        "exchanges": _exchanges(problem, amounts),
        "fairness": _fairness(result, amounts, stock.money, is_simulated),
        "supplies": _supplies(problem),
    }


def price_tables(case: Instance, study: Study) -> dict[str, pd.DataFrame]:
    """The tables of `shadow_prices`, by the words that unfold them. The one without any is always shown."""
    headings = {
        "storage_limit": "storage limit",
        "purchase_limit": f"purchase limit, on its best {period(case)}",
        "purchase_day": f"that {period(case)}",
        "donation_limit": f"donations, on their best {period(case)}",
        "donation_day": f"that {period(case)}",
    }
    tables = {
        "": study.by_supply.rename(columns=headings),
        f"One more unit to buy, by {period(case)}": study.purchase_limits,
        f"One more unit donated, by {period(case)}": study.donation_limits,
    }
    if "stock" in study.tables:
        tables["One more unit in stock, net of its price, by hospital"] = by_hospital(case, study.stock)
    else:
        tables["Room for one more unit, by hospital"] = by_hospital(case, study.capacities)
    if "limits" in study.tables:
        tables["One more unit of the model's other limits"] = study.limits
    return tables


def _headline(short: list[SupplyOutlook], supplies: list[SupplyOutlook], is_fresh: bool) -> str:
    count = len(supplies[0].probability)
    if not short:
        if is_fresh:
            return f"No supply runs out in any of {count:,} fresh scenarios."
        return "No supply runs out in any of these scenarios." if count > 1 else "No supply runs out."
    worst = short[0]
    lack = (
        f"{percent(worst.tail_mean(worst.peak_share))} of the need is lacking at the peak, "
        f"and shortages last {counted(round(worst.tail_mean(worst.periods_short), 1), period(worst.case))}."
    )
    verb = "runs" if len(short) == 1 else "run"
    if count > 1:
        verb = "can run"
        when = (
            "In the worst tenth of the scenarios" if worst.chance > 0.1 - SUM_ROUNDING else "When it happens,"
        )
        lack = f"the chance is {chance(worst.chance)}. {when} {lack}"
        likeliest = max(short, key=lambda each: each.chance)
        if chance(likeliest.chance) != chance(worst.chance):
            lack += f" The chance is highest for {likeliest.name}, at {chance(likeliest.chance)}."
    noun = "supply" if len(supplies) == 1 else "supplies"
    return f"{len(short)} of {len(supplies)} {noun} {verb} out. For {worst.name}, {lack}"


def _running_out(case: Instance, supplies: list[SupplyOutlook], is_fresh: bool) -> pd.DataFrame:
    is_uncertain = len(supplies[0].probability) > 1
    star = "*" if is_uncertain else ""
    since = "usually from" if is_uncertain else "from"
    if case.period_days != 1:
        since += f" {period(case)}"
    rows: dict[int, dict[str, object]] = {}
    for each in supplies:
        row: dict[str, object] = (
            {"chance": chance(each.chance)} if is_uncertain else {"runs out": each.chance > 0}
        )
        if is_fresh:
            low, high = (f"{round(100 * end, 1 if each.chance < 0.1 else 0):g}" for end in each.chance_range)
            row["chance"] = f"{chance(each.chance)} ({low} to {high})"
        if each.chance:
            row[since] = each.first_day(0.5)
            row[f"lacking at peak{star}"] = percent(each.tail_mean(each.peak_share))
            row[f"{period(case)}s short{star}"] = amount(round(each.tail_mean(each.periods_short), 1))
            row[f"never met{star}"] = _quantity(each, each.tail_mean(each.unmet))
        rows[each.supply] = row
    return by_supply(case, rows)


def _service(result: Result, supplies: list[SupplyOutlook], is_fresh: bool) -> pd.DataFrame:
    rows: dict[int, dict[str, object]] = {}
    for each in supplies:
        if not each.level:
            continue
        reached = f"{each.reached:.2%}"
        if is_fresh and each.misses_level:
            reached += f" ± {100 * each.reached_margin:.2f}"
        rows[each.supply] = {"level": f"{100 * each.level:.10g}%", "reached": reached}
        if not np.isnan(price := result.service["implied_penalty"][each.name]):
            rows[each.supply]["implied penalty"] = rounded(price)
    return by_supply(supplies[0].case, rows)


def _shortages(case: Instance, short: list[SupplyOutlook], is_uncertain: bool) -> pd.DataFrame:
    rows: dict[int, dict[str, object]] = {}
    for each in short:
        demand = each.mean(each.demand)
        unmet = each.mean(each.unmet)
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
                f"worst scenario: {period(case)}s short": amount(each.periods_short[worst]),
                "worst scenario: never met": _quantity(each, each.unmet[worst]),
            }
    return by_supply(case, rows)


def _quantity(outlook: SupplyOutlook, value: float) -> str:
    text = amount(round(value, 1) if value >= 1 else float(f"{value:.2g}"))
    return f"{text} {unit_days(outlook.case, outlook.supply)}" if outlook.rule.is_reused else text


def _exchanges(problem: MedicalProblem, amounts: Daily) -> dict[str, pd.DataFrame]:
    """The expected units that hospitals pass to each other, by the heading of each end of such a flow."""
    case = amounts.case
    ends = [
        end
        for flow in problem.compiled.flows
        if isinstance(flow.leaves, Delivered) and isinstance(flow.joins, Delivered)
        for end in (flow.leaves, flow.joins)
    ]
    supplies = pd.Index(case.supplies_with_units, name="supply")
    return {
        source.account.heading: by_hospital(
            case, pd.DataFrame(source.amounts.sum(axis=2).round(1), None, supplies)
        )
        for source in amounts.sources
        if source.account in ends
    }


def _charts(
    problem: MedicalProblem, amounts: Daily, ranked: list[SupplyOutlook], is_uncertain: bool
) -> dict[str, Any]:
    case = amounts.case
    short = [each for each in ranked if each.chance]
    worst = ratio(amounts.shortage, amounts.need).max(axis=(0, 2))
    # The other supplies' maps would look blank.
    mapped = [each.supply for each in short if worst[each.supply] >= 0.2 * worst.max() > 0]
    fills = {name: style["facecolor"] for name, style in medical.layers_of(amounts).items()}
    hatch = f"repeating-linear-gradient(135deg,{medical.SHORT['edgecolor']} 0 1px,#fff 1px 3px)"
    line = "linear-gradient(#fff 42%,#000 42% 58%,#fff 58%)"
    dashes = f"repeating-linear-gradient(90deg,#0000 0 4px,#fff 4px 7px),{line}"

    def band(each: SupplyOutlook) -> Markup:
        description = f"Shortage of {case.supplies[each.supply]} across the scenarios"
        return page.panel(
            description, medical.draw_lack, case, each.supply, each.unrationed, each.probability
        )

    def heat_map(j: int) -> Markup:
        description = f"Shortage of {case.supplies[j]} by hospital and {period(case)}"
        return page.drawing(medical.draw_shortages(amounts, [j]), description)

    return {
        "bands": [band(each) for each in short if is_uncertain],
        "band_key": dict(zip(medical.BANDS, medical.ORANGES, strict=True), median=line),
        "maps": [heat_map(j) for j in mapped],
        "coverage": [
            page.panel(
                f"Deliveries of {case.supplies[j]} by {period(case)}", medical.draw_coverage, amounts, j
            )
            for j in sorted(each.supply for each in ranked)
        ],
        "coverage_key": fills | {"short": hatch, "demand": line},
        "patients": [
            page.panel(f"Patients across the scenarios {name}".strip(), medical.draw_patients, problem, c)
            for c, name in enumerate(case.classes or [""])
            if len(problem.scenarios) > 1
        ],
        "patients_key": dict(zip(medical.BANDS, medical.BLUES, strict=True), median=line, nominal=dashes),
    }


def _fairness(result: Result, amounts: Daily, money: str, is_simulated: bool) -> dict[str, Any]:
    case = amounts.case
    even = fairness_of(result, amounts)
    headings = {
        "cost_per_patient": f"deliveries and penalties per patient-day ({money})",
        "worst_day": f"worst {period(case)}",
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
            f"for sale, a {period(case)}": span(problem.scenarios.values_of(case, "purchase_limits")[:, j]),
            f"donated, a {period(case)}": span(problem.scenarios.values_of(case, "donation_limits")[:, j]),
            "lead time, days": amount(case.lead_days[j]),
        }
        for j, kind in enumerate(case.kinds)
    }
    for j in np.flatnonzero(case.salvage_value).tolist():
        rows[j]["salvage value"] = amount(case.salvage_value[j])
    return by_supply(case, rows)
