"""Plans and deliveries, and what makes them feasible: the constraints (4) to (10)."""

from dataclasses import dataclass

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance


@dataclass(frozen=True, eq=False)
class Deliveries:
    """The second stage. Each array is scenario x hospital x supply x day."""

    purchased: Array
    """y_ijt."""
    donated: Array
    """z_ijt."""
    from_stock: Array
    """s_ijt."""

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """y, z and s."""
        return self.purchased, self.donated, self.from_stock


def shrink_to(amounts: Array, limit: Array, axis: int) -> Array:
    """Non-negative `amounts`, scaled down wherever their sum over `axis` exceeds `limit`."""
    amounts = np.maximum(amounts, 0)
    total = amounts.sum(axis)
    factor = np.divide(limit, total, out=np.ones_like(total), where=total > limit)
    amounts *= np.expand_dims(factor, axis)
    return amounts


def feasible_storage(instance: Instance, storage: Array) -> Array:
    """`storage` (hospital x supply), cut back to meet (4), (5) and (9)."""
    return shrink_to(np.minimum(storage, instance.capacities), instance.storage_limit, axis=0)


def feasible_deliveries(instance: Instance, storage: Array, deliveries: Deliveries) -> Deliveries:
    """`deliveries`, cut back to meet (6), (7), (8) and (10)."""
    return Deliveries(
        shrink_to(deliveries.purchased, instance.purchase_limits, axis=1),
        shrink_to(deliveries.donated, instance.donation_limits, axis=1),
        shrink_to(deliveries.from_stock, storage, axis=3),
    )


def check_storage(instance: Instance, storage: Array) -> None:
    """Refuse a plan that breaks (4) or (5) by more than rounding."""
    faults = [
        f"{instance.hospitals[i]} stores {storage[i, j]:,.10g} of {instance.supplies[j]}, "
        f"above its capacity of {instance.capacities[i, j]:,.10g}."
        for i, j in np.argwhere(storage > instance.capacities * (1 + 1e-6) + 1e-9)
    ]
    totals = storage.sum(axis=0)
    faults += [
        f"The hospitals store {totals[j]:,.10g} of {instance.supplies[j]}, "
        f"above its storage_limit of {instance.storage_limit[j]:,.10g}."
        for j in np.flatnonzero(totals > instance.storage_limit * (1 + 1e-6) + 1e-9)
    ]
    if faults:
        raise InputError(
            "\n".join(["The plan is not feasible. Lower the amounts or raise the limits.", *faults])
        )
