"""One smile for the average of many fixings, by matching its second moment at each moneyness.

The fixings' smiles are read on a lattice of log-strikes that stays where it is when the spot moves, so that the
average's smile is fixed in strike too. A cubic spline through the lattice rounds off any kinks in the quotes.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._copula.sampling import SampledSmile

_NODES_PER_DEVIATION = 4.0  # of the coarser lattice, at the least. Set by experiment: tests/test_smile_baskets.py
_SPARE_NODES = 2  # beyond each end, for the spline
_GRID = np.linspace(0.0, 1.0, 400)
_MAX_VARIANCE = 600.0  # its exponential is still a float
_TO_SPLINE = np.array([-1.0, 8.0, -1.0]) / 6.0  # from values to cubic B-spline coefficients, exact on cubics
_HALVING = np.array([1.0, 4.0, 6.0, 4.0, 1.0]) / 8.0  # gives the same spline on knots that are half as far apart


def relative_covariances(shares: Array, variances: Array, correlation: Array) -> Array:
    """The sum of p[j] p[k] (exp(C[j, k]) - 1) over the fixings of each pair of contracts.

    ``shares`` are the p, as contracts x days. ``variances`` are contracts x days x strikes, and the result is
    contracts x contracts x strikes. C builds up from day to day, as in the lognormal engine.
    """
    later = np.cumsum(shares[:, ::-1], axis=1)[:, ::-1] - 0.5 * shares  # the same day's fixings count half
    variances = np.minimum(variances, _MAX_VARIANCE)
    if len(shares) == 1:  # the same, in fewer steps
        return 2.0 * (shares * later @ np.expm1(variances[0]))[None]
    gains = np.diff(variances, axis=1, prepend=0.0)
    rises, falls = np.sqrt(np.maximum(gains, 0.0)), np.sqrt(np.maximum(-gains, 0.0))  # a wing's variance may fall
    when_first = np.zeros((len(shares), len(shares), variances.shape[2]))
    for contract, own in enumerate(shares):
        days = np.flatnonzero(own)
        span = days[-1] + 1 if len(days) else 0
        steps = rises[contract, :span] * rises[:, :span] - falls[contract, :span] * falls[:, :span]
        covariances = correlation[contract][:, None, None] * np.cumsum(steps, axis=1)[:, days]
        when_first[contract] = np.einsum("cd,cds->cs", own[days] * later[:, days], np.expm1(covariances))
    return when_first + when_first.transpose(1, 0, 2)


class Lattice(NamedTuple):
    """Equally spaced log-strikes, whose spacing is a power of 2.

    As the deviation grows, the smile passes gradually to the spline through every other node. So nothing jumps when
    the spacing doubles.
    """

    nodes: Array
    coarse_share: float

    @classmethod
    def spanning(cls, low: float, high: float, origin: float, std_dev: float) -> "Lattice":
        octaves = math.log2(std_dev / _NODES_PER_DEVIATION)
        coarse, past = 2.0 ** math.floor(octaves), octaves % 1.0
        first = math.floor((low - origin) / coarse) - _SPARE_NODES
        last = math.ceil((high - origin) / coarse) + _SPARE_NODES
        nodes = origin + 0.5 * coarse * np.arange(2 * first, 2 * last + 1)
        return cls(nodes, coarse_share=past * past * (3.0 - 2.0 * past))

    def smile(self, variances: Array, low: float, high: float, shift: float) -> SampledSmile:
        """The spline through the nodes' ``variances``, from ``low`` to ``high``, moved by ``shift`` in log-strike."""
        std_devs = np.sqrt(np.maximum(variances, 0.0))
        level = std_devs[len(std_devs) // 2]  # taken out first, so that a flat smile stays flat to the last bit
        fine, coarse = np.convolve(std_devs - level, _TO_SPLINE, "same"), np.zeros(len(std_devs))
        coarse[::2] = np.convolve(std_devs[::2] - level, _TO_SPLINE, "same")
        coefficients = fine + self.coarse_share * (np.convolve(coarse, _HALVING, "same") - fine)
        spline = scipy.interpolate.BSpline.construct_fast(self.nodes, coefficients[2:-2], 3)
        grid = low + (high - low) * _GRID
        return SampledSmile(grid + shift, np.maximum(level + spline(grid), 0.0), spline(grid, 1))
