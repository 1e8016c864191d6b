"""What `result.json` stores of a medical problem, so that it can be posed again."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epistock.model.errors import InputError
from epistock.model.medical.instance import CLASS_PARAMETERS, PARAMETERS, Instance
from epistock.model.penalties.penalty import Penalty, as_penalty

if TYPE_CHECKING:
    from epistock.model.medical.problem import MedicalProblem

_BEYOND_FORMAT_2 = {"warehouse_stock_on_hand", "transfer_distances", "service_level", "salvage_value"}


def record_of(problem: "MedicalProblem") -> dict[str, Any]:
    """The problem as plain data, in the oldest format that can hold it."""
    case = problem.instance
    scenarios = problem.scenarios
    listed = {name: getattr(scenarios, name) for name in ("names", "probability", "prices")}
    listed |= scenarios.supply_data
    listed["patients"] = scenarios.by_class(case) if case.classes else scenarios.patients
    is_nominal = not scenarios.supply_data and np.array_equal(scenarios.by_class(case), case.nominal[None])
    stored = scenarios.recipe_for(case) or (
        "nominal" if is_nominal and scenarios.names == ("nominal",) else listed
    )
    not_stored = {"penalty": not all(map(_has_formula, problem.penalties)), "customize": problem.customize}
    not_stored["shortage_prices"] = problem.shortage_prices is not None
    labels = "name", "hospitals", "hospital_names", "supplies", "kinds", "days"
    added = _beyond_format_1(case)
    version = 2 if added or problem.is_extended or "uncertainty" in stored else 1
    if added.keys() & _BEYOND_FORMAT_2 or scenarios.supply_data.keys() - {"prices"}:
        version = 3
    return {
        "format_version": version,
        "case": {name: getattr(case, name) for name in (*labels, *PARAMETERS)} | added,
        "scenarios": stored,
        "origin": scenarios.origin,
        **({"made_up": case.made_up} if case.made_up else {}),
        "penalty": {supply: each.name for supply, each in zip(case.supplies, problem.penalties, strict=True)},
        "smoothing": problem.mu or None,
        **({} if problem.budget is None else {"budget": problem.budget}),
        "not_stored": [name for name, used in not_stored.items() if used],
    }


def _beyond_format_1(case: Instance) -> dict[str, Any]:
    """The fields that a record of format 1 cannot hold, if the case uses them."""
    fields = {name: getattr(case, name) for name in ("classes", *CLASS_PARAMETERS) if case.classes}
    fields |= case.additions
    if case.units:
        fields["units"] = case.units
    if case.period_days != 1:
        fields["period_days"] = case.period_days
    if "currency" in case.settings:
        fields["settings"] = {"currency": case.settings["currency"]}
    return fields


def _has_formula(penalty: Penalty) -> bool:
    try:
        return as_penalty(penalty.name) == penalty
    except InputError:
        return False
