"""The cheapest second stage for a given plan. The certificate and `evaluate` rest on it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.deliveries import Deliveries
from epistock.model.medical.problem import MedicalProblem
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.model.two_stage.problem import Feature, Problem
from epistock.solvers.backend import Stop
from epistock.solvers.core.run import Run, relative_gap

PRICING_GAP = 1e-9
KERNEL_FROM = 25_000
"""The scenario-hospital-supply-days of an LP above which the compiled kernel repays its loading."""
_KERNEL_FAILS_ABOVE = 1e-6
"""If the kernel cannot prove its deliveries this close to the cheapest, HiGHS prices the plan."""
_COLUMNS_PER_LP = 4000
"""Scenarios are independent once the plan is fixed. LPs of about this size are the fastest to solve."""


@dataclass(frozen=True, eq=False)
class Priced:
    """The recourse in one process's scenarios, and their share of a bound on the plan's cost."""

    recourse: Array | Deliveries | None
    bound: float = -math.inf
    stop: Stop | None = None
    """Why there is no recourse: infeasible or unbounded."""


def suits_kernel(problem: Problem) -> bool:
    """Whether the compiled kernel can take this problem, and HiGHS would need longer than it takes to load."""
    if not isinstance(problem, MedicalProblem) or problem.customize or Feature.KINKED in problem.features:
        return False
    cells = len(problem.scenarios) * math.prod(problem.instance.shape)
    return cells > (2_000 if Feature.NONLINEAR in problem.features else KERNEL_FROM)


def price(problem: Problem, plan: Array, run: Run) -> Priced:
    """Solve every scenario of `problem` with the first stage fixed at `plan`."""
    if isinstance(problem, MedicalProblem) and suits_kernel(problem):
        from epistock.solvers.network import dispatch

        gap = max(min(run.gap / 2, PRICING_GAP), 1e-13)
        deliveries, cost, bound = dispatch.price(problem, problem.storage_of(plan), run, gap)
        if relative_gap(cost, bound) <= _KERNEL_FAILS_ABOVE:
            return Priced(deliveries, bound)
    with run.timing("build"):
        form = problem.form
    return price_form(form, plan, run)


def price_form(form: MatrixForm, plan: Array, run: Run) -> Priced:
    """`price` for any matrix form, through HiGHS."""
    from epistock.solvers.highs.lp import Lp

    count = len(form.probability)
    recourse = np.empty((count, form.recourse_size))

    def solve(job: tuple[Block, Array]) -> tuple[float, Stop | None]:
        block, scenarios = job
        # Equal weights, so that an unlikely scenario is solved as well as a likely one.
        actual = block.form.select(scenarios)
        group = replace(actual, probability=np.ones(len(scenarios)))
        program = group.extensive(plan[block.plan_columns])
        # The plan's own rows are checked below, relative to their size. HiGHS would allow them no rounding.
        slack = np.where(np.arange(len(program.row_lower)) < group.is_plan_row.sum(), np.inf, 0)
        relaxed = replace(program, row_lower=program.row_lower - slack, row_upper=program.row_upper + slack)
        outcome = Lp(relaxed).solve_to(min(run.gap, PRICING_GAP))
        if outcome.point is None or not program.is_feasible(outcome.point):
            return -math.inf, outcome.stop or "infeasible"
        recourse[np.ix_(scenarios, block.recourse_columns)] = group.split(outcome.point)[1]
        cost = actual.extensive().value(outcome.point)
        return cost - actual.probability.max() * max(0.0, outcome.cost - outcome.bound), None

    jobs = [
        (block, scenarios)
        for block in form.blocks()
        for scenarios in np.array_split(
            np.arange(count), min(count, 1 + count * block.form.recourse_size // _COLUMNS_PER_LP)
        )
    ]
    bounds, stops = zip(*run.map(solve, jobs), strict=True)
    if any(stops):
        return Priced(None, stop="infeasible" if "infeasible" in stops else "unbounded")
    return Priced(recourse, sum(bounds))
