"""What must hold of a spread's price under any law, for a model of which only the characteristic function is known.

They price new trades with qlext's Fourier engines. So they can show a fault, and can't show that there is none.
"""

import functools
from typing import Any

from qlext._bridge.engine import PricingEngine
from qlext._engines.spread.caldana_fusai import CaldanaFusaiSpreadEngine
from qlext._engines.spread.fourier import FourierSpreadEngine
from qlext._errors import NotProvidedError
from qlext._validation.routes import Route
from qlext._validation.spread.legs import Bound, SpreadLegs

_TOLERANCE = 1e-6  # of the amounts at stake: ten times the error that the exact engine always accepts
_SHARED = "the model's characteristic function, qlext's Fourier engines"


def identity_routes(legs: SpreadLegs, bound: Bound) -> list[Route]:
    payoff = legs.payoff
    slack = legs.discount * _TOLERANCE * payoff.at_stake(legs.size)
    market = {name: legs.arguments[name] for name in ("process1", "process2", "model", "discount_curve")}
    checked_engine = (CaldanaFusaiSpreadEngine if bound else FourierSpreadEngine)(**legs.arguments)
    exact_engine = FourierSpreadEngine(**market, tolerance=_TOLERANCE)
    bound_engine = CaldanaFusaiSpreadEngine(**market)

    def priced(engine: PricingEngine, **changed_terms: Any) -> tuple[float, float]:
        """The value, and the engine's estimate of its error."""
        option = legs.fresh_option(engine, **changed_terms)
        value = legs.deferred(option.NPV())
        try:
            return value, legs.deferred(option.errorEstimate())
        except NotProvidedError:
            return value, 0.0

    @functools.cache
    def checked() -> tuple[float, float]:
        return priced(checked_engine)

    def by_parity() -> tuple[float, float]:
        opposite, _ = priced(checked_engine, option_type=-payoff.side)
        certain = legs.discount * (payoff.plain * payoff.side * legs.moneyness + payoff.cash)
        _, error = checked()
        return certain + (opposite if payoff.plain else -opposite), slack + error

    def exact() -> tuple[float, float]:
        value, error = priced(exact_engine)
        return value, slack + error

    def lower_bound() -> tuple[float, float]:
        value, _ = priced(bound_engine)
        _, error = checked()
        return value, slack + error

    def at_strike_zero() -> tuple[float, float]:
        """The price, plus whatever separates the bound from the exact price at a strike of 0."""
        value, _ = checked()
        bound_value, _ = priced(bound_engine, strike=0.0)
        exact_value, error = priced(exact_engine, strike=0.0)
        return value + bound_value - exact_value, slack + error

    identity = functools.partial(Route, confirms=False, shares=_SHARED)
    routes = [identity("put-call parity", by_parity)]
    if bound:
        routes.append(identity("exact price", exact, relation="ceiling"))
    elif payoff.plain:
        routes.append(identity("Fourier bound", lower_bound, relation="floor"))
    if payoff.plain:
        routes.append(identity("bound = exact at strike 0", at_strike_zero))
    return routes
