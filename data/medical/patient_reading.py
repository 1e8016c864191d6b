"""How to read a table of patients: what the user says, and what a case remembers of its first file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from epistock.data.tabular.days import day_headers
from epistock.data.tabular.faults import notice, quoted
from epistock.data.tabular.labels import label_key, name_key
from epistock.data.tabular.selection import Condition, as_conditions, as_period
from epistock.data.tabular.tables import Table
from epistock.model.errors import InputError, check_number

STORED = ("column", "where", "stay", "sheet")
"""The settings in which a case keeps its reading. The first two have a row for each flag."""

_LONGEST_STAY = 1000
_HUB_VALUES = ("value", "observation")
"""A hub's forecasts and its observations count the same thing under these two headers."""


@dataclass(frozen=True)
class PatientReading:
    """The flags --column, --where, --stay, --sheet and --period."""

    column: Mapping[str, str] = field(default_factory=dict)
    where: tuple[Condition, ...] = ()
    stay: float | None = None
    sheet: str | None = None
    period: tuple[str, str] | None = None

    @classmethod
    def of(
        cls, column: Any = None, where: Any = None, stay: Any = None, sheet: Any = None, period: Any = None
    ) -> "PatientReading":
        """Check the keywords as a user gives them."""
        if not isinstance(column, Mapping | None):
            raise InputError("column must be a dict from role to header, such as {'hospital': 'region'}.")
        return cls(
            {str(role).strip(): str(header) for role, header in (column or {}).items()},
            as_conditions(where),
            None if stay is None else check_number("stay", stay, 0, _LONGEST_STAY, above=True),
            None if sheet is None else str(sheet),
            as_period(period),
        )

    @classmethod
    def stored_in(cls, settings: Mapping[str, Any]) -> "PatientReading":
        """The reading that a case's settings hold."""
        column = {}
        for text in settings.get("column", ()):
            role, equals, header = text.partition("=")
            if not equals:
                raise InputError(f"column takes ROLE=NAME, such as hospital=region, not {quoted(text)}.")
            column[role] = header.strip()
        return cls.of(column, settings.get("where"), settings.get("stay"), settings.get("sheet"))

    def settings(self) -> dict[str, Any]:
        """What a case stores. The period is left out, since later files have later days."""
        column = tuple(f"{role}={header}" for role, header in self.column.items())
        values = (column, tuple(map(str, self.where)), self.stay, self.sheet)
        return {name: value for name, value in zip(STORED, values, strict=True) if value}

    def fitted_to(self, table: Table) -> dict[str, str] | None:
        """The headers by role, if the table has the layout that this reading was made for."""
        keys = list(map(label_key, table.header))
        column = dict(self.column)
        if column.get("patients") in _HUB_VALUES and name_key(column.get("day", "")).startswith("target"):
            column["patients"] = next((name for name in _HUB_VALUES if name in keys), "value")
        names = [*column.values(), *(condition.column for condition in self.where)]
        has_days = "day" in column or not column or day_headers(table.header)
        return column if has_days and all(label_key(name) in keys for name in names) else None

    def completed_by(self, stored: "PatientReading", table: Table) -> "PatientReading":
        """This reading, with the `stored` one filling in what it leaves open if the table has that layout."""
        column = stored.fitted_to(table)
        given = {role.partition(":")[0] for role in self.column}
        if column is None:
            if stored.stay and self.stay is None:
                notice(
                    f"{table.source} has other columns than the case's settings, so their stay is not used."
                )
            return self
        counts = {label_key(name) for role, name in column.items() if role.startswith("patients")}
        counts_the_same = all(
            label_key(name) in counts for role, name in self.column.items() if role.startswith("patients")
        )
        taken = set(map(label_key, self.column.values()))
        column = {
            role: name
            for role, name in column.items()
            if role.partition(":")[0] not in given and label_key(name) not in taken
        }
        filtered = {label_key(condition.column) for condition in self.where}
        where = tuple(condition for condition in stored.where if label_key(condition.column) not in filtered)
        stay = stored.stay if self.stay is None and counts_the_same else None
        if flags := [condition.flag for condition in where] + ([f"--stay {stay:g}"] if stay else []):
            notice(f"{table.source} is read with {' '.join(flags)}, as the case's settings say.")
        return PatientReading(
            {**column, **self.column}, where + self.where, stay or self.stay, self.sheet, self.period
        )
