"""Averages and baskets on whole smiles."""

import itertools
import warnings

import market_data
import numpy as np
import pytest
import QuantLib as ql
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    CALL,
    DAYS,
    PUT,
    ROOT,
    TODAY,
    Stock,
    derivative,
    flat_curve,
    grid_surface,
    move_to,
    mover,
    needs,
    payoff,
    read_csv,
    smooth_surface,
    spread,
    vanilla,
    with_engine,
)
from test_engine_contract import Pickling

import qlext

pytestmark = pytest.mark.filterwarnings("ignore::qlext.SmileWarning")
quick = settings(max_examples=12)

MONTH, QUARTERS = range(170, 191, 4), (90, 180, 270, 360)
# Each leg's weight and days, and the correlation of every pair.
TRADES = {
    "one fixing": ([(1.0, [150])], None),
    "a month": ([(1.0, MONTH)], None),
    "a short year": ([(-2.0, (10, *QUARTERS))], None),
    "two averages": ([(1.0, QUARTERS), (-0.9, MONTH)], 0.8),
    "a sum of two": ([(0.5, [150]), (0.5, MONTH)], 0.3),
    "a crack": ([(0.6, [150]), (0.4, [150]), (-0.9, [150])], 0.85),
    "three on their own dates": ([(1.0, [90, 150]), (-1.0, [300]), (0.5, MONTH)], 0.6),
}


def option(engine, legs, side, strike, kind="plain", start=TODAY, fixings=None, **terms):
    held = [qlext.PriceLeg([start + day for day in days], weight=weight, fixings=fixings) for weight, days in legs]
    return qlext.attach(qlext.CashSettledOption(payoff(kind, side, strike), held, **terms), engine)


def future(forward, surface):
    quote = forward if isinstance(forward, ql.Quote) else ql.SimpleQuote(forward)
    return ql.BlackProcess(ql.QuoteHandle(quote), flat_curve(0.0), ql.BlackVolTermStructureHandle(surface))


def centre_and_width(processes, correlation, legs, **options):
    found = option(qlext.QuadratureBasketEngine(processes, correlation, **options), legs, CALL, 0.0).additionalResults()
    return found["forward"], found["width"]


class Skewed:
    """One of the `TRADES` on skewed surfaces, with a way to move each input."""

    def __init__(self, name, count=None):
        self.legs, correlation = TRADES[name]
        self.rate, self.correlation = ql.SimpleQuote(0.04), correlation and ql.SimpleQuote(correlation)
        self.stocks = [
            Stock(100.0 + 3.0 * i, rate=self.rate, dividend=0.01 * i) for i in range(count or len(self.legs))
        ]
        self.move_vols(0.0)
        self.processes = [stock.process for stock in self.stocks]
        if count is None:
            self.engine = qlext.SmileBasketEngine(self.processes, self.correlation, on_arbitrage="raise")
            self.forward, self.width = centre_and_width(self.processes, self.correlation, self.legs)

    def move_vols(self, shift, only=None):
        for i, stock in enumerate(self.stocks):
            stock.surface.linkTo(smooth_surface(shift * (only in (None, i)), rho=-0.6 + 0.4 * i, points=40))

    def move_date(self, days):
        move_to(TODAY + days)
        self.move_vols(0.0)

    def option(self, side=PUT, widths=-0.7, kind="plain", **terms):
        return option(self.engine, self.legs, side, self.forward + widths * self.width, kind, **terms)


def ssvi_surface(forward, vol, skew, eta, days):
    k = 3.0 * np.sinh(np.linspace(-4.0, 4.0, 101))[:, None] / np.sinh(4.0)
    theta = vol**2 * np.array(days) / 365.0
    phi = eta / np.sqrt(theta * (1.0 + theta))
    vols = vol * np.sqrt(0.5 * (1.0 + skew * phi * k + np.sqrt((phi * k + skew) ** 2 + 1.0 - skew**2)))
    strikes, dates = (forward * np.exp(k[:, 0])).tolist(), [TODAY + day for day in days]
    surface = ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), dates, strikes, ql.Matrix(vols.tolist()), DAYS)
    surface.setInterpolation("bicubic")
    return surface


