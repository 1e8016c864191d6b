"""The master problem: the first stage, and for each part and group of scenarios the highest of its cuts."""

import math
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.program import Program, lagrangian, recession
from epistock.solvers.backend import Stop
from epistock.solvers.benders.cuts import ROUNDING, CutModel, Cuts, exceeds
from epistock.solvers.benders.stages import Stages
from epistock.solvers.benders.subproblems import Evaluation
from epistock.solvers.benders.trust_region import TrustRegion
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.highs.lp import Lp, Outcome
from epistock.solvers.highs.rounding import rounded_plan

Weigh = Callable[[float, Array], Array]
"""From the cost of a plan and each group's share of the second stage's, to a risk measure's density."""

_LARGEST_DENSE_PLAN = 1500
"""The interior-point method factors a dense matrix as wide as the plan."""
_GAP = 1e-11
"""The least relative error of a solution, which is about what double precision allows."""
_ROUGHEST = 1e-6
"""The greatest: the default gap, which a rougher bound could not close."""
_DUAL_RESIDUAL = 1e-9
"""The error left in the reduced costs. The bound multiplies it by the width of the plan's bounds."""
_ROUGH_DUAL_SHARE = 1 / 100
"""For a bound that is only meant to be rough, that error is this share of the bound's."""
_SAME_DENSITY = 1e-12
"""Two densities that differ by no more than this differ by rounding."""
_ROW_ROUNDING = 1e-12
"""A plan may miss a row by this share of its terms, which is well within what the certificate allows."""
_WHOLE = 1e-7
"""HiGHS takes this for a whole number. Its default lets a closed warehouse hold real stock."""
_FEW_CUTS = 300
"""With no more than these, the last digits of the plan take next to no time."""
_SAME = 1e-8
"""A variable this close to a bound or to the centre, in its own scale, is put there."""
_TYPICAL_VALUE = 1e3
"""HiGHS sees values of this size, which makes its absolute tolerances relative ones."""
_LARGEST_VALUE = 1e18
"""HiGHS would take a limit from 1e20 up for infinite."""


class Minimum(NamedTuple):
    """A solution of the master. The bound holds for all plans, also those outside the box that was searched."""

    plan: Array | None = None
    bound: float = -math.inf
    stop: Stop | None = None
    slope: Array | None = None
    """What the cuts and rows, weighted by their multipliers, add to the cost of each variable."""


