"""From cap quotes to a stripped surface, a digital cap's price, and its hedge."""

import collections

import QuantLib as ql
from market import DAYS, TODAY

import qlext

calendar = ql.TARGET()
curve = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.025, DAYS))
index = ql.Euribor6M(curve)

strikes = [0.01, 0.02, 0.03, 0.04, 0.05]
quotes = {  # normal vols, in basis points
    "1Y": [62, 60, 66, 75, 85],
    "2Y": [68, 67, 73, 81, 90],
    "3Y": [72, 72, 77, 85, 93],
    "6Y": [74, 75, 80, 87, 95],
}
vols = ql.Matrix([[1e-4 * vol for vol in row] for row in quotes.values()])
caps = ql.CapFloorTermVolSurface(0, calendar, ql.Following, [ql.Period(tenor) for tenor in quotes], strikes, vols, DAYS)
surface = ql.StrippedOptionletAdapter(ql.OptionletStripper1(caps, index, discount=curve, type=ql.Normal))

start = calendar.advance(TODAY, ql.Period("7M"))
dates = ql.MakeSchedule(start, start + ql.Period("4Y"), ql.Period("6M"), calendar=calendar)
pays_one_percent = ql.CashOrNothingPayoff(ql.Option.Call, 0.0325, 0.01)
cap = qlext.DigitalCapFloor(ql.IborLeg([10_000_000.0], dates, index), pays_one_percent)
cap.setPricingEngine(qlext.DigitalCapFloorEngine(curve, surface))

print(f"{'fixing':<12}{'forward':>9}{'vol, bp':>9}{'flat':>9}{'skew':>9}{'value':>9}")
for row in cap.additionalResults()["coupons"]:
    amounts = "".join(f"{row[name]:>9,.0f}" for name in ("flat_value", "skew_term", "value"))
    print(f"{row['fixing_date'].ISO():<12}{row['forward']:>9.3%}{1e4 * row['volatility']:>9.1f}{amounts}")
print(f"NPV {cap.NPV():,.0f}; per basis point, delta {1e-4 * cap.delta():,.0f} and vega {1e-4 * cap.vega():,.0f}")

for side in ("sub", "central", "super"):
    hedge = qlext.replicate(cap, step=0.001, side=side)
    held = collections.Counter(type(position.instrument).__name__ for position in hedge.positions)
    print(f"{side:<8}hedge, 10 bp wide: {hedge.NPV():,.0f} in {dict(held)}")
