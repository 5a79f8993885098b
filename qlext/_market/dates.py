"""Dates. A ``day`` is a date's serial number, which is cheap to compare, to use as a key and to ship."""

import functools
from collections.abc import Callable

import QuantLib as ql

from qlext._bridge import wheel
from qlext._errors import PricingError

DAYS_PER_YEAR = 365.0

date_of: Callable[[int], ql.Date] = functools.cache(ql.Date)


@functools.cache
def unwrapped_date(day: int) -> wheel.Unwrapped:
    return wheel.unwrap(date_of(day))


def iso(day: int) -> str:
    return date_of(day).ISO()


def today() -> int:
    return ql.Settings.instance().evaluationDate.serialNumber()


def per_year(read: Callable[[int], float], day: int) -> float:
    """The rate of change of ``read`` per year of calendar days: central, or one-sided where a curve ends."""
    for before, after in ((day - 1, day + 1), (day - 1, day), (day, day + 1)):
        try:
            return (read(after) - read(before)) * DAYS_PER_YEAR / (after - before)
        except PricingError as error:
            failure = str(error)
    raise PricingError(failure)