@pytest.mark.parametrize("row", read_csv(ROOT / "tests/data/smile_average.csv"), ids=lambda row: row["case"])
def test_prices_are_near_local_vol(row):
    numbers = [[float(text) for text in leg.split()] for leg in row["legs"].split(";")]
    legs = [(leg[0], range(*map(int, leg[5:]))) for leg in numbers]
    days = sorted({1, 400, *itertools.chain(*(own for _, own in legs))})
    processes = [future(leg[1], ssvi_surface(*leg[1:5], days)) for leg in numbers]
    engine = qlext.SmileBasketEngine(processes, row["correlation"] if len(legs) > 1 else None, on_arbitrage="raise")
    allowed = 0.015 if row["widths_out"] == 0.0 else 0.06
    assert option(engine, legs, int(row["side"]), row["strike"]).NPV() == pytest.approx(row["value"], rel=allowed)


@pytest.mark.parametrize(("side", "strike"), [(PUT, 85.0), (CALL, 110.0)])
def test_an_average_on_a_heston_surface_is_near_heston_paths(side, strike):
    stock, days = Stock(100.0, rate=0.03, dividend=0.01), range(60, 361, 60)
    heston = ql.HestonProcess(stock.rates, stock.dividends, ql.QuoteHandle(stock.spot), 0.04, 1.5, 0.04, 0.5, -0.7)
    stock.surface.linkTo(ql.HestonBlackVolSurface(ql.HestonModelHandle(ql.HestonModel(heston))))
    dates = [TODAY + day for day in days]
    native = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, payoff("plain", side, strike), ql.EuropeanExercise(dates[-1])
    )
    native.setPricingEngine(
        ql.MCDiscreteArithmeticAPHestonEngine(heston, "ld", requiredSamples=16383, seed=1, timeSteps=24)
    )
    engine = qlext.SmileBasketEngine([stock.process], on_arbitrage="raise")
    assert option(engine, [(1.0, days)], side, strike).NPV() == pytest.approx(native.NPV(), rel=0.1)


def assert_is_the_vanilla(process, expiry, strike):
    engine, legs = qlext.SmileBasketEngine([process], on_arbitrage="clip"), [(1.0, [0])]
    ours, forward = option(engine, legs, PUT, strike, start=expiry), process.x0()
    native = vanilla(ql.AnalyticEuropeanEngine(process), "plain", PUT, strike, expiry=expiry)
    assert ours.NPV() == pytest.approx(native.NPV(), abs=1e-6 * forward)
    assert ours.delta() == pytest.approx(native.delta(), abs=1e-5)
    assert ours.gamma() == pytest.approx(native.gamma(), rel=2e-3)
    digital = vanilla(qlext.SkewDigitalEngine(process), "cash", PUT, strike, expiry=expiry)
    assert option(engine, legs, PUT, strike, "cash", start=expiry).NPV() == pytest.approx(digital.NPV(), abs=3e-6)


@pytest.mark.parametrize("strike", [70.0, 100.0, 125.0])
def test_one_fixing_is_the_vanilla(strike):
    assert_is_the_vanilla(Stock(surface=smooth_surface()).process, TODAY + 200, strike)


@market_data.needs_market
def test_one_fixing_is_the_vanilla_on_real_quotes():
    for commodity, strike in (("WTI", 62.5), ("Brent", 77.5)):
        assert_is_the_vanilla(*market_data.oil(commodity, 1), strike)
    process, expiries = market_data.dax(interpolation="bicubic")
    assert_is_the_vanilla(process, expiries[2], 4100.0)


