"""What we write is never a formula, never half there, and never over an input."""

import csv
import errno
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from epistock import data
from epistock.model.errors import InputError

AWKWARD = ("=SUM(A1)", "+1", "-x", "@cmd", "'=1", "NA", "007")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals, limits and links")


def contents(folder):
    return {str(file.relative_to(folder)): file.is_file() and file.read_bytes() for file in folder.rglob("*")}


@pytest.fixture
def results(tmp_path):
    folder = tmp_path / "results"
    folder.mkdir()
    for name in ("a.csv", "b.csv", "mine.txt"):
        (folder / name).write_text("earlier")
    return folder


def test_labels_stay_text_in_csv(tmp_path, original):
    data.write_case(original.replace(hospitals=AWKWARD, supplies=AWKWARD), tmp_path / "case")
    for file in (tmp_path / "case").glob("*.csv"):
        assert not [
            cell for row in csv.reader(file.read_text().splitlines()) for cell in row if cell[0] in "=+-@"
        ]
    case = data.load_case(tmp_path / "case")
    assert case.hospitals == case.supplies == AWKWARD


def test_labels_stay_text_in_a_workbook(tmp_path, original):
    data.write_case(original.replace(hospitals=AWKWARD, supplies=AWKWARD), tmp_path / "case.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "case.xlsx")["penalties"]
    for cells in (sheet["A"][1:], sheet[1][1:]):
        assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in AWKWARD]
    assert data.load_case(tmp_path / "case.xlsx").hospitals == AWKWARD


def test_the_text_of_a_table(tmp_path):
    frame = pd.DataFrame(
        {
            "label": pd.Categorical(["=1", 'a,"b";', None]),
            "x": [-1.0, 1.234, np.nan],
            "y": [0.1 + 0.2, np.inf, 1e308],
            "mixed": [-2, "-2", None],
        }
    )
    data.write_table(frame, tmp_path / "t.csv", index=False)
    assert (tmp_path / "t.csv").read_text().splitlines() == [
        "label,x,y,mixed",
        "'=1,-1,0.30000000000000004,-2",
        '"a,""b"";",1.2340,inf,\'-2',
        ",,1e+308,",
    ]


def test_text_beyond_ascii_is_marked_for_excel(tmp_path):
    data.write_table(pd.DataFrame({"x": [1]}, ["医院"]), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes() == ",x\n医院,1\n".encode("utf-8-sig")


def test_a_case_never_replaces_anything(results, original):
    before = contents(results)
    for path in (results, results / "a.csv"):
        with pytest.raises(InputError, match="exists already"):
            data.write_case(original, path)
    assert contents(results) == before


def test_a_case_that_would_read_back_differently_is_refused(tmp_path, original):
    with pytest.raises(InputError, match="order of time"):
        data.write_case(original.replace(days=original.days[::-1]), tmp_path / "case")
    assert not list(tmp_path.iterdir())


def test_new_files_land_and_others_survive(results):
    with data.staged_folder(results) as folder:
        (folder / "a.csv").write_text("new")
    assert contents(results) == {"a.csv": b"new", "b.csv": b"earlier", "mine.txt": b"earlier"}


@posix_only
def test_an_input_is_never_overwritten(results, tmp_path):
    before = contents(results)
    (tmp_path / "link.csv").symlink_to(results / "b.csv")
    inputs = [tmp_path / "link.csv"]
    with pytest.raises(InputError, match="is an input"), data.staged_folder(results, inputs) as folder:
        (folder / "a.csv").write_text("new")
        (folder / "b.csv").write_text("new")
    with pytest.raises(InputError, match="is an input"), data.staged_file(results / "b.csv", inputs) as file:
        file.write_text("new")
    assert contents(results) == before


def test_results_may_sit_beside_a_case_but_not_replace_it(editable):
    editable.path("storage").write_text("earlier")
    data.check_destination(editable.folder, [editable.folder], ["storage.csv"])
    with pytest.raises(InputError, match="is an input"):
        data.check_destination(editable.path("prices"), [editable.folder])


def test_a_bad_destination_is_refused_early(results):
    with pytest.raises(InputError, match="is not a folder"):
        data.check_destination(results / "a.csv" / "out")
    with pytest.raises(InputError, match="is not a folder"):
        data.check_destination(results / "a.csv", files=["storage.csv"])


def test_a_failure_leaves_no_new_folder(tmp_path):
    with pytest.raises(InputError, match="No space"), data.staged_folder(tmp_path / "new" / "out"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert not list(tmp_path.iterdir())


def test_a_locked_file_undoes_the_other_moves(results, monkeypatch):
    before, replace = contents(results), Path.replace

    def refuse_b(self, target):
        if target.name == "b.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", refuse_b)
    with pytest.raises(InputError, match="Permission denied"), data.staged_folder(results) as folder:
        for name in ("0.csv", "a.csv", "b.csv"):
            (folder / name).write_text("new")
    assert contents(results) == before


def test_ctrl_c_between_two_moves_waits_for_the_last(results, monkeypatch):
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: (replace(*paths), signal.raise_signal(signal.SIGINT)))
    earlier_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), data.staged_folder(results) as folder:
            (folder / "a.csv").write_text("new")
            (folder / "b.csv").write_text("new")
    finally:
        signal.signal(signal.SIGINT, earlier_handler)
    assert contents(results) == {"a.csv": b"new", "b.csv": b"new", "mine.txt": b"earlier"}


FULL_DISK_THEN_KILL = """
import os, resource, signal, sys
import numpy as np, pandas as pd
from epistock import data
from epistock.model.errors import InputError

resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
frame = pd.DataFrame(np.random.default_rng(0).random((1000, 2)))
for write in (data.write_table, lambda frame, path: data.write_workbook({"t": frame}, path)):
    try:
        with data.staged_folder(sys.argv[1]) as folder:
            (folder / "a.csv").write_text("new")
            write(frame, folder / "b.csv")
    except InputError as error:
        print(error, flush=True)
with data.staged_folder(sys.argv[1]) as folder:
    (folder / "a.csv").write_text("new")
    os.kill(os.getpid(), signal.SIGKILL)
"""


@posix_only
def test_a_full_disk_and_a_kill_leave_earlier_results_whole(results):
    run = subprocess.run([sys.executable, "-c", FULL_DISK_THEN_KILL, results], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (-signal.SIGKILL, "")
    assert run.stdout.count(f"Cannot write to {results / 'b.csv'}: File too large") == 2
    assert [file.read_text() for file in results.glob("*.*") if file.is_file()] == ["earlier"] * 3
