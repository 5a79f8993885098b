"""The spread engine that uses both legs' whole smiles: implied distributions, joined by a Gaussian copula."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qlext._arguments import choice
from qlext._engines.pricer import StackReader
from qlext._engines.spread.legs import Spread, SpreadEngine, SpreadPricer, SpreadTrade
from qlext._errors import ARBITRAGE_POLICIES, ArbitragePolicy
from qlext._market.asset import Process
from qlext._market.correlation import CorrelationLike
from qlext._market.dates import iso
from qlext._market.distribution import Marginals, check_repairs
from qlext._market.sources import CurveLike
from qlext._market.view import Market
from qlext.formulas import _differences
from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._copula.marginal import Marginal
from qlext.formulas._copula.sampling import SampledSmile
from qlext.formulas._copula.spread import price

# The steps of the Greeks' differences. They were chosen by experiment, and the tests against real moves hold them.
_VOL_STEP, _LEAST_VOL_STEP = 0.003, 1e-5  # of the leg's or the spread's deviation, whichever is narrower; and absolute
_TIME_STEP = 2e-3  # of the time to expiry
# A fourth difference above the sum of these shows that the repair changes its form within the step.
_KINK_OF_WIDTH, _KINK_OF_FORWARDS, _KINK_OF_CASH = 3e-6, 2e-7, 3e-5

Pair = tuple[Marginal, Marginal]  # the long leg and the short


def _check_repairs(policy: str, legs: Pair, swapped: bool, when: str) -> None:
    numbered = enumerate(legs[::-1] if swapped else legs, 1)
    check_repairs(policy, {f"process{number}'s smile {when}": leg for number, leg in numbered})


class _TimeBump(NamedTuple):
    times: Sequence[float]  # each leg's
    step: float
    later: Pair
    earlier: Pair


def _value(
    legs: Sequence[Marginal], rho: float, side: float, strike: float, plain: float, cash: float, *weights: float
) -> float:
    long, short = map(Marginal.scaled, legs, weights)
    return (plain or cash) * price(side, strike, long, short, rho, not plain)


@dataclasses.dataclass(slots=True)
class _SmileSpread(Spread):
    is_shipped = False

    legs: Pair
    expiry: int
    policy: str

    def _values(self, legs: Pair, correlation: Numbers) -> Numbers:
        parts = self.payoff.parts
        terms = correlation, parts.side, parts.trigger, parts.plain, parts.cash, self.payoff.long, self.payoff.short
        if type(parts.side) is float:
            return _value(legs, *terms)
        return np.vectorize(functools.partial(_value, legs), [float])(*terms)

    def without_warnings(self) -> Spread:
        return dataclasses.replace(self, policy="clip")

    def value(self) -> Numbers:
        with np.errstate(all="ignore"):
            if self.legs[0].was_repaired or self.legs[1].was_repaired:
                _check_repairs(self.policy, self.legs, self.payoff.swapped, f"for {iso(self.expiry)}")
            return self.discount * self._values(self.legs, self.correlation)

    def greeks(self) -> dict[str, Numbers]:
        with np.errstate(all="ignore"):
            return self._greeks()

    def _greeks(self) -> dict[str, Numbers]:
        assert self.risk is not None
        parts, legs, rho = self.payoff.parts, self.legs, self.correlation
        strike, weights, forwards = parts.trigger, (self.payoff.long, self.payoff.short), self.weighted_forwards()
        f1, f2 = forwards
        integrated_side = -1.0 if f1 - f2 > strike else 1.0  # the same in every price that is differenced
        width = _differences.spread_width(f1, f2, legs[0].width, legs[1].width, rho)

        def value(pair: Sequence[Marginal], at: float = strike, correlation: float = rho) -> float:
            long, short = map(Marginal.scaled, pair, weights)
            unit = price(parts.side, at, long, short, correlation, not parts.plain, integrated_side)
            return (parts.plain or parts.cash) * unit

        @functools.cache
        def moved(leg: int, forward: float, change: float = 0.0) -> Marginal:
            return Marginal(legs[leg].smile.shifted(change), forward / weights[leg])

        def at_forwards(at: float, long: float, short: float) -> float:
            return value((moved(0, long), moved(1, short)), at)

        def per_vol(leg: int, time: float) -> float:
            def shifted(change: float) -> float:
                return value([moved(i, forward, change if i == leg else 0.0) for i, forward in enumerate(forwards)])

            step = max(_VOL_STEP * min(legs[leg].width or 1.0, width / forwards[leg]), _LEAST_VOL_STEP)
            lowest = -legs[leg].smile.std_dev.min()
            return math.sqrt(time) * _differences.slope_within(shifted, 0.0, step, lowest, math.inf)

        centre = value(legs)
        kink = (
            abs(parts.plain) * (_KINK_OF_WIDTH * width + _KINK_OF_FORWARDS * (f1 + f2))
            + abs(parts.cash) * _KINK_OF_CASH
        )
        derivatives = _differences.forward_derivatives(at_forwards, centre, strike, f1, f2, width, kink)
        bump = self.risk.for_theta
        time_derivative = (value(bump.later) - value(bump.earlier)) / (2.0 * bump.step) if bump.step else 0.0
        per_correlation = _differences.correlation_slope(lambda other: value(legs, strike, other), rho)
        vols = per_vol(0, bump.times[0]), per_vol(1, bump.times[1]), per_correlation
        return self.market_greeks(centre, derivatives, time_derivative, vols)

    def details(self) -> dict[str, Any]:
        long, short = self.legs
        with np.errstate(all="ignore"):
            errors, strikes = zip(long.mispricing, short.mispricing, strict=True)
        return {
            **Spread.details(self),
            **self.by_process("std_dev", long.width, short.width),
            **self.by_process("vanilla_mispricing", *errors),
            **self.by_process("worst_strike", *strikes),
        }


@dataclasses.dataclass(slots=True)
class _SmileScenarios(_SmileSpread):
    """Each leg's smile spans all its shocked forwards, and ``changes`` are added to its standard deviations."""

    is_shipped = True

    smiles: Sequence[SampledSmile]
    changes: Sequence[Array]

    def value(self) -> Array:
        @functools.lru_cache(maxsize=2)  # a leg that isn't shocked is built once
        def shocked(leg: int, change: float, forward: float) -> Marginal:
            return Marginal(self.smiles[leg].shifted(change), forward)

        rows = []
        for i, correlation in enumerate(self.correlation):
            long = shocked(0, self.changes[0].item(i), self.long_forward.item(i))
            short = shocked(1, self.changes[1].item(i), self.short_forward.item(i))
            _check_repairs(
                "raise" if self.policy == "raise" else "clip", (long, short), self.payoff.swapped, f"in scenario {i}"
            )
            rows.append(self._values((long, short), correlation if len(correlation) > 1 else correlation.item()))
        return self.discount * np.reshape(rows, (len(rows), -1))


