import json

import pandas as pd
import pytest

import epistock
from support import random_problem, small_case, solve


@pytest.fixture(scope="module")
def contested():
    """Two hospitals need 10 each, and 14 can be bought."""
    return solve(
        small_case(2, storage_limit=0, purchase_limits=14, penalties=[[20], [40]]), scenarios="nominal"
    )


def buying(result, *amounts):
    return result.deliveries.assign(purchased=amounts, donated=0.0, from_stock=0.0)


@pytest.mark.parametrize(
    "arguments", [{}, {"penalty": "quadratic"}, {"penalty": "piecewise:1,2,4:0.1,0.3"}, {"smoothing": 0.5}]
)
@pytest.mark.parametrize("seed", range(3))
def test_proposition_3(seed, arguments):
    result = solve(random_problem(seed, **arguments))
    study = epistock.equilibrium(result)
    assert study.is_equilibrium
    assert study.max_gain <= study.max_gain_bound <= 2e-6 * max(1, result.objective)


def test_it_catches_a_dispatch_that_is_no_equilibrium(contested):
    # Three are left unbought. H1 could use one of them, saving 20 - 5, and H2 all three, saving 40 - 5 each.
    study = epistock.equilibrium(contested, buying(contested, 9, 2))
    assert not study.is_equilibrium
    assert study.best_responses["gain"].tolist() == pytest.approx([15, 105])
    assert "H2 could lower its expected cost by 105.00" in repr(study)


def test_an_equilibrium_need_not_be_the_optimum(contested):
    # H2 would gain more from H1's masks than H1 does, but cannot take them.
    assert epistock.equilibrium(contested, buying(contested, 10, 4)).is_equilibrium


def test_it_catches_stock_used_on_the_wrong_day():
    result = solve(small_case(days=2, prices=[[5, 9]], storage_limit=10), scenarios="nominal")
    wrong = result.deliveries.assign(purchased=[0, 10], from_stock=[10, 0])
    assert epistock.equilibrium(result, wrong).max_gain == pytest.approx(40)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.assign(purchased=10), "purchases for masks, D1 come to 20, above 14"),
        (lambda table: table.assign(from_stock=1), "withdrawals from stock for H1, masks"),
        (lambda table: table.assign(donated=[0, -1]), "data row 2, donated"),
        (lambda table: table.assign(hospital=["H1", "H9"]), "Unknown hospital 'H9'"),
        (lambda table: table.drop(columns="day"), "no column 'day'"),
        (lambda table: pd.concat([table, table]), "listed twice"),
        (lambda table: "absent.csv", "Cannot read the deliveries"),
    ],
)
def test_bad_deliveries(contested, spoil, message):
    with pytest.raises(epistock.InputError, match=message):
        epistock.equilibrium(contested, spoil(buying(contested, 4, 10)))


def test_the_command_checks_a_saved_dispatch(cli, contested, tmp_path):
    epistock.data.write_case(contested.problem.instance, tmp_path / "case")
    epistock.data.write_table(contested.storage, tmp_path / "storage.csv")
    epistock.data.write_table(buying(contested, 9, 2), tmp_path / "deliveries.csv", index=False)
    command = "explain", tmp_path / "case", "--scenarios", "nominal", "--json"
    assert json.loads(cli(*command)[1])["is_equilibrium"] is True
    own = "--plan", tmp_path / "storage.csv", "--deliveries", tmp_path / "deliveries.csv"
    found = json.loads(cli(*command, *own, "--only", "equilibrium")[1])
    assert (found["is_equilibrium"], found["max_gain"]) == (False, pytest.approx(105))
    assert cli(*command, *own)[0] == 2


@pytest.mark.parametrize(
    ("arguments", "message"), [({"risk": "cvar:0.5:1"}, "expected cost"), ({"budget": 5}, "or a budget")]
)
def test_only_the_papers_model_has_an_equilibrium_or_an_svi(arguments, message):
    with pytest.raises(epistock.InputError, match=message):
        epistock.equilibrium(solve(small_case(), scenarios=2, **arguments))
    with pytest.raises(epistock.InputError, match=message):
        epistock.SVI(epistock.problem(small_case(), scenarios=2, smoothing=1, **arguments))
