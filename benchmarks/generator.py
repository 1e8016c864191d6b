"""Seeded cases of any size, whose patients follow an epidemic wave of uncertain height and timing."""

from functools import cache

import numpy as np

from epistock.data import load_case
from epistock.model.arrays import Array
from epistock.model.errors import check_count
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios, check_memory
from epistock.model.medical.waves import Wave

_WAVE = Wave(size=0.25, timing=0.1, local=0.1, noise=0.05)
"""The wave's timing is a share of the horizon, so that cases of all lengths are alike."""


def epidemic(
    hospitals: int = 7,
    supplies: int = 7,
    days: int = 14,
    scenarios: int = 20,
    seed: int = 0,
    warehouses: int = 0,
) -> tuple[Instance, Scenarios]:
    """A made-up case in which storage matters, and equally likely scenarios for it.

    Each scenario draws one severity and one delay for the whole city, a factor for each hospital, and daily
    noise that persists. So patients are correlated across hospitals and days, and do not average out.
    Supplies and prices repeat Wuhan's seven, and limits grow with the patients, so all sizes are alike.
    The case and scenario k do not depend on how many scenarios are drawn, or on the sites for `warehouses`.
    A supply may be stored up to 1.2 times its nominal need. Each site can hold a tenth to a quarter of that, at
    prices about a tenth lower, and costs about 3% of its full value to open.
    """
    sizes = {"hospitals": hospitals, "supplies": supplies, "days": days, "scenarios": scenarios}
    hospitals, supplies, days, scenarios = (check_count(name, size) for name, size in sizes.items())
    check_memory(scenarios, 100 * hospitals * supplies * days)
    for_case, for_scenarios, for_sites = np.random.default_rng(check_count("seed", seed, 0)).spawn(3)
    height, peak, distance, markup = for_case.uniform(
        [600, 0.4, 20, 1.0], [1400, 0.6, 80, 1.1], (hospitals, 4)
    ).T
    time = (np.arange(days) + 0.5) / days

    def curve(delays: Array) -> Array:
        from_peak = time - peak[:, None] - delays[:, None, None, None]
        return height[:, None] * (0.3 + 0.7 * np.exp(-0.5 * (from_peak / 0.25) ** 2))

    case = _case(curve(np.zeros(1))[0, 0], supplies, distance, markup)
    if check_count("warehouses", warehouses, 0):
        case = _with_sites(case, warehouses, for_sites)
    patients = _WAVE.draw(curve, scenarios, for_scenarios, np.arange(hospitals))[0][:, 0].round()
    return case, Scenarios.of(case, patients, origin=f"made-up epidemic waves (seed {seed})")


@cache
def _wuhan() -> Instance:
    return load_case("wuhan")


def _case(patients: Array, supplies: int, distance: Array, markup: Array) -> Instance:
    wuhan = _wuhan()
    hospitals, days = patients.shape
    lap, like = np.divmod(np.arange(supplies), len(wuhan.supplies))
    kinds = tuple(wuhan.kinds[j] for j in like)
    per_patient = wuhan.demand_per_patient[like] * (1 + lap / 10)  # so that no two supplies are the same
    total = patients.sum(axis=0)
    need = per_patient * np.where(np.array(kinds) == "reusable", total.max(), total.sum())
    scale = total.mean() / wuhan.patients.sum(axis=0).mean() * (1 + lap[:, None] / 10)
    wuhan_day = np.linspace(0, len(wuhan.days) - 1, days).round().astype(int)
    return Instance(
        name="epidemic",
        hospitals=tuple(f"H{i + 1}" for i in range(hospitals)),
        supplies=tuple(
            wuhan.supplies[j] + (f"_{n + 1}" if n else "") for n, j in zip(lap, like, strict=True)
        ),
        days=tuple(f"D{t + 1}" for t in range(days)),
        kinds=kinds,
        distance_km=distance.round(),
        demand_per_patient=per_patient,
        transport_per_km=wuhan.transport_per_km[like],
        storage_limit=(1.2 * need).round(),
        reserve_prices=np.outer(markup, wuhan.reserve_prices[0, like]).round(2),
        penalties=np.tile(wuhan.penalties[0, like], (hospitals, 1)),
        capacities=np.full((hospitals, supplies), np.inf),
        patients=patients.round(),
        prices=wuhan.prices[like][:, wuhan_day],
        purchase_limits=(scale * wuhan.purchase_limits[like][:, wuhan_day]).round(),
        donation_limits=(scale * wuhan.donation_limits[like][:, wuhan_day]).round(),
    )


def _with_sites(case: Instance, count: int, random: np.random.Generator) -> Instance:
    """Sites among the hospitals. Each can hold a tenth to a quarter of the stock that the limits allow.

    Stock is a tenth cheaper there. Volumes follow prices, and opening costs about 3% of a full warehouse's value.
    """
    size, rent, markup, radius = random.uniform([0.1, 0.02, 0.87, 10], [0.25, 0.04, 0.93, 70], (count, 4)).T
    hospitals, sites = (km * np.exp(2j * np.pi * random.random(len(km))) for km in (case.distance_km, radius))
    price = case.reserve_prices.mean(axis=0)
    capacity = size * (price @ case.storage_limit)
    return case.replace(
        warehouses=[f"W{w + 1}" for w in range(count)],
        volume=price.round(2),
        warehouse_capacities=capacity.round(),
        opening_costs=(rent * capacity).round(),
        warehouse_prices=np.outer(markup, price).round(2),
        warehouse_distances=np.abs(sites[:, None] - hospitals).round(),
    )


def with_hospitals(case: Instance, count: int) -> Instance:
    """`case` with its hospitals repeated in turn to make `count`, and its shared limits in proportion."""
    rows = np.arange(check_count("hospitals", count)) % len(case.hospitals)
    own = ("distance_km", "reserve_prices", "penalties", "capacities", "patients", "stock_on_hand")
    shared = ("storage_limit", "purchase_limits", "donation_limits")
    return case.replace(
        hospitals=[f"H{n + 1}" for n in range(count)],
        hospital_names=(),
        class_patients=None if case.class_patients is None else case.class_patients[:, rows],
        warehouse_distances=case.warehouse_distances[:, rows],
        **{name: getattr(case, name)[rows] for name in own},
        **{name: getattr(case, name) * count / len(case.hospitals) for name in shared},
    )
