"""Join a table's values to the labels of a case, and report missing and repeated labels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from epistock.data.tabular.days import GapError, is_day, order_days
from epistock.data.tabular.error_cells import describe_error
from epistock.data.tabular.extras import without_extras
from epistock.data.tabular.faults import listed, quoted
from epistock.data.tabular.labels import describe_unknown, is_total, label_key
from epistock.data.tabular.layouts import Arrangement, Axis, Labelling
from epistock.data.tabular.limits import check_cells
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.tables import HEADER, Fault, Table
from epistock.model.arrays import Array
from epistock.model.errors import InputError

MISSING = -1


def define_axis(table: Table, name: str, labelling: Labelling) -> tuple[Axis, Array]:
    """Make an axis from the table's labels, and return it with each value's position on it."""
    labels: list[str] = []
    position: dict[str, int] = {}
    positions = []
    for text, cell in zip(labelling.texts, labelling.first_cells, strict=True):
        key = label_key(text)
        if error := describe_error(text):
            table.report(error, *cell)
        elif not key or is_total(text):
            table.report(describe_unknown(name, text if key else ""), *cell)
        elif key not in position:
            position[key] = len(labels)
            labels.append(text)
        positions.append(position.get(key, MISSING))
    return Axis(name, labels), np.array(positions)[labelling.codes]


def define_days(table: Table, labelling: Labelling) -> tuple[Axis, int]:
    """Make the axis of days, in the order of time, and return it with the length of each in days."""
    named = {
        text: cell
        for text, cell in zip(labelling.texts, labelling.first_cells, strict=True)
        if text and not is_total(text)  # Those are reported when the table is joined to its days.
    }
    others = [text for text in named if not is_day(text)]
    advice = "Number the days (D1, D2) or give dates (2020-02-10), so that their order is certain."
    if others:
        more = f", nor are {listed(others[1:])}" if others[1:] else ""
        table.report(f"{quoted(others[0])} is not a day{more}. {advice}", *named[others[0]])
    elif not named:
        table.report(f"the table has no days. {advice}")
    else:
        try:
            days, period = order_days(list(named), table.options.date_order)
            return Axis("day", days), period
        except InputError as error:
            table.report(error, *named[error.after if isinstance(error, GapError) else next(iter(named))])
    return Axis("day"), 1


def match_axis(table: Table, axis: Axis, labelling: Labelling, blanks: bool = False) -> Array:
    """Return each value's position on `axis`. Report unknown labels, and empty ones unless `blanks`."""
    positions = axis.positions(labelling.texts, table.options.date_order)
    texts = labelling.texts
    cells = labelling.first_cells
    unknowns = [n for n, position in enumerate(positions) if position == MISSING and (texts[n] or not blanks)]

    def about_label(n: int) -> Fault:
        return describe_unknown(axis.name, texts[n], axis.labels), *cells[n]

    if axis.name == "day" and len(unknowns) == len(texts) and all(map(is_day, texts)):
        here = listed(texts[:2])
        there = listed(axis.labels[:2])
        fault = f"the days here ({here}, ...) are not those of the patients table ({there}, ...). Name them alike."
        table.report(fault, *cells[0])
    else:
        table.report_each(about_label, unknowns)
    return np.array(positions)[labelling.codes]


def match_axes(layout: Arrangement, axes: Sequence[Axis]) -> list[Array]:
    """Each value's position on each of the layout's axes."""
    return [match_axis(layout.table, *pair) for pair in zip(axes, layout.labellings, strict=True)]


def locate(layout: Arrangement, axes: Sequence[Axis], positions: Sequence[Array]) -> Array:
    """An array over `axes` of flat indices into the layout's values, or MISSING. Repeats are noted."""
    shape = tuple(len(axis.labels) for axis in axes)
    check_cells(layout.table.source, math.prod(shape))
    spread = [np.broadcast_to(position, layout.shape).ravel() for position in positions]
    values = np.flatnonzero(np.logical_and.reduce([position != MISSING for position in spread]))
    located = np.full(math.prod(shape), MISSING)
    if len(values):
        targets = np.ravel_multi_index([position[values] for position in spread], shape)
        located[targets[::-1]] = values[::-1]  # The last assignment stays, so this keeps the first value.
        repeats = located[targets] != values
        if repeats.any():
            _report_repeats(layout, values[repeats], located[targets[repeats]])
    return located.reshape(shape)


