"""Small markets and trades that the tests share."""

import csv
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql

import qlext

TODAY = ql.Date(15, 6, 2026)
DAYS = ql.Actual365Fixed()
CALL, PUT = ql.Option.Call, ql.Option.Put
ROOT = Path(__file__).parent.parent


def needs(*names):
    missing = [name for name in names if not hasattr(ql, name)]
    return pytest.mark.skipif(bool(missing), reason=f"QuantLib {ql.__version__} has no {', '.join(missing)}")


def move_to(date):
    ql.Settings.instance().evaluationDate = date


def read_csv(path):
    def parse(text):
        try:
            return float(text)
        except ValueError:
            return text

    with open(path) as file:
        return [{key: parse(text) for key, text in row.items()} for row in csv.DictReader(file)]


def reference(*sets):
    rows = read_csv(ROOT / "tests/data/lognormal_spread.csv")
    return [row for row in rows if not sets or row["set"] in sets]


def market_of(row):
    return tuple(row[key] for key in ("strike", "forward1", "forward2", "std_dev1", "std_dev2", "correlation"))


def scale_of(row):
    return row["forward1"] + row["forward2"] + abs(row["strike"])


def flat_curve(rate):
    quote = ql.QuoteHandle(rate) if isinstance(rate, ql.Quote) else rate
    return ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), quote, DAYS))


def sloped_curve(shift, slope):
    """Starts at the evaluation date as it is now, and moves in parallel with the quote ``shift``."""
    start = ql.Settings.instance().evaluationDate
    base = ql.ZeroCurve([start + days for days in (0, 100, 250, 900, 4000)], [slope * x for x in (0, 1, 3, 4, 5)], DAYS)
    return ql.YieldTermStructureHandle(
        ql.ZeroSpreadedTermStructure(ql.YieldTermStructureHandle(base), ql.QuoteHandle(shift))
    )


class Stock:
    """A process with a quote behind each input. Its flat curves and vol float with the evaluation date."""

    def __init__(self, spot=100.0, vol=0.2, rate=0.05, dividend=0.0, surface=None, sloped=False):
        self.spot, self.vol, self.dividend = (ql.SimpleQuote(x) for x in (spot, vol, dividend))
        self.rate = rate if isinstance(rate, ql.Quote) else ql.SimpleQuote(rate)
        self.rates, self.dividends = ql.RelinkableYieldTermStructureHandle(), ql.RelinkableYieldTermStructureHandle()
        self.sloped = sloped
        self.rebuild_curves()
        flat = ql.BlackConstantVol(0, ql.NullCalendar(), ql.QuoteHandle(self.vol), DAYS)
        self.surface = ql.RelinkableBlackVolTermStructureHandle(surface or flat)
        self.process = ql.BlackScholesMertonProcess(ql.QuoteHandle(self.spot), self.dividends, self.rates, self.surface)

    def rebuild_curves(self):
        for handle, quote, slope in ((self.rates, self.rate, 0.004), (self.dividends, self.dividend, -0.002)):
            handle.linkTo((sloped_curve(quote, slope) if self.sloped else flat_curve(quote)).currentLink())

    def forward(self, date):
        return self.spot.value() * self.dividends.discount(date) / self.rates.discount(date)


def pair(**options):
    """The legs of Caldana and Fusai's example, on one risk-free quote."""
    rate = ql.SimpleQuote(0.1)
    return Stock(100.0, 0.2, rate, 0.05, **options), Stock(96.0, 0.1, rate, 0.05, **options)


def processes_for(row):
    """Two processes whose one-year forwards and deviations are the row's, with no discounting."""
    return [Stock(row[f"forward{leg}"], row.get(f"std_dev{leg}", 0.2), 0.0).process for leg in (1, 2)]


def svi_vol(strike, time=1.0, shift=0.0, rho=-0.5):
    x = np.log(strike / 100.0) - 0.02
    return np.sqrt(0.025 + 0.06 * (rho * x + np.hypot(x, 0.25))) * (1.0 + 0.05 * (time - 1.0)) + shift


def smooth_surface(shift=0.0, rho=-0.5, days=(60, 200, 420, 800), points=120):
    """A skewed bicubic surface from the evaluation date, which every QuantLib version can build."""
    start, strikes = ql.Settings.instance().evaluationDate, np.geomspace(10.0, 800.0, points)
    vols = ql.Matrix([[float(svi_vol(k, d / 365, shift, rho)) for d in days] for k in strikes])
    surface = ql.BlackVarianceSurface(start, ql.NullCalendar(), [start + d for d in days], strikes.tolist(), vols, DAYS)
    surface.setInterpolation("bicubic")
    return surface


def grid_surface(strikes, vols, days=(365, 730)):
    matrix = ql.Matrix([[vol] * len(days) for vol in vols])
    return ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), [TODAY + d for d in days], strikes, matrix, DAYS)


def payoff(kind, side, strike, extra=3.0):
    return {
        "plain": lambda: ql.PlainVanillaPayoff(side, strike),
        "cash": lambda: ql.CashOrNothingPayoff(side, strike, extra),
        "asset": lambda: ql.AssetOrNothingPayoff(side, strike),
        "gap": lambda: ql.GapPayoff(side, strike, extra),
    }[kind]()


def with_engine(instrument, engine):
    if isinstance(engine, qlext.PricingEngine):
        return qlext.attach(instrument, engine)
    if engine is not None:
        instrument.setPricingEngine(engine)
    return instrument


def spread(engine=None, kind="plain", side=CALL, strike=4.0, extra=3.0, expiry=TODAY + 365, weights=None):
    inner = payoff(kind, side, strike, extra)
    basket = ql.SpreadBasketPayoff(inner) if weights is None else ql.AverageBasketPayoff(inner, ql.Array(list(weights)))
    return with_engine(ql.BasketOption(basket, ql.EuropeanExercise(expiry)), engine)


def vanilla(engine=None, kind="plain", side=CALL, strike=100.0, extra=3.0, expiry=TODAY + 365):
    return with_engine(ql.VanillaOption(payoff(kind, side, strike, extra), ql.EuropeanExercise(expiry)), engine)


def derivative(value, move, step):
    """A fourth-order difference of ``value()`` as ``move(x)`` displaces the market, which is then put back."""
    found = []
    for multiple in (2, 1, -1, -2):
        move(multiple * step)
        found.append(value())
    move(0 * step)
    return (8.0 * (found[1] - found[2]) - (found[0] - found[3])) / (12.0 * step)


def mover(*quotes):
    levels = [quote.value() for quote in quotes]
    return lambda x: [quote.setValue(level + x) for quote, level in zip(quotes, levels, strict=True)]
