"""A basket call on a block of nodes: closed form along the first factor, between its crossings of the strike.

The basket is the sum of amounts[j] * exp(X[j] - C[j, j] / 2), for a normal X with covariance C. A term's *growth* is
that exponential. Tables have a row for each node or each crossing, and a column for each term.
"""

import math
from typing import Any

import numpy as np

from qlext.formulas._kernels.crossings import crossings, on_grid
from qlext.formulas._kernels.factors import strongest
from qlext.formulas._kernels.jit import Entry, kernel
from qlext.formulas._kernels.lanes import (
    differences,
    exponentials,
    lanes,
    normal_cdfs,
    products,
    rows_of,
    scaled_exponentials,
    times,
    where,
)
from qlext.formulas._kernels.primitives import INV_SQRT_2PI

SLIGHT_WEIGHT = 1e-18  # a product rule leaves out a node with no more than this
_LEAST_SLOPE = 1e-5  # of the sum's curvature: keeps the density finite at a fold's very tip
# A factor's first rule has about base + slope * strength nodes. These come from experiment on random baskets. They are
# only a first guess, which is checked against the level below.
_BASE_NODES, _NODES_PER_STRENGTH = 7.0, 26.0
_FOUR_TERM_BASE_NODES, _FOUR_TERM_NODES_PER_STRENGTH = 5.0, 16.0  # four terms have a looser tolerance

# Gauss-Hermite rules by level, end to end.
HERMITE_SIZES = (2, 3, 4, 5, 7, 9, 12, 15, 19, 24, 30)
_STARTS = tuple(sum(HERMITE_SIZES[:level]) for level in range(len(HERMITE_SIZES)))
_NODES, _WEIGHTS = np.hstack([np.polynomial.hermite_e.hermegauss(size) for size in HERMITE_SIZES])


@kernel()
def first_level(terms: int, strength: float) -> int:
    """The level at which a factor of this strength is usually enough."""
    if terms == 4:
        wanted = _FOUR_TERM_BASE_NODES + _FOUR_TERM_NODES_PER_STRENGTH * strength
    else:
        wanted = _BASE_NODES + _NODES_PER_STRENGTH * strength
    level = 0
    while level + 1 < len(HERMITE_SIZES) and HERMITE_SIZES[level] <= wanted:
        level += 1
    return level


@kernel()
def _at_nodes(amounts: Any, loadings: Any, points: Any, weights: Any) -> Any:
    """What every strike shares: the growths at u = 0, the `on_grid` readings, and each term's mean growth.

    Here and below, a mean leaves out the growth along the first factor, which is the same for every node.
    """
    drifts = exponentials(-0.5 * (np.ones(len(loadings)) @ times(loadings, loadings)))
    scales = scaled_exponentials(drifts, points @ loadings[1:])
    return scales, on_grid(amounts, scales, loadings[0]), weights @ scales


@kernel()
def _exercised(amounts: Any, first: Any, scales: Any, grid: Any, weights: Any, strike: float) -> Any:
    """Summed over the nodes: the chance of exercise, and each term's mean growth where it is exercised.

    Last come the crossings: each one's u, its node's weight with a sign, and its node's growths at u = 0.
    """
    last_sums, row, u, direction = crossings(amounts, scales, first, grid, strike)
    ends_in, signed, crossing_scales = np.empty(len(weights)), np.empty(len(u)), rows_of(scales, row)
    for i in lanes(len(weights)):
        ends_in[i] = weights[i] * (last_sums[i] > strike)
    for i in lanes(len(u)):
        signed[i] = -direction[i] * weights[row[i]]
    below = normal_cdfs(differences(u, first))  # with each term as the numeraire
    exercised = ends_in @ scales + signed @ times(crossing_scales, below)
    return ends_in.sum() + signed @ normal_cdfs(u), exercised, (u, signed, crossing_scales)


@kernel()
def _boundary(amounts: Any, first: Any, u: Any, node_weights: Any, scales: Any) -> Any:
    """At each crossing: the growths, the sum's first two derivatives in u, and its density."""
    growth = times(scales, exponentials(products(u, first)))
    slopes, curvatures = growth @ (amounts * first), growth @ (amounts * first * first)
    densities = exponentials(-0.5 * u * u)
    for i in lanes(len(u)):
        slope = np.maximum(abs(slopes[i]), _LEAST_SLOPE * abs(curvatures[i]) + 1e-300)
        densities[i] *= INV_SQRT_2PI * abs(node_weights[i]) / slope
    return growth, slopes, curvatures, densities


