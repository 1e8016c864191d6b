"""The search in one independent block: its best plan, and the choice of the next one to evaluate."""

import math
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.backend import Stop
from epistock.solvers.benders.branching import BranchAndBound
from epistock.solvers.benders.incumbent import Incumbent
from epistock.solvers.benders.master import Master, Minimum
from epistock.solvers.benders.polishing import polished
from epistock.solvers.benders.subproblems import Evaluation, PartScenarios, Trial, total
from epistock.solvers.benders.trust_region import TrustRegion
from epistock.solvers.core.run import Run

_MOST_STALLS = 3
"""After this many passes in a row with no new cut and no better plan, rounding errors prevent progress."""
_BOUND_EVERY = 8
"""The master is solved without the box at least this often, so that a stopped run has a good bound."""
RELAXATION_GAP = 1e-3
"""Integers are relaxed until this gap, since those masters are cheap (McDaniel and Devine, 1977)."""
_RADIUS_AFTER_MIP = 1.0
_LEAST_GAIN = 1 / 30
"""A step with the integers held must promise this share of the gap. Otherwise other integers are tried."""
_RAY_MARGIN = 1e-8
"""The cost along a ray must fall by this share of its terms to prove the problem unbounded."""


class Proposal(NamedTuple):
    """What the master's rank tells all ranks. Without a trial, `stop` says why there is none."""

    trial: Trial | None
    bound: float = -math.inf
    stop: Stop | None = None


class Pass(NamedTuple):
    """What all scenarios say about a block's trial."""

    trial: Trial
    cost: float
    """Its expected or risk-adjusted cost, or the slope of that along a ray."""
    parts: list[Evaluation]
    density: Array | None = None
    """The factor that a risk measure gives each scenario's probability at this plan."""

    @classmethod
    def of(cls, block: "BlockSearch", trial: Trial, parts: list[Evaluation]) -> "Pass":
        """From the evaluations of the parts."""
        plan_cost, weigh = float(block.first.cost @ trial.plan), block.master.weigh
        expected = total([plan_cost, *(part.cost for part in parts)])
        if weigh is None or not math.isfinite(expected):
            return cls(trial, expected, parts)
        shares = np.sum([part.by_group for part in parts], axis=0)
        density = weigh(plan_cost, shares)
        return cls(trial, plan_cost + float(density @ shares), parts, density)


