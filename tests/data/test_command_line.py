"""Planners' files, from the command line to the answer."""

import json

import pytest

from epistock.cli import main

NOMINAL_OPTIMUM = 3_643_515_149


@pytest.fixture
def run(capsys):
    def command(*words):
        status = main(list(map(str, words)))
        return status, *capsys.readouterr()

    return command


def objective(run, *words):
    status, printed, errors = run(*words, "--scenarios", "nominal", "--json")
    assert status == 0, errors
    return json.loads(printed)["objective"]


def test_from_a_workbook_to_a_workbook_and_back(run, tmp_path):
    case, result = tmp_path / "case.xlsx", tmp_path / "result.xlsx"
    assert run("init", case)[0] == 0
    assert objective(run, "solve", case, "--out", result) == pytest.approx(NOMINAL_OPTIMUM, rel=1e-6)
    assert objective(run, "evaluate", case, "--plan", result) == pytest.approx(NOMINAL_OPTIMUM, rel=1e-6)
    before = case.read_bytes()
    for words in (("init", case), ("solve", case, "--out", case)):
        assert run(*words)[0] == 2
    assert case.read_bytes() == before


def test_the_option_that_a_message_names_settles_it(run, editable):
    header, *rows = editable.rows("patients")
    editable.save("patients", [header, *([row[0], *(f"{int(n):,}" for n in row[1:])] for row in rows)])
    status, printed, errors = run("solve", editable.folder)
    assert (status, printed) == (2, "")
    assert "--decimal point" in errors
    found = objective(run, "solve", editable.folder, "--decimal", "point")
    assert found == pytest.approx(NOMINAL_OPTIMUM, rel=1e-6)


def test_out_does_not_replace_the_plan(run, tmp_path, original):
    (original.table("capacities") * 0).to_csv(tmp_path / "storage.csv")
    before = (tmp_path / "storage.csv").read_bytes()
    words = "--plan", tmp_path / "storage.csv", "--scenarios", "nominal", "--out", tmp_path
    status, printed, errors = run("evaluate", "wuhan", *words)
    assert (status, printed) == (2, "")  # It is refused before solving.
    assert "is an input" in errors
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_a_billion_scenarios_are_refused(run):
    status, _, errors = run("solve", "--scenarios", 1_000_000_000)
    assert status == 2
    assert "GB of memory" in errors
