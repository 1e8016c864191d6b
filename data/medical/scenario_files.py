"""Scenario files: patients by scenario, hospital and day, with optional probabilities, prices and limits."""

import difflib
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epistock.data.medical.tidy_scenarios import read_tidy_scenarios
from epistock.data.probabilities import rescaled
from epistock.data.staging import PathLike
from epistock.data.tabular.csv_writing import write_table
from epistock.data.tabular.extras import without_extras
from epistock.data.tabular.faults import Problems, listed, notice, quoted
from epistock.data.tabular.joining import MISSING, define_axis, locate, match_axis, report_missing
from epistock.data.tabular.labels import describe_unknown, name_key
from epistock.data.tabular.layouts import Arrangement, Axis, Labelling, layout_of
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet
from epistock.data.tabular.sources import read_sheet
from epistock.data.tabular.tables import HEADER, Fault, Table, find_table, has_numbers
from epistock.data.tabular.workbook_writing import EXCEL_ROWS, is_workbook_name, write_workbook
from epistock.model.arrays import Array
from epistock.model.errors import InputError, unknown
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios, normalise_probability

_PROBABILITY = ("probability", "probabilities", "prob")
_AXES = ("scenario", "day", "hospital", "supply", "class")
QUANTITIES = {"price": "prices", "purchase_limit": "purchase_limits", "donation_limit": "donation_limits"}
"""What the column `quantity` may say of a supply's row, and the field of `Scenarios` that the row then fills."""
_SAME_PROBABILITY = 1e-12
"""Two rows of a scenario whose probabilities differ by no more than this differ only by rounding."""


def read_scenarios(
    path: PathLike | pd.DataFrame | Sheet, instance: Instance, options: ReadOptions | None = None
) -> Scenarios:
    """The scenarios in a CSV file, a workbook or a DataFrame.

    The columns are scenario, optional probability, hospital, optional class and one for each day. A row that
    fills the optional column supply, instead of hospital, gives that supply's prices in the scenario, or the
    limits that the optional column quantity names.
    """
    options = options or ReadOptions()
    problems = Problems()
    file = Path(path) if isinstance(path, str | os.PathLike) else None
    origin = f"from {file.name if file else 'a table'}"
    if file and not instance.classes and (tidy := read_tidy_scenarios(file, instance, options)):
        return replace(tidy, origin=origin)
    sheet = read_sheet(path, ("scenarios", "scenario"), options)
    with problems.catching(sheet.source):
        table = find_table(sheet, ("scenario", "hospital"), options, problems)
        names, patients, probability, supply_data = _read_arrays(table, instance)
    problems.raise_if_any()
    if instance.classes and patients.ndim == 3:
        notice(f"{sheet.source} has no column 'class', so its patients are divided as the nominal ones are.")
    if patients.ndim == 4 and not instance.classes:
        notice(f"The case has no classes, so those of {sheet.source} are added up.")
        patients = patients.sum(axis=1)
    return Scenarios.of(instance, patients, probability, names=names.labels, origin=origin, **supply_data)


def _read_arrays(table: Table, instance: Instance) -> tuple[Axis, Array, Array | None, dict[str, Any]]:
    of_probability = table.column(*_PROBABILITY)
    axes = {"scenario": Axis("scenario")}
    axes |= {name: Axis(name, labels) for name, labels in instance.axes(*_AXES[1:]).items()}
    axes["quantity"] = Axis("quantity")
    names, layout = _find_layout(table, of_probability)
    layout = without_extras(layout, [axes[name] for name in names], lenient=False)
    table = layout.table
    by = dict(zip(names, layout.labellings, strict=True))
    scenarios, scenario_at = define_axis(table, "scenario", by["scenario"])
    hospitals = axes["hospital"]
    supplies = axes["supply"]
    days = axes["day"]
    day_at = _match_days(layout, days)
    hospital_at = match_axis(table, hospitals, by["hospital"], blanks="supply" in by)
    over = [scenarios, hospitals, days]
    positions = [scenario_at, hospital_at, day_at]
    if "class" in by:
        classes = axes["class"]
        if not instance.classes:
            classes, _ = define_axis(table.silenced(), "class", by["class"])
        over.insert(1, classes)
        positions.insert(1, match_axis(table, classes, by["class"], blanks="supply" in by))

    columns = np.array([*layout.value_columns, *([] if of_probability is None else [of_probability])])
    is_probability = columns == of_probability
    # A column that is no day has been reported once. Its cells need not be reported too.
    is_read = np.append(np.broadcast_to(day_at, layout.shape).max(axis=0) != MISSING, True)[: len(columns)]
    numbers = np.full((len(table.cells), len(columns)), np.nan)
    is_share = is_probability[is_read]
    quantity_at = _match_quantities(table, by)
    is_limit = quantity_at > 0
    numbers[:, is_read] = read_numbers(
        table, columns[is_read], is_limit=is_limit & ~is_share, is_probability=is_share, may_be_empty=is_share
    )
    if not scenarios.labels:
        return scenarios, numbers, None, {}
    values = numbers[:, ~is_probability].ravel()

    located = locate(layout, over, positions)
    report_missing(table, over, located == MISSING)
    probability = None
    supply_data = {}
    if of_probability is not None:
        probability = _probabilities(table, of_probability, numbers[:, -1], scenarios, scenario_at[:, 0])
    if "supply" in by:
        _check_one_subject(layout)
        supply_at = match_axis(table, supplies, by["supply"], blanks=True)
        for n, field in enumerate(QUANTITIES.values()):
            own_rows = np.where(quantity_at == n, supply_at, MISSING)
            at = locate(layout, (scenarios, supplies, days), (scenario_at, own_rows, day_at))
            # A supply must have a quantity in every scenario or in none. In none, it keeps the case's.
            given = np.flatnonzero((at != MISSING).any(axis=(0, 2)))
            if len(given):
                subject = Axis(
                    f"the {list(QUANTITIES)[n]} of" if n else "supply", supplies.select(given).labels
                )
                report_missing(table, [scenarios, subject, days], at[:, given] == MISSING)
                supply_data[field] = np.where(at == MISSING, getattr(instance, field), values[at])
    return scenarios, values[located], probability, supply_data


