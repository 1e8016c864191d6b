"""Finding the table in a sheet: its header, and the rows and columns that hold something."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epistock.data.tabular.faults import Problems, notice, quoted
from epistock.data.tabular.labels import AXIS_NAMES, cell_text, is_total, name_key
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet
from epistock.model.arrays import Array
from epistock.model.errors import InputError

HEADER = -1
"""The row index that stands for the header."""

Fault = tuple[str, int | None, int | None]
"""What is wrong, and in which row and column."""

_TITLE_ROWS = 50
_NOTE_COLUMNS = {"note", "notes", "comment", "comments", "remark", "remarks"}
_NOTE_LINE = re.compile(r"#|```|(source|notes?)\s*:", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?|inf", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    """A header over rows of cells. It remembers where in the sheet they were, for messages."""

    sheet: Sheet
    header: list[str]
    cells: Array
    header_row: int
    sheet_rows: Array
    sheet_columns: Array
    options: ReadOptions
    problems: Problems
    """Where its faults are noted. The tables of a case share this."""

    @property
    def source(self) -> str:
        """The file, and the sheet if there is one."""
        return self.sheet.source

    def row_number(self, row: int) -> int:
        """A row's number as a spreadsheet shows it."""
        return self.sheet.first_row + int(self.header_row if row == HEADER else self.sheet_rows[row])

    def place(self, row: int | None = None, column: int | None = None) -> str:
        """The file, and the row and column if they are given."""
        if row is None:
            return self.source
        if column is None:
            return f"{self.source}, row {self.row_number(row)}"
        name = self.header[column] if row != HEADER else ""
        return f"{self.place(row)}, column {quoted(name) if name else self.sheet_columns[column] + 1}"

    def error(self, fault: object, *place: int) -> InputError:
        """The error for a fault of the table, a row or a cell that ends the reading."""
        return InputError(f"{self.place(*place)}: {fault}")

    def report(self, fault: object, *place: int) -> None:
        """Note a fault of the table, a row or a cell, so that the reading can go on."""
        self.problems.add(self.source, fault, self.place(*place))

    def report_each(self, describe: Callable[[Any], Fault], items: Sequence[Any] | Array) -> None:
        """Note a fault for each item. `describe` is called only for those that will be shown."""
        messages = (f"{self.place(row, column)}: {fault}" for fault, row, column in map(describe, items))
        self.problems.add_many(self.source, messages, len(items))

    def silenced(self) -> "Table":
        """The table for a trial reading, whose faults are not reported."""
        return replace(self, problems=Problems())

    def column(self, *names: str) -> int | None:
        """The column whose header is one of `names`."""
        found = [column for column, text in enumerate(self.header) if name_key(text) in names]
        if len(found) > 1:
            first, second = (quoted(self.header[column]) for column in found[:2])
            raise self.error(f"{second} repeats the column {first}. Delete one of them.", HEADER, found[1])
        return found[0] if found else None

    def axis_column(self, axis: str) -> int | None:
        """The column that holds the labels of `axis`."""
        return self.column(*AXIS_NAMES[axis])

    def with_rows(self, rows: Array) -> "Table":
        """The table of some of the rows, chosen by a mask or by position."""
        return replace(self, cells=self.cells[rows], sheet_rows=self.sheet_rows[rows])

    def with_column(self, column: int, values: Any) -> "Table":
        """The table with other values in one column."""
        cells = self.cells.copy()
        cells[:, column] = values
        return replace(self, cells=cells)


def has_numbers(cells: Array) -> bool:
    """Whether any of the cells is a plain number."""
    return any(_NUMBER.fullmatch(str(cell)) for cell in cells.flat)


def find_table(sheet: Sheet, axes: Sequence[str], options: ReadOptions, problems: Problems) -> Table:
    """The table in `sheet`, without titles, notes, and empty rows and columns."""
    filled = sheet.cells != ""
    widths = filled.sum(axis=1)
    rows = np.flatnonzero(widths)
    if not len(rows):
        raise InputError(f"{sheet.source}: the table is empty. Fill it in.")
    names = set().union(*(AXIS_NAMES[axis] for axis in axes))
    header_row, is_named = _find_header(sheet, rows[:_TITLE_ROWS], widths, names)
    above = rows[rows < header_row]
    rows = rows[rows > header_row]
    _check_titles(sheet, above, filled, header_row, problems)
    rows = np.setdiff1d(rows, _skipped_rows(sheet, rows, widths, header_row), assume_unique=True)
    rows = _without_footnotes(sheet, rows, widths, header_row)
    if not len(rows):
        raise InputError(f"{sheet.source}: there are no rows under the header. Fill the table in.")

    header = [cell_text(cell) for cell in sheet.cells[header_row]]
    header = ["" if re.fullmatch(r"Unnamed: \d+", text) else text for text in header]  # as pandas marks none
    used = np.flatnonzero(filled[rows].any(axis=0) | [bool(text) for text in header])
    if not header[used[0]] and len(used) > 1 and _is_row_numbers(sheet.cells[rows, used[0]]):
        second = sheet.cells[rows, used[1]]
        if is_named or (not header[used[1]] and not _is_row_numbers(second)):
            used = used[1:]
    kept = []
    for column in used.tolist():
        is_corner = column == used[0] and not is_named
        is_note = name_key(header[column]) in _NOTE_COLUMNS
        if not (header[column] or is_corner) and _is_counter(sheet.cells[rows, column]):
            continue
        if is_note or not (header[column] or is_corner):
            _check_unnamed_column(sheet, rows[filled[rows, column]], column, is_note, problems)
        else:
            kept.append(column)
    if len(kept) < 2:
        raise InputError(
            f"{sheet.source}, row {header_row + sheet.first_row}: the header must name the column "
            f"'{axes[0]}' and at least one more, separated by commas, semicolons or tabs."
        )
    cells = sheet.cells[np.ix_(rows, np.array(kept))]
    titles = [header[column] for column in kept]
    return Table(sheet, titles, cells, header_row, rows, np.array(kept), options, problems)


