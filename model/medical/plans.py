"""A table of stock, hospitals and then warehouses by supply, as a first stage of the model."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance
from epistock.model.medical.state import State
from epistock.model.two_stage.layout import NOWHERE, Labels

_WRITTEN = 1e-6
"""A plan that was written to a file and read again may be off by this share."""
_NEAR_ZERO = 1e-9
"""Against a limit of zero, a plan read from a file may be off by this amount."""


class Plans:
    """Converts between a table of stock and the first stage, given the `labels` of the first-stage columns."""

    def __init__(self, case: Instance, labels: Labels) -> None:
        self._case = case
        self._start = State.before(case)
        self._size = len(labels)
        own = labels.grid("storage", case.axes("hospital", "supply"))
        pooled = labels.grid("warehouse_stock", case.axes("warehouse", "supply"))
        self.stock_columns = np.vstack([own, pooled])
        """Hospital or warehouse x supply."""
        self.open_columns = labels.grid("is_open", case.axes("warehouse"))
        self._pack_columns = labels.grid("pack_count", {"place": case.places, "supply": case.supplies})
        self.other_columns = np.flatnonzero(
            ~labels.mask("storage", "warehouse_stock", "is_open", "pack_count")
        )
        """The decisions that a table of stock does not settle."""

    @property
    def has_other_decisions(self) -> bool:
        """Whether the first stage is more than a table of stock."""
        return len(self.other_columns) > 0

    def stock(self, plan: Array) -> Array:
        """What a first stage buys: hospital or warehouse x supply."""
        return np.asarray(plan[self.stock_columns])

    def is_open(self, plan: Array) -> Array:
        """Whether a first stage opens each warehouse."""
        return np.asarray(plan[self.open_columns] > 0.5)

    def first_stage(self, storage: Array) -> Array:
        """The first stage that buys this stock. A warehouse that holds anything is open."""
        case = self._case
        plan = np.zeros(self._size)
        plan[self.stock_columns] = storage
        plan[self.open_columns] = self._start.with_stock(storage).warehouses_in_use(case)
        is_packed = self._pack_columns != NOWHERE
        packs = storage / np.where(case.pack_size > 0, case.pack_size, 1)
        plan[self._pack_columns[is_packed]] = packs[is_packed].round()
        return plan


def check_storage(case: Instance, storage: Array, budget: float | None = None) -> None:
    """Refuse a plan that breaks a limit of the first stage by more than rounding."""
    own, pooled = np.split(storage, [len(case.hospitals)])
    start = State.before(case)
    faults = []

    room = np.maximum(case.capacities - case.stock_on_hand, 0)
    for i, j in np.argwhere(_exceeds(own, room)):
        beside = f" beside its {case.stock_on_hand[i, j]:,.10g} on hand" if case.stock_on_hand[i, j] else ""
        faults.append(
            f"{case.hospitals[i]} stores {own[i, j]:,.10g} of {case.supplies[j]}{beside}, "
            f"above its capacity of {case.capacities[i, j]:,.10g}."
        )

    totals = storage.sum(axis=0)
    holders = "hospitals and warehouses" if case.warehouses else "hospitals"
    for j in np.flatnonzero(_exceeds(totals, case.storage_limit)):
        faults.append(
            f"The {holders} store {totals[j]:,.10g} of {case.supplies[j]}, "
            f"above its storage_limit of {case.storage_limit[j]:,.10g}."
        )

    volumes = pooled @ case.volume
    for w in np.flatnonzero(_exceeds(volumes, start.warehouse_room(case))):
        on_hand = case.warehouse_stock_on_hand[w] @ case.volume
        beside = f" beside its {on_hand:,.10g} on hand" if on_hand else ""
        faults.append(
            f"{case.warehouses[w]} holds a volume of {volumes[w]:,.10g}{beside}, "
            f"above its capacity of {case.warehouse_capacities[w]:,.10g}."
        )

    packs = storage / np.where(case.pack_size > 0, case.pack_size, np.inf)
    for i, j in np.argwhere(np.abs(packs - packs.round()) > _WRITTEN + _NEAR_ZERO * packs):
        faults.append(
            f"{case.places[i]} stores {storage[i, j]:,.10g} of {case.supplies[j]}, "
            f"which is not a whole number of packs of {case.pack_size[j]:,.10g}."
        )

    spent = np.vdot(case.reserve_prices, own) + np.vdot(case.warehouse_prices, pooled)
    spent += case.opening_costs @ start.with_stock(storage).warehouses_in_use(case)
    if budget is not None and _exceeds(spent, budget):
        faults.append(f"It costs {spent:,.10g}, above the budget of {budget:,.10g}.")
    if faults:
        raise InputError(
            "\n".join(["The plan is not feasible. Lower the amounts or raise the limits.", *faults])
        )


def _exceeds(amount: Array | float, limit: Array | float) -> Array:
    return np.asarray(amount > limit * (1 + _WRITTEN) + _NEAR_ZERO)


def most_useful_stock(case: Instance, peak_need: Array, budget: float | None) -> Array:
    """The most that an optimal plan needs in each warehouse: warehouse x supply.

    That is `peak_need`, the most that its hospitals could use, in whole packs and as far as the limits allow.
    """
    pack = np.where(case.pack_size > 0, case.pack_size, 1)
    most = np.minimum(np.ceil(peak_need / pack) * pack, case.storage_limit)
    with np.errstate(divide="ignore", invalid="ignore"):
        most = np.fmin(most, State.before(case).warehouse_room(case)[:, None] / case.volume)
        money = np.maximum((np.inf if budget is None else budget) - case.opening_costs, 0)
        most = np.fmin(most, money[:, None] / case.warehouse_prices)
    if np.isinf(most).any():
        w, j = np.argwhere(np.isinf(most))[0]
        raise InputError(
            f"Nothing limits the {case.supplies[j]} in the warehouse {case.warehouses[w]}, and in a changed model "
            "no limit can be derived from the demand. Give it a finite capacity, and the supply a volume."
        )
    return most
