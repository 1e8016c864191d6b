"""`benders` on the medical model: reference optima, variants, limits and checkpoints."""

import itertools
import json
import signal
import time

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from epistock.solvers.highs.scenarios import InTurn
from support import assert_certified, random_problem, reference, small_case, solve


def benders(problem, watch=None, gap=1e-6, time_limit=None, **options):
    return solve(
        problem, solver="benders", options=options, watch=watch, gap=gap, time_limit=time_limit, workers=1
    )


@pytest.fixture(scope="module")
def ample():
    return reference("ample")


@pytest.fixture(scope="module")
def small():
    """Three supplies and a first stage that takes several iterations."""
    problem = random_problem(96)
    return problem, solve(problem, solver="highs", gap=1e-9).objective


@pytest.mark.parametrize("name", ["wuhan", "ample", "no-storage", "piecewise", "backlog"])
def test_linear_reference_optima(name):
    problem, optimum = reference(name)
    assert_certified(solve(problem, solver="benders", workers=2), optimum)


def test_the_smoothed_reference_optimum():
    problem, optimum = reference("smoothing-20")
    assert_certified(benders(problem), optimum)


@pytest.mark.parametrize("preset", ["fast", "textbook"])
def test_farmer(preset):
    result = benders("farmer", preset=preset)
    assert_certified(result, -108_390)
    assert result.first_stage.to_dict() == pytest.approx(
        {"acres[wheat]": 170, "acres[corn]": 80, "acres[beets]": 250}, abs=0.1
    )


@pytest.mark.parametrize("seed", range(10))
def test_random_problems_agree_with_highs(seed):
    model = [{}, {}, {"penalty": "quadratic"}, {}, {"smoothing": 0.5}][seed % 5]
    problem = random_problem(seed, **model)
    assert_certified(benders(problem), solve(problem, solver="highs", gap=1e-9).objective)


@pytest.mark.parametrize(
    ("options", "cuts_per_block"),
    [({"cuts": "single"}, 1), ({"groups": 2}, 2), ({"cuts": "multi", "trust_region": False}, None)],
)
def test_variants_make_the_cuts_that_they_name(small, options, cuts_per_block):
    problem, optimum = small
    result = benders(problem, **options)
    assert_certified(result, optimum)
    count = cuts_per_block or len(problem.probability)
    assert (result.history["optimality_cuts"] == count * result.history["open_blocks"]).all()


def test_the_textbook_method_tries_the_minimiser_of_its_cuts(small):
    problem, optimum = small
    steps = []
    result = benders(problem, lambda row, step: steps.append(step), preset="textbook")
    assert_certified(result, optimum)
    prices = problem.instance.reserve_prices.ravel()
    assert prices @ steps[0].state["iterate"] == 0
    cuts = []
    for step, following in itertools.pairwise(steps):
        [cut] = step.state["cuts"]
        cuts.append(cut)
        plan = following.state["iterate"]
        model = prices @ plan + max(cut["intercept"] + cut["slope"] @ plan for cut in cuts)
        assert model == pytest.approx(step.lower_bound, rel=1e-7)


@pytest.mark.parametrize("model", [{}, {"penalty": "quadratic"}, {"smoothing": 2}])
def test_cuts_lie_below_the_cost_of_every_plan(model):
    problem, states = random_problem(7, **model), []
    benders(problem, lambda row, step: states.append(step.state), preset="textbook", max_iterations=4)
    assert len(states) == 4
    for state in states:
        priced = epistock.evaluate(
            problem, state["iterate"].reshape(problem.instance.capacities.shape), fair=False
        )
        recourse = priced.objective - priced.costs["storage"]
        for [cut] in (other["cuts"] for other in states):
            assert cut["intercept"] + cut["slope"] @ state["iterate"] <= recourse * (1 + 1e-9)


def test_a_start_from_a_sample_saves_passes():
    problem = epistock.problem("farmer", scenarios=200)
    sampled, plain = benders(problem), benders(problem, start="scenario")
    assert_certified(sampled, solve(problem, solver="highs").objective)
    assert sampled.history["subproblems"].iloc[-1] < plain.history["subproblems"].iloc[-1]


def test_transport_far_dearer_than_the_penalty():
    # The one patient goes without at 0.1, since storing costs 1 and delivering 1e8.
    limits = {"storage_limit": 1, "purchase_limits": 1, "donation_limits": 1, "capacities": 1}
    costs = {"reserve_prices": 1, "prices": 1, "penalties": 0.1, "distance_km": 1, "transport_per_km": 1e8}
    case = small_case(patients=1, **limits, **costs)
    problem = epistock.problem(case, scenarios=epistock.Scenarios.of(case, np.ones((1, 1, 1))))
    assert_certified(benders(problem), 0.1)


