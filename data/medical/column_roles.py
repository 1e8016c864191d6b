"""Tell which columns of a published table hold the hospital, the day and the patients."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epistock.data.tabular.days import is_day
from epistock.data.tabular.faults import listed
from epistock.data.tabular.labels import AXIS_NAMES, cell_text, label_key, match_labels, name_key
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.tables import Table, has_numbers
from epistock.model.errors import InputError, unknown

ROLES = ("hospital", "day", "class", "patients")
_HEADERS = {
    "day": ("target_end_date", "date", "day", "days", "week"),
    "hospital": (
        "hospital",
        "hospitals",
        "hospital_id",
        "hospital_name",
        "facility",
        "site",
        "location",
        "region",
    ),
    "class": tuple(sorted(AXIS_NAMES["class"])),
    "patients": ("patients", "value", "observation", "census", "admissions", "count"),
}
"""The headers that tell a role, best first."""
_CLASS_HEADER = re.compile(r"(?:census|patients)_(.+)")


@dataclass(frozen=True)
class Roles:
    """Positions of columns in a table."""

    hospital: int | None
    """None if the table is about one hospital."""
    day: int | None
    """None if the days run along the header."""
    patient_class: int | None
    values: dict[str, int]
    """The columns of patients, by class or by day. A single column has the key ""."""


def find_roles(table: Table, column: Mapping[str, str]) -> Roles:
    """Take each role from `column`, else from the headers, else from the only column that fits it."""
    given = {role.strip(): _position(table, role.strip(), str(name)) for role, name in column.items()}
    if len(set(given.values())) < len(given) or ("patients" in given and any(":" in role for role in given)):
        raise InputError("Give each --column a column of its own, and either patients or patients:CLASS.")
    keys = list(map(name_key, table.header))
    for role, headers in _HEADERS.items():
        named = [keys.index(key) for key in headers if key in keys and keys.index(key) not in given.values()]
        if named and not any(each.partition(":")[0] == role for each in given):
            given[role] = named[0]
    values = {role[9:].strip(): at for role, at in given.items() if role.startswith("patients")}
    free = [at for at in range(len(keys)) if at not in given.values()]
    distinct = {
        at: np.unique([label_key(cell_text(cell)) for cell in pd.unique(table.cells[:, at])]) for at in free
    }

    day = given.get("day")
    by_day = {table.header[at]: at for at in free if is_day(table.header[at])}
    if day is None and (values or len(by_day) < 2):
        day = _only(
            table, "day", [at for at in free if 2 * sum(map(_is_date, distinct[at])) > len(distinct[at])]
        )
    elif day is None:
        values = by_day
    hospital = given.get("hospital")
    free = [at for at in free if at != day and len(distinct[at]) > 1]
    names = [at for at in free if not has_numbers(distinct[at]) and not any(map(_is_date, distinct[at]))]
    labels = [at for at in (day, given.get("class")) if at is not None]
    repeated = pd.DataFrame(table.cells[:, labels]).duplicated().mean() if labels else len(table.cells) > 1
    # With several hospitals at least half of the rows repeat a day. A few repeats are duplicates, reported later.
    if hospital is None and repeated > (0 if names else 1 / 3):
        hospital = _only(table, "hospital", names)
    values = values or {found[1]: at for at in free if (found := _CLASS_HEADER.fullmatch(keys[at]))}
    values = values or _varying_numbers(table, [at for at in free if at not in names], hospital)
    if "class" in given and day is not None and list(values) != [""]:
        raise InputError(f"{table.source} has a column of classes, so give one --column patients=NAME.")
    return Roles(hospital, day, given.get("class"), values)


def _position(table: Table, role: str, name: str) -> int:
    if role not in ROLES and not re.fullmatch(r"patients:.+", role):
        raise unknown("role of a column,", role, [*ROLES, "patients:CLASS"])
    (found,) = match_labels([name], table.header)
    if found < 0:
        raise table.error(unknown("column", name, table.header))
    return found


def _is_date(text: str) -> bool:
    return bool(re.search(r"\d\W+\w+\W+\d|^20\d{6}$|^\d{4}-?w|年", text)) and is_day(text)


def _only(table: Table, role: str, candidates: list[int]) -> int:
    if len(candidates) == 1:
        return candidates[0]
    names = [table.header[at] for at in candidates] or table.header
    classes = ", or --column patients:CLASS=NAME for each class" * (role == "patients")
    raise table.error(
        f"the headers do not tell which column holds the {role}. "
        f"Give --column {role}=NAME{classes}. It may be one of {listed(names)}."
    )


def _varying_numbers(table: Table, columns: list[int], hospital: int | None) -> dict[str, int]:
    """The one column of numbers that changes over time. If several add up to another, they are classes."""
    frame = pd.DataFrame({at: read_numbers(table.silenced(), at) for at in columns})
    places = np.zeros(len(table.cells)) if hospital is None else table.cells[:, hospital]
    columns = [at for at in columns if frame[at].groupby(places).nunique().max() > 1]
    numbers = frame[columns].dropna()
    for total in columns if len(columns) > 2 and len(numbers) else ():
        # A few rows may be wrong. They are reported when the numbers are read.
        if np.isclose(numbers.sum(axis=1), 2 * numbers[total]).mean() > 0.99:
            return {table.header[at]: at for at in columns if at != total}
    return {"": _only(table, "patients", columns)}
