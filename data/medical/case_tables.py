"""Build an Instance from the tables of a case."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epistock.data.tabular.days import is_day, order_days
from epistock.data.tabular.faults import Problems, listed, notice, quoted
from epistock.data.tabular.joining import MISSING, define_axis, locate, match_axis, read_grid, report_missing
from epistock.data.tabular.labels import cell_text, describe_unknown, is_total, label_key
from epistock.data.tabular.layouts import Axis, Layout, find_layout
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet
from epistock.data.tabular.sources import OPTIONAL
from epistock.data.tabular.tables import find_table
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.instance import LIMITS, PARAMETERS, Instance
from epistock.model.medical.shortage import RULES

DAILY_LIMITS = {"purchase_limits": "purchase_limit", "donation_limits": "donation_limit"}
"""The optional tables of limits by day, and the column of `supplies` that each stands in for."""

GRIDS = ("patients", *(name for name, axes in PARAMETERS.items() if len(axes) == 2 and name != "patients"))
"""The tables over two axes. Patients come first because they define the days."""

_COLUMNS = {
    "hospitals": ("name", "distance_km"),
    "supplies": ("kind", "demand_per_patient", "transport_per_km", "storage_limit", *DAILY_LIMITS.values()),
}


def build_instance(
    name: str, given: Mapping[str, Sheet | None], options: ReadOptions, problems: Problems
) -> Instance:
    """Build a case from its tables. A table that could not be opened is None.

    All tables are checked first, so that one error lists every problem.
    """
    axes = {axis: Axis(axis) for axis in ("hospital", "supply", "day")}
    fields: dict[str, Any] = {}
    optional = ["name", *(column for table, column in DAILY_LIMITS.items() if table in given)]
    sheets = {table: sheet for table, sheet in given.items() if sheet is not None}
    for table, axis in (("hospitals", "hospital"), ("supplies", "supply")):
        if table in sheets:
            with problems.catching(sheets[table].source):
                axes[axis], columns = _read_list(
                    sheets[table], axis, _COLUMNS[table], optional, options, problems
                )
                fields |= columns

    for table in (table for table in GRIDS if table in sheets):
        with problems.catching(sheets[table].source):
            first, second = PARAMETERS[table]
            found = find_table(sheets[table], (first, second), problems)
            layout = find_layout(found, axes[first], axes[second])
            if table == "patients":
                axes["day"] = _define_days(layout, options, problems)
            fields[table] = read_grid(
                layout,
                (axes[first], axes[second]),
                options,
                problems,
                is_limit=table in LIMITS,
                all_rows=table not in OPTIONAL,
            )
    problems.raise_if_any()

    for table in OPTIONAL:
        default = (
            fields.pop(DAILY_LIMITS[table]) if table in DAILY_LIMITS else np.ones(len(axes["supply"].labels))
        )
        if table in sheets:
            fields[table] = _complete(
                sheets[table].source, table, fields[table], default, axes["supply"], problems
            )
        else:
            fields[table] = np.repeat(default[:, None], len(axes["day"].labels), axis=1)
    problems.raise_if_any()
    hospitals = tuple(axes["hospital"].labels)
    return Instance(
        name=name,
        hospitals=hospitals,
        supplies=tuple(axes["supply"].labels),
        days=tuple(axes["day"].labels),
        kinds=tuple(fields.pop("kind")),
        hospital_names=tuple(
            text or label for text, label in zip(fields.pop("name"), hospitals, strict=True)
        ),
        **fields,
    )


def _read_list(
    sheet: Sheet,
    axis_name: str,
    columns: Sequence[str],
    optional: Sequence[str],
    options: ReadOptions,
    problems: Problems,
) -> tuple[Axis, dict[str, Any]]:
    """The labels that `hospitals` or `supplies` introduces, and its columns. The first of them is text."""
    table = find_table(sheet, (axis_name,), problems)
    column_axis = Axis("column", columns)
    layout = find_layout(table, Axis(axis_name), column_axis)
    axis, positions = define_axis(table, axis_name, layout.labellings[0], problems)
    if not axis.labels:
        return axis, {}
    column_positions = match_axis(table, column_axis, layout.labellings[1], options, problems)
    located = locate(layout, (axis, column_axis), (positions, column_positions), problems)
    present, is_optional = located != MISSING, np.isin(columns, optional)
    report_missing(table.source, (axis, column_axis), ~present & ~is_optional, problems)

    rows, value_columns = np.divmod(located, layout.shape[1])
    table_columns = layout.value_columns[value_columns]
    which = np.broadcast_to(np.arange(len(columns)), located.shape)
    numeric = present & (which > 0)
    numbers = np.full(located.shape, np.nan)
    numbers[numeric] = read_numbers(
        table,
        rows[numeric],
        table_columns[numeric],
        options,
        problems,
        is_limit=np.array([column.endswith("_limit") for column in columns])[which[numeric]],
        may_be_empty=is_optional[which[numeric]],
    )
    texts = [""] * len(axis.labels)
    for i in np.flatnonzero(present[:, 0]):
        cell = rows[i, 0], table_columns[i, 0]
        texts[i] = cell_text(table.cells[cell])
        if columns[0] == "kind":
            texts[i] = label_key(texts[i])
            if texts[i] not in RULES:
                fault = describe_unknown("kind", texts[i], list(RULES))
                problems.add(table.source, f"{table.place(*cell)}: {fault}")
    return axis, {columns[0]: texts, **dict(zip(columns[1:], numbers.T[1:], strict=True))}


def _define_days(layout: Layout, options: ReadOptions, problems: Problems) -> Axis:
    """The days of the patients table in the order of time. There are none if that cannot be told."""
    table, labelling = layout.table, layout.labellings[1]
    named = [
        (text, cell)
        for text, cell in zip(labelling.texts, labelling.first_cells, strict=True)
        if text and not is_total(text)  # Those are reported when the table is joined to its days.
    ]
    unknowns = [(text, cell) for text, cell in named if not is_day(text)]
    advice = "Number the days (D1, D2) or give dates (2020-02-10), so that their order is certain."
    messages = (f"{table.place(*cell)}: {quoted(text)} is not a day. {advice}" for text, cell in unknowns)
    problems.add_many(table.source, messages, len(unknowns))
    if not named:
        problems.add(table.source, f"{table.source}: the table has no days. {advice}")
    elif not unknowns:
        try:
            return Axis("day", order_days([text for text, _ in named], options.date_order))
        except InputError as error:
            problems.add(table.source, f"{table.place(*named[0][1])}: {error}")
    return Axis("day")


def _complete(
    source: str, table: str, given: Array, default: Array, supplies: Axis, problems: Problems
) -> Array:
    """An optional table, with `default` for the supplies that it leaves out."""
    left_out = np.isnan(given[:, 0])  # A supply has either all its days or none.

    def named(which: Array) -> str:
        return listed(supplies.select(which).labels)

    column = DAILY_LIMITS.get(table)
    if (unset := left_out & np.isnan(default)).any():
        problems.add(
            source, f"{source}: there is nothing for supply {named(unset)}. Add rows, or give a {column}."
        )
    elif left_out.any():
        notice(f"{source} has no row for {named(left_out)}, so {f'the {column}' if column else '1'} is used.")
    if (
        column
        and (overruled := ~left_out & ~np.isnan(default) & (given != default[:, None]).all(axis=1)).any()
    ):
        notice(f"{source} replaces the {column} of {named(overruled)} on every day.")
    return np.where(left_out[:, None], default[:, None], given)
