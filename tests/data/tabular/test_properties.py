"""Seeded properties: writing and shuffling change nothing, and damage never gives a traceback."""

import csv
import random
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra.numpy import arrays

from epistock import data
from epistock.data.tabular.labels import label_key
from epistock.model.errors import InputError
from epistock.model.medical.instance import LIMITS, PARAMETERS, Instance
from epistock.model.medical.scenarios import Scenarios

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=15)
LABELS = st.one_of(
    st.sampled_from(["NA", "null", "007", "7", "1e3", "TRUE", "=A1", "#N/A", "1,234", "2020-02-10"]),
    st.text("ab1 ,;|\t\n\"'=+-@#é医", min_size=1, max_size=6).map(str.strip).filter(bool),
)
NUMBERS = st.one_of(st.floats(0, 1e15), st.integers(0, 5000), st.integers(0, 10**6).map(lambda n: n / 1000))


@st.composite
def cases(draw):
    labels = st.lists(LABELS, min_size=1, max_size=3, unique_by=label_key)
    axes = {"hospital": draw(labels), "supply": draw(labels)}
    axes["day"] = [f"D{t}" for t in range(8, 8 + draw(st.integers(1, 4)))]
    fields = {
        name: draw(
            arrays(
                float,
                tuple(len(axes[axis]) for axis in over),
                elements=NUMBERS | st.just(np.inf) if name in LIMITS else NUMBERS,
            )
        )
        for name, over in PARAMETERS.items()
    }
    kinds = [draw(st.sampled_from(["consumable", "reusable", "backlog"])) for _ in axes["supply"]]
    return Instance(
        hospitals=axes["hospital"], supplies=axes["supply"], days=axes["day"], kinds=kinds, **fields
    )


@pytest.mark.parametrize("name", ["case", "case.xlsx"])
@seeded
@given(case=cases())
def test_a_case_reads_back_exactly(assert_same_case, name, case):
    with tempfile.TemporaryDirectory() as folder:
        data.write_case(case, Path(folder, name))
        found = data.load_case(Path(folder, name))
    assert_same_case(found, case)
    assert (found.hospitals, found.hospital_names) == (case.hospitals, case.hospital_names)


@seeded
@given(case=cases(), seed=st.integers(0, 1000), separator=st.sampled_from(",;\t"))
def test_shuffling_rows_and_columns_changes_nothing(assert_same_case, case, seed, separator):
    shuffler = random.Random(seed)
    with tempfile.TemporaryDirectory() as folder:
        data.write_case(case, folder)
        for file in Path(folder).glob("*.csv"):
            with file.open(encoding="utf-8-sig", newline="") as text:
                header, *rows = csv.reader(text)
            order = shuffler.sample(range(len(header)), len(header))
            shuffler.shuffle(rows)
            with file.open("w", encoding="utf-8", newline="") as text:
                csv.writer(text, delimiter=separator).writerows(
                    [row[c] for c in order] for row in [header, *rows]
                )
        found = data.load_case(folder)
    assert_same_case(found, case)
    order = [found.hospitals.index(hospital) for hospital in case.hospitals]
    if case.patients.max() < 1e14:  # Larger ones may be drawn beyond the largest number allowed.
        drawn = Scenarios.sample(found, 2).patients[:, order]
        np.testing.assert_array_equal(drawn, Scenarios.sample(case, 2).patients)


DEBRIS = [
    *(bytes([byte]) for byte in b',;\t"\n\r\0.- e\xff\xd2'),
    b"hospital",
    b"day",
    b"inf",
    b"9" * 400,
    b"",
]


def damaged(content, seed):
    chooser = random.Random(seed)
    for _ in range(chooser.randint(1, 3)):
        at = chooser.randrange(chooser.choice([40, len(content) + 1]))
        lost = chooser.choice([0, 0, 1, 1, 5, 50, len(content)])
        content = content[:at] + chooser.choice(DEBRIS) + content[at + lost :]
    return content


def test_damaged_cases_give_a_clear_error(editable):
    files, refusals = sorted(editable.folder.glob("*.csv")), 0
    for seed in range(140):
        file = files[seed % len(files)]
        whole = file.read_bytes()
        file.write_bytes(damaged(whole, seed))
        try:
            editable.load()
        except InputError as error:
            assert str(editable.folder) in str(error)
            refusals += 1
        file.write_bytes(whole)
    assert refusals > 100


def test_damaged_scenario_files_read_the_same_by_both_ways(tmp_path, original):
    """A title above the table keeps a file off the short cut for tidy files."""
    path = tmp_path / "s.csv"
    data.write_scenarios(Scenarios.sample(original, 2), original, path)
    whole = path.read_bytes()

    def outcome(content):
        path.write_bytes(content)
        try:
            found = data.read_scenarios(path, original)
        except InputError as error:
            assert str(path) in str(error)
            return None
        return found.names, found.probability.tolist(), found.patients.tolist()

    assert outcome(whole) == outcome(b"Title\n" + whole) is not None
    for seed in range(200):
        content = damaged(whole, seed)
        assert outcome(content) == outcome(b"Title\n" + content), seed
