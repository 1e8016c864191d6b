"""A backend of the user's own, and what the certificate does with its claims."""

import importlib.util
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from epistock import Backend, Candidate, Step
from epistock.model.medical.deliveries import Deliveries
from epistock.solvers import registry
from epistock.solvers.core import evaluation
from epistock.solvers.highs.session import new_highs
from epistock.solvers.solve import evaluate
from support import random_problem, small_case, solve


def reporting(*steps):
    return Backend("mine", lambda problem, run: iter(steps))


def solved_by(*steps, **changes):
    return solve(small_case(**changes), scenarios="nominal", solver=reporting(*steps))


def test_a_registered_backend_needs_only_a_plan(monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Options(epistock.Options):
        amount: float = 0.0

    def stock_up(problem, run):
        yield Step(Candidate(np.array([[run.options.amount]])))

    monkeypatch.setattr(registry, "_registered", epistock.backends())
    epistock.register(Backend("mine", stock_up, options=Options))
    result = solve(small_case(), scenarios="nominal", solver="mine", options={"amount": "4"})
    assert (result.objective, result.lower_bound, result.gap, result.status) == (
        38,
        None,
        None,
        "residual_test",
    )
    with pytest.raises(epistock.InputError, match="taken by a built-in"):
        epistock.register(Backend("highs", stock_up))


def test_a_claimed_cost_is_not_believed():
    result = solved_by(Step(Candidate(np.array([4.0]), cost=20), lower_bound=20))
    assert (result.status, result.objective, result.lower_bound) == ("residual_test", 38, 20)


def test_infeasible_amounts_are_cut_back():
    free_lunch = Deliveries(*np.array([0, 10, 10.0]).reshape(3, 1, 1, 1, 1))
    result = solved_by(Step(Candidate(np.array([50.0]), 0, free_lunch)), capacities=3)
    assert result.storage.loc["H1", "masks"] == 3
    assert result.objective == pytest.approx(2 * 3 + 5 * 7)


def test_a_bound_above_a_feasible_cost_is_an_error():
    with pytest.raises(epistock.SolverError, match="is wrong"):
        solved_by(Step(Candidate(np.array([10.0])), lower_bound=21))


def test_refusals_tell_missing_from_unable(monkeypatch):
    with pytest.raises(epistock.CannotSolveError, match=r"'phm' does not handle changed.*: highs, benders"):
        solve(small_case(), solver="phm", customize=lambda model: None)
    with pytest.raises(epistock.CannotSolveError, match="irregular kinks"):
        solve(small_case(), solver="ipopt", penalty=lambda s, d: np.maximum(s, s**2 / np.sqrt(d)))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(epistock.NotInstalledError, match=r"\[ipopt\].*conda-forge"):
        solve(small_case(), solver="ipopt")


def test_auto_picks_a_backend_that_can_and_says_which():
    assert solve("wuhan", scenarios=2).solver == "highs"
    assert solve("wuhan", scenarios=60).solver == "benders"
    assert solve(small_case(200, 2), scenarios=70, options={"max_iterations": 1}).solver == "schur"
    assert solve("wuhan", scenarios=5, smoothing=1).solver == "schur"
    assert (
        solve(small_case(5, 30, pack_size=7), scenarios=10, options={"max_iterations": 1}).solver == "benders"
    )
    kinked = solve("wuhan", scenarios=3, penalty=lambda s, d: np.maximum(s, s**2 / np.sqrt(d)))
    assert (kinked.solver, kinked.status) == ("highs", "optimal")


def test_highs_options_are_checked():
    with pytest.raises(epistock.SolverError, match="rejects the option"):
        new_highs(no_such_option=1)


@pytest.mark.parametrize("seed", range(12))
def test_the_kernel_and_highs_price_a_plan_alike(seed, monkeypatch):
    problem = random_problem(seed, ["linear", "quadratic", "piecewise:1,3:0.2"][seed % 3])
    plan = solve(problem, solver="highs").storage * np.random.default_rng(seed).choice(
        [0, 0.5, 1], problem.instance.capacities.shape
    )
    by_highs = epistock.evaluate(problem, plan, fair=False)
    monkeypatch.setattr(evaluation, "suits_kernel", lambda problem: True)
    by_kernel = epistock.evaluate(problem, plan, fair=False)
    assert by_kernel.status == by_highs.status == "optimal"
    assert by_kernel.objective == pytest.approx(by_highs.objective, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize(
    ("seed", "penalty"),
    [(1, None), (42, None), (155, None), (289, None), (693, None), (186, "cubic"), (221, "cubic")],
)
def test_the_kernel_stays_accurate_at_degenerate_plans(seed, penalty, monkeypatch):
    monkeypatch.setattr(evaluation, "suits_kernel", lambda problem: True)
    problem = random_problem(seed, penalty)
    best = solve(problem, solver="schur", gap=1e-8)
    plan = best.storage * np.random.default_rng(seed).choice([0, 0.5, 1, 1], best.storage.shape)
    assert epistock.evaluate(problem, plan, fair=False).status == best.status == "optimal"


def test_a_plan_may_miss_a_huge_limit_by_rounding_but_not_by_more():
    def limit(model):
        model.limit = pyo.Constraint(expr=sum(model.storage.values()) <= 1e12)

    problem = epistock.problem(small_case(2), scenarios="nominal", customize=limit)
    assert evaluate(problem, np.array([1e12, 1e-3])).status == "optimal"
    assert evaluate(problem, np.array([1e12, 1e9])).status == "infeasible"


def test_a_packed_recourse_gives_the_same_tables(monkeypatch):
    problem = epistock.problem("wuhan-ample", scenarios=3)
    plain = solve(problem)
    monkeypatch.setattr("epistock.solvers.core.certificate._PACKED_FROM", 0)
    assert solve(problem).deliveries.equals(plain.deliveries)
