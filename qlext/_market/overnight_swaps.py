"""The swaps behind an overnight swap index.

Such an index's ``fixing()`` forecasts a vanilla swap, which has other dates and no averaging. Its own swap is shown
only by its own class, and a coupon hands it over as a base class that the wheel's cast can't undo. So the index is
built again, with the terms that give the rate which ``ql.LinearTsrPricer`` finds for it.
"""

import functools

import QuantLib as ql

from qlext._bridge import wheel
from qlext._errors import PricingError
from qlext._market.dates import date_of, today

# Telescopic dates, and averaging. Such dates only speed up compounding, but they make an average approximate.
_HIDDEN_TERMS = (True, ql.RateAveraging.Compound), (False, ql.RateAveraging.Simple), (True, ql.RateAveraging.Simple)
_SAME_RATE = 1e-11


@functools.cache
def _overnight_class() -> int:
    return wheel.dynamic_class(ql.OvernightIndexedSwapIndex("", ql.Period("1Y"), 2, ql.EURCurrency(), ql.Estr()))


def is_overnight(index: ql.SwapIndex) -> bool:
    return wheel.dynamic_class(index) == _overnight_class()


def _rebuilt(index: ql.SwapIndex, is_telescopic: bool, averaging: int) -> ql.OvernightIndexedSwapIndex:
    daily = index.iborIndex()
    overnight = ql.OvernightIndex(
        daily.familyName(),
        daily.fixingDays(),
        daily.currency(),
        daily.fixingCalendar(),
        daily.dayCounter(),
        daily.forwardingTermStructure(),
    )
    return ql.OvernightIndexedSwapIndex(
        index.familyName(), index.tenor(), index.fixingDays(), index.currency(), overnight, is_telescopic, averaging
    )


def _rate_without_vol(index: ql.SwapIndex, fixing: ql.Date) -> float:
    """A CMS coupon's rate at no volatility, which is its swap's fair rate."""
    start = index.valueDate(fixing)
    coupon = ql.CmsCoupon(start + 1, 1.0, start, start + 1, index.fixingDays(), index, dayCounter=ql.Actual360())
    no_vol = ql.ConstantSwaptionVolatility(0, ql.NullCalendar(), ql.Following, 0.0, ql.Actual360(), ql.Normal)
    coupon.setPricer(ql.LinearTsrPricer(ql.SwaptionVolatilityStructureHandle(no_vol), ql.makeQuoteHandle(0.0)))
    return coupon.rate()


class OvernightSwaps:
    def __init__(self, index: ql.SwapIndex) -> None:
        self._index = index
        self._candidates = list(_HIDDEN_TERMS)

    def swap(self, day: int) -> ql.OvernightIndexedSwap:
        """Built afresh, since an index keeps its last swap even when the calendar changes."""
        if len(self._candidates) > 1:  # on a curve at zero they all agree, and any will do for now
            self._narrow(max(day, today() + 1))
        return _rebuilt(self._index, *self._candidates[0]).underlyingSwap(date_of(day))

    def _narrow(self, day: int) -> None:
        calendar = self._index.fixingCalendar()
        fixing = calendar.adjust(date_of(day))
        _rate_without_vol(self._index, calendar.advance(fixing, 1, ql.Days))  # displaces the swap that it has kept
        own_rate = _rate_without_vol(self._index, fixing)
        matching = [
            terms
            for terms in self._candidates
            if abs(_rebuilt(self._index, *terms).underlyingSwap(fixing).fairRate() - own_rate) <= _SAME_RATE
        ]
        if not matching:
            raise PricingError(
                f"{self._index.name()} has a swap rate of {own_rate!r} on {fixing.ISO()}, which is neither that of a "
                "compounded nor that of an averaged swap; check its curve"
            )
        self._candidates = matching
