"""How the optimum of a program answers to its limits, by solving it again from the last basis."""

from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import SolverError
from epistock.model.two_stage.program import Program
from epistock.solvers.highs.lp import Lp, Outcome

_GAP = 1e-10
"""One unit is a tiny part of the whole cost, so differences need far more digits than a plan does."""


class Sensitivity:
    """A continuous program, solved. It has the optimal `point`, `duals` and `cost`."""

    def __init__(self, program: Program, gap: float = _GAP) -> None:
        self._gap = gap
        self._lp = Lp(program)
        found = self._lp.solve_to(gap)
        if found.point is None or found.duals is None:
            raise SolverError(f"HiGHS finds no multipliers: the problem is {found.stop}.")
        self.point: Array = found.point
        self.duals: Array = found.duals
        self.cost = found.cost

    def solve_with(self, changed: Program) -> Outcome:
        """The optimum of the same program within other limits. HiGHS is told only of those that have moved."""
        last = self._lp.program
        highs = self._lp.highs
        rows = np.flatnonzero((changed.row_lower != last.row_lower) | (changed.row_upper != last.row_upper))
        highs.changeRowsBounds(len(rows), rows, changed.row_lower[rows], changed.row_upper[rows])
        columns = np.flatnonzero((changed.lower != last.lower) | (changed.upper != last.upper))
        highs.changeColsBounds(len(columns), columns, changed.lower[columns], changed.upper[columns])
        self._lp.program = changed
        return self._lp.solve_to(self._gap)


def loosened(program: Program, step: Array) -> Program:
    """`program` with both sides of each row moved outwards by its `step`. An equality is raised instead."""
    is_equality = program.row_lower == program.row_upper
    lower = program.row_lower + np.where(is_equality, step, -step)
    return replace(program, row_lower=lower, row_upper=program.row_upper + step)
