"""Scenario reduction by fast forward selection (Heitsch and Römisch 2003)."""

import numpy as np

from epistock.model.arrays import Array
from epistock.model.two_stage.matrix_form import MatrixForm, varies


def fast_forward(distance: Array, probability: Array, count: int) -> tuple[Array, Array]:
    """Greedily keep the scenarios that most lower the expected distance to the nearest kept one.

    Each of the others then gives its probability to that one.
    """
    is_kept = np.zeros(len(distance), bool)
    to_nearest = np.full(len(distance), np.inf)
    for _ in range(count):
        expected = np.minimum(distance, to_nearest) @ probability
        best = np.argmin(np.where(is_kept, np.inf, expected))
        is_kept[best] = True
        to_nearest = np.minimum(to_nearest, distance[best])
    kept = np.flatnonzero(is_kept)
    nearest = distance[kept].argmin(axis=0)
    nearest[kept] = np.arange(count)  # Of two equal scenarios that are both kept, each keeps its own.
    return kept, np.bincount(nearest, probability)


def between(points: Array) -> Array:
    """The Euclidean distances between the rows of `points`."""
    from scipy.spatial.distance import pdist, squareform

    return np.asarray(squareform(pdist(points)))


def standardised(points: Array) -> Array:
    """The points, scaled to a total variance of 1."""
    return points / (np.sqrt(points.var(axis=0).sum()) or 1)


def random_numbers(form: MatrixForm) -> Array:
    """All that varies between the scenarios, as scenario x item. Costs, limits and entries weigh the same."""
    kinds = [
        [form.cost, *(term.weight for term in form.convex)],
        [form.lower, form.upper, form.row_lower, form.row_upper, *(term.demand for term in form.convex)],
        [form.entry_values],
    ]
    return np.hstack([_comparable(np.hstack([each[:, varies(each)] for each in kind])) for kind in kinds])


def _comparable(values: Array) -> Array:
    """The values standardised. No limit counts as one well beyond the others."""
    beyond = 2 * np.abs(values).max(axis=0, where=np.isfinite(values), initial=1)
    return standardised(np.clip(values, -beyond, beyond))
