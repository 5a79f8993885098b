"""One rate that has yet to fix, and options on it from QuantLib's Black and Bachelier formulas."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import QuantLib as ql
import scipy

from qlext._validation.rates.smiles import FixingSmile, Floats
from qlext._validation.rates.wings import Wing, fitted

_LEAST_DEVIATION = 1e-9  # keeps a grid's strikes apart where the vol is 0
_NODES = 100  # between the forward and a last quote, and again beyond that
_INWARD_STEP = 1e-4  # of a deviation, for the smile's slope at a last quote


@dataclass
class UnfixedRate:
    forward: float
    smile: FixingSmile
    find_adjustment: Callable[[], float]
    given_bounds: tuple[float, float] | None = None
    floors_factor: bool = False
    _wings: dict[tuple[int, float], Wing] = field(default_factory=dict, init=False)

    @functools.cached_property
    def adjustment(self) -> float:
        """The c of 1 + c (rate - forward). It costs native prices, and not every route needs it."""
        return self.find_adjustment()

    @functools.cached_property
    def at_the_money_vol(self) -> float:
        return self.smile.nearest_vol(self.forward)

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

    def _at_vol(self, side: int, strike: float, vol: float) -> float:
        std_dev = vol * math.sqrt(self.smile.time)
        if self.smile.normal:
            return ql.bachelierBlackFormula(side, strike, self.forward, std_dev)
        return ql.blackFormula(side, strike, self.forward, std_dev, 1.0, self.smile.shift)

    def _wing(self, side: int, edge: float) -> Wing:
        if (side, edge) not in self._wings:
            smile, vol = self.smile, self.smile.vol(edge)
            std_dev = vol * math.sqrt(smile.time)
            step = side * _INWARD_STEP * max(std_dev, _LEAST_DEVIATION) * (1.0 if smile.normal else edge + smile.shift)
            rise = vol - smile.vol(edge - step) if smile.reaches(edge, edge - step) else 0.0
            inner = self._at_vol(side, edge - step, max(vol - rise, 0.0))
            outer = self._at_vol(side, edge + step, max(vol + rise, 0.0))
            quoted = Wing(side=side, edge=edge, normal=smile.normal, shift=smile.shift, std_dev=std_dev, score=0.0)
            price, digital = self._at_vol(side, edge, vol), (inner - outer) / (2.0 * abs(step))
            self._wings[side, edge] = fitted(quoted, price, digital)
        return self._wings[side, edge]

    def _edges(self, contract: float | None) -> tuple[float, float]:
        """Where the wings start. A caplet's smile is read at least as far as the contract's strike."""
        low, high = self.smile.lowest_quote, self.smile.highest_quote
        if contract is None or self.smile.has_wings_at_contracts:
            return low, high
        return min(low, contract), max(high, contract)

    def winged_option(self, side: int, strike: float, contract: float | None = None) -> float:
        """Undiscounted, under the rate's own measure, as an integral from the strike ``contract`` takes it."""
        if not self.smile.can_end_below(strike):
            return max(side * (self.forward - strike), 0.0)
        low, high = self._edges(contract)
        if low <= strike <= high:
            return self._at_vol(side, strike, self.smile.vol(strike))
        wing = self._wing(1, high) if strike > high else self._wing(-1, low)
        return wing.option(strike) + (0.0 if side == wing.side else side * (self.forward - strike))

    def option(self, side: int, strike: float) -> float:
        """The same at a contract's strike."""
        return self.winged_option(side, strike, contract=strike)

    def is_in_wing(self, strike: float) -> bool:
        low, high = self._edges(strike)
        return not low <= strike <= high

    def outward(self, strike: float) -> int:
        """The side that is out of the money."""
        return 1 if strike > self.forward else -1

    def gain_beyond(self, side: int, strike: float) -> float:
        """What the adjustment adds to an option through the out-of-the-money options from ``strike`` to the bound."""
        return 2.0 * side * self.adjustment * self.integral_beyond(side, strike, strike) if self.adjustment else 0.0

    def integral_beyond(self, side: int, strike: float, contract: float | None = None) -> float:
        """Of out-of-the-money options over their strikes, from ``strike`` to the bound."""
        low, high = self.bounds()
        start, end = (max(strike, low), high) if side > 0 else (low, min(strike, high))
        if start >= end:
            return 0.0
        kinks = sorted(level for level in {self.forward, *self._edges(contract)} if start < level < end)
        return sum(self._integral(*piece, contract) for piece in itertools.pairwise([start, *kinks, end]))

    def _integral(self, start: float, end: float, contract: float | None) -> float:
        """On one side of the forward. In asinh of moneyness, the nodes are dense where the options are large."""
        side = self.outward(0.5 * (start + end))

        def integrand(places: Floats) -> Floats:
            strikes = self.strikes_at(np.sinh(places)).clip(start, end)
            per_place = self._unit() * np.cosh(places) * (1.0 if self.smile.normal else strikes + self.smile.shift)
            return np.array([self.winged_option(side, strike, contract) for strike in strikes.tolist()]) * per_place

        first, last = math.asinh(self.moneyness(start)), math.asinh(self.moneyness(end))
        with np.errstate(under="ignore"):
            return float(scipy.integrate.fixed_quad(integrand, first, last, n=_NODES)[0])
