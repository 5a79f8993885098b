"""A basket call under one quadrature rule: closed form along the first factor, and nodes in the others."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._basket.crossings import crossings
from qlext.formulas._rules import normal_pdf

NodeBlocks = Iterable[tuple[Array, Array]]  # in blocks: the further factors' values, a row a node, and the weights


class Factors(NamedTuple):
    loadings: Array  # a row a factor
    residual: Array | None = None  # exp(R) - 1 for the covariance R that they leave out


class Sums(NamedTuple):
    call: float
    digital: float
    per_amount: Array  # the call's derivatives: each term's share that is exercised
    density: float  # of the sum, at the strike
    curvature: Numbers  # the call's second derivatives in the amounts, if asked for
    width: float  # how far the sum moves per unit of the first factor, at the strike
    fold_chance: float  # roughly the chance that the sum falls along the first factor


def call_sums(amounts: Array, factors: Factors, strike: float, nodes: NodeBlocks, curvature: bool = False) -> Sums:
    first, others = factors.loadings[0], factors.loadings[1:]
    drift, first_drift = -0.5 * (others * others).sum(axis=0), np.exp(-0.5 * first * first)
    mass = digital = density = on_boundary = fold_chance = 0.0
    whole = exercised = second = np.zeros(())
    for points, weights in nodes:
        scales = np.exp(points @ others + drift)
        found = crossings(scales * (amounts * first_drift), first, strike)
        ends_in, u, scale = weights * found.ends_above, found.u, scales[found.row]
        signed = np.where(found.rises, -1.0, 1.0) * weights[found.row]
        mass, whole = mass + weights.sum(), whole + weights @ scales
        fold_chance += float(weights @ found.fold_chance)
        digital += ends_in.sum() + signed @ scipy.special.ndtr(u)
        exercised = exercised + ends_in @ scales + signed @ (scale * scipy.special.ndtr(u[:, None] - first))
        if factors.residual is None and not curvature:
            continue
        growth = scale * np.exp(u[:, None] * first) * first_drift  # each term over its amount, on the boundary
        terms = growth * amounts
        slope, sum_curvature = terms @ first, terms @ (first * first)
        along = weights[found.row] * normal_pdf(u)
        sum_density = along / np.maximum(abs(slope), 1e-5 * abs(sum_curvature) + 1e-300)  # the sum's density
        on_boundary, density = on_boundary + along.sum(), density + sum_density.sum()
        if curvature:
            second = second + (growth.T * sum_density) @ growth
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
    width = float(on_boundary / density) if density else 0.0
    call = float(amounts @ shares) - strike * digital
    return Sums(call, digital, shares, float(density / mass), second / mass, width, float(fold_chance / mass))
