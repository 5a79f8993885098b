"""An engine of your own: Kirk's approximation, checked against QuantLib's exact routes."""

import math

import QuantLib as ql
from market import process, spread_call

import qlext


class Kirk(qlext.PricingEngine):
    instrument_type = ql.BasketOption

    def __init__(self, first, second, correlation):
        self.legs, self.correlation = (first, second), correlation  # QuantLib attributes are observed

    def calculate(self, terms):
        date = terms.expiry
        f1, f2 = (p.x0() * p.dividendYield().discount(date) / p.riskFreeRate().discount(date) for p in self.legs)
        v1, v2 = (p.blackVolatility().blackVariance(date, f) for p, f in zip(self.legs, (f1, f2), strict=True))
        share = f2 / (f2 + terms.strike)
        variance = v1 + share**2 * v2 - 2.0 * self.correlation.value() * share * math.sqrt(v1 * v2)
        discount = self.legs[0].riskFreeRate().discount(date)
        return ql.blackFormula(terms.option_type, f2 + terms.strike, f1, math.sqrt(variance), discount)


market = process(100.0, 0.3), process(80.0, 0.4), ql.SimpleQuote(0.5)
option = qlext.attach(spread_call(30.0), Kirk(*market))
print(f"correlation 0.5: {option.NPV():.6f}")
market[2].setValue(0.9)
print(f"correlation 0.9: {option.NPV():.6f}\n")
print(qlext.cross_validate(option, like=qlext.QuadratureSpreadEngine(*market)))  # Kirk is only an approximation
