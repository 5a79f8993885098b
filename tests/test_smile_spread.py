import itertools
import math

import numpy as np
import pytest
import QuantLib as ql
from market_data import dax, needs_market, oil
from scipy import interpolate, special
from support import (
    CALL,
    DAYS,
    PUT,
    TODAY,
    Stock,
    grid_surface,
    needs,
    pair,
    processes_for,
    reference,
    scale_of,
    smooth_surface,
    spread,
    vanilla,
)

import qlext

SVI = [[0.025, 0.06, 0.25, -0.5, 0.02], [0.02, 0.1, 0.15, -0.6, 0.05]]


def svi_stock(parameters, forward):
    smile = ql.SviSmileSection(1.0, forward, parameters)
    return Stock(forward, rate=0.0, surface=ql.PiecewiseBlackVarianceSurface(TODAY, [TODAY + 365], [smile], DAYS))


def test_flat_vols_give_the_lognormal_price_on_every_reference_row():
    for row in reference():
        engine = qlext.SmileSpreadEngine(*processes_for(row), row["correlation"])
        for side, name in ((CALL, "call"), (PUT, "put")):
            assert spread(engine, "plain", side, row["strike"]).NPV() == pytest.approx(
                row[name], abs=1e-7 * scale_of(row)
            )
            assert spread(engine, "cash", side, row["strike"], 1.0).NPV() == pytest.approx(
                row[f"digital_{name}"], abs=1e-6
            )


def test_the_wings_continue_a_flat_surface_that_ends():
    surface = grid_surface([90.0, 100.0, 104.0], [0.3] * 3)
    other = Stock(96.0, 0.25).process
    ours = spread(qlext.SmileSpreadEngine(Stock(surface=surface).process, other, 0.7))
    assert ours.NPV() == pytest.approx(
        spread(qlext.QuadratureSpreadEngine(Stock(vol=0.3).process, other, 0.7)).NPV(), abs=1e-6
    )
    assert not surface.allowsExtrapolation()


@pytest.mark.parametrize("rho", [-1.0, 0.4, 1.0])
def test_a_certain_second_leg_leaves_the_vanilla_and_the_skew_digital(rho):
    stock, certain = Stock(surface=smooth_surface()), Stock(40.0, 0.0, 0.05, 0.05)
    engine = qlext.SmileSpreadEngine(stock.process, certain.process, rho)
    for strike, side in itertools.product((20.0, 55.0, 70.0, 110.0), (CALL, PUT)):
        native = vanilla(ql.AnalyticEuropeanEngine(stock.process), "plain", side, strike + 40.0)
        assert spread(engine, "plain", side, strike).NPV() == pytest.approx(native.NPV(), abs=5e-6)
        digital = vanilla(qlext.SkewDigitalEngine(stock.process), "cash", side, strike + 40.0, 1.0)
        assert spread(engine, "cash", side, strike, 1.0).NPV() == pytest.approx(digital.NPV(), abs=5e-7)


def svi_scores(parameters, forward):
    """Log-strikes and their normal scores, from SVI's analytic slope."""
    a, b, sigma, rho, m = parameters
    k = np.linspace(-6.0, 2.5, 20001)
    s = np.sqrt(a + b * (rho * (k - m) + np.hypot(k - m, sigma)))
    d = -k / s - 0.5 * s
    skew = np.exp(-0.5 * d * d) / math.sqrt(2.0 * math.pi) * b * (rho + (k - m) / np.hypot(k - m, sigma)) / (2.0 * s)
    return k + math.log(forward), np.where(
        k < 0.0, special.ndtri(special.ndtr(-d) + skew), -special.ndtri(special.ndtr(d) - skew)
    )


@needs("PiecewiseBlackVarianceSurface")
@pytest.mark.parametrize("rho", [-0.5, 0.5, 0.95])
def test_two_svi_smiles_against_digitals_integrated_over_strikes(rho):
    (x1, z1), (x2, z2) = svi_scores(SVI[0], 100.0), svi_scores(SVI[1], 96.0)
    z = np.linspace(-6.0, 6.0, 3001)
    second, score = np.exp(interpolate.CubicSpline(z2, x2)(z)), interpolate.CubicSpline(x1, z1)

    def digital(strike):
        level = np.log(np.maximum(second + strike, 1e-300)).clip(x1[0], x1[-1])
        return (
            special.ndtr((rho * z - score(level)) / math.sqrt(1.0 - rho * rho))
            @ np.exp(-0.5 * z * z)
            * 0.004
            / math.sqrt(2.0 * math.pi)
        )

    nodes, weights = np.polynomial.legendre.leggauss(200)
    engine = qlext.SmileSpreadEngine(svi_stock(SVI[0], 100.0).process, svi_stock(SVI[1], 96.0).process, rho)
    for strike in (-15.0, 4.0, 25.0):
        call = sum(w * 250.0 * digital(strike + 250.0 * (1.0 + x)) for x, w in zip(nodes, weights, strict=True))
        assert spread(engine, strike=strike).NPV() == pytest.approx(call, abs=1e-5)
        assert spread(engine, "cash", CALL, strike, 1.0).NPV() == pytest.approx(digital(strike), abs=5e-7)


