"""Exported files hold the same problem, whatever its numbers and names."""

import highspy
import pyomo.environ as pyo
import pytest

import epistock
from support import solve

NAMES = """
gen General generals int integer integers bin binary binaries semi semis sos end free st bound bounds subject to such
that min max minimize maximise minimum inf inflow infinity nan nanny e e1 E2x NAME ROWS COLUMNS RHS rhs RANGES BOUNDS
ENDATA OBJSENSE objname MARKER QSECTION csection QUADOBJ qcmatrix OBJ BND SC BL UP LO FX ROOT STAGE2 EMPTY 1st 库存 医院
""".split()  # noqa: SIM905


def optimum(path):
    if path.suffix == ".smps":
        return solve(path, solver="highs").objective
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    return highs.getObjectiveValue()


def creator_with_names(component):
    """Each first-stage variable must reach its own number, so the loss of any name changes the optimum."""

    def creator(scenario):
        m = pyo.ConcreteModel()
        m.first_stage = []
        for n, name in enumerate([*NAMES, "a b", "a+b", "x" * 300], 1):
            variable = pyo.Var(within=pyo.Integers if n % 2 else pyo.Reals, bounds=(-1, 1000))
            m.add_component(name if component == "variable" else f"v{n}", variable)
            m.add_component(name if component == "row" else f"c{n}", pyo.Constraint(expr=(n, variable, 900)))
            m.first_stage.append(variable)
        m.late = pyo.Var(bounds=(int(scenario[-1]), None))
        m.total = pyo.Objective(
            expr=sum((k + int(scenario[-1])) * v for k, v in enumerate(m.first_stage, 1)) + m.late
        )
        return m

    return creator


@pytest.mark.parametrize("suffix", ["lp", "mps", "smps"])
@pytest.mark.parametrize("component", ["variable", "row"])
def test_any_name_can_be_read_back(tmp_path, suffix, component):
    epistock.export(creator_with_names(component), tmp_path / f"model.{suffix}", scenarios=2)
    expected = sum((n + 0.5) * n for n in range(1, len(NAMES) + 4)) + 0.5
    assert optimum(tmp_path / f"model.{suffix}") == pytest.approx(expected, rel=1e-12)


def profit(scenario):
    """The best is x = 3, with y = 3.5 and 4.5, and z = -2. The mean profit is 3 + 4 - 2 + 14."""
    k = int(scenario[-1])
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(), pyo.Var(bounds=(None, -2))
    m.room = pyo.Constraint(expr=(1, m.x, 3.5))
    m.link = pyo.Constraint(expr=m.y == m.x + 0.5 + k)
    m.empty = pyo.Constraint(expr=0 * m.y <= 1)
    m.gain = pyo.Objective(expr=m.x + m.y + m.z + 14, sense=pyo.maximize)
    m.first_stage = [m.x]
    return m


@pytest.mark.parametrize("suffix", ["lp", "mps", "smps"])
def test_a_maximisation_with_a_constant_and_free_variables(tmp_path, suffix):
    epistock.export(profit, tmp_path / f"model.{suffix}", scenarios=2)
    assert optimum(tmp_path / f"model.{suffix}") == pytest.approx(19)


def test_the_constant_of_an_lp_file_is_a_column_fixed_at_one(tmp_path):
    def creator(scenario):
        m = profit(scenario)
        m.constant = pyo.Var(bounds=(0, 5))
        m.gain.expr += m.constant
        m.first_stage.append(m.constant)
        return m

    path = tmp_path / "model.lp"
    epistock.export(creator, path, scenarios=2)
    lines = path.read_text().splitlines()
    assert {len(term.split()) for term in lines[2 : lines.index("st")]} == {2}
    assert {"  +14.0 constant_", " constant_ = 1"} <= set(lines)
    assert optimum(path) == pytest.approx(19 + 5)


@pytest.mark.parametrize(("out", "file"), [("m.lp", "m.lp"), ("m.mps", "m.mps"), ("m.smps", "m.cor")])
def test_every_coefficient_keeps_all_its_digits(tmp_path, out, file):
    numbers = 5e-10, 1e-13 / 3, 7e-200

    def creator(scenario):
        m = profit(scenario)
        m.tiny = pyo.Constraint(expr=numbers[0] * m.x + numbers[1] * m.y + numbers[2] * m.z <= 1)
        return m

    epistock.export(creator, tmp_path / out, scenarios=2)
    assert all(repr(number) in (tmp_path / file).read_text() for number in numbers)
