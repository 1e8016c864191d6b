"""Read what a planner knows on a morning: the count of the stock, and the orders that are on their way."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epistock.data.medical.stock import UNITS, amount_columns, lists_lots, read_lots, read_units
from epistock.data.tabular.faults import Problems, listed, notice, quoted
from epistock.data.tabular.joining import match_axes, read_grid
from epistock.data.tabular.labels import label_key, name_key
from epistock.data.tabular.layouts import Arrangement, Axis, column_labelling, find_layout
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet
from epistock.data.tabular.sources import read_sheet
from epistock.data.tabular.tables import HEADER, Table, find_table
from epistock.data.tabular.timeline import Timeline
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance
from epistock.model.medical.orders import Orders

_PLACE = ("place", "site", "location", "warehouse")
"""Other headers for the column `hospital`, which holds warehouses too."""
_COUNTED_ON = ("date", "day", "as_of", "count_date", "stock_date")
_ARRIVES = ("arrives", "arrival", "arrival_date", "due", "due_date", "delivery_date")
_MOST_DAYS = 3660
"""A day that is further from today than ten years is a slip."""


@dataclass(frozen=True, eq=False)
class Count:
    """A count of the stock. Its arrays are hospital or warehouse x supply."""

    units: Array
    """Of a backlog supply, a negative number is demand that still waits."""
    day: Array | None = None
    """The morning on which it was counted, as the days from today. Without one, that is today's."""


def read_count(
    source: Any, case: Instance, timeline: Timeline, horizon: int, options: ReadOptions | None = None
) -> Count:
    """A count in a file or DataFrame: place x supply, or a long table that may have lots, packs and expiry dates."""
    options = options or ReadOptions()
    table = _table(read_sheet(source, ("stock", "stock_on_hand"), options), options)
    places = Axis("hospital", case.places)
    supplies = Axis("supply", case.supplies)
    day = _days_of_count(table, places, supplies, timeline)
    if lists_lots(table):
        units = read_lots(table, places, supplies, case.pack_size, timeline.labels(0, horizon))
    else:
        units = _read_cells(_without(table, table.column(*_COUNTED_ON)), places, supplies, case)
    table.problems.raise_if_any()
    if unlisted := supplies.select(np.flatnonzero(np.isnan(units).all(axis=0))).labels:
        notice(f"{table.source} has no row for {listed(unlisted)}, so there is none in stock.")

    waits = np.array([rule.demand_accumulates for rule in case.rules])
    below = np.argwhere((units < 0) & ~waits)
    if len(below):
        place, j = below[0]
        raise table.error(
            f"{quoted(case.places[place])} has {units[place, j]:,.10g} of {quoted(case.supplies[j])}. "
            "Only a backlog supply may be counted below 0."
        )
    return Count(np.nan_to_num(units), day)


def _table(sheet: Sheet, options: ReadOptions) -> Table:
    table = find_table(sheet, ("hospital", "supply"), options, Problems())
    if table.axis_column("hospital") is None and (column := table.column(*_PLACE)) is not None:
        return replace(table, header=[*table.header[:column], "hospital", *table.header[column + 1 :]])
    return table


def _without(table: Table, column: int | None) -> Table:
    rest = [at for at in range(len(table.header)) if at != column]
    header = [table.header[at] for at in rest]
    return replace(table, header=header, cells=table.cells[:, rest], sheet_columns=table.sheet_columns[rest])


def _read_cells(table: Table, places: Axis, supplies: Axis, case: Instance) -> Array:
    """One number for each place and supply. A warehouse may be left out, and so may a row of a long table."""
    layout = find_layout(table, places, supplies, UNITS)
    is_long = all(labelling.column is not None for labelling in layout.labellings)
    if is_long and not any(str(cell).startswith("-") for cell in table.cells[:, layout.value_columns[0]]):
        return read_lots(table, places, supplies, case.pack_size, ())
    units = read_grid(
        layout, (places, supplies), may_omit=Axis("hospital", case.warehouses), may_be_negative=True
    )
    table.problems.raise_if_any()
    if unlisted := places.select(np.flatnonzero(np.isnan(units).all(axis=1))).labels:
        notice(f"{table.source} has no row for {listed(unlisted)}, so there is no stock there.")
    return units