def test_a_repair_is_the_convex_hull_and_follows_the_policy():
    strikes = [60.0, 90.0, 100.0, 110.0, 160.0]
    stock = Stock(rate=0.0, surface=grid_surface(strikes, [0.25, 0.2, 0.23, 0.2, 0.2]))
    legs = stock.process, Stock(1e-9, 0.0, 0.0).process, 0.0
    grid = np.linspace(60.0, 160.0, 401)
    quoted = np.array([vanilla(ql.AnalyticEuropeanEngine(stock.process), strike=k).NPV() for k in grid])
    low, high = np.meshgrid(np.arange(160), np.arange(161, 401))
    hull = ((quoted[low] * (grid[high] - 100.0) + quoted[high] * (100.0 - grid[low])) / (grid[high] - grid[low])).min()
    with pytest.warns(qlext.ArbitrageWarning, match="process1.*2027-06-15.*strike (99.9|100)"):
        option = spread(qlext.SmileSpreadEngine(*legs), strike=100.0)
        assert option.NPV() == pytest.approx(hull, abs=2e-4)
    assert option.additionalResults()["vanilla_mispricing1"] == pytest.approx(quoted[160] - hull, abs=1e-3)
    quiet = qlext.SmileSpreadEngine(*legs, on_arbitrage="clip")
    assert [spread(quiet, strike=k).NPV() for k in (0.0, 70.0, 140.0)] == pytest.approx(
        [100.0, quoted[40], quoted[320]], abs=2e-4
    )
    with pytest.raises(ValueError, match="arbitrage"):
        spread(qlext.SmileSpreadEngine(*legs, on_arbitrage="raise")).NPV()


def check_shape(engine, expiry, strikes):
    def prices(kind, side):
        return np.array([spread(engine, kind, side, strike, 1.0, expiry).NPV() for strike in strikes])

    calls, puts, digitals = prices("plain", CALL), prices("plain", PUT), prices("cash", CALL)
    read = spread(engine, expiry=expiry).additionalResults()
    discount, f1, f2 = read["discount"], read["forward1"], read["forward2"]
    assert calls - puts == pytest.approx(discount * (f1 - f2 - strikes), abs=1e-11 * f1)
    assert digitals + prices("cash", PUT) == pytest.approx(discount, abs=1e-12)
    assert min(calls.min(), puts.min(), digitals.min()) >= 0.0 and digitals.max() <= discount
    assert np.diff(digitals).max() <= 1e-9
    slopes = -np.diff(calls) / np.diff(strikes)
    assert (slopes >= -1e-9).all() and (slopes <= digitals[:-1] + 1e-4).all() and (slopes >= digitals[1:] - 1e-4).all()


@needs_market
@pytest.mark.parametrize("month", [0, 2, 6, 10])
@pytest.mark.parametrize("rho", [0.99, 1.0])
def test_brent_against_wti(month, rho):
    (brent, _), (wti, expiry) = oil("Brent", month), oil("WTI", month)
    check_shape(qlext.SmileSpreadEngine(brent, wti, rho, on_arbitrage="clip"), expiry, np.linspace(-6.0, 12.0, 37))


@needs_market
@pytest.mark.parametrize("pillar", [0, 3, 7])
@pytest.mark.parametrize("rho", [-1.0, 0.8])
@pytest.mark.parametrize("level", [0.95, 1.0])
def test_dax_against_itself(pillar, rho, level):
    (one, expiries), (two, _) = dax(), dax(level)
    check_shape(
        qlext.SmileSpreadEngine(one, two, rho, on_arbitrage="clip"), expiries[pillar], np.linspace(-3000.0, 3000.0, 31)
    )


def test_a_bad_vol_among_the_quotes_is_an_error():
    with pytest.raises(ValueError, match=r"process2.*strike.*2027-06-15"):
        spread(qlext.SmileSpreadEngine(Stock().process, Stock(vol=math.nan).process, 0.5)).NPV()


def test_distributions_are_shared_until_their_own_market_moves(monkeypatch):
    from qlext._market import distribution

    built, build = [], distribution.Marginal
    monkeypatch.setattr(distribution, "Marginal", lambda smile, forward: built.append(forward) or build(smile, forward))
    (one, two), correlation = pair(), ql.SimpleQuote(0.5)
    engine = qlext.SmileSpreadEngine(one.process, two.process, correlation)
    options = [spread(engine, strike=strike) for strike in (0.0, 4.0, 8.0)]
    for move, count in (
        (lambda: None, 2),
        (lambda: correlation.setValue(0.6), 2),
        (lambda: one.spot.setValue(101.0), 3),
    ):
        move()
        assert all(option.NPV() for option in options)
        assert len(built) == count


