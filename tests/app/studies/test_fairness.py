import numpy as np
import openpyxl
import pytest
from planner_model import random_combination

import epistock
from support import random_problem, small_case, solve


def stock_too_much(m):
    m.storage["H1", "masks"].setlb(5)


def test_two_hospitals_by_hand():
    # On the second day 14 of 20 can be had, and H2's penalty is the higher.
    case = small_case(2, 2, storage_limit=0, purchase_limits=[[20, 14]], penalties=[[20], [40]])
    study = epistock.fairness(solve(case, scenarios="nominal"))
    assert study.per_patient["masks"].tolist() == pytest.approx([0.7, 1])
    assert study.unmet_share["masks"].tolist() == pytest.approx([0.3, 0])
    assert study.by_hospital["cost_per_patient"].tolist() == pytest.approx([(14 * 5 + 6 * 20) / 20, 5])
    assert study.by_hospital["worst_day"].tolist() == ["D2", ""]
    assert (study.spread_share, study.worst_day_share) == pytest.approx((0.3, 0.6))


@pytest.mark.parametrize(("kind", "per_patient", "unmet"), [("reusable", 0.9, 0.1), ("backlog", 0.8, 0.2)])
def test_supplies_that_carry_over(kind, per_patient, unmet):
    case = small_case(days=2, kinds=[kind], storage_limit=0, purchase_limits=8)
    study = epistock.fairness(solve(case, scenarios="nominal"))
    assert (study.per_patient.iloc[0, 0], study.unmet_share.iloc[0, 0]) == pytest.approx((per_patient, unmet))


def test_the_expectation_the_worst_case_and_one_scenario():
    case = small_case(storage_limit=0, purchase_limits=10)
    scenarios = epistock.Scenarios.of(case, [[[10.0]], [[20.0]], [[1e6]]], [0.75, 0.25, 0], names="abc")
    result = solve(case, scenarios=scenarios)
    study = epistock.fairness(result)
    assert (study.worst_day_share, study.worst_case_share) == pytest.approx((2.5 / 12.5, 0.5))
    assert epistock.fairness(result, "a").worst_case_share == 0
    with pytest.raises(epistock.InputError, match="Unknown scenario 'd'"):
        epistock.fairness(result, "d")


@pytest.mark.parametrize("seed", range(6))
def test_the_hospitals_costs_add_up(seed):
    result = solve(random_problem(seed))
    table = epistock.fairness(result).by_hospital
    total = np.nansum(table["cost_per_patient"] * table["patient_days"])
    assert total + result.costs["storage"] == pytest.approx(result.objective)
    assert (table["worst_day_share"] <= table["worst_case_share"] + 1e-9).all()


def test_a_supply_may_be_called_anything(tmp_path):
    case = small_case(supplies=["=timeshare"]).replace(hospitals=["<b>"], hospital_names=["<b>"])
    study = epistock.fairness(solve(case, scenarios="nominal"))
    assert "100.0%" not in repr(study)
    assert "<th>&lt;b&gt;</th>" in study._repr_html_()
    study.save(tmp_path / "fair.xlsx")
    heading = openpyxl.load_workbook(tmp_path / "fair.xlsx")["per_patient"]["B1"]
    assert (heading.value, heading.data_type) == ("=timeshare", "s")


@pytest.mark.parametrize("study", [epistock.fairness, epistock.equilibrium, epistock.shadow_prices])
def test_a_study_of_a_result_needs_one(study):
    with pytest.raises(epistock.InputError, match="takes the result of solve"):
        study("wuhan")
    with pytest.raises(epistock.InputError, match="needs a plan"):
        study(solve(small_case(storage_limit=1), scenarios=1, customize=stock_too_much))


@pytest.mark.parametrize("seed", range(4))
def test_the_costs_add_up_with_warehouses_and_risk(seed):
    case, scenarios, *_ = random_combination(seed)
    case = case.replace(
        warehouses=["W1", "W2"],
        opening_costs=1,
        warehouse_capacities=50,
        warehouse_prices=0.1,
        warehouse_distances=np.array([[np.inf], [0.5]]) * (1 + np.arange(len(case.hospitals))),
    )
    result = solve(case, scenarios=scenarios, risk="cvar:0.5:0.5")
    assert result.open_warehouses == ["W2"]
    table = epistock.fairness(result).by_hospital
    total = np.nansum(table["cost_per_patient"] * table["patient_days"])
    assert total + result.costs["storage"] + result.costs["opening"] == pytest.approx(result.expected_cost)
