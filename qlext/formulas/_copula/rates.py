"""A weighted sum of two convexity-adjusted rates, joined by a Gaussian copula.

Each rate's distribution is implied by its options (Breeden and Litzenberger, 1978), and moved to the payment date's
measure as in `_convexity`.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._convexity import BlackInputs, density_factor
from qlext.formulas._kernels import rate_copula
from qlext.formulas._monotone import non_increasing
from qlext.formulas._rate_smiles import WingedSmiles
from qlext.formulas._rules import legendre

# The sizes of the grids were chosen by experiment.
_STRIKES = 321
_REACH = 30.0  # of the strikes, in deviations at the forward
_LEAST_RATE = 1e-8  # the lowest strike, as a share of a lognormal forward
_FURTHEST_MEAN = 100.0  # of what lies beyond the last strike, in that strike's distances from the forward
_NODES, _WEIGHTS = legendre(48)  # for a plain option's integral of digitals
_CORE_OF_REACH, _CORE_OF_BODY, _LEAST_CORE = 0.005, 0.015, 1e-7  # how near the strike those nodes are evenly spaced

_TAIL = 21.0 * np.linspace(0.0, 1.0, 33)[1:] ** 2  # an exponential variable's knots, out to a chance of about 1e-9
_TAIL_SHARES = -np.diff(np.exp(-_TAIL), prepend=1.0)
_TAIL_MIDDLES = _TAIL - 0.5 * np.diff(_TAIL, prepend=0.0)
_LEAST_CHANCE = 1e-15
_ROUNDING = 1e-11  # a negative mass that is no larger needs no repair


def strike_grid(at_the_money: BlackInputs, low: float, high: float) -> Array:
    """A lognormal rate's strikes go on toward its floor, where much of it may end."""
    if not at_the_money.normal:
        low = _LEAST_RATE * (at_the_money.forward + at_the_money.shift) - at_the_money.shift
    first = max(at_the_money.coordinate(low), -math.asinh(_REACH))
    last = min(at_the_money.coordinate(high), math.asinh(_REACH))
    return at_the_money.strike_at(np.linspace(first, last, _STRIKES))


class RateMarginals(NamedTuple):
    """Distributions under the payment date's measure, with a row for each fixing."""

    rates: Array
    scores: Array  # the normal score of the distribution function at each rate
    mean: Array
    repair: Array  # the most that removing arbitrage moved an option, undiscounted
    flooring: Array  # how far flooring the density's factor moves the mean


def _repaired_masses(strikes: Array, options: Array, forward: Array) -> tuple[Array, Array]:
    """The mass at each strike, from the convex hull of the out-of-the-money ``options``, and the repair's size."""
    widths = np.diff(strikes)
    intrinsic_fall = np.minimum(np.maximum(forward - strikes[:, :-1], 0.0), widths)
    quoted = (intrinsic_fall - np.diff(options)) / widths  # the chance of ending above, as a mean over each cell
    above = non_increasing(quoted, strikes, _ROUNDING).clip(0.0, 1.0)
    repair = abs(np.cumsum((above - quoted) * widths, axis=1)).max(axis=1, initial=0.0)
    return -np.diff(above, prepend=1.0, append=0.0).clip(max=0.0), repair


def _with_upper_tail(strikes: Array, masses: Array, last_call: Array, forward: Array) -> tuple[Array, Array]:
    """The last mass becomes an exponential tail, which gives the last call its value."""
    last_strike, chance = strikes[:, -1:], masses[:, -1:]
    mean_excess = np.minimum(last_call / np.maximum(chance, 1e-300), _FURTHEST_MEAN * (last_strike - forward))
    tail = last_strike + mean_excess * _TAIL_MIDDLES / (_TAIL_SHARES @ _TAIL_MIDDLES)
    return np.hstack([strikes[:, :-1], tail]), np.hstack([masses[:, :-1], chance * _TAIL_SHARES])


