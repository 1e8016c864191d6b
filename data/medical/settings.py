"""Read the table `settings`, which holds a case's own defaults."""

from typing import Any

from epistock.data.tabular.faults import Problems, quoted
from epistock.data.tabular.labels import cell_text, name_key
from epistock.data.tabular.sheets import Sheet
from epistock.data.tabular.tables import find_table
from epistock.model.errors import InputError, check_count, unknown
from epistock.model.medical.waves import parse_uncertainty
from epistock.model.penalties.penalty import as_penalty

SETTINGS = ("currency", "scenarios", "uncertainty", "penalty")


def read_settings(sheet: Sheet, problems: Problems) -> dict[str, Any]:
    """The settings by name. One whose value is empty is left out."""
    if sheet.separator == ",":
        sheet = _rejoined(sheet)
    table = find_table(sheet, ("setting",), problems)
    of_name, of_value = table.axis_column("setting"), table.column("value")
    if of_name is None or of_value is None:
        raise InputError(f"{sheet.source}: the header must name the columns 'setting' and 'value'.")
    settings: dict[str, Any] = {}
    for row, cells in enumerate(table.cells):
        name, value = name_key(cell_text(cells[of_name])), cell_text(cells[of_value])
        try:
            if name in settings:
                raise InputError(f"{quoted(name)} appears twice. Delete one of its rows.")
            if value:
                settings[name] = _checked(name, value)
        except InputError as error:
            problems.add(sheet.source, f"{sheet.source}, row {table.row_number(row)}: {error}")
    return settings


def _checked(name: str, value: str) -> str | int:
    if name not in SETTINGS:
        raise unknown("setting", quoted(name)[1:-1], SETTINGS)
    if name == "uncertainty":
        parse_uncertainty(value)
    if name == "penalty":
        value = as_penalty(value.lower()).name
    if name == "scenarios" and (count := value.removesuffix(".0")).lstrip("+-").isdecimal():
        return check_count("scenarios", int(count))
    return value


def _rejoined(sheet: Sheet) -> Sheet:
    """Put a value such as wave:size=0.5,timing=7 together again if it was typed without quotes."""
    cells = sheet.cells.copy()
    for row in cells if cells.shape[1] > 2 else ():
        if row[1].lower().startswith(("wave:", "piecewise:")):
            end = 2
            while end < len(row) and ("=" in row[end] or row[end][:1].isdigit()):
                end += 1
            row[1:] = [",".join(row[1:end]), *row[end:], *[""] * (end - 2)]
    return Sheet(sheet.source, cells, sheet.separator, sheet.first_row)
