"""Reading the plan of a general problem, as `first_stage.csv` holds it."""

import math
from collections.abc import Sequence
from typing import Any

from epistock.data.labels import cell_text
from epistock.data.options import ReadOptions
from epistock.data.sources import read_sheet
from epistock.model.errors import InputError, unknown


def read_first_stage(
    source: Any, names: Sequence[str], options: ReadOptions | None = None
) -> dict[str, float]:
    """Values by name from a file, workbook or DataFrame with the columns `variable` and `value`."""
    options = options or ReadOptions()
    sheet = read_sheet(source, ("first_stage", "plan"), options)
    rows = [
        (n, cells) for n, cells in enumerate(sheet.cells.tolist(), sheet.first_row) if any(map(str, cells))
    ]
    header = [cell_text(cell).lower() for cell in rows[0][1]] if rows else []
    if header.count("variable") != 1 or header.count("value") != 1:
        raise InputError(
            f"{sheet.source}: the first row must name the columns 'variable' and 'value', once each."
        )
    known, values = set(names), dict[str, float]()
    for number, cells in rows[1:]:
        name, cell = cell_text(cells[header.index("variable")]), cells[header.index("value")]
        place = f"{sheet.source}, row {number}"
        if name not in known:
            raise InputError(f"{place}: {unknown('first-stage variable', name, names)}")
        if name in values:
            raise InputError(f"{place}: {name} appears twice. Delete one of its rows.")
        if (
            any(cell != "" for title, cell in zip(header, cells, strict=True) if not title)
            and sheet.separator
        ):
            raise InputError(
                f"{place}: there are more cells than columns. Quote any cell that holds a comma."
            )
        values[name] = _number(cell, options.decimal)
        if not math.isfinite(values[name]):
            raise InputError(
                f"{place}: the value of {name} is '{cell}'. Give a plain number, "
                "with --decimal comma if that is its decimal mark."
            )
    for name in (name for name in names if name not in values):
        raise InputError(
            f"{sheet.source}: there is no row for {name}. Give each first-stage variable a value."
        )
    return values


def _number(cell: str | float, decimal: str | None) -> float:
    if isinstance(cell, str) and decimal == ",":
        cell = "" if "." in cell else cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        return math.nan