def _days_of_count(table: Table, places: Axis, supplies: Axis, timeline: Timeline) -> Array | None:
    """The latest day that a column of dates gives each place and supply, if there is such a column."""
    days = np.full((len(places.labels), len(supplies.labels)), np.nan)
    column = table.column(*_COUNTED_ON)
    if column is None:
        return None
    by_row = read_days(table, column, timeline)
    if by_row.max() > 0:
        fault = (
            f"this count is of a later day than today, {timeline.label(0)}. Give the patients up to that day."
        )
        raise table.error(fault, int(by_row.argmax()), column)
    at = []
    for axis in (places, supplies):
        labelled = table.axis_column(axis.name)
        if labelled is None:
            at.append(np.ones((len(by_row), len(axis.labels)), bool))
        else:
            labelling = column_labelling(table, labelled)
            at.append(
                np.array(axis.positions(labelling.texts))[labelling.codes] == np.arange(len(axis.labels))
            )
    for day in np.unique(by_row):
        days[at[0][by_row == day].T @ at[1][by_row == day]] = day
    return np.nan_to_num(days, nan=by_row.max()).astype(int)


def read_days(table: Table, column: int, timeline: Timeline) -> Array:
    """Each row's day, as the days from today."""
    labelling = column_labelling(table, column)
    try:
        offsets = timeline.offsets(labelling.texts)
    except InputError as error:
        raise InputError(f"{table.source}, column {quoted(table.header[column])}: {error}") from None
    for text, offset, cell in zip(labelling.texts, offsets, labelling.first_cells, strict=True):
        if offset is None:
            fault = f"{quoted(text)} is not a day like those of the patients" if text else "the day is empty"
            table.report(f"{fault}. Give one such as {timeline.label(0)}.", *cell)
        elif abs(offset) > _MOST_DAYS:
            table.report(f"{quoted(text)} is too far from today, {timeline.label(0)}. Correct it.", *cell)
    table.problems.raise_if_any()
    return np.array(offsets, int)[labelling.codes[:, 0]]


def read_orders(
    source: Any, case: Instance, timeline: Timeline, options: ReadOptions | None = None
) -> Orders:
    """The rows of a table with hospital, supply, arrives, and units or packs. It may have none."""
    options = options or ReadOptions()
    sheet = read_sheet(source, ("on_order",), options)
    filled = sheet.cells[(sheet.cells != "").any(axis=1)]
    if len(filled) == 1 and "supply" in map(name_key, map(str, filled[0])):
        return Orders.none()
    table = _table(sheet, options)
    labelled = [at for axis in ("hospital", "supply") if (at := table.axis_column(axis)) is not None]
    arrives = table.column(*_ARRIVES)
    amounts = amount_columns(table)
    if len(labelled) < 2 or arrives is None or not amounts:
        raise table.error(
            f"the columns are {listed(table.header)}. A table of orders needs hospital, supply, arrives and units.",
            HEADER,
        )
    layout = Arrangement(table, np.array(amounts), tuple(column_labelling(table, at) for at in labelled))
    place, supply = (
        at[:, 0] for at in match_axes(layout, (Axis("hospital", case.places), Axis("supply", case.supplies)))
    )
    table.problems.raise_if_any()
    units = read_units(table, layout.value_columns, case.pack_size[supply])
    due = read_days(table, arrives, timeline)

    used = {*labelled, arrives, *amounts}
    if unused := [
        text for at, text in enumerate(table.header) if at not in used and label_key(text) != "pack size"
    ]:
        notice(f"{table.source}: skipped the columns {listed(unused)}.")
    repeated = np.flatnonzero(pd.DataFrame(table.cells).duplicated())
    if len(repeated):
        notice(f"{table.place(repeated[0])} is the same as an earlier row. Both are counted.")
    return Orders(place, supply, due, units).select(units > 0)
