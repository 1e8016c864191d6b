"""One convex program in matrix form, and the two things that certify it: a point's cost and a dual bound."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.penalties.derivatives import Jet
from epistock.model.penalties.term import Term

FEASIBILITY = 1e-7
"""How far a row may be violated, relative to the size of its terms."""


@dataclass(frozen=True, eq=False)
class ConvexTerm:
    """The sum of weight x piece(v) over some columns v, each of which has finite bounds."""

    piece: Term
    mu: float
    columns: Array
    weight: Array
    demand: Array

    def derivatives(self, point: Array) -> Jet:
        """Each summand's value, slope and curvature."""
        jet = self.piece.derivatives(point[self.columns], self.demand, self.mu)
        return Jet(*(self.weight * part for part in jet.parts))


def least_terms(reduced: Array, size: Array, lower: Array, upper: Array, point: Array) -> Array:
    """The least of each reduced cost x column. One that is zero but for rounding in `size` is charged at `point`."""
    best = np.where(reduced > 0, lower, upper)
    loose = 1e-8 * size + 1e-13 * size.max(axis=-1, keepdims=True, initial=0)
    return reduced * np.where(np.abs(reduced) <= np.where(np.isinf(best), loose, 1e-13 * size), point, best)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Program:
    """minimise constant + cost . v + convex terms, with row_lower <= matrix v <= row_upper and bounds on v."""

    cost: Array
    lower: Array
    upper: Array
    integer: Array
    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array
    constant: float = 0.0
    convex: tuple[ConvexTerm, ...] = ()

    def value(self, point: Array) -> float:
        """The objective at `point`."""
        curved = sum(t.weight @ t.piece.cost(point[t.columns], t.demand, t.mu) for t in self.convex)
        return float(self.constant + self.cost @ point + curved)

    def is_feasible(self, point: Array) -> bool:
        """Whether `point` meets every row, bound and integrality, up to rounding."""
        activity = self.matrix @ point
        room = FEASIBILITY * (10 + abs(self.matrix) @ np.abs(point))
        slack = FEASIBILITY * (10 + np.abs(point))
        return bool(
            ((activity >= self.row_lower - room) & (activity <= self.row_upper + room)).all()
            and ((point >= self.lower - slack) & (point <= self.upper + slack)).all()
            and (np.abs(point - np.round(point))[self.integer] <= 1e-5).all()
        )

    def dual_bound(self, duals: Array, point: Array) -> float:
        """The Lagrangian lower bound of any row multipliers, positive on a row's lower side.

        It holds however inexact they are, with one allowance. Where a column is unbounded, a reduced
        cost that is zero but for rounding is charged at `point` rather than making the bound infinite.
        """
        side = np.where(duals > 0, self.row_lower, self.row_upper)
        duals = np.where(np.isfinite(side), duals, 0)
        reduced = self.cost - self.matrix.T @ duals
        size = np.abs(self.cost) + abs(self.matrix).T @ np.abs(duals)
        lower, upper = self.implied_bounds()
        least = least_terms(reduced, size, lower, upper, point)
        for term in self.convex:
            at, weight = term.columns, term.weight
            price = np.divide(-reduced[at], weight, out=np.zeros(len(at)), where=weight > 0)
            _, response = term.piece.best_response(
                price, term.demand, term.mu, self.lower[at], self.upper[at]
            )
            least[at] = np.where(weight > 0, weight * response, least[at])
        return float(self.constant + duals @ np.where(duals != 0, side, 0) + least.sum())

    def implied_bounds(self) -> tuple[Array, Array]:
        """The column bounds, with upper bounds tightened by what single rows allow."""
        entries = self.matrix.tocoo()
        rows, columns, values = (a[entries.data != 0] for a in (entries.row, entries.col, entries.data))
        upper = self.upper.copy()
        for _ in range(2):  # twice, so that a bound found for the plan passes on to the recourse
            for sign, limit in ((1, self.row_upper), (-1, -self.row_lower)):
                used = np.isfinite(limit)[rows]
                row, column, value = rows[used], columns[used], sign * values[used]
                least = value * np.where(value > 0, self.lower[column], upper[column])
                room = limit - np.bincount(row, least, len(limit))
                binds = (value > 0) & np.isfinite(room)[row]
                row, column = row[binds], column[binds]
                np.minimum.at(upper, column, self.lower[column] + room[row] / value[binds])
        return self.lower, upper
