"""A basket of many terms on Sobol points, which cope with any boundary, and are slow."""

import functools
import math

import numpy as np

from qlext._errors import PricingError
from qlext.formulas._arrays import Array
from qlext.formulas._basket import rules
from qlext.formulas._basket.factors import Basket, continuous_factors, ramp, symmetric_root
from qlext.formulas._basket.fixed_rule import RESIDUAL, left_out_errors, residual_strength
from qlext.formulas._basket.sums import BasketRule, Factors, NodeBlocks, Rules, Solution, blend, call_prices

_SOBOL_TERMS = 64  # beyond this, a dimension for each term is slow, so a small residual is left to the correction
_MOST_STD_DEV = 4.5  # beyond this, the points miss the rare outcomes that carry a term's mean
_SCRAMBLES = 8
_FIRST_POINTS = 1024  # in each scramble
_MOST_POINTS, _MOST_WORK = 1 << 16, 1 << 21  # in each scramble: points, and points times terms. A few seconds in all
_STANDARD_ERROR = (4e-6, 1e-5)  # the band across which more points are taken: of the width, or half a digital's amount
_STANDARD_ERRORS = 5.0  # in the reported error. Student's t on 8 scrambles exceeds it once in 600


def _sobol(terms: Basket, strike: float, factors: Factors, points: int, finer: bool) -> Solution:
    """So many points in each scramble, blended into four times as many as their standard error grows."""
    amounts, covariance = terms
    dimensions, seeds = len(factors.loadings) - 1, range(_SCRAMBLES * finer, _SCRAMBLES * (finer + 1))

    def nodes() -> NodeBlocks:
        return (block for seed in seeds for block in rules.sobol(dimensions, points, seed, len(amounts)))

    runs = np.array(
        [
            call_prices(amounts, factors, [strike], rules.sobol(dimensions, points, seed, len(amounts)))[0]
            for seed in seeds
        ]
    )
    call, digital = runs.mean(axis=0).tolist()
    call_error, digital_error = (runs.std(axis=0, ddof=1) / math.sqrt(_SCRAMBLES)).tolist()
    width = math.sqrt(abs(amounts @ np.expm1(covariance) @ amounts))
    unseen = _STANDARD_ERROR[0]  # every scramble can miss the same rare region, and then they agree
    errors = max(_STANDARD_ERRORS * call_error, unseen * width), max(_STANDARD_ERRORS * digital_error, unseen)
    solution = Solution(call, digital, errors, [(1.0, BasketRule(factors, nodes))])

    share = ramp(math.hypot(call_error / width, 0.5 * digital_error), *_STANDARD_ERROR)
    if 4 * points > min(_MOST_POINTS, _MOST_WORK // len(amounts)):
        return solution
    return blend(lambda: solution, lambda: _sobol(terms, strike, factors, 4 * points, finer), share)


class SobolPoints:
    """``finer`` takes other points."""

    def __init__(self, terms: Basket, finer: bool) -> None:
        self._terms, self._finer = terms, finer

    @functools.cached_property
    def _factors(self) -> tuple[Array, Array]:
        if (largest := math.sqrt(self._terms.covariance.diagonal().max())) > _MOST_STD_DEV:
            raise PricingError(
                f"a fixing's volatility gives a standard deviation of {largest:.3g}; on this many fixings it must be "
                f"at most {_MOST_STD_DEV:g}, so check the vols (20% is 0.2), or use at most four fixings"
            )
        return continuous_factors(self._terms)

    def solution(self, strike: float) -> Solution:
        terms, (loadings, left) = self._terms, self._factors

        def in_full() -> Solution:
            factors = Factors(np.vstack([loadings, symmetric_root(left, terms.covariance.trace())]))
            return _sobol(terms, strike, factors, _FIRST_POINTS, self._finer)

        if len(terms.amounts) <= _SOBOL_TERMS:
            return in_full()
        residual = residual_strength(terms, loadings[0], left)

        def corrected() -> Solution:
            found = _sobol(terms, strike, Factors.leaving(loadings, terms.amounts, left), _FIRST_POINTS, self._finer)
            call_error, digital_error = left_out_errors(residual, terms)
            return found._replace(errors=(found.errors[0] + call_error, found.errors[1] + digital_error))

        return blend(corrected, in_full, ramp(residual, RESIDUAL, 2.0 * RESIDUAL))

    def prices(self, strikes: list[float]) -> list[tuple[float, float]]:
        return [self.solution(strike)[:2] for strike in strikes]

    def rules(self, strike: float) -> Rules:
        return self.solution(strike).rules
