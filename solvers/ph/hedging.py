"""Progressive hedging on one block: mpi-sppy's iteration, and the bound and the plan that follow from it."""

import math
from collections.abc import Iterator

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import Block
from epistock.solvers.core.blocks import Part
from epistock.solvers.ph.bundling import Bundles
from epistock.solvers.ph.host import Host
from epistock.solvers.ph.proximal import Proximal
from epistock.solvers.ph.rho_update import Iterate, Pace

_CHECK_EVERY = 3
"""Pricing and bounding each cost as much as an iteration, so after the first few they are done less often."""

_PATIENCE = 100
"""A block gives up if its gap has not shrunk by a hundredth in this many iterations, or in half of all."""


class Hedging(Part):
    """`cost` and `bound` are over all ranks, and `point` is this rank's. Every method is collective."""

    host: Host
    pace: Pace

    def __init__(self, block: Block, bundles: Bundles) -> None:
        super().__init__(block)
        self.bundles, self.run = bundles, bundles.run
        size = block.form.plan_size
        self.latest = Iterate(np.clip(0.0, bundles.lower, bundles.upper), np.zeros((len(bundles.mine), size)))
        self.spread, self.move = np.zeros((2, size))
        """The bundles' standard deviation around the average, and the average's last step."""
        self.iterations = 0
        self._start, self._best_multipliers = self.latest, self.latest.multipliers
        self._progress = 0, math.inf

    def iterate(self) -> None:
        """One iteration, or as much of it as the limits allow."""
        bundles, is_first = self.bundles, self.iterations == 0
        if is_first and self._is_over_before_it_starts():
            return
        if is_first:
            with self.run.timing("build"):
                self.host = Host(bundles.mine, self.latest.average, self.run, bundles.map)
        outcomes = self.host.begin() if is_first else self.host.hedge(self.pace.reach)
        # A bundle that is unbounded by itself proves nothing: the others may hold the plan back.
        if (stop := bundles.stop_among(outcomes)) not in (None, "unbounded"):
            self.stop = stop
            return
        self.iterations += 1
        self._average()
        if is_first:
            self.pace = Pace(
                self.latest.average, self.spread, self._unit_costs(), self.run.options, bundles.mean
            )
            self.bound = float(bundles.mean([outcome.bound for outcome in outcomes]))
            self._price()
            self.pace.temper(self.cost - self.bound, self.spread)
        self._move_multipliers()
        is_last = self.iterations == self.run.options.max_iterations
        if is_last or self.iterations <= _CHECK_EVERY or self.iterations % _CHECK_EVERY == 0:
            if not is_first:
                self._price()
                self._raise_bound()
            self._judge()

    def _is_over_before_it_starts(self) -> bool:
        bundles, (nothing, multipliers) = self.bundles, self.latest
        if (bundles.lower > bundles.upper).any():
            self.stop = "infeasible"
        elif not len(nothing):  # there is no first stage to agree on
            point, cost, stop = bundles.price(nothing, Proximal(nothing, nothing, nothing))
            self.record(point, cost, bundles.bound(multipliers), stop or "residual_test")
        else:
            self.stop = next(filter(None, self.run.comm.gather(self.run.must_stop())), None)
        return self.stop is not None

    def _average(self) -> None:
        self.host.Compute_Xbar()
        # MPI does not promise every rank the same last digit of a sum, and decisions hang on it.
        average = self.run.comm.broadcast(self.host.average)
        self.spread = np.sqrt(self.bundles.mean((self.host.plans - average) ** 2))
        self.latest = self.latest._replace(average=average)
        if self.iterations > 1:
            self.move = average - self._start.average

    def _move_multipliers(self) -> None:
        """By rho times each bundle's deviation from the average."""
        host = self.host
        host.set_rho(self.pace.rho)
        host.Update_W(verbose=False)
        self.latest = self.latest._replace(multipliers=host.multipliers)
        self._start = self.pace.next_start(self._start, self.latest, self.spread)
        host.set_rho(self.pace.rho)
        host.move_to(*self._start)

    def _unit_costs(self) -> Array:
        """What a unit of each first-stage variable costs. One that is free takes a typical cost."""
        form, comm = self.block.form, self.run.comm
        costs = comm.sum(form.probability @ np.abs(form.cost[:, : form.plan_size]))
        others = costs if costs.any() else np.abs(comm.broadcast(form.cost[0]))
        typical = np.median(others[others > 0]) if others.any() else 1.0
        return np.where(costs > 1e-6 * typical, costs, typical)

    def _price(self) -> None:
        plans = [self.latest.average]
        if self.bundles.integer.any():  # a rounded average may be far worse than one bundle's own plan
            own = np.unique(np.concatenate(self.run.comm.gather(self.host.plans)), axis=0)
            plans.append(own[self.iterations // _CHECK_EVERY % len(own)])
        for plan in plans:
            point, cost, stop = self.bundles.price(plan, Proximal(plan, self.pace.rho, self.pace.reach))
            is_about_this_plan = stop == "infeasible"
            self.record(point, cost, -math.inf, self.stop or (None if is_about_this_plan else stop))

    def _raise_bound(self) -> None:
        for tried in self._multipliers_to_try():
            bound = self.bundles.bound(tried)
            has_collapsed = bound == -math.inf or bound < self.bound - 1e3 * (self.cost - self.bound)
            if bound > self.bound:
                self.bound, self._best_multipliers = bound, tried
            if not has_collapsed:
                return

    def _multipliers_to_try(self) -> Iterator[Array]:
        """Where a variable is unbounded, multipliers that are a little too large give no bound at all."""
        latest, best = self.latest.multipliers, self._best_multipliers
        yield latest
        yield self.bundles.without_rewards(latest)
        if self.bound > -math.inf:
            yield from (best + share * (latest - best) for share in (0.9, 0.5))

    def _judge(self) -> None:
        """Stop if the problem is shown to have no solution, or if the gap has stalled."""
        if self.stop:
            return
        gap = self.cost - self.bound
        if gap < 0.99 * self._progress[1]:
            self._progress = self.iterations, gap
        if self.cost == math.inf and self.bundles.cannot_agree(self.host.plans - self.latest.average):
            self.stop = "infeasible"
        elif self.cost < math.inf and self.bound == -math.inf and self.bundles.falls_forever(self.move):
            self.stop = "unbounded"
        elif self.iterations - self._progress[0] >= max(_PATIENCE, self.iterations / 2):
            self.stop = "residual_test"
