"""A result on disk: a folder of files, or one workbook. Nothing is ever left half-written."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import pandas as pd

from epistock import data
from epistock.cases import Source
from epistock.model.errors import InputError
from epistock.model.medical.problem import MedicalProblem
from epistock.record import record_of, to_json
from epistock.solvers.parallel.communicator import launched_as
from epistock.solvers.result import Result

TABLES = "storage", "deliveries", "first_stage", "second_stage"


def save(result: Result, path: Source, inputs: Iterable[Source] = ()) -> None:
    """Write `result` to a folder, or to a workbook if `path` ends in .xlsx. `inputs` are never overwritten."""
    if not isinstance(result, Result):
        raise InputError(f"save takes a Result and then a path, not a {type(result).__name__} first.")
    if launched_as()[0] > 0:  # under MPI every rank has the result, and the first one writes it
        return
    path, inputs, tables = Path(path), list(inputs), _tables(result)
    if path.suffix.lower() == ".xlsx":
        with data.staged_file(path, inputs) as staged:
            data.write_workbook({"summary": _summary(result), **tables}, staged)
        return
    from epistock.report.result_page import report_of  # late, since matplotlib is slow to load

    # An earlier run's tables must not pass for this run's. One that this run read is the user's to keep.
    earlier = [
        path / f"{name}.csv" for name in TABLES if name not in tables and (path / "result.json").exists()
    ]
    with data.staged_folder(path, inputs) as folder:
        (folder / "result.json").write_text(to_json(record_of(result), indent=1) + "\n", encoding="utf-8")
        for name, table in tables.items():
            data.write_table(table, folder / f"{name}.csv", index=table.index.name is not None)
        (folder / "report.html").write_text(report_of(result), encoding="utf-8", errors="replace")
    for file in earlier:
        with suppress(OSError):
            if not any(map(file.samefile, inputs)):
                file.unlink()


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    if result.objective is None:
        return {}
    if not isinstance(result.problem, MedicalProblem):
        return {"first_stage": result.first_stage.to_frame(), "second_stage": result.second_stage}
    tables = {"storage": result.storage, "deliveries": result.deliveries}
    if len(result.first_stage) > result.storage.size:
        tables["first_stage"] = result.first_stage.to_frame()
    return tables


def _summary(result: Result) -> pd.DataFrame:
    items = {name: getattr(result, name) for name in ("status", "solver", "objective", "lower_bound", "gap")}
    items |= {f"{name} cost": value for name, value in result.costs.items()}
    return pd.Series(items, name="value").rename_axis("item").to_frame()
