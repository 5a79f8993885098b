"""One valid distribution for each fixing: its wings, its density's factor, its Greeks, and floating range accruals."""

import warnings

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from market_data import needs_market
from scipy import optimize, stats
from support import CALL, DAYS, PUT, TODAY, flat_curve
from test_digital_caps import TARGET, digital, eur_normal, schedule, sofr
from test_swap_rates import KAPPA, eur, handle, needs_spreads

import qlext

OFFSETS = [-0.02, -0.01, 0.0, 0.01, 0.02]
SMILE = [0.0002, -0.0001, 0.0, 0.0005, 0.0012]
RAGGED = [0.0002, 0.0006, 0.0, 0.0014, 0.0013]  # concave at two quotes, each of which is a negative mass
QUICK = settings(max_examples=25, deadline=None, derandomize=True)


class Cube:
    """Quoted to 200 bp either side of the forward."""

    def __init__(self, spreads=SMILE, vol=0.008, shift=None):
        self.rate, self.vol, self.discount = ql.SimpleQuote(0.03), ql.SimpleQuote(vol), flat_curve(0.025)
        forwards = flat_curve(self.rate)
        self.swap = lambda years: ql.EuriborSwapIsdaFixA(ql.Period(years, ql.Years), forwards, self.discount)
        kind = (ql.Normal, 0.0) if shift is None else (ql.ShiftedLognormal, shift)
        expiries, tenors = ([ql.Period(p) for p in pair] for pair in (("6M", "31Y"), ("1Y", "30Y")))
        levels, shifts = [[handle(self.vol)] * 2] * 2, [[kind[1]] * 2] * 2
        atm = ql.SwaptionVolatilityMatrix(TARGET, ql.Following, expiries, tenors, levels, DAYS, True, kind[0], shifts)
        grid = expiries, tenors, OFFSETS, [[handle(x) for x in spreads]] * 4, self.swap(30), self.swap(2), False
        self.vols = ql.InterpolatedSwaptionVolatilityCube(ql.SwaptionVolatilityStructureHandle(atm), *grid)
        self.vols.enableExtrapolation()

    def engine(self, **options):
        return qlext.LinearTsrEngine(self.discount, self.vols, KAPPA, **options)

    def leg(self, tenor, years):
        return ql.CmsLeg([1.0], one_year(years), self.swap(tenor), DAYS)


def one_year(years):
    return schedule(1, "1Y", TARGET.adjust(TODAY + 365 * years))


def unit(leg, engine, kind, side, strike):
    """Undiscounted, and per unit accrued."""
    coupon = ql.as_coupon(leg[0])
    value = digital(leg, engine, kind, side, strike).NPV()
    return value / coupon.accrualPeriod() / engine.discount_curve.discount(coupon.date())


def payment_masses(market, tenor, years, floors):
    """The rate's distribution on fine cells, from QuantLib's smile, with normal tails that SciPy fits."""
    leg = market.leg(tenor, years)
    (row,) = digital(leg, market.engine(on_arbitrage="clip"), strike=0.03).additionalResults()["coupons"]
    section = ql.SwaptionVolatilityStructureHandle(market.vols).smileSection(row["fixing_date"], ql.Period(f"{tenor}Y"))
    forward = row["forward"]

    def above(k):
        return (section.optionPrice(k - 1e-7, CALL) - section.optionPrice(k + 1e-7, CALL)) / 2e-7

    edges = forward + 2e-5 * np.arange(-25000, 25001)
    inside = abs(edges - forward) < 0.01999
    chances = np.zeros(len(edges))
    chances[inside] = [above(k) for k in edges[inside]]
    for side in (CALL, PUT):
        last = forward + side * (0.02 - 2e-7)
        score = stats.norm.ppf(above(last))

        def misfit(s, side=side, last=last, score=score):
            return ql.bachelierBlackFormula(side, last, last + s * score, s) - section.optionPrice(last, side)

        beyond = ~inside & (side * (edges - forward) > 0.0)
        chances[beyond] = stats.norm.cdf(score + (last - edges[beyond]) / optimize.brentq(misfit, 1e-3, 1.0))
    rates = 0.5 * (edges[1:] + edges[:-1])
    factors = 1.0 + row["tilt"] * (rates - forward)
    masses = -np.diff(chances) * (np.maximum(factors, 0.0) if floors else factors)
    return leg, forward, rates, masses / masses.sum()


