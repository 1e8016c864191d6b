"""Read the cells of a workbook."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from epistock.data.tabular.limits import check_bytes, check_file, unreadable
from epistock.data.tabular.sheets import Sheet, plain_cell, rectangle
from epistock.model.errors import InputError

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_EXCEL_ROWS = 1_048_576


def is_workbook(path: Path) -> bool:
    """Whether a path is named like a workbook that we can read."""
    return path.suffix.lower() in WORKBOOK_SUFFIXES


def read_workbook(path: Path, choose: Callable[[list[str]], list[str]]) -> dict[str, Sheet]:
    """Sheets by title. `choose` picks from the titles of the sheets that hold something."""
    import openpyxl

    check_file(path)
    with _explaining_damage(path), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and extensions, which we do not read.
        with zipfile.ZipFile(file) as archive:
            check_bytes(f"{path} (unpacked)", sum(part.file_size for part in archive.infolist()))
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            sheets = {}
            for title in choose([sheet.title for sheet in book.worksheets if any(_rows(sheet))]):
                source = f"{path}, sheet '{title}'"
                sheets[title] = Sheet(source, rectangle(source, _rows(book[title])))
            return sheets


@contextmanager
def _explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise unreadable(path, error) from None
    except Exception as error:  # A damaged file can raise nearly anything in the zip, XML and cell parsers.
        raise InputError(
            f"{path}: this is not a readable .xlsx workbook ({error}). "
            "Open it in a spreadsheet and save it again as .xlsx, without a password."
        ) from None


def _rows(sheet: Any) -> Iterator[list[str | float]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _EXCEL_ROWS:
            raise ValueError(f"sheet '{sheet.title}' has more rows than Excel allows")
        cells = [_cell(cell) for cell in row]
        while cells and cells[-1] == "":  # Formatting often reaches far beyond the table.
            cells.pop()
        yield cells


def _cell(cell: Any) -> str | float:
    value = cell.value
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # The user sees 007, not 7.
    return plain_cell(value)
