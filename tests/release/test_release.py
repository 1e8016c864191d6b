"""Programs written against a831f62 keep working, and what they stored still opens."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest

import epistock
from release import surface

HERE = Path(__file__).parent
STORED = HERE / "stored"
CASE = STORED / "case.xlsx"
QUIET = {"fair": False, "progress": False}


def budget(model):
    model.budget = pyo.Constraint(expr=model.storage_cost <= 400)


# name: the case, the solver, its options, and the rest of the problem.
CHECKPOINTS = {
    "benders": (CASE, "benders", {}, {"scenarios": 6}),
    "benders-customized": (CASE, "benders", {}, {"scenarios": 6, "customize": budget}),
    "benders-piecewise": (
        CASE,
        "benders",
        {},
        {"scenarios": 6, "customize": budget, "penalty": "piecewise:1,3:0.2"},
    ),
    "benders-farmer": ("farmer", "benders", {"preset": "textbook"}, {}),
    "phm": (CASE, "phm", {}, {"scenarios": 3}),
    "phm-paper": (CASE, "phm", {"preset": "paper"}, {"scenarios": 3}),
}


def released(name):
    return json.loads((HERE / "surface.json").read_text("utf-8"))[name]


def lost(old, new, path=""):
    """What `old` has and `new` lacks. An argument may gain a default, and nothing else may change."""
    if isinstance(old, list):
        return [] if old[0] in (None, new[0]) and old[1] in (None, new[1]) else [f"{path}: {old} -> {new}"]
    found = [f"{path}/{key}" for key in old if key not in new]
    found += [
        f"{path}/{key} is now required" for key in new if key not in old and _is_required(new[key], old)
    ]
    return found + [each for key in old if key in new for each in lost(old[key], new[key], f"{path}/{key}")]


def _is_required(value, siblings):
    return isinstance(value, list) and value[1] is None and not any(map(_is_column, siblings))


def _is_column(name):
    return name in ("scenario", "hospital", "variable")


@pytest.mark.parametrize("part", ["names", "options", "flags", "components"])
def test_every_released_name_is_still_there(part):
    assert not lost(released(part), getattr(surface, part)())


def test_every_released_key_and_column_is_still_written(tmp_path):
    assert not lost(released("outputs"), surface.outputs(CASE, tmp_path))


def test_a_watcher_sees_what_it_saw():
    assert not lost(released("iterations"), surface.iterations(CASE))


def test_a_loss_would_be_noticed():
    old = {"solve": {"case": [0, None], "gap": [None, "1e-06"], "fair": [None, "True"]}}
    new = {"solve": {"case": [1, None], "gap": [None, "0.1"], "extra": [0, None]}}
    assert len(lost(old, new)) == 4


def test_the_workbook_opens_whole():
    case, stored = (
        epistock.load(CASE),
        json.loads((STORED / "solve.json").read_text("utf-8"))["problem"]["case"],
    )
    expected = epistock.Instance(**stored)
    assert (case.hospitals, case.days, case.kinds) == (expected.hospitals, expected.days, expected.kinds)
    for name in stored.keys() - {"name", "hospitals", "hospital_names", "supplies", "kinds", "days"}:
        assert case.table(name).equals(expected.table(name))


@pytest.mark.parametrize("name", ["solve", "listed", "evaluate", "farmer"])
def test_a_stored_result_repeats(name):
    stored = json.loads((STORED / f"{name}.json").read_text("utf-8"))
    again = epistock.rerun(STORED / f"{name}.json", progress=False)
    assert (again.status, again.solver) == (stored["status"], stored["solver"])
    assert again.objective == pytest.approx(stored["objective"], rel=2e-6)


def test_a_stored_plan_has_its_cost():
    stored = json.loads((STORED / "solve.json").read_text("utf-8"))
    result = epistock.evaluate(CASE, STORED / "storage.csv", scenarios=4, **QUIET)
    assert result.objective == pytest.approx(stored["objective"], rel=1e-6)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_stored_checkpoint_resumes_where_it_stopped(name, tmp_path):
    case, solver, options, model = CHECKPOINTS[name]
    stopped, resumed = released("checkpoints")[name]
    options = {**options, "checkpoint": str(shutil.copy(STORED / f"{name}.npz", tmp_path))}
    step = epistock.solve(case, solver=solver, options={**options, "max_iterations": 1}, **model, **QUIET)
    if name == "phm-paper":  # it keeps no best plan, and its iterates are fixed by the paper
        assert step.objective == pytest.approx(resumed["objective"], rel=1e-6)
        return
    slack = 1e-6 * abs(stopped["objective"])
    assert step.objective <= stopped["objective"] + slack
    assert step.lower_bound >= stopped["lower_bound"] - slack
    rest = epistock.solve(case, solver=solver, options=options, **model, **QUIET)
    assert rest.status == "optimal"
    assert rest.objective == pytest.approx(epistock.solve(case, **model, **QUIET).objective, rel=2e-6)


SUITE = {
    "format": 1,
    "repeats": 1,
    "problems": [{"case": "epidemic", "hospitals": 2, "supplies": 2, "days": 3, "scenarios": 3}],
    "solvers": [{"solver": "highs", "workers": 1}, {"solver": "benders", "workers": 1}],
}


def test_a_half_finished_benchmark_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "benchmark", tmp_path / "benchmark")
    before = pd.read_csv(folder / "runs.csv")
    epistock.bench(SUITE, folder, progress=False)
    after = pd.read_csv(folder / "runs.csv")
    assert after["solver"].tolist() == ["highs", "benders"]
    assert after["status"].tolist() == ["optimal", "optimal"]
    assert after["seconds"][0] == before["seconds"][0]