def _scaled_beyond(rates: Array, masses: Array, factors: Array, side: float, bound: Array, at_bound: Array) -> Array:
    """Scales the excess over a bound, so that the option struck there has its value with no integral beyond.

    The density's ``factors`` are at the rates, and ``at_bound`` is the same at the bound.
    """
    if (side * (rates[:, [0, -1]] - bound) <= 0.0).all():
        return rates
    excess = np.maximum(side * (rates - bound), 0.0)
    wanted = (masses * excess * at_bound).sum(axis=1, keepdims=True)
    found = (masses * excess * factors).sum(axis=1, keepdims=True)
    ratio = np.divide(wanted, found, np.ones_like(found), where=found > 1e-100)
    return rates + side * excess * (ratio - 1.0)


def _scores(below: Array) -> Array:
    """The normal scores, which are slow to find, and at their limits in the outer columns."""
    start = np.count_nonzero(below.max(axis=0) <= _LEAST_CHANCE)
    end = np.count_nonzero(below.min(axis=0) < 1.0 - _LEAST_CHANCE)
    scores = np.empty_like(below)
    scores[:, :start], scores[:, end:] = scipy.special.ndtri([_LEAST_CHANCE, 1.0 - _LEAST_CHANCE])
    scores[:, start:end] = scipy.special.ndtri(below[:, start:end].clip(_LEAST_CHANCE, 1.0 - _LEAST_CHANCE))
    return scores


def _knots(rates: Array, masses: Array) -> tuple[Array, Array]:
    """Rates and their scores. Each mass fills its own cell, and the lowest, which may be large, tails off below."""
    edges = 0.5 * (rates[:, 1:] + rates[:, :-1])
    below = np.cumsum(masses[:, :-1], axis=1)
    tail_rates = edges[:, :1] + (rates[:, :1] - edges[:, :1]) * _TAIL[::-1]
    tail_below = below[:, :1] / np.exp(_TAIL[::-1])
    below = np.hstack([tail_below, below, np.ones((len(rates), 1))])
    return np.hstack([tail_rates, edges, rates[:, -1:]]), _scores(below)


def _expected(masses: Array, values: Array) -> Array:
    return np.einsum("ij,ij->i", masses, values)


def _within(rates: Array, bounds: Array) -> Array:
    return np.minimum(np.maximum(rates, bounds[:, :1]), bounds[:, 1:])


def _quoted_variance(strikes: Array, options: Array, forward: Array, bounds: Array) -> Array:
    """Twice the integral of the out-of-the-money ``options`` between the bounds, before any repair."""
    calls = options + np.maximum(forward - strikes, 0.0)
    edges = _within(strikes, bounds)
    middles = 0.5 * (edges[:, 1:] + edges[:, :-1])
    at_middles = calls[:, :-1] + (middles - strikes[:, :-1]) * np.diff(calls) / np.diff(strikes)
    return 2.0 * _expected(np.diff(edges), at_middles) - (forward[:, 0] - edges[:, 0]) ** 2


class OwnDistributions(NamedTuple):
    """Under each rate's own measure, repaired, and with a row for each fixing."""

    forward: Array  # a column
    strikes: Array
    options: Array  # out of the money, and before any repair
    rates: Array
    masses: Array
    repair: Array

    def slid(self, move: Array) -> "OwnDistributions":
        """With every rate moved by its row's amount, as happens when a normal smile moves with its forward."""
        move = move[:, None]
        return self._replace(forward=self.forward + move, strikes=self.strikes + move, rates=self.rates + move)


def own_distributions(strikes: Array, vols: Array, smiles: WingedSmiles) -> OwnDistributions:
    forward = smiles.forward[:, None]
    outward = np.where(strikes > forward, 1.0, -1.0)
    options = smiles.option(outward.T, strikes.T, vols.T).plain.T
    masses, repair = _repaired_masses(strikes, options, forward)
    rates, masses = _with_upper_tail(strikes, masses, options[:, -1:], forward)
    rates -= _expected(masses, rates)[:, None] - forward  # what a repair at the ends has cost
    return OwnDistributions(forward, strikes, options, rates, masses, repair)


