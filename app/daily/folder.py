"""The folder of the daily routine, some of whose files are one day's outputs and the next day's inputs.

today.json says which day wrote them. Under history/ each day keeps its files as it wrote them, and the morning that
it started from. So a day that is run again is not applied twice, and a day that was missed is noticed.
"""

import json
import os
import re
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epistock import data
from epistock.cases import Source
from epistock.daily.season import Season
from epistock.data.medical.counts import Count, read_count, read_orders
from epistock.data.tabular.faults import notice
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.orders import Orders
from epistock.record import to_json

if TYPE_CHECKING:
    from epistock.daily.instructions import Instructions

FORMAT_VERSION = 1
CARRIED = "stock.csv", "on_order.csv", "deliveries.csv"
"""The files that the next day may read, and then replace."""


class _Written(NamedTuple):
    """A file that an earlier run wrote, and that may have been corrected since."""

    path: Path
    day: int
    """That run's, as the days from today."""
    history: Path
    """That run's folder under history/."""

    @property
    def original(self) -> Path:
        """The file as it was written."""
        return self.history / self.path.name

    @property
    def morning(self) -> Path:
        """What that run started from."""
        return self.history / f"morning_{self.path.name}"


def write_folder(instructions: "Instructions", path: Path, inputs: Iterable[Source]) -> None:
    """Write all of today's files, or none. Of the `inputs`, only those that are carried on are replaced."""
    from epistock.report.today_page import page_of  # late, since matplotlib is slow to load

    if (path / "result.json").exists():
        raise InputError(
            f"{path} holds a result, whose deliveries would be replaced. Write to another place."
        )
    last_day = _day_of(path)
    with data.staged_folder(path, protected(inputs, path)) as folder:
        for name, table in instructions.tables().items():
            data.write_table(table, folder / f"{name}.csv", index=table.index.name is not None)
        (folder / "today.html").write_text(page_of(instructions), encoding="utf-8", errors="replace")
        record = {"format_version": FORMAT_VERSION, **instructions.to_dict()}
        (folder / "today.json").write_text(to_json(record, indent=1) + "\n", encoding="utf-8")

        files = list(folder.iterdir())
        history = _history(folder, instructions.day)
        history.mkdir(parents=True)
        for file in files:
            shutil.copyfile(file, history / file.name)
        for name, table in instructions._morning.items():
            data.write_table(table, history / f"morning_{name}.csv", index=table.index.name is not None)
        for name in CARRIED:
            is_ours = last_day is not None and _is_same(path / name, _history(path, last_day) / name)
            if (path / name).is_file() and not is_ours:
                shutil.copyfile(path / name, history / f"replaced_{name}")


def protected(inputs: Iterable[Source], out: Path) -> list[Source]:
    """The inputs that a run must not replace: all but the files of `out` that are carried from day to day."""
    carried = [out / name for name in CARRIED if (out / name).is_file()]
    return [each for each in inputs if not (Path(each).exists() and any(map(Path(each).samefile, carried)))]


def this_mornings(
    stock: Any, on_order: Any, season: Season, horizon: int, options: data.ReadOptions | None
) -> tuple[Count, Orders]:
    """The count and the orders. Files that were written for another morning than today's are seen for what they are."""
    case = season.case

    def count_in(source: Any) -> Count:
        return read_count(source, case, season.timeline, horizon, options_for(source, options))

    def orders_in(source: Any) -> Orders:
        return (
            Orders.none()
            if source is None
            else read_orders(source, case, season.timeline, options_for(source, options))
        )

    count = count_in(stock)
    orders = orders_in(on_order)
    written = _written(stock, "stock.csv", season)
    if written and on_order is None and len(orders_in(written.history / "on_order.csv")):
        notice(
            f"Nothing is taken to be on order, though {written.path.with_name('on_order.csv')} lists orders. "
            "Give --on-order."
        )
    is_repeated = False
    if written and written.day != -1 and count.day is None:
        expected = count_in(written.original).units
        is_kept = np.isclose(count.units, expected)
        if written.day < 0:
            # A new count would differ wherever patients use something up.
            is_used_up = np.array([not rule.is_reused for rule in case.rules]) & (season.demand(0) > 0)
            if is_kept.all() or (is_kept & (expected != 0))[: len(case.hospitals)][is_used_up].any():
                count = replace(count, day=np.where(is_kept, written.day + 1, 0))
        elif is_repeated := _is_repeated(
            written, season, count.units, expected, count_in(written.morning).units
        ):
            count = count_in(written.morning)

    listed = _written(on_order, "on_order.csv", season)
    if listed and listed.day >= 0:
        versions = [orders, orders_in(listed.original), orders_in(listed.morning)]
        now, then, morning = _side_by_side(versions)
        if _is_repeated(listed, season, now, then, morning, is_repeated):
            orders = versions[-1]
            is_repeated = True
    if is_repeated:
        notice(
            f"{season.timeline.label(0)} has been run before, so this run starts from the same morning again."
        )
    return count, orders


