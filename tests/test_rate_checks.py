"""`cross_validate` on rates: a true price passes, and a fault in any one cause of the engine's price fails."""

import numpy as np
import pytest
import QuantLib as ql
import scipy
from market_data import eur_normal, needs_market, sofr
from support import CALL, DAYS, PUT, TODAY, flat_curve, needs
from test_digital_caps import TARGET, constant, digital, schedule, skewed
from test_swap_rates import Market, eur

import qlext
from qlext._engines.rates import digital_cap
from qlext._instruments import range_accrual
from qlext._market import correlation, coupons, optionlets, overnight, rate_indexes, sources, swap_rates, swaptions
from qlext._validation.rates import simulated_spread
from qlext._validation.rates.routes import rate_routes
from qlext._validation.report import judge

pytestmark = pytest.mark.filterwarnings("ignore::qlext.ArbitrageWarning")

START = TARGET.adjust(TODAY + 5 * 365)


def caplet_engine(**options):
    return qlext.DigitalCapFloorEngine(flat_curve(0.025), skewed(ql.Euribor6M()), **options)


def ibor_cap(kind="cash", **options):
    leg = ql.IborLeg([1.0], schedule(1, start=START), ql.Euribor6M(flat_curve(0.03)), isInArrears=True)
    ql.setCouponPricer(leg, ql.BlackIborCouponPricer(constant(0.009)))
    return digital(leg, caplet_engine(**options), kind, strike=0.04)


def overnight_cap(**options):
    leg = ql.OvernightLeg([1.0], schedule(1, start=START), ql.Estr(flat_curve(0.03)), paymentLag=20)
    return digital(leg, caplet_engine(**options), strike=0.04)


def accrual(index, engine, lower, upper=None, start=START):
    leg = ql.FixedRateLeg(ql.Schedule([start, start + 10]), DAYS, [100.0], [0.05])
    return qlext.attach(qlext.RangeAccrual(leg, index, lower, upper), engine)


def cms_cap(kind, vols):
    market = Market(vols)
    return digital(ql.CmsLeg([1.0], schedule(1, "1Y", START), market.long, DAYS), market.engine(), kind, strike=0.04)


def cms_accrual():
    market = Market()
    return accrual(market.long, market.engine(), 0.035, 0.06)


def spread_engine(market):
    return market.engine(correlation={START - 400: 0.9, START + 900: ql.SimpleQuote(0.7)})


def spread_cap(kind, vols):
    market = Market(vols)
    leg = ql.CmsSpreadLeg([1.0], schedule(1, "1Y", START), market.spread, DAYS)
    return digital(leg, spread_engine(market), kind, strike=0.012)


def spread_accrual():
    market = Market()
    return accrual(market.spread, spread_engine(market), 0.012)


def distort(monkeypatch, owner, name, change):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **keywords: change(original(*arguments, **keywords)))


def forward(monkeypatch):
    for owner, name in ((coupons.Leg, "forwards"), (coupons.Coupon, "unadjusted"), (rate_indexes.RateIndex, "rates")):
        distort(monkeypatch, owner, name, lambda rates: 1.2 * rates)


def variance_time(monkeypatch):
    distort(monkeypatch, optionlets.OptionletSurface, "_days_and_times", lambda found: (found[0], 1.2 * found[1]))
    distort(monkeypatch, swaptions.Swaptions, "section", lambda smile: smile._replace(time=1.2 * smile.time))


def discounting(monkeypatch):
    distort(monkeypatch, sources.Curve, "discounts", lambda discounts: 0.95 * discounts)


def dated_correlation(monkeypatch):
    monkeypatch.setattr(correlation.Correlation, "_shares", lambda self, day: [(1.0, self._points[0])])


def scale_adjustment(monkeypatch, factor):
    for owner, name in ((digital_cap, "timing_adjustment"), (swap_rates, "convexity_adjustment")):
        distort(monkeypatch, owner, name, lambda found: tuple(factor * part for part in found))


def adjustment_flipped(monkeypatch):
    scale_adjustment(monkeypatch, -1.0)


