"""How the patients go on if their recent growth is all that is known."""

import numpy as np

from epistock.model.arrays import Array

_DAYS = 8
"""The growth is that of the last week."""
_MOMENTUM = 0.3
"""This share of its change since the week before is added, since a week's growth is half a week old."""
_FADING = 8.0, 24.0
"""The days in which the growth fades: in the mildest outcome, and in the gravest."""
_FINAL_GROWTH = -0.06, -0.005
"""The daily growth into which it fades: in the mildest outcome, and in the gravest."""
_MOST_GAIN = np.log(10)
"""Growth multiplies the patients by at most this, as a logarithm."""
_STANDARD_ERRORS = 2
"""A series' own growth counts only where it differs from the common one by more than this."""
_OFFSET = 0.05
"""This share of a series' recent peak, and one patient, is added before taking logarithms."""


def _slopes(series: Array) -> tuple[Array, Array]:
    """The slope of the straight line through each series of two or more days, and that slope's variance."""
    count = series.shape[-1]
    days = np.arange(count) - (count - 1) / 2
    slope = series @ days / (days @ days)
    noise = series - series.mean(axis=-1, keepdims=True) - slope[..., None] * days
    return slope, (noise**2).sum(axis=-1) / max(count - 2, 1) / (days @ days)


def extrapolated(seen: Array, ranks: Array, horizon: int, period_days: float) -> Array:
    """Outcome x series x day: the days after those `seen` (series x day), for `ranks` from 0 (mild) to 1 (grave)."""
    week = max(round(_DAYS / period_days), 3)
    growth = _growth(seen[:, -week:])
    if seen.shape[1] >= 2 * week - 2:
        total = np.log1p(seen.sum(axis=0))
        growth += _MOMENTUM * (_slopes(total[-week:])[0] - _slopes(total[2 - 2 * week :][:week])[0])
    growth = growth[:, None] / period_days
    days = period_days * np.arange(1, horizon + 1)
    fading = np.interp(ranks, [0, 1], _FADING)[:, None, None]
    final = np.interp(ranks, [0, 1], _FINAL_GROWTH)[:, None, None]
    gain = final * days - (growth - final) * fading * np.expm1(-days / fading)
    return np.asarray(seen[:, -1:] * np.exp(np.minimum(gain, _MOST_GAIN)))


def _growth(seen: Array) -> Array:
    """Each series' growth: that of all together, and half of what it clearly adds to that."""
    total = np.log(seen.sum(axis=0) + 1)
    own, variance = _slopes(np.log(seen + 1 + _OFFSET * seen.max(axis=1, keepdims=True)) - total)
    is_clear = own**2 > _STANDARD_ERRORS**2 * variance
    return np.asarray(_slopes(total)[0] + is_clear * own / 2)
