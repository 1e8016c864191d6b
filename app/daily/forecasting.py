"""Forecasts of the remaining days, learnt from the believed scenarios."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epistock.daily.day import Day
from epistock.daily.trend import extrapolated
from epistock.model.arrays import Array
from epistock.model.errors import check_count
from epistock.model.medical.scenarios import Scenarios

_MOST_EXAMPLES = 400
_RECENT = 14
"""The days that a forecast learns from. So it needs no longer record."""
_MEMORY = 0.7
"""A day counts this much less in the regression than the one after it."""
_RIDGES = 10.0 ** np.arange(-3, 4, 0.5)
"""The penalties to choose from, as multiples of the mean eigenvalue."""
_OFFSET = 0.01
"""This share of a series' peak is added before taking logarithms, so that small counts carry little weight."""
_SPACING = 0.15
"""The days that are regressed on lie this share of their distance apart. Those between them are interpolated."""
_TAIL = 1.25
"""The power by which the strata get finer towards large epidemics, which are the costly ones."""
_DOUBT = 2.0, 4.0
"""The regression is trusted in full until it misses the last days by the first multiple of what their trend
does, and least from the second."""
_USUAL_RANK = 0.7
"""The outcome of the trend that stands for it in that comparison."""
_LEAST_TRUST = 0.05
"""The regression always keeps this part, since a trend knows nothing of how large a wave gets."""
_LEAST_ERROR = 0.01
"""A forecast that misses by this share is as good as exact."""
_LUCK = 0.2
"""A trend that misses by less than this share of the change in the patients has been lucky."""
_ALIKE = 1e-12
"""Below this mean eigenvalue, the days so far do not tell the examples apart."""
_LEAST_DIVISOR = 1e-9
"""It keeps a quotient finite where the examples leave no error to learn from."""


@dataclass(frozen=True)
class RidgeForecaster:
    """A ridge regression of the remaining days on the last ones, in logarithms, plus `count` of its errors.

    The regression is trusted only within the range of the believed scenarios. Where today lies outside it by
    some factor, the forecast is scaled by that factor. Where their own trend would have foretold the last days
    much better, the forecast follows that trend instead. So one scenario is enough.
    """

    count: int = 10

    def __post_init__(self) -> None:
        check_count("count", self.count)

    def __call__(self, day: Day) -> Scenarios:
        case = day.case
        believed = day.believed
        examples, weights = _examples(believed)
        seen = {"patients": day.patients.reshape(-1, day.index + 1)}
        paths = {"patients": believed.by_class(case).reshape(len(believed), -1, len(case.days))}
        for field, values in day.market.items():
            if field in believed.supply_data or (values != getattr(case, field)[:, : day.index + 1]).any():
                seen[field] = values
                paths[field] = believed.values_of(case, field)

        ahead = _days_ahead(len(case.days) - 1 - day.index)
        recent = np.arange(max(day.index + 1 - _RECENT, 0), day.index + 1)
        days = np.append(recent, day.index + ahead)
        sample = np.hstack([each[..., days][examples] for each in paths.values()])
        patients = seen["patients"][:, recent]
        fit = _Fit(sample, weights, np.vstack(list(seen.values()))[:, recent], len(patients))
        hindcast = _Hindcast.of(
            sample[:, : len(patients), : len(recent)], weights, patients, case.period_days
        )
        if hindcast.trust == 1 and len(examples) <= self.count:
            chosen = np.arange(len(examples))
            probability = weights
        else:
            ranks, probability = _strata(self.count, _TAIL)
            chosen = _at_ranks(fit.totals @ np.diff(ahead, prepend=0), weights, ranks)
        own = np.hstack([each[..., day.index + 1 :][examples[chosen]] for each in paths.values()])
        later = fit.continued(own, chosen, ahead)
        rows = slice(len(patients))
        later[:, rows] = hindcast.corrected(later[:, rows], probability, patients, case.period_days)

        tables = {}
        for field, past in seen.items():
            part, later = np.split(later, [len(past)], axis=1)
            tables[field] = np.concatenate([np.broadcast_to(past, (len(part), *past.shape)), part], axis=2)
        by_class = tables.pop("patients").reshape(-1, *case.nominal.shape)
        return Scenarios.of(case, by_class, probability, names=None, origin="a forecast", **tables)


