"""A rate's forward or past fixing, and the period that it is for."""

import itertools

import QuantLib as ql

from qlext._validation.rates.native_coupons import NativeCoupon, tsr_pricer
from qlext._validation.rates.trade import Observation, today


def _is_published(index: ql.InterestRateIndex, fixing: ql.Date) -> bool:
    return fixing < today() or (fixing == today() and index.hasHistoricalFixing(fixing))


def _swap_rate(index: ql.SwapIndex, fixing: ql.Date) -> float:
    """The fair rate of the index's own swap, as a CMS coupon's rate at no vol. The fixing must be after today."""
    no_vol = ql.ConstantSwaptionVolatility(today(), ql.NullCalendar(), ql.Unadjusted, 0.0, ql.Actual360(), ql.Normal)
    pricer = tsr_pricer(ql.SwaptionVolatilityStructureHandle(no_vol), mean_reversion=0.0, low=-1.0, high=1.0)
    return NativeCoupon(index, fixing, fixing + 1, pricer).mean


def index_forward(index: ql.InterestRateIndex, fixing: ql.Date) -> float:
    """An overnight swap index's ``fixing()`` forecasts a vanilla swap, which has other dates and no averaging."""
    on_overnight_swap = isinstance(index, ql.SwapIndex) and index.iborIndex().tenor() == ql.Period(1, ql.Days)
    if not on_overnight_swap or _is_published(index, fixing):
        return index.fixing(fixing)
    if fixing == today():
        raise RuntimeError(f"QuantLib has no forecast of today's fixing of {index.name()}; add that fixing")
    return _swap_rate(index, fixing)


def _require_every_past_fixing(coupon: ql.OvernightIndexedCoupon) -> None:
    """Telescopic dates leave days out. Once those have begun to fix, QuantLib's own rate for the coupon is wrong."""
    index, fixings = coupon.index(), coupon.fixingDates()
    for fixing, (start, end) in zip(fixings, itertools.pairwise(coupon.valueDates()), strict=True):
        if _is_published(index, fixing) and index.fixingCalendar().advance(start, 1, ql.Days) < end:
            raise RuntimeError(f"a coupon's dates leave out the fixings that follow {fixing.ISO()}")


def coupon_forward(coupon: ql.FloatingRateCoupon) -> float:
    """As ``ql.Cap`` takes it, with any shift by the coupon's pricer."""
    if (overnight := ql.as_overnight_indexed_coupon(coupon)) is not None:
        _require_every_past_fixing(overnight)
    return coupon.adjustedFixing()


def unadjusted_forward(observation: Observation) -> float:
    """An Ibor or overnight rate's forward under its own measure, over the rate's period and not the coupon's."""
    if observation.overnight is not None:
        return coupon_forward(observation.overnight)  # its pricer only compounds or averages
    return index_forward(observation.index, observation.fixing)


def rate_period(observation: Observation) -> tuple[ql.Date, ql.Date]:
    """The start and the end of the deposit behind an Ibor or overnight rate."""
    if observation.overnight is not None:
        dates = observation.overnight.valueDates()
        return dates[0], dates[-1]
    start = observation.index.valueDate(observation.fixing)
    return start, observation.index.maturityDate(start)
