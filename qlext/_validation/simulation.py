"""What the simulated routes share."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy

from qlext._validation.payoffs import SplitPayoff

Array: TypeAlias = np.ndarray[Any, Any]

SEED = 20_260_615  # arbitrary, and fixed so that a report is repeatable
STANDARD_ERRORS = 5.0  # a true price is further out once in 1.7 million
_MANY_PATHS = 500  # on each side of the strike; by judgement, enough to show the residuals' range
_UNSEEN_PATHS = 10.0  # an event that is expected on this many paths misses them all once in 22,000
_SUSPECT_ERRORS = 3.0  # a known mean is missed by this many standard errors once in 370
_ROUNDING = 1e-12  # relative, in a mean over the paths
_CONSTANT = 1e-14  # a sample that varies by less than this much of its mean varies only by rounding


def unseen_allowance(extent: float, paths: int) -> float:
    """What outcomes that no path took could add to a mean, if they lie within ``extent`` of the others."""
    return _UNSEEN_PATHS * float(extent) / paths


def misses_its_mean(miss: float, std_dev: float, paths: int) -> bool:
    """Whether a sample is so far from its known mean that the tails must be too heavy for it."""
    return miss > _SUSPECT_ERRORS * std_dev / math.sqrt(paths)


def _less_controls(payoffs: Array, controls: Sequence[Array]) -> Array:
    """The payoffs, less their regression on control variates whose true means are 0."""
    scaled = np.array([x / std_dev for x in controls if (std_dev := x.std()) > _CONSTANT * abs(x.mean())])
    centred = scaled - scaled.mean(axis=1, keepdims=True)
    slopes = np.linalg.lstsq(centred @ centred.T, centred @ payoffs, rcond=1e-10)[0]
    return payoffs - slopes @ scaled


def estimate(
    payoff: SplitPayoff,
    underlying: Array,
    mean: float,
    discount: float,
    controls: Sequence[Array] = (),
    payoffs: Array | None = None,
) -> tuple[float, float]:
    """The value and its tolerance, from independent samples of an underlying whose true ``mean`` is known.

    ``controls`` are other samples on the same paths, each with a true mean of 0. ``payoffs`` replace the contract's.
    """
    with np.errstate(all="ignore"):
        payoffs = payoff.paid(underlying) if payoffs is None else payoffs
        paths = len(underlying)
        std_dev = float(underlying.std())
        rounding = _ROUNDING * abs(payoff.plain) * (abs(mean) + abs(payoff.trigger))
        if not std_dev > _CONSTANT * abs(mean):
            return discount * float(payoffs.mean()), discount * (rounding + std_dev)
        residuals = _less_controls(payoffs, [underlying - mean, *controls])
        straddles_strike = _MANY_PATHS < np.count_nonzero(payoffs) < paths - _MANY_PATHS
        extent = np.ptp(residuals) if straddles_strike else payoff.at_stake(np.ptp(underlying))
        unseen = unseen_allowance(extent, paths)
        miss = abs(float(underlying.mean()) - mean)
        if misses_its_mean(miss, std_dev, paths):
            unseen += 2.0 * abs(payoff.plain) * miss
        sampling = STANDARD_ERRORS * float(residuals.std()) / math.sqrt(paths)
        return discount * float(residuals.mean()), discount * (sampling + unseen + rounding)


def correlated_normals(correlation: float, count: int, random: np.random.Generator) -> Array:
    first, other = random.standard_normal((2, count))
    return np.array([first, correlation * first + math.sqrt(1.0 - correlation * correlation) * other])


def triangular_root(correlation: Array) -> Array:
    """Cholesky's lower factor, of a matrix that may be singular."""
    if not len(correlation):
        return correlation
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    root = np.linalg.qr((eigenvectors * np.sqrt(eigenvalues.clip(0.0))).T)[1].T
    return root / np.linalg.norm(root, axis=1, keepdims=True)


class Quantiles(NamedTuple):
    """A distribution that is uniform between its knots."""

    chances: Array
    values: Array

    def at(self, normals: Array) -> Array:
        return np.interp(scipy.special.ndtr(normals), self.chances, self.values)

    def mean(self, values: Array) -> float:
        """Of whatever has these values at the knots."""
        return 0.5 * float((values[1:] + values[:-1]) @ np.diff(self.chances))


def from_calls(strikes: Array, calls: Array, weights: Array | None = None) -> Quantiles:
    """The distribution whose undiscounted calls are the convex hull of these.

    It has a mass at each corner of the hull, times any ``weights``. That is spread evenly over the strike's own cell.
    """
    corners: list[int] = []
    x, y = strikes.tolist(), calls.tolist()
    for new in range(len(x)):
        while len(corners) > 1:
            a, b = corners[-2:]
            if (y[b] - y[a]) * (x[new] - x[b]) < (y[new] - y[b]) * (x[b] - x[a]):
                break
            corners.pop()
        corners.append(new)
    slopes = (np.diff(calls[corners]) / np.diff(strikes[corners])).clip(-1.0, 0.0)
    masses = np.diff(slopes, prepend=-1.0, append=0.0) * (1.0 if weights is None else weights[corners].clip(0.0))
    edges = np.concatenate([strikes[:1], 0.5 * (strikes[1:] + strikes[:-1]), strikes[-1:]])
    ends = np.column_stack([edges[corners], edges[np.add(corners, 1)]]).ravel()
    chances = np.repeat(np.append(0.0, np.cumsum(masses)), 2)[1:-1] / masses.sum()
    return Quantiles(chances, ends)


def atom_near(trigger: float, underlying: Array, cell: float) -> float:
    """The probability that is massed at the trigger. A kink in a smile is such a mass, which the grid blurs."""
    edges = trigger + cell * np.arange(-2.0, 3.0)
    far_below, below, above, far_above = np.histogram(underlying, edges)[0] / len(underlying)
    return max(below - far_below, above - far_above, 0.0)
