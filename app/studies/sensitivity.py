"""How the optimum of a matrix form answers to its limits: by multipliers, or by solving again."""

from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.matrix_form import MatrixForm
from epistock.solvers.lp import Lp, Outcome

_GAP = 1e-10
"""One unit is a tiny part of the whole cost, so differences need far more digits than a plan does."""


class Sensitivity:
    """The extensive form of `form`, solved, with its first stage fixed at `plan` if that is given."""

    def __init__(self, form: MatrixForm, plan: Array | None = None, gap: float = _GAP) -> None:
        self.form, self.gap, self.program = form, gap, form.extensive(plan)
        self.lp = Lp(self.program)
        self.base = self._solve()
        if self.base.duals is None:
            raise SolverError(f"HiGHS finds no multipliers: the problem is {self.base.stop}.")
        self.duals: Array = self.base.duals
        count, shared = len(form.probability), form.is_plan_row
        rows, columns = np.arange(len(shared)), np.arange(len(form.column_names))
        # For each row and column of the extensive form, the one of `form` that it is a copy of.
        self.row_of = np.concatenate([rows[shared], np.tile(rows[~shared], count)])
        self.column_of = np.concatenate(
            [columns[: form.plan_size], np.tile(columns[form.plan_size :], count)]
        )

    def row_prices(self) -> Array:
        """The rate of gain from loosening each row in every scenario, or from raising it if it is an equality."""
        is_equality = self.program.row_lower == self.program.row_upper
        gains = np.where(is_equality, -self.duals, np.abs(self.duals))
        return np.bincount(self.row_of, gains, len(self.form.row_names))

    def bound_prices(self) -> Array:
        """The rate of gain from raising each column's upper bound in every scenario."""
        reduced = self.program.cost - self.program.matrix.T @ self.duals
        gains = np.where(np.isfinite(self.program.upper), np.maximum(-reduced, 0), 0)
        for term in self.program.convex:  # their bounds are a box for the tangents, not a limit
            gains[term.columns] = 0
        return np.bincount(self.column_of, gains, len(self.form.column_names))

    def column_values(self, rows: Array) -> Array:
        """What a unit of each second-stage column is worth to the chosen `rows`: scenario x column, weighted."""
        return self.form.split(self.program.matrix.T @ np.where(rows[self.row_of], self.duals, 0))[1]

    def row_gain(self, row: int) -> float:
        """The gain from loosening (or raising) a row by one unit in every scenario, by solving again."""
        program, at = self.program, np.flatnonzero(self.row_of == row).astype(np.int32)
        lower, upper = program.row_lower.copy(), program.row_upper.copy()
        lower[at] += np.where(lower[at] == upper[at], 1, -1)
        upper[at] += 1
        self.lp.program = replace(program, row_lower=lower, row_upper=upper)
        self.lp.highs.changeRowsBounds(len(at), at, lower[at], upper[at])
        cost = self._solve().cost
        self.lp.highs.changeRowsBounds(len(at), at, program.row_lower[at], program.row_upper[at])
        return self.base.cost - cost

    def bound_gain(self, column: int, is_forced: bool = False) -> float:
        """The same for a column's upper bound. `is_forced` raises its lower bound too."""
        program, at = self.program, np.flatnonzero(self.column_of == column).astype(np.int32)
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[at] += is_forced
        upper[at] += 1
        self.lp.program = replace(program, lower=lower, upper=upper)
        self.lp.highs.changeColsBounds(len(at), at, lower[at], upper[at])
        cost = self._solve().cost
        self.lp.highs.changeColsBounds(len(at), at, program.lower[at], program.upper[at])
        return self.base.cost - cost

    def _solve(self) -> Outcome:
        return self.lp.solve_to(self.gap)


def named(names: Array, component: str) -> Array:
    """Which of these rows or columns belong to the Pyomo component of this name."""
    return np.array([name.startswith(f"{component}[") for name in names], bool)
