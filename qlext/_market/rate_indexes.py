"""Interest rate indexes: their fixings and forwards, and the dates of the deposit or swap behind each."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from qlext._bridge import wheel
from qlext._errors import PricingError, RefusedError
from qlext._market.dates import date_of, day_of, iso, today, unwrapped_date
from qlext._market.sources import Curve
from qlext.formulas._arrays import Array

_fixing, _year_fraction = wheel.method(ql.Index, "fixing"), wheel.method(ql.DayCounter, "yearFraction")
_value_date = wheel.method(ql.InterestRateIndex, "valueDate")
_maturity_date = wheel.method(ql.InterestRateIndex, "maturityDate")
_serial = wheel.method(ql.Date, "serialNumber")


def year_fractions(count: ql.DayCounter, starts: list[int], ends: list[int]) -> list[float]:
    dates = map(unwrapped_date, starts), map(unwrapped_date, ends)
    return list(map(_year_fraction, itertools.repeat(wheel.unwrap(count)), *dates))


class RateIndex:
    def __init__(self, index: ql.InterestRateIndex) -> None:
        self.native, self._unwrapped = index, wheel.unwrap(index)

    def rate(self, day: int) -> float:
        """Fixed or forecast. Today's fixing is used if it is there."""
        try:
            return _fixing(self._unwrapped, unwrapped_date(day))
        except RuntimeError as error:
            fix = (
                "add it with the index's addFixing" if day <= today() and "issing" in str(error) else "check its curves"
            )
            raise PricingError(f"{self.native.name()} has no rate for {iso(day)}: {error}; {fix}") from None

    def rates(self, days: Array) -> Array:
        distinct, where = np.unique(days, return_inverse=True)
        found = np.array(list(map(self.rate, distinct.tolist())))
        if not np.isfinite(found).all():
            bad = distinct.item(np.isfinite(found).argmin())
            raise PricingError(f"{self.native.name()} is {self.rate(bad)} on {iso(bad)}; check its curves and fixings")
        return found[where]


class DepositIndex(RateIndex):
    """An Ibor or overnight index."""

    def __init__(self, index: ql.IborIndex) -> None:
        super().__init__(index)
        self._day_counter = wheel.unwrap(index.dayCounter())

    def period(self, day: int) -> tuple[int, int, float]:
        """The start, the end and the year fraction of the deposit that fixes on ``day``, by today's calendar."""
        start = wheel.unwrap(_value_date(self._unwrapped, unwrapped_date(day)))
        end = wheel.unwrap(_maturity_date(self._unwrapped, start))
        return _serial(start), _serial(end), _year_fraction(self._day_counter, start, end, start, end)


class FixedLeg(NamedTuple):
    payments: list[int]
    accruals: list[float]


def _fixed_legs(index: ql.SwapIndex) -> "functools._lru_cache_wrapper[FixedLeg]":
    overnight = ql.as_overnight_swap_index(index)
    tenor, coupon_tenor = index.tenor(), index.fixedLegTenor()
    calendar, convention = index.fixingCalendar(), index.fixedLegConvention()
    count = index.dayCounter()

    @functools.cache
    def fixed_leg(day: int) -> FixedLeg:
        if overnight is not None:
            coupons = list(map(ql.as_coupon, overnight.underlyingSwap(date_of(day)).fixedLeg()))
            return FixedLeg([day_of(coupon.date()) for coupon in coupons], [c.accrualPeriod() for c in coupons])
        start = index.valueDate(date_of(day))
        schedule = ql.Schedule(
            start, start + tenor, coupon_tenor, calendar, convention, convention, ql.DateGeneration.Backward, False
        )
        days = list(map(day_of, schedule.dates()))
        return FixedLeg(days[1:], year_fractions(count, days[:-1], days[1:]))

    return fixed_leg


class SwapIndex(RateIndex):
    def __init__(self, index: ql.SwapIndex) -> None:
        super().__init__(index)
        self.tenor, self.fixed_leg = index.tenor(), _fixed_legs(index)

    def curve(self) -> Curve:
        """The one that its swap is discounted on."""
        return Curve(self.native.discountingTermStructure() or self.native.forwardingTermStructure())


class SpreadIndex(RateIndex):
    def __init__(self, index: ql.SwapSpreadIndex) -> None:
        super().__init__(index)
        self.legs = SwapIndex(index.swapIndex1()), SwapIndex(index.swapIndex2())
        self.gearings = index.gearing1(), index.gearing2()
        if not all(self.gearings):
            raise RefusedError(f"{index.name()} has gearings {self.gearings}; use the one swap index itself")

    def rate(self, day: int) -> float:
        return sum(gearing * leg.rate(day) for gearing, leg in zip(self.gearings, self.legs, strict=True))


def rate_index(name: str, index: ql.Index) -> RateIndex:
    """The index may be behind its base class, as a coupon's is."""
    if isinstance(index, ql.SwapSpreadIndex):
        return SpreadIndex(index)
    if isinstance(index, ql.InterestRateIndex):
        if (ibor := ql.as_iborindex(index)) is not None:
            return DepositIndex(ibor)
        if (swap := ql.as_swap_index(index)) is not None:
            return SwapIndex(swap)
        if not hasattr(ql, "as_swap_spread_index"):
            raise RefusedError(
                f"{name} is on {index.name()}, and QuantLib {ql.__version__} can't show a CMS spread coupon's index; "
                "QuantLib 1.44 or later can"
            )
        if (spread := ql.as_swap_spread_index(index)) is not None:
            return SpreadIndex(spread)
    raise RefusedError(f"{name} is a {type(index).__name__}; it must be an Ibor, overnight, swap or swap spread index")
