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


def oil_smile():
    """Monthly expiries and strikes a dollar apart, with bilinear variances, as oil is quoted."""
    strikes, days = np.linspace(45.0, 105.0, 61), range(30, 391, 30)
    moneyness = np.log(strikes / 72.0)[:, None] / (np.array(days) / 365.0) ** 0.25
    vols = 0.25 + 0.25 * np.hypot(moneyness - 0.05, 0.2) - 0.08 * moneyness
    dates, matrix = [TODAY + day for day in days], ql.Matrix(vols.tolist())
    return ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), dates, strikes.tolist(), matrix, DAYS)
