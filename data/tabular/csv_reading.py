"""Read the cells of a CSV file."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from epistock.data.tabular.decoding import read_text
from epistock.data.tabular.labels import AXIS_NAMES, name_key, unescape_formula
from epistock.data.tabular.limits import MAX_CELLS, check_cells
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet, rectangle
from epistock.model.errors import InputError

_SEPARATORS = "\t;|,"  # The comma comes last, and so loses ties: it also occurs inside numbers.
_HEADERS = set().union(*AXIS_NAMES.values())


def read_csv(path: Path, options: ReadOptions) -> Sheet:
    """The cells of a file separated by commas, semicolons, tabs or bars."""
    text = read_text(path, options.encoding)
    declared = re.match(r'"?sep=([\t;|,])"?[\r\n]', text, re.IGNORECASE)  # Excel's own convention
    separator = (
        declared[1] if declared else max(_SEPARATORS, key=lambda each: _separator_score(text[:100_000], each))
    )
    if len(text) > MAX_CELLS:
        check_cells(str(path), text.count(separator) + text.count("\n"))
    split = _quoted_rows(path, text, separator) if '"' in text else _plain_rows(text, separator)
    cells = rectangle(str(path), split)
    # Passes over a million cells take time, so each is made only if the text calls for it.
    if not text.isascii() or any(space in text for space in ' "\t\v\f'.replace(separator, "")):
        np.frompyfunc(str.strip, 1, 1)(cells, out=cells)
    if "'" in text:
        np.frompyfunc(unescape_formula, 1, 1)(cells, out=cells)
    return Sheet(str(path), cells, separator)


def _separator_score(start: str, separator: str) -> tuple[bool, int]:
    """Score a separator: does it yield a known header, and how many lines does it split?"""
    lines = islice((line for line in start.splitlines() if line.strip()), 50)
    rows = [row for line in lines if len(row := next(csv.reader([line], delimiter=separator))) > 1]
    rows = [row for row in rows if sum(bool(cell.strip()) for cell in row) > 1]
    return any(name_key(cell) in _HEADERS for row in rows for cell in row), len(rows)


def _plain_rows(text: str, separator: str) -> Iterator[list[str]]:
    """Split text that has no quotes. This is much faster than the csv module."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    return (line.split(separator) for line in (lines if lines[-1] else lines[:-1]))


def _quoted_rows(path: Path, text: str, separator: str) -> Iterator[list[str]]:
    if '" ' in text:  # The strict parser would take spaces after a closing quote for damage.
        text = re.sub(rf'(?<!")" +(?=[{separator}\r\n]|\Z)', '"', text)
    # Strict, because otherwise a quote that is never closed swallows the rest of the file unnoticed.
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    finished = 0
    try:
        for row in reader:
            yield row
            finished += 1
    except csv.Error as error:
        raise InputError(
            f"{path}, row {finished + 1}: a cell cannot be read ({error}). "
            'Look for a quotation mark (") that is not closed, or has text after it.'
        ) from None
