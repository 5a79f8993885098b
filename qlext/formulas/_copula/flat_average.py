"""The lognormal engine's price of one average at every strike, from its prices at three.

On flat vols an average is nearly lognormal, and its implied deviation is nearly a parabola in the strike's score. So
a further strike needs no further solution.
"""

import math
from collections.abc import Callable

import numpy as np

from qlext.formulas._arrays import Array
from qlext.formulas._copula.basket import FlatLeg, UnitPrices

_SCORE = math.sqrt(3.0)  # Gauss-Hermite's, which makes the error least where the vega is
_LEVELS_OFF = 6.0  # the parabola isn't followed beyond this score, where options are worthless
_NEWTON_STEPS = 4
# Set by experiment, for an error below 3e-5 of the width. test_flat_smiles_give_the_lognormal_price holds them.
_OF_RESIDUAL = 0.3
_NEAR, _FAR = 4e-3, 8e-3  # distances from lognormal, between which the parabola gives way to a solution at the strike


def parabola_share(shares: Array, steps: Array, correlation: Array) -> float:
    """How far the parabola is to be trusted, from 0 to 1. It changes smoothly, so that the price does.

    The tables are contracts x days: each fixing's share of the forward, and the deviation gained since the day before.
    An average is lognormal where its fixings all have one loading on it, and no other variance.
    """
    exposures = np.cumsum(shares[:, ::-1], axis=1)[:, ::-1] * steps
    covariances = np.cumsum(steps * (correlation @ exposures), axis=1)  # of each fixing with the average
    variance = float((shares * covariances).sum())
    if not variance > 1e-16:
        return 0.0
    third_moment = (shares * abs(covariances - variance) ** 3).sum() / variance**1.5
    residual = (shares * np.cumsum(steps * steps, axis=1)).sum() - variance
    distance = third_moment / math.sqrt(variance) + _OF_RESIDUAL * residual**2 / variance
    near = min(max(float(_FAR - distance) / (_FAR - _NEAR), 0.0), 1.0)
    return near * near * (3.0 - 2.0 * near)


def _implied(flat: FlatLeg, side: float, strike: float, price: float) -> float:
    """The deviation that gives this price, which is near the leg's own."""
    for _ in range(_NEWTON_STEPS):
        flat = FlatLeg(flat.forward, flat.width + (price - flat.option(side, strike)) / flat.vega(strike))
    return flat.width


class FlatAverage:
    """``flat`` has the average's first two moments, and ``price(side, strike)`` is the lognormal engine's."""

    def __init__(self, flat: FlatLeg, price: Callable[[float, float], float]) -> None:
        self._flat = flat
        strikes = (float(flat.price_at(score)) for score in (-_SCORE, 0.0, _SCORE))
        below, middle, above = (
            _implied(flat, side, strike, price(side, strike))
            for side, strike in zip((-1.0, -1.0, 1.0), strikes, strict=True)
        )
        self._level = middle
        self._slope = (above - below) / (2.0 * _SCORE)
        self._curvature = (above - 2.0 * middle + below) / _SCORE**2

    def prices(self, side: float, strike: float) -> UnitPrices:
        flat = self._flat
        if strike <= 0.0:
            return UnitPrices(flat.option(side, strike), flat.digital(side, strike))
        score = -flat.d2(strike)
        damping = (1.0 + (score / _LEVELS_OFF) ** 8) ** -0.125
        level = score * damping
        implied = FlatLeg(flat.forward, self._level + level * (self._slope + 0.5 * level * self._curvature))
        per_strike = (self._slope + level * self._curvature) * damping**9 / (flat.width * strike)
        digital = implied.digital(side, strike) - side * implied.vega(strike) * per_strike
        return UnitPrices(implied.option(side, strike), digital)
