"""Caplet smiles, from an optionlet structure or from one smile section."""

import contextlib
import functools
import itertools
import re
import weakref
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._errors import PricingError
from qlext._market.coupon_kinds import OVERNIGHT
from qlext._market.coupons import Coupon, Leg
from qlext._market.dates import DAYS_PER_YEAR, NEVER, date_of, day_of, iso, today, unwrapped_date
from qlext._market.overnight import OvernightConvention, OvernightRate, QuoteDates
from qlext._market.sections import section_kind, section_smile
from qlext._market.smile import SlopeRule, Smile, SmilePoint
from qlext._market.sources import VolStructure
from qlext.formulas._arrays import Array

OptionletHandle: TypeAlias = ql.OptionletVolatilityStructureHandle
OptionletLike: TypeAlias = ql.OptionletVolatilityStructure | OptionletHandle | ql.SmileSection


class FixingWindows(NamedTuple):
    """When each rate fixes."""

    last: Array
    overnight: Sequence[OvernightRate | None]  # None for an Ibor rate

    def where(self, is_chosen: Array) -> "FixingWindows":
        return FixingWindows(self.last[is_chosen], list(itertools.compress(self.overnight, is_chosen)))

    def one(self, i: int) -> "FixingWindows":
        return FixingWindows(self.last[i : i + 1], self.overnight[i : i + 1])


def _is_overnight(index: ql.InterestRateIndex) -> bool:
    """An index may be behind its base class, so an overnight one is known by its tenor."""
    tenor = index.tenor()
    return bool(tenor.length() == 1 and tenor.units() == ql.Days)


def _overnight_rate(coupon: Coupon) -> OvernightRate | None:
    period = coupon.period
    if coupon.kind == OVERNIGHT:
        return OvernightRate(coupon.first_fixing, coupon.fixing, period.end - period.start, period.native)
    return OvernightRate(coupon.fixing, coupon.fixing) if _is_overnight(period.native.index()) else None


_windows_by_leg: weakref.WeakKeyDictionary[Leg, FixingWindows] = weakref.WeakKeyDictionary()


def coupon_windows(leg: Leg) -> FixingWindows:
    """A leg's terms never change, and asking each coupon for its index would slow every reprice."""
    if leg not in _windows_by_leg:
        _windows_by_leg[leg] = FixingWindows(leg.fixing, list(map(_overnight_rate, leg.coupons)))
    return _windows_by_leg[leg]


def index_windows(index: ql.IborIndex, days: Array) -> FixingWindows:
    """For single fixings."""
    if _is_overnight(index):
        return FixingWindows(days, [OvernightRate(day, day) for day in days.tolist()])
    return FixingWindows(days, [None] * len(days))


@functools.cache
def _constant_class() -> int:
    return wheel.dynamic_class(ql.ConstantOptionletVolatility(0, ql.NullCalendar(), ql.Following, 0.0, ql.Actual360()))


class OptionletSurface(VolStructure, handle_class=OptionletHandle):
    _vol = staticmethod(wheel.method(OptionletHandle, "volatility"))

    def __init__(self, handle: OptionletHandle, convention: OvernightConvention) -> None:
        super().__init__(handle)
        self._convention = convention

    @property
    def observable(self) -> OptionletHandle:
        return self.handle

    def kind(self) -> tuple[bool, float]:
        """Whether the vols are normal, and their shift if not."""
        if not self.handle:
            raise PricingError("volatility is an empty handle; link it to an optionlet structure")
        return self._ask() if hasattr(self.handle, "volatilityType") else self._infer()

    def _ask(self) -> tuple[bool, float]:
        normal = self.handle.volatilityType() == ql.Normal
        return normal, 0.0 if normal else self.handle.displacement()

    def _infer(self) -> tuple[bool, float]:
        """Older wheels have no accessors, but their engines check the type and name the shift."""
        curve = ql.YieldTermStructureHandle()
        try:
            ql.BachelierCapFloorEngine(curve, self.handle)
        except RuntimeError:
            shift = 0.0
        else:
            return True, 0.0
        for _ in range(2):
            try:
                ql.BlackCapFloorEngine(curve, self.handle, shift)
            except RuntimeError as error:
                shift = float(re.split(r"[\s:]+", str(error).strip())[-1])
            else:
                return False, shift
        raise PricingError(f"volatility has a shift near {shift:g}; on this QuantLib it must have at most six digits")

    def vols(self, days: int | Array, strikes: Sequence[float]) -> Array:
        if len(strikes) and wheel.dynamic_class(self._link(self.unwrapped)) == _constant_class():
            return np.full(len(strikes), self.vol(np.ravel(days).item(0), strikes[0]))
        return super().vols(days, strikes)

    def time(self, day: int) -> float:
        """Years from the reference date, which are negative before it."""
        try:
            return self._time(self.unwrapped, unwrapped_date(day))
        except RuntimeError as error:
            raise PricingError(
                f"volatility's day counter, {self.handle.dayCounter().name()}, gives no time to {iso(day)} ({error}); "
                "build it with one that needs no reference period, such as ql.Actual365Fixed()"
            ) from None

    def _days_and_times(self, windows: FixingWindows) -> tuple[Array, Array]:
        """The days on which to read the vols, and the variance times."""
        reference = self.reference_day()
        days = np.maximum(windows.last, reference)
        times = self.times(days)
        if not any(windows.overnight):
            return days, times
        last_quoted = NEVER if self.handle.allowsExtrapolation() else day_of(self.handle.maxDate())
        dates = QuoteDates(reference=reference, today=today(), last_quoted=last_quoted, time=self.time)
        for i, rate in enumerate(windows.overnight):
            if rate is not None:
                days[i], times[i] = self._convention.caplet(rate, dates, self._convention.quotes(rate))
        return days, times

    def quoted_strikes(self) -> tuple[float, float]:
        return self.handle.minStrike(), self.handle.maxStrike()

    def smile(self, window: FixingWindows) -> Smile:
        """For one rate."""
        days, times = self._days_and_times(window)
        return Smile(self.by_strike(days.item()), times.item(), *self.kind())

    def read(self, windows: FixingWindows, rule: SlopeRule, strikes: Array, scales: Array) -> tuple[Array, SmilePoint]:
        """The variance times and the smiles at the strikes, for rates that have yet to fix."""
        days, times = self._days_and_times(windows)
        smiles = Smile(lambda at: self.vols(days, at.tolist()), times, *self.kind())

        def one(i: int) -> Smile:
            return smiles._replace(vol=self.by_strike(days.item(i)), time=times.item(i))

        return times, rule.read_many(smiles, one, strikes, scales)


