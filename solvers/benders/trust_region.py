"""The trust region of Linderoth and Wright (2003): a box around the best plan, in which the cuts are believed."""

import math

import numpy as np

from epistock.model.arrays import Array

# The thresholds on the reduction ratio, and the largest contraction, are Linderoth and Wright's.
_GOOD_RATIO, _BAD_RATIO, _MOST_CONTRACTION = 0.5, -1.0, 4.0
_EXPANSION = 2.0
_SMALLEST_RADIUS, _LARGEST_RADIUS = 1e-12, 1e3


class TrustRegion:
    """Each variable may move from the centre by the radius times its own scale."""

    def __init__(self, centre: Array, radius: float) -> None:
        self.centre, self.radius = centre, radius
        self.cost = math.inf
        """The expected cost at the centre, which need not have whole numbers."""
        self.scale = np.maximum(np.abs(centre), 1.0)

    @property
    def is_limiting(self) -> bool:
        """Whether there is a box. One that has grown very large is given up, so that rays can be found."""
        return self.radius < _LARGEST_RADIUS

    @property
    def box(self) -> tuple[Array, Array]:
        """The least and the greatest value of each variable."""
        return self.centre - self.radius * self.scale, self.centre + self.radius * self.scale

    def distance(self, plan: Array) -> float:
        """The least radius that would include `plan`."""
        return float((np.abs(plan - self.centre) / self.scale).max(initial=0))

    def expand(self) -> None:
        """Make the box larger."""
        self.radius = min(self.radius * _EXPANSION, _LARGEST_RADIUS)

    def update(self, plan: Array, cost: float, predicted_reduction: float) -> None:
        """Resize the box by how well the cuts predicted the cost of `plan`, and move there if it is cheaper."""
        if not math.isfinite(cost):
            return
        distance = self.distance(plan)
        if 0 < predicted_reduction < math.inf and distance > 0:
            reduction_ratio = (self.cost - cost) / predicted_reduction
            if reduction_ratio > _GOOD_RATIO and distance > 0.99 * self.radius:
                self.expand()
            elif reduction_ratio < _BAD_RATIO:
                contraction = min(1 - reduction_ratio, _MOST_CONTRACTION)
                self.radius = max(min(self.radius, distance) / contraction, _SMALLEST_RADIUS)
        if cost < self.cost:
            self.centre, self.cost = plan, cost

    def rescale(self, marginal_cost: Array, total_cost: float, span: Array) -> None:
        """Scale each variable by its value, so that its unit does not matter.

        One that is near zero must be able to grow too. Its scale is the amount that is worth half as much as a
        typical variable, but no more than the `span` between its bounds.
        """
        worth = marginal_cost * np.abs(self.centre)
        worth = np.sort(worth[worth > 1e-9 * total_cost])
        typical = worth[len(worth) // 2] if len(worth) else total_cost / max(1, len(span))
        is_known = (marginal_cost > 0) & (typical > 0)
        amount = np.divide(typical / 2, marginal_cost, out=np.ones(len(span)), where=is_known)
        self.scale = np.maximum(np.abs(self.centre), np.where(span > 0, np.minimum(amount, span), 1.0))
