"""Options for reading ambiguous files."""

import codecs
from dataclasses import dataclass

from epistock.model.errors import InputError

_DECIMAL_MARKS = {None: None, ".": ".", "point": ".", ",": ",", "comma": ","}


@dataclass(frozen=True)
class ReadOptions:
    """How to read tables. What is left as None is worked out from the file, or refused if it cannot be."""

    encoding: str | None = None
    """The code page of text files that are not Unicode, such as "cp1252" or "gb18030"."""
    decimal: str | None = None
    """The decimal mark, "." (or "point") or "," (or "comma"). It tells what 1,234 is."""
    date_order: str | None = None
    """Whether 01/02/2020 starts with the day ("dmy") or with the month ("mdy")."""

    def __post_init__(self) -> None:
        if self.decimal not in list(_DECIMAL_MARKS):
            raise InputError(f"--decimal must be 'point' or 'comma', not {self.decimal!r}.")
        object.__setattr__(self, "decimal", _DECIMAL_MARKS[self.decimal])
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"--date-order must be 'dmy' or 'mdy', not {self.date_order!r}.")
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"Unknown encoding {self.encoding!r}. Give one such as utf-8, cp1252 or gb18030."
                ) from None
