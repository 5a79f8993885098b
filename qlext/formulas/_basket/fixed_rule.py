"""A rule on a few factors that serves every strike, and the error of leaving the other factors to a correction."""

import dataclasses
import math

from qlext.formulas._arrays import Array
from qlext.formulas._basket.factors import Basket
from qlext.formulas._basket.sums import BasketRule, Rules, Solution, call_prices

RESIDUAL = 6e-4  # the squared strength that is left to the correction
_LEAST_ERROR = 1e-7  # of the width: two rules can agree by chance


def residual_strength(terms: Basket, first: Array, left: Array) -> float:
    """The squared strength of the covariance that is ``left``, beside a first factor with these loadings."""
    amounts, covariance = terms
    return float(abs(amounts @ (covariance * left) @ amounts) / max((amounts @ first) ** 2, 1e-200))


def left_out_errors(residual: float, terms: Basket) -> tuple[float, float]:
    """The errors that the correction leaves, which are of the next order in the residual's strength."""
    left_out = residual**1.5 + _LEAST_ERROR
    return left_out * math.sqrt(abs(terms.amounts @ terms.covariance @ terms.amounts)), 2.0 * left_out


@dataclasses.dataclass(frozen=True, eq=False)
class FixedRule:
    """A rule that serves every strike."""

    terms: Basket
    rule: BasketRule
    errors: tuple[float, float]

    def prices(self, strikes: list[float]) -> list[tuple[float, float]]:
        return call_prices(self.terms.amounts, self.rule.factors, strikes, self.rule.nodes())

    def solution(self, strike: float) -> Solution:
        return Solution(*self.prices([strike])[0], self.errors, self.rules(strike))

    def rules(self, strike: float) -> Rules:
        return [(1.0, self.rule)]
