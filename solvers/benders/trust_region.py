"""The trust region: a box around the best plan (Linderoth and Wright, 2003), with damped steps inside it.

The cuts alone would send every variable to a side of the box. A quadratic term, as in regularised
decomposition (Ruszczynski, 1986), moves each in proportion to what it gains.
"""

import math
from collections.abc import Sequence

import numpy as np

from epistock.model.arrays import Array

_MOST_EXPANSION = 6.0
_MOST_CONTRACTION = 2.0
"""The radius shrinks more slowly than it grows, since a bad step at least leaves good cuts."""
_SMALLEST_RADIUS = 1e-12
"""A smaller step would be lost in the rounding of the centre."""
_LEAST_WORTH = 1e-9
"""A variable that is worth less than this share of the total cost counts as zero."""


class TrustRegion:
    """Each variable may move from the centre by the radius times its own scale."""

    LARGEST_RADIUS = 1e3
    """A box this wide holds nothing back, and still keeps the master bounded."""

    def __init__(self, centre: Array, radius: float) -> None:
        self.centre = centre
        self.radius = radius
        self.cost = math.inf
        """The expected cost at the centre, which need not have whole numbers."""
        self.scale = np.maximum(np.abs(centre), 1.0)
        self.marginal_cost = np.zeros(len(centre))

    @property
    def is_limiting(self) -> bool:
        """Whether there is a box. One that has grown very large is given up, so that rays can be found."""
        return self.radius < self.LARGEST_RADIUS

    @property
    def box(self) -> tuple[Array, Array]:
        """The least and the greatest value of each variable."""
        reach = self.radius * self.scale
        return self.centre - reach, self.centre + reach

    @property
    def curvature(self) -> Array:
        """That of the quadratic term. A variable reaches the box only if it gains its whole marginal cost."""
        return self.marginal_cost / (self.radius * self.scale)

    def expand(self, factor: float = _MOST_EXPANSION) -> None:
        """Multiply the radius."""
        self.radius = min(max(self.radius * factor, _SMALLEST_RADIUS), self.LARGEST_RADIUS)

    def update(self, plan: Array, cost: float, predicted_cost: float) -> None:
        """Resize the box by how well the cuts predicted the cost of `plan`, and move there if it is cheaper."""
        if not math.isfinite(cost):
            return
        predicted_reduction = self.cost - predicted_cost
        if 0 < predicted_reduction < math.inf:
            # A parabola through both costs is least at this multiple of the step (Kiwiel, 1990).
            reduction_ratio = (self.cost - cost) / predicted_reduction
            self.expand(1 / min(max(2 * (1 - reduction_ratio), 1 / _MOST_EXPANSION), _MOST_CONTRACTION))
        if cost < self.cost:
            self.centre = plan
            self.cost = cost

    def rescale(self, marginal_cost: Array, total_cost: float, span: Array, parts: Sequence[Array]) -> None:
        """Scale each variable by its value, so that its unit does not matter.

        One that is near zero must be able to grow too. Its scale is the amount that is worth half as much as a
        typical variable of its part, but no more than the `span` between its bounds.
        """
        worth = marginal_cost * np.abs(self.centre)
        typical = np.full(len(span), worth.max(initial=0) or total_cost / max(1, len(span)))
        for columns in parts:
            held = worth[columns][worth[columns] > _LEAST_WORTH * total_cost]
            typical[columns] = held.mean() if len(held) else typical[columns]
        is_known = (marginal_cost > 0) & (typical > 0)
        amount = np.divide(typical / 2, marginal_cost, out=np.ones(len(span)), where=is_known)
        self.scale = np.maximum(np.abs(self.centre), np.where(span > 0, np.minimum(amount, span), 1.0))
        self.marginal_cost = marginal_cost
