"""Risk measures on problems that are not medical."""

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from epistock import Feature
from support import assert_certified, solve, solvers_for


class WorstCase(epistock.RiskMeasure):
    def weights(self, costs, probability):
        return np.eye(len(costs))[costs.argmax()]


def test_the_scenario_at_the_edge_of_the_tail_counts_in_part():
    costs, probability = np.array([10.0, 40, 20]), np.array([0.5, 0.1, 0.4])
    assert epistock.CVaR(0.8).figures(costs, probability) == pytest.approx({"cvar": 30})
    assert epistock.CVaR(0.8, 0.25).weights(costs, probability) @ costs == pytest.approx(
        0.75 * 17 + 0.25 * 30
    )


@pytest.mark.parametrize("solver", solvers_for(Feature.GENERAL, Feature.RISK))
@pytest.mark.parametrize("risk", ["cvar:0.7:1", WorstCase()], ids=["cvar", "own"])
def test_the_most_cautious_farmer_plans_for_the_poor_harvest(risk, solver):
    # Birge and Louveaux, section 1.1: that harvest alone gives a profit of 59,950.
    assert_certified(solve("farmer", risk=risk, solver=solver), -59_950)


@pytest.mark.parametrize("solver", sorted(set(solvers_for(Feature.GENERAL)) - set(solvers_for(Feature.RISK))))
def test_other_backends_refuse_risk(solver):
    with pytest.raises(epistock.CannotSolveError, match="risk"):
        solve("farmer", risk="cvar:0.7:0.5", solver=solver)


def test_weights_that_are_no_distribution_are_refused():
    class Doubled(epistock.RiskMeasure):
        def weights(self, costs, probability):
            return 2 * probability

    with pytest.raises(epistock.InputError, match=r"Doubled\.weights"):
        solve("farmer", risk=Doubled())


@pytest.mark.parametrize(
    "risk", ["cvar:1:0.5", "cvar:0:0.5", "cvar:90:0.5", "cvar:0.9:2", "cvar:0.9", "var:0.9:1"]
)
def test_bad_measures_name_the_argument(risk):
    with pytest.raises(epistock.InputError, match="risk"):
        solve("farmer", risk=risk)


@pytest.mark.parametrize("solver", solvers_for(Feature.GENERAL, Feature.RISK))
@pytest.mark.parametrize("sense", [1, -1], ids=["cost", "profit"])
def test_the_tail_is_the_worst_totals_with_the_first_stage_included(sense, solver):
    """Stock costs 1 or 3, and the dear scenario needs none. The totals 40 - 3x and 3x meet at 20."""

    def creator(name):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
        price, demand = {"cheap": (1, 10), "dear": (3, 0)}[name]
        m.meet = pyo.Constraint(expr=m.x + m.y >= demand)
        m.cost = pyo.Objective(expr=sense * (price * m.x + 4 * m.y), sense=sense)
        m.first_stage = [m.x]
        return m

    result = solve(creator, scenarios=["cheap", "dear"], risk="cvar:0.5:1", solver=solver)
    assert_certified(result, sense * 20)
