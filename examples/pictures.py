"""Draws the manual's two pictures into a folder (by default, the current one). Needs the `plot` extra."""

import csv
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


NATIVES = {
    "PearsonSpreadEngine": "tab:blue",
    "ChoiBasketEngine": "tab:orange",
    "GaussianCopulaSpreadEngine": "tab:green",
    "DengLiZhouBasketEngine": "tab:red",
    "BjerksundStenslandSpreadEngine": "tab:purple",
    "OperatorSplittingSpreadEngine": "tab:brown",
    "KirkEngine": "tab:gray",
}


def error_on(row, kind):
    """Relative to F1 + F2 + |K|. It is infinite where the engine refuses the trade."""
    first, second = (process(row[f"forward{leg}"], row[f"std_dev{leg}"], rate=0.0) for leg in (1, 2))
    legs = [first, ql.BlackScholesProcess(second.stateVariable(), first.riskFreeRate(), second.blackVolatility())]
    option, rho = spread_call(row["strike"]), row["correlation"]
    try:
        arguments = (legs, ql.Matrix([[1.0, rho], [rho, 1.0]])) if "Basket" in kind.__name__ else (*legs, rho)
        # Choi's default fineness, with a limit on its nodes. Without one, some of these rows exhaust the memory.
        option.setPricingEngine(kind(*arguments, *((10.0, 150) if "Choi" in kind.__name__ else ())))
        return abs(option.NPV() - row["call"]) / (row["forward1"] + row["forward2"] + abs(row["strike"]))
    except RuntimeError:
        return np.inf


def share_within_tolerance(axes):
    with open(Path(__file__).parent.parent / "tests/data/lognormal_spread.csv") as file:
        hard = [row for row in csv.DictReader(file) if row.pop("set") == "hard"]
    rows, tolerances = [{key: float(text) for key, text in row.items()} for row in hard], np.geomspace(1e-2, 1e-14, 121)

    def plot(kind, **style):
        errors = np.array([error_on(row, kind) for row in rows])
        axes.semilogx(tolerances, 100.0 * (errors <= tolerances[:, None]).mean(axis=1), **style)

    plot(qlext.QuadratureSpreadEngine, color="k", linewidth=2.5, label="qlext.QuadratureSpreadEngine", zorder=3)
    for name, color in NATIVES.items():
        if hasattr(ql, name):
            plot(getattr(ql, name), color=color, label=f"ql.{name}")
    axes.set(
        title=f"{len(rows)} hard spread calls, with correlation out to ±1",
        xlabel="tolerance, relative to F1 + F2 + |K|",
        ylabel="priced within the tolerance (%)",
        xlim=(tolerances[0], tolerances[-1]),
        ylim=(0.0, 103.0),
    )
    axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1.0, 0.5))


qlext.install()
for draw in (digital_across_strikes, share_within_tolerance):
    figure, axes = plt.subplots(figsize=(8.5, 4.2), layout="constrained")
    draw(axes)
    axes.grid(alpha=0.3)
    path = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / f"{draw.__name__.replace('_', '-')}.png"
    figure.savefig(path, dpi=100)
    print(path)
