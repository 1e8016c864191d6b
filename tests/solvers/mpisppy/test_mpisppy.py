"""mpi-sppy's own progressive hedging, behind our certificate and limits."""

import json
import signal
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from support import MPIEXEC, assert_certified, needs_mpi, reference, small_case, solve


def hedge(case, options=None, **arguments):
    return solve(case, solver="mpisppy", options=options, gap=1e-4, **arguments)


def states_of(case, options, **arguments):
    states = []
    return hedge(case, options, watch=lambda row, step: states.append(step.state), **arguments), states


def run(*command, cwd):
    return subprocess.run(command, capture_output=True, text=True, check=False, timeout=300, cwd=cwd)


def test_wuhan_in_bundles():
    problem, optimum = reference("wuhan")
    assert_certified(hedge(problem), optimum, 1e-4)


@pytest.mark.parametrize("model", [{"smoothing": 1}, {"penalty": "quadratic"}])
def test_nonlinear_penalties_go_through_ipopt(model):
    pytest.importorskip("cyipopt")
    problem = epistock.problem(small_case(1, 2, purchase_limits=3), scenarios=3, band=0.5, **model)
    result = hedge(problem)
    assert_certified(result, solve(problem, solver="highs", gap=1e-9).objective, 1e-4)
    assert len(result.history) > 1


DIRECT = """
import json, sys
import epistock
from mpisppy.extensions.norm_rho_updater import NormRhoUpdater
from mpisppy.opt.ph import PH

class Recorder(NormRhoUpdater):
    def miditer(self):
        super().miditer()
        models = self.ph.local_scenarios.values()
        plans = [[x.value for x in m._mpisppy_data.nonant_indices.values()] for m in models]
        seen.append([plans, [[m._mpisppy_model.W["ROOT", i].value for i in range(3)] for m in models]])

seen, problem = [], epistock.problem("farmer")
options = {"solver_name": "highs", "PHIterLimit": 8, "defaultPHrho": 0.5, "convthresh": 0, "verbose": False,
           "display_progress": False, "linearize_proximal_terms": True, **json.loads(sys.argv[1])}
PH(options, list(problem.scenario_names), problem.scenario_creator, extensions=Recorder).ph_main()
print(json.dumps(seen))
"""


