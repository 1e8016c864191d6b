"""The outer approximation of a convex term by its tangents, which lets an LP solver handle any penalty."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.program import ConvexTerm


class Tangents:
    """The upper envelope of tangent cuts for each column v of a term.

    It enters the LP as v = lower + the sum of segments, where each tangent is one bounded column that
    costs its slope. That is the same function as the usual cut rows, but the matrix stays all ones and
    gains no rows, so the simplex method is faster and slopes may span many orders of magnitude.
    Arrays are column x tangent, sorted by the point of contact and padded with repeats.
    """

    def __init__(self, term: ConvexTerm, lower: Array, upper: Array) -> None:
        """`lower` and `upper` are the bounds of all columns."""
        self.term = term
        self.lower = lower[..., term.columns]
        self.upper = upper[..., term.columns]
        self.points = self.lower[:, None].copy()
        self.segments = np.full(self.points.shape, -1)
        """The LP column of each tangent, or -1 for padding."""

    def first_points(self) -> list[Array]:
        """Both ends, the bend at zero, and a few points that get denser towards it."""
        mu = self.term.mu
        top = self.upper
        points = [self.lower, top]
        if mu:
            points += [np.full_like(top, steps * mu) for steps in (-3, 0, 3)]
        if self.term.piece.curve is not None:
            points += [top / 4, top / 16, top / 64]
        return [np.clip(point, self.lower, top) for point in points]

    def add(self, cells: Array, points: Array, segments: Array) -> None:
        """Record tangents at `points` for `cells`, which the LP holds in the columns `segments`."""
        new_points = self.lower.copy()
        new_segments = np.full(len(self.lower), -1)
        new_points[cells] = points
        new_segments[cells] = segments
        all_points = np.column_stack([self.points, new_points])
        all_segments = np.column_stack([self.segments, new_segments])
        order = np.argsort(np.where(all_segments < 0, -np.inf, all_points), axis=1, kind="stable")
        order = order[:, -(all_segments >= 0).sum(axis=1).max() :]
        self.points = np.take_along_axis(all_points, order, axis=1)
        self.segments = np.take_along_axis(all_segments, order, axis=1)

    def slopes(self, cells: Array, points: Array) -> Array:
        """The cost of the segments of tangents at `points`."""
        term = self.term
        return term.weight[cells] * term.piece.derivatives(points, term.demand[cells], term.mu).slope

    def lengths(self, cells: Array) -> tuple[Array, Array]:
        """The LP columns of `cells`, and the stretch over which each one's tangent is the highest."""
        points = self.points[cells]
        segments = self.segments[cells]
        jet = self.term.piece.derivatives(points, self.term.demand[cells, None], self.term.mu)
        run = np.diff(points)
        turn = np.diff(jet.slope)
        above = jet.slope[:, 1:] * run - np.diff(jet.value)
        meet = points[:, :-1] + np.clip(np.divide(above, turn, out=run / 2, where=turn > 0), 0, run)
        ends = np.column_stack([self.lower[cells], meet, self.upper[cells]])
        return segments[segments >= 0].astype(np.int32), np.diff(ends)[segments >= 0]

    def errors(self, values: Array) -> Array:
        """By how much the envelope understates each column's cost at `values`."""
        term = self.term
        jet = term.piece.derivatives(self.points, term.demand[:, None], term.mu)
        envelope = (jet.value + jet.slope * (values[:, None] - self.points)).max(axis=1)
        return term.weight * (term.piece.cost(values, term.demand, term.mu) - envelope)

    def floor(self) -> float:
        """The term's cost with every column at its lower bound, on which the segments build."""
        term = self.term
        return float(term.weight @ term.piece.cost(self.lower, term.demand, term.mu))
