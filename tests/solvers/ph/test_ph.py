"""Our own progressive hedging."""

import importlib.util
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from epistock.solvers.highs.lp import Lp
from support import MPIEXEC, ROOT, assert_certified, needs_mpi, random_problem, reference, small_case, solve

needs_ipopt = pytest.mark.skipif(not importlib.util.find_spec("cyipopt"), reason="Ipopt is missing")


def hedge(case, options=None, **arguments):
    return solve(case, solver="ph", options=options, **arguments)


def states_of(case, options, **arguments):
    states = []
    return hedge(case, options, watch=lambda row, step: states.append(step.state), **arguments), states


def run(*command, **keywords):
    return subprocess.run(command, capture_output=True, text=True, check=False, timeout=300, **keywords)


@pytest.mark.parametrize(("name", "gap"), [("wuhan", 1e-6), ("ample", 1e-4), ("smoothing-20", 1e-4)])
def test_reference_optima(name, gap):
    problem, optimum = reference(name)
    assert_certified(hedge(problem, gap=gap), optimum, gap)


# 28 and 33 have a variable that is free of charge and of limits, where most multipliers give no bound.
@pytest.mark.parametrize("seed", [3, 5, 28, 33])
def test_agrees_with_the_extensive_form(seed):
    problem = random_problem(seed)
    assert_certified(hedge(problem), solve(problem, solver="highs", gap=1e-9).objective)


@pytest.mark.parametrize("subsolver", ["highs", pytest.param("ipopt", marks=needs_ipopt)])
@pytest.mark.parametrize("model", [{"smoothing": 1}, {"penalty": "quadratic"}])
def test_nonlinear_subproblems_go_to_the_subsolver_asked_for(subsolver, model, monkeypatch):
    problem = epistock.problem(small_case(2, 2, purchase_limits=3), scenarios=3, band=0.5, **model)
    optimum = solve(problem, solver="highs", gap=1e-9).objective
    curved, original = [], Lp.solve
    monkeypatch.setattr(Lp, "solve", lambda lp, **k: curved.extend(lp.program.convex) or original(lp, **k))
    result = hedge(problem, {"subsolver": subsolver}, gap=1e-4)
    assert_certified(result, optimum, 1e-4)
    assert len(result.history) > 1
    assert bool(curved) == (subsolver == "highs")


def test_large_bundles_start_from_one_scenarios_basis():
    problem = epistock.problem(small_case(2, 3, purchase_limits=3, storage_limit=70), scenarios=17, band=0.5)
    assert_certified(
        hedge(problem, {"bundle_size": 6}, workers=2), solve(problem, solver="highs", gap=1e-9).objective
    )


def test_ipopt_is_refused_for_linear_subproblems():
    with pytest.raises(epistock.CannotSolveError, match="linear subproblems"):
        hedge("farmer", {"subsolver": "ipopt"})


def test_textbook_iteration():
    """The farmer's plans under perfect information are Table 5 of Birge and Louveaux."""
    result, states = states_of("farmer", {"rho": 2, "accelerate": False, "max_iterations": 4})
    alone = [[375, 25, 100], [300, 80, 120], [250, 200 / 3, 550 / 3]]
    assert states[0]["plans"] == pytest.approx(np.array(alone))
    assert result.history["lower_bound"][0] == pytest.approx(-115_405.56, abs=0.01)
    multipliers = 0
    for state in states:
        multipliers = multipliers + 2 * (state["plans"] - state["plans"].mean(axis=0))
        assert state["average"] == pytest.approx(state["plans"].mean(axis=0))
        assert state["multipliers"] == pytest.approx(multipliers)


def test_multipliers_average_to_zero_while_rho_adapts():
    """They would not if rho differed between bundles. 7 = 3 + 3 + 1."""
    _, states = states_of("farmer", {"bundle_size": 3, "max_iterations": 12}, scenarios=7)
    assert [len(bundle) for bundle in states[0]["bundles"]] == [3, 3, 1]
    assert not np.allclose(states[0]["rho"], states[-1]["rho"])
    for state in states:
        assert np.array([3, 3, 1]) @ state["multipliers"] == pytest.approx(0, abs=1e-8)


