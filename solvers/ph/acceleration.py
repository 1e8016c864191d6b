"""The choice of rho, and of the point from which each iteration starts.

On an LP, plain hedging circles its solution. The cure is that of first-order LP solvers (Lu and Yang,
"Restarted Halpern PDHG for linear programming"): reflect each step, pull it back towards an anchor, and
from time to time restart with a new anchor and a new rho.
"""

from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.ph.bundles import Bundles, Proximal

_AGREEMENT = 1e-9
"""Bundles agree on a variable if its spread is below this share of its size."""
_SMALL_AMOUNT = 1e-3
"""This is added to a variable's size, so that rounding around zero is no disagreement."""
_RHO_RANGE = (1e-8, 1e8)
"""Balancing keeps rho between these multiples of its first value."""
_LEAST_RADIUS = 1e-10
"""The radius stays above this share of the usual spread, so that the proximal term's chords keep a length."""
_LEAST_RHO_SHARE = 1e-4
"""However small the first gap is, it lowers rho to no less than this share."""
_FREE = 1e-6
"""A variable that costs less than this share of a typical one counts as free. Its rho would be near zero."""


class HedgingIterate(NamedTuple):
    """x-bar, and W for each of this rank's bundles."""

    average: Array
    multipliers: Array


class Acceleration:
    """Every rank computes the same rho and makes the same choices, from the same sums."""

    def __init__(self, bundles: Bundles, first: Array, spread: Array) -> None:
        """rho starts as a share of each variable's cost over its spread, after Watson and Woodruff."""
        self._options = bundles.run.options
        self._mean = bundles.mean
        disagreeing = np.sort(spread[spread > _AGREEMENT * (_SMALL_AMOUNT + np.abs(first))])
        usual = disagreeing[(len(disagreeing) - 1) // 2] if len(disagreeing) else np.abs(first).max() or 1.0
        self.rho = 0.1 * _unit_costs(bundles) / np.clip(spread, 0.3 * usual, 100 * usual)
        if self._options.rho is not None:
            self.rho = np.full(len(first), self._options.rho)
        self.radius = np.maximum(spread, usual)
        """How far the bundles' next plans are expected to be from x-bar."""
        self._limits = (_RHO_RANGE[0] * self.rho, _RHO_RANGE[1] * self.rho)
        self._least_radius = _LEAST_RADIUS * usual
        self._anchor: HedgingIterate | None = None
        self._residuals: list[float] = []
        self._iterations = 0

    def proximal(self, average: Array) -> Proximal:
        """The proximal term around `average`."""
        return Proximal(average, self.rho, self.radius)

    def limit_rho(self, gap: float, spread: Array) -> None:
        """Lower the first rho until disagreeing is charged no more than half the `gap` that it causes."""
        charge = float(self.rho @ spread**2)
        if self._options.rho is None and 0 < gap / 2 < charge:
            self.rho = self.rho * max(gap / 2 / charge, _LEAST_RHO_SHARE)

    def next_start(self, start: HedgingIterate, end: HedgingIterate, spread: Array) -> HedgingIterate:
        """Where to go on from, after an iteration has led from `start` to `end`."""
        self._iterations += 1
        if self._anchor is None:
            self._anchor = end
            return end
        residual = float(np.sqrt(self.rho @ (spread**2 + (end.average - start.average) ** 2)))
        self._residuals.append(residual)
        self.radius = np.maximum(residual / np.sqrt(len(self.rho) * self.rho), self._least_radius)
        if self._is_time_to_restart():
            if self._options.rho is None:
                self._balance(self._anchor, end)
            self._anchor = end
            self._residuals = []
            return end
        if not self._options.accelerate:
            return end
        pull = 1 / (len(self._residuals) + 1)
        parts = zip(start, end, self._anchor, strict=True)
        return HedgingIterate(*((1 - pull) * (2 * new - old) + pull * anchor for old, new, anchor in parts))

    def _is_time_to_restart(self) -> bool:
        """When the residual has fallen far, or has fallen and turns up again, or the stretch has grown long."""
        if len(self._residuals) < 2:
            return False
        first = self._residuals[0]
        before, now = self._residuals[-2:]
        is_long = len(self._residuals) >= max(3, 0.36 * self._iterations)
        return now < 0.2 * first or before < now < 0.8 * first or is_long

    def _balance(self, anchor: HedgingIterate, end: HedgingIterate) -> None:
        """Move rho halfway, in logarithms, to the ratio at which W and x-bar have travelled since the anchor."""
        primal = self.rho * (end.average - anchor.average) ** 2
        dual = self._mean((end.multipliers - anchor.multipliers) ** 2) / self.rho
        noise = 0.05 * (primal + dual).mean()  # a variable that has hardly moved keeps its rho
        if noise > 0:
            self.rho = np.clip(self.rho * ((dual + noise) / (primal + noise)) ** 0.25, *self._limits)


def _unit_costs(bundles: Bundles) -> Array:
    """What a unit of each first-stage variable costs. One that is free takes a typical cost."""
    form = bundles.form
    comm = bundles.run.comm
    costs = comm.sum(form.probability @ np.abs(form.cost[:, : form.plan_size]))
    others = costs if costs.any() else np.abs(comm.broadcast(form.cost[0]))
    typical = np.median(others[others > 0]) if others.any() else 1.0
    return np.where(costs > _FREE * typical, costs, typical)
