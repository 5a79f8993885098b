"""A spread of two short averages is nearly a spread of two prices, and two factors hold nearly all of it.

They span the long terms' sum and the short terms'. The first moves those apart, so the boundary doesn't fold. The
second takes equal steps, as many as its steepness needs, and the small variance that is left goes to the correction.
"""

import bisect
import functools
import math

import numpy as np

from qlext.formulas._basket import rules
from qlext.formulas._basket.factors import Basket, Fold, ramp, side_factors
from qlext.formulas._basket.fixed_rule import RESIDUAL, FixedRule, left_out_errors, residual_strength
from qlext.formulas._basket.sums import BasketRule, Factors
from qlext.formulas._kernels.basket import HERMITE_SIZES

# These are from experiment, and benchmarks/basket_accuracy.py measures the result.
_ANGLES = np.linspace(0.0, 2.0 * math.pi, 16, endpoint=False)
_RING = 4.0 * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])  # the factors' values at which steepness is read
_STEP = 0.8  # of the second factor, in the distance over which the boundary moves by one deviation
# The bands across which this gives way to Sobol points.
_RESIDUAL = (RESIDUAL, 2.0 * RESIDUAL)
_NODES = (1000.0, 2000.0)


class TwoSides:
    """``sobol_share`` is how much of a price must come from Sobol points instead, wherever its strike is."""

    def __init__(self, terms: Basket) -> None:
        self._terms = terms
        self._loadings, self._left = side_factors(terms)
        self._residual = residual_strength(terms, self._loadings[0], self._left)
        self._spare = rules.spare_range(terms.covariance)
        self._nodes = self._nodes_wanted() if len(self._loadings) == 2 else math.inf
        self.fold = Fold.along(terms, self._loadings[0])
        self.sobol_share = max(ramp(self._residual, *_RESIDUAL), ramp(self._nodes, *_NODES))
        self._rules: dict[bool, FixedRule] = {}

    def _nodes_wanted(self) -> float:
        drift = -0.5 * self._terms.covariance.diagonal()
        slopes = (self._terms.amounts * np.exp(_RING @ self._loadings + drift)) @ self._loadings.T
        if not slopes[:, 0].min() > 0.0:
            return math.inf
        return 2.0 * (rules.RANGE + self._spare) * float(np.hypot(1.0, slopes[:, 1] / slopes[:, 0]).max()) / _STEP

    def rule(self, finer: bool) -> FixedRule:
        if finer not in self._rules:
            self._rules[finer] = self._rule(finer)
        return self._rules[finer]

    def _rule(self, finer: bool) -> FixedRule:
        amounts = self._terms.amounts
        level = max(bisect.bisect(rules.SIZES, self._nodes), len(HERMITE_SIZES)) + finer
        nodes = functools.partial(rules.product, [rules.SIZES[level]], self._spare, len(amounts))
        rule = BasketRule(Factors.leaving(self._loadings, amounts, self._left), nodes)
        return FixedRule(self._terms, rule, left_out_errors(self._residual, self._terms))
