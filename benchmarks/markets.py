"""The markets and trades that the benchmarks share."""

import numpy as np
import QuantLib as ql
from timing import after_moving

import qlext

TODAY, DAYS = ql.Date(15, 6, 2026), ql.Actual365Fixed()


def curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


SHARED_CURVE = curve(0.03)


def future(spot, vol, rates=None):
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS))
    return ql.BlackProcess(ql.QuoteHandle(spot), rates or SHARED_CURVE, surface)


def with_engine(instrument, engine):
    if isinstance(engine, qlext.PricingEngine):
        return qlext.attach(instrument, engine)
    instrument.setPricingEngine(engine)
    return instrument


def option(engine, strike=4.0, days=365, digital=False):
    payoff = (
        ql.CashOrNothingPayoff(ql.Option.Call, strike, 1.0)
        if digital
        else ql.PlainVanillaPayoff(ql.Option.Call, strike)
    )
    return with_engine(ql.BasketOption(ql.SpreadBasketPayoff(payoff), ql.EuropeanExercise(TODAY + days)), engine)


class Market:
    def __init__(self, surfaces=None):
        self.spots, self.rate = [ql.SimpleQuote(100.0), ql.SimpleQuote(96.0)], ql.SimpleQuote(0.1)
        rates = curve(ql.QuoteHandle(self.rate))
        surfaces = surfaces or [ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS) for vol in (0.2, 0.1)]
        self.processes = [
            ql.BlackScholesMertonProcess(
                ql.QuoteHandle(spot), curve(0.05), rates, ql.BlackVolTermStructureHandle(surface)
            )
            for spot, surface in zip(self.spots, surfaces, strict=True)
        ]
        self.legs = *self.processes, 0.5

    def choi(self):
        return ql.ChoiBasketEngine(self.processes, ql.Matrix([[1.0, 0.5], [0.5, 1.0]]))

    def reprice(self, engine, **terms):
        return after_moving(self.spots[:1], option(engine, **terms).NPV)


def oil_smile(months=13):
    """Monthly expiries and strikes a dollar apart, with bilinear variances, as oil is quoted."""
    strikes, days = np.linspace(45.0, 105.0, 61), range(30, 30 * months + 1, 30)
    moneyness = np.log(strikes / 72.0)[:, None] / (np.array(days) / 365.0) ** 0.25
    vols = 0.25 + 0.25 * np.hypot(moneyness - 0.05, 0.2) - 0.08 * moneyness
    dates, matrix = [TODAY + day for day in days], ql.Matrix(vols.tolist())
    return ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), dates, strikes.tolist(), matrix, DAYS)


def futures(count):
    """A quote to move, the processes, and their correlations."""
    spots = [ql.SimpleQuote(x) for x in (*(105.0, 110.0, 95.0, 100.0)[: count - 1], 80.0)]
    processes = [future(spot, 0.3 + 0.02 * i) for i, spot in enumerate(spots)]
    return spots[:1], processes, ql.Matrix([[1.0 if i == j else 0.85 for j in range(count)] for i in range(count)])


def oil_futures(count):
    """The same, on `oil_smile`."""
    spots = [ql.SimpleQuote(x) for x in (74.0, 70.0, 72.0)[:count]]
    surface = ql.BlackVolTermStructureHandle(oil_smile(months=27))
    return spots[:1], [ql.BlackProcess(ql.QuoteHandle(spot), SHARED_CURVE, surface) for spot in spots], 0.85


def basket(engine, count, strike=25.0):
    payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(1, strike), [1.0 / (count - 1)] * (count - 1) + [-1.0])
    return with_engine(ql.BasketOption(payoff, ql.EuropeanExercise(TODAY + 365)), engine)


def average(engine, days, weights=(1.0, -1.0), strike=25.0):
    legs = [qlext.PriceLeg([TODAY + day for day in days], weight=weight) for weight in weights]
    return qlext.attach(qlext.CashSettledOption(ql.PlainVanillaPayoff(1, strike), legs), engine)


class SwapMarket:
    """Two swap rates on one quoted curve, and a cube of normal vols."""

    def __init__(self):
        self.rate, self.reversion = ql.SimpleQuote(0.03), ql.QuoteHandle(ql.SimpleQuote(0.01))
        rates = curve(ql.QuoteHandle(self.rate))
        self.ten, two = (ql.EuriborSwapIsdaFixA(ql.Period(years, ql.Years), rates, SHARED_CURVE) for years in (10, 2))
        self.steepener = ql.SwapSpreadIndex("10y-2y", self.ten, two)
        grid = [[ql.Period(period) for period in periods] for periods in (("1M", "25Y"), ("1Y", "30Y"))]
        flat = ql.Matrix(2, 2, 0.008)
        level = ql.SwaptionVolatilityMatrix(ql.TARGET(), ql.Following, *grid, flat, DAYS, True, ql.Normal)
        smile = [[ql.QuoteHandle(ql.SimpleQuote(x)) for x in (3e-4, -1e-4, 0.0, 4e-4, 12e-4)]] * 4
        offsets, level = [-0.02, -0.01, 0.0, 0.01, 0.02], ql.SwaptionVolatilityStructureHandle(level)
        cube = ql.InterpolatedSwaptionVolatilityCube(level, *grid, offsets, smile, self.ten, two, False)
        self.vols = ql.SwaptionVolatilityStructureHandle(cube)

    def engine(self, on_arbitrage):
        return qlext.LinearTsrEngine(
            SHARED_CURVE, self.vols, self.reversion, correlation=0.85, on_arbitrage=on_arbitrage
        )