@market_data.needs_market
def test_a_brent_average_put_and_a_collar_lie_between_the_vanillas_on_their_first_and_last_days():
    process, last = market_data.oil("Brent", 5)
    engine, days = qlext.SmileBasketEngine([process], on_arbitrage="raise"), range(-20, 1)
    found = {}
    for side, strike in ((PUT, 60.0), (CALL, 90.0)):
        natives = [
            vanilla(ql.AnalyticEuropeanEngine(process), "plain", side, strike, expiry=last + day) for day in days
        ]
        ours = option(engine, [(1.0, days)], side, strike, start=last)
        found[side] = ours.NPV(), natives[7].NPV()  # an average has the variance of a third of the way through
        assert natives[0].NPV() < ours.NPV() < np.mean([native.NPV() for native in natives])
        assert ours.gamma() > 0.0
    collar, of_vanillas = np.subtract(found[PUT], found[CALL])
    assert collar == pytest.approx(of_vanillas, rel=0.03)


@pytest.mark.parametrize("kind", ["plain", "cash"])
@pytest.mark.parametrize(("correlation", "weights"), [(0.7, (1.0, -1.0)), (1.0, (-1.1, 1.0)), (-1.0, (2.0, -1.5))])
def test_two_legs_on_one_date_are_the_smile_spread(kind, correlation, weights):
    processes = Skewed("two averages").processes
    engines = qlext.SmileBasketEngine(processes, correlation), qlext.SmileSpreadEngine(*processes, correlation)
    ours, theirs = (spread(engine, kind, strike=-4.0, weights=weights) for engine in engines)
    assert ours.NPV() == pytest.approx(theirs.NPV(), abs=1e-9)
    assert ours.deltas() == pytest.approx([theirs.delta1(), theirs.delta2()], rel=2e-3, abs=1e-5)


def test_a_margrabe_option_is_the_spread_at_no_strike():
    world = Skewed("two averages")
    margrabe = with_engine(ql.MargrabeOption(2, 3, ql.EuropeanExercise(TODAY + 365)), world.engine)
    assert margrabe.NPV() == pytest.approx(spread(world.engine, strike=0.0, weights=(2.0, -3.0)).NPV())