@pytest.mark.filterwarnings("ignore::qlext.ArbitrageWarning")
@pytest.mark.parametrize(("tenor", "years", "policy"), [(10, 10, "raise"), (30, 25, "warn"), (30, 25, "clip")])
def test_options_are_sums_over_one_density(tenor, years, policy):
    market = Cube()
    leg, forward, rates, masses = payment_masses(market, tenor, years, floors=policy == "clip")
    engine = market.engine(on_arbitrage=policy)
    for offset in (-0.1, -0.06, -0.025, -0.015, 0.005, 0.0198, 0.0202, 0.07):
        for side in (CALL, PUT):
            excess = side * (rates - forward - offset)
            assert unit(leg, engine, "cash", side, forward + offset) == pytest.approx(masses @ (excess > 0), abs=2e-5)
            assert unit(leg, engine, "plain", side, forward + offset) == pytest.approx(
                masses @ np.maximum(excess, 0.0), abs=5e-7
            )


@pytest.mark.parametrize("market", [Cube, lambda: Cube([0.04, 0.015, 0.0, -0.006, -0.008], 0.17, shift=0.02)])
def test_a_digital_is_continuous_at_the_last_quotes(market):
    market = market()
    leg, engine = market.leg(10, 8), market.engine(on_arbitrage="raise")
    forward = ql.as_floating_rate_coupon(leg[0]).indexFixing()
    for last in (forward - 0.02, forward + 0.02):
        for kind in ("cash", "plain"):
            below, above = (unit(leg, engine, kind, CALL, last + gap) for gap in (-1e-5, 1e-5))
            assert 0.0 < below - above < 5e-4 * (1.0 if kind == "cash" else 0.05)


def test_a_negative_factor_is_an_arbitrage_where_it_moves_the_price():
    market = Cube(vol=0.01)
    leg = market.leg(30, 29)
    with pytest.warns(qlext.ArbitrageWarning, match=r"leg\[0\], the adjustment's factor turns negative at a rate"):
        assert unit(leg, market.engine(), "plain", PUT, -0.01) < 0.0
    with pytest.raises(qlext.PricingError, match="turns negative"):
        unit(leg, market.engine(on_arbitrage="raise"), "plain", PUT, -0.01)
    assert unit(leg, market.engine(on_arbitrage="clip"), "plain", PUT, -0.01) > 0.0
    assert unit(market.leg(30, 2), market.engine(on_arbitrage="raise"), "plain", PUT, 0.02) > 0.0


def test_a_late_payment_floors_the_factor_at_high_rates():
    market, dates = Cube(), one_year(20)
    vols = ql.ConstantSwaptionVolatility(0, TARGET, ql.Following, 0.25, DAYS)
    leg = [ql.CmsCoupon(dates[0] + 3650, 1.0, dates[0], dates[1], 2, market.swap(2))]
    engine = qlext.LinearTsrEngine(market.discount, vols, KAPPA, on_arbitrage="clip")
    (row,) = digital(leg, engine, strike=0.03).additionalResults()["coupons"]
    z, s = np.linspace(-9.0, 9.0, 400001), 0.25 * row["time"] ** 0.5
    rates = row["forward"] * np.exp(s * z - s * s / 2)
    masses = stats.norm.pdf(z) * np.maximum(1.0 + row["tilt"] * (rates - row["forward"]), 0.0)
    for strike in (0.02, 0.06, 0.3):
        for side in (CALL, PUT):
            expected = masses @ np.maximum(side * (rates - strike), 0.0) / masses.sum()
            assert unit(leg, engine, "plain", side, strike) == pytest.approx(expected, abs=1e-8)


def note(index, engine, lower, upper, dates, leg=None):
    leg = leg or ql.FixedRateLeg(dates, DAYS, [1.0], [0.05])
    return qlext.attach(qlext.RangeAccrual(leg, index, lower, upper), engine)


def a_week(years):
    start = TARGET.adjust(TODAY + 365 * years)
    return ql.Schedule([start, TARGET.adjust(start + 7)])


def test_a_range_across_a_concave_quote_is_an_arbitrage_although_each_bound_is_not():
    market, dates = Cube(RAGGED), a_week(10)
    index = market.swap(10)
    kink = index.fixing(dates[0]) + 0.01
    for bounds in ((kink - 5e-4, None), (None, kink + 5e-4)):
        assert note(index, market.engine(on_arbitrage="raise"), *bounds, dates).NPV() > 0.0
    with pytest.warns(qlext.ArbitrageWarning, match="a probability of -0.* between"):
        assert note(index, market.engine(), kink - 5e-4, kink + 5e-4, dates).NPV() < 0.0
    assert note(index, market.engine(on_arbitrage="clip"), kink - 5e-4, kink + 5e-4, dates).NPV() == 0.0


