"""Join a table's values to the labels of a case, and report missing and repeated labels."""

import math
from collections.abc import Sequence

import numpy as np

from epistock.data.tabular.days import GapError, is_day, order_days
from epistock.data.tabular.extras import without_extras
from epistock.data.tabular.faults import Problems, listed, quoted
from epistock.data.tabular.labels import describe_unknown, is_total, label_key
from epistock.data.tabular.layouts import Axis, Labelling, Layout
from epistock.data.tabular.limits import check_cells
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.tables import HEADER, Table
from epistock.model.arrays import Array
from epistock.model.errors import InputError

MISSING = -1


def define_axis(table: Table, name: str, labelling: Labelling, problems: Problems) -> tuple[Axis, Array]:
    """Make an axis from the table's labels, and return it with each value's position on it."""
    labels: list[str] = []
    position: dict[str, int] = {}
    positions = []
    for text, cell in zip(labelling.texts, labelling.first_cells, strict=True):
        key = label_key(text)
        if not key or is_total(text):
            problems.add(table.source, f"{table.place(*cell)}: {describe_unknown(name, text if key else '')}")
        elif key not in position:
            position[key] = len(labels)
            labels.append(text)
        positions.append(position.get(key, MISSING))
    return Axis(name, labels), np.array(positions)[labelling.codes]


def define_days(
    table: Table, labelling: Labelling, options: ReadOptions, problems: Problems
) -> tuple[Axis, int]:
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
        fault = f"{quoted(others[0])} is not a day{more}. {advice}"
        problems.add(table.source, f"{table.place(*named[others[0]])}: {fault}")
    elif not named:
        problems.add(table.source, f"{table.source}: the table has no days. {advice}")
    else:
        try:
            days, period = order_days(list(named), options.date_order)
            return Axis("day", days), period
        except InputError as error:
            cell = named[error.after if isinstance(error, GapError) else next(iter(named))]
            problems.add(table.source, f"{table.place(*cell)}: {error}")
    return Axis("day"), 1


def match_axis(
    table: Table,
    axis: Axis,
    labelling: Labelling,
    options: ReadOptions,
    problems: Problems,
    blanks: bool = False,
) -> Array:
    """Return each value's position on `axis`. Report unknown labels, and empty ones unless `blanks`."""
    positions = axis.positions(labelling.texts, options.date_order)
    unknowns = [
        (text, cell)
        for text, cell, position in zip(labelling.texts, labelling.first_cells, positions, strict=True)
        if position == MISSING and (text or not blanks)
    ]
    if axis.name == "day" and len(unknowns) == len(positions) and all(is_day(text) for text, _ in unknowns):
        problems.add(
            table.source,
            f"{table.place(*unknowns[0][1])}: the days here ({listed(labelling.texts[:2])}, ...) are "
            f"not those of the patients table ({listed(axis.labels[:2])}, ...). Name them alike.",
        )
    else:
        messages = (
            f"{table.place(*cell)}: {describe_unknown(axis.name, text, axis.labels)}"
            for text, cell in unknowns
        )
        problems.add_many(table.source, messages, len(unknowns))
    return np.array(positions)[labelling.codes]


def locate(layout: Layout, axes: Sequence[Axis], positions: Sequence[Array], problems: Problems) -> Array:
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
            _report_repeats(layout, values[repeats], located[targets[repeats]], problems)
    return located.reshape(shape)


