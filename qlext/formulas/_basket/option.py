"""An option on a weighted sum of lognormal or normal prices: its value, derivatives and error, undiscounted."""

import math
from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array
from qlext.formulas._basket.factors import Basket
from qlext.formulas._basket.few_terms import TOLERANCES, few_terms, quick_prices
from qlext.formulas._basket.many_terms import many_terms
from qlext.formulas._basket.sums import Solution, call_sums
from qlext.formulas._kernels import entries
from qlext.formulas._skew import SmileOption


class Payoff(NamedTuple):
    """``plain`` plain options and ``cash`` unit digitals."""

    side: float
    strike: float
    plain: float
    cash: float


class BasketDerivatives(NamedTuple):
    per_amount: Array
    curvature: Array  # in the amounts
    per_covariance: Array  # moving one entry alone
    per_strike: float


def _solve(terms: Basket, finer: bool = False) -> Solution:
    """Some term must be uncertain. ``finer`` takes other nodes, and more of them."""
    count = int(np.count_nonzero(terms.amounts * terms.covariance.diagonal()))
    return few_terms(terms, count, finer) if count in TOLERANCES else many_terms(terms, finer)


def _from_call(payoff: Payoff, forward: float, call: float, digital: float) -> float:
    parity = forward - payoff.strike
    call, digital = max(call, parity, 0.0), min(max(digital, 0.0), 1.0)  # only a rule's own error can cross these
    if payoff.side > 0.0:
        return payoff.plain * call + payoff.cash * digital
    return payoff.plain * (call - parity) + payoff.cash * (1.0 - digital)


def quick_value(payoff: Payoff, legs: list[tuple[float, float]], correlation: Array) -> float | None:
    """`LognormalSum.value` on (amount, deviation) terms of one date, where there is a short way to it."""
    found = quick_prices(legs, correlation, payoff.strike)
    return found and _from_call(payoff, sum([amount for amount, _ in legs]), *found)


class NormalSum:
    """Term j is ``amounts[j] + scales[j] * X[j]``, for a normal X with this covariance. The price is exact."""

    def __init__(self, payoff: Payoff, amounts: Array, scales: Array, covariance: Array) -> None:
        self._payoff, self._scales, self._size = payoff, scales, abs(amounts).sum() + abs(payoff.strike)
        variance, self._gross = float(scales @ covariance @ scales), float(abs(scales) @ abs(covariance) @ abs(scales))
        self._std_dev = math.sqrt(variance) if variance > 1e-15 * self._gross else 0.0
        self._option = SmileOption(payoff.side, payoff.strike, amounts.sum(), self._std_dev, normal=True)

    def value(self) -> float:
        return float(self._option.value(self._payoff.plain, self._payoff.cash))

    def derivatives(self, rough: bool = False) -> BasketDerivatives:
        found, ones = self._option.sensitivities(self._payoff.plain, self._payoff.cash), np.ones(len(self._scales))
        per_covariance = 0.5 * found.gamma * np.outer(self._scales, self._scales)
        return BasketDerivatives(
            found.forward * ones, found.gamma * np.outer(ones, ones), per_covariance, float(found.strike)
        )

    def error(self) -> float:
        """Rounding alone."""
        found = self._option.sensitivities(self._payoff.plain, self._payoff.cash)
        in_variance = abs(found.gamma) * self._gross
        return float(1e-14 * (abs(found.forward) * self._size + in_variance + abs(self.value())))