def adjustment_removed(monkeypatch):
    scale_adjustment(monkeypatch, 0.0)


def scale_coupon_adjustment(monkeypatch, factor):
    """Under ``timing="coupon"`` the adjustment is the shift that the coupon's pricer gives the forward."""
    adjusted = coupons.Leg.forwards

    def forwards(leg, today):
        unadjusted = np.array([coupon.unadjusted(today) for coupon in leg.coupons])
        return unadjusted + factor * (adjusted(leg, today) - unadjusted)

    monkeypatch.setattr(coupons.Leg, "forwards", forwards)


def coupon_adjustment_flipped(monkeypatch):
    scale_coupon_adjustment(monkeypatch, -1.0)


def coupon_adjustment_removed(monkeypatch):
    scale_coupon_adjustment(monkeypatch, 0.0)


def no_decay(monkeypatch):
    monkeypatch.setattr(overnight, "_decayed_time", lambda first, last: last)


def observation_days(monkeypatch):
    distort(monkeypatch, range_accrual, "_observed", lambda days: [(day, days[0][1]) for day, _ in days])


MARKET = [forward, variance_time, discounting]
ADJUSTED = [*MARKET, adjustment_flipped, adjustment_removed]
TRADES = {
    "ibor cap": (ibor_cap, [*MARKET, coupon_adjustment_flipped, coupon_adjustment_removed]),
    "ibor cap, linear": (lambda: ibor_cap(timing="linear"), ADJUSTED),
    "ibor plain cap, linear": (lambda: ibor_cap("plain", timing="linear"), ADJUSTED),
    "overnight cap": (overnight_cap, MARKET),
    "overnight cap, decaying": (lambda: overnight_cap(overnight_variance="decaying"), [*MARKET, no_decay]),
    "overnight cap, linear": (lambda: overnight_cap(timing="linear"), ADJUSTED),
    "ibor accrual": (
        lambda: accrual(ql.Euribor6M(flat_curve(0.03)), caplet_engine(), 0.035, 0.06),
        [*ADJUSTED, observation_days],
    ),
    "overnight accrual": (lambda: accrual(ql.Estr(flat_curve(0.03)), caplet_engine(), 0.035), ADJUSTED),
    "cms accrual": (cms_accrual, [*ADJUSTED, observation_days]),
    "cms cap": (lambda: cms_cap("cash", "normal"), ADJUSTED),
    "cms asset cap on a cube": (lambda: cms_cap("asset", "shifted cube"), ADJUSTED),
    "spread cap": (lambda: spread_cap("cash", "normal"), [*ADJUSTED, dated_correlation]),
    "spread plain cap on a cube": (lambda: spread_cap("plain", "shifted cube"), [*ADJUSTED, dated_correlation]),
    "spread accrual": (spread_accrual, [*ADJUSTED, dated_correlation]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[needs("as_swap_spread_index")] if "spread" in name else []) for name in TRADES]
)
def test_a_fault_in_any_cause_fails(name, monkeypatch):
    monkeypatch.setattr(simulated_spread, "_DRAWS", 300_000)  # quicker, and only blunter
    make, faults = TRADES[name]
    true = qlext.cross_validate(make())
    assert true.ok, true
    for fault in faults:
        with pytest.MonkeyPatch.context() as patch:
            fault(patch)
            report = qlext.cross_validate(make())
        assert report.value != pytest.approx(true.value, rel=1e-6), fault.__name__
        assert report.verdict == "fail", (fault.__name__, report)
        assert [row.value for row in report.rows] == [row.value for row in true.rows], fault.__name__


@pytest.mark.parametrize("timing", ["coupon", "linear"])
@pytest.mark.parametrize("slope", ["central", "forward", "backward"])
@pytest.mark.parametrize("gearing", [1.5, -2.0])
def test_true_prices_pass_at_the_last_quoted_strike_and_with_any_gearing(timing, slope, gearing):
    leg = ql.IborLeg([1.0], schedule(1, start=START), ql.Euribor6M(flat_curve(0.1)), gearings=[gearing])
    engine = caplet_engine(timing=timing, slope=slope)
    for kind, side in (("cash", CALL), ("asset", PUT)):
        assert qlext.cross_validate(digital(leg, engine, kind, side, gearing * 0.12)).ok


