"""Five or more uncertain terms: a small product rule where the boundary is gentle, and Sobol points where it isn't.

Neither is exact enough for a switch to go unnoticed in a bump, so each choice is a blend across a band: between the
two schemes, of how many factors get nodes, and of how many Sobol points there are.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array
from qlext.formulas._basket import rules
from qlext.formulas._basket.factors import (
    Basket,
    Fold,
    continuous_factors,
    linear_lead,
    ramp,
    strongest_factors,
    symmetric_root,
)
from qlext.formulas._basket.sums import BasketRule, Factors, NodeBlocks, Rules, Solution, blend, call_prices

# The product rule. These are from experiment, and benchmarks/basket_accuracy.py measures the result.
_RESIDUAL = 6e-4  # the squared strength that is left to the correction
_FINER_RESIDUAL = _RESIDUAL / 5.0
_LEAST_ERROR = 1e-7  # of the width: two rules can agree by chance
_ALL_FACTORS = 6  # up to so many terms, nothing is left to it
_NODES_BY_STRENGTH = (2.6, 18.0, 400.0)  # a factor's Gauss-Hermite nodes, as a quadratic in its strength
_FEWEST_NODES, _MOST_NODES = 3.0, 28.0
_WEAK_FACTOR = 0.05  # a finer solution adds no nodes to a factor below this strength
_MOST_FACTORS = 10  # at three nodes each, more than _NODES allows

# The bands across which the product rule gives way to Sobol points.
_STRENGTH = (0.4, 0.5)  # of all the further factors together
_FOLD_DISTANCE = (5.7, 4.7)  # in deviations
_NODES = (math.log(8_000), math.log(19_000))  # where the two cost about the same

_SOBOL_TERMS = 64  # beyond this, a dimension for each term is slow, so a small residual is left to the correction
_SCRAMBLES = 8
_FIRST_POINTS = 1024  # in each scramble
_MOST_POINTS, _MOST_WORK = 1 << 16, 1 << 21  # in each scramble: points, and points times terms. A few seconds in all
_STANDARD_ERROR = (4e-6, 1e-5)  # the band across which more points are taken: of the width, or half a digital's amount
_STANDARD_ERRORS = 5.0  # in the reported error. Student's t on 8 scrambles exceeds it once in 600


class _ProductFactors(NamedTuple):
    loadings: Array
    strengths: list[float]  # of each further factor
    shares: list[float]  # of each further factor's variance, that gets nodes
    residual: float  # the squared strength that gets none


def _product_factors(terms: Basket, enough: float) -> _ProductFactors:
    """The strongest factors, until the residual is about ``enough``."""
    count = len(terms.amounts)
    enough = enough if count > _ALL_FACTORS else -1.0
    loadings, found = strongest_factors(terms, linear_lead(terms), min(_MOST_FACTORS, count - 1), enough)
    left, *strengths = found.tolist()
    left = residual = max(left, 0.0)
    shares = [1.0] * len(strengths)
    for index in reversed(range(len(strengths) if enough > 0.0 else 0)):
        left += strengths[index] ** 2
        if left >= 1.5 * enough:
            break
        shares[index] = ramp(left, enough, 1.5 * enough)  # a factor that is only just needed comes in gradually
        loadings[index + 1] *= math.sqrt(shares[index])
        residual += (1.0 - shares[index]) * strengths[index] ** 2
        strengths[index] *= shares[index]
    return _ProductFactors(loadings, strengths, shares, residual)


def _nodes_wanted(strength: float) -> float:
    constant, linear, square = _NODES_BY_STRENGTH
    return min(max(constant + (linear + square * strength) * strength, _FEWEST_NODES), _MOST_NODES)


def _sobol_share(factors: _ProductFactors) -> float:
    """The least, wherever the strike is."""
    strengths, shares = factors.strengths, factors.shares
    log_nodes = sum([share * math.log(_nodes_wanted(x)) for x, share in zip(strengths, shares, strict=True)])
    return max(ramp(math.hypot(*strengths), *_STRENGTH), ramp(log_nodes, *_NODES))


def _left_out(residual: float, terms: Basket) -> tuple[float, float]:
    """The errors that the correction leaves, which are of the next order in the residual's strength."""
    left_out = residual**1.5 + _LEAST_ERROR
    return left_out * math.sqrt(abs(terms.amounts @ terms.covariance @ terms.amounts)), 2.0 * left_out


class _FixedRule(NamedTuple):
    """A rule that serves every strike."""

    terms: Basket
    rule: BasketRule
    errors: tuple[float, float]

    def prices(self, strikes: list[float]) -> list[tuple[float, float]]:
        return call_prices(self.terms.amounts, self.rule.factors, strikes, self.rule.nodes())

    def solution(self, strike: float) -> Solution:
        return Solution(*self.prices([strike])[0], self.errors, [(1.0, self.rule)])


def _product(terms: Basket, chosen: _ProductFactors, finer: bool) -> _FixedRule:
    """Gauss-Hermite nodes in the strong factors, and a correction for the variance of the rest."""
    loadings, residual = chosen.loadings, chosen.residual
    sizes = [math.ceil(_nodes_wanted(x)) + 2 * (finer and x > _WEAK_FACTOR) for x in chosen.strengths]
    factors = Factors(loadings)
    if residual > 1e-12:
        factors = Factors.leaving(loadings, terms.amounts, terms.covariance - loadings.T @ loadings)
    nodes = functools.partial(rules.product, sizes, 0, len(terms.amounts))
    return _FixedRule(terms, BasketRule(factors, nodes), _left_out(residual, terms))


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


def _on_sobol_points(terms: Basket, strike: float, finer: bool) -> Solution:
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
        call_error, digital_error = _left_out(residual, terms)
        return found._replace(errors=(found.errors[0] + call_error, found.errors[1] + digital_error))

    return blend(corrected, in_full, ramp(residual, _RESIDUAL, 2.0 * _RESIDUAL))


class ManyTerms:
    """A `Solver`. A finer solution has the same blend of schemes."""

    def __init__(self, terms: Basket) -> None:
        self._terms, self._factors = terms, _product_factors(terms, _RESIDUAL)
        self._least_share, self._fold = _sobol_share(self._factors), Fold.along(terms, self._factors.loadings[0])
        self._products: dict[bool, _FixedRule] = {}

    def _product(self, finer: bool) -> _FixedRule:
        if finer not in self._products:
            factors = self._factors
            if finer and factors.residual > _FINER_RESIDUAL:
                factors = _product_factors(self._terms, _FINER_RESIDUAL)
            self._products[finer] = _product(self._terms, factors, finer)
        return self._products[finer]

    def _share(self, strike: float) -> float:
        """Of the price, that doesn't come from the product rule."""
        return max(self._least_share, ramp(self._fold.distance_at(strike), *_FOLD_DISTANCE))

    def solution(self, strike: float, finer: bool = False) -> Solution:
        return blend(
            lambda: self._product(finer).solution(strike),
            lambda: _on_sobol_points(self._terms, strike, finer),
            self._share(strike),
        )

    def prices(self, strikes: list[float]) -> list[tuple[float, float]]:
        gentle = [strike for strike in strikes if not self._share(strike)]
        found = dict(zip(gentle, self._product(False).prices(gentle), strict=True)) if gentle else {}
        return [found.get(strike) or self.solution(strike)[:2] for strike in strikes]

    def rules(self, strike: float, finer: bool) -> Rules:
        return self.solution(strike, finer).rules if self._share(strike) else [(1.0, self._product(finer).rule)]
