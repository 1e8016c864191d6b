"""Real MPI jobs. Each rank takes seconds to start, so one job answers several tests."""

import importlib.util
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from planner_model import arguments_of, optimum as independent_optimum, random_combination, random_promises

from epistock.solvers.parallel import communicator
from support import ROOT, run_command, solve

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
needs_mpi = pytest.mark.skipif(not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="MPI is missing")

# The scenarios differ in shape: only the last joins the two products, limits the plan and has `extra`.
MODEL = """
import os
import pyomo.environ as pyo
from mpisppy.utils.sputils import attach_root_node

def scenario_names_creator(num_scens=3, start=None):
    return ["s0", "s1", "s2"]

def scenario_creator(name):
    with open(f"built-{os.getpid()}", "a") as log:
        print(name, file=log)
    k = int(name[1])
    if k == 2 and os.environ.get("BREAK"):
        raise ValueError("no harvest data")
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 6 if k == 2 else 50))
    m.y = pyo.Var([0, 1], within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] + m.y[i] >= 4 * (k + 1))
    if k == 2:
        m.extra = pyo.Var(bounds=(0, 1))
        m.room = pyo.Constraint(expr=m.x[0] + m.x[1] <= 10)
        m.joint = pyo.Constraint(expr=m.y[0] + m.y[1] <= 14 + m.extra)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1] + 9 * m.y[0] + 3 * m.y[1])
    attach_root_node(m, m.x[0] + m.x[1], [m.x])
    return m
"""
MODEL_OPTIMUM = 10 + (9 * (2 + 6) + 3 * (4 + 8)) / 3  # at x = 6, 4

DRAWING_MODEL = """
import itertools, random
import numpy as np
import pyomo.environ as pyo
{}

def scenario_creator(name):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 500)), pyo.Var(bounds=(0, 500))
    m.meet = pyo.Constraint(expr=m.x + m.y >= ({}))
    m.cost = pyo.Objective(expr=2 * m.x + 5 * m.y)
    m.first_stage = [m.x]
    return m
"""
SHARED_STATE = {
    "global_seed": ("np.random.seed(1)", "np.random.uniform(50, 150)"),
    "coin": ("random.seed(4)", "random.choice([60, 100])"),
    "generator": ("RNG = np.random.default_rng(1)", "RNG.uniform(50, 150)"),
    "counter": ("CALLS = itertools.count()", "[60, 100, 60, 150][next(CALLS) % 4]"),
    "used_up": ("LEFT = [60, 80, 100, 150]", "LEFT.pop()"),
    "remembered": ("random.seed(1); DRAWN = {}", "DRAWN.setdefault(name, 100 * random.random())"),
    "unseeded": ("DEMAND = np.random.default_rng().uniform(50, 150, 4)", "DEMAND[int(name[4:])]"),
}
OWN_SEEDS = {
    "reseeded": ("RNG = random.Random()", "RNG.seed(name) or RNG.uniform(50, 150)"),
    "harmless_data": ("NOISE = np.random.default_rng().random()", "random.Random(name).uniform(50, 150)"),
}

