"""Whole packs."""

import math
from typing import Any

import pyomo.environ as pyo

from epistock.model.medical.terms import Component, Given, Terms
from epistock.model.two_stage.labelling import set_over

_ROUNDING = 1e-12
"""Room for exactly three packs of 0.1 must not count as room for 2.9999."""


class Packs(Component):
    """Every stock that is bought now is a whole number of packs."""

    def is_used(self, given: Given) -> bool:
        return bool(given.case.pack_size.any())

    def complete(self, m: Any, given: Given, terms: Terms) -> None:
        size = given.case.by_label("pack_size")
        stocks = {index: amount for stock in (m.storage, *terms.stocks) for index, amount in stock.items()}

        def counts_that_fit(m: Any, place: str, j: str) -> tuple[int, float | None]:
            room = stocks[place, j].ub
            if room is None:
                return 0, None
            return 0, float(math.floor(room / size[j] * (1 + _ROUNDING)))

        m.packed = set_over(((place, j) for place, j in stocks if size[j]), "place", "supply")
        m.pack_count = pyo.Var(m.packed, within=pyo.Integers, bounds=counts_that_fit)
        m.first_stage.append(m.pack_count)

        @m.Constraint(m.packed)
        def whole_packs(m: Any, place: str, j: str) -> Any:
            return stocks[place, j] == size[j] * m.pack_count[place, j]
