import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epistock
from support import small_case

# Demand is uniform on [5, 15], stock costs 2 and a purchase 5. So a stock of x costs 2 x + (15 - x)^2 / 4.
NEWSVENDOR = {"case": small_case(), "band": 0.5, "progress": False}
OPTIMUM = 26.0


def stock(amount):
    return pd.DataFrame({"masks": [amount]}, ["H1"])


def test_the_intervals_hold_the_true_values():
    study = epistock.sampling_error(**NEWSVENDOR, plan=stock(7), scenarios=100, confidence=0.99)
    cost = study.intervals.loc["plan_cost"]
    assert study.optimum_low <= OPTIMUM <= study.optimum_high
    assert cost["low"] <= 30 <= cost["high"] < cost["low"] + 4
    assert 4 <= study.gap_high <= 6


def test_more_scenarios_narrow_the_gap():
    few, many = (epistock.sampling_error(**NEWSVENDOR, scenarios=n, replications=5) for n in (2, 200))
    assert many.gap_high < few.gap_high / 2


def test_the_intervals_are_students_on_fresh_samples():
    study = epistock.sampling_error(**NEWSVENDOR, scenarios=5, replications=4, confidence=0.9)
    samples = study.replications
    assert samples["optimum"].nunique() == 4
    assert not np.isclose(samples["plan_cost"], study.in_sample).any()
    costs, gaps = samples["plan_cost"], samples["plan_gap"]
    assert tuple(study.intervals.loc["plan_cost", ["low", "high"]]) == pytest.approx(
        stats.t.interval(0.9, 3, costs.mean(), stats.sem(costs))
    )
    assert study.gap_high == pytest.approx(stats.t.interval(0.8, 3, gaps.mean(), stats.sem(gaps))[1])
    again = epistock.solve(**NEWSVENDOR, scenarios=5, seed=int(samples["seed"][1]))
    assert again.objective == pytest.approx(samples["optimum"][1])


def test_given_scenarios_are_resampled(cli):
    status, out, _ = cli("sampling", "farmer", "--replications", 12, "--json")
    found = json.loads(out)
    assert status == 0
    assert found["optimum_low"] <= -108_390 <= found["optimum_high"]
    assert "bootstrap" in found["notes"][1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"replications": 1}, "replications must be"),
        ({"confidence": 95}, "confidence must be"),
        ({"confidence": 1}, "below 1"),
        ({"scenarios": "nominal"}, "One given scenario"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(epistock.InputError, match=message):
        epistock.sampling_error(small_case(), **arguments)


def test_a_samples_cvar_is_optimistic_and_the_limits_allow_for_it():
    # Demand is uniform from 5 to 15 and all is bought at 5, so the mean cost of the worst tenth is 72.5.
    arguments = {"scenarios": 3, "band": 0.5, "risk": "cvar:0.9:1", "replications": 30, "progress": False}
    study = epistock.sampling_error(small_case(storage_limit=0), solver="highs", **arguments)
    assert study.replications["plan_cost"].mean() < 66
    assert study.optimum_low < 72.5 < study.optimum_high
    assert study.out_of_sample == pytest.approx(72.5, abs=2)


def test_a_measure_of_ones_own_gets_no_confidence_limit():
    class Worst(epistock.RiskMeasure):
        def weights(self, costs, probability):
            return 1.0 * (np.arange(len(costs)) == costs.argmax())

    study = epistock.sampling_error("farmer", risk=Worst(), replications=2, progress=False)
    assert "no confidence limit" in study.notes[0]
    assert study.in_sample == pytest.approx(-59_950)
