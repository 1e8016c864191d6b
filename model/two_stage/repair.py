"""Two ways to move a nearly feasible point onto a matrix form's rows. Points are column x scenario."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm


def scale_to_limits(form: MatrixForm, rows: Array, points: Array, movable: Array) -> None:
    """Scale the `movable` columns down wherever they break one of these `rows` that only limits their sum."""
    matrix = form.matrix(0)[rows]
    moving = matrix @ sparse.diags_array(movable.astype(float))
    is_limit = np.isinf(form.row_lower[0, rows]) & ((moving < 0).sum(axis=1) == 0)
    moving, fixed = moving[is_limit], (matrix - moving)[is_limit]
    used, room = moving @ points, np.maximum(form.row_upper[:, rows[is_limit]].T - fixed @ points, 0)
    if (used > room).any():
        excess = np.divide(used - room, used, out=np.zeros_like(used), where=used > room)
        points *= np.maximum(1 - (moving > 0).T @ excess, 0)


def absorb(form: MatrixForm, rows: Array, points: Array, plus: Array, minus: Array) -> bool:
    """Meet these equality `rows` through pairs of columns that enter them as `plus` - `minus`.

    Each pair gets the least values that its lower bounds allow. Returns False, and changes nothing, if the
    rows do not determine the pairs.
    """
    matrix = form.matrix(0)[rows]
    try:
        factors = splu(matrix[:, plus].tocsc(), permc_spec="NATURAL")
    except (RuntimeError, ValueError):
        return False
    points[plus] = points[minus] = 0
    difference = factors.solve(form.row_upper[:, rows].T - matrix @ points)
    points[plus] = least = np.maximum(difference, form.lower[0, plus, None])
    points[minus] = least - difference
    return True
