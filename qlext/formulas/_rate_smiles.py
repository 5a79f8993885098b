"""Options on rates whose smiles go on beyond their last quotes as wings. Callers silence numpy.

A wing is a normal or a shifted lognormal tail, so its options are Bachelier's or Black's on a forward and a deviation
of its own. The last axis of each array is for the rates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array, Numbers, any_of, some_of
from qlext.formulas._skew import SmileOption
from qlext.formulas._wings import fit_lognormal_wing, fit_normal_wings

_NO_CHANCE = 1e-13  # where the last quote is this sure to be passed, or not to be, its vol simply goes on


class LastQuotes(NamedTuple):
    """Where the smiles end on one side. The strike is infinite where one doesn't."""

    side: float
    strike: Array
    vol: Array
    slope: Array


class _Wings(NamedTuple):
    side: float
    strike: Array  # where each starts
    forward: Array
    std_dev: Array


class WingedSmiles(NamedTuple):
    forward: Array
    root_time: Array
    normal: bool
    shift: Array
    vol_move: Numbers = 0.0  # added to every quoted vol
    slide: Numbers = 0.0  # added to the strikes of the last quotes
    wings: Sequence[_Wings] = ()

    def with_wings(self, ends: Sequence[LastQuotes]) -> "WingedSmiles":
        return self._replace(wings=list(map(self._fit, ends))) if ends else self

    def of(self, rates: Array) -> "WingedSmiles":
        """Some of the rates."""
        return some_of(self, rates)._replace(wings=[some_of(wing, rates) for wing in self.wings])

    def _std_devs(self, vols: Array) -> Array:
        return np.maximum(vols + self.vol_move, 0.0) * self.root_time

    def _fit(self, last: LastQuotes) -> _Wings:
        """Each wing matches the last quote's option and its digital. On a flat smile, that is the same vol."""
        side, strike, std_dev = last.side, last.strike + self.slide, self._std_devs(last.vol)
        quoted = self.option(side, np.where(np.isfinite(strike), strike, self.forward), last.vol, last.slope)
        is_fitted = (last.slope != 0.0) & (abs(quoted.flat_digital - 0.5) < 0.5 - _NO_CHANCE)
        price, chance, forward = quoted.plain, quoted.implied, self.forward.copy()
        if self.normal:
            fitted, score = fit_normal_wings(price[is_fitted], chance[is_fitted], std_dev[is_fitted])
            forward[is_fitted], std_dev[is_fitted] = strike[is_fitted] - side * fitted * score, fitted
            return _Wings(side, strike, forward, std_dev)
        for i in np.flatnonzero(is_fitted).tolist():
            shifted = strike[i] + self.shift[i]
            std_dev[i], own_score = fit_lognormal_wing(side, price[i] / shifted, chance[i], std_dev[i], slack=0.0)
            forward[i] = shifted * np.exp(std_dev[i] * (0.5 * std_dev[i] - side * own_score)) - self.shift[i]
        return _Wings(side, strike, forward, std_dev)

    def option(
        self,
        side: Numbers,
        strikes: Array,
        vols: Array,
        slopes: Numbers = 0.0,
        *,
        clip: bool = False,
        inclusive: Numbers = False,
    ) -> SmileOption:
        """``vols`` and ``slopes`` are the quoted ones, which count only between the wings."""
        forward, std_dev = self.forward, self._std_devs(vols)
        slope, has_slopes = slopes * self.root_time, any_of(slopes != 0.0)
        by_parity: Numbers = 0.0
        for wing in self.wings:
            is_on_wing = strikes > wing.strike if wing.side > 0.0 else strikes < wing.strike
            forward = np.where(is_on_wing, wing.forward, forward)
            std_dev = np.where(is_on_wing, wing.std_dev, std_dev)
            slope = np.where(is_on_wing, 0.0, slope) if has_slopes else slope
            if any_of(pays_inward := is_on_wing & (side != wing.side)):
                by_parity = np.where(pays_inward, side * (self.forward - wing.forward), by_parity)
        option = SmileOption(
            side, strikes, forward, std_dev, slope, normal=self.normal, shift=self.shift, clip=clip, inclusive=inclusive
        )
        if isinstance(by_parity, np.ndarray):  # an option that pays toward the body has the rate's true forward
            option.plain = np.maximum(option.plain + by_parity, 0.0)
        return option
