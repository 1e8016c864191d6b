"""`today`: one step of a policy, from a count of the stock or from a plan and the days since."""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epistock import api, cases
from epistock.daily import folder, replay
from epistock.daily.day import Day, Setting
from epistock.daily.day_tables import instructions_for
from epistock.daily.fresh_forecast import read_forecast
from epistock.daily.instructions import Instructions
from epistock.daily.morning import Morning, counted_morning
from epistock.daily.policies import Lookahead, Policy, as_policy, forecast_of
from epistock.daily.rolling import Forecast, default_horizon
from epistock.daily.season import Season, named_cells, read_season
from epistock.daily.simulation import running
from epistock.data.medical.course import PatientTable
from epistock.data.medical.forecasts import is_forecast
from epistock.data.tabular.days import day_headers
from epistock.data.tabular.faults import notice
from epistock.data.tabular.labels import match_labels
from epistock.data.tabular.selection import as_conditions
from epistock.model.errors import InputError, check_count
from epistock.model.medical.decision import Decision
from epistock.model.medical.instance import Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.scenarios import Scenarios
from epistock.studies.wording import counted, listed

_LONGEST_HORIZON = 1000
"""In days. No forecast of an epidemic says anything about later ones."""
_READING = "column", "stay", "where", "period", "sheet"
_WITHOUT_EFFECT = {
    "budget": "It limits the stock that a plan buys beforehand, and not the daily orders.",
    "risk": "Each day is planned for its expected cost.",
}


def today(
    case: cases.Case,
    plan: Any = None,
    observed: Any = None,
    delivered: Any = None,
    *,
    stock: Any = None,
    on_order: Any = None,
    horizon: int | None = None,
    policy: str | Policy = "lookahead",
    workers: int | None = None,
    progress: bool = True,
    **model: Any,
) -> Instructions:
    """What to order and to move on the last day of `observed`. Each table is a file or a DataFrame.

    Args:
        plan: In place of `stock`: what was bought before the first day, as for `simulate`.
        observed: The patients of the last few days. With a plan, those of all days so far.
        delivered: With a plan: what really happened, as a table like `deliveries`. Without it, the policy is taken
            to have been followed on every day.
        stock: This morning's count, before today's deliveries and use: place x supply, or by lot.
        on_order: The orders on their way, with the columns hospital, supply, arrives and units.
        horizon: How many days ahead to plan. By default it reaches well past the longest lead time.
        policy: "lookahead", "myopic", or a function that takes a `Day` and returns a `Decision`.
        **model: The arguments of `problem`. A file of `scenarios` may be a forecast of any days after today.
    """
    with _noting() as notices:
        name, policy = as_policy(policy)
        _check_sources(plan, observed, delivered, stock, on_order)
        options = model.get("reading")
        problem, scenarios = _posed(case, model)
        seen = (
            observed
            if isinstance(observed, Scenarios)
            else PatientTable.open(observed, problem.instance, options, _sheet(model))
        )
        how_seen, how_forecast = _readings(model, seen, scenarios)
        season = read_season(seen, problem.instance, how_seen)
        horizon = _periods(horizon, problem.instance)
        fresh = None
        believed = None
        origin = problem.scenarios.origin
        if scenarios is not None:
            believed, fresh, origin = read_forecast(scenarios, season, horizon, how_forecast)
            problem = replace(problem, scenarios=believed or problem.scenarios)

        with running(problem, workers, progress) as setting:
            if stock is not None:
                count, orders = folder.this_mornings(stock, on_order, season, horizon, options)
                morning = counted_morning(season, count, orders)
            else:
                start = problem.start.with_stock(problem.plans.stock(api.stock_plan(problem, plan, options)))
                delivered = folder.this_mornings_record(delivered, season)
                if delivered is not None:
                    morning = replay.recorded_morning(
                        season, start, delivered, folder.options_for(delivered, options)
                    )
                elif fresh and not believed and season.first < 0:
                    raise InputError(
                        "A fresh forecast does not tell what was decided before it. Give --delivered too."
                    )
                else:
                    morning = replay.replayed_morning(season, start, setting, policy, horizon)
            _say_what_is_overdue(season, morning)
            day, decision, forecast = _decided(season, morning, setting, policy, horizon, fresh)
        instructions = instructions_for(season, morning, day, decision, forecast, name)
    basis = f"The forecast is {origin}." if fresh else _learnt_from(problem.scenarios)
    return replace(instructions, notices=notices, _basis=basis)


@contextmanager
def _noting() -> Iterator[list[str]]:
    """Gather the notices, which are still shown as usual."""
    notices: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        notices.append(record.getMessage())
        return True

    logger = logging.getLogger("epistock.data")
    logger.addFilter(note)
    try:
        yield notices
    finally:
        logger.removeFilter(note)


def _check_sources(plan: Any, observed: Any, delivered: Any, stock: Any, on_order: Any) -> None:
    if observed is None:
        raise InputError("today needs observed: the patients of the last few days, up to today.")
    if stock is not None:
        for name, value in {"plan": plan, "delivered": delivered}.items():
            if value is not None:
                notice(
                    f"--{name} has no effect and is not read, since the count of the stock says what there is."
                )
    elif plan is None:
        raise InputError(
            "today needs this morning's count (--stock FILE), or else the plan of the season (--plan FILE)."
        )
    elif on_order is not None:
        raise InputError(
            "--on-order goes with --stock. With a plan, the orders are the later purchases in --delivered."
        )


