"""Replacing a file so that a crash or a full disk leaves the earlier one whole."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that is renamed to `path` if the block ends without an error."""
    with scratch_folder(path.parent) as scratch:
        yield scratch / path.name
        flush(scratch / path.name)
        path.parent.mkdir(parents=True, exist_ok=True)
        (scratch / path.name).replace(path)


@contextmanager
def scratch_folder(near: Path) -> Iterator[Path]:
    """A hidden temporary folder on the same file system as `near`, so that a rename from it is atomic."""
    parent = next(folder for folder in (near.absolute(), *near.absolute().parents) if folder.exists())
    folder = Path(tempfile.mkdtemp(prefix=".epistock-", dir=parent))

    def clean_up_and_die(number: int) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    is_fatal = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    with handling([signal.SIGTERM] if is_fatal else [], clean_up_and_die):
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def flush(file: Path) -> None:
    """Force the file onto the disk. Some file systems report a full disk only now."""
    with file.open("ab") as opened:
        os.fsync(opened.fileno())


@contextmanager
def handling(signals: Iterable[int], handler: Callable[[int], object]) -> Iterator[None]:
    """Send these signals to `handler` during the block. Outside the main thread this does nothing."""
    earlier = {
        number: signal.signal(number, lambda caught, _: handler(caught))
        for number in signals
        if threading.current_thread() is threading.main_thread() and signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)
