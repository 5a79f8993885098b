"""Prices a trade by the independent routes that its engine names."""

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge.engine import PricingEngine
from qlext._bridge.instrument import require_attachment, suits
from qlext._engines.built_in import pricer_of
from qlext._validation.report import Report, judge
from qlext._validation.routes import Route


def cross_validate(instrument: ql.Instrument, *, like: PricingEngine | None = None) -> Report:
    """Price the same trade, on the same market, by every independent route that applies.

    Those are QuantLib's engines and, where none prices the model, a seeded simulation of qlext's own. The report's
    ``ok`` is decided only by routes that price the same model and can be trusted for this trade. The instrument is
    left as it was found.

    Args:
        instrument: One with a qlext engine attached.
        like: For an engine of your own, a built-in engine with the market and model that yours means to price.
            Without it there is nothing to compare with, and the report says so.
    """
    attachment = require_attachment("instrument", instrument)
    if like is not None and not (pricer_of(like) and suits(instrument, like)):
        raise wrong_type("like", like, f"one of qlext's engines for a {type(instrument).__name__}")
    pricer, price = pricer_of(like or attachment.engine, attachment.terms), instrument.NPV()
    if instrument.isExpired():
        routes = [Route("expiry", lambda: (0.0, 0.0))]
    elif pricer is not None:
        routes = pricer.routes(attachment.live_terms(instrument))
    else:
        routes = [Route("any", None, "this engine's market and model are unknown; pass like= a built-in engine")]
    return judge(type(attachment.engine).__name__, price, routes)
