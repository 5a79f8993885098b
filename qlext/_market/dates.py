"""Dates. A ``day`` is a date's serial number, which is cheap to compare, to use as a key and to ship."""

import functools
from collections.abc import Callable

import numpy as np
import QuantLib as ql

from qlext._bridge import wheel
from qlext.formulas._arrays import Array

DAYS_PER_YEAR = 365.0
NEVER = 1 << 30  # a day after every date

_SETTINGS = ql.Settings.instance()
_serial = wheel.method(ql.Date, "serialNumber")

date_of: Callable[[int], ql.Date] = functools.cache(ql.Date)


@functools.cache
def unwrapped_date(day: int) -> wheel.Unwrapped:
    return wheel.unwrap(date_of(day))


@functools.cache
def unwrapped_neighbours(day: int) -> tuple[wheel.Unwrapped, ...]:
    return unwrapped_date(day - 1), unwrapped_date(day), unwrapped_date(day + 1)


@functools.lru_cache(maxsize=256)
def _unwrapped_dates(days: bytes) -> list[wheel.Unwrapped]:
    return list(map(unwrapped_date, np.frombuffer(days, np.int64).tolist()))


def unwrapped_dates(days: Array) -> list[wheel.Unwrapped]:
    return _unwrapped_dates(np.asarray(days, np.int64).tobytes())


def iso(day: int) -> str:
    return date_of(day).ISO()


def day_of(date: ql.Date) -> int:
    return _serial(wheel.unwrap(date))


def today() -> int:
    return day_of(_SETTINGS.evaluationDate)
