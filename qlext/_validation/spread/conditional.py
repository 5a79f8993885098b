"""A lognormal spread by conditioning: given the short leg, it is QuantLib's Black formula on the long one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import QuantLib as ql
import scipy

from qlext._validation.payoffs import SplitPayoff
from qlext._validation.spread.legs import ExerciseRule
from qlext._validation.spread.lognormal import LognormalLegs

_REACH = 9.0  # standard deviations, beyond which the normal tail is 1e-19
_SCAN_POINTS = 2001  # to find where the exercise boundary is crossed
_MOST_CROSSINGS = 4  # there are two at most, but rounding can show more
_REFINEMENTS = 12  # each cuts the range 4 times nearer to a crossing, down to 2e-7
_MOST_EXPONENT = 600.0  # short of overflow
_TOLERANCE = 1e-7  # of the width or the cash amount, beyond the quadrature's own estimate


@dataclass(frozen=True)
class _Conditional:
    """The option is exercised where the long leg is beyond ``boundary(short leg)``. ``z`` drives the short leg."""

    payoff: SplitPayoff
    strike: float
    f1: float
    f2: float
    s1: float
    s2: float
    rho: float
    boundary: Callable[[float], float]

    def _long_forward(self, z: float) -> float:
        return self.f1 * math.exp(self.rho * self.s1 * (z - 0.5 * self.rho * self.s1))

    def _short(self, z: float) -> float:
        return self.f2 * math.exp(self.s2 * (z - 0.5 * self.s2))

    def _moneyness(self, z: float) -> float:
        return self._long_forward(z) - self.boundary(self._short(z))

    def _integrand(self, z: float) -> float:
        side, forward, short = self.payoff.side, self._long_forward(z), self._short(z)
        trigger = self.boundary(short)
        conditional_std_dev = self.s1 * math.sqrt((1.0 - self.rho) * (1.0 + self.rho))
        if trigger <= 0.0 or conditional_std_dev == 0.0:
            probability = float(side * (forward - trigger) > 0.0)
            option = probability * side * (forward - trigger)
        else:
            probability = ql.blackFormulaCashItmProbability(side, trigger, forward, conditional_std_dev)
            option = ql.blackFormula(side, trigger, forward, conditional_std_dev)
        gap_option = option + side * (trigger - short - self.strike) * probability
        density = math.exp(-0.5 * z * z) / math.sqrt(2.0 * math.pi)
        return (self.payoff.plain * gap_option + self.payoff.cash * probability) * density

    def _cuts(self) -> list[float]:
        """The range, cut ever more finely toward each crossing of the boundary, and toward the nearest approach."""
        grid = np.linspace(-_REACH - self.s1, _REACH + max(self.s1, self.s2), _SCAN_POINTS).tolist()
        moneyness = np.array([self._moneyness(z) for z in grid])
        crossings = np.flatnonzero(moneyness[:-1] * moneyness[1:] <= 0.0)[:_MOST_CROSSINGS]
        centres = [scipy.optimize.brentq(self._moneyness, grid[i], grid[i + 1], xtol=1e-15) for i in crossings]
        centres.append(grid[abs(moneyness / [self._long_forward(z) for z in grid]).argmin()])
        offsets = [0.0, *(sign * 4.0**-power for sign in (-1.0, 1.0) for power in range(_REFINEMENTS))]
        return sorted({*grid[::100], *(z + offset for z in centres for offset in offsets)})

    def integral(self) -> tuple[float, float]:
        """The undiscounted value, and its error."""
        low, *inner, high = self._cuts()
        value, error, *_ = scipy.integrate.quad(
            self._integrand, low, high, points=inner, limit=1000, epsabs=0.0, epsrel=1e-11, full_output=1
        )
        return value, error


def conditional_black(model: LognormalLegs) -> tuple[float, float]:
    """The exact value."""
    legs = model.legs

    def boundary(short: float) -> float:
        return short + legs.payoff.trigger

    option = _Conditional(legs.payoff, legs.strike, legs.f1, legs.f2, model.s1, model.s2, model.rho, boundary)
    value, error = option.integral()
    return legs.discount * value, legs.discount * error + model.tolerance(_TOLERANCE, _TOLERANCE)


def under_rule(model: LognormalLegs, rule: ExerciseRule) -> tuple[float, float]:
    """A lower bound from its definition: the value to a holder who exercises by that rule."""
    legs = model.legs
    sign = -1 if rule.legs_swapped else 1  # on swapped legs, it is the opposite option at minus the strike
    f1, f2 = (legs.f1, legs.f2)[::sign]
    s1, s2 = (model.s1, model.s2)[::sign]
    payoff = legs.payoff._replace(side=sign * legs.payoff.side)
    log_moment = 0.5 * rule.alpha * (rule.alpha - 1.0) * s2 * s2  # of E[(S2 / F2)^alpha]

    def boundary(short: float) -> float:
        return math.exp(min(rule.k + rule.alpha * math.log(short / f2) - log_moment, _MOST_EXPONENT))

    value, error = _Conditional(payoff, sign * legs.strike, f1, f2, s1, s2, model.rho, boundary).integral()
    return legs.floored(value), legs.discount * error + model.tolerance(_TOLERANCE, _TOLERANCE)
