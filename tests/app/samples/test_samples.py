"""Drawing, growing, checking and reducing a sample, on newsvendors whose true costs are known."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from planner_model import random_combination
from scipy import stats

import epistock
from epistock.model.two_stage.drawing import Draw
from epistock.samples import check, growth
from epistock.samples.side_solves import SideSolves
from epistock.solvers import solve as solving
from epistock.solvers.core.warm_start import WarmStart
from support import MPIEXEC, assert_certified, needs_mpi, small_case, solve

# Demand is uniform on [5, 15], stock costs 2 and a shortage 20.
NEWSVENDOR = {"case": small_case(purchase_limits=0), "band": 0.5}
LOGNORMAL = "wave:size=0.6,local=0,noise=0"


def true_cost(stock):
    """The least is 29, at 14."""
    return 2 * stock + (15 - stock) ** 2


def shop(folder, demand="INDEP UNIFORM\n RIGHT MEET 5 LATER 15", most=99, sense=""):
    """The same newsvendor as SMPS files. At `most` this much may be lacking."""
    sign = "-" if sense else ""
    folder.mkdir()
    (folder / "shop.cor").write_text(
        f"NAME SHOP\n{sense}ROWS\n N COST\n L ROOM\n G MEET\nCOLUMNS\n X COST {sign}2 ROOM 1\n X MEET 1\n"
        f" Y COST {sign}20 MEET 1\nRHS\n RIGHT ROOM 100 MEET 10\nBOUNDS\n UP BND Y {most}\nENDATA\n"
    )
    (folder / "shop.tim").write_text("TIME SHOP\nPERIODS\n X ROOM NOW\n Y MEET LATER\nENDATA\n")
    (folder / "shop.sto").write_text(f"STOCH SHOP\n{demand}\nENDATA\n")
    return folder


def test_stratified_draws_fill_every_stratum_and_extend_each_other():
    def patients(count, **how):
        return epistock.Scenarios.sample(
            small_case(), count, 3, sampling="stratified", **how
        ).patients.ravel()

    assert sorted(((patients(16, band=0.5) - 5) / 10 * 16).astype(int)) == list(range(16))
    sizes = np.log(patients(32, uncertainty=LOGNORMAL) / 10) / 0.6
    assert sorted((32 * stats.norm.cdf(sizes)).astype(int)) == list(range(32))
    assert np.count_nonzero(patients(32, uncertainty="wave:chance=0.25")) == 8
    assert patients(7, uncertainty="wave").tolist() == patients(20, uncertainty="wave")[:7].tolist()


def test_stratified_draws_of_smps_files_have_their_outcomes_in_proportion(tmp_path):
    outcomes = "".join(
        f"\n RIGHT MEET {value} LATER {p}" for value, p in ((5, 0.25), (10, 0.625), (20, 0.125))
    )
    problem = epistock.problem(
        shop(tmp_path / "shop", f"INDEP DISCRETE{outcomes}"), scenarios=8, sampling="stratified"
    )
    assert sorted(problem.form.row_lower[:, 1]) == [5, 5, 10, 10, 10, 10, 10, 20]


def test_the_intervals_of_the_check_cover_the_truth():
    costs = chances = 0
    for seed in range(20):
        result = solve(**NEWSVENDOR, scenarios=3, seed=seed, check=150)
        fresh = result.fresh
        stock = result.storage.iloc[0, 0]
        low, high = fresh.outcomes.outlooks[0].chance_range
        costs += abs(fresh.objective - true_cost(stock)) <= 1.96 * fresh.standard_error
        chances += low <= (15 - stock) / 10 <= high
    assert min(costs, chances) >= 17


def test_the_standard_error_of_a_risk_measure():
    # All is bought at 5. The worst half costs 62.5, and the excess over the median has a deviation of 8.07.
    fresh = solve(small_case(storage_limit=0), band=0.5, scenarios=2, risk="cvar:0.5:1", check=900).fresh
    assert fresh.standard_error == pytest.approx(2 * 8.07 / 30, rel=0.05)
    assert fresh.objective == pytest.approx(62.5, abs=3 * fresh.standard_error)


def test_the_check_is_the_same_in_small_batches_and_keeps_those_that_are_done(monkeypatch):
    whole = solve(**NEWSVENDOR, scenarios=2, check=40).fresh
    monkeypatch.setattr(check, "_FIRST_NUMBERS", 1)
    assert solve(**NEWSVENDOR, scenarios=2, check=40).fresh.objective == pytest.approx(whole.objective)
    evaluate = SideSolves.evaluate

    def late(side, problem, *arguments, **settings):
        if len(problem.probability) == 8:
            side.run.interrupt()
        return evaluate(side, problem, *arguments, **settings)

    monkeypatch.setattr(SideSolves, "evaluate", late)
    result = solve(**NEWSVENDOR, scenarios=2, check=40)
    assert (result.status, result.fresh.status, result.fresh.scenarios) == ("optimal", "interrupted", 8)
    assert result.fresh.objective == pytest.approx(whole.outcomes.total[:8].mean())
    assert "ended after 8 of 40" in str(result)


def test_a_maximisation_is_checked_as_a_profit_and_an_infeasible_plan_has_no_cost(tmp_path):
    result = solve(shop(tmp_path / "profit", sense="OBJSENSE\n MAX\n"), scenarios=2, seed=1, check=400)
    expected = -true_cost(result.first_stage["X"])
    assert result.fresh.objective == pytest.approx(expected, abs=3 * result.fresh.standard_error)
    assert "flatter" in result.fresh.flattery
    fresh = solve(shop(tmp_path / "tight", most=0), scenarios=2, check=50).to_dict()["fresh"]
    assert (fresh["status"], fresh["objective"]) == ("infeasible", None)


def test_out_checks_drawn_scenarios_unless_told_not_to_and_rerun_repeats_it(cli, tmp_path):
    folder = shop(tmp_path / "shop", "INDEP DISCRETE\n RIGHT MEET 5 LATER 0.5\n RIGHT MEET 15 LATER 0.5")

    def record(*flags):
        status, out, _ = cli("solve", folder, "--json", "--out", tmp_path / "out", *flags)
        assert status == 0
        return json.loads(out)

    assert "fresh" not in record()
    assert "fresh" not in record("--scenarios", 4, "--check", 0)
    first = record("--scenarios", "auto", "--sampling", "stratified", "--seed", 2)
    assert (first["fresh"]["scenarios"], first["fresh"]["objective"]) == (4000, pytest.approx(30))
    again = epistock.rerun(tmp_path / "out", progress=False)
    assert again.problem.draw == Draw(40, 2, "stratified")
    assert [again.to_dict()[key] for key in ("fresh", "growth")] == [first["fresh"], first["growth"]]


def test_auto_comes_within_one_percent_of_the_true_optimum():
    def cost(stock):
        z = np.log(stock / 10) / 0.6
        return 2 * stock + 20 * (10 * np.exp(0.18) * stats.norm.sf(z - 0.6) - stock * stats.norm.sf(z))

    case = small_case(purchase_limits=0, settings={"scenarios": "auto", "uncertainty": LOGNORMAL})
    result = solve(case, solver="benders")
    assert (result.status, result.growth.status) == ("optimal", "reached")
    assert len(result.problem.scenario_names) == result.growth.sizes[-1] > 40
    assert cost(result.storage.iloc[0, 0]) < 1.01 * cost(10 * np.exp(0.6 * stats.norm.ppf(0.9)))


@pytest.mark.parametrize(
    ("stop", "words"), [("time_limit", "time ran out"), ("interrupted", "was interrupted")]
)
def test_auto_keeps_its_last_plan_when_it_is_stopped(stop, words, monkeypatch):
    def stopped(*_):
        raise growth.DeadlineError(stop)

    monkeypatch.setattr(SideSolves, "redraw", stopped)
    result = solve(small_case(purchase_limits=0), scenarios="auto", uncertainty="wave")
    assert (result.growth.status, result.growth.sizes) == (stop, [40])
    assert result.growth.excess > 0.01
    assert words in str(result)
    assert result.objective == pytest.approx(solve(result.problem.redrawn(Draw(40))).objective)


def test_a_level_that_fresh_scenarios_put_out_of_reach_is_reported():
    case = small_case(purchase_limits=0, penalties=0, service_level=0.98)
    result = solve(case, band=0.5, scenarios=2, check=500)
    stock = result.storage.iloc[0, 0]
    (outlook,) = result.fresh.outcomes.outlooks
    assert result.service["reached"].item() == pytest.approx(0.98)
    reached = result.to_dict()["fresh"]["service"]["masks"]["reached"]
    assert reached == pytest.approx(1 - (15 - stock) ** 2 / 200, abs=1.5 * outlook.reached_margin)
    assert "of the need, not 98%" in result.fresh.flattery


def test_auto_meets_a_service_level():
    # The level allows (15 - x)^2 / 20 = 0.2, so x is 13.
    case = small_case(purchase_limits=0, penalties=0, service_level=0.98)
    result = solve(case, band=0.5, scenarios="auto", sampling="stratified")
    assert result.growth.status == "reached"
    assert result.storage.iloc[0, 0] == pytest.approx(13, rel=0.01)


def test_other_commands_keep_the_first_sample_and_say_so(caplog):
    case = small_case(settings={"scenarios": "auto"})
    assert len(epistock.scenarios(case)) == 40
    assert "Only solve enlarges" in caplog.text
    assert solve(case, scenarios="nominal").growth is None


@pytest.mark.parametrize("seed", range(6))
def test_cuts_of_a_smaller_sample_lead_to_the_same_optimum(seed):
    case, _, _ = random_combination(seed)
    risk = "cvar:0.5:0.5" if seed % 3 == 0 else None
    small = epistock.problem(case, scenarios=3, uncertainty="wave", risk=risk)
    large = small.redrawn(Draw(7))
    start = WarmStart()
    settings = {"fair": False, "progress": False, "workers": 1, "options": {"groups": 2}}
    start.plan = solving.solve(small, "benders", warm_start=start, **settings).first_stage.to_numpy()
    again = solving.solve(large, "benders", warm_start=start, **settings)
    assert_certified(again, solve(large, solver="highs", gap=1e-8).objective)
    assert start.cuts.groups.tolist() == (list(range(7)) if risk else [0, 0, 1, 2, 2, 3, 3])


def test_kept_cuts_save_iterations():
    problem = epistock.problem("wuhan-ample", scenarios=5, uncertainty="wave")
    start = WarmStart()

    def iterations(warm):
        result = solving.solve(problem, "benders", warm_start=warm, fair=False, progress=False)
        warm.plan = result.first_stage.to_numpy()
        return len(result.history)

    iterations(start)
    assert iterations(replace(start)) <= 2 < iterations(replace(start, cuts=None))


@pytest.mark.parametrize(
    ("case", "arguments", "message"),
    [
        ("wuhan", {"scenarios": "nominal", "check": 50}, "are given"),
        ("wuhan", {"check": 1}, "at least 2"),
        ("wuhan", {"check": -1}, "check must be"),
        ("wuhan", {"sampling": "stratifed"}, "stratified"),
        ("wuhan", {"scenarios": "nominal", "sampling": "stratified"}, "needs a distribution"),
        ("farmer", {"scenarios": "auto"}, "needs a distribution"),
    ],
)
def test_bad_input(case, arguments, message):
    with pytest.raises(epistock.InputError, match=message):
        solve(case, **arguments)


def test_any_problem_is_reduced_and_written(cli, tmp_path):
    outcomes = "".join(f"\n RIGHT MEET {value} LATER 0.2" for value in (5, 6, 7, 30, 30))
    folder = shop(tmp_path / "shop", f"INDEP DISCRETE{outcomes}")
    status, out, _ = cli("scenarios", folder, "--reduce", 2, "--out", tmp_path / "few")
    few = epistock.problem(tmp_path / "few")
    assert status == 0
    assert "costs 60, which is 0.0% more" in out
    assert few.probability.tolist() == pytest.approx([0.6, 0.4])
    assert few.form.row_lower[1, 1] == 30
    assert cli("scenarios", folder, "--reduce", 2, "--out", folder)[0] == 2
    assert len(epistock.scenarios("farmer", reduce=2, progress=False).scenario_names) == 2


@needs_mpi
def test_two_ranks_grow_and_check_a_sample(tmp_path):
    folder = shop(tmp_path / "shop", "INDEP NORMAL\n RIGHT MEET 10 LATER 16")
    command = [MPIEXEC, "-n", "2", sys.executable, "-m", "epistock", "solve", folder, "--json"]
    command += ["--scenarios", "auto", "--check", "101"]
    found = json.loads(subprocess.run(command, capture_output=True, check=True, timeout=300).stdout)
    alone = solve(folder, scenarios="auto", check=101, solver="benders")
    assert found["growth"]["sizes"] == alone.growth.sizes
    assert found["fresh"]["objective"] == pytest.approx(alone.fresh.objective, rel=1e-3)