def _match_quantities(table: Table, by: dict[str, Labelling]) -> Array:
    """For each row, the position of its quantity in QUANTITIES. A row that names none holds prices or patients."""
    if "quantity" not in by:
        return np.zeros((1, 1), int)
    labelling = by["quantity"]
    texts = np.array([name_key(text).removesuffix("s") for text in labelling.texts])[labelling.codes[:, 0]]
    has_supply = np.array(by["supply"].texts)[by["supply"].codes[:, 0]] != ""
    is_allowed = np.where(has_supply, np.isin(texts, ["", *QUANTITIES]), np.isin(texts, ["", "patient"]))

    def about_row(row: int) -> Fault:
        text = labelling.texts[labelling.codes[row, 0]]
        if has_supply[row]:
            return describe_unknown("quantity", text, list(QUANTITIES)), row, labelling.column
        return f"{quoted(text)} is about a supply. Name one, or leave this cell empty.", row, labelling.column

    table.report_each(about_row, np.flatnonzero(~is_allowed))
    return np.select(
        [texts == name for name in QUANTITIES], range(len(QUANTITIES)), np.where(is_allowed, 0, MISSING)
    )[:, None]


def _find_layout(table: Table, of_probability: int | None) -> tuple[list[str], Arrangement]:
    """Return the axes that the table has, in the order of _AXES, and its layout over them."""
    scenario, day, hospital, supply, _ = found = [table.axis_column(name) for name in _AXES]
    if scenario is None or (hospital is None and (day is None or supply is not None)):
        raise InputError(
            f"{table.place(HEADER)}: there is no column "
            f"'{'scenario' if scenario is None else 'hospital'}' among {listed(table.header)}. "
            "A scenario file has the columns scenario, optional probability, hospital, and one for each day."
        )
    present = {name: at for name, at in zip(_AXES, found, strict=True) if name in _AXES[:3] or at is not None}
    quantity = None if supply is None else table.column("quantity")
    if quantity is not None and not has_numbers(
        table.cells[:, quantity]
    ):  # A long table's values may be so named.
        present["quantity"] = quantity
    layout = layout_of(table, list(present.values()), apart=of_probability)
    if not len(layout.value_columns):
        raise table.error("the table has no numbers of patients. Add a column for each day.")
    return list(present), layout


def _match_days(layout: Arrangement, days: Axis) -> Array:
    """Return each value's day, and report headers that look like a misspelt optional column."""
    table = layout.table
    by_day = layout.labellings[1]
    texts = list(by_day.texts)
    for i, (text, (row, column)) in enumerate(zip(by_day.texts, by_day.first_cells, strict=True)):
        if row == HEADER and difflib.get_close_matches(name_key(text), ("probability", "supply"), cutoff=0.7):
            fault = unknown("column", quoted(text)[1:-1], ("scenario", "probability", "hospital", "supply"))
            table.report(fault, row, column)
            texts[i] = ""
    return match_axis(table, days, replace(by_day, texts=texts), blanks=texts != by_day.texts)


def _check_one_subject(layout: Arrangement) -> None:
    """Check that each row names either a hospital, for patients, or a supply, for prices."""
    table = layout.table
    hospital, supply = (labelling.first_cells[0][1] for labelling in layout.labellings[2:4])
    rows = np.flatnonzero((table.cells[:, hospital] == "") == (table.cells[:, supply] == ""))
    mend = "fill in either the hospital, for a row of patients, or the supply, for a row of prices."
    table.report_each(lambda row: (mend, row, hospital), rows)


