"""Recovers how a basket option combines its assets.

Calling a basket payoff evaluates only the inner payoff, so spread, min, max and average look alike. A one-path
Monte Carlo engine on processes without vol or drift evaluates the real thing, at spots of our choosing.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Sequence

import QuantLib as ql

from qlext._bridge import wheel
from qlext._bridge.handover import take_over
from qlext._bridge.payoff import FAR, find_edge, shortest
from qlext._bridge.terms import OptionTerms, replace
from qlext._errors import RefusedError

_set_engine, _recalculate, _value = (
    wheel.method(ql.Instrument, name) for name in ("setPricingEngine", "recalculate", "NPV")
)
_set_spot = wheel.method(ql.SimpleQuote, "setValue")

_WIDE = 12  # more assets than the option should have, so that any further weight shows
_lock = threading.RLock()
Basket = Callable[..., float]


class _Probe:
    def __init__(self, assets: int) -> None:
        start, days = ql.Date.minDate(), ql.Actual365Fixed()
        curve = ql.YieldTermStructureHandle(ql.FlatForward(start, 0.0, days))
        vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(start, ql.NullCalendar(), 0.0, days))
        quotes = [ql.SimpleQuote(0.0) for _ in range(assets)]
        processes = [ql.BlackScholesProcess(ql.QuoteHandle(quote), curve, vol) for quote in quotes]
        identity = ql.Matrix([[float(i == j) for j in range(assets)] for i in range(assets)])
        array = ql.StochasticProcessArray(processes, identity)
        self._quotes = [wheel.unwrap(quote) for quote in quotes]
        self._engine = wheel.unwrap(ql.MCEuropeanBasketEngine(array, "pr", timeSteps=1, requiredSamples=2, seed=1))

    def on(self, option: ql.BasketOption) -> Basket:
        """The option's payoff as a function of the spots. Spots left out are 0."""
        unwrapped = wheel.unwrap(option)
        _set_engine(unwrapped, self._engine)

        def payoff(*spots: float) -> float:
            for quote, spot in itertools.zip_longest(self._quotes, spots, fillvalue=0.0):
                _set_spot(quote, spot)
            _recalculate(unwrapped)  # the option may be frozen, or updates disabled
            return _value(unwrapped)

        return payoff


_probe = functools.cache(_Probe)


def _is_past_kind_check(complaint: str) -> bool:
    return complaint.startswith(("non-plain payoff", "empty Handle"))


@functools.cache
def spread_witness() -> ql.KirkEngine | None:
    """An engine that always fails, in words that tell a plain spread, in a third of the probe's time.

    It is None on a QuantLib that doesn't check a basket's kind first.
    """
    empty = ql.BlackProcess(ql.QuoteHandle(), ql.YieldTermStructureHandle(), ql.BlackVolTermStructureHandle())
    kirk, never = ql.KirkEngine(empty, empty, 0.0), ql.EuropeanExercise(ql.Date.maxDate())
    for payoff in ql.PlainVanillaPayoff(ql.Option.Call, 1.0), ql.CashOrNothingPayoff(ql.Option.Call, 1.0, 1.0):
        average = ql.BasketOption(ql.AverageBasketPayoff(payoff, 2), never)
        if _is_past_kind_check(take_over(average, False, kirk).complaint):
            return None
    return kirk


def _refuse(what: str) -> RefusedError:
    return RefusedError(
        f"the payoff is {what}; it must be a ql.SpreadBasketPayoff, or a ql.AverageBasketPayoff with one "
        "positive and one negative weight"
    )


def _refuse_extremes(basket: Basket, inner: ql.Payoff) -> None:
    """A minimum or a maximum is set by any one asset, the last included."""
    for name, kind, x in (("minimum", "Min", -FAR), ("maximum", "Max", FAR)):
        others = [-x] * (_WIDE - 1)
        if basket(*others, x) == inner(x) and basket(*others, -x) == inner(-x):
            raise _refuse(f"on the {name} of the assets (ql.{kind}BasketPayoff)") from None


def _refuse_third_weight(basket: Basket, level: float) -> None:
    others = [FAR * math.sqrt(i) for i in range(2, _WIDE)]
    if not basket(0.0, 0.0, *others) == level == basket(0.0, 0.0, *(-spot for spot in others)):
        raise _refuse("a basket of three or more assets")


def _weight(alone: Callable[[float], float], terms: OptionTerms) -> float:
    """One asset's weight, from the payoff on that asset ``alone``. A digital at strike 0 gives just the sign."""
    side, strike = terms.option_type, terms.strike
    up, down = alone(FAR), alone(-FAR)
    if up == down:
        return 0.0
    sign = side if up != 0.0 else -side
    if terms.cash is None:
        return sign * abs(up or down) / FAR
    if strike == 0.0:
        return sign
    outside, inside = find_edge(alone, -side * sign * FAR, side * sign * FAR)
    return shortest(strike / outside, lambda w: side * w * outside <= side * strike < side * w * inside)


def _with_weights(basket: Basket, terms: OptionTerms) -> OptionTerms:
    weights: Sequence[float] = _weight(basket, terms), _weight(lambda spot: basket(0.0, spot), terms)
    relative = terms.cash is not None and terms.strike == 0.0
    if not min(weights) < 0.0 < max(weights):
        shown = "weights that aren't of opposite signs" if relative else f"weights {tuple(weights)}"
        raise _refuse(f"an average basket with {shown}")
    if relative:  # only the ratio can be seen, and only the ratio sets the price
        toward = terms.option_type * weights[1] * FAR
        level = find_edge(lambda spot: basket(1.0, spot), -toward, toward)[0]
        weights = weights[0], weights[1] / level
    return replace(terms, weights=tuple(map(float, weights)), _weights_are_relative=relative)


def read_weights(option: ql.BasketOption, terms: OptionTerms, complaint: str = "") -> OptionTerms:
    """``terms`` with the basket's weights. The option must be unexpired, and is left with no native engine.

    ``complaint`` is what the `spread_witness` said of it, if it was asked.
    """
    if _is_past_kind_check(complaint):
        return replace(terms, weights=(1.0, -1.0))
    with _lock:
        try:
            basket = _probe(_WIDE).on(option)
            try:
                level = basket()
            except RuntimeError as error:
                if "two underlyings" in str(error):  # ql.SpreadBasketPayoff alone insists on that
                    return replace(terms, weights=(1.0, -1.0))
                raise
            try:
                _refuse_third_weight(basket, level)
                return _with_weights(basket, terms)
            except RefusedError:
                _refuse_extremes(basket, option.payoff())
                raise
        finally:
            _set_engine(wheel.unwrap(option), None)
