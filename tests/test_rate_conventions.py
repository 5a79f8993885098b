"""Rates follow QuantLib's own conventions: swaps, periods, vol types, calendars and day counters."""

import pytest
import QuantLib as ql
from support import CALL, DAYS, TODAY, flat_curve, move_to

import qlext

TARGET = ql.TARGET()
BOND_BASIS = ql.Thirty360(ql.Thirty360.BondBasis)
STRIKE = 0.035
DIGITAL = ql.CashOrNothingPayoff(CALL, STRIKE, 0.01)


def sloping_curve():
    dates = [TODAY + days for days in (0, 300, 900, 9000)]
    return ql.YieldTermStructureHandle(ql.ForwardCurve(dates, [0.02, 0.03, 0.045, 0.04], DAYS))


def swaption_vols(count=DAYS):
    return ql.ConstantSwaptionVolatility(0, TARGET, ql.Following, 0.008, count, ql.Normal)


def caplet_engine(rates, **options):
    vols = ql.ConstantOptionletVolatility(0, TARGET, ql.Following, 0.008, DAYS, ql.Normal)
    return qlext.DigitalCapFloorEngine(rates, vols, **options)


def cap_on(leg, engine, payoff=DIGITAL):
    return qlext.attach(qlext.DigitalCapFloor(leg, payoff), engine)


def first_row(cap):
    return cap.additionalResults()["coupons"][0]


def cms_coupon(index, fixing):
    start = index.valueDate(fixing)
    return ql.CmsCoupon(start + 182, 1e6, start, start + 182, index.fixingDays(), index, dayCounter=DAYS)


def overnight_swap_index(rates, *terms):
    return ql.OvernightIndexedSwapIndex("OIS", ql.Period("2Y"), 2, ql.EURCurrency(), ql.Estr(rates), *terms)


def swap_index(rates, tenor="2Y", convention=ql.ModifiedFollowing, count=BOND_BASIS):
    terms = ql.EURCurrency(), TARGET, ql.Period("6M"), convention, count, ql.Euribor3M(rates)
    return ql.SwapIndex("Swap", ql.Period(tenor), 2, *terms)


@pytest.fixture
def calendar():
    yield TARGET
    TARGET.resetAddedAndRemovedHolidays()


@pytest.mark.parametrize(
    "make",
    [
        overnight_swap_index,
        lambda rates: overnight_swap_index(rates, False, ql.RateAveraging.Simple),
        lambda rates: overnight_swap_index(rates, True, ql.RateAveraging.Simple),
        lambda rates: swap_index(rates, count=ql.Actual365Fixed(ql.Actual365Fixed.Canadian)),
        lambda rates: swap_index(rates, "27M", count=ql.ActualActual(ql.ActualActual.ISMA)),
        lambda rates: swap_index(rates, convention=ql.Unadjusted),
    ],
)
@pytest.mark.parametrize("month", [2, 7])
def test_a_cms_caplet_is_on_its_indexs_own_swap(make, month):
    rates, vols = sloping_curve(), ql.SwaptionVolatilityStructureHandle(swaption_vols())
    index = make(rates)
    month_end = TARGET.endOfMonth(ql.Date(1, month, TODAY.year() + 1))
    coupon = cms_coupon(index, index.fixingDate(month_end))
    settings = ql.LinearTsrPricerSettings()
    settings.withRateBound(-0.1, 0.2)
    capped = ql.CappedFlooredCoupon(coupon, STRIKE)
    capped.setPricer(ql.LinearTsrPricer(vols, ql.makeQuoteHandle(0.01), rates, settings))
    expected = (coupon.amount() - capped.amount()) * rates.discount(coupon.date())
    cap = cap_on([coupon], qlext.LinearTsrEngine(rates, vols, 0.01), ql.PlainVanillaPayoff(CALL, STRIKE))
    assert cap.NPV() == pytest.approx(expected, rel=1e-8)