JOB = """
import json
import sys
from dataclasses import replace
import numpy as np
import epistock
from epistock.solvers.parallel.communicator import world
from planner_model import arguments_of, random_combination, random_promises

def solve(case, solver="benders", **arguments):
    result = epistock.solve(case, solver=solver, fair=False, progress=False, **arguments)
    return result, {"status": result.status, "objective": result.objective, "passes": len(result.history)}

found = {}
ample = epistock.problem("wuhan-ample", scenarios=3)
result, found["ample"] = solve(ample, gap=1e-8)
found["priced"] = epistock.evaluate(ample, result, fair=False).objective
found["scenarios"] = int(result.deliveries["scenario"].nunique())
_, found["auto"] = solve("farmer", "auto")
_, found["highs"] = solve("farmer", "highs")
for count in (1, 3):
    _, found[f"phm {count}"] = solve("wuhan", "phm", scenarios=count)
_, found["sampled"] = solve("farmer", scenarios=200)
_, found["uneven"] = solve("model.py", options={"checkpoint": "uneven.npz", "split": False})
_, found["split"] = solve("model.py")
try:
    solve(ample, options={"checkpoint": "model.py"})
except epistock.InputError as error:
    found["caught"] = str(error)
for name in sys.argv[1:]:
    try:
        found[name] = solve(f"{name}.py", scenarios=4)[1]["objective"]
    except epistock.InputError as error:
        found[name] = str(error)
case, scenarios, settings = random_combination(12)
scenarios = replace(scenarios.select([0, 1, 0, 1]), names=tuple("abcd"), probability=np.array([0.1, 0, 0.3, 0.6]))
averse = epistock.problem(case, scenarios=scenarios, **arguments_of(**settings))
result, found["averse"] = solve(averse, options={"checkpoint": "averse.npz"})
_, found["resumed"] = solve(averse, options={"checkpoint": "averse.npz"})
found["averse"] |= {"cvar": result.cvar, "open": result.open_warehouses, "rows": len(result.deliveries.dropna())}
found["averse_priced"] = epistock.evaluate(averse, result, fair=False).objective
for seed in (1, 5, 9):
    case, scenarios, settings = random_promises(seed)
    _, found[f"promise {seed}"] = solve(case, scenarios=scenarios, **arguments_of(**settings))
_, found["saved"] = solve(ample, options={"checkpoint": "ample.npz"})
everyone = world().gather(found)
if world().rank == 0:
    print(json.dumps(everyone))
"""


def launch(ranks, *arguments, folder, **variables):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=folder, env={**os.environ, **variables}, text=True, **pipes)


def finish(job):
    """The exit status, stdout and stderr. A job that hangs fails the test."""
    try:
        out, err = job.communicate(timeout=240)
    except subprocess.TimeoutExpired:
        job.terminate()
        raise
    return job.returncode, out, err


@pytest.fixture(scope="module")
def two_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    (folder / "model.py").write_text(MODEL)
    for name, parts in (SHARED_STATE | OWN_SEEDS).items():
        (folder / f"{name}.py").write_text(DRAWING_MODEL.format(*parts))
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    status, out, err = finish(launch(2, "-c", JOB, *SHARED_STATE, *OWN_SEEDS, folder=folder, PYTHONPATH=path))
    assert status == 0, err
    first, second = json.loads(out)
    assert first == second
    return first, folder


