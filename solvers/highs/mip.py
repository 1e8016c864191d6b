"""Mixed-integer programs, with a guard against the tolerances of HiGHS.

HiGHS takes 1e-7 for a whole number, which a big coefficient turns into a real amount. So its point is
rounded and completed, and if that spoils it, the search branches on the column that is to blame.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.program import Program
from epistock.solvers.core.deadline import Deadline
from epistock.solvers.highs.outcome import Outcome
from epistock.solvers.highs.refinement import solve_by_refinement
from epistock.solvers.highs.scaling import magnitudes, natural_units, objective_scale, rescaled
from epistock.solvers.highs.session import LARGEST_GAP, Status, load_linear_part, new_highs, run_highs

_FEW_INTEGERS = 12
"""A badly scaled program this small is searched with LP bounds, which unlike those of HiGHS can be proved."""
_MOST_NODES = 100
"""Each node is a whole solve, so the search is a guard and no substitute for that of HiGHS."""

_NEARLY_WHOLE = 1e-9
"""A bound this close to a whole number is that number."""
_GAP_MARGIN = 1.01
_GAP_ROUNDING = 1e-10
"""HiGHS measures its gap on its own point, so the verified one may be wider by this factor and this amount."""
_REFUTED = 1e-7
"""A bound that is relatively this far above a feasible cost is wrong, and not just rounded."""
_CUTOFF_MARGIN = 0.01
"""Bounds that follow from the best cost are widened by this share, so that no tolerance can cut off the optimum."""

_ENTRY_RANGE = 1e6
"""The tolerances of HiGHS are about 1e-6, so beyond this ratio a small entry is lost beside a large one."""
_COST_RANGE = 1e7
"""The same for costs, whose tolerance is 1e-7."""
_SMALLEST_AMOUNT = 1e-3
_LARGEST_AMOUNT = 1e8
"""Outside these, an absolute tolerance of 1e-6 is a real share of an amount, or below its rounding."""

_TYPICAL_AMOUNTS = 2.0**6, 2.0**11
"""The sizes of amounts in two runs of a badly scaled program. Both lie far above the tolerance of 1e-6."""

_COMPLETION_SECONDS = 0.2
"""The time for completing the last point after the deadline."""


class Mip:
    """A linear program with integer columns, to be solved to a relative or an absolute gap."""

    def __init__(
        self, program: Program, deadline: Deadline | None, gaps: tuple[float, float], options: dict[str, Any]
    ) -> None:
        self.deadline = deadline
        self.gaps = gaps
        self.options = options
        lower = np.where(program.integer, np.ceil(program.lower - _NEARLY_WHOLE), program.lower)
        upper = np.where(program.integer, np.floor(program.upper + _NEARLY_WHOLE), program.upper)
        self.program = replace(program, lower=lower, upper=upper)
        self.is_badly_scaled = _is_badly_scaled(program)
        self.best = Outcome()

    def solve(self) -> Outcome:
        """The best verified point and a bound."""
        if not self.is_badly_scaled:
            return self._branch_and_bound(self._ask_highs, _MOST_NODES)
        is_small = self.program.integer.sum() <= _FEW_INTEGERS
        proved = self._branch_and_bound(self._relax, _MOST_NODES if is_small else 1)
        if proved.stop not in (None, "residual_test") or self._cannot_improve(proved.bound):
            return proved
        claimed = self._branch_and_bound(self._ask_highs_twice, _MOST_NODES)
        return replace(claimed, bound=max(claimed.bound, proved.bound))

    def _branch_and_bound(self, solve_node: Callable[[Program], Outcome], most_nodes: int) -> Outcome:
        """Best bound first. `solve_node` gives a bound and a point that need not be integer."""
        order = itertools.count()
        nodes = [(-math.inf, next(order), self.program)]
        closed = math.inf
        stop = None
        for _ in range(most_nodes):
            if stop or not nodes or self._cannot_improve(nodes[0][0]):
                break
            bound, _, node = heapq.heappop(nodes)
            found = Outcome("infeasible") if (node.lower > node.upper).any() else solve_node(node)
            if found.stop == "infeasible":
                continue
            if found.stop == "unbounded":  # the relaxation is, so any integer point proves it
                free = replace(self.program, cost=np.zeros_like(node.cost))
                return Outcome(Mip(free, self.deadline, self.gaps, self.options).solve().stop or "unbounded")
            bound = max(bound, found.bound)
            stop = None if found.stop == "residual_test" else found.stop
            children = []
            if found.point is not None:
                point = np.clip(found.point, node.lower, node.upper)
                self._offer(point, bound)
                children = [] if self._cannot_improve(bound) else _branch(node, point)
            for child in children:
                heapq.heappush(nodes, (bound, next(order), child))
            if not children:
                closed = min(closed, bound)
        bound = min(closed, self.best.cost, *(node[0] for node in nodes))
        if self.best.point is not None:
            return replace(self.best, stop=stop, bound=bound)
        return Outcome("infeasible") if bound == math.inf else Outcome(stop or "residual_test", bound=bound)

    def _cannot_improve(self, bound: float) -> bool:
        """Whether the best point is within the gaps asked for, with room for rounding."""
        return replace(self.best, bound=bound).is_within(
            *(_GAP_MARGIN * gap + _GAP_ROUNDING for gap in self.gaps)
        )

    def _offer(self, point: Array, bound: float) -> None:
        """Round `point`. Unless that is surely good enough, fix its integers and solve for the other columns."""
        program = self.program
        integer = self.program.integer
        self.best = self.best.with_point(program, point)
        if (self.is_badly_scaled or not self._cannot_improve(bound)) and not integer.all():
            lower, upper = np.where(integer, np.round(point), [program.lower, program.upper])
            deadline = Deadline(_COMPLETION_SECONDS) if self.deadline and self.deadline() else self.deadline
            fixed = replace(program, lower=lower, upper=upper, integer=np.zeros_like(integer))
            self.best = self.best.with_point(program, solve_by_refinement(fixed, deadline).point)

    def _relax(self, node: Program) -> Outcome:
        return solve_by_refinement(replace(node, integer=np.zeros_like(node.integer)), self.deadline)

    def _ask_highs(self, node: Program) -> Outcome:
        claim = self._run(node, np.ones(len(node.row_lower)), np.ones(len(node.cost)))
        return self._relax(node) if claim.stop == "residual_test" else claim

    def _ask_highs_twice(self, node: Program) -> Outcome:
        """The weaker claim of two differently scaled runs, or the LP bound if a known point refutes either."""
        claims = []
        for amount in _TYPICAL_AMOUNTS:
            claim = self._run(_cheaper_than(node, self.best.cost), *natural_units(node, amount))
            claims.append(claim)
            if claim.stop not in (None, "infeasible", "residual_test"):
                break
            if claim.point is not None:
                self._offer(claim.point, claim.bound)
        bound = max(each.bound for each in claims)
        cost = self.best.cost
        point = self.best.point
        is_refuted = (
            point is not None and bound > cost + _REFUTED * (1 + abs(cost)) and node.is_feasible(point)
        )
        weaker = min(claims, key=lambda each: each.bound)
        if is_refuted or weaker.stop == "residual_test":
            return self._relax(node)
        return replace(claims[-1], bound=weaker.bound) if self.deadline and self.deadline() else weaker

    def _run(self, node: Program, rows: Array, columns: Array) -> Outcome:
        scaled = rescaled(node, rows, columns)
        scale = objective_scale(scaled)
        gaps = {"mip_rel_gap": self.gaps[0], "mip_abs_gap": min(scale * self.gaps[1], LARGEST_GAP)}
        highs = new_highs(**{**self.options, **gaps})
        load_linear_part(highs, scaled, scale)
        answer = run_highs(highs, self.deadline, is_mip=True)
        if answer.status == Status.kInfeasible:
            return Outcome("infeasible", bound=math.inf)
        if answer.status != Status.kOptimal and not answer.stop:
            return Outcome("residual_test")
        point = None if answer.point is None else columns * answer.point
        return Outcome(answer.stop, point, bound=answer.mip_bound / scale)


def _is_badly_scaled(program: Program) -> bool:
    entries = magnitudes(program.matrix.data, np.ones(1))
    costs = magnitudes(program.cost)
    amounts = magnitudes(program.lower, program.upper, program.row_lower, program.row_upper)
    has_odd_amounts = amounts.max() > _LARGEST_AMOUNT or amounts.min() < _SMALLEST_AMOUNT
    is_wide = entries.max() > _ENTRY_RANGE * entries.min() or costs.max() > _COST_RANGE * costs.min()
    return bool(is_wide or has_odd_amounts)


def _branch(node: Program, point: Array) -> list[Program]:
    """The two halves of `node` around the column whose fraction moves a row the most, if there is a fraction."""
    weight = 1 + abs(node.matrix).sum(axis=0)
    errors = np.where(node.integer, weight * np.abs(point - np.round(point)), 0)
    if not errors.any():
        return []
    is_chosen = np.arange(len(point)) == errors.argmax()
    return [
        replace(node, upper=np.where(is_chosen, np.floor(point), node.upper)),
        replace(node, lower=np.where(is_chosen, np.ceil(point), node.lower)),
    ]


def _cheaper_than(node: Program, cost: float) -> Program:
    """`node` with the bounds that hold where it costs at most about `cost`. They let presolve shrink a big M."""
    upper = node.with_cost_at_most(cost + _CUTOFF_MARGIN * (1 + abs(cost))).implied_bounds()[1]
    return replace(
        node, upper=np.clip(np.ceil(upper + _CUTOFF_MARGIN * np.abs(upper)), node.lower, node.upper)
    )
