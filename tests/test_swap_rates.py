"""Digitals and range accruals on swap rates, their spreads, and Ibor rates with a timing adjustment."""

import importlib.util

import numpy as np
import pytest
import QuantLib as ql
from market_data import FOLDER, needs_market
from scipy.special import ndtr, ndtri
from support import CALL, DAYS, PUT, TODAY, derivative, flat_curve, move_to, mover, needs
from test_digital_caps import TARGET, constant, digital, schedule, skewed

import qlext

KAPPA = 0.01
needs_spreads = needs("as_swap_spread_index")


def handle(value):
    return ql.QuoteHandle(value if isinstance(value, ql.Quote) else ql.SimpleQuote(value))


class Market:
    def __init__(self, kind="normal"):
        self.rate, self.vol = ql.SimpleQuote(0.03), ql.SimpleQuote(0.008 if kind == "normal" else 0.18)
        self.discount = flat_curve(0.025)
        self.long = ql.EuriborSwapIsdaFixA(ql.Period("10Y"), flat_curve(self.rate), self.discount)
        self.short = ql.EuriborSwapIsdaFixA(ql.Period("2Y"), flat_curve(0.027), self.discount)
        self.spread = ql.SwapSpreadIndex("steepener", self.long, self.short)
        self.shift, nature = (0.0, ql.Normal) if kind == "normal" else (0.02, ql.ShiftedLognormal)
        flat = ql.ConstantSwaptionVolatility(0, TARGET, ql.Following, handle(self.vol), DAYS, nature, self.shift)
        self.vols = ql.SwaptionVolatilityStructureHandle(flat)
        if kind in ("shifted cube", "sabr"):
            expiries, tenors = (
                [ql.Period(p) for p in ("4Y" if kind == "sabr" else "6M", "12Y")],
                [ql.Period(p) for p in ("1Y", "10Y")],
            )
            start = TARGET.advance(TARGET.advance(TODAY, 4, ql.Years), 2, ql.Days)  # fixes on a pillar
            self.dates = ql.Schedule([start, TARGET.advance(start, 1, ql.Years)])
            atm = ql.SwaptionVolatilityMatrix(
                TARGET, ql.Following, expiries, tenors, ql.Matrix(2, 2, 0.18), DAYS, True, nature, ql.Matrix(2, 2, 0.02)
            )
            spreads = [[handle(x) for x in (0.03, 0.01, 0.0, -0.002, 0.001)]] * 4
            grid = (
                ql.SwaptionVolatilityStructureHandle(atm),
                expiries,
                tenors,
                [-0.02, -0.01, 0.0, 0.01, 0.025],
                spreads,
                self.long,
                self.short,
                False,
            )
            guesses = [[handle(x) for x in (0.04, 0.5, 0.3, 0.0)]] * 4
            cube = (
                ql.SabrSwaptionVolatilityCube(*grid, guesses, [False, True, False, False], False)
                if kind == "sabr"
                else ql.InterpolatedSwaptionVolatilityCube(*grid)
            )
            cube.enableExtrapolation()
            self.vols = ql.SwaptionVolatilityStructureHandle(cube)

    def engine(self, **options):
        return qlext.LinearTsrEngine(self.discount, self.vols, handle(KAPPA), **options)


