"""Writing a case as a folder of tables or as a workbook."""

import os
from pathlib import Path

import pandas as pd

from epistock.data.medical.case_reading import CASES, case_from_tables, same_data
from epistock.data.medical.case_tables import DAILY_LIMITS, GRIDS
from epistock.data.staging import PathLike, staged_folder
from epistock.data.tabular.csv_writing import write_table
from epistock.data.tabular.sources import TABLES
from epistock.data.tabular.workbook_writing import is_workbook_name, write_workbook
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance


def case_to_tables(instance: Instance) -> dict[str, pd.DataFrame]:
    """The tables of a case, by name. Optional tables appear only where the case needs them."""
    tables = {name: instance.table(name) for name in GRIDS}
    tables["hospitals"] = pd.DataFrame(
        {"name": instance.hospital_names, "distance_km": instance.table("distance_km")}
    )
    columns = {
        name: instance.table(name) for name in ("demand_per_patient", "transport_per_km", "storage_limit")
    }
    for table, column in DAILY_LIMITS.items():
        limits = getattr(instance, table)
        if (limits == limits[:, :1]).all():
            columns[column] = tables.pop(table).iloc[:, 0]
    tables["supplies"] = pd.DataFrame({"kind": instance.kinds, **columns})
    if (instance.penalty_weights == 1).all():
        del tables["penalty_weights"]
    return {name: tables[name] for name in TABLES if name in tables}


def write_case(instance: Instance, path: PathLike) -> None:
    """Write a case to a new or empty folder, or to a new workbook if `path` ends in .xlsx."""
    path = Path(path)
    if os.path.lexists(path) and not _is_empty_folder(path):
        raise InputError(f"{path} exists already, and is left as it is. Choose a new name.")
    tables = case_to_tables(instance)
    _check_reads_back(instance, tables)
    guide = (CASES / "README.md").read_text(encoding="utf-8")
    if is_workbook_name(path):
        title, *lines = guide.splitlines()
        notes = pd.DataFrame(index=pd.Index(lines, name=title))
        write_workbook({**tables, "README": notes}, path)
        return
    with staged_folder(path) as folder:
        for name, table in tables.items():
            write_table(table, folder / f"{name}.csv")
        (folder / "README.md").write_text(guide, encoding="utf-8")


def _is_empty_folder(path: Path) -> bool:
    try:
        return not any(path.iterdir())
    except OSError:
        return False


def _check_reads_back(instance: Instance, tables: dict[str, pd.DataFrame]) -> None:
    """Python allows labels that files do not, such as days out of order or "a" beside "A"."""
    refusal = "The case cannot be written as tables that read back the same."
    try:
        copy = case_from_tables(tables)
    except InputError as error:
        raise InputError(f"{refusal} {error}") from None
    if not same_data(copy, instance):
        raise InputError(f"{refusal} Name the days in the order of time, and trim spaces around labels.")
