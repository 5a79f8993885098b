"""A rule on a few factors that serves every strike, and the error of leaving the other factors to a correction."""

import math
from typing import NamedTuple

from qlext.formulas._basket.factors import Basket
from qlext.formulas._basket.sums import BasketRule, Solution, call_prices

RESIDUAL = 6e-4  # the squared strength that is left to the correction
_LEAST_ERROR = 1e-7  # of the width: two rules can agree by chance


def left_out_errors(residual: float, terms: Basket) -> tuple[float, float]:
    """The errors that the correction leaves, which are of the next order in the residual's strength."""
    left_out = residual**1.5 + _LEAST_ERROR
    return left_out * math.sqrt(abs(terms.amounts @ terms.covariance @ terms.amounts)), 2.0 * left_out


class FixedRule(NamedTuple):
    """A rule that serves every strike."""

    terms: Basket
    rule: BasketRule
    errors: tuple[float, float]

    def prices(self, strikes: list[float]) -> list[tuple[float, float]]:
        return call_prices(self.terms.amounts, self.rule.factors, strikes, self.rule.nodes())

    def solution(self, strike: float) -> Solution:
        return Solution(*self.prices([strike])[0], self.errors, [(1.0, self.rule)])
