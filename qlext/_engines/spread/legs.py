"""What every spread engine shares: two processes, discounting, and the chain rule from forwards to the market."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import QuantLib as ql

from qlext._bridge.terms import Contract, OptionTerms, Parts, contract_of, payoff_details
from qlext._engines.built_in import BuiltInEngine
from qlext._engines.one_date import OneDatePricer
from qlext._engines.pricer import ByCorrelation, Record
from qlext._market.asset import Asset, Process
from qlext._market.columns import At
from qlext._market.correlation import Correlation, CorrelationLike
from qlext._market.ignored_smile import SmileWatch
from qlext._market.sources import CurveLike, Discounting, Settlement
from qlext._market.view import Market
from qlext.formulas._arrays import Numbers
from qlext.formulas._differences import Derivatives, ForwardDerivatives

InForwards = ForwardDerivatives | Derivatives


class SpreadPayoff(NamedTuple):
    """On ``long`` units of one leg less ``short`` of the other. Formulas see the long leg first."""

    parts: Parts
    long: Numbers
    short: Numbers
    swapped: bool  # the long leg is the second process


def spread_payoff(contract: Contract) -> SpreadPayoff:
    first, second = contract.weights
    long, short = (first, second) if first > 0.0 else (second, first)
    return SpreadPayoff(contract.parts, long, -short, first < 0.0)


class SpreadTrade(NamedTuple):
    payoff: SpreadPayoff
    long: At
    short: At
    payment: At
    quoted_correlation: At
    constant_correlation: Numbers
    # A stack has many engines, so one that has yet to warn of a smile sends its watch with its trades.
    smile_watch: At = At(SmileWatch(None), 0)

    def correlation(self, market: Market) -> Numbers:
        return market.correlation(self.quoted_correlation.read(market.quoted_correlation), self.constant_correlation)

    def risk(self, for_theta: object) -> "SpreadRisk":
        carries = self.long.read(Asset.carry), self.short.read(Asset.carry)
        return SpreadRisk(*carries, self.payment.read(Discounting.settlement), for_theta)


class SpreadRisk(NamedTuple):
    long: Any  # a `Carry`, or a `LognormalRisk`, which has the same fields and more
    short: Any
    settlement: Settlement
    for_theta: Any = None  # whatever else the engine needs for theta


VolDerivatives = tuple[Numbers, Numbers, Numbers]  # per unit of the long leg's vol, the short's, and the correlation


@dataclasses.dataclass(slots=True)
class Spread(Record):
    payoff: SpreadPayoff
    long_forward: Numbers
    short_forward: Numbers
    discount: Numbers
    correlation: Numbers  # None under a model
    risk: SpreadRisk | None

    def weighted_forwards(self) -> tuple[Numbers, Numbers]:
        return self.payoff.long * self.long_forward, self.payoff.short * self.short_forward

    def market_greeks(
        self, value: Numbers, weighted: InForwards, time_derivative: Numbers, vols: VolDerivatives | None = None
    ) -> dict[str, Numbers]:
        """The Greeks by process, from an undiscounted value and its derivatives in the weighted forwards.

        ``time_derivative`` is its derivative in the time to expiry, at fixed forwards.
        """
        assert self.risk is not None
        long, short, settlement = self.risk.long, self.risk.short, self.risk.settlement
        payoff, discount = self.payoff, self.discount
        f1, f2 = self.weighted_forwards()
        present = discount * value
        per_log_f1 = discount * weighted.f1 * f1
        per_log_f2 = discount * weighted.f2 * f2
        f1_per_spot = payoff.long * long.growth
        f2_per_spot = payoff.short * short.growth
        delta1 = discount * weighted.f1 * f1_per_spot
        delta2 = discount * weighted.f2 * f2_per_spot
        gamma1 = discount * weighted.f11 * f1_per_spot**2
        gamma2 = discount * weighted.f22 * f2_per_spot**2
        cross = discount * weighted.f12 * f1_per_spot * f2_per_spot
        carry = per_log_f1 * long.drift + per_log_f2 * short.drift
        if payoff.swapped:
            delta1, delta2, gamma1, gamma2 = delta2, delta1, gamma2, gamma1
        greeks = {
            "NPV": present,
            "delta1": delta1,
            "delta2": delta2,
            "delta": delta1 + delta2,
            "gamma1": gamma1,
            "gamma2": gamma2,
            "crossGamma": cross,
            "gamma": gamma1 + gamma2 + 2.0 * cross,
            "theta": settlement.rate * present - carry - discount * time_derivative,
            "rho": per_log_f1 * long.rate_time + per_log_f2 * short.rate_time - present * settlement.time,
            "dividendRho": -per_log_f1 * long.dividend_time - per_log_f2 * short.dividend_time,
            "strikeSensitivity": discount * weighted.strike,
        }
        if vols is not None:
            vega1, vega2, per_correlation = vols
            if payoff.swapped:
                vega1, vega2 = vega2, vega1
            greeks["vega1"], greeks["vega2"] = discount * vega1, discount * vega2
            greeks["vega"], greeks["correlationSensitivity"] = discount * (vega1 + vega2), discount * per_correlation
        return greeks

    def without_warnings(self) -> "Spread":
        return self

    def by_process(self, name: str, long: object, short: object) -> dict[str, object]:
        first, second = (short, long) if self.payoff.swapped else (long, short)
        return {f"{name}1": first, f"{name}2": second}

    def details(self) -> dict[str, Any]:
        correlation = {} if self.correlation is None else {"correlation": self.correlation}
        forwards = self.by_process("forward", self.long_forward, self.short_forward)
        return {"discount": self.discount, **correlation, **forwards}


SpreadRecord = TypeVar("SpreadRecord", bound=Spread)


class SpreadPricer(OneDatePricer[SpreadTrade, SpreadRecord]):
    noise: ClassVar[float] = 1e-13  # in the price, relative to the amounts at stake

    def __init__(
        self, process1: Process, process2: Process, correlation: CorrelationLike, discount_curve: CurveLike | None
    ) -> None:
        self.assets = Asset("process1", process1), Asset("process2", process2)
        self.discounting = Discounting(discount_curve, self.assets[0].rates)
        self.correlation = Correlation(correlation)

    def shockable(self) -> Sequence[tuple[str, object]]:
        first, second = self.assets
        quoted = [("correlation", quote.handle) for quote in self.correlation.quotes]
        return [*first.shockable(), *second.shockable(), ("rate", self.discounting.curve().handle), *quoted]

    def trade(self, terms: OptionTerms) -> SpreadTrade:
        contract = contract_of(terms)
        payoff, (first, second), day = spread_payoff(contract), self.assets, contract.expiry
        long, short = (At(second, day), At(first, day)) if payoff.swapped else (At(first, day), At(second, day))
        payment, quoted = At(self.discounting, contract.payment), At(self.correlation, day * self.correlation.is_dated)
        return SpreadTrade(payoff, long, short, payment, quoted, self.correlation.constant)

    def details(self, terms: OptionTerms, record: SpreadRecord) -> dict[str, Any]:
        return {**payoff_details(terms), "weights": terms.weights, **record.details()}

    def by_correlation(self, terms: OptionTerms) -> ByCorrelation:
        record = self.record(terms)
        record.value()  # applies any on_arbitrage policy, once
        parts, quiet = record.payoff.parts, record.without_warnings()
        scale = abs(parts.plain) * (sum(record.weighted_forwards()) + abs(terms.strike)) + abs(parts.cash)
        return ByCorrelation(lambda rho: float(dataclasses.replace(quiet, correlation=rho).value()), self.noise * scale)


class SpreadEngine(BuiltInEngine):
    instrument_type: ClassVar[type] = ql.BasketOption
    weighted: ClassVar[bool] = True
