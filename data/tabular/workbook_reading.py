"""Read the cells of a workbook: .xlsx, .xls, .ods and their relatives."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from epistock.data.tabular.error_cells import with_errors_as_text
from epistock.data.tabular.limits import check_bytes, check_cells, read_bytes
from epistock.data.tabular.sheets import Sheet, plain_cell, rectangle
from epistock.model.arrays import Array
from epistock.model.errors import InputError

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_PADDED = re.compile(b'formatCode="00+"')


def is_workbook(path: Path) -> bool:
    """Whether a path is named like a workbook that we can read."""
    return path.suffix.lower() in WORKBOOK_SUFFIXES


class Workbook:
    """An open workbook. `titles` are those of the sheets that hold something."""

    def __init__(self, path: Path) -> None:
        from python_calamine import CalamineWorkbook

        self._path = path
        self._content = read_bytes(path)
        self._has_padded_numbers = False
        with self._explaining_damage():
            if zipfile.is_zipfile(io.BytesIO(self._content)):
                with zipfile.ZipFile(io.BytesIO(self._content)) as archive, suppress(KeyError):
                    check_bytes(f"{path} (unpacked)", sum(part.file_size for part in archive.infolist()))
                    self._has_padded_numbers = bool(_PADDED.search(archive.read("xl/styles.xml")))
                self._content = with_errors_as_text(self._content)
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(self._content))
            self.titles = [title for title in self._book.sheet_names if not self._is_empty(title)]

    def sheet(self, title: str) -> Sheet:
        """The cells of one sheet."""
        source = f"{self._path}, sheet '{title}'"
        with self._explaining_damage():
            sheet = self._book.get_sheet_by_name(title)
            last_row, last_column = sheet.end or (0, 0)
            check_cells(source, (last_row + 1) * (last_column + 1))
            rows = sheet.to_python(skip_empty_area=False)
            cells = rectangle(source, (list(map(plain_cell, row)) for row in rows))
            if self._has_padded_numbers:
                self._pad_numbers(title, cells)
            for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
                if top <= last_row and left <= last_column:
                    # A merged cell holds for all its rows. Text across columns is a title, and stays one cell.
                    is_number = isinstance(cells[top, left], float)
                    cells[top : bottom + 1, left : (right if is_number else left) + 1] = cells[top, left]
        return Sheet(source, cells)

    def _is_empty(self, title: str) -> bool:
        with suppress(Exception):  # A sheet that cannot be read matters only if it is asked for.
            return self._book.get_sheet_by_name(title).end is None
        return False

    def _pad_numbers(self, title: str, cells: Array) -> None:
        """Read 7 as 007 where the user sees that. Calamine does not give the formats of cells."""
        import openpyxl

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions, which we do not read.
            book = openpyxl.load_workbook(io.BytesIO(self._content), read_only=True, data_only=True)
            with closing(book):
                for row in book[title].iter_rows(max_row=len(cells), max_col=cells.shape[1]):
                    for cell in row:
                        if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
                            cells[cell.row - 1, cell.column - 1] = str(cell.value).zfill(
                                len(cell.number_format)
                            )

    @contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        try:
            yield
        except (InputError, KeyboardInterrupt, MemoryError):
            raise
        except BaseException as error:  # A damaged file can raise anything, even a panic of the Rust parser.
            mend = "Open it in a spreadsheet and save it again, without a password."
            if "limit exceeded" in str(error):
                mend = "Delete stray cells far from the table."
            raise InputError(
                f"{self._path}: this is not a readable {self._path.suffix.lower()} workbook ({error}). {mend}"
            ) from None