class BlockSearch:
    """All ranks know the best plan and the proposal. Only one keeps the master and the trust region up to date."""

    def __init__(
        self, master: Master, parts: list[PartScenarios], start: Trial | None, radius: float, run: Run
    ) -> None:
        self.stages, self.parts, self.is_stabilised = master.stages, parts, run.options.trust_region
        first = self.first = master.first
        plan = np.clip(start.plan if start else np.zeros(len(first.cost)), first.lower, first.upper)
        self.best = Incumbent(plan, first.integer)
        is_usable = start and self.stages.relaxed.first.is_feasible(plan)
        self.proposal = Proposal(start._replace(plan=plan) if start and is_usable else None)
        self.master, self.region = master, TrustRegion(plan, radius)
        self._tree = BranchAndBound(master)
        self._bound, self._is_relaxed = -math.inf, self.is_stabilised or not first.integer.any()
        self._is_unbounded, self._least_cost = False, math.inf
        self._passes = self._stalls = self._rays = 0
        self._scaled_at, self._latest_reduction = math.nan, 0.0

    @property
    def cost(self) -> float:
        """That of the best plan."""
        return self.best.cost

    @property
    def gap(self) -> float:
        """The absolute gap, or 0 once the block is known to be unbounded."""
        return 0.0 if self.proposal.stop == "unbounded" else self.cost - self.proposal.bound

    def update_incumbent(self, found: Pass) -> None:
        """Offer the plan that was just evaluated as the best one."""
        if not found.trial.is_ray:
            recourse = [tile for part in self.parts for tile in part.recourse]
            self.best.offer(found.trial.plan, found.cost, recourse)

    def rounded_trial(self, accuracy: float) -> Trial | None:
        """The best fractional plan rounded, or else the best plan polished. None if that gives no new plan."""
        best = self.best
        if best.is_rounding_due:
            near: Array | None = best.fractional
        else:
            near = polished(self.master, self.region, best.plan, best.fractional)
        plan = None if near is None else self.master.rounded(near)
        return None if plan is None else Trial(plan, accuracy, self.master.estimate(plan))

    def extend_master(self, found: Pass) -> int:
        """Give the master the cuts and the density of a pass. Returns how many of them were new."""
        plan = None if found.trial.is_ray else found.trial.plan
        added = sum(self.master.add(n, part, plan) for n, part in enumerate(found.parts))
        if found.density is not None and self.master.add_density(found.density):
            added += 1
        return added

    def add_cuts(self, found: Pass) -> None:
        """Give the master the cuts that are new, and note whether the pass made progress."""
        trial, self._passes = found.trial, self._passes + 1
        added = self.extend_master(found)
        is_progress = added > 0 or found.cost < min(self.region.cost, self._least_cost)
        if not trial.is_ray and not self._is_relaxed:
            self._least_cost = self.cost
        self._is_unbounded |= found.cost == -math.inf
        if trial.is_ray:
            size = np.abs(self.first.cost) @ np.abs(trial.plan) + sum(part.size for part in found.parts)
            self._is_unbounded |= found.cost < -_RAY_MARGIN * size
            self._rays += 1
            is_progress = self._rays < 100 + 20 * len(trial.plan)
        self._stalls = 0 if is_progress else self._stalls + 1

    def solve_master(self, tolerance: float, total_tolerance: float) -> Proposal:
        """The next trial and the lower bound. The tolerances are the gaps allowed to this block and to all."""
        master, region = self.master, self.region
        if self._is_unbounded and self.cost < math.inf:
            return Proposal(None, stop="unbounded")
        if self._stalls >= _MOST_STALLS:
            return Proposal(None, self._bound, "residual_test")
        if self._is_unbounded:  # unless no plan is feasible
            return self._propose(master.feasible_plan(), tolerance)
        if region.cost != self._scaled_at or region.cost == math.inf:
            marginal_cost, size = master.sensitivity(region.centre)
            span = -np.subtract(*self.stages.implied_bounds)
            region.rescale(marginal_cost, size, span, [part.columns for part in self.parts[::-1]])
            master.plan_scale, master.cost_scale, self._scaled_at = region.scale, max(size, 1.0), region.cost

        is_boxed = self.is_stabilised and not self._stalls
        if not self._is_relaxed and self._bound > -math.inf:
            near = self._solve_for_continuous(tolerance) if is_boxed else None
            return self._propose(near or self._solve_for_integers(tolerance), tolerance)
        if is_boxed and self._is_relaxed:
            found = self._solve_in_region(tolerance, total_tolerance)
        else:
            found = self._noted(master.solve())
        if found.stop == "unbounded" and (ray := master.ray()) is not None:
            return Proposal(Trial(ray, is_ray=True), self._bound)
        if self.first.integer.any() and found.plan is not None:
            enough = max(tolerance, RELAXATION_GAP * abs(self._bound))
            self._is_relaxed &= not (region.cost - self._bound <= enough < math.inf or self._stalls)
            found = found if self._is_relaxed else self._solve_for_integers(tolerance)
        return self._propose(found, tolerance)

    def _solve_for_integers(self, tolerance: float) -> Minimum:
        """The master with its integers. A new trust region begins at its plan, and holds the integers there."""
        error = 0.0 if self._stalls or tolerance == math.inf else tolerance / 2
        found = self._noted(self._tree.search(self.region, self.cost - 1.9 * error, error))
        if found.plan is not None:
            self.region = TrustRegion(found.plan, _RADIUS_AFTER_MIP)
        return found

    def _solve_for_continuous(self, tolerance: float) -> Minimum | None:
        """A step with the integers held, while that promises a better plan. Such passes save many searches."""
        region, first = self.region, self.first
        if region.cost == math.inf or first.integer.all():
            return None
        is_whole = (region.centre == np.round(region.centre))[first.integer].all()
        is_held = first.integer if is_whole else self._tree.is_binary  # a leaf's relaxation is being refined
        near = self.master.holding(is_held, region.centre).solve_near(region, tolerance / 50)
        if near.plan is None:
            return None
        gain = min(region.cost, self.cost) - self.master.estimate(near.plan)
        return near if gain > max(tolerance / 10, _LEAST_GAIN * (self.cost - self._bound)) else None

    def _solve_in_region(self, tolerance: float, total_tolerance: float) -> Minimum:
        """The trust region's step. The region is expanded until it predicts a reduction that is worth a pass."""
        master, region, overall = self.master, self.region, None
        if self._passes % _BOUND_EVERY == 1:
            overall = self._solve_roughly(tolerance)
        while region.is_limiting and region.cost - self._bound > tolerance:
            near = master.solve_near(region, max(tolerance / 50, self._latest_reduction / 1000))
            predicted_reduction = -math.inf if near.plan is None else region.cost - master.estimate(near.plan)
            self._latest_reduction = predicted_reduction
            is_ended = near.stop not in (None, "infeasible", "residual_test")
            if predicted_reduction > total_tolerance or is_ended:
                return near  # the gap is at least as large, so no bound could end the search
            overall = overall or self._solve_relaxation(tolerance)
            if predicted_reduction >= min(tolerance, region.cost - self._bound) / 4:
                return near
            if overall.plan is None and overall.stop != "unbounded":
                break
            region.expand()
        return overall or self._solve_relaxation(tolerance)

    def _solve_relaxation(self, tolerance: float) -> Minimum:
        """The master without box or integers."""
        return self._solve_roughly(tolerance) or self._noted(self.master.solve())

    def _solve_roughly(self, tolerance: float) -> Minimum | None:
        """The same by the quick method alone, if that finds the minimum or shows that the gap is still open."""
        found = self._noted(self.master.solve_roughly(self.region, tolerance / 50))
        if found.plan is None or found.bound == -math.inf:
            return None
        enough = max(found.bound + tolerance / 10, self.region.cost - 2 * tolerance)
        return found if self.master.estimate(found.plan) <= enough else None

    def _noted(self, found: Minimum) -> Minimum:
        self._bound = max(self._bound, found.bound)
        return found

    def _propose(self, found: Minimum, tolerance: float) -> Proposal:
        if found.plan is None:  # an unbounded master without a ray proves nothing
            return Proposal(None, self._bound, "residual_test" if found.stop == "unbounded" else found.stop)
        # Far from the optimum, rough subproblems give cuts that are good enough.
        predicted_cost = self.master.estimate(found.plan)
        rough = (self.region.cost - predicted_cost) / 10 if self._is_relaxed else 0
        accuracy = max(tolerance / 2, rough) / 100**self._stalls
        return Proposal(Trial(found.plan, accuracy, predicted_cost), self._bound)
