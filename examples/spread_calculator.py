"""Prints the Caldana-Fusai lower bound on a spread call beside the exact price."""

import argparse
import math

from market import process, spread_call

import qlext

POSITIVE = "positive", lambda x: x > 0.0
NOT_NEGATIVE = "0 or more", lambda x: x >= 0.0
ANY = "finite", lambda x: True
OPTIONS = (
    ("spot1", 100.0, POSITIVE, "the long asset's price"),
    ("spot2", 96.0, POSITIVE, "the short asset's price"),
    ("yield1", 0.05, ANY, "the long asset's continuous dividend yield"),
    ("yield2", 0.05, ANY, "the short asset's"),
    ("vol1", 0.2, NOT_NEGATIVE, "the long asset's vol, as a decimal"),
    ("vol2", 0.1, NOT_NEGATIVE, "the short asset's"),
    ("correlation", 0.5, ("from -1 to 1", lambda x: abs(x) <= 1.0), "from -1 to 1"),
    ("strike", 4.0, ANY, "of either sign"),
    ("maturity", 1.0, POSITIVE, "in years"),
    ("rate", 0.1, ANY, "the continuous risk-free rate"),
    ("damping", None, POSITIVE, "of the Fourier integral; chosen for you if left out"),
)

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
for name, default, _, meaning in OPTIONS:
    parser.add_argument(f"--{name}", type=float, default=default, help=meaning)
given = parser.parse_args()
typed = vars(given)
for name, _, (wanted, holds), _ in OPTIONS:
    if typed[name] is not None and not (math.isfinite(typed[name]) and holds(typed[name])):
        parser.error(f"--{name} is {typed[name]:.15g}; it must be {wanted}")
for names, power, limit in ((("vol1", "vol2"), 0.5, 25.0), (("rate", "yield1", "yield2"), 1.0, 100.0)):
    for name in names:
        if abs(typed[name]) > (most := limit / given.maturity**power):
            parser.error(
                f"--{name} is {typed[name]:.15g}; with --maturity {given.maturity:.15g} its size must be at most "
                f"{most:.4g}. It is a decimal, so 20% is 0.2"
            )

# QuantLib's dates are whole days, so any maturity is priced as one year with rates and variances scaled to match.
years = given.maturity
try:
    first, second = [
        process(spot, vol * math.sqrt(years), given.rate * years, dividend * years)
        for spot, vol, dividend in ((given.spot1, given.vol1, given.yield1), (given.spot2, given.vol2, given.yield2))
    ]
    engines = (
        qlext.CaldanaFusaiSpreadEngine(first, second, given.correlation, damping=given.damping),
        qlext.QuadratureSpreadEngine(first, second, given.correlation),
    )
    bound, exact = (qlext.attach(spread_call(given.strike), engine).NPV() for engine in engines)
except ValueError as error:
    if str(error).startswith("damping is"):
        parser.error(f"--damping is {given.damping:.15g}, which spoils the price; leave it out for a good one")
    changed = (f"--{name} {typed[name]:.15g}" for name, default, _, _ in OPTIONS if typed[name] != default)
    parser.error(f"{' '.join(changed)} can't be priced; try less extreme values")
print(f"lower bound  {bound:.6f}\nexact price  {exact:.6f}\ngap          {exact - bound:.1e}")
