"""The four core methods on ordinary QuantLib objects, each beside a reference value and where that comes from."""

import QuantLib as ql

import qlext

today = ql.Settings.instance().evaluationDate = ql.Date(15, 6, 2026)
days, call, one_year = ql.Actual365Fixed(), ql.Option.Call, ql.EuropeanExercise(today + 365)


def process(spot, vol, rate, dividend=0.0):
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, dividend, days)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, days)),
    )


def show(method, option, engine, reference):
    print(f"{method:<32}{qlext.attach(option, engine).NPV():>10.6f}  {reference}")


print(f"{'Method':<32}{'qlext':>10}  Reference")
show(
    "Digital spread by quadrature",
    ql.BasketOption(ql.SpreadBasketPayoff(ql.CashOrNothingPayoff(call, 40.0, 1.0)), one_year),
    qlext.QuadratureSpreadEngine(process(146.0, 0.25, 0.05), process(116.0, 0.25, 0.05), 0.55),
    "0.3588 (published by van den Berg)",
)

digital = ql.VanillaOption(ql.CashOrNothingPayoff(call, 1550.0, 1.0), one_year)
exact = qlext.QuadratureEuropeanEngine(process(1418.19, 0.1723, 0.0566))
show("Single-asset quadrature", digital, exact, "0.370665 (our own, by the Black-Scholes formula)")
# The textbook's rectangles use a deviation of 1.2504047, a slip for 0.1723, around a log-mean of 7.298893.
slipped = process(1418.19, 1.2504047, 0.0566, -0.5 * (1.2504047**2 - 0.1723**2))
rectangles = qlext.QuadratureEuropeanEngine(slipped, rule=qlext.Midpoint(lower=1550.0, step=1500.0, points=11))
show("  with the textbook's slip", digital, rectangles, "0.425493 (printed in the textbook)")

show(
    "Caldana-Fusai Fourier bound",
    ql.BasketOption(ql.SpreadBasketPayoff(ql.PlainVanillaPayoff(call, 4.0)), one_year),
    qlext.CaldanaFusaiSpreadEngine(process(100.0, 0.2, 0.1, 0.05), process(96.0, 0.1, 0.1, 0.05), 0.5),
    "6.653058 (our own, by the Bjerksund-Stensland formula)",
)

smile = ql.LinearInterpolatedSmileSection(1.0, [50.0, 150.0], [0.25, 0.15], 100.0)
show(
    "Skew-adjusted digital",
    ql.VanillaOption(ql.CashOrNothingPayoff(call, 100.0, 1.0), one_year),
    qlext.SkewDigitalEngine(process(100.0, 0.2, 0.0), smile=smile),
    "0.499867 (our own worked value; 0.460172 without the skew)",
)
