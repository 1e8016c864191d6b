"""Scenario reduction by fast forward selection (Heitsch and Römisch 2003)."""

from dataclasses import replace

import numpy as np

from epistock.model.arrays import Array
from epistock.model.errors import check_count
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios, check_memory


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
    """Euclidean distances, stretched for large epidemics as in the Fortet-Mourier metric of order 2.

    The largest epidemics decide the stock, so more of them must be kept.
    """
    from scipy.spatial.distance import pdist, squareform

    def relative(values: Array, mean: Array) -> Array:
        return np.divide(values, mean, out=np.zeros(values.shape), where=mean > 0)

    count, patients = len(scenarios), scenarios.by_class(instance)
    if instance.usage is not None:  # A class counts by how much more it uses than the average patient.
        patients = (
            patients * relative(instance.usage, instance.demand_per_patient[:, None]).mean(0)[:, None, None]
        )
    points = patients.reshape(count, -1)
    size = points.sum(axis=1)
    stretch = np.maximum(1, relative(size, scenarios.probability @ size))
    if scenarios.prices is not None:  # A price that is 10% higher counts like 10% more patients.
        prices = relative(scenarios.prices, scenarios.prices.mean(axis=0))
        points = np.hstack([points, points.mean() * prices.reshape(count, -1)])
    return squareform(pdist(points)) * np.maximum.outer(stretch, stretch)
