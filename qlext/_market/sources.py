"""Quotes, curves and vol surfaces. A ``day`` is a date's serial number, which is cheap to use as a key."""

import contextlib
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

from qlext._bridge.observe import Node, Pending, Source, evaluation_date
from qlext._errors import OutOfRangeError, PricingError, real, wrong_type
from qlext.formulas._arrays import Array

DAYS_PER_YEAR = 365.0

date_of: Callable[[int], Any] = functools.lru_cache(maxsize=8192)(ql.Date)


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


def read_vol(read: Callable[[Any, float], float], day: int, strike: float) -> float:
    """``read(date, strike)``, which must be a usable vol."""
    try:
        vol = read(date_of(day), strike)
    except RuntimeError as error:
        raise OutOfRangeError(f"the volatility at strike {strike:.10g} on {iso(day)} can't be read: {error}") from None
    if not 0.0 <= vol < math.inf:
        raise PricingError(
            f"the volatility at strike {strike:.10g} on {iso(day)} is {vol!r}; it must be a number of at "
            "least 0, so repair the surface or its extrapolation there"
        )
    return vol


class Quote(Source):
    def __init__(self, handle: Any) -> None:
        super().__init__(handle)
        self.handle = handle
        self._value: float | None = None

    def forget(self, pending: Pending) -> None:
        self._value = None

    def value(self, name: str) -> float:
        value = self._value
        if value is None:
            try:
                value = self._value = self.handle.value()
            except RuntimeError as error:
                raise PricingError(f"{name} has no value ({error}); link or set its quote") from None
        return value


class Correlation(Node):
    """A number, or a quote that is checked each time it is read."""

    def __init__(self, value: Any) -> None:
        self.quote: Quote | None = None
        self.constant = math.nan
        if isinstance(value, numbers.Real):
            self.constant = real("correlation", value, -1.0, 1.0)
        elif isinstance(value, ql.Quote | ql.QuoteHandle):
            self.quote = Quote.of(value, ql.QuoteHandle)
        else:
            raise wrong_type("correlation", value, "a number, a ql.Quote or a ql.QuoteHandle")
        super().__init__([self.quote] if self.quote else [])

    def value(self) -> float:
        if self.quote is None:
            return self.constant
        value = self.quote.value("correlation")
        return value if -1.0 <= value <= 1.0 else real("correlation", value, -1.0, 1.0)


class TermStructure(Source):
    def __init__(self, handle: Any) -> None:
        super().__init__(handle, evaluation_date())  # a lazy curve may keep quiet when its reference date moves
        self.handle = handle
        self.memo: dict[Any, Any] = {}  # whatever depends on this structure alone

    def forget(self, pending: Pending) -> None:
        self.memo.clear()

    def time(self, day: int) -> float:
        """Years from the structure's reference date, by its own day counter."""
        time = self.memo.get(-day)
        if time is None:
            try:
                time = self.handle.timeFromReference(date_of(day))
            except RuntimeError as error:
                raise PricingError(f"a curve or surface can't be read ({error}); link its handle") from None
            if time < 0.0:
                start = self.handle.referenceDate().ISO()
                raise PricingError(f"{iso(day)} is before {start}, where a curve or surface starts; start it earlier")
            self.memo[-day] = time
        return time


class Curve(TermStructure):
    @classmethod
    def argument(cls, name: str, value: Any) -> "Curve":
        if not isinstance(value, ql.YieldTermStructure | ql.YieldTermStructureHandle):
            raise wrong_type(name, value, "a ql.YieldTermStructure or a handle to one")
        return cls.of(value, ql.YieldTermStructureHandle)

    def discount(self, day: int) -> float:
        discount = self.memo.get(day)
        if discount is None:
            try:
                discount = self.handle.discount(date_of(day))
            except RuntimeError as error:
                raise PricingError(f"the discount factor for {iso(day)} can't be read: {error}") from None
            if not 0.0 < discount < math.inf:
                raise PricingError(f"the discount factor for {iso(day)} is {discount!r}; it must be positive")
            self.memo[day] = discount
        return discount

    def rate_and_time(self, day: int) -> tuple[float, float]:
        """The instantaneous forward rate per calendar year, and `time`."""
        found = self.memo.get((day, "rate"))
        if found is None:
            rate = -per_year(lambda near: math.log(self.discount(near)), day)
            found = self.memo[day, "rate"] = rate, self.time(day)
        return found


class Discounting(Node):
    """The ``discount_curve=`` argument. As in QuantLib, an empty handle means the process's own curve."""

    def __init__(self, value: Any, default: Curve) -> None:
        self._own = None if value is None else Curve.argument("discount_curve", value)
        self._default = default
        super().__init__([default] if self._own is None else [default, self._own])

    def curve(self) -> Curve:
        own = self._own
        return own if own is not None and (own.memo or own.handle) else self._default


class Surface(TermStructure):
    """A Black vol surface."""

    def vol(self, day: int, strike: float) -> float:
        return read_vol(self.handle.blackVol, day, strike)  # not blackVariance, which would hide a negative vol

    def vols(self, day: int, strikes: list[float]) -> Array:
        """`vol` at many strikes, with less overhead for each."""
        read, date = self.handle.blackVol, date_of(day)
        with contextlib.suppress(RuntimeError):
            vols = [read(date, strike) for strike in strikes]
            if min(vols) >= 0.0 and sum(vols) < math.inf:
                return np.array(vols)
        return np.array([self.vol(day, strike) for strike in strikes])  # says what is wrong

    def std_dev(self, day: int, strike: float) -> float:
        time = self.time(day)
        return self.vol(day, strike) * math.sqrt(time) if time > 0.0 else 0.0
