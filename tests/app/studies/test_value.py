import json
import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from planner_model import arguments_of, optimum, random_combination

import epistock
from support import SCENARIOS_20, random_problem, small_case


def value(case, **arguments):
    return epistock.value(case, progress=False, **arguments)


def two_futures(**changes):
    """6 or 14 patients, equally likely."""
    case = small_case(**changes)
    return epistock.problem(case, scenarios=epistock.Scenarios.of(case, [[[6.0]], [[14.0]]]))


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("wuhan", (3_666_087_946.6, 3_666_085_684.2, 3_652_810_690.1, 3_666_426_871.6)),
        ("wuhan-ample", (591_682_913.6, 591_508_880.1, 590_736_133.8, 592_963_556.5)),
    ],
)
def test_the_references(case, expected):
    study = value(case, scenarios=SCENARIOS_20)
    assert study.status == "optimal"
    assert (study.rp, study.ws, study.ev, study.eev) == pytest.approx(expected, rel=1e-7)
    assert study.evpi == pytest.approx(expected[0] - expected[1], abs=study.margin + 0.2)
    assert study.frozen_loss > 10 * study.vss


def test_the_farmer_of_birge_and_louveaux(cli):
    status, out, _ = cli("value", "farmer", "--json")
    found = json.loads(out)
    assert status == 0
    assert [found[key] for key in ("rp", "ws", "ev", "eev", "vss", "evpi")] == pytest.approx(
        [-108_390, -115_405.56, -118_600, -107_240, 1_150, 7_015.56], abs=0.01
    )
    assert "frozen" not in found
    assert " 7,015.56 " in cli("value", "farmer")[1]


def test_a_case_solved_by_hand():
    # Stock costs 2 and a purchase 5, so 14 are stocked. The mean plan stocks 10, and buys 4 half the time.
    study = value(two_futures())
    assert (study.rp, study.ws, study.ev, study.eev) == pytest.approx((28, 20, 20, 30))
    assert (study.vss, study.evpi) == pytest.approx((2, 8))
    # Frozen, it cannot buy those 4, and pays 20 for each.
    assert (study.frozen, study.frozen_loss, study.frozen_share) == pytest.approx((60, 32, 32 / 60))


def test_a_curved_penalty_by_hand():
    # Known demand d costs min 2 (d - u) + 20 u^2 = 2 d - 0.05.
    problem = two_futures(purchase_limits=0)
    study = value(problem.instance, scenarios=problem.scenarios, penalty="quadratic")
    assert (study.ws, study.ev, study.rp) == pytest.approx((19.95, 19.95, 27.9), rel=1e-6)


def seller(must_serve=False, domain=pyo.NonNegativeReals):
    """Order at 1 and sell at 3, to 1 or 5 customers. The profit is maximised."""

    def scenario_creator(name):
        from mpisppy.utils.sputils import attach_root_node

        demand = {"low": 1, "high": 5}[name]
        m = pyo.ConcreteModel()
        m.order, m.sold = pyo.Var(within=domain), pyo.Var(bounds=(demand * must_serve, demand))
        m.stock = pyo.Constraint(expr=m.sold <= m.order)
        m.profit = pyo.Objective(expr=3 * m.sold - m.order + 100, sense=pyo.maximize)
        attach_root_node(m, -m.order, [m.order])
        m._mpisppy_probability = 0.5
        return m

    return epistock.problem(scenario_creator, scenarios=["low", "high"])


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_a_maximisation_has_the_same_signs(domain):
    study = value(seller(domain=domain))
    assert (study.rp, study.ws, study.ev, study.eev) == pytest.approx((104, 106, 106, 103))
    assert (study.vss, study.evpi, study.sense) == (pytest.approx(1), pytest.approx(2), "max")


def test_a_mean_plan_that_fails_in_some_scenario():
    study = value(seller(must_serve=True))
    assert (study.eev, study.vss, study.status) == (-math.inf, math.inf, "optimal")
    assert "infeasible in some scenario" in repr(study)


def test_a_scenario_that_cannot_happen_changes_nothing():
    case = small_case()
    scenarios = epistock.Scenarios.of(case, [[[6.0]], [[14.0]], [[1e9]]], [0.5, 0.5, 0])
    assert value(case, scenarios=scenarios).numbers == pytest.approx(value(two_futures()).numbers, abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_madanskys_inequalities(seed):
    study = value(random_problem(seed))
    slack = 1e-7 * max(1, study.frozen)
    assert (np.diff([study.ws, study.rp, study.eev, study.frozen]) >= -slack).all()


def test_an_infeasible_problem_has_no_values():
    def impossible(m):
        m.more = pyo.Constraint(expr=m.storage["H1", "masks"] >= 5)

    with pytest.raises(epistock.SolverError, match="infeasible"):
        value(small_case(storage_limit=1), scenarios=2, customize=impossible)


def test_a_misspelt_argument():
    with pytest.raises(epistock.InputError, match="Did you mean 'scenarios'"):
        value("wuhan", scenario=3)


def test_risk_by_hand():
    # The worse future has the weight 0.75. Known beforehand they cost 12 and 28, and the mean plan 20 and 40.
    study = value(two_futures(), risk="cvar:0.5:0.5")
    assert (study.rp, study.ws, study.ev, study.eev) == pytest.approx((28, 24, 20, 35))
    assert "frozen" not in study.numbers


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_the_tail_of_a_maximisation_is_its_low_profits(domain):
    study = value(seller(domain=domain), risk="cvar:0.5:0.5")
    assert (study.rp, study.ws, study.eev) == pytest.approx((102, 0.75 * 102 + 0.25 * 110, 101.5))
    assert (study.vss, study.evpi) == pytest.approx((0.5, 2))


@pytest.mark.parametrize("seed", [0, 12])
def test_every_addition_against_the_second_formulation(seed):
    case, scenarios, settings = random_combination(seed)
    study = value(case, scenarios=scenarios, **arguments_of(**settings))
    alone = (replace(scenarios.select([k]), probability=np.ones(1)) for k in range(len(scenarios)))
    costs = np.array([optimum(case, each, **settings) for each in alone])
    ws = epistock.CVaR(settings["alpha"], settings["weight"]).weights(costs, scenarios.probability) @ costs
    assert study.evpi == pytest.approx(optimum(case, scenarios, **settings) - ws, abs=study.margin + 1e-4)
    assert study.margin < 3e-4 * study.rp
