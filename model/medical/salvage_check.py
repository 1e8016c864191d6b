"""The limit on a salvage value: it must not pay to get a unit only to sell it again."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance


def salvage_fault(case: Instance, supply: int, prices: Array, for_sale: Array, on_offer: Array) -> str | None:
    """What is wrong with one supply's salvage value, or None. The other tables are [scenario x] supply x day."""
    j = supply
    days = len(case.days) - case.lead_periods[j]
    transport = case.transport_prices[:, j].min()
    ways = {}
    if case.storage_limit[j] > 0:
        ways["stock at a hospital"] = case.reserve_prices[case.capacities[:, j] > 0, j]
        ways["stock in a warehouse"] = case.warehouse_prices[case.warehouse_capacities > 0, j]
    if case.rules[j].keeps:  # otherwise what is delivered cannot be left over
        ways["buy and bring"] = transport + prices[..., j, :days][for_sale[..., j, :days] > 0]
        is_unlimited = np.isinf(on_offer[..., j, :]).any()
        ways["bring as a donation, of which there is no limit"] = np.full(int(is_unlimited), transport)
    least = {way: costs.min() for way, costs in ways.items() if costs.size}
    way = min(least, key=least.__getitem__, default=None)
    if way is None or case.salvage_value[j] <= least[way]:
        return None
    return (
        f"a salvage value of {case.salvage_value[j]:g} is more than the {least[way]:g} that a unit costs to {way}, "
        f"so getting {case.supplies[j]} would be profitable in itself. Give at most {least[way]:g}."
    )
