"""Compile with numba, cache the result on disk, and say so the one time that it takes a while."""

import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching, event, serialize
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf rather than an exception, without which the loops could not be vectorised.
_FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """`function` as machine code that releases the GIL."""
    dispatcher = numba.njit(**_FLAGS)(function)
    with suppress(RuntimeError, OSError):  # Without a writable folder, each process compiles for itself.
        dispatcher._cache = _Cache(function)
    result: Function = dispatcher
    return result


def subroutine(function: Function) -> Function:
    """A part of a compiled function. It cannot allocate arrays, and so need not count references to them."""
    result: Function = register_jitable(**_FLAGS, _nrt=False, forceinline=True)(function)
    return result


@cache
def _kernel_digest(folder: Path) -> bytes:
    """A hash of the folder's files that use this module."""
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(source for source in sources if b"compiling" in source)).digest()


class _CacheFiles(caching.IndexDataCacheFile):
    """A function's index and machine code. Whatever is damaged or stale counts as absent."""

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # Unpickling can raise anything.
            return {}

    def _checksum(self, key: Any, code: bytes) -> bytes:
        # The index is written first, so after a failed write it names the code of an older source.
        return hashlib.sha256(repr((self._source_stamp, key)).encode() + code).digest()

    def save(self, key: Any, data: Any) -> None:
        code = serialize.dumps(data)
        super().save(key, (self._checksum(key, code), code))

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            checksum, code = super().load(key)
            if checksum == self._checksum(key, code):
                return pickle.loads(code)
        return None


class _Cache(caching.FunctionCache):
    """numba watches only a function's own file, though its machine code includes all that it calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        folders = Path(inspect.getfile(function)).parent, Path(__file__).parent
        stamp = self._impl.locator.get_source_stamp(), *map(_kernel_digest, folders)
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # The folder is full or read-only.
            super().save_overload(signature, result)


class _Notice(event.Listener):
    def __init__(self) -> None:
        self.said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and happening.data["dispatcher"].py_func.__module__.startswith("epistock"):
            self.said = True
            print(
                "Compiling a solver to machine code. This happens once, and takes some seconds.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())
