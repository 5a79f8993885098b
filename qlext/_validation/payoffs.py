"""A payoff as plain options plus digitals, checked against QuantLib's own payoff object."""

import math
from typing import Any, NamedTuple

import QuantLib as ql

from qlext._bridge.terms import OptionTerms
from qlext._errors import PricingError

# Where the split is compared with the native payoff: distances from the strike, relative to its size.
_PROBES = (-1e3, -0.7, -1e-3, -1e-9, 0.0, 1e-9, 1e-3, 0.7, 1e3)
_ROUNDING = 1e-12  # some thousands of units in the last place


class SplitPayoff(NamedTuple):
    """``plain`` plain options and ``cash`` unit digitals, which pay strictly beyond ``trigger``."""

    side: int  # +1 for a call, -1 for a put
    trigger: float
    plain: float
    cash: float

    def paid(self, underlying: Any) -> Any:
        """At one level of the underlying, or at an array of them."""
        excess = self.side * (underlying - self.trigger)
        return (excess > 0.0) * (self.plain * excess + self.cash)

    def at_stake(self, level: float) -> float:
        """The size of the amounts in a price, where the forwards and the strike add up to ``level``."""
        return abs(self.plain) * level + abs(self.cash)

    def per_unit(self, weight: float) -> "SplitPayoff":
        """This payoff on ``weight`` times a price, restated on the price itself."""
        side = self.side if weight > 0.0 else -self.side
        return SplitPayoff(side, self.trigger / weight, self.plain * abs(weight), self.cash)


def split(terms: OptionTerms) -> SplitPayoff:
    side, strike = terms.option_type, terms.strike
    if terms.cash is not None:
        return SplitPayoff(side, strike, plain=0.0, cash=terms.cash)
    if terms.second_strike is not None:  # QuantLib's gap payoff pays at the strike itself too
        trigger = math.nextafter(strike, -side * math.inf)
        return SplitPayoff(side, trigger, plain=1.0, cash=side * (strike - terms.second_strike))
    if terms.payoff == "asset":
        return SplitPayoff(side, strike, plain=float(side), cash=strike)
    return SplitPayoff(side, strike, plain=1.0, cash=0.0)


def verified_split(terms: OptionTerms, native: ql.Payoff) -> SplitPayoff:
    """QuantLib-Python hides a payoff's terms, so they come from the bridge. Calling the payoff confirms them."""
    payoff = split(terms)
    for distance in _PROBES:
        level = terms.strike + distance * (abs(terms.strike) or 1.0)
        rounding = _ROUNDING * payoff.at_stake(abs(level) + abs(terms.strike))
        if abs(native(level) - payoff.paid(level)) > rounding:
            raise PricingError(
                f"the payoff pays {native(level):.15g} at {level:.15g}, but qlext read it as one that pays "
                f"{payoff.paid(level):.15g}; price this trade with a native engine"
            )
    return payoff


def native_payoff(terms: OptionTerms) -> ql.Payoff:
    kinds = {
        "plain": ql.PlainVanillaPayoff,
        "cash": ql.CashOrNothingPayoff,
        "asset": ql.AssetOrNothingPayoff,
        "gap": ql.GapPayoff,
    }
    extra = [amount for amount in (terms.cash, terms.second_strike) if amount is not None]
    return kinds[terms.payoff](terms.option_type, terms.strike, *extra)