@dataclasses.dataclass(frozen=True)
class _SmileReader(StackReader[SpreadTrade]):
    """Trades on one engine and one expiry share their two distributions."""

    long: Marginals
    short: Marginals
    swapped: bool
    expiry: int
    policy: str

    def most_in_a_job(self) -> int:
        return 64

    def read(self, trades: SpreadTrade, market: Market, risk: bool = False) -> _SmileSpread:
        day, sources = self.expiry, (self.long, self.short)
        forwards = trades.long.read(market.forward), trades.short.read(market.forward)
        with np.errstate(all="ignore"):
            is_live = type(forwards[0]) is float
            long, short = forwards if is_live else (source.asset.forward(day) for source in sources)
            legs = self.long.at(day, long), self.short.at(day, short)
            fields: dict[str, Any] = {
                "payoff": trades.payoff,
                "long_forward": forwards[0],
                "short_forward": forwards[1],
                "discount": trades.payment.read(market.discount),
                "correlation": trades.correlation(market),
                "legs": legs,
                "expiry": day,
                "policy": self.policy,
            }
            if is_live:
                return _SmileSpread(**fields, risk=trades.risk(_read_time_bump(sources, day, legs)) if risk else None)
            _check_repairs(self.policy, legs, self.swapped, f"for {iso(day)}")
            shocked = (source.shocked(market, day, forward) for source, forward in zip(sources, forwards, strict=True))
            smiles, changes = zip(*shocked, strict=True)
        return _SmileScenarios(**fields, risk=None, smiles=smiles, changes=changes)


class _SmilePricer(SpreadPricer[_SmileSpread]):
    has_correlation = True
    noise = 1e-9

    def __init__(self, on_arbitrage: str, **market: Any) -> None:
        super().__init__(**market)
        self._policy = choice("on_arbitrage", on_arbitrage, ARBITRAGE_POLICIES)
        self._marginals = [Marginals(asset) for asset in self.assets]
        self.kept = [source.kept for source in self._marginals]

    def _reader(self, trade: SpreadTrade) -> _SmileReader:
        swapped = trade.payoff.swapped
        long, short = self._marginals[::-1] if swapped else self._marginals
        return _SmileReader(long, short, swapped, trade.long.day, self._policy)

    def stack_reader(self, trade: SpreadTrade) -> _SmileReader:
        return self._reader(trade)

    def read(self, trades: SpreadTrade, market: Market, risk: bool = False) -> _SmileSpread:
        return self._reader(trades).read(trades, market, risk)


def _read_time_bump(sources: Sequence[Marginals], day: int, legs: Pair) -> _TimeBump:
    long, short = sources
    times = long.asset.surface.time(day), short.asset.surface.time(day)
    if not (step := _TIME_STEP * min(times)):
        return _TimeBump(times, 0.0, legs, legs)
    later, earlier = (
        (long.at_other_time(day, legs[0].forward, years), short.at_other_time(day, legs[1].forward, years))
        for years in (step, -step)
    )
    return _TimeBump(times, step, later, earlier)


class SmileSpreadEngine(SpreadEngine):
    """Plain and cash-or-nothing spreads, from both legs' whole smiles joined by a Gaussian copula.

    Beyond a surface's quoted strikes the tails are lognormal, and a distribution that isn't monotone gets the
    least repair that keeps its forward. Greeks hold each smile fixed in strike.

    Args:
        process1, process2: Black-Scholes processes, with any kind of vol surface.
        correlation: The copula's, in [-1, 1]: a number, a quote, or a dict of them by date.
        on_arbitrage: What to do when a repair moves a vanilla by more than 1e-4 of the forward: ``"warn"``,
            ``"clip"`` (accept it quietly) or ``"raise"``.
        discount_curve: The curve to discount on, if not the first process's.
    """

    payoffs: ClassVar[tuple[str, ...]] = ("plain", "cash")

    process1: Process
    process2: Process
    correlation: CorrelationLike
    on_arbitrage: ArbitragePolicy
    discount_curve: CurveLike | None

    def __init__(
        self,
        process1: Process,
        process2: Process,
        correlation: CorrelationLike,
        *,
        on_arbitrage: ArbitragePolicy = "warn",
        discount_curve: CurveLike | None = None,
    ) -> None:
        legs = {"process1": process1, "process2": process2, "correlation": correlation}
        super().__init__(_SmilePricer, **legs, on_arbitrage=on_arbitrage, discount_curve=discount_curve)
