"""Find the labels of each value in a table, which may be wide, transposed or long."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epistock.data.tabular.days import is_day, match_days
from epistock.data.tabular.faults import listed, notice
from epistock.data.tabular.labels import cell_text, looks_like, match_labels, name_key
from epistock.data.tabular.tables import HEADER, Table, has_numbers
from epistock.model.arrays import Array
from epistock.model.errors import InputError


@dataclass(frozen=True)
class Axis:
    """The expected labels of one dimension, such as the hospitals. They are empty until they are known."""

    name: str
    labels: Sequence[str] = ()

    def select(self, which: Array) -> "Axis":
        """The axis of some of the labels, chosen by a mask or by position."""
        return Axis(self.name, np.array(self.labels, dtype=object)[which].tolist())

    def positions(self, texts: Sequence[str], date_order: str | None = None) -> list[int]:
        """The position of each text among the labels, or -1."""
        if self.name == "day":
            return match_days(texts, self.labels, date_order)
        if self.name == "column":
            texts = [name_key(text) for text in texts]
        return match_labels(texts, self.labels)


@dataclass(frozen=True, eq=False)
class Labelling:
    """The labels that a table gives its values along one axis."""

    texts: list[str]
    """The distinct labels, as typed."""
    codes: Array
    """Indices into `texts`, which broadcast over the table's rows x value columns."""
    first_cells: list[tuple[int, int]]
    """The row and column where each text first stands."""

    @property
    def column(self) -> int | None:
        """The column that the labels run down, or None if they are in the header."""
        row, column = self.first_cells[0]
        return None if row == HEADER else column


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The columns of a table that hold values, and one labelling of them for each axis."""

    table: Table
    value_columns: Array
    labellings: tuple[Labelling, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """Rows x value columns."""
        return len(self.table.cells), len(self.value_columns)


def column_labelling(table: Table, column: int) -> Labelling:
    """The labels that run down a column."""
    codes, distinct = pd.factorize(table.cells[:, column])
    first_rows = np.unique(codes, return_index=True)[1].tolist()
    return Labelling(list(map(cell_text, distinct)), codes[:, None], [(row, column) for row in first_rows])


def header_labelling(table: Table, columns: Array) -> Labelling:
    """The labels that run along the header."""
    texts = [table.header[column] for column in columns]
    return Labelling(texts, np.arange(len(columns))[None, :], [(HEADER, column) for column in columns])


def _other_columns(table: Table, *taken: int | None) -> Array:
    """The columns that are not among `taken`."""
    return np.array([column for column in range(len(table.header)) if column not in taken], dtype=int)


def constant_labelling(text: str) -> Labelling:
    """One label for all values, which the table itself does not give."""
    return Labelling([text], np.zeros((1, 1), int), [(HEADER, 0)])


def layout_of(
    table: Table, label_columns: Sequence[int | None], names: Sequence[str] = (), apart: int | None = None
) -> Arrangement:
    """The layout whose labels run down `label_columns`, where None stands for the header.

    The other columns, except `apart`, hold the values. `names` are their usual headers if the table is long.
    """
    taken = (apart, *label_columns)
    is_wide = None in label_columns
    value_columns = _other_columns(table, *taken) if is_wide else _long_value_column(table, taken, names)
    labellings = (
        header_labelling(table, value_columns) if column is None else column_labelling(table, column)
        for column in label_columns
    )
    return Arrangement(table, value_columns, tuple(labellings))


def _long_value_column(table: Table, taken: Sequence[int | None], names: Sequence[str]) -> Array:
    """Return the value column of a long table: the only one with numbers, or else the one in `names`."""
    others = columns = _other_columns(table, *taken)
    if len(columns) > 1:
        columns = columns[[has_numbers(table.cells[:, column]) for column in columns]]
    if len(columns) > 1 and sum(named := [name_key(table.header[c]) in names for c in columns]) == 1:
        columns = columns[named]
    if len(columns) != 1:
        labels = [table.header[column] for column in taken if column is not None]
        raise InputError(
            f"{table.place(HEADER)}: beside {listed(labels)} there must be exactly "
            f"one column, for the values. Found: {listed([table.header[c] for c in others]) or 'none'}. "
            "Correct misspelt headers, and delete other columns."
        )
    if skipped := [table.header[column] for column in others if column not in columns]:
        notice(f"{table.source}: skipped {listed(skipped)}. The values are in '{table.header[columns[0]]}'.")
    return columns


def flat_layout(table: Table, axes: Sequence[Axis]) -> Arrangement | None:
    """The layout of a table with one value for each supply, which holds for all hospitals or days."""
    if len(table.header) != 2 or (supply := table.axis_column("supply")) is None:
        return None
    (other,) = (axis for axis in axes if axis.name != "supply")
    header = table.header[1 - supply]
    if is_day(header) or other.positions([header])[0] >= 0 or looks_like(header, other.labels):
        return None
    return layout_of(table, [supply])


def find_layout(table: Table, first: Axis, second: Axis, names: Sequence[str] = ()) -> Arrangement:
    """The layout of a table over two axes. `names` are the usual headers of its values, if it is long."""
    of_first, of_second = labelled = table.axis_column(first.name), table.axis_column(second.name)
    if None not in labelled:
        return layout_of(table, labelled, names)

    label_column = of_first or of_second or 0
    columns = _other_columns(table, label_column)
    down = column_labelling(table, label_column)
    across = header_labelling(table, columns)
    upright = _known(first, down) + _known(second, across)
    turned = _known(first, across) + _known(second, down)
    if of_first is not None:  # The corner decides, unless every label says that it is wrong.
        is_turned = turned > 0 and upright == 0
    elif of_second is not None:
        is_turned = turned > 0 or upright == 0
    elif upright == turned > 0:
        raise InputError(
            f"{table.place(HEADER, label_column)}: the labels fit both the rows and the columns. "
            f"Write '{first.name}' or '{second.name}' in this cell, to say what the rows are."
        )
    else:
        is_turned = turned > upright
    return Arrangement(table, columns, (across, down) if is_turned else (down, across))


def _known(axis: Axis, labelling: Labelling) -> int:
    return sum(position >= 0 for position in axis.positions(labelling.texts))
