"""Settings, short tables and patient classes."""

import numpy as np
import pandas as pd
import pytest

import epistock
from epistock import data
from epistock.data.medical.case_reading import same_data
from epistock.model.errors import InputError

SMALLEST = {
    "hospitals": "hospital,distance_km\nA,0\nB,0\n",
    "supplies": "supply,kind,unit,demand_per_patient,transport_per_km,storage_limit,purchase_limit,donation_limit,"
    "reserve_price,penalty,capacity,price\nmasks,consumable,box,1,0,inf,inf,0,2,20,inf,5\n"
    "gowns,consumable,,2,0,inf,inf,0,3,30,40,6\n",
    "patients": "hospital,D1,D2\nA,10,20\nB,1,2\n",
}
CLASSES = {
    "patients": "hospital,class,D1,D2\nA,ward,9,15\nA,icu,1,5\nB,ward,1,2\nB,icu,0,0\n",
    "usage": "supply,ICU,ward\nmasks,5,1\ngowns,2,0\n",
}
SCENARIOS = "scenario,hospital,D1,D2\nlow,A,1,1\nlow,B,1,1\nhigh,A,50,50\nhigh,B,5,5\n"


@pytest.fixture
def folder(tmp_path):
    def write(**tables):
        for name, text in (SMALLEST | tables).items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        return tmp_path

    return write


def test_the_smallest_case(folder):
    case = data.load_case(folder())
    assert case.reserve_prices.tolist() == [[2, 3]] * 2
    assert case.penalties.tolist() == [[20, 30]] * 2
    assert case.capacities.tolist() == [[np.inf, 40]] * 2
    assert case.prices.tolist() == [[5, 5], [6, 6]]
    assert case.units == ("box", "")


def test_a_table_holds_for_the_supplies_that_it_lists(folder):
    case = data.load_case(folder(penalties="hospital,gowns\nA,7\nB,8\n", prices="supply,Preis\nmasks,9\n"))
    assert case.penalties.tolist() == [[20, 7], [20, 8]]
    assert case.prices.tolist() == [[9, 9], [6, 6]]


def test_a_value_must_be_somewhere(folder):
    with pytest.raises(InputError, match=r"supplies\.csv: there is no price for 'gowns'"):
        data.load_case(folder(supplies=SMALLEST["supplies"].replace("40,6", "40,")))
    with pytest.raises(InputError, match=r"^[^\n]*'lots' is not a number[^\n]*$"):
        data.load_case(folder(supplies=SMALLEST["supplies"].replace("40,6", "lots,6")))
    with pytest.raises(InputError, match="Did you mean 'penalty'"):
        data.load_case(folder(supplies=SMALLEST["supplies"].replace("penalty", "penality")))


@pytest.mark.parametrize(
    "patients",
    [
        CLASSES["patients"],
        "day,Class,B,A\nD2,ward,2,15\nD1,ward,1,9\nD1,icu,0,1\nD2,icu,0,5\n",
        "hospital,day,ward,icu,total\nA,D1,9,1,10\nA,D2,15,5,20\nB,D1,1,0,1\nB,D2,2,0,2\n",
        "class,hospital,day,patients\nward,A,1,9\nward,A,2,15\nward,B,1,1\nward,B,2,2\n"
        "icu,A,1,1\nicu,A,2,5\nicu,B,1,0\nicu,B,2,0\n",
    ],
)
def test_classes_in_every_layout(folder, patients):
    problem = epistock.problem(folder(**CLASSES | {"patients": patients}), scenarios="nominal")
    assert problem.scenarios.patients.tolist() == [[[10, 20], [1, 2]]]
    assert problem.scenarios.demand(problem.instance, 0).tolist() == [[[14, 40], [1, 2]]]
    assert problem.scenarios.demand(problem.instance, 1).tolist() == [[[2, 10], [0, 0]]]


