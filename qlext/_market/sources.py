"""Quotes, curves and vol surfaces, whose readings are checked. Each ``key`` tells one from another."""

import contextlib
import functools
import itertools
import math
import numbers
import struct
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import QuantLib as ql

from qlext._arguments import describe_range, real, wrong_type
from qlext._bridge import wheel
from qlext._errors import OutOfRangeError, PricingError
from qlext._market.dates import (
    DAYS_PER_YEAR,
    date_of,
    day_of,
    iso,
    unwrapped_date,
    unwrapped_dates,
    unwrapped_neighbours,
)
from qlext.formulas._arrays import Array, Numbers

QuoteLike: TypeAlias = float | ql.Quote | ql.QuoteHandle
CurveLike: TypeAlias = ql.YieldTermStructure | ql.YieldTermStructureHandle

_EVEN_YEARS = {"Actual/365 (Fixed)": 365.0, "Actual/360": 360.0}

_name = wheel.method(ql.DayCounter, "name")
quote_value = wheel.method(ql.QuoteHandle, "value")
curve_discount, _curve_time, _is_linked = (
    wheel.method(ql.YieldTermStructureHandle, name) for name in ("discount", "timeFromReference", "__bool__")
)
surface_vol, surface_time, _variance, _max_time, _extrapolates = (
    wheel.method(ql.BlackVolTermStructureHandle, name)
    for name in ("blackVol", "timeFromReference", "blackVariance", "maxTime", "allowsExtrapolation")
)


def as_handle(name: str, value: object, bare: type, handle: type) -> object:
    if not isinstance(value, bare | handle):
        raise wrong_type(name, value, f"a ql.{bare.__name__} or a handle to one")
    return value if isinstance(value, handle) else handle(value)


def unreadable_vol(day: int, strike: float, found: float | RuntimeError) -> PricingError:
    where = f"the volatility at strike {strike:.10g} on {iso(day)}"
    if isinstance(found, RuntimeError):
        return OutOfRangeError(f"{where} can't be read: {found}")
    return PricingError(
        f"{where} is {found!r}; it must be a number of at least 0, so repair the surface or its extrapolation there"
    )


def _all_within(readings: Array, least: float) -> bool:
    """If not, the readings are taken again one by one, to say what is wrong."""
    return not len(readings) or (least <= readings[readings.argmin()] and readings[readings.argmax()] < math.inf)


def _is_actual_365(time: float, a_day_later: float) -> bool:
    days = time * DAYS_PER_YEAR
    return days > 0.0 and -1e-9 < a_day_later * DAYS_PER_YEAR - days - 1.0 < 1e-9 and (days + 1e-9) % 1.0 < 2e-9


class Handled:
    def __init__(self, handle: ql.QuoteHandle | ql.YieldTermStructureHandle, given: object = None) -> None:
        """``given`` is what the handle was made from, so that handles made for one object have one key."""
        self.handle, self._given = handle, handle if given is None else given
        self.unwrapped = wheel.unwrap(handle)

    @functools.cached_property
    def key(self) -> Hashable:
        return wheel.address(self._given)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Handled) and other.key == self.key

    def __hash__(self) -> int:
        return hash(self.key)


class Quote(Handled):
    def value(self, name: str) -> float:
        try:
            return quote_value(self.unwrapped)
        except RuntimeError as error:
            raise PricingError(f"{name} has no value ({error}); link or set its quote") from None


class Parameter:
    """A number, or a quote that is checked each time it is read."""

    def __init__(self, name: str, value: QuoteLike, low: float, high: float, or_else: str = "") -> None:
        self._name, self._low, self._high = name, low, high
        self.quote: Quote | None = None
        self.constant = 0.0
        if isinstance(value, numbers.Real):
            self.constant = real(name, value, low, high)
        elif isinstance(value, ql.Quote | ql.QuoteHandle):
            self.quote = Quote(as_handle(name, value, ql.Quote, ql.QuoteHandle), value)
        else:
            raise wrong_type(name, value, f"a number, a ql.Quote or a ql.QuoteHandle{or_else}")

    def value(self) -> float:
        if self.quote is None:
            return self.constant
        value = self.quote.value(self._name)
        if not self._low <= value <= self._high:
            raise PricingError(f"{self._name} is {value!r}; it must be {describe_range(self._low, self._high)}")
        return value


