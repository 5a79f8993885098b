"""One fixing's vols, their wings, and its variance time."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from numpy.typing import NDArray

from qlext._validation.rates.trade import today

Floats = NDArray[np.float64]
_NULL = 1e30  # QuantLib's null is above this


class FixingSmile(NamedTuple):
    vol: Callable[[float], float]  # at a contract's strike; raises RuntimeError where there is none
    time: float  # the variance is vol^2 times this
    normal: bool
    shift: float
    lowest_quote: float
    highest_quote: float
    stops_at_quotes: bool = False  # whether a slope at the last quoted strike is one-sided
    own_forward: float | None = None  # a cube's, which needn't be the index's

    def with_wings(self, strikes: Floats) -> Floats:
        """Vols for an integral over strikes: flat beyond the last quotes."""
        distinct, where = np.unique(strikes.clip(self.lowest_quote, self.highest_quote), return_inverse=True)
        return np.fromiter(map(self.vol, distinct.tolist()), float)[where]

    def can_end_below(self, strike: float) -> bool:
        return self.normal or strike + self.shift > 0.0

    def reaches(self, strike: float, neighbour: float) -> bool:
        """Whether a spread around ``strike`` may use the option at ``neighbour``."""
        is_quoted = [self.lowest_quote <= level <= self.highest_quote for level in (strike, neighbour)]
        if not self.can_end_below(neighbour) or (self.stops_at_quotes and is_quoted == [True, False]):
            return False
        try:
            self.vol(neighbour)
        except RuntimeError:
            return False
        return True


def variance_time(first: float, last: float) -> float:
    """The integral from now of the squared share of its vol that a rate has left.

    The share is 1 until the time of its ``first`` fixing, and falls in a line to 0 at that of its ``last``.
    """
    if first >= last:
        return last
    start = max(first, 0.0)
    at_start, halfway = ((last - time) / (last - first) for time in (start, 0.5 * (start + last)))
    return start + (last - start) * (at_start**2 + 4.0 * halfway**2) / 6.0  # Simpson's rule, which is exact here


def _section_type(section: ql.SmileSection) -> tuple[bool, float]:
    normal = section.volatilityType() == ql.Normal
    return normal, 0.0 if normal else section.shift()


def _level(section: ql.SmileSection) -> float | None:
    level = section.atmLevel()
    return level if level is not None and abs(level) < _NULL else None


def _surface_type(surface: ql.OptionletVolatilityStructureHandle) -> tuple[bool, float]:
    if hasattr(surface, "volatilityType"):
        normal = surface.volatilityType() == ql.Normal
        return normal, 0.0 if normal else surface.displacement()
    # Older wheels have no accessors, but their engines refuse the wrong type, and name the right shift.
    no_curve = ql.YieldTermStructureHandle()
    with contextlib.suppress(RuntimeError):
        ql.BachelierCapFloorEngine(no_curve, surface)
        return True, 0.0
    try:
        ql.BlackCapFloorEngine(no_curve, surface, 0.0)
    except RuntimeError as error:
        return False, float(str(error).replace(":", " ").split()[-1])
    return False, 0.0


def surface_smile(surface: ql.OptionletVolatilityStructureHandle, first: ql.Date, last: ql.Date) -> FixingSmile | None:
    """For a rate whose vol decays from ``first`` to ``last``, which may be one date. None if it has no variance."""
    reference = surface.referenceDate()
    if last <= max(today(), reference) or surface.timeFromReference(last) <= 0.0:
        return None
    normal, shift = _surface_type(surface)
    return FixingSmile(
        vol=functools.partial(surface.volatility, max(first, reference + 1)),
        time=variance_time(surface.timeFromReference(first), surface.timeFromReference(last)),
        normal=normal,
        shift=shift,
        lowest_quote=surface.minStrike(),
        highest_quote=surface.maxStrike(),
    )


def _vols_of_prices(section: ql.SmileSection) -> Callable[[float], float]:
    """Some lognormal sections' ``volatility()`` is a poor inversion of their prices. The prices rule."""
    (normal, shift), level = _section_type(section), _level(section)
    if normal or level is None:
        return section.volatility
    try:  # by parity, since some sections' level includes the shift
        forward = level + section.optionPrice(level, ql.Option.Call) - section.optionPrice(level, ql.Option.Put)
    except RuntimeError:
        return section.volatility
    root_time = math.sqrt(section.exerciseTime())

    def vol(strike: float) -> float:
        side = ql.Option.Call if strike >= forward else ql.Option.Put
        price, quoted = section.optionPrice(strike, side), section.volatility(strike)
        from_quote = ql.blackFormula(side, strike, forward, quoted * root_time, 1.0, shift)
        if min(price, abs(price - from_quote)) <= 1e-13 * (forward + shift):  # no more than rounding
            return quoted
        guess = quoted * root_time or 0.3
        return ql.blackFormulaImpliedStdDev(side, strike, forward, price, 1.0, shift, guess, 1e-15, 200) / root_time

    return vol


def section_smile(section: ql.SmileSection, first: ql.Date, last: ql.Date) -> FixingSmile | None:
    """The same from a single section, which expires on ``last``."""
    if last <= today() or section.exerciseTime() <= 0.0:
        return None
    try:
        decay_period = section.dayCounter().yearFraction(first, last)
    except RuntimeError:  # it has no day counter
        decay_period = ql.Actual365Fixed().yearFraction(first, last)
    normal, shift = _section_type(section)
    return FixingSmile(
        vol=_vols_of_prices(section),
        time=variance_time(section.exerciseTime() - decay_period, section.exerciseTime()),
        normal=normal,
        shift=shift,
        lowest_quote=section.minStrike(),
        highest_quote=section.maxStrike(),
        stops_at_quotes=True,
    )


def swaption_smile(cube: ql.SwaptionVolatilityStructureHandle, fixing: ql.Date, tenor: ql.Period) -> FixingSmile | None:
    """Its vols are flat beyond the last quotes, even at a contract's strike."""
    if fixing <= max(today(), cube.referenceDate()):
        return None
    section = cube.smileSection(fixing, tenor)
    if section.exerciseTime() <= 0.0:
        return None
    lowest, highest = section.minStrike(), section.maxStrike()
    normal, shift = _section_type(section)
    return FixingSmile(
        vol=lambda strike: section.volatility(min(max(strike, lowest), highest)),
        time=section.exerciseTime(),
        normal=normal,
        shift=shift,
        lowest_quote=lowest,
        highest_quote=highest,
        own_forward=_level(section),
    )
