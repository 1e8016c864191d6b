"""One term of a penalty, exact or smoothed. Backends use penalties only through this class."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from epistock.model.arrays import Array
from epistock.model.penalties.derivatives import Jet, Symbol, differentiate, unwrap

Curve = Callable[[Any, Any], Any]

SMOOTHING_REACH = 40.0
"""Farther than this many times mu from zero, the softplus equals max(., 0) to within 1e-17 mu."""

LEAST_DEMAND = 1e-6
"""A curve sees at least this demand, so that formulas such as shortage**2 / demand stay finite."""

LEAST_SHORTAGE = 1e-100
"""A curve sees at least this shortage, since formulas such as x * sqrt(x) have no derivative at zero."""

_MOST_NEWTON_STEPS = 100
_BISECTION_EVERY = 4
"""Every so many steps are a bisection, so that the bracket shrinks even where Newton's steps creep."""
_RESPONSE_ERROR = 1e-12
"""A best response may miss its minimum by this share, far below any gap that the bound has to prove."""
_SMALL_SHORTAGE = 1e-3
"""A best response is judged against at least this shortage, or a minimum of zero could never be accepted."""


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
        """The shortage at which this term starts to count."""
        return self.offset + self.share * demand if self.share else self.offset

    def cost(self, excess: Array, demand: Array, mu: float) -> Array:
        """The term's value at `excess` = M - threshold."""
        unmet = softplus(excess, mu)
        if self.curve is None:
            return self.slope * unmet
        # The zeros give a constant curve the shape of its argument.
        return self.outer(unmet, demand, derivatives=False).value + np.zeros_like(unmet)

    def outer(self, unmet: Array, demand: Array, derivatives: bool = True) -> Jet:
        """The outer function at `unmet` >= 0, with its derivatives from the right."""
        if self.curve is None:
            return Jet(self.slope * unmet, np.full_like(unmet, self.slope), np.zeros_like(unmet))
        unmet = np.maximum(unmet, LEAST_SHORTAGE)
        demand = np.maximum(demand, LEAST_DEMAND)
        # Warnings are off because the branch of a `where` that is not taken may be undefined.
        with np.errstate(all="ignore"):
            return differentiate(self.curve, unmet, demand) if derivatives else Jet(self.curve(unmet, demand))

    def derivatives(self, excess: Array, demand: Array, mu: float) -> Jet:
        """The term's value, slope and curvature. Without smoothing, `excess` must not be negative."""
        outer = self.outer(softplus(excess, mu), demand)
        if not mu:
            return outer
        sigmoid = expit(excess / mu)
        return Jet(excess, sigmoid, sigmoid * expit(-excess / mu) / mu).chain(*outer.parts)

    def split_derivatives(self, t: Array, w: Array, demand: Array, mu: float) -> tuple[Array, ...]:
        """The term as a function of a split, excess = t - w with t, w >= 0, whose least value is `cost`.

        With a small mu the softplus is flat on both sides of a sharp bend, which Newton steps overshoot
        again and again. But softplus(t - w) <= t + softplus(-t - w), with equality where t or w is zero.
        That function is convex too, and its bend lies on the bounds, which a solver handles exactly.

        Returns the value, the derivatives by t and w, and the second derivatives by tt, tw and ww.
        """
        if not mu:
            value, slope, curvature = self.outer(t, demand).parts
            zero = np.zeros_like(t)
            return value, slope, zero, curvature, zero, zero
        sigmoid = expit((-t - w) / mu)
        value, slope, curvature = self.outer(t + softplus(-t - w, mu), demand).parts
        # The derivatives of the outer function's argument.
        by_t = 1 - sigmoid
        by_w = -sigmoid
        inner = slope * sigmoid * by_t / mu
        second = inner + curvature * by_t**2, inner + curvature * by_t * by_w, inner + curvature * by_w**2
        return value, slope * by_t, slope * by_w, *second

    def best_response(
        self, dual: Array, demand: Array, mu: float, low: Any, high: Array
    ) -> tuple[Array, Array]:
        """The excess in [low, high] that minimises cost - dual x excess, and a lower bound on that minimum.

        The minimum is minus the convex conjugate. It is this term's part of the Lagrangian dual bound.
        """
        if self.curve is not None:
            return self._safeguarded_newton(dual, demand, mu, low, high)
        if mu and self.slope:
            best = np.clip(mu * logit(np.clip(dual / self.slope, 0, 1)), low, high)
        else:
            best = np.where(dual > self.slope, high, np.where(dual < 0, low, np.clip(0, low, high)))
        return best, self.cost(best, demand, mu) - dual * best

    def _safeguarded_newton(
        self, dual: Array, demand: Array, mu: float, low: Any, high: Array
    ) -> tuple[Array, Array]:
        """Newton's method, safeguarded by bisection. The tangent at any iterate gives a valid bound."""
        shape = dual.shape
        dual, demand, low, high = (a.flatten() for a in np.broadcast_arrays(dual, demand, low, high))
        best = np.empty(dual.size)
        bound = np.empty(dual.size)
        todo = np.arange(dual.size)
        point = low.copy()
        for iteration in range(1, _MOST_NEWTON_STEPS + 1):
            jet = self.derivatives(point, demand, mu)
            gradient = jet.slope - dual
            low = np.where(gradient <= 0, point, low)
            high = np.where(gradient >= 0, point, high)
            error = np.abs(gradient) * (high - low)
            best[todo] = point
            bound[todo] = jet.value - dual * point - error
            with np.errstate(all="ignore"):
                newton = point - gradient / jet.curvature
            takes_newton = (newton > low) & (newton < high) & (iteration % _BISECTION_EVERY != 0)
            size = np.abs(jet.value) + np.abs(dual) * (np.abs(point) + _SMALL_SHORTAGE)
            active = error > _RESPONSE_ERROR * size
            if not active.any():
                break
            point = np.where(takes_newton, newton, (low + high) / 2)
            todo, point, dual, demand, low, high = (a[active] for a in (todo, point, dual, demand, low, high))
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
