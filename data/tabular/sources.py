"""Find the file, sheet or DataFrame that holds each table."""

import difflib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from epistock.data.tabular.csv_reading import read_csv
from epistock.data.tabular.faults import Problems, listed, notice, quoted
from epistock.data.tabular.labels import match_labels, name_key
from epistock.data.tabular.limits import unreadable
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet, frame_sheet
from epistock.data.tabular.workbook_reading import WORKBOOK_SUFFIXES, Workbook, is_workbook
from epistock.model.errors import InputError, unknown

USUAL = ("hospitals", "supplies", "reserve_prices", "penalties", "capacities", "patients", "prices")
_DISTINCTIVE = (*USUAL, "purchase_limits", "donation_limits", "penalty_weights")
"""The tables whose names are recognised inside a longer one, such as "prices (1)"."""
WAREHOUSE_TABLES = ("warehouses", "warehouse_prices", "warehouse_distances")
_ADDED = ("stock_on_hand", *WAREHOUSE_TABLES, "transfer_distances")
TABLES = (*_DISTINCTIVE, "usage", *_ADDED, "settings")
REQUIRED = ("hospitals", "supplies", "patients")

_READABLE = (".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES)
_IGNORED_PREFIXES = (
    "readme",
    "note",
    "about",
    "scenario",
    "plan",
    "storage",
    "deliveries",
    "transfers",
    "result",
    "report",
)
"""Files and sheets whose names start like this are often kept beside a case, and get no notice."""


def read_sheet(
    source: object,
    titles: Sequence[str],
    options: ReadOptions,
    sheet: str | None = None,
    usual: str | None = None,
) -> Sheet:
    """One table from a path or a DataFrame.

    A workbook gives `sheet`, or else the `usual` one if it has that, the one in `titles`, or its only one.
    """
    if not isinstance(source, str | os.PathLike):
        return source if isinstance(source, Sheet) else frame_sheet(titles[0], source)
    path = Path(source)
    if not is_workbook(path):
        if sheet is not None:
            notice(f"{path} is not a workbook, so --sheet has no effect on it.")
        return read_csv(path, options)
    book = Workbook(path)
    (at,) = match_labels([sheet or usual or ""], book.titles)
    if at >= 0:
        return book.sheet(book.titles[at])
    if sheet is not None:
        raise InputError(f"{path}: {unknown('sheet', sheet, book.titles)}")
    chosen = [title for title in book.titles if name_key(title) in titles]
    chosen = chosen or [title for title in book.titles if not name_key(title).startswith(("note", "readme"))]
    if len(chosen) != 1:
        flag = ", or be picked with --sheet NAME" if "patients" in titles else ""
        raise InputError(
            f"{path}: exactly one sheet must be named '{titles[0]}'{flag}. "
            f"The sheets that hold something are: {listed(book.titles) or 'none'}."
        )
    return book.sheet(chosen[0])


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


def table_name(name: str, kind: str) -> str:
    """The name of the table in a file, sheet or DataFrame. It is empty for a file that holds no table."""
    if kind != "file":
        return name_key(name)
    return name_key(Path(name).stem) if Path(name).suffix.lower() in _READABLE else ""


def table_of_file(name: str) -> str | None:
    """The case table that a file of this name holds, if any."""
    return table if (table := table_name(name, "file")) in TABLES else None


def find_tables(source: str, names: Iterable[str], kind: str, problems: Problems) -> dict[str, str | None]:
    """For each table, which of `names` holds it, or None if it is misspelt. `kind` is file, sheet or table."""
    found: dict[str, str | None] = {}
    others = []
    for name in names:
        if (table := table_name(name, kind)) not in TABLES:
            others.append(name)
        elif found.setdefault(table, name) != name:
            problems.add(source, f"both '{found[table]}' and '{name}' hold {table}. Remove one.")
    suffix = ".csv" if kind == "file" else ""
    absent = [table for table in TABLES if table not in found]
    for name in others:
        stem = name_key(name.split(".")[0] if kind == "file" else name)
        if stem.startswith(_IGNORED_PREFIXES):
            continue
        if (meant := _intended_table(stem, absent)) is not None:
            absent.remove(meant)
            found[meant] = None
            mend = f"Save it as '{meant}{suffix}', or take it out of the case."
            problems.add(source, f"the {kind} '{name}' looks like the table {meant}. {mend}")
        elif kind == "table":
            problems.add(source, f"unknown table '{name}'. Choose from: {', '.join(TABLES)}.")
        elif table_name(name, kind):
            notice(f"{source}: the {kind} '{name}' is not one of a case's tables, and was not read.")
    for table in absent:
        if table in REQUIRED:
            problems.add(source, f"the {kind} '{table}{suffix}' is missing. Add it.")
    present = [table for table in WAREHOUSE_TABLES if table in found]
    if present and (lacking := [table + suffix for table in WAREHOUSE_TABLES if table in absent]):
        fault = f"warehouses need three tables, and there is no {kind} {' or '.join(map(quoted, lacking))}."
        problems.add(source, f"{fault} Add what is missing, or take {' and '.join(present)} out of the case.")
    return found


def _intended_table(stem: str, absent: Sequence[str]) -> str | None:
    """Return the missing table that a name such as "price" or "prices (1)" was probably meant to be."""
    # Planners keep files such as "stock" or "warehouse costs" beside a case, so only a near miss counts for these.
    nearest = difflib.get_close_matches(stem, _ADDED, n=1, cutoff=0.88)
    nearest = nearest or difflib.get_close_matches(stem, set(TABLES) - set(_ADDED), n=1, cutoff=0.75)
    nearest = nearest or [
        table for table in _DISTINCTIVE if table in stem or (len(stem) > 4 and stem in table)
    ]
    return next((table for table in nearest if table in absent), None)