def _probabilities(table: Table, column: int, given: Array, scenarios: Axis, scenario_at: Array) -> Array:
    """Each scenario's probability. It may stand in all of its rows, or in only some."""
    rows = np.flatnonzero((table.cells[:, column] != "") & (scenario_at != MISSING))
    first_row = np.full(len(scenarios.labels), MISSING)
    first_row[scenario_at[rows[::-1]]] = rows[::-1]
    probability = np.where(first_row == MISSING, np.nan, given[first_row])

    def about_conflict(row: int) -> Fault:
        k = scenario_at[row]
        both = f"{given[row]:.12g} here and {probability[k]:.12g} in row {table.row_number(first_row[k])}"
        return f"scenario {quoted(scenarios.labels[k])} has two probabilities, {both}. Keep one.", row, column

    def about_blank(k: int) -> Fault:
        row = int(np.argmax(scenario_at == k))
        mend = "Give one, or delete the column to make all scenarios equally likely."
        return f"scenario {quoted(scenarios.labels[k])} has no probability. {mend}", row, column

    rows = rows[np.isfinite(given[rows])]  # The others have been reported.
    conflicts = rows[np.abs(given[rows] - probability[scenario_at[rows]]) > _SAME_PROBABILITY]
    conflicts = conflicts[np.unique(scenario_at[conflicts], return_index=True)[1]]
    table.report_each(about_conflict, conflicts)
    table.report_each(about_blank, np.flatnonzero(first_row == MISSING))
    if not len(conflicts) and ((probability >= 0) & (probability <= 1)).all():
        place = f"{table.source}, column {quoted(table.header[column])}"
        try:
            normalise_probability(probability)
        except InputError as error:
            # With one decimal, 0.3 three times is a third each, but 0.1, 0.3 and 0.5 is more likely a slip.
            is_slip = np.allclose(probability, probability.round(1)) and np.ptp(probability) > 0
            written = map(_as_written, table.cells[first_row, column], probability)
            if not is_slip and (scaled := rescaled(written, f"{place}: the probabilities")) is not None:
                return scaled
            table.problems.add(table.source, error, place)
    return probability


def _as_written(cell: str | float, value: float) -> str:
    """A probability as a decimal number, with the final zeros that it was written with."""
    is_decimal = isinstance(cell, str) and re.fullmatch(r"0?[.,][0-9]+", cell)
    return str(cell).replace(",", ".") if is_decimal else f"{value:.12g}"


def scenario_table(scenarios: Scenarios, instance: Instance) -> pd.DataFrame:
    """The scenarios as a table in the form that `read_scenarios` reads."""
    if scenarios.labels != (instance.hospitals, instance.supplies, instance.days):
        raise InputError("These scenarios were made for a case with other hospitals, supplies or days.")
    values = scenarios.by_class(instance).swapaxes(1, 2).reshape(len(scenarios), -1, len(instance.days))
    subjects = {"hospital": [hospital for hospital in instance.hospitals for _ in instance.nominal]}
    if instance.classes:
        subjects["class"] = list(instance.classes) * len(instance.hospitals)
    varied = [name for name, field in QUANTITIES.items() if field in scenarios.supply_data]
    if varied:
        blanks = [""] * values.shape[1]
        subjects = {
            axis: texts + [""] * len(instance.supplies) * len(varied) for axis, texts in subjects.items()
        }
        subjects["supply"] = blanks + list(instance.supplies) * len(varied)
        if varied != ["price"]:
            subjects["quantity"] = blanks + [name for name in varied for _ in instance.supplies]
        values = np.concatenate(
            [values, *(scenarios.supply_data[QUANTITIES[name]] for name in varied)], axis=1
        )
    count, rows_each, _ = values.shape
    labels = {
        "scenario": np.repeat(np.array(scenarios.names, dtype=object), rows_each),
        "probability": np.repeat(scenarios.probability, rows_each),
        **{axis: texts * count for axis, texts in subjects.items()},
    }
    by_day = pd.DataFrame(values.reshape(count * rows_each, -1), columns=list(instance.days))
    return pd.concat([pd.DataFrame(labels), by_day], axis=1)


def write_scenarios(scenarios: Scenarios, instance: Instance, path: PathLike) -> None:
    """Write scenarios in the form that `read_scenarios` reads: CSV, or a workbook if `path` ends in .xlsx."""
    frame = scenario_table(scenarios, instance)
    if not is_workbook_name(Path(path)):
        write_table(frame, path, index=False)
    elif len(frame) < EXCEL_ROWS:
        write_workbook({"scenarios": frame}, path)
    else:
        raise InputError(f"{path}: {len(frame):,} rows do not fit on one sheet. Write a .csv file instead.")
