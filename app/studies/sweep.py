"""One case solved at several values of a parameter, with cost and fairness side by side."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epistock import cases
from epistock.model import interrupts
from epistock.model.arrays import Array, overlay
from epistock.model.errors import InputError, check_number, unknown
from epistock.model.medical.instance import ADDED_PARAMETERS, PARAMETERS, Instance
from epistock.model.medical.problem import MedicalProblem
from epistock.model.medical.scenarios import RANDOM_DATA
from epistock.model.two_stage.problem import Feature, Problem
from epistock.model.two_stage.risk import CVaR
from epistock.solvers.result import Result
from epistock.studies.fairness import fairness
from epistock.studies.runner import Runner, cash_now, split_arguments
from epistock.studies.study import Study, cut_short
from epistock.studies.wording import amount, currency

TABLE_10 = pd.DataFrame(
    {
        "drugs": [0, 1e3, 1e4, 1.4e4, 6e4, 1.4e5, 3e5, 6e5, 1.2e6, 1e9],
        "tests": [0.0] * 10,
        "protective": [0, 1e3, 1e4, 1.4e4, 6e4, 4.592e5, 9e5, 1.8e6, 3.6e6, 1e9],
        "disinfectant": [0, 1e3, 1e4, 1.4e4, 6e4, 6.58e4, 1.2e5, 2.4e5, 4.8e5, 1e9],
        "vehicles": [0, 15, 1.5e3, 2e3, 3e3, 7.5e3, 1e4, 2e4, 4e4, 1e9],
        "disinfection_equipment": [0, 50, 500, 800, 1e3, 2.5e3, 5e3, 1e4, 5e4, 1e9],
        "instruments": [0, 80, 800, 900, 1e3, 4e3, 8e3, 1.6e4, 3.2e4, 1e9],
    },
    [f"u{level}" for level in range(1, 11)],
)
"""The paper's ten storage budgets."""

_SHARES = ("0%", "1%", "2%", "5%", "10%", "25%", "50%", "75%", "100%", "125%")
_PENALTIES = ("linear", "piecewise:1,2,4:0.1,0.3", "quadratic", "cubic")
_ARGUMENTS = ("penalty", "smoothing", "scenarios", "seed", "band", "uncertainty")
_TABLES = PARAMETERS | ADDED_PARAMETERS
_RISK_WEIGHTS = (0, 0.1, 0.25, 0.5, 0.75, 1)
_MONEY_SHARES = ("0%", "25%", "50%", "75%", "90%", "100%")
_LEVELS = ("80%", "90%", "95%", "98%", "99%", "100%")
_ALPHA = 0.9
"""The tail that is shown, or weighted, if the problem names none."""


