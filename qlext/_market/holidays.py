"""Calendars can gain and lose holidays at any time and tell nobody, so dates that are kept must be checked."""

import QuantLib as ql

from qlext._market.dates import NEVER, date_of, day_of


def closed_days(calendar: ql.Calendar, first: int, last: int) -> list[int]:
    """The holidays and weekend days from ``first`` to ``last``, as the calendar has them now."""
    return list(map(day_of, calendar.holidayList(date_of(first), date_of(last), True)))


class CalendarWatch:
    """Tells when calendars have changed, over all the days that it has been asked about."""

    def __init__(self, *calendars: ql.Calendar) -> None:
        self._calendars = list({calendar.name(): calendar for calendar in calendars}.values())
        self._first = NEVER
        self._last = 0
        self._seen: list[tuple[list[int], int]] = []

    def has_changed(self, first: int, last: int) -> bool:
        """Since the last call. It is also true when these days reach further than before."""
        is_wider = first < self._first or last > self._last
        self._first = min(first, self._first)
        self._last = max(last, self._last)
        before, self._seen = self._seen, list(map(self._summary, self._calendars))
        return is_wider or self._seen != before

    def _summary(self, calendar: ql.Calendar) -> tuple[list[int], int]:
        """Decades of weekends are slow to list, so a weekend day that opens shows only in the count."""
        first, last = date_of(self._first), date_of(self._last)
        return list(map(day_of, calendar.holidayList(first, last))), calendar.businessDaysBetween(first, last)
