"""A plan with its recourse, and the tables that show them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epistock.model.arrays import Array


class Packed:
    """A table without its zeros. Packing it takes a tenth of the time that a sparse matrix would."""

    def __init__(self, table: Array) -> None:
        is_kept = table.T != 0
        self._shape = is_kept.shape
        self._bits = np.packbits(is_kept)
        self._values = table.T[is_kept]

    def __getitem__(self, rows: slice) -> Array:
        table = np.zeros(self._shape)
        table[np.unpackbits(self._bits, count=table.size).view(bool).reshape(table.shape)] = self._values
        return table.T[rows]


class Tile(NamedTuple):
    """Some columns in some scenarios, which ascend."""

    scenarios: Array
    columns: Array
    values: Array | Packed


@dataclass(frozen=True, eq=False)
class RecourseTable:
    """The table scenario x column, kept in the tiles in which it was found. What no tile covers is zero."""

    shape: tuple[int, int]
    tiles: Sequence[Tile]

    def take(self, columns: Array | None = None, scenarios: slice = slice(None)) -> Array:
        """Some columns in consecutive scenarios, by default all."""
        count, width = self.shape
        columns = np.arange(width) if columns is None else columns
        start, stop, _ = scenarios.indices(count)
        table = np.zeros((stop - start, len(columns)))
        place = np.full(width, -1)
        place[columns] = np.arange(len(columns))
        for tile in self.tiles:
            rows = slice(*np.searchsorted(tile.scenarios, [start, stop]))
            if rows.start < rows.stop and len(wanted := np.flatnonzero(place[tile.columns] >= 0)):
                values = tile.values[rows]
                if len(values) == len(table) and np.array_equal(tile.columns, columns):
                    return values
                table[tile.scenarios[rows, None] - start, place[tile.columns[wanted]]] = values[:, wanted]
        return table


@dataclass(frozen=True, eq=False)
class Solution:
    """A solution of any two-stage problem. The medical model's adds tables of hospitals and supplies."""

    first_stage: pd.Series
    recourse: RecourseTable
    scenario_names: Sequence[str]
    recourse_names: Array
    multipliers: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    """The multiplier of each expected row, by name. It is inf for a row that the plan cannot meet."""

    @cached_property
    def second_stage(self) -> pd.DataFrame:
        """scenario x variable."""
        return pd.DataFrame(
            self.recourse.take(), pd.Index(self.scenario_names, name="scenario"), self.recourse_names
        )

    def plan_tables(self) -> dict[str, pd.DataFrame]:
        """The first stage as it is saved, by the name of its file."""
        return {"first_stage": self.first_stage.to_frame()}

    def recourse_tables(self) -> dict[str, pd.DataFrame]:
        """The second stage as it is saved, by the name of its file."""
        return {"second_stage": self.second_stage}

    def json_items(self) -> dict[str, Any]:
        """The plan as `--json` prints it."""
        return {"storage": None, "first_stage": self.first_stage.to_dict()}

    def summary_tables(self, costs: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The tables of the printed summary, as text and by heading, given that of the `costs`."""
        plan = self.first_stage.rename_axis(None).map("{:z,.8g}".format).to_frame()
        return {"First stage": plan, "Expected objective": costs}

    @property
    def notes(self) -> list[str]:
        """Sentences on the expected rows that the plan cannot meet."""
        missed = (name for name, multiplier in self.multipliers.items() if multiplier == np.inf)
        return [f"This plan cannot meet {name}, and comes as near as it can." for name in missed]

    @property
    def smoothing_cost(self) -> float:
        """By how much smoothing raises the objective."""
        return 0.0
