"""One convex program in matrix form, and the two things that certify it: a point's cost and a dual bound."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy import sparse

from epistock.model.arrays import Array
from epistock.model.penalties.derivatives import Jet
from epistock.model.penalties.term import Term

if TYPE_CHECKING:
    from epistock.model.two_stage.matrix_form import MatrixForm

Model = TypeVar("Model", "Program", "MatrixForm")

Product = Callable[[Array, bool], Array]
"""Multiplies by a matrix, or by its absolute values if the flag is set."""

FEASIBILITY = 1e-9
"""How far a row may be violated, relative to the size of its terms."""

_PROOF = 1e-13
"""The relative margin by which a proof of infeasibility or unboundedness must beat rounding."""

_ROUNDING = 1e-14
"""What a sum of floats may be off by, as a share of its terms. A reduced cost below it counts as zero."""

_CANCELLATION = 1e-11
"""The wider share that counts as zero on an unbounded column, where any other value would void the bound."""

_LEAST_FLOOR = 1e-11
"""A solver's zero may be off by this much, however small the numbers around it."""

_MOST_FLOOR = 1e-6
"""A larger amount never passes for a zero, however large the numbers around it."""

_INTEGRALITY = 1e-5
"""How far from a whole number an integer may be before it is rounded. It is ten times HiGHS's own tolerance."""

_MULTIPLIER_NOISE = 1e-15, 1e-12, 1e-9
"""Multipliers below these shares of the largest are dropped in turn, until a bound is finite."""

_BOUND_PASSES = 2
"""The second pass hands a bound that was found for the plan on to the recourse."""


@dataclass(frozen=True, eq=False)
class ConvexTerm:
    """The sum of weight x piece(v) over some columns v, each of which has finite bounds."""

    piece: Term
    mu: float
    columns: Array
    weight: Array
    demand: Array
    is_capped: bool = False
    """Whether some upper bound is a constraint of the model. The others cut off no optimum."""

    def derivatives(self, point: Array) -> Jet:
        """Each summand's value, slope and curvature."""
        jet = self.piece.derivatives(point[self.columns], self.demand, self.mu)
        return Jet(*(self.weight * part for part in jet.parts))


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

    def is_feasible(self, point: Array, tolerance: float = FEASIBILITY) -> bool:
        """Whether `point` meets every row, bound and integrality, up to rounding."""
        limits = self.lower, self.upper, self.row_lower, self.row_upper
        times = _product(self.matrix)
        return bool(meets_constraints(point, self.integer, limits, times, noise_floor(point), tolerance))

    def meets_rows_exactly(self, point: Array) -> bool:
        """Whether no row is violated by more than the rounding of its own terms."""
        activity = self.matrix @ point
        room = _PROOF * (abs(self.matrix) @ np.abs(point))
        return bool(((activity >= self.row_lower - room) & (activity <= self.row_upper + room)).all())

    def dual_bound(self, duals: Array, point: Array) -> float:
        """The Lagrangian lower bound of any row multipliers, which are positive on a row's lower side."""
        cost = self.value(point)
        enough = cost - _PROOF * abs(cost)
        bound, _ = lagrangian(self, _product(self.matrix.T), self.implied_bounds, duals, point, enough=enough)
        return float(bound)

    def is_refuted_by(self, multipliers: Array) -> bool:
        """Whether these row multipliers prove that no point is feasible, by Farkas's lemma."""
        loose: dict[str, Any] = {
            name: getattr(self, name) + sign * _PROOF * np.abs(getattr(self, name))
            for name, sign in (("lower", -1), ("upper", 1), ("row_lower", -1), ("row_upper", 1))
        }
        free = replace(self, cost=np.zeros_like(self.cost), constant=0.0, convex=(), **loose)
        return free.dual_bound(multipliers, np.clip(0.0, self.lower, self.upper)) > 0

    def falls_along(self, ray: Array) -> bool:
        """Whether a feasible point can move along `ray` without end, and gets cheaper all the way."""
        cone = recession(self)
        ray = np.clip(ray, cone.lower, cone.upper)
        rounding = _PROOF * (np.abs(self.cost) @ np.abs(ray))
        return cone.meets_rows_exactly(ray) and bool(self.cost @ ray < -rounding)

    def with_cost_at_most(self, limit: float) -> "Program":
        """This linear program with one more row, which limits the objective."""
        return self.with_limits(sparse.csr_array(self.cost[None]), np.array([limit - self.constant]))

    def with_limits(self, rows: sparse.sparray, limits: Array) -> "Program":
        """This program with  rows . v <= limits  below its own rows."""
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, rows], format="csr"),
            row_lower=np.append(self.row_lower, np.full(len(limits), -np.inf)),
            row_upper=np.append(self.row_upper, limits),
        )

    def implied_bounds(self) -> tuple[Array, Array]:
        """The column bounds, with upper bounds tightened by what single rows allow."""
        entries = self.matrix.tocoo()
        is_entry = entries.data != 0
        upper = self.upper.copy()
        for _ in range(_BOUND_PASSES):
            for sign, limit in ((1, self.row_upper), (-1, -self.row_lower)):
                used = is_entry & np.isfinite(limit)[entries.row]
                row = entries.row[used]
                column = entries.col[used]
                value = sign * entries.data[used]
                least = value * np.where(value > 0, self.lower[column], upper[column])
                room = limit - np.bincount(row, least, len(limit))
                binds = (value > 0) & np.isfinite(room)[row]
                bounded = column[binds]
                np.minimum.at(upper, bounded, self.lower[bounded] + room[row[binds]] / value[binds])
        return self.lower, upper


