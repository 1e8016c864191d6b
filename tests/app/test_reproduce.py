import json

import pandas as pd
import pytest

import epistock
from epistock.reproduce import exhibit, published
from epistock.reproduce.exhibit import Finding
from epistock.reproduce.paper import EXHIBITS
from epistock.studies.runner import Runner


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(exhibit.ALGORITHM_1, "max_iterations", 3)  # the whole method runs once, further down
        return epistock.reproduce_paper(folder, scenarios=1, progress=False), folder


def test_every_table_and_figure_is_written(run):
    _, folder = run
    page = (folder / "index.html").read_text(encoding="utf-8")
    assert list(EXHIBITS) == [f"table{n}" for n in (6, 8, 9, 11, 12)] + [f"figure{n}" for n in range(2, 17)]
    assert all(len(pd.read_csv(folder / f"{name}.csv")) for name in EXHIBITS)
    assert len(list(folder.glob("figure*.png"))) == page.count("<img") == 15


def test_what_needs_no_sample_matches_the_references(run):
    study, _ = run
    assert (study.table6["difference"] == 0).all()
    totals = study.table9.xs(("VI", "total"), level=["model", "cost"])
    assert totals["ours"].tolist() == pytest.approx([3_643_515_149, 3_643_515_464, 3_644_823_944], rel=1e-6)
    assert totals["difference"].iloc[0] == pytest.approx(3_643_515_149 - 3_643_553_093, rel=0.1)


def test_a_difference_is_reported_with_its_reason(run):
    findings = run[0].findings
    deterministic = findings[findings["paper"].str.contains(", VI:")]
    assert deterministic["agrees"].tolist() == [True, False, False]
    assert deterministic["why"].iloc[1].endswith("a proven optimum, so the paper's is not optimal.")
    assert ((findings["why"] == "") == findings["agrees"]).all()
    assert Finding("this", "that", agrees=False).reason == "We do not know why."


def test_algorithm_1_ends_near_table_11():
    solves = exhibit.Solves(Runner(progress=False), scenarios=1, seed=0)
    result = solves.algorithm_1("Case 1", "nominal")
    assert result.status == "residual_test"
    assert result.storage["drugs"].tolist() == pytest.approx([400, 202, 198, 0, 201, 0, 0], abs=6)
    assert solves.runner.status == "optimal"


def test_ours_does_not_come_from_the_papers(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(published.TABLE_6, "SVI variables", (105, 2000))
    status, out, error = cli("reproduce", "--only", "table6", "--out", tmp_path, "--json")
    found = json.loads(out)
    assert (status, found["agreeing"]) == (0, 0)
    assert found["tables"]["table6"][-1]["ours"] == 2303
    assert "Table 6 (1 of 1)" in error


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--only", "table7"], "Unknown table or figure"), (["--scenarios", 0], "scenarios must be")],
)
def test_bad_input_writes_nothing(cli, tmp_path, flags, message):
    status, _, error = cli("reproduce", "--out", tmp_path / "out", *flags)
    assert (status, message in error, list(tmp_path.iterdir())) == (2, True, [])
