"""Spreads on lognormal legs, with each leg's vol read at its own forward."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlext._bridge.terms import OptionTerms, contract_of
from qlext._engines.spread.legs import Spread, SpreadPricer, SpreadRisk, SpreadTrade, spread_payoff
from qlext._market.asset import Asset, Process
from qlext._market.correlation import CorrelationLike
from qlext._market.sources import CurveLike, Discounting, Settlement
from qlext._market.view import Lognormal, Market
from qlext.formulas._arrays import Numbers, any_of, fill
from qlext.formulas._differences import Derivatives
from qlext.formulas._kernels import entries


class Inputs(NamedTuple):
    """The kernels' arguments: ``plain`` plain options and ``cash`` unit digitals, on weighted forwards."""

    side: Numbers
    strike: Numbers
    f1: Numbers
    f2: Numbers
    s1: Numbers
    s2: Numbers
    correlation: Numbers
    plain: Numbers
    cash: Numbers


Smiles = tuple[Numbers, Numbers, Numbers, Numbers]  # each deviation's slope in its weighted forward, then each bend
FLAT = 0.0, 0.0, 0.0, 0.0


@dataclass(frozen=True)
class Method:
    """Undiscounted results from `Inputs`, by one of the kernels."""

    kernel: int
    bound: str = ""  # "standard" or "optimal", where the value is a lower bound
    takes_columns = True

    def one_value(
        self, side: float, k: float, f1: float, f2: float, s1: float, s2: float, rho: float, plain: float, cash: float
    ) -> float:
        """The arguments are spelled out, since packing them is slow."""
        return entries.value.call(self.kernel, side, k, f1, f2, s1, s2, rho, plain, cash)

    def value(self, inputs: Inputs) -> Numbers:
        if type(inputs.f1) is float:
            return self.one_value(*inputs)
        if self.takes_columns:
            return fill(entries.fill_values, self.kernel, inputs, 1)[0]
        return np.vectorize(self.one_value, [float])(*inputs)

    def derivatives(self, inputs: Inputs, smiles: Smiles = FLAT) -> Derivatives:
        """They belong to the kernel's own value, whatever rule gives the price."""
        if type(inputs.f1) is float:
            return Derivatives._make(entries.risk.call(self.kernel, *inputs, *smiles))
        return Derivatives._make(fill(entries.fill_risk, self.kernel, (*inputs, *smiles), len(Derivatives._fields)))

    def error(self, inputs: Inputs) -> float | None:
        return None

    def details(self, inputs: Inputs) -> dict[str, Any]:
        return {}


@dataclass(slots=True)
class LognormalSpread(Spread):
    method: Method
    long_std_dev: Numbers
    short_std_dev: Numbers

    def inputs(self) -> Inputs:
        (side, trigger, plain, cash, _), (f1, f2) = self.payoff.parts, self.weighted_forwards()
        return Inputs(side, trigger, f1, f2, self.long_std_dev, self.short_std_dev, self.correlation, plain, cash)

    def value(self) -> Numbers:
        return self.method.value(self.inputs()) * self.discount

    def greeks(self) -> dict[str, Numbers]:
        assert self.risk is not None
        payoff, inputs, (long, short, _, _) = self.payoff, self.inputs(), self.risk
        slope1, slope2 = long.per_forward / payoff.long, short.per_forward / payoff.short
        bend1, bend2 = long.per_forward2 / payoff.long**2, short.per_forward2 / payoff.short**2
        found = self.method.derivatives(inputs, (slope1, slope2, bend1, bend2))
        ageing = found.s1 * long.per_year + found.s2 * short.per_year
        vols = found.s1 * long.per_vol, found.s2 * short.per_vol, found.correlation
        greeks = self.market_greeks(found.value, found, ageing, vols)
        if any_of(payoff.parts.cash_per_strike != 0.0):  # the amount paid moves with the strike too
            paid = Method(self.method.kernel).value(inputs._replace(plain=0.0, cash=payoff.parts.cash_per_strike))
            greeks["strikeSensitivity"] += self.discount * paid
        return greeks

    def error_estimate(self) -> float | None:
        error = self.method.error(self.inputs())
        return error and self.discount * error

    def details(self) -> dict[str, Any]:
        std_devs = self.by_process("std_dev", self.long_std_dev, self.short_std_dev)
        return {**Spread.details(self), **std_devs, **self.method.details(self.inputs())}


class LognormalPricer(SpreadPricer):
    has_correlation = True

    def __init__(
        self,
        method: Method,
        process1: Process,
        process2: Process,
        correlation: CorrelationLike,
        discount_curve: CurveLike | None,
    ) -> None:
        super().__init__(process1, process2, correlation, discount_curve)
        self._method, self._one_value = method, method.one_value
        self._shares_curve = self.assets[0].rates.key == self.assets[1].rates.key
        self._has_discount_curve = discount_curve is not None
        self._rho = None if self.correlation.quotes or self.correlation.is_dated else self.correlation.constant

    def family(self, trade: SpreadTrade) -> Hashable | None:
        return (self._method, trade.payoff.swapped) if self._method.takes_columns else None

    def read(self, trades: SpreadTrade, market: Market, risk: bool = False) -> LognormalSpread:
        reader: Any = Asset.lognormal_risk if risk else market.lognormal
        long: Lognormal = trades.long.read(reader)
        short: Lognormal = trades.short.read(reader)
        discount = trades.payment.read(market.discount)
        found = SpreadRisk(long, short, trades.payment.read(Discounting.settlement)) if risk else None
        shared = trades.payoff, long.forward, short.forward, discount, trades.correlation(market), found
        return LognormalSpread(*shared, self._method, long.std_dev, short.std_dev)

    def price(self, terms: OptionTerms) -> tuple[float, Any]:
        """`read` and `LognormalSpread.value`, without building the record, which would double the time."""
        (side, trigger, plain, cash, _), _, day, payment, (weight1, weight2) = contract_of(terms)
        first, second = self.assets
        f1, s1, discount = first.reading(day)
        f2, s2, _ = second.reading(day, discount if self._shares_curve else 0.0)
        if weight1 < 0.0:
            f1, s1, weight1, f2, s2, weight2 = f2, s2, weight2, f1, s1, weight1
        if payment != day or self._has_discount_curve:
            discount = self.discounting.curve().discount(payment)
        rho = self.correlation.value(day) if self._rho is None else self._rho
        value = self._one_value(side, trigger, weight1 * f1, -weight2 * f2, s1, s2, rho, plain, cash)
        return value * discount, (f1, f2, s1, s2, rho, discount)

    def record_of(self, terms: OptionTerms, reading: Any, risk: SpreadRisk | None = None) -> LognormalSpread:
        if reading is None:
            return self.record(terms)
        f1, f2, s1, s2, rho, discount = reading
        return LognormalSpread(spread_payoff(contract_of(terms)), f1, f2, discount, rho, risk, self._method, s1, s2)

    def with_risk(self, terms: OptionTerms, reading: Any) -> LognormalSpread:
        if reading is None:
            return self.record(terms, risk=True)
        _, _, day, payment, (weight1, _) = contract_of(terms)
        long, short = self.assets if weight1 > 0.0 else self.assets[::-1]
        f1, f2, s1, s2, _, _ = reading
        shared = long.rates.rate_and_time(day) if self._shares_curve else None
        legs = long.risk_at(day, f1, s1, shared), short.risk_at(day, f2, s2, shared)
        if shared is None or payment != day or self._has_discount_curve:
            settlement = self.discounting.settlement(payment)
        else:
            settlement = Settlement(*shared)
        return self.record_of(terms, reading, SpreadRisk(*legs, settlement))
