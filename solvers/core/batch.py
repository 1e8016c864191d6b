"""The one evaluator of a second stage. It serves the certificate, `benders` and the public `Recourse`.

Its input is the state that the scenarios start from: the values of the first-stage columns that the stage depends on.
The network kernels solve what they can, and HiGHS the rest.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.expected_rows import Tariff
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.network import SecondStage
from epistock.model.two_stage.problem import Problem, Shortfalls
from epistock.model.two_stage.program import FEASIBILITY
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.core.evaluation import EVALUATION_GAP, Solved, by_highs, subproblems_of
from epistock.solvers.core.run import Run
from epistock.solvers.core.solutions import Solutions

if TYPE_CHECKING:
    from epistock.solvers.highs.scenarios import HighsSubsolver
    from epistock.solvers.network.subproblems import Subproblems

_FINEST_GAP = 1e-13
"""The barrier method comes no closer than this in double precision."""


class Accuracy(NamedTuple):
    """How far a cost with nonlinear penalties may be off. Linear ones are always exact."""

    relative: float
    """For the barrier method."""
    absolute: float
    """For the tangents in HiGHS, on average over the scenarios."""


class Batch:
    """Some scenarios of one second stage: the unit of work for a thread. It keeps its warm starts."""

    def __init__(
        self, problem: Problem, stage: SecondStage, scenarios: Array | slice, on_network: bool, run: Run
    ) -> None:
        self.problem = problem
        self.stage = stage
        self.scenarios = scenarios
        self.on_network = on_network
        self.run = run
        self._subsolver: HighsSubsolver | None = None
        self._priced_subsolver: HighsSubsolver | None = None

    @cached_property
    def form(self) -> MatrixForm:
        """The stage in these scenarios."""
        return self.stage.block.form.select(self.scenarios)

    @cached_property
    def shortfalls(self) -> Shortfalls | None:
        """The problem's, by their places among the stage's columns."""
        return self.problem.shortfalls and self.problem.shortfalls.within(self.stage.block)

    @property
    def kernels(self) -> "Subproblems":
        """The network subsolver, which all batches of the stage share in one run."""
        return subproblems_of(self.problem, self.stage, self.run)

    @property
    def is_warm(self) -> bool:
        """Whether the network simplex is loaded and has trees to start from, so that a solve takes moments."""
        return self.on_network and self.stage in self.run.subproblems and self.kernels.is_warm

    def state_of(self, plan: Array) -> Array:
        """The part of the whole plan that this stage depends on."""
        return plan[self.stage.block.plan_columns]

    def solve(self, state: Array, accuracy: Accuracy, deadline: Deadline) -> Solutions:
        """Each scenario's cost, cut and decisions. The stage must be continuous."""
        if self.on_network:
            return self._solve_on_network(state, accuracy.relative, deadline)
        self._subsolver = self._subsolver or _highs_subsolver(self.form)
        return self._subsolver.solve(state, accuracy.absolute, deadline)

    def respond(self, state: Array, tariff: Tariff, accuracy: Accuracy, deadline: Deadline) -> Solutions:
        """`solve` with the charges of a tariff. The cuts include them, and the costs do not."""
        if self.on_network:
            found = self._solve_on_network(state, accuracy.relative, deadline, tariff)
        else:
            form = self.form.priced(tariff.prices, tariff.cost_weight)
            is_reweighted = form.convex and not tariff.cost_weight.all()  # its tangents would be of no use
            if self._priced_subsolver and not is_reweighted:
                self._priced_subsolver.reprice(form)
            elif not is_reweighted:
                self._priced_subsolver = _highs_subsolver(form)
            subsolver = _highs_subsolver(form) if is_reweighted else self._priced_subsolver
            assert subsolver
            found = subsolver.solve(state, accuracy.absolute, deadline)
        if not np.isfinite(found.cost).all():
            return found
        bound = found.intercept + found.slope @ state
        if found.usage is not None and tariff.cost_weight.all():
            cost = found.cost - (tariff.multipliers * found.usage).sum(axis=1)
            return found._replace(cost=cost, bound=bound)
        decisions = found.decisions()
        return found._replace(cost=self.costs(decisions), usage=decisions @ tariff.usage.T, bound=bound)

    def solve_along(self, ray: Array, deadline: Deadline) -> Solutions:
        """The slope of each scenario's cost far out along a direction of the state, and cuts that have it."""
        return _highs_subsolver(self.form, along_ray=True).solve(ray, 0.0, deadline)

    def decide(self, state: Array, deadline: Deadline) -> Solved:
        """The cheapest decisions, verified, for any stage. Without cuts, HiGHS can take many scenarios at once."""
        solved = self._decide_on_network(state, deadline) if self.on_network else None
        solved = solved or by_highs(self.form, state, self.run, deadline)
        if solved.recourse is None:
            return solved
        recourse, holds = self.verify(state, solved.recourse)
        return solved._replace(recourse=recourse) if holds.all() else Solved(None, stop="residual_test")

    def verify(self, state: Array, decisions: Array) -> tuple[Array, Array]:
        """`decisions` repaired as far as is easy, and whether each scenario's are then feasible."""
        return self.problem.verify(self.form, state, decisions)

    def costs(self, decisions: Array) -> Array:
        """Each scenario's second-stage cost."""
        return self.form.objective(np.zeros(self.form.plan_size), decisions)

    def repriced(self, stage: SecondStage) -> "Batch":
        """The same scenarios of a `stage` from `repriced_stage`. They take over this batch's warm starts."""
        on_network = self.on_network and stage.obstacle is None
        batch = Batch(self.problem, stage, self.scenarios, on_network, self.run)
        if self._subsolver:
            batch._subsolver = self._subsolver
            batch._subsolver.reprice(batch.form)
        return batch

    def _solve_on_network(
        self, state: Array, gap: float, deadline: Deadline, tariff: Tariff | None = None
    ) -> Solutions:
        """HiGHS gets the scenarios on which a kernel fails, and those that are unbounded or only just infeasible."""
        from epistock.solvers.network.simplex import INFEASIBLE, OPTIMAL

        flows = self.kernels.solve(state, self.scenarios, gap, deadline, tariff)
        found = Solutions(flows.cost, flows.intercept, flows.slope, flows.recourse)
        if (flows.status == OPTIMAL).all():
            return found._replace(usage=flows.usage)
        with np.errstate(invalid="ignore"):
            size = np.abs(found.intercept) + np.abs(found.slope) @ np.abs(state)
            is_violated = found.intercept + found.slope @ state > FEASIBILITY * size
        is_cut_off = (flows.status == INFEASIBLE) & is_violated
        found.cost[is_cut_off] = math.inf
        rest = np.flatnonzero(~is_cut_off & (flows.status != OPTIMAL))
        if not len(rest):
            return found
        accuracy = gap * np.abs(found.cost[np.isfinite(found.cost)]).min(initial=1.0)
        form = self.form.priced(tariff.prices, tariff.cost_weight) if tariff else self.form
        again = _highs_subsolver(form.select(rest)).solve(state, accuracy, deadline)
        found.cost[rest] = again.cost
        found.intercept[rest] = again.intercept
        found.slope[rest] = again.slope

        def decisions() -> Array:
            table = flows.recourse()
            table[rest] = again.decisions()
            return table

        return found._replace(decisions=decisions, highs_count=len(rest))

    def _decide_on_network(self, state: Array, deadline: Deadline) -> Solved | None:
        """None unless every scenario is solved. HiGHS then takes over, since it can prove that one has no solution."""
        from epistock.solvers.network.simplex import OPTIMAL

        gap = max(min(self.run.gap / 2, EVALUATION_GAP), _FINEST_GAP)
        found = self.kernels.solve(state, self.scenarios, gap, deadline)
        if (found.status != OPTIMAL).any():
            return None
        bound = float(self.form.probability @ (found.intercept + found.slope @ state))
        recourse = found.recourse()
        if not self.shortfalls or self.form.convex:
            return Solved(recourse, bound)
        surplus = self.shortfalls.surplus
        if not recourse[:, surplus].any():
            return Solved(recourse, bound, is_trimmed=True)
        weights = np.bincount(surplus, minlength=self.form.recourse_size)
        trimmed = self.kernels.break_ties(state, self.scenarios, found, weights)
        return Solved(recourse, bound) if trimmed is None else Solved(trimmed, bound, is_trimmed=True)


def repriced_stage(problem: Problem, stage: SecondStage, costs: Array, run: Run) -> SecondStage:
    """`stage` with other linear costs of its decisions, as scenario x column or one row for all scenarios.

    The run's kernels for `stage` give their trees to the new one, and are dropped.
    """
    form = stage.block.form
    # The plan's own cost is no part of a second stage.
    table = np.hstack([np.zeros((len(costs), form.plan_size)), costs])
    form = replace(form, cost=np.broadcast_to(table, form.cost.shape))
    changed = replace(stage, block=replace(stage.block, form=form))
    earlier = run.subproblems.pop(stage, None)
    if earlier and changed.obstacle is None:
        subproblems_of(problem, changed, run).start_from(earlier)
    return changed


def _highs_subsolver(form: MatrixForm, along_ray: bool = False) -> "HighsSubsolver":
    from epistock.solvers.highs.scenarios import HighsSubsolver

    return HighsSubsolver(form, along_ray)
