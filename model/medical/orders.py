"""Orders that have been placed and have not arrived, one by one."""

from dataclasses import dataclass

import numpy as np

from epistock.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Orders:
    """Each array has an entry for each order."""

    place: Array
    """Its position among the hospitals and then the warehouses."""
    supply: Array
    due: Array
    """The days from today to its arrival. An overdue order has a negative number."""
    units: Array

    @classmethod
    def none(cls) -> "Orders":
        """No orders."""
        return cls.of(np.zeros((0, 0, 0)))

    @classmethod
    def of(cls, on_order: Array) -> "Orders":
        """From hospital x supply x the days until they arrive."""
        place, supply, due = np.nonzero(on_order)
        return cls(place, supply, due, on_order[place, supply, due])

    @classmethod
    def placed(cls, ordered: Array, lead: Array) -> "Orders":
        """From today's orders as hospital x supply, and each supply's lead time."""
        place, supply = np.nonzero(ordered)
        return cls(place, supply, lead[supply], ordered[place, supply])

    def __len__(self) -> int:
        return len(self.units)

    def __add__(self, other: "Orders") -> "Orders":
        return Orders(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def select(self, which: Array) -> "Orders":
        """Some of them, chosen by a mask or by position."""
        return Orders(*(values[which] for values in vars(self).values()))

    def totals(self, shape: tuple[int, ...]) -> Array:
        """The units on order, as place x supply."""
        totals = np.zeros(shape)
        np.add.at(totals, (self.place, self.supply), self.units)
        return totals

    def by_day(self, shape: tuple[int, ...], days: int) -> Array:
        """The orders that are due within this many days from today on, as place x supply x day."""
        kept = self.select((self.due >= 0) & (self.due < days))
        totals = np.zeros((*shape, days))
        np.add.at(totals, (kept.place, kept.supply, kept.due), kept.units)
        return totals
