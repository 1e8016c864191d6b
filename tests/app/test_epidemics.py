"""From a published table to a plan, and the command that writes and reduces scenarios."""

import numpy as np
import pytest

import epistock
from epistock import data
from epistock.cli import main
from support import small_case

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
