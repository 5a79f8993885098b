"""A basket, and the independent normal factors that it is written in.

The first factor is integrated in closed form, between the points where the sum crosses the strike. Where two such
points meet, the exercise boundary folds, and what is left to integrate has a square-root singularity that no rule
handles well. So the first factor runs along the linearised sum only where that meets no fold.

A factor is named by its lead: the weights p for which it is the normal ``p . X``, scaled to unit variance.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._kernels import factors

_HEDGED = 1e-10  # a lead with less than this share of its terms' own variances has only rounding left
# 1 - rho^2 between the long and the short terms. Below this band, a factor that parts them is too weak to smooth the
# integrand at Sobol's spacing, and does worse than a fold.
_SIDES_APART = (1e-4, 1e-3)
_MOST_NEARER, _MOST_FARTHER = 2.0, 0.5  # deviations by which the strike may move a fold: from 546 random averages
_FADING = 1e-8  # at this share, well above rounding, a factor with no variance left fades out
_MOST_COMPILED = 100  # terms, beyond which numpy is quicker
_WAVES = 6  # these leave little of a ten-year average. Shorter ones did as well with 3


class Basket(NamedTuple):
    """The sum of amounts[j] * exp(X[j] - C[j, j] / 2)."""

    amounts: Array
    covariance: Array


def ramp(value: float, start: float, end: float) -> float:
    """0 up to ``start`` and 1 from ``end``, with no kink: what stands in for a threshold, so that no price jumps."""
    along = min(max((value - start) / (end - start), 0.0), 1.0)
    return along * along * (3.0 - 2.0 * along)


def strongest_factors(terms: Basket, lead: Array, most: int, enough: float) -> tuple[Array, Array]:
    """The loadings and strengths of `_kernels.factors.strongest`."""
    choose = factors.choose.call if len(lead) <= _MOST_COMPILED else factors.choose.plain
    return choose(lead, terms.amounts, terms.covariance, most, enough)


def linear_lead(terms: Basket) -> Array:
    """Along the linearised sum, unless that is hedged away."""
    amounts, covariance = terms
    sizes = amounts * amounts * covariance.diagonal()
    if amounts @ covariance @ amounts > _HEDGED * sizes.sum():
        return amounts
    return np.eye(len(amounts))[sizes.argmax()]


class Fold(NamedTuple):
    """Where the sum begins to fall along a factor."""

    distance: float  # about how many deviations the market must move to get there
    forward: float = 0.0
    per_strike: float = 0.0  # how much further it is from the point where the sum meets the strike

    @classmethod
    def along(cls, terms: Basket, first: Array) -> "Fold":
        slopes = terms.amounts * first
        rising = np.maximum(slopes, 0.0)
        falling = rising - slopes
        rise, fall = float(rising.sum()), float(falling.sum())
        if not fall:
            return cls(math.inf)
        if rise <= fall:
            return cls(0.0)
        gradient = rising / rise - falling / fall  # of log(rise / fall), in X
        deviation = math.sqrt(max(gradient @ terms.covariance @ gradient, 1e-200))
        per_strike = float(gradient @ first) / deviation / (rise - fall)  # to first order
        return cls(math.log(rise / fall) / deviation, float(terms.amounts.sum()), per_strike)

    def distance_at(self, strike: float) -> float:
        """A fold matters only where it meets the strike, so it counts as nearer if the strike lies toward it."""
        return self.distance + min(max((strike - self.forward) * self.per_strike, -_MOST_NEARER), _MOST_FARTHER)


def symmetric_root(covariance: Array, total_variance: float) -> Array:
    """Unlike the eigenvectors, it is continuous in the matrix. ``total_variance`` tells what is only rounding."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.where(values > 1e-14 * total_variance, values, 0.0))) @ vectors.T


def monotone_lead(terms: Basket) -> Array | None:
    """The nearest to the linear lead along which every term rises, so that nothing folds, if there is one."""
    signs, root = np.sign(terms.amounts), symmetric_root(terms.covariance, terms.covariance.trace())
    linear = root @ terms.amounts
    pushes, length = scipy.optimize.nnls(root * signs, -linear, maxiter=1000)
    exists = length > 2e-3 * np.linalg.norm(linear) + 1e-9 * abs(root * terms.amounts).max()
    return terms.amounts + signs * pushes if exists else None


