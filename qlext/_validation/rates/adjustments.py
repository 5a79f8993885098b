"""The change of measure to the payment date, which multiplies a rate's density by 1 + c (rate - forward).

Each function finds c by other means than the engines' closed forms.
"""

import math

import QuantLib as ql

from qlext._validation.rates.native_coupons import NativeCoupon, tsr_pricer
from qlext._validation.rates.trade import today

LEAST_REVERSION = 1e-4  # ql.LinearTsrPricer takes a smaller one as 0
_BASIS_POINT = 1e-4
_TRIAL_DEVIATIONS = 0.01, 0.02  # any two would do
_TRIAL_REACH = 8.0  # deviations, beyond which a normal rate's options are below rounding


def timing_adjustment(
    forward: float, day_counter: ql.DayCounter, start: ql.Date, end: ql.Date, payment: ql.Date
) -> float:
    """The slope in the rate of ln P(payment) / P(end), where the curve is flat at that deposit rate."""

    def log_ratio(rate: float) -> float:
        growth = ql.InterestRate(rate, day_counter, ql.Simple, ql.Annual).compoundFactor(start, end, start, end)
        return math.log(growth) * (end - payment) / (end - start)

    return (log_ratio(forward + _BASIS_POINT) - log_ratio(forward - _BASIS_POINT)) / (2.0 * _BASIS_POINT)


def convexity_adjustment(
    forward: float,
    index: ql.SwapIndex,
    fixing: ql.Date,
    payment: ql.Date,
    mean_reversion: float,
    day_counter: ql.DayCounter,
) -> float:
    """From ``ql.LinearTsrPricer``'s own prices: the CMS rate rises by c per unit of the swap rate's variance."""
    if 0.0 < abs(mean_reversion) < LEAST_REVERSION:
        at_zero, at_least = (
            convexity_adjustment(forward, index, fixing, payment, reversion, day_counter)
            for reversion in (0.0, LEAST_REVERSION)
        )
        return at_zero + (at_least - at_zero) * mean_reversion / LEAST_REVERSION
    reference = today()
    root_time = math.sqrt(day_counter.yearFraction(reference, fixing))

    def cms_rate(deviation: float) -> float:
        vol, reach = deviation / root_time, _TRIAL_REACH * deviation
        flat = ql.ConstantSwaptionVolatility(reference, ql.NullCalendar(), ql.Unadjusted, vol, day_counter, ql.Normal)
        handle = ql.SwaptionVolatilityStructureHandle(flat)
        pricer = tsr_pricer(handle, mean_reversion, forward - reach, forward + reach)
        return NativeCoupon(index, fixing, payment, pricer).mean

    narrow, wide = _TRIAL_DEVIATIONS
    return (cms_rate(wide) - cms_rate(narrow)) / (wide**2 - narrow**2)