def _find_header(sheet: Sheet, rows: Array, widths: Array, names: set[str]) -> tuple[int, bool]:
    """The header's row, and whether it names a column of labels."""
    usual = np.sort(widths[rows])[len(rows) // 2]
    # Lines above the table may use the same words, but they are narrower, or read like "Date: ...".
    named = [
        row
        for row in rows[widths[rows] > max(1, usual // 2)]
        if any(name_key(text) in names and not text.endswith(":") for text in map(str, sheet.cells[row]))
    ]
    if named:
        return int(max(named, key=lambda row: widths[row])), True
    # Otherwise it is the first row as wide as the data, except perhaps for an empty corner.
    for row in rows:
        if widths[row] >= usual or (widths[row] == usual - 1 and _has_empty_corner(sheet, row, rows[-1])):
            break
    return int(row), False


def _has_empty_corner(sheet: Sheet, row: int, last_row: int) -> bool:
    return bool(sheet.cells[row, np.argmax(sheet.cells[last_row] != "")] == "")


def _check_titles(sheet: Sheet, above: Array, filled: Array, header_row: int, problems: Problems) -> None:
    """Report data above the header, where sorting can put it. It must not be skipped as a title."""
    for row in above:
        cells = sheet.cells[row, filled[header_row]]
        if len(cells) > 2 and (cells != "").all() and has_numbers(cells):
            fault = f"this looks like data, but the header is below it, in row {header_row + sheet.first_row}"
            place = f"{sheet.source}, row {row + sheet.first_row}"
            problems.add(sheet.source, f"{fault}. Move the header to the top, or delete this row.", place)


def _skipped_rows(sheet: Sheet, rows: Array, widths: Array, header_row: int) -> list[int]:
    """Lines of notes, and the copies of the header that joining files leaves behind."""
    cells = sheet.cells
    header = sheet.cells[header_row]
    notes = [row for row in rows[widths[rows] == 1] if _NOTE_LINE.match("".join(map(str, cells[row])))]
    first = np.argmax(header != "")
    if not isinstance(header[first], str) or not name_key(header[first])[:1].isalpha():
        return notes
    return notes + [row for row in rows[cells[rows, first] == header[first]] if (cells[row] == header).all()]


def _without_footnotes(sheet: Sheet, rows: Array, widths: Array, header_row: int) -> Array:
    """Drop the lines of text under the table. They are told by their shape, so any language will do."""
    end = len(rows)
    for at in range(len(rows) - 1, 0, -1):
        cells = sheet.cells[rows[at]]
        if widths[rows[at]] >= widths[header_row] or has_numbers(cells):
            break
        text = " ".join(filter(None, map(str, cells)))
        is_sentence = len(text.encode()) > 30 or text[0] in "*†(" or text.endswith((".", "。"))
        is_set_apart = rows[at] - rows[at - 1] > 1
        if is_set_apart or (widths[rows[at]] == 1 and (is_sentence or is_total(text))):
            end = at
    if end < len(rows):
        notice(
            f"{sheet.source}: the text from row {rows[end] + sheet.first_row} on was skipped as a footnote."
        )
    return rows[:end]


def _is_row_numbers(cells: Array) -> bool:
    """Whether a column holds the row numbers that pandas and R add."""
    texts = set(map(cell_text, cells))
    return len(texts) == len(cells) and all(map(str.isdecimal, texts))


def _is_counter(cells: Array) -> bool:
    """Whether a column counts the rows, from 0 or 1, so that it is no data wherever it stands."""
    texts = {cell_text(cell).removesuffix(".0") for cell in cells}
    return len(cells) > 3 and any(texts == set(map(str, range(n, n + len(cells)))) for n in (0, 1))


def _check_unnamed_column(sheet: Sheet, rows: Array, column: int, is_note: bool, problems: Problems) -> None:
    """Report cells beyond the named columns. An unquoted 1,234 pushes the end of its row there."""
    advice = "Name the column (call it 'notes' to have it skipped), or delete the cell."
    if is_note:
        split = [sheet.separator == "," and sheet.cells[row, column].isdecimal() for row in rows]
        rows = rows[np.array(split, dtype=bool)]
        advice = "Add words to it if it is a note."
    if sheet.separator == ",":
        advice += " If a comma inside a number or label split it in two, put that cell in quotes."
    fault = "is a bare number among the notes" if is_note else "has no header"
    messages = (
        f"{sheet.source}, row {row + sheet.first_row}, column {column + 1}: "
        f"{quoted(cell_text(sheet.cells[row, column]))} {fault}. {advice}"
        for row in rows
    )
    problems.add_many(sheet.source, messages, len(rows))
