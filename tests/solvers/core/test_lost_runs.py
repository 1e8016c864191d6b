"""A limit or Ctrl-C holds in every phase, and loses no plan. The slow phases here would never end by themselves."""

import json
import os
import random
import signal
import threading
import time

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from epistock import Step
from epistock.report import result_page
from epistock.solvers import registry
from epistock.solvers.core import batch, certificate
from epistock.solvers.core.progress import showing_progress
from epistock.solvers.core.run import Run
from support import assert_certified, small_case, solve


@pytest.fixture
def endless():
    """A function that returns only when the test is over."""
    over = threading.Event()
    yield lambda *arguments, **keywords: over.wait(120)
    over.set()


def knapsacks(name):
    """Good loads are easy to find, and their proofs take hours."""
    draw, m = random.Random(name), pyo.ConcreteModel()
    weights = np.array([[draw.randint(1, 1000) for _ in range(200)] for _ in range(12)])
    m.space, m.take = pyo.Var(bounds=(0, 1000)), pyo.Var(range(200), within=pyo.Binary)
    m.fits = pyo.Constraint(
        range(12),
        rule=lambda m, i: sum(w * m.take[j] for j, w in enumerate(weights[i].tolist())) <= 25_000 + m.space,
    )
    worth = sum((int(w) // 12 + draw.randint(1, 500)) * m.take[j] for j, w in enumerate(weights.sum(axis=0)))
    m.profit, m.first_stage = pyo.Objective(expr=worth - m.space, sense=pyo.maximize), [m.space]
    return m


@pytest.mark.parametrize(("limits", "status"), [({"time_limit": 3}, "time_limit"), ({"gap": 0.1}, "optimal")])
def test_a_hard_second_stage_is_not_solved_again(limits, status):
    result = solve(knapsacks, scenarios=2, workers=2, **limits)
    assert result.status == status
    assert 0 < result.objective <= result.upper_bound


def test_progress_shows_a_profit_as_positive(capsys):
    with showing_progress(Run(maximise=True), [{"iteration": 1, "objective": -7.0, "gap": 0.1}], every=0.01):
        time.sleep(0.3)
    assert "best 7.00" in capsys.readouterr().err


def test_a_slow_creator_is_stopped_between_scenarios():
    made = []

    def slow(name):
        made.append(name)
        time.sleep(0.2)
        return knapsacks(name)

    result = solve(slow, scenarios=500, time_limit=0.1)
    assert (result.status, result.objective) == ("time_limit", None)
    assert len(made) < 500


def test_an_evaluation_that_does_not_end_leaves_a_verified_plan(endless, monkeypatch):
    monkeypatch.setattr(batch.Batch, "decide", endless)
    backend = epistock.Backend("mine", lambda problem, run: [Step(epistock.Candidate(np.array([4.0])))])
    result = solve(small_case(), scenarios="nominal", solver=backend, time_limit=0.1)
    assert result.objective == 2 * 4 + 20 * 10


@pytest.mark.parametrize("by_ctrl_c", [False, True])
def test_fair_deliveries_are_given_up(by_ctrl_c, endless, monkeypatch):
    def fairest(*arguments):
        if by_ctrl_c:
            os.kill(os.getpid(), signal.SIGINT)
        endless()

    monkeypatch.setattr(certificate, "fairest", fairest)
    result = solve(small_case(), scenarios="nominal", fair=True, time_limit=None if by_ctrl_c else 2)
    assert_certified(result, 20)
    assert not result.is_fair


def test_out_saves_the_plan_before_the_fair_deliveries(cli, tmp_path, monkeypatch):
    def fairest(*arguments):
        raise KeyboardInterrupt

    (tmp_path / "result.json").write_text("{}")
    (tmp_path / "deliveries.csv").write_text("of an earlier run")
    monkeypatch.setattr(certificate, "fairest", fairest)
    assert cli("solve", "wuhan", "--scenarios", 2, "--out", tmp_path)[0] != 0
    assert sorted(file.name for file in tmp_path.iterdir()) == ["result.json", "storage.csv"]
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "optimal"


def test_a_report_that_does_not_end_is_left_out(cli, tmp_path, endless, monkeypatch):
    monkeypatch.setattr(result_page, "report_of", endless)
    _, _, errors = cli("solve", "farmer", "--time-limit", 1, "--out", tmp_path)
    assert "no time for" in errors
    assert (tmp_path / "first_stage.csv").exists()
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize("fails", [False, True])
def test_auto_goes_on_after_a_backend_gives_up(fails, monkeypatch):
    def stall(problem, run):
        yield Step(epistock.Candidate(np.array([0.0])))
        if fails:
            raise epistock.SolverError("stuck")

    order = [epistock.Backend("stalling", stall), registry.find("highs"), registry.find("benders")]
    monkeypatch.setattr(registry, "choose", lambda *arguments: order)
    result = solve(small_case(), scenarios="nominal")
    assert_certified(result, 20)
    assert (result.solver, result.to_dict()["solvers_tried"]) == ("highs", ["stalling", "highs"])
    assert "stalling then highs" in repr(result)


def test_schur_solves_one_huge_rare_scenario():
    case = small_case(
        distance_km=1,
        transport_per_km=1,
        reserve_prices=1,
        penalties=1,
        prices=1,
        purchase_limits=1,
        donation_limits=1,
    )
    scenarios = epistock.Scenarios.of(case, [[[1e-3]], [[1e9]]], [0.99, 0.01])
    assert_certified(solve(case, scenarios=scenarios, solver="schur"), 1e7)


@pytest.mark.parametrize("seed", range(3))
def test_schur_solves_fat_tails_without_limits(seed):
    case = epistock.load("wuhan").replace(
        storage_limit=np.inf, capacities=np.inf, purchase_limits=[np.inf, 1e3, 0][seed]
    )
    sizes = np.exp(3 * np.random.default_rng(seed).standard_t(3, 12).clip(-4, 4))
    problem = epistock.problem(
        case, scenarios=epistock.Scenarios.of(case, sizes[:, None, None] * case.patients)
    )
    assert_certified(solve(problem, solver="schur"), solve(problem, solver="highs").objective)