@pytest.mark.parametrize(
    ("tables", "fault"),
    [
        ({"usage": CLASSES["usage"]}, "no column 'class'"),
        (CLASSES | {"usage": "supply,icu\nmasks,5\ngowns,2\n"}, "nothing for class 'ward'"),
        (
            {"patients": CLASSES["patients"].replace("B,icu,0,0\n", "")},
            "nothing for class 'icu', hospital 'B'",
        ),
        ({"settings": "setting,value\nscenario,5\n"}, "row 2: Unknown setting 'scenario'. Did you mean"),
        ({"settings": "setting,value\nscenarios,0\n"}, "row 2: scenarios must be a whole number"),
        ({"settings": "setting,value\nscenarios,mine\n"}, "'mine', but the case has no such file"),
        ({"settings": "setting,value\nuncertainty,wave:sise=1\n"}, "row 2: .*Did you mean 'size'"),
        ({"settings": "setting,value\npenalty,linear\npenalty,cubic\n"}, "row 3: 'penalty' appears twice"),
    ],
)
def test_faults(folder, tables, fault):
    with pytest.raises(InputError, match=fault):
        data.load_case(folder(**tables))


def test_settings_are_defaults_that_flags_override(folder):
    case = folder(
        settings="Setting,Value\nScenarios,3\nuncertainty,wave:size=0.2,timing=1\npenalty,Quadratic\n"
    )
    problem = epistock.problem(case)
    assert len(problem.scenarios) == 3
    assert problem.scenarios.recipe["uncertainty"].startswith("wave:size=0.2,timing=1,")
    assert [penalty.name for penalty in problem.penalties] == ["quadratic"] * 2
    problem = epistock.problem(case, scenarios=2, band=0.3, penalty={"gowns": "linear"})
    assert problem.scenarios.recipe == {"count": 2, "seed": 0, "band": 0.3}
    assert [penalty.name for penalty in problem.penalties] == ["quadratic", "linear"]


def test_the_cases_own_scenarios(folder, caplog):
    case = data.load_case(folder(settings="setting,value\nscenarios,Mine\n", mine=SCENARIOS))
    assert epistock.problem(case).scenario_names == ("low", "high")
    assert not caplog.messages
    epistock.problem(case, seed=3)
    assert "seed has no effect" in caplog.text
    assert len(epistock.problem(case, uncertainty="wave").scenarios) == 20
    assert "table 'mine.csv' is not used" in caplog.text


@pytest.mark.parametrize(
    ("given", "is_idle"), [({"scenarios": "nominal"}, True), ({"band": 0}, True), ({}, False)]
)
def test_a_seed_without_effect_says_so(folder, caplog, given, is_idle):
    epistock.problem(folder(), seed=3, **given)
    assert ("seed has no effect" in caplog.text) == is_idle


def test_an_unused_table_of_scenarios_gets_a_notice(folder, caplog):
    case = folder(scenarios=SCENARIOS)
    epistock.problem(case, scenarios=case / "scenarios.csv")
    assert not caplog.messages
    epistock.problem(case)
    assert "table 'scenarios.csv' is not used" in caplog.text


@pytest.mark.parametrize("name", ["copy", "copy.xlsx"])
def test_classes_settings_and_scenarios_read_back(folder, tmp_path, name):
    settings = "setting,value\ncurrency,€\nscenarios,mine.csv\n"
    case = data.load_case(folder(**CLASSES, settings=settings, mine=SCENARIOS))
    data.write_case(case, tmp_path / name)
    copy = data.load_case(tmp_path / name)
    assert same_data(copy, case.replace(settings={"currency": "€", "scenarios": "mine"}))
    assert copy.units == case.units
    assert np.array_equal(copy.own_scenarios.class_patients, case.own_scenarios.class_patients)
    assert "prices" not in data.case_to_tables(case)


def test_scenario_files_with_classes_and_prices(folder, tmp_path):
    case, random = data.load_case(folder(**CLASSES)), np.random.default_rng(0).random
    written = epistock.Scenarios.of(case, random((3, 2, 2, 2)), prices=random((3, 2, 2)))
    data.write_scenarios(written, case, tmp_path / "s.csv")
    found = data.read_scenarios(tmp_path / "s.csv", case)
    assert np.array_equal(found.class_patients, written.class_patients)
    assert np.array_equal(found.prices, written.prices)
    plain = case.replace(classes=(), usage=None, class_patients=None)
    shuffled = pd.read_csv(tmp_path / "s.csv").sort_values(["scenario", "class"])
    np.testing.assert_allclose(data.read_scenarios(shuffled, plain).patients, written.patients)
