"""The proximal term of progressive hedging, and its piecewise-linear form for the simplex method."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epistock.model.arrays import Array

if TYPE_CHECKING:
    from epistock.solvers.highs.lp import Lp

_BREAKS = np.concatenate([[0], np.geomspace(0.02, 30, 20), 30 * 4.0 ** np.arange(1, 6)])
"""Distances from the centre, in units of `reach`, at which the chords meet the parabola."""


@dataclass(frozen=True, eq=False)
class Proximal:
    """The sum of rho (x - centre)^2 / 2 over the first stage."""

    centre: Array
    rho: Array
    reach: Array
    """How far each x is expected to be from the centre. It shrinks as the hedging converges."""

    def add_chords(self, lp: "Lp") -> None:
        """Add it to `lp` as x = centre + steps up - steps down, where each step costs its chord's slope.

        The QP solver of HiGHS stalls on these subproblems. Chords keep them LPs of one shape, so that the
        last basis stays a good start, and since they shrink with `reach` they limit no final accuracy.
        """
        size, first = len(self.centre), lp.highs.getNumRow()
        each = np.arange(size, dtype=np.int32)
        lp.highs.addRows(size, self.centre, self.centre, size, each, each, np.ones(size))
        breaks = np.outer(self.reach, _BREAKS)
        slopes = self.rho[:, None] * (breaks[:, 1:] + breaks[:, :-1]) / 2
        lengths = np.diff(breaks)
        lengths[:, -1] = np.inf  # so that the term never makes a subproblem infeasible
        count = 2 * slopes.size
        lp.highs.addCols(
            count,
            np.tile(np.minimum(lp.scale * slopes.ravel(), 1e12), 2),
            np.zeros(count),
            np.tile(lengths.ravel(), 2),
            count,
            np.arange(count, dtype=np.int32),
            np.tile(np.repeat(first + each, slopes.shape[1]), 2),
            np.repeat([-1.0, 1.0], slopes.size),
        )
