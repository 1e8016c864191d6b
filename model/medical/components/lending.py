"""Lending between hospitals."""

import math
from typing import Any

import pyomo.environ as pyo

from epistock.model.medical.accounts import TRANSFERRED, TRANSPORT
from epistock.model.medical.terms import Component, Given, Terms
from epistock.model.two_stage.labelling import set_over


class Lending(Component):
    """A transfer leaves one hospital's deliveries, and joins another's on the same day."""

    def is_used(self, given: Given) -> bool:
        return given.case.has_lending

    def contribute(self, m: Any, given: Given, terms: Terms) -> None:
        distance = given.case.by_label("transfer_distances")
        per_km = given.case.by_label("transport_per_km")
        m.transfer_routes = set_over(
            (route for route in distance if distance[route] < math.inf), "from", "to"
        )
        m.transferred = q = pyo.Var(m.transfer_routes, m.supplies, m.days, within=pyo.NonNegativeReals)
        terms.add_flow(TRANSFERRED)
        terms.add_cost(TRANSPORT, sum(distance[i, k] * per_km[j] * q[i, k, j, t] for i, k, j, t in q))
