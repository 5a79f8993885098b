"""The spread engine that uses both legs' whole smiles."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from qlext._bridge.terms import OptionTerms, Parts
from qlext._engines.base import Job
from qlext._engines.spread import SpreadEngine, unweighted
from qlext._errors import ARBITRAGE_POLICIES, choice, report_arbitrage
from qlext._market.asset import Asset
from qlext._market.distribution import aged, distribution, sampled_smile
from qlext._market.shocks import Shocks
from qlext._market.sources import Correlation, iso
from qlext.formulas import _differences
from qlext.formulas._arrays import Array
from qlext.formulas._copula.marginal import Marginal
from qlext.formulas._copula.sampling import SampledSmile
from qlext.formulas._copula.spread import price

_MATERIAL = 1e-4  # a repair matters if it moves a vanilla by this much of the forward


def _check_repairs(policy: str, legs: Sequence[Marginal], when: str) -> None:
    findings = [
        f"process{number}'s smile {when} holds arbitrage, and its repair moves the undiscounted vanilla at "
        f"strike {leg.mispricing[1]:.6g} by {leg.mispricing[0]:.3g}"
        for number, leg in enumerate(legs, 1)
        if policy != "clip" and leg.was_repaired and leg.mispricing[0] > _MATERIAL * leg.forward
    ]
    if findings:
        report_arbitrage(policy, "; ".join(findings), "accept the repair")


def _price(parts: Parts, orientation: tuple[int, int, float, float], legs: Sequence[Marginal], rho: float) -> float:
    long, short, weight1, weight2 = orientation
    weighted = legs[long].scaled(weight1), legs[short].scaled(weight2)
    return (parts.plain or parts.cash) * price(parts.side, parts.trigger, *weighted, rho, not parts.plain)


def _each_scenario(
    trades: Sequence[Any],
    markets: Sequence[tuple[SampledSmile, Array, Array]],
    rho: Array,
    discount: Array,
    policy: str,
) -> Array:
    values = np.empty((len(trades), len(rho)))
    with np.errstate(all="ignore"):
        for i in range(len(rho)):
            legs = [Marginal(smile.shifted(change[i]), forward[i]) for smile, forward, change in markets]
            _check_repairs(policy, legs, f"in scenario {i}")
            values[:, i] = [discount[i] * _price(parts, orientation, legs, rho[i]) for parts, orientation in trades]
    return values


class SmileSpreadEngine(SpreadEngine):
    """Plain and cash-or-nothing spreads, from both legs' whole smiles joined by a Gaussian copula.

    Beyond a surface's quoted strikes the tails are lognormal, and a distribution that isn't monotone gets the
    least repair that keeps its forward. Greeks hold each smile fixed in strike.

    Args:
        process1, process2: Black-Scholes processes, with any kind of vol surface.
        correlation: The copula's, in [-1, 1]: a number, a ``ql.Quote`` or a handle.
        on_arbitrage: What to do when a repair moves a vanilla by more than 1e-4 of the forward: ``"warn"``,
            ``"clip"`` (accept it quietly) or ``"raise"``.
        discount_curve: The curve to discount on, if not the first process's.
    """

    payoffs: ClassVar[tuple[str, ...]] = ("plain", "cash")
    _trades_per_job: ClassVar[int] = 64

    def __init__(
        self, process1: Any, process2: Any, correlation: Any, *, on_arbitrage: str = "warn", discount_curve: Any = None
    ) -> None:
        super().__init__(process1, process2, discount_curve)
        self._correlation = Correlation(correlation)
        self._policy = choice("on_arbitrage", on_arbitrage, ARBITRAGE_POLICIES)

    def _by_process(self, terms: OptionTerms, read: Callable[[Asset, int], Any]) -> Sequence[Any]:
        return self._read_legs(terms, read)[:: -1 if terms._orientation[0] else 1]

    def _value_at(self, terms: OptionTerms, correlation: float) -> float:
        with np.errstate(all="ignore"):
            legs = self._by_process(terms, distribution)
            return self._discount(terms) * _price(terms._parts, terms._orientation, legs, correlation)

    def _checked_legs(self, terms: OptionTerms) -> Sequence[Marginal]:
        legs = self._by_process(terms, distribution)
        if legs[0].was_repaired or legs[1].was_repaired:
            _check_repairs(self._policy, legs, f"for {iso(terms._day)}")
        return legs

    def calculate(self, terms: OptionTerms) -> float:
        with np.errstate(all="ignore"):
            legs = self._checked_legs(terms)
            return self._discount(terms) * _price(terms._parts, terms._orientation, legs, self._rho())

    def greeks(self, terms: OptionTerms) -> dict[str, float]:
        with np.errstate(all="ignore"):
            return self._greeks(terms)

    def _greeks(self, terms: OptionTerms) -> dict[str, float]:
        side, strike, plain, cash, _ = terms._parts
        weights, rho = terms._orientation[2:], self._rho()
        legs = self._read_legs(terms, distribution)
        f1, f2 = (weight * leg.forward for weight, leg in zip(weights, legs, strict=True))
        via = -1.0 if f1 - f2 > strike else 1.0

        def value(pair: Sequence[Marginal], at: float = strike, correlation: float = rho) -> float:
            weighted = pair[0].scaled(weights[0]), pair[1].scaled(weights[1])
            return (plain or cash) * price(side, at, *weighted, correlation, not plain, via)

        @functools.cache
        def moved(leg: int, forward: float, change: float = 0.0) -> Marginal:
            return Marginal(legs[leg].smile.shifted(change), forward / weights[leg])

        def per_vol(leg: int, time: float) -> float:
            def shifted(change: float) -> float:
                return value([moved(i, f, change if i == leg else 0.0) for i, f in enumerate((f1, f2))])

            step = max(0.003 * min(legs[leg].width or 1.0, width / (f1, f2)[leg]), 1e-5)
            return math.sqrt(time) * _differences.slope_within(
                shifted, 0.0, step, -legs[leg].smile.std_dev.min(), math.inf
            )

        centre = value(legs)
        # A smile's kinks leave some noise in the price, which wider steps ride over.
        width = (3.0 if any(len(leg.corners) for leg in legs) else 1.0) * _differences.spread_width(
            f1, f2, legs[0].width, legs[1].width, rho
        )
        derivatives = _differences.forward_derivatives(
            lambda k, x1, x2: value((moved(0, x1), moved(1, x2)), k), centre, strike, f1, f2, width
        )
        times = self._read_legs(terms, lambda asset, day: asset.surface.time(day))
        ageing = 0.0
        if step := 2e-3 * min(times):
            later, earlier = (value(self._read_legs(terms, functools.partial(aged, years=t))) for t in (step, -step))
            ageing = (later - earlier) / (2.0 * step)
        vols = (*map(per_vol, (0, 1), times), _differences.correlation_slope(lambda r: value(legs, strike, r), rho))
        return self._greeks_from(terms, centre, unweighted(derivatives, *weights), ageing, vols)

    def additional_results(self, terms: OptionTerms) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            legs = self._read_legs(terms, distribution)
            errors, strikes = zip(*(leg.mispricing for leg in legs), strict=True)
        return self._described(
            terms, std_dev=[leg.width for leg in legs], vanilla_mispricing=errors, worst_strike=strikes
        )

    def _scenarios(self, trades: Sequence[OptionTerms], shocks: Shocks) -> Job:
        def market(asset: Asset, day: int) -> tuple[SampledSmile, Array, Array]:
            forward, surface = shocks.forward(asset, day), asset.surface
            time = surface.time(day)
            change = shocks.of("vol", surface.handle) * math.sqrt(time)
            low, high, most = float(forward.min()), float(forward.max()), max(float(change.max()), 0.0)
            smile = sampled_smile(asset, day, math.sqrt(low * high), spare=0.5 * math.log(high / low), change=most)
            if time > 0.0:  # reports a shock that would make a vol negative
                shocks.std_dev(max(smile.std_dev.min() - most, 0.0) / math.sqrt(time), surface.handle, time, day)
            return smile, forward, change - most

        terms = trades[0]
        assert self._correlation is not None
        with np.errstate(all="ignore"):
            self._checked_legs(terms)
            markets = self._by_process(terms, market)
        return functools.partial(
            _each_scenario,
            [(trade._parts, trade._orientation) for trade in trades],
            markets,
            shocks.correlation(self._correlation),
            shocks.discount(self._discounting.curve(), terms._day),
            "raise" if self._policy == "raise" else "clip",
        )