rates = st.floats(-0.12, 0.15) | st.floats(0.015, 0.045)
gaps = st.floats(1e-5, 1e-3) | st.floats(1e-3, 0.05)
smiles = st.sampled_from([SMILE, RAGGED, [0.003, 0.001, 0.0, 0.002, 0.005]])


@QUICK
@given(smile=smiles, years=st.integers(1, 29), strike=rates, gap=gaps)
def test_clipped_options_are_non_negative_and_monotone_in_the_strike(smile, years, strike, gap):
    market = Cube(smile)
    leg, engine = market.leg(30, years), market.engine(on_arbitrage="clip")
    for kind in ("cash", "plain") if smile is SMILE else ("cash",):  # plain options keep their quotes
        for side in (CALL, PUT):
            nearer, further = (unit(leg, engine, kind, side, strike + side * move) for move in (0.0, gap))
            assert 0.0 <= further <= nearer + 1e-9


@QUICK
@given(smile=smiles, years=st.integers(1, 29), lower=rates, width=gaps, gap=gaps)
def test_a_clipped_range_is_non_negative_and_gains_from_widening(smile, years, lower, width, gap):
    market = Cube(smile)
    index, engine, dates = market.swap(30), market.engine(on_arbitrage="clip"), a_week(years)
    narrow = note(index, engine, lower, lower + width, dates).NPV()
    assert 0.0 <= narrow <= note(index, engine, lower - gap, lower + width, dates).NPV() + 1e-12
    assert narrow <= note(index, engine, lower, lower + width + gap, dates).NPV() + 1e-12


@needs_market
def test_clipped_digitals_fall_with_the_strike_on_real_quotes():
    index, curve, vols = eur_normal()
    engine = qlext.DigitalCapFloorEngine(curve, vols, on_arbitrage="clip")
    leg = ql.IborLeg([1.0], schedule(12), index)[3::7]
    ladder = [digital(leg, engine, strike=k).NPV() for k in np.arange(-0.004, 0.04, 3e-4)]
    assert np.diff(ladder).max() <= 1e-9
    market = eur()
    leg, engine = (
        ql.CmsLeg([1.0], schedule(1, "1Y", market.today + 3650), market.long),
        market.engine(on_arbitrage="clip"),
    )
    assert np.diff([digital(leg, engine, strike=k).NPV() for k in np.arange(-0.03, 0.08, 5e-4)]).max() <= 1e-9


@needs_market
def test_clipping_needs_no_vol_far_from_the_strike():
    index, curve, vols = sofr()
    vols.enableExtrapolation()
    today, calendar = ql.Settings.instance().evaluationDate, index.fixingCalendar()
    for date in calendar.businessDayList(today - 50, today - 1):
        index.addFixing(date, 0.053, True)
    leg = ql.OvernightLeg([1.0], schedule(1, "3M", calendar.adjust(today - 40), calendar), index)[:1]
    engines = (qlext.DigitalCapFloorEngine(curve, vols, on_arbitrage=way) for way in ("raise", "clip"))
    quoted, clipped = (digital(leg, engine, strike=0.053).NPV() for engine in engines)
    assert clipped == pytest.approx(quoted, rel=1e-12)


def test_clipping_leaves_a_valid_smile_alone():
    market = Cube()
    for strike in np.arange(0.004, 0.06, 0.0037):
        found = [
            unit(market.leg(5, 4), market.engine(on_arbitrage=way), "cash", CALL, strike) for way in ("raise", "clip")
        ]
        assert found[1] == pytest.approx(found[0], abs=1e-13)


@needs_spreads
@pytest.mark.filterwarnings("ignore::qlext.ArbitrageWarning")
@pytest.mark.parametrize("policy", ["warn", "clip"])
@pytest.mark.parametrize("smile", [SMILE, RAGGED])
def test_a_spreads_cap_less_its_floor_is_the_two_legs(policy, smile):
    market = Cube(smile, vol=0.01)
    engine = market.engine(correlation=0.85, on_arbitrage=policy)

    def mean(leg):
        return unit(leg, engine, "plain", CALL, 0.0) - unit(leg, engine, "plain", PUT, 0.0)

    spread = ql.CmsSpreadLeg([1.0], one_year(25), ql.SwapSpreadIndex("s", market.swap(30), market.swap(2)), DAYS)
    assert mean(spread) == pytest.approx(mean(market.leg(30, 25)) - mean(market.leg(2, 25)), abs=1e-5)


