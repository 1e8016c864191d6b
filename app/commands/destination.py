"""Which files are under --out when a command is interrupted or a write fails."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from epistock.model.errors import InputError, WriteError

_MOST_NAMED = 12


@contextmanager
def telling_what_is_there(out: str | None) -> Iterator[None]:
    """Add to an interrupt or a failed write what is at `out`. It looks, and so is true whatever was cut short."""
    if not out:
        yield
        return
    before = _stamps(Path(out))
    try:
        yield
    except KeyboardInterrupt as error:
        raise KeyboardInterrupt(f"{str(error) or 'Interrupted.'} {_described(out, before)}") from None
    except WriteError as error:
        if _stamps(Path(out)) == before:
            raise
        raise InputError(error.saying(_described(out, before))) from None


def _described(out: str, before: dict[str, tuple[int, int]]) -> str:
    now = _stamps(Path(out))
    new = [name for name in now if now[name] != before.get(name)]
    earlier = [name for name in now if name not in new]
    if not new:
        sentence = f"Nothing was written to {out}."
    elif Path(out).is_dir():
        sentence = f"Written to {out}: {_listed(new)}."
    else:
        sentence = f"{out} was written."
    return f"{sentence} Unchanged from before: {_listed(earlier)}." if earlier else sentence


def _stamps(path: Path) -> dict[str, tuple[int, int]]:
    """For the file, or each one in the folder, numbers that change when it is replaced."""
    stamps = {}
    with suppress(OSError, ValueError):
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            if file.is_file():
                status = file.stat()
                stamps[file.name] = status.st_ino, status.st_mtime_ns
    return stamps


def _listed(names: list[str]) -> str:
    shown = ", ".join(names[:_MOST_NAMED])
    return shown if len(names) <= _MOST_NAMED else f"{shown} and {len(names) - _MOST_NAMED} more"
