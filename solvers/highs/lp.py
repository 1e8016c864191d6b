"""One program in HiGHS, with its convex terms replaced by tangents and every answer verified."""

import math
from dataclasses import replace
from typing import Any, TypeAlias

import highspy
import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.program import FEASIBILITY, Program
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.highs.mip import Mip
from epistock.solvers.highs.outcome import Outcome as Outcome
from epistock.solvers.highs.refinement import ACCURACY, solve_by_refinement
from epistock.solvers.highs.scaling import objective_scale
from epistock.solvers.highs.session import (
    DEVEX as DEVEX,
    LARGEST_GAP,
    SMALLEST_ENTRY,
    Answer,
    Status,
    load_linear_part,
    new_highs,
    run_highs,
    set_options,
)
from epistock.solvers.highs.tangents import Tangents

Basis: TypeAlias = highspy.HighsBasis

_STEEPEST = 1e15
"""HiGHS takes costs from 1e20 up for infinite. Lowering a slope keeps the envelope below the curve."""
_SAME_POINT = 1e-9
"""A tangent relatively this close to an earlier one would add a segment of no length."""
_STRICT = 1e-10
"""The smallest tolerance that HiGHS accepts."""


class Lp:
    """A program that can be solved, refined and solved again from where it was.

    `highs` holds it in its own units, with the objective multiplied by `scale`. Only this package may touch it,
    and whatever changes its rows or bounds must change `program` too, since answers are verified against that.
    """

    def __init__(self, program: Program, deadline: Deadline | None = None, **options: Any) -> None:
        self.program = program
        self.deadline = deadline
        self.options = options
        self.scale = objective_scale(program)
        self.highs = new_highs(**options)
        self.is_strict = False
        self.tolerance = FEASIBILITY
        """A point of HiGHS that violates a row by more than this `tolerance` is refined."""
        load_linear_part(self.highs, program, self.scale)
        self.envelopes = [Tangents(term, program.lower, program.upper) for term in program.convex]
        self.link_rows = [self.add_links(each.term.columns, each.lower) for each in self.envelopes]
        for envelope, rows in zip(self.envelopes, self.link_rows, strict=True):
            for points in envelope.first_points():
                self._add_tangents(envelope, rows, np.arange(len(points)), points)
        floor = program.constant + sum(envelope.floor() for envelope in self.envelopes)
        self.highs.changeObjectiveOffset(self.scale * floor)

    def basis(self) -> Basis:
        """That of the last solve, for `start_from`."""
        return self.highs.getBasis()

    def repeated_basis(self, shared_columns: int, shared_rows: int, count: int) -> Basis:
        """The basis with all but its first columns and rows `count` times over, as a start for that many scenarios."""
        basis = self.basis()
        columns = basis.col_status
        rows = basis.row_status
        basis.col_status = columns[:shared_columns] + count * columns[shared_columns:]
        basis.row_status = rows[:shared_rows] + count * rows[shared_rows:]
        basis.alien = True  # so that HiGHS makes up the number of basic variables
        return basis

    def start_from(self, basis: Basis) -> None:
        """Begin the next solve at the basis of a program of the same shape."""
        self.highs.setBasis(basis)

    def set_bounds(self, changed: Program) -> None:
        """Take the bounds of a program that is otherwise the same. The basis stays."""
        last = self.program
        rows = np.flatnonzero((changed.row_lower != last.row_lower) | (changed.row_upper != last.row_upper))
        self.highs.changeRowsBounds(len(rows), rows, changed.row_lower[rows], changed.row_upper[rows])
        columns = np.flatnonzero((changed.lower != last.lower) | (changed.upper != last.upper))
        self.highs.changeColsBounds(len(columns), columns, changed.lower[columns], changed.upper[columns])
        self.program = changed

    def fix(self, columns: Array, values: Array) -> None:
        """Hold some columns at these values. The basis stays."""
        lower = self.program.lower.copy()
        upper = self.program.upper.copy()
        lower[columns] = upper[columns] = values
        self.set_bounds(replace(self.program, lower=lower, upper=upper))

    def set_costs(self, cost: Array) -> None:
        """Take other linear costs. The basis and the tangents stay."""
        self.highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), self.scale * cost)
        self.program = replace(self.program, cost=cost)

    def park(self) -> None:
        """Keep only the model and the basis until `resume`. A live solver takes many times the memory of those."""
        self._parked = self.highs.getLp(), self.basis()
        self.highs = new_highs(**self.options)
        self.is_strict = False

    def resume(self, deadline: Deadline | None) -> None:
        """Load what `park` kept."""
        model, basis = self._parked
        del self._parked
        self.highs.passModel(model)
        self.start_from(basis)
        self.deadline = deadline

    def set_gap(self, relative: float = 0.0, absolute: float = 0.0) -> None:
        """Let branch and bound stop once either gap is reached."""
        absolute = min(self.scale * absolute, LARGEST_GAP)
        set_options(self.highs, mip_rel_gap=float(relative), mip_abs_gap=float(absolute))

    def solve(self, with_bound: bool = True) -> Outcome:
        """Solve the current approximation. After a warm start, the bound can take longer than the solve."""
        program = self.program
        if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
            return Outcome("infeasible")
        if not len(program.cost):  # HiGHS calls this "empty" whatever the rows say
            nothing = program.cost
            duals = np.zeros(len(program.row_lower))
            cost = program.constant
            is_feasible = program.is_feasible(nothing)
            return Outcome(None, nothing, duals, cost, cost) if is_feasible else Outcome("infeasible")
        if program.integer.any():
            relative, absolute = (self.highs.getOptionValue(f"mip_{kind}_gap")[1] for kind in ("rel", "abs"))
            gaps = relative, absolute / self.scale
            found = Mip(self._linear(), self.deadline, gaps, self.options).solve()
            return Outcome(found.stop, bound=found.bound).with_point(program, found.point)

        answer = run_highs(self.highs, self.deadline)
        outcome = self._verified(answer, self.scale, with_bound, self.tolerance)
        if answer.stop:
            return replace(outcome, stop=answer.stop)
        is_sound = outcome.point is not None and (outcome.bound > -math.inf or not with_bound)
        if answer.status == Status.kOptimal and not self.is_strict:
            if is_sound:
                return outcome
            self._tighten()
            return self.solve(with_bound=with_bound)
        linear = self._linear()
        if answer.point is not None and answer.duals is not None and is_sound:
            bound = linear.dual_bound(answer.duals / self.scale, answer.point)
            if Outcome(bound=bound).with_point(linear, answer.point).is_within(ACCURACY, ACCURACY):
                return outcome
        found = solve_by_refinement(linear, self.deadline)
        if found.stop in ("infeasible", "unbounded"):
            return found
        refined = self._verified(found, 1.0, with_bound, FEASIBILITY)
        if refined.point is None and outcome.point is not None:
            return replace(outcome, stop=self.deadline() if self.deadline else None)
        return replace(refined, stop=found.stop or (None if refined.point is not None else "residual_test"))

    def refine(self, outcome: Outcome, tolerance: float) -> bool:
        """Prepare a solve that comes closer, aiming at an absolute error of `tolerance`. False if none can."""
        if self.add_tangents_at(outcome, tolerance):
            return True
        if self.is_strict:
            return False
        self._tighten()
        self.set_gap(absolute=tolerance / 2)
        return True

    def add_tangents_at(self, outcome: Outcome, tolerance: float) -> bool:
        """Add tangents where the envelope misses more than its share of `tolerance`. Returns whether any was."""
        assert outcome.point is not None
        added = False
        each = tolerance / max(1, sum(len(rows) for rows in self.link_rows))
        for envelope, rows in zip(self.envelopes, self.link_rows, strict=True):
            values = outcome.point[envelope.term.columns]
            is_new = np.abs(envelope.points - values[:, None]).min(axis=1) > _SAME_POINT * (
                1 + np.abs(values)
            )
            cells = np.flatnonzero((envelope.errors(values) > each) & is_new)
            if len(cells):
                self._add_tangents(envelope, rows, cells, values[cells])
                added = True
        return added

    def solve_to(self, gap: float) -> Outcome:
        """Solve and refine until the relative gap is at most `gap`, or can shrink no further."""
        self.set_gap(gap / 2, gap / 2)
        outcome = self.solve()
        while not outcome.stop and not outcome.is_within(gap, gap):
            if not self.refine(outcome, gap * max(1, abs(outcome.cost)) / 2):
                break
            before = outcome
            outcome = self.solve()
            if outcome.stop not in ("infeasible", "unbounded") and outcome.point is None:
                return replace(before, stop=self.deadline() if self.deadline else None)
        return outcome

    def add_links(self, columns: Array, start: Array) -> Array:
        """Add the rows  column = start + its segments, so far without segments. Returns their numbers."""
        count = len(columns)
        first = self.highs.getNumRow()
        each = np.arange(count, dtype=np.int32)
        self.highs.addRows(count, start, start, count, each, columns.astype(np.int32), np.ones(count))
        return first + each

    def add_segments(self, links: Array, slopes: Array, lengths: Array, sign: float = 1.0) -> Array:
        """Add a linear piece of cost to each of these links, upwards or downwards. Returns the new columns."""
        count = len(links)
        first = self.highs.getNumCol()
        each = np.arange(count, dtype=np.int32)
        costs = np.minimum(self.scale * slopes, _STEEPEST)
        self.highs.addCols(count, costs, np.zeros(count), lengths, count, each, links, np.full(count, -sign))
        return first + each

    def _add_tangents(self, envelope: Tangents, rows: Array, cells: Array, points: Array) -> None:
        added = self.add_segments(rows[cells], envelope.slopes(cells, points), np.zeros(len(cells)))
        envelope.add(cells, points, added)
        segments, lengths = envelope.lengths(cells)
        self.highs.changeColsBounds(len(segments), segments, np.zeros(len(segments)), lengths)

    def _tighten(self) -> None:
        self.is_strict = True
        set_options(self.highs, primal_feasibility_tolerance=_STRICT, dual_feasibility_tolerance=_STRICT)

    def _verified(self, found: Answer | Outcome, scale: float, with_bound: bool, tolerance: float) -> Outcome:
        program = self.program
        point = found.point
        duals = found.duals
        outcome = Outcome().with_point(program, point, tolerance)
        if point is None or duals is None or not with_bound:
            return outcome
        duals = duals[: len(program.row_lower)] / scale
        near = np.clip(point[: len(program.cost)], program.lower, program.upper)
        return replace(outcome, duals=duals, bound=program.dual_bound(duals, near))

    def _linear(self) -> Program:
        """The linear program that HiGHS holds, segments included, with the numbers that HiGHS has dropped."""
        program = self.program
        if self.highs.getNumCol() == len(program.cost):
            return program
        self.highs.ensureColwise()
        held = self.highs.getLp()
        height, width = program.matrix.shape
        entries = held.a_matrix_
        shape = (held.num_row_, held.num_col_)
        matrix = sparse.csc_array((entries.value_, entries.index_, entries.start_), shape).tocsr()
        kept = program.matrix.multiply(abs(program.matrix) > SMALLEST_ENTRY)
        dropped = sparse.csr_array(program.matrix - kept)
        dropped.resize(shape)
        return Program(
            constant=held.offset_ / self.scale,
            cost=np.array(held.col_cost_) / self.scale,
            lower=np.concatenate([program.lower, held.col_lower_[width:]]),
            upper=np.concatenate([program.upper, held.col_upper_[width:]]),
            integer=np.concatenate([program.integer, np.zeros(shape[1] - width, bool)]),
            matrix=matrix + dropped,
            row_lower=np.concatenate([program.row_lower, held.row_lower_[height:]]),
            row_upper=np.concatenate([program.row_upper, held.row_upper_[height:]]),
        )
