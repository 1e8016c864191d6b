"""What agencies put beside the patients: totals, strata, versions, other measures and numbered weeks."""

import io

import numpy as np
import pandas as pd
import pytest

import epistock
from epistock.cli import main
from epistock.data.medical.course import read_paths
from epistock.data.medical.published import read_published
from epistock.model.errors import InputError
from support import small_case

WARDS = {
    "Quay": [13, 17, 26, 24],
    "Mill": [44, 39, 52, 61],
    "Fort": [8, 15, 11, 19],
    "Vale": [27, 36, 31, 45],
}
WEST = [57, 56, 78, 85]  # Quay and Mill
EAST = [35, 51, 42, 64]  # Fort and Vale
ALL = [92, 107, 120, 149]


def long(series, value="patients", days=None, **columns):
    length = len(next(iter(series.values())))
    days = days or pd.date_range("2031-03-01", periods=length).strftime("%Y-%m-%d")
    rows = [(place, *pair) for place, counts in series.items() for pair in zip(days, counts, strict=True)]
    return pd.DataFrame(rows, columns=["location", "date", value]).assign(**columns)


def stacked(*frames):
    return pd.concat(frames, ignore_index=True)


def text(lines):
    return pd.read_csv(io.StringIO(lines), dtype=str)


def by_place(found):
    return dict(zip(found.hospitals, found.patients.mean(axis=0).sum(axis=0).tolist(), strict=True))


def refusal(table, **how):
    with pytest.raises(InputError) as caught:
        read_published(table, **how)
    assert "\n" not in str(caught.value)
    assert "delete" not in str(caught.value).lower()
    return str(caught.value)


@pytest.mark.parametrize(
    "totals",
    [
        {"Zone 1": WEST, "Zone 2": EAST, "Ruritania": ALL},
        {"Westmark": WEST, "Ruritania": ALL},
        {"West total": WEST, "East total": EAST},
        {"USA": [93, 109, 121, 151]},
        {"": ALL},
    ],
)
def test_totals_are_left_out_and_named(totals):
    found = read_published(long(totals | WARDS))
    assert by_place(found) == WARDS
    assert found.dropped == list(totals)


