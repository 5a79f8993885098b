"""A vol and its slope at a strike, from a surface or a smile section."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import QuantLib as ql

from qlext._errors import OutOfRangeError, PricingError, choice, positive
from qlext._market.sources import DAYS_PER_YEAR, iso, read_vol

_STENCILS = {"central": (-0.5, 0.5), "forward": (0.0, 1.0), "backward": (-1.0, 0.0)}
_RELATIVE_STEP = 1e-4


class Smile(NamedTuple):
    """Vols by strike for one expiry."""

    vol: Callable[[float], float]  # raises OutOfRangeError where there is none
    time: float
    normal: bool = False
    shift: float = 0.0
    low: float = -math.inf  # the quoted strikes, for sources that extrapolate without being asked
    high: float = math.inf

    def is_uncertain(self, strike: float) -> bool:
        """If not, an option at this strike needs no vol, and the smile may have none to give."""
        return self.time > 0.0 and (self.normal or strike + self.shift > 0.0)

    def default_step(self, strike: float, vol: float) -> float:
        if self.normal:
            return _RELATIVE_STEP * (max(abs(strike), vol * math.sqrt(self.time)) or 0.01)
        return _RELATIVE_STEP * (strike + self.shift)


class SmilePoint(NamedTuple):
    vol: float
    slope: float
    step: float
    collapsed: bool = False  # the vol is 0 here but not beside, so time value vanishes at one strike alone


NO_SMILE = SmilePoint(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class SlopeRule:
    """The ``slope=`` and ``step=`` arguments: a difference over a total width of ``step``."""

    slope: str
    step: float | None

    def __post_init__(self) -> None:
        choice("slope", self.slope, tuple(_STENCILS))
        if self.step is not None:
            object.__setattr__(self, "step", positive("step", self.step))

    def read(self, smile: Smile, strike: float, scale: float = 1.0) -> SmilePoint:
        """``scale`` is the change in ``strike`` per unit of the contract's own strike."""
        if not smile.is_uncertain(strike):
            return NO_SMILE
        read = smile.vol
        vol = read(strike)
        step = smile.default_step(strike, vol) if self.step is None else self.step * abs(scale)
        quoted = smile.low <= strike <= smile.high
        for name in (self.slope, "backward", "forward"):  # one-sided where the strikes end
            first, second = _STENCILS[name]
            low, high = sorted(
                (strike + first * math.copysign(step, scale), strike + second * math.copysign(step, scale))
            )
            if low == high:
                raise ValueError(f"step is {self.step!r}; it must be large enough to move strike {strike:.10g}")
            if (quoted and (low < smile.low or high > smile.high)) or not smile.is_uncertain(low):
                continue
            try:
                below, above = vol if low == strike else read(low), vol if high == strike else read(high)
            except OutOfRangeError:
                continue
            return SmilePoint(vol, (above - below) / (high - low), step, vol < 1e-6 * max(below, above))
        raise PricingError(
            f"step is {step:g}, which leaves the quoted strikes on both sides of {strike:.10g}; use a smaller one"
        )


def section_kind(section: Any) -> tuple[bool, float]:
    """Whether a section's vols are normal, and their shift if not."""
    normal = section.volatilityType() == ql.Normal
    return normal, 0.0 if normal else section.shift()


def section_smile(name: str, section: Any, day: int, start: int) -> Smile:
    """A ``ql.SmileSection`` for an expiry on ``day``, seen from ``start``. One for another expiry is refused."""
    if day <= start:
        return Smile(lambda strike: 0.0, 0.0)
    time, expected = section.exerciseTime(), (day - start) / DAYS_PER_YEAR
    date = section.exerciseDate()
    if date != ql.Date():
        matches, found = date.serialNumber() == day, f"on {date.ISO()}"
    else:  # allow for the day counter behind a section that has only a time
        matches, found = abs(time - expected) <= 0.02 * expected + 3.0 / DAYS_PER_YEAR, f"in {time:.6g} years"
    if not matches:
        raise PricingError(
            f"{name} is a smile that expires {found}; it must be one for {iso(day)}, {expected:.6g} years away"
        )

    vol = functools.partial(read_vol, lambda _, strike: section.volatility(strike), day)
    return Smile(vol, time, *section_kind(section), section.minStrike(), section.maxStrike())


def strike_derivatives(read: Callable[[float], float], strike: float, step: float) -> tuple[float, float]:
    """The slope and curvature of a smile.

    At a kink the slope is the mean of the two sides, and the curvature is that of the smoother side. At the
    edge of the quoted strikes both are one-sided.
    """
    centre = read(strike)
    sides = []
    for sign in (-1.0, 1.0):
        try:
            near, far = read(strike + sign * step) - centre, read(strike + 2.0 * sign * step) - centre
        except OutOfRangeError:
            continue
        noise = 1e-15 * abs(centre)
        sides.append((0.0, 0.0, sign) if max(abs(near), abs(far)) <= noise else (near, far - 2.0 * near, sign))
    if not sides:
        raise PricingError(f"the volatility can't be read on either side of strike {strike:.10g}; widen the surface")
    if len(sides) == 1:
        near, bend, sign = sides[0]
        return sign * (near - 0.5 * bend) / step, bend / step**2
    (down, left, _), (up, right, _) = sides
    middle, smoother = up + down, min(left, right, key=abs)
    bend = middle if abs(middle - smoother) <= 0.1 * abs(middle) else smoother
    return 0.5 * (up - down) / step, bend / step**2
