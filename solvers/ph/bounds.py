"""What the iterates of progressive hedging prove: a plan's cost, a Lagrangian bound, or that there is no optimum."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from epistock.model.arrays import TINY, Array
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.solvers.backend import Step
from epistock.solvers.core.blocks import BlockProgress, assemble
from epistock.solvers.ph.bundles import Bundle, Bundles, Proximal

_CHECK_EVERY = 3
"""Each bound costs as much as an iteration, so after the first few they are computed less often."""

_PATIENCE = 100
"""A block gives up if its gap has not shrunk by a hundredth in this many iterations, or in half of all."""

_REPAIRS = 10
_LARGE_DEVIATION = 1e-2
"""A deviation below this share of the largest is left out of a proof: it could reward an unbounded variable."""
_PROOF = 1e-6
"""The relative margin by which a proof of infeasibility or unboundedness must beat the solver's tolerances."""
_STANDING_STILL = 1e-6
"""A variable that moves by less than this share of the largest move is no part of a direction."""
_AS_IF_UNBOUNDED = 1e9
"""An upper bound above this is treated like none when multipliers are chosen for a bound."""


class Bounds(BlockProgress):
    """`cost` and `bound` are over all ranks, and `point` is this rank's. Every method is collective."""

    def __init__(self, block: Block, bundles: Bundles) -> None:
        super().__init__(block)
        self.bundles = bundles
        self.run = bundles.run
        self.iterations = 0
        self._best_multipliers = np.zeros((len(bundles.mine), block.form.plan_size))
        self._progress = 0, math.inf
        """The iteration in which the gap last shrank, and that gap."""

    @property
    def is_due(self) -> bool:
        """Whether this iteration renews the bounds."""
        count = self.iterations
        return count <= _CHECK_EVERY or count % _CHECK_EVERY == 0 or count == self.run.options.max_iterations

    def settle_if_trivial(self) -> bool:
        """Settle the block if the bounds on its plan conflict, or if it has no plan. Returns whether it is settled."""
        if (self.bundles.lower > self.bundles.upper).any():
            self.stop = "infeasible"
        elif not len(nothing := self.bundles.origin):
            self._evaluate_plan(Proximal(nothing, nothing, nothing))
            self.raise_bound(self._best_multipliers)
            self.stop = self.stop or "residual_test"
        return self.stop is not None

    def evaluate(self, plans: Array, proximal: Proximal) -> None:
        """Evaluate the average of `plans`, which is the centre of `proximal`."""
        self.plan = proximal.centre
        self._evaluate_plan(proximal)
        if self.bundles.integer.any():  # a rounded average may be far worse than one bundle's own plan
            own = np.unique(np.concatenate(self.run.comm.gather(plans)), axis=0)
            self._evaluate_plan(replace(proximal, centre=own[self.iterations // _CHECK_EVERY % len(own)]))

    def raise_bound(self, multipliers: Array) -> None:
        """The Lagrangian bound. It needs multipliers that average to zero, so rounding is taken out first."""
        bundles = self.bundles
        for tried in self._multipliers_to_try(multipliers):
            outcomes = bundles.map(Bundle.hedge, tried - bundles.mean(tried))
            if bundles.stop_among(outcomes) == "infeasible":
                self.stop = "infeasible"
                return
            bound = float(bundles.mean([outcome.bound for outcome in outcomes]))
            has_collapsed = bound == -math.inf or bound < self.bound - 1e3 * (self.cost - self.bound)
            if bound > self.bound:
                self.bound = bound
                self._best_multipliers = tried
            if not has_collapsed:
                return

    def check_termination(self, deviations: Array, move: Array) -> None:
        """Stop if the problem is shown to have no solution, or if the gap has stalled."""
        if self.stop:
            return
        if (gap := self.cost - self.bound) < 0.99 * self._progress[1]:
            self._progress = self.iterations, gap
        if self.cost == math.inf and self._proves_infeasible(deviations):
            self.stop = "infeasible"
        elif self.cost < math.inf and self.bound == -math.inf and self._proves_unbounded(move):
            self.stop = "unbounded"
        elif self.iterations - self._progress[0] >= max(_PATIENCE, self.iterations / 2):
            self.stop = "residual_test"

    def _evaluate_plan(self, proximal: Proximal) -> None:
        """A plan at which some recourse is infeasible moves to the nearest one that suits the worst bundle."""
        bundles = self.bundles
        plan = proximal.centre
        size = len(proximal.centre)
        with_bound = not size or self.iterations > self._progress[0] + _CHECK_EVERY
        for _ in range(_REPAIRS):
            plan = np.clip(np.where(bundles.integer, np.round(plan), plan), bundles.lower, bundles.upper)
            outcomes = bundles.map(
                lambda bundle, x: bundle.evaluate(x, with_bound), [plan] * len(bundles.mine)
            )
            if (stop := bundles.stop_among(outcomes)) is None:
                recourse = [each.point[size:] for each in outcomes if each.point is not None]
                cost = float(bundles.mean([each.cost for each in outcomes]))
                self.record(np.concatenate([plan, *recourse]), cost, -math.inf, self.stop)
                return
            if stop != "infeasible" or not size:
                self.stop = self.stop or (None if stop == "residual_test" else stop)
                return
            near = replace(proximal, centre=plan)
            failed = [b for b, each in zip(bundles.mine, outcomes, strict=True) if each.stop == "infeasible"]
            points = self.run.map(lambda bundle: bundle.nearest(near).point, failed)  # noqa: B023
            farthest = max((each[:size] for each in points if each is not None), key=near.value, default=plan)
            plan = max(self.run.comm.gather(farthest), key=near.value)
            if not near.value(plan):
                return

    def _multipliers_to_try(self, latest: Array) -> Iterator[Array]:
        """Where a variable is unbounded, multipliers that are a little too large give no bound at all."""
        bundles = self.bundles
        best = self._best_multipliers
        yield latest
        # Under these no bundle is paid for raising a variable that has no limit.
        costs = np.array([bundle.program.cost[: bundle.size] for bundle in bundles.mine])
        charged = np.maximum(costs + latest, 0)
        wanted = bundles.mean(costs)
        found = bundles.mean(charged)
        charged *= np.divide(wanted, found, out=np.zeros_like(found), where=found > 0)
        yield np.where(bundles.upper > _AS_IF_UNBOUNDED, charged - costs, latest)
        if self.bound > -math.inf:
            yield from (best + share * (latest - best) for share in (0.9, 0.5))

    def _proves_infeasible(self, deviations: Array) -> bool:
        """Deviations from the average add up to zero, so at a common plan x their products with x would too."""
        bundles = self.bundles
        largest = max(self.run.comm.gather(float(np.abs(deviations).max(initial=0))))
        if not largest:
            return False
        is_large = np.abs(deviations) > _LARGE_DEVIATION * largest
        excess = bundles.mean(is_large * deviations) / np.maximum(bundles.mean(is_large), TINY)
        outcomes = bundles.map(Bundle.lowest, is_large * (deviations - excess) / largest)
        sizes = [0.0 if o.point is None else np.abs(o.point[: len(bundles.lower)]).sum() for o in outcomes]
        return bool(
            bundles.mean([outcome.bound for outcome in outcomes]) > _PROOF * (1 + bundles.mean(sizes))
        )

    def _proves_unbounded(self, direction: Array) -> bool:
        """Whether a feasible plan may move along `direction` without end, and gets cheaper all the way."""
        bundles = self.bundles
        direction = direction / (np.abs(direction).max(initial=0) or 1.0)
        direction[np.abs(direction) < _STANDING_STILL] = 0
        outcomes = bundles.map(Bundle.slope_along, [direction] * len(bundles.mine))
        if bundles.stop_among(outcomes):
            return False
        pairs = zip(bundles.mine, outcomes, strict=True)
        sizes = [np.abs(b.program.cost) @ np.abs(o.point) for b, o in pairs if o.point is not None]
        return bool(bundles.mean([outcome.cost for outcome in outcomes]) < -_PROOF * bundles.mean(sizes))


def step_of(form: MatrixForm, parts: Sequence[Bounds], residuals: dict[str, float], **state: object) -> Step:
    """The step that the blocks add up to, with one plan for all ranks."""
    step = assemble(form, parts, residuals)
    bundles = parts[0].bundles
    if step.candidate is None:
        return step
    plan = bundles.run.comm.broadcast(step.candidate.plan)
    is_priced = bundles.is_even and step.candidate.cost < math.inf
    candidate = replace(step.candidate, plan=plan, is_priced=is_priced)
    return replace(step, candidate=candidate, state={"plan": plan, **state})
