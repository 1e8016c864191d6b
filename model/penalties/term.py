"""One term of a penalty, exact or smoothed. Backends know penalties through this class alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from epistock.model.arrays import Array
from epistock.model.penalties.derivatives import Jet, Symbol, differentiate, unwrap

Curve = Callable[[Any, Any], Any]

SMOOTHING_REACH = 40.0
"""Beyond this many mu from zero, the softplus equals max(., 0) to within 1e-17 mu."""

LEAST_DEMAND = 1e-6
"""A curve sees at least this demand, so that formulas such as shortage**2 / demand stay finite."""


def softplus(excess: Array, mu: float) -> Array:
    """The smoothing function (14), in a form that cannot overflow. At mu = 0 it is max(excess, 0)."""
    plus = np.maximum(excess, 0)
    return plus + mu * np.log1p(np.exp(-np.abs(excess) / mu)) if mu else plus


@dataclass(frozen=True)
class Term:
    """The term outer(max(M - threshold, 0)), with threshold = offset + share x demand.

    The outer function is `slope` times its argument, or else `curve(argument, demand)`.
    """

    slope: float = 1.0
    share: float = 0.0
    offset: float = 0.0
    curve: Curve | None = None

    def threshold(self, demand: Any) -> Any:
        """The shortage at which this piece starts to count."""
        return self.offset + self.share * demand if self.share else self.offset

    def cost(self, excess: Array, demand: Array, mu: float) -> Array:
        """The term's value at `excess` = M - threshold."""
        unmet = softplus(excess, mu)
        if self.curve is None:
            return self.slope * unmet
        return self.outer(unmet, demand, derivatives=False).value + np.zeros_like(
            unmet
        )  # it may be a constant

    def outer(self, unmet: Array, demand: Array, derivatives: bool = True) -> Jet:
        """The outer function at `unmet` >= 0, with its derivatives from the right."""
        if self.curve is None:
            return Jet(self.slope * unmet, np.full_like(unmet, self.slope), np.zeros_like(unmet))
        # Just off zero, where formulas such as x * sqrt(x) have no derivative. The branch of a
        # `where` that is not taken may also be undefined, hence the silence.
        unmet, demand = np.maximum(unmet, 1e-100), np.maximum(demand, LEAST_DEMAND)
        with np.errstate(all="ignore"):
            return differentiate(self.curve, unmet, demand) if derivatives else Jet(self.curve(unmet, demand))

    def derivatives(self, excess: Array, demand: Array, mu: float) -> Jet:
        """The term's value, slope and curvature. Without smoothing, `excess` must not be negative."""
        outer = self.outer(softplus(excess, mu), demand)
        if not mu:
            return outer
        rising = expit(excess / mu)
        return Jet(excess, rising, rising * expit(-excess / mu) / mu).chain(*outer.parts)

    def split_derivatives(self, t: Array, w: Array, demand: Array, mu: float) -> tuple[Array, ...]:
        """The term as a function of a split, excess = t - w with t, w >= 0, whose least value is `cost`.

        With a small mu the softplus is flat on both sides of a sharp bend, which Newton steps overshoot
        again and again. But softplus(t - w) <= t + softplus(-t - w), with equality where t or w is zero.
        That function is convex too, and its bend lies on the bounds, which a solver handles exactly.

        Returns the value, the derivatives by t and w, and the second derivatives by tt, tw and ww.
        """
        if not mu:
            (value, slope, curvature), zero = self.outer(t, demand).parts, np.zeros_like(t)
            return value, slope, zero, curvature, zero, zero
        bend = expit((-t - w) / mu)
        value, slope, curvature = self.outer(t + softplus(-t - w, mu), demand).parts
        rest = 1 - bend
        turn = slope * bend * rest / mu
        second = turn + curvature * rest**2, turn - curvature * rest * bend, turn + curvature * bend**2
        return value, slope * rest, -slope * bend, *second

    def best_response(
        self, price: Array, demand: Array, mu: float, low: Any, high: Array
    ) -> tuple[Array, Array]:
        """The excess in [low, high] that minimises cost - price x excess, and a lower bound on that minimum.

        This is the convex conjugate, which turns multipliers into a bound on the optimum.
        """
        if self.curve is not None:
            return self._search(price, demand, mu, low, high)
        if mu and self.slope:
            best = np.clip(mu * logit(np.clip(price / self.slope, 0, 1)), low, high)
        else:
            best = np.where(price > self.slope, high, np.where(price < 0, low, np.clip(0, low, high)))
        return best, self.cost(best, demand, mu) - price * best

    def _search(self, price: Array, demand: Array, mu: float, low: Any, high: Array) -> tuple[Array, Array]:
        """Newton's method inside a shrinking bracket. The tangent at any point of it gives a valid bound."""
        shape = price.shape
        price, demand, low, high = (a.flatten() for a in np.broadcast_arrays(price, demand, low, high))
        best, bound = np.empty(price.size), np.empty(price.size)
        todo, point = np.arange(price.size), low.copy()
        for iteration in range(100):
            jet = self.derivatives(point, demand, mu)
            tilt = jet.slope - price
            low, high = np.where(tilt <= 0, point, low), np.where(tilt >= 0, point, high)
            slack = np.abs(tilt) * (high - low)
            best[todo], bound[todo] = point, jet.value - price * point - slack
            with np.errstate(all="ignore"):
                newton = point - tilt / jet.curvature
            trust = (newton > low) & (newton < high) & (iteration % 4 != 3)
            open_ = slack > 1e-12 * (np.abs(jet.value) + np.abs(price) * (np.abs(point) + 1e-3))
            if not open_.any():
                break
            point = np.where(trust, newton, (low + high) / 2)
            todo, point, price, demand, low, high = (
                a[open_] for a in (todo, point, price, demand, low, high)
            )
        return best.reshape(shape), bound.reshape(shape)

    def expression(self, excess: Any, demand: Any, mu: float) -> Any:
        """The term as a Pyomo expression. Without smoothing, `excess` must not be negative."""
        import pyomo.environ as pyo

        if mu:
            excess = (excess + abs(excess)) / 2 + mu * pyo.log(1 + pyo.exp(-abs(excess) / mu))
        if self.curve is None:
            return self.slope * excess
        demand = pyo.Expr_if(demand >= LEAST_DEMAND, demand, LEAST_DEMAND)
        return unwrap(self.curve(Symbol(excess), Symbol(demand)))
