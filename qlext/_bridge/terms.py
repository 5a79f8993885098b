"""An option's contract terms as plain values."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

PAYOFF_NAMES = {"plain": "plain vanilla", "cash": "cash-or-nothing", "asset": "asset-or-nothing", "gap": "gap"}


class Parts(NamedTuple):
    """Any supported payoff as ``plain`` plain options plus ``cash`` unit digitals, struck at ``trigger``."""

    side: float
    trigger: float
    plain: float
    cash: float
    cash_per_strike: float


@dataclass(frozen=True)
class OptionTerms:
    """What a `PricingEngine` is asked to price, as recovered from the QuantLib instrument.

    Attributes:
        payoff: ``"plain"``, ``"cash"`` (cash-or-nothing), ``"asset"`` (asset-or-nothing) or ``"gap"``.
        option_type: +1 for a call and -1 for a put, as ``ql.Option.Call`` and ``ql.Option.Put``.
        strike: In the underlying's units.
        cash: The amount that a cash-or-nothing option pays; otherwise ``None``.
        second_strike: The strike that sets a gap option's payment; otherwise ``None``.
        expiry: A ``ql.Date``.
        weights: ``(1.0,)`` on one asset. On a spread, the underlying is ``weights[0] * S1 + weights[1] * S2``.
    """

    payoff: str
    option_type: int
    strike: float
    cash: float | None = None
    second_strike: float | None = None
    expiry: Any = None
    weights: tuple[float, ...] = (1.0,)
    _weights_are_relative: bool = field(default=False, repr=False)

    def _described(self) -> dict[str, Any]:
        """The payoff's part of ``additionalResults()``."""
        names = "payoff", "option_type", "strike", "cash", "second_strike"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @cached_property
    def _day(self) -> int:
        return self.expiry.serialNumber()

    @cached_property
    def _parts(self) -> Parts:
        side, strike = float(self.option_type), self.strike
        if self.cash is not None:
            return Parts(side, strike, 0.0, self.cash, 0.0)
        if self.second_strike is not None:  # a gap option alone is exercised at the strike itself
            trigger = math.nextafter(strike, -side * math.inf)
            return Parts(side, trigger, 1.0, side * (strike - self.second_strike), side)
        if self.payoff == "asset":
            return Parts(side, strike, side, strike, 1.0)
        return Parts(side, strike, 1.0, 0.0, 0.0)

    @cached_property
    def _orientation(self) -> tuple[int, int, float, float]:
        """Which process is the long leg and which the short, and the two weights' sizes."""
        long, short = (0, 1) if self.weights[0] > 0.0 else (1, 0)
        return long, short, self.weights[long], -self.weights[short]
