"""Two ways to move nearly feasible points onto a matrix form's rows. Points are column x scenario."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm


class SumLimits:
    """The rows, among `rows`, that do nothing but put an upper limit on a sum of the `movable` columns."""

    def __init__(self, form: MatrixForm, rows: Array, movable: Array) -> None:
        matrix = form.matrix(0)[rows]
        moving = matrix @ sparse.diags_array(movable.astype(float))
        is_limit = np.isinf(form.row_lower[0, rows]) & ((moving < 0).sum(axis=1) == 0)
        self.rows = rows[is_limit]
        self.moving = moving[is_limit]
        self.fixed = (matrix - moving)[is_limit]
        self.members = (self.moving > 0).T.astype(float)

    def scale_down(self, form: MatrixForm, points: Array) -> None:
        """Scale the movable columns down wherever they break a limit."""
        used = self.moving @ points
        room = np.maximum(form.row_upper[:, self.rows].T - self.fixed @ points, 0)
        if (used > room).any():
            excess = np.divide(used - room, used, out=np.zeros_like(used), where=used > room)
            points *= np.maximum(1 - self.members @ excess, 0)


class Pairs:
    """Pairs of columns that enter these equality `rows` as `plus` - `minus`."""

    def __init__(self, form: MatrixForm, rows: Array, plus: Array, minus: Array) -> None:
        self.rows = rows
        self.plus = plus
        self.minus = minus
        self.matrix = form.matrix(0)[rows]
        self.factors = None
        with suppress(RuntimeError, ValueError):  # a changed model's rows may not determine the pairs
            self.factors = splu(self.matrix[:, plus].tocsc(), permc_spec="NATURAL")

    def absorb(self, form: MatrixForm, points: Array) -> None:
        """Meet the rows with the least values that the pairs' lower bounds allow, if the rows determine them."""
        if self.factors:
            points[self.plus] = 0
            points[self.minus] = 0
            difference = self.factors.solve(form.row_upper[:, self.rows].T - self.matrix @ points)
            least = np.maximum(difference, form.lower[0, self.plus, None])
            points[self.plus] = least
            points[self.minus] = least - difference