def test_subtotals_of_a_wide_table_with_a_region_of_one_hospital():
    rows = [
        ("", "Realm", *ALL),
        ("", "West", *WEST),
        ("", "Cape", *WARDS["Fort"]),
        ("", "Dale", *WARDS["Vale"]),
    ]
    rows += [
        (zone, name, *WARDS[name]) for zone, name in zip(["West", "West", "Cape", "Dale"], WARDS, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["Zone", "Title", "01-Mar-31", "02-Mar-31", "03-Mar-31", "04-Mar-31"])
    assert by_place(read_published(table, {"hospital": "Title"})) == WARDS


def test_a_doubtful_total_is_asked_about():
    table = long(WARDS | {"Ruritania": [93, 109, 121, 151]})
    assert "--where 'location!=Ruritania', or keep it with --where 'location=*'" in refusal(table)
    assert by_place(read_published(table, where=["location!=Ruritania"])) == WARDS
    assert len(read_published(table, where={"location": "*"}).hospitals) == 5


def test_a_gap_under_a_total_is_the_only_fault():
    assert "'Fort' has no number for '2031-03-02'" in refusal(long(WARDS | {"Total": ALL}).drop(index=9))


def test_a_last_row_of_totals_over_time():
    footer = pd.DataFrame({"location": ["Total"], "patients": [sum(ALL)]})
    assert by_place(read_published(stacked(long(WARDS), footer))) == WARDS


def test_a_total_among_the_classes():
    parts = {"all": ALL, "young": WEST, "old": EAST}
    table = stacked(*(long({"Quay": counts}, age=age) for age, counts in parts.items()))
    assert by_place(read_published(table, {"class": "age"})) == {"Quay": ALL}


@pytest.mark.parametrize(
    "series",
    [
        {"A": [10, 14, 21], "B": [7, 9, 8], "C": [17, 30, 25]},
        {"A": [10, 20, 40], "B": [20, 40, 80], "C": [30, 60, 120], "D": [40, 80, 160]},
        {name: [5, 9, 14, 11] for name in "ABCD"},
        {"New Hope": [3 + day * day for day in range(30)], "All Saints": [2 * day for day in range(30)]},
        {"A": [0, 0, 0], "B": [0, 1, 0], "C": [0, 0, 1], "D": [0, 1, 1]},
    ],
)
def test_ordinary_tables_raise_no_alarm(series, caplog):
    assert by_place(read_published(long(series))) == series
    assert len(caplog.records) == 1


def test_a_case_keeps_its_hospitals_whatever_they_add_up_to():
    case = small_case(hospitals=5, days=4).replace(hospitals=[*WARDS, "Big"])
    assert (
        epistock.problem(case, patients=long(WARDS | {"Big": ALL})).scenarios.patients[0, 4].tolist() == ALL
    )


@pytest.mark.parametrize(
    ("column", "values"), [("sexe", [0, 1, 2]), ("indicator", ["In bed", "In ICU", "Other"])]
)
def test_strata_are_named_with_their_flag(column, values):
    table = stacked(
        *(long({"Quay": WEST, "Mill": EAST} if n else WARDS, **{column: v}) for n, v in enumerate(values))
    )
    assert f"column '{column}' ('{values[0]}', '{values[1]}', '{values[2]}')" in refusal(table)
    assert f"{column}={values[0]}" in refusal(table)
    assert by_place(read_published(table, where={column: values[0]})) == WARDS
    assert f"The column has '{values[0]}'" in refusal(table, where={column: "none"})


def test_indicators_of_one_hospital_are_not_hospitals():
    table = stacked(long({"Quay": WEST}, metric="beds"), long({"Quay": EAST}, metric="staff"))
    assert "--where metric=beds" in refusal(table.drop(columns="location"))


def test_each_number_is_read_in_its_latest_version():
    table = stacked(long({"Quay": [7, 8]}, as_of="2031-03-10"), long({"Quay": [1, 2, 3]}, as_of="2031-03-09"))
    assert by_place(read_published(table)) == {"Quay": [7, 8, 3]}
    assert by_place(read_published(table, where={"as_of": "2031-03-09"})) == {"Quay": [1, 2, 3]}


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("inpatientsCumulative", "running total"),
        ("hosp_per_100k", "rate or share"),
        ("% occupied", "rate or share"),
        ("Hospitalisierungsrate", "rate or share"),
        ("累计住院", "running total"),
        ("beds_available", "free or existing beds"),
        ("nouvelles_hospitalisations", "--stay"),
        ("newly_admitted", "--stay"),
        ("admissions", "--stay"),
        ("new_hospitalisations", "--stay"),
    ],
)
def test_other_measures_are_not_taken_for_beds(header, cause, caplog):
    message = refusal(long(WARDS, header))
    assert cause in message
    assert f"'{header}'" in message
    assert by_place(read_published(long(WARDS, header), {"patients": header})) == WARDS
    assert cause in caplog.text


def test_numbers_that_look_like_another_measure(caplog):
    read_published(long({"Quay": np.cumsum([1, 3, 9, 20, 31, 25, 18, 12, 7, 5, 3, 2, 1, 0, 1, 0])}))
    assert "like a running total" in caplog.text
    read_published(long({"Quay": [0.2, 0.35]}))
    assert "like shares" in caplog.text


def test_patients_in_staffed_beds_are_patients():
    assert by_place(read_published(long(WARDS, "staffed_icu_patients"))) == WARDS


def test_a_running_total_that_still_rises_is_told_from_a_wave(caplog):
    read_published(long({"Quay": np.round(20 * 1.2 ** np.arange(16))}))
    assert "running total" not in caplog.text
    read_published(long({"Quay": np.cumsum([9, 20, 12, 25, 14, 22, 11, 28, 17, 30, 16, 24, 13, 27, 18, 29])}))
    assert "like a running total" in caplog.text


def test_a_title_or_a_constant_column_may_say_what_is_counted(tmp_path, caplog):
    (tmp_path / "wide.csv").write_text("Daily admissions\n\nhospital,2031-03-01,2031-03-02\nQuay,4,7\n")
    read_published(tmp_path / "wide.csv", stay=3)
    assert "suggests" not in caplog.text
    read_published(tmp_path / "wide.csv")
    assert "'Daily admissions' suggests admissions" in caplog.text
    read_published(long(WARDS, unit="per 100k"))
    assert "'per 100k' suggests a rate or share" in caplog.text


@pytest.mark.parametrize("label", ["Total", "Subtotal", ""])
@pytest.mark.parametrize("has_grand_total", [False, True])
def test_subtotals_that_share_a_label_are_left_out(label, has_grand_total, caplog):
    parts = [long(WARDS, area="any"), long({label: WEST}, area="west"), long({label: EAST}, area="east")]
    if has_grand_total:
        parts.append(long({label: ALL}, area="all"))
    assert by_place(read_published(stacked(*parts))) == WARDS
    assert "as sums of others" in caplog.text


