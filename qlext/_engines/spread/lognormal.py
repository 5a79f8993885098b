"""Spreads on lognormal legs, with each leg's vol read at its own forward."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlext._bridge.terms import OptionTerms, contract_of
from qlext._engines.routes import Route
from qlext._engines.spread.legs import Spread, SpreadPricer, SpreadTrade, VolDerivatives
from qlext._engines.spread.routes import lognormal_routes
from qlext._market.asset import Asset, Process, VolRisk
from qlext._market.sources import CurveLike, QuoteLike
from qlext._market.view import Market
from qlext.formulas._arrays import Numbers, any_of, fill
from qlext.formulas._differences import Derivatives, ForwardDerivatives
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


@dataclass(frozen=True)
class Method:
    """Undiscounted results from `Inputs`, by one of the kernels."""

    kernel: int
    bound: str = ""  # "standard" or "optimal", where the value is a lower bound
    takes_columns = True

    def one_value(self, *inputs: float) -> float:
        return entries.value.call(self.kernel, *inputs)

    def value(self, inputs: Inputs) -> Numbers:
        if type(inputs.f1) is float:
            return self.one_value(*inputs)
        if self.takes_columns:
            return fill(entries.fill_values, self.kernel, inputs, 1)[0]
        return np.vectorize(self.one_value, [float])(*inputs)

    def exact_value(self, inputs: Inputs) -> Numbers:
        """The value that `derivatives` belong to."""
        return self.value(inputs) if self.takes_columns else Method(self.kernel).value(inputs)

    def derivatives(self, *inputs: Numbers) -> Derivatives:
        if type(inputs[2]) is float:
            return Derivatives(*entries.derivatives.call(self.kernel, *inputs))
        return Derivatives(*fill(entries.fill_derivatives, self.kernel, inputs, len(Derivatives._fields)))

    def error(self, inputs: Inputs) -> float | None:
        return None

    def details(self, inputs: Inputs) -> dict[str, Any]:
        return {}


def _follow_smiles(
    method: Method, inputs: Inputs, d: Derivatives, slopes: tuple[Numbers, Numbers], bends: tuple[Numbers, Numbers]
) -> ForwardDerivatives:
    """Total derivatives, where each deviation moves with its weighted forward at those slopes and curvatures."""
    side, strike, f1, f2, s1, s2, *rest = inputs
    (slope1, slope2), (bend1, bend2) = slopes, bends
    step1, step2 = 1e-5 * s1 + 1e-300, 1e-5 * s2 + 1e-300
    up1, down1, up2, down2 = (
        method.derivatives(side, strike, f1, f2, first, second, *rest)
        for first, second in ((s1 + step1, s2), (abs(s1 - step1), s2), (s1, s2 + step2), (s1, abs(s2 - step2)))
    )
    along1, along2 = 0.5 * slope1 / step1, 0.5 * slope2 / step2  # a difference times these is a rate per forward
    return ForwardDerivatives(
        f1=d.f1 + d.s1 * slope1,
        f2=d.f2 + d.s2 * slope2,
        f11=d.f11 + along1 * (2.0 * (up1.f1 - down1.f1) + (up1.s1 - down1.s1) * slope1) + d.s1 * bend1,
        f12=d.f12 + along1 * (up1.f2 - down1.f2 + (up1.s2 - down1.s2) * slope2) + along2 * (up2.f1 - down2.f1),
        f22=d.f22 + along2 * (2.0 * (up2.f2 - down2.f2) + (up2.s2 - down2.s2) * slope2) + d.s2 * bend2,
        strike=d.strike,
    )


@dataclass(slots=True)
class LognormalSpread(Spread):
    method: Method
    long_std_dev: Numbers
    short_std_dev: Numbers
    vol_risks: tuple[VolRisk, VolRisk] | None

    def inputs(self) -> Inputs:
        parts, (f1, f2) = self.payoff.parts, self.weighted_forwards()
        market = f1, f2, self.long_std_dev, self.short_std_dev, self.correlation
        return Inputs(parts.side, parts.trigger, *market, parts.plain, parts.cash)

    def value(self) -> Numbers:
        return self.method.value(self.inputs()) * self.discount

    def greeks(self) -> dict[str, Numbers]:
        assert self.vol_risks is not None
        method, payoff, inputs, (long, short) = self.method, self.payoff, self.inputs(), self.vol_risks
        partial = method.derivatives(*inputs)
        total: Any = partial
        if any_of(
            abs(long.per_forward) + abs(long.per_forward2) + abs(short.per_forward) + abs(short.per_forward2) > 0
        ):
            slopes = long.per_forward / payoff.long, short.per_forward / payoff.short
            bends = long.per_forward2 / payoff.long**2, short.per_forward2 / payoff.short**2
            total = _follow_smiles(method, inputs, partial, slopes, bends)
        ageing = partial.s1 * long.per_year + partial.s2 * short.per_year
        vols = VolDerivatives(partial.s1 * long.per_vol, partial.s2 * short.per_vol, partial.correlation)
        greeks = self.market_greeks(method.exact_value(inputs), total, ageing, vols)
        if any_of(payoff.parts.cash_per_strike != 0.0):  # the amount paid moves with the strike too
            paid = method.exact_value(inputs._replace(plain=0.0, cash=payoff.parts.cash_per_strike))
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
        correlation: QuoteLike,
        discount_curve: CurveLike | None,
    ) -> None:
        super().__init__(process1, process2, correlation, discount_curve)
        self._method = method

    def family(self, trade: SpreadTrade) -> Hashable | None:
        payoff = trade.payoff
        return (self._method, payoff.swapped, payoff.weights_are_relative) if self._method.takes_columns else None

    def read(self, trades: SpreadTrade, market: Market, risk: bool = False) -> LognormalSpread:
        long, short = trades.long.read(market.lognormal), trades.short.read(market.lognormal)
        return LognormalSpread(
            payoff=trades.payoff,
            long_forward=long.forward,
            short_forward=short.forward,
            discount=trades.payment.read(market.discount),
            correlation=trades.correlation(market),
            carry=trades.carry() if risk else None,
            method=self._method,
            long_std_dev=long.std_dev,
            short_std_dev=short.std_dev,
            vol_risks=(trades.long.read(Asset.vol_risk), trades.short.read(Asset.vol_risk)) if risk else None,
        )

    def value(self, terms: OptionTerms) -> float:
        """`read` and `LognormalSpread.value`, without building the record, which would double the time."""
        (side, trigger, plain, cash, _), _, day, payment, (weight1, weight2), _ = contract_of(terms)
        long, short = self.assets
        if weight1 < 0.0:
            long, short, weight1, weight2 = short, long, weight2, weight1
        f1, f2 = long.forward(day), short.forward(day)
        s1, s2, rho = long.std_dev(day, f1), short.std_dev(day, f2), self.correlation.value()
        value = self._method.one_value(side, trigger, weight1 * f1, -weight2 * f2, s1, s2, rho, plain, cash)
        return value * self.discounting.curve().discount(payment)

    def routes(self, terms: OptionTerms) -> list[Route]:
        return lognormal_routes(self, terms, bound=self._method.bound)
