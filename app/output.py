"""A result on disk: a folder of files, or one workbook. Nothing is ever left half-written."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from epistock import data
from epistock.cases import Source
from epistock.model import interrupts
from epistock.model.errors import InputError
from epistock.record import record_of, to_json
from epistock.solvers.core.deadline import Deadline, DeadlineError
from epistock.solvers.parallel.communicator import launched_as
from epistock.solvers.result import Result

if TYPE_CHECKING:
    from epistock.daily.instructions import Instructions
    from epistock.daily.simulation import Simulation

FILES = (
    "storage.csv",
    "deliveries.csv",
    "shipments.csv",
    "transfers.csv",
    "first_stage.csv",
    "second_stage.csv",
    "report.html",
)


def save(result: "Result | Simulation | Instructions", path: Source, inputs: Iterable[Source] = ()) -> None:
    """Write `result` to a folder, or to a workbook if `path` ends in .xlsx. `inputs` are never overwritten.

    The exception is what `today` carries from day to day in its folder, which is kept under history/.
    """
    if isinstance(result, Result):
        save_parts(result, Path(path), list(inputs), Deadline())
        return
    from epistock.daily.folder import write_folder
    from epistock.daily.instructions import Instructions
    from epistock.daily.simulation import Simulation

    if isinstance(result, Simulation):
        save_parts(result.result, Path(path), list(inputs), Deadline(), result)
    elif not isinstance(result, Instructions):
        raise InputError(f"save takes a Result and then a path, not a {type(result).__name__} first.")
    elif Path(path).suffix.lower() == ".xlsx":
        with data.staged_file(path, inputs) as staged:
            data.write_workbook(result.tables(), staged)
    else:
        write_folder(result, Path(path), inputs)


def save_parts(
    result: Result,
    path: Path,
    inputs: Sequence[Source],
    deadline: Deadline,
    simulation: "Simulation | None" = None,
) -> list[str]:
    """Save the plan, and as many of the slower parts as are done by the `deadline`. Returns those left out.

    An interrupt brings the deadline forward, and takes effect once the plan is saved.
    """
    if launched_as()[0] > 0:  # under MPI every rank has the result, and the first one writes it
        return []
    missing: list[str] = []
    try:
        with interrupts.finishing(deadline.interrupt):
            missing = _write_parts(result, path, inputs, deadline, simulation)
    except KeyboardInterrupt:
        if missing:
            raise KeyboardInterrupt(f"Interrupted, so {' and '.join(missing)} had to be left out.") from None
        raise
    return missing


def holds_result(path: Path) -> bool:
    """Whether saving a result at `path` would replace any file."""
    return path.is_file() or any((path / name).exists() for name in ("result.json", *FILES))


def _write_parts(
    result: Result, path: Path, inputs: Sequence[Source], deadline: Deadline, simulation: "Simulation | None"
) -> list[str]:
    has_plan = result.objective is not None
    plan = result._solution.plan_tables() if has_plan else {}
    figures = simulation.figures() if simulation else {}

    def second_stage() -> dict[str, pd.DataFrame]:
        return result._solution.recourse_tables() if has_plan else {}

    if path.suffix.lower() == ".xlsx":
        sheets = {"summary": _summary(result, figures), **plan}
        with suppress(DeadlineError), data.staged_file(path, inputs) as staged:
            deadline.wait_for(lambda: data.write_workbook(sheets | second_stage(), staged))
            return []
        with data.staged_file(path, inputs) as staged:
            data.write_workbook(sheets, staged)
        return ["the second stage"]

    def write_second_stage(folder: Path) -> None:
        _write_tables(second_stage(), folder)

    def write_report(folder: Path) -> None:
        from epistock.report.result_page import Simulated, report_of  # late, since matplotlib is slow to load

        page = report_of(result, Simulated(**figures, believed=simulation.believed) if simulation else None)
        (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")

    slow = {"the second stage": write_second_stage, "the report": write_report}
    # An earlier run's files must not pass for this run's.
    outdated = FILES if (path / "result.json").exists() else ()
    with data.staged_folder(path, inputs, outdated) as folder:
        record = to_json(record_of(result) | figures, indent=1)
        (folder / "result.json").write_text(record + "\n", encoding="utf-8")
        _write_tables(plan, folder)
        with suppress(DeadlineError):
            for name, write in list(slow.items()):
                # Each is written apart, so that one that is given up leaves no half of a file.
                (apart := folder.parent / write.__name__).mkdir()
                deadline.wait_for(partial(write, apart))
                for file in apart.iterdir():
                    file.rename(folder / file.name)
                del slow[name]
    return list(slow)


def _write_tables(tables: dict[str, pd.DataFrame], folder: Path) -> None:
    for name, table in tables.items():
        data.write_table(table, folder / f"{name}.csv", index=table.index.name is not None)


def _summary(result: Result, figures: dict[str, Any]) -> pd.DataFrame:
    items = {name: getattr(result, name) for name in ("status", "solver", "objective", "lower_bound", "gap")}
    items |= {"expected_cost": result.expected_cost, **result._risk} if result.problem.risk else {}
    items |= {f"{name} cost": value for name, value in result.costs.items()}
    if result.fresh:
        items |= {
            f"fresh {name}": getattr(result.fresh, name)
            for name in ("scenarios", "objective", "standard_error")
        }
        items |= {
            f"fresh chance of running out of {name}": each for name, each in result.fresh.runs_out.items()
        }
    return pd.Series(items | figures, name="value").rename_axis("item").to_frame()
