"""Find the file, sheet or DataFrame that holds each table."""

import difflib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from epistock.data.tabular.csv_reading import read_csv
from epistock.data.tabular.faults import Problems, listed, notice
from epistock.data.tabular.labels import name_key
from epistock.data.tabular.limits import unreadable
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet, frame_sheet
from epistock.data.tabular.workbook_reading import WORKBOOK_SUFFIXES, is_workbook, read_workbook
from epistock.model.errors import InputError

REQUIRED = ("hospitals", "supplies", "reserve_prices", "penalties", "capacities", "patients", "prices")
OPTIONAL = ("purchase_limits", "donation_limits", "penalty_weights")
TABLES = REQUIRED + OPTIONAL

_READABLE = (".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES)
_IGNORED_PREFIXES = (
    "readme",
    "note",
    "about",
    "scenario",
    "plan",
    "storage",
    "deliveries",
    "result",
    "report",
)
"""Files and sheets whose names start like this are often kept beside a case, and get no notice."""


def read_sheet(source: object, titles: Sequence[str], options: ReadOptions) -> Sheet:
    """One table from a path or a DataFrame. A workbook gives its only sheet, or the one in `titles`."""
    if not isinstance(source, str | os.PathLike):
        return frame_sheet(titles[0], source)
    path = Path(source)
    if not is_workbook(path):
        return read_csv(path, options)

    def choose(present: list[str]) -> list[str]:
        chosen = [title for title in present if name_key(title) in titles]
        chosen = chosen or [title for title in present if not name_key(title).startswith(("note", "readme"))]
        if len(chosen) != 1:
            raise InputError(
                f"{path}: exactly one sheet must be named '{titles[0]}'. "
                f"The sheets that hold something are: {listed(present) or 'none'}."
            )
        return chosen

    (sheet,) = read_workbook(path, choose).values()
    return sheet


def files_in(folder: Path) -> list[str]:
    """The names of a folder's files, without hidden ones and the lock files of spreadsheets."""
    try:
        return sorted(
            entry.name
            for entry in folder.iterdir()
            if not entry.name.startswith((".", "~$")) and not entry.is_dir()
        )
    except OSError as error:
        raise unreadable(folder, error) from None


def table_of_file(name: str) -> str | None:
    """The case table that a file of this name holds, if any."""
    path = Path(name)
    table = name_key(path.stem)
    return table if table in TABLES and path.suffix.lower() in _READABLE else None


def find_tables(source: str, names: Iterable[str], kind: str, problems: Problems) -> dict[str, str]:
    """For each table, which of `names` holds it. `kind` is file, sheet or table."""
    found: dict[str, str] = {}
    others = []
    for name in names:
        table = table_of_file(name) if kind == "file" else name_key(name)
        if table is None or table not in TABLES:
            others.append(name)
        elif found.setdefault(table, name) != name:
            problems.add(source, f"{source}: both '{found[table]}' and '{name}' hold {table}. Remove one.")
    suffix = ".csv" if kind == "file" else ""
    absent = [table for table in TABLES if table not in found]
    for name in others:
        stem = name_key(name.split(".")[0] if kind == "file" else name)
        if stem.startswith(_IGNORED_PREFIXES):
            continue
        if (meant := _intended_table(stem, absent)) is not None:
            absent.remove(meant)
            mend = f"Save it as '{meant}{suffix}', or take it out of the case."
            problems.add(source, f"{source}: the {kind} '{name}' looks like the table {meant}. {mend}")
        elif kind == "table":
            problems.add(source, f"{source}: unknown table '{name}'. Choose from: {', '.join(TABLES)}.")
        elif kind == "sheet" or Path(name).suffix.lower() in (*_READABLE, ".xls", ".ods"):
            notice(f"{source}: the {kind} '{name}' is not one of a case's tables, and was not read.")
    for table in absent:
        if table in REQUIRED:
            problems.add(source, f"{source}: the {kind} '{table}{suffix}' is missing. Add it.")
    return found


def _intended_table(stem: str, absent: Sequence[str]) -> str | None:
    """Return the missing table that a name such as "price" or "prices (1)" was probably meant to be."""
    nearest = difflib.get_close_matches(stem, TABLES, n=1, cutoff=0.75)
    nearest = nearest or [table for table in TABLES if table in stem or (len(stem) > 4 and stem in table)]
    return next((table for table in nearest if table in absent), None)
