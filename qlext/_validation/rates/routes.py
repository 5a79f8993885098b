"""The routes for a `DigitalCapFloor` or a `RangeAccrual`."""

import functools
from typing import Any

import QuantLib as ql

from qlext._analysis.hedges.coupons import hedge_coupons
from qlext._bridge.engine import PricingEngine
from qlext._engines.built_in import pricer_of
from qlext._engines.rates.digital_cap import CapPricer
from qlext._engines.rates.records import TwoRates
from qlext._instruments.digital_cap_floor import CapTerms
from qlext._market.dates import today
from qlext._validation.rates.formula_route import formula_route
from qlext._validation.rates.swap_routes import SwapMarket, spread_routes, swap_rate_routes
from qlext._validation.routes import CLIPPED, Route, tight_spread


def _cap_routes(pricer: Any, terms: Any) -> list[Route]:
    if pricer.is_linear or not isinstance(terms, CapTerms):
        record = pricer.record(terms)
        return [formula_route(record, pricer.rule, functools.partial(pricer.vols_of, terms, record.rows), None)]
    caplets, gearing = pricer.record(terms), abs(pricer.unpaid_leg(terms, today()).gearing)
    deviation = gearing * caplets.std_dev * (1.0 if caplets.normal else caplets.strike + caplets.shift)
    live, cash, annuity = deviation > 0.0, abs(caplets.cash), abs(caplets.accrued * caplets.discount)
    step = pricer.rule.step or min(1e-6, 1e-3 * deviation[live].min(initial=1.0))
    size = float(annuity @ (cash + abs(caplets.plain) * (abs(caplets.forward) + abs(caplets.strike))))
    bend = cash * (annuity[live] / deviation[live]).sum()
    price = functools.partial(
        tight_spread, functools.partial(hedge_coupons, pricer, terms), step, pricer.rule.slope, size, bend
    )
    is_clipped = pricer.policy == "clip" and caplets.option().is_arbitrage.any()
    return [Route("tight spread of caps", price, CLIPPED if is_clipped else "")]


def _swap_routes(pricer: Any, terms: Any) -> list[Route]:
    record, market = (
        pricer.record(terms),
        SwapMarket(terms.indexes, pricer._vols, pricer._reversion.value(), pricer._bounds),
    )
    return (
        spread_routes(market, record) if isinstance(record, TwoRates) else swap_rate_routes(market, record, pricer.rule)
    )


def rate_routes(instrument: ql.Instrument, engine: PricingEngine) -> list[Route]:
    """``engine`` is a built-in rate engine, or a subclass of one, that takes this unexpired instrument."""
    pricer = pricer_of(engine)
    return (_cap_routes if isinstance(pricer, CapPricer) else _swap_routes)(pricer, instrument._terms)
