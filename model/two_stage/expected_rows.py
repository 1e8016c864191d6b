"""Rows that hold in expectation, and not in each scenario. They are what joins the scenarios beside the plan."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.layout import Labels


@dataclass(frozen=True, eq=False, repr=False)
class ExpectedRows:
    """The rows  E[usage . recourse] <= E[limit].  There are few of them, so they are stored densely."""

    names: Array
    labels: Labels
    usage: Array
    """row x second-stage column, the same in every scenario."""
    limit: Array
    """scenario x row."""

    def __len__(self) -> int:
        return len(self.names)

    def touching(self, columns: Array) -> Array:
        """The rows in which any of these second-stage columns appear."""
        return np.flatnonzero(self.usage[:, columns].any(axis=1))

    def restrict(self, columns: Array) -> "ExpectedRows | None":
        """The rows that are about these second-stage columns, or None if there are none."""
        rows = self.touching(columns)
        return replace(self, usage=self.usage[:, columns]).take(rows) if len(rows) else None

    def take(self, rows: Array) -> "ExpectedRows":
        """Some of the rows."""
        return ExpectedRows(self.names[rows], self.labels.take(rows), self.usage[rows], self.limit[:, rows])

    def widened(self, count: int) -> "ExpectedRows":
        """The same rows in a second stage that has `count` more columns at its end."""
        return replace(self, usage=np.pad(self.usage, ((0, 0), (0, count))))


class RowWords(NamedTuple):
    """An expected row at some usage, in a user's terms."""

    row: str
    figure: str
    shortfall: str
    """The figure beside the one that the row asks for."""


class Tariff(NamedTuple):
    """What some scenarios pay for their usage of some expected rows."""

    usage: Array
    """row x column of their second stage."""
    multipliers: Array
    """scenario x row, or one line for all scenarios."""
    cost_weight: Array
    """By scenario, or one for all: 1, or 0 where nothing counts but the usage."""

    @property
    def prices(self) -> Array:
        """The charge on each column."""
        return self.multipliers @ self.usage
