"""What a service level asks of the rest of a problem, and how it is put in words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from epistock.model.errors import InputError, check_number
from epistock.model.medical.instance import Instance
from epistock.model.penalties.penalty import Penalty
from epistock.model.penalties.term import Term
from epistock.model.two_stage.expected_rows import RowWords

if TYPE_CHECKING:
    from epistock.model.medical.problem import MedicalProblem

LIMITS = {
    "storage_limit": "the storage_limit",
    "storage": "the hospitals' capacities",
    "warehouse_capacity": "the warehouses' capacities",
    "money_limit": "the budget",
    "purchase_limit": "the purchase_limits",
}
"""What may keep every plan from a level."""

_MOST_DECIMALS = 8
"""A level that is missed by less than this shows counts as met."""


def check_service(case: Instance, mu: float) -> None:
    """Refuse smoothing, under which theta is no longer the unmet demand."""
    if mu and case.service_level.any():
        supply = case.supplies[np.flatnonzero(case.service_level)[0]]
        raise InputError(
            f"The service level of '{supply}' counts exact shortages, so it cannot be smoothed. Leave smoothing out."
        )


def stated_penalties(case: Instance, penalties: Sequence[Penalty]) -> tuple[Penalty, ...]:
    """The same penalties, such that the first piece of a supply with a service level is a line from zero.

    The level and its price then fall on a plain arc of the network.
    """
    stated = list(penalties)
    for j in np.flatnonzero(case.service_level).tolist():
        first = penalties[j].pieces[0]
        if not case.penalties[:, j].any():
            stated[j] = Penalty.linear()
        elif first != Term(first.slope):
            stated[j] = replace(penalties[j], pieces=(Term(0.0), *penalties[j].pieces))
    return tuple(stated)


def checked_prices(case: Instance, prices: Mapping[str, float]) -> dict[str, float]:
    """A price for each supply that has a service level."""
    checked = {}
    for j in np.flatnonzero(case.service_level).tolist():
        supply = case.supplies[j]
        if supply not in prices:
            raise InputError(f"'{supply}' has a service level, so it needs a price of unmet demand.")
        checked[supply] = check_number(f"The price of unmet demand of '{supply}'", prices[supply], 0)
    return checked


def expected_need(problem: "MedicalProblem", supply: int) -> float:
    """What would be unmet, over all hospitals and days, if nothing were delivered."""
    need = problem.instance.rules[supply].need(problem.compiled.demand[:, :, supply]).sum(axis=(1, 2))
    owed = problem.start.backlog[:, supply].sum() * len(problem.instance.days)
    is_likely = problem.probability > 0
    return float(problem.probability[is_likely] @ (need[is_likely] + owed))


def level_in_words(problem: "MedicalProblem", row: int, unmet: float) -> RowWords:
    """One of the problem's expected rows, given its expected unmet demand."""
    rows = problem.form.expected
    assert rows
    (supply,) = rows.labels.indices[row]
    j = problem.instance.supplies.index(supply)
    reached = 1 - unmet / (expected_need(problem, j) or 1.0)
    shortfall = shares(reached, problem.instance.service_level[j])
    return RowWords(f"the service level of {supply}", shortfall.partition(" ")[0], shortfall)


def shares(reached: float, level: float) -> str:
    """A share that falls short of a level, with enough decimals to show it. It is rounded down."""
    decimals = next(
        (n for n in range(2, _MOST_DECIMALS) if level - reached > 10.0 ** -(n + 2)), _MOST_DECIMALS
    )
    shown = math.floor(round(reached * 10 ** (decimals + 2), 3)) / 10**decimals
    return f"{shown:.{decimals}f}% of the need, not {100 * level:.10g}%"
