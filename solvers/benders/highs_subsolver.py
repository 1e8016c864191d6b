"""The subsolver for any second stage: HiGHS, with a check of each answer."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.batched import is_feasible, lagrangian_cuts
from epistock.model.two_stage.matrix_form import MatrixForm, distinct, varies
from epistock.model.two_stage.program import FEASIBILITY, recession
from epistock.solvers.benders.cuts import Solutions
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.highs.lp import Lp, Outcome
from epistock.solvers.highs.session import Status, new_highs, run_highs

_GAP = 1e-10
"""A linear scenario is solved again, from scratch, if its cut is relatively further than this below its cost."""


class HighsSubsolver:
    """Some scenarios of a second stage. With `along_ray`, a plan is a direction and a cost is a slope along it."""

    def __init__(self, form: MatrixForm, along_ray: bool = False) -> None:
        self.form, self.along_ray = _without_plan(form), along_ray
        self.solved_form = recession(self.form) if along_ray else self.form
        self.batch = CurvedBatch(self.form) if self.solved_form.convex else LinearBatch(self.solved_form)

    def solve(self, plan: Array, accuracy: float, must_stop: Deadline) -> Solutions:
        """Solve every scenario from its last basis. Those whose answers fail the checks are solved from scratch."""
        form, answers = self.solved_form, Answers(self.solved_form)
        self.batch.solve(answers, plan, accuracy, must_stop)
        found = self._solutions(answers)
        value, size = self._cut_values(found, plan)
        is_tight = found.cost - value <= _GAP * np.maximum(1, np.abs(found.cost)) + 1e-14 * size
        is_optimal = (is_tight | bool(form.convex)) & is_feasible(form, plan, answers.points[:, len(plan) :])
        doubtful = np.flatnonzero(~np.where(answers.is_solved, is_optimal, value > 10 * FEASIBILITY * size))
        unbounded = []
        for k in doubtful[:, None]:
            if must_stop():
                break
            outcome = Lp(form.select(k).unweighted().extensive(plan), must_stop).solve_to(_GAP)
            answers.take(k, outcome)
            unbounded += [k] * (outcome.stop == "unbounded")
        found = self._solutions(answers) if len(doubtful) else found
        found.cost[unbounded] = found.intercept[unbounded] = -math.inf
        return found

    def _solutions(self, answers: "Answers") -> Solutions:
        """Optimality cuts are the Lagrangians. Feasibility cuts are those of a Farkas ray, without the costs."""
        form, failed = self.form, np.flatnonzero(~answers.is_solved)
        recourse = answers.points[:, form.plan_size :]
        cost = form.objective(np.zeros(form.plan_size), recourse)
        intercept, slope = lagrangian_cuts(form, answers.duals, answers.points)
        if len(failed):
            rows, duals, points = form.select(failed), answers.duals[failed], answers.points[failed]
            rows = replace(rows, constant=0 * rows.constant, cost=0 * rows.cost, convex=())
            cost[failed], (intercept[failed], slope[failed]) = math.inf, lagrangian_cuts(rows, duals, points)
        return Solutions(cost, intercept, slope, recourse)

    def _cut_values(self, cuts: Solutions, plan: Array) -> tuple[Array, Array]:
        """Each cut's value at the plan or slope along the ray, and the size of its terms."""
        is_cut = np.isfinite(cuts.intercept)
        intercept = np.where(is_cut & (not self.along_ray), cuts.intercept, 0)
        value = np.where(is_cut, intercept + cuts.slope @ plan, np.nan)
        return value, np.abs(intercept) + np.abs(cuts.slope) @ np.abs(plan)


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
        size, once, count = self.form.plan_size, self.form.select(scenarios).is_plan_row, len(scenarios)
        self.is_solved[scenarios], self.duals[scenarios] = not outcome.stop, 0
        if outcome.point is not None:
            self.points[scenarios, :size] = outcome.point[:size]
            self.points[scenarios, size:] = outcome.point[size:].reshape(count, self.form.recourse_size)
        if outcome.duals is not None:
            shared, own = once.sum(), (~once).sum()
            self.duals[np.ix_(scenarios, once)] = outcome.duals[:shared] / count
            self.duals[np.ix_(scenarios, ~once)] = outcome.duals[shared:][: count * own].reshape(count, own)


