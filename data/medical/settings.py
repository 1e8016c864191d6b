"""Read the table `settings`, which holds a case's own defaults."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from epistock.data.medical.patient_reading import STORED, PatientReading
from epistock.data.tabular.faults import Problems, quoted
from epistock.data.tabular.labels import cell_text, name_key
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sheets import Sheet
from epistock.data.tabular.tables import Table, find_table
from epistock.model.errors import InputError, check_count, unknown
from epistock.model.medical.waves import parse_uncertainty
from epistock.model.penalties.penalty import as_penalty
from epistock.model.two_stage.risk import as_risk

SETTINGS = ("currency", "scenarios", "uncertainty", "penalty", "budget", "risk", *STORED)

_PARAMETER = re.compile(r"\d|.*=")
_THOUSANDS = re.compile(r"\d{3}(\.\d*)?$")


def read_settings(sheet: Sheet, options: ReadOptions, problems: Problems) -> dict[str, Any]:
    """The settings by name. One whose value is empty is left out, and so is a budget of inf."""
    if sheet.separator == ",":
        sheet = _rejoined(sheet)
    table = find_table(sheet, ("setting",), options, problems)
    of_name = table.axis_column("setting")
    of_value = table.column("value")
    if of_name is None or of_value is None:
        raise InputError(f"{sheet.source}: the header must name the columns 'setting' and 'value'.")
    settings: dict[str, Any] = {}
    for row, cells in enumerate(table.cells):
        name = name_key(cell_text(cells[of_name]))
        value = cell_text(cells[of_value])
        try:
            if value and name in ("column", "where"):
                PatientReading.stored_in({name: [value]})
                settings[name] = (*settings.get(name, ()), value)
                continue
            if name in settings:
                raise InputError(f"{quoted(name)} appears twice. Delete one of its rows.")
            if value and name == "budget":
                settings[name] = _amount(table, row, of_value)
            elif value and name == "stay":
                days = read_numbers(table.silenced(), of_value, np.array([row])).item()
                settings[name] = PatientReading.of(stay=value if math.isnan(days) else days).stay
            elif value:
                settings[name] = _checked(name, value)
        except InputError as error:
            table.report(error, row)
    return {name: value for name, value in settings.items() if value != math.inf}


def _amount(table: Table, row: int, column: int) -> float:
    """A sum of money. No other number shows the decimal mark, but between commas 250,000 has thousands."""
    if table.sheet.separator == "," and "," in table.cells[row, column] and not table.options.decimal:
        table = replace(table, options=replace(table.options, decimal="."))
    return read_numbers(table, column, np.array([row]), is_limit=True).item()


def _checked(name: str, value: str) -> str | int:
    if name not in SETTINGS:
        raise unknown("setting", quoted(name)[1:-1], SETTINGS)
    if name == "uncertainty":
        parse_uncertainty(value)
    if name == "penalty":
        value = as_penalty(value.lower()).name
    if name == "risk":
        value = measure.name if (measure := as_risk(value.replace(",", "."))) else "none"
    if name == "scenarios" and (count := value.removesuffix(".0")).lstrip("+-").isdecimal():
        return check_count("scenarios", int(count))
    return value


def _rejoined(sheet: Sheet) -> Sheet:
    """Put a value such as wave:size=0.5,timing=7 or 1,500,000 together again if it was typed without quotes."""
    cells = sheet.cells.copy()
    for row in cells if cells.shape[1] > 2 else ():
        if row[1].lower().startswith(("wave:", "piecewise:")) or name_key(row[0]) == "budget":
            end = 2
            goes_on = _THOUSANDS if name_key(row[0]) == "budget" else _PARAMETER
            while end < len(row) and goes_on.match(row[end]):
                end += 1
            row[1:] = [",".join(row[1:end]), *row[end:], *[""] * (end - 2)]
    return Sheet(sheet.source, cells, sheet.separator, sheet.first_row)
