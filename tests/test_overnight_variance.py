"""Overnight rates against the model behind their caplets: an overnight rate that is a Brownian motion."""

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import qlext
from qlext._market.overnight import OvernightRate

TODAY = ql.Date(19, 3, 2024)
DAYS = ql.Actual365Fixed()
CALENDAR = ql.Sofr().fixingCalendar()
SIGMA = 0.01  # of the overnight rate
CONVENTIONS = ["full", "decaying"]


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


def flat(settlement=0, count=DAYS, vol=SIGMA):
    return ql.ConstantOptionletVolatility(settlement, CALENDAR, ql.Following, vol, count, ql.Normal)


def model_vols(index, convention, tenor=91, settlement=0, horizon=800, sigma=lambda days: SIGMA):
    """The model's caplets. ``sigma`` is the root mean square vol over so many days."""
    reference = CALENDAR.advance(TODAY, settlement, ql.Days)
    first = tenor - 7 if convention == "full" else 1
    dates = list(CALENDAR.businessDayList(reference + first, reference + horizon))
    days = np.array([date - reference for date in dates])
    if convention == "full":
        vols = sigma(days - 2 * tenor / 3) * np.sqrt(1 - 2 * tenor / 3 / days)
    else:
        vols = sigma(days + tenor / 3) * np.ones(len(days))
    quotes = [[ql.QuoteHandle(ql.SimpleQuote(vol))] * 2 for vol in vols]
    stripped = ql.StrippedOptionlet(
        settlement, CALENDAR, ql.Following, index, dates, [0.0, 0.1], quotes, DAYS, ql.Normal
    )
    return ql.StrippedOptionletAdapter(stripped)


def digital(coupon, curve, vols, strike=0.0401, **options):
    cap = qlext.DigitalCapFloor([coupon], ql.CashOrNothingPayoff(ql.Option.Call, strike, 1.0))
    return qlext.attach(cap, qlext.DigitalCapFloorEngine(curve, vols, **options))


def deviation(cap):
    (row,) = cap.additionalResults()["coupons"]
    return row["volatility"] * row["time"] ** 0.5


def accrual(index, curve, vols, start, length, **options):
    dates = ql.Schedule([TODAY + start, TODAY + start + length], ql.NullCalendar(), ql.Unadjusted)
    note = qlext.RangeAccrual(ql.FixedRateLeg(dates, DAYS, [1.0], [1.0]), index, 0.037, 0.043)
    return qlext.attach(note, qlext.DigitalCapFloorEngine(curve, vols, **options))


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize(("tenor", "days"), [(None, 91), (ql.Period("1M"), 30), (ql.Period("6M"), 182)])
@pytest.mark.parametrize(("start", "settlement"), [(-20, 0), (10, 2), (300, 0)])
def test_a_range_accrual_has_each_days_own_variance(convention, tenor, days, start, settlement):
    index, curve = sofr()
    vols = model_vols(index, convention, days, settlement)
    note = accrual(index, curve, vols, start, 90, overnight_variance=convention, overnight_tenor=tenor)
    fixings = [CALENDAR.adjust(TODAY + start + i, ql.Preceding) for i in range(90)]
    time = np.array([max(date - vols.referenceDate(), 1e-12) for date in fixings]) / 365
    to_payment = np.array([TODAY + start + 90 - date for date in fixings]) / 365
    mean = np.array([index.fixing(date) for date in fixings]) - SIGMA**2 * time * to_payment
    law = norm(mean, SIGMA * np.sqrt(time))
    share = np.mean(law.cdf(0.043) - law.cdf(0.037))
    assert note.NPV() == pytest.approx(share * 90 / 365 * curve.discount(TODAY + start + 90), rel=2e-4)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize(("length", "tenor"), [(1, None), (7, None), (30, ql.Period("3M")), (364, ql.Period("3M"))])
def test_a_coupon_of_another_period_reads_the_caplet_with_its_variance(convention, length, tenor):
    def rising(days):
        return SIGMA * (1 + days / 365)

    index, curve = sofr()
    coupon = coupon_on(index, 140, length)
    vols = model_vols(index, convention, sigma=rising)
    cap = digital(coupon, curve, vols, overnight_variance=convention, overnight_tenor=tenor)
    days = brownian_days(coupon)
    assert deviation(cap) == pytest.approx(rising(days) * (days / 365) ** 0.5, rel=2e-3)


@pytest.mark.parametrize("terms", TERMS[:4], ids=str)
@pytest.mark.parametrize("settlement", [0, 2])
@pytest.mark.parametrize("start", [-77, -42, -7])
def test_fixed_days_have_no_variance(terms, settlement, start):
    index, curve = sofr()
    coupon, vols = coupon_on(index, start, 91, **terms), model_vols(index, "full", settlement=settlement)
    expected = SIGMA * (brownian_days(coupon, vols.referenceDate()) / 365) ** 0.5
    # A caplet's last fixing is up to three days before its end, and 90 days have only 30 of variance.
    assert deviation(digital(coupon, curve, vols)) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("start", [-77, -7, 0, 28])
def test_a_given_tenor_allows_for_a_lockout(convention, start):
    index, curve = sofr()
    coupon, vols = coupon_on(index, start, 91, lockoutDays=4), model_vols(index, convention)
    cap = digital(coupon, curve, vols, overnight_variance=convention, overnight_tenor=ql.Period("3M"))
    assert deviation(cap) == pytest.approx(SIGMA * (brownian_days(coupon) / 365) ** 0.5, rel=1e-3)


