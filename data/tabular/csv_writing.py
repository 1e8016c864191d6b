"""Writing a table as CSV that spreadsheets show as it is, and that we read back unchanged."""

import codecs
import re

import numpy as np
import pandas as pd

from epistock.data.staging import PathLike, staged_file
from epistock.data.tabular.labels import escape_formula

_CHUNK_ROWS = 50_000
_NEEDS_QUOTES = re.compile(r'[",;\t|\r\n]')  # Other separators too: a spreadsheet may split at any of them.
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def write_table(frame: pd.DataFrame, path: PathLike, index: bool = True) -> None:
    """Write `frame` as UTF-8 CSV, with numbers at full precision and no text that would run as a formula."""
    header, columns = flatten(frame, index)
    texts = [column.unique() for column in columns if not pd.api.types.is_numeric_dtype(column)]
    is_ascii = all(str(text).isascii() for group in (header, *texts) for text in group)
    with staged_file(path) as staged, staged.open("wb") as file:
        # Without the mark, Excel reads the file in the local code page and garbles the labels.
        file.write(b"" if is_ascii else codecs.BOM_UTF8)
        file.write(_encode([",".join(map(_field, header))]))
        for start in range(0, len(frame), _CHUNK_ROWS):
            fields = [_fields(column.iloc[start : start + _CHUNK_ROWS]) for column in columns]
            file.write(_encode(list(map(",".join, zip(*fields, strict=True)))))


def flatten(frame: pd.DataFrame, index: bool) -> tuple[list[str], list[pd.Series]]:
    """Return a frame's header and columns. With `index`, the levels of the index come first."""
    levels = range(frame.index.nlevels if index else 0)
    names = [*(frame.index.names[level] for level in levels), *frame.columns]
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in names]
    columns = [pd.Series(frame.index.get_level_values(level)) for level in levels]
    columns += [frame.iloc[:, position] for position in range(frame.shape[1])]
    return ["" if name is None else str(name) for name in header], columns


def _encode(lines: list[str]) -> bytes:
    return ("\n".join(lines) + "\n").encode("utf-8", "replace")


def _fields(column: pd.Series) -> list[str]:
    """Format a column as text. Each distinct value is formatted only once, for speed."""
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        return ["" if blank else _field(value) for value, blank in zip(column, column.isna(), strict=True)]
    codes, distinct = pd.factorize(column)
    if column.dtype == np.float64:
        numbers = distinct.to_numpy() + 0.0
        texts = list(map(repr, numbers.tolist()))
        with np.errstate(over="ignore", invalid="ignore"):
            for position in np.flatnonzero(numbers.round(3) == numbers):
                texts[position] = _field(numbers[position])
    else:
        texts = list(map(_field, distinct))
    return np.array([*texts, ""], dtype=object)[codes].tolist()  # Missing values have the code -1.


def _field(value: object) -> str:
    if isinstance(value, float | np.floating):
        text = repr(float(value) + 0.0).removesuffix(".0")
        # 1.234 could be taken for a thousand and more; 1.2340 cannot.
        return f"{text}0" if _LIKE_THOUSANDS.fullmatch(text) else text
    if isinstance(value, int | np.integer):
        return str(value)
    text = escape_formula(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
