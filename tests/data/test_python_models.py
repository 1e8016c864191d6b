"""Python files and functions with a scenario_creator."""

import json
import signal
from functools import partial

import pyomo.environ as pyo
import pytest

import epistock
from epistock import InputError
from support import run_command, solve

# Stock x at 2 or buy y later at 5, for a demand of 10, 20, 30, ... With three scenarios, x = 20 costs 56.67.
MODEL = """\
import pyomo.environ as pyo
from mpisppy.utils import sputils

def scenario_creator(name, step=10):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 100))
    m.y = pyo.Var(bounds=(0, None))
    m.meet = pyo.Constraint(expr=m.x + m.y >= step * (1 + sputils.extract_num(name)))
    m.cost = pyo.Objective(expr=2 * m.x + 5 * m.y)
    sputils.attach_root_node(m, 2 * m.x, [m.x])
    return m

def scenario_names_creator(num_scens, start=None):
    return [f"s{k}" for k in range(num_scens)]
"""
SETTINGS = """
def inparser_adder(cfg):
    cfg.add_to_config("num_scens", "how many", int, 3)
    cfg.add_to_config("seed", "here, the step", int, 20)

def kw_creator(cfg):
    return {"step": cfg.seed}
"""
OPTIMUM = 40 + 50 / 3


@pytest.fixture
def model(tmp_path):
    def write(text=MODEL, last=""):
        (tmp_path / "model.py").write_text(text.replace("    return m\n", f"    {last}\n    return m\n"))
        return tmp_path / "model.py"

    return write


def test_settings_keep_their_defaults_unless_given(model):
    path = model(MODEL + SETTINGS)
    assert solve(path).objective == pytest.approx(2 * OPTIMUM)
    assert solve(epistock.load(path), scenarios=1, seed=7).objective == pytest.approx(14)


OWN_SETTINGS = """
def inparser_adder(cfg):
    cfg.add_to_config("step_size", "between demands", float, None)
    cfg.add_to_config("doubled", "twice the step", bool, True)

def kw_creator(cfg):
    return {"step": cfg.step_size * (1 + cfg.doubled)}
"""


def test_own_settings_are_set_and_stored(model, cli, tmp_path):
    flags = "--scenarios", 3, "--set", "step-size=5", "--set", "doubled=false", "--out", tmp_path / "out"
    status, out, _ = cli("solve", model(MODEL + OWN_SETTINGS), *flags, "--json")
    assert status == 0
    assert json.loads(out)["objective"] == pytest.approx(OPTIMUM / 2)
    assert epistock.rerun(tmp_path / "out").objective == pytest.approx(OPTIMUM / 2)
    again = epistock.rerun(tmp_path / "out", model_settings={"step_size": 10})
    assert again.objective == pytest.approx(2 * OPTIMUM)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "no value: step_size. Give one with --set"),
        ({"stepsize": 1}, "Did you mean 'step_size'"),
        ({"step_size": "big"}, "step_size cannot be 'big'"),
        ({"doubled": "perhaps"}, "doubled cannot be 'perhaps'"),
        ({"num_scens": "4"}, "num_scens is given twice"),
        (["step_size=1"], "must be a dict"),
    ],
)
def test_faults_in_own_settings(model, settings, message):
    with pytest.raises(InputError, match=message):
        solve(model(MODEL + OWN_SETTINGS), scenarios=3, model_settings=settings)


def test_without_kw_creator_the_keywords_are_the_settings(model):
    assert solve(model(), scenarios=3, model_settings={"step": "20"}).objective == pytest.approx(2 * OPTIMUM)


def test_kw_creator_may_work_out_the_count(model):
    text = """
def inparser_adder(cfg):
    cfg.add_to_config("instance", "such as shop-3", str, None)

def kw_creator(cfg):
    assert not hasattr(cfg, "num_scens") and cfg.scenarios_per_bundle is None
    cfg.add_and_assign("num_scens", "how many", int, None, int(cfg.instance[-1]))
    return {}
"""
    result = solve(model(MODEL + text), model_settings={"instance": "shop-3"})
    assert result.objective == pytest.approx(OPTIMUM)


