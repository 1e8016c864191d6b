"""Choose rows by their values, as --where does, and days, as --period does."""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epistock.data.tabular.days import day_numbers, is_day, match_days
from epistock.data.tabular.faults import listed, notice, quoted
from epistock.data.tabular.labels import cell_text, label_key, match_labels
from epistock.data.tabular.sheets import plain_cell
from epistock.data.tabular.tables import Table
from epistock.data.tabular.weeks import week_label
from epistock.model.arrays import Array
from epistock.model.errors import InputError, unknown

ANY = "*"
"""The value that every row has."""


class Condition(NamedTuple):
    """A column has a value, or does not have it."""

    column: str
    value: str
    is_negated: bool = False

    def __str__(self) -> str:
        return f"{self.column}{'!=' if self.is_negated else '='}{self.value}"

    @property
    def flag(self) -> str:
        """The condition as it is typed in a shell."""
        text = "".join(char if char.isprintable() else " " for char in str(self))
        return f"--where {shlex.quote(text)}"


def as_conditions(where: Any) -> tuple[Condition, ...]:
    """Conditions from texts such as "sex=all" or "state!=US", or from a dict of a value or several by column."""
    if isinstance(where, Mapping):
        return tuple(
            Condition(str(column), cell_text(plain_cell(value)))
            for column, values in where.items()
            for value in _as_list(values) or [""]
        )
    conditions = []
    for text in [] if where is None else _as_list(where):
        column, equals, value = str(text).partition("=")
        if not equals or not column.strip(" !"):
            raise InputError(f"--where takes COLUMN=VALUE or COLUMN!=VALUE, not {quoted(text)}.")
        conditions.append(Condition(column.removesuffix("!").strip(), value.strip(), column.endswith("!")))
    return tuple(conditions)


def _as_list(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def column_keys(table: Table, column: int) -> Array:
    """A column's cells, normalised for comparison."""
    codes, distinct = pd.factorize(table.cells[:, column])
    return np.array([label_key(cell_text(cell)) for cell in distinct], object)[codes]


def column_values(table: Table, column: int) -> list[str]:
    """A column's distinct values, each as it is first written."""
    first_rows = np.flatnonzero(~pd.Series(column_keys(table, column)).duplicated())
    return [cell_text(cell) for cell in table.cells[first_rows, column]]


def named_column(table: Table, name: str) -> int:
    """The column that a user has named."""
    (found,) = match_labels([name], table.header)
    if found < 0:
        raise table.error(unknown("column", name, table.header))
    return found


def matching_rows(table: Table, conditions: Sequence[Condition]) -> Table:
    """The rows that have one of the wanted values in each column, and none of the unwanted ones."""
    wanted: dict[int, Array] = {}
    is_kept = np.ones(len(table.cells), bool)
    for condition in conditions:
        column = named_column(table, condition.column)
        has_value = _has_value(column_keys(table, column), condition.value)
        if not has_value.any():
            fault = f"no row has the value of {condition.flag}. The column has {listed(column_values(table, column))}."
            if not condition.is_negated:
                raise table.error(fault)
            notice(f"{table.source}: {fault}")
        if condition.is_negated:
            is_kept &= ~has_value
        else:
            wanted[column] = wanted.get(column, False) | has_value
    for has_value in wanted.values():
        is_kept &= has_value
    if not is_kept.any():
        raise table.error(f"no row meets all of {' '.join(each.flag for each in conditions)}. Give fewer.")
    return table if is_kept.all() else table.with_rows(is_kept)


def _has_value(keys: Array, value: str) -> Array:
    """Which cells have a value. "inc hosp" also stands for an older hub's "2 wk ahead inc hosp"."""
    wanted = label_key(value)
    codes, distinct = pd.factorize(keys)
    return np.array(
        [value == ANY or wanted in (key, key.removesuffix(".0"), without_horizon(key)) for key in distinct]
    )[codes]


def without_horizon(target: str) -> str:
    """An older hub's target without its start, such as "2 wk ahead"."""
    return re.sub(r"^-?\d+ (wk|week|day)s? ahead ", "", target)


def as_period(period: Any) -> tuple[str, str] | None:
    """The first and last day, from "FIRST..LAST" or a pair. An end that is left open is empty."""
    if period is None:
        return None
    ends = period.rsplit("..", 1) if isinstance(period, str) else _as_list(period)
    texts = [week_label(cell_text(plain_cell(end))) for end in ends]
    if len(texts) != 2 or not any(texts) or not all(map(is_day, filter(None, texts))):
        raise InputError(f"--period takes FIRST..LAST, such as 2020-03-01..2020-04-30, not {quoted(period)}.")
    return texts[0], texts[1]


def days_from_start(table: Table, days: Sequence[str], period: tuple[str, str]) -> tuple[Array, Array]:
    """For each of a table's days, its time since the first one in `period`, and whether it lies in `period`."""
    order = table.options.date_order
    ends = {}
    for end in filter(None, period):
        at = max(match_days([end], days, order) + match_days([f"W{end}"], days, order))
        ends[end] = days[at] if at >= 0 else end
    try:
        times = np.array(day_numbers([*days, *ends.values()], order))
    except InputError:
        raise table.error(f"write --period like the table's days, which are {listed(days)}.") from None
    time_of = dict(zip(ends, times[len(days) :], strict=True))
    times = times[: len(days)]
    is_inside = (times >= time_of.get(period[0], -np.inf)) & (times <= time_of.get(period[1], np.inf))
    if not is_inside.any():
        extent = f"{days[int(times.argmin())]} to {days[int(times.argmax())]}"
        raise table.error(f"no day lies in --period {'..'.join(period)}. The table runs from {extent}.")
    return times - times[is_inside].min(), is_inside
