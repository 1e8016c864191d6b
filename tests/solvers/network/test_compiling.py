"""A damaged or stale cache is rebuilt in silence."""

import errno
import importlib
import pickle
import sys

import numba
import pytest
from numba.core import caching

from epistock.solvers.network import compiling

HEADER = "from epistock.solvers.network.compiling import compiled, subroutine\n"
CALLER = HEADER + "from tiny_callee import step\n@compiled\ndef advance(x):\n    return x + step()\n"
CALLEE = HEADER + "@subroutine\ndef step():\n    return {}\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "tiny_caller.py").write_text(CALLER)
    (tmp_path / "tiny_callee.py").write_text(CALLEE.format(1))
    return tmp_path


def run():
    """What a new process would compute, and whether it would find the code in the cache."""
    compiling._kernel_digest.cache_clear()
    importlib.invalidate_caches()
    advance = importlib.import_module("tiny_caller").advance
    value = advance(10)
    del sys.modules["tiny_caller"], sys.modules["tiny_callee"]
    return value, bool(advance.stats.cache_hits)


def refuse(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: content[:200] + bytes(100) + content[300:],
    "moved module": lambda content: pickle.dumps(numba.__version__) + b"cno_such_module\nGraph\n.",
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_rebuilt(folder, capsys, suffix, damage):
    assert run() == (11, False)
    (path,) = folder.glob(f"__pycache__/*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [run(), run()] == [(11, False), (11, True)]
    assert capsys.readouterr().err == ""


def test_a_change_in_another_file_is_noticed(folder):
    assert run() == (11, False)
    (folder / "tiny_callee.py").write_text(CALLEE.format(2))
    assert [run(), run()] == [(12, False), (12, True)]


def test_a_full_disk_does_not_bring_old_code_back(folder, monkeypatch):
    assert run() == (11, False)
    (folder / "tiny_callee.py").write_text(CALLEE.format(2))
    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", refuse)
    assert [run(), run()] == [(12, False), (12, False)]


def test_no_folder_need_be_writable(folder, monkeypatch):
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert run() == (11, False)
    assert not list(folder.glob("**/*.nbi"))