class TermStructure(Handled):
    _time: Callable[..., float]
    _link: Callable[..., ql.TermStructure]
    _reference: Callable[..., ql.Date]
    _day_counter: Callable[..., ql.DayCounter]

    def __init_subclass__(cls, handle_class: type) -> None:
        cls._time = staticmethod(wheel.method(handle_class, "timeFromReference"))
        cls._reference = staticmethod(wheel.method(handle_class, "referenceDate"))
        cls._link = staticmethod(wheel.method(handle_class, "currentLink"))
        cls._day_counter = staticmethod(wheel.method(handle_class, "dayCounter"))

    def reference_day(self) -> int:
        try:
            return day_of(self._reference(self.unwrapped))
        except RuntimeError as error:
            raise PricingError(f"a curve or surface can't be read ({error}); link its handle") from None

    def _each(self, read: Callable[..., float], dates: Iterable[wheel.Unwrapped], *more: Iterable[float]) -> Array:
        """Many readings with little overhead, or a NaN if QuantLib declines any."""
        with contextlib.suppress(RuntimeError):
            return np.fromiter(map(read, itertools.repeat(self.unwrapped), dates, *more), float)
        return np.array([math.nan])

    def time(self, day: int) -> float:
        """Years from the structure's reference date, by its own day counter."""
        try:
            time = self._time(self.unwrapped, unwrapped_date(day))
        except RuntimeError as error:
            raise PricingError(f"a curve or surface can't be read ({error}); link its handle") from None
        if time < 0.0:
            start = self.handle.referenceDate().ISO()
            raise PricingError(f"{iso(day)} is before {start}, where a curve or surface starts; start it earlier")
        return time

    def times(self, days: Array) -> Array:
        with contextlib.suppress(RuntimeError):
            if year := self._even_year():
                times = (days - self.reference_day()) / year
            else:
                times = self._each(self._time, unwrapped_dates(days))
            if _all_within(times, 0.0):
                return times
        return np.array([self.time(day) for day in days.tolist()])

    def _even_year(self) -> float | None:
        """The days in a year, if the day counter gives every day the same length."""
        return _EVEN_YEARS.get(_name(wheel.unwrap(self._day_counter(self.unwrapped))))

    def _time_decay(self, day: int) -> float:
        """How fast the time to ``day`` falls, per 365 days, from today to tomorrow."""
        count, start, end = self.handle.dayCounter(), self.handle.referenceDate(), date_of(day)
        return DAYS_PER_YEAR * (count.yearFraction(start, end) - count.yearFraction(start + 1, end))

    def _next_day_counted(self, day: int, direction: int) -> int:
        """The nearest day on that side with another time."""
        days = range(day + direction, day + 15 * direction, direction)
        time = self._time(self.unwrapped, unwrapped_date(day))
        return next((near for near in days if self._time(self.unwrapped, unwrapped_date(near)) != time), days[-1])

    def per_year(self, read: Callable[[int], Numbers], day: int) -> Numbers:
        """How fast ``read(day)`` falls, per 365 days, as the evaluation date moves on and this structure with it.

        The difference is central, or one-sided where the structure ends.
        """
        before, after, time_decay = day - 1, day + 1, None
        if not self._even_year():
            before, after, time_decay = (
                self._next_day_counted(day, -1),
                self._next_day_counted(day, 1),
                self._time_decay(day),
            )
        for first, last in ((before, after), (before, day), (day, after)):
            try:
                change = read(last) - read(first)
                if time_decay is None:
                    return change * DAYS_PER_YEAR / (last - first)
                return change * time_decay / (self.time(last) - self.time(first))
            except PricingError as error:
                failure = str(error)
        raise PricingError(failure)


class Curve(TermStructure, handle_class=ql.YieldTermStructureHandle):
    @classmethod
    def argument(cls, name: str, value: CurveLike) -> "Curve":
        return cls(as_handle(name, value, ql.YieldTermStructure, ql.YieldTermStructureHandle), value)

    def is_linked(self) -> bool:
        return _is_linked(self.unwrapped)

    def discount(self, day: int) -> float:
        try:
            discount = curve_discount(self.unwrapped, unwrapped_date(day))
        except RuntimeError as error:
            raise PricingError(f"the discount factor for {iso(day)} can't be read: {error}") from None
        if not 0.0 < discount < math.inf:
            raise PricingError(f"the discount factor for {iso(day)} is {discount!r}; it must be positive")
        return discount

    def discounts(self, days: Array) -> Array:
        found = self._each(curve_discount, unwrapped_dates(days))
        return found if _all_within(found, 1e-300) else np.array([self.discount(day) for day in days.tolist()])

    def rate_and_time(self, day: int) -> tuple[float, float]:
        """How fast the discount factor grows as time passes, which is the forward rate, and the time to ``day``."""
        unwrapped, (before, date, after) = self.unwrapped, unwrapped_neighbours(day)
        try:  # the common case, with nothing in between
            if _is_actual_365(time := _curve_time(unwrapped, date), _curve_time(unwrapped, after)):
                growth = math.log(curve_discount(unwrapped, before) / curve_discount(unwrapped, after))
                if growth - growth == 0.0:
                    return 0.5 * DAYS_PER_YEAR * growth, time
        except (RuntimeError, ValueError, ZeroDivisionError):
            pass
        return -self.per_year(lambda near: math.log(self.discount(near)), day), self.time(day)