class Master:
    """Its variables are the plan and theta, the share of each group of each part in the expected cost.

    A risk measure multiplies each group's share by a density. The cost is the highest under any density seen so far.
    """

    def __init__(self, stages: Stages, group_count: int, weigh: Weigh | None, must_stop: Deadline) -> None:
        self.stages = stages
        self.first = stages.first
        self.weigh = weigh
        self.must_stop = must_stop
        self.is_binary = self.first.integer & (self.first.lower == 0) & (self.first.upper == 1)
        self.models = [CutModel(part.columns, group_count) for part in stages.parts]
        self.feasibility_cuts = Cuts.none(len(self.first.cost))
        self.densities = np.ones((1, group_count))
        self.plan_scale = np.ones(len(self.first.cost))
        self.cost_scale = 1.0
        """The sizes of the plans and of the costs for which it is accurate."""

    def within(self, lower: Array, upper: Array) -> "Master":
        """The master as it is now, with other bounds on the plan."""
        narrowed = copy(self)
        narrowed.stages = self.stages.within(lower, upper)
        narrowed.first = narrowed.stages.first
        return narrowed

    def holding(self, is_held: Array, plan: Array) -> "Master":
        """The master as it is now, with some variables fixed at their values in `plan`."""
        return self.within(*(np.where(is_held, plan, side) for side in (self.first.lower, self.first.upper)))

    def estimate(self, plan: Array) -> float:
        """The cost of `plan` according to the cuts."""
        shares = self._shares(model.theta(plan)[0] for model in self.models)
        is_known = (shares > -math.inf).all()
        return float(self.first.cost @ plan + (self.densities @ shares).max()) if is_known else -math.inf

    def sensitivity(self, plan: Array) -> tuple[Array, float]:
        """The absolute marginal costs of each variable at `plan`, and the size of the terms of its cost."""
        marginal = np.abs(self.first.cost)
        size = 0.0
        found = [model.theta(plan) for model in self.models]
        shares = self._shares(np.where(theta > -math.inf, theta, 0) for theta, _ in found)
        density = self.densities[(self.densities @ shares).argmax()]
        for model, (theta, values) in zip(self.models, found, strict=True):
            active = model.cuts.pick(values >= theta[model.cuts.group])
            weight = density[active.group] / np.bincount(active.group)[active.group]
            marginal[model.columns] += weight @ np.abs(active.slope)
            size += density[theta > -math.inf] @ np.abs(theta[theta > -math.inf])
        return marginal, float(marginal @ np.abs(plan) + size)

    def take_over(self, other: "Master") -> None:
        """Take all that a master with the same variables has learnt."""
        self.models = other.models
        self.feasibility_cuts = other.feasibility_cuts
        self.densities = other.densities

    def add_density(self, density: Array) -> bool:
        """Add one of the risk measure's. Returns whether it is new."""
        is_new = bool((np.abs(self.densities - density).max(axis=1) > _SAME_DENSITY).all())
        self.densities = np.vstack([self.densities, density]) if is_new else self.densities
        return is_new

    def _shares(self, thetas: Iterable[Array]) -> Array:
        return sum(thetas, np.zeros(self.densities.shape[1]))

    def add(self, part: int, found: Evaluation, plan: Array | None) -> int:
        """Add one part's cuts, except those that are already met at `plan`. Returns how many were added."""
        model = self.models[part]
        feasibility = found.feasibility_cuts
        if len(feasibility.group):
            feasibility = feasibility.widened(model.columns, len(self.first.cost))
            feasibility = feasibility if plan is None else feasibility.pick(exceeds(feasibility, plan, 0.0))
            self.feasibility_cuts = Cuts.join([self.feasibility_cuts, feasibility])
        return model.add(found.optimality_cuts, plan) + len(feasibility.group)

    def solve_near(self, region: TrustRegion, error: float) -> Minimum:
        """The trust region's step, with integers relaxed. It has no plan if the box has none."""
        found = self._by_interior_point(region, region.radius, error, is_damped=True)
        if found.plan is None:
            outcome = Lp(self._program(*region.box), self.must_stop).solve_to(_GAP)
            found = self._minimum(outcome)._replace(bound=-math.inf)
        return found

    def solve_roughly(self, region: TrustRegion, error: float, roughest: float = _ROUGHEST) -> Minimum:
        """The minimum in a very large box, with integers relaxed. This is fast, but may give neither plan nor bound."""
        return self._by_interior_point(region, region.LARGEST_RADIUS, error, False, roughest)

    def solve(self, integer_error: float | None = None) -> Minimum:
        """The best plan, or a proof that there is none. Integers are relaxed unless an error is allowed for them."""
        if integer_error is None:
            program = self._program()
            outcome = Lp(program, self.must_stop).solve_to(_GAP)
            if outcome.point is None or outcome.duals is None:
                return self._minimum(outcome)
            slope = -(outcome.duals @ program.matrix)[: len(self.first.cost)]
            return self._minimum(outcome)._replace(slope=slope * self._theta_scale / self._column_scale)
        program = self._program()
        program.integer[: len(self.first.cost)] = self.first.integer
        lp = Lp(program, self.must_stop, mip_feasibility_tolerance=_WHOLE)
        lp.set_gap(absolute=integer_error / self._theta_scale)
        return self._minimum(lp.solve())

    def ray(self) -> Array | None:
        """A direction in which the master is unbounded."""
        cone = recession(self._program())
        size = len(self.first.cost)
        cone.lower[:size] = np.maximum(cone.lower[:size], -_TYPICAL_VALUE)
        cone.upper[:size] = np.minimum(cone.upper[:size], _TYPICAL_VALUE)
        found = Lp(cone, self.must_stop).solve()
        return self._column_scale * found.point[:size] if found.point is not None and found.cost < 0 else None

    def feasible_plan(self) -> Minimum:
        """A plan that no feasibility cut excludes, whatever it costs."""
        free = replace(self.first, cost=np.zeros_like(self.first.cost))
        bare = Master(replace(self.stages, first=free, parts=[]), 1, None, self.must_stop)
        bare.feasibility_cuts = self.feasibility_cuts
        return bare.solve(0.0 if free.integer.any() else None)._replace(bound=-math.inf)

    def rounded(self, plan: Array) -> Array | None:
        """A plan with whole numbers near `plan` that no feasibility cut excludes, if one is found."""
        first = self.first
        cuts = self.feasibility_cuts
        allowed = replace(
            first,
            matrix=sparse.vstack([first.matrix, sparse.csr_array(-cuts.slope)], format="csr"),
            row_lower=np.append(first.row_lower, cuts.intercept),
            row_upper=np.append(first.row_upper, np.full(len(cuts.intercept), np.inf)),
        )
        return rounded_plan(allowed, plan, self.must_stop)

    # By the interior-point method.

    def _by_interior_point(
        self, region: TrustRegion, radius: float, error: float, is_damped: bool, roughest: float = _ROUGHEST
    ) -> Minimum:
        """The variables of the method are the steps from the centre, in units that make them about 1."""
        from epistock.solvers.benders.interior_point import Mixtures, Rows, minimise

        lower, upper = self.stages.implied_bounds
        size = len(region.centre)
        if not 0 < size <= _LARGEST_DENSE_PLAN or (lower > upper).any():
            return Minimum()
        centre = np.clip(region.centre, lower, upper)
        unit = min(radius, 1.0) * region.scale
        room = np.minimum([upper - centre, centre - lower], radius * region.scale) / unit
        is_fixed = lower == upper
        is_fixed[self.stages.multiples.number] = True
        unit[is_fixed] = 0
        room[:, is_fixed] = 1
        money = float(region.marginal_cost @ unit) / size or 1.0

        panels = []
        limits = []
        groups = []
        group_count = 0
        thetas = []
        for model in self.models:
            if len(model.cuts.group):
                theta, values = model.theta(centre)
                cuts = model.cuts
                panels.append((cuts.slope * (unit[model.columns] / money), model.columns))
                limits.append((theta[cuts.group] - values) / money)
                thetas.append(np.where(theta > -math.inf, theta, 0))
                groups.append(cuts.group + group_count)
                group_count += model.group_count
        constraints = Cuts.join([self._own_rows, self.feasibility_cuts])
        norm = np.sqrt(constraints.slope**2 @ unit**2)
        rows = constraints.pick(norm > 0)
        norm = norm[norm > 0]
        panels.append((rows.slope * unit / norm[:, None], np.arange(size)))
        totals = self.densities @ self._shares(thetas)
        has_few_cuts = sum(map(len, limits)) <= _FEW_CUTS
        error = _GAP if has_few_cuts else min(max(error / self.cost_scale, _GAP), roughest)
        # A tilt towards the infinite bounds keeps the true reduced costs on the side where the bound is finite.
        open_side = 1.0 * np.isinf(lower) - np.isinf(upper)
        tilt = 0.0 if is_damped else error / 4 * region.marginal_cost * open_side
        step, duals, mixture = minimise(
            (self.first.cost + tilt) * unit / money,
            region.curvature * unit**2 * (is_damped / money),
            Rows.of([panel for panel in panels if len(panel[0])] or panels),
            np.concatenate([*limits, -rows.at(centre) / norm, *room]),
            np.concatenate([*groups, np.full(len(norm) + 2 * size, group_count)]),
            group_count,
            Mixtures(self.densities, (totals.max() - totals) / money),
            error * self.cost_scale / money,
            _DUAL_RESIDUAL if error <= _ROUGHEST else _ROUGH_DUAL_SHARE * error,
        )
        plan = self._tidied(centre + unit * step, centre, region, constraints)
        if plan is None or is_damped:
            return Minimum(plan)
        row_duals = duals[-2 * size - len(norm) : -2 * size] * money / norm
        density = mixture @ self.densities / mixture.sum()
        return self._with_bound(duals, density, rows, row_duals, plan)

    @cached_property
    def _own_rows(self) -> Cuts:
        """The rows of the first stage, in the form of feasibility cuts."""
        first = self.first
        matrix = self.first.matrix.toarray()
        intercept = np.append(-first.row_upper, first.row_lower)
        rows = Cuts(np.zeros(len(intercept), int), intercept, np.vstack([matrix, -matrix]))
        is_multiple = np.isin(np.arange(len(matrix)), self.stages.multiples.rows)
        return rows.pick(np.isfinite(intercept) & ~np.tile(is_multiple, 2))

    def _tidied(self, plan: Array, centre: Array, region: TrustRegion, constraints: Cuts) -> Array | None:
        """`plan` without the last traces of the interior, or None if it is not feasible."""
        _, amount, number, size = self.stages.multiples
        plan = tidy = np.minimum(np.maximum(plan, self.first.lower), self.first.upper)
        for target in (centre, self.first.lower, self.first.upper):
            tidy = np.where(np.abs(plan - target) <= _SAME * region.scale, target, tidy)
        for each in (tidy, plan):
            each[number] = np.clip(each[amount] / size, self.first.lower[number], self.first.upper[number])
            if (constraints.at(each) <= _ROW_ROUNDING * (np.abs(constraints.slope) @ np.abs(each))).all():
                return each if np.isfinite(each).all() else None
        return None

    def _with_bound(
        self, duals: Array, density: Array, constraints: Cuts, row_duals: Array, plan: Array
    ) -> Minimum:
        """`plan`, and the least cost of any plan under the mean of each group's cuts, weighted by their multipliers."""
        intercept = row_duals @ constraints.intercept
        size = row_duals @ np.abs(constraints.intercept)
        slope = row_duals @ constraints.slope
        absolute = row_duals @ np.abs(constraints.slope)
        for model in self.models:
            cuts = model.cuts
            weight, duals = np.split(duals, [len(cuts.group)])
            total = np.bincount(cuts.group, weight, model.group_count)
            if not (total > 0).all():
                return Minimum(plan)
            weight = weight * (density / total)[cuts.group]  # so that theta cancels
            intercept = intercept + weight @ cuts.intercept
            size = size + weight @ np.abs(cuts.intercept)
            slope[model.columns] += weight @ cuts.slope
            absolute[model.columns] += weight @ np.abs(cuts.slope)
        mean = replace(self.first, row_lower=np.array([intercept]), row_upper=np.array([np.inf]))
        bound, _ = lagrangian(
            mean,
            lambda one, is_absolute: one * (absolute if is_absolute else -slope),
            lambda: self.stages.implied_bounds,
            np.ones(1),
            plan,
        )
        return Minimum(plan, float(bound - ROUNDING * size), slope=slope)

    # By HiGHS.

    @property
    def _theta_scale(self) -> float:
        count = sum(model.group_count for model in self.models)
        return float(_power_of_two(self.cost_scale / max(count, 1) / _TYPICAL_VALUE))

    @property
    def _column_scale(self) -> Array:
        return np.where(self.first.integer, 1.0, _power_of_two(self.plan_scale / _TYPICAL_VALUE))

    def _minimum(self, outcome: Outcome) -> Minimum:
        is_whole = all(model.has_cut.all() for model in self.models)
        bound = self._theta_scale * outcome.bound if is_whole else -math.inf
        if outcome.point is None:
            return Minimum(None, bound, outcome.stop)
        return Minimum(self._column_scale * outcome.point[: len(self.first.cost)], bound, outcome.stop)

    def _program(self, lower: Array | float = -math.inf, upper: Array | float = math.inf) -> Program:
        """The master in a box, scaled. Each cut is a row  theta - slope . plan >= intercept."""
        first = self.first
        size = len(self.first.cost)
        join = np.concatenate
        # A group's theta is fixed at zero until its first cut.
        free = join([np.zeros(0), *(np.where(model.has_cut, np.inf, 0.0) for model in self.models)])
        width = size + len(free)
        start = size
        rows = [first.matrix.copy(), sparse.csr_array(-self.feasibility_cuts.slope)]
        for matrix in rows:
            matrix.resize((matrix.shape[0], width))
        for model in self.models:
            count = len(model.cuts.group)
            cuts = model.cuts
            values = np.column_stack([-cuts.slope, np.ones(count)])
            columns = np.column_stack([np.tile(model.columns, (count, 1)), start + cuts.group])
            starts = np.arange(count + 1) * values.shape[1]
            rows.append(sparse.csr_array((values.ravel(), columns.ravel(), starts), (count, width)))
            start += model.group_count
        intercepts = join([self.feasibility_cuts.intercept, *(model.cuts.intercept for model in self.models)])
        by_column = join([self._column_scale, np.full(len(free), self._theta_scale)])
        matrix = sparse.vstack(rows, format="csr") @ sparse.diags_array(by_column)
        row_lower = join([first.row_lower, intercepts])
        largest = np.where(np.isfinite(row_lower), np.abs(row_lower), 0) / _LARGEST_VALUE
        entries = matrix.tocoo()
        np.maximum.at(largest, entries.row, np.abs(entries.data))
        by_row = _power_of_two(largest)
        program = Program(
            cost=join([first.cost, np.ones(len(free))]) * by_column / self._theta_scale,
            lower=join([np.maximum(first.lower, lower), -free]) / by_column,
            upper=join([np.minimum(first.upper, upper), free]) / by_column,
            integer=np.zeros(width, bool),
            matrix=sparse.csr_array(sparse.diags_array(1 / by_row) @ matrix),
            row_lower=row_lower / by_row,
            row_upper=join([first.row_upper, np.full(len(intercepts), np.inf)]) / by_row,
        )
        weights = np.tile(self.densities, len(self.models))
        return _with_highest(program, weights) if len(weights) > 1 else program


def _with_highest(program: Program, weights: Array) -> Program:
    """`program`, in which a new column takes over the cost of the last ones: the highest of their weighted sums."""
    count = len(weights)
    size = len(program.cost) - weights.shape[1]
    rows = sparse.csr_array(np.hstack([np.zeros((count, size)), -weights]))
    return Program(
        cost=np.concatenate([program.cost[:size], np.zeros(weights.shape[1]), [1.0]]),
        lower=np.append(program.lower, -np.inf),
        upper=np.append(program.upper, np.inf),
        integer=np.append(program.integer, False),
        matrix=sparse.block_array([[program.matrix, None], [rows, np.ones((count, 1))]], format="csr"),
        row_lower=np.append(program.row_lower, np.zeros(count)),
        row_upper=np.append(program.row_upper, np.full(count, np.inf)),
    )


def _power_of_two(sizes: Array | float) -> Array:
    """The next power of two, or 1 for zero. Scaling by it does not round."""
    return np.ldexp(1.0, np.frexp(sizes)[1])
