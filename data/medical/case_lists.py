"""Read the tables that list a case's hospitals, supplies and warehouses, with a column for each property."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epistock.data.tabular.extras import without_extras
from epistock.data.tabular.faults import Problems
from epistock.data.tabular.joining import MISSING, define_axis, locate, match_axis, report_missing
from epistock.data.tabular.labels import cell_text, describe_unknown, label_key
from epistock.data.tabular.layouts import Axis, find_layout
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet
from epistock.data.tabular.tables import find_table
from epistock.model.medical.shortage import RULES

_TEXT_COLUMNS = ("name", "kind", "unit")


@dataclass(frozen=True)
class Listing:
    """The labels of one axis, and what their table says about each."""

    axis: Axis
    columns: dict[str, Any]
    """The values of each column, in the order of the labels. An absent number is NaN."""
    places: dict[tuple[str, str], str]
    """The file, row and column of each cell by label and column. The label's own cell has the column ""."""


def read_list(
    sheet: Sheet,
    axis_name: str,
    columns: Sequence[str],
    optional: Sequence[str],
    options: ReadOptions,
    problems: Problems,
) -> Listing:
    """Read a table with these `columns`. The `optional` ones may be left out, or have empty cells."""
    table, column_axis = find_table(sheet, (axis_name,), problems), Axis("column", columns)
    layout = find_layout(table, Axis(axis_name), column_axis)
    layout = without_extras(layout, (Axis(axis_name), column_axis), options)
    table = layout.table
    axis, positions = define_axis(table, axis_name, layout.labellings[0], problems)
    if not axis.labels:
        return Listing(axis, {}, {})
    column_positions = match_axis(table, column_axis, layout.labellings[1], options, problems)
    located = locate(layout, (axis, column_axis), (positions, column_positions), problems)
    present, is_optional, is_text = (
        located != MISSING,
        np.isin(columns, optional),
        np.isin(columns, _TEXT_COLUMNS),
    )
    report_missing(table.source, (axis, column_axis), ~present & ~is_optional, problems)

    rows, value_columns = np.divmod(located, layout.shape[1])
    table_columns = layout.value_columns[value_columns]
    numeric = present & ~is_text
    which = np.nonzero(numeric)[1]
    numbers = np.full(located.shape, np.nan)
    numbers[numeric] = read_numbers(
        table,
        rows[numeric],
        table_columns[numeric],
        options,
        problems,
        is_limit=np.array([column.endswith(("_limit", "capacity")) for column in columns])[which],
        may_be_empty=is_optional[which],
    )
    is_typed = numeric & (table.cells[rows, table_columns] != "")
    numbers[is_typed & np.isnan(numbers)] = 0  # It has been reported, and must not count as absent too.
    found: dict[str, Any] = {
        column: [""] * len(axis.labels) if is_text[n] else numbers[:, n] for n, column in enumerate(columns)
    }
    for i, n in np.argwhere(present & is_text):
        cell = rows[i, n], table_columns[i, n]
        text = cell_text(table.cells[cell])
        if columns[n] == "kind" and (text := label_key(text)) not in RULES:
            problems.add(table.source, f"{table.place(*cell)}: {describe_unknown('kind', text, list(RULES))}")
        found[columns[n]][i] = text
    named = zip(layout.labellings[0].texts, layout.labellings[0].first_cells, strict=True)
    places = {(label, ""): table.place(*cell) for label, cell in named}
    for i, n in np.argwhere(present):
        places[axis.labels[i], columns[n]] = table.place(rows[i, n], table_columns[i, n])
    return Listing(axis, found, places)
