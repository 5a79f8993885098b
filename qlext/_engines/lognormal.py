"""Spread engines that read one vol per leg, at that leg's forward."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from qlext._bridge.terms import OptionTerms
from qlext._engines.base import Job
from qlext._engines.spread import SpreadEngine, unweighted
from qlext._market.asset import Asset, VolRisk
from qlext._market.shocks import Shocks
from qlext._market.sources import Correlation
from qlext.formulas._arrays import Array
from qlext.formulas._fixed_spread import fixed_rule_value, node_columns
from qlext.formulas._kernels import entries
from qlext.formulas._rules import Rule, check_rule

# The kernels' arguments: side, strike, f1, f2, s1, s2, correlation, plain, cash.
Spread = tuple[float, float, float, float, float, float, float, float, float]


def _per_deviation(derivatives_at: Callable[[Any], Sequence[Any]], s: Any) -> list[Any]:
    step = 1e-5 * s + 1e-300
    pairs = zip(derivatives_at(s + step), derivatives_at(abs(s - step)), strict=True)
    return [(up - down) / (2.0 * step) for up, down in pairs]


def follow_smiles(
    derivatives_at: Callable[[Any, Any], Sequence[Any]], s1: Any, s2: Any, first: VolRisk, second: VolRisk, skewed: bool
) -> tuple[Sequence[Any], Any, tuple[Any, Any, Any]]:
    """Total derivatives in the forwards and strike, in the expiry, and in the vols and correlation.

    Each deviation is read at its leg's forward, so on a ``skewed`` surface it moves with that forward.
    ``derivatives_at(s1, s2)`` gives the partial derivatives. Works on numbers or arrays.
    """
    v1, v2, v11, v12, v22, vk, vs1, vs2, vrho = derivatives_at(s1, s2)
    root_time1, ageing1, slope1, bend1 = first
    root_time2, ageing2, slope2, bend2 = second
    if skewed:
        by1 = _per_deviation(lambda s: derivatives_at(s, s2), s1)
        by2 = _per_deviation(lambda s: derivatives_at(s1, s), s2)
        v1, v2 = v1 + vs1 * slope1, v2 + vs2 * slope2
        v11 = v11 + (2.0 * by1[0] + by1[6] * slope1) * slope1 + vs1 * bend1
        v22 = v22 + (2.0 * by2[1] + by2[7] * slope2) * slope2 + vs2 * bend2
        v12 = v12 + by1[1] * slope1 + by2[0] * slope2 + by1[7] * slope1 * slope2
    return ((v1, v2, v11, v12, v22, vk), vs1 * ageing1 + vs2 * ageing2, (vs1 * root_time1, vs2 * root_time2, vrho))


def _kernel_value(method: int, *spread: float) -> float:
    return entries.value.call(method, *spread)


def _each_scenario(price: Callable[..., float], discount: Array, *spread: Any) -> Array:
    columns = (column.tolist() for column in np.broadcast_arrays(*spread))
    return discount * np.array([[price(*row) for row in zip(*columns, strict=True)]])


class LognormalSpreadEngine(SpreadEngine):
    _method: ClassVar[int]
    _price: Callable[..., float] | None = None  # a picklable function of a `Spread`, in place of the kernel

    def _spread(self, terms: OptionTerms, correlation: float) -> Spread:
        (f1, s1), (f2, s2) = self._read_legs(terms, Asset.lognormal)
        _, _, long, short = terms._orientation
        side, trigger, plain, cash, _ = terms._parts
        return side, trigger, long * f1, short * f2, s1, s2, correlation, plain, cash

    def _value_at(self, terms: OptionTerms, correlation: float) -> float:
        spread = self._spread(terms, correlation)
        value = entries.value.call(self._method, *spread) if self._price is None else self._price(*spread)
        return self._discounting.curve().discount(terms._day) * value

    def calculate(self, terms: OptionTerms) -> float:
        return self._value_at(terms, self._rho())

    def _value_and_derivatives(self) -> tuple[Callable[..., float], Callable[..., Sequence[float]]]:
        """Two functions of the method and a `Spread`."""
        return entries.value.call, entries.derivatives.call

    def greeks(self, terms: OptionTerms) -> dict[str, float]:
        spread = side, strike, f1, f2, s1, s2, rho, plain, cash = self._spread(terms, self._rho())
        _, _, long, short = terms._orientation
        method = self._method
        value, derivatives = self._value_and_derivatives()

        def derivatives_at(s1: float, s2: float) -> Sequence[float]:
            return unweighted(derivatives(method, side, strike, f1, f2, s1, s2, rho, plain, cash), long, short)

        first, second = self._read_legs(terms, Asset.vol_risk)
        skewed = bool(first[2] or first[3] or second[2] or second[3])
        totals = follow_smiles(derivatives_at, s1, s2, first, second, skewed)
        greeks = self._greeks_from(terms, value(method, *spread), *totals)
        if moving := terms._parts.cash_per_strike:  # the amount paid moves with the strike too
            greeks["strikeSensitivity"] += self._discount(terms) * value(method, *spread[:7], 0.0, moving)
        return greeks

    def additional_results(self, terms: OptionTerms) -> dict[str, Any]:
        return self._described(terms, std_dev=[leg[1] for leg in self._read_legs(terms, Asset.lognormal)])

    def _scenarios(self, trades: Sequence[OptionTerms], shocks: Shocks) -> Job:
        (terms,) = trades
        assert self._correlation is not None
        (f1, s1), (f2, s2) = self._read_legs(terms, shocks.lognormal)
        _, _, long, short = terms._orientation
        side, trigger, plain, cash, _ = terms._parts
        market = long * f1, short * f2, s1, s2, shocks.correlation(self._correlation)
        discount = shocks.discount(self._discounting.curve(), terms._day)
        price = self._price or functools.partial(_kernel_value, self._method)
        return functools.partial(_each_scenario, price, discount, side, trigger, *market, plain, cash)


class QuadratureSpreadEngine(LognormalSpreadEngine):
    """The exact price of a spread option on two lognormal assets: plain, cash, asset or gap payoffs.

    Args:
        process1, process2: Black-Scholes processes. Each leg's vol is read at its own forward.
        correlation: Between the legs' log-returns, in [-1, 1]: a number, a ``ql.Quote`` or a handle.
        rule: A `GaussLegendre` or `Midpoint` rule for the published scheme. The default is adaptive, and
            within 1e-12 * (F1 + F2 + |K|) on plain payoffs and 1e-10 on digitals. Greeks are always the exact
            price's.
        discount_curve: The curve to discount on, if not the first process's.
    """

    payoffs: ClassVar[tuple[str, ...]] = ("plain", "cash", "asset", "gap")
    _method = entries.EXACT

    def __init__(
        self, process1: Any, process2: Any, correlation: Any, *, rule: Rule | None = None, discount_curve: Any = None
    ) -> None:
        super().__init__(process1, process2, discount_curve)
        self._correlation = Correlation(correlation)
        self._rule = check_rule(rule)
        if rule is not None:
            self._price = functools.partial(fixed_rule_value, rule)

    def error_estimate(self, terms: OptionTerms) -> float:
        """The distance from a second, finer scheme, plus what rounding the inputs could change."""
        spread = _, strike, f1, f2, *_, plain, cash = self._spread(terms, self._rho())
        option, digital = entries.fine_prices.call(*spread[:7])
        v1, v2, *_ = entries.derivatives.call(self._method, *spread)
        rounding = 1e-14 * (abs(plain) * (f1 + f2 + abs(strike)) + 10.0 * abs(cash)) + 1e-15 * (
            abs(v1) * f1 + abs(v2) * f2
        )
        discount = self._discount(terms)
        return abs(self.calculate(terms) - discount * (plain * option + cash * digital)) + discount * rounding

    def additional_results(self, terms: OptionTerms) -> dict[str, Any]:
        results = super().additional_results(terms)
        if self._rule is not None:
            columns = node_columns(self._rule, *self._spread(terms, self._rho()))
            results["nodes"] = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return results


class BjerksundStenslandSpreadEngine(LognormalSpreadEngine):
    """The Bjerksund-Stensland closed form for plain spreads: a lower bound, and Margrabe's price at strike 0.

    The arguments are those of `QuadratureSpreadEngine`. Where F2 + K <= 0 the legs are swapped, and the value
    is never below the discounted intrinsic value.
    """

    _method = entries.CLOSED_FORM

    def __init__(self, process1: Any, process2: Any, correlation: Any, *, discount_curve: Any = None) -> None:
        super().__init__(process1, process2, discount_curve)
        self._correlation = Correlation(correlation)
