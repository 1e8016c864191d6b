"""Build an Instance from the tables of a case."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epistock.data.tabular.extras import without_extras
from epistock.data.tabular.faults import Problems, listed, notice
from epistock.data.tabular.joining import (
    MISSING,
    define_axis,
    define_days,
    locate,
    match_axis,
    read_grid,
    report_missing,
)
from epistock.data.tabular.labels import cell_text, describe_unknown, label_key
from epistock.data.tabular.layouts import (
    Axis,
    find_layout,
    flat_layout,
    layout_of,
    long_value_column,
    other_columns,
)
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet
from epistock.data.tabular.sources import USUAL
from epistock.data.tabular.tables import find_table
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.instance import CLASS_PARAMETERS, LIMITS, PARAMETERS, Instance
from epistock.model.medical.shortage import RULES

SHORT_FORMS = {
    "usage": "demand_per_patient",
    "reserve_prices": "reserve_price",
    "penalties": "penalty",
    "capacities": "capacity",
    "prices": "price",
    "purchase_limits": "purchase_limit",
    "donation_limits": "donation_limit",
}
"""The tables that a column of `supplies` can stand in for, and that column."""

GRIDS = {
    name: axes
    for name, axes in (PARAMETERS | CLASS_PARAMETERS).items()
    if axes.count("supply") == len(axes) - 1 == 1
}
"""The tables over the supplies and one more axis."""

_COLUMNS = {
    "hospital": ("name", "distance_km"),
    "supply": ("kind", "unit", "transport_per_km", "storage_limit", *SHORT_FORMS.values()),
}
_TEXT_COLUMNS = ("name", "kind", "unit")


def build_instance(
    source: str,
    given: Mapping[str, Sheet | None],
    options: ReadOptions,
    problems: Problems,
    suffix: str,
    **fields: Any,
) -> Instance:
    """Build a case from its tables and further `fields`. A table that could not be opened is None.

    All tables are checked first, so that one error lists every problem. `suffix` ends the tables' names.
    """
    axes = {axis: Axis(axis) for axis in ("hospital", "supply", "day", "class")}
    optional = [
        "name",
        "unit",
        *(column for table, column in SHORT_FORMS.items() if table in (*given, *USUAL)),
    ]
    sheets = {table: sheet for table, sheet in given.items() if sheet is not None}
    columns: dict[str, Any] = {}
    for table, axis in (("hospitals", "hospital"), ("supplies", "supply")):
        if table in sheets:
            with problems.catching(sheets[table].source):
                axes[axis], found = _read_list(sheets[table], axis, optional, options, problems)
                columns |= found
    if "patients" in sheets:
        with problems.catching(sheets["patients"].source):
            fields |= _read_patients(sheets["patients"], axes, "usage" in given, options, problems)

    for table, names in GRIDS.items():
        over, column = [axes[name] for name in names], SHORT_FORMS.get(table)
        default = columns.get(column) if column else np.ones(len(axes["supply"].labels))
        if table in sheets:
            with problems.catching(sheets[table].source):
                values = _read_table(sheets[table], table, over, options, problems)
                if values.size and default is not None:
                    fields[table] = _complete(sheets[table].source, table, values, default, over, problems)
        elif table not in given and default is not None:
            if table in USUAL and np.isnan(default).all():
                mend = f"Add it, or give supplies a column '{column}'."
                problems.add(source, f"{source}: the table '{table}{suffix}' is missing. {mend}")
            elif table in USUAL and np.isnan(default).any():
                lacking = listed(axes["supply"].select(np.isnan(default)).labels)
                place = sheets["supplies"].source
                problems.add(place, f"{place}: there is no {column} for {lacking}. Give a number.")
            fields[table] = _spread(default, over)
    problems.raise_if_any()

    if not axes["class"].labels:
        fields |= {"usage": None, "demand_per_patient": columns["demand_per_patient"]}
    hospitals = tuple(axes["hospital"].labels)
    return Instance(
        hospitals=hospitals,
        hospital_names=tuple(text or label for text, label in zip(columns["name"], hospitals, strict=True)),
        supplies=tuple(axes["supply"].labels),
        days=tuple(axes["day"].labels),
        classes=tuple(axes["class"].labels),
        kinds=columns["kind"],
        units=columns["unit"],
        **{name: columns[name] for name in ("distance_km", "transport_per_km", "storage_limit")},
        **fields,
    )


def _read_list(
    sheet: Sheet, axis_name: str, optional: Sequence[str], options: ReadOptions, problems: Problems
) -> tuple[Axis, dict[str, Any]]:
    """Read the labels of `hospitals` or `supplies`, and its columns. An absent number is NaN."""
    columns, table = _COLUMNS[axis_name], find_table(sheet, (axis_name,), problems)
    column_axis = Axis("column", columns)
    layout = find_layout(table, Axis(axis_name), column_axis)
    layout = without_extras(layout, (Axis(axis_name), column_axis), options)
    table = layout.table
    axis, positions = define_axis(table, axis_name, layout.labellings[0], problems)
    if not axis.labels:
        return axis, {}
    column_positions = match_axis(table, column_axis, layout.labellings[1], options, problems)
    located = locate(layout, (axis, column_axis), (positions, column_positions), problems)
    present, is_optional, is_text = (
        located != MISSING,
        np.isin(columns, optional),
        np.isin(columns, _TEXT_COLUMNS),
    )
    report_missing(table.source, (axis, column_axis), ~present & ~is_optional, problems)

    rows, value_columns = np.divmod(located, layout.shape[1])
    table_columns = layout.value_columns[value_columns]
    numeric = present & ~is_text
    which = np.nonzero(numeric)[1]
    numbers = np.full(located.shape, np.nan)
    numbers[numeric] = read_numbers(
        table,
        rows[numeric],
        table_columns[numeric],
        options,
        problems,
        is_limit=np.array([column.endswith(("_limit", "capacity")) for column in columns])[which],
        may_be_empty=is_optional[which],
    )
    is_typed = numeric & (table.cells[rows, table_columns] != "")
    numbers[is_typed & np.isnan(numbers)] = 0  # It has been reported, and must not count as absent too.
    found: dict[str, Any] = {
        column: [""] * len(axis.labels) if is_text[n] else numbers[:, n] for n, column in enumerate(columns)
    }
    for i, n in np.argwhere(present & is_text):
        cell = rows[i, n], table_columns[i, n]
        text = cell_text(table.cells[cell])
        if columns[n] == "kind" and (text := label_key(text)) not in RULES:
            problems.add(table.source, f"{table.place(*cell)}: {describe_unknown('kind', text, list(RULES))}")
        found[columns[n]][i] = text
    return axis, found


def _read_patients(
    sheet: Sheet, axes: dict[str, Axis], has_usage: bool, options: ReadOptions, problems: Problems
) -> dict[str, Any]:
    """Read the fields that `patients` gives, and put its days and classes into `axes`."""
    table = find_table(sheet, ("hospital", "day"), problems)
    names, usual = ["class", "hospital", "day"], ("patients", "value")
    of_class, *others = columns = [table.axis_column(name) for name in names]
    if of_class is None and not (has_usage and None not in others and len(table.header) > 3):
        if has_usage:
            raise InputError(
                f"{sheet.source}: there is no column 'class', which the table usage needs. Add it."
            )
        names, layout = names[1:], find_layout(table, axes["hospital"], axes["day"], usual)
    elif columns.count(None) > 1:
        raise InputError(
            f"{sheet.source}: beside 'class' there must be a column 'hospital' or 'day'. Name it."
        )
    elif None in columns:
        layout = layout_of(table, columns, other_columns(table, *columns))
    else:
        layout = layout_of(table, columns, long_value_column(table, *columns, names=usual))
    layout = without_extras(layout, [axes[name] for name in names], options)
    axes["day"], period = define_days(layout.table, layout.labellings[-1], options, problems)
    if period > 1:
        notice(
            f"{sheet.source}: each period lasts {period} days, so what is given for a day holds for a period."
        )
    if "class" in names:  # Its faults are reported when the table is joined to these labels.
        axes["class"], _ = define_axis(layout.table, "class", layout.labellings[0], Problems())
        if not axes["class"].labels:
            raise InputError(f"{sheet.source}: the column 'class' names no class. Fill it in, or delete it.")
    patients = read_grid(layout, [axes[name] for name in names], options, problems)
    return {"class_patients" if "class" in names else "patients": patients, "period_days": period}


def _read_table(
    sheet: Sheet, name: str, axes: Sequence[Axis], options: ReadOptions, problems: Problems
) -> Array:
    """Read one of GRIDS. The supplies that it leaves out are NaN."""
    table = find_table(sheet, GRIDS[name], problems)
    reading: dict[str, Any] = {"is_limit": name in LIMITS, "may_omit": "supply"}
    if layout := flat_layout(table, axes):
        supplies = [axis for axis in axes if axis.name == "supply"]
        values = read_grid(layout, supplies, options, problems, **reading)
        return _spread(values, axes) if len(values) else values
    layout = find_layout(table, axes[0], axes[1], (name, SHORT_FORMS.get(name, "weight"), "value"))
    return read_grid(layout, axes, options, problems, **reading)


def _spread(by_supply: Array, axes: Sequence[Axis]) -> Array:
    """Repeat one value for each supply along the other axis."""
    column = by_supply[:, None] if axes[0].name == "supply" else by_supply
    return np.broadcast_to(column, [len(axis.labels) for axis in axes])


def _complete(
    source: str, table: str, given: Array, default: Array, axes: Sequence[Axis], problems: Problems
) -> Array:
    """Fill in `default` for the supplies that a table leaves out."""
    along = int(axes[0].name == "supply")
    left_out, spread = np.array(np.isnan(given).all(axis=along)), _spread(default, axes)

    def named(which: Array) -> str:
        return listed(axes[1 - along].select(which).labels)

    column = SHORT_FORMS.get(table)
    if problems.count(source):  # A cell that could not be read is NaN too.
        return given
    if (unset := left_out & np.isnan(default)).any():
        problems.add(
            source, f"{source}: there is nothing for supply {named(unset)}. Add it, or give a {column}."
        )
    elif left_out.any():
        used = f"the {column}" if column else "1"
        notice(f"{source} has no {'row' if along else 'column'} for {named(left_out)}, so {used} is used.")
    if column and (overruled := ~left_out & ~np.isnan(default) & (given != spread).all(axis=along)).any():
        notice(f"{source} replaces the {column} of {named(overruled)} for every {axes[along].name}.")
    return np.where(np.isnan(given), spread, given)
