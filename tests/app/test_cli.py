import json
import subprocess
import sys

import highspy
import pandas as pd
import pyomo.environ as pyo
import pytest

import epistock
from support import LINEAR, SCENARIOS_20, run_command, small_case, solve

NOMINAL = 3_643_515_149


def test_a_bare_solve_prints_a_summary(tmp_path):
    done = run_command("solve", "--quiet", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    for words in ("Stock to hold", "H7", "transport", "unmet", "drugs", "Status: optimal (highs", "Gap"):
        assert words in done.stdout
    assert not list(tmp_path.iterdir())


def test_help_and_import_are_quiet_and_load_nothing_heavy():
    code = """if True:
        import contextlib, io, sys
        import epistock
        from epistock.cli import main
        with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
            main(["--help"])
        assert not {"numpy", "pandas"} & set(sys.modules)
        epistock.backends(), epistock.solve
        assert not {"pyomo", "highspy", "numba", "mpisppy", "mpi4py", "cyipopt", "matplotlib"} & set(sys.modules)
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_json_is_one_object(cli):
    status, out, _ = cli("solve", "--scenarios", SCENARIOS_20, "--json")
    answer = json.loads(out)
    assert (status, answer["status"], answer["solver"]) == (0, "optimal", "highs")
    assert answer["objective"] == pytest.approx(LINEAR["wuhan"][-1], rel=1e-9)
    assert answer["lower_bound"] == pytest.approx(answer["objective"], rel=1e-9)
    assert list(answer["costs"]) == ["storage", "transport", "purchase", "penalty"]
    assert answer["storage"]["H1"]["drugs"] == 400
    assert answer["gap"] <= 1e-9 < answer["seconds"]["total"]


def test_stopping_short_exits_with_1(cli):
    status, out, _ = cli("solve", "--scenarios", 2, "--solver", "phm", "--option", "max_iterations=2")
    assert status == 1
    assert "iteration_limit" in out


def test_out_can_be_evaluated_and_repeated(cli, tmp_path):
    model = "--scenarios", 3, "--seed", 4, "--band", 0.3, "--penalty", "drugs=piecewise:1,2:0.1"
    answer = json.loads(cli("solve", "wuhan-backlog", *model, "--json", "--out", tmp_path)[1])
    assert {f.name for f in tmp_path.iterdir()} == {
        "result.json",
        "storage.csv",
        "deliveries.csv",
        "report.html",
    }
    deliveries = pd.read_csv(tmp_path / "deliveries.csv")
    assert ",".join(deliveries) == "scenario,hospital,supply,day,demand,purchased,donated,from_stock,shortage"
    assert len(deliveries) == 3 * 686
    priced = json.loads(
        cli("evaluate", "wuhan-backlog", *model, "--plan", tmp_path / "storage.csv", "--json")[1]
    )
    assert priced["objective"] == pytest.approx(answer["objective"], rel=1e-8)
    assert epistock.rerun(tmp_path).objective == pytest.approx(answer["objective"], rel=1e-9)
    assert json.loads((tmp_path / "result.json").read_text())["format_version"] == 1


def test_a_rerun_needs_no_other_file_but_asks_for_python_code(tmp_path):
    def own(shortage):
        return shortage**2

    case = small_case(purchase_limits=3, capacities=4)
    scenarios = epistock.Scenarios.of(case, [[[10]], [[20]]], [0.25, 0.75], [[[5]], [[7]]])
    result = solve(case, scenarios=scenarios, penalty=own)
    epistock.save(result, tmp_path)
    with pytest.raises(epistock.InputError, match="Pass penalty= again"):
        epistock.rerun(tmp_path)
    assert epistock.rerun(tmp_path, penalty=own).objective == pytest.approx(result.objective)


def test_a_result_without_a_plan_leaves_no_older_plan_beside_it(tmp_path):
    def impossible(model):
        model.storage["H1", "masks"].setlb(9)

    epistock.save(solve(small_case()), tmp_path)
    epistock.save(solve(small_case(storage_limit=1), customize=impossible), tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "infeasible"
    assert not (tmp_path / "storage.csv").exists()


def test_init_gives_a_case_that_solves(cli, tmp_path):
    assert cli("init", tmp_path / "mine")[0] == 0
    answer = json.loads(cli("solve", tmp_path / "mine", "--scenarios", "nominal", "--json")[1])
    assert answer["objective"] == pytest.approx(NOMINAL, rel=1e-9)


@pytest.mark.parametrize("suffix", ["mps", "lp"])
def test_an_exported_model_has_the_same_optimum(cli, tmp_path, suffix):
    path = tmp_path / f"wuhan.{suffix}"
    assert cli("export", "--scenarios", "nominal", "--out", path)[0] == 0
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(NOMINAL, rel=1e-9)
    assert "storage(H1,drugs)" in path.read_text()


def test_solvers_lists_the_declarations(cli):
    out = cli("solvers")[1]
    assert all(f"{name}: " in out for name in epistock.backends())
    assert "method=simplex|ipm" in out
    assert "adapt=true|false" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solv", "did you mean 'solve'"),
        ("solve --senarios 5", "did you mean '--scenarios'"),
        ("solve wuhan-ampel", "wuhan-ample"),
        ("solve --solver higs", "Did you mean 'highs'"),
        ("solve --solver highs --option metod=ipm", "Did you mean 'method'"),
        ("solve --solver highs --option method=hipo", "Choose from: simplex, ipm"),
        ("solve --option max_iterations=1.5", "whole number"),
        ("solve --option split", "KEY=VALUE"),
        ("solve --scenarios 0", "scenarios must be a whole number of at least 1"),
        ("solve --scenarios 1000000000", "GB of memory"),
        ("solve --scenarios none.csv", "no file 'none.csv'"),
        ("solve --band 2", "band must be"),
        ("solve --seed -1", "seed must be"),
        ("solve --gap nan", "gap must be"),
        ("solve --smoothing 0", "smoothing must be a number above 0"),
        ("solve --workers 0", "workers must be"),
        ("solve --time-limit -1", "time_limit must be"),
        ("evaluate", "--plan"),
        ("sweep --over money --values 5,000", "'5,000' has a comma"),
        ("export --out model.txt", ".mps"),
        ("export --out model.mps --penalty cubic", "linear"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(cli, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, err = cli(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err
    assert not list(tmp_path.iterdir())


def test_an_infeasible_plan_is_refused():
    with pytest.raises(epistock.InputError, match=r"H1 stores 5 of masks, above its capacity of 4"):
        epistock.evaluate(small_case(capacities=4), [[5]])


def test_a_nominal_rerun_follows_a_changed_case(tmp_path):
    epistock.save(solve(small_case(), scenarios="nominal"), tmp_path)
    assert epistock.rerun(tmp_path, case=small_case(patients=30)).objective == pytest.approx(60)


def test_a_changed_model_judges_plans_by_its_own_limits():
    def no_storage_limit(model):
        model.storage_limit.deactivate()

    def budget(model):
        model.budget = pyo.Constraint(expr=model.storage_cost <= 1)

    case, model = small_case(storage_limit=4), {"scenarios": "nominal", "fair": False}
    assert epistock.evaluate(case, [[10]], customize=no_storage_limit, **model).objective == pytest.approx(20)
    assert "This plan breaks" in epistock.evaluate(case, [[3]], customize=budget, **model).advice


@pytest.mark.parametrize(
    "arguments",
    [{"options": "method=ipm"}, {"watch": 3}, {"fair": "no"}, {"reading": "utf-8"}, {"senarios": 2}],
)
def test_misuse_from_python_names_the_argument(arguments):
    with pytest.raises(epistock.InputError, match=next(iter(arguments))):
        epistock.solve(small_case(), **arguments)


def test_the_process_does_not_wait_for_an_abandoned_solver():
    script = """
import sys, threading
from epistock.cli import main
threading.Thread(target=threading.Event().wait, name="epistock-abandonable").start()
sys.exit(main())
"""
    command = [sys.executable, "-c", script, "solvers"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    assert "highs" in done.stdout
