"""The search in one independent block: its best plan, and the choice of the next one to evaluate."""

import math
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.program import Program
from epistock.solvers.backend import Stop
from epistock.solvers.benders.master import Master, Minimum
from epistock.solvers.benders.subproblems import Evaluation, Trial
from epistock.solvers.benders.trust_region import TrustRegion
from epistock.solvers.core.run import Run

_MOST_STALLS = 3
"""After this many passes in a row with no new cut and no better plan, rounding errors prevent progress."""
_BOUND_EVERY = 8
"""The master is solved without the box at least this often, so that a stopped run has a good bound."""
_RAY_EVERY = 5
"""A moving box mostly ends the search of an unbounded master, but only a ray can prove that nothing will."""
_RELAXATION_GAP = 1e-4
"""Integers are relaxed until this gap, since those masters are cheap (McDaniel and Devine, 1977)."""
_RESCALE_BEYOND = 10.0
"""The master is scaled anew when the cost has changed by this factor, or the plan by this many scales."""


class Proposal(NamedTuple):
    """What the master's rank tells all ranks. Without a trial, `stop` says why there is none."""

    trial: Trial | None
    bound: float = -math.inf
    stop: Stop | None = None


class BlockSearch:
    """All ranks know the best plan and the proposal. Only one keeps the master and the trust region up to date."""

    def __init__(
        self, first: Program, group_count: int, start: Trial | None, radius: float, run: Run
    ) -> None:
        self.first, self.is_stabilised = first, run.options.trust_region
        self.plan = np.clip(start.plan if start else np.zeros(len(first.cost)), first.lower, first.upper)
        """The best plan, or the start until a plan is known to be feasible."""
        self.cost = math.inf
        self.recourse: list[Array] = []
        """That of the best plan, by batch of this rank's scenarios."""
        self.latest_recourse: list[Array] = []
        is_usable = start and first.is_feasible(self.plan)
        self.proposal = Proposal(start._replace(plan=self.plan) if start and is_usable else None)
        self.master, self.region = Master(first, group_count, run.must_stop), TrustRegion(self.plan, radius)
        self._bound, self._is_relaxed = -math.inf, self.is_stabilised or not first.integer.any()
        self._is_unbounded = False
        self._passes = self._stalls = self._rays = 0
        self._scaled_at = self.plan, math.nan

    @property
    def gap(self) -> float:
        """The absolute gap, or 0 once the block is known to be unbounded."""
        return 0.0 if self.proposal.stop == "unbounded" else self.cost - self.proposal.bound

    def update_incumbent(self, found: Evaluation) -> None:
        """Keep the plan that was evaluated, if it is feasible and the cheapest so far."""
        if found.cost < self.cost and not found.trial.is_ray and self.first.is_feasible(found.trial.plan):
            self.plan, self.cost, self.recourse = found.trial.plan, found.cost, self.latest_recourse

    def add_cuts(self, found: Evaluation) -> None:
        """Give the master the cuts that are new, and note whether the pass made progress."""
        trial, self._passes = found.trial, self._passes + 1
        is_progress = self.master.add(found.cuts, None if trial.is_ray else trial.plan) > 0
        if trial.is_ray:
            self._rays += 1
            is_progress = self._rays < 100 + 20 * len(trial.plan)
        self._is_unbounded |= found.is_unbounded
        self._stalls = (
            0 if is_progress or (found.cost < self.region.cost and not trial.is_ray) else self._stalls + 1
        )

    def solve_master(self, tolerance: float, total_tolerance: float) -> Proposal:
        """The next trial and the lower bound. The tolerances are the gaps allowed to this block and to all."""
        master, region = self.master, self.region
        if self._is_unbounded and self.cost < math.inf:
            return Proposal(None, stop="unbounded")
        if self._stalls >= _MOST_STALLS:
            return Proposal(None, self._bound, "residual_test")
        if self._is_unbounded:  # unless no plan is feasible
            return self._propose(master.feasible_plan(), tolerance)
        self._keep_scaled()
        is_boxed = self.is_stabilised and self._is_relaxed and not self._stalls
        is_boxed &= self._bound > -math.inf or (self._passes + 1) % _RAY_EVERY > 0
        found = self._solve_in_region(tolerance, total_tolerance) if is_boxed else self._solve_relaxation()
        if found.stop == "unbounded" and (ray := master.ray()) is not None:
            return Proposal(Trial(ray, is_ray=True), self._bound)
        if self.first.integer.any() and found.plan is not None:
            is_close = (
                region.cost - self._bound <= max(tolerance, _RELAXATION_GAP * abs(self._bound)) < math.inf
            )
            self._is_relaxed &= not (is_close or self._stalls)
            if not self._is_relaxed:
                found = self._noted(
                    master.solve(0.0 if self._stalls or tolerance == math.inf else tolerance / 2)
                )
        return self._propose(found, tolerance)

    def _solve_in_region(self, tolerance: float, total_tolerance: float) -> Minimum:
        """The best plan in the trust region, which is expanded until it predicts a reduction worth a pass."""
        region, overall = self.region, None
        if self._passes % _BOUND_EVERY == 1:
            self._noted(self.master.solve_warm())
        while region.is_limiting:
            near = self._noted(self.master.solve_warm(*region.box))
            predicted_reduction = -math.inf if near.plan is None else self._predicted_reduction(near.plan)
            if predicted_reduction > total_tolerance or near.stop:
                return near  # the gap is at least as large, so no bound could end the search
            if near.plan is None or region.cost - self._bound > tolerance:
                overall = overall or self._solve_relaxation()
            gap = region.cost - self._bound
            if near.plan is not None and (gap <= tolerance or predicted_reduction >= tolerance / 2):
                return near
            assert overall is not None
            if overall.stop != "unbounded" and (
                overall.plan is None or region.distance(overall.plan) <= region.radius
            ):
                return overall
            region.expand()
        return overall or self._solve_relaxation()

    def _solve_relaxation(self) -> Minimum:
        """The master without box or integers. After a stall or a failure it is solved from scratch, with checks."""
        found = Minimum() if self._stalls else self.master.solve_warm()
        return self._noted(found if found.bound > -math.inf or found.stop else self.master.solve())

    def _noted(self, found: Minimum) -> Minimum:
        self._bound = max(self._bound, found.bound)
        return found

    def _predicted_reduction(self, plan: Array) -> float:
        return self.region.cost - self.master.estimate(plan)

    def _propose(self, found: Minimum, tolerance: float) -> Proposal:
        if found.plan is None:  # an unbounded master without a ray proves nothing
            return Proposal(None, self._bound, "residual_test" if found.stop == "unbounded" else found.stop)
        # Far from the optimum, rough subproblems give cuts that are good enough.
        predicted_reduction = self._predicted_reduction(found.plan)
        accuracy = max(tolerance / 2, predicted_reduction / 10 if self._is_relaxed else 0) / 100**self._stalls
        return Proposal(Trial(found.plan, False, accuracy, predicted_reduction), self._bound)

    def _keep_scaled(self) -> None:
        """Scale the trust region and the master for the centre, if it is far from where they were last scaled."""
        region, (plan, cost), size = self.region, self._scaled_at, max(1.0, abs(self.region.cost))
        is_near = (
            1 / _RESCALE_BEYOND < size / cost < _RESCALE_BEYOND and region.distance(plan) < _RESCALE_BEYOND
        )
        if self._stalls or not is_near:
            marginal_cost, total_cost = self.master.sensitivity(region.centre)
            region.rescale(marginal_cost, total_cost, np.ptp(self.master.implied_bounds, axis=0))
            self.master.rescale(region.scale, total_cost)
            self._scaled_at = region.centre, size
