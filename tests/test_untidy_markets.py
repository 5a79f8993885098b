"""Curves that start late, uneven day counters, objects that hide their kind, and every term of a coupon."""

import pytest
import QuantLib as ql
from support import CALL, DAYS, PUT, TODAY, Stock, flat_curve, move_to, needs, payoff, spread, vanilla
from test_digital_caps import TARGET, constant, digital, from_native_caps, schedule

import qlext

COUNTERS = [ql.Business252(TARGET), ql.Thirty360(ql.Thirty360.BondBasis), ql.Actual360(), DAYS]


def curve(rate, lag=2, count=DAYS):
    return ql.YieldTermStructureHandle(ql.FlatForward(lag, TARGET, rate, count))


def stock(spot, vol, lag=2, count=DAYS):
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(0, ql.NullCalendar(), vol, count))
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.BlackScholesMertonProcess(quote, curve(0.01, lag, count), curve(0.04, lag, count), surface)


@pytest.mark.parametrize("count", COUNTERS, ids=str)
@pytest.mark.parametrize("days", [179, 182, 184])  # a Friday, a Monday and a Wednesday
@pytest.mark.parametrize("engine", ["QuadratureSpreadEngine", "SmileSpreadEngine", "CaldanaFusaiSpreadEngine"])
def test_theta_is_the_move_to_tomorrow_on_any_clock(count, days, engine):
    model = qlext.models.Lognormal(vol1=0.3, vol2=0.2, correlation=0.5)
    law = {"model": model} if engine.startswith("Caldana") else {"correlation": 0.5}
    option = spread(
        getattr(qlext, engine)(stock(100.0, 0.3, 2, count), stock(96.0, 0.2, 2, count), **law), expiry=TODAY + days
    )
    theta, before = option.theta(), option.NPV()
    assert qlext.cross_validate(option).ok
    move_to(TODAY + 1)
    assert theta == pytest.approx(365.0 * (option.NPV() - before), rel=3e-3)


@pytest.mark.parametrize("count", COUNTERS, ids=str)
@pytest.mark.parametrize("days", [2, 365])
@pytest.mark.parametrize(("kind", "side"), [("cash", CALL), ("cash", PUT), ("asset", PUT)])
def test_a_section_and_its_hedge_on_curves_that_start_late(count, days, kind, side):
    process, terms = stock(100.0, 0.3, 2, count), (kind, side, 100.5, 1.0, TODAY + days)
    section = ql.FlatSmileSection(TODAY + days, 0.3, count, TODAY, 100.0)
    option, native = (
        vanilla(qlext.SkewDigitalEngine(process, smile=section), *terms),
        vanilla(ql.AnalyticEuropeanEngine(process), *terms),
    )
    for result in ("NPV", "delta", "gamma", "vega", "rho", "dividendRho", "theta"):
        assert getattr(option, result)() == pytest.approx(getattr(native, result)(), rel=1e-9, abs=1e-12), result
    assert qlext.replicate(option, step=1e-3).NPV() == pytest.approx(option.NPV(), rel=1e-6)
    assert qlext.cross_validate(option).ok


@pytest.mark.parametrize("kind", ["cash", "asset"])
def test_a_floors_hedge_on_a_curve_that_starts_late(kind):
    rates = curve(0.03)
    floor = digital(
        ql.IborLeg([1.0], schedule(2), ql.Euribor6M(rates)),
        qlext.DigitalCapFloorEngine(rates, constant(0.008)),
        kind,
        PUT,
    )
    hedge = qlext.replicate(floor, step=1e-6)
    for day in (TODAY, TODAY + 4):
        move_to(day)
        assert hedge.NPV() == pytest.approx(floor.NPV(), abs=1e-8)
    assert qlext.cross_validate(floor).ok


