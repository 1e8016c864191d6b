"""Replacing a file so that a crash or a full disk leaves the earlier one whole."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from epistock.model import interrupts

_SCRATCH_NAME = re.compile(r"\.epistock-[0-9a-f]{12}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that is renamed to `path` if the block ends without an error."""
    # A writer that was abandoned must not make its scratch folder again after that has been removed.
    if any(map(_SCRATCH_NAME.fullmatch, path.parts)):
        yield path
        return
    with scratch_folder(path.parent) as scratch:
        yield scratch / path.name
        flush(scratch / path.name)
        path.parent.mkdir(parents=True, exist_ok=True)
        (scratch / path.name).replace(path)


@contextmanager
def scratch_folder(near: Path) -> Iterator[Path]:
    """A hidden temporary folder on the same file system as `near`, so that a rename from it is atomic."""
    parent = next(folder for folder in (near.absolute(), *near.absolute().parents) if folder.exists())
    folder = parent / f".epistock-{secrets.token_hex(6)}"
    with interrupts.listening():  # so that SIGTERM too leaves no folder behind
        try:
            # On Windows, files from a folder of `mkdtemp` would stay readable by their owner alone.
            folder.mkdir()
            yield folder
        finally:
            with interrupts.postponed():
                shutil.rmtree(folder, ignore_errors=True)


def flush(file: Path) -> None:
    """Force the file onto the disk. Some file systems report a full disk only now."""
    with file.open("ab") as opened:
        os.fsync(opened.fileno())
