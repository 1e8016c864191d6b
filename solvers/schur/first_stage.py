"""The plan's own part of the interior-point method: its barrier, and its small dense Newton system."""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from epistock.model.arrays import Array
from epistock.model.two_stage.program import Program
from epistock.solvers.network.interior import StepSizes

_EMPTY_ROW_SLACK = 1e-9
"""An interior point needs positive slacks. A row whose terms are all zero starts with at least this one."""
_LEAST_DIAGONAL = 1e-12
"""For scaling, a diagonal entry that is not positive counts as this share of the largest."""
_RIDGE = 1e-15
"""This keeps the scaled Newton matrix regular, as when rows depend on each other."""


class FirstStage:
    """The plan x, with slacks and multipliers for its lower bounds, its upper bounds and its inequality rows.

    The plan stays strictly inside its bounds, but may break a row until the first full step.
    """

    _slack_step: Array
    _dual_step: Array

    def __init__(self, program: Program, typical: Array) -> None:
        """`typical` is the size that each variable is expected to have, if its bounds do not say."""
        self.program = program
        lower, upper = program.implied_bounds()
        self.free = np.flatnonzero(upper > lower)
        reach = np.where(np.isfinite(upper - lower), upper - lower, 2 * typical)
        self.plan = np.where(
            np.isfinite(lower), lower + reach / 2, np.where(np.isfinite(upper), upper - typical, typical)
        )
        matrix = program.matrix.toarray()

        # Sums that are limited from above start at half their limit.
        is_sum = (matrix >= 0).all(axis=1) & ~matrix[:, ~np.isfinite(lower)].any(axis=1)
        base = np.where(np.isfinite(lower), lower, self.plan)
        for row, limit in zip(matrix[is_sum], program.row_upper[is_sum], strict=True):
            room = limit - row @ base
            used = row @ (self.plan - base)
            if 0 < room < 2 * used:
                self.plan = np.where(row > 0, base + (self.plan - base) * room / (2 * used), self.plan)

        # Each side of a row becomes  sign x row . x + slack = limit.  Equations come last, and have no slack.
        is_used = matrix[:, self.free].any(axis=1)
        is_equation = program.row_lower == program.row_upper
        sides = np.isfinite([program.row_upper, program.row_lower]) & ~is_equation
        above, below, equal = (np.flatnonzero(is_used & flags) for flags in (*sides, is_equation))
        self.rows = np.concatenate([above, below, equal])
        self.inequalities = len(above) + len(below)
        self._at_equations = np.zeros(len(equal))
        self.signs = np.repeat([1.0, -1.0, 1.0], [len(above), len(below), len(equal)])
        self.matrix = self.signs[:, None] * matrix[self.rows]
        self.limits = np.concatenate(
            [program.row_upper[above], -program.row_lower[below], program.row_upper[equal]]
        )
        floors, ceilings = (np.flatnonzero(np.isfinite(side[self.free])) for side in (lower, program.upper))
        self.bounded = np.concatenate([floors, ceilings])
        self.bound_signs = np.repeat([1.0, -1.0], [len(floors), len(ceilings)])
        x = self.plan[self.free]
        to_bounds = np.concatenate([(x - lower[self.free])[floors], (program.upper[self.free] - x)[ceilings]])
        to_rows = (self.limits - self.matrix @ self.plan)[: self.inequalities]
        size = (np.abs(self.matrix[:, self.free]) @ np.abs(x))[: self.inequalities]
        least_slack = np.where(size == 0, _EMPTY_ROW_SLACK, size / 2)
        self.slack = np.concatenate([to_bounds, np.maximum(to_rows, least_slack)])
        self.dual = np.zeros(len(self.bounded) + len(self.rows))
        """The multipliers of the slacks, and then those of the equations."""

    def centre(self, product: float) -> None:
        """Start with every slack x multiplier equal to `product`."""
        self.dual[: len(self.slack)] = product / self.slack

    @property
    def products(self) -> float:
        """The sum of slack x multiplier."""
        return float(self.slack @ self.dual[: len(self.slack)])

    def factorise(self, schur_complement: Array) -> None:
        """Factorise the plan's Newton matrix. Its rows stay apart: folded in, one that binds would swamp the rest."""
        count = len(self.free)
        bounds = len(self.bounded)
        self._stiffness = self.dual[: len(self.slack)] / self.slack
        own = np.bincount(self.bounded, self._stiffness[:bounds], count)
        softness = np.append(1 / self._stiffness[bounds:], self._at_equations)
        rows = self.matrix[:, self.free]
        matrix = np.diag(np.append(own, -softness))
        matrix[:count, :count] += schur_complement[self.free][:, self.free]
        matrix[count:, :count] = rows
        matrix[:count, count:] = rows.T
        diagonal = np.diag(matrix)[:count]
        scale = np.where(diagonal > 0, diagonal, diagonal.max(initial=0) * _LEAST_DIAGONAL or 1.0) ** -0.5
        self._scale = np.append(
            scale, 1 / np.maximum(np.abs(rows * scale).max(axis=1, initial=0), np.sqrt(softness))
        )
        ridge = np.repeat([_RIDGE, -_RIDGE], [count, len(self.rows)])
        self._factors = (
            dgetrf(self._scale[:, None] * matrix * self._scale + np.diag(ridge))[:2] if len(ridge) else ()
        )

    def step(
        self, worth: Array, target: float | None = None, damping: float = 1.0
    ) -> tuple[Array, StepSizes]:
        """The plan's step, given its expected `worth`: the predictor, or the corrector if there is a `target`."""
        count = len(self.free)
        bounds = len(self.bounded)
        slacks = len(self.slack)
        dual = self.dual[:slacks]
        stiffness = self._stiffness
        pending = np.zeros(slacks)
        if target is not None:
            pending = (target - self._slack_step * damping * self._dual_step[:slacks]) / self.slack
        force = (worth - self.program.cost - self.dual[bounds:] @ self.matrix)[self.free]
        force += np.bincount(self.bounded, self.bound_signs * pending[:bounds], count)
        shortfall = self.limits - self.matrix @ self.plan
        shortfall[: self.inequalities] -= (pending / stiffness)[bounds:]
        right = self._scale * np.append(force, shortfall)
        solution = self._scale * dgetrs(*self._factors, right)[0] if len(right) else right

        self._plan_step = np.zeros(len(self.plan))
        self._plan_step[self.free] = solution[:count]
        row_step = solution[count:]
        to_bounds = self.bound_signs * solution[self.bounded]
        to_rows = ((pending - dual)[bounds:] - row_step[: self.inequalities]) / stiffness[bounds:]
        self._slack_step = slack_step = np.append(to_bounds, to_rows)
        self._dual_step = np.append((pending - dual)[:bounds] - stiffness[:bounds] * to_bounds, row_step)
        dual_step = self._dual_step[:slacks]
        falls = (-slack_step / self.slack).max(initial=0), (-dual_step / dual).max(initial=0)
        return self._plan_step, StepSizes(
            *falls, slack_step @ dual, self.slack @ dual_step, slack_step @ dual_step
        )

    def advance(self, primal: Array, dual: Array) -> None:
        """Take the last step with these lengths."""
        self.plan = self.plan + primal * self._plan_step
        self.slack += primal * self._slack_step
        self.dual += dual * self._dual_step

    def row_multipliers(self) -> Array:
        """The multipliers of the program's rows, positive on a row's lower side."""
        own = -self.signs * self.dual[len(self.bounded) :]
        return np.bincount(self.rows, own, len(self.program.row_lower))
