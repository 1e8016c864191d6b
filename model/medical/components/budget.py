"""A budget."""

from typing import Any

import pyomo.environ as pyo

from epistock.model.medical.terms import Component, Given, Terms


class Budget(Component):
    """It limits all the money that is spent before the epidemic."""

    def is_used(self, given: Given) -> bool:
        return given.budget is not None

    def complete(self, m: Any, given: Given, terms: Terms) -> None:
        m.money_limit = pyo.Constraint(expr=terms.total("now") <= given.budget)
