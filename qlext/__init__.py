"""Pricing engines, written in Python, that attach to ordinary QuantLib instruments."""

from qlext import formulas, models
from qlext._analysis.hedges.kit import Position
from qlext._analysis.implied import implied_correlation
from qlext._analysis.replicate import Replication, replicate
from qlext._books.book import Book, Failure
from qlext._bridge.engine import PricingEngine
from qlext._bridge.instrument import AttachedInstrument, attach
from qlext._bridge.native import as_native, install, uninstall
from qlext._bridge.terms import OptionTerms
from qlext._engines.basket.engines import BachelierBasketEngine, QuadratureBasketEngine
from qlext._engines.basket.smile import SmileBasketEngine
from qlext._engines.rates.digital_cap import DigitalCapFloorEngine
from qlext._engines.rates.linear_tsr import LinearTsrEngine
from qlext._engines.single.quadrature import QuadratureEuropeanEngine
from qlext._engines.single.skew_digital import SkewDigitalEngine
from qlext._engines.spread.bjerksund_stensland import BjerksundStenslandSpreadEngine
from qlext._engines.spread.caldana_fusai import CaldanaFusaiSpreadEngine
from qlext._engines.spread.fourier import FourierSpreadEngine
from qlext._engines.spread.quadrature import QuadratureSpreadEngine
from qlext._engines.spread.smile import SmileSpreadEngine
from qlext._errors import ArbitrageWarning, NotProvidedError, PricingError, RefusedError, SmileWarning
from qlext._instruments.cash_settled import CashSettledOption, PriceLeg
from qlext._instruments.digital_cap_floor import DigitalCapFloor
from qlext._instruments.range_accrual import RangeAccrual
from qlext._validation.cross_validate import cross_validate
from qlext._validation.report import Report, Row
from qlext.formulas._arrays import set_threads
from qlext.formulas._rules import GaussLegendre, Midpoint

__version__ = "0.4.0"

__all__ = [
    "ArbitrageWarning",
    "AttachedInstrument",
    "BachelierBasketEngine",
    "BjerksundStenslandSpreadEngine",
    "Book",
    "CaldanaFusaiSpreadEngine",
    "CashSettledOption",
    "DigitalCapFloor",
    "DigitalCapFloorEngine",
    "Failure",
    "FourierSpreadEngine",
    "GaussLegendre",
    "LinearTsrEngine",
    "Midpoint",
    "NotProvidedError",
    "OptionTerms",
    "Position",
    "PriceLeg",
    "PricingEngine",
    "PricingError",
    "QuadratureBasketEngine",
    "QuadratureEuropeanEngine",
    "QuadratureSpreadEngine",
    "RangeAccrual",
    "RefusedError",
    "Replication",
    "Report",
    "Row",
    "SkewDigitalEngine",
    "SmileBasketEngine",
    "SmileSpreadEngine",
    "SmileWarning",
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
