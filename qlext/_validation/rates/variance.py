"""The date on which a caplet rate reads its vols, and the time that turns their square into its variance.

An overnight rate is matched with the quoted caplet that has the same variance if the daily rate is a Brownian motion.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from qlext._validation.rates.trade import Observation, today

# The manual's rules for which periods the quotes are for, in days.
_USUAL_TENOR, _SHORTEST_CAPLET = 91, 25
_WEEKEND, _WEEK = 3, 7
_DAYS_IN = {ql.Days: 1.0, ql.Weeks: 7.0, ql.Months: 365.0 / 12.0, ql.Years: 365.0}


class VolClock(NamedTuple):
    """How a source of vols measures time."""

    reference: ql.Date
    last_quoted: ql.Date
    years_to: Callable[[ql.Date], float]
    is_one_smile: bool = False  # a section, which is a coupon's own smile whatever its period


class VolReading(NamedTuple):
    date: ql.Date
    time: float


def decayed_time(first: float, last: float) -> float:
    """The integral from now of the squared share of its vol that a rate has left.

    The share is 1 until the time of its ``first`` fixing, and falls in a line to 0 at that of its ``last``.
    """
    if first >= last:
        return last
    start = max(first, 0.0)
    at_start, halfway = ((last - time) / (last - first) for time in (start, 0.5 * (start + last)))
    return start + (last - start) * (at_start**2 + 4.0 * halfway**2) / 6.0  # Simpson's rule, which is exact here


def _daily_weights(observation: Observation) -> dict[int, float]:
    """Each fixing day's share of the rate. Telescopic dates list only the first of a run of days."""
    if observation.overnight is None:
        return {observation.fixing.serialNumber(): 1.0}
    calendar, listed = observation.index.fixingCalendar(), observation.overnight.fixingDates()
    accruals = observation.overnight.dt()
    weights: dict[int, float] = {}
    for date, next_date, accrual in zip(listed, [*listed[1:], listed[-1]], accruals, strict=True):
        run = [calendar.adjust(date + offset, ql.Preceding) for offset in range(next_date - date)] or [date]
        for fixing in run:
            day = fixing.serialNumber()
            weights[day] = weights.get(day, 0.0) + accrual / sum(accruals) / len(run)
    return weights


def _brownian_variance(observation: Observation, start: ql.Date, fixed_until: ql.Date) -> float:
    """The rate's variance, in days, if its fixings after ``fixed_until`` follow a Brownian motion from ``start``."""
    days, weights = map(np.array, zip(*_daily_weights(observation).items(), strict=True))
    ahead = np.maximum(days - start.serialNumber(), 0) * (days > fixed_until.serialNumber())
    return float(weights @ np.minimum.outer(ahead, ahead) @ weights)


class OvernightQuotes(NamedTuple):
    """What the engine was told that its vols mean."""

    decays: bool
    tenor: ql.Period | None

    @property
    def tenor_days(self) -> int:
        return _USUAL_TENOR if self.tenor is None else round(self.tenor.length() * _DAYS_IN[self.tenor.units()])

    def _is_like_the_quotes(self, observation: Observation, clock: VolClock) -> bool:
        coupon = observation.overnight
        length = 1 if coupon is None else coupon.accrualEndDate() - coupon.accrualStartDate()
        if self.tenor is None:
            return length >= _SHORTEST_CAPLET or (clock.is_one_smile and coupon is not None)
        has_lockout = coupon is not None and len(set(coupon.fixingDates())) < len(coupon.fixingDates())
        if has_lockout and not clock.is_one_smile:
            return False
        return abs(length - self.tenor_days) <= min(_WEEKEND + self.tenor_days // 10, _WEEK)

    def _of_quoted_period(self, observation: Observation, clock: VolClock) -> VolReading:
        last, now = observation.fixing, max(today(), clock.reference)
        first = last if observation.overnight is None else observation.overnight.fixingDates()[0]
        if self.decays:
            time = decayed_time(clock.years_to(first), clock.years_to(last))
            return VolReading(date=max(first, clock.reference + 1), time=time)
        if first >= now:
            return VolReading(date=last, time=clock.years_to(last))
        end_if_fresh = now + (last - first)
        share_left = _brownian_variance(observation, now, now) / _brownian_variance(observation, first, first)
        return VolReading(date=end_if_fresh, time=share_left * clock.years_to(end_if_fresh))

    def _of_other_period(self, observation: Observation, clock: VolClock) -> VolReading:
        """A caplet that starts s days from now has a Brownian variance of s + tenor / 3."""
        variance, tenor = _brownian_variance(observation, clock.reference, today()), self.tenor_days
        if self.decays:
            start = clock.reference + max(round(variance - tenor / 3.0), 1)
            years_a_day = clock.years_to(observation.fixing) / (observation.fixing - clock.reference)
            return VolReading(date=start, time=variance * years_a_day)
        end = clock.reference + round(variance + 2.0 * tenor / 3.0)
        if observation.fixing <= clock.last_quoted:
            end = min(end, clock.last_quoted)
        end = max(end, clock.reference + tenor)
        caplet_variance = (end - clock.reference - tenor) + tenor / 3.0
        return VolReading(date=end, time=clock.years_to(end) * variance / caplet_variance)

    def reading(self, observation: Observation, clock: VolClock) -> VolReading:
        """For a rate that has yet to fix."""
        if not observation.is_on_overnight_rate:
            return VolReading(date=observation.fixing, time=clock.years_to(observation.fixing))
        if self._is_like_the_quotes(observation, clock):
            return self._of_quoted_period(observation, clock)
        return self._of_other_period(observation, clock)
