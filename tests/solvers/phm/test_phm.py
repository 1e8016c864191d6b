from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize
from threadpoolctl import threadpool_limits

import epistock
from epistock import SVI
from support import assert_certified, random_problem, small_case, solve

PAPER = {"preset": "paper"}


def toy(**model):
    case = small_case(
        2,
        3,
        supplies=["masks", "beds"],
        kinds=["backlog", "reusable"],
        reserve_prices=[[2, 3], [2.5, 1]],
        capacities=6,
        storage_limit=[9, 0],
        purchase_limits=12,
        donation_limits=1,
        distance_km=[1, 2],
        transport_per_km=0.25,
    )
    patients = np.random.default_rng(0).uniform(5, 15, (2, 2, 3))
    return epistock.problem(case, scenarios=epistock.Scenarios.of(case, patients, [0.3, 0.7]), **model)


def watched(problem, **options):
    states = []
    result = solve(problem, solver="phm", options=options, watch=lambda row, step: states.append(step.state))
    return result, states


def test_the_svi_has_the_size_of_table_6():
    assert SVI(epistock.problem("wuhan", scenarios=3, smoothing=1)).size == 105 + 2303 * 3
    with pytest.raises(epistock.InputError, match="smoothing"):
        SVI(epistock.problem("wuhan"))


@pytest.mark.parametrize("penalty", ["linear", "cubic", "piecewise:1,3:0.2"])
def test_the_jacobian_matches_finite_differences(penalty):
    svi = SVI(toy(smoothing=2, penalty=penalty))
    point, direction = np.random.default_rng(1).uniform(0, 4, (2, svi.size))
    difference = (svi.map(point + 1e-6 * direction) - svi.map(point - 1e-6 * direction)) / 2e-6
    assert svi.jacobian(point) @ direction == pytest.approx(difference, rel=1e-5, abs=1e-4)


def dense_solve(svi, centre, hedge, r):
    """The subproblem (33), by a general least-squares solver on the Fischer-Burmeister function."""

    def conditions(w):
        g = svi.map(w) + r * (w - centre) + hedge
        return w + g - np.hypot(w, g)

    def jacobian(w):
        g = svi.map(w) + r * (w - centre) + hedge
        norm = np.hypot(w, g)
        return np.diag(1 - w / norm) + (1 - g / norm)[:, None] * (svi.jacobian(w) + r * np.eye(len(w)))

    with threadpool_limits(1):  # at this size the threads of BLAS only wait for each other
        found = optimize.least_squares(conditions, centre + 1, jacobian, xtol=1e-14, ftol=None, gtol=None)
    assert np.abs(found.fun).max() < 1e-9
    return found.x


@pytest.mark.parametrize("penalty", ["linear", "quadratic"])
def test_the_paper_preset_is_algorithm_1_with_dense_solves_of_33(penalty):
    problem, r = toy(smoothing=20, penalty=penalty), 1.0
    result, states = watched(problem, **PAPER, max_iterations=4)
    alone = [problem.select(np.array([k])) for k in range(2)]
    systems = [SVI(replace(p, scenarios=replace(p.scenarios, probability=np.ones(1)))) for p in alone]
    size, first = systems[0].size, 4 + 2 + 4
    points, hedges = np.zeros((2, 2, size))
    for state, eta in zip(states, result.history["eta"], strict=True):
        for k, svi in enumerate(systems):
            points[k] = dense_solve(svi, points[k], hedges[k], r)
        mean = problem.probability @ points[:, :first]
        hedges[:, :first] += r * (points[:, :first] - mean)
        points[:, :first] = mean
        for k, svi in enumerate(systems):
            ours = [*state["iterate"][:3], *(part[[k]] for part in state["iterate"][3:])]
            for part, expected in zip(ours, svi.split(points[k]), strict=True):
                assert part == pytest.approx(expected, abs=1e-5)
        assert eta == pytest.approx(SVI(problem).residual(state["iterate"]), rel=1e-5)


def test_the_paper_preset_lands_near_table_11_and_shows_its_gap():
    result = solve("wuhan", scenarios="nominal", solver="phm", options=PAPER)
    assert result.storage["drugs"].tolist() == pytest.approx([400, 202, 198, 0, 201, 0, 0], abs=5)
    assert len(result.history) == 181  # as a separate prototype of Algorithm 1 needs
    assert result.history["mu"].unique().tolist() == [20, 10, 5, 2.5, 1.25, 0.625]
    assert result.history["eta"].iloc[-1] < 0.001 * 0.625
    assert result.status == "residual_test"
    assert result.lower_bound < 3_643_515_149 < result.objective
    assert result.gap > 1e-3


def test_the_tuned_method_solves_the_svi():
    problem = toy(smoothing=0.5)
    states = []
    solve(problem, solver="phm", gap=1e-10, watch=lambda row, step: states.append(step.state))
    svi, point = SVI(problem), states[-1]["iterate"]
    violation = svi.split(np.minimum(point.vector(), svi.map(point)))
    assert np.abs(violation.purchased).max() < 1e-3
    assert np.abs(violation.storage[:, 0]).max() < 1e-3


@pytest.mark.parametrize(
    "options",
    [{"accelerate": False}, {"adapt": False}, {"inexact": False}, {"scale": False}, {"mu0": 20}],
    ids=str,
)
def test_each_change_can_be_switched_off(options):
    problem = toy()
    assert_certified(solve(problem, solver="phm", options=options), solve(problem, solver="highs").objective)


@pytest.mark.parametrize("options", [{}, PAPER], ids=str)
def test_a_run_resumes_from_its_checkpoint(tmp_path, options):
    problem, saved = toy(), {**options, "checkpoint": str(tmp_path / "run.npz")}
    whole = solve(problem, solver="phm", options=options)
    assert solve(problem, solver="phm", options={**saved, "max_iterations": 10}).status == "iteration_limit"
    rest = solve(problem, solver="phm", options=saved)
    assert rest.status == whole.status
    assert rest.objective == pytest.approx(whole.objective, rel=1e-6)
    assert len(rest.history) <= len(whole.history) - 8
    with pytest.raises(epistock.InputError, match="another problem"):
        solve(random_problem(1), solver="phm", options=saved)


def test_threads_and_batches_do_not_change_the_answer():
    problem = epistock.problem("wuhan", scenarios=90)
    optimum = solve(problem, solver="schur", workers=1, gap=1e-9).objective
    for solver in ("schur", "phm"):
        assert_certified(solve(problem, solver=solver, workers=2), optimum)
