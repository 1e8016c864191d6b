"""Writing tables as the sheets of an .xlsx workbook."""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epistock.data.staging import PathLike, staged_file
from epistock.data.tabular.csv_writing import flatten
from epistock.data.tabular.faults import notice, quoted
from epistock.data.tabular.labels import escape_formula
from epistock.model.errors import InputError

EXCEL_ROWS = 1_048_576
EXCEL_COLUMNS = 16_384
_EXCEL_TEXT = 32_767
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SLOW_CELLS = 2_000_000


def is_workbook_name(path: Path) -> bool:
    """Whether a destination asks for a workbook. Formats that we cannot write are refused."""
    if path.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods"):
        raise InputError(f"{path}: workbooks are written as .xlsx only. Change the ending.")
    return path.suffix.lower() == ".xlsx"


def write_workbook(tables: Mapping[str, pd.DataFrame], path: PathLike) -> None:
    """Write each table as a sheet, with its index unless that only counts the rows.

    A table with more rows than Excel allows goes on in sheets named "NAME 2", "NAME 3", ...
    """
    import openpyxl

    if not tables:
        raise InputError(f"{path}: a workbook needs at least one table.")
    if (cells := sum(frame.size for frame in tables.values())) > _SLOW_CELLS:
        notice(f"Writing {cells:,} cells to {path} is slow. A folder of CSV files is much faster.")
    with staged_file(path) as staged:
        book = openpyxl.Workbook(write_only=True)
        try:
            for name, frame in tables.items():
                _add_table(book, name, frame, f"{path}, sheet '{name}'")
            book.save(staged)
        except BaseException:
            for sheet in book.worksheets:  # Left open, they print tracebacks when they are collected.
                with suppress(Exception):
                    sheet.close()
            raise


def _add_table(book: Any, name: str, frame: pd.DataFrame, source: str) -> None:
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    counts_rows = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    header, columns = flatten(frame, index=not counts_rows)
    if len(header) > EXCEL_COLUMNS:
        raise InputError(f"{source}: Excel allows {EXCEL_COLUMNS:,} columns, not {len(header):,}. Write CSV.")
    rows_each = EXCEL_ROWS - 1
    for part, start in enumerate(range(0, max(len(frame), 1), rows_each), 1):
        title = re.sub(r"[\\/*?:\[\]']", " ", name)
        sheet = book.create_sheet(title[:31] if part == 1 else f"{title[:26]} {part}")
        sheet.freeze_panes = "B2"
        for number, (text, column) in enumerate(zip(header, columns, strict=True), 1):
            longest = max(len(str(value)) for value in [text, *column.iloc[:100]])
            sheet.column_dimensions[get_column_letter(number)].width = min(max(longest, 8), 40) + 2
        heads = [_typed_cell(sheet, _checked(text, source), "s") for text in header]
        for head in heads:
            head.font = Font(bold=True)
        sheet.append(heads)
        for row in zip(*(_values(column.iloc[start : start + rows_each]) for column in columns), strict=True):
            sheet.append([_cell(sheet, value, source) for value in row])


def _values(column: pd.Series) -> Iterable[object]:
    return (None if blank else value for value, blank in zip(column, column.isna(), strict=True))


def _cell(sheet: Any, value: object, source: str) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        if math.isinf(value):
            return repr(value)  # Excel has no such number.
        # openpyxl writes 16 digits, and some numbers need 17 to read back the same.
        return value if float(f"{value:.16g}") == value else _typed_cell(sheet, repr(value), "n")
    if value is None or isinstance(value, int):
        return value
    text = _checked(str(value), source)
    if text[:1].isalpha() or not text:
        return text or None
    cell = _typed_cell(sheet, text, "s")  # Otherwise =A1 would become a formula and #N/A an error.
    cell.quotePrefix = escape_formula(text) != text or text[0].isdigit()  # It stays text when edited, too.
    return cell


def _typed_cell(sheet: Any, text: str, data_type: str) -> Any:
    from openpyxl.cell import WriteOnlyCell

    cell = WriteOnlyCell(sheet, text)
    cell.data_type = data_type
    return cell


def _checked(text: str, source: str) -> str:
    if len(text) > _EXCEL_TEXT or _NOT_IN_XML.search(text):
        raise InputError(
            f"{source}: a workbook cannot hold {quoted(text)}, which is too long or has a control character. "
            "Change the label, or write CSV."
        )
    return text
