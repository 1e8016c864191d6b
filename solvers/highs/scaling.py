"""Scaling by powers of two, which changes no digit of the data."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from epistock.model.arrays import Array
from epistock.model.two_stage.program import Program

_TYPICAL_COST = 100
"""The tolerances of HiGHS are absolute, and negligible beside a cost of this size."""
_LARGEST_COST = 1e9
"""Beyond this, the rounding of a cost exceeds those tolerances."""
_MOST_SWEEPS = 200
"""Factors are rounded to powers of two, so their least-squares problem need not be solved closely."""


def power_of_two(values: Array | float) -> Array:
    """The nearest powers of two."""
    return 2.0 ** np.round(np.log2(values))


def magnitudes(*arrays: Array, below: float = np.inf) -> Array:
    """The absolute values between zero and `below`, or a single 1 if there are none."""
    sizes = np.abs(np.concatenate(arrays))
    sizes = sizes[(sizes > 0) & (sizes < below)]
    return sizes if len(sizes) else np.ones(1)


def objective_scale(program: Program) -> float:
    """The factor that gives the costs a size that suits HiGHS."""
    costs = magnitudes(program.cost, *(term.weight for term in program.convex))
    return float(power_of_two(min(_TYPICAL_COST / np.median(costs), _LARGEST_COST / costs.max())))


def equilibrate(program: Program, passes: int) -> tuple[Program, Array, Array]:
    """A linear program with its entries scaled towards 1 by geometric means, and its row and column factors.

    The original's point is `columns` x the scaled point, and its multipliers are `rows` x the scaled ones.
    Integer columns keep their unit.
    """
    entries = program.matrix.tocoo()
    row, column, value = (part[entries.data != 0] for part in (entries.row, entries.col, entries.data))
    logs = np.log2(np.abs(value))
    height, width = entries.shape

    def means(at: Array, values: Array, count: int) -> Array:
        return np.bincount(at, values, count) / np.maximum(1, np.bincount(at, minlength=count))

    by_row = np.zeros(height)
    by_column = np.zeros(width)
    for _ in range(passes):
        by_row = -means(row, logs + by_column[column], height)
        by_column = np.where(program.integer, 0, -means(column, logs + by_row[row], width))
    rows = 2.0 ** np.round(by_row)
    columns = 2.0 ** np.round(by_column)
    return rescaled(program, rows, columns), rows, columns


def natural_units(program: Program, amount: float) -> tuple[Array, Array]:
    """Row and column factors that bring the entries near 1, and the sides and bounds near `amount`.

    They solve Curtis and Reid's least-squares problem in the logarithms, so the scaled program is the same in
    whatever units it was stated. Entries alone cannot tell that a whole block counts in millionths, which is
    below the tolerances of HiGHS. Integer columns keep their unit.
    """
    entries = program.matrix.tocoo()
    height, width = entries.shape
    of_row = sparse.eye_array(height, height + width, format="csr")
    of_column = sparse.eye_array(width, height + width, k=height, format="csr")
    of_column = sparse.csr_array(sparse.diags_array(1.0 * ~program.integer) @ of_column)
    # Each kind of number: its values, the logarithms of the factors that multiply it, and its ideal size.
    kinds = [
        (entries.data, of_row[entries.row] + of_column[entries.col], 1.0),
        (program.row_lower, of_row, amount),
        (program.row_upper, of_row, amount),
        (program.lower, -of_column, amount),
        (program.upper, -of_column, amount),
    ]
    equations = []
    misses = []
    for values, factors, ideal in kinds:
        at = np.flatnonzero(np.isfinite(values) & (values != 0))
        equations.append(factors[at])
        misses.append(np.log2(ideal) - np.log2(np.abs(values[at])))
    logs = lsqr(sparse.vstack(equations), np.concatenate(misses), iter_lim=_MOST_SWEEPS)[0]
    return 2.0 ** np.round(logs[:height]), 2.0 ** np.round(logs[height:])


def rescaled(program: Program, rows: Array, columns: Array) -> Program:
    """A linear program with its rows multiplied by `rows`, and its columns counted in units of `columns`."""
    entries = program.matrix.tocoo()
    row, column, value = (part[entries.data != 0] for part in (entries.row, entries.col, entries.data))
    return replace(
        program,
        cost=program.cost * columns,
        lower=program.lower / columns,
        upper=program.upper / columns,
        matrix=sparse.csr_array((value * rows[row] * columns[column], (row, column)), entries.shape),
        row_lower=program.row_lower * rows,
        row_upper=program.row_upper * rows,
    )
