"""How the optimum of a matrix form answers to its limits: by multipliers, or by solving again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.matrix_form import Block, MatrixForm
from epistock.model.two_stage.program import Program
from epistock.model.two_stage.reductions import EXCESS_ROW, with_cvar
from epistock.model.two_stage.risk import CVaR
from epistock.solvers.core.run import Run
from epistock.solvers.highs.lp import Lp

_GAP = 1e-10
"""One unit is a tiny part of the whole cost, so differences need far more digits than a plan does."""
_BALANCES = ("unmet_covers_shortage", "shelf_balance", "whole_packs")
"""Rows of the medical model that define a variable, and limit nothing."""


class Sensitivity:
    """The extensive form of `form`, solved."""

    def __init__(self, form: MatrixForm, gap: float = _GAP) -> None:
        self.form, self.gap, self.program = form, gap, form.extensive()
        self.lp = Lp(self.program)
        self.base = self.lp.solve_to(gap)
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
        program, step = self.program, self.row_of == row
        lower = program.row_lower + step * np.where(program.row_lower == program.row_upper, 1, -1)
        return self._gain(replace(program, row_lower=lower, row_upper=program.row_upper + step))

    def bound_gain(self, column: int, is_forced: bool = False) -> float:
        """The same for a column's upper bound. `is_forced` raises its lower bound too."""
        program, step = self.program, self.column_of == column
        lower = program.lower + step * is_forced
        return self._gain(replace(program, lower=lower, upper=program.upper + step))

    def _gain(self, changed: Program) -> float:
        """The gain from other bounds. HiGHS keeps its basis, and is told only of those that have moved."""
        last, highs = self.lp.program, self.lp.highs
        rows = np.flatnonzero((changed.row_lower != last.row_lower) | (changed.row_upper != last.row_upper))
        highs.changeRowsBounds(len(rows), rows, changed.row_lower[rows], changed.row_upper[rows])
        columns = np.flatnonzero((changed.lower != last.lower) | (changed.upper != last.upper))
        highs.changeColsBounds(len(columns), columns, changed.lower[columns], changed.upper[columns])
        self.lp.program = changed
        return self.base.cost - self.lp.solve_to(self.gap).cost


def each_block(form: MatrixForm, work: Callable[[Block], None], run: Run) -> None:
    """Do `work` on every independent block, on the workers, until Ctrl-C."""
    # HiGHS would keep the main thread from hearing Ctrl-C.
    run.must_stop.wait_for(
        lambda: run.map(lambda block: None if run.interrupted else work(block), form.blocks())
    )


def tail_weights(form: MatrixForm, risk: CVaR) -> Array:
    """The distribution whose expectation has the optimum and the multipliers of CVaR.

    Scenarios often tie at the edge of the tail, and only the multipliers tell how they share its weight.
    """
    solution = Sensitivity(with_cvar(form, risk).form, 1e-9)
    in_tail = solution.duals[solution.form.layout.rows.mask(EXCESS_ROW)[solution.row_of]]
    return (1 - risk.weight) * form.probability + np.where(in_tail > 1e-12, in_tail, 0)


def limit_prices(form: MatrixForm, held: Array, risk: CVaR | None, exact: bool, run: Run) -> pd.DataFrame:
    """The constraints and upper bounds of any continuous problem, dearest first. `held` names columns to omit."""
    found, own_rows = {}, set(form.row_names)

    def work(block: Block) -> None:
        part = block.form
        solution = Sensitivity(part)
        rates = solution.row_prices()
        is_balance = part.layout.rows.mask(*_BALANCES)
        for row in (row for row in np.flatnonzero(~is_balance).tolist() if part.row_names[row] in own_rows):
            is_equality = (part.row_lower[:, row] == part.row_upper[:, row]).any()
            again = exact and (rates[row] or is_equality)
            found[part.row_names[row], "constraint"] = solution.row_gain(row) if again else rates[row]
        rates = solution.bound_prices()
        is_bounded = np.isfinite(part.upper).any(axis=0) & ~part.layout.columns.mask("unmet")
        is_bounded[: part.plan_size] &= ~np.isin(part.column_names[: part.plan_size], held)
        for column in np.flatnonzero(is_bounded).tolist():
            gain = solution.bound_gain(column) if exact and rates[column] else rates[column]
            found[part.column_names[column], "upper bound"] = gain

    each_block(with_cvar(form, risk).form if risk else form, work, run)
    rows = [(name, kind, gain + 0.0) for (name, kind), gain in sorted(found.items())]
    table = pd.DataFrame(rows, columns=["limit", "kind", "gain"]).set_index("limit")
    return table.sort_values("gain", key=np.abs, ascending=False, kind="stable")
