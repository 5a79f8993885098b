import gc
import itertools
import warnings
import weakref

import pytest
import QuantLib as ql
from market_data import eur_lognormal, eur_normal, needs_market, sofr
from support import CALL, DAYS, PUT, TODAY, derivative, flat_curve, move_to, mover, needs, payoff, with_engine

import qlext

TARGET = ql.TARGET()
PAYOFFS = list(itertools.product(("cash", "asset"), (CALL, PUT)))


def schedule(years, tenor="6M", start=None, calendar=TARGET):
    start = start or calendar.advance(ql.Settings.instance().evaluationDate, ql.Period(tenor))
    return ql.MakeSchedule(
        start, start + ql.Period(years, ql.Years), ql.Period(tenor), calendar=calendar, convention=ql.ModifiedFollowing
    )


def constant(vol, kind=ql.Normal, shift=0.0):
    quote = ql.QuoteHandle(vol if isinstance(vol, ql.Quote) else ql.SimpleQuote(vol))
    return ql.OptionletVolatilityStructureHandle(
        ql.ConstantOptionletVolatility(0, TARGET, ql.Following, quote, DAYS, kind, shift)
    )


def skewed(index, level=0.0, tilt=-0.05):
    """Normal vols, linear in the strike."""
    dates, strikes = [TODAY + days for days in (1, 400, 4000)], [-0.05, 0.02, 0.12]
    vols = [[ql.QuoteHandle(ql.SimpleQuote(0.009 + level + tilt * (k - 0.03))) for k in strikes] for _ in dates]
    stripped = ql.StrippedOptionlet(0, TARGET, ql.Following, index, dates, strikes, vols, DAYS, ql.Normal)
    return ql.OptionletVolatilityStructureHandle(ql.StrippedOptionletAdapter(stripped))


def digital(leg, engine, kind="cash", side=CALL, strike=0.03, **options):
    instrument = qlext.DigitalCapFloor(leg, payoff(kind, side, strike, 1.0), **options)
    instrument.setPricingEngine(engine)
    return instrument


def from_native_caps(leg, engine, kind, side, strike, step=1e-7):
    def value(level):
        return with_engine((ql.Cap if side == CALL else ql.Floor)(leg, [level]), engine).NPV()

    cash = side * (value(strike - 0.5 * step) - value(strike + 0.5 * step)) / step
    return cash if kind == "cash" else side * value(strike) + strike * cash


@needs_market
@pytest.mark.filterwarnings("ignore::qlext.ArbitrageWarning")
@pytest.mark.parametrize(
    ("load", "native", "strikes"),
    [
        (eur_normal, ql.BachelierCapFloorEngine, (-0.0035, 0.0007, 0.0125, 0.04)),
        (eur_lognormal, ql.BlackCapFloorEngine, (0.016, 0.0375, 0.065)),
        (lambda: eur_lognormal(0.01), ql.BlackCapFloorEngine, (0.016, 0.0375, 0.065)),
        (sofr, ql.BachelierCapFloorEngine, (0.027, 0.0425, 0.056)),
    ],
)
def test_real_smiles_match_tight_spreads_of_native_caps(load, native, strikes):
    index, curve, vols = load()
    if load is sofr:
        leg = ql.OvernightLeg([1.0], schedule(4, "3M", calendar=index.fixingCalendar()), index)
    else:
        leg = ql.IborLeg([1.0], schedule(9), index)
    for strike, (kind, side) in itertools.product(strikes, PAYOFFS):
        ours = digital(leg, qlext.DigitalCapFloorEngine(curve, vols), kind, side, strike)
        assert ours.NPV() == pytest.approx(from_native_caps(leg, native(curve, vols), kind, side, strike), abs=1e-7)
        assert qlext.cross_validate(ours).ok