def test_an_overnight_swap_rate_is_forecast_until_it_is_published():
    rates = ql.RelinkableYieldTermStructureHandle(ql.FlatForward(TODAY, 0.0, DAYS))
    index = overnight_swap_index(rates, False, ql.RateAveraging.Simple)
    move_to(fixing := TARGET.adjust(TODAY))
    cap = cap_on([cms_coupon(index, fixing)], qlext.LinearTsrEngine(rates, swaption_vols(), 0.01))
    assert first_row(cap)["forward"] == pytest.approx(0.0, abs=1e-14)
    rates.linkTo(ql.FlatForward(TODAY, 0.04, DAYS))
    assert first_row(cap)["forward"] == pytest.approx(index.underlyingSwap(fixing).fairRate(), abs=1e-14)
    index.addFixing(fixing, 0.05)
    assert first_row(cap)["forward"] == 0.05


def test_linear_timing_takes_the_forward_of_the_indexs_period():
    rates = sloping_curve()
    index = ql.Euribor1Y(rates)
    leg = ql.IborLeg([1.0], ql.Schedule([TODAY + 364, TODAY + 455]), index)
    row = first_row(cap_on(leg, caplet_engine(rates, timing="linear")))
    assert row["forward"] == pytest.approx(index.fixing(row["fixing_date"]), abs=1e-15)


def test_a_no_arbitrage_sabr_section_is_lognormal_whatever_it_says():
    rates = flat_curve(0.035)
    coupon = ql.as_floating_rate_coupon(
        ql.IborLeg([1.0], ql.Schedule([TODAY + 364, TODAY + 546]), ql.Euribor6M(rates))[0]
    )
    section = ql.NoArbSabrSmileSection(coupon.fixingDate(), coupon.rate(), [0.04, 0.5, 0.4, 0.0], DAYS, 0.0, ql.Normal)
    chance = (section.optionPrice(STRIKE - 1e-5) - section.optionPrice(STRIKE + 1e-5)) / 2e-5
    cap = cap_on([coupon], qlext.DigitalCapFloorEngine(rates, section))
    assert first_row(cap)["probability"] == pytest.approx(chance, abs=1e-3)


@pytest.mark.skipif(not hasattr(ql, "ZabrSwaptionVolatilityCube"), reason="this QuantLib has no ZABR cube")
def test_a_zabr_cube_on_normal_quotes_is_refused():
    rates = flat_curve(0.035)
    expiries, tenors = [ql.Period("1Y"), ql.Period("2Y")], [ql.Period("2Y"), ql.Period("5Y")]
    short, long = (ql.EuriborSwapIsdaFixA(tenor, rates) for tenor in tenors)
    atm = ql.SwaptionVolatilityMatrix(
        TARGET, ql.Following, expiries, tenors, ql.Matrix(2, 2, 0.008), DAYS, True, ql.Normal
    )
    spreads = [[ql.makeQuoteHandle(spread) for spread in (1e-3, 3e-4, 0.0, 1e-4, 5e-4)]] * 4
    quotes = ql.SwaptionVolatilityStructureHandle(atm), expiries, tenors, [-0.02, -0.01, 0.0, 0.01, 0.02], spreads
    guess = [[ql.makeQuoteHandle(value) for value in (0.03, 0.5, 0.4, 0.0, 1.0)]] * 4
    zabr = ql.ZabrSwaptionVolatilityCube(*quotes, long, short, False, guess, [False, True, False, False, True], True)
    leg = [cms_coupon(long, TARGET.advance(TODAY, expiries[0]))]
    with pytest.raises(ValueError, match="normal quotes but lognormal smiles"):
        cap_on(leg, qlext.LinearTsrEngine(rates, zabr, 0.01)).NPV()


@pytest.mark.parametrize("length", [14, 90])
def test_a_telescopic_coupon_is_right_until_its_last_daily_fixing_is_published(length):
    rates = flat_curve(0.03)
    index, start = ql.Estr(rates), TARGET.adjust(TODAY)
    dates = ql.Schedule([start, TARGET.adjust(start + length)])
    short, whole = (
        cap_on(ql.OvernightLeg([1.0], dates, index, telescopicValueDates=is_short), caplet_engine(rates))
        for is_short in (True, False)
    )
    move_to(last_daily := TARGET.advance(start, 7, ql.Days))
    for date in TARGET.businessDayList(start, last_daily - 1):
        index.addFixing(date, 0.04)
    assert first_row(short)["forward"] == pytest.approx(first_row(whole)["forward"], abs=1e-13)
    index.addFixing(last_daily, 0.04)
    with pytest.raises(ValueError, match="telescopicValueDates"):
        short.NPV()


