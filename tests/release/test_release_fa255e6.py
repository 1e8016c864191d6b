"""Programs written against fa255e6 keep working, and what they stored still opens."""

import json
import shutil

import pandas as pd
import pytest

import epistock
from release import surface_fa255e6 as surface
from release.surface_fa255e6 import DEPOTS, PLAN, SHELVES, STORED
from release.test_release import HERE, QUIET, lost

# name: the case, and the rest of the problem.
CHECKPOINTS = {
    "warehouses": (DEPOTS, {"scenarios": 5}),
    "shelves": (SHELVES, {"scenarios": 6}),
    "risk": (SHELVES, {"scenarios": 6, "risk": "cvar:0.5:0.5"}),
}


def released(name):
    return json.loads((HERE / "surface_fa255e6.json").read_text("utf-8"))[name]


def stored(name):
    return json.loads((STORED / f"{name}.json").read_text("utf-8"))


@pytest.mark.parametrize("part", ["names", "options", "flags", "components"])
def test_every_released_name_is_still_there(part):
    assert not lost(released(part), getattr(surface, part)())


def test_every_released_key_and_column_is_still_written(tmp_path):
    assert not lost(released("outputs"), surface.outputs(tmp_path))


@pytest.mark.parametrize("name", ["solve", "risk", "evaluate"])
def test_a_stored_result_of_version_2_repeats(name):
    record = stored(name)
    again = epistock.rerun(STORED / f"{name}.json", progress=False)
    assert record["format_version"] == 2
    assert (again.status, again.solver) == (record["status"], record["solver"])
    assert again.objective == pytest.approx(record["objective"], rel=2e-6)


@pytest.mark.parametrize("plan", [PLAN, STORED / "solve.json"], ids=["table", "record"])
def test_a_stored_plan_with_warehouses_has_its_cost(plan):
    result = epistock.evaluate(DEPOTS, plan, scenarios=STORED / "scenarios.csv", **QUIET)
    assert result.objective == pytest.approx(stored("solve")["objective"], rel=2e-6)
    assert list(result.open_warehouses) == stored("solve")["open_warehouses"] == ["Depot"]


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_stored_checkpoint_resumes_where_it_stopped(name, tmp_path):
    case, model = CHECKPOINTS[name]
    stopped = released("checkpoints")[name]
    options = {"checkpoint": str(shutil.copy(STORED / f"{name}.npz", tmp_path))}
    step = epistock.solve(case, solver="benders", options={**options, "max_iterations": 1}, **model, **QUIET)
    slack = 1e-6 * abs(stopped["objective"])
    assert step.objective <= stopped["objective"] + slack
    assert step.lower_bound >= stopped["lower_bound"] - slack
    rest = epistock.solve(case, solver="benders", options=options, **model, **QUIET)
    assert rest.status == "optimal"
    assert rest.objective == pytest.approx(stopped["optimum"], rel=2e-6)


def test_the_deliveries_that_today_stored_are_the_next_days_past(tmp_path):
    given = STORED / "today" / "deliveries.csv"
    files = "--plan", PLAN, "--observed", STORED / "observed_day3.csv", "--delivered", given
    answer = json.loads(
        surface.printed("today", DEPOTS, "--scenarios", 3, *files, "--json", "--out", tmp_path)
    )
    assert answer["day"] == "2025-03-03"

    labels = ["hospital", "supply", "day"]
    before = pd.read_csv(given).set_index(labels)
    after = pd.read_csv(tmp_path / "deliveries.csv").set_index(labels)
    is_past = before.index.get_level_values("day") < answer["day"]
    for column in ("purchased", "donated", "from_stock", "from_warehouse", "from_Depot"):
        past = before.loc[is_past, column]
        assert after.loc[past.index, column].tolist() == pytest.approx(past.tolist(), abs=1e-6)
    on_order = before.loc[~is_past, "purchased"].loc[lambda amounts: amounts > 0]
    assert len(on_order)
    assert after.loc[on_order.index, "purchased"].tolist() == pytest.approx(on_order.tolist())
