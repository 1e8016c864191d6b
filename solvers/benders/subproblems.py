"""The scenario problems at a fixed plan, a batch at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.program import Program
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.highs.lp import Lp, Outcome
from epistock.solvers.highs.session import new_highs

MustStop = Deadline

_LARGE = 50_000
"""An LP with this many entries can be interrupted. For a small one, asking would cost more than solving."""


class Solutions:
    """Scenario x column and scenario x row, for those scenarios that were solved."""

    def __init__(self, form: MatrixForm) -> None:
        count = len(form.probability)
        self.form = form
        self.is_solved = np.zeros(count, bool)
        self.points = np.zeros((count, len(form.column_names)))
        self.duals = np.zeros((count, len(form.row_names)))

    def take(self, scenarios: Array, outcome: Outcome) -> None:
        """Note the solution of the extensive form of `scenarios`, if there is one."""
        if outcome.stop or outcome.point is None or outcome.duals is None:
            return
        part, count = self.form.select(scenarios), len(scenarios)
        size, once = part.plan_size, part.is_plan_row
        self.points[scenarios, :size], self.points[scenarios, size:] = part.split(outcome.point)
        self.duals[scenarios] = 0
        self.duals[np.ix_(scenarios, ~once)] = outcome.duals[once.sum() :].reshape(count, (~once).sum())
        self.is_solved[scenarios] = True

    def costs(self) -> Array:
        """Each scenario's cost, with the true penalties."""
        form, points = self.form, self.points
        costs = form.constant + (form.cost * points).sum(axis=1)
        for term in form.convex:
            costs += (term.weight * term.piece.cost(points[:, term.columns], term.demand, term.mu)).sum(
                axis=1
            )
        return costs


class LinearBatch:
    """Scenarios that pass through one HiGHS in turn.

    Each starts from its own basis of the pass before, and the first time from its neighbour's. That
    is as fast as keeping a solver for each, and takes a byte for each row and column.
    """

    def __init__(self, form: MatrixForm) -> None:
        self.form = form
        self.bases: list[Any] = [None] * len(form.probability)
        self.varying_costs = _varying(form.cost)
        self.varying_columns = _varying(form.lower, form.upper)
        self.varying_rows = _varying(form.row_lower, form.row_upper)
        self.varying_entries = _varying(form.entry_values)

    def solve(self, plan: Array, accuracy: float, must_stop: MustStop) -> Solutions:
        """Solve every scenario, exactly whatever the `accuracy`."""
        form, found = self.form, Solutions(self.form)
        lp = Lp(self._first(plan), must_stop if len(form.entry_rows) > _LARGE else None, presolve="off")
        highs, load = lp.highs, self._loader(lp)
        for k, basis in enumerate(self.bases):
            if must_stop():
                break
            load(k)
            if basis is not None:
                highs.setBasis(basis)
            highs.run()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                solution = highs.getSolution()
                found.points[k], found.duals[k] = solution.col_value, solution.row_dual
                found.is_solved[k], self.bases[k] = True, highs.getBasis()
        size = form.plan_size
        found.points[:, size:] = np.clip(found.points[:, size:], form.lower[:, size:], form.upper[:, size:])
        found.duals /= lp.scale
        return found

    def _first(self, plan: Array) -> Program:
        form, size = self.form, self.form.plan_size
        return Program(
            cost=np.array(form.cost[0]),
            lower=np.concatenate([plan, form.lower[0, size:]]),
            upper=np.concatenate([plan, form.upper[0, size:]]),
            integer=np.zeros_like(form.integer),
            matrix=form.matrix(0),
            row_lower=form.row_lower[0],
            row_upper=form.row_upper[0],
        )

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
        places = list(
            zip(form.entry_rows[entries].tolist(), form.entry_columns[entries].tolist(), strict=True)
        )
        values = form.entry_values[:, entries].tolist()

        def load(k: int) -> None:
            for change, at, tables in changes:
                if change(len(at), at, *(table[k] for table in tables)) == highspy.HighsStatus.kError:
                    raise SolverError(
                        "HiGHS rejects a scenario: it has a number that is undefined or too large."
                    )
            for (row, column), value in zip(places, values[k], strict=True):
                highs.changeCoeff(row, column, value)

        return load


class CurvedBatch:
    """Scenarios with convex penalties, in one LP whose tangents are kept and refined from pass to pass."""

    def __init__(self, form: MatrixForm) -> None:
        self.form = form
        self.lp: Lp | None = None
        self.parked: tuple[Any, Any] | None = None

    def solve(self, plan: Array, accuracy: float, must_stop: MustStop) -> Solutions:
        """Solve until the scenarios' costs are off by at most `accuracy` on average."""
        form, found = self.form, Solutions(self.form)
        lp = self._resume(plan)
        tolerance = accuracy * form.probability.sum() / form.probability.max()
        outcome = lp.solve()
        while outcome.stop is None and outcome.cost - outcome.bound > tolerance:
            if must_stop() or not lp.refine(outcome, tolerance):
                break
            outcome = lp.solve()
        found.take(np.arange(len(form.probability)), outcome)
        if outcome.stop is None:  # a solver takes many times the memory of its model
            self.parked = lp.highs.getLp(), lp.highs.getBasis()
            self.lp, lp.highs = lp, new_highs()
        return found

    def _resume(self, plan: Array) -> Lp:
        lp, self.lp = self.lp, None
        if lp is None or self.parked is None:
            return Lp(equally_weighted(self.form, plan))
        lp.highs.passModel(self.parked[0])
        lp.highs.changeColsBounds(len(plan), np.arange(len(plan), dtype=np.int32), plan, plan)
        lp.highs.setBasis(self.parked[1])
        lp.program.lower[: len(plan)] = lp.program.upper[: len(plan)] = plan
        lp.is_strict = False
        return lp


def equally_weighted(form: MatrixForm, plan: Array) -> Program:
    """The scenarios at `plan` in one program, where an unlikely one is solved as well as a likely one."""
    return replace(form, probability=np.ones(len(form.probability))).extensive(plan)


def _varying(*tables: Array) -> Array:
    differs = np.any([(table != table[0]).any(axis=0) for table in tables], axis=0)
    return np.flatnonzero(differs).astype(np.int32)
