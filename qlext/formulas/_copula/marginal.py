"""One leg's distribution, as a table of log-prices against normal scores.

Between the quoted strikes, the distribution function is the skew-adjusted cash put. Beyond them, each wing is
lognormal and matches the last quoted option. Where the result isn't monotone it is replaced by the nearest
monotone function in least squares over strikes. That is the convex hull of the option prices: it keeps the
forward, and changes no price that is free of arbitrage.
"""

import copy
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._copula.rounding import RoundedCurve
from qlext.formulas._copula.sampling import NARROWEST, SampledSmile
from qlext.formulas._rules import legendre
from qlext.formulas._skew import SmileOption
from qlext.formulas._wings import REACH, fit_lognormal_wing

_WING = np.linspace(0.0, 1.0, 129) ** 1.5  # densest at the last quote, where repairs end
_LAST_SCORE = 37.0  # N(-37) = 6e-300
# Thresholds set by experiment, and held by tests/test_smile_spread.py.
_REMOTE_SCORE = 5.5  # a wing that starts beyond this is never repaired, so an eighth of its knots will do
_MATERIAL_DECREASE = 1e-6  # in the distribution function; more than this counts as a repair
_SLIGHT_MEAN = 1e-8  # of the forward; decreases that carry less than this are just levelled
_MATERIAL_MEAN = 1e-5  # of the forward; a table that misses it by more counts as repaired
_CORNER_RATIO, _CORNER_REACH = 2.0, 6.0  # a corner is where the density jumps by this factor, within this score


class _Wing(NamedTuple):
    """A lognormal tail, from the last quote outward."""

    std_dev: float
    log_prices: Array
    tail: Array  # the probability beyond each


class _MonotoneInterpolant:
    """A non-decreasing function through knots: a parabola between each pair where it is smooth, else a line."""

    def __init__(self, x: Array, y: Array) -> None:
        self._x, self._index = x, np.arange(len(x), dtype=float)
        run, rise = x[1:] - x[:-1], y[1:] - y[:-1]
        self.gradient = rise / run
        curvature = np.concatenate([[0.0], (self.gradient[1:] - self.gradient[:-1]) / (run[1:] + run[:-1]), [0.0]])
        left, right = curvature[:-1], curvature[1:]
        # The two ends' harmonic mean, faded out as they disagree. So a kink leaves a line, and nothing ever jumps.
        agreement = 4.0 / (left / right + 2.0 + right / left)
        is_smooth = (left * right > 0.0) & (agreement > 0.0)
        quadratic = np.where(is_smooth, 0.5 * (left + right) * (agreement * run) ** 2, 0.0)
        quadratic = quadratic.clip(-rise, rise)  # any more would turn within the piece
        self.pieces = y[:-1], rise - quadratic, quadratic
        self._index[-1] -= 1e-9  # the last knot belongs to the last piece

    def __call__(self, x: Numbers) -> Numbers:
        place = np.interp(x, self._x, self._index)
        piece = place.astype(np.intp)
        place -= piece
        level, slope, quadratic = self.pieces
        return level[piece] + place * (slope[piece] + place * quadratic[piece])


