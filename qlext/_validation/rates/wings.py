"""A rate's tail beyond the last quoted strike, fitted by root searches on QuantLib's Black and Bachelier formulas."""

import math
from collections.abc import Callable
from typing import NamedTuple

import QuantLib as ql
import scipy

# The manual's limits on a tail's deviation.
_LEAST_SHARE, _MOST_SHARE = 0.25, 4.0  # of the quoted one
_MOST_LOGNORMAL_SHARE, _MOST_LOGNORMAL = 1.5, 3.0  # a lognormal's is also at most the larger of these
_FURTHEST_SCORE = 40.0  # beyond it, an option's price underflows
_NO_PRICE = 1e-200


class Wing(NamedTuple):
    """A normal or shifted lognormal law, of which only the part beyond ``edge`` is used."""

    side: int  # 1 above the quotes, and -1 below
    edge: float
    normal: bool
    shift: float
    std_dev: float
    score: float  # the chance of ending beyond the edge is N(score)

    def option(self, strike: float) -> float:
        """The one that pays beyond ``strike``, on the wing's side."""
        move = self.side * self.score * self.std_dev
        if self.normal:
            return ql.bachelierBlackFormula(self.side, strike, self.edge + move, self.std_dev)
        mean = (self.edge + self.shift) * math.exp(move + 0.5 * self.std_dev**2)
        return ql.blackFormula(self.side, strike + self.shift, mean, self.std_dev)


def _root_or_limit(rising: Callable[[float], float], low: float, high: float) -> float:
    if rising(low) >= 0.0:
        return low
    if rising(high) <= 0.0:
        return high
    return float(scipy.optimize.brentq(rising, low, high, xtol=1e-14))


def fitted(quoted: Wing, price: float, digital: float) -> Wing:
    """The wing with this price and digital at its edge. ``quoted`` has the deviation that is quoted there.

    Where that would take its deviation beyond the limits, it matches only the price.
    """
    if price <= _NO_PRICE or not quoted.std_dev:
        return quoted._replace(std_dev=0.0)
    least, most = _LEAST_SHARE * quoted.std_dev, _MOST_SHARE * quoted.std_dev
    if not quoted.normal:
        most = min(most, max(_MOST_LOGNORMAL_SHARE * quoted.std_dev, _MOST_LOGNORMAL))

    def excess(std_dev: float, score: float) -> float:
        return quoted._replace(std_dev=std_dev, score=score).option(quoted.edge) / price - 1.0

    if 0.0 < digital < 1.0:
        digital_score = float(scipy.special.ndtri(digital))
        std_dev = _root_or_limit(lambda trial: excess(trial, digital_score), least, most)
    else:
        std_dev = most if digital <= 0.0 else least
    highest_score = _FURTHEST_SCORE + (price / std_dev if quoted.normal else 0.0)
    score = _root_or_limit(lambda trial: excess(std_dev, trial), -_FURTHEST_SCORE, highest_score)
    return quoted._replace(std_dev=std_dev, score=score)
