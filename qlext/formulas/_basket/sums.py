"""A basket call under one quadrature rule: closed form along the first factor, and nodes in the others."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np

from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._kernels import basket

NodeBlocks = Iterable[tuple[Array, Array]]  # in blocks: the further factors' values, a row a node, and the weights


class Factors(NamedTuple):
    loadings: Array  # a row a factor
    residual: Array = np.zeros((0, 0))  # as `basket.block_sums` takes it

    @classmethod
    def leaving(cls, loadings: Array, amounts: Array, left: Array) -> "Factors":
        """With a correction for the covariance that is ``left`` out."""
        return cls(loadings, amounts[:, None] * np.expm1(left))


class BasketRule(NamedTuple):
    factors: Factors
    nodes: Callable[[], NodeBlocks]


Rules = list[tuple[float, BasketRule]]  # each with its share of the prices


class Solution(NamedTuple):
    call: float
    digital: float
    errors: tuple[float, float]  # in each, as far as the scheme itself can tell
    rules: Rules


class Solver(Protocol):
    """One sum's options at any strike. It keeps what they share. ``finer`` takes other nodes, and more of them."""

    def solution(self, strike: float, finer: bool = False) -> Solution: ...

    def prices(self, strikes: list[float]) -> list[tuple[float, float]]:
        """Each solution's call and digital."""

    def rules(self, strike: float, fineness: int) -> Rules:
        """Those on which to take derivatives. At a ``fineness`` of 0 they are the price's, and at 1 or 2 finer."""


def mixed(solutions: list[tuple[float, Solution]]) -> Solution:
    """Each comes after its share."""
    table = np.array([[found.call, found.digital, *found.errors] for _, found in solutions])
    call, digital, call_error, digital_error = ([share for share, _ in solutions] @ table).tolist()
    rules = [(share * part, rule) for share, found in solutions for part, rule in found.rules]
    return Solution(call, digital, (call_error, digital_error), rules)


def blend(solve_first: Callable[[], Solution], solve_second: Callable[[], Solution], share: float) -> Solution:
    """``share`` of the second solution, and the rest of the first. One that has no share isn't worked out."""
    if share in (0.0, 1.0):
        return solve_second() if share else solve_first()
    return mixed([(1.0 - share, solve_first()), (share, solve_second())])


class Sums(NamedTuple):
    """The first three have an entry or a row for each strike."""

    call: Array
    digital: Array
    per_amount: Array  # the call's derivatives: each term's share that is exercised
    # The rest are 0 unless asked for.
    density: float  # of the sum, at the strike
    curvature: Numbers  # from here on, they are derivatives in the amounts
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
    amounts: Array, factors: Factors, strikes: Array, nodes: NodeBlocks, greeks: bool = False, of_digital: bool = False
) -> Sums:
    """``greeks`` asks for the call's curvature at one strike, and ``of_digital`` with it for the digital's."""
    loadings, residual = factors
    mass = density = 0.0
    whole: Numbers = 0.0
    digital = exercised = second = digital_first = digital_second = whole
    for points, weights in nodes:
        in_all, chance, where_exercised, growth, densities = basket.block_sums.call(
            amounts, loadings, residual, strikes, points, weights, greeks
        )
        mass += float(weights.sum())
        digital, whole, exercised = digital + chance, whole + in_all, exercised + where_exercised
        if greeks:
            density += float(densities.sum())
            second = second + (growth.T * densities) @ growth
        if of_digital:
            digital_first = digital_first + densities @ growth
            digital_second = digital_second + _digital_curvature(amounts, loadings, growth, densities)
    # Dividing by each term's own total makes parity exact, and takes out most of a rough rule's error.
    shares, digital = exercised / whole, digital / mass
    call = basket.call_value(amounts, strikes, shares, digital)
    return Sums(call, digital, shares, density / mass, second / mass, digital_first / mass, digital_second / mass)


def call_prices(amounts: Array, factors: Factors, strikes: list[float], nodes: NodeBlocks) -> list[tuple[float, float]]:
    """The call and the digital at each strike."""
    found = call_sums(amounts, factors, np.array(strikes, float), nodes)
    return list(zip(found.call.tolist(), found.digital.tolist(), strict=True))
