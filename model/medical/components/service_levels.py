"""Service levels."""

from typing import Any

from epistock.model.medical.accounts import PENALTY
from epistock.model.medical.terms import Component, Given, Terms
from epistock.model.two_stage.labelling import in_expectation, set_over


class ServiceLevels(Component):
    """E[sum_it unmet] <= (1 - level) E[sum_it need], for each supply that has a level.

    The first piece of such a supply's penalty has no threshold, so its theta is the unmet demand.
    """

    def is_used(self, given: Given) -> bool:
        return bool(given.case.service_level.any())

    def complete(self, m: Any, given: Given, terms: Terms) -> None:
        case = given.case
        level = case.by_label("service_level")
        rule = dict(zip(case.supplies, case.rules, strict=True))
        m.promised = set_over((j for j in case.supplies if level[j]), "supply")

        def unmet(j: str) -> Any:
            return sum(m.unmet[i, j, t, 0] for i in case.hospitals for t in case.days)

        def need(i: str, j: str) -> Any:
            demands = [m.demand[i, j, t] for t in case.days]
            demands[0] = demands[0] + terms.owed[i, j]
            return sum(rule[j].shortages(demands, [0] * len(demands)))

        if given.shortage_prices is not None:
            terms.add_cost(PENALTY, sum(given.shortage_prices[j] * unmet(j) for j in m.promised))
            return

        @m.Constraint(m.promised)
        def service_level(m: Any, j: str) -> Any:
            return unmet(j) <= (1 - level[j]) * sum(need(i, j) for i in case.hospitals)

        in_expectation(m.service_level)
