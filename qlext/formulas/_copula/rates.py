"""A weighted sum of two rates, each with a tilted smile, joined by a Gaussian copula."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._convexity import BlackInputs
from qlext.formulas._rules import legendre
from qlext.formulas._skew import SmileOption

_POINTS = 321
_REACH = 30.0  # in deviations at the forward
_LAST_SCORE = 6.0
_NODES, _WEIGHTS = legendre(48)
_LEAST_RATE = 1e-8  # of a lognormal forward
_FURTHEST_MEAN = 100.0  # of what lies beyond the last strike, in that strike's distances from the forward
_TAIL = 21.0 * np.linspace(0.0, 1.0, 33)[1:] ** 2  # an exponential variable's knots
_TAIL_SHARES, _TAIL_MIDDLES = -np.diff(np.exp(-_TAIL), prepend=1.0), _TAIL - 0.5 * np.diff(_TAIL, prepend=0.0)


def strike_grid(scale: BlackInputs, low: float, high: float) -> Array:
    """A lognormal rate's strikes go on toward its floor, where much of it may end."""
    reach = math.asinh(_REACH)
    if not scale.normal:
        low = _LEAST_RATE * (scale.forward + scale.shift) - scale.shift
    return scale.rate(np.linspace(max(scale.place(low), -reach), min(scale.place(high), reach), _POINTS))


class RateMarginals(NamedTuple):
    """A row for each rate."""

    rates: Array
    scores: Array  # the normal score of the distribution function at each
    mean: Array
    repair: Array  # the most that it moved an option, undiscounted


def _continued(strikes: Array, masses: Array, last_call: Array, forward: Array) -> tuple[Array, Array]:
    """The last mass becomes an exponential tail, which gives the last call its value."""
    last, chance = strikes[:, -1:], masses[:, -1:]
    excess = np.minimum(last_call / np.maximum(chance, 1e-300), _FURTHEST_MEAN * (last - forward))
    tail = last + excess * _TAIL_MIDDLES / (_TAIL_SHARES @ _TAIL_MIDDLES)
    return np.hstack([strikes[:, :-1], tail]), np.hstack([masses[:, :-1], chance * _TAIL_SHARES])


def _cut(rates: Array, masses: Array, weights: Array, side: float, bound: Array, weight_there: Array) -> Array:
    """Scales the excess over a bound, so that the option struck there has its value with no integral beyond."""
    excess = np.maximum(side * (rates - bound), 0.0)
    wanted, found = ((masses * excess * x).sum(axis=1, keepdims=True) for x in (weight_there, weights))
    return rates + side * excess * (np.divide(wanted, found, np.ones_like(found), where=found > 1e-100) - 1.0)


def _knots(rates: Array, masses: Array) -> tuple[Array, Array]:
    """Rates and their scores. Each mass fills its own cell, and the lowest, which may be large, tails off below."""
    edges, below = 0.5 * (rates[:, 1:] + rates[:, :-1]), np.cumsum(masses[:, :-1], axis=1)
    lowest, chances = edges[:, :1] + (rates[:, :1] - edges[:, :1]) * _TAIL[::-1], below[:, :1] / np.exp(_TAIL[::-1])
    below = np.hstack([chances, below, np.ones((len(rates), 1))]).clip(1e-15, 1.0 - 1e-15)
    return np.hstack([lowest, edges, rates[:, -1:]]), scipy.special.ndtri(below)


