"""Parse day labels (numbered days and dates), order them, and match them between tables."""

import datetime
import re
from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

from epistock.data.tabular.faults import listed, notice, quoted
from epistock.data.tabular.labels import label_key, match_labels
from epistock.model.errors import InputError

_MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_TIME = re.compile(
    r",?[ t](\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?) ?(z|utc|[+-]\d\d(:?\d\d)?)?$", re.IGNORECASE
)
_ISO_WEEK = re.compile(r"(\d{4})-?w(\d\d?)")
_WORDS_FOR_WEEK = {"w", "wk", "week", "kw", "woche", "semaine", "semana", "settimana", "第周"}
_NUMBERED = re.compile(r"(\D*?)[ .#(+\u2212-]*(\d{1,7})(?:\.0)?\)?(\D*)")
_MINUS = re.compile(r"\u2212|(^|[ _(-])-(?=\d)")
_DASHES = dict.fromkeys([*range(0x2010, 0x2015), 0xFF0D], "-")
_WORDS_FOR_DAY = {"", "d", "day", "t", "x", "第天", "第日", "天"}
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.]|年) ?(\d\d?)(?:[-/.]|月) ?(\d\d?)[日.]?|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)(?:[-/.] ?(\d{4}|\d\d)?)?")
_DAY_MONTH = re.compile(
    r"(?P<day>\d\d?)(st|nd|rd|th)?[-/. ]*(?P<month>[^\W\d]+)[-/., ]*(?P<year>\d{4}|\d\d)?"
)
_MONTH_DAY = re.compile(
    r"(?P<month>[^\W\d]+)[-/. ]*(?P<day>\d\d?)(st|nd|rd|th)?([-/., ]+(?P<year>\d{4}|\d\d))?"
)


class _Numbered(NamedTuple):
    word: str
    number: int
    has_hyphen: bool = False
    """Whether it is written like D-3, where the hyphen may be a minus sign or not."""


class _Date(NamedTuple):
    year: int | None
    month: int
    day: int


_Meaning = _Numbered | _Date | None


def is_day(text: str) -> bool:
    """Whether a text is a numbered day or a date."""
    return any(_meaning(text, order) is not None for order in _orders(None))


def day_headers(header: Sequence[str]) -> list[int]:
    """The positions of the headers that are days: the most that are all dates, or all numbered with one word."""
    families: dict[str | None, list[int]] = {}
    for at, text in enumerate(header):
        if (day := _meaning(text, "dmy") or _meaning(text, "mdy")) is not None:
            families.setdefault(day.word if isinstance(day, _Numbered) else None, []).append(at)
    # Alone, a header such as beds_7_day_avg or "Type 1" is no day.
    usual = (None, "", *_WORDS_FOR_WEEK)
    return max(
        (found for word, found in families.items() if len(found) > 1 or word in usual), key=len, default=[]
    )


def calendar_dates(texts: Sequence[str], date_order: str | None) -> list[list[datetime.date | None]]:
    """The texts as dates, under each order of day and month that is allowed. One without a year is None."""
    return [
        [
            datetime.date(day.year, day.month, day.day) if isinstance(day, _Date) and day.year else None
            for day in _meanings(texts, order)
        ]
        for order in _orders(date_order)
    ]


class GapError(InputError):
    """Days are missing. `after` is the day before the first gap."""

    after = ""


def order_days(texts: Sequence[str], date_order: str | None) -> tuple[list[str], int]:
    """Sort days by time, keeping one spelling of each, and return them with the days that each one lasts.

    They must be a day, a week, a fortnight or a month apart, without a gap.
    """
    readings = [_meanings(texts, order) for order in _orders(date_order)]
    times = day_numbers(texts, date_order)
    first_text = dict(zip(reversed(times), reversed(texts), strict=True))
    period, gaps = _period_and_gaps(times)
    if gaps:
        between = "; ".join(f"{quoted(first_text[a])} and {quoted(first_text[b])}" for a, b in gaps[:5])
        message = f"days are missing between {between}. Add them, or number the periods D1, D2, ..."
        if readings[0] != readings[-1] and all(None not in reading for reading in readings):
            message += (
                " The dates are also ambiguous: say whether the day or the month comes first, "
                "with --date-order dmy or --date-order mdy."
            )
        error = GapError(message)
        error.after = first_text[gaps[0][0]]
        raise error
    days = [_without_time(first_text[time]) for time in sorted(first_text)]
    if _counts_down([_meaning(text, "dmy") for text in texts]):
        notice(
            f"The days run from {quoted(days[0])} to {quoted(days[-1])}. "
            "If that is backwards, write them as plain numbers, with a minus sign where they have one."
        )
    is_week = isinstance(first := readings[0][0], _Numbered) and first.word in _WORDS_FOR_WEEK
    if is_week or (len(days) == 1 and _week(days[0])):
        period *= 7
    return days, period