def _posed(case: cases.Case, model: dict[str, Any]) -> tuple[MedicalProblem, PatientTable | None]:
    """The problem, and the table of scenarios that is to replace its own, if there is one."""
    for name, reason in _WITHOUT_EFFECT.items():
        if model.get(name) is not None:
            notice(f"--{name} has no effect on `today`. {reason}")
    left_out = set(_WITHOUT_EFFECT) | set(_READING if model.get("patients") is None else ())
    posing = {name: value for name, value in model.items() if name not in left_out}
    given = model.get("scenarios")
    is_table = isinstance(given, pd.DataFrame) or (
        isinstance(given, str | os.PathLike) and Path(given).is_file()
    )
    if is_table:
        posing |= {"scenarios": "nominal", "seed": None}
    problem = api.problem_for(case, posing, today)
    if not isinstance(problem, MedicalProblem):
        raise InputError(f"today needs a medical case, since '{problem.name}' has no days.")
    table = PatientTable.open(given, problem.instance, model.get("reading")) if is_table else None
    if table and model.get("seed") is not None and not is_forecast(table.table):
        notice("The seed has no effect on these scenarios, because they are given and not drawn.")
    return replace(problem, budget=None, risk=None), table


def _sheet(model: dict[str, Any]) -> str | None:
    return model.get("sheet") if model.get("patients") is None else None


def _readings(
    model: dict[str, Any], observed: PatientTable | Scenarios, scenarios: PatientTable | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """How to read the observed patients, and how to read the table of scenarios."""
    names = _READING if model.get("patients") is None else ("stay",)
    seen = {name: model.get(name) for name in names}
    if scenarios is None or scenarios.names_scenarios or isinstance(observed, Scenarios):
        return seen, {}
    forecast = {"stay": seen["stay"], "seed": model.get("seed") or 0}

    def has(table: PatientTable, column: str) -> bool:
        return match_labels([column], table.table.header)[0] >= 0

    # Each filter goes to the tables that have its column.
    conditions = as_conditions(seen.get("where"))
    forecast["where"] = [str(each) for each in conditions if has(scenarios, each.column)]
    seen["where"] = [
        str(each) for each in conditions if has(observed, each.column) or not has(scenarios, each.column)
    ]
    counts_beds = bool(day_headers(observed.table.header)) or has(observed, "patients")
    if seen["stay"] and is_forecast(scenarios.table) and counts_beds:
        notice(
            f"--stay is for the forecast only. {observed.table.source} is taken to count patients in beds."
        )
        seen["stay"] = None
    return seen, forecast


def _periods(horizon: int | None, case: Instance) -> int:
    """The horizon as a number of the case's `days`, which may be weeks."""
    if horizon is None:
        return default_horizon(case)
    if check_count("horizon", horizon, 0) > _LONGEST_HORIZON:
        raise InputError(f"horizon is {horizon:,} days. Give at most {_LONGEST_HORIZON:,}.")
    periods = math.ceil(horizon / case.period_days)
    if late := [
        supply for supply, lead in zip(case.supplies, case.lead_periods, strict=True) if lead > periods
    ]:
        notice(
            f"No order of {listed(late)} could arrive within the horizon of {counted(horizon, 'day')}, so none is "
            "placed, and no warning looks further. Give a longer --horizon."
        )
    return periods


def _say_what_is_overdue(season: Season, morning: Morning) -> None:
    overdue = morning.orders.select(morning.orders.due < 0)
    if len(overdue):
        notice(
            f"Overdue since {season.span(int(overdue.due.min()), int(overdue.due.max()))}: "
            f"{named_cells(season.case, overdue.totals(morning.state.stock.shape))}. They stay on order, "
            "and are expected tomorrow. Give each its new day, or delete it once it is counted or cancelled."
        )


def _decided(
    season: Season, morning: Morning, setting: Setting, policy: Policy, horizon: int, fresh: Forecast | None
) -> tuple[Day, Decision, Scenarios]:
    """Today as the policy sees it, its decision, and the forecast that it decides for."""
    state = morning.to_plan_from(season.case, horizon)
    day = season.morning(setting, state, 0, horizon, fresh)
    forecast = forecast_of(policy, day)
    if type(policy) is Lookahead:
        policy = Lookahead(lambda _: forecast)
    # What has been taken of today's offers is gone. That says nothing about later days, so the forecast comes first.
    taken = {"purchase_limits": morning.ordered, "donation_limits": morning.done.donated.sum(axis=0)}
    if any(np.any(amounts) for amounts in taken.values()):
        market = {field: values.copy() for field, values in day.market.items()}
        for field, amounts in taken.items():
            market[field][:, -1] = np.maximum(market[field][:, -1] - amounts, 0)
        day = replace(season, market=market).morning(setting, state, 0, horizon, fresh)
    return day, day.decide(policy), forecast


def _learnt_from(believed: Scenarios) -> str:
    count = counted(len(believed), "believed scenario")
    return f"The forecast follows the recent days, and learns from {count}: {believed.origin}."
