"""What the rows and columns of a matrix form stand for. Code finds them by these labels, never by position."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from epistock.model.arrays import Array

BEFORE = -1
"""The decision day of the plan, which is made before day 0."""
UNDATED = -2
"""The decision day of a column for which the model gives none."""
NOWHERE = -1
"""The position of something that is not there."""


class Family(NamedTuple):
    """The rows or columns that come from one Pyomo component."""

    name: str
    axes: tuple[str, ...] = ()
    """What each part of an index is, such as ("hospital", "supply", "day")."""
    is_added: bool = False
    """Whether a reduction made it. A user's component may have the same name."""


@dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """The family and the index of each row, or of each column."""

    families: tuple[Family, ...]
    codes: Array
    """Each item's position in `families`."""
    indices: Array
    """Each item's index, as a tuple."""
    _positions: dict[tuple[str, tuple[Any, ...]], Array] = field(default_factory=dict, init=False)

    @classmethod
    def of_family(cls, family: Family, indices: Iterable[tuple[Any, ...]] = ((),)) -> "Labels":
        """The members of one family. By default it has a single one."""
        listed = np.fromiter(indices, object)
        return cls((family,), np.zeros(len(listed), int), listed)

    @classmethod
    def blank(cls, count: int) -> "Labels":
        """Items that have only a name, as in an SMPS file."""
        return cls.of_family(Family("")).take(np.zeros(count, int))

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        """The items of all `parts`, one part after the other."""
        code_of: dict[Family, int] = {}
        codes = []
        for part in parts:
            renumbered = [code_of.setdefault(family, len(code_of)) for family in part.families]
            codes.append(np.array(renumbered, int)[part.codes])
        return cls(tuple(code_of), np.concatenate(codes), np.concatenate([part.indices for part in parts]))

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, items: Array) -> "Labels":
        """The labels of some items."""
        return Labels(self.families, self.codes[items], self.indices[items])

    def family_of(self, item: int) -> Family:
        """The family that one item belongs to."""
        family: Family = self.families[self.codes[item]]
        return family

    def mask(self, *wanted: str | Family) -> Array:
        """Whether each item belongs to one of these families. Those of the model itself go by their names."""
        is_wanted = [(each if each.is_added else each.name) in wanted for each in self.families]
        return np.asarray(np.array(is_wanted, bool)[self.codes])

    def find(self, *wanted: str | Family) -> Array:
        """The items of these families, in ascending order."""
        return np.flatnonzero(self.mask(*wanted))

    def along(self, axis: str, labels: Sequence[Any]) -> Array:
        """Each item's position among the `labels` of an axis, or NOWHERE if its index has none of them."""
        key = axis, tuple(labels)
        if key not in self._positions:
            position = {label: n for n, label in enumerate(labels)}
            found = np.full(len(self), NOWHERE)
            for code, family in enumerate(self.families):
                if axis in family.axes:
                    part = family.axes.index(axis)
                    items = np.flatnonzero(self.codes == code)
                    found[items] = [position.get(index[part], NOWHERE) for index in self.indices[items]]
            self._positions[key] = found
        return self._positions[key]

    def grid(self, name: str, axes: Mapping[str, Sequence[Any]]) -> Array:
        """The items of one family as an array over `axes`. A cell without an item holds NOWHERE."""
        items = self.find(name)
        cells = np.array([self.along(axis, labels)[items] for axis, labels in axes.items()])
        is_inside = (cells != NOWHERE).all(axis=0)
        table = np.full([len(labels) for labels in axes.values()], NOWHERE)
        table[tuple(cells[:, is_inside])] = items[is_inside]
        return table


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """The labels of a form's rows and columns, and when each column is decided."""

    rows: Labels
    columns: Labels
    days: Array
    """The day on which each column is decided, counted from 0, or else BEFORE or UNDATED."""

    @classmethod
    def undated(cls, rows: Labels, columns: Labels, plan_size: int) -> "Layout":
        """The layout of a problem that says only which columns are its plan."""
        return cls(rows, columns, np.where(np.arange(len(columns)) < plan_size, BEFORE, UNDATED))

    def restrict(self, rows: Array, columns: Array) -> "Layout":
        """The layout of some rows and columns."""
        return Layout(self.rows.take(rows), self.columns.take(columns), self.days[columns])
