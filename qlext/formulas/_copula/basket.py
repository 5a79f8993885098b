"""An option on a weighted sum of legs that each have a smile, and its correction toward the lognormal engine.

Matching moments has an error of its own. On flat smiles that is known: it is the lognormal engine's price, less this
same construction's. The difference is added to the price on the real smiles.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._basket.option import LognormalSum, Payoff
from qlext.formulas._copula import spread
from qlext.formulas._copula.marginal import Marginal
from qlext.formulas._copula.nodes import NodeSum
from qlext.formulas._kernels.primitives import INV_SQRT_2PI, gaussian, normal_cdf

_NO_TIME_VALUE = 1e-12  # of the legs' gross forward; less than this is rounding
_CORNER = 0.25  # in the ratio of time values; a sharper corner would show in gamma
_STRIKE_STEP = 0.1  # of the width, for a digital's derivative in a correlation


class UnitPrices(NamedTuple):
    """Undiscounted, on one side and at one strike."""

    plain: float
    digital: float  # 0 where it wasn't asked for


@dataclasses.dataclass(frozen=True)
class FlatLeg:
    """A lognormal leg, with the methods of a `Marginal`."""

    forward: float
    width: float

    def price_at(self, score: Numbers) -> Numbers:
        return self.forward * np.exp(self.width * (score - 0.5 * self.width))

    rounded_price_at = price_at

    def d2(self, strike: float) -> float:
        if strike <= 0.0 or self.width == 0.0:
            return math.copysign(math.inf, self.forward - strike)
        return math.log(self.forward / strike) / self.width - 0.5 * self.width

    def digital(self, side: float, strike: float) -> float:
        return normal_cdf(side * self.d2(strike))

    def vega(self, strike: float) -> float:
        """A plain option's derivative in the width."""
        return strike * INV_SQRT_2PI * gaussian(self.d2(strike))

    def option(self, side: float, strike: float) -> float:
        exercised = self.forward * normal_cdf(side * (self.d2(strike) + self.width))
        return max(side * (exercised - strike * self.digital(side, strike)), 0.0)


Legs = Sequence[Marginal] | Sequence[FlatLeg]


class CopulaSum:
    """The sum, in one market and in any near it.

    One leg is priced on its own distribution, a spread as `SmileSpreadEngine` does, and any other sum on fixed nodes.
    Whatever depends on the market is chosen here, once, so that prices to be differenced carry the same error.
    """

    def __init__(self, weights: Array, flat: Sequence[FlatLeg], correlation: Array, check: int = 0) -> None:
        self.weights, self.correlation = weights, correlation
        self.forward = float(weights @ [leg.forward for leg in flat])
        self.nodes: NodeSum | None = None
        is_spread = len(weights) == 2 and weights[0] * weights[1] < 0.0
        if len(weights) > 1 and not is_spread:
            sizes = weights * [leg.forward * leg.width for leg in flat]
            self.nodes = NodeSum(weights, sizes, correlation, check)
            self.width = math.sqrt(max(sizes @ correlation @ sizes, 1e-10 * sizes @ sizes))