def test_rho_follows_the_costs():
    case = small_case(2, 2, purchase_limits=3)
    dear = case.replace(reserve_prices=2000, prices=5000, penalties=20_000)
    plain, scaled = (
        states_of(each, {"max_iterations": 1}, scenarios=3)[1][0]["rho"] for each in (case, dear)
    )
    assert scaled == pytest.approx(1000 * plain)


def test_agreement_on_a_wrong_plan_is_not_called_optimal():
    """With a huge rho the bundles agree at once. The objective holds none of the hedging's own terms."""
    result = hedge("farmer", {"rho": 1e9, "accelerate": False, "max_iterations": 6})
    assert result.history["disagreement"].iloc[-1] < 0.01
    assert result.status == "iteration_limit"
    assert result.lower_bound < -108_390 < result.objective - 100
    assert result.objective == pytest.approx(epistock.evaluate("farmer", result).objective, rel=1e-9)


def test_stalled_run_ends_by_itself_with_valid_bounds():
    """One scenario wants an even x and the other an odd one. No multipliers close that gap."""

    def creator(name):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(within=pyo.Integers, bounds=(0, 2))
        m.odd = pyo.Var(within=pyo.Binary)
        m.half = pyo.Var(within=pyo.Binary)
        m.parity = pyo.Constraint(expr=m.x == 2 * m.half + m.odd)
        m.cost = pyo.Objective(expr=m.odd if name == "even" else 1 - m.odd)
        m.first_stage = [m.x]
        return m

    result = hedge(epistock.problem(creator, scenarios=["even", "odd"]))
    assert (result.status, result.objective, result.lower_bound) == ("residual_test", 0.5, pytest.approx(0))


def test_integer_plan():
    def whole(m):
        m.storage.domain = pyo.NonNegativeIntegers

    problem = epistock.problem(small_case(2, 2, purchase_limits=3), scenarios=3, band=0.5, customize=whole)
    optimum, result = solve(problem, solver="highs").objective, hedge(problem, {"max_iterations": 30})
    assert (result.storage == result.storage.round()).all(axis=None)
    assert result.lower_bound <= optimum * (1 + 1e-9)
    assert result.objective == pytest.approx(optimum, rel=1e-2)


def test_failed_subproblem_is_an_error_and_not_a_stale_bound(monkeypatch):
    def fail(*_, **__):
        raise epistock.SolverError("HiGHS failed")

    with pytest.raises(epistock.SolverError, match="HiGHS failed"):
        hedge("farmer", watch=lambda row, step: monkeypatch.setattr(Lp, "solve", fail))


@pytest.mark.parametrize("solves", [2, 12, 30])
def test_ctrl_c_stops_within_an_iteration(solves, monkeypatch):
    """Ten bundles, so these fall in the first solves, in the first evaluation and in the second iteration."""
    calls, original = [], Lp.solve

    def counted(lp, **keywords):
        is_ours = "simplex_dual_edge_weight_strategy" in lp.options  # and not the certificate's
        calls.extend([lp] * is_ours)
        if is_ours and len(calls) == solves:
            signal.raise_signal(signal.SIGINT)
            while not lp.deadline():  # the main thread handles the signal
                time.sleep(0.001)
        return original(lp, **keywords)

    problem = epistock.problem("farmer", scenarios=10)
    optimum = solve(problem, solver="highs").objective
    monkeypatch.setattr(Lp, "solve", counted)
    result = hedge(problem, workers=1)
    monkeypatch.undo()
    assert (result.status, len(calls)) == ("interrupted", solves)
    assert result.lower_bound is None or result.lower_bound <= optimum
    assert result.objective == pytest.approx(epistock.evaluate(problem, result).objective, rel=1e-9)


def test_time_limit_before_the_first_solve_still_gives_a_priced_plan():
    result = hedge("farmer", time_limit=0)
    assert (result.status, result.lower_bound) == ("time_limit", None)
    assert result.objective == pytest.approx(epistock.evaluate("farmer", result).objective, rel=1e-9)


def test_messages_come_only_when_asked_for(capsys):
    hedge("farmer", {"verbose": True, "max_iterations": 1})
    out, err = capsys.readouterr()
    assert not out
    assert "Block 1, iteration 1: -115,405.56 to " in err


