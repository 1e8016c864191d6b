"""Loading a case from its name, a folder, a workbook or DataFrames."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from epistock.data.medical.case_tables import build_instance
from epistock.data.medical.scenario_files import read_scenarios
from epistock.data.medical.settings import read_settings
from epistock.data.staging import PathLike
from epistock.data.tabular.faults import Problems, quoted
from epistock.data.tabular.labels import name_key
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet, frame_sheet
from epistock.data.tabular.sources import files_in, find_tables, read_sheet, table_name, table_of_file
from epistock.data.tabular.workbook_reading import Workbook, is_workbook
from epistock.model.errors import InputError, unknown
from epistock.model.medical.instance import ADDED_PARAMETERS, CLASS_PARAMETERS, PARAMETERS, Instance

BUNDLED = ("wuhan", "wuhan-case2", "wuhan-case3", "wuhan-ample", "wuhan-backlog", "region", "region-lending")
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
        book = Workbook(path)
        return _load(str(path), path.stem, "sheet", book.titles, book.sheet, options)
    if os.path.lexists(path):
        raise InputError(
            f"{path}: a case is a folder of CSV tables or a workbook. Give the folder that holds all the tables, "
            "or make a case around a table of patients with `epistock init DIR --patients FILE`."
        )
    raise InputError(f"There is no folder or workbook at {path}. {unknown('case', source, BUNDLED)}")


def case_from_tables(
    tables: Mapping[str, pd.DataFrame], options: ReadOptions | None = None, name: str = "case"
) -> Instance:
    """A case from DataFrames that are named and laid out like its files, and checked like them."""
    if not isinstance(tables, Mapping):
        raise InputError("tables must be a dict from the name of each table to its DataFrame.")
    frames = {str(key): frame for key, frame in tables.items()}
    return _load(
        name, name, "table", list(frames), lambda key: frame_sheet(key, frames[key]), options or ReadOptions()
    )


def same_data(one: Instance, other: Instance) -> bool:
    """Whether two cases have the same labels, kinds, settings and numbers."""
    numbers = [*PARAMETERS, *CLASS_PARAMETERS, *ADDED_PARAMETERS]
    fields = ("hospitals", "supplies", "warehouses", "days", "classes", "kinds", "settings", *numbers)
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
    def open_sheet(file: str) -> Sheet:
        return read_sheet(folder / file, (table_name(file, "file"),), options)

    return _load(str(folder), folder.resolve().name, "file", files_in(folder), open_sheet, options)


def _load(
    source: str,
    name: str,
    kind: str,
    names: Sequence[str],
    open_sheet: Callable[[str], Sheet],
    options: ReadOptions,
) -> Instance:
    """Load the case in some files, sheets or DataFrames. `kind` is file, sheet or table."""
    problems = Problems()
    settings = {}

    def holding(table: str) -> str | None:
        return next(
            (each for each in names if name_key(table) in (table_name(each, kind), name_key(each))), None
        )

    if held := holding("settings"):
        with problems.catching(source):
            settings = read_settings(open_sheet(held), options, problems)
    own = None
    wanted = settings.get("scenarios")
    if isinstance(wanted, str) and name_key(wanted) == "nominal":
        settings["scenarios"] = "nominal"
    elif isinstance(wanted, str) and name_key(wanted) == "auto" and holding(wanted) is None:
        settings["scenarios"] = "auto"
    elif isinstance(wanted, str) and (own := holding(wanted)) is None:
        problems.add(
            source,
            f"the setting scenarios is {quoted(wanted)}, but the case has no such {kind}. "
            "Give a whole number, auto, or the name of a table of scenarios in the case.",
        )
    found = find_tables(source, [each for each in names if each != own], kind, problems)
    sheets: dict[str, Sheet | None] = dict.fromkeys(found)
    for table, held in found.items():
        if held is not None and table != "settings":
            with problems.catching(f"{source}: {held}"):
                sheets[table] = open_sheet(held)
    kept = own or next((each for each in names if table_name(each, kind) in ("scenarios", "scenario")), None)
    fields = {"name": name, "settings": settings, "scenario_table": kept or ""}
    suffix = ".csv" if kind == "file" else ""
    instance = build_instance(source, sheets, options, problems, suffix, **fields)
    if own is None:
        return instance
    scenarios = read_scenarios(Path(source, own) if kind == "file" else open_sheet(own), instance, options)
    return instance.replace(own_scenarios=replace(scenarios, origin=f"from the case's table '{wanted}'"))