def this_mornings_record(delivered: Any, season: Season) -> Any:
    """The record of deliveries, or the one before it if it is just what an earlier run of today wrote."""
    written = _written(delivered, "deliveries.csv", season)
    if not (written and written.day == 0 and _is_same(written.path, written.original)):
        return delivered
    notice(f"{season.timeline.label(0)} has been run before, so this run starts from the same morning again.")
    return written.morning if written.morning.exists() else None


def options_for(source: Any, options: data.ReadOptions | None) -> data.ReadOptions | None:
    """How to read a file. --decimal is about the user's own files, and those that `today` wrote have points."""
    if not (options and options.decimal and isinstance(source, str | os.PathLike)):
        return options
    path = Path(source)
    is_ours = (path.parent / "today.json").is_file() and path.name.removeprefix("morning_") in CARRIED
    # A spreadsheet that writes decimal commas saves the file with another separator.
    if is_ours and path.is_file() and b"hospital," in path.read_bytes().partition(b"\n")[0]:
        return replace(options, decimal="point")
    return options


def _is_repeated(
    written: _Written, season: Season, now: Array, then: Array, morning: Array, is_expected: bool = False
) -> bool:
    """Whether a file that was written today or later is still as it was `then`. A partly corrected one is refused.

    Otherwise it is a new account of this morning. If `is_expected`, the file that goes with it is not new.
    """
    is_kept = np.isclose(now, then)
    if written.day == 0 and is_kept.all():
        return True
    if written.day == 0 and np.allclose(now, morning):
        return False
    if not (is_expected or is_kept.all() or (is_kept & (then != 0) & ~np.isclose(then, morning)).any()):
        return False
    label = season.timeline.label
    raise InputError(
        f"{written.path} was written on {label(written.day)} for the morning of {label(written.day + 1)}, but the "
        f"observed patients end with {label(0)}. Give them up to {label(written.day + 1)}. To run {label(0)} again "
        f"with other numbers, correct and pass morning_stock.csv and morning_on_order.csv in "
        f"{_history(written.path.parent, label(0))}."
    )


def _side_by_side(versions: list[Orders]) -> list[Array]:
    """The units that each list has for every place, supply and day that any of them names."""
    keys = np.hstack([[each.place, each.supply, each.due] for each in versions])
    distinct, at = np.unique(keys, axis=1, return_inverse=True)
    parts = np.split(at.ravel(), np.cumsum(list(map(len, versions)))[:-1])
    return [
        np.bincount(part, each.units, distinct.shape[1]) for part, each in zip(parts, versions, strict=True)
    ]


def _written(source: Any, name: str, season: Season) -> _Written | None:
    """What is known of `source`, if it is the file of this name in the folder of an earlier run."""
    if not isinstance(source, str | os.PathLike) or Path(source).name != name:
        return None
    path = Path(source)
    label = _day_of(path.parent)
    day = None if label is None else season.timeline.offsets([label])[0]
    if label is None or day is None:
        return None
    # The files in a day's history are their own originals.
    is_history = path.absolute().parent == _history(path.absolute().parent.parent.parent, label)
    written = _Written(path, day, path.parent if is_history else _history(path.parent, label))
    if day != -1 and not written.original.is_file():
        raise InputError(
            f"{path} was written on {label}, and {written.original} is missing, which tells whether it has been "
            f"counted again since. If it is of this morning, delete {path.with_name('today.json')}."
        )
    return written if written.original.is_file() else None


def _day_of(folder: Path) -> str | None:
    """The day of the last run that wrote to a folder."""
    file = folder / "today.json"
    if not file.is_file():
        return None
    try:
        record = json.loads(file.read_bytes())
        version = int(record["format_version"])
        day = str(record["day"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{file} is not as `today` wrote it ({error}). Restore it from history, or delete it."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{file} was written by a newer epistock. Upgrade to read it.")
    return day


def _history(folder: Path, day: str) -> Path:
    return folder / "history" / re.sub(r"[^\w-]", "_", day)


def _is_same(file: Path, other: Path) -> bool:
    return file.is_file() and other.is_file() and file.read_bytes() == other.read_bytes()