@pytest.mark.parametrize("interpolate", [False, True])
@pytest.mark.parametrize("strike", [-0.012, 0.005, 0.018, 0.03])
def test_a_section_is_read_through_its_prices(interpolate, strike):
    rates, start = flat_curve(0.02), TODAY + 365
    coupon = ql.as_floating_rate_coupon(ql.IborLeg([1.0], ql.Schedule([start, start + 183]), ql.Euribor6M(rates))[0])
    sabr = ql.SabrSmileSection(coupon.fixingDate(), coupon.rate(), [0.05, 0.5, 0.4, -0.3], TODAY, DAYS, 0.02)
    kahale = ql.KahaleSmileSection(sabr, coupon.rate(), interpolate)
    chance = (kahale.optionPrice(strike - 1e-7) - kahale.optionPrice(strike + 1e-7)) / 2e-7
    cap = digital([coupon], qlext.DigitalCapFloorEngine(rates, kahale), strike=strike)
    assert cap.NPV() == pytest.approx(coupon.accrualPeriod() * rates.discount(coupon.date()) * chance, abs=2e-6)


def test_a_bates_model_is_refused_behind_a_handle():
    market = flat_curve(0.0), flat_curve(0.0), ql.QuoteHandle(ql.SimpleQuote(100.0))
    bates = ql.BatesModel(ql.BatesProcess(*market, 0.04, 1.0, 0.04, 0.5, -0.7, 0.5, -0.2, 0.2))
    for model in (bates, ql.HestonModelHandle(bates)):
        with pytest.raises(TypeError, match="Bates"):
            qlext.models.StochasticVolatility.from_heston(model, scale2=0.0, correlation=0.0, variance_correlation2=0.0)


@pytest.mark.parametrize(("vol", "kind", "shift"), [(40.0, ql.Normal, 0.0), (0.5, ql.ShiftedLognormal, 50.0)])
@pytest.mark.parametrize("price", [-5.0, 0.0])
def test_a_negative_forward_is_ordinary_under_a_normal_or_shifted_smile(vol, kind, shift, price):
    section, future = ql.FlatSmileSection(TODAY + 73, vol, DAYS, TODAY, price, kind, shift), Stock(price, rate=0.0)
    option = vanilla(qlext.SkewDigitalEngine(future.process, smile=section), "cash", CALL, -2.0, 1.0, TODAY + 73)
    assert option.NPV() == pytest.approx(section.digitalOptionPrice(-2.0), rel=1e-6)
    assert option.NPV() == qlext.Book([option]).values()[0] == qlext.Book([option]).scenario_totals(vol=0.0)[0]
    assert qlext.cross_validate(option).ok
    delta, before = option.delta(), option.NPV()
    future.spot.setValue(price + 1e-5)
    assert delta == pytest.approx((option.NPV() - before) / 1e-5, rel=1e-4)


def timing_adjusted(leg):
    ql.setCouponPricer(leg, ql.BlackIborCouponPricer(constant(0.008), ql.BlackIborCouponPricer.BivariateLognormal))
    return leg


@pytest.mark.parametrize(
    "make",
    [
        lambda index, _: timing_adjusted(ql.IborLeg([1.0], schedule(2), index, paymentLag=2)),
        lambda index, _: timing_adjusted(ql.IborLeg([1.0], schedule(2), index, isInArrears=True, paymentLag=5)),
        lambda index, _: ql.IborLeg([1.0], schedule(2, "3M"), index, DAYS, fixingDays=[5], withIndexedCoupons=True),
        lambda index, _: timing_adjusted(
            [ql.CappedFlooredIborCoupon(TODAY + 400, 1.0, TODAY + 200, TODAY + 400, 2, index)]
        ),
        lambda _, index: ql.OvernightLeg([1.0], schedule(2), index, lookbackDays=5, applyObservationShift=True),
        lambda _, index: ql.OvernightLeg([1.0], schedule(2), index, lockoutDays=4, paymentLag=2),
        lambda _, index: ql.OvernightLeg([1.0], schedule(2), index, telescopicValueDates=True),
    ],
)
def test_coupon_terms_are_priced_as_in_a_native_cap(make):
    rates, vols = flat_curve(0.03), constant(0.008)
    leg = make(ql.Euribor6M(rates), ql.Estr(rates))
    expected = from_native_caps(leg, ql.BachelierCapFloorEngine(rates, vols), "cash", CALL, 0.03)
    assert digital(leg, qlext.DigitalCapFloorEngine(rates, vols)).NPV() == pytest.approx(expected, abs=1e-8)


