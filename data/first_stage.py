"""Reading the plan of a general problem, as `first_stage.csv` holds it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from epistock.data.tabular.faults import Problems
from epistock.data.tabular.labels import cell_text
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.options import ReadOptions
from epistock.data.tabular.sources import read_sheet
from epistock.data.tabular.tables import Table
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
        name = cell_text(cells[header.index("variable")])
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
        values[name] = math.nan
    body = np.array([number - sheet.first_row for number, _ in rows[1:]], int)
    table = Table(
        sheet, header, sheet.cells[body], rows[0][0] - sheet.first_row, body, np.arange(len(header))
    )
    problems, column = Problems(), np.array(header.index("value"))
    if len(body):
        numbers = read_numbers(table, np.arange(len(body)), column, options, problems, may_be_negative=True)
        values = dict(zip(values, numbers.tolist(), strict=True))
    problems.raise_if_any()
    for name in (name for name in names if name not in values):
        raise InputError(
            f"{sheet.source}: there is no row for {name}. Give each first-stage variable a value."
        )
    return values
