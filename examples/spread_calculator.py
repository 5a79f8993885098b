"""Prints the Caldana-Fusai lower bound on a spread call beside the exact price."""

import argparse
import math

from market import process, spread_call

import qlext

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
for name, default, meaning in (
    ("spot1", 100.0, "the long asset's price"),
    ("spot2", 96.0, "the short asset's price"),
    ("yield1", 0.05, "its continuous dividend yield"),
    ("yield2", 0.05, "likewise"),
    ("vol1", 0.2, "its vol, as a decimal"),
    ("vol2", 0.1, "likewise"),
    ("correlation", 0.5, "from -1 to 1"),
    ("strike", 4.0, "of either sign"),
    ("maturity", 1.0, "in years"),
    ("rate", 0.1, "the continuous risk-free rate"),
    ("damping", None, "of the Fourier integral; chosen for you if left out"),
):
    parser.add_argument(f"--{name}", type=float, default=default, help=meaning)
given = parser.parse_args()
if not 0.0 < given.maturity < math.inf:
    parser.error(f"--maturity is {given.maturity}; it must be positive")

# QuantLib's dates are whole days, so any maturity is priced as one year with rates and variances scaled to match.
years = given.maturity
try:
    legs = [
        process(spot, vol * math.sqrt(years), given.rate * years, dividend * years)
        for spot, vol, dividend in ((given.spot1, given.vol1, given.yield1), (given.spot2, given.vol2, given.yield2))
    ]
    engines = (
        qlext.CaldanaFusaiSpreadEngine(*legs, given.correlation, damping=given.damping),
        qlext.QuadratureSpreadEngine(*legs, given.correlation),
    )
    bound, exact = (qlext.attach(spread_call(given.strike), engine).NPV() for engine in engines)
except ValueError as error:
    parser.error(str(error))
print(f"lower bound  {bound:.6f}\nexact price  {exact:.6f}\ngap          {exact - bound:.1e}")