def test_a_coupon_that_trades_ex_is_not_received():
    rates = flat_curve(0.03)
    index = ql.Euribor6M(rates)
    leg = ql.IborLeg([1.0], schedule(1), index, exCouponPeriod=ql.Period(7, ql.Days), exCouponCalendar=TARGET)
    first, cap = (
        ql.as_floating_rate_coupon(leg[0]),
        digital(leg, qlext.DigitalCapFloorEngine(rates, constant(0.008)), "asset", strike=-1.0),
    )
    for coupon in map(ql.as_floating_rate_coupon, leg):
        index.addFixing(coupon.fixingDate(), 0.03)
    for day, coupons in ((first.exCouponDate() - 1, 2), (first.exCouponDate(), 1)):
        move_to(day)
        assert cap.NPV() == pytest.approx(ql.CashFlows.npv(leg, rates, False), abs=1e-15)
        assert len(cap.additionalResults()["coupons"]) == coupons


def test_already_capped_is_said_of_every_capped_coupon_and_of_no_other():
    rates = flat_curve(0.03)
    index, engine = ql.Euribor6M(rates), qlext.DigitalCapFloorEngine(rates, constant(0.008))
    with pytest.raises(TypeError, match="already capped"):  # its cap is worth nothing today
        digital(timing_adjusted(ql.IborLeg([1.0], schedule(2), index, caps=[0.9])), engine)
    bare = ql.IborCoupon(TODAY + 400, 1.0, TODAY + 200, TODAY + 400, 2, index)
    with pytest.raises(ValueError, match="setCouponPricer") as caught:
        digital(ql.Leg([bare]), engine).NPV()
    assert "capped" not in str(caught.value)


@needs("FxResetCoupon")
def test_terms_that_are_not_priced_are_refused_by_name():
    rates = flat_curve(0.03)
    ibor, overnight, dates = ql.Euribor6M(rates), ql.Estr(rates), schedule(1)
    coupon, bounds = (
        ql.as_floating_rate_coupon(ql.IborLeg([1.0], dates, ibor)[0]),
        {"lowerTriggers": [0.0], "upperTriggers": [0.04]},
    )
    for leg, name in (
        ([ql.FxResetCoupon(coupon, 1.0, ql.FxReset(TODAY + 100, TODAY + 102))], "FxResetCoupon"),
        (
            ql.RangeAccrualLeg([1.0], dates, ibor, DAYS, fixingDays=[2], observationTenor=ql.Period("1M"), **bounds),
            "RangeAccrual",
        ),
        (ql.OvernightLeg([1.0], dates, overnight, spreads=[0.01], compoundSpreadDaily=True), "compoundSpreadDaily"),
        (ql.OvernightLeg([1.0], dates, overnight, roundingPrecision=5), "roundingPrecision"),
        (ql.OvernightLeg([1.0], dates, overnight, caps=[0.04], nakedOption=True), "already capped"),
    ):
        with pytest.raises(ValueError, match=name):
            digital(leg, qlext.DigitalCapFloorEngine(rates, constant(0.008))).NPV()


def test_a_telescopic_leg_is_refused_once_it_is_out_of_date():
    rates = flat_curve(0.03)
    index = ql.Estr(rates)
    leg = ql.OvernightLeg([1.0], schedule(1, start=TODAY), index, telescopicValueDates=True)
    cap = qlext.attach(
        qlext.DigitalCapFloor(leg, payoff("cash", CALL, 0.03)), qlext.DigitalCapFloorEngine(rates, constant(0.008))
    )
    assert cap.NPV() > 0.0
    move_to(TODAY + 60)
    for date in TARGET.businessDayList(TODAY, TODAY + 59):
        index.addFixing(date, 0.03)
    with pytest.raises(ValueError, match="telescopicValueDates"):
        cap.NPV()
