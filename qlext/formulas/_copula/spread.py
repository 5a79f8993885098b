"""A spread option on two distributions that a Gaussian copula joins.

Given one leg's normal score, the other's is normal, so a digital is one integral of a normal probability. A plain
call is that digital integrated over strikes, which comes to the integral of P(S2 < x < S1 - K) over x. That
integrand is never negative, so nothing cancels, however closely the legs move together.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._copula.marginal import Marginal
from qlext.formulas._copula.sampling import NARROWEST
from qlext.formulas._rules import normal_pdf

_REACH = 7.0  # N(-7) = 1.3e-12
_NO_CORNERS = np.empty(0)
# The counts of cells and the tolerances are calibrated by experiment, and held by
# test_flat_vols_give_the_lognormal_price_on_every_reference_row.
_EDGES, _SPLIT, _NODES = (np.linspace(0.0, 1.0, parts + 1) for parts in (192, 8, 4))
_FIRST_TRY = np.linspace(0.0, 1.0, 96)
_TRAPEZOID = np.array([np.ones(96), np.resize([1.0, -1.0], 96)]).T / 95.0  # the integrand is 0 at both ends
_FIRST_TOLERANCE = 3e-8
_STEEP = 0.1  # a conditional deviation below this makes near-steps
_STEEP_CHANGE = 2.0  # in the argument of N(.), across one cell
_STEP_REACH = 5.0  # N(-5) = 3e-7
_LEVELS = 10
_TOLERANCE = 5e-9  # for each cell, in probability or of F1 + F2 + |K|
_MAX_CELLS = 4096
_RULES = np.array([[7.0, 32.0, 12.0, 32.0, 7.0], [-7.5, 30.0, -45.0, 30.0, -7.5]]).T / 90.0  # Boole, and its check


def _integrate(
    function: Callable[[Array], tuple[Array, Array | None]], low: float, high: float, corners: Array, smooth: bool
) -> float:
    """Cells that hold a step or a kink are split until it is resolved. Each includes its ends, so no step hides.

    A narrow bump could hide between nodes. So cells start with edges at ``corners``, and are split too where the
    argument of a steep N(.) may pass through 0. ``function`` gives the integrand, and that argument or None.
    """
    if smooth and not len(corners):  # the trapezoid rule converges fastest, and its two halves check each other
        values = function(low + (high - low) * _FIRST_TRY)[0]
        area, check = ((high - low) * (values @ _TRAPEZOID)).tolist()
        if abs(check) < _FIRST_TOLERANCE:
            return area
    edges = low + (high - low) * _EDGES
    if len(corners):
        edges = np.union1d(edges, corners[(low < corners) & (corners < high)])
    edges = edges[None]
    total = 0.0
    for _ in range(_LEVELS):
        starts, lengths = edges[:, :-1].ravel(), (edges[:, 1:] - edges[:, :-1]).ravel()
        values, argument = function(starts[:, None] + lengths[:, None] * _NODES)
        area, check = lengths * (values @ _RULES).T
        rough = abs(check) > _TOLERANCE
        if argument is not None:
            change = np.ptp(argument, axis=1)
            is_steep = change > _STEEP_CHANGE
            may_cross_zero = abs(argument).min(axis=1) < change + _STEP_REACH
            rough |= is_steep & may_cross_zero & (lengths > _TOLERANCE)
        if not 0 < rough.sum() <= _MAX_CELLS:
            return total + float(area.sum())
        total += float(area[~rough].sum())
        edges = starts[rough, None] + lengths[rough, None] * _SPLIT
    return total + float(area[rough].sum())


def _bivariate_normal_cdf(h: Array, k: Array, rho: float, conditional_dev: float) -> Array:
    """The bivariate normal distribution function by Owen's (1956) T function, kept accurate in the tails."""
    pair = np.array([h, k]) + 1e-30  # never exactly 0
    parts = np.copysign(0.5 * scipy.special.ndtr(-abs(pair)), pair)
    parts += scipy.special.owens_t(pair, (pair[::-1] / pair - rho) / conditional_dev)
    return (np.minimum(pair[0], pair[1]) > 0.0) - parts[0] - parts[1]


