"""Interest rate indexes: their fixings and forwards, and the dates of the deposit or swap behind each."""

import contextlib
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from qlext._bridge import wheel
from qlext._errors import PricingError, RefusedError
from qlext._market.dates import date_of, day_of, iso, today, unwrapped_date
from qlext._market.holidays import CalendarWatch
from qlext._market.overnight_swaps import OvernightSwaps, is_overnight
from qlext._market.sources import Curve
from qlext.formulas._arrays import Array

_fixing, _year_fraction = wheel.method(ql.Index, "fixing"), wheel.method(ql.DayCounter, "yearFraction")
_value_date = wheel.method(ql.InterestRateIndex, "valueDate")
_maturity_date = wheel.method(ql.InterestRateIndex, "maturityDate")
_serial = wheel.method(ql.Date, "serialNumber")
_SWAP_SLACK = 45  # days after its fixing plus its tenor by which a swap has made its last payment


def year_fractions(count: ql.DayCounter, starts: list[int], ends: list[int]) -> list[float]:
    dates = map(unwrapped_date, starts), map(unwrapped_date, ends)
    return list(map(_year_fraction, itertools.repeat(wheel.unwrap(count)), *dates))


class RateIndex:
    def __init__(self, index: ql.InterestRateIndex) -> None:
        self.native, self._unwrapped = index, wheel.unwrap(index)

    def _read(self, day: int) -> float:
        return _fixing(self._unwrapped, unwrapped_date(day))

    def rate(self, day: int) -> float:
        """Fixed or forecast. Today's fixing is used if it is there."""
        try:
            return self._read(day)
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


def _vanilla_fixed_leg(index: ql.SwapIndex, day: int) -> FixedLeg:
    """As ``ql.MakeVanillaSwap`` builds it for the index, whose swap the wheel doesn't show."""
    calendar, convention = index.fixingCalendar(), index.fixedLegConvention()
    start = index.valueDate(date_of(day))
    end = start + index.tenor()
    schedule = ql.Schedule(
        start, end, index.fixedLegTenor(), calendar, convention, convention, ql.DateGeneration.Backward, False
    )
    payment_convention = index.iborIndex().businessDayConvention()  # the floating leg's serves both legs
    return _read_fixed_leg(ql.FixedRateLeg(schedule, index.dayCounter(), [1.0], [0.0], payment_convention))


def _read_fixed_leg(leg: Iterable[ql.CashFlow]) -> FixedLeg:
    coupons = list(map(ql.as_coupon, leg))
    return FixedLeg(
        payments=[day_of(coupon.date()) for coupon in coupons], accruals=[coupon.accrualPeriod() for coupon in coupons]
    )


class SwapIndex(RateIndex):
    def __init__(self, index: ql.SwapIndex) -> None:
        super().__init__(index)
        self.tenor = index.tenor()
        self._overnight = OvernightSwaps(index) if is_overnight(index) else None
        self._holidays = CalendarWatch(index.fixingCalendar(), index.iborIndex().fixingCalendar())
        self._fixed_legs: dict[int, FixedLeg] = {}

    def _read(self, day: int) -> float:
        if self._overnight is None or self._is_published(day):
            return super()._read(day)
        return self._overnight.swap(day).fairRate()

    def _is_published(self, day: int) -> bool:
        """Whether QuantLib looks the fixing up, and doesn't forecast it."""
        if day != today():
            return day < today()
        return self.native.hasHistoricalFixing(date_of(day)) or ql.Settings.instance().enforcesTodaysHistoricFixings

    def rates(self, days: Array) -> Array:
        if len(days) and days.max() >= today():
            self._follow_calendars(today(), int(days.max()))
        return super().rates(days)

    def _follow_calendars(self, first: int, last: int) -> None:
        """After a change of holidays, forget the swaps that fix on these days. The index keeps its last one too."""
        if self._holidays.has_changed(first, day_of(date_of(last) + self.tenor) + _SWAP_SLACK):
            self._fixed_legs.clear()
            if self._overnight is None:
                other_fixing = self.native.fixingCalendar().advance(date_of(last), 1, ql.Days)
                with contextlib.suppress(RuntimeError):  # reading a rate will say what is wrong
                    self.native.maturityDate(self.native.valueDate(other_fixing))

    def fixed_leg(self, day: int) -> FixedLeg:
        """Of the swap that fixes on ``day``, by the calendars as they were when `rates` was last read."""
        if day not in self._fixed_legs:
            if self._overnight is None:
                self._fixed_legs[day] = _vanilla_fixed_leg(self.native, day)
            else:
                self._fixed_legs[day] = _read_fixed_leg(self._overnight.swap(day).fixedLeg())
        return self._fixed_legs[day]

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

    def rates(self, days: Array) -> Array:
        first, second = (gearing * leg.rates(days) for gearing, leg in zip(self.gearings, self.legs, strict=True))
        return first + second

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
