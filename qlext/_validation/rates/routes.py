"""The routes for a `DigitalCapFloor` or a `RangeAccrual`."""

import functools
from collections.abc import Callable

import QuantLib as ql

from qlext._engines.built_in import arguments_of
from qlext._engines.rates.digital_cap import DigitalCapFloorEngine
from qlext._engines.rates.linear_tsr import LinearTsrEngine
from qlext._instruments.own import given_to
from qlext._validation.rates.market import CapletMarket, RateMarket, SwaptionMarket, Valuation
from qlext._validation.rates.native_caps import takes_every_coupon, value_by_caps
from qlext._validation.rates.native_cms import spread_pricer_doubt, tsr_doubt, tsr_prices, value_by_spread_pricer
from qlext._validation.rates.repairs import repair_allowance
from qlext._validation.rates.simulated_spread import MANY_FIXINGS, simulated_spread
from qlext._validation.rates.tight_spreads import formula_prices, is_clipped, value_by_spreads
from qlext._validation.rates.trade import read_cap, read_range_accrual
from qlext._validation.routes import CLIPPED, Route


def _allowing_repairs(
    market: RateMarket, valuation: Valuation, price: Callable[[], tuple[float, float]]
) -> Callable[[], tuple[float, float]]:
    def widened() -> tuple[float, float]:
        value, tolerance = price()
        return value, tolerance + repair_allowance(market, valuation)

    return widened


def _formula_route(market: RateMarket, valuation: Valuation, doubt: str) -> Route:
    price = functools.partial(value_by_spreads, market, valuation, formula_prices)
    return Route(
        "tight spreads of tilted Black formulas", _allowing_repairs(market, valuation, price), doubt, is_own=True
    )


def _caplet_routes(market: CapletMarket, valuation: Valuation) -> list[Route]:
    doubt = CLIPPED if is_clipped(market, valuation) else ""
    if market.changes_measure:
        return [_formula_route(market, valuation, doubt)]
    name = "tight spread of caps"
    if takes_every_coupon(valuation):
        price = functools.partial(value_by_caps, market, valuation)
        return [Route(name, _allowing_repairs(market, valuation, price), doubt)]
    native = Route(name, None, "QuantLib's cap engines need a positive gearing and nominal")
    return [native, _formula_route(market, valuation, doubt)]


def _swap_rate_routes(market: SwaptionMarket, valuation: Valuation) -> list[Route]:
    clipped = CLIPPED if is_clipped(market, valuation) else ""
    price = functools.partial(value_by_spreads, market, valuation, functools.partial(tsr_prices, market))
    doubt = clipped or tsr_doubt(market, valuation)
    native = Route("linear TSR (tight spreads)", _allowing_repairs(market, valuation, price), doubt)
    return [native, _formula_route(market, valuation, clipped)] if native.doubt else [native]


def _spread_routes(market: SwaptionMarket, valuation: Valuation) -> list[Route]:
    if not valuation.uncertain:
        return [Route("the fixings", lambda: (valuation.known_value, valuation.known_error), is_own=True)]
    doubt = spread_pricer_doubt(market, valuation)
    is_worth_running = not doubt or len(valuation.uncertain) <= MANY_FIXINGS
    native = functools.partial(value_by_spread_pricer, market, valuation) if is_worth_running else None
    return [
        Route("lognormal CMS spread", native, doubt),
        Route("simulation", functools.partial(simulated_spread, market, valuation), is_own=True),
    ]


def _routes(instrument: ql.Instrument, engine: DigitalCapFloorEngine | LinearTsrEngine) -> list[Route]:
    given, arguments = given_to(instrument), arguments_of(engine)
    is_range_accrual = "index" in given
    read_trade = read_range_accrual if is_range_accrual else read_cap
    if isinstance(engine, DigitalCapFloorEngine):
        caplets = CapletMarket(arguments, is_range_accrual)
        return _caplet_routes(caplets, caplets.read(read_trade(given, caplets.curve.referenceDate())))
    swaptions = SwaptionMarket(arguments)
    trade = read_trade(given, swaptions.curve.referenceDate())
    is_spread = any(isinstance(observation.index, ql.SwapSpreadIndex) for observation in trade.observations)
    return (_spread_routes if is_spread else _swap_rate_routes)(swaptions, swaptions.read(trade))


def rate_routes(instrument: ql.Instrument, engine: object) -> list[Route]:
    """``engine`` is a built-in rate engine, or a subclass of one, that takes this unexpired instrument."""
    assert isinstance(engine, DigitalCapFloorEngine | LinearTsrEngine)
    try:
        return _routes(instrument, engine)
    except RuntimeError as error:
        return [Route("any", None, f"the trade can't be read on this market: {' '.join(str(error).split())}")]
