"""A table of stock, hospitals and then warehouses by supply, as a first stage of the model."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance


def first_stage_of(case: Instance, storage: Array) -> Array:
    """The stock, which warehouses are open, and the numbers of packs. A warehouse that holds anything is open."""
    is_packed = case.pack_size > 0
    packs = np.round(storage[:, is_packed] / case.pack_size[is_packed])
    return np.concatenate([storage.ravel(), storage[len(case.hospitals) :].any(axis=1), packs.ravel()])


def check_storage(case: Instance, storage: Array, budget: float | None = None) -> None:
    """Refuse a plan that breaks a limit of the first stage by more than rounding."""

    def exceeds(amount: Array | float, limit: Array | float) -> Array:
        return np.asarray(amount > limit * (1 + 1e-6) + 1e-9)

    own, pooled = np.split(storage, [len(case.hospitals)])
    room = np.maximum(case.capacities - case.stock_on_hand, 0)
    faults = [
        f"{case.hospitals[i]} stores {own[i, j]:,.10g} of {case.supplies[j]}"
        + f" beside its {case.stock_on_hand[i, j]:,.10g} on hand" * bool(case.stock_on_hand[i, j])
        + f", above its capacity of {case.capacities[i, j]:,.10g}."
        for i, j in np.argwhere(exceeds(own, room))
    ]
    totals, volumes = storage.sum(axis=0), pooled @ case.volume
    faults += [
        f"The hospitals{' and warehouses' * bool(case.warehouses)} store {totals[j]:,.10g} of {case.supplies[j]}, "
        f"above its storage_limit of {case.storage_limit[j]:,.10g}."
        for j in np.flatnonzero(exceeds(totals, case.storage_limit))
    ]
    faults += [
        f"{case.warehouses[w]} holds a volume of {volumes[w]:,.10g}, "
        f"above its capacity of {case.warehouse_capacities[w]:,.10g}."
        for w in np.flatnonzero(exceeds(volumes, case.warehouse_capacities))
    ]
    packs = storage / np.where(case.pack_size > 0, case.pack_size, np.inf)
    faults += [
        f"{case.places[i]} stores {storage[i, j]:,.10g} of {case.supplies[j]}, "
        f"which is not a whole number of packs of {case.pack_size[j]:,.10g}."
        for i, j in np.argwhere(np.abs(packs - packs.round()) > 1e-6 + 1e-9 * packs)
    ]
    spent = np.vdot(case.reserve_prices, own) + np.vdot(case.warehouse_prices, pooled)
    spent += case.opening_costs @ pooled.any(axis=1)
    if budget is not None and exceeds(spent, budget):
        faults.append(f"It costs {spent:,.10g}, above the budget of {budget:,.10g}.")
    if faults:
        raise InputError(
            "\n".join(["The plan is not feasible. Lower the amounts or raise the limits.", *faults])
        )


def most_useful_stock(case: Instance, peak_need: Array, budget: float | None) -> Array:
    """The most that an optimal plan needs in each warehouse: warehouse x supply.

    That is `peak_need`, the most that its hospitals could use, in whole packs and as far as the limits allow.
    """
    pack = np.where(case.pack_size > 0, case.pack_size, 1)
    most = np.minimum(np.ceil(peak_need / pack) * pack, case.storage_limit)
    with np.errstate(divide="ignore", invalid="ignore"):
        most = np.fmin(most, case.warehouse_capacities[:, None] / case.volume)
        money = np.maximum((np.inf if budget is None else budget) - case.opening_costs, 0)
        most = np.fmin(most, money[:, None] / case.warehouse_prices)
    for w, j in np.argwhere(np.isinf(most)):
        raise InputError(
            f"Nothing limits the {case.supplies[j]} in the warehouse {case.warehouses[w]}, and in a changed model "
            "no limit can be derived from the demand. Give it a finite capacity, and the supply a volume."
        )
    return most
