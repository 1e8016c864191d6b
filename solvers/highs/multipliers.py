"""The multipliers of the expected rows in an extensive form."""

from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.solvers.highs.lp import Lp, Outcome

_GAP = 1e-8
"""That of a relaxation. With a curved penalty, a multiplier has about half as many true digits."""


def multipliers_of(lp: Lp, outcome: Outcome, rows: slice) -> Array | None:
    """What a unit more of each of these upper limits would save, or None if that is not known.

    With integers it is that of the LP in which the binary variables are held and the others relaxed. To hold whole
    packs as well would leave out the price of stock.
    """
    program = lp.program
    if outcome.point is not None and program.integer.any():
        is_binary = program.integer & (program.lower == 0) & (program.upper == 1)
        relaxed = replace(
            program,
            lower=np.where(is_binary, outcome.point, program.lower),
            upper=np.where(is_binary, outcome.point, program.upper),
            integer=np.zeros_like(program.integer),
        )
        outcome = Lp(relaxed, lp.deadline).solve_to(_GAP)
    return None if outcome.duals is None or outcome.stop else np.maximum(-outcome.duals[rows], 0) + 0.0
