"""The scenarios of any continuous second stage in HiGHS, solved again and again, with a check of each answer."""

import math
from collections.abc import Callable
from dataclasses import replace

import highspy
import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.batched import is_feasible, lagrangian_cuts
from epistock.model.two_stage.matrix_form import MatrixForm, distinct, varies
from epistock.model.two_stage.program import FEASIBILITY, recession
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.core.solutions import Solutions
from epistock.solvers.highs.lp import Basis, Lp, Outcome
from epistock.solvers.highs.session import Status, run_highs

_GAP = 1e-10
"""A linear scenario is solved again, from scratch, if its cut is relatively further than this below its cost."""
_CUT_ROUNDING = 1e-14
"""The rounding error of a cut's value, as a share of its terms."""
_CLEAR_VIOLATION = 10 * FEASIBILITY
"""A feasibility cut must exclude the plan by this share of its terms, or the master would propose it again."""


class HighsSubsolver:
    """Some scenarios of a second stage. With `along_ray`, a plan is a direction and a cost is a slope along it."""

    def __init__(self, form: MatrixForm, along_ray: bool = False) -> None:
        self.along_ray = along_ray
        self.form = _without_plan(form)
        self.solved_form = recession(self.form) if along_ray else self.form
        self.method = InOneLp(self.form) if self.solved_form.convex else InTurn(self.solved_form)

    def reprice(self, form: MatrixForm) -> None:
        """Take the linear costs of `form`, which is otherwise the same. The warm starts stay."""
        self.form = self.solved_form = _without_plan(form)
        self.method.reprice(self.form)

    def solve(self, plan: Array, accuracy: float, deadline: Deadline) -> Solutions:
        """Solve every scenario from its last basis. Those whose answers fail the checks are solved from scratch."""
        form = self.solved_form
        answers = Answers(form)
        self.method.solve(answers, plan, accuracy, deadline)
        found = self._solutions(answers)
        doubtful = np.flatnonzero(~self._is_proved(answers, found, plan))
        if not len(doubtful):
            return found
        is_unbounded = np.zeros(len(found.cost), bool)
        for scenario in doubtful[:, None]:
            if deadline():
                break
            outcome = Lp(form.select(scenario).unweighted().extensive(plan), deadline).solve_to(_GAP)
            answers.take(scenario, outcome)
            is_unbounded[scenario] = outcome.stop == "unbounded"
        found = self._solutions(answers)
        found.cost[is_unbounded] = -math.inf
        found.intercept[is_unbounded] = -math.inf
        return found

    def _is_proved(self, answers: "Answers", found: Solutions, plan: Array) -> Array:
        """Whether each scenario has a feasible point that its cut touches, or a cut that excludes the plan."""
        form = self.solved_form
        is_cut = np.isfinite(found.intercept)
        intercept = np.where(is_cut & (not self.along_ray), found.intercept, 0)
        value = np.where(is_cut, intercept + found.slope @ plan, np.nan)
        size = np.abs(intercept) + np.abs(found.slope) @ np.abs(plan)
        is_optimal = is_feasible(form, plan, found.decisions())
        if not form.convex:
            is_optimal &= (
                found.cost - value <= _GAP * np.maximum(1, np.abs(found.cost)) + _CUT_ROUNDING * size
            )
        return np.where(answers.is_solved, is_optimal, value > _CLEAR_VIOLATION * size)

    def _solutions(self, answers: "Answers") -> Solutions:
        """Optimality cuts are the Lagrangians. Feasibility cuts are those of a Farkas ray, without the costs."""
        form = self.form
        decisions = answers.points[:, form.plan_size :]
        cost = form.objective(np.zeros(form.plan_size), decisions)
        intercept, slope = lagrangian_cuts(form, answers.duals, answers.points)
        failed = np.flatnonzero(~answers.is_solved)
        if len(failed):
            rows = form.select(failed)
            rows = replace(rows, constant=0 * rows.constant, cost=0 * rows.cost, convex=())
            cost[failed] = math.inf
            intercept[failed], slope[failed] = lagrangian_cuts(
                rows, answers.duals[failed], answers.points[failed]
            )
        return Solutions(cost, intercept, slope, lambda: decisions, len(cost))


class Answers:
    """By scenario: the point and its multipliers if it is solved, and otherwise a Farkas ray or zeros."""

    def __init__(self, form: MatrixForm) -> None:
        count = len(form.probability)
        self.form = form
        self.is_solved = np.zeros(count, bool)
        self.points = np.zeros((count, len(form.column_names)))
        self.duals = np.zeros((count, len(form.row_names)))

    def take(self, scenarios: Array, outcome: Outcome) -> None:
        """Note the outcome of the extensive form of `scenarios`."""
        size = self.form.plan_size
        count = len(scenarios)
        self.is_solved[scenarios] = not outcome.stop
        self.duals[scenarios] = 0
        if outcome.point is not None:
            self.points[scenarios, :size] = outcome.point[:size]
            self.points[scenarios, size:] = outcome.point[size:].reshape(count, self.form.recourse_size)
        if outcome.duals is not None:
            is_shared = self.form.select(scenarios).is_plan_row
            shared = is_shared.sum()
            own = (~is_shared).sum()
            self.duals[np.ix_(scenarios, is_shared)] = outcome.duals[:shared] / count
            self.duals[np.ix_(scenarios, ~is_shared)] = outcome.duals[shared:][: count * own].reshape(
                count, own
            )


