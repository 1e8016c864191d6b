"""Read patients from a table as it is published: a count for each place and day, or a hub's forecast."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from epistock.data.medical import forecasts
from epistock.data.medical.column_roles import Roles, find_roles
from epistock.data.tabular.extras import without_extras
from epistock.data.tabular.faults import Problems, listed, notice, quoted
from epistock.data.tabular.joining import MISSING, define_axis, define_days, locate, match_axis
from epistock.data.tabular.labels import match_labels
from epistock.data.tabular.layouts import Axis, Layout, column_labelling, constant_labelling, header_labelling
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sources import read_sheet
from epistock.data.tabular.tables import Fault, Table, find_table
from epistock.model.arrays import Array
from epistock.model.errors import InputError, check_number
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios

_NOT_AVAILABLE = ("NA", "N/A", "n/a", "NaN", "nan", "null", "NULL")


@dataclass(frozen=True, eq=False)
class Published:
    """The patients of a published table."""

    source: str
    hospitals: Sequence[str]
    days: Sequence[str]
    classes: Sequence[str]
    period_days: int
    patients: Array
    """Scenario x class x hospital x day. Only a forecast has more than one scenario."""
    origin: str
    is_forecast: bool

    def placed_in(self, case: Instance) -> tuple[Instance, Scenarios]:
        """These patients as scenarios for a case, and the case with their mean as its nominal patients."""
        patients = self.patients[:, :, self._positions("hospital", case)][..., self._day_positions(case)]
        if case.classes and self.classes:
            patients = patients[:, self._positions("class", case)]
        else:
            if case.classes or self.classes:
                how = "divided as the nominal ones are" if case.classes else "added up over their classes"
                notice(f"The patients of {self.source} are {how}.")
            patients = patients.sum(axis=1)
        scenarios = Scenarios.of(case, patients, origin=self.origin)
        mean = scenarios.mean()
        by_class = mean.by_class(case)[0] if case.classes else None
        return case.replace(patients=mean.patients[0], class_patients=by_class), scenarios

    def _positions(self, axis: str, case: Instance) -> list[int]:
        ours, theirs = case.axes(axis)[axis], self.hospitals if axis == "hospital" else self.classes
        positions = match_labels(ours, theirs)
        if axis == "hospital" and MISSING in positions:
            positions = [0] if len(ours) == len(theirs) == 1 else match_labels(case.hospital_names, theirs)
        if MISSING in positions:
            absent = [
                label for label, at in zip(ours, match_labels(ours, theirs), strict=True) if at == MISSING
            ]
            flag = "hospital=NAME" if axis == "hospital" else f"patients:{absent[0]}=NAME"
            raise InputError(
                f"{self.source} has nothing for the case's {axis} {listed(absent)}. It has {listed(theirs)}. "
                f"Name the right column with --column {flag}, or make a new case with `epistock init`."
            )
        if unused := np.delete(theirs, positions).tolist():
            notice(f"{self.source}: left out {listed(unused)}, which the case does not have.")
        return positions

    def _day_positions(self, case: Instance) -> list[int]:
        positions, count = Axis("day", self.days).positions(case.days), len(case.days)
        if min(positions) >= 0:
            return positions
        if max(positions) >= 0 or len(self.days) < count or self.period_days != case.period_days:
            raise InputError(
                f"{self.source} runs from {self.days[0]} to {self.days[-1]} in {len(self.days)} periods, which "
                f"does not cover the case's {count} from {case.days[0]} to {case.days[-1]}. "
                "Give a file that does, or make a new case with `epistock init`."
            )
        notice(
            f"{self.source} has other days than the case, so {self.days[0]} to {self.days[count - 1]} "
            f"stand for {case.days[0]} to {case.days[-1]}."
        )
        return list(range(count))


def read_published(
    source: Any,
    column: Mapping[str, str] | None = None,
    stay: float | None = None,
    options: ReadOptions | None = None,
    count: int | None = None,
    seed: int = 0,
) -> Published:
    """Read a file or DataFrame. `count` and `seed` say how to draw scenarios if it is a forecast."""
    if not isinstance(column, Mapping | None):
        raise InputError("column must be a dict from role to header, such as {'hospital': 'region'}.")
    options, problems = options or ReadOptions(), Problems()
    table = find_table(read_sheet(source, ("patients",), options), ("hospital", "day"), options, problems)
    name = Path(source).name if isinstance(source, str | os.PathLike) else "a table"
    kind = None
    if forecasts.is_forecast(table):
        table, kind = forecasts.chosen_rows(table)
    roles = find_roles(table, {str(role): header for role, header in (column or {}).items()})
    layout = _layout(table, roles)
    if not kind:
        layout = without_extras(layout, [Axis("class"), _parts(layout), Axis("day")])
    table, (by_class, by_hospital, by_day) = layout.table, layout.labellings
    hospitals, hospital_at = define_axis(table, "hospital", by_hospital)
    days, period = define_days(table, by_day)
    if kind:
        first, first_at = forecasts.members(table, kind, hospital_at[:, 0])
    else:
        first, first_at = define_axis(table, "class", by_class)
    problems.raise_if_any()
    axes = first, hospitals, days
    located = locate(layout, axes, (first_at, hospital_at, match_axis(table, days, by_day)))
    values, days = _values(layout, axes, located)

    has_classes = roles.patient_class is not None or (roles.day is not None and "" not in roles.values)
    classes = first.labels if has_classes and not kind else ()
    _say_what_was_read(table, roles, hospitals, days, period, classes)
    patients, origin = values[None], f"from {name}"
    if kind:
        paths, how = forecasts.paths(table, first, values, hospitals, count, seed)
        patients, origin = paths[:, None], f"{how} in {name}"
    if stay is not None:
        patients = occupancy(patients, check_number("stay", stay, 0, 1000, above=True), period)
        origin += f", as beds occupied with a stay of {stay:g} days"
        before = "none came" if period == 1 else "as many came as in that period"
        notice(
            f"The counts are taken as admissions who stay {stay:g} days. Before {days.labels[0]}, {before}."
        )
    elif kind or period > 1:
        notice(
            "The counts are taken as beds occupied throughout each period. If they are admissions, give --stay."
        )
    return Published(
        table.source, hospitals.labels, days.labels, classes, period, patients, origin, bool(kind)
    )


def occupancy(admissions: Array, stay: float, period: int) -> Array:
    """The mean beds occupied in each period, if admissions are spread evenly over it and stay `stay` days."""
    from scipy.ndimage import convolve1d

    daily, staying = np.repeat(admissions / period, period, axis=-1), np.minimum(1.0, stay - np.arange(stay))
    # Weekly figures start in mid-epidemic, and empty beds at the start would distort a whole period.
    before = "nearest" if period > 1 else "constant"
    beds = convolve1d(daily, staying, mode=before, origin=-(len(staying) // 2))
    return beds.reshape(*admissions.shape, period).mean(axis=-1)


def _layout(table: Table, roles: Roles) -> Layout:
    """The layout over class, hospital and day."""
    columns, cells = np.array(list(roles.values.values())), table.cells.copy()
    is_lacking = np.isin(cells[:, columns].astype(str), _NOT_AVAILABLE)
    cells[:, columns] = np.where(is_lacking, "", cells[:, columns])
    table = replace(table, cells=cells)
    across = replace(header_labelling(table, columns), texts=[text or "all" for text in roles.values])
    choices = (
        (roles.patient_class, constant_labelling("all") if roles.day is None else across),
        (roles.hospital, constant_labelling("H1")),
        (roles.day, across),
    )
    labellings = tuple(other if at is None else column_labelling(table, at) for at, other in choices)
    return Layout(table, columns, labellings)


def _parts(layout: Layout) -> Axis:
    """The hospitals, without one that holds half of all patients and so may be their sum, such as the nation."""
    by_hospital, numbers = layout.labellings[1], read_numbers(layout.table.silenced(), layout.value_columns)
    codes = np.broadcast_to(by_hospital.codes, layout.shape)
    sizes = np.bincount(codes.ravel(), np.nan_to_num(numbers, posinf=0, neginf=0).ravel())
    is_half = np.isclose(2 * sizes, sizes.sum()) & (len(sizes) > 3) & (sizes > 0)
    return Axis("hospital", by_hospital.texts).select(~is_half) if is_half.sum() == 1 else Axis("hospital")


def _values(layout: Layout, axes: Sequence[Axis], located: Array) -> tuple[Array, Axis]:
    """Read the numbers, without the first and last days on which a class has none. Other gaps are errors."""
    table, (first, hospitals, days) = layout.table, axes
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
    values, located, days = values[..., kept], located[..., kept], days.select(kept)

    def about_gap(i: int) -> Fault:
        missing = np.isnan(values[:, i])
        series, day = np.argwhere(missing)[0]
        near = located[series, i] if (located[series, i] != MISSING).any() else located[:, i].max(axis=0)
        nearest = np.argmin(np.where(near == MISSING, np.inf, np.abs(np.arange(len(near)) - day)))
        row, column = divmod(max(near[nearest], 0), layout.shape[1])
        which = f", {first.name} {quoted(first.labels[series])}," if len(first.labels) > 1 else ""
        where, lacking = "here" if nearest == day else "next to this row", np.flatnonzero(missing.any(axis=0))
        subject, gaps = f"{quoted(hospitals.labels[i])}{which}", listed(days.select(lacking).labels)
        fault = f"{where}, {subject} has no number for {gaps}. Fill the gap: it is not taken for 0."
        return fault, row, layout.value_columns[column]

    table.report_each(about_gap, np.flatnonzero(np.isnan(values).any(axis=(0, 2))))
    table.problems.raise_if_any()
    return values, days


def _say_what_was_read(
    table: Table, roles: Roles, hospitals: Axis, days: Axis, period: int, classes: Sequence[str]
) -> None:
    def column(at: int | None) -> str:
        return "" if at is None else f" (column {quoted(table.header[at])})"

    count, values = len(hospitals.labels), [table.header[at] for at in roles.values.values()]
    used = {roles.hospital, roles.day, roles.patient_class, *roles.values.values()}
    unused = [
        text for at, text in enumerate(table.header) if at not in used and not text.startswith("output_type")
    ]
    notice(
        f"{table.source}: read {count:,} hospital{'s' * (count > 1)}{column(roles.hospital)} and "
        f"{len(days.labels):,} {'days' if period == 1 else f'periods of {period} days'} from {days.labels[0]} to "
        f"{days.labels[-1]}{column(roles.day)}."
        + f" The patients are in {listed(values)}." * (roles.day is not None)
        + f" Their classes are {listed(classes)}." * bool(classes)
        + f" Left out the columns {listed(unused)}." * bool(unused)
    )
