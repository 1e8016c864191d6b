"""How scenarios are drawn from a distribution: independently, or spread evenly."""

from dataclasses import dataclass

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import check_count, unknown

SAMPLINGS = ("random", "stratified")

_BITS = 30
"""Sobol points lie on a grid with this many binary digits."""


@dataclass(frozen=True)
class Draw:
    """Which sample of a distribution. A larger count extends a smaller one with the same seed and sampling."""

    count: int
    seed: int = 0
    sampling: str = "random"

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", check_count("scenarios", self.count))
        object.__setattr__(self, "seed", check_count("seed", self.seed, 0))
        if self.sampling not in SAMPLINGS:
            raise unknown("sampling", self.sampling, SAMPLINGS)

    @property
    def is_stratified(self) -> bool:
        """Whether the draws are spread evenly, and so depend on each other."""
        return self.sampling == "stratified"

    def stream(self) -> np.random.Generator:
        """The seed's random numbers, from their start."""
        return np.random.Generator(np.random.PCG64(self.seed))


def even_points(stream: np.random.Generator, count: int, dimensions: int) -> Array:
    """Scrambled Sobol points strictly inside the unit cube: point x dimension.

    Each point is uniform on its own. The first dimensions are the most evenly spread together.
    """
    from scipy.stats import qmc

    spread = min(dimensions, qmc.Sobol.MAXDIM)
    sequence = qmc.Sobol(spread, bits=_BITS, seed=stream)
    # Taking one point first avoids scipy's warning that the count is no power of two.
    points = np.vstack([sequence.random(1), sequence.random(count - 1)])
    others = stream.integers(2**_BITS, size=(count, dimensions - spread)) / 2**_BITS
    return np.hstack([points, others]) + 0.5 / 2**_BITS