@kernel()
def _residual_correction(amounts: Any, first: Any, u: Any, boundary: Any, residual: Any) -> Any:
    """What the variance that the factors leave out adds to the chance of exercise, and to each exercised growth.

    It is the first order in that variance, which fails near a turn, and so fades there.
    """
    growth, slopes, curvatures, densities = boundary
    covariances = times(growth, growth @ residual)  # of each term's growth with the sum
    variances, variance_slopes = covariances @ amounts, covariances @ (amounts * first)
    faded, per_strike, per_loading = np.empty(len(u)), np.empty(len(u)), np.empty(len(u))
    for i in lanes(len(u)):
        relative_curvature = curvatures[i] / slopes[i]
        density = densities[i] / (1.0 + (variances[i] * (relative_curvature / slopes[i]) ** 2) ** 2)
        counts, half = density > 0.0, 0.5 * density / slopes[i]  # which is false for NaN
        faded[i] = where(counts, density, 0.0)
        change = 2.0 * variance_slopes[i] - variances[i] * (u[i] + relative_curvature)
        per_strike[i] = where(counts, half * change, 0.0)
        per_loading[i] = where(counts, half * variances[i], 0.0)
    exercised = faded @ covariances - per_strike @ growth - first * (per_loading @ growth)
    return -per_strike.sum(), exercised * exponentials(-0.5 * first * first)


def _block_sums(
    amounts: Any, loadings: Any, residual: Any, strikes: Any, points: Any, weights: Any, wants_boundary: int
) -> Any:
    """Each term's mean growth, and the sums of `_exercised` at each strike.

    Then, if they were needed, the growths and the sum's density at each of the last strike's crossings.
    ``residual`` is amounts[j] * (exp(R[j, k]) - 1) for the covariance R that the factors leave out, or is empty.
    """
    first, (scales, grid, whole) = loadings[0], _at_nodes(amounts, loadings, points, weights)
    chances, table = np.empty(len(strikes)), np.empty((len(strikes), len(amounts)))
    growth, densities = scales[:0], weights[:0]
    for row in range(len(strikes)):
        chance, exercised, (u, signed, own_scales) = _exercised(amounts, first, scales, grid, weights, strikes[row])
        if len(u) and (wants_boundary or len(residual)):
            boundary = growth, _, _, densities = _boundary(amounts, first, u, signed, own_scales)
            if len(residual):
                more_chance, more_exercised = _residual_correction(amounts, first, u, boundary, residual)
                chance, exercised = chance + more_chance, exercised + more_exercised
        chances[row] = chance
        for j in lanes(len(amounts)):
            table[row, j] = exercised[j]
    return whole, chances, table, growth, densities


@kernel()
def call_value(amounts: Any, strike: Any, shares: Any, digital: Any) -> Any:
    """From the share of each term that is exercised, and the chance of exercise, at one strike or many."""
    return shares @ amounts - strike * digital


@kernel()
def _hermite_product(levels: Any) -> Any:
    """The points and the weights of a product of Gauss-Hermite rules."""
    total = 1
    for level in levels:
        total *= HERMITE_SIZES[level]
    points, weights, kept = np.empty((total, len(levels))), np.empty(total), 0
    for index in range(total):
        weights[kept], rest = 1.0, index
        for axis in range(len(levels)):
            rest, node = divmod(rest, HERMITE_SIZES[levels[axis]])
            points[kept, axis] = _NODES[_STARTS[levels[axis]] + node]
            weights[kept] *= _WEIGHTS[_STARTS[levels[axis]] + node] * INV_SQRT_2PI
        kept += weights[kept] > SLIGHT_WEIGHT
    return points[:kept], weights[:kept]


def _first_try(amounts: Any, covariance: Any, strike: float) -> Any:
    """The call and the digital at `first_level`, how far each is from the level below, the loadings and the levels.

    The changes are infinite if it declines.
    """
    call = digital = call_change = digital_change = math.inf
    least, gross = math.inf, 0.0
    for j in range(len(amounts)):
        variance = amounts[j] * amounts[j] * covariance[j, j]
        least, gross = min(least, variance), gross + variance
    if not (least > 0.0 and amounts @ covariance @ amounts > 1e-6 * gross):
        return call, digital, call_change, digital_change, np.zeros((0, 0)), np.zeros(0, np.int64)
    loadings, strengths = strongest(amounts, amounts, covariance, len(amounts) - 1, -1.0)
    levels = np.empty(len(strengths) - 1, np.int64)
    for coarser in (1, 0):
        for axis in range(len(levels)):
            levels[axis] = first_level(len(amounts), strengths[axis + 1]) - coarser
        points, weights = _hermite_product(levels)
        scales, grid, whole = _at_nodes(amounts, loadings, points, weights)
        chance, exercised, _ = _exercised(amounts, loadings[0], scales, grid, weights, strike)
        coarse_call, coarse_digital = call, digital
        digital = chance / weights.sum()
        call = call_value(amounts, strike, exercised / whole, digital)
        call_change, digital_change = abs(call - coarse_call), abs(digital - coarse_digital)
    return call, digital, call_change, digital_change, loadings, levels


first_try = Entry(_first_try, "vmf")
block_sums = Entry(_block_sums, "vmmvmvi")