def test_a_helper_object_stands_in_for_the_module(model):
    text = """
from types import SimpleNamespace

def get_mpisppy_helper_object(cfg):
    return SimpleNamespace(scenario_creator=scenario_creator, kw_creator=lambda cfg: {"step": 20})
"""
    assert solve(model(MODEL + text), scenarios=3).objective == pytest.approx(2 * OPTIMUM)


def test_each_scenario_is_built_once(model):
    path = model("import itertools\nCALLS = itertools.count(1)\n" + MODEL, "m.y.setlb(next(CALLS))")
    result = epistock.evaluate(path, {"x": 100}, scenarios=3)
    assert result.objective == pytest.approx(200 + 5 * (1 + 2 + 3) / 3)


def test_rerun_names_the_file_that_it_runs_and_writes_no_checkpoint(model, tmp_path, caplog):
    options = {"checkpoint": str(tmp_path / "state.npz")}
    epistock.save(solve(model(), scenarios=3, solver="benders", options=options), tmp_path / "out")
    (tmp_path / "state.npz").unlink()
    assert epistock.rerun(tmp_path / "out").objective == pytest.approx(OPTIMUM)
    assert f"Running the Python model file {model()}" in caplog.text
    assert not (tmp_path / "state.npz").exists()
    epistock.rerun(tmp_path / "out", options=options)
    assert (tmp_path / "state.npz").exists()


def test_only_a_model_file_has_settings():
    with pytest.raises(InputError, match="only for a Python model file"):
        solve("wuhan", model_settings={"size": 1})


def test_names_creator_may_have_its_own_count(model):
    assert solve(model(MODEL.replace("num_scens, start", "num_scens=3, start"))).objective == pytest.approx(
        OPTIMUM
    )


def test_folder_called_farmer_is_not_passed_over(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    epistock.export("farmer", "farmer", scenarios=2)
    with pytest.raises(InputError, match=r"Write \./farmer"):
        epistock.load("farmer")
    assert len(epistock.load("./farmer").scenario_names) == 2


@pytest.mark.parametrize("last", ["", "del m._mpisppy_probability", "m._mpisppy_probability = 0.333333"])
def test_uniform_and_rounded_probabilities(model, last):
    assert solve(model(last=last), scenarios=3).objective == pytest.approx(OPTIMUM, rel=1e-12)


def test_component_that_is_called_first_stage_stays_in_the_model(model):
    path = model(last="m.first_stage = pyo.Constraint(expr=m.x <= 10)")
    assert solve(path, scenarios=3).objective == pytest.approx(20 + 50)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1 / (name != 's1')", r"model\.py, line 11, in the scenario 's1': ZeroDivisionError"),
        ("raise SystemExit('no data')", r"line 11, .*no data"),
        ("if", r"model\.py, line 11: SyntaxError"),
        ("return None", "must return a ConcreteModel, not NoneType"),
        ("del m._mpisppy_node_list", "first stage is not marked"),
        ("m._mpisppy_node_list *= 2", "3 stages"),
        ("m._mpisppy_probability = 0.5", r"add up to 1\.5"),
        ("m._mpisppy_probability = -1", "from 0 to 1, not -1"),
        ("m.bent = pyo.Constraint(expr=m.x * m.y <= 1)", r"'s0': The constraint 'bent' is not linear"),
        ("m.cost.expr += float('nan') * m.y", "the cost of 'y' is undefined"),
        ("m.other = pyo.Objective(expr=m.x)", "2 active objectives"),
        ("sputils.attach_root_node(m, 0, [m.x, m.y][: 1 + (name == 's2')])", "same first-stage variables"),
    ],
)
def test_faults_in_the_file(model, last, message):
    with pytest.raises(InputError, match=message):
        solve(model(last=last), scenarios=3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "--scenarios N"),
        (("--scenarios", "nominal"), "whole number"),
        (("--scenarios", 3, "--penalty", "cubic"), "penalty belongs to the medical model"),
        (("--scenarios", 3, "--band", 0), "band belongs to the medical model"),
        (("--scenarios", 3, "--seed", 1), "seed has no meaning"),
    ],
)
def test_flags_that_make_no_sense(model, cli, flags, message):
    status, out, err = cli("solve", model(), *flags)
    assert (status, out) == (2, "")
    assert message in err