def test_iterates_are_those_of_mpisppy_run_directly(tmp_path):
    shared = {
        "proximal_linearization_tolerance": 0.01,
        "norm_rho_options": {"primal_dual_difference_factor": 1.5},
    }
    done = run(sys.executable, "-c", DIRECT, json.dumps(shared), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    options = {"rho": 0.5, "extensions": "norm_rho_updater", "ph_options": json.dumps(shared)}
    _, states = states_of("farmer", {**options, "max_iterations": 8})
    ours = np.array([[state["plans"], state["multipliers"]] for state in states])
    assert ours == pytest.approx(np.array(json.loads(done.stdout.splitlines()[-1])), abs=1e-6)
    assert len({state["rho"][0] for state in states}) > 1


def test_a_rho_setter_is_used_and_rerun_asks_for_it_again(tmp_path):
    def setter(model):
        return [(id(x), 1.0 + n) for n, x in enumerate(model._mpisppy_data.nonant_indices.values())]

    result, states = states_of("farmer", {"rho_setter": setter, "max_iterations": 2})
    assert states[-1]["rho"].tolist() == [1, 2, 3]
    epistock.save(result, tmp_path / "out")
    with pytest.raises(epistock.InputError, match="Pass options= again"):
        epistock.rerun(tmp_path / "out")


@pytest.mark.parametrize("bundle_size", [1, 2, 5])
def test_a_rho_setter_gets_each_scenario_whatever_the_bundles(bundle_size):
    problem = epistock.problem(small_case(), scenarios=5)
    seen = []

    def setter(model, factor):
        seen.append(pyo.value(next(iter(model.patients.values()))))
        first = model._mpisppy_data.nonant_indices["ROOT", 0]
        return [(id(first), factor * seen[-1])]

    options = {"rho_setter": setter, "ph_options": {"rho_setter_kwargs": {"factor": 2}}}
    _, states = states_of(problem, {**options, "bundle_size": bundle_size, "max_iterations": 2})
    patients = problem.scenarios.patients[:, 0, 0]
    assert sorted(seen) == sorted(patients)
    assert states[0]["rho"][0] == pytest.approx(2 * patients.mean())


@pyo.SolverFactory.register("test_strict")
class Strict(pyo.SolverFactory.get_class("highs")):
    """Like most solvers, it fails on another solver's options."""

    def solve(self, model, **keywords):
        if len(self.options):
            raise LookupError(f"unknown options {list(self.options)}")
        return super().solve(model, **keywords)


@pyo.SolverFactory.register("test_missing")
class Missing(Strict):
    def available(self, exception_flag=True):
        return False


@pyo.SolverFactory.register("test_unlicensed")
class Unlicensed(Strict):
    def solve(self, model, **keywords):
        raise OSError("too large for this licence")


@pytest.mark.parametrize("name", ["test_strict", "highs", "appsi_highs", "gurobi", "cplex_direct", "glpk"])
def test_another_solver_solves_or_is_named_as_missing(name):
    options = {"ph_options": {"solver_name": name}}
    if pyo.SolverFactory(name).available(exception_flag=False):
        assert_certified(hedge("farmer", options), -108_390, 1e-4)
    else:
        with pytest.raises(epistock.NotInstalledError, match=f"cannot find the solver '{name}'"):
            hedge("farmer", options)


def test_mpisppys_own_convergence_is_not_called_optimal():
    result = hedge("farmer", {"rho": 1e4, "ph_options": {"convthresh": 1}})
    assert result.status == "residual_test"
    assert result.lower_bound < -108_390 < result.objective - 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"extensions": "sep_rh"}, "sep_rho"),
        ({"extensions": "fixer"}, "fixeroptions"),
        ({"ph_options": "verbose"}, "must be a dict"),
        ({"ph_options": {"solver_name": "absent"}}, "absent"),
        ({"ph_options": {"solver_name": "test_missing"}}, "cannot find the solver 'test_missing'"),
        ({"ph_options": {"solver_name": "test_unlicensed"}}, "too large for this licence"),
        ({"rho_setter": "cost"}, "must be a function"),
        ({"rho_setter": lambda m: m.absent}, "rho_setter fails with AttributeError"),
        ({"rho_setter": lambda m: [(id(m), 1.0)]}, "for a first-stage variable"),
        ({"rho_setter": lambda m: dict.fromkeys(m._mpisppy_data.varid_to_nonant_index, 0)}, "above 0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(epistock.InputError, match=message):
        hedge("farmer", options)


def test_ctrl_c_returns_the_best_plan_so_far():
    result = hedge("farmer", watch=lambda row, step: signal.raise_signal(signal.SIGINT))
    assert (result.status, len(result.history)) == ("interrupted", 1)
    assert result.objective == pytest.approx(epistock.evaluate("farmer", result).objective, rel=1e-9)


@pytest.mark.parametrize(
    "launcher", [[], pytest.param([MPIEXEC, "-n", "2"], marks=needs_mpi)], ids=["one", "two"]
)
def test_farmer_on_the_command_line_is_silent_and_leaves_no_files(launcher, tmp_path):
    arguments = ["solve", "farmer", "--solver", "mpisppy", "--gap", "1e-4", "--json", "--quiet"]
    done = run(*launcher, sys.executable, "-m", "epistock", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stderr, list(tmp_path.iterdir())) == (0, "", [])
    found = json.loads(done.stdout)
    assert (found["status"], found["objective"]) == ("optimal", pytest.approx(-108_390, rel=1e-4))
