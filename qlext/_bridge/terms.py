"""An option's contract terms as plain values."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import QuantLib as ql

PayoffKind = Literal["plain", "cash", "asset", "gap"]
PAYOFF_NAMES = {"plain": "plain vanilla", "cash": "cash-or-nothing", "asset": "asset-or-nothing", "gap": "gap"}


class Parts(NamedTuple):
    """Any supported payoff as ``plain`` plain options plus ``cash`` unit digitals, struck at ``trigger``."""

    side: float  # +1 for a call, -1 for a put
    trigger: float
    plain: float
    cash: float
    cash_per_strike: float  # how ``cash`` moves with the contract's strike, as an asset-or-nothing's does


class Contract(NamedTuple):
    """`OptionTerms` as the built-in engines use them. Days are serial numbers."""

    parts: Parts
    strike: float
    expiry: int
    payment: int
    weights: tuple[float, ...]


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

    payoff: PayoffKind
    option_type: int
    strike: float
    cash: float | None = None
    second_strike: float | None = None
    expiry: ql.Date = None
    weights: tuple[float, ...] = (1.0,)
    _weights_are_relative: bool = field(default=False, repr=False)  # unused, but in the released signature

    @cached_property
    def _contract(self) -> Contract:
        day = self.expiry.serialNumber()
        return Contract(parts_of(self), self.strike, day, day, self.weights)


contract_of: Callable[[OptionTerms], Contract] = operator.attrgetter("_contract")


def replace(terms: OptionTerms, **changes: object) -> OptionTerms:
    """``dataclasses.replace``, in a fifth of its time."""
    changed = object.__new__(OptionTerms)
    vars(changed).update(vars(terms), **changes)
    vars(changed).pop("_contract", None)
    return changed


def parts_of(terms: OptionTerms) -> Parts:
    side, strike = float(terms.option_type), float(terms.strike)
    if terms.cash is not None:
        return Parts(side, strike, 0.0, terms.cash, 0.0)
    if terms.second_strike is not None:  # a gap option alone is exercised at the strike itself
        return Parts(side, math.nextafter(strike, -side * math.inf), 1.0, side * (strike - terms.second_strike), side)
    if terms.payoff == "asset":
        return Parts(side, strike, side, strike, 1.0)
    return Parts(side, strike, 1.0, 0.0, 0.0)


def on_asset(terms: OptionTerms) -> Contract:
    """A contract on one weighted leg, with its payoff restated on the asset's own price."""
    contract = contract_of(terms)
    parts, (weight,) = contract.parts, contract.weights
    if weight == 1.0:
        return contract
    side = math.copysign(1.0, parts.side * weight)
    parts = parts._replace(side=side, trigger=parts.trigger / weight, plain=parts.plain * abs(weight))
    return contract._replace(parts=parts, strike=contract.strike / weight)


def payoff_details(terms: OptionTerms) -> dict[str, object]:
    """The payoff's part of ``additionalResults()``."""
    names = "payoff", "option_type", "strike", "cash", "second_strike"
    return {name: getattr(terms, name) for name in names if getattr(terms, name) is not None}


def describe(terms: OptionTerms) -> str:
    expiry = "" if terms.expiry is None else f", expiry {terms.expiry.ISO()}"
    return f"{terms.payoff} {'call' if terms.option_type > 0 else 'put'} at {terms.strike:.10g}{expiry}"