def _report_repeats(layout: Arrangement, repeats: Array, originals: Array) -> None:
    table = layout.table
    width = layout.shape[1]
    rows, columns = np.divmod(repeats, width)
    first_rows, first_columns = np.divmod(originals, width)
    in_other_row = rows != first_rows
    mend = "Delete or rename the duplicate."

    def about_row(n: int) -> Fault:
        down = [each for each in layout.labellings if each.column is not None]
        labels = [text for each in down if (text := each.texts[each.codes[rows[n], 0]])]
        first = table.row_number(first_rows[n])
        return f"{listed(labels)} appears twice, first in row {first}. {mend}", rows[n], down[0].column

    def about_column(n: int) -> Fault:
        column, first = layout.value_columns[[columns[n], first_columns[n]]]
        fault = (
            f"{quoted(table.header[column])} appears twice, first in column {table.sheet_columns[first] + 1}."
        )
        return f"{fault} {mend}", HEADER, column

    for describe, lines, which in ((about_row, rows, in_other_row), (about_column, columns, ~in_other_row)):
        one_in_each_line = np.unique(lines[which], return_index=True)[1]
        table.report_each(describe, np.flatnonzero(which)[one_in_each_line])


def report_missing(table: Table, axes: Sequence[Axis], missing: Array) -> None:
    """Note what a table lacks, in few messages: whole labels first, then rows, then cells."""
    left = missing.copy()
    for number, axis in enumerate(axes):
        absent = np.array(missing.all(axis=tuple(set(range(len(axes))) - {number})))
        if absent.any() and left.any() and not (absent.all() and number < len(axes) - 1):
            labels = axis.select(absent).labels
            table.report(f"there is nothing for {axis.name} {listed(labels)}. Add what is missing.")
            np.moveaxis(left, number, 0)[absent] = False

    def describe(at: Array) -> Fault:
        parts = [f"{axis.name} {quoted(axis.labels[i])}" for axis, i in zip(axes, at, strict=False)]
        if not missing[tuple(at)].all():
            parts.append(f"{axes[-1].name} {listed(axes[-1].select(left[tuple(at)]).labels)}")
        return f"there is nothing for {', '.join(parts)}. Add what is missing.", None, None

    table.report_each(describe, np.argwhere(left.any(axis=-1)))


def read_grid(layout: Arrangement, axes: Sequence[Axis], may_omit: Axis | None = None, **flags: Any) -> Array:
    """Read numbers over `axes`, with the `flags` of `read_numbers`. Labels in `may_omit` are NaN if left out."""
    layout = without_extras(layout, axes)
    table = layout.table
    is_labelled = np.ones(layout.shape, bool)
    # An axis has no labels if the table that defines it has a problem of its own.
    positions = match_axes(layout, axes) if all(axis.labels for axis in axes) else []
    for position in positions:  # An unknown label has been reported once. Its cells need not be too.
        is_labelled &= position != MISSING
    rows, columns = np.nonzero(is_labelled)
    values = np.full(layout.shape, np.nan)
    values[is_labelled] = read_numbers(table, layout.value_columns[columns], rows, **flags)
    if not positions:
        return np.empty((0,) * len(axes))
    located = locate(layout, axes, positions)
    missing = located == MISSING
    needed = list(axes)
    for number, axis in enumerate(axes):
        if may_omit and axis.name == may_omit.name:
            given = ~np.moveaxis(missing, number, 0).reshape(len(axis.labels), -1).all(axis=1)
            given |= ~np.isin(axis.labels, may_omit.labels)
            missing = missing.compress(given, number)
            needed[number] = axis.select(given)
    if missing.sum() > (~is_labelled).sum():  # Otherwise the unknown labels may account for all of it.
        report_missing(table, needed, missing)
    return np.where(located == MISSING, np.nan, values.ravel()[located])
