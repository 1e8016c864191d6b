"""A small LP solver in rational arithmetic, as a reference that rounding cannot mislead."""

import itertools
import math
from fractions import Fraction

ONE = -1
"""The key of the constant in a linear expression, which is a dict from variables to coefficients."""


def exact(number):
    """The decimal number that a float was written as."""
    return Fraction(str(float(number)))


class ExactLp:
    """Minimises over nonnegative variables. Binary ones are enumerated."""

    def __init__(self):
        self.cost, self.rows, self.binaries, self.count = {ONE: 0}, [], [], 0

    def variable(self, cost=0, lower=0.0, upper=math.inf, is_binary=False):
        """A new variable, as an expression."""
        new, self.count = self.count, self.count + 2
        expression = {new: 1, ONE: exact(lower)} if math.isfinite(lower) else {new: 1, new + 1: -1}
        _add(self.cost, expression, cost)
        self.require([(1, expression)], upper=upper)
        if is_binary:
            self.binaries.append(new)
        return expression

    def require(self, terms, lower=-math.inf, upper=math.inf):
        """lower <= the sum of coefficient x expression <= upper."""
        for sign, side in ((1, lower), (-1, upper)):
            if math.isfinite(side):
                row = {ONE: -sign * (side if isinstance(side, Fraction) else exact(side))}
                for coefficient, expression in terms:
                    _add(row, expression, sign * coefficient)
                self.rows.append(row)

    def minimum(self):
        """The optimum: inf if there is no feasible point, and -inf if there is no lowest cost."""
        optima = []
        for values in itertools.product((0, 1), repeat=len(self.binaries)):
            cost, *rows = (dict(row) for row in (self.cost, *self.rows))
            for row, (binary, value) in itertools.product(
                (cost, *rows), zip(self.binaries, values, strict=True)
            ):
                _add(row, {ONE: value}, row.pop(binary, 0))
            optima.append(_simplex(cost, dict(enumerate(rows, self.count))))
        return float(min(optima))


def _add(total, expression, factor):
    for key, value in expression.items():
        total[key] = total.get(key, 0) + factor * value
        if not total[key]:
            del total[key]


def _simplex(cost, basic):
    """Dual simplex steps to a feasible dictionary, then primal steps. Bland's rule makes both end."""

    def pivot(leaving, entering):
        row = basic.pop(leaving)
        factor = Fraction(row.pop(entering))
        solved = {leaving: 1 / factor, **{key: -value / factor for key, value in row.items()}}
        for other in (cost, dual_feasible, *basic.values()):
            if entering in other:
                _add(other, solved, other.pop(entering))
        basic[entering] = solved

    dual_feasible = {key: value for key, value in cost.items() if value > 0}
    while negative := [key for key, row in basic.items() if row.get(ONE, 0) < 0]:
        row = basic[min(negative)]
        ratios = [
            (Fraction(dual_feasible.get(key, 0)) / a, key) for key, a in row.items() if key != ONE and a > 0
        ]
        if not ratios:
            return math.inf
        pivot(min(negative), min(ratios)[1])
    while falling := [key for key, value in cost.items() if key != ONE and value < 0]:
        new = min(falling)
        ratios = [
            (Fraction(row.get(ONE, 0)) / -row[new], key) for key, row in basic.items() if row.get(new, 0) < 0
        ]
        if not ratios:
            return -math.inf
        pivot(min(ratios)[1], new)
    return cost.get(ONE, 0)
