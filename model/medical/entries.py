"""What reached the hospitals on one day, as a record lists it. It is a fact, so no limit applies."""

from dataclasses import dataclass, replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.decision import Decision
from epistock.model.medical.instance import Instance
from epistock.model.medical.state import Movements, State


@dataclass(frozen=True, eq=False)
class Entries:
    """One day of deliveries.csv. Each is hospital x supply, unless it says otherwise."""

    demand: Array
    purchased: Array
    """What arrives, whenever it was ordered."""
    donated: Array
    from_stock: Array
    shipped: Array
    """Warehouse x hospital x supply."""
    borrowed: Array
    lent: Array
    shortage: Array

    @classmethod
    def of(cls, case: Instance, **amounts: Array) -> "Entries":
        """A day on which nothing happens but these `amounts`."""
        nothing = dict.fromkeys(cls.__annotations__, np.zeros(case.shape[:2]))
        nothing["shipped"] = np.zeros((len(case.warehouses), *case.shape[:2]))
        return cls(**nothing | amounts)

    def __add__(self, other: "Entries") -> "Entries":
        return Entries(**{name: amounts + getattr(other, name) for name, amounts in vars(self).items()})

    @classmethod
    def decided(cls, case: Instance, decision: Decision, demand: Array, shortage: Array) -> "Entries":
        """What a checked decision delivers on its own day."""
        return cls(
            demand=demand,
            purchased=decision.ordered * (case.lead_periods == 0),
            donated=decision.donated,
            from_stock=decision.from_stock,
            shipped=decision.shipped,
            borrowed=decision.transferred.sum(axis=0),
            lent=decision.transferred.sum(axis=1),
            shortage=shortage,
        )

    @property
    def delivered(self) -> Array:
        """What reaches each hospital, less what it passes on."""
        received = self.purchased + self.donated + self.from_stock + self.shipped.sum(axis=0)
        return np.asarray(received + self.borrowed - self.lent)

    @property
    def drawn(self) -> Array:
        """What leaves each stock: hospital or warehouse x supply."""
        return np.vstack([self.from_stock, self.shipped.sum(axis=1)])

    def lacking(self, state: State) -> Array:
        """The need that these deliveries and the shelves leave open. It is negative for a surplus."""
        return np.asarray(self.demand + state.backlog - state.shelf - self.delivered)

    def with_own_stock(self, state: State, wanted: Array) -> "Entries":
        """With this much more from each hospital's own stock, as far as that lasts."""
        left = state.stock[: len(wanted)] - self.from_stock
        return replace(self, from_stock=self.from_stock + np.clip(wanted, 0, np.maximum(left, 0)))

    def with_shipments(
        self, case: Instance, state: State, wanted: Array, may_send: Array | bool = True
    ) -> "Entries":
        """With this much more from the nearest warehouses that have it, of those that `may_send`."""
        shipped = self.shipped.copy()
        left = state.stock[len(case.hospitals) :] - shipped.sum(axis=1)
        may_send = np.broadcast_to(may_send & np.isfinite(case.warehouse_distances)[..., None], shipped.shape)
        for i, j in np.argwhere(wanted > 0):
            missing = wanted[i, j]
            for w in np.argsort(case.warehouse_distances[:, i], kind="stable"):
                taken = min(missing, max(left[w, j], 0)) if may_send[w, i, j] else 0
                shipped[w, i, j] += taken
                left[w, j] -= taken
                missing -= taken
        return replace(self, shipped=shipped)

    def meeting_need(self, case: Instance, state: State, where: Array) -> "Entries":
        """With what the patients still need taken from their hospital's stock, and then from the warehouses."""
        is_reused = np.array([rule.is_reused for rule in case.rules])
        own = self.with_own_stock(state, self.lacking(state) * where)
        wanted = own.lacking(state) * where
        return own.with_shipments(case, state, np.where(is_reused, np.ceil(wanted.round(9)), wanted))

    def next_morning(self, case: Instance, state: State) -> State:
        """The state after this day, from one that has nothing on order."""
        used = np.clip(state.shelf + self.delivered, 0, np.maximum(self.demand - self.shortage, 0))
        return state.after(case, Movements(-self.drawn, self.delivered, self.demand, used))