@needs_spreads
@pytest.mark.parametrize(("smile", "years", "words"), [(RAGGED, 5, "the repair of"), (SMILE, 25, "a negative density")])
def test_a_spread_reports_what_its_copula_had_to_change(smile, years, words):
    market = Cube(smile)
    leg = ql.CmsSpreadLeg([1.0], one_year(years), ql.SwapSpreadIndex("s", market.swap(30), market.swap(2)), DAYS)
    with pytest.warns(qlext.ArbitrageWarning, match=words):
        unit(leg, market.engine(correlation=0.85), "cash", CALL, 0.0)


@needs_spreads
def test_a_spread_joins_those_same_densities():
    market, rho, z = Cube(), 0.85, np.linspace(-7.0, 7.0, 801)

    def rates_at(tenor, scores):
        _, _, rates, masses = payment_masses(market, tenor, 10, floors=True)
        return np.interp(stats.norm.cdf(scores), np.cumsum(masses), rates + 1e-5)

    spreads = rates_at(10, z)[:, None] - rates_at(2, rho * z[:, None] + (1.0 - rho**2) ** 0.5 * z)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    leg = ql.CmsSpreadLeg([1.0], one_year(10), ql.SwapSpreadIndex("s", market.swap(10), market.swap(2)), DAYS)
    engine = market.engine(correlation=rho, on_arbitrage="raise")
    for strike in (0.0, 0.005, 0.025):
        expected = weights @ np.maximum(spreads - strike, 0.0) @ weights
        assert unit(leg, engine, "plain", CALL, strike) == pytest.approx(expected, abs=5e-6)


@needs_spreads
@pytest.mark.parametrize("kind", [ql.Normal, ql.ShiftedLognormal])
def test_a_spread_without_vol_is_certain(kind):
    market = Cube(vol=0.0)
    vols = ql.ConstantSwaptionVolatility(0, TARGET, ql.Following, handle(market.vol), DAYS, kind)
    engine = qlext.LinearTsrEngine(market.discount, vols, KAPPA, correlation=0.85)
    leg = ql.CmsSpreadLeg([1.0], one_year(5), ql.SwapSpreadIndex("s", market.swap(10), market.swap(2)), DAYS)
    assert [unit(leg, engine, "cash", side, -0.01) for side in (CALL, PUT)] == pytest.approx([1.0, 0.0], abs=1e-12)
    annuity, cap = digital(leg, engine, "cash", CALL, -0.01), digital(leg, engine, "plain", CALL, -0.01)
    assert [cap.delta1(), cap.delta2(), cap.vega()] == pytest.approx([annuity.NPV(), -annuity.NPV(), 0.0], abs=2e-3)
    certain = annuity.NPV()
    market.vol.setValue(0.008)
    assert qlext.Book([annuity]).scenario_totals(vol=[-0.008]).item() == pytest.approx(certain, rel=1e-9)


def test_default_bounds_warn_where_they_move_a_price_by_a_percent():
    market = Cube()
    for vol, is_cut in ((0.25, False), (0.33, True), (0.4, True)):
        vols = ql.ConstantSwaptionVolatility(0, TARGET, ql.Following, vol, DAYS)
        wide = qlext.LinearTsrEngine(market.discount, vols, KAPPA, rate_bounds=(1e-8, 1e5))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            value = unit(market.leg(10, 20), qlext.LinearTsrEngine(market.discount, vols, KAPPA), "plain", CALL, 0.03)
            uncut = unit(market.leg(10, 20), wide, "plain", CALL, 0.03)
        assert (uncut / value > 1.01) == is_cut
        assert ["rate_bounds" in str(found.message) for found in caught] == [True] * is_cut


@pytest.mark.parametrize("shift", [None, 0.02])
@pytest.mark.parametrize(("kind", "side"), [("cash", CALL), ("plain", CALL), ("plain", PUT), ("asset", CALL)])
@pytest.mark.parametrize("offset", [-0.028, -0.004, 0.015, 0.03])
def test_greeks_are_what_moving_the_curve_and_the_vols_gives(shift, kind, side, offset):
    market = Cube() if shift is None else Cube([0.04, 0.015, 0.0, -0.006, -0.008], 0.17, shift)
    leg, index = market.leg(10, 8), market.swap(10)
    fixing = ql.as_floating_rate_coupon(leg[0]).fixingDate()
    option = digital(leg, market.engine(on_arbitrage="clip"), kind, side, index.fixing(fixing) + offset)
    delta, gamma, vega = option.delta(), option.gamma(), option.vega()
    forwards, values = [], []
    for rate in (0.0294, 0.0306, 0.03):
        market.rate.setValue(rate)
        forwards.append(index.fixing(fixing))
        values.append(option.NPV())
    half_gamma, slope, _ = np.polyfit(np.subtract(forwards, forwards[2]), values, 2)
    assert delta == pytest.approx(slope, rel=1e-3)
    assert gamma == pytest.approx(2.0 * half_gamma, rel=1e-2, abs=0.1 * abs(delta))
    assert vega == pytest.approx(qlext.Book([option]).sensitivities([market.vol]).item(), rel=1e-3)