def _report_repeats(layout: Layout, repeats: Array, originals: Array, problems: Problems) -> None:
    table, width = layout.table, layout.shape[1]
    (rows, columns), (first_rows, first_columns) = np.divmod(repeats, width), np.divmod(originals, width)
    in_other_row = rows != first_rows

    def about_row(row: int, first_row: int) -> str:
        down = [each for each in layout.labellings if each.column is not None]
        labels = [text for each in down if (text := each.texts[each.codes[row, 0]])]
        return (
            f"{table.place(row, down[0].first_cells[0][1])}: {listed(labels)} appears twice, first in row "
            f"{table.row_number(first_row)}. Delete or rename the duplicate."
        )

    def about_column(column: int, first_column: int) -> str:
        column, first_column = layout.value_columns[[column, first_column]]
        return (
            f"{table.place(HEADER, column)}: {quoted(table.header[column])} appears twice, first in column "
            f"{table.sheet_columns[first_column] + 1}. Delete or rename the duplicate."
        )

    for describe, later, earlier in (
        (about_row, rows[in_other_row], first_rows[in_other_row]),
        (about_column, columns[~in_other_row], first_columns[~in_other_row]),
    ):
        distinct, at = np.unique(later, return_index=True)
        problems.add_many(table.source, map(describe, distinct, earlier[at]), len(distinct))


def report_missing(source: str, axes: Sequence[Axis], missing: Array, problems: Problems) -> None:
    """Note what a table lacks, in few messages: whole labels first, then rows, then cells."""
    left = missing.copy()
    for number, axis in enumerate(axes):
        absent = np.array(missing.all(axis=tuple(set(range(len(axes))) - {number})))
        if absent.any() and left.any() and not (absent.all() and number < len(axes) - 1):
            labels = axis.select(absent).labels
            problems.add(
                source, f"{source}: there is nothing for {axis.name} {listed(labels)}. Add what is missing."
            )
            np.moveaxis(left, number, 0)[absent] = False

    def describe(at: Array) -> str:
        parts = [f"{axis.name} {quoted(axis.labels[i])}" for axis, i in zip(axes, at, strict=False)]
        if not missing[tuple(at)].all():
            parts.append(f"{axes[-1].name} {listed(axes[-1].select(left[tuple(at)]).labels)}")
        return f"{source}: there is nothing for {', '.join(parts)}. Add what is missing."

    incomplete = np.argwhere(left.any(axis=-1))
    problems.add_many(source, map(describe, incomplete), len(incomplete))


def read_grid(
    layout: Layout,
    axes: Sequence[Axis],
    options: ReadOptions,
    problems: Problems,
    *,
    is_limit: bool = False,
    is_computed: bool = False,
    infinity: str = "no limit",
    may_omit: Axis | None = None,
) -> Array:
    """Read a table of numbers over `axes`. The labels in `may_omit` may be left out, and are NaN."""
    layout = without_extras(layout, axes, options)
    table, is_labelled = layout.table, np.ones(layout.shape, bool)
    # An axis has no labels if the table that defines it has a problem of its own.
    positions = [
        match_axis(table, axis, labelling, options, problems)
        for axis, labelling in zip(axes, layout.labellings, strict=True)
        if all(axis.labels for axis in axes)
    ]
    for position in positions:  # An unknown label has been reported once. Its cells need not be too.
        is_labelled &= position != MISSING
    rows, columns = np.nonzero(is_labelled)
    values = np.full(layout.shape, np.nan)
    values[is_labelled] = read_numbers(
        table,
        rows,
        layout.value_columns[columns],
        options,
        problems,
        is_limit=is_limit,
        infinity=infinity,
        is_computed=is_computed,
    )
    if not positions:
        return np.empty((0,) * len(axes))
    located = locate(layout, axes, positions, problems)
    missing, needed = located == MISSING, list(axes)
    for number, axis in enumerate(axes):
        if may_omit and axis.name == may_omit.name:
            given = ~np.moveaxis(missing, number, 0).reshape(len(axis.labels), -1).all(axis=1)
            given |= ~np.isin(axis.labels, may_omit.labels)
            missing, needed[number] = missing.compress(given, number), axis.select(given)
    if missing.sum() > (~is_labelled).sum():  # Otherwise the unknown labels may account for all of it.
        report_missing(table.source, needed, missing, problems)
    return np.where(located == MISSING, np.nan, values.ravel()[located])