def sweep(
    case: cases.Case = "wuhan",
    over: str = "budget",
    values: Iterable[Any] | Mapping[str, Any] | None = None,
    **arguments: Any,
) -> Study:
    """Solve a case at each of `values`. The other arguments are those of `solve`.

    After an interrupt it returns the values that are finished.

    Args:
        over: "budget" (of storage), "money" (the argument `budget`), "risk_weight", "penalty", "smoothing",
            "scenarios", "seed", "band", "uncertainty", or a table of the case such as "purchase_limits".
            "purchase_limits:drugs" changes one supply, hospital, warehouse or day of it.
        values: A list, or a dict from row labels to values. For a table, "1.5x" is a multiple of the case's
            own numbers. A budget is a level "u1" to "u10" of Table 10, or a share of the need such as "25%".
            Money is an amount, or a share such as "50%" of what the plan without a budget costs now.
            A service_level is 0.98 or "98%".
    """
    from epistock import figures

    runner, model = split_arguments(arguments)
    field = str(over).partition(":")[0]
    names = "budget", "money", "risk_weight", *_ARGUMENTS
    if over == "risk":
        raise InputError("To vary the risk, sweep over risk_weight. The tail is that of --risk, if given.")
    if over not in names and field not in _TABLES:
        raise unknown("parameter", over, [*names, *_TABLES])
    varied = "budget" if over == "money" else over
    if (over == "money" or over in _ARGUMENTS) and model.get(varied) is not None:
        raise InputError(f"{varied} is what the sweep varies, so it cannot be set too. Leave it out.")
    whole: float | None = None
    # Every problem is posed before any is solved, so that a bad value costs no time.
    if over in _ARGUMENTS:
        listed = _labelled(over, _PENALTIES if values is None and over == "penalty" else values)
        problems = {label: runner.pose(case, {**model, over: value}) for label, value in listed.items()}
        _check_effect(over, next(iter(problems.values())))
    elif over == "risk_weight":
        listed = _labelled(over, _RISK_WEIGHTS if values is None else values)
        problems = _by_risk_weight(runner.pose(case, model), listed)
    elif over == "money":
        base = _with_case(runner.pose(case, model), over)
        listed = _labelled(over, _MONEY_SHARES if values is None else values)
        problems, whole = _by_money(base, listed, runner)
    else:
        base = _with_case(runner.pose(case, model), over)
        if values is None and over == "budget":
            values = TABLE_10.index if set(base.instance.supplies) == set(TABLE_10) else _SHARES
        listed = _labelled(over, _LEVELS if values is None and field == "service_level" else values)
        problems = {label: _changed(base, over, value) for label, value in listed.items()}

    name, money, risk = next((each.name, currency(each), each.risk) for each in problems.values())
    points: dict[str, _Point] = {}
    with interrupts.until_interrupted() as stop:
        for number, label in enumerate(listed, 1):
            runner.say(f"{over} = {label} ({number} of {len(listed)})")
            # A compiled problem can be large, so none is kept.
            points[label] = _point(runner.solve(problems.pop(label), fair=True), over)
    if not points:
        raise KeyboardInterrupt
    sense = next(iter(points.values())).sense
    rows = {label: point.row for label, point in points.items()}
    storage = {label: point.storage for label, point in points.items() if point.storage is not None}
    unmet = {label: points[label].unmet for label in storage}
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("value")
    parts = [column for column in table if column.endswith("_cost") and column != "expected_cost"]
    tables = {"summary": table.drop(columns=parts), "costs": table[parts]}
    captions = {"summary": f"{'Cost and fairness' if storage else 'Objective'} by {over}"}
    notes = _notes(over, listed, is_medical=bool(storage))
    if isinstance(risk, CVaR):
        notes.append(f"cvar is the mean total in the worst {100 * (1 - risk.alpha):.4g}% of the scenarios.")
    if whole is not None:
        notes.append(f"Without a budget, stock and warehouses cost {amount(whole)}. That is 100%.")
    if storage:
        tables["storage"] = pd.concat(storage, names=["value"])
        tables["unmet_share"] = pd.DataFrame(unmet).T.rename_axis("value")
        captions["unmet_share"] = "Share of demand that is never met"
    if prices := {label: each.prices for label, each in points.items() if each.prices is not None}:
        tables["implied_penalty"] = pd.DataFrame(prices).T.rename_axis("value")
        captions["implied_penalty"] = "The penalty for a unit of unmet demand that each service level implies"
    notes += [f"{label}: {point.fault}" for label, point in points.items() if point.fault]
    study = Study(
        title=f"Sweep of {name} over {over}",
        numbers={"over": over, "case": name, "currency": money, "sense": sense},
        tables=tables,
        notes=(*notes, *runner.caveats),
        status=next((status for status in table["status"] if status != "optimal"), "optimal"),
        _captions=captions,
    )
    if stop.has_heard:
        study = cut_short(study, f"{len(points)} of {len(listed)} values")
    return replace(study, _figures={"sweep": partial(figures.sweep, study)})


def _labelled(over: str, values: Iterable[Any] | Mapping[str, Any] | None) -> dict[str, Any]:
    if isinstance(values, Mapping) and values:
        return {str(label): value for label, value in values.items()}
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if not listed:
        raise InputError(f"A sweep over {over} needs a list of values. Give at least one.")
    labels = [_label(value, number) for number, value in enumerate(listed, 1)]
    label = max(labels, key=labels.count)
    if labels.count(label) > 1:
        raise InputError(f"Two values of {over} are both called '{label}'. Drop one, or name them in a dict.")
    return dict(zip(labels, listed, strict=True))


