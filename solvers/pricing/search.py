"""What all searches for the multipliers share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.expected_rows import Tariff

_MOST_PASSES = 200
"""A search ends long before this, unless rounding errors keep its gap open."""
_SAME = 1e-13
"""Prices that differ by this share get the same response."""


class Charges(NamedTuple):
    """Each scenario is to minimise  density x its cost + multipliers . its usage."""

    multipliers: Array
    density: Array
    """By scenario, or one for all. It is 1 unless a risk measure weighs the costs, or only usage counts."""

    @classmethod
    def of(cls, *multipliers: float, density: float = 1.0) -> "Charges":
        """The same for all scenarios."""
        return cls(np.array(multipliers, float), np.full(1, density))

    def tariff(self, rows: Array, usage: Array, scenarios: Array | slice) -> Tariff:
        """What some `rows` charge these scenarios, scaled so that a cost counts once or not at all."""
        density = self.density if len(self.density) == 1 else self.density[scenarios]
        multipliers = self.multipliers[rows]
        counts = (density > 0) | (not multipliers.any())
        return Tariff(usage, multipliers / np.where(density > 0, density, 1)[:, None], counts.astype(float))

    def scale(self, rows: Array) -> Array:
        """The factor that undoes the scaling of the tariff."""
        return np.where(self.density > 0, self.density, float(self.multipliers[rows].any()))


@dataclass(frozen=True, eq=False)
class Response:
    """What the scenarios of all ranks do at some prices. A pool is a set of second stages that rows tie together."""

    prices: Charges
    cost: Array
    """pool x scenario, without the charges."""
    bound: Array
    """pool x scenario: the least that is possible under the tariff."""
    usage: Array
    """row x scenario."""
    solutions: Any
    """Whatever the caller needs to rebuild this rank's share of it."""


class Mixture(NamedTuple):
    """The best convex combination of the responses so far."""

    weights: dict[Response, Array]
    """Each is pool x scenario, or broadcasts to that."""
    cost: float
    """With the charge for the `excess`."""
    excess: Array
    """By row, how far the usage is above the limit."""


@dataclass(frozen=True, eq=False)
class SearchedRows:
    """The rows of one search."""

    limit: Array
    noise: Array
    """An excess up to this counts as none."""
    cap: Array
    """The price at which a row may be exceeded. If it is inf, a limit is raised only where nothing meets it."""
    of_pool: Sequence[Array]
    """The rows of each pool."""


class PriceSearch(ABC):
    """The caller solves all scenarios at `next_prices`, and adds the response, until there are none."""

    def __init__(self, rows: SearchedRows, probability: Array, first: Sequence[Charges]) -> None:
        self.rows = rows
        self.probability = probability
        self.limit = rows.limit.copy()
        self.responses: list[Response] = []
        self.mixture = Mixture({}, math.inf, np.zeros(len(rows.limit)))
        self._first = list(first)
        self._passes = 0

    def next_prices(self, accuracy: float, gap: float = 0.0) -> Charges | None:
        """None once the mixture is within the absolute `accuracy` or the relative `gap` of the bound."""
        if self._first:
            return self._first.pop(0)
        proposal = self._mix()
        cost = self.mixture.cost
        is_close = cost < math.inf and cost - self.bound <= max(accuracy, gap * abs(cost))
        if is_close or self._passes >= _MOST_PASSES or self._was_tried(proposal):
            return None
        return proposal

    def add(self, response: Response) -> None:
        """Take the answer to the latest prices."""
        self.responses.append(response)
        self._passes += 1

    @property
    def best(self) -> Response:
        """The response that gives the highest bound."""
        return max(self.responses, key=self.bound_of)

    @property
    def bound(self) -> float:
        """No recourse that keeps to `limit`, or pays for its excess, costs less."""
        return self.bound_of(self.best)

    @property
    def used(self) -> list[Response]:
        """The responses that the mixture and the bound rest on."""
        return list(dict.fromkeys([self.best, *self.mixture.weights]))

    def bound_of(self, response: Response) -> float:
        """The Lagrangian bound at a response's prices."""
        return self._lagrangian(response) if response.prices.density.any() else -math.inf

    def _lagrangian(self, response: Response) -> float:
        prices = response.prices
        pools = zip(self.rows.of_pool, response.bound, strict=True)
        total = sum(self.probability @ (prices.scale(rows) * bound) for rows, bound in pools)
        return float(total - prices.multipliers @ self.limit)

    def _was_tried(self, prices: Charges) -> bool:
        def is_same(other: Charges) -> bool:
            return all(np.allclose(a, b, _SAME, 0) for a, b in zip(prices, other, strict=True))

        return any(is_same(response.prices) for response in self.responses)

    @abstractmethod
    def _mix(self) -> Charges:
        """Update the mixture, and propose the prices that would improve it most."""

    @abstractmethod
    def restart(self) -> list[Charges]:
        """The prices with which a search at a similar plan should begin."""
