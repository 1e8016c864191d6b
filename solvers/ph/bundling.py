"""All the bundles of one block, over all ranks, and what they can prove together."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.solvers.backend import Stop
from epistock.solvers.core.run import Run
from epistock.solvers.highs.lp import Outcome
from epistock.solvers.ph.bundle import Bundle
from epistock.solvers.ph.proximal import Proximal

T = TypeVar("T")

_REPAIRS = 10


class Bundles:
    """Every method but `map` is collective, and gives all ranks the same answer."""

    def __init__(self, form: MatrixForm, groups: Sequence[Array], run: Run, uses_ipopt: bool) -> None:
        self.form, self.run, self.uses_ipopt = form, run, uses_ipopt
        self.mine = [Bundle(form, scenarios, run, uses_ipopt) for scenarios in groups]
        self.probability = np.array([bundle.probability for bundle in self.mine])
        lows, highs = zip(*run.comm.gather(form.plan_bounds), strict=True)
        self.lower, self.upper = np.max(lows, axis=0), np.min(highs, axis=0)
        self.integer = np.any(run.comm.gather(form.integer[: form.plan_size]), axis=0)
        self._is_cold = True

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """`function` of one item for each bundle."""
        if self.uses_ipopt:  # its linear solver cannot run in two threads
            return [function(item) for item in items]
        if not self._is_cold:
            return self.run.map(function, items)
        # Scenarios are alike, so the first bundle's basis spares the others most of their first solve.
        self._is_cold, first, leader = False, function(items[0]), self.mine[0]
        for bundle in self.mine[1:]:
            if leader.bases and bundle.program.matrix.shape == leader.program.matrix.shape:
                bundle.bases.update(leader.bases)
        return [first, *self.run.map(function, items[1:])]

    def mean(self, values: Any) -> Any:
        """The expectation of one value, or one row, for each of this rank's bundles."""
        return self.run.comm.sum(self.probability @ np.asarray(values))

    def stop_among(self, outcomes: Sequence[Outcome]) -> Stop | None:
        """The gravest reason for which any bundle on any rank has no answer."""
        found = set().union(*self.run.comm.gather({outcome.stop for outcome in outcomes}))
        order: list[Stop] = ["infeasible", "interrupted", "time_limit", "unbounded"]
        return next((stop for stop in order if stop in found), None)

    def bound(self, multipliers: Array) -> float:
        """The Lagrangian bound. It needs multipliers that average to zero, so rounding is taken out first."""
        pairs = list(zip(self.mine, multipliers - self.mean(multipliers), strict=True))
        return float(self.mean([outcome.bound for outcome in self.map(lambda p: p[0].relax(p[1]), pairs)]))

    def without_rewards(self, multipliers: Array) -> Array:
        """Multipliers near these under which no bundle is paid for raising a variable that has no limit."""
        costs = np.array([bundle.program.cost[: len(self.upper)] for bundle in self.mine])
        charged = np.maximum(costs + multipliers, 0)
        wanted, found = self.mean(costs), self.mean(charged)
        charged *= np.divide(wanted, found, out=np.zeros_like(found), where=found > 0)
        return np.where(self.upper > 1e9, charged - costs, multipliers)

    def price(self, plan: Array, proximal: Proximal) -> tuple[Array | None, float, Stop | None]:
        """This rank's point of the extensive form at `plan`, its expected cost, and why there is none.

        A plan at which some recourse is infeasible moves to the nearest one that suits the worst bundle.
        """
        for _ in range(_REPAIRS):
            plan = np.clip(np.where(self.integer, np.round(plan), plan), self.lower, self.upper)
            outcomes = self.map(lambda bundle: bundle.price(plan), self.mine)  # noqa: B023
            stop = self.stop_among(outcomes)
            if stop is None:
                recourse = [outcome.point[len(plan) :] for outcome in outcomes]
                return np.concatenate([plan, *recourse]), float(self.mean([o.cost for o in outcomes])), None
            failed = [
                b for b, outcome in zip(self.mine, outcomes, strict=True) if outcome.stop == "infeasible"
            ]
            moved = self._repair(failed, replace(proximal, centre=plan)) if stop == "infeasible" else None
            if moved is None:
                break
            plan = moved
        return None, math.inf, stop

    def cannot_agree(self, deviations: Array) -> bool:
        """Whether these deviations from the average prove that no plan suits every bundle.

        They average to zero, so at a common plan x their products with x would too.
        """
        largest = max(self.run.comm.gather(float(np.abs(deviations).max(initial=0))))
        if not largest:
            return False
        directions = (deviations - self.mean(deviations)) / largest
        outcomes = self.map(
            lambda pair: pair[0].lowest(pair[1]), list(zip(self.mine, directions, strict=True))
        )
        sizes = [0.0 if o.point is None else np.abs(o.point[: len(self.lower)]).sum() for o in outcomes]
        return bool(self.mean([outcome.bound for outcome in outcomes]) > 1e-6 * (1 + self.mean(sizes)))

    def falls_forever(self, direction: Array) -> bool:
        """Whether a feasible plan may move along `direction` without end, and gets cheaper all the way."""
        direction = direction / (np.abs(direction).max(initial=0) or 1.0)
        direction[np.abs(direction) < 1e-6] = 0
        outcomes = self.map(lambda bundle: bundle.rate(direction), self.mine)
        if self.stop_among(outcomes):
            return False
        rates = np.array([outcome.cost for outcome in outcomes])
        sizes = [np.abs(b.program.cost) @ np.abs(o.point) for b, o in zip(self.mine, outcomes, strict=True)]
        return bool(self.mean(rates) < -1e-6 * self.mean(sizes))

    def _repair(self, failed: Sequence[Bundle], proximal: Proximal) -> Array | None:
        points = [outcome.point for outcome in self.run.map(lambda bundle: bundle.nearest(proximal), failed)]
        plans = [point[: len(self.lower)] for point in points if point is not None]

        def distance(plan: Array) -> float:
            return float(proximal.rho @ (plan - proximal.centre) ** 2)

        farthest = self.run.comm.gather(max(plans, key=distance, default=proximal.centre))
        plan = max(farthest, key=distance)
        return plan if distance(plan) else None
