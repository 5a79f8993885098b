"""Exact prices in the one-factor Hull-White model, and the model's own caplet smiles. It uses nothing from qlext.

The state y(t) is the short rate less today's forward rate for t. With B(t, T) = (1 - exp(-a (T - t))) / a, and v(t) for
the state's variance, a bond is worth P(t, T) = P(0, T) / P(0, t) * exp(-B y - B^2 v / 2). Under the measure of a
payment at T, y(t) is normal with mean -B(t, T) v(t).

One plus accrual times a fixing is a ratio of two bonds, so that growth is lognormal. So is a product of growths, which
is what a compounded overnight coupon pays. Every price here is therefore in closed form, with daily fixings as they
are. QuantLib supplies only dates, today's curve and past fixings.
"""

from typing import NamedTuple

import numpy as np
import QuantLib as ql
from scipy.special import exprel, ndtr

DAYS = ql.Actual365Fixed()
STRIKES = np.linspace(-0.06, 0.14, 21)
HORIZON = 1000  # days from today to the last quoted caplet's first fixing


class Rate(NamedTuple):
    """A rate of (growth - 1) / accrual, under one payment's measure. The log of the growth is normal."""

    accrual: float
    mean: float  # of the log
    times: np.ndarray  # of the fixings
    loadings: np.ndarray  # of the log, on the state at those times


