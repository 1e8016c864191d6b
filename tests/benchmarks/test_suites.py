import pytest

import epistock
from epistock.benchmarks import suite as suites
from epistock.solvers.core.run import usable_cores

GOOD = 'problems = [{ case = "wuhan", scenarios = 2 }]\nsolvers = ["highs"]\n'


@pytest.mark.skipif(usable_cores() < 2, reason="the suite of ranks needs two cores")
@pytest.mark.parametrize("name", suites.bundled())
def test_bundled_suites_name_real_solvers_and_options(name):
    for entry in suites.load_suite(name).contestants:
        backend = entry.backend()
        backend.read_options(entry.options)
        assert entry.ranks == 1 or backend.uses_mpi


def test_table7_has_the_papers_sizes_and_times():
    full, quick = suites.load_suite("table7"), suites.load_suite("table7", quick=True)
    assert [task.size for task in full.tasks] == [20, 200, 500, 1000]
    assert [row["seconds"]["1000"] for row in full.published] == [1997.2, 3572.7, "over 5 hours"]
    assert (full.rules.time_limit, full.rules.gap) == (600, 1e-6)
    assert quick.name != full.name and len(quick.contestants) == len(full.contestants) == 10


def test_a_suite_may_draw_waves(tmp_path):
    epistock.data.write_case(epistock.load("region").replace(warehouses=(), stock_on_hand=0.0), tmp_path)
    problems = [{"case": str(tmp_path), "scenarios": 2, "hospitals": 3, "uncertainty": "wave:size=1"}]
    (task,) = suites.load_suite({"problems": problems, "solvers": ["highs"]}).tasks
    scenarios = task.problem(epistock.problem).scenarios
    assert scenarios.class_patients.shape == (2, 2, 3, 60)
    assert scenarios.recipe["uncertainty"].startswith("wave:size=1,")


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("problems = [", [], "not valid TOML"),
        (GOOD + "timelimit = 3", [], "Did you mean 'time_limit'"),
        (GOOD + "time_limit = -1", [], "time_limit must be"),
        (GOOD + "format = 2", [], "format 2"),
        (GOOD + "cores = 100000", [], "this machine offers"),
        ('solvers = ["highs"]', [], "list of problems"),
        (GOOD.replace("highs", "hihgs"), [], "Did you mean 'highs'"),
        (GOOD.replace("highs", "gone.py:X"), [], "no Python file"),
        (GOOD.replace('"highs"', '"highs", "highs"'), [], "Two solvers"),
        (GOOD.replace('"highs"', '{ solver = "highs", options = { metod = "ipm" } }'), [], "'method'"),
        (GOOD.replace('"highs"', '{ solver = "highs", label = "=1+1" }'), [], "A label must"),
        (GOOD.replace("= 2", "= [2, 0]"), [], "scenarios must be a whole number"),
        (GOOD.replace("= 2", '= 2, penalty = "quadric"'), [], "Problem 'wuhan': Unknown penalty"),
        (GOOD.replace("scenarios", "days"), [], "only to the case 'epidemic'"),
        (GOOD.replace('"highs"', '{ solver = "benders", options = { checkpoint = "c" } }'), [], "afresh"),
        (GOOD, ["--only", "high"], "Did you mean 'highs'"),
        (GOOD, ["--sizes", "3"], "Unknown size"),
        (GOOD, ["--sizes", "many"], "--sizes takes"),
        (GOOD, ["--quick"], "no [quick] table"),
        (GOOD, ["--redraw"], "no saved runs"),
    ],
)
def test_bad_input_is_named_before_anything_runs(cli, tmp_path, text, flags, message):
    (tmp_path / "suite.toml").write_text(text)
    status, _, err = cli("bench", tmp_path / "suite.toml", "--out", tmp_path / "out", *flags)
    assert status == 2 and message in err
    assert not (tmp_path / "out").exists()


def test_other_peoples_files_are_not_overwritten(cli, tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    status, _, err = cli("bench", "table7", "--out", tmp_path)
    assert status == 2 and "no benchmark wrote" in err
    assert (tmp_path / "runs.csv").read_text() == "mine"


def test_a_folder_of_smps_problems_is_a_suite(tmp_path):
    with pytest.raises(epistock.InputError, match="no SMPS problem"):
        suites.load_suite(tmp_path)
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        epistock.export("farmer", tmp_path / name / "farmer.smps")
    tasks = suites.load_suite(tmp_path).tasks
    assert [task.label for task in tasks] == ["a/farmer.sto", "b/farmer.sto"]
    assert epistock.solve(tasks[1].problem(epistock.problem)).objective == pytest.approx(-108_390)


def test_a_suite_names_a_change_of_the_model_by_its_file():
    task = next(task for task in suites.load_suite("network").tasks if "budget" in task.label)
    assert "budget" in task.problem(epistock.problem).form.row_names