@needs_market
def test_the_eur_surfaces_impossible_probabilities():
    index, curve, vols = eur_normal()
    leg = ql.IborLeg([1.0], schedule(28), index)
    listed = 0
    for strike in (-0.001875, -0.000625, 0.000625, 0.0075):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            cap = digital(leg, qlext.DigitalCapFloorEngine(curve, vols), strike=strike)
            broken = [
                row for row in cap.additionalResults()["coupons"] if not -1e-12 <= row["probability"] <= 1.0 + 1e-12
            ]
        assert len(caught) == bool(broken)
        assert all(row["fixing_date"].ISO() in str(caught[0].message) for row in broken)
        listed += len(broken)
        clipped = digital(leg, qlext.DigitalCapFloorEngine(curve, vols, on_arbitrage="clip"), strike=strike)
        assert all(
            0.0 <= row["value"] <= row["accrual"] * row["discount"] for row in clipped.additionalResults()["coupons"]
        )
        if broken:
            with pytest.raises(ValueError, match="probability"):
                digital(leg, qlext.DigitalCapFloorEngine(curve, vols, on_arbitrage="raise"), strike=strike).NPV()
    assert listed


@needs_market
def test_the_sofr_surfaces_zero_and_negative_vols():
    index, curve, vols = sofr()
    vols.enableExtrapolation()
    today = ql.Settings.instance().evaluationDate
    leg = ql.OvernightLeg([1.0], schedule(1, "3M", today, index.fixingCalendar()), index)
    assert vols.volatility(ql.as_floating_rate_coupon(leg[0]).fixingDate(), 0.1) == 0.0
    with pytest.warns(qlext.ArbitrageWarning, match=r"volatility of 0.*strike 0\.1 on 2024-06-18"):
        digital(leg[:1], qlext.DigitalCapFloorEngine(curve, vols, slope="backward"), strike=0.1).NPV()
    with pytest.raises(ValueError, match=r"strike 0\.1 on 2024-03-20 is -0\.008"):
        digital(leg, qlext.DigitalCapFloorEngine(curve, vols, overnight_variance="decaying"), strike=0.1).NPV()


@needs_market
def test_the_worked_market_values():
    index, curve, vols = eur_normal()
    leg = ql.IborLeg([1.0], schedule(5, start=ql.Date(5, 5, 2015)), index)[1:]
    cap = digital(leg, qlext.DigitalCapFloorEngine(curve, vols), strike=0.01)
    flat = sum(row["flat_value"] for row in cap.additionalResults()["coupons"])
    assert [flat, cap.NPV()] == pytest.approx([0.975, 0.662], abs=5e-4)
    index, curve, vols = sofr()
    vols.enableExtrapolation()
    leg = ql.OvernightLeg([1.0], schedule(2, "3M", ql.Date(21, 3, 2024), index.fixingCalendar()), index)
    engines = (qlext.DigitalCapFloorEngine(curve, vols, overnight_variance=way) for way in ("full", "decaying"))
    assert [digital(leg, engine, strike=0.055).NPV() for engine in engines] == pytest.approx([0.296, 0.157], abs=5e-4)


def legs(curve):
    terms = {"gearings": [1.5, 0.8], "spreads": [0.002, -0.001]}
    nominals = [1.0, 0.8, 0.5]
    return {
        "ibor": ql.IborLeg(nominals, schedule(3), ql.Euribor6M(curve), **terms),
        "compounded": ql.OvernightLeg(nominals, schedule(2), ql.Estr(curve), **terms),
        "averaged": ql.OvernightLeg(
            nominals, schedule(2), ql.Estr(curve), averagingMethod=ql.RateAveraging.Simple, **terms
        ),
    }


@pytest.mark.parametrize("name", ["ibor", "compounded", "averaged"])
@pytest.mark.parametrize("smile", ["skewed", "shifted", "lognormal"])
def test_gearings_spreads_and_nominals_as_in_a_native_cap(name, smile):
    curve, discount = flat_curve(0.03), flat_curve(0.02)
    leg = legs(curve)[name]
    vols = {
        "skewed": skewed(ql.Euribor6M(curve)),
        "shifted": constant(0.15, ql.ShiftedLognormal, 0.02),
        "lognormal": constant(0.3, ql.ShiftedLognormal),
    }[smile]
    native = (ql.BachelierCapFloorEngine if smile == "skewed" else ql.BlackCapFloorEngine)(discount, vols)
    engine, values = qlext.DigitalCapFloorEngine(discount, vols), {}
    for kind, side in PAYOFFS:
        instrument = digital(leg, engine, kind, side)
        values[kind, side] = instrument.NPV()
        assert instrument.NPV() == pytest.approx(from_native_caps(leg, native, kind, side, 0.03), abs=1e-8)
        under, middle, over = (
            qlext.replicate(instrument, step=1e-5, side=s).NPV() for s in ("sub", "central", "super")
        )
        assert under < instrument.NPV() < over
        assert middle == pytest.approx(instrument.NPV(), abs=1e-6)
    assert values["cash", CALL] + values["cash", PUT] == pytest.approx(
        1e4 * ql.CashFlows.bps(leg, discount, False), abs=1e-13
    )
    assert values["asset", CALL] + values["asset", PUT] == pytest.approx(
        ql.CashFlows.npv(leg, discount, False), abs=1e-14
    )


