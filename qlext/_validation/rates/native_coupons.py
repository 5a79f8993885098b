"""QuantLib's CMS coupons and pricers, built afresh so that the user's coupons keep their own pricers."""

import QuantLib as ql


def tsr_pricer(
    vols: ql.SwaptionVolatilityStructureHandle, mean_reversion: float, low: float, high: float
) -> ql.LinearTsrPricer:
    """Its integrals run from ``low`` to ``high``, less any shift."""
    settings = ql.LinearTsrPricerSettings()
    settings.withRateBound(low, high)  # what this returns would outlive its owner
    reversion = ql.QuoteHandle(ql.SimpleQuote(mean_reversion))
    return ql.LinearTsrPricer(vols, reversion, ql.YieldTermStructureHandle(), settings)


class NativeCoupon:
    """One fixing of a swap rate or a spread, under the measure of its payment date."""

    def __init__(
        self, index: ql.InterestRateIndex, fixing: ql.Date, payment: ql.Date, pricer: ql.FloatingRateCouponPricer
    ) -> None:
        kind = ql.CmsSpreadCoupon if isinstance(index, ql.SwapSpreadIndex) else ql.CmsCoupon
        nominal, fixing_days, gearing, spread, no_date = 1.0, 0, 1.0, 0.0, ql.Date()
        start, end = fixing, fixing + 30  # the accrual cancels out of every rate
        self._coupon = kind(
            payment, nominal, start, end, fixing_days, index, gearing, spread, no_date, no_date, ql.Actual360()
        )
        self._coupon.setPricer(pricer)
        self._pricer = pricer
        self.mean: float = self._coupon.rate()  # without this call, asking the pricer would crash the process

    def option(self, side: int, strike: float) -> float:
        return self._pricer.capletRate(strike) if side > 0 else self._pricer.floorletRate(strike)
