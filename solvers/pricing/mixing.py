"""The cheapest second stage of a plan under expected rows, for the certificate."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.expected_rows import Tariff
from epistock.model.two_stage.problem import Problem
from epistock.model.two_stage.program import FEASIBILITY
from epistock.solvers.backend import Stop
from epistock.solvers.core.batch import Accuracy, Batch
from epistock.solvers.core.deadline import Deadline, DeadlineError
from epistock.solvers.core.evaluation import EVALUATION_GAP, Solved
from epistock.solvers.core.run import Run
from epistock.solvers.core.solutions import Solutions
from epistock.solvers.core.tie_breaking import fairest_at, served
from epistock.solvers.pricing.pools import Pool, Pricing, rows_of, tied_rows
from epistock.solvers.pricing.search import PriceSearch, Response

_GAP_SHARE = 0.02
"""The searches take this share of the gap asked for. Each further digit costs two passes."""
_FINEST_GAP = 1e-12
"""Rounding errors keep a search from coming closer."""
_PATIENCE_SECONDS = 0.2
"""How long after the deadline a batch may take to end by itself."""


class Mixed(NamedTuple):
    """The decisions of the batches in which expected rows appear."""

    solved: dict[Batch, Solved]
    """Each one's bound is its share of the mixture's expected cost."""
    error: float
    """By how much the mixture may be dearer than the best, over all ranks."""
    multipliers: Array
    is_raised: Array
    """By row, whether nothing meets it, so that the mixture keeps to a higher limit."""
    is_fair: bool


def mixed(
    problem: Problem,
    plan: Array,
    batches: Sequence[Batch],
    other_cost: Array,
    fair: bool,
    run: Run,
    deadline: Deadline,
) -> Mixed | Stop:
    """Meet each row, or come as near as the plan allows. This is collective.

    `other_cost` is what each of this rank's scenarios costs beside these batches.
    """
    pools = [
        Pool(rows, [(_places(batch), batch) for batch in batches if rows_of(problem, batch.stage)[0] in rows])
        for rows in tied_rows(problem, run.comm)
    ]
    gap = max(_GAP_SHARE * run.gap, _FINEST_GAP)
    other_cost = np.concatenate(run.comm.gather(other_cost))
    solved: dict[Batch, Solved] = {}
    multipliers = np.zeros(sum(len(pool.rows) for pool in pools))
    is_raised = np.zeros(len(multipliers), bool)
    error = 0.0
    is_fair = fair
    for together in [[pool] for pool in pools] if problem.is_risk_neutral else [pools]:
        pricing = Pricing(problem, together, problem.probability, run)
        search = pricing.start(other_cost)
        allowed = gap * max(1.0, abs(pricing.probability @ other_cost)) / len(pools)
        failure = pricing.finish(search, _solver(plan, gap, allowed, deadline), allowed, gap)
        if failure is not None or search.mixture.cost == np.inf:
            return _reason(failure, run, deadline)
        error += max(search.mixture.cost - search.bound, 0.0)
        multipliers[pricing.rows] = search.best.prices.multipliers
        is_raised[pricing.rows] = search.limit > pricing.limit
        parts = _Parts(pricing, search, plan, fair)
        jobs = [(n, *each) for n, pool in enumerate(together) for each in pool.batches]
        solved |= zip((job[2] for job in jobs), run.map(parts.combine, jobs), strict=True)
        is_fair &= parts.is_fair
    return Mixed(solved, error, multipliers, is_raised, is_fair)


def missed_rows(problem: Problem, usage: Array | float, run: Run) -> Array:
    """Whether each row is broken by more than rounding, given this rank's share of its expected `usage`."""
    assert problem.form.expected
    chance = problem.probability
    excess = run.comm.sum(usage - chance @ problem.form.expected.limit)
    return np.asarray(excess > FEASIBILITY * run.comm.sum(chance @ problem.expected_sizes))


class _Parts:
    """Puts the decisions of a search's mixture together, batch by batch."""

    def __init__(self, pricing: Pricing, search: PriceSearch, plan: Array, fair: bool) -> None:
        self.pricing = pricing
        self.search = search
        self.plan = plan
        self.is_fair = fair

    def combine(self, job: tuple[int, slice, Batch]) -> Solved:
        """Each response is made fair at its own prices, which changes neither its cost nor its usage."""
        pool, places, batch = job
        pricing = self.pricing
        state = batch.state_of(self.plan)
        decisions = np.zeros((len(batch.form.probability), batch.form.recourse_size))
        cost = 0.0
        is_wasteful = False
        for response, share in self._shares(pool, places, batch).items():
            if share.any():
                found: Solutions = response.solutions[batch]
                tariff = pricing.tariff(response.prices, *job)
                decisions += share[:, None] * self._fair(batch, state, found.decisions(), tariff, share > 0)
                cost += batch.form.probability @ (share * found.cost)
                is_wasteful |= bool((share * (1 - tariff.cost_weight)).any())
        decisions, holds = batch.verify(state, decisions)
        if not holds.all():
            return Solved(None, stop="residual_test")
        tariff = pricing.tariff(self.search.best.prices, *job)
        if not tariff.multipliers.all() and not self.is_fair:
            with suppress(DeadlineError):
                decisions = served(batch, state, decisions, tariff.usage)
        return Solved(decisions, cost, is_wasteful=is_wasteful)

    def _shares(self, pool: int, places: slice, batch: Batch) -> dict[Response, Array]:
        """The weights by scenario. Where two responses are the same, as they mostly are, the first takes both."""
        shares: dict[Response, Array] = {}
        for response, weights in self.search.mixture.weights.items():
            share = np.broadcast_to(weights, response.cost.shape)[pool, self.pricing.among_all(places)].copy()
            found: Solutions = response.solutions[batch]
            for earlier, taken in shares.items():
                other: Solutions = earlier.solutions[batch]
                assert found.usage is not None and other.usage is not None
                is_same = np.isclose(found.usage, other.usage, _FINEST_GAP, 0).all(axis=1)
                is_same &= np.isclose(found.cost, other.cost, _FINEST_GAP, 0)
                taken[is_same] += share[is_same]
                share[is_same] = 0
            shares[response] = share
        return shares

    def _fair(self, batch: Batch, state: Array, decisions: Array, tariff: Tariff, is_used: Array) -> Array:
        deadline = batch.run.must_return
        if self.is_fair:
            try:
                deadline.check()
                return deadline.wait_for(
                    lambda: fairest_at(batch, state, decisions, tariff, is_used), _PATIENCE_SECONDS
                )
            except DeadlineError:
                self.is_fair = False
        return decisions


def _places(batch: Batch) -> slice:
    assert isinstance(batch.scenarios, slice)
    return batch.scenarios


def _solver(
    plan: Array, gap: float, allowed: float, deadline: Deadline
) -> Callable[[Batch, Tariff], Solutions | None]:
    accuracy = Accuracy(min(gap / 10, EVALUATION_GAP), allowed / 10)

    def solve(batch: Batch, tariff: Tariff) -> Solutions | None:
        def respond() -> Solutions:
            return batch.respond(batch.state_of(plan), tariff, accuracy, deadline)

        try:
            deadline.check()
            found = respond() if batch.is_warm else deadline.wait_for(respond, _PATIENCE_SECONDS)
        except DeadlineError:
            return None
        return None if deadline() and not np.isfinite(found.cost).all() else found

    return solve


def _reason(failure: float | None, run: Run, deadline: Deadline) -> Stop:
    """Why a search has no mixture."""
    if failure == np.inf:
        return "infeasible"
    return next(filter(None, run.comm.gather(deadline())), "residual_test")
