"""Prices a trade by the independent routes that its engine names."""

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge.engine import PricingEngine
from qlext._bridge.instrument import require_attachment, suits
from qlext._engines.built_in import pricer_of
from qlext._instruments.digital_cap_floor import RateInstrument
from qlext._validation.options import option_routes
from qlext._validation.rates.routes import rate_routes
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
    return judge(type(attachment.engine).__name__, instrument.NPV(), routes_for(instrument, like or attachment.engine))


def routes_for(instrument: ql.Instrument, engine: PricingEngine) -> list[Route]:
    attachment = require_attachment("instrument", instrument)
    if instrument.isExpired():
        return [Route("expiry", lambda: (0.0, 0.0))]
    if (pricer := pricer_of(engine, attachment.terms)) is None:
        return [Route("any", None, "this engine's market and model are unknown; pass like= a built-in engine")]
    if isinstance(instrument, RateInstrument):
        return rate_routes(instrument, engine)
    return option_routes(pricer, attachment.live_terms(instrument))
