"""Classes, waves and published patients, from the input to the stored result."""

import html
import re

import numpy as np
import pytest

import epistock
from epistock import data
from epistock.cli import main
from epistock.record import record_of, to_json
from support import assert_certified, small_case, solve

FORECAST = "location,target_end_date,output_type,output_type_id,value\n" + "".join(
    f"{place},2022-11-{day},sample,{n},{70 * n}\n"
    for place in ("06", "12")
    for day in (19, 26)
    for n in (1, 2, 3)
)


@pytest.fixture
def flu(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hub.csv").write_text(FORECAST)
    assert main(["init", "flu", "--patients", "hub.csv", "--stay", "3"]) == 0
    return tmp_path / "flu"


def test_the_scenarios_command_writes_what_solve_would_use(flu, capsys):
    assert main(["scenarios", "flu", "--out", "s.csv"]) == 0
    assert "ranges from 840 to 2,520 patient-days" in capsys.readouterr().out
    assert data.read_scenarios("s.csv", epistock.load(flu)).patients[:, 0, 0].tolist() == [30, 60, 90]


@pytest.mark.parametrize("out", ["flu/scenarios.csv", "flu/patients.csv"])
def test_the_scenarios_command_leaves_its_inputs_alone(flu, out):
    before = (flu.parent / out).read_bytes()
    assert main(["scenarios", "flu", "--reduce", "2", "--out", out]) == 2
    assert (flu.parent / out).read_bytes() == before


def test_a_starter_case_grows_its_sample_and_is_made_up_until_its_notes_go(tmp_path):
    (tmp_path / "beds.csv").write_text("hospital,date,patients\nA,2024-01-01,5\nA,2024-01-02,7\n")
    epistock.init(tmp_path / "town", patients=tmp_path / "beds.csv")
    assert epistock.problem(tmp_path / "town").may_grow
    supplies = tmp_path / "town" / "supplies.csv"
    supplies.write_bytes(supplies.read_bytes().replace(b"ASSUMPTION: replace with your own numbers", b"", 1))
    epistock.init(tmp_path / "copy.xlsx", tmp_path / "town")
    assert epistock.load(tmp_path / "copy.xlsx").made_up == ("medicines", "ventilators")


def test_a_reduction_says_what_it_costs(caplog):
    """Stock costs 1 and a shortage 10. The middle scenario's plan, 20, is 10 short with probability 1/3."""
    case = small_case(reserve_prices=1, penalties=10, purchase_limits=0, donation_limits=0)
    given = epistock.Scenarios.of(case, np.reshape([10, 20, 30], (3, 1, 1)))
    kept = epistock.scenarios(case, scenarios=given, reduce=1)
    assert (kept.patients.item(), kept.probability.item()) == (20, pytest.approx(1))
    assert "costs 53.33, which is 77.8% more than the best plan's 30." in caplog.text


def test_the_fan_chart_weighs_the_scenarios():
    case = small_case(2, 2)
    given = epistock.Scenarios.of(case, np.reshape([1, 2, 9], (3, 1, 1)) * np.ones((2, 2)), [0.2, 0.2, 0.6])
    (ax,) = epistock.figures.scenarios(epistock.problem(case, scenarios=given)).axes
    median, nominal = (line.get_ydata().tolist() for line in ax.lines)
    assert (median, nominal) == ([18, 18], [20, 20])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {2, 18}
    with pytest.raises(epistock.InputError, match="medical case"):
        epistock.figures.scenarios(case)


@pytest.fixture(scope="module")
def classed():
    """A problem with classes, and each of its supplies as a problem of its own whose patients are its demand."""
    stream = np.random.default_rng(0)
    patients, usage = stream.uniform(0, 9, (4, 2, 2, 3)), np.array([[1, 4], [0, 0.7]])
    kinds, shared = ["consumable", "reusable"], {"reserve_prices": 3, "purchase_limits": 2, "penalties": 20}
    classes = {"classes": ["ward", "icu"], "usage": usage, "class_patients": patients.mean(axis=0)}
    case = small_case(2, 3, supplies=["masks", "ventilators"], kinds=kinds, **shared, **classes)
    parts = []
    for kind, demand in zip(kinds, np.einsum("jc,kcit->jkit", usage, patients), strict=True):
        part = small_case(2, 3, kinds=[kind], patients=demand.mean(axis=0), **shared)
        parts.append(epistock.problem(part, scenarios=epistock.Scenarios.of(part, demand)))
    return epistock.problem(case, scenarios=epistock.Scenarios.of(case, patients)), parts


@pytest.mark.parametrize("solver", epistock.backends())
def test_every_backend_honours_classes(classed, solver):
    problem, parts = classed
    optimum = sum(solve(part, solver="highs").objective for part in parts)
    gap = 1e-3 if solver == "mpisppy" else 1e-6  # it is slow to close the last digits
    assert_certified(solve(problem, solver=solver, gap=gap, fair=True), optimum, gap)


def test_the_studies_honour_classes(classed):
    problem, parts = classed

    def figures(posed):
        value, result = epistock.value(posed, progress=False), solve(posed)
        more = epistock.sweep(posed, "patients", ["1.5x"], progress=False).summary["objective"].item()
        half = epistock.sweep(posed, "budget", ["50%"], progress=False).summary["objective"].item()
        return np.array([value.evpi, value.vss, more, half, result.deliveries["demand"].sum()])

    assert figures(problem) == pytest.approx(sum(map(figures, parts)), rel=1e-5)


@pytest.mark.parametrize("scenarios", [3, "nominal", "listed"])
def test_rerun_keeps_classes_waves_and_weeks(classed, tmp_path, scenarios):
    case = classed[0].instance.replace(period_days=7, units=["box", ""], settings={"uncertainty": "wave"})
    result = solve(case, scenarios=classed[0].scenarios if scenarios == "listed" else scenarios)
    (tmp_path / "result.json").write_text(to_json(record := record_of(result)))
    again = epistock.rerun(tmp_path)
    assert record["format_version"] == 2
    assert np.array_equal(again.problem.scenarios.class_patients, result.problem.scenarios.class_patients)
    assert str(again).partition("Status")[0].count("box") == 1
    assert again.problem.assumptions == result.problem.assumptions
    assert again.objective == pytest.approx(result.objective)
    assert epistock.rerun(tmp_path, scenarios=2, band=0.2).problem.scenarios.recipe["band"] == 0.2


def test_the_summary_and_the_report_say_what_was_assumed(tmp_path):
    case = small_case(days=2, settings={"currency": "<$k$>"}, units=["<box>"])
    result = solve(case, scenarios=3, uncertainty="wave:size=1")
    epistock.save(result, tmp_path)
    for text in (str(result), result._repr_html_(), (tmp_path / "report.html").read_text("utf-8")):
        assert "The 3 scenarios are epidemic waves drawn around the nominal patients (wave:size=1," in text
        assert "<$k$>" in html.unescape(text)
        assert "(<box>)" in html.unescape(text)
        assert text == str(result) or not {"<box>", "<$k$>"} & set(re.findall("<.*?>", text))


def test_sampling_draws_fresh_waves():
    case, wave = small_case(days=2), {"scenarios": 4, "uncertainty": "wave:size=1"}
    study = epistock.sampling_error(case, replications=2, progress=False, **wave)
    seed, optimum = study.replications["seed"].iloc[0], study.replications["optimum"].iloc[0]
    assert optimum == pytest.approx(solve(case, seed=seed, **wave).objective, rel=1e-5)


def test_uncertainty_and_pooling_matter_in_the_region():
    case = epistock.load("region")
    assert (case.shape, case.classes, len(case.warehouses)) == ((20, 5, 60), ("ward", "icu"), 8)
    tables = epistock.data.case_to_tables(case)  # Its dearest supply alone is quick to solve.
    tables |= {name: tables[name].loc[["ventilators"]] for name in ("supplies", "usage")}
    tables |= {name: tables[name][["ventilators"]] for name in ("stock_on_hand", "warehouse_prices")}
    case = epistock.data.case_from_tables(tables)
    unpooled = epistock.problem(case.replace(warehouses=()), scenarios=10)
    best = solve(unpooled, solver="benders").objective
    for_mean = epistock.evaluate(unpooled, solve(unpooled.mean()), fair=False, progress=False)
    assert for_mean.objective > 1.03 * best
    assert solve(case, scenarios=10, solver="benders", gap=1e-2).objective < 0.97 * best


def test_forty_waves_stand_for_four_hundred():
    case = epistock.load("wuhan-ample")
    full = epistock.problem(case, scenarios=400, uncertainty="wave")
    plan = solve(case, scenarios=epistock.scenarios(full, reduce=40, progress=False))
    cost = epistock.evaluate(full, plan, fair=False, progress=False).objective
    assert cost < 1.005 * solve(full).lower_bound
