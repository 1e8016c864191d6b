"""The days of a real season: which one is today, and the patients so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epistock.daily.day import Day, Setting
from epistock.daily.rolling import Forecast, rolling_morning
from epistock.data.medical.course import DatedPaths, PatientTable, read_dated_paths
from epistock.data.tabular.days import match_days
from epistock.data.tabular.faults import notice
from epistock.data.tabular.timeline import Timeline
from epistock.model.arrays import Array
from epistock.model.errors import InputError
from epistock.model.medical.decision import demand_of
from epistock.model.medical.instance import Instance
from epistock.model.medical.scenarios import Scenarios
from epistock.model.medical.state import State
from epistock.studies.wording import amount, counted, listed, period

_MOST_NAMED = 8


@dataclass(frozen=True, eq=False)
class Season:
    """What has been observed. Its days are counted from today, which is 0."""

    case: Instance
    timeline: Timeline
    position: int
    """Today's among the case's days. It may lie outside them."""
    patients: Array
    """Class x hospital x day, up to today."""
    market: Mapping[str, Array]
    """The prices and limits that were observed, by field: supply x day."""

    @property
    def first(self) -> int:
        """The first day that was observed."""
        return int(1 - self.patients.shape[-1])

    def demand(self, day: int) -> Array:
        """Hospital x supply. The first observed day stands in for earlier ones."""
        return demand_of(self.case, self.patients[..., max(day - self.first, 0)])

    def span(self, first: int, last: int) -> str:
        """Some days for a message, such as "D2 to D5"."""
        return " to ".join(dict.fromkeys(map(self.timeline.label, (first, last))))

    def morning(
        self, setting: Setting, state: State, day: int, horizon: int, forecast: Forecast | None = None
    ) -> Day:
        """What a policy knows on one of the observed days."""
        known = day + 1 - self.first
        return rolling_morning(
            setting,
            state,
            self.patients[..., :known],
            self.position + day,
            horizon=horizon,
            forecast=forecast,
            market={field: values[:, :known] for field, values in self.market.items()},
            labels=self.timeline.labels(self.first, day + horizon),
        )


def read_season(observed: PatientTable | Scenarios, case: Instance, how: Mapping[str, Any]) -> Season:
    """The season that ends with the last observed day. `how` says how to read a published table."""
    if isinstance(observed, Scenarios):
        date_order = None
        seen = DatedPaths(observed, observed.labels[2], case.period_days)
    else:
        date_order = observed.table.options.date_order
        seen = read_dated_paths(observed, lambda days: first_position(case, days, date_order), **how)
    if len(seen.paths) > 1:
        raise InputError(
            f"observed has {len(seen.paths):,} scenarios. Give one path of patients, up to today."
        )
    if len(seen.days) > 1 and seen.period_days not in (case.period_days, _spacing_if_numbered(seen.days)):
        raise InputError(
            f"The observed patients are {counted(seen.period_days, 'day')} apart, and the case's are "
            f"{counted(case.period_days, 'day')} apart. Give them for each {period(case)}."
        )
    timeline, position = _placed(case, seen.days, date_order)
    today = timeline.label(0)
    if position is None:
        position = len(seen.days) - 1
        notice(
            f"The observed days are not named like the case's, so {seen.days[0]} takes the prices and limits of "
            f"{case.days[0]}, and so on."
        )
    if not 0 <= position < len(case.days):
        nearest = case.days[0] if position < 0 else case.days[-1]
        notice(f"Today, {today}, lies outside the case's days. The prices and limits of {nearest} hold.")
    market = {field: values[0] for field, values in seen.paths.supply_data.items()}
    return Season(case, timeline, position, seen.paths.by_class(case)[0], market)


def _spacing_if_numbered(days: Sequence[str]) -> int | None:
    """Numbered days that follow each other may be periods of any length."""
    timeline = Timeline.ending_with(days, 1, None)
    return 1 if timeline.date is None and timeline.step == 1 else None


def first_position(case: Instance, days: Sequence[str], date_order: str | None) -> int:
    """Where the first of some days lies among the case's. Days that are named differently start with its first."""
    position = _placed(case, days, date_order)[1]
    return 0 if position is None else position + 1 - len(days)


def _placed(case: Instance, days: Sequence[str], date_order: str | None) -> tuple[Timeline, int | None]:
    """The timeline that ends with `days`, and the position of their last among the case's, if they compare."""
    positions = np.array(match_days(days, case.days, date_order))
    offsets = np.arange(1 - len(days), 1)
    if positions.max() < 0:
        timeline = Timeline.ending_with(days, case.period_days, date_order)
        own = Timeline.ending_with(case.days, case.period_days, date_order)
        (last,) = timeline.offsets([own.date.isoformat() if own.date else case.days[-1]])
        return timeline, None if last is None else len(case.days) - 1 - last
    position = int((positions - offsets)[positions.argmax()])
    own = Timeline.ending_with(case.days, case.period_days, None).moved(position + 1 - len(case.days))
    if own.date and not own.has_year and len(days) > 1:
        dated = Timeline.ending_with(days, case.period_days, date_order)
        if dated.has_year:
            return dated, position
    known = dict(zip(offsets.tolist(), days, strict=True)) | dict(own.known)
    return replace(own, known=known, date_order=date_order or own.date_order), position


def named_cells(case: Instance, amounts: Array) -> str:
    """The first few entries of place x supply for a message, such as "200 masks at North". Flags get no number."""
    texts = []
    for place, j in np.argwhere(amounts):
        size = "" if amounts.dtype == bool else f"{amount(amounts[place, j])} "
        texts.append(f"{size}{case.supplies[j]} at {case.places[place]}")
    if len(texts) > _MOST_NAMED:
        texts[_MOST_NAMED:] = [f"{len(texts) - _MOST_NAMED:,} more"]
    return listed(texts)
