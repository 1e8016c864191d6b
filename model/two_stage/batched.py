"""The feasibility test and the Lagrangian of `Program`, for all scenarios of a matrix form at once."""

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm, distinct
from epistock.model.two_stage.program import Product, lagrangian, meets_constraints, noise_floor

_CELLS_IN_CACHE = 140_000
"""Scenarios are tested in slices of about this many numbers, which is twice as fast as all at once."""


def is_feasible(form: MatrixForm, plan: Array, recourse: Array) -> Array:
    """For each scenario, whether the plan and its recourse (scenario x column) meet every constraint."""
    count = len(recourse)
    floor = max(noise_floor(plan), noise_floor(recourse))
    matrices = form.derived(_Matrices)
    step = max(1, _CELLS_IN_CACHE // max(1, len(form.column_names)))
    verdicts = np.empty(count, bool)
    for start in range(0, count, step):
        at = slice(start, start + step)
        points = np.empty((len(recourse[at]), len(form.column_names)), order="F")
        points[:, : len(plan)] = plan
        points[:, len(plan) :] = recourse[at]
        limits = form.lower[at], form.upper[at], form.row_lower[at], form.row_upper[at]
        verdicts[at] = meets_constraints(points, form.integer, limits, matrices.times(at), floor)
    return verdicts


def lagrangian_cuts(form: MatrixForm, duals: Array, points: Array) -> tuple[Array, Array]:
    """For each scenario, the intercept and slope of a plane that lies below its cost at every plan.

    This is `Program.dual_bound` as a function of the plan. So the plane is valid however inexact the `duals`
    are, and it rests on the penalty itself rather than on its tangents.
    """

    def implied_bounds() -> tuple[Array, Array]:
        programs = (form.select(np.array([k])).extensive() for k in range(len(duals)))
        bounds = np.array([program.implied_bounds() for program in programs])
        return bounds[:, 0], bounds[:, 1]

    times = _Matrices(form, transposed=True).times(slice(None))
    return lagrangian(form, times, implied_bounds, duals, points, form.plan_size)


class _Matrices:
    """Products with each scenario's matrix. They are fastest if the scenarios share it."""

    def __init__(self, form: MatrixForm, transposed: bool = False) -> None:
        self.values = form.entry_values
        self.is_shared = len(distinct(form.entry_values)) == 1
        rows = form.entry_columns if transposed else form.entry_rows
        self.columns = form.entry_rows if transposed else form.entry_columns
        shape = len(form.row_names), len(form.column_names)
        if transposed:
            shape = shape[::-1]
        if self.is_shared:
            self.matrix = sparse.csr_array((self.values[0], (rows, self.columns)), shape)
            self.sizes = abs(self.matrix)
        else:  # this matrix only adds up each row's terms
            each = np.arange(len(rows))
            self.matrix = sparse.csr_array((np.ones(len(rows)), (rows, each)), (shape[0], len(rows)))

    def times(self, scenarios: slice) -> Product:
        """The product with the matrices of these scenarios."""

        def product(vectors: Array, absolute: bool) -> Array:
            if self.is_shared:
                return ((self.sizes if absolute else self.matrix) @ vectors.T).T
            terms = self.values[scenarios] * vectors[:, self.columns]
            return (self.matrix @ (np.abs(terms) if absolute else terms).T).T

        return product
