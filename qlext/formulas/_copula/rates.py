"""A weighted sum of two rates, each with a tilted smile, joined by a Gaussian copula."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._rules import legendre
from qlext.formulas._skew import SmileOption
from qlext.formulas._tilt import Scale

_POINTS = 321
_REACH = 30.0  # in deviations at the forward
_LAST_SCORE = 6.0
_NODES, _WEIGHTS = legendre(48)


def strike_grid(scale: Scale, low: float, high: float) -> Array:
    reach = math.asinh(_REACH)
    return scale.rate(np.linspace(max(scale.place(low), -reach), min(scale.place(high), reach), _POINTS))


class Distributions(NamedTuple):
    """A row for each rate."""

    rates: Array
    scores: Array  # the normal score of the distribution function at each
    mean: Array
    repair: Array  # the most that it moved an option, undiscounted


def distributions(strikes: Array, scale: Scale, tilt: Array) -> Distributions:
    """``scale`` has the deviations at the strikes. The repair is `Marginal`'s: the options' convex hull."""
    forward, shift = scale.forward[:, None], scale.shift[:, None]
    outward = np.where(strikes > forward, 1.0, -1.0)
    calls = SmileOption(outward, strikes, forward, scale.std_dev, normal=scale.normal, shift=shift).plain
    calls, widths = calls + np.maximum(forward - strikes, 0.0), np.diff(strikes)
    quoted = -np.diff(calls) / widths  # the chance of ending above, as a mean over each cell
    above = quoted.copy()
    for row in np.flatnonzero(np.diff(quoted).max(axis=1, initial=0.0) > 1e-11).tolist():
        above[row] = scipy.optimize.isotonic_regression(quoted[row], weights=widths[row], increasing=False).x
    above = above.clip(0.0, 1.0)
    repair = abs(np.cumsum((above - quoted) * widths, axis=1)).max(axis=1, initial=0.0)
    masses = -np.diff(above, prepend=1.0, append=0.0).clip(max=0.0)
    mean_error = (masses * strikes).sum(axis=1, keepdims=True) - forward  # from options beyond the last strikes
    masses *= np.maximum(1.0 + tilt[:, None] * (strikes - mean_error - forward), 0.0)
    masses /= masses.sum(axis=1, keepdims=True)
    scores = scipy.special.ndtri(np.cumsum(masses[:, :-1], axis=1).clip(1e-15, 1.0 - 1e-15))
    rates = strikes - mean_error
    return Distributions(0.5 * (rates[:, 1:] + rates[:, :-1]), scores, (masses * rates).sum(axis=1), repair)


class Joined:
    """``gearings[0] * first + gearings[1] * second``, for one row of each."""

    def __init__(self, first: Distributions, second: Distributions, row: int, gearings: Array, rho: float) -> None:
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
            core = 0.005 * reach
            span = math.asinh(reach / core)
            places = 0.5 * span * (1.0 + _NODES)
            digitals = self.digitals(outward, strike + outward * core * np.sinh(places))
            value = 0.5 * span * core * float((digitals * np.cosh(places)) @ _WEIGHTS)
        return value + max(side * (self.mean - strike), 0.0)