def eur():
    spec = importlib.util.spec_from_file_location("eur_cube", FOLDER / "eur_cube.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    market = module.market()
    market.long, market.short, market.shift = market.swap_index(10), market.swap_index(2), 0.0
    market.spread = ql.SwapSpreadIndex("steepener", market.long, market.short)
    market.engine = lambda **options: qlext.LinearTsrEngine(market.discount, market.vols, KAPPA, **options)
    return market


def tsr(market, low, high):
    settings = ql.LinearTsrPricerSettings()
    settings.withRateBound(low + market.shift, high + market.shift)
    return ql.LinearTsrPricer(market.vols, handle(KAPPA), ql.YieldTermStructureHandle(), settings)


def nominals(dates):
    return [1.0, 0.7][: len(dates) - 1]


def capped_value(make, index, dates, pricer, curve, **terms):
    leg = make(nominals(dates), dates, index, DAYS, **terms)
    ql.setCouponPricer(leg, pricer)
    return ql.CashFlows.npv(leg, curve, False)


@pytest.mark.parametrize(
    "kind", ["normal", "shifted cube", "sabr", "overnight", pytest.param("eur", marks=needs_market)]
)
def test_cms_digitals_against_tight_native_spreads(kind):
    market = eur() if kind == "eur" else Market("normal" if kind == "overnight" else kind)
    index, dates, terms = (
        market.long,
        market.dates if kind == "sabr" else schedule(5, "1Y"),
        {"gearings": [1.5], "spreads": [0.002]},
    )
    if kind == "overnight":
        index = ql.OvernightIndexedSwapIndex("ois", ql.Period("5Y"), 2, ql.EURCurrency(), ql.Estr(market.discount))
    leg, engine = ql.CmsLeg(nominals(dates), dates, index, DAYS, **terms), market.engine(on_arbitrage="clip")
    for rate in (0.0213, 0.0337):
        strike, pricer = 1.5 * rate + 0.002, tsr(market, rate - 1e-4, rate + 1e-4)
        low, high = (
            capped_value(ql.CmsLeg, index, dates, pricer, market.discount, caps=[strike + h], **terms)
            for h in (-1e-6, 1e-6)
        )
        cap, floor = (digital(leg, engine, "cash", side, strike) for side in (CALL, PUT))
        assert cap.NPV() == pytest.approx((high - low) / 2e-6, abs=1e-7)
        assert cap.NPV() + floor.NPV() == pytest.approx(1e4 * ql.CashFlows.bps(leg, market.discount, False), abs=1e-13)
        assert qlext.cross_validate(floor).ok and qlext.cross_validate(digital(leg, engine, "asset", CALL, strike)).ok


@pytest.mark.parametrize("kind", ["normal", "shifted", "sabr"])
def test_asset_cap_and_floor_are_the_convexity_adjusted_leg(kind):
    market, dates = Market(kind), schedule(5, "1Y")
    dates = market.dates if kind == "sabr" else dates
    bounds = (-0.08, 0.15) if kind == "normal" else (-0.019, 0.3)
    leg, engine = ql.CmsLeg(nominals(dates), dates, market.long, DAYS), market.engine(rate_bounds=bounds)
    adjusted = capped_value(ql.CmsLeg, market.long, dates, tsr(market, *bounds), market.discount)
    assert sum(digital(leg, engine, "asset", side, 0.027).NPV() for side in (CALL, PUT)) == pytest.approx(
        adjusted, abs=1e-8
    )
    capped = capped_value(ql.CmsLeg, market.long, dates, tsr(market, *bounds), market.discount, caps=[0.035])
    assert digital(leg, engine, "plain", CALL, 0.035).NPV() == pytest.approx(adjusted - capped, abs=1e-8)


@needs_spreads
@pytest.mark.parametrize("rho", [-0.3, 0.85, 0.99])
def test_cms_spreads_without_skew_against_the_native_pricer(rho):
    market, dates = Market(), schedule(1, "1Y", TARGET.adjust(TODAY + 730))
    pricer = ql.LognormalCmsSpreadPricer(tsr(market, -0.1, 0.15), handle(rho))
    leg, engine = ql.CmsSpreadLeg([1.0], dates, market.spread, DAYS), market.engine(correlation=rho)

    def capped(level):
        coupon = ql.CappedFlooredCmsSpreadCoupon(
            dates[1],
            1.0,
            dates[0],
            dates[1],
            2,
            market.spread,
            1.0,
            0.0,
            level,
            ql.nullDouble(),
            ql.Date(),
            ql.Date(),
            DAYS,
        )
        coupon.setPricer(pricer)
        return coupon.amount() * market.discount.discount(dates[1])

    for strike in (0.002, 0.005):
        option = digital(leg, engine, strike=strike)
        assert option.NPV() == pytest.approx((capped(strike + 1e-6) - capped(strike - 1e-6)) / 2e-6, abs=5e-4)
        assert digital(leg, engine, "plain", CALL, strike).NPV() == pytest.approx(
            capped(1.0) - capped(strike), abs=5e-6
        )
        assert qlext.cross_validate(option).ok
    cap = digital(leg, engine, "plain", CALL, 0.004)
    assert qlext.implied_correlation(cap, cap.NPV()) == pytest.approx(rho)


@needs_spreads
def test_a_long_cms_spread_on_a_sabr_cube_whose_rates_pile_up_at_their_floor():
    market, dates = Market("sabr"), schedule(1, "1Y", TARGET.adjust(TODAY + 365 * 11))
    leg, engine = (
        ql.CmsSpreadLeg([1.0], dates, market.spread, DAYS),
        market.engine(correlation=0.85, on_arbitrage="clip"),
    )
    assert all(qlext.cross_validate(digital(leg, engine, kind, PUT, 0.003)).ok for kind in ("plain", "cash"))


def adjusted_lognormal(row, scores):
    """The rates at these normal scores. With its convexity adjustment, a lognormal is a mixture of two."""
    s, share, x = row["volatility"] * row["time"] ** 0.5, row["tilt"] * row["forward"], np.linspace(-9.0, 12.0, 20001)
    below, above = ((1.0 - share) * ndtr(sign * x) + share * ndtr(sign * (x - s)) for sign in (1.0, -1.0))
    return row["forward"] * np.exp(s * np.interp(scores, np.where(x < 1.0, ndtri(below), -ndtri(above)), x) - s * s / 2)


@needs_spreads
@pytest.mark.filterwarnings("ignore:the replication integral stops")
@pytest.mark.parametrize(("vol", "years"), [(0.3, 20), (0.5, 10), (0.7, 5)])
def test_cms_spreads_on_wide_lognormal_rates(vol, years):
    market, dates = Market(), schedule(1, "1Y", TARGET.adjust(TODAY + 365 * years))
    market.vols = ql.ConstantSwaptionVolatility(0, TARGET, ql.Following, vol, DAYS)
    leg, alone = ql.CmsSpreadLeg([1.0], dates, market.spread, DAYS), (market.long, market.short)

    def priced(kind, side, strike=0.0, bounds=None, on=leg):
        return digital(on, market.engine(correlation=0.85, rate_bounds=bounds), kind, side, strike)

    singles = [ql.CmsLeg([1.0], dates, index, DAYS) for index in alone]
    first, second = (priced("cash", CALL, 0.03, on=on).additionalResults()["coupons"][0] for on in singles)
    z, size = np.linspace(-9.0, 9.0, 901), first["accrual"] * first["discount"]
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    spreads = adjusted_lognormal(first, z)[:, None] - adjusted_lognormal(
        second, 0.85 * z[:, None] + (1 - 0.85**2) ** 0.5 * z
    )
    for side in (CALL, PUT):
        expected = size * weights @ np.maximum(side * spreads, 0.0) @ weights
        assert priced("plain", side, bounds=(1e-8, 1e4)).NPV() == pytest.approx(expected, rel=2e-3)
        assert priced("cash", side, side * 1e6).NPV() < 1e-11
    for bounds in (None, (1e-3, 0.2)):  # a cap less a floor is the two CMS legs, wherever their integrals stop
        cap, floor = (priced("plain", side, bounds=bounds) for side in (CALL, PUT))
        long, short = (priced("plain", CALL, bounds=bounds, on=on).NPV() for on in singles)
        assert cap.NPV() - floor.NPV() == pytest.approx(long - short, abs=1e-5)
    assert qlext.cross_validate(floor).ok


@needs_spreads
@needs_market
@pytest.mark.parametrize(("years", "expected"), [(1, (0.392, 0.018)), (5, (0.616, 0.248))])
def test_the_worked_spreads_on_the_eur_cube(years, expected):
    market = eur()
    start = TARGET.advance(TARGET.advance(market.today, years, ql.Years), 2, ql.Days)
    coupon = ql.CmsSpreadCoupon(TARGET.advance(start, 1, ql.Years), 1.0, start, start + 365, 2, market.spread)
    engine, size = (
        market.engine(correlation=0.85, on_arbitrage="clip"),
        coupon.accrualPeriod() * market.discount.discount(coupon.date()),
    )
    options = [
        digital([coupon], engine, kind, CALL, strike)
        for kind, strike in (("cash", 0.0), ("cash", 0.01), ("plain", 0.005))
    ]
    assert [option.NPV() / size for option in options[:2]] == pytest.approx(expected, abs=1.5e-3)
    assert all(qlext.cross_validate(option).ok for option in options)
    unclipped = digital([coupon], market.engine(correlation=0.85, on_arbitrage="raise"), "cash", CALL, 0.0)
    assert unclipped.NPV() == pytest.approx(options[0].NPV(), abs=1e-6)


def test_the_worked_timing_adjustment_in_arrears():
    rates = flat_curve(0.03)
    index = ql.Euribor1Y(rates)
    end = TARGET.advance(TARGET.advance(TODAY, 10, ql.Years), 2, ql.Days)
    coupon = ql.IborCoupon(end, 1.0, end - 365, end, 2, index, isInArrears=True)
    vols = constant(0.3, ql.ShiftedLognormal)
    engine, size = (
        qlext.DigitalCapFloorEngine(rates, vols, timing="linear"),
        coupon.accrualPeriod() * rates.discount(end),
    )
    option = digital([coupon], engine, strike=0.05)
    assert option.NPV() / size == pytest.approx(0.1653, abs=2e-4) and qlext.cross_validate(option).ok
    assets = [digital([coupon], engine, "asset", side, 0.05) for side in (CALL, PUT)]
    forward, accrual, variance = (
        index.fixing(coupon.fixingDate()),
        365 / 360,
        vols.blackVariance(coupon.fixingDate(), 0.05),
    )
    exact = forward + accrual * forward**2 * np.expm1(variance) / (1.0 + accrual * forward)
    assert sum(asset.NPV() for asset in assets) / size == pytest.approx(exact, rel=3e-4)
    assert all(qlext.cross_validate(asset).ok for asset in assets)


def accrual(index, engine, *bounds, start=TODAY + 92, periods=2, **terms):
    dates = ql.MakeSchedule(
        start, start + ql.Period(periods, ql.Months), ql.Period("1M"), calendar=TARGET, convention=ql.Following
    )
    leg = ql.FixedRateLeg(dates, DAYS, [100.0], [0.05])
    return qlext.attach(qlext.RangeAccrual(leg, index, *bounds, **terms), engine), [
        ql.as_coupon(coupon) for coupon in leg
    ]


def observed(market, name):
    if name in ("long", "spread"):
        kind = ql.CmsCoupon if name == "long" else ql.CmsSpreadCoupon
        return (
            getattr(market, name),
            market.engine(correlation=0.8),
            kind,
            (0.027, 0.033) if name == "long" else (0.0, 0.005),
        )
    index = (ql.Euribor6M if name == "ibor" else ql.Estr)(flat_curve(market.rate))
    return (
        index,
        qlext.DigitalCapFloorEngine(market.discount, skewed(ql.Euribor6M()), timing="linear"),
        ql.IborCoupon,
        (0.027, 0.033),
    )


INDEXES = ["ibor", "overnight", "long", pytest.param("spread", marks=needs_spreads)]


@pytest.mark.parametrize("name", INDEXES)
@pytest.mark.parametrize(("days", "cutoff"), [("calendar", 0), ("business", 0), ("calendar", 5)])
def test_a_range_accrual_is_its_days_digitals(name, days, cutoff):
    market = Market()
    index, engine, kind, bounds = observed(market, name)
    note, coupons = accrual(index, engine, [bounds[0], None], bounds[1], days=days, cutoff_days=cutoff)
    expected = 0.0
    for coupon, lower in zip(coupons, (bounds[0], -0.045), strict=True):
        start, end = coupon.accrualStartDate(), coupon.accrualEndDate()
        dates = [
            date for date in (start + i for i in range(end - start)) if days == "calendar" or TARGET.isBusinessDay(date)
        ]
        fixings = [
            min(TARGET.adjust(date, ql.Preceding), TARGET.advance(end, -max(cutoff, 1), ql.Days)) for date in dates
        ]
        leg = [kind(coupon.date(), 1.0, date, date + 365, 0, index, dayCounter=DAYS) for date in fixings]
        expected += (
            coupon.amount()
            / len(leg)
            * (digital(leg, engine, strike=lower).NPV() - digital(leg, engine, strike=bounds[1]).NPV())
        )
    assert note.NPV() == pytest.approx(expected, abs=1e-12)
    assert qlext.cross_validate(note).ok
    assert accrual(index, engine)[0].NPV() == pytest.approx(
        ql.CashFlows.npv(coupons, market.discount, False), abs=1e-14
    )
    if name in ("ibor", "overnight"):
        under, middle, over = (
            qlext.replicate(note, step=1e-5, side=side).NPV() for side in ("sub", "central", "super")
        )
        assert under < note.NPV() < over and middle == pytest.approx(note.NPV(), abs=1e-6)
    else:
        with pytest.raises(TypeError, match="swap rate"):
            qlext.replicate(note, step=1e-5)


@pytest.mark.parametrize("name", INDEXES)
def test_past_days_count_from_their_fixings(name):
    market = Market()
    index, engine, _, (lower, upper) = observed(market, name)
    note, (coupon,) = accrual(index, engine, lower, upper, start=TODAY - 7, periods=1)
    fixed = market.long if name == "spread" else index
    with pytest.raises(ValueError, match=r"(Euribor|ESTR).*2026-06-08.*addFixing"):
        note.NPV()
    for day, rate in zip(range(-7, -2), (lower, upper, upper + 1e-6, lower - 1e-6, upper), strict=True):
        fixed.addFixing(TODAY + day, rate + 0.02 * (name == "spread"))
        if name == "spread":
            market.short.addFixing(TODAY + day, 0.02)
    (row,) = note.additionalResults()["coupons"]
    assert (row["days"], row["days_observed"], row["days_accrued"]) == (30, 7, 5)
    assert note.NPV() == pytest.approx(
        row["expected_share"] * coupon.amount() * market.discount.discount(coupon.date())
    )
    assert qlext.as_native(note).NPV() == note.NPV() == qlext.Book([note]).risk()["NPV"][0]
    move_to(coupon.date())
    assert note.NPV() == 0.0


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("long", "cash"),
        ("long", "asset"),
        *(pytest.param("spread", kind, marks=needs_spreads) for kind in ("cash", "plain")),
    ],
)
@pytest.mark.parametrize("vols", ["normal", "shifted"])
def test_greeks_and_shocks_against_moving_the_market(name, kind, vols):
    market, rho = Market(vols), ql.SimpleQuote(0.8)
    make = ql.CmsLeg if name == "long" else ql.CmsSpreadLeg
    leg = make([1.0], schedule(1, "1Y", TARGET.adjust(TODAY + 730)), getattr(market, name), DAYS)
    cap, tolerance = (
        digital(leg, market.engine(correlation=rho), kind, CALL, 0.035 if name == "long" else 0.006),
        1e-5 if name == "long" else 5e-3,
    )
    per_rate = derivative(
        lambda: market.long.fixing(ql.as_floating_rate_coupon(leg[0]).fixingDate()), mover(market.rate), 1e-4
    )
    delta = cap.delta() if name == "long" else cap.delta1()
    assert delta * per_rate == pytest.approx(derivative(cap.NPV, mover(market.rate), 1e-4), rel=tolerance)
    assert cap.vega() == pytest.approx(derivative(cap.NPV, mover(market.vol), 0.01 * market.vol.value()), rel=tolerance)
    if name == "spread":
        assert cap.correlationSensitivity() == pytest.approx(derivative(cap.NPV, mover(rho), 0.005), rel=tolerance)
    shocked = qlext.Book([cap]).scenario_totals(vol=[0.0, 0.001], correlation=[0.0, 0.05])
    assert shocked[0] == pytest.approx(cap.NPV(), rel=1e-12)
    market.vol.setValue(market.vol.value() + 0.001), rho.setValue(0.85)
    assert shocked[1] == pytest.approx(cap.NPV(), rel=0.1 * tolerance)


