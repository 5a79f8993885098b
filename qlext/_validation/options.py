"""The routes for an option."""

from typing import Any

import numpy as np

from qlext._engines.basket.pricer import BasketPricer
from qlext._engines.single.european import EuropeanPricer
from qlext._engines.single.skew_digital import SkewPricer
from qlext._engines.spread.lognormal import LognormalPricer
from qlext._engines.spread.model import ModelPricer
from qlext._validation.basket import basket_routes
from qlext._validation.routes import CLIPPED, Route
from qlext._validation.single import analytic_route, spread_route
from qlext._validation.spread.model_routes import model_routes
from qlext._validation.spread.routes import lognormal_routes
from qlext.formulas._fourier.exponent import snapshot


def option_routes(pricer: Any, terms: Any) -> list[Route]:
    if isinstance(pricer, BasketPricer):
        return basket_routes(pricer.assets, pricer.correlation, pricer.discounting, pricer.normal, terms)
    if isinstance(pricer, SkewPricer):
        record = pricer.record(terms)
        doubt = CLIPPED if pricer.setting == "clip" and record.option().is_arbitrage else ""
        spread = spread_route(pricer, terms, record, pricer._rule.step, pricer._rule.slope, doubt)
        return [analytic_route(pricer, terms, record), *spread]
    if isinstance(pricer, EuropeanPricer):
        record = pricer.record(terms, risk=True)
        doubt = (
            "it includes the smile's slope, which this engine leaves out"
            if record.risk and record.risk.vol_per_strike
            else ""
        )
        return [analytic_route(pricer, terms, record), *spread_route(pricer, terms, record, None, "central", doubt)]
    if isinstance(pricer, LognormalPricer):
        return lognormal_routes(pricer, terms, bound=pricer._method.bound)
    if isinstance(pricer, ModelPricer):
        return model_routes(pricer, terms, snapshot(pricer._model), pricer._inversion.bound)
    legs = pricer.record(terms).legs
    skewed = any(np.ptp(leg.smile.std_dev) > 1e-10 for leg in legs)
    return lognormal_routes(pricer, terms, smiles=(skewed, any(leg.was_repaired for leg in legs)))
