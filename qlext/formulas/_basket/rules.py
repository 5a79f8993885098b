"""Nodes for the further factors: product rules, and Sobol points."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._kernels.basket import HERMITE_SIZES, SLIGHT_WEIGHT
from qlext.formulas._rules import normal_pdf

# A factor's nodes at each level. Gauss-Hermite suits a gentle integrand, and equal steps one that is steep.
SIZES = (*HERMITE_SIZES, *(round(45 * 1.5**level) for level in range(28)))
RANGE = 7.5  # of equal steps, on each side: N(-7.5) = 3e-14
_BLOCK = 1 << 17  # nodes times terms held at once
# Sobol's first dimension is drawn from a wider normal and weighted back. That puts points in the tails, where a far
# strike is met. In trials it cut a call's error twenty times, and widening a second dimension gave much of that back.
_WIDENING = 1.75


def spare_range(covariance: Array) -> int:
    """How much wider a range of equal steps must be, since a volatile term's mean comes from far out."""
    return int(math.sqrt(max(covariance.diagonal().tolist())))


@functools.lru_cache(maxsize=64)
def _line(size: int, spare: int) -> tuple[Array, Array]:
    if size <= HERMITE_SIZES[-1]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    else:
        nodes = np.linspace(-RANGE - spare, RANGE + spare, size)
        weights = normal_pdf(nodes)
    return nodes, weights / weights.sum()


def _product_block(sizes: tuple[int, ...], spare: int, start: int, end: int) -> tuple[Array, Array]:
    points, weights = np.empty((end - start, len(sizes))), np.ones(end - start)
    for axis, index in enumerate(np.unravel_index(np.arange(start, end), sizes) if sizes else ()):
        line, line_weights = _line(sizes[axis], spare)
        points[:, axis], weights = line[index], weights * line_weights[index]
    matters = weights > (0.0 if spare else SLIGHT_WEIGHT)
    return points[matters], weights[matters]


_kept_block = functools.lru_cache(maxsize=256)(_product_block)


def product(sizes: Sequence[int], spare: int, terms: int) -> Iterator[tuple[Array, Array]]:
    total, block = math.prod(sizes), max(_BLOCK // max(terms, 16), 64)
    for start in range(0, total, block):
        points, weights = (_kept_block if total < 2000 else _product_block)(
            tuple(sizes), spare, start, min(start + block, total)
        )
        if len(weights):
            yield points, weights


def _sobol_blocks(dimensions: int, points: int, seed: int) -> Iterator[tuple[Array, Array]]:
    source = scipy.stats.qmc.Sobol(dimensions, seed=seed)
    block = min(1 << max(_BLOCK // max(dimensions, 16), 64).bit_length() - 1, points)
    for _ in range(points // block):
        normals = scipy.special.ndtri(source.random(block) + 2.0**-31)
        weights = np.exp(-0.5 * (_WIDENING**2 - 1.0) * normals[:, 0] ** 2)
        normals[:, 0] *= _WIDENING
        yield normals, weights


@functools.lru_cache(maxsize=32)  # of at most two megabytes each
def _kept_sobol_blocks(dimensions: int, points: int, seed: int) -> list[tuple[Array, Array]]:
    return list(_sobol_blocks(dimensions, points, seed))


def sobol(dimensions: int, points: int, seed: int, terms: int) -> Iterable[tuple[Array, Array]]:
    """Always the same points, so that a price is a smooth function of its market."""
    blocks = _kept_sobol_blocks if dimensions * points <= 2 * _BLOCK else _sobol_blocks
    most = max(_BLOCK // terms, 64)
    for normals, weights in blocks(dimensions, points, seed):
        for start in range(0, len(weights), most):
            yield normals[start : start + most], weights[start : start + most]
