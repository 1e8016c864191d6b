"""Operator overloading that gives a numpy formula's derivatives, or its Pyomo expression.

A penalty is written once, as `lambda shortage, demand: ...`. Called with a `Jet` it gives its first
two derivatives (forward mode). Called with a `Symbol` it gives a Pyomo expression. Pyomo's own
differentiation works on scalars only, and cannot handle `maximum` or `where`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

SUPPORTED = (
    "+ - * / **, and numpy's exp, expm1, log, log1p, sqrt, square, cosh, abs, maximum, minimum and where"
)

# Functions that are written in terms of simpler ones, so that each tracer needs only a few rules.
_REWRITES: dict[Any, Callable[..., Any]] = {
    np.positive: lambda a: a,
    np.negative: lambda a: a * -1.0,
    np.subtract: lambda a, b: a + b * -1.0,
    np.square: lambda a: a**2,
    np.sqrt: lambda a: a**0.5,
    np.expm1: lambda a: np.exp(a) - 1,
    np.log1p: lambda a: np.log(1 + a),
    np.cosh: lambda a: (np.exp(a) + np.exp(-a)) / 2,
    np.hypot: lambda a, b: (a**2 + b**2) ** 0.5,
    np.absolute: lambda a: np.where(a >= 0, a, -a),
    np.maximum: lambda a, b: np.where(a >= b, a, b),
    np.minimum: lambda a, b: np.where(a >= b, b, a),
    np.clip: lambda a, low, high: np.minimum(
        a if low is None else np.maximum(a, low), np.finfo(float).max if high is None else high
    ),
}
_COMPARISONS: dict[Any, Callable[[Any, Any], Any]] = {
    np.greater_equal: operator.ge,
    np.greater: operator.gt,
    np.less_equal: operator.le,
    np.less: operator.lt,
}
# What numpy does with the answers of comparisons, in terms of 0 and 1. It adds them as `or`.
_LOGIC: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((np.bitwise_and, np.logical_and, np.multiply), operator.mul),
    **dict.fromkeys((np.bitwise_or, np.logical_or, np.add), operator.add),
    **dict.fromkeys((np.invert, np.logical_not), lambda a: 1 - a),
}


class _Tracer(NDArrayOperatorsMixin):
    def apply(self, function: Any, *arguments: Any) -> Any:
        raise NotImplementedError

    def __bool__(self) -> bool:
        raise TypeError("Python's if, max and min cannot be traced: use numpy.where or numpy.maximum")

    def _dispatch(self, function: Any, arguments: tuple[Any, ...]) -> Any:
        if function in _REWRITES:
            return _REWRITES[function](*arguments)
        result = self.apply(function, *arguments)
        if result is NotImplemented:
            raise TypeError(f"numpy.{function.__name__} is not supported")
        return result

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        # `a += b` passes `out`. Ignoring it is right: Python rebinds the name to what we return.
        return self._dispatch(ufunc, inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return self._dispatch(function, arguments)


class Jet(_Tracer):
    """A value with its first and second derivative along one variable."""

    def __init__(self, value: Any, slope: Any = 0.0, curvature: Any = 0.0, branches: Any = None) -> None:
        self.value = value
        self.slope = slope
        self.curvature = curvature
        self.branches: list[Any] | None = branches
        """If given, this list collects a - b for each comparison of a with b. Kinks lie where one is zero."""

    def chain(self, value: Any, slope: Any, curvature: Any) -> "Jet":
        """The chain rule: f(self), given f and its derivatives at `self.value`."""
        return Jet(
            value, slope * self.slope, curvature * self.slope**2 + slope * self.curvature, self.branches
        )

    def apply(self, function: Any, *arguments: Any) -> Any:
        if function is np.where:
            condition, a, b = map(_as_jet, arguments)
            if isinstance(arguments[0], Jet):
                raise TypeError("the condition of numpy.where must be a comparison")
            parts = (np.where(condition.value, *pair) for pair in zip(a.parts, b.parts, strict=True))
            return Jet(next(parts), next(parts), next(parts), self.branches)
        a = _as_jet(arguments[0])
        b = _as_jet(arguments[-1])
        if function in _COMPARISONS:
            if self.branches is not None:
                self.branches.append(a.value - b.value)
            return _COMPARISONS[function](a.value, b.value)
        if function is np.add:
            return Jet(a.value + b.value, a.slope + b.slope, a.curvature + b.curvature, self.branches)
        if function is np.multiply:
            curvature = a.curvature * b.value + 2 * a.slope * b.slope + a.value * b.curvature
            return Jet(a.value * b.value, a.slope * b.value + a.value * b.slope, curvature, self.branches)
        if function is np.divide:
            return a * arguments[1] ** -1.0
        if function is np.power and isinstance(arguments[1], Jet):
            return np.exp(b * np.log(arguments[0]))
        if function is np.power:
            x = a.value
            n = b.value
            return a.chain(x**n, n * x ** (n - 1), n * (n - 1) * x ** (n - 2))
        if function is np.exp:
            grown = np.exp(a.value)
            return a.chain(grown, grown, grown)
        if function is np.log:
            return a.chain(np.log(a.value), 1 / a.value, -1 / a.value**2)
        return NotImplemented

    @property
    def parts(self) -> tuple[Any, Any, Any]:
        """The value, slope and curvature."""
        return self.value, self.slope, self.curvature


def _as_jet(value: Any) -> Jet:
    return value if isinstance(value, Jet) else Jet(value)


def differentiate(function: Callable[[Any, Any], Any], point: Any, demand: Any, branches: Any = None) -> Jet:
    """`function(point, demand)` with its derivatives in the first argument, all of one shape."""
    jet = _as_jet(function(Jet(point, 1.0, 0.0, branches), demand))
    value, slope, curvature, _ = np.broadcast_arrays(*jet.parts, point)
    return Jet(value, slope, curvature)


class Symbol(_Tracer):
    """A Pyomo expression that numpy's functions accept."""

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def apply(self, function: Any, *arguments: Any) -> Any:
        import pyomo.environ as pyo

        if function is np.where and _is_condition(arguments[0]):
            return Symbol(pyo.Expr_if(arguments[0].expression, *map(unwrap, arguments[1:])))
        if function in _LOGIC and all(map(_is_condition, arguments)):
            return Symbol(_LOGIC[function](*map(unwrap, arguments)) >= 1)
        rules = {
            np.add: operator.add,
            np.multiply: operator.mul,
            np.divide: operator.truediv,
            np.power: operator.pow,
            np.exp: pyo.exp,
            np.log: pyo.log,
            np.where: lambda number, a, b: pyo.Expr_if(number == 0, b, a),
            **_COMPARISONS,
        }
        if function not in rules:
            return NotImplemented
        return Symbol(rules[function](*map(unwrap, arguments)))


def unwrap(value: Any) -> Any:
    """The Pyomo expression or plain number behind the result of a traced formula. A comparison is 0 or 1."""
    import pyomo.environ as pyo

    if _is_condition(value):
        return pyo.Expr_if(value.expression, 1, 0)
    return value.expression if isinstance(value, Symbol) else float(value)


def _is_condition(value: Any) -> bool:
    from pyomo.core.expr.relational_expr import RelationalExpression

    return isinstance(value, Symbol) and isinstance(value.expression, RelationalExpression)
