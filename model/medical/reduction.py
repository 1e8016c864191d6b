"""Scenario reduction by fast forward selection (Heitsch and Römisch 2003)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist, squareform

from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios, check_memory


def reductions(scenarios: Scenarios, instance: Instance, count: int) -> Iterator[Scenarios]:
    """Keep `count` scenarios, once for each of two distances. Neither gives the better plan in every case."""
    check_memory(len(scenarios), 32 * len(scenarios))
    origin = f"chosen by fast forward selection from {len(scenarios):,} that are {scenarios.origin}"
    for distances in (_between_needs, _between_curves):
        kept, probability = fast_forward(distances(scenarios, instance), scenarios.probability, count)
        yield replace(scenarios.select(kept), probability=probability, origin=origin)


def fast_forward(distance: Array, probability: Array, count: int) -> tuple[Array, Array]:
    """Greedily keep the scenarios that most lower the expected distance to the nearest kept one.

    Each of the others then gives its probability to that one.
    """
    is_kept, to_nearest = np.zeros(len(distance), bool), np.full(len(distance), np.inf)
    for _ in range(count):
        expected = np.minimum(distance, to_nearest) @ probability
        best = np.argmin(np.where(is_kept, np.inf, expected))
        is_kept[best], to_nearest = True, np.minimum(to_nearest, distance[best])
    kept = np.flatnonzero(is_kept)
    nearest = distance[kept].argmin(axis=0)
    nearest[kept] = np.arange(count)  # Of two equal scenarios that are both kept, each keeps its own.
    return kept, np.bincount(nearest, probability)


def _between_curves(scenarios: Scenarios, instance: Instance) -> Array:
    """Euclidean distances of the daily patients, stretched for large epidemics as in the Fortet-Mourier metric."""
    points = scenarios.by_class(instance).reshape(len(scenarios), -1)
    stretch = np.maximum(1, points.sum(axis=1) / (scenarios.probability @ points.sum(axis=1) or 1))
    return squareform(pdist(points)) * np.maximum.outer(stretch, stretch)


def _between_needs(scenarios: Scenarios, instance: Instance) -> Array:
    """Distances between the values of the stock needed, cubed because the largest epidemics decide the stock."""
    needs = []
    for j, rule in enumerate(instance.rules):
        demand = scenarios.demand(instance, j)
        needs.append(instance.reserve_prices[:, j] * rule.stock_for(demand))
        if scenarios.prices is not None:  # What the mean hospital would pay, counted once for each hospital.
            bill = scenarios.prices[:, j] @ demand.mean(axis=(0, 1))
            needs.append(np.sqrt(len(instance.hospitals)) * bill[:, None])
    values = np.hstack(needs)
    # The square root keeps a few hospitals' extremes from taking up all the scenarios.
    measures = values.sum(axis=1, keepdims=True), np.sqrt(values * values.mean(axis=0))
    return squareform(pdist(np.hstack(list(map(_standardised, measures)))) ** 3)


def _standardised(points: Array) -> Array:
    return points / (np.sqrt(points.var(axis=0).sum()) or 1)
