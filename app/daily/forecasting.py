"""Forecasts of the remaining days, learnt from the believed scenarios."""

from dataclasses import dataclass

import numpy as np

from epistock.daily.day import Day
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
_TAIL = 1.5
"""The power by which the strata get finer towards large epidemics, which are the costly ones."""
_LASTING = 3.0, 40.0
"""For how many days a growth that was not foreseen goes on: in the mildest outcome, and in the gravest."""
_MOST_GAIN = np.log(20)
"""Such growth multiplies a forecast by at most this, as a logarithm."""
_ALIKE = 1e-12
"""Below this mean eigenvalue, the days so far do not tell the examples apart."""
_LEAST_DIVISOR = 1e-9
"""It keeps a quotient finite where the examples leave no error to learn from."""


@dataclass(frozen=True)
class RidgeForecaster:
    """A ridge regression of the remaining days on the last ones, in logarithms, plus `count` of its errors.

    The regression is trusted only within the range of the believed scenarios. Where today lies outside it by
    some factor, the forecast is scaled by that factor. Where the patients have lately grown faster or slower
    than it explains, that goes on for a while. So one scenario is enough.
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
        fit = _Fit(sample, weights, np.vstack(list(seen.values()))[:, recent], len(seen["patients"]))
        chosen, probability, ranks = _stratified(fit.sizes(ahead), weights, self.count, _TAIL)
        own = np.hstack([each[..., day.index + 1 :][examples[chosen]] for each in paths.values()])
        later = fit.continued(own, chosen, ranks, ahead)

        tables = {}
        for field, past in seen.items():
            part, later = np.split(later, [len(past)], axis=1)
            tables[field] = np.concatenate([np.broadcast_to(past, (len(part), *past.shape)), part], axis=2)
        patients = tables.pop("patients").reshape(-1, *case.nominal.shape)
        return Scenarios.of(case, patients, probability, names=None, origin="a forecast", **tables)


def _examples(believed: Scenarios) -> tuple[Array, Array]:
    """The believed scenarios to learn from, and their weights."""
    likely = np.flatnonzero(believed.probability)
    if len(likely) <= _MOST_EXAMPLES:
        return likely, believed.probability[likely]
    return _stratified(believed.patients.sum(axis=(1, 2)), believed.probability, _MOST_EXAMPLES, 1)[:2]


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
        self._patients = patients
        logs = np.log(paths + self._offset)
        observed = np.log(seen + self._offset)

        low = logs.min(axis=0)
        high = logs.max(axis=0)
        within = np.clip(observed, low[:, :known], high[:, :known])
        recency = _MEMORY ** np.arange(known)[::-1]
        features = (logs[..., :known] * recency).reshape(len(paths), -1)
        fitted = _regress(features, logs.reshape(len(paths), -1), weights, (within * recency).ravel())
        fitted = fitted.reshape(logs.shape)
        later = _anchored(fitted[..., known - 1 :], weights, within[:, -1])
        self._outcomes = np.clip(later, low[:, known:], high[:, known:]) + (observed - within)[:, -1:]
        self._shifts = self._outcomes - logs[..., known:]
        unexplained = observed - np.tensordot(weights, fitted[..., :known], 1)
        self._growth = _growth(unexplained[:patients], seen[:patients, -1] + self._offset[:patients, 0])

    def sizes(self, ahead: Array) -> Array:
        """The patient-days to come, with each example's error."""
        return np.asarray(np.exp(self._outcomes[:, : self._patients]).sum(axis=1) @ np.diff(ahead, prepend=0))

    def continued(self, own: Array, chosen: Array, ranks: Array, ahead: Array) -> Array:
        """All later days, from the `own` ones of some examples, whose `ranks` by size run from 0 to 1."""
        if not len(ahead):
            return own
        days = np.arange(1, own.shape[2] + 1)
        between = np.array([np.interp(days, ahead, each) for each in np.eye(len(ahead))])
        shifts = self._shifts[chosen] @ between
        growth = self._growth[:, None]
        gravity = np.where(growth > 0, ranks[:, None, None], 1 - ranks[:, None, None])
        lasting = _LASTING[0] * (_LASTING[1] / _LASTING[0]) ** gravity
        gain = growth * lasting * -np.expm1(-days / lasting)
        shifts[:, : self._patients] += _MOST_GAIN * np.tanh(gain / _MOST_GAIN)
        return np.asarray(np.maximum(own + (own + self._offset) * np.expm1(shifts), 0))


def _growth(errors: Array, sizes: Array) -> Array:
    """Each series' daily trend in its `errors` (series x day), as far as it stands out from their noise.

    The trend of all series together is told first, with their `sizes` as weights, and then what each adds to it.
    """
    errors = errors[:, -_RECENT // 2 - 1 :]
    count = errors.shape[1]
    if count < 3:  # two days cannot tell a trend from noise
        return np.zeros(len(errors))
    days = np.arange(count) - (count - 1) / 2

    def credible_slope(series: Array) -> Array:
        slope = series @ days / (days @ days)
        noise = series - series.mean(axis=1, keepdims=True) - slope[:, None] * days
        variance = (noise**2).sum(axis=1) / (count - 2) / (days @ days)
        doubt = np.divide(4 * variance, slope**2, out=np.ones(len(slope)), where=slope**2 > 0)
        return np.asarray(slope * np.maximum(1 - doubt, 0))

    common = np.average(errors, axis=0, weights=sizes)[None]
    return np.asarray(credible_slope(common) + credible_slope(errors - common) / 2)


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


def _stratified(sizes: Array, probability: Array, count: int, tail: float) -> tuple[Array, Array, Array]:
    """At most `count` items from the middles of strata of size, their probabilities, and their ranks from 0 to 1.

    With a `tail` of 1 the strata are equally likely. A larger one makes those of large sizes finer.
    """
    order = np.argsort(sizes, kind="stable")
    below = probability[order].cumsum()
    if len(sizes) <= count:
        return order, probability[order], below - probability[order] / 2
    edges = 1 - np.linspace(1, 0, count + 1) ** tail
    ranks = (edges[1:] + edges[:-1]) / 2
    # Equally likely items may end exactly at a rank, and rounding must not decide between them.
    places, first, stratum = np.unique(np.searchsorted(below, ranks - _LEAST_DIVISOR), True, True)
    return order[places], np.bincount(stratum, np.diff(edges)), ranks[first]
