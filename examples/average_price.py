"""A call on the monthly average of Brent less WTI, half way through its month, with its risk by leg."""

import QuantLib as ql

import qlext

today = ql.Settings.instance().evaluationDate = ql.Date(15, 6, 2026)
calendar, days = ql.UnitedStates(ql.UnitedStates.NYSE), ql.Actual365Fixed()
rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.04, days))


def future(price, vol):
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, calendar, vol, days))
    return ql.BlackProcess(ql.QuoteHandle(ql.SimpleQuote(price)), rates, surface)


month = calendar.businessDayList(ql.Date(1, 6, 2026), ql.Date(30, 6, 2026))
past = [date for date in month if date < today]
brent = qlext.PriceLeg(month, fixings={date: 74.2 + 0.1 * i for i, date in enumerate(past)})
wti = qlext.PriceLeg(month, weight=-1.0, fixings={date: 70.4 + 0.07 * i for i, date in enumerate(past)})

payoff = ql.PlainVanillaPayoff(ql.Option.Call, 4.0)
option = qlext.CashSettledOption(payoff, [brent, wti], payment_date=calendar.advance(month[-1], 5, ql.Days))
option.setPricingEngine(qlext.QuadratureBasketEngine([future(75.1, 0.31), future(71.0, 0.33)], 0.96))

results = option.additionalResults()
print(f"{len(past)} of {len(month)} fixings known; the average's forward is {results['forward']:.3f}")
print(f"NPV {option.NPV():.5f} a barrel, to within {option.errorEstimate():.0e}")
print("        delta   gamma    vega")
for leg, name in enumerate(("Brent", "WTI")):
    print(f"{name:5} {option.deltas()[leg]:7.4f} {option.gammas()[leg, leg]:7.4f} {option.vegas()[leg]:7.4f}")
print(f"per point of correlation {option.correlationSensitivity() / 100:.5f}; per day {option.theta() / 365:.5f}")