@pytest.mark.parametrize("reversion", [0.0, 5e-5, -0.03])
@pytest.mark.parametrize("strike", [-0.03, 0.04])
def test_true_cms_prices_pass_at_any_reversion_and_below_the_shift(reversion, strike):
    market = Market("shifted")
    leg = ql.CmsLeg([1.0], schedule(1, "1Y", START), market.long, DAYS)
    engine = qlext.LinearTsrEngine(market.discount, market.vols, reversion)
    for kind in ("cash", "asset", "plain"):
        assert qlext.cross_validate(digital(leg, engine, kind, CALL, strike)).ok
    with pytest.raises(RuntimeError, match="pricer not set"):  # the checks set none on the user's coupons
        leg[0].amount()


@pytest.mark.parametrize(("side", "strike"), [(CALL, 0.055), (PUT, 0.008)])
def test_a_missing_convexity_adjustment_fails_far_from_the_money(side, strike, monkeypatch):
    market = Market("normal")

    def report():
        leg = ql.CmsLeg([1.0], schedule(1, "1Y", START), market.long, DAYS)
        return qlext.cross_validate(digital(leg, market.engine(), "plain", side, strike))

    assert report().ok
    distort(monkeypatch, swap_rates, "convexity_adjustment", lambda found: tuple(0.0 * part for part in found))
    assert report().verdict == "fail"


def test_past_fixings_on_the_bounds_are_read_afresh():
    index = ql.Euribor6M(flat_curve(0.03))
    for day, rate in zip(range(-7, -2), (0.02, 0.04, 0.040001, 0.019999, 0.03), strict=True):
        index.addFixing(TODAY + day, rate)
    note = accrual(index, caplet_engine(), 0.02, 0.04, start=TODAY - 7)
    assert qlext.cross_validate(note).ok
    with pytest.MonkeyPatch.context() as monkeypatch:
        distort(monkeypatch, rate_indexes.RateIndex, "rates", lambda rates: rates + 1e-9)
        assert qlext.cross_validate(accrual(index, caplet_engine(), 0.02, 0.04, start=TODAY - 7)).verdict == "fail"


@pytest.mark.parametrize("side", [CALL, PUT])
def test_a_plain_option_struck_at_zero_is_allowed_its_rounding(side):
    leg = ql.IborLeg([-2.0], schedule(3), ql.Euribor6M(flat_curve(0.03)))
    report = qlext.cross_validate(digital(leg, caplet_engine(), "plain", side, 0.0))
    assert report.ok and report.detectable_error > 4.0 * np.spacing(abs(report.value))


def report_on(value, trade):
    """What the routes say of a value for this trade."""
    return judge("an engine", value, rate_routes(trade, trade.pricingEngine()))


def verdict_on(value, trade):
    return report_on(value, trade).verdict


def on_last_quote(market, side):
    """A one-coupon leg on a cube, and its smile's last strike on that side."""
    leg = ql.CmsLeg([1.0], schedule(1, "1Y", START), market.long, DAYS)
    section = market.vols.smileSection(ql.as_floating_rate_coupon(leg[0]).fixingDate(), market.long.tenor())
    return leg, section, section.maxStrike() if side == CALL else section.minStrike()


@pytest.mark.parametrize("kind", ["cash", "plain"])
@pytest.mark.parametrize("side", [CALL, PUT])
def test_a_flat_wing_fails(kind, side):
    market = Market("shifted cube")
    leg, section, edge = on_last_quote(market, side)
    option = digital(leg, market.engine(), kind, side, edge + side * 0.003)
    assert qlext.cross_validate(option).ok
    flat = ql.ConstantSwaptionVolatility(
        0, TARGET, ql.Following, section.volatility(edge), DAYS, ql.ShiftedLognormal, market.shift
    )
    market.vols = ql.SwaptionVolatilityStructureHandle(flat)
    assert verdict_on(digital(leg, market.engine(), kind, side, edge + side * 0.003).NPV(), option) == "fail"