def day_numbers(texts: Sequence[str], date_order: str | None) -> list[int]:
    """Number the days, so that the difference of two numbers is the time between them."""
    timelines = [times for order in _orders(date_order) for times in _timelines(_meanings(texts, order))]
    if not timelines:
        raise InputError(
            f"the days {listed(texts)} are not all written in the same way"
            f"{f' as --date-order {date_order} says' if date_order else ''}. "
            "Use numbered days (D1, D2) or dates (2020-02-10) throughout."
        )
    # Of the readings of 01/02, 02/02, 03/02, take the one whose days follow each other most closely.
    return min(timelines, key=lambda times: (bool(_period_and_gaps(times)[1]), max(times) - min(times)))


def _period_and_gaps(times: Sequence[int]) -> tuple[int, list[tuple[int, int]]]:
    pairs = list(pairwise(sorted(set(times))))
    steps = [after - before for before, after in pairs]
    if len(steps) > 1 and all(28 <= step <= 31 for step in steps):
        return 30, []
    period = min(steps) if steps and min(steps) in (7, 14) else 1
    return period, [(before, after) for before, after in pairs if after - before != period]


def _without_time(text: str) -> str:
    """Drop the hour at which a day's figures were reported. Midnight stays, as stored cases have it."""
    time = _TIME.search(text)
    is_midnight = time and re.fullmatch(r"[0:.]+|12:00(:00)? ?am", time[1].lower())
    return text[: time.start()] if time and not is_midnight else text


def match_days(texts: Sequence[str], days: Sequence[str], date_order: str | None) -> list[int]:
    """The position of each text among `days`, or -1. "Day 1" is D1, and 10/02/2020 is 2020-02-10."""
    candidates = [match_labels(texts, days)]
    if min(candidates[0], default=0) >= 0:
        return candidates[0]
    for theirs, ours in product(_orders(date_order), _orders(None)):
        given = _meanings(texts, theirs)
        known = _meanings(days, ours)
        if any(isinstance(meaning, _Date) and meaning.year is None for meaning in given + known):
            given = list(map(_without_year, given))
            known = list(map(_without_year, known))
        position: dict[_Meaning, int] = {day: i for i, day in enumerate(known) if day is not None}
        candidates.append([position.get(meaning, -1) for meaning in given])
    return min(candidates, key=lambda positions: positions.count(-1))


def _orders(date_order: str | None) -> tuple[str, ...]:
    return (date_order,) if date_order else ("dmy", "mdy")


def _without_year(meaning: _Meaning) -> _Meaning:
    return meaning._replace(year=None) if isinstance(meaning, _Date) else meaning


def _meanings(texts: Sequence[str], order: str) -> list[_Meaning]:
    """Read days together, because only its neighbours show whether D-3 is day 3 or day -3."""
    meanings = [_meaning(text, order) for text in texts]
    if _are_mmwr_weeks(weeks := [_week(text) for text in texts]):
        return [_mmwr_monday(*week) if week else day for week, day in zip(weeks, meanings, strict=True)]
    numbered = [day for day in meanings if isinstance(day, _Numbered)]
    plain = {day.number for day in numbered if not day.has_hyphen}
    is_minus = min(plain, default=1) <= 0 or any(day.has_hyphen and day.number in plain for day in numbered)
    if _counts_down(meanings) and all(text[1] == "-" for text in texts):  # D-2, D-1 is a countdown.
        is_minus = True
    return [
        _Numbered(day.word, -day.number if is_minus and day.has_hyphen else day.number)
        if isinstance(day, _Numbered)
        else day
        for day in meanings
    ]


def _week(text: str) -> tuple[int, int] | None:
    """The year and number of a week such as 2025-W07."""
    found = _ISO_WEEK.fullmatch(text.lower())
    if found and 1 < int(found[1]) < 9998 and 1 <= int(found[2]) <= 53:
        return int(found[1]), int(found[2])
    return None


def _mmwr_monday(year: int, week: int) -> _Date:
    """The CDC's weeks start on Sunday. As with ISO's, the first is the one that holds 4 January."""
    fourth = datetime.date(year, 1, 4)
    date = fourth + datetime.timedelta(7 * (week - 1) + 1 - fourth.isoweekday() % 7)
    return _Date(date.year, date.month, date.day)


