"""What is there already on the first morning."""

from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from epistock.model.medical.accounts import Delivered, Flow
from epistock.model.medical.terms import Component, Given, Terms
from epistock.model.two_stage.labelling import set_over

ARRIVING = Flow("arriving", joins=Delivered("arriving", "earlier orders and shelves"))


class StartingState(Component):
    """Stock on hand, h_ij, is free and takes up room. Shelves and earlier orders are deliveries that are certain."""

    def is_used(self, given: Given) -> bool:
        return not given.start.is_empty

    def contribute(self, m: Any, given: Given, terms: Terms) -> None:
        case = given.case
        start = given.start
        on_hand = dict(zip(product(case.places, case.supplies), start.stock.ravel().tolist(), strict=True))
        for (place, j), amount in on_hand.items():
            terms.add_stock(place, j, amount)
        for index, bought in m.storage.items():
            if bought.has_ub():
                bought.setub(max(0, bought.upper - on_hand[index]))
        terms.owed.update(zip(m.storage, start.backlog.ravel().tolist(), strict=True))

        certain = start.certain_deliveries(len(case.days))
        amounts = {
            (case.hospitals[i], case.supplies[j], case.days[t]): float(certain[i, j, t])
            for i, j, t in np.argwhere(certain)
        }
        if amounts:
            m.arrivals = set_over(amounts, "hospital", "supply", "day")
            m.arriving = pyo.Var(m.arrivals, bounds=lambda _, *cell: (amounts[cell], amounts[cell]))
            terms.add_flow(ARRIVING)
