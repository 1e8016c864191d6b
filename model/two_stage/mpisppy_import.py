"""Importing mpi-sppy without its side effects: a banner on stdout, log files, and a start of MPI."""

import importlib
import io
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any


def import_mpisppy(alone: bool = False) -> None:
    """Import mpi-sppy silently. If the process is `alone`, mpi-sppy uses its mock of MPI."""
    if "mpisppy" in sys.modules:
        return
    hide = alone and "mpi4py.MPI" not in sys.modules
    try:
        if hide:
            sys.modules["mpi4py.MPI"] = None  # type: ignore[assignment]
        with redirect_stdout(io.StringIO()):
            importlib.import_module("mpisppy")
    finally:
        if hide:
            del sys.modules["mpi4py.MPI"]
    if hide:
        vars(sys.modules["mpisppy.MPI"])["__getattr__"] = _from_real_mpi


def _from_real_mpi(name: str) -> Any:
    """Start MPI after all if a name is needed that the mock lacks, as mpi-sppy's hubs and spokes do."""
    if not name.startswith("_"):
        with suppress(ImportError):
            return getattr(importlib.import_module("mpi4py.MPI"), name)
    raise AttributeError(f"module 'mpisppy.MPI' has no attribute '{name}'")


@contextmanager
def without_log_files() -> Iterator[None]:
    """Keep the mpi-sppy modules that the block imports from opening log files in the working directory."""
    if "mpisppy" not in sys.modules:  # then the block runs no model, and importing it would start MPI
        yield
        return
    log: Any = importlib.import_module("mpisppy.log")
    original = log.setup_logger

    def setup_logger(name: str, out: Any, level: int = logging.DEBUG, *more: Any, **named: Any) -> None:
        if name.startswith("mpisppy") and isinstance(out, str):
            logging.getLogger(name).setLevel(level)
        else:
            original(name, out, level, *more, **named)

    log.setup_logger = setup_logger
    try:
        yield
    finally:
        log.setup_logger = original
