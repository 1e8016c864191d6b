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
    is_stored: bool = False
    """Whether a surplus waits on a shelf, from which later days are served."""
    counted: str = "units a {period}"
    """What a day's need counts, as the label of an axis."""

    @property
    def is_reused(self) -> bool:
        """Whether a unit that serves today serves again tomorrow."""
        return self.deliveries_accumulate and not self.demand_accumulates

    @property
    def keeps(self) -> bool:
        """Whether a surplus is still there the next day."""
        return self.deliveries_accumulate or self.is_stored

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

    def never_met(self, shortage: Array) -> Array:
        """What is lost over all days, which are the last axis. Of a backlog, that is what remains at the end."""
        return shortage[..., -1] if self.demand_accumulates else shortage.sum(axis=-1)

    def stock_against(self, shortage: Array) -> Array:
        """The further stock that would end these shortages. The days are the last axis."""
        # A unit that stays in service, or that clears a backlog, helps on all later days too.
        return np.asarray(shortage.max(axis=-1) if self.deliveries_accumulate else shortage.sum(axis=-1))

    def days_served(self, period_days: float) -> float:
        """For how many days of a period a unit counts. A reusable one serves on each of them."""
        return period_days if self.is_reused else 1


RULES = {
    "consumable": ShortageRule(demand_accumulates=False, deliveries_accumulate=False),
    "storable": ShortageRule(demand_accumulates=False, deliveries_accumulate=False, is_stored=True),
    "reusable": ShortageRule(demand_accumulates=False, deliveries_accumulate=True, counted="units in use"),
    "backlog": ShortageRule(demand_accumulates=True, deliveries_accumulate=True, counted="units so far"),
}
