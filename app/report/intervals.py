"""The sampling error of figures from independent draws."""

import math

import numpy as np

from epistock.model.arrays import Array

STANDARD_ERRORS = 1.96
"""A 95% interval reaches this far to either side."""


def error_of_mean(values: Array) -> float:
    """The standard error of their mean."""
    return float(np.std(values, ddof=1) / math.sqrt(len(values)))


def margin(values: Array) -> float:
    """Half the width of a 95% interval for their mean."""
    return STANDARD_ERRORS * error_of_mean(values)


def wilson_interval(share: float, count: int) -> tuple[float, float]:
    """The 95% interval for a chance that was seen in this share of the draws. It is not empty at a share of 0."""
    pull = STANDARD_ERRORS**2 / count
    centre = (share + pull / 2) / (1 + pull)
    half = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return max(centre - half, 0.0), min(centre + half, 1.0)
