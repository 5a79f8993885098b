"""Reads how an option on several assets combines them, without touching the option."""

import math

import QuantLib as ql

from qlext._bridge import wheel
from qlext._errors import RefusedError

_payoff = wheel.method(ql.Option, "payoff")

_INNER = ql.PlainVanillaPayoff(ql.Option.Call, 0.0)
_SPREAD = wheel.dynamic_class(ql.SpreadBasketPayoff(_INNER))
_AVERAGE = wheel.dynamic_class(ql.AverageBasketPayoff(_INNER, 2))
_REFUSED = {
    wheel.dynamic_class(ql.MinBasketPayoff(_INNER)): "on the minimum of the assets (ql.MinBasketPayoff)",
    wheel.dynamic_class(ql.MaxBasketPayoff(_INNER)): "on the maximum of the assets (ql.MaxBasketPayoff)",
}


def _basket_weights(option: ql.BasketOption) -> tuple[float, ...]:
    payoff = _payoff(wheel.unwrap(option))
    kind = wheel.dynamic_class(payoff)
    if kind == _SPREAD:
        return 1.0, -1.0
    if kind != _AVERAGE:
        raise RefusedError(
            f"the payoff is {_REFUSED.get(kind, 'another kind of basket')}; it must be a ql.SpreadBasketPayoff or a "
            "ql.AverageBasketPayoff"
        )
    weights = wheel.basket_weights(payoff)
    if not any(weights) or not all(map(math.isfinite, weights)):
        raise RefusedError(f"the payoff is a basket with weights {weights}; they must be finite, and not all 0")
    return weights


def read_weights(option: ql.BasketOption | ql.MargrabeOption) -> tuple[float, ...]:
    """What multiplies each asset's price, in the sum that the payoff is on."""
    if isinstance(option, ql.BasketOption):
        return _basket_weights(option)
    received, delivered = wheel.margrabe_quantities(option)
    if min(received, delivered) <= 0:
        raise RefusedError(f"the Margrabe option's quantities are {received} and {delivered}; they must be positive")
    return float(received), -float(delivered)
