"""Spreads on lognormal legs, with each leg's vol read at its own forward."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlext._bridge.ownership import disinherit
from qlext._bridge.terms import OptionTerms, contract_of
from qlext._engines.pricer import StackReader
from qlext._engines.spread.legs import Spread, SpreadPricer, SpreadRisk, SpreadTrade, spread_payoff
from qlext._market.asset import Asset, Process
from qlext._market.columns import At
from qlext._market.correlation import CorrelationLike
from qlext._market.ignored_smile import SmileNotice, SmileWatch
from qlext._market.sources import CurveLike, Discounting, Settlement
from qlext._market.view import Market
from qlext.formulas import _differences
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


class Smiles(NamedTuple):
    """The first and second derivatives of each leg's standard deviation in its own weighted forward."""

    slope1: Numbers = 0.0
    slope2: Numbers = 0.0
    curvature1: Numbers = 0.0
    curvature2: Numbers = 0.0


FLAT = Smiles()
_STD_DEV_STEP = 1e-3  # of the spread's deviation over the larger forward, which is the scale that the price curves on


class Method(ABC):
    """Undiscounted results from `Inputs`. Only `one_value` is needed, and the rest then follow from it."""

    takes_columns = False  # whether it is quick on arrays, so that a book should stack its trades

    def __init_subclass__(cls) -> None:
        disinherit(cls, Method, "one_value", ("takes_columns", "value", "near", "derivatives", "error"))

    @abstractmethod
    def one_value(
        self, side: float, k: float, f1: float, f2: float, s1: float, s2: float, rho: float, plain: float, cash: float
    ) -> float:
        """The arguments are spelled out, since packing them is slow."""

    def value(self, inputs: Inputs) -> Numbers:
        if type(inputs.f1) is float:
            return self.one_value(*inputs)
        return np.vectorize(self.one_value, [float])(*inputs)

    def near(self, inputs: Inputs) -> Callable[[Inputs], float]:
        """`one_value` close to these inputs, or anything with the same first two derivatives."""
        return lambda moved: self.one_value(*moved)

    def derivatives(self, inputs: Inputs, smiles: Smiles = FLAT) -> Derivatives:
        """By differences of `near`. Each deviation moves along its smile as its forward moves."""
        near = self.near(inputs)

        def value(**moved: float) -> float:
            return near(inputs._replace(**moved))

        def along_smiles(strike: float, f1: float, f2: float) -> float:
            move1, move2 = f1 - inputs.f1, f2 - inputs.f2
            s1 = inputs.s1 + move1 * (smiles.slope1 + 0.5 * smiles.curvature1 * move1)
            s2 = inputs.s2 + move2 * (smiles.slope2 + 0.5 * smiles.curvature2 * move2)
            return value(strike=strike, f1=f1, f2=f2, s1=abs(s1), s2=abs(s2))

        centre = value()
        width = _differences.spread_width(inputs.f1, inputs.f2, inputs.s1, inputs.s2, inputs.correlation)
        step = _STD_DEV_STEP * max(width / max(inputs.f1, inputs.f2), 1e-4)
        return Derivatives(
            centre,
            *_differences.forward_derivatives(along_smiles, centre, inputs.strike, inputs.f1, inputs.f2, width),
            _differences.slope_within(lambda s: value(s1=s), inputs.s1, step, 0.0, np.inf),
            _differences.slope_within(lambda s: value(s2=s), inputs.s2, step, 0.0, np.inf),
            _differences.correlation_slope(lambda rho: value(correlation=rho), inputs.correlation),
        )

    def error(self, inputs: Inputs) -> float | None:
        return None

    def details(self, inputs: Inputs) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class KernelMethod(Method):
    """One of the compiled kernels, with its analytic derivatives."""

    kernel: int
    takes_columns = True

    def one_value(
        self, side: float, k: float, f1: float, f2: float, s1: float, s2: float, rho: float, plain: float, cash: float
    ) -> float:
        return entries.value.call(self.kernel, side, k, f1, f2, s1, s2, rho, plain, cash)

    def value(self, inputs: Inputs) -> Numbers:
        if type(inputs.f1) is float:
            return self.one_value(*inputs)
        return fill(entries.fill_values, self.kernel, inputs, 1)[0]

    def derivatives(self, inputs: Inputs, smiles: Smiles = FLAT) -> Derivatives:
        if type(inputs.f1) is float:
            return Derivatives._make(entries.risk.call(self.kernel, *inputs, *smiles))
        return Derivatives._make(fill(entries.fill_risk, self.kernel, (*inputs, *smiles), len(Derivatives._fields)))