@needs_mpi
class TestTwoRanks:
    def test_three_scenarios_match_the_serial_run(self, two_ranks):
        found, _ = two_ranks
        serial = solve("wuhan-ample", scenarios=3, solver="benders", gap=1e-8)
        assert found["ample"]["status"] == serial.status == "optimal"
        assert found["ample"]["objective"] == pytest.approx(serial.objective, rel=1e-8)
        assert found["priced"] == pytest.approx(serial.objective, rel=1e-8)
        assert found["scenarios"] == 3

    @pytest.mark.parametrize("solver", ["auto", "highs"])
    def test_other_solvers_see_all_scenarios(self, two_ranks, solver):
        assert two_ranks[0][solver]["objective"] == pytest.approx(-108_390)

    @pytest.mark.parametrize("count", [1, 3])
    def test_phm_with_fewer_and_more_scenarios_than_ranks(self, two_ranks, count):
        found, optimum = two_ranks[0][f"phm {count}"], solve("wuhan", scenarios=count).objective
        assert (found["status"], found["objective"]) == ("optimal", pytest.approx(optimum, rel=1e-6))

    def test_warehouses_and_risk_with_unequal_and_zero_probabilities(self, two_ranks):
        found, _ = two_ranks
        case, scenarios, settings = random_combination(12)
        scenarios = replace(
            scenarios.select([0, 1, 0, 1]), names=tuple("abcd"), probability=np.array([0.1, 0, 0.3, 0.6])
        )
        serial = solve(case, scenarios=scenarios, solver="highs", **arguments_of(**settings))
        averse = found["averse"]
        assert averse["status"] == found["resumed"]["status"] == "optimal"
        costs = averse["objective"], found["resumed"]["objective"], found["averse_priced"], averse["cvar"]
        assert costs == pytest.approx((*[serial.objective] * 3, serial.cvar), rel=2e-6)
        assert (averse["open"], averse["rows"]) == (serial.open_warehouses, len(serial.deliveries))

    @pytest.mark.parametrize("seed", [1, 5, 9])
    def test_service_levels(self, two_ranks, seed):
        case, scenarios, settings = random_promises(seed)
        expected = independent_optimum(case, scenarios, **settings)
        found = two_ranks[0][f"promise {seed}"]
        if expected is None:
            assert (found["status"], found["objective"]) == ("infeasible", None)
        else:
            assert (found["status"], found["objective"]) == ("optimal", pytest.approx(expected, rel=2e-6))

    def test_a_start_from_a_sample(self, two_ranks):
        optimum = solve("farmer", scenarios=200, solver="highs").objective
        assert two_ranks[0]["sampled"]["objective"] == pytest.approx(optimum, rel=1e-6)

    @pytest.mark.parametrize("run", ["uneven", "split"])
    def test_ranks_whose_rows_bounds_and_blocks_differ(self, two_ranks, run):
        assert two_ranks[0][run]["status"] == "optimal"
        assert two_ranks[0][run]["objective"] == pytest.approx(MODEL_OPTIMUM)

    def test_each_rank_builds_only_its_own_scenarios(self, two_ranks):
        built = sorted(sorted(set(log.read_text().split())) for log in two_ranks[1].glob("built-*"))
        assert built == [["s0", "s1"], ["s2"]]

    @pytest.mark.parametrize("name", SHARED_STATE)
    def test_data_that_depends_on_the_rank_is_refused(self, two_ranks, name):
        assert "seed a generator inside scenario_creator" in two_ranks[0][name]

    @pytest.mark.parametrize("name", OWN_SEEDS)
    def test_data_that_depends_on_the_name_matches_the_serial_run(self, two_ranks, name):
        found, folder = two_ranks
        assert found[name] == pytest.approx(solve(folder / f"{name}.py", scenarios=4).objective, rel=1e-6)

    def test_an_error_on_all_ranks_can_be_caught(self, two_ranks):
        assert "not a checkpoint" in two_ranks[0]["caught"]

    def test_one_process_resumes_their_checkpoints(self, two_ranks, monkeypatch, tmp_path):
        found, folder = two_ranks
        monkeypatch.chdir(tmp_path)
        options = {"checkpoint": folder / "ample.npz"}
        resumed = solve("wuhan-ample", scenarios=3, solver="benders", options=options)
        assert (resumed.status, len(resumed.history)) == ("optimal", 1)
        assert found["saved"]["passes"] > 1
        options = {"checkpoint": folder / "uneven.npz", "split": False}
        assert solve(folder / "model.py", solver="benders", options=options).objective == pytest.approx(
            MODEL_OPTIMUM
        )


@needs_mpi
def test_more_ranks_than_scenarios_and_one_rank_prints_and_writes(tmp_path):
    arguments = "solve", "farmer", "--scenarios", 2, "--solver", "benders", "--json", "--out", "out"
    status, out, err = finish(launch(3, "-m", "epistock", *arguments, folder=tmp_path))
    assert status == 0, err
    optimum = solve("farmer", scenarios=2, solver="highs").objective
    assert json.loads(out)["objective"] == pytest.approx(optimum, rel=1e-6)
    assert err.count("Written to") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@needs_mpi
