"""An option on a weighted sum of lognormal or normal prices: its value, derivatives and error, undiscounted."""

import functools
import math
from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._basket.factors import Basket
from qlext.formulas._basket.few_terms import TOLERANCES, FewTerms, FirstTry, first_try
from qlext.formulas._basket.many_terms import ManyTerms
from qlext.formulas._basket.sums import Solver, call_sums
from qlext.formulas._kernels import entries
from qlext.formulas._skew import SmileOption


class Payoff(NamedTuple):
    """``plain`` plain options and ``cash`` unit digitals. For many options, each field is an array."""

    side: Numbers
    strike: Numbers
    plain: Numbers
    cash: Numbers

    @property
    def is_many(self) -> bool:
        return isinstance(self.strike, np.ndarray)

    def each(self) -> list["Payoff"]:
        if not self.is_many:
            return [self]
        return list(map(Payoff, *(np.broadcast_to(field, len(self.strike)).tolist() for field in self)))


class BasketDerivatives(NamedTuple):
    """For many options, each field has a first axis for them."""

    per_amount: Array
    curvature: Array  # in the amounts
    per_covariance: Array  # moving one entry alone
    per_strike: Numbers


def _from_call(payoff: Payoff, forward: float, call: float, digital: float) -> float:
    parity = forward - payoff.strike
    call, digital = max(call, parity, 0.0), min(max(digital, 0.0), 1.0)  # only a rule's own error can cross these
    if payoff.side > 0.0:
        return payoff.plain * call + payoff.cash * digital
    return payoff.plain * (call - parity) + payoff.cash * (1.0 - digital)


def quick_value(payoff: Payoff, amounts: Array, covariance: Array) -> tuple[float, FirstTry] | None:
    """`LognormalSum.value`, where there is a short way to it, and what that found."""
    found = first_try(Basket(amounts, covariance), payoff.strike)
    return found and (_from_call(payoff, sum(amounts.tolist()), found.call, found.digital), found)


class NormalSum:
    """Term j is ``amounts[j] + scales[j] * X[j]``, for a normal X with this covariance. Its prices are exact."""

    def __init__(self, amounts: Array, scales: Array, covariance: Array) -> None:
        self._amounts, self._scales = amounts, scales
        variance, self._gross = float(scales @ covariance @ scales), float(abs(scales) @ abs(covariance) @ abs(scales))
        self._std_dev = math.sqrt(variance) if variance > 1e-15 * self._gross else 0.0

    def _option(self, payoff: Payoff) -> SmileOption:
        return SmileOption(payoff.side, payoff.strike, self._amounts.sum(), self._std_dev, normal=True)

    def value(self, payoff: Payoff) -> Numbers:
        return self._option(payoff).value(payoff.plain, payoff.cash)

    def derivatives(self, payoff: Payoff, rough: bool = False) -> BasketDerivatives:
        found, ones = self._option(payoff).sensitivities(payoff.plain, payoff.cash), np.ones(len(self._scales))
        curvature = np.multiply.outer(found.gamma, np.outer(ones, ones))
        per_covariance = 0.5 * curvature * np.outer(self._scales, self._scales)
        return BasketDerivatives(np.multiply.outer(found.forward, ones), curvature, per_covariance, found.strike)

    def error(self, payoff: Payoff) -> float:
        """Rounding alone."""
        found = self._option(payoff).sensitivities(payoff.plain, payoff.cash)
        size, in_variance = abs(self._amounts).sum() + abs(payoff.strike), abs(found.gamma) * self._gross
        return float(1e-14 * (abs(found.forward) * size + in_variance + abs(self.value(payoff))))


