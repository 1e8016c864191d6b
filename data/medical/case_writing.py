"""Writing a case as a folder of tables or as a workbook."""

import os
from pathlib import Path

import pandas as pd

from epistock.data.medical.case_lists import MADE_UP
from epistock.data.medical.case_reading import CASES, case_from_tables, same_data
from epistock.data.medical.case_tables import GRIDS, SHORT_FORMS, SUPPLY_OPTIONS, WAREHOUSE_COLUMNS
from epistock.data.medical.scenario_files import scenario_table
from epistock.data.staging import PathLike, staged_folder
from epistock.data.tabular.csv_writing import write_table
from epistock.data.tabular.sources import TABLES, USUAL
from epistock.data.tabular.workbook_writing import is_workbook_name, write_workbook
from epistock.model.errors import InputError
from epistock.model.medical.instance import ADDED_PARAMETERS, Instance


def case_to_tables(instance: Instance) -> dict[str, pd.DataFrame]:
    """The tables of a case, by name. Optional tables appear only where the case needs them.

    In a case with settings, any table that only repeats one value for each supply becomes a column of supplies.
    """
    unused = set(ADDED_PARAMETERS) - set(instance.additions) | (set() if instance.classes else {"usage"})
    if instance.warehouse_stock_on_hand.any():
        unused.discard("stock_on_hand")
    tables = {name: instance.table(name) for name in GRIDS if name not in unused}
    if instance.warehouses:
        tables["warehouses"] = pd.DataFrame(
            {column: instance.table(field) for column, field in WAREHOUSE_COLUMNS.items()}
        )
    tables["hospitals"] = pd.DataFrame(
        {"name": instance.hospital_names, "distance_km": instance.table("distance_km")}
    )
    tables["patients"] = instance.table("patients")
    columns = {"kind": instance.kinds, **({"unit": instance.units} if instance.units else {})}
    names = ["demand_per_patient", "transport_per_km", "storage_limit"]
    if instance.classes:
        rows = pd.MultiIndex.from_product([instance.hospitals, instance.classes], names=["hospital", "class"])
        by_row = instance.nominal.swapaxes(0, 1).reshape(len(rows), -1)
        tables["patients"] = pd.DataFrame(by_row, rows, list(instance.days))
        names = names[1:]
    columns |= {name: instance.table(name) for name in names}
    for name, column in SHORT_FORMS.items():
        if name != "usage" and name in tables and (instance.settings or name not in USUAL):
            by_supply = tables[name] if GRIDS[name][0] == "supply" else tables[name].T
            has_warehouses = name == "stock_on_hand" and instance.warehouse_stock_on_hand.any()
            if (by_supply.nunique(axis=1) == 1).all() and not has_warehouses:
                columns[column] = by_supply.iloc[:, 0]
                del tables[name]
    columns |= {name: instance.table(name) for name in SUPPLY_OPTIONS if name not in unused}
    if instance.made_up:
        columns["notes"] = tuple(
            MADE_UP if supply in instance.made_up else "" for supply in instance.supplies
        )
    tables["supplies"] = pd.DataFrame(columns)
    if (instance.penalty_weights == 1).all():
        del tables["penalty_weights"]
    if instance.settings:
        settings = pd.Series(
            instance.settings, dtype=object
        ).explode()  # A repeated flag has a row each time.
        tables["settings"] = settings.rename_axis("setting").to_frame("value")
    tables = {name: tables[name] for name in TABLES if name in tables}
    if instance.own_scenarios is not None:
        name = Path(instance.settings["scenarios"]).stem
        tables["settings"].loc["scenarios", "value"] = name
        tables[name] = scenario_table(instance.own_scenarios, instance).set_index("scenario")
    return tables


def write_case(instance: Instance, path: PathLike) -> None:
    """Write a case to a new or empty folder, or to a new workbook if `path` ends in .xlsx."""
    tables = case_to_tables(instance)
    _check_reads_back(instance, tables)
    write_tables(tables, Path(path), (CASES / "README.md").read_text(encoding="utf-8"))


def write_tables(tables: dict[str, pd.DataFrame], path: Path, guide: str) -> None:
    """Write the tables of a case, with a `guide` to them as its README. Nothing is overwritten."""
    if os.path.lexists(path) and not _is_empty_folder(path):
        raise InputError(f"{path} exists already, and is left as it is. Choose a new name.")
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
    if not same_data(copy.replace(settings=instance.settings), instance):
        raise InputError(f"{refusal} Name the days in the order of time, and trim spaces around labels.")
