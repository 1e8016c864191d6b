"""Tables of patients as they are published, and forecast hubs' files."""

import numpy as np
import pandas as pd
import pytest

import epistock
from epistock.data.medical.published import occupancy, read_published
from epistock.model.errors import InputError
from support import small_case

REGIONS = """data,stato,codice,regione,lat,reparto,intensiva,totale
2020-02-24T18:00:00,ITA,06,Nord,45.1,10,1,11
2020-02-24T18:00:00,ITA,07,Sud,40.2,4,0,4
2020-02-25T18:00:00,ITA,06,Nord,45.1,20,3,23
2020-02-25T18:00:00,ITA,07,Sud,40.2,5,2,7
2020-02-26T17:00:00,ITA,06,Nord,45.1,30,6,36
2020-02-26T17:00:00,ITA,07,Sud,40.2,6,4,10
"""
BY_CLASS = [[[10, 20, 30], [4, 5, 6]], [[1, 3, 6], [0, 2, 4]]]
COLUMNS = {"hospital": "codice", "patients:ward": "reparto", "patients:icu": "Intensiva"}
WEEKS = ["2022-11-19", "2022-11-26"]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "patients.csv").write_text(text, encoding="utf-8")
        return tmp_path / "patients.csv"

    return save


def hub(kind, values, **columns):
    """A hub's table from {(location, id): a value for each week}."""
    rows = [
        (*key, week, value) for key, path in values.items() for week, value in zip(WEEKS, path, strict=True)
    ]
    frame = pd.DataFrame(rows, columns=["location", "output_type_id", "target_end_date", "value"])
    return frame.assign(
        **{"output_type": kind, "target": "wk inc flu hosp", "reference_date": WEEKS[0], **columns}
    )


QUANTILES = hub("quantile", {(place, q): [100 * q, 200 * q] for place in ("06", "12") for q in (0, 0.5, 1)})


def test_roles_are_told_from_the_table(saved, caplog):
    found = read_published(saved(REGIONS))
    assert (found.hospitals, found.classes) == (["Nord", "Sud"], ["reparto", "intensiva"])
    assert found.days == ["2020-02-24", "2020-02-25", "2020-02-26"]
    assert found.patients.tolist() == [BY_CLASS]
    assert "Left out the columns 'stato', 'codice', 'lat', 'totale'" in caplog.text


@pytest.mark.parametrize("name", ["case", "case.xlsx"])
def test_init_writes_a_case_with_marked_assumptions(saved, tmp_path, name):
    epistock.init(tmp_path / name, patients=saved(REGIONS), column=COLUMNS)
    case = epistock.load(tmp_path / name)
    assert (case.hospitals, case.classes) == (("06", "07"), ("ward", "icu"))
    assert case.class_patients.tolist() == BY_CLASS
    assert case.table("usage").loc["ventilators"].tolist() == [0, 0.7]
    assert "uncertainty" in epistock.problem(case).scenarios.recipe
    assert name != "case" or "ASSUMPTION" in (tmp_path / "case" / "supplies.csv").read_text()


def test_a_census_of_one_hospital_with_empty_ends(saved, caplog):
    text = ",day,census_ward,census_icu\n0,-2,,\n1,-1,3.0,1.0\n2,0,6.0,2.0\n3,1,9.0,NA\n"
    found = read_published(saved(text))
    assert (found.days, found.classes) == (["-1", "0"], ["ward", "icu"])
    assert found.patients.tolist() == [[[[3, 6]], [[1, 2]]]]
    assert "left out '-2', '1'" in caplog.text


@pytest.mark.parametrize(
    ("old", "new"),
    [("ITA,06,Nord,45.1,20", "ita,06,Nord,NaN,20"), ("30,6,36", "\uff13\uff10,6,36"), ("\n", "\r\n")],
)
def test_roles_do_not_depend_on_spelling(saved, old, new):
    assert read_published(saved(REGIONS.replace(old, new))).patients.tolist() == [BY_CLASS]


def test_row_numbers_may_stand_in_any_column(saved):
    found = read_published(saved("day,census,\n1,5,0.0\n2,6,1.0\n3,7,2.0\n4,8,3.0\n"))
    assert found.patients.ravel().tolist() == [5, 6, 7, 8]


def test_a_table_without_numbers(saved):
    with pytest.raises(InputError, match="which column holds the patients"):
        read_published(saved("day,state\n1,calm\n2,busy\n"))


