"""Read patients from a table as it is published: a count for each place and day, or a hub's forecast."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epistock.data.medical import forecasts, measures, places
from epistock.data.medical.column_roles import Roles, find_roles
from epistock.data.medical.patient_counts import Published
from epistock.data.medical.patient_reading import PatientReading
from epistock.data.tabular.days import is_day
from epistock.data.tabular.extras import without_extras, without_total_rows
from epistock.data.tabular.faults import Problems, listed, notice, quoted
from epistock.data.tabular.joining import MISSING, define_axis, define_days, locate, match_axis
from epistock.data.tabular.labels import is_total, label_key, name_key
from epistock.data.tabular.layouts import (
    Arrangement,
    Axis,
    column_labelling,
    constant_labelling,
    header_labelling,
)
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.repeats import without_repeats
from epistock.data.tabular.selection import (
    column_keys,
    column_values,
    days_from_start,
    matching_rows,
    named_column,
)
from epistock.data.tabular.sources import read_sheet
from epistock.data.tabular.tables import Fault, Table, find_table
from epistock.data.tabular.weeks import week_label, with_named_weeks
from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance

_NOT_AVAILABLE = ("NA", "N/A", "n/a", "NaN", "nan", "null", "NULL")


def read_published(
    source: Any,
    column: Any = None,
    stay: float | None = None,
    options: ReadOptions | None = None,
    count: int | None = None,
    seed: int = 0,
    case: Instance | None = None,
    **selection: Any,
) -> Published:
    """Read a file or DataFrame. `selection` is where, period and sheet, as for `epistock.problem`.

    `count` and `seed` say how to draw scenarios if it is a forecast. A `case` lends the reading in its settings,
    and only its hospitals are read.
    """
    reading = PatientReading.of(column, stay=stay, **selection)
    stored = PatientReading.stored_in(case.settings if case else {})
    options = options or ReadOptions()
    sheet = read_sheet(source, ("patients",), options, reading.sheet, stored.sheet)
    whole = find_table(sheet, ("hospital", "day"), options, Problems())
    reading = reading.completed_by(stored, whole)

    table = matching_rows(whole, reading.where)
    kind = None
    if forecasts.is_forecast(table):
        table, kind = forecasts.chosen_rows(table)
    roles = find_roles(table, reading.column, [named_column(table, each.column) for each in reading.where])
    table, roles, lead_in = _in_period(*_tidied(table, roles), reading)
    table, roles, days, period = _with_days(table, roles)
    table = _counted_once(table, roles, days, kind, reading, case)
    measures.check_names(table, roles, reading, bool(kind) or period > 1)
    measures.check_captions(table, roles, reading)
    (first, hospitals, days), values = _grid(table, roles, days, kind)

    has_classes = roles.patient_class is not None or (roles.day is not None and "" not in roles.values)
    classes = first.labels if has_classes and not kind else ()
    is_shown = ~np.isin(np.arange(len(days.labels)), days.positions(lead_in))
    _say_what_was_read(table, roles, reading, hospitals, days.select(is_shown), period, classes)
    name = Path(source).name if isinstance(source, str | os.PathLike) else "a table"
    if kind:
        paths, how = forecasts.paths(table, first, values, hospitals, count, seed)
        patients = paths[:, None]
        origin = f"{how} in {name}"
    else:
        measures.check_numbers(table, roles, values)
        measures.check_classes(table, classes, values)
        patients = values[None]
        origin = f"from {name}"
    if reading.stay is not None:
        patients = occupancy(patients, reading.stay, period)
        origin += f", as beds occupied with a stay of {reading.stay:g} days"
        before = "none came" if period == 1 else "as many came as in that period"
        notice(
            f"The counts are taken as admissions who stay {reading.stay:g} days. Before {days.labels[0]}, {before}."
        )
    return Published(
        source=table.source,
        hospitals=hospitals.labels,
        days=days.select(is_shown).labels,
        classes=classes,
        period_days=period,
        patients=patients[..., is_shown],
        origin=origin,
        is_forecast=bool(kind),
        reading=replace(reading, column=roles.headers(table)),
        target=_target(table, roles),
        dropped=_dropped_places(whole, table, roles),
    )


def occupancy(admissions: Array, stay: float, period: int) -> Array:
    """The mean beds occupied in each period, if admissions are spread evenly over it and stay `stay` days."""
    from scipy.ndimage import convolve1d

    daily = np.repeat(admissions / period, period, axis=-1)
    staying = np.minimum(1.0, stay - np.arange(stay))
    # Weekly figures start in mid-epidemic, and empty beds at the start would distort a whole period.
    before = "nearest" if period > 1 else "constant"
    beds = convolve1d(daily, staying, mode=before, origin=-(len(staying) // 2))
    return beds.reshape(*admissions.shape, period).mean(axis=-1)


def _tidied(table: Table, roles: Roles) -> tuple[Table, Roles]:
    """The table with empty cells for "NA", no totals over time, and days or weeks for what numbers them."""
    columns = list(roles.values.values())
    cells = table.cells.copy()
    cells[:, columns] = np.where(pd.DataFrame(cells[:, columns]).isin(_NOT_AVAILABLE), "", cells[:, columns])
    table = replace(table, cells=cells)
    if roles.day is None:
        days = {week_label(text) if text.isdecimal() else text: at for text, at in roles.values.items()}
        return table, replace(roles, values=days)
    table = without_total_rows(table, roles.day)
    if name_key(table.header[roles.day]).startswith("horizon"):
        return forecasts.with_dated_horizons(table, roles.day), roles
    return with_named_weeks(table, roles.day), roles


def _in_period(table: Table, roles: Roles, reading: PatientReading) -> tuple[Table, Roles, list[str]]:
    """Keep the period's days, and the earlier ones whose admissions are still in bed then. Return those too."""
    layout = _layout(table, roles)
    by_day = layout.labellings[2]
    texts = np.array(by_day.texts, object)
    known = np.flatnonzero(list(map(is_day, texts)))
    if reading.period is None or not len(known):
        return table, roles, []
    times, is_inside = days_from_start(table, texts[known].tolist(), reading.period)
    is_filled = table.cells[:, layout.value_columns] != ""
    filled = np.bincount(np.broadcast_to(by_day.codes, layout.shape).ravel(), is_filled.ravel())[known]
    step = np.diff(np.unique(times)).min(initial=np.ptp(times) + 1)
    # Numbered weeks are 1 apart, and last 7 days.
    days_a_unit = 7 if all(text.startswith("W") for text in texts[known]) else 1
    start = 0
    while reading.stay and -start * days_a_unit < reading.stay - 1:
        if filled[times == start - step].sum() < max(1, filled[times == 0].sum()):
            break
        start -= step
    is_lead_in = (start <= times) & (times < 0)
    is_kept = ~np.isin(np.arange(len(texts)), known[~is_inside & ~is_lead_in])
    if roles.day is None:
        values = {text: roles.values[text] for text in texts[is_kept]}
        return table, replace(roles, values=values), texts[known[is_lead_in]].tolist()
    return table.with_rows(is_kept[by_day.codes[:, 0]]), roles, texts[known[is_lead_in]].tolist()


