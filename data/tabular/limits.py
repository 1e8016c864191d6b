"""How large an input may be. The limits are far above real use, and stop a wrong file early."""

import stat
from pathlib import Path

from epistock.model.errors import InputError

MAX_BYTES = 500_000_000
"""The largest size of one text file, or of one workbook once unpacked."""

MAX_CELLS = 30_000_000
"""The most cells that one table may have, empty ones included."""


def read_bytes(path: Path) -> bytes:
    """A file's content. Refuse one that is too large or no ordinary file: reading a pipe may never end."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is not a file. Give an ordinary file, not a folder or a pipe.")
        check_bytes(str(path), status.st_size)
        return path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None


def unreadable(path: Path, error: Exception) -> InputError:
    """The error for a path that the system will not let us read."""
    reason = getattr(error, "strerror", None) or error
    return InputError(f"{path}: cannot be read ({reason}). Check the path and its permissions.")


def check_bytes(source: str, size: int) -> None:
    """Refuse a file above MAX_BYTES."""
    if size > MAX_BYTES:
        raise InputError(
            f"{source}: it holds {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:,.0f} MB. "
            "Check that this is the right file, or use fewer scenarios."
        )


def check_cells(source: str, count: int) -> None:
    """Refuse a table above MAX_CELLS."""
    if count > MAX_CELLS:
        raise InputError(
            f"{source}: the table spans at least {count:,} cells, and the limit is {MAX_CELLS:,}. "
            "Delete stray cells far from the table, or use fewer scenarios."
        )
