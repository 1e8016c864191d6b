"""The record of a season's deliveries: a table like deliveries.csv."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epistock.data.medical.counts import read_days
from epistock.data.tabular.faults import Problems, listed, quoted
from epistock.data.tabular.joining import MISSING, locate, match_axis
from epistock.data.tabular.labels import match_labels, name_key
from epistock.data.tabular.layouts import Arrangement, Axis, column_labelling
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sources import read_sheet
from epistock.data.tabular.tables import HEADER, Table, find_table
from epistock.data.tabular.timeline import Timeline
from epistock.model.arrays import Array
from epistock.model.errors import InputError, unknown
from epistock.model.medical.instance import Instance

AMOUNTS = "demand", "purchased", "donated", "from_stock", "from_warehouse", "borrowed", "lent", "shortage"


@dataclass(frozen=True, eq=False)
class Record:
    """A record's numbers as hospital x supply x day. What it does not state is NaN."""

    table: Table
    first: int
    """Its first day, as the days from today."""
    amounts: Mapping[str, Array]
    """By each of `AMOUNTS`."""
    shipped: Array
    """What the columns of single warehouses say, with a first axis of warehouses."""
    rows: Array
    """The table's row for each cell, or MISSING."""
    numbers: Mapping[int, Array]
    """The table's columns of amounts, by position."""

    def as_frame(self) -> pd.DataFrame:
        """The table, with numbers that no longer depend on how they were written."""
        columns = {
            name: self.numbers.get(at, self.table.cells[:, at]) for at, name in enumerate(self.table.header)
        }
        return pd.DataFrame(columns)

    def error(self, fault: str, hospital: int, supply: int, day: int) -> InputError:
        """The error for a fault in one row. `day` counts from the record's first."""
        return self.table.error(fault, self.rows[hospital, supply, day])


def warehouse_columns(case: Instance) -> list[str]:
    """The column for what each warehouse has sent. One that is called "stock" must not pass for `from_stock`."""
    return [
        f"from_warehouse_{name}" if name_key(f"from_{name}") in AMOUNTS else f"from_{name}"
        for name in case.warehouses
    ]


def read_record(
    source: Any, case: Instance, timeline: Timeline, first: int, options: ReadOptions | None = None
) -> Record:
    """A file or DataFrame of deliveries from the day `first` on, which is counted from today."""
    options = options or ReadOptions()
    table = find_table(
        read_sheet(source, ("deliveries", "delivered"), options), ("hospital",), options, Problems()
    )
    names = [*AMOUNTS, *warehouse_columns(case)]
    columns = [table.column(name) for name in AMOUNTS]
    for name, at in zip(
        warehouse_columns(case), match_labels(warehouse_columns(case), table.header), strict=True
    ):
        columns.append(table.column(name_key(name)) if at == MISSING else at)
    found = {n: at for n, at in enumerate(columns) if at is not None}
    labelled = _label_columns(table, names, list(found.values()))

    layout = Arrangement(table, np.array(labelled[:1]), tuple(column_labelling(table, at) for at in labelled))
    axes = [Axis(name, labels) for name, labels in case.axes("hospital", "supply").items()]
    positions = [match_axis(table, *pair) for pair in zip(axes, layout.labellings, strict=False)]
    numbers = read_numbers(table, list(found.values()), may_be_empty=True, is_computed=True)
    days = _days(table, labelled[2], case, timeline, first)
    axes.append(Axis("day", timeline.labels(first, max(first + days.max(), 0))))
    rows = locate(layout, axes, [*positions, days[:, None]])
    table.problems.raise_if_any()

    amounts = np.full((len(names), *rows.shape), np.nan)
    amounts[list(found)] = np.where(rows == MISSING, np.nan, np.maximum(numbers, 0).T[:, rows])
    by_name = dict(zip(AMOUNTS, amounts, strict=False))
    by_column = dict(zip(found.values(), numbers.T, strict=True))
    return Record(table, first, by_name, amounts[len(AMOUNTS) :], rows, by_column)


def _days(table: Table, column: int, case: Instance, timeline: Timeline, first: int) -> Array:
    """Each row's day, counted from the day `first`."""
    labelling = column_labelling(table, column)
    own = Axis("day", case.days).positions(labelling.texts, table.options.date_order)
    season = Axis("day", timeline.labels(first, 0)).positions(case.days)
    if min(own) != MISSING and max(season) == MISSING:
        return np.array(own)[labelling.codes[:, 0]]  # earlier releases wrote the case's days for other ones
    days = read_days(table, column, timeline) - first
    if days.min() < 0:
        fault = f"this is before {timeline.label(first)}, on which the plan's stock is there."
        raise table.error(
            f"{fault} Give the patients from this day on, or delete the row.", int(days.argmin()), column
        )
    return days


def _label_columns(table: Table, names: list[str], of_amounts: list[int]) -> list[int]:
    """The columns of the hospital, the supply and the day, once the header is known to be in order."""
    labelled = [at for axis in ("hospital", "supply", "day") if (at := table.axis_column(axis)) is not None]
    if len(labelled) < 3 or not set(of_amounts) - {table.column("demand")}:
        raise table.error(
            f"the columns are {listed(table.header)}. A table of deliveries needs hospital, "
            "supply and day, and some of purchased, donated, from_stock and from_warehouse."
        )
    scenario = table.axis_column("scenario")
    if strange := set(range(len(table.header))) - {*labelled, *of_amounts, scenario}:
        raise table.error(unknown("column", table.header[min(strange)], names), HEADER, min(strange))
    if scenario is not None and len((by := column_labelling(table, scenario)).texts) > 1:
        fault = f"{quoted(by.texts[1])} is a second scenario. Keep the rows of the one that happened."
        raise table.error(fault, *by.first_cells[1])
    return labelled
