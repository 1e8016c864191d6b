"""Suites run for real, in fresh processes."""

import json
import os
import time
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import psutil
import pytest

import epistock
from epistock import Backend, Candidate, Step
from epistock.benchmarks import harness, worker
from epistock.benchmarks.entries import Contestant, Task
from epistock.benchmarks.machine import mpiexec
from epistock.solvers.core.run import usable_cores

TINY = {"case": "epidemic", "hospitals": 2, "supplies": 1, "days": 3, "scenarios": 4}


def rogue(name, act):
    """A backend that keeps quiet in the warm-up, and calls `act` on the real problem."""

    def steps(problem, run):
        if run.options.max_iterations is None:
            yield act(problem)

    return Backend(name, steps)


@pytest.fixture(scope="module")
def rogues(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rogues")

    def hang(problem):
        (folder / "pid").write_text(str(os.getpid()))
        time.sleep(600)

    def hoard(problem):
        held = np.ones(140_000_000)
        time.sleep(600)
        return held

    case, scenarios = epistock.benchmarks.epidemic(2, 1, 3, 4)
    nothing = np.zeros((2, 1))
    cost_of_nothing = epistock.evaluate(case, nothing, scenarios=scenarios, fair=False).objective

    def boast(problem):
        """Stores nothing, and passes that plan's cost off as a bound. No run alone can refute this."""
        return Step(Candidate(nothing), cost_of_nothing)

    def fail(problem):
        raise ZeroDivisionError("no luck")

    acts = {"boast": boast, "hang": hang, "die": lambda _: os._exit(7), "raise": fail, "hoard": hoard}
    suite = {
        "problems": [TINY],
        "solvers": [*(rogue(name, act) for name, act in acts.items()), "highs"],
        **{"grace": 0.5, "memory_gb": 1, "repeats": 1},
    }
    # Only the one that hangs gets a short limit, so that a busy machine changes no verdict.
    epistock.bench(suite, folder / "out", only={*acts, "highs"} - {"hang"})
    return epistock.bench(suite, folder / "out", time_limit=1)


def test_each_rogue_is_reported_as_what_it_is(rogues):
    runs = rogues.runs.set_index("solver")
    assert runs["verdict"].to_dict() == {
        "boast": "wrong",
        "hang": "killed",
        "die": "crashed",
        "raise": "crashed",
        "hoard": "memory_limit",
        "highs": "optimal",
    }
    assert runs.loc["boast", "status"] == "optimal"
    assert "claims the bound" in runs.loc["boast", "reason"]
    assert "status 7" in runs.loc["die", "reason"]
    assert runs.loc["raise", "reason"] == "ZeroDivisionError: no luck"
    assert "no luck" in (rogues.folder / "last-crash.log").read_text()
    assert not psutil.pid_exists(int((rogues.folder.parent / "pid").read_text()))


def test_failures_stay_in_both_tables(rogues):
    for name in ("table.md", "table.tex"):
        text = (rogues.folder / name).read_text()
        assert all(word in text for word in ("wrong", "killed at", "crashed", "memory limit"))
    for name in ("time.png", "gap.png", "profile.png"):
        assert (rogues.folder / name).read_bytes().startswith(b"\x89PNG")


def test_the_fresh_process_solves_the_same_problem(rogues):
    case, scenarios = epistock.benchmarks.epidemic(2, 1, 3, 4)
    expected = epistock.solve(case, scenarios=scenarios, solver="highs", fair=False).objective
    run = pd.read_csv(rogues.folder / "runs.csv").set_index("solver").loc["highs"]
    assert [run.objective, run.bound, run.evaluated] == pytest.approx([expected] * 3, rel=1e-7)
    assert run.memory_gb > 0
    assert run.version.startswith(epistock.__version__) and "highspy" in run.libraries


def test_a_bound_that_the_certificate_refutes_is_wrong_and_no_crash(tmp_path):
    liar = rogue("liar", lambda _: Step(Candidate(np.zeros((2, 1))), 1e15))
    task, entry = Task("tiny", "scenarios", 4, TINY), Contestant("liar", liar, {}, 1, 1)
    (tmp_path / worker.JOB).write_bytes(
        cloudpickle.dumps(worker.Job(epistock.problem, task, entry, 1e-6, 60))
    )
    worker.main(tmp_path)
    assert cloudpickle.loads((tmp_path / worker.REPORT).read_bytes())["status"] == "wrong"


def test_the_certificates_kernel_is_loaded_before_the_clock_starts(tmp_path, monkeypatch):
    loaded = []
    monkeypatch.setattr(
        worker, "_load_kernels", lambda _: loaded.append((tmp_path / worker.STARTED).exists())
    )
    task = Task("wuhan", "scenarios", 100, {"case": "wuhan", "scenarios": 100})
    entry = Contestant("idle", rogue("idle", lambda _: Step()), {}, 1, 1)
    (tmp_path / worker.JOB).write_bytes(
        cloudpickle.dumps(worker.Job(epistock.problem, task, entry, 1e-6, 60))
    )
    worker.main(tmp_path)
    assert loaded == [False]


def test_a_start_up_that_takes_too_long_is_killed(tmp_path):
    suite = {"problems": [TINY], "solvers": ["highs"], "setup_limit": 0.001}
    (run,) = epistock.bench(suite, tmp_path).runs.itertuples()
    assert run.verdict == "killed" and "warming up" in run.reason and np.isnan(run.seconds)


def test_a_suite_file_brings_its_own_backend_and_any_case(tmp_path, cli):
    (tmp_path / "mine.py").write_text(
        "import dataclasses, epistock\nMINE = dataclasses.replace(epistock.backends()['highs'], name='mine')\n"
    )
    (tmp_path / "farm.toml").write_text('repeats = 1\nproblems = ["farmer"]\nsolvers = ["mine.py:MINE"]\n')
    status, out, err = cli("bench", tmp_path / "farm.toml", "--out", tmp_path / "out")
    assert status == 0 and "farmer, 3 scenarios" in out and "[1/1]" in err
    (run,) = pd.read_csv(tmp_path / "out" / "runs.csv").itertuples()
    assert (run.backend, run.verdict) == ("mine", "optimal")
    assert run.evaluated == pytest.approx(-108_390)


@pytest.mark.skipif(not mpiexec() or usable_cores() < 2, reason="needs MPI and two cores")
def test_two_ranks_share_the_scenarios_and_are_both_killed(tmp_path):
    def steps(problem, run):
        if run.options.max_iterations is None:
            (tmp_path / f"{run.comm.rank}.json").write_text(
                json.dumps([os.getpid(), len(problem.probability)])
            )
            time.sleep(600)
        yield Step()

    solver = {"solver": Backend("stuck", steps, uses_mpi=True), "ranks": 2}
    suite = {"problems": [TINY], "solvers": [solver], "time_limit": 1, "grace": 2}
    assert list(epistock.bench(suite, tmp_path / "out").runs["verdict"]) == ["killed"]
    for rank in (0, 1):
        pid, scenarios = json.loads((tmp_path / f"{rank}.json").read_text())
        assert scenarios == 2
        assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


# What to run next needs no real process: these tests script the runs' reports.


@pytest.fixture
def scripted(monkeypatch, tmp_path):
    """Runs a suite in which a run takes `scenarios` seconds, or ten times that for "slow"."""
    calls = []

    def supervise(job, rules, tick):
        if calls[-1:] == ["interrupt"]:
            raise KeyboardInterrupt
        calls.append((job.contestant.label, job.task.size))
        seconds = job.task.size * (10 if job.contestant.label == "slow" else 1)
        status = "optimal" if seconds <= rules.time_limit else "time_limit"
        return {"status": status, "seconds": min(seconds, rules.time_limit), "evaluated": 1.0}

    monkeypatch.setattr(harness, "supervise", supervise)
    monkeypatch.setattr("epistock.benchmarking.publish", lambda store: store.runs)
    suite = {
        "problems": [{**TINY, "scenarios": [1, 4, 30]}],
        "solvers": [{"solver": "highs", "label": label} for label in ("fast", "slow")],
        **{"time_limit": 35, "repeats": 2, "skip_after_limit": True},
    }

    def run(change=None, before=(), **keywords):
        calls[:] = before
        return epistock.bench({**suite, **(change or {})}, tmp_path, **keywords), list(calls)

    return run


EVERYTHING = [
    ("fast", 1),
    ("slow", 1),
    ("fast", 1),
    ("slow", 1),
    ("fast", 4),
    ("slow", 4),
    ("fast", 4),
    ("fast", 30),
]


def test_short_runs_repeat_in_turns_and_a_skipped_one_has_no_time(scripted):
    runs, calls = scripted()
    assert calls == EVERYTHING
    (skipped,) = runs[runs["verdict"] == "skipped"].itertuples()
    assert (skipped.solver, skipped.size) == ("slow", 30) and np.isnan(skipped.seconds)
    assert scripted()[1] == []
    assert scripted(skip_after_limit=False)[1] == [("slow", 30)]


def test_a_problem_may_name_its_solvers(scripted):
    assert scripted({"problems": [{**TINY, "solvers": ["slow"]}]})[1] == [("slow", 4)]


def test_a_suite_resumes_where_it_stopped(scripted):
    assert scripted(max_runs=3)[1] == EVERYTHING[:3]
    with pytest.raises(KeyboardInterrupt):
        scripted(before=["interrupt"])
    assert scripted(max_runs=0)[1] == []
    assert scripted()[1] == EVERYTHING[3:]


def test_subsets_redoing_and_a_raised_limit(scripted):
    assert scripted(only="slow", sizes=[4])[1] == [("slow", 4)]
    before, _ = scripted()
    after, calls = scripted(redo="fast", sizes=30)
    assert calls == [("fast", 30)] and len(after) == len(before)
    runs, calls = scripted(time_limit=1000)
    assert calls == [("slow", 4), ("slow", 30)] and set(runs["verdict"]) == {"optimal"}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"gap": 1e-3}, "gap_asked"),
        ({"problems": [{**TINY, "scenarios": 1, "seed": 1}]}, "data"),
        ({"solvers": [{"solver": "highs", "label": "fast", "options": {"method": "ipm"}}]}, "options"),
    ],
)
def test_runs_under_other_conditions_are_not_mixed(scripted, tmp_path, change, named):
    scripted(max_runs=1)
    saved = Path(tmp_path / "runs.csv").read_bytes()
    with pytest.raises(epistock.InputError, match=f"have {named} .*--redo"):
        scripted(change)
    assert (tmp_path / "runs.csv").read_bytes() == saved


def test_the_clock_may_cover_fair_deliveries_and_saving(tmp_path):
    saved, task = [], Task("tiny", "scenarios", 4, TINY)
    entry = Contestant("out", "highs", {}, 1, 1, out=True)
    job = worker.Job(epistock.problem, task, entry, 1e-6, 60, lambda result, _: saved.append(result))
    report = worker._measure(job, tmp_path)
    assert saved[-1].is_fair and saved[-1].objective == report["objective"]
