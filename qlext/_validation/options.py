"""Chooses an option's routes by its engine's class. Nothing else is taken from the engine but its arguments."""

import dataclasses
import math
from typing import Any

import QuantLib as ql

from qlext._bridge.engine import PricingEngine, is_built_in
from qlext._engines.basket.engines import BachelierBasketEngine, QuadratureBasketEngine
from qlext._engines.basket.smile import SmileBasketEngine
from qlext._engines.built_in import arguments_of
from qlext._engines.single.quadrature import QuadratureEuropeanEngine
from qlext._engines.single.skew_digital import SkewDigitalEngine
from qlext._engines.spread.bjerksund_stensland import BjerksundStenslandSpreadEngine
from qlext._engines.spread.caldana_fusai import CaldanaFusaiSpreadEngine
from qlext._engines.spread.fourier import FourierSpreadEngine
from qlext._engines.spread.quadrature import QuadratureSpreadEngine
from qlext._engines.spread.smile import SmileSpreadEngine
from qlext._validation.basket import basket_routes, fixed_routes
from qlext._validation.contracts import fixed_and_observed
from qlext._validation.ignored_smile import has_real_smile
from qlext._validation.routes import Route
from qlext._validation.single import flat_vol_routes, skew_routes
from qlext._validation.smile_basket import smile_basket_routes
from qlext._validation.spread.legs import Bound, SpreadLegs
from qlext._validation.spread.model_routes import model_routes
from qlext._validation.spread.routes import lognormal_routes, smile_routes
from qlext._validation.trade import OptionTrade

_AT_THE_FORWARD = (  # these read one vol for each leg and date, unless they have a model
    QuadratureBasketEngine,
    BachelierBasketEngine,
    QuadratureSpreadEngine,
    BjerksundStenslandSpreadEngine,
    CaldanaFusaiSpreadEngine,
)


def _by_class(trade: OptionTrade, engine: Any, is_cash_settled: bool) -> list[Route]:
    arguments = arguments_of(engine)
    if isinstance(engine, QuadratureBasketEngine | BachelierBasketEngine):
        return basket_routes(trade, arguments, normal=isinstance(engine, BachelierBasketEngine))
    if isinstance(engine, SmileBasketEngine):
        return smile_basket_routes(trade, arguments)
    if is_cash_settled and trade.expiry <= ql.Settings.instance().evaluationDate:
        return fixed_routes(trade, arguments)
    if isinstance(engine, QuadratureEuropeanEngine):
        return flat_vol_routes(trade, arguments)
    if isinstance(engine, SkewDigitalEngine):
        return skew_routes(trade, arguments)
    if isinstance(engine, QuadratureSpreadEngine):
        return lognormal_routes(SpreadLegs(trade, arguments), bound=None)
    if isinstance(engine, BjerksundStenslandSpreadEngine):
        return lognormal_routes(SpreadLegs(trade, arguments), bound="standard")
    if isinstance(engine, CaldanaFusaiSpreadEngine):
        bound: Bound = "optimal" if arguments["optimize"] else "standard"
        routes = lognormal_routes if arguments["model"] is None else model_routes
        return routes(SpreadLegs(trade, arguments), bound=bound)
    if isinstance(engine, FourierSpreadEngine):
        return model_routes(SpreadLegs(trade, arguments), bound=None)
    if isinstance(engine, SmileSpreadEngine):
        return smile_routes(SpreadLegs(trade, arguments))
    return [Route("any", None, f"no route is written for {type(engine).__name__}")]


def _ignores_smile(trade: OptionTrade, engine: Any) -> bool:
    arguments = arguments_of(engine)
    reads_one_vol = isinstance(engine, _AT_THE_FORWARD) and arguments.get("model") is None
    return reads_one_vol and has_real_smile(trade, arguments, normal=isinstance(engine, BachelierBasketEngine))


def option_routes(trade: OptionTrade, engine: PricingEngine, is_cash_settled: bool) -> list[Route]:
    """``engine`` is a built-in one, or of a subclass of one, that takes this unexpired trade."""
    ignores_smile = _ignores_smile(trade, engine)

    def with_notes(route: Route) -> Route:
        shares = " and ".join(filter(None, (route.shares, trade.shares)))
        return dataclasses.replace(route, shares=shares, ignores_smile=ignores_smile)

    return list(map(with_notes, _by_class(trade, engine, is_cash_settled)))


def underlying_range(trade: OptionTrade, engine: Any) -> tuple[float, float]:
    """The size of the underlying's legs, and a level that their sum stays above under the engine's model."""
    if not is_built_in(engine):  # its prices are unknown, and may be negative
        return sum(map(abs, trade.weights)), -math.inf
    arguments = arguments_of(engine)
    fixed, to_come = fixed_and_observed(trade, arguments)
    level = abs(fixed) + sum(abs(sum(c.weights.values()) * c.process.stateVariable().value()) for c in to_come)
    section = arguments.get("smile")
    is_signed = section is not None and (section.volatilityType() == ql.Normal or section.shift() > 0.0)
    is_signed = is_signed or isinstance(engine, BachelierBasketEngine)
    has_positive_legs = not is_signed and min(trade.weights) >= 0.0 and fixed >= 0.0
    return level, 0.0 if has_positive_legs and to_come and level > 0.0 else -math.inf
