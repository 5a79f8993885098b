"""A spread's two legs, and the exercise rules that define its lower bounds."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import QuantLib as ql

from qlext._bridge.engine import PricingEngine
from qlext._bridge.instrument import attach
from qlext._engines.spread.caldana_fusai import CaldanaFusaiSpreadEngine
from qlext._validation import market
from qlext._validation.payoffs import native_payoff
from qlext._validation.trade import OptionTrade

Bound: TypeAlias = Literal["standard", "optimal"] | None  # which lower bound a price is, or None if it is exact

SHARED_RULE = "the exercise rule that the engine's search found"


class ExerciseRule(NamedTuple):
    """Exercise a call where S1 > exp(k) S2^alpha / E[S2^alpha], as in Caldana and Fusai (2013)."""

    alpha: float
    k: float
    legs_swapped: bool


class SpreadLegs:
    """The long leg comes first. ``f1`` and ``f2`` are the forwards times the sizes of the weights."""

    def __init__(self, trade: OptionTrade, arguments: Mapping[str, Any]) -> None:
        self.trade, self.arguments = trade, arguments
        self.payoff, self.strike, self.expiry = trade.payoff, trade.terms.strike, trade.expiry
        given = market.processes_in(arguments)
        self.order = [0, 1] if trade.weights[0] > 0.0 else [1, 0]  # the legs' places among the processes
        self.processes = [given[place] for place in self.order]
        self.weights = [abs(trade.weights[place]) for place in self.order]
        self.forwards = [market.forward_price(process, trade.expiry) for process in self.processes]
        self.f1 = self.weights[0] * self.forwards[0]
        self.f2 = self.weights[1] * self.forwards[1]
        self.size = self.f1 + self.f2 + abs(self.strike)
        self.moneyness = self.f1 - self.f2 - self.strike
        self._curve = market.discount_curve_in(arguments)
        self.discount = self._curve.discount(trade.payment)
        self.model_time = given[0].riskFreeRate().timeFromReference(trade.expiry)

    def floored(self, bound: float) -> float:
        """An undiscounted lower bound as a present value, and no less than the intrinsic one."""
        return self.discount * max(bound, 0.0, self.payoff.side * self.moneyness)

    def standard_rule(self, swap: bool = False) -> ExerciseRule:
        """Bjerksund and Stensland's. The legs are swapped on request, or where it has no meaning otherwise."""
        swap = swap or self.f2 + self.strike <= 0.0
        short, strike = (self.f1, -self.strike) if swap else (self.f2, self.strike)
        return ExerciseRule(alpha=short / (short + strike), k=math.log(short + strike), legs_swapped=swap)

    def fresh_option(self, engine: PricingEngine, **changed_terms: Any) -> ql.BasketOption:
        """A new trade under one of qlext's engines, for what only an engine can say. It pays at the expiry."""
        inner = native_payoff(dataclasses.replace(self.trade.terms, **changed_terms))
        payoff = ql.AverageBasketPayoff(inner, self.trade.weights)
        return attach(ql.BasketOption(payoff, ql.EuropeanExercise(self.expiry)), engine)

    def deferred(self, value: float) -> float:
        """The value of a `fresh_option`, were it paid when this trade is."""
        return value * self.discount / self._curve.discount(self.expiry)

    def engines_rule(self) -> ExerciseRule:
        """The one that `CaldanaFusaiSpreadEngine` reports."""
        results = self.fresh_option(CaldanaFusaiSpreadEngine(**self.arguments)).additionalResults()
        return ExerciseRule(results["alpha"], results["k"], results["legs_swapped"])
