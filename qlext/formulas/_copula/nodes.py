"""An option on a weighted sum of any number of distributions that a Gaussian copula joins.

One factor runs along the linearised sum, and the others take fixed Sobol points. At each point the sum is a broken
line in the first factor, which is integrated exactly, however often it crosses the strike. That is itself a
distribution, with the right mean, so its prices are continuous, convex in the strike and in parity.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._rules import normal_pdf

# Set by experiment, and held by tests/test_smile_baskets.py.
_POINTS = 2048
_SPACING, _REACH = 1.0 / 3.0, 7.0  # of the first factor
_WIDENING = 1.2  # the points are spread wider than the normal, by this over their dimensions, to reach its tails
_SCORE_STEP = 0.05  # for a leg's slope in its own score
_SPARE_TABLES = 32  # for moved legs, besides one for each leg with its smile and one without


class Distribution(Protocol):
    @property
    def forward(self) -> float: ...

    def price_at(self, score: Numbers) -> Numbers: ...

    def rounded_price_at(self, score: Array) -> Array: ...


class _Rule(NamedTuple):
    """Its tables have a row for each point, and a column for each node or cell of the first factor."""

    others: Array  # points x factors
    weights: Array  # of the points
    first: Array  # with a spare node at each end
    lower: Array  # a cell's probability, as it is shared between its lower node
    upper: Array  # and its upper one


def _moments(low: Array, high: Array) -> tuple[Array, Array]:
    """The standard normal's probability between two points, and its first moment there."""
    side = np.where(low > 0.0, -1.0, 1.0)  # keeps the digits of a far cell
    probability = side * (scipy.special.ndtr(side * high) - scipy.special.ndtr(side * low))
    return probability, normal_pdf(low) - normal_pdf(high)


@functools.lru_cache(maxsize=8)
def _rule(legs: int, seed: int) -> _Rule:
    uniform = scipy.stats.qmc.Sobol(legs, seed=seed).random(_POINTS) + 2.0**-31
    scores = scipy.special.ndtri(uniform[:, 1:])
    others = (1.0 + _WIDENING / legs) * scores
    weights = np.exp(0.5 * (scores * scores - others * others).sum(axis=1))
    # Each point has its own offset, so that the broken lines' corners don't line up.
    first = np.arange(-_REACH - 2.0 * _SPACING, _REACH + 1.5 * _SPACING, _SPACING) + _SPACING * uniform[:, :1]
    low, high = first[:, 1:-2], first[:, 2:-1]
    probability, moment = _moments(low, high)
    weights /= weights @ probability.sum(axis=1)
    upper = (moment - low * probability) / _SPACING
    return _Rule(others, weights, first, weights[:, None] * (probability - upper), weights[:, None] * upper)


def _loadings(sizes: Array, correlation: Array) -> Array:
    """Factors x legs. They move smoothly with the market. A correlation that is just impossible is made possible."""
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.where(values > 1e-14, values, 0.0))) @ vectors.T
    root /= np.linalg.norm(root, axis=0)
    lead = root @ sizes
    if not np.linalg.norm(lead) > 1e-9 * abs(sizes).max():  # the linearised sum is hedged away
        lead = root[:, abs(sizes).argmax()]
    mirror = lead / np.linalg.norm(lead) + np.eye(len(sizes))[0]  # Householder's, which makes it the first factor
    return 2.0 * np.outer(mirror, mirror @ root) / max(mirror @ mirror, 1e-200) - root


class _Crossings(NamedTuple):
    """The cells in which the sum passes the strike."""

    point: Array
    cell: Array
    first: Array  # the first factor there
    slope: Array  # of the sum, in that factor


class NodeSum:
    """The nodes are laid out once, for these ``sizes`` (each leg's signed deviation in price) and this correlation.

    Legs that have moved a little can then be priced on the same nodes. A ``check`` other than 0 is for the error
    estimate: it picks other points, and leaves the legs' corners unrounded.
    """

    def __init__(self, weights: Array, sizes: Array, correlation: Array, check: int = 0) -> None:
        self._weights, self._rule, self._is_check = weights, _rule(len(weights), seed=check), check != 0
        loadings = _loadings(sizes, correlation)
        self._leads, self._rest = loadings[0], loadings[1:].T @ self._rule.others.T
        self._tables: dict[tuple[int, Distribution], Array] = {}

    def _tabulate(self, place: int, leg: Distribution) -> Array:
        rule = self._rule
        price_at = leg.price_at if self._is_check else leg.rounded_price_at
        prices = price_at(self._leads[place] * rule.first + self._rest[place][:, None])
        # A chord lies above a curve by a twelfth of the second difference, on average.
        prices = prices[:, 1:-1] - np.diff(prices, 2) / 12.0
        mean = (rule.lower * prices[:, :-1] + rule.upper * prices[:, 1:]).sum()
        return prices * (self._weights[place] * leg.forward / mean)

    def _table(self, place: int, leg: Distribution) -> Array:
        """The leg's weighted price at each node. The tables that were used last are kept."""
        table = self._tables.pop((place, leg), None)
        self._tables[place, leg] = self._tabulate(place, leg) if table is None else table
        if len(self._tables) > 2 * len(self._weights) + _SPARE_TABLES:
            del self._tables[next(iter(self._tables))]
        return self._tables[place, leg]

    def _excess(self, legs: Sequence[Distribution], strike: float) -> Array:
        excess = self._table(0, legs[0]) - strike
        for place in range(1, len(legs)):
            excess += self._table(place, legs[place])
        return excess

    def _crossings(self, excess: Array) -> _Crossings:
        is_above = excess > 0.0
        point, cell = np.nonzero(is_above[:, :-1] != is_above[:, 1:])
        slope = (excess[point, cell + 1] - excess[point, cell]) / _SPACING
        return _Crossings(point, cell, self._rule.first[point, cell + 1] - excess[point, cell] / slope, slope)

    def prices(self, legs: Sequence[Distribution], side: float, strike: float) -> tuple[float, float]:
        """The undiscounted plain option and unit digital."""
        rule, payoffs = self._rule, side * self._excess(legs, strike)
        pays = (payoffs[:, :-1] > 0.0) & (payoffs[:, 1:] > 0.0)
        lower, upper = rule.lower * pays, rule.upper * pays
        plain = (lower * payoffs[:, :-1] + upper * payoffs[:, 1:]).sum()
        found = self._crossings(payoffs)
        low = np.where(found.slope > 0.0, found.first, rule.first[found.point, found.cell + 1])
        high = np.where(found.slope > 0.0, rule.first[found.point, found.cell + 2], found.first)
        probability, moment = _moments(low, high)
        weights = rule.weights[found.point]
        plain += weights @ (found.slope * (moment - found.first * probability))
        return max(float(plain), 0.0), float(lower.sum() + upper.sum() + weights @ probability)

    def per_correlation(self, legs: Sequence[Distribution], strike: float) -> Array:
        """A plain option's derivative in each pair's correlation, which needs no move to an impossible one.

        It is the density of the sum at the strike, times the mean there of the two legs' slopes in their own scores.
        """
        found = self._crossings(self._excess(legs, strike))
        density = self._rule.weights[found.point] * normal_pdf(found.first) / abs(found.slope)
        scores = self._leads[:, None] * found.first + self._rest[:, found.point]
        rises = [
            leg.rounded_price_at(own + _SCORE_STEP) - leg.rounded_price_at(own - _SCORE_STEP)
            for leg, own in zip(legs, scores, strict=True)
        ]
        slopes = self._weights[:, None] * np.array(rises) / (2.0 * _SCORE_STEP)
        return (slopes * density) @ slopes.T
