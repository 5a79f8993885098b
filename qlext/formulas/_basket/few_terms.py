"""Up to four uncertain terms: every factor gets nodes, and the rule is refined until it settles.

The tolerances are so tight that a change of rule makes no step that a bump would notice.

Pricing in closed form along one factor, with nodes in the others, is the approach of J. Choi (2018), "Sum of all
Black-Scholes-Merton models", Journal of Futures Markets 38, 627-644. The choice of factors and rules here is our own.
"""

import bisect
import functools
import math
from typing import NamedTuple

from qlext.formulas._arrays import Array
from qlext.formulas._basket import rules
from qlext.formulas._basket.factors import Basket, linear_lead, monotone_lead, steep_factors, strongest_factors
from qlext.formulas._basket.rules import SIZES
from qlext.formulas._basket.sums import BasketRule, Factors, Rules, Solution, call_prices
from qlext.formulas._kernels import basket, jit

# By the number of terms: what a call may be off by, relative to the amounts and the strike, and a digital.
TOLERANCES = {1: (1e-13, 1e-12), 2: (5e-13, 5e-11), 3: (1e-10, 1e-8), 4: (1e-8, 1e-6)}
# Two rules can agree by chance, so they must agree within a share of the tolerance: the first two, later Gauss-Hermite
# rules, and rules of equal steps. The shares are from experiment, and tests/data/basket.csv holds them.
_FIRST_SHARE, _HERMITE_SHARE, _EQUAL_STEPS_SHARE = 0.7, 0.3, 0.05
_MOST_NODES = 1_500_000  # about a second's work
_STEEP_STEP = 1.5  # a steep axis's first step, in the distance over which the first factor's crossing moves by 1


class _Refiner:
    """Product rules on one set of factors, by the level of each."""

    def __init__(
        self, terms: Basket, strike: float, count: int, loadings: Array, levels: list[int], bonus: int
    ) -> None:
        """A finer rule starts ``bonus`` levels higher."""
        self._terms, self._strike, self._loadings, self.levels = terms, strike, loadings, levels
        self._first_levels, self._bonus = levels, bonus
        self._spare = rules.spare_range(terms.covariance)
        per_size, self._digital_tolerance = TOLERANCES[count]
        self._call_tolerance = per_size * (sum(map(abs, terms.amounts.tolist())) + abs(strike))
        self._found: dict[tuple[int, ...], tuple[float, float]] = {}

    def _prices(self, levels: list[int]) -> tuple[float, float]:
        sizes = tuple([SIZES[level] for level in levels])
        if sizes not in self._found:
            amounts = self._terms.amounts
            nodes = rules.product(sizes, self._spare, len(amounts))
            (self._found[sizes],) = call_prices(amounts, Factors(self._loadings), [self._strike], nodes)
        return self._found[sizes]

    def _change(self, coarser: list[int]) -> float:
        """How far a coarser rule is from this one, in tolerances."""
        (call, digital), (other_call, other_digital) = self._prices(self.levels), self._prices(coarser)
        change = max(
            abs(call - other_call) / self._call_tolerance, abs(digital - other_digital) / self._digital_tolerance
        )
        return change if change == change else math.inf

    def refine(self, largest_size: int = SIZES[-1]) -> float:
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
            sizes = [SIZES[level] for level in finer]
            if change <= allowed or finer == self.levels or max(sizes) > largest_size or math.prod(sizes) > _MOST_NODES:
                break
            self.levels = finer
        return change

    def _raised(self, by: int) -> list[int]:
        """The levels, each at least so far above its first, up to the bonus."""
        pairs = zip(self.levels, self._first_levels, strict=True)
        return [max(level, first + min(by, self._bonus)) for level, first in pairs]

    def start_finer(self) -> None:
        self.levels = self._raised(self._bonus)

    def rule(self, fineness: int = 0) -> BasketRule:
        sizes = [SIZES[level] for level in self._raised(fineness)]
        nodes = functools.partial(rules.product, sizes, self._spare, len(self._terms.amounts))
        return BasketRule(Factors(self._loadings), nodes)

    def solution(self, change: float) -> Solution:
        change = max(change, 0.5) if self.levels else change  # two rules can agree by chance
        errors = change * self._call_tolerance, change * self._digital_tolerance
        return Solution(*self._prices(self.levels), errors, [(1.0, self.rule())])


