"""An existing QuantLib script gains an exact digital spread from install() and one changed line."""

import QuantLib as ql
from market import TODAY, process

import qlext

qlext.install()

spot = ql.SimpleQuote(146.0)
first, second = process(spot, 0.25, 0.05), process(116.0, 0.25, 0.05)
payoff = ql.SpreadBasketPayoff(ql.CashOrNothingPayoff(ql.Option.Call, 40.0, 1.0))
option = ql.BasketOption(payoff, ql.EuropeanExercise(TODAY + 365))

# The changed line. The native choice here is the grid, ql.Fd2dBlackScholesVanillaEngine, with these arguments.
option.setPricingEngine(qlext.QuadratureSpreadEngine(first, second, 0.55))

position = ql.CompositeInstrument()
position.add(option, 1_000_000)
for level in (146.0, 150.0):
    spot.setValue(level)
    print(f"spot {level}: option {option.NPV():.6f}, position {position.NPV():,.0f}")