def _label(value: Any, number: int) -> str:
    if isinstance(value, str | Real):
        return f"{value:.12g}" if isinstance(value, float) else str(value)
    return str(getattr(value, "__name__", None) or getattr(value, "name", None) or f"value {number}")


def _check_effect(over: str, problem: Problem) -> None:
    if over in ("seed", "band") and problem.ignores_seed:
        raise InputError(f"{over} has no effect on scenarios that are given. Ask for a number of scenarios.")


def _with_case(problem: Problem, over: str) -> MedicalProblem:
    """`problem`, which must have a case with the table or the budget to sweep `over`."""
    return problem.medical(f"'{problem.name}' has no {over}. Sweep it over scenarios, seed or risk_weight.")


def _by_risk_weight(base: Problem, listed: Mapping[str, Any]) -> dict[str, Problem]:
    if base.risk and type(base.risk) is not CVaR:
        raise InputError(f"risk_weight is the weight of CVaR, and {base.risk.name} has none. Leave risk out.")
    alpha = base.risk.alpha if isinstance(base.risk, CVaR) else _ALPHA
    weights = {label: check_number("A value of risk_weight", each, 0, 1) for label, each in listed.items()}
    _ = base.form  # compiled once for all weights
    return {label: base.with_risk(CVaR(alpha, weight)) for label, weight in weights.items()}


def _by_money(
    base: MedicalProblem, listed: Mapping[str, Any], runner: Runner
) -> tuple[dict[str, Problem], float | None]:
    """The problems, and what the plan without a budget costs now if some value is a share of that."""
    free = replace(base, budget=None, risk=base.risk or CVaR(_ALPHA, 0.0))  # so that results give the tail
    amounts = {
        label: _number(str(each).removesuffix("%"), "money", "a share such as 50%")
        for label, each in listed.items()
    }
    whole = None
    if shares := [label for label, each in listed.items() if str(each).endswith("%")]:
        runner.say("solving without a budget")
        whole = cash_now(runner.plan(free))
        amounts |= {label: amounts[label] / 100 * whole for label in shares}
    budgets = {label: each if np.isfinite(each) else None for label, each in amounts.items()}
    return {label: replace(free, budget=budget) for label, budget in budgets.items()}, whole


def _changed(base: MedicalProblem, over: str, value: Any) -> MedicalProblem:
    """`base` with one table of its case changed."""
    case = base.instance
    scenarios = base.scenarios
    if over == "budget":
        return replace(base, instance=_with_budget(base, value))
    field, _, label = over.partition(":")
    axes = case.axes(*_TABLES[field])
    old = getattr(case, field)
    if not old.size:
        raise InputError(f"'{case.name}' has no warehouses, so {field} has no effect. Sweep another table.")
    chosen = overlay(field, np.zeros(old.shape), {label: 1}, axes) > 0 if label else np.ones(old.shape, bool)
    factor = _number(value[:-1], over) if isinstance(value, str) and value.endswith("x") else None
    if factor is not None:
        # A multiple of a distance makes no route where there is none.
        chosen &= np.isfinite(old) | (field not in ("warehouse_distances", "transfer_distances"))
        value = np.where(chosen, old * factor if factor else 0.0, old)
    else:
        if field == "service_level" and isinstance(value, str) and value.endswith("%"):
            value = _number(value[:-1], over, "a share such as 98%") / 100
        value = _number(value, over) if isinstance(value, str) else value
        value = {label: value} if label else value
    changed = case.replace(**{field: value})

    # The scenarios hold their own patients, and perhaps prices and limits, so they must follow.
    given: Array | None = getattr(scenarios, field) if field in RANDOM_DATA else None
    if given is not None and (recipe := scenarios.recipe_for(case)):
        scenarios = scenarios.sample(changed, **recipe)
    elif given is not None and factor is not None:
        factors = np.where(chosen, factor, 1)
        scaled: dict[str, Any] = {field: np.where(factors > 0, given, 0) * factors}
        if field == "patients" and scenarios.class_patients is not None:
            scaled["class_patients"] = scenarios.class_patients * factors
        scenarios = replace(scenarios, **scaled)
    elif given is not None:
        raise InputError(f"These scenarios bring their own {field}. Sweep over multiples, such as 1.2x.")
    problem = replace(base, instance=changed, scenarios=scenarios)
    problem.check_penalties()
    problem.check_salvage()
    return problem


