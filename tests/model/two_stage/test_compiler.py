"""The compiler reads a model as Pyomo does: components by identity, and fixed things as their values."""

import logging

import pyomo.environ as pyo
import pytest

import epistock
from epistock import InputError
from support import solve


def shop(change):
    """Stock x at 2, or buy y later at 5, for a demand of 10. Unchanged, it costs 20."""

    def creator(name):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, 100))
        m.y = pyo.Var(bounds=(0, 100))
        m.meet = pyo.Constraint(expr=m.x + m.y >= 10)
        m.cost = pyo.Objective(expr=2 * m.x + 5 * m.y)
        m.first_stage = [m.x]
        change(m)
        return m

    return creator


def need(m, variable, amount):
    m.add_component(f"need{amount}", pyo.Constraint(expr=variable >= amount))
    m.cost.expr += variable


class Label:
    def __str__(self):
        return "same"

    __repr__ = __str__


def assigned_twice(m):
    for amount in (3, 4):
        m.extra = pyo.Var()
        need(m, m.extra, amount)


def indexed_and_assigned_twice(m):
    for amount in (3, 4):
        m.extra = pyo.Var([1], ["a"])
        need(m, m.extra[1, "a"], amount)


def both_in_the_first_stage(m):
    for amount in (3, 4):
        m.extra = pyo.Var(bounds=(0, 9))
        m.first_stage.append(m.extra)
        need(m, m.extra, amount)


def one_in_each_stage(m):
    m.x = pyo.Var()
    need(m, m.x, 7)


def block_assigned_twice(m):
    for amount in (3, 4):
        m.part = pyo.Block()
        m.part.extra = pyo.Var()
        need(m, m.part.extra, amount)


def indices_that_print_alike(m):
    amounts = {Label(): 3, Label(): 4}
    m.extra = pyo.Var(list(amounts))
    m.least = pyo.Constraint(list(amounts), rule=lambda m, at: m.extra[at] >= amounts[at])
    m.cost.expr += sum(m.extra.values())


def deleted_members(m):
    m.extra = pyo.Var([3, 4])
    for amount in (3, 4):
        need(m, m.extra[amount], amount)
        del m.extra[amount]


def expression_assigned_twice(m):
    m.extra = pyo.Var([3, 4])
    for amount in (3, 4):
        m.total = pyo.Expression(expr=m.extra[amount])
        need(m, m.total, amount)


def numbered_name_is_taken(m):
    m.add_component("extra#2", pyo.Var(bounds=(0, 9)))
    need(m, m.component("extra#2"), 0)
    assigned_twice(m)


@pytest.mark.parametrize("solver", ["highs", "benders"])
@pytest.mark.parametrize(
    "change",
    [
        assigned_twice,
        indexed_and_assigned_twice,
        both_in_the_first_stage,
        one_in_each_stage,
        block_assigned_twice,
        indices_that_print_alike,
        deleted_members,
        expression_assigned_twice,
        numbered_name_is_taken,
    ],
)
def test_components_that_print_alike_stay_apart(change, solver):
    result = solve(shop(change), scenarios=2, solver=solver)
    assert result.objective == pytest.approx(20 + 3 + 4)


def test_a_repeated_name_is_numbered_in_the_result():
    result = solve(shop(both_in_the_first_stage), scenarios=2)
    assert dict(result.first_stage) == pytest.approx({"x": 10, "extra": 3, "extra#2": 4})


