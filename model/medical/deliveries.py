"""The second stage as arrays."""

from dataclasses import dataclass

from epistock.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Deliveries:
    """The second stage. Each array is scenario x hospital x supply x day."""

    purchased: Array
    """y_ijt."""
    donated: Array
    """z_ijt."""
    from_stock: Array
    """s_ijt."""
    from_warehouse: Array | None = None
    """The sum of r_wijt over the warehouses, if the case has any."""

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """y, z and all that is drawn from stock: s, and what warehouses ship."""
        drawn = self.from_stock if self.from_warehouse is None else self.from_stock + self.from_warehouse
        return self.purchased, self.donated, drawn