def test_unnamed_places_that_are_no_subtotals_are_not_dropped():
    table = stacked(long(WARDS, area="any"), long({"": WEST}, area="west"), long({"": [1] * 4}, area="east"))
    assert "'area'" in refusal(table)


def test_a_region_of_one_hospital_is_named(caplog):
    read_published(long({**WARDS, "Subtotal": WEST, "Uplands": WARDS["Vale"]}))
    assert "kept 'Uplands' (about 'Vale')" in caplog.text


@pytest.mark.parametrize("label", ["Average", "of which ICU"])
def test_rows_that_restate_others_are_asked_about(label):
    assert f"'location!={label}'" in refusal(long({**WARDS, label: [23, 27, 30, 37]}))


@pytest.mark.parametrize("times", [("9:00", "17:00"), ("11:30 AM", "1:15 PM")])
def test_versions_of_one_day_are_ordered_by_the_clock(times):
    early = long({"Quay": [1, 2]}, updated=f"2031-03-09 {times[0]}")
    late = long({"Quay": [7, 8]}, updated=f"2031-03-09 {times[1]}")
    assert by_place(read_published(stacked(early, late))) == {"Quay": [7, 8]}


def test_numbered_weeks_under_other_headers(caplog):
    across = read_published(text("hospital,203052,203101,203102\nQuay,4,7,9"))
    assert (across.period_days, by_place(across)) == (7, {"Quay": [4, 7, 9]})
    assert read_published(text("week_of_year,patients\n1,4\n2,7")).period_days == 7
    read_published(text("day,patients\n1,4\n2,7"))
    assert "taken for days" not in caplog.text
    read_published(text("SE,patients\n1,4\n2,7"), {"day": "SE"})
    assert "the column 'SE' are taken for days" in caplog.text


def test_nested_classes_are_said_to_overlap(caplog):
    read_published(text("day,census_inpatients,census_icu\n1,50,9\n2,60,11"))
    assert "'icu' may be part of 'inpatients'" in caplog.text
    caplog.clear()
    read_published(text("day,census_ward,census_icu\n1,50,9\n2,60,11"))
    assert "overlap" not in caplog.text


@pytest.mark.parametrize(
    "weeks",
    [
        {"week": [203109, 203110, 203111]},
        {"epiweek": ["2031-9", "2031-10", "2031-11"]},
        {"week": [9, 10, 11]},
        {"week": ["203109.0", "203110.0", "203111.0"]},
        {"MMWR week": [52, 1, 2], "year": [2030, 2031, 2031]},
        {"week": ["2014-W52", "2014-W53", "2015-W01"]},  # Only the CDC's 2014 has 53 weeks,
        {"week": [201552, 201601, 201602]},  # and only ISO's 2015.
        {"week": ["2015-W52", "2015-W53", "2016-W01"]},
    ],
)
def test_numbered_weeks_last_seven_days(weeks):
    found = read_published(pd.DataFrame({**weeks, "value": [14, 63, 14]}), stay=7)
    # Over a week, the beds hold 4/7 of its own admissions and 3/7 of those of the week before.
    np.testing.assert_allclose(found.patients.ravel(), [14, 42, 35])


def test_headers_with_digits_are_not_days(caplog):
    table = text("site,start,beds_7_day_avg,flu_7_day_avg,tier_2\nA,2031-03-01,90,4,x\nA,2031-03-02,90,6,x")
    assert by_place(read_published(table)) == {"A": [4, 6]}
    assert "--column patients=NAME" in caplog.text
    assert "--column patients=NAME" in refusal(table.assign(beds_7_day_avg=[90, 91]))
    wide = text("Level 3 unit?,hospital,2031-03-01,2031-03-02\nyes,A,4,6\nno,B,5,1")
    assert by_place(read_published(wide)) == {"A": [4, 6], "B": [5, 1]}


def test_a_period_keeps_its_days():
    table = long({"Quay": ["", 2, 3, 4, 5, 6]}).drop(index=4)
    assert by_place(read_published(table, period="2031-03-02..2031-03-04")) == {"Quay": [2, 3, 4]}
    assert by_place(read_published(text("hospital,D1,D2,D3\nA,1,2,3"), period="D2..")) == {"A": [2, 3]}
    weekly = text("week,value\n203109,1\n203110,2\n203111,3")
    assert by_place(read_published(weekly, period=(203110, 203111))) == {"H1": [2, 3]}
    assert "runs from 2031-03-01 to 2031-03-06" in refusal(table, period="2032-01-01..2032-02-01")
    assert "FIRST..LAST" in refusal(table, period="March")