class LognormalSum:
    """Term j is ``amounts[j] * exp(X[j] - C[j, j] / 2)``, for a normal X with covariance C.

    Options on it share the work that doesn't depend on the strike.
    """

    def __init__(self, amounts: Array, covariance: Array) -> None:
        self._basket, self._forward = Basket(amounts, covariance), sum(amounts.tolist())
        self._is_spread = len(amounts) == 2 and amounts[0] * amounts[1] < 0.0

    @functools.cached_property
    def _certain(self) -> NormalSum | None:
        """The same sum, if it can't move."""
        if self._is_spread:
            return None
        amounts, covariance = self._basket
        gross = amounts * amounts @ covariance.diagonal()
        if amounts @ covariance @ amounts > 1e-13 * gross or amounts @ np.expm1(covariance) @ amounts > 1e-15 * gross:
            return None
        return NormalSum(amounts, amounts, np.zeros_like(covariance))

    @functools.cached_property
    def _solver(self) -> Solver:
        count = int(np.count_nonzero(self._basket.amounts * self._basket.covariance.diagonal()))
        return FewTerms(self._basket, count, {}) if count in TOLERANCES else ManyTerms(self._basket)

    def adopt(self, strike: float, found: FirstTry) -> None:
        """Spares solving again what `quick_value` has, on this same sum."""
        self._solver = FewTerms(self._basket, len(self._basket.amounts), {strike: found})
        self._certain = None

    def _spread(self, payoff: Payoff) -> tuple[int, tuple[float, ...]]:
        """Which term is long, and the two-leg kernel's arguments."""
        amounts, covariance = self._basket
        long, (side, strike, plain, cash) = int(amounts[0] < 0.0), payoff
        s1, s2 = math.sqrt(covariance[long, long]), math.sqrt(covariance[1 - long, 1 - long])
        rho = min(max(covariance.item(1) / (s1 * s2), -1.0), 1.0) if s1 * s2 else 0.0
        return long, (side, strike, amounts.item(long), -amounts.item(1 - long), s1, s2, rho, plain, cash)

    def value(self, payoff: Payoff) -> Numbers:
        if self._certain:
            return self._certain.value(payoff)
        each = payoff.each()
        if self._is_spread:
            values = [entries.value.call(entries.EXACT, *self._spread(own)[1]) for own in each]
        else:
            prices = self._solver.prices([own.strike for own in each])
            values = [_from_call(own, self._forward, *found) for own, found in zip(each, prices, strict=True)]
        return np.array(values) if payoff.is_many else values[0]

    def derivatives(self, payoff: Payoff, rough: bool = False) -> BasketDerivatives:
        """``rough`` ones will do for a small correction."""
        if self._certain:
            return self._certain.derivatives(payoff)
        found = [self._of_spread(own) if self._is_spread else self._of_basket(own, rough) for own in payoff.each()]
        per_amount, curvature, per_strike = map(np.array, zip(*found, strict=True)) if payoff.is_many else found[0]
        amounts = self._basket.amounts
        return BasketDerivatives(per_amount, curvature, curvature * (0.5 * amounts[:, None] * amounts), per_strike)

    def _of_spread(self, payoff: Payoff) -> tuple[Array, Array, Numbers]:
        long, inputs = self._spread(payoff)
        _, f1, f2, f11, f12, f22, per_strike, *_ = entries.risk.call(entries.EXACT, *inputs, 0.0, 0.0, 0.0, 0.0)
        order = slice(None, None, -1 if long else 1)
        return np.array([f1, -f2])[order], np.array([[f11, -f12], [-f12, f22]])[order, order], per_strike

    def _of_basket(self, payoff: Payoff, rough: bool) -> tuple[Array, Array, Numbers]:
        (side, strike, plain, cash), amounts = payoff, self._basket.amounts
        is_put, digitals = float(side < 0.0), side * cash  # a digital put is 1 less the digital call
        per_amount: Numbers = -plain * is_put
        curvature: Numbers = 0.0
        per_strike = plain * is_put
        fineness = 0 if rough else 2 if cash else 1  # a digital's Greeks are a derivative further on
        for share, rule in self._solver.rules(strike, fineness):
            found = call_sums(
                amounts, rule.factors, np.array([strike], float), rule.nodes(), greeks=True, of_digital=bool(cash)
            )
            per_amount += share * plain * found.per_amount[0]
            curvature += share * plain * found.curvature
            if cash:
                per_amount += share * digitals * found.digital_per_amount
                curvature += share * digitals * found.digital_curvature
            per_strike -= share * (plain * found.digital.item() + digitals * found.density)
        return per_amount, curvature, per_strike

    def error(self, payoff: Payoff) -> float:
        """Twice the distance from a finer solution on other nodes, plus what each knows of its own error."""
        (_, strike, plain, cash), amounts = payoff, self._basket.amounts
        rounding = 1e-13 * abs(plain) * (abs(amounts).sum() + abs(strike)) + 1e-11 * abs(cash)
        if self._is_spread:
            option, digital = entries.fine_prices.call(*self._spread(payoff)[1][:7])
            return abs(self.value(payoff) - plain * option - cash * digital) + rounding
        if self._certain:
            return rounding
        first, second = self._solver.solution(strike), self._solver.solution(strike, finer=True)
        call_error = 2.0 * abs(first.call - second.call) + max(first.errors[0], second.errors[0])
        digital_error = 2.0 * abs(first.digital - second.digital) + max(first.errors[1], second.errors[1])
        return abs(plain) * call_error + abs(cash) * digital_error + rounding