@dataclass(slots=True)
class LognormalSpread(Spread):
    method: Method
    long_std_dev: Numbers
    short_std_dev: Numbers

    def inputs(self) -> Inputs:
        parts, (f1, f2) = self.payoff.parts, self.weighted_forwards()
        s1, s2 = self.long_std_dev, self.short_std_dev
        return Inputs(parts.side, parts.trigger, f1, f2, s1, s2, self.correlation, parts.plain, parts.cash)

    def value(self) -> Numbers:
        return self.method.value(self.inputs()) * self.discount

    def greeks(self) -> dict[str, Numbers]:
        assert self.risk is not None
        payoff, inputs, long, short = self.payoff, self.inputs(), self.risk.long, self.risk.short
        slopes = long.per_forward / payoff.long, short.per_forward / payoff.short
        curvatures = long.per_forward2 / payoff.long**2, short.per_forward2 / payoff.short**2
        found = self.method.derivatives(inputs, Smiles(*slopes, *curvatures))
        time_derivative = found.s1 * long.per_year + found.s2 * short.per_year
        vols = found.s1 * long.per_vol, found.s2 * short.per_vol, found.correlation
        greeks = self.market_greeks(found.value, found, time_derivative, vols)
        if any_of(payoff.parts.cash_per_strike != 0.0):  # the amount paid moves with the strike too
            digitals = inputs._replace(plain=0.0, cash=payoff.parts.cash_per_strike)
            greeks["strikeSensitivity"] += self.discount * self.method.derivatives(digitals).value
        return greeks

    value_and_greeks = greeks

    def error_estimate(self) -> float | None:
        error = self.method.error(self.inputs())
        return error and self.discount * error

    def details(self) -> dict[str, Any]:
        std_devs = self.by_process("std_dev", self.long_std_dev, self.short_std_dev)
        return {**Spread.details(self), **std_devs, **self.method.details(self.inputs())}


def _report(for_stack: bool, watch: SmileWatch, day: int) -> float:
    watch.report(for_stack)
    return 0.0


def smile_notice(engine: object) -> SmileNotice:
    return SmileNotice(type(engine).__name__, "Use SmileSpreadEngine to price on the whole smile")


@dataclass(frozen=True)
class _LognormalReader(StackReader[SpreadTrade]):
    reads_risk = True

    method: Method
    swapped: bool

    def read(self, trades: SpreadTrade, market: Market, risk: bool = False) -> LognormalSpread:
        read_leg: Any = Asset.lognormal_risk if risk else market.lognormal
        long, short = trades.long.read(read_leg), trades.short.read(read_leg)
        trades.smile_watch.read(functools.partial(_report, isinstance(trades.payoff.long, np.ndarray)))
        return LognormalSpread(
            payoff=trades.payoff,
            long_forward=long.forward,
            short_forward=short.forward,
            discount=trades.payment.read(market.discount),
            correlation=trades.correlation(market),
            risk=SpreadRisk(long, short, trades.payment.read(Discounting.settlement)) if risk else None,
            method=self.method,
            long_std_dev=long.std_dev,
            short_std_dev=short.std_dev,
        )


