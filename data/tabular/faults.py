"""Faults found while reading, gathered so that the user sees them all at once."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

from epistock.model.errors import InputError

SHOWN_PER_FILE = 30

notice = logging.getLogger("epistock.data").warning
"""Tell the user, on stderr unless logging is set up otherwise, about a choice made for them."""


class Problems:
    """Error messages by file. Only the first few of each file are kept, and the rest are counted."""

    def __init__(self) -> None:
        self._messages: dict[str, list[str]] = {}
        self._counts: Counter[str] = Counter()

    def count(self, source: str) -> int:
        """How many faults the file `source` has."""
        return self._counts[source]

    def add(self, source: str, fault: object, place: str | None = None) -> None:
        """Note one fault of the file `source`, or of a `place` in it."""
        self.add_many(source, [f"{place or source}: {fault}"], 1)

    def add_many(self, source: str, messages: Iterable[str], count: int) -> None:
        """Note `count` faults. `messages` may be lazy: only those that will be shown are made."""
        shown = self._messages.setdefault(source, [])
        shown.extend(islice(messages, SHOWN_PER_FILE - len(shown)))
        self._counts[source] += count

    @contextmanager
    def catching(self, source: str) -> Iterator[None]:
        """Note a fault that ends the reading of one file, and go on with the next."""
        try:
            yield
        except InputError as error:
            self.add_many(source, [str(error)], 1)

    def raise_if_any(self) -> None:
        """Raise one InputError that lists everything noted."""
        lines = []
        for source, shown in self._messages.items():
            lines += shown
            if hidden := self._counts[source] - len(shown):
                lines.append(f"{source}: and {hidden:,} more.")
        if len(lines) == 1:
            raise InputError(lines[0])
        if lines:
            raise InputError("\n  ".join([f"The input has {self._counts.total():,} problems:", *lines]))


def quoted(cell: object) -> str:
    """A cell for a message: short, on one line and without control characters."""
    text = str(cell)
    visible = "".join(char if char.isprintable() else repr(char)[1:-1] for char in text[:60])
    return f"'{visible}{'...' if len(text) > 60 else ''}'"


def listed(labels: Sequence[str]) -> str:
    """The first few labels for a message."""
    more = f" and {len(labels) - 10:,} more" if len(labels) > 10 else ""
    return ", ".join(map(quoted, labels[:10])) + more
