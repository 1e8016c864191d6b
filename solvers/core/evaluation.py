"""When a second stage suits the network kernels, and its solution from scratch in HiGHS."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.network import SecondStage
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Stop
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.core.run import Run

if TYPE_CHECKING:
    from epistock.solvers.network.subproblems import Subproblems

EVALUATION_GAP = 1e-9
"""The relative error of a plan's cost: as small as the violation that a row may have."""
KERNEL_FROM = 125_000
"""The second-stage variables of an LP, in all scenarios, above which the compiled kernels repay their loading."""
_NONLINEAR_KERNEL_FROM = 10_000
"""The same with a nonlinear penalty, for which HiGHS needs many rounds of tangents."""
PASSES_OF_A_SEARCH = 10
"""With expected rows, a plan's scenarios are solved about this many times."""
COLUMNS_PER_LP = 4000
"""Scenarios are independent once the plan is fixed. LPs of about this size are the fastest to solve."""


class Solved(NamedTuple):
    """A batch's verified recourse, and its share of a lower bound on the expected second-stage cost."""

    recourse: Array | None
    bound: float = -math.inf
    stop: Stop | None = None
    """Why there is no recourse."""
    is_trimmed: bool = False
    """Whether it is known to deliver nothing more, and nothing earlier, than its cost requires."""
    is_wasteful: bool = False
    """Whether it was found without regard to cost in some scenario."""


def suits_kernel(problem: Problem) -> bool:
    """Whether the compiled kernels can take this problem, and HiGHS would need longer than they take to load."""
    form = problem.form
    passes = PASSES_OF_A_SEARCH if form.expected else 1
    is_large = passes * len(form.probability) * form.recourse_size > (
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


def by_highs(form: MatrixForm, plan: Array, run: Run, deadline: Deadline | None = None) -> Solved:
    """The cheapest recourse in every scenario of a form that has no rows about the plan alone."""
    from epistock.solvers.highs.lp import Lp

    deadline = deadline or run.must_return
    count = len(form.probability)
    size = form.plan_size
    bound = 0.0
    recourse = np.empty((count, form.recourse_size))
    # Branch and bound does best on one scenario at a time, and is slow to close a gap that nobody asked for.
    is_integer = form.integer[size:].any()
    gap = run.gap / 2 if is_integer else min(run.gap, EVALUATION_GAP)
    groups = count if is_integer else min(count, 1 + recourse.size // COLUMNS_PER_LP)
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
