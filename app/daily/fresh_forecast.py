"""A file of scenarios for `today`, such as a hub's forecast of the next four weeks."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from epistock.daily.rolling import Forecast
from epistock.daily.season import Season, first_position
from epistock.data.medical.course import DatedPaths, PatientTable, read_dated_paths
from epistock.data.tabular.days import match_days
from epistock.data.tabular.faults import notice
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios
from epistock.studies.wording import counted


def read_forecast(
    table: PatientTable, season: Season, horizon: int, how: Mapping[str, Any]
) -> tuple[Scenarios | None, Forecast | None, str]:
    """A file of scenarios: as believed ones if it has the case's days, and as a forecast if it has other ones.

    The third value completes the sentence "The forecast is ...".
    """
    case = season.case
    date_order = table.table.options.date_order
    given = read_dated_paths(table, lambda days: first_position(case, days, date_order), **how)
    positions = match_days(case.days, given.days, date_order)
    believed = _on_case_days(given.paths, case, positions) if min(positions) >= 0 else None
    if believed and len(given.days) == len(case.days):
        return believed, None, given.paths.origin
    source = table.table.source
    times = _times(given, season)
    if times is None and len(given.days) == len(case.days):
        notice(
            f"{source} has other days than the case, so {given.days[0]} stands for {case.days[0]}, and so on."
        )
        return _on_case_days(given.paths, case, list(range(len(case.days)))), None, given.paths.origin
    if times is None:
        raise InputError(
            f"{source}: its days ({given.days[0]}, ...) are not named like today, {season.timeline.label(0)}. "
            "Name them alike."
        )
    if times[-1] < 1 and horizon:
        if believed:
            notice(f"{source}: only the case's days are used, since it has none after today.")
            return believed, None, given.paths.origin
        raise InputError(
            f"{source} ends with {given.days[-1]}, and today is {season.timeline.label(0)}. "
            "Give a forecast of the days after today."
        )
    return believed, _as_forecast(given, times, season, horizon, source), given.paths.origin


def _on_case_days(paths: Scenarios, case: Instance, positions: list[int]) -> Scenarios:
    varied = {field: values[..., positions] for field, values in paths.supply_data.items()}
    patients = paths.by_class(case)[..., positions]
    return Scenarios.of(case, patients, paths.probability, names=paths.names, origin=paths.origin, **varied)


def _times(given: DatedPaths, season: Season) -> Array | None:
    """The days from today to each of a forecast's, or None if they cannot be compared."""
    offsets = season.timeline.offsets(given.days)
    return None if None in offsets else np.array(offsets)


def _as_forecast(given: DatedPaths, times: Array, season: Season, horizon: int, source: str) -> Forecast:
    """Numbers for each day of the horizon. They run straight from today's to the first given, and on to the last."""
    case = season.case
    timeline = season.timeline
    if times[-1] < horizon:
        notice(
            f"{source} ends with {given.days[-1]}, so it is extended: its last numbers hold until "
            f"{timeline.label(horizon)}, the end of the horizon."
        )
    spacing = given.period_days / case.period_days
    if spacing > 1:
        notice(
            f"{source} has a number for every {counted(given.period_days, 'day')}. Those between are interpolated."
        )
    elif times[0] > 1:
        notice(
            f"{source} starts with {given.days[0]}. The days until then are interpolated from today's patients."
        )
    if given.is_from_hub and spacing > 1:  # a hub names the mean of a week by its last day
        times = np.where(times > 0, np.maximum(times - (spacing - 1) / 2, 1), times)
    is_ahead = times > 0
    known = np.append(0, times[is_ahead])
    days = np.arange(1, max(min(horizon, math.ceil(known[-1])), 1) + 1)
    weights = np.array([np.interp(days, known, each) for each in np.eye(len(known))])

    later = given.paths.by_class(case)[..., is_ahead]
    patients = season.patients[..., -1:] * weights[0] + later @ weights[1:]
    latest = np.maximum(np.searchsorted(times, days, "right") - 1, 0)
    market = {field: values[..., latest] for field, values in given.paths.supply_data.items()}
    return Forecast(patients, given.paths.probability, market)