def test_a_value_at_risk_of_billions_beside_the_stock():
    def cvar(m):
        m.eta, m.tail = pyo.Var(), pyo.Var(within=pyo.NonNegativeReals)
        m.tail_row = pyo.Constraint(
            expr=m.tail >= m.transport_cost + m.purchase_cost + m.penalty_cost - m.eta
        )
        m.total_cost.expr = m.storage_cost + m.eta + m.tail / 0.4
        m.first_stage.append(m.eta)

    problem = epistock.problem("wuhan", scenarios=5, customize=cvar)
    assert_certified(benders(problem), solve(problem, solver="highs", gap=1e-9).objective)


def test_a_gap_of_zero_ends(small):
    problem, optimum = small
    result = benders(problem, gap=0, max_iterations=200)
    assert result.status in ("optimal", "residual_test")
    assert result.objective == pytest.approx(optimum, rel=1e-9)


def assert_honest(result, problem, optimum, status):
    assert result.status == status
    assert result.objective > optimum
    assert result.lower_bound is None or result.lower_bound <= optimum
    assert epistock.evaluate(problem, result, fair=False).objective == pytest.approx(
        result.objective, rel=1e-9
    )


def test_the_plan_saved_after_three_iterations_reprices_to_the_objective(cli, tmp_path):
    case = "wuhan-ample", "--scenarios", 5, "--json"
    options = "--solver", "benders", "--option", "max_iterations=3"
    status, out, _ = cli("solve", *case, *options, "--no-fair", "--out", tmp_path / "out")
    assert (status, json.loads(out)["status"]) == (1, "iteration_limit")
    _, priced, _ = cli("evaluate", *case, "--plan", tmp_path / "out" / "storage.csv")
    assert json.loads(priced)["objective"] == pytest.approx(json.loads(out)["objective"], rel=1e-9)


def test_no_time_at_all_still_gives_a_priced_plan(small):
    assert_honest(benders(small[0], time_limit=0), *small, "time_limit")


@pytest.mark.parametrize("batches", [3, 17])
def test_ctrl_c_inside_a_pass(ample, monkeypatch, batches):
    original, calls = InTurn.solve, []

    def counted(*arguments):
        calls.append(1)
        if len(calls) == batches:
            signal.raise_signal(signal.SIGINT)
            while not arguments[-1]():  # the main thread handles the signal, and moves the deadline
                time.sleep(0.01)
        return original(*arguments)

    monkeypatch.setattr(InTurn, "solve", counted)
    # On a slow machine the plan's evaluation would not fit into the overtime.
    monkeypatch.setattr("epistock.solvers.core.run._OVERTIME_SECONDS", 60.0)
    result = benders(ample[0], subsolver="highs")
    assert len(calls) == batches
    assert_honest(result, *ample, "interrupted")


def test_a_resumed_run_goes_on_from_its_cuts(ample, tmp_path):
    problem, optimum = ample
    path = tmp_path / "new" / "run.npz"
    first = benders(problem, checkpoint=path, max_iterations=8)
    second = benders(problem, checkpoint=path)
    assert_certified(second, optimum)
    assert second.history["lower_bound"].iloc[0] >= first.lower_bound * (1 - 1e-9)
    assert second.history["objective"].iloc[0] == pytest.approx(first.objective, rel=1e-9)
    assert len(benders(problem, checkpoint=path).history) == 1
    assert [file.name for file in path.parent.iterdir()] == ["run.npz"]


def test_a_checkpoint_is_saved_while_the_run_goes_on(small, tmp_path):
    path, sizes = tmp_path / "run.npz", []
    watch = lambda row, step: sizes.append(path.stat().st_size)  # noqa: E731
    benders(small[0], watch, checkpoint=path, checkpoint_seconds=0, max_iterations=2)
    assert sizes[0] < sizes[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("data", "another problem"),
        ("smoothing", "another problem"),
        ("options", "other groups or blocks"),
        ("version", "format 99"),
        ("solver", "solver phm"),
        ("cut short", "damaged"),
        ("bit", "damaged"),
        ("text", "not a checkpoint"),
        ("other arrays", "not a checkpoint"),
    ],
)
def test_a_foreign_or_damaged_checkpoint_is_refused_and_kept(small, tmp_path, change, message):
    problem, path = small[0], tmp_path / "run.npz"
    benders(problem, checkpoint=path, max_iterations=1)
    content, arrays = path.read_bytes(), dict(np.load(path))
    if change in ("version", "solver"):
        mark = arrays["epistock_checkpoint"]
        mark[int(change == "solver")] = message.split()[1]
        np.savez(path, **arrays)
    elif change == "other arrays":
        np.savez(path, values=np.ones(3))
    else:
        at = content.index(arrays["0.intercept"].tobytes())
        flipped = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
        path.write_bytes({"cut short": content[:-50], "bit": flipped, "text": b"notes"}.get(change, content))
    problem = {"data": random_problem(97), "smoothing": random_problem(96, smoothing=1)}.get(change, problem)
    before = path.read_bytes()
    with pytest.raises(epistock.InputError, match=message):
        benders(problem, checkpoint=path, cuts="single" if change == "options" else "grouped")
    assert path.read_bytes() == before
