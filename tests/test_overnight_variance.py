"""Overnight rates against the model behind their caplets: an overnight rate that is a Brownian motion."""

import numpy as np
import pytest
import QuantLib as ql

from qlext._market.overnight import OvernightRate

TODAY = ql.Date(19, 3, 2024)
DAYS = ql.Actual365Fixed()
CALENDAR = ql.Sofr().fixingCalendar()


def sofr():
    ql.Settings.instance().evaluationDate = TODAY
    curve = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.04, DAYS))
    index = ql.Sofr(curve)
    for date in CALENDAR.businessDayList(TODAY - 200, TODAY - 1):
        index.addFixing(date, 0.0405, True)
    return index, curve


def coupon_on(index, start, length, **terms):
    dates = [CALENDAR.adjust(TODAY + start), CALENDAR.adjust(TODAY + start + length)]
    schedule = ql.Schedule(dates, CALENDAR, ql.Following)
    return ql.as_overnight_indexed_coupon(ql.OvernightLeg([1.0], schedule, index, **terms)[0])


def brownian_days(coupon, start=TODAY):
    """The variance of the weighted fixings, from the covariance min(s, t)."""
    ahead = np.array([max(date - start, 0) for date in coupon.fixingDates()])
    weights = np.array(coupon.dt()) / sum(coupon.dt())
    return weights @ np.minimum.outer(ahead, ahead) @ weights


def variance_days(coupon):
    first, *_, last = (date.serialNumber() for date in coupon.fixingDates())
    return OvernightRate(first, last, coupon.accrualDays(), coupon).variance_days(*[TODAY.serialNumber()] * 2)


TERMS = [
    {},
    {"averagingMethod": ql.RateAveraging.Simple},
    {"lookbackDays": 5},
    {"lookbackDays": 5, "applyObservationShift": True},
    {"lockoutDays": 4},
]


@pytest.mark.parametrize("terms", TERMS, ids=str)
@pytest.mark.parametrize("start", [-80, -30, 0, 100])
def test_variance_days_are_those_of_a_brownian_motion(terms, start):
    coupon = coupon_on(sofr()[0], start, 91, **terms)
    assert variance_days(coupon) == pytest.approx(brownian_days(coupon), rel=1e-12)


@pytest.mark.parametrize("start", [-30, 100])
def test_telescopic_dates_leave_the_variance_alone(start):
    index, _ = sofr()
    short = coupon_on(index, start, 91, telescopicValueDates=True)
    assert variance_days(short) == pytest.approx(brownian_days(coupon_on(index, start, 91)), rel=1e-12)
