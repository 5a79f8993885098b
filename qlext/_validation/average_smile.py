"""The smile of an average, from QuantLib's variances, as `SmileBasketEngine` defines it.

At each moneyness, every fixing takes its variance at that multiple of its own forward. The average's variance is that
of the lognormal price with the same second moment.
"""

import math

import numpy as np
import QuantLib as ql
import scipy

from qlext._validation.basket import BasketMarket
from qlext._validation.leg_smile import LegSmile
from qlext._validation.simulation import Array

_PER_DEVIATION = 12  # strikes in a table
# Part of the engine's definition: a fixing's smile is read until its options are this many deviations out of the money.
_WORTHLESS, _FURTHEST = 4.8, 16
_SECANT = 3  # of the table's steps, for the slope at a smile's end


def log_moments(shares: Array, variances: Array, correlation: Array, groups: Array) -> Array:
    """ln E[A B] for averages A and B with means of 1, as ... x groups x groups.

    ``shares`` are days x contracts, ``variances`` are days x ... x contracts, and ``groups`` is groups x contracts.
    """
    unfixed = np.cumsum(shares[::-1], axis=0)[::-1]
    covariance = moments = np.zeros((*variances.shape[1:], len(correlation)))

    def pairs(vector: Array) -> Array:
        return vector[..., :, None] * vector[..., None, :]

    for day, gain in enumerate(np.diff(variances, axis=0, prepend=0.0)):
        rise, fall = np.sqrt(gain.clip(0.0)), np.sqrt((-gain).clip(0.0))  # far out, a variance may fall
        covariance = covariance + correlation * (pairs(rise) - pairs(fall))
        first_fixes_today = pairs(unfixed[day]) - pairs(unfixed[day] - shares[day])
        moments = moments + first_fixes_today * np.expm1(covariance)
    return np.log1p(groups @ moments @ groups.T)


class _FixingSmile:
    """One contract's total variance on one day, by log-moneyness."""

    def __init__(self, surface: ql.BlackVolTermStructureHandle, date: ql.Date, forward: float, variance: float) -> None:
        self._surface, self._date, self._forward = surface, date, forward
        self.std_dev = math.sqrt(variance)
        table = {0.0: variance} | self._outward(-1) | self._outward(1)
        self._points, self._variances = np.array(sorted(table.items())).T
        self.ends = self._points[[0, -1]]

    def _outward(self, side: int) -> dict[float, float]:
        limit = self._surface.maxStrike() if side > 0 else self._surface.minStrike()
        step, found = side * self.std_dev / _PER_DEVIATION, {}
        for count in range(1, _FURTHEST * _PER_DEVIATION + 1) if side * (limit - self._forward) > 0.0 and step else ():
            is_last = side * (self._forward * math.exp((count + 0.5) * step) - limit) >= 0.0
            strike = limit if is_last else self._forward * math.exp(count * step)
            try:
                variance = self._surface.blackVariance(self._date, strike, True)
            except RuntimeError:
                break
            if not 0.0 < variance < math.inf:
                break
            log_moneyness = math.log(strike / self._forward)
            found[log_moneyness] = variance
            if is_last or (abs(log_moneyness) - 0.5 * variance) / math.sqrt(variance) > _WORTHLESS:
                break
        return found

    def at(self, log_moneyness: Array) -> Array:
        """Beyond its ends it goes on at the same slope, and levels off if it is falling."""
        points, variances = self._points, self._variances
        if len(points) == 1:
            return np.full(len(log_moneyness), variances[0])
        within = log_moneyness.clip(*self.ends)
        back = min(_SECANT, len(points) - 1)
        low_slope = (variances[back] - variances[0]) / (points[back] - points[0])
        high_slope = (variances[-1] - variances[-1 - back]) / (points[-1] - points[-1 - back])
        gain = np.where(log_moneyness < within, low_slope, high_slope) * (log_moneyness - within)
        read = scipy.interpolate.PchipInterpolator(points, variances)(within)
        return np.where(gain < 0.0, read * read / (read + abs(gain)), read + gain)


class AverageSmile:
    """That of a leg's unfixed part, scaled to a forward of 1. ``columns`` are its contracts in the basket's tables."""

    def __init__(self, basket: BasketMarket, columns: list[int]) -> None:
        amounts = (basket.weights * basket.forwards)[:, columns]
        shares = amounts / amounts.sum()
        smiles = {}
        for place, column in enumerate(columns):
            contract = basket.contracts[column]
            for step in range(basket.days.index(max(contract.weights)) + 1):
                date, surface = ql.Date(basket.days[step]), contract.process.blackVolatility()
                market = basket.forwards.item(step, column), basket.variances.item(step, column)
                smiles[step, place] = _FixingSmile(surface, date, *market)

        # The average's quotes end at the mean of where its fixings' do.
        risks = np.array([shares[where] * smile.std_dev for where, smile in smiles.items()])
        std_dev = risks.sum()
        low, high = risks @ np.array([smile.ends for smile in smiles.values()]) / std_dev
        steps = _PER_DEVIATION * math.ceil((high - low) / std_dev + 1e-9)
        self._points = np.linspace(low, max(high, low + 1e-3 * std_dev), steps + 1)

        variances = np.zeros((len(shares), len(self._points), len(columns)))
        for (step, place), smile in smiles.items():
            variances[step:, :, place] = smile.at(self._points)  # a contract that has fixed keeps its last
        correlation = basket.correlation[np.ix_(columns, columns)]
        self._variances = log_moments(shares, variances, correlation, np.ones((1, len(columns)))).ravel()

    def through_every(self, stride: int) -> LegSmile:
        """A spline through every so many of the table's strikes. A longer stride rounds off more of any kinks."""
        spline = scipy.interpolate.CubicSpline(self._points[::stride], np.sqrt(self._variances[::stride]))
        limits = math.exp(self._points[0]), math.exp(self._points[-1])
        return LegSmile(lambda strike: float(spline(math.log(strike))) ** 2, limits, forward=1.0)
