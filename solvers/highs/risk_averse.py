"""The extensive form under a risk measure, which ties all blocks together.

CVaR is linear. Any other measure, and any nonlinear penalty, is approximated from below by cutting planes.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.layout import NOWHERE
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.reductions import EPIGRAPH, EXCESS, with_cvar, with_epigraphs, with_excess
from epistock.model.two_stage.risk import CVaR, RiskMeasure
from epistock.solvers.backend import Candidate, Step
from epistock.solvers.core.run import Run
from epistock.solvers.highs.lp import Lp
from epistock.solvers.highs.multipliers import multipliers_of
from epistock.solvers.highs.tangents import Tangents

_FLAT = 1e-9
"""A tangent this flat adds nothing to the column's lower bound, and would make the matrix badly scaled."""


def solve_with_risk(form: MatrixForm, risk: RiskMeasure, run: Run, **options: Any) -> Iterator[Step]:
    """Solve the approximation, add the planes that its solution violates, and solve again."""
    with run.timing("build"):
        model = _Approximation(form, risk, run, options)
    while True:
        outcome = model.lp.solve_to(run.gap / 2)
        if outcome.point is None:
            is_unproved = outcome.stop == "unbounded" and (model.is_relaxed or not model.is_cvar)
            yield Step(None, outcome.bound, stop="residual_test" if is_unproved else outcome.stop)
            return
        plan, recourse = model.reduction.invert(*model.reduction.form.split(outcome.point))
        totals = form.objective(plan, recourse)
        weights = risk.checked_weights(totals, form.probability)
        cost = float(weights @ totals)
        # Scenarios without weight may have dear deliveries here, so the certificate finds its own.
        # A relaxed plan has no cost yet: if the run stops here, the driver rounds it.
        candidate = Candidate(plan) if model.is_relaxed else Candidate(plan, cost)
        multipliers = multipliers_of(model.lp, outcome, model.expected_rows) if form.expected else None
        yield Step(candidate, outcome.bound, state={"plan": plan}, stop=outcome.stop, multipliers=multipliers)
        allowed = run.gap * max(1.0, abs(cost)) / 4
        if not (model.add_planes(outcome.point, weights, allowed) or model.restore_integers()):
            return


class _Approximation:
    """The LP. Beside the problem's own columns it has one for each convex summand, a threshold and an excess."""

    def __init__(self, form: MatrixForm, risk: RiskMeasure, run: Run, options: dict[str, Any]) -> None:
        self.form = form
        self.is_cvar = type(risk) is CVaR
        if type(risk) is CVaR:
            self.reduction = with_epigraphs(form).then(lambda linear: with_cvar(linear, risk))
        else:  # weights . excess <= 0 makes the threshold at least the weighted cost
            self.reduction = with_epigraphs(form).then(lambda linear: with_excess(linear, 0, 1, 0, -math.inf))
        linear = self.reduction.form
        program = linear.extensive()
        height = len(program.row_lower)
        self.expected_rows = slice(height - len(form.expected or ()), height)
        self.integer = program.integer
        self.is_relaxed = bool(self.integer.any() and form.convex)
        """Most tangents are found with the integers relaxed, since those solves are cheap."""
        self.lp = Lp(replace(program, integer=self.integer & (not self.is_relaxed)), run.must_stop, **options)
        copies = linear.split(np.arange(len(program.cost)))[1]

        def in_lp(columns: Array) -> Array:
            """The LP's copies of some second-stage columns: scenario x column."""
            return copies[:, columns - linear.plan_size]

        labels = linear.layout.columns
        term_of = np.where(labels.mask(EPIGRAPH), labels.along("term", range(len(form.convex))), NOWHERE)
        self.excess = in_lp(labels.find(EXCESS))[:, 0]
        self.arguments = [in_lp(self.reduction.columns[term.columns]) for term in form.convex]
        self.epigraphs = [in_lp(np.flatnonzero(term_of == n)) for n in range(len(form.convex))]
        if not self.is_cvar:
            self._add_weights(form.probability)
        for n, term in enumerate(form.convex):
            for points in Tangents(term, form.lower, form.upper).first_points():
                self._add_tangents(n, points, np.ones(points.shape, bool))

    def add_planes(self, point: Array, weights: Array, allowed: float) -> bool:
        """Add those that `point` violates by more than their share of the `allowed` error. False if there is none."""
        form = self.form
        before = len(self.lp.program.row_lower)
        if not self.is_cvar and weights @ point[self.excess] > allowed:
            self._add_weights(weights)
        each = allowed / max(1, sum(epigraph.shape[1] for epigraph in self.epigraphs))
        for n, term in enumerate(form.convex):
            values = point[self.arguments[n]]
            error = term.weight * (term.piece.cost(values, term.demand, term.mu) - point[self.epigraphs[n]])
            self._add_tangents(n, values, error > each)
        return len(self.lp.program.row_lower) > before

    def restore_integers(self) -> bool:
        """End the relaxed phase. False if there was none."""
        was_relaxed = self.is_relaxed
        self.is_relaxed = False
        self.lp.program = replace(self.lp.program, integer=self.integer)
        return was_relaxed

    def _add_weights(self, weights: Array) -> None:
        self._add_rows(self.excess[None], -weights[None], np.zeros(1))

    def _add_tangents(self, n: int, points: Array, where: Array) -> None:
        term = self.form.convex[n]
        where = where & (term.piece.derivatives(points, term.demand, term.mu).slope > _FLAT)
        jet = term.piece.derivatives(points[where], term.demand[where], term.mu)
        columns = np.column_stack([self.epigraphs[n][where], self.arguments[n][where]])
        values = np.column_stack([np.ones(len(jet.slope)), -jet.slope])
        self._add_rows(columns, values, jet.value - jet.slope * points[where])

    def _add_rows(self, columns: Array, values: Array, lower: Array) -> None:
        program = self.lp.program
        upper = np.full(len(lower), np.inf)
        starts = np.arange(len(lower) + 1) * columns.shape[1]
        rows = sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(lower), len(program.cost)))
        self.lp.highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        self.lp.program = replace(
            program,
            matrix=sparse.vstack([program.matrix, rows], format="csr"),
            row_lower=np.append(program.row_lower, lower),
            row_upper=np.append(program.row_upper, upper),
        )
