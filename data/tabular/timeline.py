"""Days counted from today, and their labels, which go on beyond those of any table."""

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from epistock.data.tabular.days import calendar_dates, day_numbers, match_days
from epistock.data.tabular.faults import quoted
from epistock.data.tabular.labels import match_labels
from epistock.model.errors import InputError

_MONTH = 30
"""The length that the readers give to a calendar month."""
_HALF_YEAR = 180
"""A date without a year is taken to lie within this many days of today."""
_LEAP_YEAR = pd.date_range("2020-01-01", "2020-12-31").strftime("%Y-%m-%d").tolist()
_AMBIGUOUS = "Say whether the day or the month comes first, with --date-order dmy or --date-order mdy."


@dataclass(frozen=True)
class Timeline:
    """Today is 0, and tomorrow is 1. If the days are weeks, 1 is next week."""

    known: Mapping[int, str]
    """The labels that tables have given."""
    step: int
    """The calendar days from one label to the next, or the difference of their numbers."""
    date: datetime.date | None = None
    """Today's, if the labels are dates."""
    has_year: bool = False
    date_order: str | None = None

    @classmethod
    def ending_with(cls, days: Sequence[str], period_days: float, date_order: str | None) -> "Timeline":
        """The timeline whose today is the last of these consecutive days."""
        known = dict(enumerate(days, 1 - len(days)))
        readings = {}
        for order in [date_order] if date_order else ["dmy", "mdy"]:
            if dates := _dates(days, order):
                readings[order] = dates
        if not readings:
            return cls(known, _step_of_numbers(days))
        # Of the readings of 01/02 and 02/02, take the one whose days follow each other most closely.
        order = min(readings, key=lambda each: max(readings[each]) - min(readings[each]))
        dates = readings[order]
        is_order_plain = all(each == dates for each in readings.values())
        if len(days) == 1 and not is_order_plain:
            raise InputError(f"The day {quoted(days[0])} can be read in two ways. {_AMBIGUOUS}")
        has_year = calendar_dates(days[-1:], order)[0][0] is not None
        shows_order = len(readings) == 1 or not is_order_plain
        return cls(known, max(round(period_days), 1), dates[-1], has_year, order if shows_order else None)

    def moved(self, days: int) -> "Timeline":
        """The same labels, with a today that is this many days later."""
        known = {offset - days: label for offset, label in self.known.items()}
        return replace(self, known=known, date=self.date and self._date(days))

    def label(self, offset: int) -> str:
        """The label of the day that is `offset` days after today."""
        if offset in self.known:
            return self.known[offset]
        if self.date:
            date = self._date(offset)
            return date.isoformat() if self.has_year else f"{date.day} {date:%b}"
        last = max(self.known)
        label = self.known[last]
        try:
            number = day_numbers([label], None)[0]
        except InputError:
            return f"{label} {offset - last:+}"
        digits = "[-\u2212]? ?\\d+" if number < 0 else r"\d+(\.0)?"
        return re.sub(digits, str(number + (offset - last) * self.step), label, count=1)

    def labels(self, first: int, last: int) -> list[str]:
        """The labels from the day `first` up to and including the day `last`."""
        return [self.label(offset) for offset in range(first, last + 1)]

    def offsets(self, texts: Sequence[str]) -> list[int | None]:
        """How many days after today each text lies, or None for one that is no day of this timeline."""
        known = list(self.known)
        positions = match_labels(texts, list(self.known.values()))
        others = [text for text, at in zip(texts, positions, strict=True) if at < 0]
        found = iter(self._of_dates(others) if self.date else map(self._of_number, others))
        return [next(found) if at < 0 else known[at] for at in positions]

    def _date(self, offset: int) -> datetime.date:
        assert self.date
        if self.step == _MONTH:
            return (pd.Timestamp(self.date) + pd.DateOffset(months=offset)).date()
        return self.date + datetime.timedelta(offset * self.step)

    def _of_dates(self, texts: Sequence[str]) -> list[int | None]:
        assert self.date
        readings = [
            self._nearby(texts, order) for order in ([self.date_order] if self.date_order else ["dmy", "mdy"])
        ]
        fewest = min(dates.count(None) for dates in readings)
        first, *others = (dates for dates in readings if dates.count(None) == fewest)
        for text, *dates in zip(texts, first, *others, strict=True):
            if len(set(dates)) > 1:
                raise InputError(f"the day {quoted(text)} can be read in two ways. {_AMBIGUOUS}")
        return [None if date is None else self._of_date(date) for date in first]

    def _nearby(self, texts: Sequence[str], order: str) -> list[datetime.date | None]:
        """The texts as dates. Where they or the timeline have no year, it is the one that is nearest to today."""
        assert self.date
        dates = calendar_dates(texts, order)[0]
        if self.has_year and None not in dates:
            return dates
        near = [self.date + datetime.timedelta(days) for days in range(-_HALF_YEAR, _HALF_YEAR)]
        positions = match_days(texts, [f"{date.day} {date:%b}" for date in near], order)
        guessed = [None if at < 0 else near[at] for at in positions]
        return [date if date and self.has_year else guess for date, guess in zip(dates, guessed, strict=True)]

    def _of_date(self, date: datetime.date) -> int:
        """A date between two labels counts for the later one, by which it has come."""
        assert self.date
        if self.step == _MONTH:
            return 12 * (date.year - self.date.year) + date.month - self.date.month
        return math.ceil((date - self.date).days / self.step)

    def _of_number(self, text: str) -> int | None:
        last = max(self.known)
        try:
            start, end = day_numbers([self.known[last], text], None)
        except InputError:
            beyond = re.fullmatch(rf"{re.escape(self.known[last])} ([+-]\d+)", text)
            return last + int(beyond[1]) if beyond else None
        return last + math.ceil((end - start) / self.step)


def _dates(days: Sequence[str], order: str) -> list[datetime.date] | None:
    """The days as dates, if they all are. Those without a year get one in which they follow each other."""
    dates = calendar_dates(days, order)[0]
    if None not in dates:
        return [date for date in dates if date]
    try:
        numbers = day_numbers(days, order)
    except InputError:
        return None
    if match_days(days[:1], _LEAP_YEAR, order)[0] < 0:
        return None
    return [datetime.date.fromordinal(number) for number in numbers]


def _step_of_numbers(days: Sequence[str]) -> int:
    try:
        numbers = day_numbers(days, None)
    except InputError:
        return 1
    return max(numbers[-1] - numbers[-2], 1) if len(days) > 1 else 1
