"""The search in one independent block: what each pass teaches its master, and the choice of the next trial.

The search has up to two phases. In the first, integers are relaxed, and each trial is a step of the trust region.
In the second, branch and bound chooses the integers, and the trust region improves the other variables around them.
A `tolerance` is the absolute gap that this block may have in the end.
"""

import math
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.backend import Stop
from epistock.solvers.benders.allowances import Allowances
from epistock.solvers.benders.branching import BranchAndBound, Goal
from epistock.solvers.benders.incumbent import Incumbent
from epistock.solvers.benders.master import Master, Minimum
from epistock.solvers.benders.polishing import polished
from epistock.solvers.benders.subproblems import Evaluation, PartScenarios, Trial, total
from epistock.solvers.benders.trust_region import TrustRegion
from epistock.solvers.core.run import Run

RELAXATION_GAP = 1e-3
"""Integers are relaxed until this gap, since those masters are cheap (McDaniel and Devine, 1977)."""

_MOST_STALLS = 3
"""After this many passes in a row with no new cut and no better plan, rounding errors prevent progress."""
_TIGHTENING = 100
"""Each such pass makes the next one this many times as accurate, in case its own error was to blame."""
_BOUND_EVERY = 8
"""The master is solved without the box at least this often, so that a stopped run has a good bound."""
_RADIUS_AFTER_MIP = 1.0
"""The cuts know little around a new choice of integers, so each variable may at most double."""

_MASTER_ERROR = 1 / 50
"""The master's own error, as a share of the tolerance. It has to be small beside the gains that are told apart."""
_STEP_ERROR = 1 / 1000
"""Far from the optimum, a step may be off by this share of what the step before promised."""
_PASS_ERROR = 1 / 10
"""A pass may be off by this share of what its step promises. Rough cuts are good enough far from the optimum."""
_NEGLIGIBLE = 1 / 10
"""A gain or an error below this share of the tolerance does not matter."""
_WORTH_A_PASS = 1 / 4
"""The box is widened until its step promises this share of the tolerance, or of the gap if that is less."""
_LEAST_GAIN = 1 / 30
"""A step with the integers held must promise this share of the gap. Otherwise other integers are tried."""
_CUTOFF_SHARE = 0.95
"""Branch and bound drops nodes within this share of the tolerance of the best plan. The rest is room for rounding."""

_RAY_MARGIN = 1e-8
"""The cost along a ray must fall by this share of its terms to prove the problem unbounded."""
_MOST_RAYS = 100
_RAYS_PER_VARIABLE = 20
"""A ray's cuts always look new, so only a count can tell that they go in circles."""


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
    proposed: Array | None = None
    """The master's own plan, if the trial has other allowances."""

    @classmethod
    def of(cls, block: "BlockSearch", trial: Trial, parts: list[Evaluation]) -> "Pass":
        """From the evaluations of the parts."""
        plan_cost = float(block.first.cost @ trial.plan)
        expected = total([plan_cost, *(part.cost for part in parts)])
        weigh = block.master.weigh
        if weigh is None or not math.isfinite(expected):
            return cls(trial, expected, parts)
        shares = np.sum([part.by_group for part in parts], axis=0)
        density = weigh(plan_cost, shares)
        return cls(trial, plan_cost + float(density @ shares), parts, density)


