"""What a component is, and the terms that components contribute to the model's balances and costs."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from epistock.model.arrays import Array
from epistock.model.medical.accounts import PAPER_FLOWS, Cost, Delivered, Flow, Stock
from epistock.model.medical.instance import Instance
from epistock.model.medical.state import State
from epistock.model.penalties.penalty import Penalty
from epistock.model.two_stage.labelling import axes_of


@dataclass(frozen=True, eq=False)
class Given:
    """All that the model is built from, apart from the values of its random data."""

    case: Instance
    start: State
    """The morning of the first day, without the stock that the plan buys."""
    penalties: Sequence[Penalty]
    mu: float
    """The smoothing parameter of (14), or 0 for the exact problem."""
    budget: float | None
    most_useful: Array
    """The most that each warehouse could need of each supply."""
    random_limits: frozenset[str] = frozenset()
    """The limits of `RANDOM_DATA` that differ between the scenarios. The others are the case's numbers."""
    shortage_prices: Mapping[str, float] | None = None
    """By supply, a price of unmet demand that takes the place of its service level."""


class Terms:
    """What the components of the Pyomo model `m` have contributed. The model keeps it as `m.contributed`."""

    def __init__(self, m: Any) -> None:
        self._model = m
        self.flows = list(PAPER_FLOWS)
        self.costs: list[Cost] = []
        self.stocks: list[Any] = []
        """The variables beside `storage` that hold stock to buy now, each by place and supply."""
        self.lead: dict[str, int] = defaultdict(int)
        """By supply, the days from an order to its arrival."""
        self.owed: dict[tuple[str, str], Any] = defaultdict(int)
        """By hospital and supply, the backlog with which the first day begins."""
        self.passed_on: set[str] = set()
        """The supplies of which something can leave a hospital's deliveries."""
        self.delivered: dict[tuple[str, str, str], Any] = {}
        """u_ijt, once all components have contributed."""
        self._joining: dict[tuple[str, ...], list[Any]] = defaultdict(list)
        self._leaving: dict[tuple[str, ...], list[Any]] = defaultdict(list)

    # What a component calls.

    def add_flow(self, flow: Flow) -> None:
        """Enter each member of the flow's variable in the balances at its two ends."""
        variable = self._model.component(flow.variable)
        axes = axes_of(variable)
        if isinstance(flow.joins, Stock) and "day" in axes:
            raise ValueError(f"{flow.variable} joins a stock, so it cannot have a day. Deliver it instead.")
        self.flows.append(flow)
        for end, entries in ((flow.leaves, self._leaving), (flow.joins, self._joining)):
            if end is not None:
                key_axes = (end.place, "supply") if isinstance(end, Stock) else (end.place, "supply", "day")
                parts = [axes.index(axis) for axis in key_axes]
                for index, amount in variable.items():
                    entries[tuple(index[part] for part in parts)].append(amount)
        if isinstance(flow.leaves, Delivered):
            self.passed_on.update(index[axes.index("supply")] for index in variable)

    def add_stock(self, place: str, supply: str, amount: Any) -> None:
        """Put an amount that is there anyway into a place's stock."""
        self._joining[place, supply].append(amount)

    def add_cost(self, cost: Cost, amount: Any) -> None:
        """Add to a named part of the objective."""
        if cost in self.costs:
            self._model.component(cost.expression).expr += amount
        else:
            self.costs.append(cost)
            self._model.add_component(cost.expression, pyo.Expression(expr=amount))

    # What the balances ask. An account is (place, supply) for a stock, or (hospital, supply, day) for deliveries.

    def joining(self, *account: str) -> Any:
        """The sum of what components add to an account."""
        return sum(self._joining.get(account, ()))

    def leaving(self, *account: str) -> Any:
        """The sum of what components take from an account."""
        return sum(self._leaving.get(account, ()))

    def stored(self, supply: str) -> Any:
        """What is bought now of a supply for other places than the hospitals."""
        return sum(amount for stock in self.stocks for (_, j), amount in stock.items() if j == supply)

    def total(self, *paid: str) -> Any:
        """The sum of the costs that are paid at these times."""
        return sum(self._model.component(cost.expression) for cost in self.costs if cost.paid in paid)


class Component(ABC):
    """An addition to the paper's model. Components know nothing of each other, so their order does not matter."""

    @abstractmethod
    def is_used(self, given: Given) -> bool:
        """Whether this problem has it."""

    def contribute(self, m: Any, given: Given, terms: Terms) -> None:  # noqa: B027
        """Add its variables to the model `m`, and its flows and costs to `terms`."""

    def complete(self, m: Any, given: Given, terms: Terms) -> None:  # noqa: B027
        """Add the rows and costs that depend on what all components have contributed."""
