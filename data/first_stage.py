"""Reading the plan of a general problem, as `first_stage.csv` holds it."""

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
    rows = np.flatnonzero((sheet.cells != "").any(axis=1))
    header = [cell_text(cell).lower() for cell in sheet.cells[rows[0]]] if len(rows) else []
    if header.count("variable") != 1 or header.count("value") != 1:
        raise InputError(
            f"{sheet.source}: the first row must name the columns 'variable' and 'value', once each."
        )
    body = rows[1:]
    columns = np.arange(len(header))
    table = Table(sheet, header, sheet.cells[body], rows[0], body, columns, options, Problems())
    known = set(names)
    given = dict[str, int]()
    for row, cells in enumerate(table.cells):
        name = cell_text(cells[header.index("variable")])
        place = table.place(row)
        if name not in known:
            raise InputError(f"{place}: {unknown('first-stage variable', name, names)}")
        if given.setdefault(name, row) != row:
            raise InputError(f"{place}: {name} appears twice. Delete one of its rows.")
        if sheet.separator and any(cell for title, cell in zip(header, cells, strict=True) if not title):
            raise InputError(
                f"{place}: there are more cells than columns. Quote any cell that holds a comma."
            )
    numbers = read_numbers(table, header.index("value"), may_be_negative=True)
    table.problems.raise_if_any()
    missing = [name for name in names if name not in given]
    if missing:
        raise InputError(
            f"{sheet.source}: there is no row for {missing[0]}. Give each first-stage variable a value."
        )
    return dict(zip(given, numbers.tolist(), strict=True))
