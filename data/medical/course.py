"""The course of an epidemic: its patients on some of a case's days, or on days of their own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from epistock.data.medical.forecasts import is_forecast
from epistock.data.medical.patient_reading import PatientReading
from epistock.data.medical.published import read_published
from epistock.data.medical.scenario_files import read_scenarios
from epistock.data.tabular.days import is_day
from epistock.data.tabular.faults import Problems
from epistock.data.tabular.joining import MISSING, define_days
from epistock.data.tabular.layouts import Axis, Labelling, column_labelling, header_labelling
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sources import read_sheet
from epistock.data.tabular.tables import Table, find_table
from epistock.model.medical.instance import CLASS_PARAMETERS, PARAMETERS, Instance
from epistock.model.medical.scenarios import Scenarios


class DatedPaths(NamedTuple):
    """Patients on consecutive days, which need not be a case's."""

    paths: Scenarios
    days: Sequence[str]
    period_days: float
    is_from_hub: bool = False


@dataclass(frozen=True, eq=False)
class PatientTable:
    """A table of patients that has been opened: one like a scenario file, or a published one."""

    origin: Any
    table: Table
    case: Instance

    @classmethod
    def open(
        cls, source: Any, case: Instance, options: ReadOptions | None, sheet: str | None = None
    ) -> "PatientTable":
        """Find the table in a file or DataFrame."""
        options = options or ReadOptions()
        titles = ("observed", "actual", "scenarios", "scenario", "patients")
        found = read_sheet(source, titles, options, sheet, PatientReading.stored_in(case.settings).sheet)
        return cls(source, find_table(found, ("scenario", "hospital", "day"), options, Problems()), case)

    @property
    def names_scenarios(self) -> bool:
        """Whether it is a scenario file with its column `scenario`."""
        return self.table.axis_column("scenario") is not None and not is_forecast(self.table)

    def is_published(self, reading: PatientReading, has_days_in_header: bool) -> bool:
        """Days along the header are those of a scenario file, unless a reading says that there is more to do."""
        stored = PatientReading.stored_in(self.case.settings)
        if self.names_scenarios:
            return False
        return not has_days_in_header or _needs_reading(self.table, reading, stored)

    def day_labels(self) -> Labelling:
        """The labels of a scenario file among which its days are. Days to come may have their empty columns."""
        column = self.table.axis_column("day")
        if column is None:
            return header_labelling(self.table, np.flatnonzero((self.table.cells != "").any(axis=0)))
        return column_labelling(self.table, column)

    def as_scenarios(self, on_days: Instance) -> Scenarios:
        """Read it as a scenario file for the case on its days."""
        table = self.table
        cells = table.sheet.cells.copy()
        cells[table.header_row, table.sheet_columns[(table.cells == "").all(axis=0)]] = ""
        if not self.names_scenarios:
            cells = np.pad(cells, ((0, 0), (0, 1)), constant_values="")
            cells[table.header_row, -1] = "scenario"
            cells[table.sheet_rows, -1] = "1"
        paths = read_scenarios(replace(table.sheet, cells=cells), on_days, table.options)
        return replace(paths, origin=f"from {table.source}")


def read_paths(
    source: Any,
    case: Instance,
    options: ReadOptions | None = None,
    column: Mapping[str, str] | None = None,
    stay: float | None = None,
    **selection: Any,
) -> tuple[Scenarios, range]:
    """Patients on consecutive days of the case, and which days those are.

    `source` is like a scenario file, with or without its column `scenario`, or else a published table.
    `column`, `stay` and `selection` (where, period and sheet) say how to read that, as for `epistock.problem`.
    """
    if isinstance(source, Scenarios):
        return source, range(len(case.days))
    reading = PatientReading.of(column, stay=stay, **selection)
    opened = PatientTable.open(source, case, options, reading.sheet)
    days = Axis("day", case.days)
    if opened.is_published(reading, max(days.positions(opened.table.header)) != MISSING):
        published = read_published(source, column, stay, options, case=case, **selection)
        span = _span(days.positions(published.days), range(min(len(published.days), len(case.days))))
        return published.placed_in(_on_days(case, case.days[span.start : span.stop], span.start))[1], span
    span = _span(days.positions(opened.day_labels().texts), range(len(case.days)))
    return opened.as_scenarios(_on_days(case, case.days[span.start : span.stop], span.start)), span


def read_dated_paths(
    opened: PatientTable, position: Callable[[Sequence[str]], int], seed: int = 0, **how: Any
) -> DatedPaths:
    """All the days that a table has. `how` is column, stay, where, period and sheet, as for `epistock.problem`.

    `position` tells where the first of some days lies among the case's, whose data fill in what the table lacks.
    """
    case = opened.case
    table = opened.table
    own_days = Axis("day", case.days)
    labelling = opened.day_labels()
    positions = own_days.positions(labelling.texts, table.options.date_order)
    later = [n for n, text in enumerate(labelling.texts) if is_day(text) and positions[n] == MISSING]
    has_days = max(positions) != MISSING or bool(later)
    is_wide = has_days and table.axis_column("day") is None and table.axis_column("hospital") is not None
    if opened.is_published(PatientReading.of(**how), is_wide):
        published = read_published(opened.origin, options=table.options, seed=seed, case=case, **how)
        paths = published.placed_in(_on_days(case, published.days, position(published.days)))[1]
        return DatedPaths(paths, published.days, published.period_days, published.is_forecast)
    if later:
        days, period = _days_in(table, labelling)
    else:
        span = _span(positions, range(len(case.days)))
        days = case.days[span.start : span.stop]
        period = case.period_days
    return DatedPaths(opened.as_scenarios(_on_days(case, days, position(days))), days, period)


def _days_in(table: Table, labelling: Labelling) -> tuple[Sequence[str], float]:
    """The labels that are days, in the order of time, and how long each lasts."""
    texts = [text if is_day(text) else "" for text in labelling.texts]
    days, period = define_days(table, replace(labelling, texts=texts))
    table.problems.raise_if_any()
    return days.labels, period


def _needs_reading(table: Table, given: PatientReading, stored: PatientReading) -> bool:
    """Whether flags or settings make more of a table with days along its header than a scenario file."""
    if replace(given, sheet=None) != PatientReading():
        return True
    is_plain = table.axis_column("hospital") is not None and not stored.stay and not stored.where
    return bool(stored.settings()) and not is_plain and stored.fitted_to(table) is not None


def _span(positions: Any, otherwise: range) -> range:
    known = [int(at) for at in positions if at != MISSING]
    return range(min(known), max(known) + 1) if known else otherwise


def _on_days(case: Instance, days: Sequence[str], first: int) -> Instance:
    """The case on these days, which start at the position `first`. Outside its own, the nearest day's data hold."""
    if tuple(days) == case.days:
        return case
    daily = (name for name, axes in (PARAMETERS | CLASS_PARAMETERS).items() if "day" in axes)
    cut: dict[str, Any] = {
        name: np.take(values, first + np.arange(len(days)), axis=-1, mode="clip")
        for name in daily
        if (values := getattr(case, name)) is not None
    }
    return replace(case, days=tuple(days), lead_days=0 * case.lead_days, own_scenarios=None, **cut)