class LognormalPricer(SpreadPricer[LognormalSpread]):
    has_correlation = True

    def __init__(
        self,
        method: Method,
        process1: Process,
        process2: Process,
        correlation: CorrelationLike,
        discount_curve: CurveLike | None,
        notice: SmileNotice | None = None,
    ) -> None:
        super().__init__(process1, process2, correlation, discount_curve)
        self._method, self._one_value = method, method.one_value
        self._shares_curve = self.assets[0].rates.key == self.assets[1].rates.key
        self._has_discount_curve = discount_curve is not None
        self._rho = None if self.correlation.quotes or self.correlation.is_dated else self.correlation.constant
        self._smile_watch, self._is_first_price = SmileWatch(notice), True

    def _look_for_smiles(self, day: int, again: bool = False) -> None:
        for asset in self.assets:
            self._smile_watch.look(asset, day, again=again)

    def _warn_of_smiles(self, day: int, again: bool = False) -> None:
        self._look_for_smiles(day, again)
        self._smile_watch.report()

    def trade(self, terms: OptionTerms) -> SpreadTrade:
        trade = super().trade(terms)
        self._look_for_smiles(trade.long.day)
        return trade._replace(smile_watch=At(self._smile_watch, 0)) if self._smile_watch.is_due else trade

    def stack_reader(self, trade: SpreadTrade) -> _LognormalReader | None:
        return _LognormalReader(self._method, trade.payoff.swapped) if self._method.takes_columns else None

    def read(self, trades: SpreadTrade, market: Market, risk: bool = False) -> LognormalSpread:
        return _LognormalReader(self._method, trades.payoff.swapped).read(trades, market, risk)

    def price(self, terms: OptionTerms) -> tuple[float, Any]:
        """`read` and `LognormalSpread.value`, without building the record, which would double the time."""
        contract = contract_of(terms)
        parts, expiry, (weight1, weight2) = contract.parts, contract.expiry, contract.weights
        first, second = self.assets
        f1, s1, discount = first.reading(expiry)
        f2, s2, _ = second.reading(expiry, discount if self._shares_curve else 0.0)
        if weight1 < 0.0:  # the long leg goes first
            f1, f2 = f2, f1
            s1, s2 = s2, s1
            weight1, weight2 = weight2, weight1
        if contract.payment != expiry or self._has_discount_curve:
            discount = self.discounting.curve().discount(contract.payment)
        if (rho := self._rho) is None:
            rho = self.correlation.value(expiry)
        if self._is_first_price:
            self._is_first_price = not (s1 or s2)  # with no variance left, there is no smile to see
            self._warn_of_smiles(expiry)
        long, short = weight1 * f1, -weight2 * f2
        value = self._one_value(parts.side, parts.trigger, long, short, s1, s2, rho, parts.plain, parts.cash)
        return value * discount, (f1, f2, s1, s2, rho, discount)

    def record_of(self, terms: OptionTerms, reading: Any) -> LognormalSpread:
        if reading is None:
            return self.record(terms)
        f1, f2, s1, s2, rho, discount = reading
        return LognormalSpread(spread_payoff(contract_of(terms)), f1, f2, discount, rho, None, self._method, s1, s2)

    def with_risk(self, terms: OptionTerms, reading: Any) -> LognormalSpread:
        if reading is None:
            return self.record(terms, risk=True)
        contract, record = contract_of(terms), self.record_of(terms, reading)
        expiry = contract.expiry
        long, short = self.assets[::-1] if record.payoff.swapped else self.assets
        shared_rate = long.rates.rate_and_time(expiry) if self._shares_curve else None
        if shared_rate is None or contract.payment != expiry or self._has_discount_curve:
            settlement = self.discounting.settlement(contract.payment)
        else:
            settlement = Settlement(*shared_rate)
        long_risk = long.risk_at(expiry, record.long_forward, record.long_std_dev, shared_rate)
        short_risk = short.risk_at(expiry, record.short_forward, record.short_std_dev, shared_rate)
        if long_risk.per_forward or short_risk.per_forward:  # the surface may have been flat when last seen
            self._warn_of_smiles(expiry, again=True)
        record.risk = SpreadRisk(long_risk, short_risk, settlement)
        return record