@pytest.mark.parametrize("seed", range(24))
def test_flat_smiles_give_the_lognormal_price(seed):
    random = np.random.default_rng(seed)
    count = (1, 1, 1, 2, 2, 3)[seed % 6]

    def process():
        vol = random.uniform(0.05, 0.8) * (random.random() > 0.1 or count == 1)
        return Stock(random.uniform(50.0, 100.0), vol, 0.03, random.uniform(0.0, 0.1)).process

    def days():
        return np.unique(
            random.choice([1, 30, 200]) + random.integers(0, random.choice([20, 400]), 8 // count)
        ).tolist()

    legs = [(random.choice([1.0, -1.0, 0.5, 0.0 if leg else 2.0]), days()) for leg in range(count)]
    curves = [process() if random.random() < 0.6 else {TODAY + d: process() for d in (40, 210, 700)} for _ in legs]
    correlation = None if count == 1 else random.choice([1.0, 0.9, -1.0 / (count - 1)])
    decay = random.choice([0.0, 0.5])
    forward, width = centre_and_width(curves, correlation, legs, contract_decay=decay)
    kinds = qlext.SmileBasketEngine, qlext.QuadratureBasketEngine
    engines = [kind(curves, correlation, contract_decay=decay) for kind in kinds]
    for kind, widths in (("plain", -1.7), ("plain", 0.8), (random.choice(["cash", "asset", "gap"]), 0.3)):
        strike, side = forward + widths * width, int(random.choice([CALL, PUT]))
        ours, theirs = (option(engine, legs, side, strike, kind, payment_date=TODAY + 700) for engine in engines)
        size = {"plain": width, "cash": 3.0}.get(kind, width + abs(strike) + 3.0)
        assert ours.NPV() == pytest.approx(theirs.NPV(), abs=5e-5 * size)


def test_three_legs_match_a_direct_integral_over_their_copula():
    world, day = Skewed("a crack"), TODAY + 150
    scores = scipy.special.ndtri(scipy.stats.qmc.Sobol(3, seed=7).random(1 << 18) + 2.0**-31)
    scores = scores @ np.linalg.cholesky(0.85 + 0.15 * np.eye(3)).T
    total, strikes = 0.0, np.geomspace(25.0, 300.0, 500)
    for (weight, _), stock, own in zip(world.legs, world.stocks, scores.T, strict=True):
        engine = ql.AnalyticEuropeanEngine(stock.process)
        puts = [vanilla(engine, "plain", PUT, strike, expiry=day).NPV() for strike in strikes]
        below = scipy.interpolate.CubicSpline(strikes, puts)(strikes, 1) / stock.rates.discount(day)
        known = np.maximum.accumulate(scipy.special.ndtri(below.clip(1e-12, 1.0 - 1e-12)))
        total += weight * np.interp(own, known, strikes)
    for side, widths in ((PUT, -1.5), (CALL, 0.0), (CALL, 1.5)):
        ours, payoffs = world.option(side, widths), side * (total - world.forward - widths * world.width)
        expected = np.maximum(payoffs, 0.0).mean() * world.stocks[0].rates.discount(day)
        assert abs(ours.NPV() - expected) < ours.errorEstimate() + 5e-5 * world.width
        assert ours.errorEstimate() < 1e-3 * world.width


@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, "plain") for name in TRADES), *((name, "asset") for name in ("a short year", "two averages", "a crack"))],
)
def test_greeks_are_what_real_moves_give(name, kind):
    world = Skewed(name)
    trade, last = world.option(kind=kind, payment_date=TODAY + 400), len(world.legs) - 1
    first_spot, last_spot = mover(world.stocks[0].spot), mover(world.stocks[last].spot)
    step = 0.05 * world.width

    def slope(move, size, value=trade.NPV):
        move(size)
        above = value()
        move(-size)
        below = value()
        move(0 * size)
        return (above - below) / (2.0 * size)

    def cross_gamma():
        if not last:
            return slope(first_spot, step, lambda: slope(mover(world.stocks[0].spot), step))
        return slope(first_spot, step, lambda: slope(last_spot, step))

    struck = [world.option(widths=-0.7 + x, kind=kind, payment_date=TODAY + 400).NPV() for x in (-0.01, 0.01)]
    pairs = {
        "delta": (trade.deltas()[last], slope(last_spot, step)),
        "gamma": (trade.gammas()[0][last], cross_gamma()),
        "vega": (trade.vegas()[last], slope(lambda x: world.move_vols(x, only=last), 1e-3)),
        "theta": (trade.theta(), 365.0 * derivative(trade.NPV, world.move_date, 1)),
        "rho": (trade.rho(), slope(mover(world.rate), 1e-3)),
        "dividendRho": (trade.dividendRho(), slope(mover(*(stock.dividend for stock in world.stocks)), 1e-3)),
        "strike": (trade.strikeSensitivity(), (struck[1] - struck[0]) / (0.02 * world.width)),
    }
    if last:
        pairs["correlation"] = np.sum(trade.correlationSensitivities()) / 2.0, slope(mover(world.correlation), 5e-3)
    for greek, (ours, expected) in pairs.items():
        assert ours == pytest.approx(expected, rel=3e-3 if kind == "plain" else 2e-2), greek


def on_a_curve(**options):
    """One leg on three contracts, against an average on a fourth process."""
    world = Skewed("two averages", count=4)
    world.move_vols = lambda shift, only=None: [
        stock.surface.linkTo(smooth_surface(shift * (only in (None, i)), rho=-0.6 + 0.2 * i, points=40))
        for i, stock in enumerate(world.stocks)
    ]
    world.move_vols(0.0)
    curve = {TODAY + day: process for day, process in zip((100, 200, 400), world.processes, strict=False)}
    engine = qlext.SmileBasketEngine([curve, world.processes[3]], world.correlation, **options)
    return world, option(engine, [(1.0, range(30, 331, 50)), (-0.5, MONTH)], PUT, 45.0)


