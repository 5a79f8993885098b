"""Independent routes to a price, and the native copies of a trade that they need."""

from collections.abc import Callable
from dataclasses import dataclass

import QuantLib as ql

from qlext._analysis.hedges.kit import Position, value_of
from qlext._bridge.terms import OptionTerms
from qlext._market.asset import Process

CLIPPED = "the price was clipped, and a spread isn't"


class MissingRouteError(Exception):
    """The installed QuantLib lacks the engine."""


@dataclass(frozen=True)
class Route:
    """One independent way to the price."""

    name: str
    price: Callable[[], tuple[float, float]] | None  # the value and its tolerance; None if it doesn't apply
    doubt: str = ""  # why it can't decide for this trade, if it can't
    relation: str = "equal"  # or "floor" or "ceiling", where the route only bounds the price being checked
    is_own: bool = False  # qlext's own work, though it shares no formula with the engine
    confirms: bool = True  # False where agreement is needed, but isn't enough
    shares: str = ""  # any input that it takes from the engine, and so can't check


def first_doubt(*doubts: tuple[bool, str]) -> str:
    return next((reason for holds, reason in doubts if holds), "")


def is_installed(name: str) -> bool:
    return hasattr(ql, name)


def engine_class(name: str) -> type:
    if not is_installed(name):
        raise MissingRouteError(f"ql.{name}")
    return getattr(ql, name)


def native_payoff(terms: OptionTerms) -> ql.Payoff:
    kinds = {
        "plain": ql.PlainVanillaPayoff,
        "cash": ql.CashOrNothingPayoff,
        "asset": ql.AssetOrNothingPayoff,
        "gap": ql.GapPayoff,
    }
    extra = [amount for amount in (terms.cash, terms.second_strike) if amount is not None]
    return kinds[terms.payoff](terms.option_type, terms.strike, *extra)


def native_option(option_class: type, payoff: ql.Payoff, expiry: ql.Date, engine: ql.PricingEngine) -> ql.Option:
    option = option_class(payoff, ql.EuropeanExercise(expiry))
    option.setPricingEngine(engine)
    return option


def native_forward(process: Process, expiry: ql.Date) -> float:
    """Read from QuantLib directly, and not as the engines read it."""
    return process.x0() * process.dividendYield().discount(expiry) / process.riskFreeRate().discount(expiry)


def native_future(forward: float, std_dev: float, expiry: ql.Date) -> ql.BlackProcess:
    """A process that reaches ``expiry`` in one year, with no discounting."""
    start, days = expiry - 365, ql.Actual365Fixed()
    curve = ql.YieldTermStructureHandle(ql.FlatForward(start, 0.0, days))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(start, ql.NullCalendar(), std_dev, days))
    return ql.BlackProcess(ql.QuoteHandle(ql.SimpleQuote(forward)), curve, vol)


def tight_spread(
    hedge: Callable[[float, str], list[Position]], step: float, slope: str, size: float, bend: float
) -> tuple[float, float]:
    """A spread of native options with the engine's own stencil, and how far its width may take it from the limit.

    ``size`` is the discounted amount at stake, and ``bend`` that amount over the underlying's deviation.
    """
    for side in (slope, "backward", "forward"):  # one-sided where the strikes end, as the engine is
        try:
            value, narrower = (value_of(hedge(width, side)) for width in (step, 0.5 * step))
        except RuntimeError as error:
            failure = str(error)
            continue
        return value, 1e-7 * size + 4.0 * abs(value - narrower) + (0.05 if side == "central" else 0.5) * step * bend
    raise RuntimeError(failure)