class LinearBatch:
    """Scenarios that pass through one HiGHS in turn.

    Each starts from its own basis of the pass before, and the first time from its neighbour's. That
    is as fast as keeping a solver for each, and takes a byte for each row and column.
    """

    def __init__(self, form: MatrixForm) -> None:
        self.form = form
        self.bases: list[Any] = [None] * len(form.probability)
        self.varying_costs, self.varying_entries = _varying(form.cost), _varying(form.entry_values)
        self.varying_columns = _varying(form.lower, form.upper)
        self.varying_rows = _varying(form.row_lower, form.row_upper)

    def solve(self, found: Answers, plan: Array, accuracy: float, must_stop: Deadline) -> None:
        """Solve every scenario, exactly whatever the `accuracy`."""
        form = self.form
        program = form.select(np.zeros(1, int)).unweighted().extensive(plan)
        rows = {"matrix": form.matrix(0), "row_lower": form.row_lower[0], "row_upper": form.row_upper[0]}
        lp = Lp(replace(program, **rows), presolve="off")  # with the rows in the order of the form
        highs, load = lp.highs, self._loader(lp)
        for k, basis in enumerate(self.bases):
            if must_stop():
                break
            load(k)
            if basis is not None:
                highs.setBasis(basis)
            answer = run_highs(highs, must_stop)
            if answer.status == Status.kOptimal:
                found.points[k], found.duals[k] = answer.point, answer.duals
                found.is_solved[k], self.bases[k] = True, highs.getBasis()
            elif answer.status == Status.kInfeasible:
                found.duals[k] = highs.getDualRay()[2]
        size = form.plan_size
        found.points[:, size:] = np.clip(found.points[:, size:], form.lower[:, size:], form.upper[:, size:])
        found.duals /= lp.scale

    def _loader(self, lp: Lp) -> Callable[[int], None]:
        """A function that turns the LP into that of scenario k, in as few calls as can be."""
        form, highs = self.form, lp.highs
        changes = [
            (change, at, [np.ascontiguousarray(factor * table[:, at]) for table in tables])
            for change, at, factor, tables in (
                (highs.changeColsCost, self.varying_costs, lp.scale, [form.cost]),
                (highs.changeColsBounds, self.varying_columns, 1.0, [form.lower, form.upper]),
                (highs.changeRowsBounds, self.varying_rows, 1.0, [form.row_lower, form.row_upper]),
            )
            if len(at)
        ]
        entries = self.varying_entries
        rows, columns = form.entry_rows[entries].tolist(), form.entry_columns[entries].tolist()
        values = form.entry_values[:, entries].tolist()

        def load(k: int) -> None:
            for change, at, tables in changes:
                if change(len(at), at, *(table[k] for table in tables)) == highspy.HighsStatus.kError:
                    raise SolverError("HiGHS rejects a scenario: it has an undefined or too large number.")
            for entry in zip(rows, columns, values[k], strict=True):
                highs.changeCoeff(*entry)

        return load


class CurvedBatch:
    """Scenarios with convex penalties, in one LP whose tangents are kept and refined from pass to pass."""

    def __init__(self, form: MatrixForm) -> None:
        self.form = form
        self.parked: tuple[Lp, Any, Any] | None = None
        """The LP with its model and basis. A live solver takes many times the memory of those."""

    def solve(self, found: Answers, plan: Array, accuracy: float, must_stop: Deadline) -> None:
        """Solve until the scenarios' costs are off by at most `accuracy` on average."""
        form = self.form
        lp = self._resume(plan, must_stop)
        tolerance = accuracy * form.probability.sum() / form.probability.max()
        outcome = lp.solve()
        while outcome.stop is None and outcome.cost - outcome.bound > tolerance:
            if must_stop() or not lp.refine(outcome, tolerance):
                break
            outcome = lp.solve()
        found.take(np.arange(len(form.probability)), outcome)
        if outcome.stop is None:
            self.parked, lp.highs = (lp, lp.highs.getLp(), lp.highs.getBasis()), new_highs()

    def _resume(self, plan: Array, must_stop: Deadline) -> Lp:
        if self.parked is None:
            return Lp(self.form.unweighted().extensive(plan), must_stop)
        (lp, model, basis), self.parked = self.parked, None
        lp.highs.passModel(model)
        lp.highs.changeColsBounds(len(plan), np.arange(len(plan), dtype=np.int32), plan, plan)
        lp.highs.setBasis(basis)
        lp.program.lower[: len(plan)] = lp.program.upper[: len(plan)] = plan
        lp.is_strict = False
        return lp


def _without_plan(form: MatrixForm) -> MatrixForm:
    """`form` without the plan's cost, bounds and integers, which are the master's business."""

    def with_plan(table: Array, value: float) -> Array:
        changed = np.array(distinct(table), order="C")
        changed[:, : form.plan_size] = value
        return np.broadcast_to(changed, table.shape)

    lower, upper = with_plan(form.lower, -np.inf), with_plan(form.upper, np.inf)
    return replace(form, cost=with_plan(form.cost, 0), lower=lower, upper=upper, integer=form.integer & False)


def _varying(*tables: Array) -> Array:
    return np.flatnonzero(np.any([varies(table) for table in tables], axis=0)).astype(np.int32)
