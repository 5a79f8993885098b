"""Prices a trade by independent routes, which read the trade and its market for themselves."""

from __future__ import annotations

from typing import Any

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge.engine import PricingEngine, is_built_in
from qlext._bridge.instrument import AttachedInstrument, require_attachment, suits
from qlext._errors import RefusedError
from qlext._instruments.cash_settled import CashSettledOption
from qlext._instruments.digital_cap_floor import DigitalCapFloor
from qlext._instruments.range_accrual import RangeAccrual
from qlext._validation.options import option_routes, underlying_range
from qlext._validation.rates.routes import rate_routes
from qlext._validation.report import Report, judge
from qlext._validation.routes import Route
from qlext._validation.sign import coupon_sign_routes, option_sign_routes
from qlext._validation.trade import read_trade

_FROZEN = Route("any", None, "the instrument is frozen at a value that today's market doesn't give; unfreeze it")
_UNKNOWN = Route("any", None, "this engine's market and model are unknown; pass like= a built-in engine")


def cross_validate(instrument: ql.Instrument | AttachedInstrument, *, like: PricingEngine | None = None) -> Report:
    """Price the same trade, on the same market, by every independent route that applies.

    Those are QuantLib's engines and, where none prices the model, a seeded simulation of qlext's own. The report's
    ``ok`` is decided only by routes that price the same model and can be trusted for this trade. The instrument is
    left as it was found.

    Args:
        instrument: One with a qlext engine attached.
        like: For an engine of your own, a built-in engine with the market and model that yours means to price.
            Without it there is nothing to compare with, and the report says so. One that doesn't price the
            trade's terms is refused, as `attach` would refuse it.
    """
    attachment = require_attachment("instrument", instrument)
    engine = attachment.engine
    if like is not None:
        _require_like(instrument, like)
    value = instrument.NPV()
    report = judge(type(engine).__name__, value, routes_for(instrument, engine if like is None else like, value))
    return judge(report.engine, value, [_FROZEN]) if report.verdict == "fail" and attachment.frozen else report


def _require_like(instrument: Any, like: PricingEngine) -> None:
    kind = type(instrument).__name__
    if not (isinstance(like, PricingEngine) and is_built_in(like)):
        raise wrong_type("like", like, f"one of qlext's engines for a {kind}")
    if not suits(instrument, like):
        raise RefusedError(f"like is a {type(like).__name__}; it must be one of qlext's engines for a {kind}")
    try:
        instrument._read_terms(like)
    except RefusedError as error:
        raise RefusedError(f"like is a {type(like).__name__}, which doesn't price this trade: {error}") from None


def routes_for(instrument: Any, engine: PricingEngine, value: float) -> list[Route]:
    """The routes under ``engine``'s market and model, and one more if ``value`` has an impossible sign."""
    if instrument.isExpired():
        return [Route("expiry", lambda: (0.0, 0.0))]
    if isinstance(instrument, DigitalCapFloor | RangeAccrual):
        routes = rate_routes(instrument, engine) if is_built_in(engine) else [_UNKNOWN]
        return routes + coupon_sign_routes(value, instrument)
    trade = read_trade(instrument, instrument._read_terms(engine))
    is_cash_settled = isinstance(instrument, CashSettledOption)
    routes = option_routes(trade, engine, is_cash_settled) if is_built_in(engine) else [_UNKNOWN]
    level, lowest = underlying_range(trade, engine)
    return routes + option_sign_routes(value, trade.payoff, level, lowest)
