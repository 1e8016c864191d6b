"""The search for one multiplier: Kelley's cutting planes on a line."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from epistock.solvers.pricing.search import Charges, Mixture, PriceSearch, Response

_GROWTH = 5.0
_MOST_STEPS = 4
"""The multiplier of a similar plan is mostly near. From the far end, a search would need many passes to get back."""
_MOST_KEPT = 4
"""A response holds the flows of all scenarios, and those outside the bracket are of no more use."""


class _Point(NamedTuple):
    """A response, summed over the scenarios."""

    response: Response
    cost: float
    excess: float

    @property
    def price(self) -> float:
        prices = self.response.prices
        return float(prices.multipliers[0]) if prices.density[0] else math.inf


class Bracket(PriceSearch):
    """Usage falls as its price rises. The best mixture is of one response above the limit and one below it."""

    def _mix(self) -> Charges:
        points = self._points()
        cap = float(self.rows.cap[0])
        over = [point for point in points if point.excess > self.rows.noise[0]]
        under = [point for point in points if point.excess <= self.rows.noise[0]]
        options = [(self._alone(point, 0.0), -math.inf) for point in under]
        options += [(self._alone(point, point.excess), math.inf) for point in over]
        options += [self._between(*pair) for pair in product(over, under)]
        self.mixture, price = min(options, key=lambda option: option[0].cost)
        if len(self.mixture.weights) > 1 and len(points) > _MOST_KEPT:
            self.responses = self.used
        if math.isinf(price):
            price = _beyond(over if price > 0 else under, price)
        price = min(max(price, 0.0), cap)
        return Charges.of(price) if price < math.inf else Charges.of(1.0, density=0.0)

    def restart(self) -> list[Charges]:
        prices = sorted({point.price for point in self._points() if point.response in self.used} - {math.inf})
        if len(prices) == 1:  # the cuts of a single price say nothing about any other
            others = {point.price for point in self._points()} - {*prices, math.inf}
            prices += sorted(others, key=lambda other: -abs(other - prices[0]))[:1]
        return [Charges.of(price) for price in sorted({max(prices), min(prices)})]

    def _points(self) -> list[_Point]:
        usages = [float(self.probability @ response.usage[0]) for response in self.responses]
        for response, usage in zip(self.responses, usages, strict=True):
            if not response.prices.density[0]:  # nothing uses less
                self.limit[0] = max(self.rows.limit[0], usage)
        return [
            _Point(response, float(self.probability @ response.cost[0]), usage - self.limit[0])
            for response, usage in zip(self.responses, usages, strict=True)
        ]

    def _alone(self, point: _Point, excess: float) -> Mixture:
        charge = self.rows.cap[0] * excess if excess else 0.0
        return Mixture({point.response: np.ones((1, 1))}, point.cost + charge, np.full(1, excess))

    def _between(self, over: _Point, under: _Point) -> tuple[Mixture, float]:
        """The mixture that just meets the limit, and the price at which both responses are equally good."""
        span = over.excess - under.excess
        share = max(-under.excess, 0.0) / span
        weights = {over.response: np.full((1, 1), share), under.response: np.full((1, 1), 1 - share)}
        cost = share * over.cost + (1 - share) * under.cost
        return Mixture(weights, cost, np.zeros(1)), (under.cost - over.cost) / span


def _beyond(points: list[_Point], end: float) -> float:
    """A price towards `end`, past all the points. The steps grow, and only then go all the way."""
    prices = [point.price for point in points if point.price < math.inf]
    if not 1 < len(prices) <= _MOST_STEPS or not min(prices):
        return end
    step = _GROWTH * (max(prices) - min(prices))
    return max(prices) + step if end > 0 else min(prices) - step
