"""Tails that continue a smile beyond its last quote, matching that option's price and its digital."""

import math

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._kernels.primitives import normal_cdf
from qlext.formulas._rules import normal_pdf

REACH = 8.5  # N(-8.5) = 1e-17
_WING_RANGE = 4.0  # a wing's deviation is within this factor of the last quoted one
_MOST_STEPS, _SETTLED = 50, 1e-13  # of Newton's method for a score


def fit_lognormal_wing(
    side: float, price: float, probability: float, quoted: float, slack: float
) -> tuple[float, float]:
    """A lognormal tail beyond a strike: its deviation, and the strike's score counted outward.

    The tail matches the option's ``price`` over the strike, within ``slack``. It also matches the ``probability`` of
    exercise, unless that takes an unreasonable deviation.
    """

    def excess(s: float, z: float) -> float:
        forward = math.exp(s * (0.5 * s - side * z))  # over the strike
        black = side * (forward * normal_cdf(side * s - z) - normal_cdf(-z))
        return black - price

    low = min(quoted / _WING_RANGE, 2.0)
    high = min(quoted * _WING_RANGE, max(1.5 * quoted, 3.0), 8.0)
    s = high if probability <= 0.0 else low  # the limits of the case below, so that the price never jumps
    if 0.0 < probability < 1.0:
        z = -float(scipy.special.ndtri(probability))
        if quoted <= high and abs(excess(quoted, z)) < slack:
            return quoted, z
        if excess(low, z) < 0.0 < excess(high, z):
            return scipy.optimize.brentq(excess, low, high, args=(z,), xtol=1e-14), z
        s = low if excess(low, z) >= 0.0 else high
    inner = -min(600.0 / s, 1e6)
    if excess(s, REACH + s) >= 0.0 or excess(s, inner) <= 0.0:
        return s, REACH + s
    return s, scipy.optimize.brentq(lambda z: excess(s, z), inner, REACH + s, xtol=1e-14)


def _normal_excess(score: Array) -> Array:
    """A standard normal's call at that score."""
    return normal_pdf(score) - score * scipy.special.ndtr(-score)


def fit_normal_wings(price: Array, probability: Array, quoted: Array) -> tuple[Array, Array]:
    """`fit_lognormal_wing` for normal tails, on arrays. Each ``price`` is the option's own, and is positive."""
    score = -scipy.special.ndtri(probability.clip(1e-100, 1.0 - 1e-16))
    matched = np.where(probability < 1.0, price / _normal_excess(score), 0.0)
    std_dev = matched.clip(quoted / _WING_RANGE, quoted * _WING_RANGE)
    if (is_limited := std_dev != matched).any():
        wanted = price[is_limited] / std_dev[is_limited]
        found = np.sqrt(np.maximum(-2.0 * np.log(wanted), 0.0))  # too high, from where each step falls short
        for _ in range(_MOST_STEPS):
            excess = _normal_excess(found)
            step = np.log(excess / wanted) * excess / scipy.special.ndtr(-found)
            found += step
            if abs(step).max() < _SETTLED:
                break
        score[is_limited] = found
    return std_dev, score
