"""The raw cells of a CSV file, a workbook sheet or a DataFrame."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from epistock.data.tabular.limits import check_cells
from epistock.model.arrays import Array
from epistock.model.errors import InputError


@dataclass(frozen=True, eq=False)
class Sheet:
    """A rectangle of cells. Each is trimmed text, or a float where the source marks it as a number."""

    source: str
    """The name of the file or sheet, for messages."""
    cells: Array
    separator: str | None = None
    """Set for text files only."""
    first_row: int = 1
    """The number of the top row in messages."""


def rectangle(source: str, rows: Iterable[Sequence[object]]) -> Array:
    """Rows of any lengths as one array, padded with empty cells."""
    cells: list[object] = []
    lengths = []
    for row in rows:
        cells += row
        lengths.append(len(row))
        check_cells(source, len(cells))
    width = max(lengths, default=0)
    check_cells(source, len(lengths) * width)
    flat = np.fromiter(cells, dtype=object, count=len(cells))
    if len(cells) == len(lengths) * width:
        return flat.reshape(len(lengths), width)
    padded = np.full((len(lengths), width), "", dtype=object)
    padded[np.arange(width) < np.array(lengths)[:, None]] = flat
    return padded


def plain_cell(value: object) -> str | float:
    """Any value from a workbook or a DataFrame as a cell of a Sheet."""
    if isinstance(value, str):
        return value.strip()
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, int | np.integer) and abs(int(value)) > 2**53:
        return str(value)  # It may be a label, whose last digits a float would lose.
    if isinstance(value, Real | Decimal):
        return float(value) if value == value else ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def frame_sheet(source: str, frame: object) -> Sheet:
    """A DataFrame's cells. Its header is row 0, so that the data count from 1."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{source}: give a pandas DataFrame, not {type(frame).__name__}.")
    if frame.columns.nlevels > 1:
        raise InputError(f"{source}: the columns have several levels. Keep only the level with the labels.")
    check_cells(source, frame.size)
    header = [*frame.index.names, *frame.columns]
    index = frame.index.set_names(range(frame.index.nlevels)).to_frame().to_numpy(dtype=object)
    values = np.vstack([np.fromiter(header, dtype=object), np.hstack([index, frame.to_numpy(dtype=object)])])
    return Sheet(source, rectangle(source, (list(map(plain_cell, row)) for row in values)), first_row=0)