def test_missing_file_or_creator(model, tmp_path):
    with pytest.raises(InputError, match="no such file"):
        epistock.load(tmp_path / "absent.py")
    with pytest.raises(InputError, match="no function scenario_creator"):
        epistock.load(model("x = 1"))


def test_mpisppy_neither_prints_nor_leaves_log_files(model, tmp_path):
    pytest.importorskip("mpi4py")  # mpi-sppy's hub needs it
    model("import mpisppy.utils.xhat_eval, mpisppy.cylinders.hub\n" + MODEL)
    done = run_command("solve", "model.py", "--scenarios", 3, "--solver", "highs", "--quiet", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("model: 3 scenarios")
    assert [path.name for path in tmp_path.iterdir()] == ["model.py"]


def creator(name, num_scens, price=5, built=None):
    if built is not None:
        built.append(name)
        signal.raise_signal(signal.SIGINT)
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(["a,b"], bounds=(-5, 100)), pyo.Var(bounds=(0, None))
    m.meet = pyo.Constraint(expr=m.x["a,b"] + m.y >= 30 * (1 + int(name[-1])) / num_scens)
    m.cost = pyo.Objective(expr=2 * m.x["a,b"] + price * m.y)
    m.first_stage = [m.x]
    return m


def test_function_is_told_the_count_and_must_be_passed_again_to_rerun(tmp_path):
    result = solve(creator, scenarios=3)
    assert result.objective == pytest.approx(OPTIMUM)
    epistock.save(result, tmp_path)
    with pytest.raises(InputError, match="Pass case= again"):
        epistock.rerun(tmp_path)
    assert epistock.rerun(tmp_path, case=creator).objective == pytest.approx(OPTIMUM)
    with pytest.raises(InputError, match="needs scenarios="):
        solve(creator)


def test_ctrl_c_while_models_are_built_breaks_off():
    built = []
    with pytest.raises(KeyboardInterrupt):
        solve(partial(creator, built=built), scenarios=5)
    assert built == ["scen0"]


@pytest.mark.parametrize("out", ["out", "out.xlsx"])
def test_saved_plan_is_read_back(tmp_path, out):
    problem = epistock.problem(partial(creator, price=1), scenarios=3)
    epistock.save(solve(problem), tmp_path / out)
    plan = tmp_path / out / "first_stage.csv" if out == "out" else tmp_path / out
    assert epistock.evaluate(problem, plan).objective == pytest.approx(-10 + 25)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("acres[wheat],1\nacres[corn],1", r"no row for acres\[beets\]"),
        ("acres[rye],1", "row 2: Unknown first-stage variable"),
        ("acres[corn],1\nacres[corn],2", "row 3: .* twice"),
        ("acres[corn],many", "row 2, column 'value': 'many' is not a number"),
        ("acres[corn],1.234", "'1.234' is ambiguous"),
        ("acres[corn],1,5", "row 2: there are more cells"),
        ("acres[wheat],1\nacres[corn],1\nacres[beets],600", "from 0 to 500"),
    ],
)
def test_faults_in_a_plan(tmp_path, rows, message):
    (tmp_path / "plan.csv").write_text(f"variable,value\n{rows}\n")
    with pytest.raises(InputError, match=message):
        epistock.evaluate("farmer", tmp_path / "plan.csv")


def test_plan_that_breaks_a_constraint_has_no_cost():
    result = epistock.evaluate("farmer", {f"acres[{crop}]": 200 for crop in ("wheat", "corn", "beets")})
    assert (result.status, result.objective) == ("infeasible", None)
