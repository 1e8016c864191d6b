"""The time file: which columns and rows belong to the first stage."""

from typing import NamedTuple

import numpy as np

from epistock.data.smps.core import Core
from epistock.data.smps.lines import Line, Section
from epistock.model.arrays import Array

SECTIONS = ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")


class TimeFile(NamedTuple):
    """The two periods' names, and whether each column and each constraint is in the first."""

    names: list[str]
    first_columns: Array
    first_rows: Array
    line: Line
    """Where the second period is declared."""


def read_periods(sections: list[Section], core: Core) -> TimeFile:
    """Read the implicit form, which says where each period starts, or the explicit one, which lists them all."""
    lines = {name: [line for s in sections if s.name == name for line in s.lines] for name in SECTIONS}
    declared = lines["PERIODS"]
    is_explicit = bool(lines["ROWS"] or lines["COLUMNS"])
    for line in declared:
        line.expect(*(([1], "period") if is_explicit else ([3], "first column, first row, period")))
    if len(declared) != 2:
        line = declared[min(2, len(declared) - 1)] if declared else sections[-1].header
        raise line.error(
            f"PERIODS lists {len(declared)} period(s). Only problems with two stages are solved."
        )
    names = [line.words[-1] for line in declared]
    if names[0] == names[1]:
        raise declared[1].error(f"both periods are called '{names[0]}'. Give each its own name.")
    if is_explicit:
        columns = _listed(lines["COLUMNS"], "column", core.columns, core.columns, names, declared[1])
        rows = _listed(lines["ROWS"], "row", core.rows, core.kinds, names, declared[1])
        return TimeFile(names, columns, rows, declared[1])
    order = {name: n for n, name in enumerate(core.kinds)}
    (column, row), (next_column, next_row) = (
        (
            core.columns[line.known("column", line.words[0], core.columns)],
            order[line.known("row", line.words[1], order)],
        )
        for line in declared
    )
    if column:
        raise declared[0].error(
            f"the first period must start at the first column, '{next(iter(core.columns))}'."
        )
    if not next_column or (next_row < row and declared[0].words[1] in core.rows):
        raise declared[1].error(
            "the second period must start after the first, in the order of the core file."
        )
    first_rows = np.array([order[name] < next_row for name in core.rows], bool)
    return TimeFile(names, np.arange(len(core.columns)) < next_column, first_rows, declared[1])


def _listed(
    lines: list[Line], what: str, wanted: dict[str, int], known: dict, periods: list[str], place: Line
) -> Array:
    period_of: dict[str, str] = {}
    for line in lines:
        line.expect([2], f"{what}, period")
        name = line.known(what, line.words[0], known)
        period = line.known("period", line.words[1], periods)
        line.assign(period_of, name, period, f"the {what} '{name}'")
    missing = [name for name in wanted if name not in period_of]
    if missing:
        raise (lines[-1] if lines else place).error(f"the {what} '{missing[0]}' has no period. List it too.")
    return np.array([period_of[name] == periods[0] for name in wanted], bool)
