"""A basket call under one quadrature rule: closed form along the first factor, and nodes in the others."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy

from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._kernels.crossings import crossings
from qlext.formulas._rules import normal_pdf

NodeBlocks = Iterable[tuple[Array, Array]]  # in blocks: the further factors' values, a row a node, and the weights


class Factors(NamedTuple):
    loadings: Array  # a row a factor
    residual: Array | None = None  # exp(R) - 1 for the covariance R that they leave out


class BasketRule(NamedTuple):
    factors: Factors
    nodes: Callable[[], NodeBlocks]


class Solution(NamedTuple):
    call: float
    digital: float
    errors: tuple[float, float]  # in each, as far as the scheme itself can tell
    rules: list[tuple[float, BasketRule]]  # each with its share of the prices


def blend(solve_first: Callable[[], Solution], solve_second: Callable[[], Solution], share: float) -> Solution:
    """``share`` of the second solution, and the rest of the first. One that has no share isn't worked out."""
    if share in (0.0, 1.0):
        return solve_second() if share else solve_first()
    first, second = solve_first(), solve_second()

    def mix(one: float, other: float) -> float:
        return one + share * (other - one)

    errors = mix(first.errors[0], second.errors[0]), mix(first.errors[1], second.errors[1])
    rules = [((1.0 - share) * part, rule) for part, rule in first.rules]
    rules += [(share * part, rule) for part, rule in second.rules]
    return Solution(mix(first.call, second.call), mix(first.digital, second.digital), errors, rules)


class Sums(NamedTuple):
    call: float
    digital: float
    per_amount: Array  # the call's derivatives: each term's share that is exercised
    density: float  # of the sum, at the strike
    # The rest are 0 unless asked for. All are derivatives in the amounts.
    curvature: Numbers
    digital_per_amount: Numbers
    digital_curvature: Numbers


def _digital_curvature(amounts: Array, loadings: Array, growth: Array, density: Array) -> Array:
    """Minus the strike derivative of the call's curvature, from the same points of the boundary.

    The derivative is integrated by parts along the sum's gradient in all the factors. Along the first alone, it would
    divide by the cube of a slope that is 0 at a fold.
    """
    terms, variances = growth * amounts, (loadings * loadings).sum(axis=0)
    moves = (terms @ loadings.T) @ loadings  # of X, along the gradient
    gradient2 = np.maximum((terms * moves).sum(axis=1), 1e-300)
    normals = np.log(np.maximum(growth, 1e-300)) + 0.5 * variances  # X
    divergence = (terms * (variances - normals - 2.0 * moves * moves / gradient2[:, None])).sum(axis=1)
    half = (growth.T * (density / gradient2)) @ (growth * (moves + 0.5 * divergence[:, None]))
    return -(half + half.T)


def call_sums(
    amounts: Array, factors: Factors, strike: float, nodes: NodeBlocks, greeks: bool = False, of_digital: bool = False
) -> Sums:
    """``greeks`` asks for the call's curvature, and ``of_digital`` with it for the digital's derivatives."""
    first, others = factors.loadings[0], factors.loadings[1:]
    drift, first_drift = -0.5 * (others * others).sum(axis=0), np.exp(-0.5 * first * first)
    mass = digital = density = 0.0
    whole = exercised = second = digital_first = digital_second = np.zeros(())
    for points, weights in nodes:
        scales = np.exp(points @ others + drift)
        found = crossings(scales * (amounts * first_drift), first, strike)
        ends_in, u, scale = weights * found.ends_above, found.u, scales[found.row]
        signed = np.where(found.rises, -1.0, 1.0) * weights[found.row]
        mass, whole = mass + weights.sum(), whole + weights @ scales
        digital += ends_in.sum() + signed @ scipy.special.ndtr(u)
        exercised = exercised + ends_in @ scales + signed @ (scale * scipy.special.ndtr(u[:, None] - first))
        if factors.residual is None and not greeks:
            continue
        growth = scale * np.exp(u[:, None] * first) * first_drift  # each term over its amount, on the boundary
        terms = growth * amounts
        slope, sum_curvature = terms @ first, terms @ (first * first)
        along = weights[found.row] * normal_pdf(u)
        sum_density = along / np.maximum(abs(slope), 1e-5 * abs(sum_curvature) + 1e-300)  # the sum's density
        density += sum_density.sum()
        if greeks:
            second = second + (growth.T * sum_density) @ growth
        if of_digital:
            digital_first = digital_first + sum_density @ growth
            digital_second = digital_second + _digital_curvature(amounts, factors.loadings, growth, sum_density)
        if factors.residual is not None:  # the first order in the variance that is left out, which fails near a turn
            covariances = terms @ factors.residual
            variance = (terms * covariances).sum(axis=1)
            sum_density = np.nan_to_num(sum_density / (1.0 + (variance * (sum_curvature / slope**2) ** 2) ** 2))
            half = np.nan_to_num(0.5 * sum_density / slope)
            per_strike = half * (
                2.0 * (terms * covariances) @ first - variance * (u + np.nan_to_num(sum_curvature / slope))
            )
            digital -= per_strike.sum()
            exercised = exercised + sum_density @ (growth * covariances) - per_strike @ growth
            exercised -= first * ((half * variance) @ growth)
    # Dividing by each term's own total makes parity exact, and takes out most of a rough rule's error.
    shares, digital = exercised / whole, float(digital / mass)
    call = float(amounts @ shares) - strike * digital
    return Sums(
        call, digital, shares, float(density / mass), second / mass, digital_first / mass, digital_second / mass
    )
