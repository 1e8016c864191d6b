"""The optimum of a problem with packs and warehouses does not depend on the units of its supplies."""

import numpy as np
import pytest

from support import small_case, solve

GAP = 1e-6


def case_in_units(seed, is_rescaled):
    """A seeded case. Rescaled, each supply is counted in a unit of its own, and costs just the same."""
    rng = np.random.default_rng(seed)
    hospitals, supplies, days, sites = (int(n) for n in rng.integers([2, 2, 1, 2], [4, 4, 5, 4]))
    unit = 10.0 ** (rng.integers(-8, 5, supplies) * is_rescaled)

    def draw(low, high, *shape):
        return np.round(rng.uniform(low, high, shape), 2)

    return small_case(
        hospitals,
        days,
        supplies=[f"S{j}" for j in range(supplies)],
        kinds=rng.choice(["consumable", "reusable", "storable", "backlog"], supplies).tolist(),
        patients=draw(10, 90, hospitals, days),
        distance_km=draw(1, 9, hospitals),
        demand_per_patient=draw(0.5, 2, supplies) * unit,
        pack_size=rng.choice([1, 1, 5, 25], supplies) * unit,
        stock_on_hand=draw(0, 20, hospitals, supplies) * unit,
        capacities=draw(20, 300, hospitals, supplies) * unit,
        purchase_limits=draw(10, 150, supplies, days) * unit[:, None],
        donation_limits=draw(0, 20, supplies, days) * unit[:, None],
        transport_per_km=draw(0.1, 2, supplies) / unit,
        reserve_prices=draw(5, 40, hospitals, supplies) / unit,
        prices=draw(10, 60, supplies, days) / unit[:, None],
        penalties=draw(30, 200, hospitals, supplies) / unit,
        volume=draw(0.5, 2, supplies) / unit,
        warehouses=[f"W{w}" for w in range(sites)],
        opening_costs=draw(50, 1500, sites),
        warehouse_capacities=draw(100, 500, sites),
        warehouse_prices=draw(3, 40, sites, supplies) / unit,
        warehouse_distances=draw(0.2, 7, sites, hospitals),
    )


def fault(seed, solver):
    """What is wrong with the answer in odd units, or None."""
    optimum = solve(case_in_units(seed, False), scenarios="nominal", solver="highs", gap=1e-9).objective
    result = solve(case_in_units(seed, True), scenarios="nominal", solver=solver, gap=GAP)
    is_right = result.status == "optimal" and result.objective == pytest.approx(optimum, rel=2 * GAP)
    if is_right and result.lower_bound <= optimum * (1 + GAP):
        return None
    return f"{result.status}, objective {result.objective}, bound {result.lower_bound}, optimum {optimum}"


@pytest.mark.parametrize("solver", ["highs", "benders"])
@pytest.mark.parametrize("seed", [0, 1, 8])
def test_the_units_change_neither_the_optimum_nor_the_bound(seed, solver):
    assert fault(seed, solver) is None