def marginals(own: OwnDistributions, adjustment: Array, bounds: Array, floors_mean: bool) -> RateMarginals:
    """Each has the mean that its rate has when it is priced alone.

    ``bounds`` has a pair for each fixing, where that rate's integrals over strikes stop. A copula needs the smile
    repaired and the density's factor floored at 0. Each distribution is then shifted to undo what that did to its
    mean, apart from the flooring if it ``floors_mean``.
    """
    forward, rates = own.forward, own.rates
    beyond_bounds = rates - _within(rates, bounds)
    repaired_variance = _expected(own.masses, (rates - forward) ** 2 - beyond_bounds**2)

    def floored_factor(rate: Array) -> Array:
        return np.maximum(density_factor(rate, forward, adjustment[:, None]), 0.0)

    factors = floored_factor(rates)
    for side, bound in ((-1.0, bounds[:, :1]), (1.0, bounds[:, 1:])):
        rates = _scaled_beyond(rates, own.masses, factors, side, bound, floored_factor(bound))
    masses = own.masses * factors
    masses /= masses.sum(axis=1, keepdims=True)
    found_mean = _expected(masses, rates)
    flooring = found_mean - (forward[:, 0] + adjustment * repaired_variance)
    quoted_variance = _quoted_variance(own.strikes, own.options, forward, bounds)
    mean = forward[:, 0] + adjustment * quoted_variance + floors_mean * flooring
    knots, scores = _knots(rates + (mean - found_mean)[:, None], masses)
    return RateMarginals(rates=knots, scores=scores, mean=mean, repair=own.repair, flooring=flooring)


class CopulaSpreads(NamedTuple):
    """``gearings[0] * first + gearings[1] * second``, with a row for each fixing."""

    first: RateMarginals
    second: RateMarginals
    gearings: Array
    correlation: Array

    def digitals(self, rows: Array, sides: Array, strikes: Array) -> Array:
        """The arguments have an entry for each option."""
        first, second = self.first, self.second
        market = first.rates, first.scores, second.rates, second.scores, self.gearings, self.correlation
        return rate_copula.digitals.call(*map(np.ascontiguousarray, (*market, rows, sides, strikes)))

    def plain(self, row: int, side: float, strike: float) -> float:
        """The digitals beyond the strike, integrated on the side that is out of the money."""
        first_gearing, second_gearing = self.gearings[row].tolist()
        second_rates, second_scores, _ = rate_copula.cells(self.second.rates[row], self.second.scores[row])
        second_terms = second_gearing * second_rates

        def first_terms(score: float) -> Array:
            return first_gearing * np.interp([-score, score], self.first.scores[row], self.first.rates[row])

        mean = first_gearing * self.first.mean[row] + second_gearing * self.second.mean[row]
        outward = 1.0 if strike > mean else -1.0
        intrinsic = max(side * (mean - strike), 0.0)
        furthest = np.max(outward * first_terms(rate_copula.LAST_SCORE)) + np.max(outward * second_terms)
        reach = furthest - outward * strike
        if not reach > 0.0:
            return intrinsic
        # The nodes are even in asinh(distance from the strike / core). The body is both rates' range of one deviation.
        body = np.ptp(first_terms(1.0)) + np.ptp(np.interp([-1.0, 1.0], second_scores, second_terms))
        core = min(_CORE_OF_REACH * reach, _CORE_OF_BODY * body + _LEAST_CORE * reach)
        span = math.asinh(reach / core)
        places = 0.5 * span * (1.0 + _NODES)
        strikes = strike + outward * core * np.sinh(places)
        digitals = self.digitals(np.full(len(strikes), row, np.int64), np.full(len(strikes), outward), strikes)
        return 0.5 * span * core * float((digitals * np.cosh(places)) @ _WEIGHTS) + intrinsic
