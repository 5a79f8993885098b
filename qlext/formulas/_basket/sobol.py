"""A basket of many terms on Sobol points, which cope with any boundary, and are slow."""

import math

import numpy as np

from qlext.formulas._basket import rules
from qlext.formulas._basket.factors import Basket, continuous_factors, ramp, symmetric_root
from qlext.formulas._basket.fixed_rule import RESIDUAL, left_out_errors
from qlext.formulas._basket.sums import BasketRule, Factors, NodeBlocks, Solution, blend, call_prices

_SOBOL_TERMS = 64  # beyond this, a dimension for each term is slow, so a small residual is left to the correction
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


def on_sobol_points(terms: Basket, strike: float, finer: bool) -> Solution:
    amounts, covariance = terms
    loadings, left = continuous_factors(terms)

    def in_full() -> Solution:
        factors = Factors(np.vstack([loadings, symmetric_root(left, covariance.trace())]))
        return _sobol(terms, strike, factors, _FIRST_POINTS, finer)

    if len(amounts) <= _SOBOL_TERMS:
        return in_full()
    residual = abs(amounts @ (covariance * left) @ amounts) / max((amounts @ loadings[0]) ** 2, 1e-200)

    def corrected() -> Solution:
        found = _sobol(terms, strike, Factors.leaving(loadings, amounts, left), _FIRST_POINTS, finer)
        call_error, digital_error = left_out_errors(residual, terms)
        return found._replace(errors=(found.errors[0] + call_error, found.errors[1] + digital_error))

    return blend(corrected, in_full, ramp(residual, RESIDUAL, 2.0 * RESIDUAL))
