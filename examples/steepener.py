"""A note that pays 6% for each day on which the 10-year swap rate is at least 0.5% above the 2-year."""

import QuantLib as ql
from market import DAYS, TODAY

import qlext

calendar = ql.TARGET()
zeros = ql.ZeroCurve([TODAY, TODAY + 3650, TODAY + 14600], [0.022, 0.027, 0.029], DAYS)
rates = ql.YieldTermStructureHandle(zeros)
ten, two = (ql.EuriborSwapIsdaFixA(ql.Period(years, ql.Years), rates) for years in (10, 2))

# Normal vols: an at-the-money matrix, and a cube that adds a smile to it.
expiries, tenors = [ql.Period("1M"), ql.Period("5Y")], [ql.Period("2Y"), ql.Period("10Y")]
levels = ql.Matrix([[0.0085, 0.0078], [0.0088, 0.0080]])
matrix = ql.SwaptionVolatilityMatrix(calendar, ql.Following, expiries, tenors, levels, DAYS, True, ql.Normal)
offsets = [-0.04, -0.02, -0.01, 0.0, 0.01, 0.02, 0.04]
smiles = [[ql.QuoteHandle(ql.SimpleQuote(skew * x + 0.9 * x * x)) for x in offsets] for skew in (0.05, 0.01) * 2]
at_the_money = ql.SwaptionVolatilityStructureHandle(matrix)
cube = ql.InterpolatedSwaptionVolatilityCube(at_the_money, expiries, tenors, offsets, smiles, ten, two, False)

start = calendar.advance(TODAY, 2, ql.Months)
dates = ql.MakeSchedule(start, start + ql.Period("1Y"), ql.Period("3M"), calendar=calendar)
leg = ql.FixedRateLeg(dates, ql.Actual360(), [1_000_000.0], [0.06])
note = qlext.RangeAccrual(leg, ql.SwapSpreadIndex("10y-2y", ten, two), lower=0.005, cutoff_days=5)

for name, volatility in (("with the smiles", cube), ("at-the-money vols", matrix)):
    note.setPricingEngine(qlext.LinearTsrEngine(rates, volatility, 0.01, correlation=0.85, on_arbitrage="clip"))
    shares = " ".join(f"{row['expected_share']:.3f}" for row in note.additionalResults()["coupons"])
    per_point = note.correlationSensitivity() / 100
    print(f"{name:17}  NPV {note.NPV():7,.0f}  shares {shares}  per point of correlation {per_point:,.0f}")
