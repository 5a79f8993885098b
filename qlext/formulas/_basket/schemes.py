"""Chooses the factors and the rule for a basket, and refines them.

Up to four terms, every factor gets nodes, and the rule is refined until it settles. Beyond that, the strongest
factors get nodes and the rest a correction, or all get Sobol points where too many are strong.

Pricing in closed form along one factor, with nodes in the others, is the approach of J. Choi (2018), "Sum of all
Black-Scholes-Merton models", Journal of Futures Markets 38, 627-644. The choice of factors and rules here is our own.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._basket import rules
from qlext.formulas._basket.rules import SIZES
from qlext.formulas._basket.sums import Factors, NodeBlocks, call_sums
from qlext.formulas._kernels import basket, jit

# By the number of terms: what a call may be off by, relative to the amounts and the strike, and a digital.
_TOLERANCES = {1: (1e-13, 1e-12), 2: (5e-13, 5e-11), 3: (1e-10, 1e-8), 4: (1e-8, 1e-6)}
_FIRST_SHARE = 0.7  # of those, by which the first two rules may differ
_QUICK_NODES, _MOST_NODES = {2: 400, 3: 4000, 4: 40_000}, 1_500_000
_MAX_RESIDUAL = 6e-4  # the squared strength that the correction can stand for
_FEW_FACTORS, _FEW_NODES, _LARGEST_SIZE = 9, 20_000, 30
_SOBOL_TERMS, _SOBOL_FACTORS = 64, 48
_SOBOL_ERROR = 2e-5  # of the width, or of a digital's amount
_SCRAMBLES = 6
_NO_FOLD = 1e-6  # a smaller chance of meeting a fold is ignored

# Empirical, not derived, like the limits above. The references and folded cases in tests/test_baskets.py hold them.
_BASE_NODES, _NODES_PER_STRENGTH = 2.6, 18.0  # a factor's Gauss-Hermite nodes, with five terms or more
_CHECK_BASE_NODES, _CHECK_NODES_PER_STRENGTH = 3.0, 90.0  # the same in the rule that checks for a fold
_CHECK_RESIDUAL = 0.03  # the share of the usual residual that the check leaves out
_CHECK_CALL, _CHECK_DIGITAL = 2e-6, 4e-6  # how closely it must agree: of the width, and in probability
_WEAK_FACTOR = 0.05  # a finer solution adds no nodes to a factor below this strength
_HERMITE_SHARE, _EQUAL_STEPS_SHARE = 0.3, 0.05  # of the tolerance, by which later rules of each kind may differ
_SOBOL_STANDARD_ERRORS = 5.0  # in the reported error


class Basket(NamedTuple):
    """The sum of amounts[j] * exp(X[j] - C[j, j] / 2), against the strike."""

    amounts: Array
    covariance: Array
    strike: float


class Solution(NamedTuple):
    call: float
    digital: float
    errors: tuple[float, float]  # in each, as far as the scheme itself can tell
    factors: Factors
    nodes: Callable[[], NodeBlocks]


def _factors(terms: Basket, lead: Array, most: int, enough: float) -> tuple[Array, Array]:
    compiled = len(lead) <= 8  # beyond that numpy is as quick, and needs no compiling
    return (basket.factors.call if compiled else basket.factors.plain)(
        lead, terms.amounts, terms.covariance, most, enough
    )


def _linear_lead(terms: Basket) -> Array:
    """The first factor runs along the linearised sum, unless that is hedged away."""
    amounts, covariance, _ = terms
    sizes = amounts * amounts * covariance.diagonal()
    if amounts @ covariance @ amounts > 1e-10 * sizes.sum():
        return amounts
    return np.eye(len(amounts))[sizes.argmax()]


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0.0))) @ vectors.T


def _monotone_lead(terms: Basket) -> Array | None:
    """The nearest factor along which every term rises, so that the boundary never folds back, if there is one."""
    signs, root = np.sign(terms.amounts), _root(terms.covariance)
    linear = root @ terms.amounts
    pushes, length = scipy.optimize.nnls(root * signs, -linear, maxiter=1000)
    exists = length > 2e-3 * np.linalg.norm(linear) + 1e-9 * abs(root * terms.amounts).max()
    return terms.amounts + signs * pushes if exists else None


class _Refiner:
    """Product rules on one set of factors, by the level of each."""

    def __init__(self, terms: Basket, lead: Array, count: int) -> None:
        self._terms = terms
        self._loadings, strengths = _factors(terms, lead, count - 1, -1.0)
        self._spare = int(2.0 * math.sqrt(max(terms.covariance.diagonal().tolist()))) // 2
        per_size, self._digital_tolerance = _TOLERANCES[count]
        self._call_tolerance = per_size * (sum(map(abs, terms.amounts.tolist())) + abs(terms.strike))
        self.levels = [basket.first_level(count, strength) for strength in strengths.tolist()[1:]]
        self._found: dict[tuple[int, ...], tuple[float, float]] = {}

    def _prices(self, levels: list[int]) -> tuple[float, float]:
        sizes = tuple([SIZES[level] for level in levels])
        if sizes not in self._found:
            amounts, _, strike = self._terms
            if sizes and max(sizes) < 1000 and jit.is_compiled():  # it passes over a fold's very tip
                found = basket.product_sum.call(amounts, self._loadings, strike, *rules.lines(sizes, self._spare))
            else:
                found = call_sums(
                    amounts, Factors(self._loadings), strike, rules.product(sizes, self._spare, len(amounts))
                )[:2]
            self._found[sizes] = found
        return self._found[sizes]

    def _change(self, coarser: list[int]) -> float:
        """How far a coarser rule is from this one, in tolerances."""
        (call, digital), (other_call, other_digital) = self._prices(self.levels), self._prices(coarser)
        change = max(
            abs(call - other_call) / self._call_tolerance, abs(digital - other_digital) / self._digital_tolerance
        )
        return change if change == change else math.inf

    def refine(self, most_nodes: int) -> float:
        """Add nodes where they change the price, and give the change that is left."""
        change = self._change([level - 1 for level in self.levels])
        allowed = _FIRST_SHARE
        while change > allowed:
            changes = [
                self._change([level - (axis == lowered) for axis, level in enumerate(self.levels)])
                for lowered in range(len(self.levels))
            ]
            change = sum(changes)
            allowed = _HERMITE_SHARE if max(self.levels) < len(basket.HERMITE_SIZES) else _EQUAL_STEPS_SHARE
            worst = max(0.1 * max(changes), allowed / len(changes))
            finer = [level + (found > worst) for level, found in zip(self.levels, changes, strict=True)]
            if change <= allowed or finer == self.levels or math.prod(SIZES[level] for level in finer) > most_nodes:
                break
            self.levels = finer
        return change

    def solution(self, change: float) -> Solution:
        sizes, count = [SIZES[level] for level in self.levels], len(self._terms.amounts)
        change = max(change, 0.5) if sizes else change  # two rules can agree by chance
        errors = change * self._call_tolerance, change * self._digital_tolerance
        nodes = functools.partial(rules.product, sizes, self._spare, count)
        return Solution(*self._prices(self.levels), errors, Factors(self._loadings), nodes)


def _few_terms(terms: Basket, count: int, finer: bool) -> Solution:
    linear = _Refiner(terms, _linear_lead(terms), count)
    linear.levels = [level + 2 * finer for level in linear.levels]
    change = linear.refine(_QUICK_NODES.get(count, 0))
    if change <= 1.0:
        return linear.solution(change)
    # The boundary folds back within reach. A factor that avoids this is steeper, but smooth.
    candidates = []
    if (lead := _monotone_lead(terms)) is not None:
        monotone = _Refiner(terms, lead, count)
        monotone.levels = [level + finer for level in monotone.levels]
        candidates.append((monotone.refine(_MOST_NODES), monotone))
    if not candidates or candidates[0][0] > 1.0:
        candidates.append((linear.refine(_MOST_NODES), linear))
    change, best = min(candidates, key=lambda candidate: candidate[0])
    return best.solution(change)


def _with_residual(terms: Basket, loadings: Array, residual: float) -> Factors:
    return Factors(loadings, np.expm1(terms.covariance - loadings.T @ loadings) if residual > 1e-12 else None)


def _size(strength: float, finer: bool) -> int:
    return math.ceil(_BASE_NODES + _NODES_PER_STRENGTH * strength) + 2 * finer


def _check_size(strength: float, finer: bool) -> int:
    return min(math.ceil(_CHECK_BASE_NODES + _CHECK_NODES_PER_STRENGTH * strength), _LARGEST_SIZE - 1) + finer


def _sobol(terms: Basket, finer: bool, folds: bool = False) -> Solution:
    amounts, covariance, strike = terms
    count, lead = len(amounts), _linear_lead(terms)
    if count <= _SOBOL_TERMS and not folds:
        # This choice of factors moves smoothly with the market, even where terms are alike.
        root = _root(covariance)
        along = root @ lead / np.linalg.norm(root @ lead)
        common = root @ abs(amounts)  # what long and short terms share gets the best dimension
        common -= along * (along @ common)
        common *= (amounts.min() < 0.0 < amounts.max()) / (np.linalg.norm(common) or 1.0)
        rest = np.eye(count) - np.outer(along, along) - np.outer(common, common)
        factors = Factors(np.vstack([along, common, rest]) @ root)
    else:
        loadings, strengths = _factors(
            terms, lead, min(_SOBOL_FACTORS, count - 1), (1e-4 if folds else 0.3) * _MAX_RESIDUAL
        )
        factors = _with_residual(terms, loadings, strengths[0])
    width, dimensions = math.sqrt(abs(amounts @ np.expm1(covariance) @ amounts)), len(factors.loadings) - 1
    seeds = range(_SCRAMBLES * finer, _SCRAMBLES * (finer + 1))
    points, most = 1024, min(1 << 17, (1 << 22) // count)
    while True:
        runs = np.array(
            [call_sums(amounts, factors, strike, rules.sobol(dimensions, points, seed, count))[:2] for seed in seeds]
        )
        errors = runs.std(axis=0, ddof=1) / math.sqrt(_SCRAMBLES)
        excess = max(errors[0] / width, 0.5 * errors[1]) / (_SOBOL_ERROR * (0.25 if folds else 1.0))
        if excess <= 1.0 or 2 * points > most:
            break
        points *= 4 if 4 * points <= most else 2

    def nodes() -> NodeBlocks:
        return (block for seed in seeds for block in rules.sobol(dimensions, points, seed, count))

    call, digital = runs.mean(axis=0).tolist()
    return Solution(
        call, digital, (_SOBOL_STANDARD_ERRORS * errors[0], _SOBOL_STANDARD_ERRORS * errors[1]), factors, nodes
    )


def _product(terms: Basket, enough: float, size_of: Callable[[float], int], most: int) -> tuple[Solution, float] | None:
    """A product rule on the strong factors, and its chance of meeting a fold, if so many nodes will do."""
    amounts, _, strike = terms
    loadings, strengths = _factors(terms, _linear_lead(terms), min(_FEW_FACTORS, len(amounts) - 1), enough)
    residual, sizes = max(strengths.item(0), 0.0), list(map(size_of, strengths.tolist()[1:]))
    if residual > _MAX_RESIDUAL or max(sizes, default=0) > _LARGEST_SIZE or math.prod(sizes) > most:
        return None
    factors, nodes = _with_residual(terms, loadings, residual), functools.partial(rules.product, sizes, 0, len(amounts))
    found, beyond = call_sums(amounts, factors, strike, nodes()), residual**1.5 + 1e-8  # what the correction leaves out
    errors = beyond * abs(float(amounts @ loadings[0])), 2.0 * beyond
    return Solution(found.call, found.digital, errors, factors, nodes), found.fold_chance


def _many_terms(terms: Basket, finer: bool) -> Solution:
    enough = -1.0 if len(terms.amounts) <= 6 else _MAX_RESIDUAL / (5.0 if finer else 1.0)
    first = _product(terms, enough, lambda x: _size(x, finer and x > _WEAK_FACTOR), _FEW_NODES * (4 if finer else 1))
    if first is None:
        return _sobol(terms, finer)
    solution, fold_chance = first
    if fold_chance < _NO_FOLD:
        return solution
    # The boundary may fold back, where a few nodes and the correction both fail. So a much finer rule must agree.
    second = _product(terms, _CHECK_RESIDUAL * enough, lambda x: _check_size(x, finer), 2 * _FEW_NODES)
    if second is not None:
        check, width = second[0], math.sqrt(abs(terms.amounts @ terms.covariance @ terms.amounts))
        changes = abs(check.call - solution.call), abs(check.digital - solution.digital)
        if changes[0] < _CHECK_CALL * width and changes[1] < _CHECK_DIGITAL:
            return check._replace(errors=(check.errors[0] + changes[0], check.errors[1] + changes[1]))
    return _sobol(terms, finer, folds=True)


def quick_prices(legs: list[tuple[float, float]], correlation: Array, strike: float) -> tuple[float, float] | None:
    """What `solve` gives on three or four (amount, deviation) terms, in one compiled call, where that settles it."""
    if not 3 <= len(legs) <= 4 or not jit.is_compiled():
        return None
    call, digital, call_change, digital_change = basket.first_try.call(np.array(legs), correlation, strike)
    per_size, of_digital = _TOLERANCES[len(legs)]
    size = sum([abs(amount) for amount, _ in legs]) + abs(strike)
    return (
        (call, digital)
        if call_change <= _FIRST_SHARE * per_size * size and digital_change <= _FIRST_SHARE * of_digital
        else None
    )


def solve(terms: Basket, finer: bool = False) -> Solution:
    """Some term must be uncertain. ``finer`` takes other nodes, and more of them."""
    count = int(np.count_nonzero(terms.amounts * terms.covariance.diagonal()))
    return _few_terms(terms, count, finer) if count in _TOLERANCES else _many_terms(terms, finer)