def recession(model: Model) -> Model:
    """The continuous problem whose points are the directions in which `model` goes on without end.

    Its cost is the slope of the true cost far along the direction, and its multipliers are valid for
    `model` too. Convex terms drop out, since their columns are bounded.
    """
    sides = {name: getattr(model, name) for name in ("lower", "upper", "row_lower", "row_upper")}
    cone: dict[str, Any] = {name: np.where(np.isfinite(side), 0.0, side) for name, side in sides.items()}
    return replace(
        model, constant=0 * model.constant, integer=np.zeros_like(model.integer), convex=(), **cone
    )


# The functions below take one program's vectors, or arrays with a row for each scenario.


def noise_floor(values: Array) -> float:
    """The rounding error that computing with `values` may leave in a number that should be zero."""
    largest = max(values.max(initial=0), -values.min(initial=0))
    return float(min(_LEAST_FLOOR + _ROUNDING * largest, _MOST_FLOOR))


def meets_constraints(
    points: Array,
    integer: Array,
    limits: tuple[Array, Array, Array, Array],
    times: Product,
    floor: float,
    tolerance: float = FEASIBILITY,
) -> Array:
    """Whether each point is within the `limits` on columns and rows, once its integers are rounded."""
    lower, upper, row_lower, row_upper = limits
    holds = np.isfinite(points).all(axis=-1)
    if integer.any():  # a big coefficient would turn a tiny fraction into a real amount
        rounded = np.where(integer, np.round(points), points)
        holds &= (np.abs(points - rounded) <= _INTEGRALITY).all(axis=-1)
        points = rounded
    activity = times(points, False)
    excess = np.maximum(row_lower - activity, activity - row_upper)
    if (excess > tolerance * np.abs(activity)).any():
        excess -= tolerance * times(np.abs(points), True)
        if (excess > 0).any():  # a zero carries no noise, and a tiny coefficient passes on little
            noise = times(np.minimum(np.abs(points), floor), True)
            holds &= (excess <= np.minimum(floor, noise)).all(axis=-1)
    if (points < lower).any() or (points > upper).any():
        excess = np.maximum(lower - points, points - upper)
        holds &= (excess <= floor + tolerance * np.abs(points)).all(axis=-1)
    return np.asarray(holds)


def lagrangian(
    model: Model,
    transposed_times: Product,
    implied_bounds: Callable[[], tuple[Array, Array]],
    duals: Array,
    points: Array,
    plan_size: int = 0,
    enough: float = np.inf,
) -> tuple[Array, Array]:
    """The Lagrangian minimised over all but the first `plan_size` columns, and the reduced costs of those.

    It is a lower bound however inexact the `duals` are, with one allowance: a reduced cost that is zero but
    for the rounding of its own terms is charged at `points`, and not at a distant or infinite bound.
    Implied bounds take time to find, and are not used if the value is high `enough` without them.
    """
    side = np.where(duals > 0, model.row_lower, model.row_upper)
    duals = np.where(np.isfinite(side), duals, 0)

    def minimum(duals: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        reduced = model.cost - transposed_times(duals, False)
        size = np.abs(model.cost) + transposed_times(np.abs(duals), True)
        best = np.where(reduced > 0, lower, upper)
        is_zero = np.abs(reduced) <= np.where(np.isinf(best), _CANCELLATION, _ROUNDING) * size
        least = reduced * np.where(is_zero, points, best)
        for term in model.convex:
            at = ..., term.columns
            weight = term.weight
            price = np.divide(-reduced[at], weight, out=np.zeros(weight.shape), where=weight > 0)
            _, response = term.piece.best_response(
                price, term.demand, term.mu, model.lower[at], model.upper[at]
            )
            least[at] = np.where(weight > 0, weight * response, least[at])
        rows = (duals * np.where(duals != 0, side, 0)).sum(axis=-1)
        return model.constant + rows + least[..., plan_size:].sum(axis=-1), reduced[..., :plan_size]

    bounds = model.lower, model.upper
    value, slope = minimum(duals, *bounds)
    if not plan_size and (value < enough).any():
        bounds = implied_bounds()
        value, slope = minimum(duals, *bounds)

    def attempts() -> Iterator[tuple[Array, Array]]:
        """Noise in a multiplier that should be zero can reward an unbounded column. Any multipliers give a bound."""
        largest = np.abs(duals).max(axis=-1, keepdims=True, initial=0)
        for noise in _MULTIPLIER_NOISE:
            yield minimum(np.where(np.abs(duals) < noise * largest, 0, duals), *bounds)
        yield minimum(duals, *implied_bounds())

    if np.isinf(value).any():
        for other_value, other_slope in attempts():
            failed = np.isinf(value)
            value = np.where(failed, other_value, value)
            slope = np.where(failed[..., None], other_slope, slope)
            if not np.isinf(value).any():
                break
    return value, slope


def _product(matrix: sparse.sparray) -> Product:
    sizes = abs(matrix)
    return lambda vector, absolute: (sizes if absolute else matrix) @ vector
