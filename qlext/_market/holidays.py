"""Calendars can gain and lose holidays at any time and tell nobody, so dates that are kept must be checked."""

import QuantLib as ql

from qlext._market.dates import date_of, day_of


def closed_days(calendar: ql.Calendar, first: int, last: int) -> list[int]:
    """The holidays and weekend days from ``first`` to ``last``, as the calendar has them now."""
    return list(map(day_of, calendar.holidayList(date_of(first), date_of(last), True)))
