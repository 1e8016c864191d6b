"""How far apart two epidemics are, for scenario reduction."""

from collections.abc import Iterator

import numpy as np

from epistock.model.arrays import Array
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios
from epistock.model.two_stage.selection import between, standardised


def medical_distances(scenarios: Scenarios, instance: Instance) -> Iterator[Array]:
    """Two tables of scenario x scenario. Neither gives the better plan in every case."""
    yield _between_needs(scenarios, instance)
    yield _between_curves(scenarios, instance)


def _between_curves(scenarios: Scenarios, instance: Instance) -> Array:
    """Euclidean distances of the daily patients, stretched for large epidemics as in the Fortet-Mourier metric."""
    points = scenarios.by_class(instance).reshape(len(scenarios), -1)
    stretch = np.maximum(1, points.sum(axis=1) / (scenarios.probability @ points.sum(axis=1) or 1))
    return between(points) * np.maximum.outer(stretch, stretch)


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
    return between(np.hstack(list(map(standardised, measures)))) ** 3