def test_a_seasoned_cms_cap():
    market = Market()
    leg = ql.CmsLeg([1.0], schedule(1, "1Y", TARGET.adjust(TODAY - 30)), market.long, DAYS)
    caps = [digital(leg, market.engine(), include_strike=include) for include in (True, False)]
    with pytest.raises(ValueError, match=r"EuriborSwapIsdaFixA10Y.*addFixing"):
        caps[0].NPV()
    market.long.addFixing(ql.as_floating_rate_coupon(leg[0]).fixingDate(), 0.03)
    assert [cap.NPV() for cap in caps] == pytest.approx([1e4 * ql.CashFlows.bps(leg, market.discount, False), 0.0])


def test_what_is_refused():
    market, dates = Market(), schedule(1)
    ibor = ql.Euribor6M(market.discount)
    on_ibor, fixed = (
        qlext.DigitalCapFloorEngine(market.discount, constant(0.01)),
        ql.FixedRateLeg(dates, DAYS, [1.0], [0.03]),
    )
    spread_words = "correlation is None" if hasattr(ql, "as_swap_spread_index") else "1.44"
    for make, words in (
        (lambda: digital(ql.CmsLeg([1.0], dates, market.long, DAYS), on_ibor), "CMS.*LinearTsrEngine"),
        (lambda: digital(ql.IborLeg([1.0], dates, ibor), market.engine()), "DigitalCapFloorEngine"),
        (lambda: digital(ql.CmsLeg([1.0], dates, market.long, DAYS, caps=[0.9]), market.engine()), "already capped"),
        (lambda: digital(ql.CmsSpreadLeg([1.0], dates, market.spread, DAYS), market.engine()), spread_words),
        (lambda: qlext.RangeAccrual(ql.IborLeg([1.0], dates, ibor), market.long), "floating, and pays Euribor"),
        (lambda: qlext.RangeAccrual(fixed, ibor, 0.04, 0.03), "lower is 0.04"),
        (lambda: qlext.RangeAccrual(fixed, ibor, [0.01] * 3), "3 entries"),
        (lambda: qlext.RangeAccrual(fixed, ibor, cutoff_days=10**9), "at most 366"),
    ):
        with pytest.raises(ValueError, match=words):
            make()


def test_between_a_sabr_cubes_pillars_the_price_is_on_the_swaps_own_forward():
    market = Market("sabr")
    leg = ql.CmsLeg([1.0], schedule(1, "1Y", TARGET.adjust(TODAY + 2500)), market.short, DAYS)
    forward = market.short.fixing(ql.as_floating_rate_coupon(leg[0]).fixingDate())
    below, above = (digital(leg, market.engine(), "plain", CALL, forward + gap) for gap in (-1e-6, 1e-6))
    at = digital(leg, market.engine(), strike=forward)
    assert (below.NPV() - above.NPV()) / 2e-6 == pytest.approx(at.NPV(), abs=1e-3)
    assert qlext.cross_validate(at).ok and qlext.cross_validate(above).ok
