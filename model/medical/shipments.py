"""Days for the warehouses' shipments, of which the model knows only each route's total."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from epistock.model.arrays import Array, nonzero_rows
from epistock.model.medical.instance import Instance

_ROUNDING = 1e-12
"""A part below this share of a running total comes from subtracting two such totals."""


@dataclass(frozen=True, eq=False)
class Shipments:
    """A hospital uses up its own stock first, and then draws on its warehouses, the nearest first."""

    case: Instance
    totals: Array
    """The variable `from_warehouse`: scenario x warehouse x hospital x supply."""
    drawn: Array
    """The variable `from_stock`: scenario x hospital x supply x day."""
    own: Array
    """What each hospital could draw without any shipment: scenario x hospital x supply."""

    @cached_property
    def received(self) -> Array:
        """The part of `drawn` that comes from the warehouses."""
        own = np.maximum(self.drawn.sum(axis=3) - self.totals.sum(axis=1), self.own)
        return _share_between(self.drawn, own, np.inf)

    @property
    def needed(self) -> Array:
        """`totals` without what is never drawn. Where shipping is free, a solver may send that too."""
        lacking = np.clip(self.drawn.sum(axis=3) - self.own, 0, self.totals.sum(axis=1))
        return np.clip(lacking[:, None] - self._before, 0, self.totals)

    def table(self, scenario_names: Sequence[str]) -> pd.DataFrame:
        """One row for each scenario, warehouse, hospital, supply and day on which something is shipped."""
        axes = self.case.axes("hospital", "supply", "day")
        parts = []
        for w, name in enumerate(self.case.warehouses):
            start = self._before[:, w]
            amounts = _share_between(self.received, start, start + self.totals[:, w])
            parts.append(nonzero_rows(amounts[:, None], scenario=scenario_names, warehouse=[name], **axes))
        rows = pd.concat(parts, ignore_index=True)
        order = np.argsort(pd.Index(scenario_names).get_indexer(rows["scenario"]), kind="stable")
        return rows.iloc[order].reset_index(drop=True)

    @cached_property
    def _before(self) -> Array:
        """What a hospital has received from nearer warehouses when each one's turn begins."""
        rank = self.case.warehouse_distances.argsort(axis=0, kind="stable").argsort(axis=0)
        return np.asarray(np.einsum("wvi,kvij->kwij", rank[:, None] > rank, self.totals, optimize=True))


def _share_between(daily: Array, start: Array, end: Array | float) -> Array:
    """The part of each day's amount that lies between `start` and `end` of the running total."""
    after = daily.cumsum(axis=-1)
    share = np.minimum(after, np.asarray(end)[..., None]) - np.maximum(after - daily, start[..., None])
    return np.where(share <= _ROUNDING * after, 0, np.minimum(share, daily))
