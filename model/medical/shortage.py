"""The shortage rules (1) and (31): how deliveries count against demand."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import sub
from typing import Any

import numpy as np

from epistock.model.arrays import Array


@dataclass(frozen=True)
class ShortageRule:
    """The shortage M is need minus cover. A rule says which of the two add up over the days."""

    demand_accumulates: bool
    deliveries_accumulate: bool

    def shortages(self, demands: Sequence[Any], deliveries: Sequence[Any]) -> Iterable[Any]:
        """M on each day, from Pyomo expressions for one hospital's daily demands and deliveries."""
        if self.demand_accumulates:
            return accumulate(map(sub, demands, deliveries))
        return map(sub, demands, accumulate(deliveries) if self.deliveries_accumulate else deliveries)

    def need(self, demand: Array, axis: int = -1) -> Array:
        """The shortage if nothing were delivered. `axis` runs over the days."""
        return np.cumsum(demand, axis) if self.demand_accumulates else demand

    def stock_for(self, demand: Array) -> Array:
        """The least stock that meets the demand on all days, which are the last axis."""
        return np.asarray(
            self.need(demand).max(axis=-1) if self.deliveries_accumulate else demand.sum(axis=-1)
        )

    def cover(self, delivered: Array, axis: int = -1) -> Array:
        """What counts against each day's need. `axis` runs over the days."""
        return np.cumsum(delivered, axis) if self.deliveries_accumulate else delivered


RULES = {
    "consumable": ShortageRule(demand_accumulates=False, deliveries_accumulate=False),
    "storable": ShortageRule(demand_accumulates=False, deliveries_accumulate=False),  # served from a shelf
    "reusable": ShortageRule(demand_accumulates=False, deliveries_accumulate=True),
    "backlog": ShortageRule(demand_accumulates=True, deliveries_accumulate=True),
}
