"""Wave scenarios, patient classes and scenario reduction."""

from dataclasses import replace

import numpy as np
import pytest

import epistock
from epistock import Scenarios
from epistock.benchmarks import epidemic
from epistock.model.medical.reduction import medical_distances
from epistock.model.two_stage.selection import fast_forward
from support import small_case

STILL = {"size": 0, "timing": 0, "local": 0, "noise": 0}


def waves(case, count, seed=0, **parameters):
    text = ",".join(f"{name}={value}" for name, value in parameters.items())
    return Scenarios.sample(case, count, seed, uncertainty=f"wave:{text}")


@pytest.fixture
def classed():
    """One hospital whose ICU share grows from 10% to 50%. A ward patient uses 1 mask, and one in the ICU 5."""
    by_class = [[[9, 5]], [[1, 5]]]
    return small_case(days=2, classes=["ward", "icu"], usage=[[1, 5]], class_patients=by_class)


def test_a_wave_depends_only_on_its_number_and_the_seed():
    case = small_case(3, 5, patients=np.arange(15).reshape(3, 5))
    many = waves(case, 30, chance=0.5).patients
    assert np.array_equal(waves(case, 7, chance=0.5).patients, many[:7])
    assert not np.array_equal(waves(case, 30, 1, chance=0.5).patients, many)
    reordered = case.replace(hospitals=case.hospitals[::-1], patients=case.patients[::-1])
    assert np.array_equal(waves(reordered, 30, chance=0.5).patients[:, ::-1], many)


def test_size_and_chance_mean_what_they_say():
    totals = waves(small_case(2, 3), 4000, **{**STILL, "size": 0.5, "chance": 0.3}).patients.sum(axis=(1, 2))
    assert (totals > 0).mean() == pytest.approx(0.3, abs=0.02)
    assert np.log(totals[totals > 0] / 60).std() == pytest.approx(0.5, abs=0.03)
    assert np.median(totals[totals > 0]) == pytest.approx(60, rel=0.05)


@pytest.mark.parametrize("period", [1, 7])
def test_timing_is_in_days(period):
    time = np.arange(81)
    case = small_case(1, 81, patients=[np.exp(-(((time - 40) / 3) ** 2))], period_days=period)
    curves = waves(case, 2000, **{**STILL, "timing": 7}).patients[:, 0]
    assert period * (curves @ time / curves.sum(axis=1)).std() == pytest.approx(7, rel=0.05)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("waves", "Did you mean 'wave'"),
        ("wave:sise=1", "Did you mean 'size'"),
        ("wave:chance=2", "at most 1"),
        ("wave:size=nan", "must be a number"),
        ("wave:0.5", "as in wave:size"),
        ("wave:size=1,size=2", "twice"),
        ("band:0.2", "--band"),
    ],
)
def test_a_bad_uncertainty_is_explained(text, fault):
    with pytest.raises(epistock.InputError, match=fault):
        epistock.problem(uncertainty=text)


def test_the_benchmark_draws_what_it_always_drew():
    assert epidemic()[1].patients.sum() == 1_567_218
    assert epidemic(1, 9, 30, 7, 1)[1].patients.sum() == 158_737


def test_demand_is_usage_times_patients_by_class(classed):
    assert classed.patients.tolist() == [[10, 10]]
    assert Scenarios.nominal(classed).demand(classed, 0).tolist() == [[[14, 30]]]
    given = Scenarios.of(classed, [[[[2, 0]], [[0, 2]]], [[[4, 0]], [[0, 0]]]])
    assert given.patients.tolist() == [[[2, 2]], [[4, 0]]]
    assert given.mean().demand(classed, 0).tolist() == [[[3, 5]]]
    assert given.select([1]).demand(classed, 0).tolist() == [[[4, 0]]]
    with pytest.raises(epistock.InputError, match="made for the classes ward, icu"):
        given.demand(classed.replace(classes=("icu", "ward")), 0)


def test_totals_are_split_in_the_nominal_shares(classed):
    twice = [[[28, 60]]]
    np.testing.assert_allclose(Scenarios.of(classed, [[[20, 20]]]).demand(classed, 0), twice)
    for changed in (classed.replace(patients=20), classed.replace(demand_per_patient=4.4)):
        np.testing.assert_allclose(Scenarios.nominal(changed).demand(changed, 0), twice)


def test_the_scenarios_are_described_in_one_sentence():
    given = Scenarios.of(small_case(days=2), [[[5, 5]], [[15, 15]]], origin="made up")
    assert given.describe(small_case(days=2)) == (
        "The 2 scenarios are made up, and their total demand ranges from 10 to 30 patient-days "
        "(-50.0% to +50.0% of the mean)."
    )


def test_fast_forward_selection_by_hand():
    points = np.array([0.0, 1, 2, 10, 11])
    kept, probability = fast_forward(np.abs(points - points[:, None]), np.array([1, 3, 2, 1, 3]) / 10, 2)
    assert kept.tolist() == [2, 4]
    np.testing.assert_allclose(probability, [0.6, 0.4])


def test_reduction_keeps_equal_scenarios_apart_and_sees_prices():
    case = small_case()
    same = Scenarios.of(case, np.full((4, 1, 1), 10))
    for distance in medical_distances(same, case):
        assert fast_forward(distance, same.probability, 3)[1].tolist() == [0.5, 0.25, 0.25]
    priced = replace(same, prices=np.array([1.0, 1, 1, 9]).reshape(4, 1, 1))
    kept, probability = fast_forward(next(medical_distances(priced, case)), same.probability, 2)
    assert (kept.tolist(), probability.tolist()) == ([0, 3], [0.75, 0.25])