def _plain_call(strike: float, leg1: Marginal, leg2: Marginal, rho: float, conditional_dev: float) -> float:
    scale = leg1.forward + leg2.forward + abs(strike)
    high = leg1.forward * leg1.highest - strike
    low = max(leg2.forward * leg2.lowest, 1e-13 * min(high, scale))
    if high <= low:
        return 0.0
    # x = centre * exp(width * sinh(t)) crowds the nodes where the two legs' ranges meet.
    reach1, reach2 = leg1.forward * leg1.width, leg2.forward * leg2.width
    centre = leg2.forward - (leg2.forward + strike - leg1.forward) * reach2**2 / (reach1**2 + reach2**2)
    centre = min(max(centre, 0.1 * leg2.forward, low), high)
    width = min(leg2.width + reach1 / centre, 2.0)

    def between(t: Array) -> tuple[Array, None]:
        x = centre * np.exp(width * np.sinh(t))
        jacobian = x * np.cosh(t) * (width / scale)
        # P(S2 < x and S1 > x + K)
        probability = _bivariate_normal_cdf(leg2.score_at(x), -leg1.score_at(x + strike), -rho, conditional_dev)
        return jacobian * probability, None

    corners = _corners(strike, leg1, leg2)
    if len(corners):
        corners = np.arcsinh(np.log(corners / centre) / width)  # NaN where out of range
    t_low, t_high = (math.asinh(math.log(x / centre) / width) for x in (low, high))
    return scale * max(_integrate(between, t_low, t_high, corners, conditional_dev >= _STEEP), 0.0)


def _corners(strike: float, leg1: Marginal, leg2: Marginal) -> Array:
    """Where either leg has an atom or a gap, as a price of the second."""
    if not len(leg1.corners) + len(leg2.corners):
        return _NO_CORNERS
    return np.concatenate([leg2.forward * leg2.corners, leg1.forward * leg1.corners - strike])


def _digital_call(strike: float, leg1: Marginal, leg2: Marginal, rho: float, conditional_dev: float) -> float:
    # Conditioning on the narrower leg keeps the other's probability from being a step.
    on_first = leg1.forward * leg1.width < leg2.forward * leg2.width

    def exercised(z: Array) -> tuple[Array, Array | None]:
        if on_first:
            margin = (leg2.score_at(leg1.price_at(z) - strike) - rho * z) / conditional_dev
        else:
            margin = (rho * z - leg1.score_at(leg2.price_at(z) + strike)) / conditional_dev
        return scipy.special.ndtr(margin) * normal_pdf(z), margin if conditional_dev < _STEEP else None

    corners = _corners(strike, leg1, leg2)
    if len(corners):
        corners = leg1.score_at(corners + strike) if on_first else leg2.score_at(corners)
    return min(_integrate(exercised, -_REACH, _REACH, corners, conditional_dev >= _STEEP), 1.0)


def price(
    side: float, strike: float, leg1: Marginal, leg2: Marginal, rho: float, digital: bool, via: float | None = None
) -> float:
    """The undiscounted plain option or unit digital.

    The out-of-the-money side is integrated and the other follows by parity. ``via`` fixes which side that is,
    so that prices to be differenced all carry the same error.
    """
    parity = leg1.forward - leg2.forward - strike
    if leg1.is_certain and leg2.is_certain:
        return float(side * parity > 0.0) if digital else max(side * parity, 0.0)
    via = via or (-1.0 if parity > 0.0 else 1.0)
    conditional_dev = max(math.sqrt((1.0 - rho) * (1.0 + rho)), 1e-12)
    long, short = (leg1, leg2) if via > 0.0 else (leg2, leg1)  # a put is a call on the swapped legs
    if not digital:
        value = _plain_call(via * strike, long, short, rho, conditional_dev)
    elif all(leg.is_certain or len(leg.corners) for leg in (leg1, leg2)):
        # Each leg has prices with a probability of their own, so S1 - S2 may equal the strike exactly. The digital
        # then pays half, as a narrow call spread would: it is the mean of those struck just below and just above.
        beside = 3.0 * NARROWEST * (leg1.forward * leg1.width + leg2.forward * leg2.width)
        value = 0.5 * sum(_digital_call(via * strike + x, long, short, rho, conditional_dev) for x in (-beside, beside))
    else:
        value = _digital_call(via * strike, long, short, rho, conditional_dev)
    if via == side:
        return value
    return 1.0 - value if digital else value + side * parity
