"""The two steps of a basket's price that are worth compiling: choosing its factors, and summing a product rule.

The basket is the sum of amounts[j] * exp(X[j] - C[j, j] / 2), for a normal X with covariance C.
"""

import math
from typing import Any

import numpy as np

from qlext.formulas._kernels.factors import strongest
from qlext.formulas._kernels.jit import Entry, kernel
from qlext.formulas._kernels.primitives import INV_SQRT_2PI, normal_cdf

REACH = 8.0  # N(-8) = 6e-16
_SLIGHT_WEIGHT = 1e-17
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
def _crossing(terms: Any, first: Any, strike: float, low: float, high: float, below: float, above: float) -> float:
    """Where the sum meets the strike, given its excess ``below`` and ``above`` at the ends: Halley's method."""
    u = low + (high - low) * below / (below - above)
    for _ in range(60):
        excess, slope, curvature = -strike, 0.0, 0.0
        for j in range(len(terms)):
            term = terms[j] * math.exp(first[j] * u)
            excess, slope, curvature = excess + term, slope + term * first[j], curvature + term * first[j] * first[j]
        if (excess > 0.0) == (below > 0.0):
            low = u
        else:
            high = u
        divisor = slope * slope - 0.5 * excess * curvature
        step = -excess * slope / divisor if divisor > 0.0 else math.inf
        if low <= u + step <= high:
            u += step
            if abs(step) * (abs(slope) + abs(curvature)) <= 1e-4 * abs(slope):  # the error left is cubic
                break
        else:
            u = 0.5 * (low + high)
    return u


@kernel()
def _product_sum(
    amounts: Any, loadings: Any, strike: float, sizes: Any, nodes: Any, weights: Any
) -> tuple[float, float]:
    """The call and the digital call: closed form along the first factor, and a product rule in the others.

    ``nodes`` and ``weights`` hold each further factor's rule in turn.
    """
    count, first = len(amounts), loadings[0]
    start = min(first.min(), 0.0) - REACH
    points = int(max(first.max(), 0.0) + REACH - start) + 2
    growth = np.empty((count, points))  # along the first factor, at unit steps
    for j in range(count):
        growth[j, 0], ratio = math.exp(first[j] * start), math.exp(first[j])
        for k in range(1, points):
            growth[j, k] = growth[j, k - 1] * ratio
    offsets, factors = np.zeros(len(sizes), np.int64), np.empty((len(nodes), count))
    for axis in range(len(sizes)):
        offsets[axis] = offsets[axis - 1] + sizes[axis - 1] if axis else 0
        for node in range(offsets[axis], offsets[axis] + sizes[axis]):
            for j in range(count):
                factors[node, j] = math.exp(loadings[axis + 1, j] * (nodes[node] - 0.5 * loadings[axis + 1, j]))

    drift = np.exp(-0.5 * first * first)
    place, scaled, terms, excess = offsets.copy(), np.empty(count), np.empty(count), np.empty(points)
    exercised, whole, digital, mass = np.zeros(count), np.zeros(count), 0.0, 0.0
    for _ in range(sizes.prod()):
        weight = largest = 1.0
        for axis in range(len(sizes)):
            weight *= weights[place[axis]]
        for j in range(count):
            scale = 1.0
            for axis in range(len(sizes)):
                scale *= factors[place[axis], j]
            scaled[j], terms[j], largest = weight * scale, amounts[j] * scale * drift[j], max(largest, scale)
        if weight * largest > _SLIGHT_WEIGHT:
            for k in range(points):
                excess[k] = -strike
            for j in range(count):
                for k in range(points):
                    excess[k] += terms[j] * growth[j, k]
            ends_in = 1.0 if excess[points - 1] > 0.0 else 0.0
            mass, digital = mass + weight, digital + weight * ends_in
            for j in range(count):
                whole[j] += scaled[j]
                exercised[j] += scaled[j] * ends_in
            for k in range(points - 1):
                if (excess[k] > 0.0) != (excess[k + 1] > 0.0):
                    u = _crossing(terms, first, strike, start + k, start + k + 1.0, excess[k], excess[k + 1])
                    sign = 1.0 if excess[k] > 0.0 else -1.0
                    digital += sign * weight * normal_cdf(u)
                    for j in range(count):
                        exercised[j] += sign * scaled[j] * normal_cdf(u - first[j])
        for axis in range(len(sizes)):
            place[axis] += 1
            if place[axis] < offsets[axis] + sizes[axis]:
                break
            place[axis] = offsets[axis]
    call = -strike * digital / mass
    for j in range(count):
        call += amounts[j] * exercised[j] / whole[j]
    return call, digital / mass


def _first_try(legs: Any, correlation: Any, strike: float) -> tuple[float, float, float, float]:
    """The call and the digital at `first_level`, and how far each is from the level below.

    ``legs`` has a row for each term: its amount and its deviation. The changes are infinite if it declines.
    """
    amounts, std_devs = legs[:, 0].copy(), legs[:, 1].copy()
    covariance = np.outer(std_devs, std_devs) * correlation
    sizes = amounts * amounts * std_devs * std_devs
    if not (sizes.min() > 0.0 and amounts @ covariance @ amounts > 1e-6 * sizes.sum()):
        return 0.0, 0.0, math.inf, math.inf
    loadings, strengths = strongest(amounts, amounts, covariance, len(amounts) - 1, -1.0)
    call = digital = call_change = digital_change = math.inf
    for coarser in (1, 0):
        counts, nodes, weights, used = np.empty(len(strengths) - 1, np.int64), np.empty(90), np.empty(90), 0
        for axis in range(len(counts)):
            level = first_level(len(amounts), strengths[axis + 1]) - coarser
            counts[axis] = HERMITE_SIZES[level]
            for node in range(_STARTS[level], _STARTS[level] + HERMITE_SIZES[level]):
                nodes[used], weights[used], used = _NODES[node], _WEIGHTS[node] * INV_SQRT_2PI, used + 1
        if not used:
            break
        found = _product_sum(amounts, loadings, strike, counts, nodes[:used], weights[:used])
        call_change, digital_change = abs(found[0] - call), abs(found[1] - digital)
        call, digital = found
    return call, digital, call_change, digital_change


first_try = Entry(_first_try, "mmf")
product_sum = Entry(_product_sum, "vmfnvv")
