"""Scaling by powers of two, which changes no digit of the data."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.two_stage.program import Program


def power_of_two(values: Array | float) -> Array:
    """The nearest powers of two."""
    return 2.0 ** np.round(np.log2(values))


def magnitudes(*arrays: Array, below: float = np.inf) -> Array:
    """The absolute values between zero and `below`, or a single 1 if there are none."""
    sizes = np.abs(np.concatenate(arrays))
    sizes = sizes[(sizes > 0) & (sizes < below)]
    return sizes if len(sizes) else np.ones(1)


def objective_scale(program: Program) -> float:
    """The factor that makes a typical cost about 100, since the tolerances of HiGHS are absolute."""
    costs = magnitudes(program.cost, *(term.weight for term in program.convex))
    return float(power_of_two(min(100 / np.median(costs), 1e9 / costs.max())))


def equilibrate(program: Program, passes: int) -> tuple[Program, Array, Array]:
    """A linear program with its entries scaled towards 1 by geometric means, and its row and column factors.

    The original's point is `columns` x the scaled point, and its multipliers are `rows` x the scaled ones.
    Integer columns keep their unit.
    """
    entries = program.matrix.tocoo()
    row, column, value = (part[entries.data != 0] for part in (entries.row, entries.col, entries.data))
    logs, (height, width) = np.log2(np.abs(value)), entries.shape

    def means(at: Array, values: Array, count: int) -> Array:
        return np.bincount(at, values, count) / np.maximum(1, np.bincount(at, minlength=count))

    by_row, by_column = np.zeros(height), np.zeros(width)
    for _ in range(passes):
        by_row = -means(row, logs + by_column[column], height)
        by_column = np.where(program.integer, 0, -means(column, logs + by_row[row], width))
    rows, columns = 2.0 ** np.round(by_row), 2.0 ** np.round(by_column)
    scaled = replace(
        program,
        cost=program.cost * columns,
        lower=program.lower / columns,
        upper=program.upper / columns,
        matrix=sparse.csr_array((value * rows[row] * columns[column], (row, column)), entries.shape),
        row_lower=program.row_lower * rows,
        row_upper=program.row_upper * rows,
    )
    return scaled, rows, columns
