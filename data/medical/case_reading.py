"""Loading a case from its name, a folder, a workbook or DataFrames."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from epistock.data.medical.case_tables import build_instance
from epistock.data.staging import PathLike
from epistock.data.tabular.faults import Problems
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet, frame_sheet
from epistock.data.tabular.sources import files_in, find_tables, read_sheet, table_of_file
from epistock.data.tabular.workbook_reading import is_workbook, read_workbook
from epistock.model.errors import InputError, unknown
from epistock.model.medical.instance import PARAMETERS, Instance

BUNDLED = ("wuhan", "wuhan-case2", "wuhan-case3", "wuhan-ample", "wuhan-backlog")
CASES = Path(__file__).parents[1] / "cases"


def load_case(source: PathLike, options: ReadOptions | None = None) -> Instance:
    """The case that `source` names: one of BUNDLED, a folder of tables, or a workbook."""
    options = options or ReadOptions()
    if not isinstance(source, str | os.PathLike) or source == "":
        raise InputError(f"A case is a bundled name, a folder or a workbook, not {source!r}.")
    if isinstance(source, str) and source in BUNDLED:
        return _load_bundled(source, options)
    path = Path(source)
    if os.path.isdir(path):  # noqa: PTH112 (unlike Path.is_dir, it never raises)
        return _load_folder(path, options)
    if is_workbook(path):
        return _load_workbook(path, options)
    if os.path.lexists(path):
        raise InputError(
            f"{path}: a case is a folder of CSV tables or an .xlsx workbook. "
            "Give the folder that holds all the tables, or save the workbook as .xlsx."
        )
    raise InputError(f"There is no folder or workbook at {path}. {unknown('case', source, BUNDLED)}")


def case_from_tables(
    tables: Mapping[str, pd.DataFrame], options: ReadOptions | None = None, name: str = "case"
) -> Instance:
    """A case from DataFrames that are named and laid out like its files, and checked like them."""
    if not isinstance(tables, Mapping):
        raise InputError("tables must be a dict from the name of each table to its DataFrame.")
    problems, sheets = Problems(), {}
    frames = {str(key): frame for key, frame in tables.items()}
    for table, key in find_tables(name, frames, "table", problems).items():
        with problems.catching(key):
            sheets[table] = frame_sheet(key, frames[key])
    return build_instance(name, sheets, options or ReadOptions(), problems)


def same_data(one: Instance, other: Instance) -> bool:
    """Whether two cases have the same labels, kinds and numbers."""
    fields = ("hospitals", "supplies", "days", "kinds", *PARAMETERS)
    return all(np.array_equal(getattr(one, field), getattr(other, field)) for field in fields)


def _load_bundled(name: str, options: ReadOptions) -> Instance:
    bundled = _load_folder(CASES / name, ReadOptions())
    # Someone who has edited a copy under the same name must not get the original's answer.
    if Path(name).is_dir() and any(map(table_of_file, files_in(Path(name)))):
        try:
            is_same = same_data(_load_folder(Path(name), options), bundled)
        except InputError:
            is_same = False
        if not is_same:
            raise InputError(
                f"'{name}' is both a bundled case and a folder here, and they differ. "
                f"Write ./{name} for the folder, or rename the folder to use the bundled case."
            )
    return bundled


def _load_folder(folder: Path, options: ReadOptions) -> Instance:
    problems = Problems()
    files = find_tables(str(folder), files_in(folder), "file", problems)
    sheets: dict[str, Sheet | None] = dict.fromkeys(files)
    for table, file in files.items():
        with problems.catching(str(folder / file)):
            sheets[table] = read_sheet(folder / file, (table,), options)
    return build_instance(folder.resolve().name, sheets, options, problems)


def _load_workbook(path: Path, options: ReadOptions) -> Instance:
    problems = Problems()
    titles: dict[str, str] = {}

    def choose(present: list[str]) -> list[str]:
        titles.update(find_tables(str(path), present, "sheet", problems))
        return list(titles.values())

    sheets = read_workbook(path, choose)
    return build_instance(
        path.stem, {table: sheets[title] for table, title in titles.items()}, options, problems
    )