# Each is 2 * y when x is fixed at 2, off is fixed at 0, and the parameters zero and one have those values.
LINEAR_AT_THEIR_VALUES = {
    "product": lambda m: m.x * m.y,
    "product on the right": lambda m: m.y * m.x,
    "product of sums": lambda m: (m.x + 1) * (m.y + 1) - m.y - 3,
    "quotient": lambda m: 4 * m.y / m.x,
    "function": lambda m: abs(m.x) * m.y + pyo.log(m.x - 1),
    "square of the fixed": lambda m: m.x**2 * m.y / 2,
    "zero times a square": lambda m: 2 * m.y + m.zero * m.y**2,
    "a square times zero": lambda m: 2 * m.y + m.y**2 * m.zero,
    "zero inside a product": lambda m: m.y * (2 + m.zero * m.y),
    "zero times a function": lambda m: 2 * m.y + m.zero * (pyo.exp(m.y) + m.y**3),
    "a function times zero": lambda m: 2 * m.y + pyo.exp(m.y) * m.zero,
    "switched off": lambda m: 2 * m.y + m.off * m.y**3,
    "switched off on the right": lambda m: 2 * m.y + m.y**3 * m.off,
    "first power": lambda m: 2 * m.y**m.one,
    "branch": lambda m: pyo.Expr_if(m.x >= 1, 2 * m.y, m.y**2),
}


def with_fixed_values(term):
    def change(m):
        m.x.fix(2)
        m.off = pyo.Var()
        m.off.fix(0)
        m.zero = pyo.Param(initialize=0, mutable=True)
        m.one = pyo.Param(initialize=1, mutable=True)
        m.enough = pyo.Constraint(expr=term(m) >= 30)
        m.cost.expr += term(m)

    return shop(change)


@pytest.mark.parametrize("name", LINEAR_AT_THEIR_VALUES)
def test_a_term_that_is_linear_at_its_fixed_values_is_solved(name):
    result = solve(with_fixed_values(LINEAR_AT_THEIR_VALUES[name]), scenarios=2)
    assert result.objective == pytest.approx(2 * 2 + 7 * 15)
    assert result.costs["first_stage"] == pytest.approx(2 * 2)


@pytest.mark.parametrize("term", [lambda m: m.x * m.y**2, lambda m: m.one * m.y * m.y, lambda m: m.x**m.y])
def test_a_term_that_stays_nonlinear_is_refused(term):
    with pytest.raises(InputError, match="'cost' is not linear"):
        solve(with_fixed_values(term), scenarios=2)


def test_a_fixed_variable_may_be_the_side_of_a_range():
    def change(m):
        m.x.fix(12)
        m.between = pyo.Constraint(expr=pyo.inequality(m.x, m.y, 50))

    assert solve(shop(change), scenarios=2).objective == pytest.approx(7 * 12)


CASE = {"case": "wuhan", "scenarios": 2}


def test_a_fixed_stock_may_multiply_a_random_number_and_a_delivery():
    def with_factor(factor):
        def customize(m):
            m.storage["H1", "drugs"].fix(2)
            day = m.days.first()
            m.least = pyo.Constraint(
                expr=factor(m) * m.price["drugs", day] * m.donated["H1", "drugs", day] <= 9
            )

        return solve(**CASE, customize=customize).objective

    assert with_factor(lambda m: m.storage["H1", "drugs"]) == pytest.approx(with_factor(lambda m: 2))


@pytest.mark.parametrize("name", ["demand", "patients"])
@pytest.mark.parametrize("read", [pyo.value, lambda number: number()])
def test_a_change_that_reads_random_values_is_quiet(name, read, caplog, monkeypatch):
    def customize(m):
        amount = read(next(iter(m.component(name).values())))
        m.total_cost.expr += amount

    monkeypatch.setattr(logging.getLogger("pyomo"), "handlers", [caplog.handler])
    constants = epistock.problem(**CASE, customize=customize).form.constant
    assert constants[0] != constants[1]
    assert not caplog.records


def test_a_variable_may_have_a_name_that_risk_uses():
    def change(m):
        m.value_at_risk = pyo.Var()
        m.excess_cost = pyo.Var()
        need(m, m.value_at_risk, 3)
        need(m, m.excess_cost, 4)

    result = solve(shop(change), scenarios=2, risk="cvar:0.5:0.5")
    assert result.objective == pytest.approx(20 + 3 + 4)