@pytest.mark.parametrize(("kind", "side"), PAYOFFS)
def test_a_negative_gearing_turns_a_cap_into_a_floor(kind, side):
    curve = flat_curve(0.03)
    index = ql.Euribor6M(curve)
    engine = qlext.DigitalCapFloorEngine(curve, skewed(index))
    inverse = digital(ql.IborLeg([1.0], schedule(2), index, gearings=[-2.0], spreads=[0.1]), engine, kind, side, 0.035)
    cash, asset = (
        digital(ql.IborLeg([1.0], schedule(2), index), engine, k, -side, 0.0325).NPV() for k in ("cash", "asset")
    )
    assert inverse.NPV() == pytest.approx(cash if kind == "cash" else 0.1 * cash - 2.0 * asset, abs=1e-11)
    with pytest.raises(ValueError, match="gearing -2"):
        qlext.replicate(inverse, step=1e-6)


@needs("BlackCompoundingOvernightIndexedCouponPricer")
@pytest.mark.parametrize("start", [-40, 0, 200])
@pytest.mark.parametrize("averaged", [False, True])
def test_decaying_variance_is_the_overnight_pricers(start, averaged):
    curve = flat_curve(0.03)
    index = ql.Estr(curve)
    vols = skewed(ql.Euribor6M(curve))
    for date in TARGET.businessDayList(TODAY - 60, TODAY - 1):
        index.addFixing(date, 0.028)
    method = ql.RateAveraging.Simple if averaged else ql.RateAveraging.Compound
    dates = schedule(1, start=TARGET.adjust(TODAY + start))
    pricer = (
        ql.BlackAveragingOvernightIndexedCouponPricer if averaged else ql.BlackCompoundingOvernightIndexedCouponPricer
    )(vols)

    def capped(level):
        leg = ql.OvernightLeg([1.0], dates, index, averagingMethod=method, caps=[level])
        ql.setCouponPricer(leg, pricer)
        return ql.CashFlows.npv(leg, curve, False)

    leg = ql.OvernightLeg([1.0], dates, index, averagingMethod=method)
    ours = digital(leg, qlext.DigitalCapFloorEngine(curve, vols, overnight_variance="decaying"))
    assert ours.NPV() == pytest.approx((capped(0.03 + 1e-7) - capped(0.03 - 1e-7)) / 2e-7, abs=1e-8)
    assert qlext.replicate(ours, step=1e-6).NPV() == pytest.approx(ours.NPV(), abs=1e-7)


def test_the_worked_negative_strike():
    assert qlext.formulas.skew_digital(1, -0.00393379, 0.001, 0.005, 0.0, normal=True) == pytest.approx(
        0.838119, abs=5e-7
    )
    rate = ql.SimpleQuote(0.001)
    start = TARGET.advance(TODAY + 365, 2, ql.Days)
    coupon = ql.IborCoupon(start + 182, 1.0, start, start + 182, 2, ql.Euribor6M(flat_curve(rate)))
    coupon.setPricer(ql.BlackIborCouponPricer())
    for _ in range(5):
        rate.setValue(rate.value() + 0.001 - coupon.indexFixing())
    for vols in (constant(0.005), ql.FlatSmileSection(1.0, 0.005, DAYS, 0.001, ql.Normal)):
        (row,) = digital(
            [coupon], qlext.DigitalCapFloorEngine(flat_curve(0.0), vols), strike=-0.00393379
        ).additionalResults()["coupons"]
        assert row["value"] / row["accrual"] == pytest.approx(0.838119, abs=5e-7)


