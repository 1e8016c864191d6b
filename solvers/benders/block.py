"""One independent block: its first stage, this rank's scenarios, and what a pass over them finds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.program import Program
from epistock.solvers.benders.cuts import FEASIBILITY_CUT, Cuts, elastic, lagrangian_cuts, recession
from epistock.solvers.benders.subproblems import (
    CurvedBatch,
    LinearBatch,
    MustStop,
    Solutions,
    equally_weighted,
)
from epistock.solvers.highs.lp import Lp
from epistock.solvers.parallel.communicator import Communicator

_BORDERLINE = 1e-6
"""A scenario whose rows can be met to within this is solved with that tolerance, rather than cut off."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A plan to price, or a direction in which the master is unbounded."""

    plan: Array
    is_ray: bool = False
    accuracy: float = math.inf
    """By how much the expected cost may be off, if penalties are not linear."""


@dataclass(frozen=True, eq=False)
class Findings:
    """What some scenarios say about a trial."""

    cost: float
    """Their share of the expected second-stage cost: inf if one is infeasible, else -inf if one is unbounded."""
    optimality: Cuts
    """One for each group. Its intercept is -inf if one of its scenarios gave no cut."""
    feasibility: Cuts

    @classmethod
    def join(cls, parts: Sequence["Findings"], trial: Trial, most: int) -> "Findings":
        """What all of `parts` say, with the `most` violated feasibility cuts."""
        none = Cuts.none(len(trial.plan))
        costs = [part.cost for part in parts]
        barriers = Cuts.join([none, *(part.feasibility for part in parts)])
        violation = barriers.slope @ trial.plan if trial.is_ray else barriers.at(trial.plan)
        return cls(
            math.inf if math.inf in costs else math.fsum(costs),
            Cuts.join([none, *(part.optimality for part in parts)]).summed(),
            barriers.pick(np.argsort(-violation, kind="stable")[:most]),
        )

    @property
    def cuts(self) -> Cuts:
        """The cuts of both kinds that say something."""
        cuts = Cuts.join([self.optimality, self.feasibility])
        return cuts.pick(np.isfinite(cuts.intercept))


class Batch:
    """A few scenarios of a block: the unit of work for a thread."""

    def __init__(self, form: MatrixForm, groups: Array) -> None:
        self.form, self.groups = form, groups
        self.solver = CurvedBatch(form) if form.convex else LinearBatch(form)

    def examine(self, trial: Trial, must_stop: MustStop) -> tuple[Findings, Array] | None:
        """The findings and the recourse, or None if the run had to stop."""
        if must_stop():
            return None
        form, size = self.form, self.form.plan_size
        solver = LinearBatch(recession(form)) if trial.is_ray else self.solver
        found = solver.solve(trial.plan, trial.accuracy, must_stop)
        failures = np.zeros(len(self.groups))
        barriers = Cuts.none(size)
        if not found.is_solved.all() and not must_stop():
            barriers = self._explain(found, failures, trial, must_stop)
        if must_stop():
            return None
        intercept, slope = lagrangian_cuts(form, found.duals, found.points)
        intercept[~found.is_solved] = -math.inf
        weight = form.probability
        cuts = Cuts(self.groups, weight * intercept, weight[:, None] * slope)
        cost = math.inf if math.inf in failures else float(weight @ found.costs() + failures.sum())
        return Findings(cost, cuts, barriers), found.points[:, size:]

    def _explain(self, found: Solutions, failures: Array, trial: Trial, must_stop: MustStop) -> Cuts:
        """Feasibility cuts for unsolved scenarios. Those that turn out feasible get a second, careful solve."""
        unsolved = np.flatnonzero(~found.is_solved)
        nearest = LinearBatch(elastic(found.form.select(unsolved))).solve(trial.plan, 0, must_stop)
        failures[unsolved] = math.inf
        for k in unsolved[nearest.costs() <= _BORDERLINE]:
            if must_stop():
                break
            program = equally_weighted(found.form.select(np.array([k])), trial.plan)
            outcome = Lp(program, primal_feasibility_tolerance=_BORDERLINE).solve_to(1e-9)
            found.take(np.array([k]), outcome)
            failures[k] = 0 if found.is_solved[k] else -math.inf if outcome.stop == "unbounded" else math.inf
        intercept, slope = lagrangian_cuts(elastic(self.form.select(unsolved)), nearest.duals, nearest.points)
        cuts = Cuts(np.full(len(unsolved), FEASIBILITY_CUT), intercept, slope)
        return cuts.pick(nearest.is_solved & (failures[unsolved] == math.inf))


def first_stage(form: MatrixForm, comm: Communicator) -> Program:
    """The expected cost of the plan itself, and the limits that any rank puts on it. This is collective."""
    size, rows = form.plan_size, np.flatnonzero(form.is_plan_row)
    mine = form.matrix(0)[rows][:, :size], form.row_lower[0, rows], form.row_upper[0, rows]
    distinct = {
        (m.toarray().tobytes(), low.tobytes(), high.tobytes()): (m, low, high)
        for m, low, high in comm.gather(mine)
    }
    matrices, row_lower, row_upper = zip(*distinct.values(), strict=True)
    lower, upper, integer = zip(*comm.gather((*form.plan_bounds, form.integer[:size])), strict=True)
    return Program(
        cost=comm.sum(form.probability @ form.cost[:, :size]),
        lower=np.max(lower, axis=0),
        upper=np.min(upper, axis=0),
        integer=np.any(integer, axis=0),
        matrix=sparse.vstack(matrices, format="csr"),
        row_lower=np.concatenate(row_lower),
        row_upper=np.concatenate(row_upper),
    )


def second_stage(form: MatrixForm, first: Program) -> MatrixForm:
    """`form` without what `first` has taken over: the plan's cost, its own rows and its bounds by scenario."""
    form = form.restrict(np.flatnonzero(~form.is_plan_row), np.arange(len(form.column_names)))

    def with_plan(table: Array, values: Array | float) -> Array:
        changed = np.array(table[:1] if table.strides[0] == 0 else table, order="C")
        changed[:, : form.plan_size] = values
        return np.broadcast_to(changed, table.shape)

    cost, lower, upper = (
        with_plan(form.cost, 0),
        with_plan(form.lower, first.lower),
        with_plan(form.upper, first.upper),
    )
    return replace(form, cost=cost, lower=lower, upper=upper)
