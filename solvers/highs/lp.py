"""One program in HiGHS, with its convex terms replaced by tangents."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.program import Program
from epistock.solvers.backend import Stop
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.core.run import relative_gap
from epistock.solvers.highs.session import Answer, Status, load_linear_part, new_highs, run_highs, set_options
from epistock.solvers.highs.tangents import Tangents


@dataclass(frozen=True, eq=False)
class Outcome:
    """One solve. `cost` is the point's true cost and `bound` a valid bound, whatever HiGHS believes."""

    stop: Stop | None = None
    point: Array | None = None
    duals: Array | None = None
    cost: float = math.inf
    bound: float = -math.inf


class Lp:
    """A program that can be solved, refined and solved again from where it was."""

    def __init__(self, program: Program, deadline: Deadline | None = None, **options: Any) -> None:
        self.program, self.deadline = program, deadline
        self.scale = _objective_scale(program)
        self.highs = new_highs(**options)
        self.is_strict = False
        load_linear_part(self.highs, program, self.scale)
        self.envelopes = [
            Tangents(t, program.lower[t.columns], program.upper[t.columns]) for t in program.convex
        ]
        self.link_rows = [self._link(envelope) for envelope in self.envelopes]
        for envelope, rows in zip(self.envelopes, self.link_rows, strict=True):
            for points in envelope.first_points():
                self._add_tangents(envelope, rows, np.arange(len(points)), points)
        self.highs.changeObjectiveOffset(
            self.scale * (program.constant + sum(e.floor() for e in self.envelopes))
        )

    def set_gap(self, relative: float = 0.0, absolute: float = 0.0) -> None:
        """Let branch and bound stop once either gap is reached."""
        set_options(
            self.highs, mip_rel_gap=float(relative), mip_abs_gap=float(min(self.scale * absolute, 1e15))
        )

    def solve(self, with_bound: bool = True) -> Outcome:
        """Solve the current approximation. After a warm start, the bound can take longer than the solve."""
        highs, program = self.highs, self.program
        if (program.lower > program.upper).any():
            return Outcome("infeasible")
        answer = self._run()
        status = answer.status
        if status in (Status.kInfeasible, Status.kUnbounded):
            return Outcome("infeasible" if status == Status.kInfeasible else "unbounded")
        stop = None
        if self.deadline and status in (Status.kInterrupt, Status.kTimeLimit):
            stop = self.deadline() or "time_limit"
        point = duals = None
        cost, bound = math.inf, -math.inf
        if answer.point is not None:
            found = np.clip(answer.point[: len(program.cost)], program.lower, program.upper)
            found[program.integer] = np.round(found[program.integer])
            # HiGHS may doubt a point that is good enough. Its cost and the bound are ours, and will tell.
            if status == Status.kOptimal or program.is_feasible(found):
                point, cost = found, program.value(found)
            if answer.duals is not None and with_bound:
                duals = answer.duals[: len(program.row_lower)] / self.scale
                bound = program.dual_bound(duals, found)
        if point is None and stop is None and len(program.cost):
            raise SolverError(
                f"HiGHS failed: {highs.modelStatusToString(status)}. Check the scale of the data."
            )
        if program.integer.any():
            bound = answer.mip_bound / self.scale
        return Outcome(stop, point, duals, cost, bound)

    def refine(self, outcome: Outcome, tolerance: float) -> bool:
        """Prepare a solve that comes closer, aiming at an absolute error of `tolerance`. False if none can."""
        assert outcome.point is not None
        added = False
        each = tolerance / max(1, sum(len(rows) for rows in self.link_rows))
        for envelope, rows in zip(self.envelopes, self.link_rows, strict=True):
            values = outcome.point[envelope.term.columns]
            is_new = np.abs(envelope.points - values[:, None]).min(axis=1) > 1e-9 * (1 + np.abs(values))
            cells = np.flatnonzero((envelope.errors(values) > each) & is_new)
            if len(cells):
                self._add_tangents(envelope, rows, cells, values[cells])
                added = True
        if added or self.is_strict:
            return added
        self.is_strict = True
        set_options(self.highs, primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10)
        self.set_gap(absolute=tolerance / 2)
        return True

    def solve_to(self, gap: float) -> Outcome:
        """Solve and refine until the relative gap is at most `gap`, or can shrink no further."""
        self.set_gap(gap / 2, gap / 2)
        while True:
            outcome = self.solve()
            if outcome.stop or relative_gap(outcome.cost, outcome.bound) <= gap:
                return outcome
            if not self.refine(outcome, gap * max(1, abs(outcome.cost)) / 2):
                return outcome

    def _run(self) -> Answer:
        highs, program, is_mip = self.highs, self.program, bool(self.program.integer.any())
        if not len(program.cost):  # HiGHS calls this "empty" whatever the rows say
            return Answer(Status.kOptimal if program.is_feasible(program.cost) else Status.kInfeasible)
        answer = run_highs(highs, self.deadline, is_mip)
        settled = Status.kOptimal, Status.kInfeasible, Status.kUnbounded, Status.kInterrupt, Status.kTimeLimit
        if answer.status not in settled:  # a stale basis or presolve is the usual cause
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            answer = run_highs(highs, self.deadline, is_mip)
        if answer.status != Status.kUnboundedOrInfeasible:
            return answer
        count = highs.getNumCol()
        highs.changeColsCost(count, np.arange(count, dtype=np.int32), np.zeros(count))
        status = run_highs(highs, self.deadline, is_mip).status
        return Answer(Status.kUnbounded if status == Status.kOptimal else status)

    def _link(self, envelope: Tangents) -> Array:
        """Add the rows  v - its segments = its lower bound."""
        count, first = len(envelope.lower), self.highs.getNumRow()
        starts, columns = np.arange(count, dtype=np.int32), envelope.term.columns.astype(np.int32)
        self.highs.addRows(count, envelope.lower, envelope.lower, count, starts, columns, np.ones(count))
        return first + starts

    def _add_tangents(self, envelope: Tangents, rows: Array, cells: Array, points: Array) -> None:
        count, first = len(cells), self.highs.getNumCol()
        starts, zeros = np.arange(count, dtype=np.int32), np.zeros(count)
        costs = np.minimum(self.scale * envelope.slopes(cells, points), _STEEPEST)
        self.highs.addCols(count, costs, zeros, zeros, count, starts, rows[cells], -np.ones(count))
        envelope.add(cells, points, first + starts)
        segments, lengths = envelope.lengths(cells)
        self.highs.changeColsBounds(
            len(segments), segments.astype(np.int32), np.zeros(len(segments)), lengths
        )


_STEEPEST = 1e15
"""HiGHS takes costs from 1e20 up for infinite. Lowering a slope keeps the envelope below the curve."""


def _objective_scale(program: Program) -> float:
    """A power of two that makes a typical cost about 100, since the tolerances of HiGHS are absolute."""
    costs = np.abs(np.concatenate([program.cost, *(term.weight for term in program.convex)]))
    costs = costs[costs > 0]
    if not len(costs):
        return 1.0
    return float(2.0 ** np.round(np.log2(min(100 / np.median(costs), 1e9 / costs.max()))))
