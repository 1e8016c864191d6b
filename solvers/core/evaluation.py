"""The cheapest second stage for a fixed plan: by the network kernels where they pay, otherwise by HiGHS."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.network import SecondStage
from epistock.model.two_stage.problem import Feature, Problem, Shortfalls
from epistock.solvers.backend import Stop
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.core.run import Run, even_slices

if TYPE_CHECKING:
    from epistock.solvers.network.subproblems import Subproblems

EVALUATION_GAP = 1e-9
KERNEL_FROM = 125_000
"""The second-stage variables of an LP, in all scenarios, above which the compiled kernels repay their loading."""
_NONLINEAR_KERNEL_FROM = 10_000
_COLUMNS_PER_LP = 4000
"""Scenarios are independent once the plan is fixed. LPs of about this size are the fastest to solve."""
_COLUMNS_PER_BATCH = 250_000
"""A batch of about this size stays in the cache."""
_LANES = 24, 128
"""The least and the most scenarios that the barrier method should take side by side."""


class Solved(NamedTuple):
    """A batch's verified recourse, and its share of a lower bound on the expected second-stage cost."""

    recourse: Array | None
    bound: float = -math.inf
    stop: Stop | None = None
    """Why there is no recourse."""
    is_trimmed: bool = False
    """Whether it is known to deliver nothing more, and nothing earlier, than its cost requires."""


def suits_kernel(problem: Problem) -> bool:
    """Whether the compiled kernels can take this problem, and HiGHS would need longer than they take to load."""
    form = problem.form
    is_large = len(form.probability) * form.recourse_size > (
        _NONLINEAR_KERNEL_FROM if form.convex else KERNEL_FROM
    )
    return is_large and network_obstacle(problem) is None


def network_obstacle(problem: Problem) -> str | None:
    """Why the compiled kernels cannot take this problem, or None."""
    if Feature.KINKED in problem.features:
        return f"it has {Feature.KINKED}"
    reasons = (part.obstacle for part in problem.second_stages)
    return next((f"its second stage is not a flow network, since {why}" for why in reasons if why), None)


def subproblems_of(problem: Problem, part: SecondStage, run: Run) -> "Subproblems":
    """The network subsolver of `part`. From the first call on, this run evaluates every plan with it."""
    from epistock.solvers.network.subproblems import Subproblems

    if part not in run.subproblems:
        run.subproblems.setdefault(part, Subproblems(part.network, part.block.form, problem.verify))
    found: Subproblems = run.subproblems[part]
    return found


@dataclass(eq=False)
class Batch:
    """Consecutive scenarios of one part at a fixed plan: the unit of work for a thread."""

    problem: Problem
    part: SecondStage
    scenarios: slice
    plan: Array
    """The part's own first-stage columns."""
    shortfalls: Shortfalls | None
    on_network: bool

    @cached_property
    def form(self) -> MatrixForm:
        return self.part.block.form.select(self.scenarios)

    def verify(self, recourse: Array) -> tuple[Array, Array]:
        """`recourse` repaired as far as is easy, and whether each scenario's is then feasible."""
        return self.problem.verify(self.form, self.plan, recourse)

    def costs(self, recourse: Array) -> Array:
        """Each scenario's second-stage cost."""
        return self.form.objective(np.zeros_like(self.plan), recourse)

    def solve(self, run: Run, deadline: Deadline) -> Solved:
        """The cheapest recourse. HiGHS takes over where a kernel fails, or finds no solution: it can prove that."""
        solved = (
            self._by_network(run, max(min(run.gap / 2, EVALUATION_GAP), 1e-13), deadline)
            if self.on_network
            else None
        )
        if solved is None or solved.recourse is None:
            solved = by_highs(self.form, self.plan, run, deadline)
        if solved.recourse is None:
            return solved
        recourse, holds = self.verify(solved.recourse)
        return solved._replace(recourse=recourse) if holds.all() else Solved(None, stop="residual_test")

    def _by_network(self, run: Run, gap: float, deadline: Deadline) -> Solved | None:
        from epistock.solvers.network.simplex import OPTIMAL

        subproblems = subproblems_of(self.problem, self.part, run)
        found = subproblems.solve(self.plan, self.scenarios, gap, deadline)
        if (found.status != OPTIMAL).any():
            return None
        bound = float(self.form.probability @ (found.intercept + found.slope @ self.plan))
        recourse, trimmed = found.recourse(), None
        if self.shortfalls and not self.form.convex:
            trimmed, surplus = recourse, self.shortfalls.surplus
            if recourse[:, surplus].any():
                weights = np.bincount(surplus, minlength=self.form.recourse_size)
                trimmed = subproblems.break_ties(self.plan, self.scenarios, found, weights)
        return Solved(recourse, bound) if trimmed is None else Solved(trimmed, bound, is_trimmed=True)


