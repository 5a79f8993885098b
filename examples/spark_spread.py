"""A spark spread, power less 7.5 units of gas, on a bootstrapped curve: Greeks and implied correlation."""

import QuantLib as ql
from market import DAYS, TODAY

import qlext

swaps = {"3M": 0.0430, "6M": 0.0420, "1Y": 0.0400, "2Y": 0.0380}
helpers = [
    ql.OISRateHelper(2, ql.Period(tenor), ql.QuoteHandle(ql.SimpleQuote(rate)), ql.Sofr())
    for tenor, rate in swaps.items()
]
curve = ql.YieldTermStructureHandle(ql.PiecewiseLogLinearDiscount(0, ql.NullCalendar(), helpers, DAYS))


def future(price, vols):
    surface = ql.BlackVarianceCurve(TODAY, [TODAY + 90, TODAY + 365], vols, DAYS)
    return ql.BlackProcess(ql.QuoteHandle(ql.SimpleQuote(price)), curve, ql.BlackVolTermStructureHandle(surface))


power, gas = future(42.0, [0.55, 0.45]), future(3.9, [0.50, 0.40])
payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 10.0), ql.Array([1.0, -7.5]))
option = ql.BasketOption(payoff, ql.EuropeanExercise(TODAY + 200))
qlext.attach(option, qlext.QuadratureSpreadEngine(power, gas, 0.8))

for name in ("NPV", "delta1", "delta2", "gamma1", "crossGamma", "vega1", "vega2", "correlationSensitivity", "theta"):
    print(f"{name:<24}{getattr(option, name)():>10.4f}")
print(f"A price of 5.00 implies a correlation of {qlext.implied_correlation(option, 5.0):.4f}\n")
print(qlext.cross_validate(option))