@pytest.mark.parametrize("kind", ["cash", "plain"])
@pytest.mark.parametrize(("side", "strike"), [(PUT, 0.0), (CALL, 0.04), (CALL, -0.04)])
def test_the_floored_factor_is_checked_under_clip_only(kind, side, strike):
    market = Market()
    market.vol.setValue(0.012)
    index = ql.EuriborSwapIsdaFixA(ql.Period("30Y"), market.discount, market.discount)
    leg = ql.CmsLeg([1.0], schedule(1, "1Y", TARGET.adjust(TODAY + 25 * 365)), index, DAYS)
    clipped, raw = (digital(leg, market.engine(on_arbitrage=policy), kind, side, strike) for policy in ("clip", "warn"))
    (row,) = raw.additionalResults()["coupons"]
    deviation = row["volatility"] * row["time"] ** 0.5
    rates = strike + deviation * (np.arange(-20_000, 20_000) + 0.5) / 2000
    masses = scipy.stats.norm.pdf(rates, row["forward"], deviation) * (1.0 + row["tilt"] * (rates - row["forward"]))
    paid = np.maximum(side * (rates - strike), 0.0) if kind == "plain" else side * (rates - strike) > 0.0
    floored, unfloored = (
        row["accrual"] * row["discount"] * np.average(paid, weights=weights) for weights in (masses.clip(0.0), masses)
    )
    assert verdict_on(floored, clipped) == "pass" and verdict_on(unfloored, clipped) == "fail"
    assert verdict_on(floored, raw) == "fail"
    assert qlext.cross_validate(clipped).ok


@pytest.mark.parametrize("convention", ["full", "decaying"])
@pytest.mark.parametrize("tenor", [None, "1M", "1Y"])
def test_true_overnight_prices_pass_fresh_and_part_fixed(convention, tenor):
    index = ql.Estr(flat_curve(0.03))
    for day in TARGET.businessDayList(TODAY - 70, TODAY - 1):
        index.addFixing(day, 0.03)
    engine = caplet_engine(overnight_variance=convention, overnight_tenor=tenor and ql.Period(tenor))
    cap = digital(ql.OvernightLeg([1.0], schedule(1, "3M", TARGET.adjust(TODAY - 60)), index), engine, strike=0.0302)
    for trade in (cap, *(accrual(index, engine, 0.029, 0.031, TODAY + days) for days in (-4, 25, 400))):
        assert qlext.cross_validate(trade).ok


def test_variance_on_days_that_have_fixed_fails():
    index = ql.Estr(flat_curve(0.03))
    for day in TARGET.businessDayList(TODAY - 70, TODAY - 1):
        index.addFixing(day, 0.03)
    leg = ql.OvernightLeg([1.0], ql.Schedule([TARGET.adjust(TODAY - 60), TARGET.adjust(TODAY + 30)]), index)
    curve, vols = flat_curve(0.025), constant(0.008)
    native = ql.Cap(leg, [0.03])
    native.setPricingEngine(ql.BachelierCapFloorEngine(curve, vols))
    assert (
        verdict_on(native.NPV(), digital(leg, qlext.DigitalCapFloorEngine(curve, vols), "plain", CALL, 0.03)) == "fail"
    )


def test_a_days_rate_with_the_variance_of_a_quarterly_caplet_fails():
    index = ql.Estr(flat_curve(0.03))
    note, as_quoted = (
        accrual(index, caplet_engine(overnight_tenor=tenor), 0.025, 0.035, TODAY + 100)
        for tenor in (None, ql.Period("1D"))
    )
    assert qlext.cross_validate(as_quoted).ok and verdict_on(as_quoted.NPV(), note) == "fail"


