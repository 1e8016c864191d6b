"""Compile with numba, cache the result on disk, and say so the one time that it takes a while."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf rather than an exception, without which the loops could not be vectorised.
_FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}


def compiled(function: Function) -> Function:
    """`function` as machine code that releases the GIL."""
    try:
        result: Function = numba.njit(cache=True, **_FLAGS)(function)
    except RuntimeError:  # no writable folder for the cache
        result = numba.njit(**_FLAGS)(function)
    return result


class _Notice(event.Listener):
    def __init__(self) -> None:
        self.said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and happening.data["dispatcher"].py_func.__module__.startswith("epistock"):
            self.said = True
            print(
                "Compiling the Newton kernel. This happens once, and takes some seconds.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())