def test_a_wide_table_and_a_national_total(saved):
    found = read_published(saved("Land,Tag 1,Tag 2\nA,1,2\nB,3,4\nBund,9,12\nC,5,6\n"))
    assert found.hospitals == ["A", "B", "C"]
    assert found.patients.tolist() == [[[[1, 2], [3, 4], [5, 6]]]]


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("20,3,23", "20,-3,17", "row 4, column 'intensiva': '-3' is negative"),
        (
            "20,3,23",
            "20,,20",
            "row 4, column 'intensiva': here, '06', class 'icu', has no number for '2020-02-25'",
        ),
        (
            "2020-02-25T18:00:00,ITA,07,Sud,40.2,5,2,7\n",
            "",
            "row 3, column 'reparto': next to this row, '07'",
        ),
        ("25T18:00:00,ITA,07", "24T19:00:00,ITA,07", "row 5, .* appears twice, first in row 3"),
        ("02-26", "02-27", "row 4, column 'data': days are missing between"),
        ("reparto", "repartoo", "Unknown column 'reparto'"),
    ],
)
def test_faults_name_their_row(saved, old, new, fault):
    with pytest.raises(InputError, match=fault) as caught:
        read_published(saved(REGIONS.replace(old, new)), COLUMNS)
    assert "\n" not in str(caught.value)


def test_a_choice_is_left_to_the_user(saved):
    with pytest.raises(InputError, match=r"--column patients=NAME.*'reparto', 'intensiva', 'totale'"):
        read_published(saved(REGIONS.replace(",36", ",99")))
    with pytest.raises(InputError, match="Did you mean 'hospital'"):
        read_published(saved(REGIONS), {"hospitl": "regione"})
    with pytest.raises(InputError, match="Give --patients"):
        epistock.problem(stay=3)


def test_admissions_become_beds():
    assert occupancy(np.array([10.0, 0, 0, 4]), 2.5, 1).tolist() == [10, 10, 5, 4]
    # Ten a day for a week, and then none: with a stay of 3 days, the second week starts with 20, 10, 0 beds.
    np.testing.assert_allclose(occupancy(np.array([70.0, 0]), 3, 7), [30, 30 / 7])


def test_samples_with_shared_ids_stay_together():
    samples = hub(
        "sample", {("06", "a"): [1, 2], ("06", "b"): [5, 6], ("12", "b"): [0, 0], ("12", "a"): [8, 9]}
    )
    others = [
        QUANTILES,
        samples.assign(reference_date="2022-10-01", value=0),
        samples.assign(location="US")[:4],
    ]
    found = read_published(pd.concat([samples, *others], ignore_index=True))
    assert (found.hospitals, found.period_days) == (["06", "12"], 7)
    assert found.patients[:, 0].tolist() == [[[1, 2], [8, 9]], [[5, 6], [0, 0]]]


def test_samples_with_ids_of_their_own_are_paired_by_rank():
    paths = {(place, f"{place}-{n}"): [n, 2 * n] for place in ("06", "12") for n in range(400)}
    found = read_published(hub("sample", paths)).patients[:, 0]
    assert (np.arange(400) == np.sort(found[:, :, 0], axis=0).T).all()
    assert (found[..., 1] == 2 * found[..., 0]).all()
    assert np.corrcoef(found[:, :, 0].T)[0, 1] == pytest.approx(0.58, abs=0.08)  # 6/pi asin(0.6/2)


def test_quantiles_keep_their_rank_across_weeks():
    found = read_published(QUANTILES, count=2000).patients[:, 0]
    np.testing.assert_allclose(found[..., 1], 2 * found[..., 0])
    np.testing.assert_allclose(np.quantile(found[:, 0, 0], [0.1, 0.5, 0.9]), [10, 50, 90], atol=3)
    assert np.corrcoef(found[:, :, 0].T)[0, 1] == pytest.approx(0.58, abs=0.04)
    assert np.array_equal(read_published(QUANTILES, count=5).patients[:, 0], found[:5])


def test_a_forecast_becomes_the_cases_own_scenarios(tmp_path):
    epistock.init(tmp_path / "flu", patients=QUANTILES, stay=7)
    own = epistock.problem(tmp_path / "flu").scenarios
    again = epistock.problem(tmp_path / "flu", patients=QUANTILES, stay=7).scenarios
    assert len(own) == 100
    np.testing.assert_allclose(own.patients, again.patients, atol=0.0051)


def test_models_are_not_mixed():
    with pytest.raises(InputError, match="row 13: the file mixes the model_ids 'a', 'b'"):
        read_published(pd.concat([QUANTILES.assign(model_id=name) for name in "ab"], ignore_index=True))


def test_patients_for_an_existing_case(saved, caplog):
    case, totals = small_case(hospitals=1, days=2).replace(hospitals=["Sud"]), {"patients": "totale"}
    given = epistock.problem(case, patients=saved(REGIONS), column=totals)
    assert given.scenarios.patients.tolist() == [[[4, 7]]]
    assert "2020-02-24 to 2020-02-25 stand for D1 to D2" in caplog.text
    dated = case.replace(days=["25/02/2020", "26/02/2020"])
    around = epistock.problem(dated, patients=saved(REGIONS), scenarios=3, band=0)
    assert around.scenarios.patients.tolist() == [[[7, 10]]] * 3
    with pytest.raises(InputError, match="does not cover"):
        epistock.problem(case.replace(days=["2020-02-26", "2020-02-27"]), patients=saved(REGIONS))
    with pytest.raises(InputError, match="nothing for the case's hospital 'H1', 'H2'"):
        epistock.problem(small_case(2), patients=saved(REGIONS))
