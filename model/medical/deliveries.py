"""The second stage as arrays, and the messages for a user's plan that stores too much."""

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

    def __getitem__(self, scenarios: slice) -> Array:
        """scenario x column: the first columns of the matrix form's recourse."""
        return np.hstack([each[scenarios].reshape(-1, each[0].size) for each in self.arrays])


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
