"""A vol and its slope at a strike, from a surface or a smile section."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from qlext._arguments import choice, positive
from qlext._errors import OutOfRangeError, PricingError
from qlext._market.dates import iso
from qlext.formulas._arrays import Array, Numbers, any_of

Slope = Literal["central", "forward", "backward"]
STENCILS = {"central": (-0.5, 0.5), "forward": (0.0, 1.0), "backward": (-1.0, 0.0)}
RELATIVE_STEP = 1e-4  # of a strike, for a difference: the fourth root of a float's precision, as a curvature needs
_COLLAPSE = 1e-6  # a vol below this share of its neighbour's counts as 0
_ROUNDING = 2e-15  # relative, in each of the differences between neighbouring vols
_SAME_CURVATURE = 0.1  # where the central curvature is this near the smoother side's, there is no kink


class Smile(NamedTuple):
    """Vols by strike for one expiry. For many at once, ``time`` is an array, and ``vol`` takes a strike for each."""

    vol: Callable[[Numbers], Numbers]  # raises OutOfRangeError where there is none
    time: Numbers
    normal: bool = False
    shift: Numbers = 0.0
    low: float = -math.inf  # the quoted strikes, for sources that extrapolate without being asked
    high: float = math.inf

    def is_uncertain(self, strike: Numbers) -> Numbers:
        """If not, an option at this strike needs no vol, and the smile may have none to give."""
        return (self.time > 0.0) & (self.normal or strike + self.shift > 0.0)

    def is_outside(self, strike: Numbers, end: Numbers) -> bool:
        """Whether any step from an uncertain ``strike`` leaves the quoted strikes, or those that have a vol."""
        if not self.normal and any_of(end + self.shift <= 0.0):
            return True
        is_bounded = self.low > -math.inf or self.high < math.inf  # only a single smile is
        return is_bounded and self.low <= strike <= self.high and not self.low <= end <= self.high

    def default_step(self, strike: Numbers, vol: Numbers) -> Numbers:
        if not self.normal:
            return RELATIVE_STEP * (strike + self.shift)
        size = np.maximum(abs(strike), vol * self.time**0.5)
        return RELATIVE_STEP * (size + 0.01 * (size == 0.0))


class SmilePoint(NamedTuple):
    vol: Numbers
    slope: Numbers
    step: Numbers
    collapsed: Numbers = False  # the vol is 0 here but not beside, so time value vanishes at one strike alone


NO_SMILE = SmilePoint(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class SlopeRule:
    """The ``slope=`` and ``step=`` arguments: a difference over a total width of ``step``."""

    slope: str
    step: float | None

    def __post_init__(self) -> None:
        choice("slope", self.slope, tuple(STENCILS))
        if self.step is not None:
            object.__setattr__(self, "step", positive("step", self.step))

    def _difference(self, stencil: str, smile: Smile, strike: Numbers, vol: Numbers, scale: Numbers) -> SmilePoint:
        step = smile.default_step(strike, vol) if self.step is None else self.step * abs(scale)
        signed = step * scale / abs(scale)
        first, second = (strike + share * signed if share else strike for share in STENCILS[stencil])
        if any_of(first == second):
            raise PricingError(f"step is {self.step!r}; it must be large enough to move strike {np.max(strike):.10g}")
        if smile.is_outside(strike, first) or smile.is_outside(strike, second):
            raise OutOfRangeError
        before, after = (vol if end is strike else smile.vol(end) for end in (first, second))
        collapsed = (vol < _COLLAPSE * before) | (vol < _COLLAPSE * after)
        return SmilePoint(vol, (after - before) / (second - first), step, collapsed)

    def read(self, smile: Smile, strike: float, scale: float = 1.0) -> SmilePoint:
        """``scale`` is the change in ``strike`` per unit of the contract's own strike."""
        if not smile.is_uncertain(strike):
            return NO_SMILE
        vol = smile.vol(strike)
        for stencil in (self.slope, "backward", "forward"):  # one-sided where the strikes end
            with contextlib.suppress(OutOfRangeError):
                return self._difference(stencil, smile, strike, vol, scale)
        step = smile.default_step(strike, vol) if self.step is None else self.step * abs(scale)
        raise PricingError(
            f"step is {step:g}, which leaves the quoted strikes on both sides of {strike:.10g}; use a smaller one"
        )

    def read_many(self, smiles: Smile, one: Callable[[int], Smile], strikes: Array, scales: Array) -> SmilePoint:
        """`read` for many expiries at once, or else ``one`` by one, where any is at the end of its strikes."""
        if not any_of(~smiles.is_uncertain(strikes)):
            with contextlib.suppress(OutOfRangeError):
                return self._difference(self.slope, smiles, strikes, smiles.vol(strikes), scales)
        points = map(self.read, map(one, range(len(strikes))), strikes.tolist(), scales.tolist())
        return SmilePoint(*map(np.array, zip(*points, strict=True)))


def strike_derivatives(read: Callable[[float], float], strike: float, step: float) -> tuple[float, float, float]:
    """The level, slope and curvature of a smile.

    At a kink the slope is the mean of the two sides, and the curvature is that of the smoother side. At the
    edge of the quoted strikes both are one-sided.
    """
    centre = read(strike)
    try:
        down, far_down = read(strike - step) - centre, read(strike - 2.0 * step) - centre
        up, far_up = read(strike + step) - centre, read(strike + 2.0 * step) - centre
    except OutOfRangeError:
        return centre, *_one_sided(read, strike, centre, step)
    if abs(down) + abs(far_down) + abs(up) + abs(far_up) <= 2.0 * _ROUNDING * abs(centre):  # flat, but for rounding
        return centre, 0.0, 0.0
    left, middle, right = far_down - 2.0 * down, up + down, far_up - 2.0 * up
    smoother = left if abs(left) <= abs(right) else right
    second_difference = middle if abs(middle - smoother) <= _SAME_CURVATURE * abs(middle) else smoother
    return centre, 0.5 * (up - down) / step, second_difference / (step * step)


def _one_sided(read: Callable[[float], float], strike: float, centre: float, step: float) -> tuple[float, float]:
    for signed in (-step, step):
        with contextlib.suppress(OutOfRangeError):
            near, far = read(strike + signed) - centre, read(strike + 2.0 * signed) - centre
            if abs(near) + abs(far) <= _ROUNDING * abs(centre):
                return 0.0, 0.0
            return (2.0 * near - 0.5 * far) / signed, (far - 2.0 * near) / (step * step)
    raise PricingError(f"the volatility can't be read on either side of strike {strike:.10g}; widen the surface")


def arbitrage_at(strike: float, day: int, probability: float, collapsed: bool) -> str:
    found = "a volatility of 0 between positive ones" if collapsed else f"a probability of {probability:.6g}"
    return f"{found} at strike {strike:.10g} on {iso(day)}"
