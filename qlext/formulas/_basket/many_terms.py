"""Five or more uncertain terms: the choice among three schemes, and the first of them.

A small product rule serves where the boundary is gentle. Where it isn't, `TwoSides` serves a spread of short averages,
and Sobol points serve the rest.

None is exact enough for a switch to go unnoticed in a bump, so each choice is a blend across a band: between the
schemes, of how many factors get nodes, and of how many Sobol points there are.
"""

import collections
import functools
import math
from typing import NamedTuple

from qlext.formulas._arrays import Array
from qlext.formulas._basket import rules
from qlext.formulas._basket.factors import Basket, Fold, linear_lead, ramp, strongest_factors
from qlext.formulas._basket.fixed_rule import RESIDUAL, FixedRule, left_out_errors
from qlext.formulas._basket.sobol import SobolPoints
from qlext.formulas._basket.sums import BasketRule, Factors, Rules, Solution, mixed
from qlext.formulas._basket.two_sides import TwoSides

# The product rule. These are from experiment, and benchmarks/basket_accuracy.py measures the result.
_FINER_RESIDUAL = RESIDUAL / 5.0
_ALL_FACTORS = 6  # up to so many terms, nothing is left to it
_NODES_BY_STRENGTH = (2.6, 18.0, 400.0)  # a factor's Gauss-Hermite nodes, as a quadratic in its strength
_FEWEST_NODES, _MOST_NODES = 3.0, 28.0
_WEAK_FACTOR = 0.05  # a finer solution adds no nodes to a factor below this strength
_MOST_FACTORS = 10  # at three nodes each, more than _NODES allows

# The bands across which the product rule gives way.
_STRENGTH = (0.4, 0.5)  # of all the further factors together
_FOLD_DISTANCE = (5.7, 4.7)  # in deviations
_NODES = (math.log(8_000), math.log(19_000))  # where the two cost about the same

Scheme = FixedRule | SobolPoints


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


def _rough_share(factors: _ProductFactors) -> float:
    """How much of a price can't come from the product rule, wherever its strike is."""
    strengths, shares = factors.strengths, factors.shares
    log_nodes = sum([share * math.log(_nodes_wanted(x)) for x, share in zip(strengths, shares, strict=True)])
    return max(ramp(math.hypot(*strengths), *_STRENGTH), ramp(log_nodes, *_NODES))


def _product(terms: Basket, chosen: _ProductFactors, finer: bool) -> FixedRule:
    """Gauss-Hermite nodes in the strong factors, and a correction for the variance of the rest."""
    loadings, residual = chosen.loadings, chosen.residual
    sizes = [math.ceil(_nodes_wanted(x)) + 2 * (finer and x > _WEAK_FACTOR) for x in chosen.strengths]
    factors = Factors(loadings)
    if residual > 1e-12:
        factors = Factors.leaving(loadings, terms.amounts, terms.covariance - loadings.T @ loadings)
    nodes = functools.partial(rules.product, sizes, 0, len(terms.amounts))
    return FixedRule(terms, BasketRule(factors, nodes), left_out_errors(residual, terms))


class ManyTerms:
    """A `Solver`. A finer solution has the same blend of schemes."""

    def __init__(self, terms: Basket) -> None:
        self._terms, self._factors = terms, _product_factors(terms, RESIDUAL)
        self._least_share, self._fold = _rough_share(self._factors), Fold.along(terms, self._factors.loadings[0])
        self._products: dict[bool, FixedRule] = {}
        self._sobol = {finer: SobolPoints(terms, finer) for finer in (False, True)}

    def _product(self, finer: bool) -> FixedRule:
        if finer not in self._products:
            factors = self._factors
            if finer and factors.residual > _FINER_RESIDUAL:
                factors = _product_factors(self._terms, _FINER_RESIDUAL)
            self._products[finer] = _product(self._terms, factors, finer)
        return self._products[finer]

    @functools.cached_property
    def _two_sides(self) -> TwoSides:
        return TwoSides(self._terms)

    def _schemes(self, strike: float, finer: bool) -> list[tuple[float, Scheme]]:
        """Those that have a share of the price, after that share."""
        rough = max(self._least_share, ramp(self._fold.distance_at(strike), *_FOLD_DISTANCE))
        found: list[tuple[float, Scheme]] = [(1.0 - rough, self._product(finer))] if rough < 1.0 else []
        if rough:
            sampled = max(self._two_sides.sobol_share, ramp(self._two_sides.fold.distance_at(strike), *_FOLD_DISTANCE))
            if sampled < 1.0:
                found.append((rough * (1.0 - sampled), self._two_sides.rule(finer)))
            if sampled:
                found.append((rough * sampled, self._sobol[finer]))
        return found

    def solution(self, strike: float, finer: bool = False) -> Solution:
        return mixed([(share, scheme.solution(strike)) for share, scheme in self._schemes(strike, finer)])

    def prices(self, strikes: list[float]) -> list[tuple[float, float]]:
        """Each scheme prices all of its strikes together."""
        shares: dict[Scheme, dict[int, float]] = collections.defaultdict(dict)  # by the strike's place
        for place, strike in enumerate(strikes):
            for share, scheme in self._schemes(strike, finer=False):
                shares[scheme][place] = share
        calls, digitals = [0.0] * len(strikes), [0.0] * len(strikes)
        for scheme, own in shares.items():
            for place, (call, digital) in zip(own, scheme.prices([strikes[place] for place in own]), strict=True):
                calls[place] += own[place] * call
                digitals[place] += own[place] * digital
        return list(zip(calls, digitals, strict=True))

    def rules(self, strike: float, fineness: int) -> Rules:
        schemes = self._schemes(strike, finer=fineness > 0)
        return [(share * part, rule) for share, scheme in schemes for part, rule in scheme.rules(strike)]
