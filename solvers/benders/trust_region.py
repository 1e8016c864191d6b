"""Which plan to try next in one block. The trust region is a box, after Linderoth and Wright (2003)."""

import math
from dataclasses import dataclass

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.backend import Stop
from epistock.solvers.benders.block import Findings, Trial
from epistock.solvers.benders.master import Master, Minimum

_WIDEST = 1e12
_STRIKES = 3
"""After this many passes in a row that teach nothing, rounding has the last word."""


@dataclass(frozen=True, eq=False)
class Advice:
    """What the owner of a master tells all ranks."""

    trial: Trial | None
    bound: float = -math.inf
    stop: Stop | None = None
    """Why there is no trial."""


class Planner:
    """Holds a block's master, and the centre: the plan, whole or not, around which it searches."""

    def __init__(self, master: Master, start: Array | None, radius: float, is_stabilised: bool) -> None:
        first = master.first
        self.master, self.is_stabilised = master, is_stabilised
        self.centre = np.clip(np.zeros(len(first.cost)) if start is None else start, first.lower, first.upper)
        self.centre_cost, self.radius = math.inf, radius
        self.bound = -math.inf
        self.is_relaxed = is_stabilised or not first.integer.any()
        """Cuts are gathered on the relaxation first, where masters are cheap (McDaniel and Devine, 1977)."""
        self.is_bottomless = False
        """Whether the block is unbounded, provided that it has a feasible plan."""
        self._strikes = self._unbounded_rounds = 0
        self._refocus()

    def learn(self, trial: Trial, findings: Findings) -> None:
        """Take in a pass: add its cuts, and move or resize the trust region."""
        master, plan = self.master, trial.plan
        cost, expected = float(master.first.cost @ plan) + findings.cost, master.value(plan)
        is_useful = master.add(findings.cuts, None if trial.is_ray else plan) > 0
        slopes = np.abs(master.first.cost) + np.abs(master.cuts.slope).max(axis=0, initial=0)
        if cost == -math.inf or (trial.is_ray and cost < -1e-8 * slopes @ np.abs(plan)):
            self.is_bottomless = True
        elif trial.is_ray:
            is_useful = self._unbounded_rounds < 100 + 20 * len(plan)
        elif math.isfinite(cost):
            is_useful |= cost < self.centre_cost
            self._adapt(plan, cost, expected)
        self._strikes = 0 if is_useful else self._strikes + 1
        if self._strikes:
            master.tolerance = 1e-10
            self._refocus()

    def advise(self, best_cost: float, tolerance: float) -> Advice:
        """The next trial and the bound, given the cost of the best plan and the error that would do."""
        master = self.master
        if self._strikes >= _STRIKES:
            return Advice(None, self.bound, "residual_test")
        if self.is_bottomless:
            return (
                self._advice(master.any_plan(), tolerance)
                if best_cost == math.inf
                else Advice(None, stop="unbounded")
            )

        lowest = master.minimise()
        self.bound = max(self.bound, lowest.bound)
        self._unbounded_rounds = self._unbounded_rounds + 1 if lowest.stop == "unbounded" else 0
        if master.first.integer.any():
            is_close = self.centre_cost - self.bound <= max(tolerance, 1e-4 * abs(self.bound)) < math.inf
            self.is_relaxed &= not (is_close or self._strikes)
        is_boxed = self.is_stabilised and self.is_relaxed and not self._strikes
        # A growing box mostly cures an unbounded master, but only a ray can prove that nothing will.
        if lowest.stop == "unbounded" and (not is_boxed or self._unbounded_rounds % 5 == 0):
            ray = master.ray()
            if ray is not None:
                return Advice(Trial(ray, is_ray=True), self.bound)
            is_boxed = True
        if lowest.stop == "infeasible":
            return Advice(None, stop="infeasible")
        if is_boxed:
            lowest = self._within_region(lowest, tolerance)
        elif not self.is_relaxed:
            lowest = master.minimise_whole(
                tolerance / 2 if math.isfinite(tolerance) and not self._strikes else 0
            )
            self.bound = max(self.bound, lowest.bound)
        return self._advice(lowest, tolerance)

    def _advice(self, lowest: Minimum, tolerance: float) -> Advice:
        if lowest.plan is None:
            return Advice(None, self.bound, "residual_test" if lowest.stop == "unbounded" else lowest.stop)
        # Far from the optimum, rough subproblems give cuts that are good enough.
        hope = self.centre_cost - self.master.value(lowest.plan)
        accuracy = max(tolerance / 2, hope / 10) if self.is_relaxed else tolerance / 2
        return Advice(Trial(lowest.plan, accuracy=accuracy / 100**self._strikes), self.bound)

    def _within_region(self, lowest: Minimum, tolerance: float) -> Minimum:
        """The best plan in the region, widened until it promises a gain that is worth a pass."""
        worthwhile = min(tolerance, self.centre_cost - self.bound) / 2
        while self.radius < _WIDEST:
            if lowest.plan is not None and self._distance(lowest.plan) <= self.radius:
                break
            reach = self.radius * self.scale
            near = self.master.minimise(self.centre - reach, self.centre + reach)
            if near.plan is not None and (
                self.centre_cost == math.inf or self.centre_cost - self.master.value(near.plan) > worthwhile
            ):
                return near
            self.radius *= 2
        return lowest

    def _adapt(self, plan: Array, cost: float, expected: float) -> None:
        hope, distance = self.centre_cost - expected, self._distance(plan)
        if 0 < hope < math.inf and distance > 0:
            kept = (self.centre_cost - cost) / hope
            if kept > 0.5 and distance > 0.99 * self.radius:
                self.radius *= 2
            elif kept < -1:
                self.radius = max(min(self.radius, distance) / min(1 - kept, 4), 1 / _WIDEST)
        if cost < self.centre_cost:
            is_first = self.centre_cost == math.inf
            self.centre, self.centre_cost = plan, cost
            if is_first:
                self._refocus()

    def _distance(self, plan: Array) -> float:
        return float((np.abs(plan - self.centre) / self.scale).max(initial=0))

    def _refocus(self) -> None:
        """Measure each variable by its size at the centre, or by that of the others if it is small."""
        sizes = np.abs(self.centre)
        largest = sizes.max(initial=0)
        self.scale = np.maximum(sizes, largest / 4 if largest > 1e-9 else 1.0)
        self.master.focus(self.centre, self.scale)