@needs_spreads
def test_a_steepeners_delta_is_what_moving_the_curve_gives():
    market = Cube()
    leg = ql.CmsSpreadLeg([1.0], one_year(8), ql.SwapSpreadIndex("s", market.swap(10), market.swap(2)), DAYS)
    cap = digital(leg, market.engine(correlation=0.85, on_arbitrage="raise"), "plain", CALL, 0.001)
    deltas, fixing, found = [cap.delta1(), cap.delta2()], ql.as_floating_rate_coupon(leg[0]).fixingDate(), []
    for rate in (0.029, 0.031):
        market.rate.setValue(rate)
        found.append([cap.NPV(), market.swap(10).fixing(fixing), market.swap(2).fixing(fixing)])
    change, *moves = np.subtract(found[1], found[0])
    assert np.dot(deltas, moves) == pytest.approx(change, abs=2e-4 * deltas[0] * moves[0])


def floating(kind, dates, **terms):
    """An index, a leg on it that QuantLib can price, an engine, and the quotes behind them."""
    market = Cube()
    if kind == "ibor":
        index = ql.Euribor6M(flat_curve(market.rate))
        vols = ql.ConstantOptionletVolatility(0, TARGET, ql.Following, handle(market.vol), DAYS, ql.Normal)
        return (
            index,
            ql.IborLeg([1.0], dates, index, DAYS, **terms),
            qlext.DigitalCapFloorEngine(market.discount, vols),
            market,
        )
    vols = ql.ConstantSwaptionVolatility(0, TARGET, ql.Following, handle(market.vol), DAYS, ql.Normal)
    leg = ql.CmsLeg([1.0], dates, market.swap(10), DAYS, **terms)
    ql.setCouponPricer(leg, ql.LinearTsrPricer(ql.SwaptionVolatilityStructureHandle(vols), handle(KAPPA)))
    return market.swap(10), leg, qlext.LinearTsrEngine(market.discount, vols, KAPPA), market


@pytest.mark.parametrize("kind", ["ibor", "cms"])
def test_floating_ranges_add_up_to_the_plain_leg(kind):
    dates = schedule(1, "6M", TARGET.adjust(TODAY + 700))
    index, leg, engine, market = floating(kind, dates, gearings=[1.3], spreads=[0.002])
    whole = note(index, engine, None, None, dates, leg)
    assert whole.NPV() == pytest.approx(ql.CashFlows.npv(leg, market.discount, False), rel=1e-7)
    assert whole.additionalResults()["coupons"][0]["amount"] == pytest.approx(leg[0].amount(), rel=1e-7)
    parts = [note(index, engine, *bounds, dates, leg) for bounds in ((None, 0.02), (0.02, 0.035), (0.035, None))]
    assert sum(part.NPV() for part in parts) == pytest.approx(whole.NPV(), rel=1e-10)
    assert sum(part.delta() for part in parts) == pytest.approx(whole.delta(), rel=1e-8)
    assert parts[1].vega() == pytest.approx(qlext.Book([parts[1]]).sensitivities([market.vol]).item(), rel=1e-3)
    market.rate.setValue(0.04)
    assert whole.NPV() == pytest.approx(ql.CashFlows.npv(leg, market.discount, False), rel=1e-7)


def test_a_floating_range_refuses_what_it_cannot_price():
    dates = schedule(1)
    index, leg, engine, _ = floating("ibor", dates)
    with pytest.raises(TypeError, match="must fix in advance"):
        qlext.RangeAccrual(ql.IborLeg([1.0], dates, index, isInArrears=True), index, 0.0)
    with pytest.raises(TypeError, match=r"pays Euribor6M.*that pay Euribor3M"):
        qlext.RangeAccrual(leg, ql.Euribor3M(), 0.0)
    with pytest.raises(TypeError, match=r"leg\[0\] is .*overnight"):
        qlext.RangeAccrual(ql.OvernightLeg([1.0], dates, ql.Estr()), ql.Estr(), 0.0)
    with pytest.raises(TypeError, match="floating range accrual"):
        qlext.replicate(note(index, engine, 0.0, 0.04, dates, leg), step=1e-3)
