"""Rows that repeat each other's labels: keep the latest version, or name the column that tells them apart."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from epistock.data.tabular.days import day_numbers
from epistock.data.tabular.faults import listed, notice, quoted
from epistock.data.tabular.labels import cell_text, name_key
from epistock.data.tabular.selection import Condition, column_keys, column_values, without_horizon
from epistock.data.tabular.tables import Table, has_numbers
from epistock.model.arrays import Array
from epistock.model.errors import InputError

VERSION_HEADER = re.compile(
    r"(data_|date_)?(as_?of|issued?|version|vintage|revision|released?|published|publication|(last_)?updated?"
    r"|snapshot|datenstand)(_(date|at|on))?|report_date"
)


def without_repeats(
    table: Table, keys: Sequence[Array], labels: Sequence[int], used: Collection[int]
) -> Table:
    """The table with one row for each combination of `keys`, which have a value a row.

    `labels` are the columns that the keys come from. No column among `used` can tell rows apart.
    """
    group = _groups([np.zeros(len(table.cells), int), *keys])
    if not _repeats(group):
        return table
    free = [at for at in range(len(table.header)) if at not in used]
    versions = [at for at in free if VERSION_HEADER.fullmatch(name_key(table.header[at]))]
    age = _ages(table, versions[0]) if versions else None
    if age is None:
        raise _explained(table, group, labels, free)
    if _repeats(within_version := _groups([group, age])):
        raise _explained(table, within_version, labels, free)
    is_latest = age == pd.Series(age).groupby(group).transform("min").to_numpy()
    latest = cell_text(table.cells[age.argmin(), versions[0]])
    notice(
        f"{table.source}: kept the latest version of each number, up to {quoted(latest)}, and left out "
        f"{np.sum(~is_latest):,} older rows. {Condition(table.header[versions[0]], 'VALUE').flag} picks another."
    )
    return table.with_rows(is_latest)


def choice_error(table: Table, columns: Sequence[int], row: int, cause: str, advice: str = "") -> InputError:
    """The error that asks for one value of each of `columns`."""
    first = [Condition(table.header[at], without_horizon(cell_text(table.cells[0, at]))) for at in columns]
    return table.error(f"{cause} Pick one, as with {' '.join(each.flag for each in first)}.{advice}", row)


def _groups(keys: Sequence[Array]) -> Array:
    """A number for each row that is the same where all keys are."""
    return pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys))), sort=False).ngroup().to_numpy()


def _repeats(group: Array) -> int:
    return len(group) - int(group.max()) - 1


def _ages(table: Table, column: int) -> Array | None:
    """Each row's rank from the latest version, which has 0. It is None if the versions have no clear order."""
    codes, texts = pd.factorize(column_keys(table, column))
    try:
        times = day_numbers(texts.tolist(), table.options.date_order)
    except InputError:
        return None
    # Two versions of one day differ in the time that follows the date.
    latest_first = sorted(
        range(len(texts)), key=lambda n: (times[n], _time_of_day(texts[n]), texts[n]), reverse=True
    )
    return np.argsort(latest_first)[codes]


def _time_of_day(text: str) -> tuple[int, int]:
    """The hour and minute in a text. As texts, 9:00 would come after 17:00."""
    found = re.search(r"(\d\d?):(\d\d)[:\d]* ?([ap]m)?", text)
    if not found:
        return 0, 0
    hour = int(found[1])
    if found[3]:
        hour = hour % 12 + (12 if found[3] == "pm" else 0)
    return hour, int(found[2])


def _explained(table: Table, group: Array, labels: Sequence[int], free: Sequence[int]) -> InputError:
    row = int(pd.Series(group).duplicated().argmax())
    subject = listed([cell_text(table.cells[row, at]) for at in labels]) or "the row"
    first = table.row_number(int(np.argmax(group == group[row])))
    columns = _telling_columns(table, group, free)
    if not columns:
        more = f", and {_repeats(group) - 1:,} more rows repeat others" if _repeats(group) > 1 else ""
        return table.error(
            f"{subject} appears twice, first in row {first}{more}. No other column tells them apart. "
            "Correct the label that is wrong, or say which is right in a column 'version', with 1 and 2.",
            row,
            *labels[:1],
        )
    described = [f"{quoted(table.header[at])} ({listed(column_values(table, at))})" for at in columns]
    name = table.header[columns[0]]
    return choice_error(
        table,
        columns,
        row,
        f"{subject} has several rows, which differ in the column {' and '.join(described)}.",
        f" If all of them count, as hospitals or as classes of patients, give --column hospital={name} or "
        f"--column class={name}.",
    )


def _telling_columns(table: Table, group: Array, free: Sequence[int]) -> list[int]:
    """The fewest columns of labels that tell the rows of each group apart, as far as any do."""
    largest = np.bincount(group).max()
    keys = {}
    for at in free:
        codes, distinct = pd.factorize(column_keys(table, at))
        # A code such as 0, 1, 2 has few values, unlike a measurement, which also differs from row to row.
        is_code = len(distinct) <= largest + 1 and len(distinct) < len(codes)
        if is_code or not all(has_numbers(np.array([text])) for text in distinct if text not in ("", "na")):
            keys[at] = codes
    chosen = []
    while keys and _repeats(group):
        refined = {at: _groups([group, codes]) for at, codes in keys.items()}
        best = min(keys, key=lambda at: (_repeats(refined[at]), keys[at].max()))
        if _repeats(refined[best]) == _repeats(group):
            break
        chosen.append(best)
        group = refined[best]
    return chosen
