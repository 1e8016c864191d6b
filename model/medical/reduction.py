"""Scenario reduction by fast forward selection (Heitsch and Römisch 2003)."""

from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import check_count
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios, check_memory

_ORDER = 3
"""Of the Wasserstein distance. The extreme scenarios decide the stock, and a lower order keeps too few of them."""

_TIMING_WEIGHT = 0.3
"""How much the course of an epidemic counts beside the stock that it needs."""


def reduce_scenarios(scenarios: Scenarios, instance: Instance, count: int) -> Scenarios:
    """Keep `count` scenarios. Each of the others gives its probability to the nearest one that is kept."""
    if check_count("reduce", count) >= len(scenarios):
        return scenarios
    check_memory(len(scenarios), 24 * len(scenarios))
    kept, probability = fast_forward(_distances(scenarios, instance), scenarios.probability, count)
    origin = f"chosen by fast forward selection from {len(scenarios):,} that are {scenarios.origin}"
    return replace(scenarios.select(kept), probability=probability, origin=origin)


def fast_forward(distance: Array, probability: Array, count: int) -> tuple[Array, Array]:
    """Greedily keep the scenarios that most lower the expected distance to the nearest kept one."""
    is_kept, to_nearest = np.zeros(len(distance), bool), np.full(len(distance), np.inf)
    for _ in range(count):
        expected = np.minimum(distance, to_nearest) @ probability
        best = np.argmin(np.where(is_kept, np.inf, expected))
        is_kept[best], to_nearest = True, np.minimum(to_nearest, distance[best])
    kept = np.flatnonzero(is_kept)
    nearest = distance[kept].argmin(axis=0)
    nearest[kept] = np.arange(count)  # Of two equal scenarios that are both kept, each keeps its own.
    return kept, np.bincount(nearest, probability)


def _distances(scenarios: Scenarios, instance: Instance) -> Array:
    """How far apart two scenarios are for the plan: mostly, in the value of the stock that each hospital needs."""
    from scipy.spatial.distance import pdist, squareform

    needs = []
    for j, kind in enumerate(instance.kinds):
        demand = scenarios.demand(instance, j)
        needs.append(
            instance.reserve_prices[:, j] * (demand.max(axis=2) if kind == "reusable" else demand.sum(axis=2))
        )
        if scenarios.prices is not None:  # What the mean hospital would pay, counted once for each hospital.
            bill = scenarios.prices[:, j] @ demand.mean(axis=(0, 1))
            needs.append(np.sqrt(len(instance.hospitals)) * bill[:, None])
    daily = scenarios.by_class(instance).reshape(len(scenarios), -1)
    points = np.hstack([_standardised(np.hstack(needs)), _TIMING_WEIGHT * _standardised(daily)])
    return squareform(pdist(points) ** _ORDER)


def _standardised(points: Array) -> Array:
    return points / (np.sqrt(points.var(axis=0).sum()) or 1)
