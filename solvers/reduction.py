"""A program without the columns that an interior-point method is better off not seeing."""

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.program import Program


class Reduction:
    """The substitution  v = offset + expand @ w,  and the rows that remain in terms of w.

    Two kinds of column go. Those that a zero limit pins down would leave the program no interior.
    And the argument of a softplus always rests on its one row, theta >= M, so M itself can stand in
    the objective, as it does in (19). That halves Ipopt's linear systems.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        matrix, width = program.matrix, len(program.cost)
        lower, upper = program.implied_bounds()
        self.resting, self.resting_rows = _resting_columns(program)
        is_kept = upper > lower
        is_kept[self.resting] = False
        self.kept = np.flatnonzero(is_kept)

        self.offset = np.where(is_kept, 0.0, lower)
        self.offset[self.resting] = 0.0
        used = matrix @ self.offset
        self.offset[self.resting] = (used - program.row_upper)[self.resting_rows]
        identity, narrow = sparse.eye_array(width, format="csc"), matrix[:, self.kept]
        self.expand = (identity[:, self.kept] + identity[:, self.resting] @ narrow[self.resting_rows]).tocsr()

        self.rows = np.setdiff1d(np.flatnonzero(np.diff(narrow.indptr)), self.resting_rows)
        self.matrix = narrow[self.rows]
        self.lower, self.upper = program.lower[self.kept], program.upper[self.kept]
        self.row_lower = (program.row_lower - used)[self.rows]
        self.row_upper = (program.row_upper - used)[self.rows]

    def point(self, reduced: Array) -> Array:
        """v, given w."""
        return self.offset + self.expand @ reduced

    def duals(self, reduced: Array, gradient: Array) -> Array:
        """The multipliers of all rows, given those of the remaining ones and the objective's gradient in v."""
        duals = np.zeros(len(self.program.row_lower))
        duals[self.rows] = reduced
        duals[self.resting_rows] = -gradient[self.resting]
        return duals

    def hessian_map(self, curved: Array) -> tuple[Array, Array, sparse.csr_array]:
        """The lower triangle of expand' diag(h) expand, for h that is zero outside the columns `curved`.

        Returns its rows, its columns, and the matrix that takes h to its entries.
        """
        part = self.expand[curved]
        pattern = sparse.tril(abs(part).T @ abs(part)).tocoo()
        by_column = (sparse.eye_array(len(self.offset), format="csc")[:, curved] @ part).T.tocsr()
        return pattern.row, pattern.col, by_column[pattern.row].multiply(by_column[pattern.col]).tocsr()


def _resting_columns(program: Program) -> tuple[Array, Array]:
    """The smoothed columns v whose only row is  ... - v <= limit,  and those rows."""
    by_column = program.matrix.tocsc()
    columns = np.concatenate([np.zeros(0, int), *(term.columns for term in program.convex if term.mu)])
    columns = columns[(np.diff(by_column.indptr)[columns] == 1) & (program.cost[columns] == 0)]
    rows, values = by_column.indices[by_column.indptr[columns]], by_column.data[by_column.indptr[columns]]
    alone = np.bincount(rows, minlength=len(program.row_lower))[rows] == 1
    fits = (values == -1) & alone & np.isinf(program.row_lower[rows]) & np.isfinite(program.row_upper[rows])
    fits &= program.lower[columns] < 0
    return columns[fits], rows[fits]