@needs("PiecewiseBlackVarianceSurface")
@pytest.mark.parametrize(
    ("section", "tolerance"),
    [
        (lambda: ql.SabrSmileSection(1.0, 100.0, [2.0, 0.5, 0.6, -0.4]), 1e-5),
        (lambda: ql.SabrSmileSection(1.0, 100.0, [0.3, 1.0, 1.5, -0.4]), 0.05),  # Hagan's formula explodes far out
        (lambda: ql.NoArbSabrSmileSection(1.0, 100.0, [2.0, 0.5, 0.4, -0.3]), 5e-4),  # implied vols are noisy
        (lambda: ql.LinearInterpolatedSmileSection(1.0, [70.0, 100.0, 130.0], [0.26, 0.2, 0.19], 100.0), 2e-5),
    ],
)
def test_other_kinds_of_surface_keep_their_vanillas(section, tolerance):
    process = Stock(rate=0.0, surface=ql.PiecewiseBlackVarianceSurface(TODAY, [TODAY + 365], [section()], DAYS)).process
    engine = qlext.SmileSpreadEngine(process, Stock(20.0, 0.0, 0.0).process, 0.3, on_arbitrage="clip")
    for strike in (81.0, 100.0, 119.0):
        native = vanilla(ql.AnalyticEuropeanEngine(process), strike=strike)
        assert spread(engine, strike=strike - 20.0).NPV() == pytest.approx(native.NPV(), abs=tolerance)


def largest_step(price, low, high):
    """Closes in on the roughest place between ``low`` and ``high``, and gives the size of any step there."""
    for _ in range(7):
        points = np.linspace(low, high, 16)
        changes = np.diff([price(x) for x in points])
        excess = abs(changes - np.polyval(np.polyfit(range(15), changes, 4), range(15)))
        low, high = points[max(excess.argmax() - 1, 0)], points[min(excess.argmax() + 2, 15)]
    return excess.max()


@needs_market
@pytest.mark.parametrize("interpolation", ["bilinear", "bicubic"])
@pytest.mark.parametrize("pillar", [1, 7])
def test_on_a_repaired_surface_the_price_is_continuous_and_its_greeks_are_real_moves(interpolation, pillar):
    spot = ql.SimpleQuote(4450.0)
    (one, expiries), (two, _) = dax(spot=spot, interpolation=interpolation), dax(0.985, interpolation=interpolation)
    option = spread(qlext.SmileSpreadEngine(one, two, 0.7, on_arbitrage="clip"), strike=50.0, expiry=expiries[pillar])

    def price(level):
        spot.setValue(level)
        return option.NPV()

    assert largest_step(price, 4400.0, 4500.0) < 1e-6 * 4450.0 > largest_step(price, 4800.0, 5000.0)
    down, up, centre = price(4490.0), price(4510.0), price(4500.0)
    assert option.delta1() == pytest.approx((up - down) / 20.0, rel=2e-3)
    assert option.gamma1() == pytest.approx((up + down - 2.0 * centre) / 100.0, rel=2e-2)


def test_atoms_just_the_strike_apart_pay_half():
    surface = grid_surface([60.0, 90.0, 100.0, 110.0, 160.0], [0.3, 0.23, 0.2, 0.2, 0.2])
    engine = qlext.SmileSpreadEngine(
        *(Stock(rate=0.0, surface=surface).process for _ in "12"), 0.9, on_arbitrage="clip"
    )
    below, at, above = (spread(engine, "cash", CALL, strike, 1.0).NPV() for strike in (-0.02, 0.0, 0.02))
    assert at == pytest.approx(0.5, abs=1e-5) and below - above > 0.01


@needs("PiecewiseBlackVarianceSurface")
@pytest.mark.parametrize(("beta", "alpha", "low", "high"), [(1.0, 0.3, 0.35, 0.45), (0.5, 2.5, 1.3, 1.45)])
def test_the_price_is_continuous_where_a_formulas_tail_breaks_down(beta, alpha, low, high):
    def price(nu):
        section = ql.SabrSmileSection(5.0, 100.0, [alpha, beta, nu, -0.35])
        stock = Stock(rate=0.0, surface=ql.PiecewiseBlackVarianceSurface(TODAY, [TODAY + 1825], [section], DAYS))
        engine = qlext.SmileSpreadEngine(stock.process, Stock(95.0, 0.25, 0.0).process, 0.6, on_arbitrage="clip")
        return spread(engine, strike=5.0, expiry=TODAY + 1825).NPV()

    assert largest_step(price, low, high) < 1e-6 * 100.0
