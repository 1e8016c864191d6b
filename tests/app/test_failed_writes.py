"""A write that fails leaves the earlier results whole, and its message is true."""

import errno
import stat
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from epistock import data
from epistock.model.errors import InputError
from support import small_case

resource = pytest.importorskip("resource")


@contextmanager
def files_limited_to(size):
    earlier = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, earlier[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, earlier)


def contents(folder):
    return {file: file.is_file() and file.read_bytes() for file in folder.rglob("*")}


@pytest.fixture
def case(tmp_path, monkeypatch):
    data.write_case(small_case(hospitals=2, days=20), tmp_path / "case")
    monkeypatch.chdir(tmp_path)
    return "case"


@pytest.mark.parametrize(
    ("command", "out"),
    [("solve", "o"), ("solve", "o.xlsx"), ("explain", "o"), ("scenarios", "o.csv"), ("export", "o")],
)
def test_earlier_results_stay_whole(command, out, case, cli, tmp_path):
    assert cli(command, case, "--scenarios", 2, "--out", out)[0] == 0
    before = contents(tmp_path)
    with files_limited_to(1000 if command == "explain" else 10_000):  # a plan fits, and its deliveries do not
        status, _, errors = cli(command, case, "--scenarios", 40, "--out", out)
    assert status == 2
    assert f"Cannot write to {out}" in errors
    assert "Earlier files there are unchanged" in errors
    assert ".epistock-" not in errors
    assert contents(tmp_path) == before


def test_a_new_folder_keeps_the_plan_and_says_so(case, cli):
    with files_limited_to(10_000):
        status, out, errors = cli("solve", case, "--scenarios", 40, "--out", "o")
    assert status == 2
    assert "Status: optimal" in out
    assert f"{Path('o', 'deliveries.csv')}: File too large. Written to o: result.json, storage.csv." in errors


def test_a_read_only_file_is_not_replaced(case, cli, tmp_path):
    Path("o").mkdir()
    Path("o/result.json").write_text("earlier")
    Path("o/result.json").chmod(0o444)
    before = contents(tmp_path)
    status, _, errors = cli("solve", case, "--out", "o")
    assert status == 2
    assert "result.json: it is read-only" in errors
    assert contents(tmp_path) == before


def test_an_outdated_file_that_is_locked_undoes_the_write(tmp_path, monkeypatch):
    def locked(*arguments):
        raise PermissionError(errno.EACCES, "Permission denied")

    for name in ("a.csv", "old.csv"):
        (tmp_path / name).write_text("earlier")
    before = contents(tmp_path)
    monkeypatch.setattr(Path, "unlink", locked)
    with (
        pytest.raises(InputError, match="unchanged"),
        data.staged_folder(tmp_path, [], ["old.csv"]) as folder,
    ):
        (folder / "a.csv").write_text("new")
    assert contents(tmp_path) == before


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("buffering", [1, -1])
def test_a_full_disk_behind_stdout_is_no_traceback(buffering, case, cli, monkeypatch):
    with Path("/dev/full").open("w", buffering) as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        status, _, errors = cli("solve", case, "--json")
    assert status == 2
    assert "No space left" in errors


def test_files_are_staged_in_a_folder_with_ordinary_permissions(tmp_path):
    """On Windows they keep the permissions of the folder in which they were made."""
    (tmp_path / "ordinary").mkdir()
    with data.staged_file(tmp_path / "a.csv") as staged:
        staged.write_text("new")
        modes = [stat.S_IMODE(folder.stat().st_mode) for folder in (staged.parent, tmp_path / "ordinary")]
    assert modes[0] == modes[1]