def marginals(strikes: Array, scale: BlackInputs, adjustment: Array, bounds: Array) -> RateMarginals:
    """``scale`` has the deviations at the strikes. The repair is `Marginal`'s: the options' convex hull.

    ``bounds`` has a pair for each rate, where its integrals over strikes stop when it is priced alone.
    """
    forward, shift, widths = scale.forward[:, None], scale.shift[:, None], np.diff(strikes)
    outward = np.where(strikes > forward, 1.0, -1.0)
    options = SmileOption(outward, strikes, forward, scale.std_dev, normal=scale.normal, shift=shift).plain
    # The chance of ending above, as a mean over each cell.
    quoted = ((forward - strikes[:, :-1]).clip(0.0, widths) - np.diff(options)) / widths
    above = quoted.copy()
    for row in np.flatnonzero(np.diff(quoted).max(axis=1, initial=0.0) > 1e-11).tolist():
        above[row] = scipy.optimize.isotonic_regression(quoted[row], weights=widths[row], increasing=False).x
    above = above.clip(0.0, 1.0)
    repair = abs(np.cumsum((above - quoted) * widths, axis=1)).max(axis=1, initial=0.0)
    masses = -np.diff(above, prepend=1.0, append=0.0).clip(max=0.0)
    rates, masses = _continued(strikes, masses, options[:, -1:], forward)
    rates -= (masses * rates).sum(axis=1, keepdims=True) - forward  # what a repair at the ends has cost

    def weight(rate: Array) -> Array:
        return np.maximum(1.0 + adjustment[:, None] * (rate - forward), 0.0)

    weights = weight(rates)
    for side, bound in ((-1.0, bounds[:, :1]), (1.0, bounds[:, 1:])):
        rates = _cut(rates, masses, weights, side, bound, weight(bound))
    masses *= weights
    masses /= masses.sum(axis=1, keepdims=True)
    return RateMarginals(*_knots(rates, masses), (masses * rates).sum(axis=1), repair)


class CopulaSpread:
    """``gearings[0] * first + gearings[1] * second``, for one row of each."""

    def __init__(self, first: RateMarginals, second: RateMarginals, row: int, gearings: Array, rho: float) -> None:
        self._rates, self._scores, (self._gearing, other) = first.rates[row], first.scores[row], gearings.tolist()
        # The second rate is summed over its own cells, so that its atoms and gaps fall on their edges.
        scores = second.scores[row]
        inside = slice(max(scores.searchsorted(-_LAST_SCORE) - 1, 0), scores.searchsorted(_LAST_SCORE) + 1)
        self._edges, self._given = scores[inside].clip(-_LAST_SCORE, _LAST_SCORE), other * second.rates[row, inside]
        below = scipy.special.ndtr(self._edges)
        below[0], below[-1] = 0.0, 1.0
        self._chances = np.diff(below)
        self._rho, self.mean = rho, self._gearing * first.mean[row] + other * second.mean[row]

    def digitals(self, side: float, strikes: Array) -> Array:
        needed = np.interp((strikes[:, None] - self._given) / self._gearing, self._rates, self._scores)
        margin = side * math.copysign(1.0, self._gearing) * (self._rho * self._edges - needed)
        middle, change = 0.5 * (margin[:, 1:] + margin[:, :-1]), margin[:, 1:] - margin[:, :-1]
        # Its change across a cell counts as variance, which near correlation +-1 is all there is.
        return scipy.special.ndtr(middle / np.sqrt(1.0 - self._rho**2 + change * change / 12.0 + 1e-30)) @ self._chances

    def plain(self, side: float, strike: float) -> float:
        """The digitals beyond the strike, integrated on the side that is out of the money."""
        outward = 1.0 if strike > self.mean else -1.0
        first = self._gearing * np.interp([-_LAST_SCORE, _LAST_SCORE], self._scores, self._rates)
        reach = np.max(outward * first) + np.max(outward * self._given) - outward * strike
        value = 0.0
        if reach > 0.0:
            body = np.ptp(self._gearing * np.interp([-1.0, 1.0], self._scores, self._rates))
            body += np.ptp(np.interp([-1.0, 1.0], self._edges, self._given))
            core = min(0.005 * reach, 0.015 * body + 1e-7 * reach)
            span = math.asinh(reach / core)
            places = 0.5 * span * (1.0 + _NODES)
            digitals = self.digitals(outward, strike + outward * core * np.sinh(places))
            value = 0.5 * span * core * float((digitals * np.cosh(places)) @ _WEIGHTS)
        return value + max(side * (self.mean - strike), 0.0)