class Settlement(NamedTuple):
    """How a discount factor depends on the passing of time and on the zero rate."""

    rate: Numbers
    time: Numbers


class Discounting:
    """The ``discount_curve=`` argument. As in QuantLib, an empty handle means the process's own curve."""

    def __init__(self, value: CurveLike | None, default: Curve) -> None:
        self._own = None if value is None else Curve.argument("discount_curve", value)
        self._default = default

    @functools.cached_property
    def key(self) -> Hashable:
        return self._own and self._own.key, self._default.key

    def curve(self) -> Curve:
        own = self._own
        return own if own is not None and _is_linked(own.unwrapped) else self._default

    def settlement(self, day: int) -> Settlement:
        return Settlement(*self.curve().rate_and_time(day))


class VolStructure(TermStructure, handle_class=ql.BlackVolTermStructureHandle):
    """Vols by date and strike: a Black vol surface, unless a subclass says otherwise."""

    _vol = staticmethod(surface_vol)  # blackVariance hides a negative vol

    def vol(self, day: int, strike: float) -> float:
        try:
            vol = self._vol(self.unwrapped, unwrapped_date(day), strike)
        except RuntimeError as error:
            raise unreadable_vol(day, strike, error) from None
        if not 0.0 <= vol < math.inf:
            raise unreadable_vol(day, strike, vol)
        return vol

    def vols(self, days: int | Array, strikes: Sequence[float]) -> Array:
        """`vol` at many strikes, on one day or on a day each."""
        dates = itertools.repeat(unwrapped_date(days)) if isinstance(days, int) else unwrapped_dates(days)
        if _all_within(vols := self._each(self._vol, dates, strikes), 0.0):
            return vols
        return np.array(list(map(self.vol, np.broadcast_to(days, len(strikes)).tolist(), strikes)))

    def spot_check(self, day: int, forward: float) -> object:
        """Which surface it is, its time, and three unchecked vols: enough to tell one of its states from another."""
        unwrapped, date = self.unwrapped, unwrapped_date(day)
        try:
            time, vol = self._time(unwrapped, date), self._vol(unwrapped, date, forward, True)
            ratio = math.exp(min(1.5 * vol * math.sqrt(time), 5.0))
            wings = self._vol(unwrapped, date, forward / ratio, True), self._vol(unwrapped, date, forward * ratio, True)
            return wheel.Identity(self._link(unwrapped)), struct.pack("4d", time, vol, *wings)  # so that NaNs are equal
        except (RuntimeError, ValueError) as error:
            return str(error)

    def by_strike(self, day: int) -> Callable[[float], float]:
        """`vol` on that day, with less overhead."""
        read, unwrapped, date = self._vol, self.unwrapped, unwrapped_date(day)

        def vol(strike: float) -> float:
            try:
                if 0.0 <= (found := read(unwrapped, date, strike)) < math.inf:
                    return found
            except RuntimeError:
                pass
            return self.vol(day, strike)

        return vol

    def variance_rate_and_time(self, day: int, strike: float) -> tuple[float, float]:
        """How fast the variance runs out as time passes, and the time to ``day``."""
        unwrapped, (before, date, after) = self.unwrapped, unwrapped_neighbours(day)
        try:  # the common case, with nothing in between
            if _is_actual_365(time := surface_time(unwrapped, date), later := surface_time(unwrapped, after)):
                last, days = (date, 1) if later > _max_time(unwrapped) and not _extrapolates(unwrapped) else (after, 2)
                change = _variance(unwrapped, last, strike) - _variance(unwrapped, before, strike)
                if change - change == 0.0:
                    return change * DAYS_PER_YEAR / days, time
        except RuntimeError:
            pass
        time = self.time(day)
        return time and self.per_year(lambda near: self.std_dev(near, strike) ** 2, day), time

    def std_dev(self, day: int, strike: float) -> float:
        time = self.time(day)
        return self.vol(day, strike) * math.sqrt(time) if time > 0.0 else 0.0
