"""A call on a quarter's average of Brent less WTI, on futures curves with smiles, and its delta by contract.

The quarter has begun. Each day's fixing is the price of the front future, so the option rolls along both curves.
"""

import collections
import math

import QuantLib as ql

import qlext

today = ql.Settings.instance().evaluationDate = ql.Date(15, 6, 2026)
calendar, days = ql.UnitedStates(ql.UnitedStates.NYSE), ql.Actual365Fixed()
rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.04, days))


def future(price, vol):
    """A made-up smile, which is highest for low strikes."""
    moneyness = [step / 20 for step in range(-16, 17)]
    strikes = [price * math.exp(x) for x in moneyness]
    vols = ql.Matrix([[vol - 0.10 * x + 0.25 * (math.hypot(x, 0.25) - 0.25)] * 2 for x in moneyness])
    surface = ql.BlackVarianceSurface(today, calendar, [today + 30, today + 365], strikes, vols, days)
    surface.setInterpolation("bicubic")
    return ql.BlackProcess(ql.QuoteHandle(ql.SimpleQuote(price)), rates, ql.BlackVolTermStructureHandle(surface))


# Each key is the last date on which that contract is observed.
curves = {
    "Brent": {
        ql.Date(30, 6, 2026): future(75.1, 0.33),
        ql.Date(31, 7, 2026): future(74.6, 0.32),
        ql.Date(31, 8, 2026): future(74.2, 0.31),
    },
    "WTI": {
        ql.Date(22, 6, 2026): future(71.2, 0.36),
        ql.Date(21, 7, 2026): future(70.8, 0.35),
        ql.Date(20, 8, 2026): future(70.3, 0.34),
        ql.Date(22, 9, 2026): future(69.9, 0.33),
    },
}

quarter = calendar.businessDayList(ql.Date(1, 6, 2026), ql.Date(31, 8, 2026))
past = [date for date in quarter if date < today]
brent = qlext.PriceLeg(quarter, fixings={date: 74.2 + 0.1 * i for i, date in enumerate(past)})
wti = qlext.PriceLeg(quarter, weight=-1.0, fixings={date: 70.4 + 0.07 * i for i, date in enumerate(past)})

payoff = ql.PlainVanillaPayoff(ql.Option.Call, 4.5)
option = qlext.CashSettledOption(payoff, [brent, wti], payment_date=calendar.advance(quarter[-1], 5, ql.Days))
option.setPricingEngine(qlext.SmileBasketEngine(list(curves.values()), 0.95, contract_decay=0.1))

results = option.additionalResults()
print(f"{len(past)} of {len(quarter)} fixings known; the average's forward is {results['forward']:.3f}")
print(f"NPV {option.NPV():.4f} a barrel; per point of correlation {option.correlationSensitivity() / 100:.4f}")

by_contract = collections.defaultdict(list)
for row in results["fixings"]:
    by_contract[row["leg"], row["contract"].ISO()].append(row)
print("contract          fixings    delta     vega")
for (leg, key), rows in by_contract.items():
    delta, vega = (sum(row[greek] for row in rows) for greek in ("delta", "vega"))
    print(f"{list(curves)[leg]:5} {key} {len(rows):8} {delta:8.4f} {vega:8.4f}")
for leg, name in enumerate(curves):
    print(f"{name:5} in all {option.deltas()[leg]:21.4f} {option.vegas()[leg]:8.4f}")