@pytest.mark.parametrize("terms", TERMS, ids=str)
@pytest.mark.parametrize("settlement", [0, 2])
def test_variance_runs_off_smoothly_through_a_coupons_start(terms, settlement):
    index, curve = sofr()
    coupon = coupon_on(index, 14, 91, **terms)
    vols = flat(settlement)
    cap, first = digital(coupon, curve, vols), coupon.fixingDates()[0]
    variances = []
    for date in (first, CALENDAR.advance(first, 1, ql.Days)):
        now = ql.Settings.instance().evaluationDate = CALENDAR.advance(date, -settlement, ql.Days)
        for past in CALENDAR.businessDayList(TODAY, now - 1):
            index.addFixing(past, 0.04, True)
        variances.append(deviation(cap) ** 2)
    assert variances[0] == pytest.approx(SIGMA**2 * (coupon.fixingDates()[-1] - first) / 365)
    assert variances[1] / variances[0] == pytest.approx(brownian_days(coupon, date) / brownian_days(coupon, first))


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("count", [DAYS, ql.Actual360()], ids=str)
@pytest.mark.parametrize("settlement", [0, 2])
def test_a_section_serves_a_part_fixed_coupon_as_a_surface_does(convention, count, settlement):
    index, curve = sofr()
    coupon, vols = coupon_on(index, -60, 91), flat(settlement, count)
    section = ql.FlatSmileSection(coupon.fixingDates()[-1], SIGMA, count, vols.referenceDate(), 0.04, ql.Normal)
    on_section, on_surface = (digital(coupon, curve, each, overnight_variance=convention) for each in (section, vols))
    assert on_section.NPV() == pytest.approx(on_surface.NPV(), rel=1e-10)


def test_a_section_is_a_days_smile_only_if_the_tenor_says_so():
    index, curve = sofr()
    coupon = coupon_on(index, 140, 1)
    section = ql.FlatSmileSection(coupon.fixingDates()[-1], SIGMA, DAYS, TODAY, 0.04, ql.Normal)
    with pytest.raises(ValueError, match=r"overnight_tenor=ql.Period\('1D'\)"):
        digital(coupon, curve, section).NPV()
    own = digital(coupon, curve, section, overnight_tenor=ql.Period("1D"))
    assert deviation(own) == pytest.approx(SIGMA * (140 / 365) ** 0.5)


def test_the_last_caplet_covers_the_days_up_to_its_end():
    index, curve = sofr()
    short, long = (accrual(index, curve, model_vols(index, "full", horizon=days), 300, 90) for days in (392, 800))
    assert short.NPV() == pytest.approx(long.NPV(), rel=1e-6)
    with pytest.raises(ValueError, match="past max"):
        accrual(index, curve, model_vols(index, "full", horizon=380), 300, 90).NPV()


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("product", ["part fixed", "one day", "range"])
def test_the_hedge_and_vega_follow_the_quoted_vol(convention, product):
    index, curve = sofr()
    quote = ql.SimpleQuote(SIGMA)
    vols = flat(vol=ql.QuoteHandle(quote))
    if product == "range":
        trade = accrual(index, curve, vols, 25, 14, overnight_variance=convention)
    else:
        coupon = coupon_on(index, *((-60, 91) if product == "part fixed" else (21, 1)))
        trade = digital(coupon, curve, vols, overnight_variance=convention)
    hedge, vega, values = qlext.replicate(trade, step=1e-6), trade.vega(), []
    for move in (1e-6, -1e-6):
        quote.setValue(SIGMA + move)
        values.append(trade.NPV())
        assert hedge.NPV() == pytest.approx(trade.NPV(), rel=1e-5)
    assert vega == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("start", [-20, 72])  # the second has 30 and 31 May, which 30/360 takes for one day
@pytest.mark.parametrize("length", [4, 91])
def test_a_day_counter_may_give_two_dates_one_time(convention, start, length):
    index, curve = sofr()
    coupon = coupon_on(index, start, length + 21 * (start < 0))
    thirty, actual = (
        deviation(digital(coupon, curve, flat(count=count), overnight_variance=convention))
        for count in (ql.Thirty360(ql.Thirty360.European), DAYS)
    )
    assert thirty == pytest.approx(actual, rel=0.05)  # 30/360 adds a day to February, in a period of 23


def test_a_day_counter_that_needs_a_reference_period_is_named():
    index, curve = sofr()
    vols = flat(count=ql.Actual365Fixed(ql.Actual365Fixed.Canadian))
    with pytest.raises(ValueError, match=r"day counter.*Canadian.*reference period"):
        digital(coupon_on(index, 30, 91), curve, vols).NPV()


@pytest.mark.parametrize(
    ("tenor", "error"),
    [("3M", TypeError), (0.25, TypeError), *((ql.Period(n, ql.Months), ValueError) for n in (0, -3, 60))],
)
def test_a_bad_tenor_is_refused(tenor, error):
    with pytest.raises(error, match="overnight_tenor"):
        qlext.DigitalCapFloorEngine(sofr()[1], flat(), overnight_tenor=tenor)
