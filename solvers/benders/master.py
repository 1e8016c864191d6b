"""The master problem: the first stage, and for each group of scenarios the highest of its cuts."""

import math
from dataclasses import replace
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.program import Program, lagrangian, recession
from epistock.solvers.backend import Stop
from epistock.solvers.benders.cuts import FEASIBILITY_CUT, Cuts
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.highs.lp import Lp, Outcome
from epistock.solvers.highs.session import Status, load_linear_part, new_highs, run_highs

_TYPICAL_VALUE = 1e3
"""The size that columns are scaled to. It makes the absolute tolerances of HiGHS relative ones of 1e-12."""
_ROUNDING = 1e-15
_WARM_OPTIONS = {
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,  # Devex, since exact weights are costly to renew after new rows
}


class Minimum(NamedTuple):
    """A solution of the master. The bound holds for all plans, also those outside the box that was searched."""

    plan: Array | None = None
    bound: float = -math.inf
    stop: Stop | None = None


class Master:
    """Its columns are the plan and then theta, the cost of each group. Its rows are the plan's and then the cuts."""

    def __init__(self, first: Program, group_count: int, must_stop: Deadline) -> None:
        self.first, self.group_count, self.must_stop = first, group_count, must_stop
        self.cuts = Cuts.none(len(first.cost))
        self.implied_bounds = first.implied_bounds()
        self._has_cut = np.zeros(group_count, bool)
        self._highs: highspy.Highs | None = None
        self._column_scale, self._theta_scale = np.ones(len(first.cost)), 1.0
        self._row_scale = np.zeros(0)
        self._transposed = first.matrix.T, abs(first.matrix).T

    def estimate(self, plan: Array) -> float:
        """The expected cost of `plan` according to the cuts."""
        return float(self.first.cost @ plan + self._theta(plan)[:-1].sum())

    def sensitivity(self, plan: Array) -> tuple[Array, float]:
        """The absolute marginal costs of each variable at `plan`, and the size of the terms of its cost."""
        theta = self._theta(plan)
        active = self.cuts.pick((self.cuts.at(plan) >= theta[self.cuts.group]) & (self.cuts.group >= 0))
        ties = np.bincount(active.group)[active.group]
        marginal = np.abs(self.first.cost) + (1 / ties) @ np.abs(active.slope)
        return marginal, float(marginal @ np.abs(plan) + np.abs(theta[:-1][self._has_cut]).sum())

    def add(self, cuts: Cuts, plan: Array | None = None) -> int:
        """Add `cuts`, except those that the master already meets at `plan`. Returns how many were added."""
        if plan is not None:
            noise = 10 * _ROUNDING * (np.abs(cuts.intercept) + np.abs(cuts.slope) @ np.abs(plan))
            cuts = cuts.pick(cuts.at(plan) - noise > self._theta(plan)[cuts.group])
        groups = cuts.group[cuts.group != FEASIBILITY_CUT]
        if not self._has_cut[groups].all():  # a group's first cut frees its theta
            self._has_cut[groups], self._highs = True, None
        self.cuts = Cuts.join([self.cuts, cuts])
        return len(cuts.group)

    def rescale(self, plan_scale: Array, cost_scale: float) -> None:
        """Be accurate for plans and costs of about these sizes."""
        self._column_scale = _power_of_two(plan_scale / _TYPICAL_VALUE)
        self._theta_scale = float(_power_of_two(max(cost_scale, 1.0) / self.group_count / _TYPICAL_VALUE))
        self._highs = None

    def solve_warm(self, lower: Array | float = -math.inf, upper: Array | float = math.inf) -> Minimum:
        """The best plan in a box, with integers relaxed, from the last basis. It may fail to find a plan."""
        first, scale, size = self.first, self._column_scale, len(self.first.cost)
        lower, upper = np.maximum(lower, first.lower), np.minimum(upper, first.upper)
        highs = self._loaded()
        highs.changeColsBounds(size, np.arange(size, dtype=np.int32), lower / scale, upper / scale)
        answer = run_highs(highs, self.must_stop)
        if answer.status != Status.kOptimal or answer.point is None or answer.duals is None:
            self._highs = None
            return Minimum(stop=self.must_stop())
        plan = np.clip(scale * answer.point[:size], lower, upper)
        duals = self._theta_scale * answer.duals / self._row_scale
        return Minimum(plan, self._lagrangian_bound(duals, plan))

    def solve(self, integer_error: float | None = None) -> Minimum:
        """The best plan, or a proof that there is none. Integers are relaxed unless an error is allowed for them."""
        program = self._program(np.ones(len(self.first.cost)))[0]
        if integer_error is None:
            return self._minimum(Lp(program, self.must_stop).solve_to(1e-11))
        program.integer[: len(self.first.cost)] = self.first.integer
        lp = Lp(program, self.must_stop, mip_feasibility_tolerance=1e-7)
        lp.set_gap(absolute=integer_error / self._theta_scale)
        return self._minimum(lp.solve())

    def ray(self) -> Array | None:
        """A direction in which the master is unbounded."""
        cone, size = recession(self._program(self._column_scale)[0]), len(self.first.cost)
        cone.lower[:size] = np.maximum(cone.lower[:size], -_TYPICAL_VALUE)
        cone.upper[:size] = np.minimum(cone.upper[:size], _TYPICAL_VALUE)
        found = Lp(cone, self.must_stop).solve()
        return self._column_scale * found.point[:size] if found.point is not None and found.cost < 0 else None

    def feasible_plan(self) -> Minimum:
        """A plan that no feasibility cut excludes, whatever it costs."""
        bare = Master(replace(self.first, cost=np.zeros_like(self.first.cost)), 1, self.must_stop)
        bare.add(self.cuts.pick(self.cuts.group == FEASIBILITY_CUT))
        return bare.solve(0.0 if self.first.integer.any() else None)

    def _theta(self, plan: Array) -> Array:
        """Each group's highest cut at `plan`. A last entry of zero is the limit of the feasibility cuts."""
        theta = np.full(self.group_count + 1, -math.inf)
        np.maximum.at(theta, self.cuts.group, self.cuts.at(plan))
        theta[FEASIBILITY_CUT] = 0
        return theta

    def _lagrangian_bound(self, duals: Array, plan: Array) -> float:
        """The least cost of any plan under the mean of each group's cuts, weighted by their multipliers."""
        first, height = self.first, len(self.first.row_lower)
        active = np.flatnonzero(duals[height:] > 0)
        cuts, weight = self.cuts.pick(active), duals[height + active]
        total = np.bincount(cuts.group + 1, weight, self.group_count + 1)
        total[0] = 1  # feasibility cuts may have any weight
        if not total.all():
            return -math.inf
        weight /= total[cuts.group + 1]

        def transposed_times(duals: Array, absolute: bool) -> Array:
            slope = np.abs(cuts.slope) if absolute else -cuts.slope
            return self._transposed[absolute] @ duals[:height] + duals[height:] @ slope

        # The weights of a group add up to 1, so its theta cancels.
        lower, upper = np.append(first.row_lower, cuts.intercept), np.append(first.row_upper, np.inf * weight)
        rows = replace(first, row_lower=lower, row_upper=upper)
        duals = np.append(duals[:height], weight)
        bound = lagrangian(rows, transposed_times, lambda: self.implied_bounds, duals, plan)[0]
        return float(bound - _ROUNDING * weight @ np.abs(cuts.intercept))

    def _minimum(self, outcome: Outcome) -> Minimum:
        bound = self._theta_scale * outcome.bound if self._has_cut.all() else -math.inf
        plan = None if outcome.stop or outcome.point is None else outcome.point[: len(self.first.cost)]
        return Minimum(plan, bound, outcome.stop)

    def _loaded(self) -> highspy.Highs:
        """The solver that is kept from one iteration to the next, with the latest cuts."""
        if self._highs is None:
            self._highs, (program, self._row_scale) = (
                new_highs(**_WARM_OPTIONS),
                self._program(self._column_scale),
            )
            load_linear_part(self._highs, program)
        new = self.cuts.pick(slice(len(self._row_scale) - len(self.first.row_lower), None))
        if count := len(new.group):
            (values, columns, starts), lower, scale = self._rows(new, self._column_scale)
            self._highs.addRows(count, lower, np.full(count, np.inf), len(values), starts, columns, values)
            self._row_scale = np.concatenate([self._row_scale, scale])
        return self._highs

    def _program(self, column_scale: Array) -> tuple[Program, Array]:
        """The master in scaled columns, and what each row was divided by."""
        first, free = self.first, np.where(self._has_cut, np.inf, 0.0)
        own = first.matrix
        entries, row = (
            own.data * column_scale[own.indices],
            np.repeat(np.arange(own.shape[0]), np.diff(own.indptr)),
        )
        largest = np.zeros(own.shape[0])
        np.maximum.at(largest, row, np.abs(entries))
        (values, columns, starts), lower, cut_scale = self._rows(self.cuts, column_scale)
        scale, join = _power_of_two(largest), np.append
        values, starts = join(entries / scale[row], values), join(own.indptr[:-1], own.nnz + starts)
        shape = len(scale) + len(lower), len(first.cost) + len(free)
        program = Program(
            cost=join(first.cost * column_scale / self._theta_scale, np.ones(len(free))),
            lower=join(first.lower / column_scale, -free),
            upper=join(first.upper / column_scale, free),
            integer=np.zeros(shape[1], bool),
            matrix=sparse.csr_array((values, join(own.indices, columns), starts), shape),
            row_lower=join(first.row_lower / scale, lower),
            row_upper=join(first.row_upper / scale, np.full(len(lower), np.inf)),
        )
        return program, join(scale, cut_scale)

    def _rows(self, cuts: Cuts, column_scale: Array) -> tuple[tuple[Array, Array, Array], Array, Array]:
        """The cuts as compressed rows of  theta - slope . plan >= intercept,  their lower limits and divisors."""
        theta = np.where(cuts.group == FEASIBILITY_CUT, 0.0, self._theta_scale)
        table = np.column_stack([-cuts.slope * column_scale, theta])
        scale = _power_of_two(np.abs(table).max(axis=1))
        row, column = np.nonzero(table)
        values = table[row, column] / scale[row]
        column += np.where(column == len(column_scale), cuts.group[row], 0)
        starts = np.searchsorted(row, np.arange(len(table) + 1))
        return (values, column.astype(np.int32), starts.astype(np.int32)), cuts.intercept / scale, scale


def _power_of_two(sizes: Array | float) -> Array:
    """The next power of two, or 1 for zero. Scaling by it does not round."""
    return np.ldexp(1.0, np.frexp(sizes)[1])
