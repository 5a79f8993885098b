"""Recovers how a basket option combines its assets.

Calling a basket payoff evaluates only the inner payoff, so spread, min, max and average look alike. A one-path
Monte Carlo engine on processes without vol or drift evaluates the real thing, at spots of our choosing.
"""

import bisect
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

_MOST = 128
_SPARE = 10  # assets beyond those that the option should have, so that any further weight shows
_lock = threading.RLock()
Basket = Callable[..., float]


class _Probe:
    def __init__(self, assets: int) -> None:
        start, days = ql.Date.minDate(), ql.Actual365Fixed()
        curve = ql.YieldTermStructureHandle(ql.FlatForward(start, 0.0, days))
        vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(start, ql.NullCalendar(), 0.0, days))
        vol.enableExtrapolation()  # to a spot that is NaN
        quotes = [ql.SimpleQuote(0.0) for _ in range(assets)]
        processes = [ql.BlackScholesProcess(ql.QuoteHandle(quote), curve, vol) for quote in quotes]
        identity = ql.Matrix([[float(i == j) for j in range(assets)] for i in range(assets)])
        array = ql.StochasticProcessArray(processes, identity)
        self._quotes = [wheel.unwrap(quote) for quote in quotes]
        self._spots: Sequence[float] = ()
        self._engine = wheel.unwrap(ql.MCEuropeanBasketEngine(array, "pr", timeSteps=1, requiredSamples=2, seed=1))

    def on(self, option: ql.BasketOption) -> Basket:
        """The option's payoff as a function of the spots. Spots left out are 0."""
        unwrapped = wheel.unwrap(option)
        _set_engine(unwrapped, self._engine)

        def payoff(*spots: float) -> float:
            for asset, (spot, before) in enumerate(itertools.zip_longest(spots, self._spots, fillvalue=0.0)):
                if spot != before:
                    _set_spot(self._quotes[asset], spot)
            self._spots = spots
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


def _refuse_extremes(basket: Basket, inner: ql.Payoff, width: int) -> None:
    """A minimum or a maximum is set by any one asset, the last included."""
    for name, kind, x in (("minimum", "Min", -FAR), ("maximum", "Max", FAR)):
        others = [-x] * (width - 1)
        if basket(*others, x) == inner(x) and basket(*others, -x) == inner(-x):
            raise RefusedError(
                f"the payoff is on the {name} of the assets (ql.{kind}BasketPayoff); it must be a "
                "ql.SpreadBasketPayoff or a ql.AverageBasketPayoff"
            )


def _alone(basket: Basket, asset: int, *others: float) -> Callable[[float], float]:
    """The payoff as a function of one spot. The first spots are ``others``, and the rest 0."""
    return lambda spot: basket(*others, *[0.0] * (asset - len(others)), spot)


def _count(basket: Basket, width: int) -> int:
    """How many weights there are, 0s included, since any weight turns a spot that is NaN into a sum that is."""
    trials = ([0.0] * asset + [spot] for asset in range(width) for spot in (FAR, -FAR))
    level = basket()
    if (moving := next((spots for spots in trials if basket(*spots) != level), None)) is None:
        return 0
    paying = moving if basket(*moving) else [0.0] * len(moving)
    paid = basket(*paying)

    def is_unread(asset: int) -> bool:
        return basket(*paying, *[0.0] * (asset - len(paying)), *[math.nan] * (width - asset)) == paid

    return bisect.bisect_left(range(width), True, len(paying), key=is_unread)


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


def _with_weights(basket: Basket, terms: OptionTerms, count: int) -> OptionTerms:
    weights = [_weight(_alone(basket, asset), terms) for asset in range(count)]
    relative = terms.cash is not None and terms.strike == 0.0
    if relative:  # only the ratios can be seen, and only they set the price
        first, *others = (asset for asset, weight in enumerate(weights) if weight)
        for asset in others:
            toward = terms.option_type * weights[asset] * FAR
            level = find_edge(_alone(basket, asset, *[0.0] * first, 1.0), -toward, toward)[0]
            weights[asset] /= abs(level)
    return replace(terms, weights=tuple(map(float, weights)), _weights_are_relative=relative)


def read_weights(option: ql.BasketOption, terms: OptionTerms, expected: int, complaint: str = "") -> OptionTerms:
    """``terms`` with the basket's weights. The option must be unexpired, and is left with no native engine.

    It should have at most ``expected`` assets. ``complaint`` is what the `spread_witness` said of it, if asked.
    """
    if _is_past_kind_check(complaint):
        return replace(terms, weights=(1.0, -1.0))
    width = min(expected, _MOST) + _SPARE
    with _lock:
        try:
            basket = _probe(width).on(option)
            try:
                basket()
            except RuntimeError as error:
                if "two underlyings" in str(error):  # ql.SpreadBasketPayoff alone insists on that
                    return replace(terms, weights=(1.0, -1.0))
                raise
            count = _count(basket, width)
            _refuse_extremes(basket, option.payoff(), width)
            if not 0 < count < width:
                what = (
                    f"{'three or more' if expected == 2 else f'over {width - 1}'} assets" if count else "weights of 0"
                )
                raise RefusedError(f"the payoff is a basket of {what}; it must have from 1 to {width - _SPARE} weights")
            return _with_weights(basket, terms, count)
        finally:
            _set_engine(wheel.unwrap(option), None)


def read_quantities(option: ql.MargrabeOption, terms: OptionTerms) -> OptionTerms:
    """A Margrabe option's quantities are its deltas when it is deep in the money."""
    start, days = ql.Date.minDate(), ql.Actual365Fixed()
    curve = ql.YieldTermStructureHandle(ql.FlatForward(start, 0.0, days))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(start, ql.NullCalendar(), 1e-3, days))
    legs = (ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(x)), curve, curve, vol) for x in (1e15, 1.0))
    try:
        ql.Instrument.setPricingEngine(option, ql.AnalyticEuropeanMargrabeEngine(*legs, 0.0))
        ql.Instrument.recalculate(option)
        weights = ql.MargrabeOption.delta1(option), ql.MargrabeOption.delta2(option)
    except RuntimeError as error:
        raise RefusedError(f"the Margrabe option's quantities must be positive: {error}") from None
    finally:
        _set_engine(wheel.unwrap(option), None)
    return replace(terms, weights=tuple(float(round(weight)) for weight in weights))
