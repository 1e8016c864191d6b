"""One morning of a real season, whose horizon rolls on whatever the case's last day."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epistock.daily.day import MARKET, Day, Setting
from epistock.model.arrays import Array
from epistock.model.errors import check_count
from epistock.model.medical.instance import CLASS_PARAMETERS, PARAMETERS, Instance
from epistock.model.medical.scenarios import Scenarios
from epistock.model.medical.state import State

_DAYS_AFTER_ARRIVAL = 56
"""Long enough for a wave to rise and fall, and for a machine to earn its price."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """Scenarios for some days from tomorrow on."""

    patients: Array
    """Scenario x class x hospital x day."""
    probability: Array
    market: Mapping[str, Array] = field(default_factory=dict)
    """The prices and limits that it has, by field: scenario x supply x day."""


def default_horizon(case: Instance) -> int:
    """The number of the case's `days` that reaches well past the longest lead time."""
    return int(case.lead_periods.max() + np.ceil(_DAYS_AFTER_ARRIVAL / case.period_days))


def rolling_morning(
    setting: Setting,
    state: State,
    patients: Array,
    today: int,
    *,
    horizon: int | None = None,
    forecast: Forecast | None = None,
    market: Mapping[str, Array] | None = None,
    labels: Sequence[str] | None = None,
) -> Day:
    """The morning of the last day of `patients` (class x hospital x day), in a case that ends `horizon` days later.

    Args:
        today: That day's position among the case's days. Outside them, the nearest day's data hold.
        forecast: What is believed, in place of the setting's scenarios. Its last day holds to the horizon.
        market: The prices and limits that were observed, by field: supply x the days of `patients`.
        labels: Those of the observed days and of the horizon.
    """
    horizon = default_horizon(setting.case) if horizon is None else check_count("horizon", horizon, 0)
    known = patients.shape[-1]
    positions = np.arange(today + 1 - known, today + 1 + horizon)
    case = _rolled(setting.case, positions, labels)
    seen = {name: getattr(case, name)[:, :known] for name in MARKET} | dict(market or {})
    if forecast is None:
        believed = setting.believed
        paths = _nearest(believed.by_class(setting.case), positions)
        varied = {name: _nearest(values, positions) for name, values in believed.supply_data.items()}
        probability = believed.probability
    else:
        paths = _joined(patients, forecast.patients, horizon)
        varied = {name: _joined(seen[name], values, horizon) for name, values in forecast.market.items()}
        probability = forecast.probability
    believed = Scenarios.of(case, paths, probability, names=None, origin="believed", **varied)
    return Day.of(replace(setting, case=case, believed=believed), state, patients, seen)


def _rolled(case: Instance, positions: Array, labels: Sequence[str] | None) -> Instance:
    """The case on other days."""
    if labels is None:
        labels = [case.days[t] if 0 <= t < len(case.days) else f"day {t + 1}" for t in positions]
    tables = PARAMETERS | CLASS_PARAMETERS if case.classes else PARAMETERS
    daily: dict[str, Any] = {
        name: _nearest(getattr(case, name), positions) for name, axes in tables.items() if "day" in axes
    }
    rolled = replace(case, days=tuple(labels), lead_days=np.array(0.0), own_scenarios=None, **daily)
    # A case refuses a lead time that outlasts its days, but near the end of a season that is no fault.
    object.__setattr__(rolled, "lead_days", case.lead_days)
    return rolled


def _nearest(daily: Array, positions: Array) -> Array:
    """The values on some days, of which those outside the table take its first or its last."""
    return np.take(daily, positions, axis=-1, mode="clip")


def _joined(past: Array, later: Array, horizon: int) -> Array:
    """The `past`, continued by each scenario of `later`."""
    before = np.broadcast_to(past, (len(later), *past.shape))
    return np.concatenate([before, _nearest(later, np.arange(horizon))], axis=-1)