def test_rows_add_up_and_give_each_contracts_delta_and_vega():
    world, trade = on_a_curve(contract_decay=0.3)
    rows = trade.additionalResults()["fixings"]
    for name, totals in (("delta", trade.deltas()), ("vega", trade.vegas())):
        assert [sum(row[name] for row in rows if row["leg"] == leg) for leg in (0, 1)] == pytest.approx(totals)
    for place, key in enumerate((100, 200, 400)):
        own = [row for row in rows if row["leg"] == 0 and row["contract"] == TODAY + key]
        delta = derivative(trade.NPV, mover(world.stocks[place].spot), 0.3)
        vega = derivative(trade.NPV, lambda x, place=place: world.move_vols(x, only=place), 1e-3)
        assert [sum(row[name] for row in own) for name in ("delta", "vega")] == pytest.approx([delta, vega], rel=3e-3)


def test_rows_give_the_vega_of_each_expiry():
    stock, days, strikes = Stock(), range(20, 381, 12), np.geomspace(20.0, 400.0, 60)
    smile = 0.25 - 0.06 * np.tanh(2.0 * np.log(strikes / 100.0))

    def move(shift, which=()):
        vols = ql.Matrix((smile[:, None] + shift * np.isin(days, which)).tolist())
        dates = [TODAY + day for day in days]
        stock.surface.linkTo(ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), dates, strikes.tolist(), vols, DAYS))

    move(0.0)
    trade = option(qlext.SmileBasketEngine([stock.process]), [(1.0, days)], PUT, 88.0)
    rows = trade.additionalResults()["fixings"]
    for place in (3, 14, 25):
        expected = derivative(trade.NPV, lambda x, place=place: move(x, days[place]), 1e-4)
        assert rows[place]["vega"] == pytest.approx(expected, rel=0.02)


def test_a_curve_of_one_process_is_that_process():
    world = Skewed("a short year")
    curve = {TODAY + day: world.processes[0] for day in (50, 200, 400)}
    on_curve = option(qlext.SmileBasketEngine([curve]), world.legs, PUT, world.forward - world.width)
    assert on_curve.NPV() == pytest.approx(world.option(widths=-1.0).NPV(), rel=1e-9)


def test_contracts_whose_quoted_strikes_differ_keep_the_skew_of_the_wider():
    def contract(low, high):
        strikes = np.linspace(low, high, 41)
        return future(100.0, grid_surface(strikes.tolist(), (0.3 - 0.1 * np.log(strikes / 100.0)).tolist()))

    def put(front):
        curve = {TODAY + 100: front, TODAY + 365: contract(40.0, 200.0)}
        return option(qlext.SmileBasketEngine([curve], on_arbitrage="raise"), [(1.0, QUARTERS)], PUT, 70.0).NPV()

    assert put(contract(95.0, 105.0)) == pytest.approx(put(contract(40.0, 200.0)), rel=0.01)


@needs("PiecewiseBlackVarianceSurface")
def test_a_surface_that_declares_more_strikes_than_it_gives_is_read_as_far_as_it_goes():
    strikes, vols, days = [60.0, 80.0, 100.0, 120.0, 150.0], np.array([0.42, 0.35, 0.3, 0.27, 0.25]), (30, 400)
    sections = [
        ql.LinearInterpolatedSmileSection(day / 365, strikes, (vols * np.sqrt(day / 365)).tolist(), 100.0)
        for day in days
    ]
    process = future(100.0, ql.PiecewiseBlackVarianceSurface(TODAY, [TODAY + day for day in days], sections, DAYS))
    ours = option(qlext.SmileBasketEngine([process], on_arbitrage="clip"), [(1.0, [300, 304])], PUT, 88.0)
    native = vanilla(ql.AnalyticEuropeanEngine(process), "plain", PUT, 88.0, expiry=TODAY + 301)
    assert ours.NPV() == pytest.approx(native.NPV(), rel=1e-3)


