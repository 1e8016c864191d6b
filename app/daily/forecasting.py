"""Forecasts of the remaining days, learnt from the believed scenarios."""

from dataclasses import dataclass

import numpy as np

from epistock.daily.day import Day
from epistock.model.arrays import Array
from epistock.model.errors import check_count
from epistock.model.medical.scenarios import Scenarios

_MOST_EXAMPLES = 400
_MEMORY = 0.7
"""A day counts this much less in the regression than the one after it."""
_RIDGES = 10.0 ** np.arange(-3, 4, 0.5)
"""The penalties to choose from, as multiples of the mean eigenvalue."""
_OFFSET = 0.01
"""This share of a series' peak is added before taking logarithms, so that small counts carry little weight."""


@dataclass(frozen=True)
class RidgeForecaster:
    """A ridge regression of the remaining days on the days so far, in logarithms, plus `count` of its errors.

    The regression is trusted only within the range of the believed scenarios. Where today lies outside it by
    some factor, the forecast is scaled by that factor. So one scenario is enough.
    """

    count: int = 10

    def __post_init__(self) -> None:
        check_count("count", self.count)

    def __call__(self, day: Day) -> Scenarios:
        case, believed = day.case, day.believed
        examples = np.flatnonzero(believed.probability)
        weights = believed.probability[examples]
        if len(examples) > _MOST_EXAMPLES:
            sizes = believed.patients.sum(axis=(1, 2))
            examples, weights = _stratified(sizes, believed.probability, _MOST_EXAMPLES)
        paths = believed.by_class(case)[examples].reshape(len(examples), -1, len(case.days))
        seen = day.patients.reshape(paths.shape[1], -1)
        rows = len(seen)
        if believed.prices is not None:
            paths, seen = np.hstack([paths, believed.prices[examples]]), np.vstack([seen, day.prices])
        outcomes = _continued(paths, weights, seen)
        chosen, probability = _stratified(outcomes[:, :rows].sum(axis=(1, 2)), weights, self.count)
        patients, prices = np.split(outcomes[chosen], [rows], axis=1)
        patients = patients.reshape(-1, *case.nominal.shape)
        return Scenarios.of(case, patients, probability, prices if prices.size else None, origin="a forecast")


def _continued(paths: Array, weights: Array, seen: Array) -> Array:
    """`seen` (series x day), continued once with the error of each of the `paths` (example x series x day)."""
    known, peak = seen.shape[1], np.tensordot(weights, paths, 1).max(axis=1, keepdims=True)
    offset = _OFFSET * np.where(peak > 0, peak, 1 + seen.max(axis=1, keepdims=True))
    logs, observed = np.log(paths + offset), np.log(seen + offset)
    low, high = logs.min(axis=0), logs.max(axis=0)
    within = np.clip(observed, low[:, :known], high[:, :known])
    recency = _MEMORY ** np.arange(known)[::-1]
    features, targets = (logs[..., :known] * recency).reshape(len(paths), -1), logs[..., known - 1 :]
    outcomes = _regress(features, targets.reshape(len(paths), -1), weights, (within * recency).ravel())
    outcomes = _anchored(outcomes.reshape(targets.shape), weights, within[:, -1])
    outcomes = np.clip(outcomes, low[:, known:], high[:, known:]) + (observed - within)[:, -1:]
    later = np.maximum(np.exp(outcomes) - offset, 0)
    return np.concatenate([np.broadcast_to(seen, (len(paths), *seen.shape)), later], axis=2)


def _anchored(outcomes: Array, weights: Array, today: Array) -> Array:
    """The days after today, from `outcomes` that begin with today and miss its known values.

    A few examples cannot fit each hospital's own level. But a series' error lasts, by a share that all series
    together tell, so each outcome is moved by that share of what it misses today.
    """
    errors = outcomes - np.tensordot(weights, outcomes, 1)
    moments = np.tensordot(weights[:, None] * errors[..., 0], errors, 2)
    lasting = moments[1:] / (moments[0] + 1e-9)
    return np.asarray(outcomes[..., 1:] + (today - outcomes[..., 0])[..., None] * lasting)


def _regress(features: Array, targets: Array, weights: Array, at: Array) -> Array:
    """The prediction `at` some features, plus each example's leave-one-out residual. Those choose the penalty."""
    root, centre, mean = np.sqrt(weights)[:, None], weights @ features, weights @ targets
    x, y = root * (features - centre), root * (targets - mean)
    values, vectors = np.linalg.eigh(x @ x.T)
    if values.mean() < 1e-12:  # the days so far do not tell the examples apart
        return targets
    projected, best = vectors.T @ y, (np.inf, mean, y)
    similarity = vectors.T @ (x @ (at - centre))
    for ridge in _RIDGES * values.mean():
        shrunk = values / (values + ridge)
        leverage = weights + vectors**2 @ shrunk
        residuals = (y - (vectors * shrunk) @ projected) / np.maximum(1 - leverage, 1e-9)[:, None]
        if (error := np.vdot(residuals, residuals)) < best[0]:
            best = error, mean + similarity / (values + ridge) @ projected, residuals
    return np.asarray(best[1] + best[2] / root)


def _stratified(sizes: Array, probability: Array, count: int) -> tuple[Array, Array]:
    """At most `count` items, from the middles of equally likely strata of size, and their probabilities."""
    if len(sizes) <= count:
        return np.arange(len(sizes)), probability
    order = np.argsort(sizes, kind="stable")
    middles = np.searchsorted(probability[order].cumsum(), (np.arange(count) + 0.499) / count)
    chosen, repeats = np.unique(order[middles], return_counts=True)
    return chosen, repeats / count