def test_a_sabr_section_serves_one_fixing():
    curve = flat_curve(0.03)
    leg = ql.IborLeg([1.0], schedule(2), ql.Euribor6M(curve))
    coupon = ql.as_floating_rate_coupon(leg[2])
    smile = ql.SabrSmileSection(coupon.fixingDate(), coupon.rate(), [0.05, 0.5, 0.4, -0.3], TODAY, DAYS, 0.01)
    engine = qlext.DigitalCapFloorEngine(curve, smile)
    single = digital([coupon], engine)
    expected = smile.digitalOptionPrice(0.03, CALL, curve.discount(coupon.date()), 1e-6) * coupon.accrualPeriod()
    assert [single.NPV(), qlext.replicate(single, step=1e-6).NPV()] == pytest.approx([expected] * 2, abs=1e-8)
    with pytest.raises(ValueError, match="single fixing"):
        digital(leg, engine).NPV()


def test_lognormal_vols_at_negative_rates():
    curve, vols = flat_curve(0.01), constant(0.3, ql.ShiftedLognormal, 0.005)
    leg, engine = ql.IborLeg([1.0], schedule(2), ql.Euribor6M(curve)), qlext.DigitalCapFloorEngine(curve, vols)
    for strike in (-0.005, -0.02):
        cap = digital(leg, engine, strike=strike)
        assert [cap.NPV(), qlext.replicate(cap, step=1e-4).NPV()] == pytest.approx(
            [1e4 * ql.CashFlows.bps(leg, curve, False)] * 2
        )
        assert digital(leg, engine, "asset", PUT, strike).NPV() == 0.0
    with pytest.raises(ValueError, match="normal vols, or shifted"):
        digital(ql.IborLeg([1.0], schedule(2), ql.Euribor6M(flat_curve(-0.01))), engine).NPV()


def test_a_trade_through_its_life():
    curve = flat_curve(0.03)
    index = ql.Euribor6M(curve)
    leg = ql.IborLeg([100.0], schedule(1), index, gearings=[1.1], spreads=[0.003])
    first, last = map(ql.as_floating_rate_coupon, leg)
    engine, strike = qlext.DigitalCapFloorEngine(curve, constant(0.01)), 0.0371
    cap, floor = (digital(leg, engine, side=side, strike=strike) for side in (CALL, PUT))
    strict = [digital(leg, engine, side=side, strike=strike, include_strike=False) for side in (CALL, PUT)]
    view = qlext.as_native(cap)
    view.NPV()
    move_to(first.fixingDate() + 5)
    with pytest.raises(ValueError, match=f"Euribor6M.*{first.fixingDate().ISO()}.*addFixing"):
        cap.NPV()
    index.addFixing(first.fixingDate(), 0.031)  # exactly at the strike
    known = 100.0 * first.accrualPeriod() * curve.discount(first.date())
    assert [x.additionalResults()["coupons"][0]["value"] for x in (cap, floor, *strict)] == pytest.approx(
        [known, known, 0.0, 0.0]
    )
    assert qlext.replicate(cap, step=1e-6).NPV() == pytest.approx(cap.NPV(), abs=1e-6)
    index.addFixing(first.fixingDate(), 0.0309, True)
    assert cap.additionalResults()["coupons"][0]["value"] == 0.0
    assert view.NPV() == cap.NPV()
    index.clearFixings()
    index.addFixing(last.fixingDate(), 0.05)
    move_to(first.date())
    assert cap.NPV() == pytest.approx(100.0 * last.accrualPeriod() * curve.discount(last.date()))
    assert len(cap.additionalResults()["coupons"]) == 1
    move_to(last.date())
    assert (cap.isExpired(), cap.NPV(), view.NPV()) == (True, 0.0, 0.0)


def test_a_part_fixed_overnight_coupon_uses_its_fixings():
    curve, vols = flat_curve(0.03), constant(0.01)
    index = ql.Estr(curve)
    leg = ql.OvernightLeg([1.0], schedule(1, start=TARGET.adjust(TODAY - 60)), index)[:1]
    cap = qlext.attach(
        qlext.DigitalCapFloor(leg, payoff("cash", CALL, 0.03, 1.0)), qlext.DigitalCapFloorEngine(curve, vols)
    )
    with pytest.raises(ValueError, match="Missing ESTR"):
        cap.NPV()
    for level in (0.02, 0.04):
        for date in TARGET.businessDayList(TODAY - 70, TODAY - 1):
            index.addFixing(date, level, True)
        # The native engine gives the days that have fixed a variance too, so it gets the vol that leaves them out.
        row = cap.additionalResults()["coupons"][0]
        years = DAYS.yearFraction(TODAY, row["fixing_date"])
        assert row["time"] / years == pytest.approx((years / row["accrual"]) ** 2, rel=0.05)
        native = ql.BachelierCapFloorEngine(curve, constant(0.01 * (row["time"] / years) ** 0.5))
        assert cap.NPV() == pytest.approx(from_native_caps(leg, native, "cash", CALL, 0.03), abs=1e-8)