def test_a_seasoned_average_is_an_option_on_the_rest():
    world = Skewed("a month")
    past = {TODAY - 7: 90.0, TODAY: 96.0}
    seasoned = option(world.engine, [(1.0, (-7, 0, *MONTH))], PUT, 95.0, fixings=past)
    rest = option(world.engine, [(0.75, MONTH)], PUT, 95.0 - 186.0 / 8.0)
    assert [seasoned.NPV(), seasoned.delta(), seasoned.vega()] == pytest.approx([rest.NPV(), rest.delta(), rest.vega()])
    fixed = option(world.engine, [(1.0, (-7, 0))], PUT, 95.0, fixings=past, payment_date=TODAY + 30)
    assert fixed.NPV() == pytest.approx(2.0 * world.stocks[0].rates.discount(TODAY + 30))
    assert (fixed.delta(), fixed.additionalResults()["fixings"]) == (0.0, [])


@pytest.mark.parametrize("days", [[0], [1], [0, 1, 30], [30, 60]])
@pytest.mark.parametrize("vols", [(0.0, 0.0), (0.0, 0.3), (0.25, 0.3)])
def test_no_vol_and_markets_that_start_in_two_days_give_the_lognormal_results(days, vols):
    def process(vol):
        curve = ql.YieldTermStructureHandle(ql.FlatForward(2, ql.NullCalendar(), 0.05, DAYS))
        surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(2, ql.NullCalendar(), vol, DAYS))
        return ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), curve, surface)

    processes, legs = list(map(process, vols)), [(1.0, days), (-0.5, [1, 45])]
    engines = qlext.SmileBasketEngine(processes, 0.5), qlext.QuadratureBasketEngine(processes, 0.5)
    ours, theirs = (option(engine, legs, CALL, 49.0) for engine in engines)
    for name in ("NPV", "deltas", "gammas", "vegas", "theta", "rho", "correlationSensitivity"):
        assert getattr(ours, name)() == pytest.approx(np.array(getattr(theirs, name)()), rel=1e-3, abs=1e-6), name
    shocked = [qlext.Book([trade]).scenario_values(spot=[-0.02, 0.03], vol=[0.0, 0.1]) for trade in (ours, theirs)]
    assert shocked[0] == pytest.approx(shocked[1], abs=1e-5)


def test_keyed_scenarios_on_a_curve_are_what_real_moves_give():
    world, trade = on_a_curve()
    spots, vols, rates = np.array([-0.2, 0.1]), np.array([0.05, -0.03]), np.array([0.01, -0.02])
    shocks = {"spot": {world.processes[1]: spots}, "vol": {world.processes[2]: vols}, "rate": rates}
    found = qlext.Book([trade]).scenario_values(**shocks, correlation=0.1, executor=Pickling())
    world.correlation.setValue(0.9)
    for value, spot, vol, rate in zip(found[:, 0], spots, vols, rates, strict=True):
        world.stocks[1].spot.setValue(103.0 * (1.0 + spot))
        world.move_vols(vol, only=2)
        world.rate.setValue(0.04 + rate)
        assert value == pytest.approx(trade.NPV(), rel=1e-4)  # between its quotes, the surface doesn't move in parallel


def test_a_shock_that_makes_a_wings_vol_negative_is_refused_unless_clipped():
    process = future(100.0, grid_surface([60.0, 100.0, 160.0], [0.35, 0.3, 0.2]))
    book = qlext.Book([option(qlext.SmileBasketEngine([process], on_arbitrage="clip"), [(1.0, MONTH)], CALL, 100.0)])
    with pytest.raises(qlext.PricingError, match="in scenario 1 the volatility"):
        book.scenario_values(vol=[0.0, -0.25])
    assert 0.0 < book.scenario_values(vol=-0.25, clip=True).item() < book.values().item()


