"""Tell which columns of a published table hold the hospital, the day and the patients."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epistock.data.tabular.days import day_headers, is_day
from epistock.data.tabular.faults import listed
from epistock.data.tabular.labels import AXIS_NAMES, cell_text, label_key, name_key
from epistock.data.tabular.numerals import read_numbers
from epistock.data.tabular.repeats import VERSION_HEADER
from epistock.data.tabular.selection import named_column
from epistock.data.tabular.tables import Table, has_numbers
from epistock.data.tabular.weeks import WEEK_HEADER, YEAR_HEADER
from epistock.model.errors import InputError, unknown

ROLES = ("hospital", "day", "class", "patients")
_HEADERS = {
    "day": ("target_end_date", "target_date", "date", "day", "days", "week", "horizon", "horizon_days"),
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
MEASURE_HEADER = re.compile(r"(target|indicator|metric|measure|variable|signal|outcome)(_name|_variable)?")
"""The header of a column that says what its row counts."""
_STRATUM_HEADER = re.compile(
    r"sexe?|gender|age(_?(group|band|class))?|(model|scenario)(_id|_name)?|statistic"
)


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

    @property
    def labels(self) -> list[int]:
        """The columns that say which hospital, day and class a row is about."""
        return [at for at in (self.hospital, self.day, self.patient_class) if at is not None]

    @property
    def columns(self) -> set[int]:
        """All columns that are read."""
        return {*self.labels, *self.values.values()}

    def headers(self, table: Table) -> dict[str, str]:
        """The roles as --column would give them."""
        columns = {"hospital": self.hospital, "day": self.day, "class": self.patient_class}
        if self.day is not None:
            columns |= {f"patients:{name}" if name else "patients": at for name, at in self.values.items()}
        return {role: table.header[at] for role, at in columns.items() if at is not None and table.header[at]}


def find_roles(table: Table, column: Mapping[str, str], filtered: Collection[int] = ()) -> Roles:
    """Take each role from `column`, else from the headers, else from the only column that fits it.

    The rows have been chosen by the columns in `filtered`, so one of them may name the only hospital.
    """
    keys = list(map(name_key, table.header))
    given = _named_roles(table, column)
    values = {role[9:].strip(): at for role, at in given.items() if role.startswith("patients")}
    free = [at for at in range(len(keys)) if at not in given.values()]
    distinct = {
        at: np.unique([label_key(cell_text(cell)) for cell in pd.unique(table.cells[:, at])]) for at in free
    }
    dates = [at for at in free if 2 * sum(map(_is_date, distinct[at])) > len(distinct[at])]

    day = given.get("day")
    by_day = [at for at in day_headers(table.header) if at in free]
    # Beside a column of changing dates, headers such as level_1 and level_2 are no days.
    is_long = any(len(distinct[at]) > 1 for at in dates) and not any(
        _is_date(table.header[at]) for at in by_day
    )
    if day is None and (values or len(by_day) < 2 or is_long):
        days = [at for at in dates if not VERSION_HEADER.fullmatch(keys[at])]
        weeks = [at for at in free if WEEK_HEADER.fullmatch(keys[at])]
        day = _only(table, "day", days or weeks or dates)
    elif day is None:
        values = {table.header[at]: at for at in by_day}

    others = (MEASURE_HEADER, _STRATUM_HEADER, VERSION_HEADER, YEAR_HEADER, WEEK_HEADER)
    strata = [at for at in free if at != day and any(other.fullmatch(keys[at]) for other in others)]
    free = [at for at in free if at != day and at not in strata]
    names = [at for at in free if not has_numbers(distinct[at]) and not any(map(_is_date, distinct[at]))]
    hospital = given.get("hospital")
    if hospital is None:
        labels = [at for at in (day, given.get("class"), *strata) if at is not None]
        hospital = _hospital(table, labels, [at for at in names if len(distinct[at]) > 1])
    if hospital is None and len(picked := [at for at in names if at in filtered]) == 1:
        hospital = picked[0]
    free = [at for at in free if len(distinct[at]) > 1]
    values = values or {found[1]: at for at in free if (found := _CLASS_HEADER.fullmatch(keys[at]))}
    values = values or _varying_numbers(table, [at for at in free if at not in names and keys[at]], hospital)
    if "class" in given and day is not None and list(values) != [""]:
        raise InputError(f"{table.source} has a column of classes, so give one --column patients=NAME.")
    return Roles(hospital, day, given.get("class"), values)


def _named_roles(table: Table, column: Mapping[str, str]) -> dict[str, int]:
    """The columns whose role the user or their header gives."""
    for role in column:
        if role not in ROLES and not re.fullmatch(r"patients:.+", role):
            raise unknown("role of a column,", role, [*ROLES, "patients:CLASS"])
    given = {role: named_column(table, name) for role, name in column.items()}
    if len(set(given.values())) < len(given) or ("patients" in given and any(":" in role for role in given)):
        raise InputError("Give each --column a column of its own, and either patients or patients:CLASS.")
    keys = list(map(name_key, table.header))
    for role, headers in _HEADERS.items():
        named = [keys.index(key) for key in headers if key in keys and keys.index(key) not in given.values()]
        if named and not any(each.partition(":")[0] == role for each in given):
            given[role] = named[0]
    return given


def _hospital(table: Table, labels: list[int], names: list[int]) -> int | None:
    """The column of `names` that tells apart the rows with the same `labels`. None if there is one hospital."""
    repeated = pd.DataFrame(table.cells[:, labels]).duplicated().mean() if labels else len(table.cells) > 1
    # With several hospitals at least half of the rows repeat a day. A few repeats are duplicates, reported later.
    return _only(table, "hospital", names) if repeated > (0 if names else 1 / 3) else None


def _is_date(text: str) -> bool:
    return bool(re.search(r"\d\W+\w+\W+\d|^20\d{6}$|^\d{4}-?w|年", text)) and is_day(text)


def _only(table: Table, role: str, candidates: list[int]) -> int:
    if len(candidates) == 1:
        return candidates[0]
    names = [table.header[at] for at in candidates] or table.header
    classes = ", or --column patients:CLASS=NAME for each class" if role == "patients" else ""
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