class InTurn:
    """Linear scenarios that pass through one HiGHS in turn.

    Each starts from its own basis of the pass before, and the first time from its neighbour's. That
    is as fast as keeping a solver for each, and takes a byte for each row and column.
    """

    def __init__(self, form: MatrixForm) -> None:
        self.bases: list[Basis | None] = [None] * len(form.probability)
        self.varying_entries = _varying(form.entry_values)
        self.varying_columns = _varying(form.lower, form.upper)
        self.varying_rows = _varying(form.row_lower, form.row_upper)
        self.reprice(form)

    def reprice(self, form: MatrixForm) -> None:
        """Take the costs of `form`."""
        self.form = form
        self.varying_costs = _varying(form.cost)

    def solve(self, found: Answers, plan: Array, accuracy: float, deadline: Deadline) -> None:
        """Solve every scenario, exactly whatever the `accuracy`."""
        form = self.form
        program = form.select(np.zeros(1, int)).unweighted().extensive(plan)
        rows = {"matrix": form.matrix(0), "row_lower": form.row_lower[0], "row_upper": form.row_upper[0]}
        lp = Lp(replace(program, **rows), presolve="off")  # with the rows in the order of the form
        load = self._loader(lp)
        for k, basis in enumerate(self.bases):
            if deadline():
                break
            load(k)
            if basis is not None:
                lp.start_from(basis)
            answer = run_highs(lp.highs, deadline)
            if answer.status == Status.kOptimal:
                found.points[k] = answer.point
                found.duals[k] = answer.duals
                found.is_solved[k] = True
                self.bases[k] = lp.basis()
            elif answer.status == Status.kInfeasible:
                found.duals[k] = lp.highs.getDualRay()[2]
        size = form.plan_size
        found.points[:, size:] = np.clip(found.points[:, size:], form.lower[:, size:], form.upper[:, size:])
        found.duals /= lp.scale

    def _loader(self, lp: Lp) -> Callable[[int], None]:
        """A function that turns the LP into that of scenario k, in as few calls as can be."""
        form = self.form
        highs = lp.highs
        changes = [
            (change, at, [np.ascontiguousarray(factor * table[:, at]) for table in tables])
            for change, at, factor, tables in (
                (highs.changeColsCost, self.varying_costs, lp.scale, [form.cost]),
                (highs.changeColsBounds, self.varying_columns, 1.0, [form.lower, form.upper]),
                (highs.changeRowsBounds, self.varying_rows, 1.0, [form.row_lower, form.row_upper]),
            )
            if len(at)
        ]
        rows = form.entry_rows[self.varying_entries].tolist()
        columns = form.entry_columns[self.varying_entries].tolist()
        values = form.entry_values[:, self.varying_entries].tolist()

        def load(k: int) -> None:
            for change, at, tables in changes:
                if change(len(at), at, *(table[k] for table in tables)) == highspy.HighsStatus.kError:
                    raise SolverError("HiGHS rejects a scenario: it has an undefined or too large number.")
            for entry in zip(rows, columns, values[k], strict=True):
                highs.changeCoeff(*entry)

        return load


class InOneLp:
    """Scenarios with convex penalties, in one LP whose tangents are kept and refined from pass to pass."""

    def __init__(self, form: MatrixForm) -> None:
        self.form = form
        self._parked: Lp | None = None
        self._is_repriced = False

    def reprice(self, form: MatrixForm) -> None:
        """Take the linear costs of `form`."""
        self.form = form
        self._is_repriced = True

    def solve(self, found: Answers, plan: Array, accuracy: float, deadline: Deadline) -> None:
        """Solve until the scenarios' costs are off by at most `accuracy` on average."""
        form = self.form
        lp = self._lp_at(plan, deadline)
        tolerance = accuracy * form.probability.sum() / form.probability.max()
        outcome = lp.solve()
        while outcome.stop is None and outcome.cost - outcome.bound > tolerance:
            if deadline() or not lp.refine(outcome, tolerance):
                break
            outcome = lp.solve()
        found.take(np.arange(len(form.probability)), outcome)
        if outcome.stop is None:
            lp.park()
            self._parked = lp

    def _lp_at(self, plan: Array, deadline: Deadline) -> Lp:
        lp = self._parked
        self._parked = None
        if lp is None:
            return Lp(self.form.unweighted().extensive(plan), deadline)
        lp.resume(deadline)
        lp.fix(np.arange(len(plan)), plan)
        if self._is_repriced:
            lp.set_costs(self.form.unweighted().extensive(plan).cost)
            self._is_repriced = False
        return lp


def _without_plan(form: MatrixForm) -> MatrixForm:
    """`form` without the plan's cost, bounds and integers, which are the master's business."""

    def with_plan(table: Array, value: float) -> Array:
        changed = np.array(distinct(table), order="C")
        changed[:, : form.plan_size] = value
        return np.broadcast_to(changed, table.shape)

    return replace(
        form,
        cost=with_plan(form.cost, 0),
        lower=with_plan(form.lower, -np.inf),
        upper=with_plan(form.upper, np.inf),
        integer=np.zeros_like(form.integer),
    )


def _varying(*tables: Array) -> Array:
    return np.flatnonzero(np.any([varies(table) for table in tables], axis=0)).astype(np.int32)