@pytest.mark.parametrize("name", ["two averages", "a sum of two"])
def test_the_implied_correlation_is_the_one_that_gave_the_price(name):
    world = Skewed(name)
    trade, correlation = world.option(), world.correlation.value()
    price = trade.NPV()
    world.correlation.setValue(0.0)
    assert qlext.implied_correlation(trade, price) == pytest.approx(correlation, abs=1e-6)


def test_arbitrage_in_an_averages_smile_follows_the_policy():
    process = future(100.0, grid_surface([60.0, 90.0, 100.0, 110.0, 160.0], [0.2, 0.2, 0.35, 0.2, 0.2]))

    def price(policy, strike=100.0):
        return option(qlext.SmileBasketEngine([process], on_arbitrage=policy), [(1.0, MONTH)], CALL, strike).NPV()

    with pytest.raises(qlext.PricingError, match=r"processes\[0\]'s smile for the average from 2026-12-02"):
        price("raise")
    with pytest.warns(qlext.ArbitrageWarning):
        warned = price("warn")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert price("clip") == warned
        assert np.diff([price("clip", strike) for strike in np.linspace(80.0, 120.0, 21)], 2).min() > -1e-4
    with pytest.raises(ValueError, match="on_arbitrage"):
        price("ignore")


def assert_has_no_step(values, width):
    """A step shows in the fourth differences at three times its size."""
    assert abs(np.diff(values, 4)).max() < 1e-5 * width


@pytest.mark.parametrize("name", ["a short year", "two averages", "a crack"])
def test_prices_are_continuous_in_spot_strike_and_date(name):
    world = Skewed(name)
    trade = world.option()

    def scan(move, sizes):
        values = [(move(size), trade.NPV())[1] for size in sizes]
        move(0)
        return values

    assert_has_no_step(scan(mover(world.stocks[0].spot), np.linspace(-0.3, 0.3, 25) * world.width), world.width)
    assert_has_no_step([world.option(widths=x).NPV() for x in np.linspace(-0.3, 0.3, 25)], world.width)
    assert_has_no_step(scan(world.move_date, range(-4, 5)), world.width)


def test_an_average_on_a_kinked_smile_is_continuous_while_its_vol_doubles():
    strikes, smile = [50.0, 70.0, 90.0, 100.0, 115.0, 160.0], np.array([1.3, 1.15, 1.03, 1.0, 0.98, 1.05])
    stock = Stock(dividend=0.02)
    trade = option(qlext.SmileBasketEngine([stock.process], on_arbitrage="clip"), [(1.0, QUARTERS)], PUT, 91.0)
    values = []
    for vol in np.linspace(0.25, 0.55, 121):
        stock.surface.linkTo(grid_surface(strikes, (vol * smile).tolist()))
        values.append(trade.NPV())
    assert_has_no_step(values, 10.0)


def ragged_smile(seed):
    """Strikes a unit apart, with a little noise in the vols, so that the distribution has atoms and gaps."""
    strikes = np.linspace(60.0, 150.0, 91)
    vols = 0.3 - 0.1 * np.log(strikes / 100.0) + np.random.default_rng(seed).normal(0.0, 2e-4, 91)
    return grid_surface(strikes.tolist(), vols.tolist())


def test_three_legs_on_repaired_smiles_move_smoothly_and_tend_to_the_spread():
    spot = ql.SimpleQuote(100.3)
    processes = [future(forward, ragged_smile(seed)) for seed, forward in enumerate((spot, 98.0, 96.0))]
    engine = qlext.SmileBasketEngine(processes, 0.9, on_arbitrage="clip")
    crack, move = option(engine, [(1.0, [120]), (-0.5, [120]), (-0.5, [120])], CALL, 0.0), mover(spot)
    gamma, values = crack.gammas()[0][0], [(move(x), crack.NPV())[1] for x in 0.2 * np.arange(-3, 4)]
    assert np.diff(values, 2) / 0.04 == pytest.approx(gamma, rel=0.15)
    three, two = (option(engine, [(1.0, [120]), (-1.0, [120]), (x, [120])], CALL, 0.0) for x in (1e-9, 0.0))
    assert abs(three.NPV() - two.NPV()) < three.errorEstimate() < 3e-3 * two.additionalResults()["width"]


