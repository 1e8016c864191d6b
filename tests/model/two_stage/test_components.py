"""What the compiler does not understand is refused by name, and its advice gives the right answer."""

import re

import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.core.base.block import BlockData, declare_custom_block

import epistock
from epistock import InputError
from support import solve


def shop(*changes):
    """Stock x at 2, or buy y later at 5, for a demand of 10, 20 or 30. The best is x = 20, at 56.67."""

    def creator(name):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
        m.meet = pyo.Constraint(expr=m.x + m.y >= 10 * (1 + int(name[-1])))
        m.cost = pyo.Objective(expr=2 * m.x + 5 * m.y)
        m.first_stage = [m.x]
        for change in changes:
            change(m)
        return m

    return solve(creator, scenarios=3).objective


def disjunction(m):
    m.parts = pyo.Block([1])
    m.parts[1].lots = gdp.Disjunction([1], rule=lambda *_: [[m.x <= 5], [m.x >= 40]])


def logic(m):
    m.large = pyo.BooleanVar()
    m.is_large = pyo.Var(within=pyo.Binary)
    m.large.associate_binary_var(m.is_large)
    m.size = pyo.Constraint(expr=m.x >= 40 * m.is_large)
    m.must = pyo.LogicalConstraint(expr=pyo.exactly(1, m.large))


def complementarity(m):
    m.either = mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.y >= 0))


def arc(m):
    m.supply = pyo.Var(bounds=(40, 40))
    m.source, m.sink = network.Port(initialize={"flow": m.supply}), network.Port(initialize={"flow": m.x})
    m.pipe = network.Arc(source=m.source, destination=m.sink)


def dynamics(m):
    m.time = dae.ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.time)
    m.rate = dae.DerivativeVar(m.level)
    m.filling = pyo.Constraint(m.time, rule=lambda m, t: m.rate[t] == 40)
    m.level[0].fix(0)
    m.filled = pyo.Constraint(expr=m.x == m.level[1])


@pytest.mark.parametrize(
    ("change", "name", "optimum"),
    [
        (disjunction, "parts[1].lots", 80),
        (logic, "must", 80),
        (complementarity, "either", 60),
        (arc, "pipe", 80),
        (dynamics, "time", 80),
    ],
)
def test_refusal_names_the_transformations_that_mend_the_model(change, name, optimum):
    with pytest.raises(InputError, match=re.escape(f"'{name}'")) as refusal:
        shop(change)
    steps = re.findall(r"TransformationFactory\('(.*?)'\)", str(refusal.value))
    mends = [lambda m, step=step: pyo.TransformationFactory(step).apply_to(m) for step in steps]
    assert shop(change, *mends) == pytest.approx(optimum)


@declare_custom_block(name="Pump", new_ctype=True)
class PumpData(BlockData):
    pass


def curve(m, **representation):
    m.rent = pyo.Var()
    m.curve = pyo.Piecewise(
        m.rent, m.x, pw_pts=[0, 10, 100], f_rule=[0, 10, 10], pw_constr_type="EQ", **representation
    )
    m.cost.expr += m.rent


def sos_suffix(m):
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[m.x] = m.sosno[m.y] = 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (curve, "SOSConstraint 'curve.*pw_repn='INC'"),
        (sos_suffix, "'sosno'.* binary variables"),
        (lambda m: m.add_component("pump", Pump()), "Pump 'pump'"),  # noqa: F821 (the decorator defines it)
    ],
)
def test_other_components_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        shop(change)


def test_components_that_restrict_nothing_pass():
    def extras(m):
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        m.port, m.flag, m.steps = network.Port(initialize=[m.x]), pyo.BooleanVar(), pyo.RangeSet(3)
        m.check = pyo.BuildCheck(rule=lambda m: True)
        disjunction(m)
        m.parts.deactivate()
        curve(m, pw_repn="INC")

    assert shop(extras) == pytest.approx(50 + 50 / 3)


def with_domain(domain):
    return lambda m: setattr(m.x, "domain", domain())


@pytest.mark.parametrize(
    "domain",
    [
        lambda: pyo.RangeSet(0, 90, 15),
        lambda: pyo.RangeSet(0.5, 50.5),
        lambda: pyo.Set(initialize=[0, 1, 40]),
        lambda: pyo.Set(initialize=["few", "many"]),
        lambda: pyo.RangeSet(0, 5, 0) | pyo.RangeSet(40, 50, 0),
        lambda: pyo.RangeSet(0, 5, 0) | pyo.RangeSet(5, 50),
        lambda: pyo.Reals - pyo.RangeSet(5, 40, 0),
        lambda: pyo.EmptySet,
    ],
)
def test_domains_with_gaps_are_refused(domain):
    with pytest.raises(InputError, match="variable 'x' has the domain"):
        shop(with_domain(domain))


@pytest.mark.parametrize(
    "domain",
    [lambda: pyo.RangeSet(30, 50), lambda: pyo.RangeSet(30, 50, 0), lambda: pyo.Set(initialize=[31, 30])],
)
def test_intervals_of_any_spelling_pass(domain):
    assert shop(with_domain(domain)) == pytest.approx(60)


def test_customize_is_checked_too():
    def either_or(m):
        stock = next(iter(m.first_stage[0].values()))
        m.lots = gdp.Disjunction(expr=[[stock <= 1], [stock >= 5]])

    def in_dozens(m):
        next(iter(m.first_stage[0].values())).domain = pyo.RangeSet(0, 1200, 12)

    for customize, message in ((either_or, r"gdp\.bigm"), (in_dozens, "has the domain")):
        with pytest.raises(InputError, match=message):
            epistock.solve("wuhan", scenarios=1, customize=customize)
