"""Quotes, curves and vol surfaces, whose readings are checked. Each ``key`` tells one from another."""

import contextlib
import functools
import itertools
import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import QuantLib as ql

from qlext._arguments import real, wrong_type
from qlext._bridge import wheel
from qlext._errors import OutOfRangeError, PricingError
from qlext._market.dates import iso, per_year, unwrapped_date
from qlext.formulas._arrays import Array, Numbers

QuoteLike: TypeAlias = float | ql.Quote | ql.QuoteHandle
CurveLike: TypeAlias = ql.YieldTermStructure | ql.YieldTermStructureHandle

_value = wheel.method(ql.QuoteHandle, "value")
_discount, _is_linked = (wheel.method(ql.YieldTermStructureHandle, name) for name in ("discount", "__bool__"))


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


class Handled:
    def __init__(self, handle: ql.QuoteHandle | ql.YieldTermStructureHandle) -> None:
        self.handle = handle
        self._unwrapped = wheel.unwrap(handle)

    @functools.cached_property
    def key(self) -> Hashable:
        return wheel.address(self.handle)


class Quote(Handled):
    def value(self, name: str) -> float:
        try:
            return _value(self._unwrapped)
        except RuntimeError as error:
            raise PricingError(f"{name} has no value ({error}); link or set its quote") from None


class Correlation:
    """A number, or a quote that is checked each time it is read."""

    def __init__(self, value: QuoteLike) -> None:
        self.quote: Quote | None = None
        self.constant = 0.0
        if isinstance(value, numbers.Real):
            self.constant = real("correlation", value, -1.0, 1.0)
        elif isinstance(value, ql.Quote | ql.QuoteHandle):
            self.quote = Quote(as_handle("correlation", value, ql.Quote, ql.QuoteHandle))
        else:
            raise wrong_type("correlation", value, "a number, a ql.Quote or a ql.QuoteHandle")

    @property
    def key(self) -> Hashable:
        return self.quote and self.quote.key

    def value(self) -> float:
        if self.quote is None:
            return self.constant
        value = self.quote.value("correlation")
        return value if -1.0 <= value <= 1.0 else real("correlation", value, -1.0, 1.0)


class TermStructure(Handled):
    _time: Callable[..., float]

    def __init_subclass__(cls, handle_class: type) -> None:
        cls._time = staticmethod(wheel.method(handle_class, "timeFromReference"))

    def _each(self, read: Callable[..., float], dates: Iterable[wheel.Unwrapped], *more: Iterable[float]) -> Array:
        """Many readings with little overhead, or a NaN if QuantLib declines any."""
        with contextlib.suppress(RuntimeError):
            return np.fromiter(map(read, itertools.repeat(self._unwrapped), dates, *more), float)
        return np.array([math.nan])

    def time(self, day: int) -> float:
        """Years from the structure's reference date, by its own day counter."""
        try:
            time = self._time(self._unwrapped, unwrapped_date(day))
        except RuntimeError as error:
            raise PricingError(f"a curve or surface can't be read ({error}); link its handle") from None
        if time < 0.0:
            start = self.handle.referenceDate().ISO()
            raise PricingError(f"{iso(day)} is before {start}, where a curve or surface starts; start it earlier")
        return time

    def times(self, days: Sequence[int]) -> Array:
        times = self._each(self._time, map(unwrapped_date, days))
        return times if times.min(initial=0.0) >= 0.0 else np.array([self.time(day) for day in days])


class Curve(TermStructure, handle_class=ql.YieldTermStructureHandle):
    @classmethod
    def argument(cls, name: str, value: CurveLike) -> "Curve":
        return cls(as_handle(name, value, ql.YieldTermStructure, ql.YieldTermStructureHandle))

    def is_linked(self) -> bool:
        return _is_linked(self._unwrapped)

    def discount(self, day: int) -> float:
        try:
            discount = _discount(self._unwrapped, unwrapped_date(day))
        except RuntimeError as error:
            raise PricingError(f"the discount factor for {iso(day)} can't be read: {error}") from None
        if not 0.0 < discount < math.inf:
            raise PricingError(f"the discount factor for {iso(day)} is {discount!r}; it must be positive")
        return discount

    def discounts(self, days: Sequence[int]) -> Array:
        found = self._each(_discount, map(unwrapped_date, days))
        is_good = found.min(initial=1.0) > 0.0 and found.sum() < math.inf
        return found if is_good else np.array([self.discount(day) for day in days])  # says what is wrong

    def rate(self, day: int) -> float:
        """The instantaneous forward rate, per calendar year."""
        return -per_year(lambda near: math.log(self.discount(near)), day)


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
        return own if own is not None and own.is_linked() else self._default

    def settlement(self, day: int) -> Settlement:
        curve = self.curve()
        return Settlement(curve.rate(day), curve.time(day))


class VolStructure(TermStructure, handle_class=ql.BlackVolTermStructureHandle):
    """Vols by date and strike: a Black vol surface, unless a subclass says otherwise."""

    _vol = staticmethod(wheel.method(ql.BlackVolTermStructureHandle, "blackVol"))  # blackVariance hides a negative vol

    def vol(self, day: int, strike: float) -> float:
        try:
            vol = self._vol(self._unwrapped, unwrapped_date(day), strike)
        except RuntimeError as error:
            raise unreadable_vol(day, strike, error) from None
        if not 0.0 <= vol < math.inf:
            raise unreadable_vol(day, strike, vol)
        return vol

    def vols(self, days: int | Sequence[int], strikes: Sequence[float]) -> Array:
        """`vol` at many strikes, on one day or on a day each."""
        each_day = [days] * len(strikes) if isinstance(days, int) else days
        vols = self._each(self._vol, map(unwrapped_date, each_day), strikes)
        is_good = vols.min(initial=0.0) >= 0.0 and vols.sum() < math.inf
        return vols if is_good else np.array(list(map(self.vol, each_day, strikes)))  # says what is wrong

    def glance(self, day: int, strikes: Sequence[float]) -> bytes:
        """Unchecked vols, extrapolated where need be: enough to tell one state of the surface from another."""
        date = unwrapped_date(day)
        return self._each(self._vol, itertools.repeat(date), strikes, itertools.repeat(True)).tobytes()

    def std_dev(self, day: int, strike: float) -> float:
        time = self.time(day)
        return self.vol(day, strike) * math.sqrt(time) if time > 0.0 else 0.0
