"""One rate that has yet to fix, and options on it from QuantLib's Black and Bachelier formulas."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import QuantLib as ql
import scipy

from qlext._validation.rates.smiles import FixingSmile, Floats

_LEAST_DEVIATION = 1e-9  # keeps a grid's strikes apart where the vol is 0
_NODES = 200  # on each side of the forward


@dataclass
class UnfixedRate:
    forward: float
    smile: FixingSmile
    find_adjustment: Callable[[], float]
    given_bounds: tuple[float, float] | None = None

    @functools.cached_property
    def adjustment(self) -> float:
        """The c of 1 + c (rate - forward). It costs native prices, and not every route needs it."""
        return self.find_adjustment()

    @functools.cached_property
    def at_the_money_vol(self) -> float:
        return self.smile.with_wings(np.array([self.forward])).item()

    def deviation(self, vol: float) -> float:
        """Roughly the rate's standard deviation at that vol."""
        return vol * math.sqrt(self.smile.time) * (1.0 if self.smile.normal else self.forward + self.smile.shift)

    def deviation_at(self, strike: float) -> float:
        """The same at a strike's vol. It is 0 where the rate is sure to end on one side of that strike."""
        return self.deviation(self.smile.vol(strike)) if self.smile.can_end_below(strike) else 0.0

    def default_bounds(self) -> tuple[float, float]:
        """``ql.LinearTsrPricer``'s, widened where they wouldn't hold the forward."""
        if self.smile.normal:
            return min(-2.0, 2.0 * self.forward), max(2.0, 2.0 * self.forward)
        shift = self.smile.shift
        shifted = self.forward + shift
        return min(1e-4, 0.01 * shifted) - shift, max(2.0, 2.0 * shifted) - shift

    def bounds(self) -> tuple[float, float]:
        """Where integrals over strikes stop."""
        if self.given_bounds is None:
            return self.default_bounds()
        low, high = self.given_bounds
        if not self.smile.normal:
            low = max(low, 1e-6 * (self.forward + self.smile.shift) - self.smile.shift)
        return low, high

    def _unit(self) -> float:
        return max(self.at_the_money_vol * math.sqrt(self.smile.time), _LEAST_DEVIATION)

    def moneyness(self, strike: float) -> float:
        """In at-the-money deviations, of the rate or of its logarithm."""
        shift = self.smile.shift
        move = strike - self.forward if self.smile.normal else math.log((strike + shift) / (self.forward + shift))
        return move / self._unit()

    def strikes_at(self, moneyness: Floats) -> Floats:
        move, shift = self._unit() * moneyness, self.smile.shift
        return self.forward + move if self.smile.normal else (self.forward + shift) * np.exp(move) - shift

    def option(self, side: int, strike: float, vol: float | None = None) -> float:
        """Undiscounted, under the rate's own measure."""
        smile = self.smile
        if not smile.can_end_below(strike):
            return max(side * (self.forward - strike), 0.0)
        std_dev = (smile.vol(strike) if vol is None else vol) * math.sqrt(smile.time)
        if smile.normal:
            return ql.bachelierBlackFormula(side, strike, self.forward, std_dev)
        return ql.blackFormula(side, strike, self.forward, std_dev, 1.0, smile.shift)

    def options(self, side: int, strikes: Floats, vols: Floats) -> Floats:
        """The same at many strikes, all of which the rate can end below."""
        pairs = zip(strikes.tolist(), (vols * math.sqrt(self.smile.time)).tolist(), strict=True)
        forward, shift = self.forward, self.smile.shift
        if self.smile.normal:
            return np.array([ql.bachelierBlackFormula(side, strike, forward, std_dev) for strike, std_dev in pairs])
        return np.array([ql.blackFormula(side, strike, forward, std_dev, 1.0, shift) for strike, std_dev in pairs])

    def outward(self, strike: float) -> int:
        """The side that is out of the money."""
        return 1 if strike > self.forward else -1

    def gain_beyond(self, side: int, strike: float) -> float:
        """What the adjustment adds to an option through the out-of-the-money options from ``strike`` to the bound."""
        if not self.adjustment:
            return 0.0
        low, high = self.bounds()
        start, end = (max(strike, low), high) if side > 0 else (low, min(strike, high))
        puts = self._integral(-1, start, min(end, self.forward))
        calls = self._integral(1, max(start, self.forward), end)
        return 2.0 * side * self.adjustment * (puts + calls)

    def _integral(self, side: int, start: float, end: float) -> float:
        """Of options over their strikes. In asinh of moneyness, the nodes are dense where the options are large."""

        def integrand(places: Floats) -> Floats:
            strikes = self.strikes_at(np.sinh(places))
            per_place = self._unit() * np.cosh(places) * (1.0 if self.smile.normal else strikes + self.smile.shift)
            return self.options(side, strikes, self.smile.with_wings(strikes)) * per_place

        if start >= end:
            return 0.0
        first, last = math.asinh(self.moneyness(start)), math.asinh(self.moneyness(end))
        with np.errstate(under="ignore"):
            return float(scipy.integrate.fixed_quad(integrand, first, last, n=_NODES)[0])