def test_an_averaged_overnight_swap_on_the_compounded_forward_fails():
    market = Market()

    def cap(averaging):
        estr = ql.Estr(market.discount)
        index = ql.OvernightIndexedSwapIndex("ois", ql.Period("5Y"), 2, ql.EURCurrency(), estr, False, averaging)
        return digital(ql.CmsLeg([1.0], schedule(1, "1Y", START), index, DAYS), market.engine(), strike=0.03)

    averaged = cap(ql.RateAveraging.Simple)
    assert qlext.cross_validate(averaged).ok and verdict_on(cap(ql.RateAveraging.Compound).NPV(), averaged) == "fail"


def test_linear_timing_is_checked_on_the_forward_of_the_indexs_own_period():
    curve = ql.YieldTermStructureHandle(ql.ForwardCurve([TODAY, START + 100, START + 900], [0.03, 0.03, 0.04], DAYS))
    leg = ql.IborLeg([1.0], ql.Schedule([START, TARGET.adjust(START + 91)]), ql.Euribor1Y(curve))
    cap = digital(leg, caplet_engine(timing="linear"), strike=0.035)
    assert qlext.cross_validate(cap).ok
    assert verdict_on(digital(leg, caplet_engine(), strike=0.035).NPV(), cap) == "fail"


@pytest.mark.parametrize("on_swap_rate", [False, True])
@pytest.mark.parametrize("bounds", [(0.025, 0.04), (None, 0.03), (None, None)])
@pytest.mark.parametrize("start", [TODAY - 7, TARGET.adjust(TODAY + 730)], ids=["fixed", "unfixed"])
def test_floating_range_accruals(on_swap_rate, bounds, start):
    market = Market()
    index = market.long if on_swap_rate else ql.Euribor6M(flat_curve(0.03))
    engine = market.engine() if on_swap_rate else caplet_engine()
    for day in TARGET.businessDayList(TODAY - 20, TODAY - 1):
        index.addFixing(day, 0.029)
    dates = ql.Schedule([start, TARGET.adjust(start + 14)])
    leg = (ql.CmsLeg if on_swap_rate else ql.IborLeg)([100.0], dates, index, DAYS, gearings=[1.5], spreads=[0.01])
    note = qlext.attach(qlext.RangeAccrual(leg, index, *bounds), engine)
    report = qlext.cross_validate(note)
    assert report.ok and report.detectable_error < 2e-3 * report.value
    if start > TODAY and bounds[1] is not None:  # a coupon fixed at its forward misses its link with the range
        rate = 1.5 * index.fixing(ql.as_floating_rate_coupon(leg[0]).fixingDate()) + 0.01
        fixed = qlext.attach(qlext.RangeAccrual(ql.FixedRateLeg(dates, DAYS, [100.0], [rate]), index, *bounds), engine)
        assert verdict_on(fixed.NPV(), note) == "fail"


@needs_market
@pytest.mark.parametrize("policy", ["warn", "clip"])
@pytest.mark.parametrize("quotes", ["cube", "euribor", "sofr"])
def test_true_prices_pass_on_real_quotes(quotes, policy):
    if quotes == "cube":
        market = eur()
        index, engine, make = market.long, market.engine(on_arbitrage=policy), ql.CmsLeg
    else:
        index, curve, vols = eur_normal() if quotes == "euribor" else sofr()
        engine = qlext.DigitalCapFloorEngine(curve, vols, timing="linear", on_arbitrage=policy)
        make = ql.IborLeg if quotes == "euribor" else ql.OvernightLeg
    start = index.fixingCalendar().advance(ql.Settings.instance().evaluationDate, 4, ql.Years)
    leg = make([1.0], ql.Schedule([start, index.fixingCalendar().advance(start, 3, ql.Months)]), index, DAYS)
    forward = index.fixing(start)
    trades = [digital(leg, engine, kind, CALL, forward + 0.007) for kind in ("cash", "plain", "asset")]
    for trade in (*trades, accrual(index, engine, forward - 0.004, forward + 0.012, start)):
        report = qlext.cross_validate(trade)
        assert report.ok and report.detectable_error < 0.1 * report.value, report
