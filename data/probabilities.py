"""Probabilities that were rounded when they were written."""

from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from epistock.data.tabular.faults import notice
from epistock.model.arrays import Array

_SILENT = 1e-9
"""A sum this close to 1 is off by floating-point error only, and gets no notice."""


def rescaled(written: Iterable[str | float], what: str, tolerance: float = _SILENT) -> Array | None:
    """The probabilities scaled to a sum of 1, or None if rounding cannot explain their sum.

    Args:
        written: Numbers from 0 to 1. Text such as "0.300" tells more than a float, which drops final zeros.
        what: The start of the notice, such as "FILE: the probabilities".
        tolerance: A sum this close to 1 is accepted however many digits were written.
    """
    numbers = [Decimal(str(number)) for number in written]
    total = sum(numbers, Decimal())
    error = float(abs(total - 1))
    if not total or (error > tolerance and not _is_rounding(numbers)):
        return None
    if error > _SILENT:
        notice(f"{what} add up to {float(total):.10g}. They look rounded, and were rescaled to add up to 1.")
    return np.array([number / total for number in numbers], float)


def _is_rounding(numbers: list[Decimal]) -> bool:
    """Whether numbers that add up to 1 can round to these.

    Final zeros are often left out, so 0.5 beside 0.1667 counts as 0.5000. Each number is taken to have as many
    decimals, or else as many significant digits (at least two), as the longest one.
    """
    decimals = max(-int(number.as_tuple().exponent) for number in numbers)
    digits = max(2, *(len(number.as_tuple().digits) for number in numbers))
    excess = sum(numbers, Decimal(-1))
    last_places = [
        max(-decimals, number.adjusted() + 1 - digits) if number else -decimals
        for number in numbers
        if number or excess < 0  # a zero cannot have been rounded up
    ]
    allowance = sum((Decimal(10) ** place for place in last_places), Decimal()) / 2
    # Eight times 0.13 is eight times 0.125. With a single decimal, as in 0.4 and 0.5, a tie is more likely a slip.
    return abs(excess) < allowance or (abs(excess) == allowance and decimals > 1)
