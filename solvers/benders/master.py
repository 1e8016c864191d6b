"""The master problem: the first stage, and for each group of scenarios the highest of its cuts."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.program import Program
from epistock.solvers.backend import Stop
from epistock.solvers.benders.cuts import FEASIBILITY_CUT, Cuts, homogeneous
from epistock.solvers.benders.subproblems import MustStop
from epistock.solvers.highs.lp import Lp, Outcome


@dataclass(frozen=True, eq=False)
class Minimum:
    """The master's solution. The bound is valid for the true cost of all plans that it could choose from."""

    plan: Array | None = None
    bound: float = -math.inf
    stop: Stop | None = None


class Master:
    """Its columns are the plan, then each group's cost as  reference + unit x column.

    Costs of 1e12 would drown the absolute tolerances of HiGHS, hence the reference and the unit.
    """

    def __init__(self, first: Program, group_count: int, must_stop: MustStop) -> None:
        self.first, self.group_count, self.must_stop = first, group_count, must_stop
        self.cuts = Cuts.none(len(first.cost))
        self.tolerance = 1e-8
        self._lp: Lp | None = None
        self._reference, self._unit = np.zeros(group_count), 1.0
        self._origin, self._scale = np.zeros(len(first.cost)), np.ones(len(first.cost))

    def estimates(self, plan: Array) -> Array:
        """The highest cut of each group at `plan`, or -inf for a group that has none."""
        highest = np.full(self.group_count + 1, -math.inf)  # the last takes the feasibility cuts
        np.maximum.at(highest, self.cuts.group, self.cuts.at(plan))
        return highest[:-1]

    def value(self, plan: Array) -> float:
        """The model's estimate of the expected cost of `plan`."""
        return float(self.first.cost @ plan + self.estimates(plan).sum())

    def add(self, cuts: Cuts, plan: Array | None = None) -> int:
        """Add `cuts`, less those that tell nothing new at `plan`. Returns how many were added."""
        if plan is not None:
            known = np.append(self.estimates(plan), 0.0)[cuts.group]
            noise = 1e-14 * (np.abs(cuts.intercept) + np.abs(cuts.slope) @ np.abs(plan))
            cuts = cuts.pick(cuts.at(plan) - noise > known)
        if len(np.setdiff1d(cuts.group, [FEASIBILITY_CUT, *self.cuts.group])):
            self._lp = None  # a group's first cut frees its column
        self.cuts = Cuts.join([self.cuts, cuts])
        if self._lp is not None and len(cuts.group):
            rows, lower = self._rows(cuts)
            upper = np.full(len(lower), np.inf)
            starts, columns = rows.indptr.astype(np.int32), rows.indices.astype(np.int32)
            self._lp.highs.addRows(len(lower), lower, upper, rows.nnz, starts, columns, rows.data)
            self._lp.program = _with_rows(self._lp.program, rows, lower)
        return len(cuts.group)

    def focus(self, origin: Array, scale: Array) -> None:
        """Be most accurate for plans that differ from `origin` by about `scale`."""
        self._origin, self._scale, self._lp = origin, scale, None

    def minimise(self, lower: Array | float = -math.inf, upper: Array | float = math.inf) -> Minimum:
        """The best plan in a box, with integers relaxed."""
        lower, upper = np.maximum(lower, self.first.lower), np.minimum(upper, self.first.upper)
        try:
            outcome = self._solve_in(lower, upper)
        except SolverError:  # the simplex method is stuck, which the interior-point method rarely is
            self._lp, program = None, self._program()
            program.lower[: len(lower)], program.upper[: len(upper)] = lower, upper
            outcome = Lp(program, solver="ipx").solve()
        if outcome.stop == "unbounded":
            self._lp = None
        return self._minimum(outcome)

    def minimise_whole(self, error: float) -> Minimum:
        """The best plan with whole numbers where they are required, to within `error`."""
        self._lp = None
        integer = np.concatenate([self.first.integer, np.zeros(self.group_count, bool)])
        program = replace(self._program(), integer=integer)
        lp = Lp(program, self.must_stop, mip_rel_gap=0.0, mip_feasibility_tolerance=1e-7)
        lp.highs.setOptionValue("mip_abs_gap", min(lp.scale * error / self._unit, 1e15))
        return self._minimum(lp.solve())

    def ray(self) -> Array | None:
        """A direction in which the model falls without end."""
        self._lp = None
        program = self._program()
        reach = np.concatenate([self._scale, np.full(self.group_count, np.inf)])
        directions = replace(
            program,
            lower=np.maximum(homogeneous(program.lower), -reach),
            upper=np.minimum(homogeneous(program.upper), reach),
            row_lower=homogeneous(program.row_lower),
            row_upper=homogeneous(program.row_upper),
        )
        outcome = Lp(directions).solve()
        return outcome.point[: len(self._scale)] if outcome.point is not None and outcome.cost < 0 else None

    def any_plan(self) -> Minimum:
        """A plan that no feasibility cut excludes, whatever it costs."""
        bare = Master(replace(self.first, cost=np.zeros_like(self.first.cost)), 1, self.must_stop)
        bare.add(self.cuts.pick(self.cuts.group == FEASIBILITY_CUT))
        return bare.minimise_whole(0) if self.first.integer.any() else bare.minimise()

    def _solve_in(self, lower: Array, upper: Array) -> Outcome:
        if self._lp is None:
            tolerances = {f"{side}_feasibility_tolerance": self.tolerance for side in ("primal", "dual")}
            self._lp = Lp(self._program(), None, presolve="off", small_matrix_value=1e-12, **tolerances)
        lp, size = self._lp, len(lower)
        lp.program.lower[:size], lp.program.upper[:size] = lower, upper
        if (lower <= upper).all():
            lp.highs.changeColsBounds(size, np.arange(size, dtype=np.int32), lower, upper)
        return lp.solve()

    def _minimum(self, outcome: Outcome) -> Minimum:
        if outcome.stop or outcome.point is None:
            return Minimum(stop=outcome.stop)
        is_complete = np.isin(np.arange(self.group_count), self.cuts.group).all()
        bound = self._reference.sum() + self._unit * outcome.bound if is_complete else -math.inf
        return Minimum(outcome.point[: len(self._scale)], float(bound))

    def _program(self) -> Program:
        """The master from scratch. This also chooses the reference and the unit."""
        first, count = self.first, self.group_count
        estimates = self.estimates(self._origin)
        has_cut = np.isfinite(estimates)
        highest = self.cuts.at(self._origin) >= np.append(estimates, np.inf)[self.cuts.group]
        swing = (np.abs(first.cost) + np.abs(self.cuts.slope[highest]).sum(axis=0)) @ self._scale
        self._reference = np.where(has_cut, estimates, 0.0)
        self._unit = 2.0 ** round(math.log2(swing / count / 1e3)) if swing > 0 else 1.0
        free = np.where(has_cut, np.inf, 0.0)
        program = Program(
            cost=np.concatenate([first.cost / self._unit, np.ones(count)]),
            lower=np.concatenate([first.lower, -free]),
            upper=np.concatenate([first.upper, free]),
            integer=np.zeros(len(first.cost) + count, bool),
            matrix=sparse.hstack(
                [first.matrix, sparse.csr_array((len(first.row_lower), count))], format="csr"
            ),
            row_lower=first.row_lower,
            row_upper=first.row_upper,
        )
        return _with_rows(program, *self._rows(self.cuts))

    def _rows(self, cuts: Cuts) -> tuple[sparse.csr_array, Array]:
        """The cuts as  rows . columns >= lower."""
        costed = np.flatnonzero(cuts.group != FEASIBILITY_CUT)
        unit = np.where(cuts.group == FEASIBILITY_CUT, 1.0, self._unit)
        shape = len(unit), self.group_count
        own = sparse.csr_array((np.ones(len(costed)), (costed, cuts.group[costed])), shape)
        rows = sparse.hstack([sparse.csr_array(-cuts.slope / unit[:, None]), own], format="csr")
        return rows, (cuts.intercept - np.append(self._reference, 0.0)[cuts.group]) / unit


def _with_rows(program: Program, rows: sparse.csr_array, lower: Array) -> Program:
    return replace(
        program,
        matrix=sparse.vstack([program.matrix, rows], format="csr"),
        row_lower=np.concatenate([program.row_lower, lower]),
        row_upper=np.concatenate([program.row_upper, np.full(len(lower), np.inf)]),
    )
