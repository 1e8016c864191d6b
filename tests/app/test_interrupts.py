"""Ctrl-C and SIGTERM stop every command, and what is finished is kept. The signals come at set places, not times."""

import json
import signal
import threading
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import epistock
from epistock import cases, data
from epistock.daily.day import Course
from epistock.daily.policies import as_policy
from epistock.model import interrupts
from epistock.report import result_page
from epistock.reproduce import paper
from epistock.solvers import solve as solving
from epistock.solvers.highs import sensitivity
from support import small_case, solve

either_signal = pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])


@pytest.fixture(autouse=True)
def handlers_are_put_back():
    before = [signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)]
    yield
    assert [signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)] == before


@pytest.fixture
def signal_at(monkeypatch):
    """Send a signal to the main thread just before the `call`th call of a function."""

    def arrange(owner, name, call, number=signal.SIGINT):
        function = getattr(owner, name)
        calls = []

        def signalling(*arguments, **keywords):
            calls.append(name)
            if len(calls) == call:
                signal.raise_signal(number)
            return function(*arguments, **keywords)

        monkeypatch.setattr(owner, name, signalling)

    return arrange


@pytest.fixture
def endless():
    """A function that returns only when the test is over."""
    over = threading.Event()
    yield lambda *arguments, **keywords: over.wait(120)
    over.set()


@pytest.fixture
def case(tmp_path):
    data.write_case(small_case(days=2), tmp_path / "case")
    return tmp_path / "case"


@either_signal
def test_a_solve_keeps_its_plan(number):
    options = {"preset": "textbook"}
    result = solve("farmer", solver="benders", options=options, watch=lambda *_: signal.raise_signal(number))
    assert result.status == "interrupted"
    assert result.objective >= -108_390


def test_a_repeated_sigterm_is_one_request_and_a_second_ctrl_c_breaks_off():
    stops = []
    with pytest.raises(KeyboardInterrupt), interrupts.stopping_gently(lambda: stops.append("asked")):
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
        stops.append("went on")
        signal.raise_signal(signal.SIGINT)
    assert stops == ["asked", "went on"]


def test_a_program_keeps_its_own_sigterm_handler():
    heard = []
    earlier = signal.signal(signal.SIGTERM, lambda *_: heard.append(True))
    try:
        result = solve(
            small_case(), scenarios="nominal", watch=lambda *_: signal.raise_signal(signal.SIGTERM)
        )
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert heard
    assert result.status == "optimal"


@pytest.mark.parametrize("in_its_place", [None, ImportError])
def test_an_interrupt_that_a_library_drops_still_ends_the_block(in_its_place):
    with interrupts.until_interrupted() as stop:
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        if in_its_place:
            raise in_its_place
    assert stop.has_heard


@either_signal
def test_a_sweep_stops_even_if_the_solve_was_already_optimal(number, cli, case, signal_at, tmp_path):
    signal_at(solving, "result_fields", 3, number)
    flags = "--over", "reserve_prices", "--values", 1, 2, 3, 4, "--scenarios", "nominal"
    status, out, _ = cli("sweep", case, *flags, "--json", "--out", tmp_path / "o")
    assert status == 1
    for record in json.loads(out), json.loads((tmp_path / "o" / "study.json").read_text()):
        assert record["status"] == "interrupted"
        assert "2 of 4 values" in record["notes"][0]
    assert pd.read_csv(tmp_path / "o" / "summary.csv")["objective"].tolist() == pytest.approx([20, 40])


def test_with_nothing_finished_earlier_results_stay(cli, case, signal_at, tmp_path):
    (tmp_path / "study.json").write_text("earlier")
    signal_at(solving, "result_fields", 1)
    status, out, errors = cli("sweep", case, "--over", "seed", "--values", 1, 2, "--out", tmp_path)
    assert (status, out) == (1, "")
    assert f"Nothing was written to {tmp_path}. Unchanged from before: study.json." in errors


@pytest.mark.parametrize("finished", [1, 2])
def test_sampling_uses_the_finished_replications(finished, signal_at):
    settings = {"scenarios": 3, "progress": False}
    two = epistock.sampling_error(small_case(), replications=2, **settings)
    signal_at(solving, "result_fields", 1 + 2 * finished + 2)
    study = epistock.sampling_error(small_case(), replications=9, **settings)
    assert study.status == "interrupted"
    assert f"{finished} of 9 replications" in str(study)
    pd.testing.assert_frame_equal(study.replications, two.replications[:finished])
    assert study.gap_high == (two.gap_high if finished == 2 else np.inf)


