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