class BlockSearch:
    """All ranks know the best plan and the proposal. Only one keeps the master and the trust region up to date."""

    def __init__(
        self,
        master: Master,
        parts: list[PartScenarios],
        allowances: Allowances,
        start: Trial | None,
        radius: float,
        run: Run,
    ) -> None:
        self.allowances = allowances
        self.master = master
        self.parts = parts
        self.stages = master.stages
        self.first = first = master.first
        plan = allowances.padded(start.plan if start else np.zeros(len(first.cost)))
        plan = np.clip(plan, first.lower, first.upper)
        is_usable = start and self.stages.relaxed.first.is_feasible(plan)
        self.proposal = Proposal(start._replace(plan=plan) if start and is_usable else None)
        self.best = Incumbent(plan, first.integer)
        self.region = TrustRegion(plan, radius)

        self._whole_plans: list[tuple[Array, float]] = []
        self._tree = BranchAndBound(master)
        self._is_stabilised = run.options.trust_region
        self._is_relaxed = self._is_stabilised or not first.integer.any()
        """Whether this is the first phase. A block without integers has no other."""
        self._bound = -math.inf
        self._is_unbounded = False
        """Whether the cost falls without end, provided that any plan is feasible."""
        self._passes = 0
        self._rays = 0
        self._stalls = 0
        """How many passes in a row have brought nothing."""
        self._cost_to_beat = math.inf
        """In the second phase, the best plan's cost before the latest pass."""
        self._scaled_at = math.nan
        """The cost at the centre for which the scales were last set."""
        self._latest_reduction = 0.0

    @property
    def cost(self) -> float:
        """That of the best plan."""
        return self.best.cost

    @property
    def gap(self) -> float:
        """The absolute gap, or 0 once the block is known to be unbounded."""
        return 0.0 if self.proposal.stop == "unbounded" else self.cost - self.proposal.bound

    # Learning from a pass.

    def update_incumbent(self, found: Pass) -> None:
        """Offer the plan that was just evaluated as the best one."""
        if not found.trial.is_ray:
            recourse = [tile for part in self.parts for tile in part.recourse]
            self.best.offer(found.trial.plan, found.cost, recourse)
            plan = found.trial.plan
            if found.cost < math.inf and (plan == np.round(plan))[self.first.integer].all():
                self._whole_plans.append((plan, found.cost))

    def take_whole_plans(self) -> list[tuple[Array, float]]:
        """The plans without fractions that were evaluated since the last call, each with its cost."""
        plans = self._whole_plans
        self._whole_plans = []
        return plans

    def marginal_costs(self) -> Array:
        """The slope of the master at its minimum, with binary variables held and other integers relaxed."""
        master = self.master.holding(self.master.is_binary, self.best.plan)
        found = master.solve_roughly(self.region, 0.0)
        slope = master.solve().slope if found.bound == -math.inf else found.slope
        return np.full(len(self.first.cost), np.nan) if slope is None else slope

    def extend_master(self, found: Pass) -> int:
        """Give the master the cuts and the density of a pass. Returns how many of them were new."""
        plans = [None if found.trial.is_ray else found.trial.plan]
        if found.proposed is not None:
            plans.append(found.proposed)
        added = sum(self.master.add(n, part, plan) for plan in plans for n, part in enumerate(found.parts))
        if found.density is not None and self.master.add_density(found.density):
            added += 1
        return added

    def add_cuts(self, found: Pass) -> None:
        """Extend the master by the pass at its own trial, and note whether that made progress."""
        self._passes += 1
        added = self.extend_master(found)
        if self._proves_unbounded(found):
            self._is_unbounded = True
        if found.trial.is_ray:
            self._rays += 1
            is_progress = self._rays < _MOST_RAYS + _RAYS_PER_VARIABLE * len(found.trial.plan)
        else:
            is_progress = added > 0 or found.cost < min(self.region.cost, self._cost_to_beat)
            if not self._is_relaxed:
                self._cost_to_beat = self.cost
        self._stalls = 0 if is_progress else self._stalls + 1

    def _proves_unbounded(self, found: Pass) -> bool:
        """Whether a scenario's cost has no floor, or the whole cost falls along the ray."""
        if found.cost == -math.inf or not found.trial.is_ray:
            return found.cost == -math.inf
        size = np.abs(self.first.cost) @ np.abs(found.trial.plan) + sum(part.size for part in found.parts)
        return bool(found.cost < -_RAY_MARGIN * size)

    # Choosing the next trial.

    def solve_master(self, tolerance: float, total_tolerance: float) -> Proposal:
        """The next trial and the lower bound. `total_tolerance` is the gap allowed to all blocks together."""
        if self._is_unbounded and self.cost < math.inf:
            return Proposal(None, stop="unbounded")
        if self._stalls >= _MOST_STALLS:
            return Proposal(None, self._bound, "residual_test")
        if self._is_unbounded:  # a feasible plan would complete the proof
            return self._propose(self.master.feasible_plan(), tolerance)
        self._rescale()
        if self._is_relaxed or self._bound == -math.inf:  # branch and bound needs a bounded master
            return self._propose_from_relaxation(tolerance, total_tolerance)
        found = self._step_with_integers_held(tolerance) or self._choose_integers(tolerance)
        return self._propose(found, tolerance)

    def rounded_trial(self, accuracy: float) -> Trial | None:
        """The best fractional plan rounded, or else the best plan polished. None if that gives no new plan."""
        best = self.best
        if best.is_rounding_due:
            near: Array | None = best.fractional
        else:
            near = polished(self.master, self.region, best.plan, best.fractional)
        plan = None if near is None else self.master.rounded(near)
        return None if plan is None else Trial(plan, accuracy, self.master.estimate(plan))

    @property
    def _uses_box(self) -> bool:
        """After a stall the box is left out, in case it was to blame."""
        return self._is_stabilised and not self._stalls

    def _rescale(self) -> None:
        """Fit the scales of the box and the master to the centre, whenever that has moved."""
        region = self.region
        if region.cost == self._scaled_at and region.cost < math.inf:
            return
        marginal_cost, size = self.master.sensitivity(region.centre)
        lower, upper = self.stages.implied_bounds
        region.rescale(marginal_cost, size, upper - lower, [part.columns for part in self.parts[::-1]])
        self.master.plan_scale = region.scale
        self.master.cost_scale = max(size, 1.0)
        self._scaled_at = region.cost

    def _propose(self, found: Minimum, tolerance: float) -> Proposal:
        """The master's solution as a trial, with the accuracy that its pass needs."""
        if found.plan is None:  # an unbounded master without a ray proves nothing
            return Proposal(None, self._bound, "residual_test" if found.stop == "unbounded" else found.stop)
        predicted_cost = self.master.estimate(found.plan)
        rough = _PASS_ERROR * (self.region.cost - predicted_cost) if self._is_relaxed else 0
        accuracy = max(tolerance / 2, rough) / _TIGHTENING**self._stalls
        return Proposal(Trial(found.plan, accuracy, predicted_cost), self._bound)

    def _noting_bound(self, found: Minimum) -> Minimum:
        self._bound = max(self._bound, found.bound)
        return found

    # The first phase: integers are relaxed.

    def _propose_from_relaxation(self, tolerance: float, total_tolerance: float) -> Proposal:
        """The relaxation's next plan or its ray. Once it is solved, the first choice of the integers."""
        if self._uses_box and self._is_relaxed:
            found = self._step_in_box(tolerance, total_tolerance)
        else:
            found = self._noting_bound(self.master.solve())
        if found.stop == "unbounded" and (ray := self.master.ray()) is not None:
            return Proposal(Trial(ray, is_ray=True), self._bound)
        if found.plan is not None and self.first.integer.any() and self._is_relaxation_over(tolerance):
            self._is_relaxed = False
            found = self._choose_integers(tolerance)
        return self._propose(found, tolerance)

    def _is_relaxation_over(self, tolerance: float) -> bool:
        enough = max(tolerance, RELAXATION_GAP * abs(self._bound))
        return not self._is_relaxed or self._stalls > 0 or self.region.cost - self._bound <= enough < math.inf

    def _step_in_box(self, tolerance: float, total_tolerance: float) -> Minimum:
        """The trust region's step. The box is widened until the step promises enough to be worth a pass."""
        region = self.region
        unboxed = self._solve_quickly(tolerance) if self._passes % _BOUND_EVERY == 1 else None
        while region.is_limiting and region.cost - self._bound > tolerance:
            error = max(_MASTER_ERROR * tolerance, _STEP_ERROR * self._latest_reduction)
            near = self.master.solve_near(region, error)
            reduction = -math.inf if near.plan is None else region.cost - self.master.estimate(near.plan)
            self._latest_reduction = reduction
            if near.stop not in (None, "infeasible", "residual_test"):  # such as the time limit
                return near
            if reduction > total_tolerance:  # the gap is at least as large, so no bound could end the search
                return near
            unboxed = unboxed or self._solve_unboxed(tolerance)
            if reduction >= _WORTH_A_PASS * min(tolerance, region.cost - self._bound):
                return near
            if unboxed.plan is None and unboxed.stop != "unbounded":  # no box, however wide, has a plan
                break
            region.expand()
        return unboxed or self._solve_unboxed(tolerance)

    def _solve_unboxed(self, tolerance: float) -> Minimum:
        """The master without box or integers, which gives the lower bound."""
        return self._solve_quickly(tolerance) or self._noting_bound(self.master.solve())

    def _solve_quickly(self, tolerance: float) -> Minimum | None:
        """The unboxed master by the interior-point method, if that finds the minimum or shows the gap to be open."""
        found = self._noting_bound(self.master.solve_roughly(self.region, _MASTER_ERROR * tolerance))
        if found.plan is None or found.bound == -math.inf:
            return None
        estimate = self.master.estimate(found.plan)
        is_minimum = estimate <= found.bound + _NEGLIGIBLE * tolerance
        is_gap_open = estimate <= self.region.cost - 2 * tolerance
        return found if is_minimum or is_gap_open else None

    # The second phase: integers are chosen, and then held.

    def _choose_integers(self, tolerance: float) -> Minimum:
        """The master with its integers. A new trust region begins at its plan."""
        allowed = 0.0 if self._stalls or tolerance == math.inf else tolerance
        goal = Goal(cutoff=self.cost - _CUTOFF_SHARE * allowed, error=allowed / 2, region=self.region)
        found = self._noting_bound(self._tree.search(goal))
        if found.plan is not None:
            self.region = TrustRegion(found.plan, _RADIUS_AFTER_MIP)
        return found

    def _step_with_integers_held(self, tolerance: float) -> Minimum | None:
        """The trust region's step, while that promises a better plan. Such passes save many searches."""
        region = self.region
        integer = self.first.integer
        if not self._uses_box or region.cost == math.inf or integer.all():
            return None
        is_whole = (region.centre == np.round(region.centre))[integer].all()
        is_held = integer if is_whole else self.master.is_binary  # else a leaf's relaxation is being refined
        near = self.master.holding(is_held, region.centre).solve_near(region, _MASTER_ERROR * tolerance)
        if near.plan is None:
            return None
        gain = min(region.cost, self.cost) - self.master.estimate(near.plan)
        return near if gain > max(_NEGLIGIBLE * tolerance, _LEAST_GAIN * (self.cost - self._bound)) else None
