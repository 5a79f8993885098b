"""Two helpers that keep the examples short."""

import QuantLib as ql

TODAY = ql.Settings.instance().evaluationDate = ql.Date(15, 6, 2026)
DAYS = ql.Actual365Fixed()


def process(spot, vol, rate=0.04, dividend=0.0):
    """``spot`` is a number or a quote, and ``vol`` a number or a surface."""
    spot = spot if isinstance(spot, ql.Quote) else ql.SimpleQuote(spot)
    vol = vol if isinstance(vol, ql.BlackVolTermStructure) else ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS)
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, level, DAYS)) for level in (dividend, rate))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(spot), *curves, ql.BlackVolTermStructureHandle(vol))


def spread_call(strike, days=365):
    payoff = ql.SpreadBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, strike))
    return ql.BasketOption(payoff, ql.EuropeanExercise(TODAY + days))
