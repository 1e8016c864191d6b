"""Cases, scenarios and plans as clean CSV files."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epistock.data.options import ReadOptions
from epistock.data.staging import PathLike, staged_file, staged_folder
from epistock.model.arrays import Array, check_values
from epistock.model.errors import InputError, unknown
from epistock.model.instance import PARAMETERS, Instance
from epistock.model.scenarios import Scenarios

BUNDLED = ("wuhan", "wuhan-case2", "wuhan-case3", "wuhan-ample", "wuhan-backlog")
_CASES = Path(__file__).parent / "cases"
_GRIDS = [name for name, axes in PARAMETERS.items() if len(axes) == 2]


def _read(path: PathLike, **settings: Any) -> pd.DataFrame:
    try:
        return pd.read_csv(path, float_precision="round_trip", **settings)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None


def load_case(source: PathLike, options: ReadOptions | None = None) -> Instance:
    """A bundled case or a case folder."""
    folder = _CASES / source if source in BUNDLED else Path(source)
    if not folder.is_dir():
        raise unknown("case", source, BUNDLED)
    hospitals = _read(folder / "hospitals.csv", index_col=0)
    supplies = _read(folder / "supplies.csv", index_col=0)
    grids: dict[str, Any] = {
        name: _read(folder / f"{name}.csv", index_col=0)
        for name in _GRIDS
        if (folder / f"{name}.csv").exists()
    }
    for limit in ("purchase_limit", "donation_limit"):
        if limit in supplies:
            grids.setdefault(f"{limit}s", supplies[limit])
    return Instance(
        name=folder.name,
        hospitals=tuple(hospitals.index),
        supplies=tuple(supplies.index),
        days=tuple(grids["patients"].columns),
        kinds=tuple(supplies["kind"]),
        hospital_names=tuple(hospitals.get("name", ())),
        distance_km=hospitals["distance_km"],
        demand_per_patient=supplies["demand_per_patient"],
        transport_per_km=supplies["transport_per_km"],
        storage_limit=supplies["storage_limit"],
        **grids,
    )


def read_scenarios(path: PathLike, instance: Instance, options: ReadOptions | None = None) -> Scenarios:
    """The scenarios in a file."""
    groups = _read(path, dtype={"scenario": str}).groupby("scenario", sort=False)

    def tables(axis: str) -> list[pd.DataFrame]:
        return [rows.dropna(subset=axis).set_index(axis)[list(instance.days)] for _, rows in groups]

    first = groups.first()
    prices = tables("supply") if "supply" in first else None
    return Scenarios.of(instance, tables("hospital"), first.get("probability"), prices, list(first.index))


def read_plan(source: Any, instance: Instance, options: ReadOptions | None = None) -> Array:
    """A storage plan, hospital x supply."""
    table = _read(source, index_col=0) if isinstance(source, str | Path) else source
    return check_values("plan", table, instance.axes("hospital", "supply"))


def write_table(frame: pd.DataFrame, path: PathLike, index: bool = True) -> None:
    """A table as CSV."""
    with staged_file(path) as file:
        frame.to_csv(file, index=index)


def write_case(instance: Instance, path: PathLike) -> None:
    """A case as a folder of tables."""
    if Path(path).exists():
        raise InputError(f"{path} exists already. Choose a new name.")
    tables = {name: instance.table(name) for name in _GRIDS}
    tables["hospitals"] = pd.DataFrame(
        {"name": instance.hospital_names, "distance_km": instance.table("distance_km")}
    )
    columns = ("demand_per_patient", "transport_per_km", "storage_limit")
    tables["supplies"] = pd.DataFrame({"kind": instance.kinds, **{c: instance.table(c) for c in columns}})
    with staged_folder(path) as folder:
        for name, table in tables.items():
            write_table(table, folder / f"{name}.csv")
        shutil.copy(_CASES / "README.md", folder)


def write_scenarios(scenarios: Scenarios, instance: Instance, path: PathLike) -> None:
    """Scenarios as one CSV file."""
    parts = []
    for axis, values in (("hospital", scenarios.patients), ("supply", scenarios.prices)):
        if values is not None:
            rows = pd.MultiIndex.from_product([scenarios.names, instance.axes(axis)[axis]])
            part = pd.DataFrame(values.reshape(len(rows), -1), rows, list(instance.days))
            part.insert(0, "probability", np.repeat(scenarios.probability, values.shape[1]))
            parts.append(part.reset_index(names=["scenario", axis]))
    write_table(pd.concat(parts), path, index=False)
