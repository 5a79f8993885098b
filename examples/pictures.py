"""Draws the manual's two pictures into a folder (by default, the current one). Needs the `plot` extra."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import QuantLib as ql
from market import DAYS, TODAY, process, spread_call

import qlext


def digital_across_strikes(axes):
    pillars, vols = [70.0, 85.0, 100.0, 115.0, 130.0], [0.32, 0.255, 0.205, 0.18, 0.175]
    matrix = ql.Matrix([[vol, vol] for vol in vols])
    stock = process(
        100.0, ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), [TODAY + 365, TODAY + 730], pillars, matrix, DAYS)
    )

    def prices(engine, strikes):
        payoffs = (ql.CashOrNothingPayoff(ql.Option.Call, float(strike), 1.0) for strike in strikes)
        return [qlext.attach(ql.VanillaOption(p, ql.EuropeanExercise(TODAY + 365)), engine).NPV() for p in payoffs]

    strikes = np.arange(70.25, 130.0, 0.5)
    axes.plot(
        strikes,
        prices(qlext.QuadratureEuropeanEngine(stock), strikes),
        "--",
        color="gray",
        label="flat: vol at the strike",
    )
    for number, between in enumerate(np.split(strikes, 4)):
        axes.plot(
            between,
            prices(qlext.SkewDigitalEngine(stock), between),
            "k",
            label=None if number else "with the smile's slope",
        )
    for slope, marker in (("backward", "<"), ("central", "o"), ("forward", ">")):
        axes.plot(
            pillars[1:-1],
            prices(qlext.SkewDigitalEngine(stock, slope=slope), pillars[1:-1]),
            marker,
            label=f"{slope} slope, at a quoted strike",
        )
    axes.set(title="A one-year digital call on a skewed surface", xlabel="strike", ylabel="value")
    axes.legend()


def errors_near_full_correlation(axes):
    first, second, gaps = process(100.0, 0.3), process(80.0, 0.4), np.geomspace(0.5, 1e-6, 40)
    legs = [first, ql.BlackScholesProcess(second.stateVariable(), first.riskFreeRate(), second.blackVolatility())]

    def native(engine, rho):
        return engine(legs, ql.Matrix([[1.0, rho], [rho, 1.0]])) if "Basket" in engine.__name__ else engine(*legs, rho)

    def price(engine):
        option = spread_call(20.0)
        option.setPricingEngine(engine)
        return option.NPV()

    # An independent reference: the published scheme, with enough nodes for these correlations. Its own
    # rounding, near 1e-11, is the floor of the picture.
    fine = qlext.GaussLegendre(20_000, 8.5)
    exact = np.array([price(qlext.QuadratureSpreadEngine(*legs, 1.0 - gap, rule=fine)) for gap in gaps])
    for name in (
        "Kirk",
        "BjerksundStenslandSpread",
        "OperatorSplittingSpread",
        "DengLiZhouBasket",
        "GaussianCopulaSpread",
        "ChoiBasket",
        "PearsonSpread",
    ):
        if engine := getattr(ql, f"{name}Engine", None):
            found = [price(native(engine, 1.0 - gap)) for gap in gaps]
            axes.loglog(gaps, abs(found - exact) + 1e-15, label=f"ql.{name}Engine")
    ours = [price(qlext.QuadratureSpreadEngine(*legs, 1.0 - gap)) for gap in gaps]
    axes.loglog(gaps, abs(ours - exact) + 1e-15, "k", linewidth=2.5, label="qlext.QuadratureSpreadEngine")
    axes.set(title="Error in a spread call as correlation nears 1", xlabel="1 - correlation", ylabel="absolute error")
    axes.invert_xaxis()
    axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1.0, 0.5))


qlext.install()
for draw in (digital_across_strikes, errors_near_full_correlation):
    figure, axes = plt.subplots(figsize=(8.5, 4.2), layout="constrained")
    draw(axes)
    axes.grid(alpha=0.3)
    path = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / f"{draw.__name__.replace('_', '-')}.png"
    figure.savefig(path, dpi=100)
    print(path)
