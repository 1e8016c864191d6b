"""The bundled cases hold the paper's figures."""

import numpy as np
import pytest

from epistock import data
from epistock.data.medical.case_reading import same_data
from epistock.model.errors import InputError


def test_wuhan_is_in_plain_cny(original):
    assert original.shape == (7, 7, 14)
    assert original.days == tuple(f"D{t}" for t in range(1, 15))
    assert original.table("patients").loc["H6", "D10"] == 977
    assert original.table("prices").loc["drugs", "D1"] == 2550
    assert list(original.penalties[0] / 100) == [1020, 1, 60, 6, 8000, 240, 1500]
    assert (original.table("purchase_limits").loc["protective"] == 32800).all()
    assert (original.penalty_weights == 1).all()


@pytest.mark.parametrize(
    ("name", "drugs", "tests"),
    [
        ("wuhan-case2", [1020, 1025, 1025, 1025, 1020, 1020, 1025], [1, 6, 6, 6, 1, 1, 6]),
        ("wuhan-case3", [1020, 1026, 1024, 1023, 1022, 1021, 1025], [1, 7, 5, 4, 3, 2, 6]),
    ],
)
def test_penalties_of_table_5(name, drugs, tests):
    assert (data.load_case(name).penalties[:, :2].T / 100).tolist() == [drugs, tests]


def test_ample_has_the_budgets_u7():
    case = data.load_case("wuhan-ample")
    assert list(case.storage_limit) == [3e5, 0, 9e5, 1.2e5, 1e4, 5e3, 8e3]
    assert np.isinf(case.capacities).all()


def test_backlog_weights_drugs_only():
    case = data.load_case("wuhan-backlog")
    assert case.kinds[:2] == ("backlog", "consumable")
    assert list(case.penalty_weights[0]) == [(t / 14) ** 3 for t in range(1, 15)]
    assert (case.penalty_weights[1:] == 1).all()
    assert (case.purchase_limits[0] == 13000).all()


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'wuhan-ample'"):
        data.load_case("wuhan-ampel")


def test_an_edited_folder_of_the_same_name_is_not_passed_over(editable, monkeypatch):
    editable.set("patients", 2, 2, "5")
    monkeypatch.chdir(editable.folder.rename(editable.folder.with_name("wuhan")).parent)
    with pytest.raises(InputError, match=r"Write \./wuhan"):
        data.load_case("wuhan")
    assert data.load_case("./wuhan").patients[0, 0] == 5


def test_region_lending_is_region_with_packs_levels_and_routes():
    region = data.load_case("region")
    case = data.load_case("region-lending")
    assert case.pack_size.all()
    assert case.service_level.tolist() == [0.98, 0.98, 0, 0, 0]
    assert not case.penalties[:, case.service_level > 0].any()
    assert (case.transfer_distances == case.transfer_distances.T).all()
    assert np.isfinite(case.transfer_distances).any(axis=1).tolist() == [True] * 19 + [False]  # the island
    plain = case.replace(pack_size=0, service_level=0, transfer_distances=np.inf, penalties=region.penalties)
    assert same_data(plain, region)