def _with_budget(base: MedicalProblem, level: Any) -> Instance:
    case = base.instance
    if isinstance(level, str) and level in TABLE_10.index:
        if set(case.supplies) != set(TABLE_10):
            raise InputError(
                f"The budget {level} is for Wuhan's supplies. Give shares of the need, such as 25%."
            )
        return case.replace(storage_limit=TABLE_10.loc[level], capacities=np.inf)
    if not (isinstance(level, str) and level.endswith("%")):
        raise InputError(
            f"A budget is u1 to u10 or a share of the need such as 25%, not {level!r}. "
            "For plain amounts, sweep over storage_limit, and for --budget over money."
        )
    need = base.nominal_need()
    can_be_stored = (case.storage_limit > 0) | (not case.storage_limit.any())
    return case.replace(storage_limit=need * can_be_stored * _number(level[:-1], "budget") / 100)


def _number(text: str, over: str, other: str = "a multiple such as 1.5x") -> float:
    try:
        if float(text) >= 0:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"A value of {over} must be a number of at least 0, or {other}, not '{text}'.")


class _Point(NamedTuple):
    """What a sweep keeps of one solve."""

    row: dict[str, Any]
    sense: str
    storage: pd.DataFrame | None = None
    unmet: pd.Series | None = None
    prices: pd.Series | None = None
    """The penalties that its service levels imply."""
    fault: str = ""
    """Why they cannot be met."""


def _point(result: Result, over: str) -> _Point:
    problem = result.problem
    row = _row(result)
    if over == "money":
        budget = problem.medical().budget
        row = {"money": np.inf if budget is None else budget, **row}
    if result.objective is None or not problem.shortfalls:
        is_out_of_reach = result.status == "infeasible" and Feature.EXPECTED_ROWS in problem.features
        return _Point(row, result.sense, fault=result.advice if is_out_of_reach else "")
    prices = result.service["implied_penalty"] if len(result.service) else None
    return _Point(row, result.sense, result.storage, result.unmet["share"], prices)


def _row(result: Result) -> dict[str, Any]:
    row: dict[str, Any] = {"objective": np.nan if result.objective is None else result.objective}
    if result.problem.risk and result.expected_cost is not None:
        row["expected_cost"] = result.expected_cost
    if result.cvar is not None:
        row["cvar"] = result.cvar
    if result.expected_cost is not None and result.problem.shortfalls:
        even = fairness(result).numbers
        row["spent"] = result.expected_cost - result.costs["penalty"]
        row["unmet_share"] = result.unmet["share"][result.unmet["demand"] > 0].mean()
        row |= {name: even[name] for name in ("spread_share", "worst_day_share")}
        if "warehouses" in result.problem.sizes:
            row["warehouses"] = len(result.open_warehouses)
    row |= {f"{name}_cost": cost for name, cost in result.costs.items()}
    return {**row, "gap": np.nan if result.gap is None else result.gap, "status": result.status}


def _notes(over: str, listed: Mapping[str, Any], is_medical: bool) -> list[str]:
    notes = []
    if is_medical:
        notes.append(
            "spent is the expected cost without penalties. unmet_share is the mean over supplies, spread_share "
            "the widest difference in it between two hospitals, and worst_day_share the worst day of any hospital."
        )
    if over in ("penalty", "smoothing"):
        notes.append("Each row minimises a different objective, so compare them by what is spent and unmet.")
    if over == "risk_weight":
        notes.append("Each row has a different objective, so compare them by expected_cost and cvar.")
    if over == "budget" and any(value in TABLE_10.index for value in listed.values()):
        notes.append("As in the paper, the levels u1 to u10 lift the hospitals' own capacities.")
    if over == "budget" and any(value.endswith("%") for value in listed.values()):
        notes.append(
            "This budget limits storage to a share of the nominal need, and the hospitals' own capacities still "
            "hold. To vary the money that may be spent, sweep over money."
        )
    return notes
