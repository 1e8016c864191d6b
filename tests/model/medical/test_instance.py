import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import epistock
from epistock import InputError, Scenarios
from support import small_case


def test_changes_are_joined_by_label():
    case = epistock.load("wuhan")
    changed = case.replace(
        purchase_limits={"drugs": 13000},
        capacities=pd.DataFrame({"tests": {"H7": 1, "H1": 2}}),
        penalties={"H2": {"drugs": 5}},
        kinds={"drugs": "backlog"},
    )
    assert changed.table("purchase_limits")["D9"].tolist()[:2] == [13000, 5700]
    assert changed.table("capacities")["tests"].tolist() == [2, 400, 400, 400, 400, 400, 1]
    assert changed.table("penalties")["drugs"].tolist()[:3] == [102000, 5, 102000]
    assert changed.kinds[:2] == ("backlog", "consumable")
    assert case.table("purchase_limits").loc["drugs", "D9"] == 10000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"patients": {"H2": -1}}, "patients, hospital 'H2', day 'D1': the value is -1"),
        ({"prices": np.nan}, "prices, supply 'masks', day 'D1': the value is missing"),
        ({"penalties": np.inf}, "penalties, hospital 'H1'"),
        ({"storage_limits": 1}, "Did you mean 'storage_limit'"),
        ({"storage_limit": {"mask": 1}}, "Did you mean 'masks'"),
        ({"patients": [1, 2, 3]}, r"shape \(2, 1\)"),
        ({"kinds": ["durable"]}, "Unknown kind 'durable'"),
        ({"hospitals": ["A", "A"]}, "'A' appears twice"),
    ],
)
def test_bad_data_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        small_case(2).replace(**changes)


@given(seed=st.integers(0, 2**40), count=st.integers(1, 30), band=st.floats(0, 1))
def test_a_drawn_scenario_lies_in_the_band_and_does_not_depend_on_the_count(seed, count, band):
    case = small_case(2, 3)
    few, many = (Scenarios.sample(case, n, seed, band) for n in (count, count + 7))
    assert np.array_equal(few.patients, many.patients[:count])
    assert np.abs(many.patients - 10).max() <= 10 * band + 1e-12


def test_draws_are_uniform_and_follow_the_seed():
    drawn = Scenarios.sample(small_case(), 4000, band=0.5).patients
    assert np.quantile(drawn, [0.1, 0.5, 0.9]) == pytest.approx([6, 10, 14], abs=0.25)
    assert not np.array_equal(drawn, Scenarios.sample(small_case(), 4000, seed=1, band=0.5).patients)


def test_only_rounding_of_probabilities_is_forgiven():
    patients = np.ones((9, 1, 1))
    assert Scenarios.of(small_case(), patients, [0.111111] * 9).probability.sum() == pytest.approx(
        1, abs=1e-15
    )
    with pytest.raises(InputError, match=r"sum to 0\.999, not 1"):
        Scenarios.of(small_case(), patients, [0.111] * 9)


def test_scenarios_of_another_case_are_refused():
    with pytest.raises(InputError, match="made for other hospitals"):
        epistock.problem("wuhan", scenarios=Scenarios.nominal(small_case()))


def test_a_label_of_two_axes_is_not_guessed():
    case = small_case(2, 2).replace(hospitals=["1", "2"], days=["1", "2"])
    with pytest.raises(InputError, match="could be a hospital or a day"):
        case.replace(patients={"2": 0})
