"""One fixing's vols."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from numpy.typing import NDArray

from qlext._validation.rates.trade import Observation, today
from qlext._validation.rates.variance import OvernightQuotes, VolClock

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
    has_wings_at_contracts: bool = False  # or only in integrals over strikes
    own_forward: float | None = None  # a cube's, which needn't be the index's

    def nearest_vol(self, strike: float) -> float:
        """At the nearest strike within the quotes."""
        return self.vol(min(max(strike, self.lowest_quote), self.highest_quote))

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


def _section_type(section: ql.SmileSection) -> tuple[bool, float]:
    """A ``ql.NoArbSabrSmileSection``'s vols are lognormal, whichever type it was given."""
    normal = section.volatilityType() == ql.Normal and not isinstance(section, ql.NoArbSabrSmileSection)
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


def surface_smile(
    surface: ql.OptionletVolatilityStructureHandle, observation: Observation, quotes: OvernightQuotes
) -> FixingSmile | None:
    """None if the rate has no variance."""
    last_quoted = ql.Date.maxDate() if surface.allowsExtrapolation() else surface.maxDate()
    clock = VolClock(reference=surface.referenceDate(), last_quoted=last_quoted, years_to=surface.timeFromReference)
    if observation.fixing <= max(today(), clock.reference):
        return None
    reading = quotes.reading(observation, clock)
    if reading.time <= 0.0:
        return None
    normal, shift = _surface_type(surface)
    return FixingSmile(
        vol=functools.partial(surface.volatility, reading.date),
        time=reading.time,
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


def section_smile(section: ql.SmileSection, observation: Observation, quotes: OvernightQuotes) -> FixingSmile | None:
    """The same from a single section, which expires on the rate's last fixing date."""
    last = observation.fixing
    if last <= today() or section.exerciseTime() <= 0.0:
        return None

    def years_to(date: ql.Date) -> float:
        try:
            return section.exerciseTime() - section.dayCounter().yearFraction(date, last)
        except RuntimeError:  # it has no day counter
            return section.exerciseTime() - ql.Actual365Fixed().yearFraction(date, last)

    reference = today()
    with contextlib.suppress(RuntimeError):  # it may have only a time
        reference = section.referenceDate()
    clock = VolClock(reference=reference, last_quoted=ql.Date.maxDate(), years_to=years_to, is_one_smile=True)
    normal, shift = _section_type(section)
    return FixingSmile(
        vol=_vols_of_prices(section),
        time=quotes.reading(observation, clock).time,
        normal=normal,
        shift=shift,
        lowest_quote=section.minStrike(),
        highest_quote=section.maxStrike(),
        stops_at_quotes=True,
    )


def _swaption_type(cube: ql.SwaptionVolatilityStructureHandle, section: ql.SmileSection) -> tuple[bool, float]:
    """A ZABR cube fits a lognormal formula to normal quotes too, and its smiles are then of neither type."""
    is_cube_normal = hasattr(cube, "volatilityType") and cube.volatilityType() == ql.Normal
    if is_cube_normal and section.volatilityType() != ql.Normal:
        raise RuntimeError("the cube has normal quotes, but lognormal smiles")
    return _section_type(section)


def swaption_smile(cube: ql.SwaptionVolatilityStructureHandle, fixing: ql.Date, tenor: ql.Period) -> FixingSmile | None:
    """Beyond the last quotes wings give the prices, and its flat vols only set a scale."""
    if fixing <= max(today(), cube.referenceDate()):
        return None
    section = cube.smileSection(fixing, tenor)
    if section.exerciseTime() <= 0.0:
        return None
    lowest, highest = section.minStrike(), section.maxStrike()
    normal, shift = _swaption_type(cube, section)
    return FixingSmile(
        vol=lambda strike: section.volatility(min(max(strike, lowest), highest)),
        time=section.exerciseTime(),
        normal=normal,
        shift=shift,
        lowest_quote=lowest,
        highest_quote=highest,
        stops_at_quotes=True,
        has_wings_at_contracts=True,
        own_forward=_level(section),
    )
