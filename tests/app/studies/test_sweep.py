import json

import numpy as np
import pandas as pd
import pytest

import epistock
from support import REFERENCES, SCENARIOS_20, small_case, with_warehouse


def objectives(case, over, values=None, **arguments):
    study = epistock.sweep(case, over, values, **{"scenarios": "nominal", "progress": False, **arguments})
    return study.summary["objective"].to_dict()


def test_table_10_against_the_references():
    found = objectives("wuhan", "budget", ["u1", "u7"], scenarios=SCENARIOS_20)
    assert found == pytest.approx({"u1": REFERENCES["no-storage"][3], "u7": REFERENCES["ample"][3]}, rel=1e-6)


def test_the_budgets_of_ones_own_case_are_shares_of_its_need():
    found = objectives(small_case(days=2), "budget")
    assert (found["0%"], found["50%"], found["125%"]) == pytest.approx((100, 70, 40))


@pytest.mark.parametrize(
    ("over", "values", "expected"),
    [
        ("storage_limit", [0, "2.5", "2x", np.inf], {"0": 100, "2.5": 92.5, "2x": 76, "inf": 40}),
        ("prices:D2", [1], {"1": 48}),
        ("patients", ["2x", 1], {"2x": 188, "1": 4}),
        ("storage_limit", {"tight": {"masks": 1}}, {"tight": 97}),
    ],
)
def test_any_table_by_hand(over, values, expected):
    case = small_case(days=2, storage_limit=4)
    assert objectives(case, over, values, scenarios=1, band=0) == pytest.approx(expected)


def test_given_scenarios_scale_with_the_patients():
    assert objectives(small_case(), "patients", ["3x"]) == pytest.approx({"3x": 60})


def test_penalties_with_cost_and_fairness_side_by_side():
    case = small_case(2, storage_limit=0, purchase_limits=14, penalties=[[20], [40]])
    study = epistock.sweep(case, "penalty", ["linear", "quadratic"], scenarios="nominal", gap=1e-9)
    # Six are short. A line puts them all on H1; a parabola splits them 4 to 2.
    assert study.summary["objective"].tolist() == pytest.approx([70 + 120, 70 + 320 + 160])
    assert study.summary["spent"].tolist() == pytest.approx([70, 70], rel=1e-4)
    assert study.summary["spread_share"].tolist() == pytest.approx([0.6, 0.2], abs=1e-3)
    assert study.unmet_share["masks"].tolist() == pytest.approx([0.3, 0.3], abs=1e-4)


@pytest.mark.parametrize(
    ("over", "values", "arguments", "message"),
    [
        ("storage_limits", [1], {}, "Did you mean 'storage_limit'"),
        ("prices:mask", [1], {}, "Did you mean 'masks'"),
        ("prices", None, {}, "needs a list of values"),
        ("prices", [], {}, "needs a list of values"),
        ("prices", ["dear"], {}, "not 'dear'"),
        ("prices", [-1], {}, "the value is -1"),
        ("prices", [1, 1.0], {}, "both called '1'"),
        ("budget", ["u3"], {}, "Wuhan's supplies"),
        ("budget", [100], {}, "sweep over storage_limit"),
        ("money", ["2x"], {}, "a share such as 50%"),
        ("money", [5], {"budget": 5}, "cannot be set too"),
        ("risk", [1], {}, "sweep over risk_weight"),
        ("risk_weight", [1.5], {}, "at most 1"),
        ("opening_costs", [1], {}, "no warehouses"),
        ("lead_days", [1], {}, "arrive in time"),
        ("patients", [5], {}, "multiples"),
        ("seed", [1, 2], {}, "no effect"),
        ("penalty", ["cubic"], {"penalty": "linear"}, "cannot be set too"),
    ],
)
def test_bad_input(over, values, arguments, message):
    with pytest.raises(epistock.InputError, match=message):
        objectives(small_case(), over, values, **arguments)


def test_the_command_writes_what_it_prints(cli, tmp_path):
    flags = "--over", "purchase_limits:drugs", "--values", 10000, "1.3x", "--scenarios", "nominal"
    status, out, _ = cli("sweep", *flags, "--json", "--out", tmp_path)
    rows = json.loads(out)["tables"]["summary"]
    assert status == 0
    assert rows[0]["objective"] == pytest.approx(3_643_515_149, rel=1e-6)
    assert rows[1]["objective"] < rows[0]["objective"] / 2
    assert pd.read_csv(tmp_path / "summary.csv")["objective"].tolist() == pytest.approx(
        [r["objective"] for r in rows]
    )
    assert json.loads((tmp_path / "study.json").read_text())["format_version"] == 1
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_only_the_medical_model_has_budgets(cli):
    status, _, error = cli("sweep", "farmer")
    assert (status, error) == (
        2,
        "epistock: 'farmer' has no budget. Sweep it over scenarios, seed or risk_weight.\n",
    )


def test_the_weight_of_risk_by_hand():
    # One future in four has 20 patients and not 10. Stocking for it costs 20, and saves 50 there.
    case = small_case()
    scenarios = epistock.Scenarios.of(case, [[[10.0]], [[20.0]]], [0.75, 0.25])
    study = epistock.sweep(case, "risk_weight", [0, 0.1, 1], scenarios=scenarios, risk="cvar:0.5:1")
    expected = [[32.5, 32.5, 45, 32.5], [33.75, 32.5, 45, 32.5], [40, 40, 40, 40]]
    assert study.summary[["objective", "expected_cost", "cvar", "spent"]].to_numpy() == pytest.approx(
        np.array(expected)
    )
    trade_off = epistock.figures.sweep(study).axes[-1]
    assert trade_off.lines[0].get_xydata() == pytest.approx(np.array(expected)[:, 1:3])
    assert [text.get_text() for text in trade_off.texts] == ["0 to 0.1", "1"]


def test_the_farmer_trades_mean_for_safety():
    table = epistock.sweep("farmer", "risk_weight", [0, 1]).summary
    assert table["expected_cost"]["0"] == pytest.approx(-108_390)
    assert table["cvar"].tolist() == pytest.approx([-48_820, -59_950])


def test_money_as_shares_and_amounts():
    # Without a budget the warehouse opens for 3 and stocks 10. Each unit of those saves 3.5.
    study = epistock.sweep(with_warehouse(), "money", ["0%", "50%", 7, np.inf], scenarios="nominal")
    assert study.summary["money"].tolist() == pytest.approx([0, 6.5, 7, np.inf])
    assert study.summary["cvar"].tolist() == pytest.approx([50, 53 - 3.5 * 3.5, 39, 18])
    assert study.summary["warehouses"].tolist() == [0, 1, 1, 1]


@pytest.mark.parametrize(
    ("over", "value", "expected"),
    [("opening_costs:W", "20x", 50), ("stock_on_hand", 4, 12), ("warehouse_distances", "0x", 13)],
)
def test_the_planners_tables(over, value, expected):
    assert objectives(with_warehouse(), over, [value], budget=99) == pytest.approx({str(value): expected})