@pytest.mark.parametrize(("kind", "side"), PAYOFFS)
def test_greeks_against_moving_the_market(kind, side):
    rate = ql.SimpleQuote(0.03)
    index = ql.Euribor6M(flat_curve(rate))
    vols = ql.RelinkableOptionletVolatilityStructureHandle(skewed(index).currentLink())
    leg = ql.IborLeg([1.0], schedule(3), index, gearings=[1.2], spreads=[-0.004])
    cap = digital(leg, qlext.DigitalCapFloorEngine(flat_curve(0.02), vols), kind, side)

    def column(name, row):
        return lambda: cap.additionalResults()["coupons"][row][name]

    def shift(x):
        vols.linkTo(skewed(index, x).currentLink())

    for row in range(len(leg)):
        per_rate = derivative(column("forward", row), mover(rate), 1e-5)
        assert column("delta", row)() * per_rate == pytest.approx(
            derivative(column("value", row), mover(rate), 1e-5), rel=1e-7
        )
        assert column("vega", row)() == pytest.approx(derivative(column("value", row), shift, 1e-5), rel=1e-6)
    assert cap.delta() == pytest.approx(sum(column("delta", row)() for row in range(len(leg))))
    assert cap.vega() == pytest.approx(derivative(cap.NPV, shift, 1e-5), rel=1e-6)


def test_other_coupons_are_refused_by_name():
    curve = flat_curve(0.03)
    index, dates = ql.Euribor6M(curve), schedule(3)
    priced = ql.IborLeg([1.0], dates, index, caps=[0.06])
    ql.setCouponPricer(priced, ql.BlackIborCouponPricer(constant(0.01)))
    cases = [
        (ql.FixedRateLeg(dates, DAYS, [1.0], [0.03]), "fixed-rate"),
        (ql.IborLeg([1.0], dates, index, floors=[0.0]), "already capped"),
        (priced, "already capped"),
        ([ql.SimpleCashFlow(1.0, TODAY + 9)], "fixed amount"),
    ]
    if hasattr(ql, "CappedFlooredOvernightIndexedCoupon"):
        cases.append((ql.OvernightLeg([1.0], dates, ql.Estr(curve), caps=[0.05]), "already capped"))
    for leg, words in cases:
        with pytest.raises(TypeError, match=words):
            qlext.DigitalCapFloor(leg, payoff("cash", CALL, 0.03))
    with pytest.raises(TypeError, match="gap"):
        qlext.DigitalCapFloor(ql.IborLeg([1.0], dates, index), payoff("gap", CALL, 0.03))


def test_in_arrears_coupons_keep_their_convexity():
    curve, vols = flat_curve(0.03), constant(0.01)
    leg = ql.IborLeg([1.0], schedule(3), ql.Euribor6M(curve), isInArrears=True)
    ql.setCouponPricer(leg, ql.BlackIborCouponPricer(vols))
    expected = from_native_caps(leg, ql.BachelierCapFloorEngine(curve, vols), "cash", CALL, 0.03)
    assert digital(leg, qlext.DigitalCapFloorEngine(curve, vols)).NPV() == pytest.approx(expected, abs=1e-8)


def test_a_dropped_cap_is_freed_while_its_engine_lives():
    curve = flat_curve(0.03)
    engine = qlext.DigitalCapFloorEngine(curve, constant(0.01))
    cap = digital(ql.IborLeg([1.0], schedule(1), ql.Euribor6M(curve)), engine)
    cap.NPV()
    references = weakref.ref(cap), weakref.ref(cap._terms)
    del cap
    gc.collect()
    assert [reference() for reference in references] == [None, None]
