import numpy as np
import pytest
from hypothesis import given, strategies as st

import epistock
from epistock.benchmarks import epidemic
from epistock.benchmarks.generator import with_hospitals


@given(st.tuples(st.integers(1, 30), st.integers(1, 16), st.integers(1, 40)), st.integers(0, 99))
def test_any_size_and_scenarios_that_do_not_depend_on_their_number(shape, seed):
    case, few = epidemic(*shape, scenarios=2, seed=seed)
    same, many = epidemic(*shape, scenarios=5, seed=seed)
    assert case.shape == shape
    assert np.array_equal(case.patients, same.patients)
    assert np.array_equal(few.patients, many.patients[:2])
    assert not np.array_equal(many.patients, epidemic(*shape, scenarios=5, seed=seed + 1)[1].patients)


def test_patients_are_correlated_across_days_and_hospitals():
    patients = np.log(epidemic(scenarios=2000)[1].patients)

    def correlation(hospital, day):
        return np.corrcoef(patients[:, 0, 6], patients[:, hospital, day])[0, 1]

    assert correlation(0, 7) > correlation(0, 13) > 0.3
    assert 0.5 < correlation(1, 6) < 0.95


def test_the_first_stage_matters():
    case, scenarios = epidemic(3, 7, 7, 10)
    settings = {"solver": "highs", "fair": False}
    best = epistock.solve(case, scenarios=scenarios, **settings)
    for_the_mean = epistock.solve(case, scenarios=scenarios.mean(), **settings)
    mean_cost = epistock.evaluate(case, for_the_mean, scenarios=scenarios, fair=False).objective
    assert mean_cost / best.objective > 592_963_556.5 / 591_682_913.6  # the same ratio on wuhan-ample


def test_a_bad_size_is_named():
    with pytest.raises(epistock.InputError, match="days must be a whole number"):
        epidemic(days=0)


def test_a_case_repeated_three_times_costs_three_times_as_much():
    larger = with_hospitals(epistock.load("wuhan"), 21)
    result = epistock.solve(larger, scenarios="nominal", fair=False)
    assert result.objective == pytest.approx(3 * 3_643_515_149, rel=1e-7)