class LognormalSum:
    """Term j is ``amounts[j] * exp(X[j] - C[j, j] / 2)``, for a normal X with covariance C."""

    def __init__(self, payoff: Payoff, amounts: Array, scales: Array, covariance: Array) -> None:
        self._payoff, self._basket = payoff, Basket(amounts, covariance, payoff.strike)
        self._forward = sum(amounts.tolist())
        self._is_spread = len(amounts) == 2 and amounts[0] * amounts[1] < 0.0

    def _spread(self) -> tuple[int, tuple[float, ...]]:
        """Which term is long, and the two-leg kernel's arguments."""
        amounts, covariance, strike = self._basket
        long, (side, _, plain, cash) = int(amounts[0] < 0.0), self._payoff
        s1, s2 = math.sqrt(covariance[long, long]), math.sqrt(covariance[1 - long, 1 - long])
        rho = min(max(covariance.item(1) / (s1 * s2), -1.0), 1.0) if s1 * s2 else 0.0
        return long, (side, strike, amounts.item(long), -amounts.item(1 - long), s1, s2, rho, plain, cash)

    def _certain(self) -> NormalSum | None:
        """The same option, if the sum can't move."""
        amounts, covariance, _ = self._basket
        gross = amounts * amounts @ covariance.diagonal()
        if amounts @ covariance @ amounts > 1e-13 * gross or amounts @ np.expm1(covariance) @ amounts > 1e-15 * gross:
            return None
        return NormalSum(self._payoff, amounts, amounts, np.zeros_like(covariance))

    def value(self) -> float:
        if self._is_spread:
            return entries.value.call(entries.EXACT, *self._spread()[1])
        if certain := self._certain():
            return certain.value()
        found = _solve(self._basket)
        return _from_call(self._payoff, self._forward, found.call, found.digital)

    def derivatives(self, rough: bool = False) -> BasketDerivatives:
        """``rough`` ones will do for a small correction."""
        if not self._is_spread and (certain := self._certain()):
            return certain.derivatives()
        per_amount, curvature, per_strike = self._of_spread() if self._is_spread else self._of_basket(rough)
        amounts = self._basket.amounts
        return BasketDerivatives(per_amount, curvature, 0.5 * curvature * np.outer(amounts, amounts), per_strike)

    def _of_spread(self) -> tuple[Array, Array, float]:
        long, inputs = self._spread()
        _, f1, f2, f11, f12, f22, per_strike, *_ = entries.risk.call(entries.EXACT, *inputs, 0.0, 0.0, 0.0, 0.0)
        order = slice(None, None, -1 if long else 1)
        return np.array([f1, -f2])[order], np.array([[f11, -f12], [-f12, f22]])[order, order], per_strike

    def _of_basket(self, rough: bool) -> tuple[Array, Array, float]:
        (side, strike, plain, cash), amounts = self._payoff, self._basket.amounts
        is_put, digitals = float(side < 0.0), side * cash  # a digital put is 1 less the digital call
        per_amount, curvature = np.full(len(amounts), -plain * is_put), np.zeros_like(self._basket.covariance)
        per_strike = plain * is_put
        for share, rule in _solve(self._basket, finer=not rough).rules:
            found = call_sums(amounts, rule.factors, strike, rule.nodes(), greeks=True, of_digital=bool(cash))
            per_amount += share * (plain * found.per_amount + digitals * found.digital_per_amount)
            curvature += share * (plain * found.curvature + digitals * found.digital_curvature)
            per_strike -= share * (plain * found.digital + digitals * found.density)
        return per_amount, curvature, per_strike

    def error(self) -> float:
        """Twice the distance from a finer solution on other nodes, plus what each knows of its own error."""
        (_, strike, plain, cash), amounts = self._payoff, self._basket.amounts
        rounding = 1e-13 * abs(plain) * (abs(amounts).sum() + abs(strike)) + 1e-11 * abs(cash)
        if self._is_spread:
            option, digital = entries.fine_prices.call(*self._spread()[1][:7])
            return abs(self.value() - plain * option - cash * digital) + rounding
        if self._certain():
            return rounding
        first, second = _solve(self._basket), _solve(self._basket, finer=True)
        call_error = 2.0 * abs(first.call - second.call) + max(first.errors[0], second.errors[0])
        digital_error = 2.0 * abs(first.digital - second.digital) + max(first.errors[1], second.errors[1])
        return abs(plain) * call_error + abs(cash) * digital_error + rounding
