"""A book's value, its risk, its losses under scenarios, and its delta ladder to swap quotes."""

import numpy as np
import QuantLib as ql
from market import DAYS, TODAY, process, spread_call

import qlext

swaps = {tenor: ql.SimpleQuote(rate) for tenor, rate in {"3M": 0.041, "6M": 0.040, "1Y": 0.039, "2Y": 0.038}.items()}
helpers = [ql.OISRateHelper(2, ql.Period(tenor), ql.QuoteHandle(quote), ql.Sofr()) for tenor, quote in swaps.items()]
sofr = ql.PiecewiseLogLinearDiscount(TODAY, helpers, DAYS)

brent, wti = process(75.0, 0.30), process(71.0, 0.32)
engine = qlext.QuadratureSpreadEngine(brent, wti, 0.985, discount_curve=sofr)
tickets = [(strike, months) for strike in range(10) for months in range(1, 13)]
book = qlext.Book(
    [qlext.attach(spread_call(strike, 30 * months), engine) for strike, months in tickets],
    quantities=[1000 if strike < 5 else -1000 for strike, _ in tickets],
    ids=[f"{months}M at {strike}" for strike, months in tickets],
)

value, risk = book.values().sum(), book.risk()  # pandas.DataFrame(risk) makes a table
print(f"{len(book)} trades worth {value:,.0f}; deltas {risk['delta1'].sum():,.0f} and {risk['delta2'].sum():,.0f}")

random = np.random.default_rng(1)
common, own = random.normal(0.0, 0.02, 250), random.normal(0.0, 0.005, 250)
totals = book.scenario_totals(
    spot={brent: common + own, wti: common - own},
    vol=random.normal(0.0, 0.01, 250),
    correlation=random.uniform(-0.02, 0.02, 250),
    clip=True,  # a correlation stops at 1
)
print(f"1% worst loss over {len(totals)} scenarios: {value - np.quantile(totals, 0.01):,.0f}")

for tenor, per_unit in zip(swaps, book.sensitivities(swaps.values()).sum(axis=1), strict=True):
    print(f"{tenor} swap: {1e-4 * per_unit:.2f} per basis point")