def _are_mmwr_weeks(weeks: Sequence[tuple[int, int] | None]) -> bool:
    """Whether the turn of a year shows the CDC's calendar, whose years of 53 weeks are not ISO's."""
    given = set(filter(None, weeks))
    for year in {year for year, _ in given}:
        is_long_in_iso = datetime.date(year, 12, 28).isocalendar().week == 53
        is_long_in_mmwr = _mmwr_monday(year, 53) != _mmwr_monday(year + 1, 1)
        is_long = (year, 53) in given
        shows_length = is_long or {(year, 52), (year + 1, 1)} <= given
        if shows_length and is_long == is_long_in_mmwr != is_long_in_iso:
            return True
    return False


def _counts_down(meanings: Sequence[_Meaning]) -> bool:
    """Whether all days have a hyphen and falling numbers, so that both readings make sense."""
    numbers = [day.number for day in meanings if isinstance(day, _Numbered) and day.has_hyphen]
    return len(numbers) == len(meanings) > 1 and all(a > b for a, b in pairwise(numbers))


def _meaning(text: str, order: str) -> _Meaning:
    if len(text) > 60:
        return None
    text = text.translate(_DASHES)
    is_negative = _MINUS.search(text)
    has_hyphen = re.search(r"- ?\d", text)
    text = _TIME.sub("", label_key(text.replace("_", "-")))
    if re.fullmatch(r"[3-7]\d{4}", text):  # A spreadsheet's count of days, left when a date loses its format.
        date = datetime.date(1899, 12, 30) + datetime.timedelta(int(text))
        return _Date(date.year, date.month, date.day)
    if (found := _ISO_WEEK.fullmatch(text)) and int(found[1]) > 1 and 1 <= int(found[2]) <= 53:
        first_monday = datetime.date.fromisocalendar(min(int(found[1]), 9998), 1, 1)
        date = first_monday + datetime.timedelta(weeks=int(found[2]) - 1)
        return _Date(date.year, date.month, date.day)
    dated = _WEEKDAY.sub("", text)
    if found := _YEAR_FIRST.fullmatch(dated):
        year, month, day = filter(None, found.groups())
        return _date(year, month, day)
    if found := re.fullmatch(r"(\d\d?)月(\d\d?)日", dated):
        return _date(None, found[1], found[2])
    if (found := _YEAR_LAST.fullmatch(dated)) and not dated.endswith(".0"):
        day, month = found.group(1, 2) if order == "dmy" else found.group(2, 1)
        return _date(found[3], month, day)
    if found := _DAY_MONTH.fullmatch(dated) or _MONTH_DAY.fullmatch(dated):
        for number, name in (each for names in _MONTHS for each in enumerate(names.split(), 1)):
            if len(found["month"]) >= 3 and name.startswith(found["month"]):
                return _date(found["year"], str(number), found["day"])
    if found := _NUMBERED.fullmatch(text):
        word = (found[1] + found[3]).replace(" ", "")
        number = int(found[2])
        word = "" if word in _WORDS_FOR_DAY else word
        return _Numbered(word, -number) if is_negative else _Numbered(word, number, bool(has_hyphen))
    return None


def _date(year: str | None, month: str, day: str) -> _Date | None:
    date = _Date(int(year) + (2000 if len(year) == 2 else 0) if year else None, int(month), int(day))
    return date if _ordinal(date, 2020) is not None else None


def _ordinal(date: _Date, default_year: int) -> int | None:
    try:
        return datetime.date(default_year if date.year is None else date.year, *date[1:]).toordinal()
    except ValueError:
        return None


def _timelines(meanings: Sequence[_Meaning]) -> list[list[int]]:
    """Return each possible numbering of the days. There is none if they mix numbers and dates."""
    numbered = [meaning for meaning in meanings if isinstance(meaning, _Numbered)]
    if len(numbered) == len(meanings) and len({day.word for day in numbered}) == 1:
        return [[day.number for day in numbered]]
    dates = [meaning for meaning in meanings if isinstance(meaning, _Date)]
    if len(dates) < len(meanings) or len({date.year is None for date in dates}) > 1:
        return []
    # Dates without a year may start in any month, run over New Year, and meet a leap day or not.
    starts = product((2019, 2020), {date.month for date in dates}) if dates[0].year is None else [(0, 0)]
    timelines = [[_ordinal(date, year + (date.month < month)) for date in dates] for year, month in starts]
    return [[time for time in timeline if time is not None] for timeline in timelines if None not in timeline]
