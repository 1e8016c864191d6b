"""The subsolver for a second stage that is a flow network: the compiled kernels."""

import math

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.program import FEASIBILITY
from epistock.solvers.benders.cuts import Solutions
from epistock.solvers.benders.highs_subsolver import HighsSubsolver
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.network.simplex import INFEASIBLE, OPTIMAL
from epistock.solvers.network.subproblems import Subproblems


def solve_on_network(
    subproblems: Subproblems, scenarios: Array | slice, plan: Array, gap: float, must_stop: Deadline
) -> tuple[Solutions, int]:
    """The scenarios' solutions, and how many of them had to be left to HiGHS.

    Those are the ones on which a kernel fails, and those that are unbounded or only just infeasible.
    """
    found = subproblems.solve(plan, scenarios, gap, must_stop)
    solutions = Solutions(found.cost, found.intercept, found.slope)
    if (found.status == OPTIMAL).all():
        return solutions, 0
    with np.errstate(invalid="ignore"):
        size = np.abs(found.intercept) + np.abs(found.slope) @ np.abs(plan)
        is_violated = found.intercept + found.slope @ plan > FEASIBILITY * size
    is_cut_off = (found.status == INFEASIBLE) & is_violated
    solutions.cost[is_cut_off] = math.inf
    if len(rest := np.flatnonzero(~is_cut_off & (found.status != OPTIMAL))):
        accuracy = gap * np.abs(found.cost[np.isfinite(found.cost)]).min(initial=1.0)
        form = subproblems.form.select(scenarios).select(rest)
        again = HighsSubsolver(form).solve(plan, accuracy, must_stop)
        solutions.cost[rest], solutions.intercept[rest], solutions.slope[rest] = again[:3]
    return solutions, len(rest)
