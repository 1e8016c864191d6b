"""Read a table of stock. A long one may have a row for each lot, amounts in packs, and expiry dates."""

import calendar
import datetime
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from epistock.data.tabular.days import calendar_dates
from epistock.data.tabular.extras import without_total_rows
from epistock.data.tabular.faults import listed, notice, quoted
from epistock.data.tabular.joining import MISSING, match_axes
from epistock.data.tabular.labels import cell_text, label_key, name_key
from epistock.data.tabular.layouts import Arrangement, Axis, column_labelling, layout_of
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.tables import HEADER, Table
from epistock.model.arrays import Array

UNITS = ("stock_on_hand", "stock", "in_stock", "quantity", "qty", "units", "amount", "value")
_PACKS = re.compile(r"((number_of|no_of|quantity|qty|stock|amount)_(in_)?)?(packs|boxes|cartons)(_on_hand)?")
_PACK_SIZE = re.compile(r"pack_size|units_per_pack")
_LOT = re.compile(r"(lot|batch|serial)(_?(no|nr|number|id|code))?")
_EXPIRY = re.compile(r"(date_of_)?(exp|expiry|expires|expiration)(_?(date|on))?|use_by|best_before")
_NO_EXPIRY = ("", "-", "na", "n/a", "none", "never")
_MONTH = re.compile(r"(?P<year>\d{4})[-/.](?P<month>\d\d?)|(?P<month_first>\d\d?)[-/.](?P<year_last>\d{4})")


def lists_lots(table: Table) -> bool:
    """Whether a table of stock needs `read_lots`, since it is more than one amount for each place and supply."""
    labels = [table.axis_column(axis) for axis in ("hospital", "supply")]
    if labels[1] is None:
        return False
    if labels[0] is None:
        return _column(table, _PACKS) is not None
    has_own_column = any(_column(table, name) is not None for name in (_PACKS, _LOT, _EXPIRY))
    return has_own_column or bool(pd.DataFrame(table.cells[:, np.array(labels)]).duplicated().any())


def read_lots(table: Table, places: Axis, supplies: Axis, pack_size: Array, days: Sequence[str]) -> Array:
    """The usable units as place x supply, from a long table with the columns hospital and supply.

    `days` are those on which the stock is to be used. A supply without any row is NaN. Faults are noted in
    `table.problems`, for the caller to raise.
    """
    if table.axis_column("hospital") is None:
        raise table.error("a table of packs needs a column 'hospital'. Add it.", HEADER)
    _check_one_count(table)
    for column in _label_columns(table):
        table = without_total_rows(table, column, [*places.labels, *supplies.labels])
    layout = _layout(table)
    place_at, supply_at = (at[:, 0] for at in match_axes(layout, (places, supplies)))
    is_known = (place_at != MISSING) & (supply_at != MISSING)
    table = table.with_rows(is_known)
    cell = (place_at[is_known], supply_at[is_known])
    units = read_units(table, layout.value_columns, np.asarray(pack_size)[cell[1]])
    units[_has_expired(table, units, days)] = 0

    stock = np.zeros((len(places.labels), len(supplies.labels)))
    lots = np.zeros(stock.shape, int)
    np.add.at(stock, cell, units)
    np.add.at(lots, cell, 1)
    if lots.max() > 1:
        notice(f"{table.source}: added up the rows that have the same hospital and supply, as lots.")
    for row in np.flatnonzero(pd.DataFrame(table.cells).duplicated())[:1]:
        notice(f"{table.place(row)} is the same as an earlier row. Both are counted.")
    is_listed = lots.any(axis=0)
    if unlisted := places.select(lots.sum(axis=1) == 0).labels:
        notice(f"{table.source} has no row for {listed(unlisted)}, so there is no stock there.")
    return np.where(is_listed, stock, np.nan)


def _label_columns(table: Table) -> list[int]:
    return [at for axis in ("hospital", "supply") if (at := table.axis_column(axis)) is not None]


def _column(table: Table, name: re.Pattern[str]) -> int | None:
    return table.column(*filter(name.fullmatch, map(name_key, table.header)))


def _check_one_count(table: Table) -> None:
    """Counts of the same stock on several days must not be added up like lots."""
    column = table.column(
        "date", "day", "as_of", "count_date", "stock_date", "week", "datum", "data", "fecha", "jour"
    )
    if column is None:
        return
    keys = [*_label_columns(table), _column(table, _LOT), _column(table, _EXPIRY)]
    frame = pd.DataFrame(table.cells)
    counts = frame.groupby([at for at in keys if at is not None])[column].transform("nunique")
    if counts.max() > 1:
        raise table.error(
            "this stock is listed for several days, which cannot be added up. Give the count of one day, "
            "or name each lot in a column 'lot'.",
            int(counts.argmax()),
            column,
        )


def amount_columns(table: Table) -> list[int]:
    """The column of units and that of packs, as far as the table has them."""
    return [at for at in (table.column(*UNITS), _column(table, _PACKS)) if at is not None]


