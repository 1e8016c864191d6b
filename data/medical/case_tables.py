"""Build an Instance from the tables of a case."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epistock.data.medical.case_lists import Listing, made_up_labels, read_list
from epistock.data.medical.stock import lists_lots, read_lots
from epistock.data.medical.transfer_routes import read_routes
from epistock.data.tabular.extras import without_extras
from epistock.data.tabular.faults import Problems, listed, notice, quoted
from epistock.data.tabular.joining import define_axis, define_days, read_grid
from epistock.data.tabular.labels import cell_text
from epistock.data.tabular.layouts import Axis, find_layout, flat_layout, layout_of
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet
from epistock.data.tabular.sources import USUAL
from epistock.data.tabular.tables import Table, find_table
from epistock.model.arrays import LARGEST, Array
from epistock.model.medical.instance import (
    ADDED_PARAMETERS,
    CLASS_PARAMETERS,
    DEFAULTS,
    LIMITS,
    PARAMETERS,
    Instance,
)
from epistock.model.medical.salvage_check import salvage_fault

SHORT_FORMS = {
    "usage": "demand_per_patient",
    "reserve_prices": "reserve_price",
    "penalties": "penalty",
    "capacities": "capacity",
    "prices": "price",
    "purchase_limits": "purchase_limit",
    "donation_limits": "donation_limit",
    "stock_on_hand": "stock_on_hand",
}
"""The tables that a column of `supplies` can stand in for, and that column."""

SUPPLY_OPTIONS = ("lead_days", "pack_size", "volume", "service_level", "salvage_value")
"""The optional columns of `supplies` that no table can replace."""

WAREHOUSE_COLUMNS = {"opening_cost": "opening_costs", "capacity": "warehouse_capacities"}
"""The columns of `warehouses`, and the field that each fills."""

GRIDS = {
    name: axes
    for name, axes in (PARAMETERS | CLASS_PARAMETERS | ADDED_PARAMETERS).items()
    if len(axes) == 2 and name not in ("patients", "warehouse_stock_on_hand")
}
"""The tables over two axes that other tables define."""

_LISTS = {
    "hospitals": ("hospital", ("name", "distance_km")),
    "supplies": (
        "supply",
        ("kind", "unit", "transport_per_km", "storage_limit", *SHORT_FORMS.values(), *SUPPLY_OPTIONS),
    ),
    "warehouses": ("warehouse", ("name", *WAREHOUSE_COLUMNS)),
}
_VALUE_HEADERS = {table: (column,) for table, column in SHORT_FORMS.items()} | {
    "penalty_weights": ("weight",),
    "warehouse_prices": ("price", "warehouse_price"),
    "warehouse_distances": ("distance", "distance_km", "km"),
}
"""What the column of values is usually called when a table is long."""
_FALLBACKS = {"penalty_weights": 1.0, "stock_on_hand": DEFAULTS["stock_on_hand"]}
"""What holds for a supply that neither these tables nor their columns mention."""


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
    axes = {axis: Axis(axis) for axis in ("hospital", "supply", "warehouse", "day", "class")}
    optional = [
        "name",
        "unit",
        *SUPPLY_OPTIONS,
        *(column for table, column in SHORT_FORMS.items() if table in (*given, *USUAL, *_FALLBACKS)),
    ]
    sheets = {table: sheet for table, sheet in given.items() if sheet is not None}

    def opened(table: str, *over: str) -> Table:
        return find_table(sheets[table], over, options, problems)

    lists = {table: Listing(axes[axis], {}, {}) for table, (axis, _) in _LISTS.items()}
    for table, (axis, known) in _LISTS.items():
        if table in sheets:
            # A hospital's capacity may be in a table instead, but a warehouse's may not.
            may_lack = ["name"] if axis == "warehouse" else optional
            with problems.catching(sheets[table].source):
                lists[table] = read_list(opened(table, axis), axis, known, may_lack)
                axes[axis] = lists[table].axis
    columns = lists["hospitals"].columns | lists["supplies"].columns
    if axes["supply"].labels:
        fields["made_up"] = made_up_labels(sheets["supplies"], axes["supply"].labels)
    if axes["warehouse"].labels:
        sites = lists["warehouses"]
        place = sheets["warehouses"].source
        axes["warehouse"] = _check_warehouse_names(sites, axes["hospital"], place, problems)
        fields |= {field: sites.columns[column] for column, field in WAREHOUSE_COLUMNS.items()}
    if "patients" in sheets:
        with problems.catching(sheets["patients"].source):
            fields |= _read_patients(opened("patients", "hospital", "day"), axes, "usage" in given)
    if axes["supply"].labels and axes["day"].labels:
        latest = (len(axes["day"].labels) - 1) * fields.get("period_days", np.inf)
        _check_lead_times(lists["supplies"], latest, sheets["supplies"].source, problems)

    if "transfer_distances" in sheets and axes["hospital"].labels:
        with problems.catching(sheets["transfer_distances"].source):
            routes = opened("transfer_distances", "from", "to", "hospital")
            fields["transfer_distances"] = read_routes(routes, axes["hospital"])

    for table, names in GRIDS.items():
        if table == "transfer_distances":
            continue
        over = [axes[name] for name in names]
        column = SHORT_FORMS.get(table)
        default = columns.get(column) if column else np.full(len(axes["supply"].labels), np.nan)
        fallback = _fallback(table, columns)
        if "warehouse" in names:
            if table in sheets and axes["warehouse"].labels:
                with problems.catching(sheets[table].source):
                    fields[table] = _read_table(opened(table, *names), table, over)
        elif table in sheets:
            with problems.catching(sheets[table].source):
                found = opened(table, *names)
                if table == "stock_on_hand":
                    values, fields["warehouse_stock_on_hand"] = _read_stock(found, axes, columns)
                else:
                    values = _read_table(found, table, over)
                if values.size and default is not None:
                    fields[table] = _complete(
                        sheets[table].source, table, values, (default, fallback), over, problems
                    )
        elif table not in given and default is not None:
            default = np.where(np.isnan(default), fallback, default)
            if table in USUAL and np.isnan(default).all():
                mend = f"Add it, or give supplies a column '{column}'."
                problems.add(source, f"the table '{table}{suffix}' is missing. {mend}")
            elif table in USUAL and np.isnan(default).any():
                lacking = listed(axes["supply"].select(np.isnan(default)).labels)
                problems.add(sheets["supplies"].source, f"there is no {column} for {lacking}. Give a number.")
            fields[table] = _spread(default, over)
    problems.raise_if_any()

    for name in SUPPLY_OPTIONS:
        fields[name] = np.where(np.isnan(columns[name]), DEFAULTS[name], columns[name])
    if axes["warehouse"].labels:
        is_cut_off = np.isinf(fields["warehouse_distances"]).all(axis=1)
        if cut_off := listed(axes["warehouse"].select(is_cut_off).labels):
            place = sheets["warehouse_distances"].source
            notice(f"{place}: there is no route from {cut_off} to any hospital, so stock there is of no use.")
    if not axes["class"].labels:
        fields |= {"usage": None, "demand_per_patient": columns["demand_per_patient"]}
    hospitals = tuple(axes["hospital"].labels)
    case = Instance(
        hospitals=hospitals,
        hospital_names=tuple(text or label for text, label in zip(columns["name"], hospitals, strict=True)),
        supplies=tuple(axes["supply"].labels),
        days=tuple(axes["day"].labels),
        classes=tuple(axes["class"].labels),
        warehouses=tuple(axes["warehouse"].labels),
        kinds=columns["kind"],
        units=columns["unit"],
        **{name: columns[name] for name in ("distance_km", "transport_per_km", "storage_limit")},
        **fields,
    )
    for j in np.flatnonzero(case.salvage_value).tolist():
        if fault := salvage_fault(case, j, case.prices, case.purchase_limits, case.donation_limits):
            place = lists["supplies"].places[case.supplies[j], "salvage_value"]
            problems.add(sheets["supplies"].source, fault, place)
    problems.raise_if_any()
    return case


def _fallback(table: str, columns: Mapping[str, Any]) -> Array | float:
    """What holds for each supply that neither a table nor its column mentions, or NaN if that is an error."""
    if table == "penalties" and "service_level" in columns:
        return np.where(columns["service_level"] > 0, 0.0, np.nan)
    return _FALLBACKS.get(table, np.nan)


def _check_lead_times(supplies: Listing, latest: float, source: str, problems: Problems) -> None:
    for supply, days in zip(supplies.axis.labels, supplies.columns["lead_days"], strict=True):
        if not 0 < days <= LARGEST:  # It is absent, or has been reported.
            continue
        fault = f"a lead time of {days:g} days"
        place = supplies.places[supply, "lead_days"]
        if days % 1:
            problems.add(source, f"{fault} is not a whole number. Round it up to {np.ceil(days):g}.", place)
        elif days > latest:
            mend = f"Give at most {latest:g}, or leave the cell empty and set the purchase_limit to 0."
            problems.add(source, f"{fault} is beyond the horizon, so no order would arrive. {mend}", place)


def _check_warehouse_names(warehouses: Listing, hospitals: Axis, source: str, problems: Problems) -> Axis:
    """The axis of warehouses. It has no labels if one is wrong, so that other tables add no messages."""
    shared = warehouses.axis.select(np.array(hospitals.positions(warehouses.axis.labels)) >= 0).labels
    for label in shared:
        fault = f"{quoted(label)} is also a hospital, and a plan has a row for each."
        problems.add(source, f"{fault} Rename the warehouse in all its tables.", warehouses.places[label, ""])
    return Axis("warehouse") if shared else warehouses.axis


def _read_patients(table: Table, axes: dict[str, Axis], has_usage: bool) -> dict[str, Any]:
    """Read the fields that `patients` gives, and put its days and classes into `axes`."""
    names = ["class", "hospital", "day"]
    usual = ("patients", "value")
    of_class, *others = columns = [table.axis_column(name) for name in names]
    if of_class is None and not (has_usage and None not in others and len(table.header) > 3):
        if has_usage:
            raise table.error("there is no column 'class', which the table usage needs. Add it.")
        names = names[1:]
        layout = find_layout(table, axes["hospital"], axes["day"], usual)
    elif columns.count(None) > 1:
        raise table.error("beside 'class' there must be a column 'hospital' or 'day'. Name it.")
    else:
        layout = layout_of(table, columns, usual)
    layout = without_extras(layout, [axes[name] for name in names])
    axes["day"], period = define_days(layout.table, layout.labellings[-1])
    if period > 1:
        notice(
            f"{table.source}: each period lasts {period} days, so what is given for a day holds for a period."
        )
    if "class" in names:  # Its faults are reported when the table is joined to these labels.
        axes["class"], _ = define_axis(layout.table.silenced(), "class", layout.labellings[0])
        if not axes["class"].labels:
            raise table.error("the column 'class' names no class. Fill it in, or delete it.")
    patients = read_grid(layout, [axes[name] for name in names])
    return {"class_patients" if "class" in names else "patients": patients, "period_days": period}


def _read_table(table: Table, name: str, axes: Sequence[Axis]) -> Array:
    """Read one of GRIDS. Unless it is about warehouses, it may leave out supplies, which are then NaN."""
    supplies = [axis for axis in axes if axis.name == "supply"]
    reading: dict[str, Any] = {
        "is_limit": name in LIMITS,
        "infinity": "no limit" if supplies else "no route",
        "may_omit": None if "warehouse" in GRIDS[name] else supplies[0],
    }
    if supplies and (layout := flat_layout(table, axes)):
        values = read_grid(layout, supplies, **reading)
        return _spread(values, axes) if len(values) else values
    layout = find_layout(table, axes[0], axes[1], (name, *_VALUE_HEADERS.get(name, ()), "value"))
    return read_grid(layout, axes, **reading)


def _read_stock(table: Table, axes: Mapping[str, Axis], columns: Mapping[str, Any]) -> tuple[Array, Array]:
    """The stock on hand of the hospitals and of the warehouses. The first is NaN for a supply that is left out."""
    hospitals = axes["hospital"]
    warehouses = axes["warehouse"]
    texts = [*table.header, *map(cell_text, set(table.cells.flat))]
    sites = sorted(set(warehouses.positions(texts)) - {-1})
    own = [] if sites and max(hospitals.positions(texts)) < 0 else list(hospitals.labels)
    over = Axis("hospital", [*own, *(warehouses.labels[w] for w in sites)]), axes["supply"]
    if not lists_lots(table):
        values = _read_table(table, "stock_on_hand", over)
    elif all(axis.labels for axis in (*over, axes["day"])):
        values = read_lots(table, *over, columns["pack_size"], axes["day"].labels)
    else:
        values = np.empty((0, 0))
    pooled = np.zeros((len(warehouses.labels), len(axes["supply"].labels)))
    if not values.size:  # A table that defines its labels has a problem of its own.
        return values, pooled
    pooled[sites] = np.nan_to_num(values[len(own) :])
    if own:
        return values[: len(own)], pooled
    return _spread(np.nan_to_num(columns["stock_on_hand"]), [hospitals, axes["supply"]]), pooled


def _spread(by_supply: Array, axes: Sequence[Axis]) -> Array:
    """Repeat one value for each supply along the other axis."""
    column = by_supply[:, None] if axes[0].name == "supply" else by_supply
    return np.broadcast_to(column, [len(axis.labels) for axis in axes])


def _complete(
    source: str,
    table: str,
    given: Array,
    defaults: tuple[Array, Array | float],
    axes: Sequence[Axis],
    problems: Problems,
) -> Array:
    """Fill in the supplies that a table leaves out. The `defaults` are its column of supplies, and then a fallback."""
    default, fallback = defaults
    along = int(axes[0].name == "supply")
    left_out = np.array(np.isnan(given).all(axis=along))
    spread = _spread(default, axes)

    def named(which: Array) -> str:
        return listed(axes[1 - along].select(which).labels)

    column = SHORT_FORMS.get(table)
    if problems.count(source):  # A cell that could not be read is NaN too.
        return given
    unset = left_out & np.isnan(default)
    lacking = f"{source} has no {'row' if along else 'column'} for"
    filling = np.where(np.isnan(default), fallback, default)
    if (absent := unset & np.isnan(filling)).any():
        problems.add(source, f"there is nothing for supply {named(absent)}. Add it, or give a {column}.")
        return given
    if unset.any():
        notice(f"{lacking} {named(unset)}, so {filling[unset][0]:g} is used.")
    if (left_out & ~unset).any():
        notice(f"{lacking} {named(left_out & ~unset)}, so the {column} is used.")
    if column and (overruled := ~left_out & ~np.isnan(default) & (given != spread).all(axis=along)).any():
        notice(f"{source} replaces the {column} of {named(overruled)} for every {axes[along].name}.")
    return np.where(np.isnan(given), _spread(filling, axes), given)