def test_a_telescopic_coupon_with_a_lockout_is_refused():
    rates = flat_curve(0.03)
    dates = ql.Schedule([TODAY + 28, TODAY + 119])
    leg = ql.OvernightLeg([1.0], dates, ql.Estr(rates), telescopicValueDates=True, lockoutDays=3)
    with pytest.raises(ValueError, match="lockoutDays"):
        cap_on(leg, caplet_engine(rates)).NPV()


@pytest.mark.parametrize("make", [swap_index, overnight_swap_index])
@pytest.mark.parametrize("moved", ["fixing", "maturity"])
def test_a_cms_cap_follows_its_calendar(calendar, make, moved):
    rates, fixing = sloping_curve(), calendar.adjust(TODAY + 200)
    engine, index = qlext.LinearTsrEngine(rates, swaption_vols(), 0.01), make(rates)
    start = index.valueDate(fixing)
    cap = cap_on([cms_coupon(index, fixing)], engine)
    before = cap.NPV()
    holiday = fixing if moved == "fixing" else index.maturityDate(start)
    calendar.addHoliday(holiday)
    cap.recalculate()
    rebuilt = cms_coupon(make(rates), index.fixingDate(start))
    assert cap.NPV() == cap_on([rebuilt], engine).NPV() != before
    calendar.removeHoliday(holiday)
    cap.recalculate()
    assert cap.NPV() == before


def test_a_range_accrual_follows_its_calendar(calendar):
    rates = sloping_curve()
    leg = ql.FixedRateLeg(ql.Schedule([TODAY + 28, TODAY + 119]), DAYS, [1e6], [0.06])

    def note():
        return qlext.attach(qlext.RangeAccrual(leg, ql.Euribor6M(rates), 0.0, 0.027), caplet_engine(rates))

    held, holiday = note(), calendar.adjust(TODAY + 60)
    before = held.NPV()
    calendar.addHoliday(holiday)
    held.recalculate()
    assert held.NPV() == note().NPV() != before
    calendar.removeHoliday(holiday)
    held.recalculate()
    assert held.NPV() == before


@pytest.mark.parametrize("make_leg, make_index", [(ql.IborLeg, ql.Euribor6M), (ql.OvernightLeg, ql.Estr)])
def test_a_coupon_with_no_accrual_is_worth_nothing(make_leg, make_index):
    rates = flat_curve(0.035)
    dates = ql.Schedule([ql.Date(30, 7, 2030), ql.Date(31, 7, 2030), ql.Date(31, 10, 2030)])
    leg, engine = make_leg([1.0], dates, make_index(rates), BOND_BASIS), caplet_engine(rates)
    assert cap_on(leg, engine).NPV() == cap_on(leg[1:], engine).NPV() > 0.0
    assert cap_on(leg[:1], engine).NPV() == 0.0


def test_a_spread_with_no_time_to_its_fixing_is_certain():
    move_to(today := ql.Date(30, 7, 2030))
    rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, DAYS))
    spread = ql.SwapSpreadIndex("Spread", swap_index(rates, "5Y"), swap_index(rates))
    leg = ql.FixedRateLeg(ql.Schedule([today + 1, today + 2]), DAYS, [1e6], [0.06])
    engine = qlext.LinearTsrEngine(rates, swaption_vols(BOND_BASIS), 0.01, correlation=0.8)
    note = qlext.attach(qlext.RangeAccrual(leg, spread, lower=-0.001), engine)
    assert note.NPV() == pytest.approx(ql.CashFlows.npv(leg, rates, False), rel=1e-14)
    assert note.delta() == 0.0