def test_the_error_estimate_covers_what_the_lattice_rounds_off():
    """Two fixings with no variance between them are a vanilla."""
    strikes, vols = [50.0, 80.0, 95.0, 100.0, 112.0, 170.0], np.array([0.42, 0.34, 0.31, 0.303, 0.29, 0.3])
    matrix = ql.Matrix(np.outer(vols, [1.0, np.sqrt(200.0 / 201.0) + 1e-12]).tolist())
    process = future(
        101.0, ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), [TODAY + 200, TODAY + 201], strikes, matrix, DAYS)
    )
    engine = qlext.SmileBasketEngine([process], on_arbitrage="clip")
    for strike in np.linspace(70.0, 130.0, 13):
        ours = option(engine, [(1.0, [200, 201])], PUT, strike)
        native = vanilla(ql.AnalyticEuropeanEngine(process), "plain", PUT, strike, expiry=TODAY + 200)
        assert abs(ours.NPV() - native.NPV()) < ours.errorEstimate() < 5e-4 * 101.0


def test_a_vol_that_moves_while_a_trade_is_frozen_does_not_show_as_gamma():
    world = Skewed("a month")
    gamma, trade = world.option().gamma(), world.option()
    trade.NPV()
    trade.freeze()
    world.move_vols(0.001)
    assert trade.gamma() == pytest.approx(gamma, rel=0.02)


@quick
@given(name=st.sampled_from(list(TRADES)), widths=st.floats(-6.0, 6.0), gap=st.floats(0.01, 1.0))
def test_parity_bounds_and_monotonicity(name, widths, gap):
    world = Skewed(name)
    call, put = (world.option(side, widths) for side in (CALL, PUT))
    discount, noise = call.additionalResults()["discount"], 1e-8 * world.width
    assert call.NPV() - put.NPV() == pytest.approx(-discount * widths * world.width, abs=noise)
    assert min(call.NPV(), put.NPV()) >= 0.0
    assert -noise <= call.NPV() - world.option(CALL, widths + gap).NPV() <= discount * gap * world.width + noise
    digitals = [world.option(side, widths, "cash").NPV() / (3.0 * discount) for side in (CALL, PUT)]
    assert sum(digitals) == pytest.approx(1.0, abs=1e-8)
    below, above = (world.option(PUT, widths + x).NPV() for x in (-1e-3, 1e-3))
    assert digitals[1] == pytest.approx((above - below) / (2e-3 * world.width * discount), abs=2e-5)


@pytest.mark.parametrize("name", ["a month", "a short year", "two averages"])
def test_a_calls_gamma_is_positive(name):
    world = Skewed(name)
    assert min(world.option(CALL, widths).gammas()[0][0] for widths in (-3.0, -1.5, 0.0, 1.5, 3.0)) > 0.0


@quick
@given(name=st.sampled_from(list(TRADES)), scale=st.floats(1e-3, 1e3), widths=st.floats(-2.0, 2.0))
def test_prices_scale_with_the_unit_of_price(name, scale, widths):
    legs, correlation = TRADES[name]

    def price(unit):
        surface = grid_surface([unit * k for k in (40.0, 80.0, 100.0, 120.0, 250.0)], [0.4, 0.3, 0.27, 0.26, 0.3])
        processes = [future(unit * (97.0 + 4.0 * leg), surface) for leg in range(len(legs))]
        forward, width = centre_and_width(processes, correlation, legs)
        engine = qlext.SmileBasketEngine(processes, correlation, on_arbitrage="clip")
        return option(engine, legs, CALL, forward + widths * width).NPV() / unit

    assert price(scale) == pytest.approx(price(1.0), abs=1e-5)
