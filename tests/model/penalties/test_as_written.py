"""A penalty function is used exactly as it is written, at zero too, or it is refused."""

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from epistock import InputError, Penalty
from support import small_case, solve


def with_an_alias(s):
    before = s
    s += 1
    return before * s


def shifted_in_place(s):
    s -= 5
    return np.maximum(s, 0) + (s + 5) ** 2


REFUSED = {
    "charge by where": (lambda s: np.where(s > 0, 100 + s, 0), "jumps near shortage = 0,"),
    "charge by a product": (lambda s: s + 100 * (s > 0), "jumps near shortage = 0,"),
    "charge by the other branch": (lambda s: np.where(s <= 0, 0, 1 + s**2), "jumps near shortage = 0,"),
    "small charge": (lambda s: s + 1e-4 * (s > 0), "jumps near shortage = 0,"),
    "charge alone": (lambda s: 1.0 * (s > 0), "jumps near shortage = 0,"),
    "comparison alone": (lambda s: s > 0, "jumps near shortage = 0,"),
    "charge by a quotient": (lambda s: s + s / np.maximum(s, 1e-300), "jumps|not convex|falls"),
    "charge after a hair": (lambda s: s + 100 * (s > 1e-12), "jumps"),
    "dearer at zero": (lambda s: np.where(s > 0, s, 3), "jumps near shortage = 0,"),
    "infinite at zero": (lambda s: np.where(s > 0, s, np.inf), "jumps near shortage = 0,"),
    "charge at large demands": (lambda s, d: s + 100 * (s > 0) * (d > 2000), "jumps near shortage = 0,"),
    "small jump in a steep curve": (lambda s: s**2 + 0.1 * (s > 500.3), "jumps near shortage = 500.3,"),
    "narrow bump": (lambda s: s + ((s > 1500.1) & (s < 1500.2)), "jumps near shortage = 1500"),
    "small bend down": (lambda s: s**2 - 0.1 * np.maximum(s - 500.3, 0), "slope falls near shortage = 500.3"),
    "if": (lambda s: 100 + s if s else 0, "`if`"),
    "where on a number": (lambda s: np.where(s, 100 + s, 0), "must be a comparison"),
    "equality": (lambda s: np.where(s == 0, 0, 100 + s), "numpy.equal is not supported"),
    "sign": (lambda s: s + np.sign(s), "numpy.sign is not supported"),
    "method of an array": (lambda s: (s > 5).astype(float) * (s - 5) ** 2, "astype"),
    "function of the demand": (lambda s, d: s**2 / np.ceil(d), "numpy.ceil is not supported"),
    "keyword": (lambda s, d: np.multiply(s, 2, out=s * 1, where=d > 50), "gives other values"),
    "alias": (with_an_alias, "gives other values"),
    "fault": (lambda s: s * (1 / 0), "division by zero"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_used_as_written_is_refused(name):
    function, reason = REFUSED[name]
    with pytest.raises(InputError, match=reason):
        epistock.problem("wuhan", scenarios=2, penalty=function)


USED = {
    "constant": lambda s: 100 + s,
    "exponential": lambda s, d: np.exp(s / (1e3 + d)),
    "comparison as a factor": lambda s: (s > 0) * s**2,
    "hinge by a comparison": lambda s: s**2 + (s > 3) * (s - 3),
    "always true": lambda s: s + 100 * (s >= 0),
    "and": lambda s, d: np.where((s > 3) & (d > 1), (s - 3) ** 2, 0),
    "or, not": lambda s, d: np.where(~(s > 3) | (d < 1), 0, (s - 3) ** 2),
    "sum of comparisons": lambda s: ((s > 3) + (s >= 3)) * (s - 3) ** 2,
    "in place": shifted_in_place,
    "steeper at some demands": lambda s, d: s * np.where((d > 11) & (d < 12), 2, 1),
    "free without demand": lambda s, d: np.where(d < 1e-4, 0, s),
    "steeper far beyond the demand": lambda s, d: s + np.maximum(s - 50 * d - 2e4, 0) ** 2,
}


@pytest.mark.parametrize("name", USED)
def test_a_penalty_has_the_values_of_its_function_also_in_pyomo(name):
    function = USED[name]
    penalty = Penalty.from_function(function)
    m = pyo.ConcreteModel()
    m.excess = pyo.Var()
    m.demand = pyo.Param(mutable=True)
    for shortage in (0.0, 2.0, 7.0, 1e5):
        for demand in (1e-6, 10.0, 11.5):
            arguments = np.array([shortage]), np.array([demand])
            expected = function(*arguments[: function.__code__.co_argcount])[0]
            assert penalty(shortage, demand) == pytest.approx(expected)
            m.demand = demand
            stated = 0
            for piece in penalty.pieces:
                m.excess = max(shortage - piece.threshold(demand), 0)
                stated += pyo.value(piece.expression(m.excess, m.demand, 0))
            assert stated == pytest.approx(expected)


def test_a_formula_without_a_value_at_zero_has_its_limit():
    assert Penalty.from_function(lambda s: s**3 / s)([0, 3]) == pytest.approx([0, 9])


def test_a_comparison_as_a_factor_is_solved():
    own = solve(small_case(), scenarios="nominal", penalty=lambda s: (s > 0) * s**2)
    named = solve(small_case(), scenarios="nominal", penalty="quadratic")
    assert own.objective == pytest.approx(named.objective, rel=2e-6)
