"""The course of an epidemic: its patients on some of a case's days, and what has been delivered so far."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epistock.data.medical.forecasts import is_forecast
from epistock.data.medical.patient_reading import PatientReading
from epistock.data.medical.published import read_published
from epistock.data.medical.scenario_files import read_scenarios
from epistock.data.tabular.faults import Problems, listed, quoted
from epistock.data.tabular.joining import MISSING, locate, match_axes
from epistock.data.tabular.labels import name_key
from epistock.data.tabular.layouts import Axis, Layout, column_labelling
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sources import read_sheet
from epistock.data.tabular.tables import HEADER, Table, find_table
from epistock.model.arrays import Array
from epistock.model.errors import unknown
from epistock.model.medical.instance import CLASS_PARAMETERS, PARAMETERS, Instance
from epistock.model.medical.scenarios import Scenarios

AMOUNTS = "demand", "purchased", "donated", "from_stock", "from_warehouse", "shortage"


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
    options = options or ReadOptions()
    reading = PatientReading.of(column, stay=stay, **selection)
    stored = PatientReading.stored_in(case.settings)
    titles = ("observed", "actual", "scenarios", "scenario", "patients")
    sheet = read_sheet(source, titles, options, reading.sheet, stored.sheet)
    table = find_table(sheet, ("scenario", "hospital", "day"), options, Problems())
    days = Axis("day", case.days)
    is_named = table.axis_column("scenario") is not None and not is_forecast(table)
    in_header = days.positions(table.header)
    if not is_named and (max(in_header) == MISSING or _needs_reading(table, reading, stored)):
        published = read_published(source, column, stay, options, case=case, **selection)
        span = _span(days.positions(published.days), range(min(len(published.days), len(case.days))))
        return published.placed_in(_on_days(case, span))[1], span

    cells, is_empty = sheet.cells.copy(), (table.cells == "").all(axis=0)
    # The days to come may have their columns already.
    cells[table.header_row, table.sheet_columns[is_empty]] = ""
    if not is_named:
        cells = np.pad(cells, ((0, 0), (0, 1)), constant_values="")
        cells[table.header_row, -1], cells[table.sheet_rows, -1] = "scenario", "1"
    day = table.axis_column("day")
    found = (
        np.array(in_header)[~is_empty] if day is None else days.positions(column_labelling(table, day).texts)
    )
    span = _span(found, range(len(case.days)))
    paths = read_scenarios(replace(sheet, cells=cells), _on_days(case, span), options)
    return replace(paths, origin=f"from {sheet.source}"), span


def _needs_reading(table: Table, given: PatientReading, stored: PatientReading) -> bool:
    """Whether flags or settings make more of a table with days along its header than a scenario file."""
    if replace(given, sheet=None) != PatientReading():
        return True
    is_plain = table.axis_column("hospital") is not None and not stored.stay and not stored.where
    return bool(stored.settings()) and not is_plain and stored.fitted_to(table) is not None


def _span(positions: Any, otherwise: range) -> range:
    known = [int(at) for at in positions if at != MISSING]
    return range(min(known), max(known) + 1) if known else otherwise


def _on_days(case: Instance, span: range) -> Instance:
    if len(span) == len(case.days):
        return case
    daily = (name for name, axes in (PARAMETERS | CLASS_PARAMETERS).items() if "day" in axes)
    cut = {name: values[..., span] for name in daily if (values := getattr(case, name)) is not None}
    return replace(case, days=case.days[span.start : span.stop], lead_days=0 * case.lead_days, **cut)


def read_delivered(source: Any, case: Instance, options: ReadOptions | None = None) -> dict[str, Array]:
    """A table like deliveries.csv, as hospital x supply x day for each of `AMOUNTS`. What is not listed is 0.

    The key "shipped" has a first axis of warehouses, from the optional columns from_NAME.
    """
    options, problems = options or ReadOptions(), Problems()
    sheet = read_sheet(source, ("deliveries", "delivered"), options)
    table = find_table(sheet, ("hospital",), options, problems)
    names = [*AMOUNTS, *(name_key(f"from_{name}") for name in case.warehouses)]
    found = {n: at for n, name in enumerate(names) if (at := table.column(name)) is not None}
    axes = [Axis(name, labels) for name, labels in case.axes("hospital", "supply", "day").items()]
    labelled = _label_columns(table, names, list(found.values()))
    layout = Layout(table, np.array(labelled[:1]), tuple(column_labelling(table, at) for at in labelled))
    positions = match_axes(layout, axes)
    numbers = read_numbers(table, list(found.values()), may_be_empty=True, is_computed=True)
    located = locate(layout, axes, positions)
    problems.raise_if_any()
    amounts = np.zeros((len(names), *case.shape))
    amounts[list(found)] = np.where(
        located == MISSING, 0, np.maximum(np.nan_to_num(numbers), 0).T[:, located]
    )
    return {**dict(zip(AMOUNTS, amounts, strict=False)), "shipped": amounts[len(AMOUNTS) :]}


def _label_columns(table: Table, names: list[str], of_amounts: list[int]) -> list[int]:
    """Those of the hospital, the supply and the day, once the header is known to be in order."""
    labelled = [at for axis in ("hospital", "supply", "day") if (at := table.axis_column(axis)) is not None]
    if len(labelled) < 3 or not set(of_amounts) - {table.column("demand")}:
        raise table.error(
            f"the columns are {listed(table.header)}. A table of deliveries needs hospital, "
            "supply and day, and some of purchased, donated, from_stock and from_warehouse."
        )
    scenario = table.axis_column("scenario")
    for at in sorted(set(range(len(table.header))) - {*labelled, *of_amounts, scenario}):
        raise table.error(unknown("column", table.header[at], names), HEADER, at)
    if scenario is not None and len((by := column_labelling(table, scenario)).texts) > 1:
        fault = f"{quoted(by.texts[1])} is a second scenario. Keep the rows of the one that happened."
        raise table.error(fault, *by.first_cells[1])
    return labelled
