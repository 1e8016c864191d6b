"""A few scenarios of one block as a single subproblem, which is compiled once and solved many times."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.program import Program, recession
from epistock.solvers.core.run import Run
from epistock.solvers.highs.lp import Lp, Outcome
from epistock.solvers.ph.proximal import Proximal

_SIMPLEX = {"simplex_dual_edge_weight_strategy": 1}
"""Devex pricing. Steepest edge would compute its weights anew at every warm start."""


class Bundle:
    """The extensive form of some scenarios, given that one of them happens.

    Only bases are kept between solves: thousands of live HiGHS objects would take gigabytes.
    """

    def __init__(self, form: MatrixForm, scenarios: Array, run: Run, uses_ipopt: bool) -> None:
        self.scenarios, self.run, self.uses_ipopt = scenarios, run, uses_ipopt
        self.size = form.plan_size
        self.probability = float(form.probability[scenarios].sum())
        self.bases: dict[str, Any] = {}
        """The last basis of each kind of solve."""
        self._whole = form

    @cached_property
    def program(self) -> Program:
        """The first stage, then each scenario's recourse."""
        form = self._whole.select(self.scenarios)
        return replace(form, probability=form.probability / self.probability).extensive()

    def relax(self, multipliers: Array) -> Outcome:
        """Minimise cost + multipliers . x. The outcome's bound is this bundle's part of the Lagrangian."""
        return self._solve("relax", self._tilted(multipliers))

    def hedge(self, multipliers: Array, proximal: Proximal) -> Outcome:
        """Minimise cost + multipliers . x + the proximal term."""
        outcome = self._solve("hedge", self._tilted(multipliers), proximal)
        for widening in (1e4, 1e8):  # the last chord is straight, and a cost may fall faster than it rises
            if outcome.stop == "unbounded":
                wider = replace(proximal, reach=widening * proximal.reach)
                outcome = self._solve("hedge", self._tilted(multipliers), wider)
        return outcome

    def price(self, plan: Array) -> Outcome:
        """The cheapest recourse for `plan`."""
        return self._solve("price", _fixing(self.program, plan))

    def nearest(self, proximal: Proximal) -> Outcome:
        """The point closest to the centre at which the recourse is feasible."""
        return self._solve(None, self._with_only(np.zeros(self.size)), proximal)

    def lowest(self, direction: Array) -> Outcome:
        """Minimise direction . x over the plans at which the recourse is feasible."""
        return self._solve(None, self._with_only(direction))

    def rate(self, direction: Array) -> Outcome:
        """The cost of each further step along `direction`, far out. Infeasible if no plan can go on that way."""
        return self._solve(None, _fixing(recession(self.program), direction))

    def _tilted(self, multipliers: Array) -> Program:
        cost = self.program.cost.copy()
        cost[: self.size] += multipliers
        return replace(self.program, cost=cost)

    def _with_only(self, plan_cost: Array) -> Program:
        cost = np.zeros_like(self.program.cost)
        cost[: self.size] = plan_cost
        return replace(self.program, cost=cost, constant=0.0, convex=())

    def _solve(self, kind: str | None, program: Program, proximal: Proximal | None = None) -> Outcome:
        if stop := self.run.must_stop():
            return Outcome(stop)
        if self.uses_ipopt and program.convex:
            outcome = self._solve_by_ipopt(program, proximal)
            if outcome.stop != "residual_test":  # else Ipopt has failed, and tangents serve for this once
                return outcome
        accuracy = max(self.run.gap, 1e-10) / 20
        is_integer = program.integer.any()
        lp = Lp(
            program,
            self.run.must_stop,
            **({"mip_rel_gap": accuracy, "mip_abs_gap": 0.0} if is_integer else _SIMPLEX),
        )
        is_warm = kind is not None and not is_integer and not program.convex and len(program.cost) > 0
        if is_warm and kind not in self.bases and (basis := self.bases.get("relax") or self._guess_basis()):
            lp.highs.setBasis(basis)
        if proximal:
            proximal.add_chords(lp)
        if is_warm and kind in self.bases:
            lp.highs.setBasis(self.bases[kind])
        outcome = lp.solve(with_bound=kind in ("relax", None) or bool(program.convex))
        while program.convex and not outcome.stop and not self.run.must_stop():
            tolerance = accuracy * max(1.0, abs(outcome.cost))
            if outcome.cost - outcome.bound <= tolerance and not proximal:
                break
            if not lp.refine(outcome, tolerance):
                break
            outcome = lp.solve()
        if kind and is_warm and not outcome.stop:
            self.bases[kind] = lp.highs.getBasis()
        return outcome

    def _guess_basis(self) -> Any:
        """The first scenario's optimal basis, repeated for the others. HiGHS makes up the count."""
        count, form = len(self.scenarios), self._whole.select(self.scenarios)
        if count < 5:
            return None
        alone = replace(form.select(np.array([0])), probability=np.ones(1))
        lp = Lp(alone.extensive())
        if alone.is_plan_row.sum() != (shared := form.is_plan_row.sum()) or lp.solve(with_bound=False).stop:
            return None
        basis = lp.highs.getBasis()
        columns, rows = basis.col_status, basis.row_status
        basis.col_status = columns[: self.size] + count * columns[self.size :]
        basis.row_status = rows[:shared] + count * rows[shared:]
        basis.alien = True
        return basis

    def _solve_by_ipopt(self, program: Program, proximal: Proximal | None) -> Outcome:
        from epistock.solvers.ipopt.nlp import Nlp

        diagonal = None
        if proximal:
            diagonal, cost = np.zeros_like(program.cost), program.cost.copy()
            diagonal[: self.size] = proximal.rho
            cost[: self.size] -= proximal.rho * proximal.centre
            program = replace(program, cost=cost)
        tolerance = min(1e-4, max(self.run.gap / 5, 1e-11))
        return Nlp(program, diagonal, self.run.must_stop).solve(tolerance=tolerance)


def _fixing(program: Program, plan: Array) -> Program:
    """`program` with its first stage at `plan`. Its own bounds still count: beyond them it is infeasible."""
    lower, upper, integer, size = (
        program.lower.copy(),
        program.upper.copy(),
        program.integer.copy(),
        len(plan),
    )
    lower[:size], upper[:size], integer[:size] = (
        np.maximum(lower[:size], plan),
        np.minimum(upper[:size], plan),
        False,
    )
    return replace(program, lower=lower, upper=upper, integer=integer)