def _examples(believed: Scenarios) -> tuple[Array, Array]:
    """The believed scenarios to learn from, and their weights."""
    likely = np.flatnonzero(believed.probability)
    if len(likely) <= _MOST_EXAMPLES:
        return likely, believed.probability[likely]
    ranks = _strata(_MOST_EXAMPLES, 1)[0]
    chosen = _at_ranks(believed.patients.sum(axis=(1, 2)), believed.probability, ranks)
    examples, repeats = np.unique(chosen, return_counts=True)
    return examples, repeats / _MOST_EXAMPLES


def _days_ahead(horizon: int) -> Array:
    """1, 2, 3 and then ever fewer of the days up to the `horizon`."""
    days = [0]
    while days[-1] < horizon:
        days.append(min(days[-1] + 1 + int(_SPACING * days[-1]), horizon))
    return np.array(days[1:], int)


class _Fit:
    """The regression on `paths` (example x series x day), whose first days have been `seen` (series x day).

    The first `patients` series count patients, and the others are prices and limits.
    """

    def __init__(self, paths: Array, weights: Array, seen: Array, patients: int) -> None:
        known = seen.shape[1]
        # The most that a series has stands in for "no limit".
        most = np.where(np.isinf(paths), 0, paths).max(axis=(0, 2))[:, None]
        paths = np.minimum(paths, most)
        seen = np.where(np.isinf(seen), most, seen)
        peak = np.tensordot(weights, paths, 1).max(axis=1, keepdims=True)
        self._offset = _OFFSET * np.where(peak > 0, peak, 1 + seen.max(axis=1, keepdims=True))
        logs = np.log(paths + self._offset)
        observed = np.log(seen + self._offset)

        low = logs.min(axis=0)
        high = logs.max(axis=0)
        within = np.clip(observed, low[:, :known], high[:, :known])
        recency = _MEMORY ** np.arange(known)[::-1]
        features = (logs[..., :known] * recency).reshape(len(paths), -1)
        targets = logs[..., known - 1 :]
        fitted = _regress(features, targets.reshape(len(paths), -1), weights, (within * recency).ravel())
        later = _anchored(fitted.reshape(targets.shape), weights, within[:, -1])
        outcomes = np.clip(later, low[:, known:], high[:, known:]) + (observed - within)[:, -1:]
        self._shifts = outcomes - logs[..., known:]
        self.totals = np.maximum(np.exp(outcomes) - self._offset, 0)[:, :patients].sum(axis=1)
        """Example x later day: all patients, with that example's error."""

    def continued(self, own: Array, chosen: Array, ahead: Array) -> Array:
        """All later days, from the `own` ones of some examples."""
        if not len(ahead):
            return own
        days = np.arange(1, own.shape[2] + 1)
        between = np.array([np.interp(days, ahead, each) for each in np.eye(len(ahead))])
        shifts = self._shifts[chosen] @ between
        return np.asarray(np.maximum(own * np.exp(shifts) + self._offset * np.expm1(shifts), 0))


