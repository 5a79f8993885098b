"""Picks the native routes that suit a trade and its engine."""

from typing import Any

from qlext._bridge.attached import attachment_of
from qlext._bridge.engine import PricingEngine
from qlext._engines.base import ShockableEngine
from qlext._engines.digital_cap import DigitalCapFloorEngine
from qlext._engines.european import EuropeanEngine
from qlext._engines.spread import SpreadEngine
from qlext._errors import wrong_type
from qlext._validation.digitals import cap_routes, option_routes
from qlext._validation.report import Report, Route, judge
from qlext._validation.spreads import spread_routes


def cross_validate(instrument: Any, *, like: PricingEngine | None = None) -> Report:
    """Price the same trade, on the same market, by every native QuantLib route that applies.

    The report's ``ok`` is decided only by routes that price the same model and can be trusted for this trade.
    The instrument is left as it was found.

    Args:
        instrument: One with a qlext engine attached.
        like: For an engine of your own, a built-in engine with the market and model that yours means to price.
            Without it there is nothing to compare with, and the report says so.
    """
    attachment = attachment_of("instrument", instrument)
    if like is not None and not (isinstance(like, ShockableEngine) and isinstance(instrument, like.instrument_type)):
        raise wrong_type("like", like, f"one of qlext's engines for a {type(instrument).__name__}")
    engine, price = like or attachment.engine, instrument.NPV()
    if instrument.isExpired():
        routes = [Route("expiry", lambda: (0.0, 0.0))]
    elif isinstance(engine, SpreadEngine):
        routes = spread_routes(engine, attachment.live_terms(instrument))
    elif isinstance(engine, EuropeanEngine):
        routes = option_routes(engine, attachment.terms)
    elif isinstance(engine, DigitalCapFloorEngine):
        routes = cap_routes(engine, attachment.terms)
    else:
        routes = [Route("any", None, "this engine's market and model are unknown; pass like= a built-in engine")]
    return judge(type(attachment.engine).__name__, price, routes)
