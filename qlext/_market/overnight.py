"""Which quoted caplet gives an overnight rate its smile, and how much of that caplet's variance the rate has.

Let the overnight rate diffuse with vol sigma. An average of its fixings then has variance sigma^2 times the average's
*variance days*. One fixing t days away has t of them, and a caplet over tau days that ends on day T has T - 2 tau / 3,
as in Lyashenko and Mercurio (2019), section 6.3. A rate takes the vols of the caplet that has as many as itself. Only
the variance time is scaled, so a vega or a vol shock is still to the quoted vols.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from qlext._arguments import choice, wrong_type
from qlext._market.dates import DAYS_PER_YEAR, date_of, day_of
from qlext.formulas._arrays import Array

_USUAL_TENOR = 91  # days: three months
_SHORTEST_CAPLET = 25  # days: a month between holidays. No cap market quotes a shorter period
_LONGEST_ROLL = 7  # days by which month lengths and holidays move a period from its tenor
_WEEKEND = 3  # days
_DAYS_PER_UNIT = {ql.Days: 1.0, ql.Weeks: 7.0, ql.Months: DAYS_PER_YEAR / 12.0, ql.Years: DAYS_PER_YEAR}


class OvernightRate(NamedTuple):
    """One day's fixing, or a coupon's compounded or averaged fixings."""

    first: int  # fixing day
    last: int
    length: int = 1  # of its period, in days
    coupon: ql.Coupon | None = None

    def has_lockout(self) -> bool:
        if self.first == self.last:
            return False
        return day_of(ql.as_overnight_indexed_coupon(self.coupon).fixingDates()[-2]) == self.last

    def variance_days(self, start: int, fixed_until: int) -> float:
        """The sum, over the days from ``start``, of the square of the share of the rate that has yet to fix."""
        if self.first == self.last:
            return max(self.last - start, 0) if self.last > fixed_until else 0.0
        days, weights = _weighted_fixings(ql.as_overnight_indexed_coupon(self.coupon))
        days_ahead = np.where(days > fixed_until, np.maximum(days - start, 0), 0)
        share_unfixed = np.cumsum(weights[::-1])[::-1] / weights.sum()
        return float(np.diff(days_ahead, prepend=0) @ share_unfixed**2)


def _weighted_fixings(coupon: ql.OvernightIndexedCoupon) -> tuple[Array, Array]:
    """The fixing days and their accruals. A lockout repeats a day, and telescopic dates leave days out."""
    calendar = coupon.index().fixingCalendar()
    listed = list(map(day_of, coupon.fixingDates()))
    days, weights = [], []
    for (day, following), accrual in zip(itertools.pairwise([*listed, listed[-1]]), coupon.dt(), strict=True):
        if following - day <= _LONGEST_ROLL:
            days.append(day)
            weights.append(accrual)
        else:
            left_out = [between for between in range(day + 1, following) if calendar.isBusinessDay(date_of(between))]
            days += [day, *left_out]
            weights += list(accrual * np.diff([day, *left_out, following]) / (following - day))
    return np.array(days), np.array(weights)


class QuoteDates(NamedTuple):
    """The dates of a source of vols."""

    reference: int  # variance starts here
    today: int
    last_quoted: int
    time: Callable[[int], float]  # years from the reference day


class EquivalentCaplet(NamedTuple):
    day: int  # on which to read the vols
    time: float  # the rate's variance is vol^2 times this


def _decayed_time(first: float, last: float) -> float:
    """The variance time of a rate whose vol falls linearly to 0 between its first and last fixing times."""
    start = max(first, 0.0)
    return start + (last - start) ** 3 / (3.0 * (last - first) ** 2) if last > start else start


def _tenor_in_days(tenor: ql.Period) -> int:
    if not isinstance(tenor, ql.Period):
        raise wrong_type("overnight_tenor", tenor, "a ql.Period, such as ql.Period('3M'), or None")
    days = round(tenor.length() * _DAYS_PER_UNIT.get(tenor.units(), 0.0))
    if not 1 <= days <= DAYS_PER_YEAR:
        raise ValueError(
            f"overnight_tenor is {tenor}; it must be the period of one quoted caplet, from a day to a year"
        )
    return days


class OvernightConvention:
    """The ``overnight_variance=`` and ``overnight_tenor=`` arguments: what the quoted vols mean."""

    def __init__(self, variance: str, tenor: ql.Period | None) -> None:
        self.is_decaying = choice("overnight_variance", variance, ("full", "decaying")) == "decaying"
        self.has_tenor = tenor is not None
        self.tenor = _USUAL_TENOR if tenor is None else _tenor_in_days(tenor)

    def quotes(self, rate: OvernightRate) -> bool:
        """Whether the quoted caplets are on rates like this. Unless a tenor is given, any that a cap could have is."""
        if not self.has_tenor:
            return rate.length >= _SHORTEST_CAPLET
        return self.has_period_of(rate) and not rate.has_lockout()

    def has_period_of(self, rate: OvernightRate) -> bool:
        return abs(rate.length - self.tenor) <= min(_WEEKEND + self.tenor // 10, _LONGEST_ROLL)

    def caplet(self, rate: OvernightRate, dates: QuoteDates, is_quoted: bool) -> EquivalentCaplet:
        if rate.last <= max(dates.reference, dates.today):
            return EquivalentCaplet(day=max(rate.last, dates.reference), time=0.0)
        if self.is_decaying:
            return _own_decaying(rate, dates) if is_quoted else _other_decaying(rate, dates, self.tenor)
        return _own_full(rate, dates) if is_quoted else _other_full(rate, dates, self.tenor)


def _own_full(rate: OvernightRate, dates: QuoteDates) -> EquivalentCaplet:
    """A coupon that has started keeps a share of the variance of one that starts now: about x^3, with x of it left."""
    now = max(dates.reference, dates.today)
    if rate.first >= now:
        return EquivalentCaplet(day=rate.last, time=dates.time(rate.last))
    day = now + (rate.last - rate.first)
    share = rate.variance_days(now, now) / rate.variance_days(rate.first, rate.first)
    return EquivalentCaplet(day=day, time=share * dates.time(day))


def _other_full(rate: OvernightRate, dates: QuoteDates, tenor: int) -> EquivalentCaplet:
    """Caplets are dated by their end. The first is the one that starts now, and a nearer rate takes a share of it."""
    variance_days = rate.variance_days(dates.reference, dates.today)
    days_lost = 2.0 * tenor / 3.0
    end = dates.reference + round(variance_days + days_lost)
    if rate.last <= dates.last_quoted:  # the last caplet covers the days up to its end
        end = min(end, dates.last_quoted)
    end = max(end, dates.reference + tenor)
    share = variance_days / (end - dates.reference - days_lost)
    return EquivalentCaplet(day=end, time=share * dates.time(end))


def _own_decaying(rate: OvernightRate, dates: QuoteDates) -> EquivalentCaplet:
    """As in QuantLib's overnight coupon pricers."""
    time = _decayed_time(dates.time(rate.first), dates.time(rate.last))
    return EquivalentCaplet(day=max(rate.first, dates.reference + 1), time=time)


def _other_decaying(rate: OvernightRate, dates: QuoteDates, tenor: int) -> EquivalentCaplet:
    """Caplets are dated by their start, and their vol is the overnight rate's own."""
    variance_days = rate.variance_days(dates.reference, dates.today)
    start = dates.reference + max(round(variance_days - tenor / 3.0), 1)
    share = variance_days / (rate.last - dates.reference)
    return EquivalentCaplet(day=start, time=share * dates.time(rate.last))