class HullWhite:
    """Fitted to ``curve``, which starts at the evaluation date."""

    def __init__(self, curve, reversion, sigma):
        self.curve, self.reversion, self.sigma = curve, reversion, sigma
        self.today = curve.referenceDate()

    def time(self, date):
        return (date - self.today) / 365.0

    def bond_loading(self, time, maturity):
        return (maturity - time) * exprel(-self.reversion * (maturity - time))

    def state_variance(self, time):
        return self.sigma**2 * time * exprel(-2.0 * self.reversion * time)

    def covariance(self, first, second):
        """Of two rates' log growths."""
        earlier = np.minimum.outer(first.times, second.times)
        apart = abs(np.subtract.outer(first.times, second.times))
        return first.loadings @ (self.state_variance(earlier) * np.exp(-self.reversion * apart)) @ second.loadings

    def rate(self, index, fixing_dates, payment):
        """The index's fixings on those dates, compounded. An Ibor rate has one date."""
        time, start, end, accrual, growth = np.array([self._deposit(index, date) for date in fixing_dates]).T
        to_start, to_end, to_payment = (self.bond_loading(time, then) for then in (start, end, self.time(payment)))
        variance = self.state_variance(time)
        loadings = to_end - to_start
        state_mean = -to_payment * variance
        mean = np.log(growth) + loadings * state_mean + 0.5 * (to_end**2 - to_start**2) * variance
        return Rate(accrual=accrual.sum(), mean=mean.sum(), times=time, loadings=loadings)

    def _deposit(self, index, fixing_date):
        start = index.valueDate(fixing_date)
        end = index.maturityDate(start)
        accrual = index.dayCounter().yearFraction(start, end)
        if fixing_date < self.today:
            growth = 1.0 + accrual * index.fixing(fixing_date)
        else:
            growth = self.curve.discount(start) / self.curve.discount(end)
        return max(self.time(fixing_date), 0.0), self.time(start), self.time(end), accrual, growth

    def coupon_rate(self, coupon, index):
        """What an Ibor or compounded overnight coupon fixes at, before gearing and spread."""
        if index.tenor() == ql.Period("1D"):
            dates = business_days(index, coupon.accrualStartDate(), coupon.accrualEndDate())
        else:
            dates = [coupon.fixingDate()]
        return self.rate(index, dates, coupon.date())

    def expected_growth(self, rate):
        return np.exp(rate.mean + 0.5 * self.covariance(rate, rate))

    def forward(self, rate):
        return (self.expected_growth(rate) - 1.0) / rate.accrual

    def deviation(self, rate):
        """In the rate's own units, to first order."""
        return self.expected_growth(rate) * np.sqrt(self.covariance(rate, rate)) / rate.accrual

    def probability(self, rate, lower, upper, weighted_by=None):
        """That the rate is within the bounds. Weighting by another rate's growth moves the mean by their covariance."""
        mean = rate.mean + (self.covariance(rate, weighted_by) if weighted_by else 0.0)
        low = -np.inf if lower is None else np.log1p(rate.accrual * lower)
        high = np.inf if upper is None else np.log1p(rate.accrual * upper)
        deviation = np.sqrt(self.covariance(rate, rate))
        if deviation == 0.0:
            return float(low <= mean <= high)
        return ndtr((high - mean) / deviation) - ndtr((low - mean) / deviation)

    def paid_within(self, paid, observed, lower, upper):
        """The expected value of the rate ``paid``, counted only when the rate ``observed`` is within the bounds."""
        growth = self.expected_growth(paid) * self.probability(observed, lower, upper, weighted_by=paid)
        return (growth - self.probability(observed, lower, upper)) / paid.accrual

    def annuity(self, coupon):
        return coupon.nominal() * coupon.accrualPeriod() * self.curve.discount(coupon.date())

    def observed_rates(self, coupon, index):
        """Each calendar day of the coupon observes the latest fixing on or before it."""
        start, calendar = coupon.accrualStartDate(), index.fixingCalendar()
        days = [start + i for i in range(coupon.accrualEndDate() - start)]
        return [self.rate(index, [calendar.adjust(day, ql.Preceding)], coupon.date()) for day in days]

    def share_in_range(self, coupon, index, lower, upper):
        return np.mean([self.probability(rate, lower, upper) for rate in self.observed_rates(coupon, index)])

    def floating_range_accrual(self, coupon, index, lower, upper):
        """The present value of one Ibor coupon that accrues only on the days in the range."""
        own = self.coupon_rate(coupon, index)
        floating = np.mean([self.paid_within(own, rate, lower, upper) for rate in self.observed_rates(coupon, index)])
        fixed = self.share_in_range(coupon, index, lower, upper)
        return self.annuity(coupon) * (coupon.gearing() * floating + coupon.spread() * fixed)

    def implied_deviations(self, rate):
        """Bachelier's, at STRIKES. This expansion of a lognormal's leaves out only the log variance squared."""
        variance, growth = self.covariance(rate, rate), self.expected_growth(rate)
        log_moneyness = np.log((1.0 + rate.accrual * STRIKES) / growth)
        return growth * exprel(log_moneyness) * np.sqrt(variance) * (1.0 - variance / 24.0) / rate.accrual

    def ibor_surface(self, index, settlement_days=0, every=1):
        """Normal vols for one fixing date in ``every``, whose time runs from ``settlement_days`` after today."""
        calendar = index.fixingCalendar()
        reference = calendar.advance(self.today, settlement_days, ql.Days)
        vols = {}
        for fixing in business_days(index, reference + 1, self.today + HORIZON)[::every]:
            rate = self.rate(index, [fixing], index.maturityDate(index.valueDate(fixing)))
            vols[fixing] = self.implied_deviations(rate) / np.sqrt(DAYS.yearFraction(reference, fixing))
        return _surface(index, vols, settlement_days)

    def overnight_surface(self, index, convention, tenor="3M"):
        """Normal vols of compounded caplets that start in each week to come, in the "full" or "decaying" convention."""
        calendar = index.fixingCalendar()
        vols = {}
        for days in range(1, HORIZON, 7):
            start = calendar.adjust(self.today + days)
            end = calendar.advance(start, ql.Period(tenor))
            dates = business_days(index, start, end)
            first, last = self.time(dates[0]), self.time(dates[-1])
            quoted_at, time = (dates[-1], last) if convention == "full" else (dates[0], first + (last - first) / 3.0)
            vols[quoted_at] = self.implied_deviations(self.rate(index, dates, end)) / np.sqrt(time)
        return _surface(index, vols, 0)


def business_days(index, start, end):
    return [start + i for i in range(end - start) if index.isValidFixingDate(start + i)]


def _surface(index, vols, settlement_days):
    quotes = [[ql.QuoteHandle(ql.SimpleQuote(vol)) for vol in smile.tolist()] for smile in vols.values()]
    calendar = index.fixingCalendar()
    stripped = ql.StrippedOptionlet(
        settlement_days, calendar, ql.Following, index, list(vols), STRIKES.tolist(), quotes, DAYS, ql.Normal
    )
    return ql.OptionletVolatilityStructureHandle(ql.StrippedOptionletAdapter(stripped))