class CopulaOption:
    """One side's options on that sum, at this strike or any near it."""

    def __init__(self, total: CopulaSum, side: float, strike: float) -> None:
        self._total, self._side, self._weights = total, side, total.weights
        self._integrated_side = -1.0 if total.forward > strike else 1.0

    def prices(self, legs: Legs, correlation: Array, strike: float, digital: bool) -> UnitPrices:
        if self._total.nodes is not None:
            return self._on_nodes(self._total.nodes, legs, correlation, strike, digital)
        uncertain = [place for place in range(len(legs)) if legs[place].width]
        if len(uncertain) == 2:
            return self._of_spread(legs, min(max(correlation.item(1), -1.0), 1.0), strike, digital)
        (place,) = uncertain or [0]
        leg, weight = legs[place], self._weights.item(place)
        certain = self._weights.item(1 - place) * legs[1 - place].forward if len(legs) == 2 else 0.0
        side, own_strike = self._side * math.copysign(1.0, weight), (strike - certain) / weight
        return UnitPrices(abs(weight) * leg.option(side, own_strike), leg.digital(side, own_strike) if digital else 0.0)

    def _of_spread(self, legs: Legs, rho: float, strike: float, digital: bool) -> UnitPrices:
        def price(is_digital: bool) -> float:
            by_weight = sorted(zip(self._weights.tolist(), legs, strict=True), reverse=True)
            if marginals := [leg.scaled(abs(weight)) for weight, leg in by_weight if isinstance(leg, Marginal)]:
                long, short = marginals
                return spread.price(self._side, strike, long, short, rho, is_digital, self._integrated_side)
            amounts, widths = self._weights * [leg.forward for leg in legs], [leg.width for leg in legs]
            covariance = np.outer(widths, widths) * [[1.0, rho], [rho, 1.0]]
            payoff = Payoff(self._side, strike, plain=float(not is_digital), cash=float(is_digital))
            return LognormalSum(amounts, covariance).value(payoff)

        return UnitPrices(price(False), price(True) if digital else 0.0)

    def _on_nodes(self, nodes: NodeSum, legs: Legs, correlation: Array, strike: float, digital: bool) -> UnitPrices:
        """The nodes keep their own correlation, so a change in it counts to first order."""
        plain, chance = nodes.prices(legs, self._side, strike)
        change = np.triu(correlation - self._total.correlation, 1)
        if abs(change).max() > 1e-14:
            plain += float((change * nodes.per_correlation(legs, strike)).sum())
            step = _STRIKE_STEP * self._total.width
            for signed in (step, -step) if digital else ():
                chance -= self._side * (change * nodes.per_correlation(legs, strike + signed)).sum() / (2.0 * signed)
        return UnitPrices(plain, float(chance) if digital else 0.0)


def _time_value(prices: UnitPrices, side: float, intrinsic: float, rounding: float) -> tuple[float, float]:
    """Call times put, over their sum, and its slope in the strike.

    Far from the money it is the out-of-the-money option's value, but unlike that it has no kink at the forward.
    """
    own, other = max(prices.plain, 0.0) + rounding, max(prices.plain - intrinsic, 0.0) + rounding
    own_slope, other_slope = -side * prices.digital, side * (1.0 - prices.digital)
    both = own + other
    return own * other / both, own_slope * (other / both) ** 2 + other_slope * (own / both) ** 2


def _share(ratio: float) -> tuple[float, float]:
    """min(ratio, 1), which it overshoots a little so as to have no kink, and its derivative."""
    if ratio <= 1.0:
        return ratio, 1.0
    excess = ratio - 1.0
    near = _CORNER**2 / (excess**2 + _CORNER**2)  # 1 at the corner, and 0 far from it
    overshoot = excess * near
    overshoot_slope = near * (2.0 * near - 1.0)
    return 1.0 + overshoot, overshoot_slope


def corrected(
    smile: UnitPrices, flat: UnitPrices, lognormal: UnitPrices, side: float, intrinsic: float, gross: float
) -> UnitPrices:
    """``smile`` plus a share of ``lognormal`` less ``flat``. ``intrinsic`` is side * (forward - strike).

    With r for the ratio of the time values on the smiles and without, the share is min(r, 1) with its corner rounded.
    It is 1 on flat smiles and in a fat wing. It is never above r, so it can't take a thin wing's price below 0. A call
    and a put get the same correction, and the digital is minus the corrected call's slope.
    """
    on_smile, smile_slope = _time_value(smile, side, intrinsic, _NO_TIME_VALUE * gross)
    on_flat, flat_slope = _time_value(flat, side, intrinsic, _NO_TIME_VALUE * gross)
    ratio = on_smile / on_flat
    share, per_ratio = _share(ratio)
    share_slope = per_ratio * (smile_slope - ratio * flat_slope) / on_flat
    correction = lognormal.plain - flat.plain
    digital = smile.digital + share * (lognormal.digital - flat.digital) - side * share_slope * correction
    return UnitPrices(smile.plain + share * correction, digital)