def _layout(table: Table) -> Arrangement:
    """The layout whose values are the column of units, that of packs, or both in this order."""
    labels = _label_columns(table)
    if _column(table, _PACKS) is not None:
        return Arrangement(
            table, np.array(amount_columns(table)), tuple(column_labelling(table, at) for at in labels)
        )
    about_lots = [_column(table, name) for name in (_LOT, _EXPIRY, _PACK_SIZE)]
    rest = [at for at in range(len(table.header)) if at not in about_lots]
    narrow = replace(
        table,
        header=[table.header[at] for at in rest],
        cells=table.cells[:, rest],
        sheet_columns=table.sheet_columns[rest],
    )
    (amount,) = layout_of(narrow, [rest.index(at) for at in labels], UNITS).value_columns
    return Arrangement(table, np.array([rest[amount]]), tuple(column_labelling(table, at) for at in labels))


def read_units(table: Table, columns: Array, pack_size: Array) -> Array:
    """Each row's amount in units. `pack_size` is that of each row's supply."""
    packs = _column(table, _PACKS)
    is_filled = table.cells[:, columns] != ""
    amounts = read_numbers(table, columns, may_be_empty=is_filled.any(axis=1, keepdims=True))
    if packs is None:
        return amounts[:, 0]
    if (own := _column(table, _PACK_SIZE)) is not None:
        sizes = read_numbers(table, own, may_be_empty=True)
        pack_size = np.where(np.isnan(sizes), pack_size, sizes)
    has_size = pack_size > 0
    for row in np.flatnonzero((amounts[:, -1] > 0) & ~has_size)[:1]:
        fault = "the amount is in packs, but this supply has no pack_size. Give it one in the table supplies."
        table.report(fault, row, packs)
    packed = amounts[:, -1] * np.where(has_size, pack_size, 0)
    if len(columns) == 1:
        return packed
    for row in np.flatnonzero(is_filled.all(axis=1) & has_size & ~np.isclose(packed, amounts[:, 0]))[:1]:
        fault = f"these packs hold {packed[row]:g} units, and the row also says {amounts[row, 0]:g}."
        table.report(f"{fault} Give loose units a row of their own.", row, packs)
    return np.where(is_filled[:, 0], amounts[:, 0], packed)


def _has_expired(table: Table, units: Array, days: Sequence[str]) -> Array:
    """Which rows expire before the first of `days`. They get a notice, and so do those that expire on the way."""
    column = _column(table, _EXPIRY)
    if column is None:
        return np.zeros(len(units), bool)
    readings = _expiry_dates(table, column)
    dated = [dates for dates in calendar_dates(days, table.options.date_order) if None not in dates]
    if not dated or not days:
        notice(
            f"{table.source}: the days have no dates, so the expiry dates are not used and every lot counts."
        )
        return np.zeros(len(units), bool)
    horizon = min((np.array(dates, "datetime64[D]") for dates in dated), key=np.ptp)
    expired = readings[0] < horizon[0]
    for row in np.flatnonzero(expired != (readings[-1] < horizon[0]))[:1]:
        fault = "whether this lot has expired depends on whether the day or the month comes first."
        table.report(f"{fault} Say which with --date-order dmy or --date-order mdy.", row, column)

    def named(rows: Array) -> str:
        lots = []
        for row in np.flatnonzero(rows).tolist():
            place, supply = map(cell_text, table.cells[row, _label_columns(table)])
            lots.append(f"row {table.row_number(row)}: {units[row]:,.10g} {supply} at {place}")
        return listed(lots)

    if expired.any():
        notice(f"{table.source}: left out the lots that expire before {days[0]}: {named(expired)}.")
    if (expiring := ~expired & (readings[0] < horizon[-1])).any():
        notice(
            f"{table.source}: these lots count, but expire before {days[-1]}. Use them first: {named(expiring)}."
        )
    return expired


def _expiry_dates(table: Table, column: int) -> list[Array]:
    """Each row's last day of use, under each order of day and month that fits. It is NaT if there is none."""
    codes, cells = pd.factorize(table.cells[:, column])
    texts = [_end_of_month(cell_text(cell)) for cell in cells]
    is_given = np.array([label_key(text) not in _NO_EXPIRY for text in texts], bool)
    readings = [np.array(dates, "datetime64[D]") for dates in calendar_dates(texts, table.options.date_order)]
    unread = [np.isnat(dates) & is_given for dates in readings]
    fewest = min(unread, key=np.sum)
    table.report_each(
        lambda row: (f"{quoted(texts[codes[row]])} is not a date. Give one such as 2027-05-31.", row, column),
        np.flatnonzero(fewest[codes]),
    )
    return [dates[codes] for dates, faults in zip(readings, unread, strict=True) if (faults == fewest).all()]


def _end_of_month(text: str) -> str:
    """A lot that is marked with a month, as 2027-05 or 05/2027, may be used until its last day."""
    found = _MONTH.fullmatch(text)
    if not found:
        return text
    year = int(found["year"] or found["year_last"])
    month = int(found["month"] or found["month_first"])
    if year < datetime.MINYEAR or not 1 <= month <= 12:
        return text
    return f"{year}-{month:02}-{calendar.monthrange(year, month)[1]}"
