"""Scenario files and plans."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from epistock import data
from epistock.data.medical.tidy_scenarios import read_tidy_scenarios
from epistock.model.errors import InputError
from epistock.model.medical.scenarios import Scenarios

TWENTY = Path(__file__).parents[2] / "scenarios-20.csv"


@pytest.fixture
def frame():
    """Three scenarios, with the probabilities 0.2, 0.3 and 0.5."""
    rows = pd.read_csv(TWENTY, nrows=21)
    rows.insert(1, "probability", np.repeat([0.2, 0.3, 0.5], 7))
    return rows.astype(object)


@pytest.fixture
def read(tmp_path, original):
    def save_and_read(frame, **saving):
        frame.to_csv(tmp_path / "s.csv", **{"index": False, **saving})
        return data.read_scenarios(tmp_path / "s.csv", original)

    return save_and_read


def test_the_reference_file(original):
    scenarios = data.read_scenarios(TWENTY, original)
    assert scenarios.names == tuple(map(str, range(1, 21)))
    np.testing.assert_allclose(scenarios.probability, 0.05)
    assert (scenarios.patients.reshape(140, 14) == pd.read_csv(TWENTY).iloc[:, 2:]).all(axis=None)
    assert read_tidy_scenarios(TWENTY, original, data.ReadOptions()) is not None


def melted(frame):
    return frame.melt(["scenario", "probability", "hospital"], var_name="day", value_name="patients")


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0),
        lambda frame: frame.rename(columns=str.upper),
        melted,
        lambda frame: (
            melted(frame)
            .pivot(index=["scenario", "probability", "day"], columns="hospital", values="patients")
            .reset_index()
        ),
        lambda frame: frame.assign(probability=np.repeat(["20%", "30,0 %", "1/2"], 7)),
        lambda frame: frame.assign(probability=frame.probability.where(frame.hospital == "H1")),
    ],
)
@pytest.mark.parametrize("saving", [{}, {"sep": ";", "encoding": "utf-16", "index": True}, None])
def test_forms_of_a_scenario_file(frame, read, original, change, saving):
    found = data.read_scenarios(change(frame), original) if saving is None else read(change(frame), **saving)
    order = np.argsort(found.names)
    np.testing.assert_allclose(found.probability[order], [0.2, 0.3, 0.5])
    assert (found.patients[order].reshape(21, 14) == frame.iloc[:, 3:]).all(axis=None)
    assert found.prices is None


@pytest.mark.parametrize(
    ("row", "column", "value", "fault"),
    [
        (
            9,
            "probability",
            0.4,
            "row 11, column 'probability': scenario '2' has two probabilities, 0.4 here and 0.3",
        ),
        (slice(0, 6), "probability", "", "scenario '1' has no probability"),
        (slice(0, 6), "probability", 0.1, "sum to 0.9"),
        (slice(0, 6), "probability", 20, "the probability '20' is above 1"),
        (slice(0, 6), "probability", "inf", "the probability 'inf' is above 1"),
        (9, "hospital", "H1", "row 11, column 'scenario': '2', 'H1' appears twice, first in row 9"),
        (9, "hospital", "Total", "row 11, column 'hospital': 'Total' looks like a total"),
        (9, "hospital", "H9", "nothing for scenario '2', hospital 'H3'"),
        (9, "scenario", "", "row 11, column 'scenario': the scenario is empty"),
        (slice(7, 13), "scenario", 1, "appears twice"),
        (slice(14, 20), "scenario", "Total", "looks like a total"),
        (9, "D3", "nan", "row 11, column 'D3': 'nan' is not a number"),
        (9, "D3", -1, "row 11, column 'D3': '-1' is negative"),
    ],
)
def test_faults_in_a_scenario_file(frame, read, row, column, value, fault):
    frame.loc[row, column] = value
    with pytest.raises(InputError) as caught:
        read(frame)
    assert fault in str(caught.value)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda frame: frame.rename(columns={"probability": "probabilty"}), "Did you mean 'probability'"),
        (lambda frame: frame.rename(columns={"probability": "weight"}), "unknown day 'weight'"),
        (lambda frame: melted(frame).rename(columns={"probability": "p"}), "Found: 'p', 'patients'"),
        (lambda frame: melted(frame).drop(index=0), "scenario '1', hospital 'H1', day 'D1'"),
        (lambda frame: frame.drop(columns="D7"), "nothing for day 'D7'"),
        (lambda frame: frame.drop(columns="scenario"), "no column 'scenario'"),
    ],
)
def test_faults_in_the_columns(frame, read, change, fault):
    with pytest.raises(InputError, match=fault):
        read(change(frame))


def test_thousands_points_are_not_taken_for_decimals(frame, read):
    grouped = frame.drop(columns="probability").map(
        lambda x: x if isinstance(x, str) else f"{x:,}".replace(",", ".")
    )
    with pytest.raises(InputError, match=r"'1\.093' is ambiguous"):
        read(grouped)


def test_scenarios_above_a_misplaced_header_are_not_dropped(tmp_path, original):
    header, *lines = TWENTY.read_text().splitlines()
    (tmp_path / "s.csv").write_text("\n".join([*lines[:7], header, *lines[7:]]))
    with pytest.raises(InputError, match="the header is below it, in row 8"):
        data.read_scenarios(tmp_path / "s.csv", original)


def test_prices_by_scenario(frame, read, original):
    rows = [{"scenario": k, "supply": "tests", **dict.fromkeys(original.days, 10 * k)} for k in (1, 2, 3)]
    prices = read(pd.concat([frame, pd.DataFrame(rows)])).prices
    assert prices[:, 1, 0].tolist() == [10, 20, 30]
    assert (prices[:, 0] == original.prices[0]).all()
    with pytest.raises(InputError, match="nothing for scenario '3'"):
        read(pd.concat([frame, pd.DataFrame(rows[:2])]))
    with pytest.raises(InputError, match="fill in either the hospital"):
        read(frame.assign(supply="tests"))


@pytest.mark.parametrize("name", ["s.csv", "s.xlsx"])
@pytest.mark.parametrize("has_prices", [False, True])
def test_scenarios_read_back_exactly(tmp_path, original, name, has_prices):
    random = np.random.default_rng(0).random
    prices = random((3, 7, 14)) if has_prices else None
    written = Scenarios.of(original, random((3, 7, 14)), [0, 0.25, 0.75], prices, ["007", "NA", "=1+1"])
    data.write_scenarios(written, original, tmp_path / name)
    found = data.read_scenarios(tmp_path / name, original)
    for field in ("names", "probability", "patients", "prices"):
        np.testing.assert_array_equal(getattr(found, field), getattr(written, field))


def test_forms_of_a_plan(tmp_path, original):
    plan = original.table("reserve_prices") / 8
    plan.T.to_csv(tmp_path / "plan.csv", sep=";", decimal=",")
    data.write_workbook({"summary": plan * 2, "storage": plan}, tmp_path / "result.xlsx")
    for source in (
        tmp_path / "plan.csv",
        tmp_path / "result.xlsx",
        plan.iloc[::-1, ::-1],
        plan.reset_index(),
        plan.stack(),
        plan.stack().reset_index(),
        plan.to_dict(),
        plan.T.to_dict(),
        plan.to_numpy(),
    ):
        np.testing.assert_array_equal(data.read_plan(source, original), original.reserve_prices / 8)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda plan: plan.drop(index="H2"), "nothing for hospital 'H2'"),
        (lambda plan: plan.replace(300, np.nan), "row 1, column 'disinfectant': the cell is empty"),
        (lambda plan: plan > 0, "'TRUE' is not a number"),
        (lambda plan: -plan.to_numpy(), "the value is -400"),
        (lambda plan: plan.to_numpy()[1:], "must have the shape"),
        (lambda plan: "no-such-plan.csv", "no such file"),
    ],
)
def test_faults_in_a_plan(original, change, fault):
    with pytest.raises(InputError, match=fault):
        data.read_plan(change(original.table("capacities")), original)


def test_a_plan_may_be_a_rounding_error_below_zero(tmp_path, original):
    plan = original.table("capacities")
    plan.iloc[0, 0] = -1e-9
    plan.to_csv(tmp_path / "plan.csv")
    for source in (tmp_path / "plan.csv", plan, plan.to_dict(), plan.to_numpy()):
        assert data.read_plan(source, original)[0, 0] == 0
    plan.iloc[0, 0] = -1e-3
    with pytest.raises(InputError, match="negative"):
        data.read_plan(plan, original)


@pytest.mark.parametrize("third", [0.3, 0.33, "0,3333", "33.3%", "33 %"])
def test_rounded_probabilities_are_rescaled(frame, read, caplog, third):
    np.testing.assert_allclose(read(frame.assign(probability=third)).probability, 1 / 3)
    assert "rescaled" in caplog.text


@pytest.mark.parametrize("third", [0.32, "0.300", "33.1%"])
def test_rounding_must_explain_the_sum(frame, read, third):
    with pytest.raises(InputError, match="not 1"):
        read(frame.assign(probability=third))
