"""What sets the pace of the hedging: rho, and where each iteration starts from.

On an LP, plain hedging circles its solution. The cure is that of first-order LP solvers (Lu and Yang,
"Restarted Halpern PDHG for linear programming"): reflect each step, pull it back towards an anchor, and
from time to time restart with a new anchor and a new rho.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from epistock.model.arrays import Array


class Iterate(NamedTuple):
    """x-bar, and W for each of this rank's bundles."""

    average: Array
    multipliers: Array


class Pace:
    """Every rank computes the same rho and makes the same choices, from the same sums."""

    def __init__(
        self, first: Array, spread: Array, cost: Array, options: Any, mean: Callable[[Array], Array]
    ) -> None:
        """rho starts as a share of each variable's cost over its spread, after Watson and Woodruff."""
        self._options, self._mean = options, mean
        disagreeing = np.sort(spread[spread > 1e-9 * (1e-3 + np.abs(first))])
        usual = disagreeing[(len(disagreeing) - 1) // 2] if len(disagreeing) else np.abs(first).max() or 1.0
        self.rho = 0.1 * cost / np.clip(spread, 0.3 * usual, 100 * usual)
        if options.rho is not None:
            self.rho = np.full(len(cost), options.rho)
        self.reach = np.maximum(spread, usual)
        """How far the bundles' next plans are expected to be from x-bar."""
        self._limits, self._least_reach = (1e-8 * self.rho, 1e8 * self.rho), 1e-10 * usual
        self._anchor: Iterate | None = None
        self._residuals: list[float] = []
        self._iterations = 0

    def temper(self, gap: float, spread: Array) -> None:
        """Lower the first rho until disagreeing is charged no more than half the `gap` that it causes."""
        charge = float(self.rho @ spread**2)
        if self._options.rho is None and 0 < gap / 2 < charge:
            self.rho = self.rho * max(gap / 2 / charge, 1e-4)

    def next_start(self, start: Iterate, end: Iterate, spread: Array) -> Iterate:
        """Where to go on from, after an iteration has led from `start` to `end`."""
        self._iterations += 1
        if self._anchor is None:
            self._anchor = end
            return end
        residual = float(np.sqrt(self.rho @ (spread**2 + (end.average - start.average) ** 2)))
        self._residuals.append(residual)
        self.reach = np.maximum(residual / np.sqrt(len(self.rho) * self.rho), self._least_reach)
        if self._is_time_to_restart():
            if self._options.rho is None:
                self._balance(self._anchor, end)
            self._anchor, self._residuals = end, []
            return end
        if not self._options.accelerate:
            return end
        pull = 1 / (len(self._residuals) + 1)
        parts = zip(start, end, self._anchor, strict=True)
        return Iterate(*((1 - pull) * (2 * new - old) + pull * anchor for old, new, anchor in parts))

    def _is_time_to_restart(self) -> bool:
        """When the residual has fallen far, or has fallen and turns up again, or the stretch has grown long."""
        if len(self._residuals) < 2:
            return False
        first, (before, now) = self._residuals[0], self._residuals[-2:]
        is_long = len(self._residuals) >= max(3, 0.36 * self._iterations)
        return now < 0.2 * first or before < now < 0.8 * first or is_long

    def _balance(self, anchor: Iterate, end: Iterate) -> None:
        """Move rho halfway, in logarithms, to the ratio at which W and x-bar have travelled since the anchor."""
        primal = self.rho * (end.average - anchor.average) ** 2
        dual = self._mean((end.multipliers - anchor.multipliers) ** 2) / self.rho
        noise = 0.05 * (primal + dual).mean()  # a variable that has hardly moved keeps its rho
        if noise > 0:
            self.rho = np.clip(self.rho * ((dual + noise) / (primal + noise)) ** 0.25, *self._limits)
