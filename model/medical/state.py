"""A morning's stock, and the one rule by which a day's movements lead to the next morning."""

from dataclasses import dataclass, replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance


@dataclass(frozen=True, eq=False)
class Movements:
    """What happens on one day. Each is hospital x supply unless it says otherwise."""

    stock_change: Array
    """What joins each stock less what leaves it: hospital or warehouse x supply."""
    delivered: Array
    """What reaches each hospital less what it passes on, without the orders that arrive."""
    demand: Array
    used: Array
    """What is taken from the shelf of a storable supply."""
    ordered: Array | float = 0.0
    """It arrives after the supply's lead time."""


@dataclass(frozen=True, eq=False)
class State:
    """What there is on one morning, before the day's deliveries and use."""

    stock: Array
    """What has not been drawn yet: hospital or warehouse x supply."""
    shelf: Array
    """Hospital x supply: a storable supply's shelf, and all delivered units of a reusable one, in use or idle."""
    backlog: Array
    """Hospital x supply: the demand that still waits, negative for a surplus. Only a backlog supply has any."""
    on_order: Array
    """Hospital x supply x the days until it arrives, of which 0 is today."""

    @classmethod
    def before(cls, case: Instance) -> "State":
        """The state before the epidemic, in which there is only the stock on hand."""
        stock = np.vstack([case.stock_on_hand, case.warehouse_stock_on_hand])
        by_hospital = case.shape[:2]
        return cls(stock, np.zeros(by_hospital), np.zeros(by_hospital), np.zeros((*by_hospital, 0)))

    @property
    def is_empty(self) -> bool:
        """Whether nothing is there, owed or on its way."""
        return not any(table.any() for table in (self.stock, self.shelf, self.backlog, self.on_order))

    def warehouses_in_use(self, case: Instance) -> Array:
        """Whether each warehouse holds anything. One that does is open."""
        return np.asarray(self.stock[len(case.hospitals) :].any(axis=1))

    def warehouse_room(self, case: Instance) -> Array:
        """The volume that each warehouse has room for, beside what it holds."""
        return np.maximum(case.warehouse_capacities - self.stock[len(case.hospitals) :] @ case.volume, 0)

    def with_stock(self, bought: Array) -> "State":
        """The state once a plan's stock (hospital or warehouse x supply) has been added."""
        return replace(self, stock=self.stock + bought)

    def certain_deliveries(self, days: int) -> Array:
        """What each hospital gets whatever is decided: hospital x supply x day. The shelf counts for today."""
        deliveries = _lengthened(self.on_order, days)[..., :days]
        deliveries[..., 0] += self.shelf
        return deliveries

    def within_reach(self, case: Instance, delivered: Array, ordered: Array | float) -> Array:
        """What each hospital can use or pass on today: its shelf, what is `delivered`, and the orders that arrive."""
        return np.asarray(self.certain_deliveries(1)[..., 0] + delivered + ordered * (case.lead_periods == 0))

    def shortage(self, case: Instance, movements: Movements) -> Array:
        """What is lacking today: hospital x supply. Under a backlog it is all that still waits."""
        is_stored = np.array([rule.is_stored for rule in case.rules])
        there = self.within_reach(case, movements.delivered, movements.ordered)
        return np.maximum(self.backlog + movements.demand - np.where(is_stored, movements.used, there), 0)

    def after(self, case: Instance, movements: Movements) -> "State":
        """The next morning. The rule is linear, so expected movements lead to the expected state."""
        lead = case.lead_periods
        on_order = _lengthened(self.on_order, lead.max() + 1)
        on_order[:, np.arange(len(lead)), lead] += movements.ordered
        delivered = movements.delivered + on_order[..., 0]

        is_stored = np.array([rule.is_stored for rule in case.rules])
        is_reused = np.array([rule.is_reused for rule in case.rules])
        waits = np.array([rule.demand_accumulates for rule in case.rules])
        shelf = self.shelf + delivered - np.where(is_stored, movements.used, 0)
        return State(
            stock=self.stock + movements.stock_change,
            shelf=np.where(is_stored | is_reused, shelf, 0),
            backlog=np.where(waits, self.backlog + movements.demand - delivered, 0),
            on_order=on_order[..., 1:],
        )


def _lengthened(on_order: Array, days: int) -> Array:
    """A copy that reaches at least this many days ahead."""
    return np.pad(on_order, ((0, 0), (0, 0), (0, max(days - on_order.shape[2], 0))))
