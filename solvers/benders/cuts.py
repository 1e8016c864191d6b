"""From a scenario's multipliers to a cut, and the auxiliary problems whose multipliers give the other cuts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm
from epistock.model.two_stage.program import least_terms

FEASIBILITY_CUT = -1
"""The group of a cut that says  intercept + slope . plan <= 0."""


class Cuts(NamedTuple):
    """Each says that its group of scenarios adds at least  intercept + slope . plan  to the expected cost."""

    group: Array
    intercept: Array
    slope: Array

    @classmethod
    def none(cls, plan_size: int) -> "Cuts":
        """No cuts."""
        return cls(np.zeros(0, int), np.zeros(0), np.zeros((0, plan_size)))

    @classmethod
    def join(cls, parts: Sequence["Cuts"]) -> "Cuts":
        """All the cuts of `parts`."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def pick(self, which: Array) -> "Cuts":
        """Some of the cuts."""
        return Cuts(*(array[which] for array in self))

    def at(self, plan: Array) -> Array:
        """Each cut's value."""
        return self.intercept + self.slope @ plan

    def summed(self) -> "Cuts":
        """One cut for each group, the sum of its cuts."""
        groups, place = np.unique(self.group, return_inverse=True)
        intercept, slope = np.zeros(len(groups)), np.zeros((len(groups), self.slope.shape[1]))
        np.add.at(intercept, place, self.intercept)
        np.add.at(slope, place, self.slope)
        return Cuts(groups, intercept, slope)


def lagrangian_cuts(form: MatrixForm, duals: Array, points: Array) -> tuple[Array, Array]:
    """For each scenario, the intercept and slope of a plane that lies below its cost at every plan.

    This is `Program.dual_bound` as a function of the plan, for many scenarios at once. So the plane is valid
    however inexact the `duals` are, and it rests on the penalty itself rather than on its tangents.
    """
    size = form.plan_size
    side = np.where(duals > 0, form.row_lower, form.row_upper)
    duals = np.where(np.isfinite(side), duals, 0)
    charge, magnitude = _times_matrix(form, duals)
    reduced = form.cost - charge
    magnitude += np.abs(form.cost)
    least = least_terms(reduced, magnitude, form.lower, form.upper, points)
    if np.isinf(least[:, size:]).any():  # rare, and the rows may still bound those columns
        alone = (form.select(np.array([k])).extensive() for k in range(len(duals)))
        upper = np.array([program.implied_bounds()[1] for program in alone])
        least = least_terms(reduced, magnitude, form.lower, upper, points)
    for term in form.convex:
        at, weight = term.columns, term.weight
        price = np.divide(-reduced[:, at], weight, out=np.zeros(weight.shape), where=weight > 0)
        _, response = term.piece.best_response(
            price, term.demand, term.mu, form.lower[:, at], form.upper[:, at]
        )
        least[:, at] = np.where(weight > 0, weight * response, least[:, at])
    rows = (duals * np.where(duals != 0, side, 0)).sum(axis=1)
    return form.constant + rows + least[:, size:].sum(axis=1), reduced[:, :size]


def _times_matrix(form: MatrixForm, duals: Array) -> tuple[Array, Array]:
    """duals[k] . A[k], and the same in absolute values."""
    if form.entry_values.strides[0] == 0:
        matrix = form.matrix(0).T
        return (matrix @ duals.T).T, (abs(matrix) @ np.abs(duals.T)).T
    count = len(form.entry_columns)
    shape = count, len(form.column_names)
    into_columns = sparse.csr_array((np.ones(count), (np.arange(count), form.entry_columns)), shape)
    terms = duals[:, form.entry_rows] * form.entry_values
    return terms @ into_columns, np.abs(terms) @ into_columns


def elastic(form: MatrixForm) -> MatrixForm:
    """The problem of least violation of the rows. Its cuts, held to zero, are the feasibility cuts."""
    count, height, width = len(form.probability), len(form.row_names), len(form.column_names)

    def widened(values: Array, extra: Array | float) -> Array:
        return np.hstack([values, np.broadcast_to(extra, (count, 2 * height))])

    return replace(
        form,
        constant=np.zeros(count),
        cost=widened(np.zeros((count, width)), 1.0),
        lower=widened(form.lower, 0.0),
        upper=widened(form.upper, np.inf),
        integer=np.zeros(width + 2 * height, bool),
        entry_rows=np.concatenate([form.entry_rows, np.tile(np.arange(height), 2)]),
        entry_columns=np.concatenate([form.entry_columns, width + np.arange(2 * height)]),
        entry_values=widened(form.entry_values, np.repeat([1.0, -1.0], height)),
        column_names=np.concatenate([form.column_names, form.row_names, form.row_names]),
        convex=(),
    )


def homogeneous(limits: Array) -> Array:
    """Bounds as they look from infinitely far away."""
    return np.where(np.isfinite(limits), 0.0, limits)


def recession(form: MatrixForm) -> MatrixForm:
    """The problem whose plan is a direction, and whose cost is the slope of the true cost far along it.

    Its multipliers are feasible for `form` too, so they give cuts. Convex terms drop out, being bounded.
    """
    limits = {name: homogeneous(getattr(form, name)) for name in ("lower", "upper", "row_lower", "row_upper")}
    return replace(form, constant=np.zeros_like(form.constant), convex=(), **limits)  # type: ignore[arg-type]