def test_those_admitted_before_a_period_are_still_in_bed():
    found = read_published(long({"Quay": [1, 2, 4, 8, 16]}), stay=3, period="2031-03-04..")
    assert by_place(found) == {"Quay": [14, 28]}


def forecast(kind, places=("41", "53"), ids=(0.1, 0.9), size=70, **columns):
    """Two weeks, in which the first id has `size` admissions and the second twice as many."""
    rows = [
        (place, week, f"2031-03-{7 * week + 1:02}", name, size * (1 + number))
        for place in places
        for week in (1, 2)
        for number, name in enumerate(ids)
    ]
    frame = pd.DataFrame(rows, columns=["location", "horizon", "target_end_date", "output_type_id", "value"])
    return frame.assign(**{"output_type": kind, "target": "inc hosp", "origin_date": "2031-03-02", **columns})


def test_other_forms_of_a_forecast_give_the_same_scenarios():
    usual = forecast("quantile")
    older = usual.rename(columns={"output_type": "type", "output_type_id": "quantile"})
    peak = usual.assign(target="peak inc hosp", horizon="NA", target_end_date="NA")
    for table in (
        usual.rename(columns={"target_end_date": "target_date"}),
        usual.drop(columns="target_end_date"),
        older.assign(target=[f"{week} wk ahead inc hosp" for week in usual.horizon]),
        stacked(peak, usual),
        stacked(forecast("sample", size=7, origin_date="2031-02-23"), usual),
        stacked(forecast("sample", places=["41"], size=7), usual),
    ):
        found = read_published(table, stay=7)
        assert found.days == ["2031-03-08", "2031-03-15"]
        assert np.array_equal(found.patients, read_published(usual, stay=7).patients)


def test_samples_may_be_numbered_in_other_columns():
    table = forecast("sample", ids=(1, 2))
    table = table.assign(stochastic_run=table.output_type_id, run_grouping=1, output_type_id="NA")
    assert read_published(table, stay=7).patients[:, 0, 0].tolist() == [[70, 70], [140, 140]]


def test_targets_that_are_not_patients():
    visits = forecast("sample", size=0.01, target="prop ed visits")
    assert "'prop ed visits'" in refusal(visits)
    assert "'inc case'" in refusal(forecast("sample", target="inc case"))
    both = stacked(forecast("quantile"), visits)
    assert "'inc hosp', 'prop ed visits'. Pick one, as with --where 'target=inc hosp'" in refusal(both)
    assert read_published(both, where={"target": "inc hosp"}).patients.min() == 70


def test_samples_of_single_weeks_are_refused():
    table = forecast("sample")
    assert "ids differ by week" in refusal(table.assign(output_type_id=range(len(table))))


def test_days_beyond_the_case_are_named(caplog):
    epistock.problem(small_case(hospitals=1, days=2), patients=long({"Quay": [5, 6, 40, 9]}))
    assert "left out 2 of its 4 days" in caplog.text
    assert "its peak, 40 patients on 2031-03-03" in caplog.text


def report(path, scale):
    counts = {place: np.multiply(scale, WARDS[place]) for place in ("Quay", "Mill")}
    table = stacked(long(counts, "n", kind="flu, all", beds=1), long(counts, "n", kind="rsv", beds=2))
    with pd.ExcelWriter(path) as book:
        table[:1].to_excel(book, sheet_name="Cover", index=False)
        table.rename(columns={"location": "Trust"}).to_excel(book, sheet_name="Daily", index=False)
    return path


@pytest.mark.parametrize("name", ["case", "case.xlsx"])
def test_init_sums_up_and_remembers_how_it_read(tmp_path, capsys, name):
    first = str(report(tmp_path / "first.xlsx", 1))
    flags = ["--column", "patients=n", "--where", "kind=flu, all", "--stay", "2", "--sheet", "daily"]
    assert main(["init", str(tmp_path / name), "--patients", first, *flags, "--period", "..2031-03-03"]) == 0
    assert capsys.readouterr().out.splitlines()[:4] == [
        "Places:   2 ('Quay', 'Mill')",
        "Period:   2031-03-01 to 2031-03-03, 3 x 1 day",
        "Target:   the column 'n', as admissions who stay 2 days",
        "Peak:     134 patients in all, on 2031-03-03",
    ]
    case = epistock.load(tmp_path / name)
    later = report(tmp_path / "later.xlsx", 10)
    assert epistock.problem(case, patients=later).scenarios.patients[0, 0].tolist() == [130, 300, 430]
    assert read_paths(later, case)[0].patients[0, 0].tolist() == [130, 300, 430]
    assert epistock.problem(case, patients=later, stay=1).scenarios.patients[0, 0].tolist() == [130, 170, 260]
    # Beds in another layout are not admissions.
    assert epistock.problem(case, patients=long(WARDS)).scenarios.patients[0, 0].tolist() == [13, 17, 26]


