"""The shelf: a balance between what reaches a hospital and what its patients get.

A storable supply has one, since its surplus keeps. So has any supply that a hospital can pass on, since nobody can
send what they do not have.
"""

from itertools import product
from typing import Any

import pyomo.environ as pyo

from epistock.model.medical.shortage import ShortageRule
from epistock.model.medical.terms import Given, Terms
from epistock.model.two_stage.labelling import set_over

Cell = tuple[str, str, str]


def add_shelves(m: Any, given: Given, terms: Terms) -> tuple[dict[Cell, Any], dict[str, ShortageRule]]:
    """Put the deliveries through shelves. Returns what then serves the demand, and by which rule."""
    delivered = terms.delivered
    case = given.case
    rule = dict(zip(case.supplies, case.rules, strict=True))
    shelved = [j for j in case.supplies if rule[j].is_stored or j in terms.passed_on]
    if not shelved:
        return delivered, rule
    yesterday = dict(zip(case.days[1:], case.days, strict=False))
    pieces = {j: penalty.pieces for j, penalty in zip(case.supplies, given.penalties, strict=True)}
    axes = "hospital", "supply", "day"

    m.shelves = set_over(product(case.hospitals, shelved, case.days), *axes)
    m.lasting_shelves = set_over(((i, j, t) for i, j, t in m.shelves if rule[j].is_stored), *axes)
    m.from_shelf = pyo.Var(m.shelves, within=pyo.NonNegativeReals, doc="what serves the day's demand")
    m.on_shelf = pyo.Var(m.lasting_shelves, within=pyo.NonNegativeReals, doc="what is left in the evening")

    def left_from(i: str, j: str, t: str) -> Any:
        """What day t hands to the next."""
        if rule[j].is_stored:
            return m.on_shelf[i, j, t]
        if not rule[j].is_reused:
            return 0
        # This equals from_shelf[i, j, t]. Written as demand less shortage, it keeps the rows a flow network.
        last = len(pieces[j]) - 1
        demand = m.demand[i, j, t]
        shortage = m.unmet[i, j, t, last] - m.unmet_slack[i, j, t, last] + pieces[j][last].threshold(demand)
        return demand - shortage

    @m.Constraint(m.shelves)
    def shelf_balance(m: Any, i: str, j: str, t: str) -> Any:
        morning = left_from(i, j, yesterday[t]) if t in yesterday else 0
        evening = m.on_shelf[i, j, t] if rule[j].is_stored else 0
        return evening + m.from_shelf[i, j, t] - morning - delivered[i, j, t] == 0

    # The shelf carries a reusable unit to the next day, so the shortage must not count it again.
    daily = ShortageRule(demand_accumulates=False, deliveries_accumulate=False)
    return delivered | dict(m.from_shelf.items()), rule | {j: daily for j in shelved if rule[j].is_reused}
