"""The best lower bound in markets near one where it has been found, without searching again.

At the optimum, the bound's first derivatives are those with the exercise rule held still (the envelope theorem). Its
second derivatives gain what one Newton step in the rule would add. So that step stands in for the search.

A rule is a line in the log-prices: the true boundary's tangent of slope alpha, moved up by an offset.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._fourier.bound import (
    LowerBound,
    Price,
    best_call,
    exercise_value,
    floored,
    standard_call,
    tangent_level,
)
from qlext.formulas._fourier.gil_pelaez import GilPelaezInversion
from qlext.formulas._fourier.law import Law

RuleChange = tuple[float, float]  # the changes in alpha's logit and in the offset, in steps

# Set by experiment. test_the_best_bounds_greeks_are_those_of_searching_again holds them.
_STEP = 1e-3  # of a change in the rule that moves its line by a width
_ROUNDING = 1e-13  # of F1 + F2 + |K|, with a margin: a change in value that is no larger says nothing of the rule
_TRUNCATION = 10.0 * _STEP**2  # relative, in a second difference
_MOST_CORRELATION = 0.995
_MOST_STEPS = 0.5  # from the rule that was found to the true optimum


class _Neighbourhood:
    """Calls near this one, on rules near its ``bound``'s. The strike is at least 0."""

    def __init__(self, bound: LowerBound, law: Law, strike: float, f1: float, f2: float) -> None:
        self._bound, self._strike = bound, strike
        self._inversions: dict[tuple[Law, float], GilPelaezInversion] = {}
        self._offset = bound.level - tangent_level(bound.alpha, strike, f1, f2)
        self.is_optimum = True
        if not strike:  # the true boundary is a line, and the rule is that line whatever the market
            return
        alpha, width = bound.alpha, bound.inversion.width
        self._offset_step = _STEP * width
        self._logit_step = _STEP * width / max(alpha * (1.0 - alpha) * law.decay((0.0, 1.0))[0], width)

        def value(logit: float, offset: float) -> float:
            return self._call(law, (logit, offset), strike, f1, f2)

        centre, rounding = value(0.0, 0.0), _ROUNDING * (f1 + f2 + strike)
        cross = 0.25 * (value(1.0, 1.0) + value(-1.0, -1.0) - value(1.0, -1.0) - value(-1.0, 1.0))
        in_logit = value(1.0, 0.0) + value(-1.0, 0.0) - 2.0 * centre
        in_offset = value(0.0, 1.0) + value(0.0, -1.0) - 2.0 * centre
        concavity, self._axes = np.linalg.eigh(-np.array([[in_logit, cross], [cross, in_offset]]))
        error = rounding + _TRUNCATION * abs(concavity).max()
        self._concavity = np.maximum(concavity, error)
        self._slopes = self._slopes_at(law, strike, f1, f2)
        is_level = abs(self._slopes) <= _MOST_STEPS * self._concavity + rounding
        self.is_optimum = bool(concavity.min() > -error and is_level.all())

    def _call(self, law: Law, rule: RuleChange, strike: float, f1: float, f2: float) -> float:
        """The rule is the same in the prices, whatever the strike and the forwards."""
        alpha, offset = self._bound.alpha, self._offset
        if rule[0]:
            alpha = float(scipy.special.expit(scipy.special.logit(alpha) + rule[0] * self._logit_step))
        if rule[1]:
            offset += rule[1] * self._offset_step
        if (law, alpha) not in self._inversions:
            found = self._bound.inversion
            self._inversions[law, alpha] = found.like(law, (1.0, -alpha), found.level)
        probabilities = self._inversions[law, alpha].above(tangent_level(alpha, self._strike, f1, f2) + offset)
        return exercise_value(probabilities, strike, f1, f2)

    def _slopes_at(self, law: Law, *trade: float) -> Array:
        """Of the value in the rule, along the axes of its curvature."""
        in_logit = self._call(law, (1.0, 0.0), *trade) - self._call(law, (-1.0, 0.0), *trade)
        in_offset = self._call(law, (0.0, 1.0), *trade) - self._call(law, (0.0, -1.0), *trade)
        return 0.5 * np.array([in_logit, in_offset]) @ self._axes

    def best_call(self, law: Law, *trade: float) -> float:
        held = self._call(law, (0.0, 0.0), *trade)
        if not self._strike:
            return held
        change = self._slopes_at(law, *trade) - self._slopes
        return held + 0.5 * float((change * change / self._concavity).sum())


def _moves_as_one(law: Law) -> bool:
    """If the legs nearly do, many lines are about as good, and which is best can jump as the market moves."""
    first, second, apart = (law.deviation(direction) for direction in ((1.0, 0.0), (0.0, 1.0), (1.0, -1.0)))
    twice_covariance = first**2 + second**2 - apart**2
    return abs(twice_covariance) >= 2.0 * _MOST_CORRELATION * first * second


def near_best(law: Law, side: float, strike: float, f1: float, f2: float) -> Callable[[Law], Price] | None:
    """The best bound under laws, and for trades, close to these. None where only another search can tell."""
    if strike and _moves_as_one(law):
        return None
    is_swapped = strike < 0.0  # then the put is a call on the swapped legs

    @functools.cache
    def oriented(any_law: Law) -> Law:
        return any_law.swapped() if is_swapped else any_law

    def as_call(strike: float, f1: float, f2: float) -> tuple[float, float, float]:
        return (-strike, f2, f1) if is_swapped else (strike, f1, f2)

    standard = standard_call(law, strike, f1, f2, None)
    bound = best_call(oriented(law), *as_call(strike, f1, f2)) if strike else standard
    found = bound.value + is_swapped * (f1 - f2 - strike)
    if not bound.inversion.is_on_even_nodes or standard.value > found + _ROUNDING * (f1 + f2 + abs(strike)):
        return None
    neighbourhood = _Neighbourhood(bound, oriented(law), *as_call(strike, f1, f2))

    def price(other: Law, strike: float, f1: float, f2: float) -> float:
        parity = f1 - f2 - strike
        call = neighbourhood.best_call(oriented(other), *as_call(strike, f1, f2)) + is_swapped * parity
        return floored(call, parity, side)

    return (lambda other: functools.partial(price, other)) if neighbourhood.is_optimum else None