def test_an_error_on_one_rank_ends_the_job_with_its_message(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    job = launch(2, "-m", "epistock", "solve", "model.py", "--solver", "benders", folder=tmp_path, BREAK="1")
    status, _, err = finish(job)
    assert (status, err.count("no harvest data")) == (2, 1)
    assert "Traceback" not in err


@needs_mpi
@pytest.mark.parametrize(
    ("ranks", "error", "wanted"),
    [("[1]", "InputError", 2), ("[0, 1]", "InputError", 2), ("[0]", "KeyError", 1)],
)
def test_an_uncaught_error_in_a_script_is_shown_once(tmp_path, ranks, error, wanted):
    (tmp_path / "job.py").write_text(
        "from epistock.model.errors import InputError\n"
        "from epistock.solvers.parallel.communicator import world\n"
        f"if world().rank in {ranks}: raise {error}('out of'' luck')\n"
        "world().gather(0)\n"
    )
    status, _, err = finish(launch(2, "job.py", folder=tmp_path))
    assert (status, err.count("out of luck")) == (wanted, 1)
    assert ("Traceback" in err) == (error == "KeyError")


@needs_mpi
@pytest.mark.parametrize(("arguments", "wanted"), [(["solve", "--nonsense"], 2), (["--version"], 0)])
def test_the_command_line_speaks_once(tmp_path, arguments, wanted):
    status, out, err = finish(launch(2, "-m", "epistock", *arguments, folder=tmp_path))
    assert (status, len((out + err).splitlines())) == (wanted, 1)


@needs_mpi
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_returns_the_best_plan_and_saves_a_checkpoint(number, tmp_path):
    script = """
import sys, time
import epistock
from epistock.solvers.parallel.communicator import world

def watch(row, step):
    if row["iteration"] == 2 and world().rank == 0:
        print("ready", file=sys.stderr, flush=True)
    time.sleep(0.5 * (row["iteration"] >= 2))

options = {"preset": "textbook", "checkpoint": "run.npz"}
result = epistock.solve("farmer", solver="benders", options=options, watch=watch, progress=False)
epistock.save(result, "out")
"""
    job = launch(2, "-c", script, folder=tmp_path)
    assert job.stderr.readline() == "ready\n"
    job.send_signal(number)
    _, _, err = finish(job)
    assert "Traceback" not in err
    record = json.loads((tmp_path / "out" / "result.json").read_text())
    assert record["status"] == "interrupted"
    assert record["lower_bound"] < record["objective"]
    assert (tmp_path / "run.npz").exists()


@needs_mpi
def test_what_is_too_large_for_one_message_is_gathered_whole(tmp_path):
    script = """
from types import SimpleNamespace
import numpy as np
from epistock.solvers.parallel import communicator

def limited(value):
    assert len(value or b"") <= 1000
    return real.allgather(value)

everyone = communicator.world()
real = everyone.communicator
everyone.communicator = SimpleNamespace(allgather=limited, Ibarrier=real.Ibarrier)
communicator._MOST_BYTES = 2000
parts = everyone.gather(np.arange(10_000 if everyone.rank else 3))
assert [part.tolist() for part in parts] == [[0, 1, 2], list(range(10_000))]
assert everyone.broadcast(everyone.rank + parts[1]).tolist() == list(range(10_000))
"""
    status, _, err = finish(launch(2, "-c", script, folder=tmp_path))
    assert status == 0, err


def test_without_a_launcher_mpi_is_not_started():
    script = "import sys; from epistock.solvers.parallel.communicator import world\n"
    script += "assert world().size == 1 and 'mpi4py' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("variables", "place"),
    [
        ({"OMPI_COMM_WORLD_RANK": "2", "OMPI_COMM_WORLD_SIZE": "4"}, (2, 4)),
        ({"PMIX_RANK": "1", "SLURM_STEP_NUM_TASKS": "8"}, (1, 8)),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, (0, 1)),  # a batch script, before any srun
        ({"PMI_RANK": "1", "PMI_SIZE": "2", "EPISTOCK_MPI": "off"}, (0, 1)),
    ],
)
def test_launchers_are_recognised(monkeypatch, variables, place):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert communicator.launched_as() == place


def test_a_launcher_without_mpi4py_is_explained(cli, monkeypatch):
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    status, _, err = cli("solve")
    assert status == 2
    assert 'pip install ".[mpi]"' in err


@needs_mpi
def test_the_launcher_of_another_mpi_is_explained():
    done = run_command("solve", env={**os.environ, "MV2_COMM_WORLD_RANK": "0", "MV2_COMM_WORLD_SIZE": "2"})
    assert done.returncode == 2
    assert "mpi4py sees 1" in done.stderr