def expected_cost(problem: Problem, plan: Array, parts: Sequence[SecondStage], run: Run, gap: float) -> float:
    """An estimate of the second-stage cost of some parts, which are networks, in this rank's scenarios."""

    def solve(batch: Batch) -> float:
        found = subproblems_of(problem, batch.part, run).solve(
            batch.plan, batch.scenarios, gap, run.must_return
        )
        return math.inf if found.status.any() else float(batch.form.probability @ found.cost)

    return sum(run.map(solve, batches(problem, plan, run, parts)))


def batches(
    problem: Problem, plan: Array, run: Run, parts: Sequence[SecondStage] = (), for_barrier: bool = False
) -> list[Batch]:
    """All scenarios of these parts, or of all parts."""
    count, is_suited, found = len(problem.probability), suits_kernel(problem), []
    parts = parts or problem.second_stages
    for part in parts:
        # A run that is out of time may not have loaded the kernels yet.
        kernels = run.subproblems.get(part)
        on_network = is_suited or (kernels is not None and (kernels.is_warm or not run.must_stop()))
        form = part.block.form
        size = (_COLUMNS_PER_BATCH if on_network else 4 * _COLUMNS_PER_LP) / max(1, form.recourse_size)
        if for_barrier or (on_network and form.convex):
            size = np.clip(size, *_LANES)
        shares = even_slices(count, max(math.ceil(count / size), math.ceil(run.workers / len(parts))))
        own = plan[part.block.plan_columns], problem.shortfalls and problem.shortfalls.within(part.block)
        found += [Batch(problem, part, scenarios, *own, on_network) for scenarios in shares]
    return found


def by_highs(form: MatrixForm, plan: Array, run: Run, deadline: Deadline | None = None) -> Solved:
    """The cheapest recourse in every scenario of a form that has no rows about the plan alone."""
    from epistock.solvers.highs.lp import Lp

    deadline = deadline or run.must_return
    count, size, bound = len(form.probability), form.plan_size, 0.0
    recourse = np.empty((count, form.recourse_size))
    # Branch and bound does best on one scenario at a time, and is slow to close a gap that nobody asked for.
    is_integer = form.integer[size:].any()
    gap = run.gap / 2 if is_integer else min(run.gap, EVALUATION_GAP)
    groups = count if is_integer else min(count, 1 + recourse.size // _COLUMNS_PER_LP)
    for scenarios in np.array_split(np.arange(count), groups):
        deadline.check()
        actual = form.select(scenarios)
        outcome = Lp(actual.unweighted().extensive(plan), deadline).solve_to(gap)
        if outcome.point is None:
            return Solved(None, stop=outcome.stop or "residual_test")
        recourse[scenarios] = actual.split(outcome.point)[1]
        bound += actual.probability @ actual.objective(np.zeros(size), recourse[scenarios])
        bound -= actual.probability.max() * max(0.0, outcome.cost - outcome.bound)
    return Solved(recourse, bound)
