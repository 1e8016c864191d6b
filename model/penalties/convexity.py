"""Checks that a user's penalty function is continuous, convex and non-decreasing, and can be used as written."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.penalties.derivatives import SUPPORTED, Jet
from epistock.model.penalties.kinks import SHARES, WithoutKinks, either_side, switches
from epistock.model.penalties.term import LEAST_DEMAND, LEAST_SHORTAGE, Curve, Term

_TYPICAL_DEMANDS = np.array([1.0, 30.0, 1000.0])

_RELATIVE_NOISE = 1e-9
"""A smaller share of a value or slope may be rounding that a long formula has piled up."""
_ABSOLUTE_NOISE = 1e-12
"""Smaller differences may be rounding in a formula that cancels, such as exp(x) - 1."""

_OVERFLOW = 1e100
"""Solvers square a cost and multiply it by prices, so it has to stay far below the largest float."""


def checked(function: Any, name: str) -> Curve:
    """`function` as a curve of (shortage, demand), after a check of its shape at typical demands."""
    curve = function if _takes_demand(function) else _IgnoreDemand(function)
    with tracing(name):
        check_shape(Term(curve=curve), name, _TYPICAL_DEMANDS, _TYPICAL_DEMANDS, must_be_finite=False)
    return curve


def check_statement(term: Term) -> None:
    """State `term` in Pyomo once, so that a formula which Pyomo cannot hold fails here and not in the model."""
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    model.shortage = pyo.Var()
    model.demand = pyo.Param(mutable=True)
    model.penalty = pyo.Expression(expr=term.expression(model.shortage, model.demand, 0.0))


@contextmanager
def tracing(name: str) -> Iterator[None]:
    """Run the user's penalty function. Any error in it becomes an InputError that says how to write one."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot take the derivatives of the penalty '{name}' ({error}). Write it as a function of "
            f"(shortage, demand) that uses only {SUPPORTED}, in place of `math`, `max` and `if`."
        ) from None


def check_shape(term: Term, name: str, demands: Array, largest: Array, must_be_finite: bool = True) -> None:
    """Refuse a curve that falls, jumps or bends down, for shortages up to `largest` at each of `demands`."""
    assert term.curve is not None
    written = Term(curve=term.curve.curve) if isinstance(term.curve, WithoutKinks) else term
    grid = _Places(name, np.outer(largest, SHARES), np.maximum(demands, LEAST_DEMAND)[:, None])
    with np.errstate(all="ignore"):
        _check_switches(written, grid)
        _check_grid(term, grid, must_be_finite)
        _check_plain_values(written, grid)


@dataclass(frozen=True)
class _Places:
    """Where the penalty of this name is examined. `shortage` and `demand` broadcast together."""

    name: str
    shortage: Array
    demand: Array

    def refuse(self, where: Array, reason: str) -> None:
        """Raise at the first place at which `where` holds."""
        if where.any():
            at = tuple(np.argwhere(where)[0])
            demand = np.broadcast_to(self.demand, self.shortage.shape)
            raise InputError(
                f"The penalty '{self.name}' {reason} near shortage = {self.shortage[at]:.6g}, "
                f"demand = {demand[at]:.6g}. A penalty must be finite, convex and non-decreasing."
            )


def _check_grid(term: Term, grid: _Places, must_be_finite: bool) -> None:
    """Between neighbours on the grid, a convex curve rises by an amount between those of its two tangents."""
    jet = term.outer(grid.shortage, grid.demand)
    if must_be_finite:
        grid.refuse(~(np.abs(jet.value) < _OVERFLOW) | ~np.isfinite(jet.slope), "overflows or is undefined")
    noise = _slope_noise(jet)
    grid.refuse(jet.slope < -noise, "falls")
    grid.refuse(np.diff(jet.slope) < -noise[:, 1:], "is not convex: its slope falls")
    rise = np.diff(jet.value)
    run = np.diff(grid.shortage)
    slack = _value_noise(jet, grid.shortage[:, -1:])[:, 1:]
    outside = (rise < jet.slope[:, :-1] * run - slack) | (rise > jet.slope[:, 1:] * run + slack)
    grid.refuse(outside, "is not convex: it jumps")


def _check_switches(term: Term, grid: _Places) -> None:
    """Look at both sides of each comparison in the formula, since a steep curve hides a small jump from a grid."""
    assert term.curve is not None
    rows, at = switches(term.curve, np.maximum(grid.shortage, LEAST_SHORTAGE), grid.demand)
    if not len(at):
        return
    places = _Places(grid.name, at, grid.demand[rows, 0])
    before, after = (term.outer(side, places.demand) for side in either_side(at))
    places.refuse(np.abs(after.value - before.value) > _value_noise(after, at), "is not convex: it jumps")
    places.refuse(after.slope < before.slope - _slope_noise(before), "is not convex: its slope falls")


def _check_plain_values(term: Term, grid: _Places) -> None:
    """Solvers see the traced formula, and its limit at no shortage. Plain numbers must give the same."""
    assert term.curve is not None
    jet = term.outer(grid.shortage, grid.demand)
    plain = np.asarray(term.curve(grid.shortage.copy(), grid.demand.copy()), float)
    # A formula without a value at zero, such as s**2 / s, gives NaN there and so keeps its limit.
    differs = np.abs(plain - jet.value) > _value_noise(jet, grid.shortage[:, -1:])
    if (differs & (grid.shortage > 0)).any():
        raise InputError(
            f"The penalty '{grid.name}' gives other values when its derivatives are taken. Write it with "
            f"{SUPPORTED}, without their keywords, and change no array in place."
        )
    grid.refuse(differs, "is not convex: it jumps")


def _slope_noise(jet: Jet) -> Array:
    return _RELATIVE_NOISE * np.abs(jet.slope) + _ABSOLUTE_NOISE


def _value_noise(jet: Jet, reach: Array) -> Array:
    """How far rounding may move the values of a curve that is examined up to the shortage `reach`."""
    return _RELATIVE_NOISE * (np.abs(jet.value) + np.abs(jet.slope) * (1 + reach)) + _ABSOLUTE_NOISE


def _takes_demand(function: Any) -> bool:
    if isinstance(function, np.ufunc):
        return function.nin == 2
    try:
        inspect.signature(function).bind(0.0)
    except (TypeError, ValueError):
        return True
    # A second argument with a default is the user's own constant, unless its name says otherwise.
    second = list(inspect.signature(function).parameters)[1:2]
    return second in (["d"], ["demand"])


@dataclass(frozen=True)
class _IgnoreDemand:
    function: Any

    def __call__(self, shortage: Any, demand: Any) -> Any:
        return self.function(shortage)