class Marginal:
    """``lowest``, ``highest`` and ``corners`` (the ends of atoms and gaps) are prices per unit of forward."""

    corners: Array

    def __init__(self, smile: SampledSmile, forward: float) -> None:
        self.forward = forward
        self.smile = smile
        self.is_certain = smile.is_certain
        self.was_repaired = False
        if self.is_certain:
            self._tabulate(np.array([-_LAST_SCORE, _LAST_SCORE]), np.array([-1e-13, 1e-13]))
            self.width = self._log_mean = 0.0
            self.lowest = self.highest = 1.0
            return
        # Everything is per unit of forward, and each strike uses its out-of-the-money option, for accuracy.
        x = smile.log_strike - math.log(forward)
        strike, side = np.exp(x), np.where(x > 0.0, 1.0, -1.0)
        option = SmileOption(side, strike, 1.0, smile.std_dev, smile.slope / strike, inclusive=True)
        self._quoted = strike, side, option.plain
        below = np.where(x > 0.0, 1.0 - option.implied, option.implied)
        above = np.where(x > 0.0, option.implied, 1.0 - option.implied)
        self.width = float(np.interp(0.0, x, smile.std_dev)) or float(smile.std_dev.max())

        left = self._wing_at(-1.0, x, strike, option.plain, below)
        right = self._wing_at(1.0, x, strike, option.plain, above)
        x = np.concatenate([left.log_prices[::-1], x, right.log_prices])
        below = np.concatenate([left.tail[::-1], below, 1.0 - right.tail])
        above = np.concatenate([1.0 - left.tail[::-1], above, right.tail])

        # Repair the distribution function where it decreases.
        decrease = np.where(x > 0.0, above - np.minimum.accumulate(above), np.maximum.accumulate(below) - below)
        self.was_repaired = bool(decrease.max() > _MATERIAL_DECREASE)
        if self.was_repaired or decrease @ np.exp(x) > _SLIGHT_MEAN:
            cells = np.gradient(np.exp(x))
            below = scipy.optimize.isotonic_regression(below, weights=cells).x
            above = scipy.optimize.isotonic_regression(above, weights=cells, increasing=False).x
        tail = scipy.special.ndtri(np.minimum(below, above).clip(1e-280, None))
        score = np.maximum.accumulate(np.where(below < above, tail, -tail))
        lowest = x[0] - left.std_dev * (_LAST_SCORE + score[0])
        highest = x[-1] + right.std_dev * (_LAST_SCORE - score[-1])
        self._tabulate(np.concatenate([[-_LAST_SCORE], score, [_LAST_SCORE]]), np.concatenate([[lowest], x, [highest]]))

        self._puts, self._calls = self._option_prices()
        middle = int(self._scores.searchsorted(0.0))
        mean = math.exp(self._log_prices[middle]) + self._calls[middle] - self._puts[middle]
        self._log_mean = math.log(mean)  # the table's own small error, which is scaled away
        self.was_repaired = self.was_repaired or abs(self._log_mean) > _MATERIAL_MEAN
        self.corners = self.corners / mean
        top = max(self._scores[(-self._calls).searchsorted(-1e-12)], 7.0)  # where the leg's mean is used up
        self.lowest, self.highest = (self.price_at(np.array([-7.0, top])) / forward).tolist()

    def _wing_at(self, side: float, log_strikes: Array, strikes: Array, prices: Array, tails: Array) -> _Wing:
        """The wing above the quotes (``side`` +1) or below them, given the out-of-the-money ``prices``."""
        end = -1 if side > 0.0 else 0
        strike = float(strikes[end])
        price = float(prices[end]) + max(side * (1.0 - strike), 0.0)  # by parity, if the quotes end in the money
        quoted = max(float(self.smile.std_dev[end]), 0.01 * self.width)
        std_dev, score = fit_lognormal_wing(side, price / strike, float(tails[end]), quoted, slack=1e-10 / strike)
        first = max(score, -REACH)
        last = max(score, REACH) + std_dev + 0.1
        scores = first + (last - first) * (_WING if score - std_dev < _REMOTE_SCORE else _WING[::8])
        distances = std_dev * (scores - score) + 1e-9 * self.width  # so that no knot repeats the last quote's
        return _Wing(std_dev, log_prices=log_strikes[end] + side * distances, tail=scipy.special.ndtr(-scores))

    def _tabulate(self, scores: Array, log_prices: Array) -> None:
        self._scores, self._log_prices = scores, log_prices
        self._to_log_price, self._to_score = (
            _MonotoneInterpolant(scores, log_prices),
            _MonotoneInterpolant(log_prices, scores),
        )
        density = self._to_score.gradient
        density_jumps = np.maximum(density[1:], density[:-1]) > _CORNER_RATIO * np.minimum(density[1:], density[:-1])
        self.corners = np.exp(log_prices[1:-1][density_jumps & (abs(scores[1:-1]) < _CORNER_REACH)])

    def _option_prices(self) -> tuple[Array, Array]:
        """The puts and the calls at the knots. They come from `score_at`, as a spread does, so that parity holds."""
        nodes, weights = legendre(3)
        fraction = 0.5 * (1.0 + nodes)[:, None]
        steps = np.diff(self._log_prices)
        level, slope, quadratic = self._to_score.pieces
        lengths = 0.5 * steps * weights[:, None] * np.exp(self._log_prices[:-1] + steps * fraction)
        above = scipy.special.ndtr(-(level + fraction * (slope + fraction * quadratic))) * lengths
        puts, calls = np.cumsum((lengths - above).sum(axis=0)), np.cumsum(above.sum(axis=0)[::-1])[::-1]
        return np.append(0.0, puts), np.append(calls, 0.0)

    def option(self, side: float, strike: float) -> float:
        """The undiscounted plain option. Out of the money, it is the next knot's plus the integral from there."""
        if self.is_certain or strike <= 0.0:
            return max(side * (self.forward - strike), 0.0)
        outward = 1.0 if strike > self.forward else -1.0
        log_strike = math.log(strike / self.forward) + self._log_mean
        knot = int(self._log_prices.searchsorted(log_strike)) - (outward < 0.0)
        value = 0.0
        if 0 <= knot < len(self._log_prices):
            nodes, weights = legendre(3)
            half = 0.5 * (self._log_prices.item(knot) - log_strike)
            between = log_strike + half * (1.0 + nodes)
            beyond = scipy.special.ndtr(-outward * self._to_score(between))
            value = (self._calls if outward > 0.0 else self._puts).item(knot)
            value += abs(half) * float(weights @ (beyond * np.exp(between)))
        return value * self.forward * math.exp(-self._log_mean) + max(side * (self.forward - strike), 0.0)

    def digital(self, side: float, strike: float) -> float:
        """The chance of exercise. A price with a probability of its own pays half, as a narrow call spread would."""
        beside = 3.0 * NARROWEST * self.forward * self.width
        scores = self.score_at(np.array([strike - beside, strike + beside]))
        return 0.5 * float(scipy.special.ndtr(-side * scores).sum())

    def scaled(self, weight: float) -> "Marginal":
        """The distribution of ``weight`` times this leg."""
        if weight == 1.0:
            return self
        other = copy.copy(self)
        other.forward = weight * self.forward
        return other

    def price_at(self, score: Numbers) -> Numbers:
        return self.forward * np.exp(self._to_log_price(score) - self._log_mean)

    @functools.cached_property
    def _rounded(self) -> RoundedCurve:
        return RoundedCurve(self._scores, self._log_prices - self._log_mean)

    def rounded_price_at(self, score: Array) -> Array:
        """`price_at`, without any jump or corner."""
        return self.forward * np.exp(self._rounded(score))

    def score_at(self, price: Numbers) -> Numbers:
        return self._to_score(np.log(np.maximum(price, 1e-300)) + (self._log_mean - math.log(self.forward)))

    @functools.cached_property
    def mispricing(self) -> tuple[float, float]:
        """The largest error in an undiscounted vanilla over the quoted strikes, and the strike where it is."""
        if self.is_certain:
            return 0.0, self.forward
        strike, side, quoted = self._quoted
        knots = np.exp(self._log_prices[1:-1] - self._log_mean)
        puts = self._puts[1:-1] * math.exp(-self._log_mean)
        errors = abs(np.interp(strike, knots, puts) + np.where(side > 0.0, 1.0 - strike, 0.0) - quoted)
        errors[strike > 1e4] = 0.0  # parity is all rounding out there
        worst = errors.argmax()
        return float(errors[worst] * self.forward), float(strike[worst] * self.forward)
