"""Lead times."""

from itertools import product
from typing import Any

from epistock.model.medical.terms import Component, Given, Terms


class LeadTimes(Component):
    """y_ijt arrives on day t. Its price and its limit are those of the day on which it is ordered."""

    def is_used(self, given: Given) -> bool:
        return bool(given.case.lead_days.any())

    def contribute(self, m: Any, given: Given, terms: Terms) -> None:
        case = given.case
        for j, lead in zip(case.supplies, case.lead_periods.tolist(), strict=True):
            terms.lead[j] = lead
            for i, too_early in product(case.hospitals, case.days[:lead]):
                m.purchased[i, j, too_early].setub(0)
