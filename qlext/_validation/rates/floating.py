"""A range accrual coupon whose own rate has yet to fix, as options on each day's rate.

Given a day's rate L, the coupon's own rate is expected to be F0 + beta (L - F), where F0 and F are their means under
the payment date's measure. What the day pays is then linear in L, so each digital becomes a digital and a plain option.
"""

from typing import NamedTuple

from qlext._validation.rates.floored_factor import mean_rate
from qlext._validation.rates.rate import UnfixedRate
from qlext._validation.rates.trade import Optionlet

_MEAN_ERROR = 2e-3  # of a mean's adjustment, from the integral over strikes; chosen by experiment


class CouponRate(NamedTuple):
    """The rate that a floating coupon pays."""

    mean: float  # after gearing and spread
    error: float  # in that mean
    gearing: float
    variance: float  # of the index's rate, at the money


def _variance(rate: UnfixedRate, money: float) -> float:
    return rate.deviation(rate.smile.nearest_vol(money)) ** 2


def unfixed_coupon_rate(rate: UnfixedRate, index_forward: float, gearing: float, spread: float) -> CouponRate:
    """Its vol is read at the index's forward, as each day's is. An Ibor coupon's pricer may forecast another."""
    mean = mean_rate(rate)
    error = _MEAN_ERROR * abs(gearing * (mean - rate.forward))
    variance = _variance(rate, index_forward)
    return CouponRate(mean=gearing * mean + spread, error=error, gearing=gearing, variance=variance)


def paying(coupon_rate: CouponRate, digitals: list[Optionlet], observed: UnfixedRate) -> list[Optionlet]:
    """The digitals on the ``observed`` rate, now paying the coupon's rate in place of 1."""
    if not coupon_rate.variance:
        return [digital._replace(cash=digital.cash * coupon_rate.mean) for digital in digitals]
    beta = coupon_rate.variance / max(_variance(observed, observed.forward), coupon_rate.variance)
    slope, observed_mean = coupon_rate.gearing * beta, mean_rate(observed)
    return [
        digital._replace(
            cash=digital.cash * (coupon_rate.mean + slope * (digital.strike - observed_mean)),
            plain=digital.cash * digital.side * slope,
        )
        for digital in digitals
    ]