def test_is_silent_leaves_no_files_and_needs_no_mpi(tmp_path):
    script = (
        "import sys; sys.modules['mpi4py'] = None; import epistock;"
        "print(epistock.solve('farmer', solver='ph', progress=False).status)"
    )
    done = run(sys.executable, "-c", script, cwd=tmp_path)
    assert (done.stdout, done.stderr, list(tmp_path.iterdir())) == ("optimal\n", "", [])


JOB = """
import json
import pyomo.environ as pyo
import epistock
from epistock.solvers.parallel.communicator import world

def creator(name):
    '''Only the last scenario joins the two products, and the plan that suits the others fails it.'''
    built.add(name)
    k = int(name[-1])
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 50))
    m.y = pyo.Var([0, 1], within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint([0, 1], rule=lambda m, i: m.x[i] + m.y[i] >= 10 * (k + 1))
    if k == 2:
        m.joint = pyo.Constraint(expr=m.y[0] + 2 * m.y[1] <= 10)
    m.cost = pyo.Objective(expr=2 * (m.x[0] + m.x[1]) + 5 * (m.y[0] + m.y[1]))
    m.first_stage, m._mpisppy_probability = [m.x], (0.25, 0.5, 0.25)[k]
    return m

built, found = set(), {}
for name, case, count in (("farmer", "farmer", 3), ("one rank idle", "farmer", 1), ("uneven", creator, 3)):
    result = epistock.solve(case, scenarios=count, solver="ph", gap=1e-4, progress=False)
    found[name] = [result.status, result.objective, len(result.history), len(result.second_stage)]
found["built"] = world().gather(sorted(built))
if world().rank == 0:
    print(json.dumps(found))
"""


@needs_mpi
def test_ranks_match_the_serial_run(tmp_path):
    done = run(MPIEXEC, "-n", "2", sys.executable, "-c", JOB, cwd=tmp_path)
    assert (done.returncode, done.stderr, list(tmp_path.iterdir())) == (0, "", [])
    found = json.loads(done.stdout)
    for name, count in (("farmer", 3), ("one rank idle", 1)):
        serial = hedge("farmer", scenarios=count, gap=1e-4)
        assert found[name] == [
            "optimal",
            pytest.approx(serial.objective, rel=1e-9),
            len(serial.history),
            count,
        ]
    assert found["uneven"][:2] == ["optimal", pytest.approx(112.5, rel=1e-4)]
    assert found["built"] == [["scen0", "scen1"], ["scen2"]]


@needs_mpi
def test_error_in_one_ranks_subproblem_ends_the_job(tmp_path):
    script = (
        "import epistock; from epistock.solvers.highs import lp\n"
        "from epistock.solvers.parallel import communicator\n"
        "def fail(*a, **k): raise epistock.SolverError('no luck here')\n"
        "def watch(row, step):\n"
        "    if communicator.world().rank == 1: lp.Lp.solve = fail\n"
        "epistock.solve('farmer', solver='ph', watch=watch)"
    )
    done = run(MPIEXEC, "-n", "2", sys.executable, "-c", script, cwd=tmp_path)
    assert done.returncode == 1
    assert "epistock: no luck here" in done.stderr


@needs_mpi
def test_documented_run_of_mpisppys_hub_and_spokes(tmp_path):
    page = (ROOT / "docs" / "ph.md").read_text(encoding="utf-8")
    module = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1]
    setting, _, *command = shlex.split(
        re.findall(r"```sh\n(.*?)```", page, re.DOTALL)[-1].replace("\\\n", "")
    )
    case = small_case(2, 2, purchase_limits=3)
    epistock.data.write_case(case, tmp_path / "small")
    (tmp_path / "wuhan_model.py").write_text(module.replace('CASE = "wuhan"', 'CASE = "small"'))
    command = [sys.executable if word == "python" else word for word in command]
    done = run(MPIEXEC, *command, cwd=tmp_path, env={**os.environ, **dict([setting.split("=")])})
    assert done.returncode == 0, done.stderr
    table = done.stdout.partition("Statistics at termination")[2]
    bound, incumbent = map(float, re.search(r"(\d+\.\d{4}) +(\d+\.\d{4}) ", table).groups())
    optimum = solve(case, scenarios=3, solver="highs").objective
    assert bound - 1e-4 <= optimum <= incumbent + 1e-4
    assert incumbent == pytest.approx(optimum, rel=1e-2)
