"""The coefficients of linear Pyomo expressions, for many scenarios at once."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
    identify_variables,
    replace_expressions,
)
from pyomo.repn import generate_standard_repn

from epistock.model.arrays import Array
from epistock.model.errors import InputError

_LONG_SUM = 6


class Linear(NamedTuple):
    """Each number is a float, or an array over the scenarios if a random parameter is in it."""

    terms: dict[int, Any]
    """The coefficient of each variable, by its id."""
    constant: Any


class Lineariser:
    """Call it on an expression. `random` maps the id of a parameter to its value in each scenario.

    Pyomo's `generate_standard_repn` does the work for an ordinary model, where `random` is None. Otherwise sums
    and multiples are walked here, because running sums must cancel before they are expanded: in the difference
    of two days' totals, Pyomo would visit every earlier day.

    `freed` are fixed variables that the caller has unfixed, so that they get coefficients. Each still counts as
    its value in a term that would otherwise not be linear.
    """

    def __init__(self, random: Mapping[int, Array] | None, freed: Sequence[Any] = ()) -> None:
        self.random = random or {}
        self.is_ordinary = random is None
        self._freed = set(map(id, freed))
        self.variables: dict[int, Any] = {}
        """Every variable that was met, by its id."""
        self._known: dict[int, Linear] = {}

    def __call__(self, expression: Any, owner: Any) -> Linear:
        """`owner` is the component to blame if the expression is not linear."""
        self._terms: dict[int, Any] = {}
        self._sums: dict[int, list[tuple[Any, Any]]] = defaultdict(list)
        self._constant = 0.0
        self._owner = owner
        if self.is_ordinary and (whole := _symbolic_form(expression)).is_linear():
            self._add_form(whole, 1.0)
        else:
            self._add([expression], 1.0)
        while self._sums:
            self._add_running_sums(self._sums.popitem()[1])
        terms = {key: c for key, c in self._terms.items() if self.is_ordinary or type(c) is np.ndarray or c}
        linear = Linear(terms, self._constant)
        if expression is owner:  # a named expression, which may come up again inside another
            self._known[id(expression)] = linear
        return linear

    def evaluate(self, node: Any) -> Any:
        """The value of an expression in the parameters."""
        if node.__class__ in native_types:
            return node
        if id(node) in self.random:
            return self.random[id(node)]
        if not node.is_expression_type():
            return pyo.value(node)
        arguments = list(map(self.evaluate, node.args))
        if isinstance(node, UnaryFunctionExpression) and isinstance(arguments[0], np.ndarray):
            return getattr(np, node.getname())(arguments[0])
        return node._apply_operation(arguments)

    def _add(self, nodes: Sequence[Any], factor: Any) -> None:
        """Add `factor` times their sum. The commonest kinds of node come first."""
        terms = self._terms
        for node in nodes:
            times = factor
            kind = type(node)
            while kind is MonomialTermExpression or (
                kind is ProductExpression and _is_constant(node.args[0])
            ):
                coefficient, node = node.args
                times = times * self.evaluate(coefficient)
                kind = type(node)
            if kind is VarData and not node.fixed:
                key = id(node)
                self.variables[key] = node
                terms[key] = terms[key] + times if key in terms else times
            elif kind is LinearExpression or kind is SumExpression:
                if node._nargs >= _LONG_SUM:
                    # A sum that extends another shares its list of terms with it.
                    self._sums[id(node._args)].append((node, times))
                else:
                    self._add(node._args[: node._nargs], times)
            elif kind is NegationExpression:
                self._add(node.args, -times)
            elif _is_constant(node):
                self._constant = self._constant + times * self.evaluate(node)
            elif id(node) in self._known:
                self._add_linear(self._known[id(node)], times)
            elif node.is_named_expression_type() and node.expr is not None:
                self._add(node.args, times)
            else:
                self._add_any(node, times)

    def _add_running_sums(self, sums: list[tuple[Any, Any]]) -> None:
        """Add multiples of sums that each take the first terms of one list."""
        start = 0
        sums = sorted(sums, key=lambda each: each[0].nargs())
        # A term counts in every sum that reaches it.
        factors = list(accumulate(factor for _, factor in reversed(sums)))[::-1]
        for (node, _), factor in zip(sums, factors, strict=True):
            if type(factor) is np.ndarray or factor:
                self._add(node._args[start : node.nargs()], factor)
            start = node.nargs()

    def _add_any(self, node: Any, factor: Any) -> None:
        found = _symbolic_form(node)
        if not found.is_linear() and not np.any(factor):
            return
        if not found.is_linear():
            found = self._numeric_form(node)
        if not found.is_linear():
            kind = self._owner.ctype.__name__.lower()
            raise InputError(
                f"The {kind} '{self._owner.name}' is not linear. Only a shortage penalty may be nonlinear."
            )
        self._add_form(found, factor)

    def _numeric_form(self, node: Any) -> Any:
        """Pyomo's form of a term once its parameters and fixed variables are numbers, as in 0 * x**2 or 2 * y.

        A random parameter has no one value, so Pyomo raises ValueError, and each scenario must be compiled alone.
        """
        fixed = (each for each in identify_variables(node) if each.fixed or id(each) in self._freed)
        numbers = {id(variable): pyo.value(variable) for variable in fixed}
        return generate_standard_repn(replace_expressions(node, numbers))

    def _add_form(self, found: Any, factor: Any) -> None:
        self.variables.update({id(variable): variable for variable in found.linear_vars})
        terms = dict(zip(map(id, found.linear_vars), map(self.evaluate, found.linear_coefs), strict=True))
        self._add_linear(Linear(terms, self.evaluate(found.constant)), factor)

    def _add_linear(self, linear: Linear, factor: Any) -> None:
        self._constant = self._constant + factor * linear.constant
        for key, coefficient in linear.terms.items():
            self._terms[key] = self._terms.get(key, 0.0) + factor * coefficient


def _symbolic_form(node: Any) -> Any:
    """Pyomo's standard form, whose coefficients are still expressions in the parameters."""
    return generate_standard_repn(node, compute_values=False, quadratic=False)


def _is_constant(node: Any) -> bool:
    return node.__class__ in native_types or not node.is_potentially_variable()