def test_today_reads_observations_like_the_first_file(tmp_path):
    def table(counts):
        return stacked(
            long({"Quay": counts}, "n", kind="flu"), long({"Quay": counts}, "n", kind="rsv").assign(n=1)
        )

    epistock.init(tmp_path / "case", patients=table([9, 8, 9]), where={"kind": "flu"}, stay=2)
    case = epistock.load(tmp_path / "case")
    seen, days = read_paths(table([4, 7]), case)
    assert seen.patients.tolist() == [[[4, 11]]]
    assert days == range(2)


def test_flags_without_a_table_and_unknown_sheets(tmp_path):
    with pytest.raises(InputError, match="where says how to read patients"):
        epistock.problem(where={"a": "b"})
    assert "--sheet NAME" in refusal(report(tmp_path / "a.xlsx", 1))
    assert "Did you mean 'Daily'" in refusal(tmp_path / "a.xlsx", sheet="Dayly")


def random_wave(random, places, days):
    peaks = random.uniform(0.3, 0.7, (places, 1)) * days
    shape = np.exp(-(((np.arange(days) - peaks) / (0.5 * days)) ** 2))
    return random.poisson(random.lognormal(4.5, 0.8, (places, 1)) * shape)


@pytest.mark.parametrize(("places", "days"), [(56, 3), (56, 40), (90, 8)])
def test_many_places_under_regions_without_telling_names(places, days):
    counts = random_wave(np.random.default_rng(days), places, days)
    regions = [counts[start::7].sum(axis=0) for start in range(7)]
    rows = np.vstack([counts, regions, counts.sum(axis=0)])
    table = long({f"P{n + 100}": row for n, row in enumerate(rows)})
    if days == 3:  # Too few to find the regions by.
        assert "the others hold it 2 times" in refusal(table)
    else:
        assert list(by_place(read_published(table)).values()) == counts.tolist()


def test_small_hospitals_on_one_curve_are_never_dropped():
    random = np.random.default_rng(0)
    for _ in range(30):
        counts = (random.lognormal(1.5, 0.9, (12, 1)) * [0.5, 0.8, 1, 1, 0.8]).round()
        table = long({f"P{n}": row for n, row in enumerate(counts)})
        assert len(read_published(table, where={"location": "*"}).hospitals) == 12


def random_table(random):
    """Clean counts, a long table that also holds other rows, and for each added column the value to pick."""
    counts = random_wave(random, random.integers(4, 30), random.integers(8, 40))
    names = ["".join(random.choice(list("abcdefghij"), 7)) for _ in range(2 * len(counts))]
    clean = dict(zip(names, counts.tolist(), strict=False))
    series = dict(clean)
    tops = list(clean)
    for name in names[len(counts) :][: random.integers(0, 5)]:  # Subtotals of subtotals, too.
        if len(tops) > 2:
            parts = random.choice(tops, random.integers(2, min(len(tops), 6)), replace=False)
            series[name] = np.sum([series[part] for part in parts], axis=0)
            tops = [top for top in tops if top not in parts] + [name]
    if random.random() < 0.5:
        series[names[-1]] = counts.sum(axis=0)
    table = long(series)
    picks = {}
    for column, values in {
        "cohort": [0, 1, 2],
        "target": ["beds", "staff"],
        "as_of": ["2031-06-02", "2031-05-30"],
    }.items():
        if random.random() < 0.4:
            copies = (
                table.assign(patients=table.patients // (1 + n), **{column: v}) for n, v in enumerate(values)
            )
            table = stacked(*copies)
            picks[column] = values[0]
    return clean, table.sample(frac=1, random_state=random, ignore_index=True), picks


@pytest.mark.parametrize("seed", range(40))
def test_a_random_table_gives_the_clean_result_or_names_the_column(seed):
    clean, table, picks = random_table(np.random.default_rng(seed))
    picks.pop("as_of", None)
    if picks:
        message = refusal(table)
        assert all(f"'{column}'" in message and f"--where {column}=" in message for column in picks)
    where = [f"{column}={value}" for column, value in picks.items()]
    try:
        found = read_published(table, where=where)
    except InputError as error:
        doubted = [word.strip("',") for word in str(error).split() if word.startswith("'location!=")]
        assert doubted
        found = read_published(table, where=where + doubted)
    assert by_place(found) == clean
