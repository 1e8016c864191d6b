"""Salvage."""

from itertools import product
from typing import Any

import pyomo.environ as pyo

from epistock.model.medical.accounts import Cost, Delivered, Flow
from epistock.model.medical.terms import Component, Given, Terms
from epistock.model.two_stage.labelling import set_over

SALVAGE = Cost("salvage", "Salvage of what is left")
SET_ASIDE = Flow("set_aside", leaves=Delivered("set_aside", "what is set aside"))


class Salvage(Component):
    """A credit for each unit that is left after the last day.

    A backlog's surplus is set aside as it arrives. A credit on the slack of (30) would be simpler, but where it
    exceeds the penalty, theta and its slack would grow together without end.
    """

    def is_used(self, given: Given) -> bool:
        return bool(given.case.salvage_value.any())

    def contribute(self, m: Any, given: Given, terms: Terms) -> None:
        case = given.case
        by_supply = zip(case.supplies, case.rules, case.salvage_value, strict=True)
        backlogs = [j for j, rule, value in by_supply if rule.demand_accumulates and value]
        if backlogs:
            m.surpluses = set_over(product(case.hospitals, backlogs, case.days), "hospital", "supply", "day")
            m.set_aside = pyo.Var(m.surpluses, within=pyo.NonNegativeReals)
            terms.add_flow(SET_ASIDE)

    def complete(self, m: Any, given: Given, terms: Terms) -> None:
        case = given.case
        for j, rule, value in zip(case.supplies, case.rules, case.salvage_value.tolist(), strict=True):
            if not value:
                continue
            cells = list(product(case.hospitals, [j], case.days))
            left = sum(m.storage[i, j] for i in case.hospitals) + terms.stored(j)
            left += sum(terms.joining(place, j) - terms.leaving(place, j) for place in case.places)
            left -= sum(m.from_stock[cell] for cell in cells)
            if rule.is_stored:
                left += sum(m.on_shelf[i, j, case.days[-1]] for i in case.hospitals)
            elif rule.is_reused:
                left += sum(terms.delivered[cell] for cell in cells)
            elif rule.demand_accumulates:
                left += sum(m.set_aside[cell] for cell in cells)
            terms.add_cost(SALVAGE, -value * left)