def _unit(lead: Array, covariance: Array) -> Array:
    return lead / math.sqrt(lead @ covariance @ lead)


def two_sided_lead(terms: Basket) -> Array:
    """The nearest to the linear lead along which the long terms' sum doesn't fall and the short terms' doesn't rise.

    To make every single fixing move the right way would leave a factor with only a day's variance.
    """
    amounts, covariance = terms
    long, short, linear = np.maximum(amounts, 0.0), np.maximum(-amounts, 0.0), linear_lead(terms)
    long_variance, short_variance = long @ covariance @ long, short @ covariance @ short
    shared = long @ covariance @ short
    if shared <= max(min(long_variance, short_variance), 0.0) or long_variance * short_variance <= 0.0:
        return linear
    share = ramp(1.0 - shared * shared / (long_variance * short_variance), *_SIDES_APART)
    if not share:
        return linear
    hedge_ratio = shared / short_variance if short_variance < long_variance else long_variance / shared
    return share * _unit(long - hedge_ratio * short, covariance) + (1.0 - share) * _unit(linear, covariance)


def _take_factor(residual: Array, lead: Array, slight: float) -> Array:
    """The lead's loadings, which are taken out of ``residual``. They fade to 0 as its variance falls to ``slight``."""
    image = residual @ lead
    loadings = image / math.sqrt(max(lead @ image, 0.0) + slight + 1e-300)
    residual -= np.outer(loadings, loadings)
    return loadings


def steep_factors(terms: Basket, lead: Array) -> Array:
    """Loadings, a row a factor: the lead, then what it leaves of the linearised sum, then the rest by strength.

    A lead that avoids folds makes the integrand steep. This puts the steepness on one axis, which alone needs many
    nodes.
    """
    amounts, covariance = terms
    residual, own = covariance.copy(), covariance.diagonal()
    rows = [_take_factor(residual, lead, 0.0)]
    if amounts @ residual @ amounts > _HEDGED * (amounts * amounts @ own):
        rows.append(_take_factor(residual, amounts, 0.0))
    sizes = np.where(amounts != 0.0, abs(amounts), 1e-100) ** 0.5
    values, vectors = np.linalg.eigh(residual * np.outer(sizes, sizes))
    matters = values > 1e-13 * (abs(amounts) @ own)
    rest = (vectors[:, matters] * np.sqrt(values[matters])).T * np.where(amounts != 0.0, 1.0 / sizes, 0.0)
    return np.vstack([*rows, rest[::-1]])


def _wave(sizes: Array, frequency: int) -> Array:
    position = (sizes.cumsum() - 0.5 * sizes) / sizes.sum()
    return sizes * np.cos(frequency * np.pi * position)


def _sides(amounts: Array) -> list[Array]:
    return [side for side in (np.maximum(amounts, 0.0), np.maximum(-amounts, 0.0)) if side.any()]


def _slight(terms: Basket) -> float:
    return _FADING * (terms.amounts * terms.amounts @ terms.covariance.diagonal())


def side_factors(terms: Basket) -> tuple[Array, Array]:
    """The loadings of the `two_sided_lead`, then of what any long and short terms share, and the covariance left."""
    residual = terms.covariance.copy()
    rows = [_take_factor(residual, two_sided_lead(terms), 0.0)]
    if len(_sides(terms.amounts)) == 2:
        rows.append(_take_factor(residual, abs(terms.amounts), _slight(terms)))
    return np.array(rows), residual


def continuous_factors(terms: Basket) -> tuple[Array, Array]:
    """The loadings of the important factors, a row each, and the covariance that they leave.

    Both are continuous in the market. Sobol points need that: to swap two factors would move the price by its whole
    error. So nothing is sorted. After the `side_factors` come cosine waves across each side's terms, which on an
    average's fixings are close to the principal components.
    """
    (loadings, residual), sides, slight = side_factors(terms), _sides(terms.amounts), _slight(terms)
    rows = list(loadings)
    for frequency in range(1, _WAVES + 1):
        waves = np.sum([_wave(side, frequency) for side in sides], axis=0)
        rows.append(_take_factor(residual, waves, slight))
        if len(sides) == 2:
            rows.append(_take_factor(residual, waves * np.sign(terms.amounts), slight))
    return np.array(rows), residual
