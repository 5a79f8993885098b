"""Dates. A ``day`` is a date's serial number, which is cheap to compare, to use as a key and to ship."""

import datetime
import functools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext.formulas._arrays import Array

DAYS_PER_YEAR = 365.0
NEVER = 1 << 30  # a day after every date

DateLike: TypeAlias = ql.Date | datetime.date | np.datetime64  # a datetime and a pandas Timestamp are datetime.dates
DATE_TYPES = (ql.Date, datetime.date, np.datetime64)

_FIRST_YEAR, _LAST_YEAR = ql.Date.minDate().year(), ql.Date.maxDate().year()
_DAY_ZERO = datetime.date(1899, 12, 30).toordinal()
_NUMPY_YEAR_ZERO = 1970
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


def as_day(name: str, value: object) -> int:
    """The day of a date as the caller holds it. A time of day is dropped, in the value's own time zone."""
    if isinstance(value, ql.Date):
        if day := day_of(value):
            return day
        raise wrong_type(name, value, "a ql.Date that isn't null")
    if not isinstance(value, datetime.date | np.datetime64):
        raise wrong_type(name, value, "a ql.Date, a datetime.date, a numpy.datetime64 or a pandas Timestamp")
    if value != value:
        raise ValueError(f"{name} is NaT; it must be a date")
    if isinstance(value, np.datetime64):
        if np.datetime_data(value.dtype)[0] in ("ps", "fs", "as"):  # numpy can't turn these straight into days
            value = value.astype("datetime64[ns]")
        _require_year(name, value, _NUMPY_YEAR_ZERO + int(value.astype("datetime64[Y]").astype(np.int64)))
        return int(value.astype("datetime64[D]").item().toordinal()) - _DAY_ZERO
    _require_year(name, value, value.year)
    return value.toordinal() - _DAY_ZERO


def _require_year(name: str, value: object, year: int) -> None:
    if not _FIRST_YEAR <= year <= _LAST_YEAR:
        raise ValueError(f"{name} is {value}; it must be in QuantLib's range, the years {_FIRST_YEAR} to {_LAST_YEAR}")


def is_by_date(value: object) -> bool:
    """Whether it is a dict or a pandas Series, whose keys are then taken to be dates."""
    return isinstance(value, Mapping) or (hasattr(value, "iloc") and not hasattr(value, "columns"))


def today() -> int:
    return day_of(_SETTINGS.evaluationDate)