def _with_days(table: Table, roles: Roles) -> tuple[Table, Roles, Axis, int]:
    """Skip totals over the days or the columns of classes. Return the days too, and how long each lasts."""
    layout = _layout(table, roles)
    by_class, by_hospital, _ = layout.labellings
    classes = Axis("class", () if roles.patient_class is None else by_class.texts)
    layout = without_extras(layout, [classes, Axis("hospital", by_hospital.texts), Axis("day")])
    days, period = define_days(layout.table, layout.labellings[2])
    table.problems.raise_if_any()
    values = {name: at for name, at in roles.values.items() if at in layout.value_columns}
    return layout.table, replace(roles, values=values), days, period


def _counted_once(
    table: Table, roles: Roles, days: Axis, kind: str | None, reading: PatientReading, case: Instance | None
) -> Table:
    """The rows that count each patient once: one version of each, and no totals."""

    def day_at(table: Table) -> Array:
        positions = match_axis(table, days, _layout(table, roles).labellings[2])
        table.problems.raise_if_any()
        return positions

    own_rows = places.of_case(table, roles.hospital, case) if case and roles.hospital is not None else None
    table = own_rows or table
    if roles.hospital is not None and not own_rows:
        table = places.without_repeated_totals(table, roles, roles.hospital, day_at(table))
    keys = [column_keys(table, at) for at in roles.labels if at != roles.day]
    if roles.day is not None:
        keys.append(day_at(table)[:, 0])
    if kind:
        keys.append(forecasts.member_ids(table, kind))
    used = roles.columns | (forecasts.own_columns(table) if kind else set())
    table = without_repeats(table, keys, roles.labels, used)
    for column in (roles.patient_class, None if own_rows else roles.hospital):
        if column is not None:
            table = places.without_totals(table, roles, column, day_at(table), reading.where)
    return table


def _grid(table: Table, roles: Roles, days: Axis, kind: str | None) -> tuple[Sequence[Axis], Array]:
    """The numbers over the classes or a forecast's members, the hospitals and the days, with these three axes."""
    layout = _layout(table, roles)
    by_class, by_hospital, by_day = layout.labellings
    if len(by_hospital.texts) == 1 and is_total(by_hospital.texts[0]):
        # The total has been picked as the only place.
        by_hospital = replace(by_hospital, texts=["H1"])
    hospitals, hospital_at = define_axis(table, "hospital", by_hospital)
    if kind:
        first, first_at = forecasts.members(
            table, roles, kind, np.broadcast_to(hospital_at, layout.shape)[:, 0]
        )
    else:
        first, first_at = define_axis(table, "class", by_class)
    table.problems.raise_if_any()
    axes = (first, hospitals, days)
    located = locate(layout, axes, (first_at, hospital_at, match_axis(table, days, by_day)))
    values, days = _values(layout, axes, located)
    return (first, hospitals, days), values