class _Hindcast(NamedTuple):
    """How the regression and the trend would have foretold the last few days, from those before them."""

    days: int
    trust: float
    """From 0 to 1: the regression's part in the forecast."""
    pull: float
    """From 0 to 1: the trend's part in the total of the next `days` days."""

    @classmethod
    def of(cls, paths: Array, weights: Array, seen: Array, period_days: float) -> "_Hindcast":
        """Hold back the last half of what was `seen` (series x day)."""
        known = (seen.shape[1] + 1) // 2
        if known < 2:  # one day has no trend
            return cls(0, 1.0, 0.0)
        happened = np.log1p(seen[:, known:].sum(axis=0))
        errors = np.log1p(_Fit(paths, weights, seen[:, :known], len(seen)).totals) - happened
        bias = weights @ errors
        missed = np.mean(bias**2)
        expected = np.mean(weights @ (errors - bias) ** 2)
        rival = np.mean((_usual_total(seen[:, :known], len(happened), period_days) - happened) ** 2)
        change = np.mean((happened - np.log1p(seen[:, known - 1].sum())) ** 2)
        rival += _LEAST_ERROR**2 + _LUCK**2 * change
        # A trend may be right by luck, so the regression is forgiven half of the error that it expects of itself.
        trust = np.interp(np.sqrt(missed / (rival + expected / 2**2)), _DOUBT, [1, _LEAST_TRUST])
        pull = 1 - _DOUBT[0] ** 2 * rival / max(missed, expected, rival)
        pull *= (len(happened) / (_RECENT / 2)) ** 2  # a few days prove little
        return cls(len(happened), float(trust), float(max(pull, 0)))

    def corrected(self, later: Array, probability: Array, seen: Array, period_days: float) -> Array:
        """The regression's outcomes (scenario x series x day, in order of size), moved towards the trend."""
        horizon = later.shape[2]
        days = min(self.days, horizon)
        if self.pull and days:
            gap = _usual_total(seen, days, period_days) - probability @ np.log1p(
                later[..., :days].sum(axis=1)
            )
            later = later * np.exp(self.pull * np.pad(gap, (0, horizon - days), mode="edge"))
        if self.trust < 1:
            trend = extrapolated(seen, probability.cumsum() - probability / 2, horizon, period_days)
            later = np.expm1(self.trust * np.log1p(later) + (1 - self.trust) * np.log1p(trend))
        return later


def _usual_total(seen: Array, days: int, period_days: float) -> Array:
    """The logarithm of all patients on the next days, by their trend."""
    return np.asarray(np.log1p(extrapolated(seen, np.array([_USUAL_RANK]), days, period_days)[0].sum(axis=0)))


def _anchored(outcomes: Array, weights: Array, today: Array) -> Array:
    """The days after today, from `outcomes` that begin with today and miss its known values.

    A few examples cannot fit each hospital's own level. But a series' error lasts, by a share that all series
    together tell, so each outcome is moved by that share of what it misses today.
    """
    errors = outcomes - np.tensordot(weights, outcomes, 1)
    moments = np.tensordot(weights[:, None] * errors[..., 0], errors, 2)
    lasting = moments[1:] / (moments[0] + _LEAST_DIVISOR)
    return np.asarray(outcomes[..., 1:] + (today - outcomes[..., 0])[..., None] * lasting)


def _regress(features: Array, targets: Array, weights: Array, at: Array) -> Array:
    """The prediction `at` some features, plus each example's leave-one-out residual. Those choose the penalty."""
    root = np.sqrt(weights)[:, None]
    centre = weights @ features
    mean = weights @ targets
    x = root * (features - centre)
    y = root * (targets - mean)
    values, vectors = np.linalg.eigh(x @ x.T)
    if values.mean() < _ALIKE:
        return targets
    projected = vectors.T @ y
    overlaps = projected @ projected.T

    def leaving_out(ridge: float) -> Array:
        """The matrix that turns `projected` into the residuals."""
        shrunk = values / (values + ridge)
        leverage = weights + vectors**2 @ shrunk
        return np.asarray(vectors * (1 - shrunk) / np.maximum(1 - leverage, _LEAST_DIVISOR)[:, None])

    def squared_error(ridge: float) -> float:
        matrix = leaving_out(ridge)
        return float(np.vdot(matrix @ overlaps, matrix))

    ridge = min(_RIDGES * values.mean(), key=squared_error)
    similarity = vectors.T @ (x @ (at - centre))
    return np.asarray(
        mean + similarity / (values + ridge) @ projected + leaving_out(ridge) @ projected / root
    )


def _strata(count: int, tail: float) -> tuple[Array, Array]:
    """The middles of `count` strata of the ranks from 0 to 1, and their widths. A `tail` of 1 makes them equal."""
    edges = 1 - np.linspace(1, 0, count + 1) ** tail
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def _at_ranks(sizes: Array, probability: Array, ranks: Array) -> Array:
    """The items whose sizes are these quantiles."""
    order = np.argsort(sizes, kind="stable")
    # Equally likely items may end exactly at a rank, and rounding must not decide between them.
    return np.asarray(order[np.searchsorted(probability[order].cumsum(), ranks - _LEAST_DIVISOR)])
