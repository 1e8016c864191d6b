"""Read the tables that list a case's hospitals, supplies and warehouses, with a column for each property."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epistock.data.tabular.extras import without_extras
from epistock.data.tabular.joining import MISSING, define_axis, locate, match_axis, report_missing
from epistock.data.tabular.labels import cell_text, describe_unknown, label_key
from epistock.data.tabular.layouts import Axis, find_layout
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.sheets import Sheet
from epistock.data.tabular.tables import Table
from epistock.model.medical.shortage import RULES

MADE_UP = "ASSUMPTION: replace with your own numbers"
"""The note on a row whose numbers `init` made up."""

_TEXT_COLUMNS = ("name", "kind", "unit")


@dataclass(frozen=True)
class Listing:
    """The labels of one axis, and what their table says about each."""

    axis: Axis
    columns: dict[str, Any]
    """The values of each column, in the order of the labels. An absent number is NaN."""
    places: dict[tuple[str, str], str]
    """The file, row and column of each cell by label and column. The label's own cell has the column ""."""


def made_up_labels(sheet: Sheet, labels: Sequence[str]) -> tuple[str, ...]:
    """The labels whose rows still carry the note `MADE_UP`."""
    rows = [set(map(cell_text, row)) for row in sheet.cells]
    return tuple(label for label in labels if any({label, MADE_UP} <= row for row in rows))


def read_list(table: Table, axis_name: str, columns: Sequence[str], optional: Sequence[str]) -> Listing:
    """Read a table with these `columns`. The `optional` ones may be left out, or have empty cells."""
    column_axis = Axis("column", columns)
    layout = without_extras(find_layout(table, Axis(axis_name), column_axis), (Axis(axis_name), column_axis))
    table = layout.table
    by_label, by_column = layout.labellings
    axis, positions = define_axis(table, axis_name, by_label)
    if not axis.labels:
        return Listing(axis, {}, {})
    located = locate(layout, (axis, column_axis), (positions, match_axis(table, column_axis, by_column)))
    present = located != MISSING
    is_optional = np.isin(columns, optional)
    is_text = np.isin(columns, _TEXT_COLUMNS)
    is_limit = np.array([column.endswith(("_limit", "capacity")) for column in columns])
    report_missing(table, (axis, column_axis), ~present & ~is_optional)

    rows, value_columns = np.divmod(located, layout.shape[1])
    table_columns = layout.value_columns[value_columns]
    numeric = present & ~is_text
    which = np.nonzero(numeric)[1]
    numbers = np.full(located.shape, np.nan)
    numbers[numeric] = read_numbers(
        table,
        table_columns[numeric],
        rows[numeric],
        is_limit=is_limit[which],
        is_probability=np.equal(columns, "service_level")[which],
        may_be_empty=is_optional[which],
    )
    is_typed = numeric & (table.cells[rows, table_columns] != "")
    numbers[is_typed & np.isnan(numbers)] = 0  # It has been reported, and must not count as absent too.
    found: dict[str, Any] = {
        column: [""] * len(axis.labels) if is_text[n] else numbers[:, n] for n, column in enumerate(columns)
    }
    named = zip(by_label.texts, by_label.first_cells, strict=True)
    places = {(label, ""): table.place(*cell) for label, cell in named}
    for i, n in np.argwhere(present):
        cell = rows[i, n], table_columns[i, n]
        places[axis.labels[i], columns[n]] = table.place(*cell)
        if is_text[n]:
            text = cell_text(table.cells[cell])
            if columns[n] == "kind" and (text := label_key(text)) not in RULES:
                table.report(describe_unknown("kind", text, list(RULES)), *cell)
            found[columns[n]][i] = text
    return Listing(axis, found, places)