def test_value_keeps_the_finished_figures(signal_at):
    signal_at(solving, "result_fields", 2)
    study = epistock.value("farmer", progress=False)
    assert study.status == "interrupted"
    assert (study.rp, study.evpi) == pytest.approx((-108_390, 7_015.56), abs=0.01)
    assert np.isnan([study.ev, study.eev, study.vss]).all()


def test_explain_does_not_wait_for_a_long_study(cli, case, endless, monkeypatch):
    def stuck(*arguments):
        signal.raise_signal(signal.SIGINT)
        endless()

    monkeypatch.setattr(sensitivity.Sensitivity, "__init__", stuck)
    status, out, _ = cli("explain", case, "--scenarios", "nominal", "--json")
    assert status == 1
    assert json.loads(out)["notes"][0] == "Interrupted, so this is partial: it has fairness."


def test_reproduce_writes_the_finished_tables(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(paper.EXHIBITS, "table8", lambda solves: signal.raise_signal(signal.SIGTERM))
    status, _, _ = cli("reproduce", "--only", "table6", "table8", "--out", tmp_path)
    assert status == 1
    assert "1 of 2 tables and figures" in (tmp_path / "index.html").read_text("utf-8")
    assert [file.name for file in tmp_path.glob("table*")] == ["table6.csv"]


@either_signal
def test_simulate_keeps_the_finished_paths(number, tmp_path):
    case = small_case(days=2)
    paths = epistock.Scenarios.of(case, [[[10, 10]], [[20, 20]], [[90, 90]]], [0.1, 0.3, 0.6])

    def policy(day):
        if day.patients.max() == 90 and day.index == 1:
            signal.raise_signal(number)
        return as_policy("myopic")[1](day)

    plan = pd.DataFrame({"masks": [0]}, ["H1"])
    run = epistock.simulate(case, plan, paths, policy=policy, scenarios="nominal", progress=False)
    assert [run.cost, run.foresight_cost] == pytest.approx([5 * (0.25 * 20 + 0.75 * 40)] * 2)
    assert run.to_dict()["status"] == "interrupted"
    assert "2 of 3 paths" in str(run)
    epistock.save(run, tmp_path)
    assert "2 of 3 paths" in (tmp_path / "report.html").read_text("utf-8")


def test_a_stopped_simulation_does_not_wait_for_its_report(
    cli, case, signal_at, tmp_path, endless, monkeypatch
):
    (tmp_path / "plan.csv").write_text("hospital,masks\nH1,0\n")
    cli("scenarios", case, "--scenarios", 3, "--out", tmp_path / "actual.csv")
    signal_at(Course, "follow", 3)
    monkeypatch.setattr(result_page, "report_of", endless)
    files = "--plan", tmp_path / "plan.csv", "--actual", tmp_path / "actual.csv", "--out", tmp_path / "o"
    status, out, errors = cli("simulate", case, *files)
    assert status == 1
    assert "1 of 3 paths" in out
    assert "no time for" in errors
    assert json.loads((tmp_path / "o" / "result.json").read_text())["status"] == "interrupted"


@either_signal
def test_an_interrupt_while_writing_names_the_files(number, cli, case, tmp_path, endless, monkeypatch):
    def stuck(*arguments):
        signal.raise_signal(number)
        endless()

    out = tmp_path / "o"
    out.mkdir()
    for name in ("result.json", "report.html", "mine.txt"):
        (out / name).write_text("earlier")
    monkeypatch.setattr(result_page, "report_of", stuck)
    status, printed, errors = cli("solve", case, "--out", out)
    assert status == 1
    assert "Status: optimal" in printed
    assert "the report had to be left out" in errors
    assert "deliveries.csv, result.json, storage.csv. Unchanged from before: mine.txt." in errors
    assert len(list(out.iterdir())) == 4


@pytest.mark.parametrize("command", ["solve", "value"])
def test_drawing_is_given_up_at_the_time_limit(command, cli, endless, monkeypatch):
    monkeypatch.setattr(epistock.Scenarios, "sample", endless)
    status, out, errors = cli(command, "wuhan", "--time-limit", 0)
    assert status == 1
    assert "time limit came" in out + errors
    assert "read or drawn" in out + errors


def test_drawing_counts_towards_the_limit():
    problem = cases.problem(small_case(), scenarios=2)
    result = solving.solve(problem, time_limit=100, spent=1000, progress=False)
    assert (result.status, result.objective) == ("time_limit", None)
    assert result.seconds["build"] >= 1000


@pytest.mark.parametrize("count", [("--scenarios", 10**9), ("--set", f"num_scens={10**9}")])
def test_more_models_than_could_be_built_are_refused(count, cli):
    status, _, errors = cli("solve", "farmer", *count, "--time-limit", 1)
    assert status == 2
    assert "1,000,000,000 scenarios cannot be built within the time limit" in errors