def _layout(table: Table, roles: Roles) -> Arrangement:
    """The layout over class, hospital and day."""
    columns = np.array(list(roles.values.values()))
    across = replace(header_labelling(table, columns), texts=[text or "all" for text in roles.values])
    choices = (
        (roles.patient_class, constant_labelling("all") if roles.day is None else across),
        (roles.hospital, constant_labelling("H1")),
        (roles.day, across),
    )
    labellings = tuple(other if at is None else column_labelling(table, at) for at, other in choices)
    return Arrangement(table, columns, labellings)


def _values(layout: Arrangement, axes: Sequence[Axis], located: Array) -> tuple[Array, Axis]:
    """Read the numbers, without the first and last days on which a class has none. Other gaps are errors."""
    table = layout.table
    first, hospitals, days = axes
    numbers = read_numbers(table, layout.value_columns, may_be_empty=True)
    table.problems.raise_if_any()
    values = np.where(located == MISSING, np.nan, numbers.ravel()[located])
    is_empty = np.isnan(values).all(axis=1)
    filled = np.flatnonzero(~(is_empty.any(axis=0) if first.name == "class" else is_empty.all(axis=0)))
    if not len(filled):
        raise table.error("no day has numbers in all the columns of patients. Check --column.")
    kept = np.arange(filled[0], filled[-1] + 1)
    if dropped := np.delete(days.labels, kept).tolist():
        notice(f"{table.source}: left out {listed(dropped)}, at the start or end, where numbers are missing.")
    values = values[..., kept]
    located = located[..., kept]
    days = days.select(kept)

    def about_gap(i: int) -> Fault:
        missing = np.isnan(values[:, i])
        series, day = np.argwhere(missing)[0]
        near = located[series, i] if (located[series, i] != MISSING).any() else located[:, i].max(axis=0)
        nearest = np.argmin(np.where(near == MISSING, np.inf, np.abs(np.arange(len(near)) - day)))
        row, column = divmod(max(near[nearest], 0), layout.shape[1])
        which = f", {first.name} {quoted(first.labels[series])}," if len(first.labels) > 1 else ""
        where = "here" if nearest == day else "next to this row"
        subject = f"{quoted(hospitals.labels[i])}{which}"
        gaps = listed(days.select(missing.sum(axis=0) > 0).labels)
        fault = f"{where}, {subject} has no number for {gaps}. A gap is not taken for 0."
        return f"{fault} Fill it, or avoid it with --period or --where.", row, layout.value_columns[column]

    table.report_each(about_gap, np.flatnonzero(np.isnan(values).any(axis=(0, 2))))
    table.problems.raise_if_any()
    return values, days


def _target(table: Table, roles: Roles) -> str:
    """What the table calls its counts."""
    if roles.day is None:
        columns = "the column of each day"
    else:
        columns = f"the column {listed([table.header[at] for at in roles.values.values()])}"
    targets = measures.targets(table)
    return f"{listed(targets)} in {columns}" if targets else columns


def _dropped_places(whole: Table, kept: Table, roles: Roles) -> list[str]:
    if roles.hospital is None:
        return []
    read = set(column_keys(kept, roles.hospital))
    return [place for place in column_values(whole, roles.hospital) if label_key(place) not in read]


def _say_what_was_read(
    table: Table,
    roles: Roles,
    reading: PatientReading,
    hospitals: Axis,
    days: Axis,
    period: int,
    classes: Sequence[str],
) -> None:
    def column(at: int | None) -> str:
        return "" if at is None else f" (column {quoted(table.header[at])})"

    count = len(hospitals.labels)
    sentences = [
        f"{table.source}: read {count:,} {'hospital' if count == 1 else 'hospitals'}{column(roles.hospital)} and "
        f"{len(days.labels):,} {'days' if period == 1 else f'periods of {period} days'} from {days.labels[0]} to "
        f"{days.labels[-1]}{column(roles.day)}."
    ]
    if roles.day is not None:
        sentences.append(f"The patients are in {listed([table.header[at] for at in roles.values.values()])}.")
    if classes:
        sentences.append(f"Their classes are {listed(classes)}.")
    used = roles.columns | {named_column(table, each.column) for each in reading.where}
    if is_forecast := forecasts.is_forecast(table):
        used |= forecasts.own_columns(table)
    if unused := [text for at, text in enumerate(table.header) if at not in used]:
        sentences.append(f"Left out the columns {listed(unused)}.")
        if list(roles.values) == [""] and "patients" not in reading.column and not is_forecast:
            sentences.append("If the patients are in one of them, give --column patients=NAME.")
    notice(" ".join(sentences))
