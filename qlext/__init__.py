"""Pricing engines, written in Python, that attach to ordinary QuantLib instruments."""

from qlext import formulas, models
from qlext._books.book import Book
from qlext._bridge.attached import attach
from qlext._bridge.engine import PricingEngine
from qlext._bridge.native import as_native, install, uninstall
from qlext._bridge.terms import OptionTerms
from qlext._engines.digital_cap import DigitalCapFloorEngine
from qlext._engines.european import QuadratureEuropeanEngine, SkewDigitalEngine
from qlext._engines.fourier import CaldanaFusaiSpreadEngine, FourierSpreadEngine
from qlext._engines.implied import implied_correlation
from qlext._engines.lognormal import BjerksundStenslandSpreadEngine, QuadratureSpreadEngine
from qlext._engines.replicate import replicate
from qlext._engines.smile_spread import SmileSpreadEngine
from qlext._errors import ArbitrageWarning
from qlext._instruments.digital_cap_floor import DigitalCapFloor
from qlext._validation.cross_validate import cross_validate
from qlext.formulas._arrays import set_threads
from qlext.formulas._rules import GaussLegendre, Midpoint

__all__ = [
    "ArbitrageWarning",
    "BjerksundStenslandSpreadEngine",
    "Book",
    "CaldanaFusaiSpreadEngine",
    "DigitalCapFloor",
    "DigitalCapFloorEngine",
    "FourierSpreadEngine",
    "GaussLegendre",
    "Midpoint",
    "OptionTerms",
    "PricingEngine",
    "QuadratureEuropeanEngine",
    "QuadratureSpreadEngine",
    "SkewDigitalEngine",
    "SmileSpreadEngine",
    "as_native",
    "attach",
    "cross_validate",
    "formulas",
    "implied_correlation",
    "install",
    "models",
    "replicate",
    "set_threads",
    "uninstall",
]