class FirstTry(NamedTuple):
    call: float
    digital: float
    loadings: Array
    levels: Array


def first_try(terms: Basket, strike: float) -> FirstTry | None:
    """Three or four terms in one compiled call, if their first rule settles them."""
    amounts, covariance = terms
    if not 3 <= len(amounts) <= 4 or not jit.is_compiled():
        return None
    call, digital, call_change, digital_change, loadings, levels = basket.first_try.call(amounts, covariance, strike)
    per_size, of_digital = TOLERANCES[len(amounts)]
    size = sum(map(abs, amounts.tolist())) + abs(strike)
    is_settled = call_change <= _FIRST_SHARE * per_size * size and digital_change <= _FIRST_SHARE * of_digital
    return FirstTry(call, digital, loadings, levels) if is_settled else None


class FewTerms:
    """A `Solver` for a sum in which ``count`` terms are uncertain."""

    def __init__(self, terms: Basket, count: int, first_tries: dict[float, FirstTry | None]) -> None:
        self._terms, self._count, self._first_tries = terms, count, first_tries
        self._settled: dict[float, tuple[float, _Refiner]] = {}

    @functools.cached_property
    def _linear_factors(self) -> tuple[Array, list[int]]:
        loadings, strengths = strongest_factors(self._terms, linear_lead(self._terms), self._count - 1, -1.0)
        return loadings, [basket.first_level(self._count, strength) for strength in strengths.tolist()[1:]]

    @functools.cached_property
    def _monotone_factors(self) -> tuple[Array, list[int]] | None:
        if (lead := monotone_lead(self._terms)) is None:
            return None
        amounts, loadings = self._terms.amounts, steep_factors(self._terms, lead)
        levels = [basket.first_level(self._count, 0.0)] * (len(loadings) - 1)
        if levels:
            steepness = abs(amounts @ loadings[1] / (amounts @ loadings[0]))
            wanted = min(2.0 * rules.RANGE * steepness / _STEEP_STEP, _MOST_NODES / 200)
            levels[0] = max(bisect.bisect(SIZES, wanted), len(basket.HERMITE_SIZES))
        return loadings, levels

    def _first_try(self, strike: float) -> FirstTry | None:
        if strike not in self._first_tries:
            self._first_tries[strike] = first_try(self._terms, strike)
        return self._first_tries[strike]

    def _along_linear_lead(self, strike: float) -> _Refiner:
        return _Refiner(self._terms, strike, self._count, *self._linear_factors, bonus=2)

    def _refined(self, strike: float, finer: bool) -> tuple[float, _Refiner]:
        """The best rule, after the change that is left in it."""
        linear = self._along_linear_lead(strike)
        if finer:
            linear.start_finer()
        change = linear.refine(basket.HERMITE_SIZES[-1])  # beyond these, rules across a fold begin to agree by chance
        if change <= _FIRST_SHARE:
            return change, linear
        # The boundary folds back within reach. A factor that avoids this is steeper, but smooth.
        candidates = []
        if self._monotone_factors is not None:
            monotone = _Refiner(self._terms, strike, self._count, *self._monotone_factors, bonus=1)
            if finer:
                monotone.start_finer()
            candidates.append((monotone.refine(), monotone))
        if not candidates or candidates[0][0] > 1.0:
            candidates.append((linear.refine(), linear))
        return min(candidates, key=lambda candidate: candidate[0])

    def _for_price(self, strike: float) -> tuple[float, _Refiner]:
        if strike not in self._settled:
            self._settled[strike] = self._refined(strike, finer=False)
        return self._settled[strike]

    def solution(self, strike: float, finer: bool = False) -> Solution:
        change, best = self._refined(strike, finer) if finer else self._for_price(strike)
        return best.solution(change)

    def prices(self, strikes: list[float]) -> list[tuple[float, float]]:
        found = [self._first_try(strike) or self.solution(strike) for strike in strikes]
        return [(own.call, own.digital) for own in found]

    def rules(self, strike: float, fineness: int) -> Rules:
        if (first := self._first_try(strike)) is None:
            return [(1.0, self._for_price(strike)[1].rule(fineness))]
        sizes = [SIZES[level + fineness] for level in first.levels.tolist()]
        nodes = functools.partial(rules.product, sizes, rules.spare_range(self._terms.covariance), self._count)
        return [(1.0, BasketRule(Factors(first.loadings), nodes))]