class OptionletSection:
    handle = None

    def __init__(self, section: ql.SmileSection, convention: OvernightConvention) -> None:
        self._section = self.observable = section
        self._convention = convention

    def kind(self) -> tuple[bool, float]:
        return section_kind(self._section)

    def quoted_strikes(self) -> tuple[float, float]:
        return self._section.minStrike(), self._section.maxStrike()

    def _dates(self, expiry: int, time_to_expiry: float) -> QuoteDates:
        """Its one vol stands for every date. A section may have no reference date, and no day counter."""

        def time(day: int) -> float:
            with contextlib.suppress(RuntimeError):
                return time_to_expiry - self._section.dayCounter().yearFraction(date_of(day), date_of(expiry))
            return time_to_expiry - (expiry - day) / DAYS_PER_YEAR

        reference = today()
        with contextlib.suppress(RuntimeError):
            reference = day_of(self._section.referenceDate())
        return QuoteDates(reference=reference, today=today(), last_quoted=NEVER, time=time)

    def smile(self, window: FixingWindows) -> Smile:
        """For one rate."""
        smile = section_smile("volatility", self._section, window.last.item())
        (rate,) = window.overnight
        if rate is None or not smile.time:
            return smile
        convention = self._convention
        is_quoted = convention.has_period_of(rate) if convention.has_tenor else rate.first < rate.last
        if not is_quoted and not convention.is_decaying:
            raise PricingError(
                f"volatility is a ql.SmileSection, but the {rate.length}-day overnight rate that fixes on "
                f"{iso(rate.last)} needs the smile of a {convention.tenor}-day caplet with another expiry; pass an "
                f"optionlet structure, or overnight_tenor=ql.Period('{rate.length}D') if this is the rate's own smile"
            )
        return smile._replace(time=convention.caplet(rate, self._dates(rate.last, smile.time), is_quoted).time)

    def read(self, windows: FixingWindows, rule: SlopeRule, strikes: Array, scales: Array) -> tuple[Array, SmilePoint]:
        if len(days := sorted(set(windows.last.tolist()))) > 1:
            raise PricingError(
                f"volatility is a ql.SmileSection, but the leg has {len(days)} fixings to come, from {iso(days[0])}; "
                "a section serves a single fixing, so pass an optionlet structure"
            )
        smiles = [self.smile(windows.one(i)) for i in range(len(strikes))]
        points = map(rule.read, smiles, strikes.tolist(), scales.tolist())
        return np.array([smile.time for smile in smiles]), SmilePoint(*map(np.array, zip(*points, strict=True)))


Optionlets = OptionletSurface | OptionletSection


def optionlets(value: OptionletLike, convention: OvernightConvention) -> Optionlets:
    if not isinstance(value, OptionletLike):
        raise wrong_type(
            "volatility", value, "a ql.OptionletVolatilityStructure, a handle to one, or a ql.SmileSection"
        )
    if isinstance(value, ql.SmileSection):
        return OptionletSection(value, convention)
    handle = value if isinstance(value, ql.OptionletVolatilityStructureHandle) else OptionletHandle(value)
    return OptionletSurface(handle, convention)
