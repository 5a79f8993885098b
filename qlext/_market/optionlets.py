"""Caplet smiles, from an optionlet structure or from one smile section.

An overnight rate's vol may decay over its period, as in Lyashenko and Mercurio (2019), section 6.3.
"""

import contextlib
import functools
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._errors import PricingError
from qlext._market.dates import DAYS_PER_YEAR, date_of, iso
from qlext._market.sections import section_kind, section_smile
from qlext._market.smile import SlopeRule, Smile, SmilePoint
from qlext._market.sources import VolStructure
from qlext.formulas._arrays import Array

OptionletHandle: TypeAlias = ql.OptionletVolatilityStructureHandle
OptionletLike: TypeAlias = ql.OptionletVolatilityStructure | OptionletHandle | ql.SmileSection


class FixingWindows(NamedTuple):
    """When each rate fixes. One whose vol decays over its period has a ``first`` day before its ``last``."""

    first: Array
    last: Array


def _decayed_time(first: float, last: float) -> float:
    """The variance time of a rate whose vol falls linearly to 0 between its first and last fixing times."""
    start = max(first, 0.0)
    return start + (last - start) ** 3 / (3.0 * (last - first) ** 2) if last > start else start


@functools.cache
def _constant_class() -> int:
    return wheel.dynamic_class(ql.ConstantOptionletVolatility(0, ql.NullCalendar(), ql.Following, 0.0, ql.Actual360()))


class OptionletSurface(VolStructure, handle_class=OptionletHandle):
    _vol = staticmethod(wheel.method(OptionletHandle, "volatility"))

    @property
    def observable(self) -> OptionletHandle:
        return self.handle

    def kind(self) -> tuple[bool, float]:
        """Whether the vols are normal, and their shift if not."""
        if not self.handle:
            raise PricingError("volatility is an empty handle; link it to an optionlet structure")
        return self._ask() if hasattr(self.handle, "volatilityType") else self._infer()

    def _ask(self) -> tuple[bool, float]:
        normal = self.handle.volatilityType() == ql.Normal
        return normal, 0.0 if normal else self.handle.displacement()

    def _infer(self) -> tuple[bool, float]:
        """Older wheels have no accessors, but their engines check the type and name the shift."""
        curve = ql.YieldTermStructureHandle()
        try:
            ql.BachelierCapFloorEngine(curve, self.handle)
        except RuntimeError:
            shift = 0.0
        else:
            return True, 0.0
        for _ in range(2):
            try:
                ql.BlackCapFloorEngine(curve, self.handle, shift)
            except RuntimeError as error:
                shift = float(re.split(r"[\s:]+", str(error).strip())[-1])
            else:
                return False, shift
        raise PricingError(f"volatility has a shift near {shift:g}; on this QuantLib it must have at most six digits")

    def vols(self, days: int | Array, strikes: Sequence[float]) -> Array:
        if len(strikes) and wheel.dynamic_class(self._link(self.unwrapped)) == _constant_class():
            return np.full(len(strikes), self.vol(np.ravel(days).item(0), strikes[0]))
        return super().vols(days, strikes)

    def _days_and_times(self, windows: FixingWindows) -> tuple[Array, Array]:
        """The days on which to read the vols, and the variance times."""
        reference = self.reference_day()
        days = np.maximum(windows.last, reference)
        times = self.times(days)
        if windows.first is windows.last:  # no vol decays
            return days, times
        for i in np.flatnonzero((windows.first < windows.last) & (times > 0.0)).tolist():
            first = int(windows.first[i])
            days[i] = max(first, reference + 1)
            times[i] = _decayed_time(self.handle.timeFromReference(date_of(first)), times[i])
        return days, times

    def flat_beyond(self, smile: Smile, strikes: Array) -> Array:
        """Vols for an integral: flat beyond the last quoted strikes."""
        return np.array(list(map(smile.vol, strikes.clip(self.handle.minStrike(), self.handle.maxStrike()).tolist())))

    def quoted_strikes(self) -> tuple[float, float]:
        return self.handle.minStrike(), self.handle.maxStrike()

    def smile(self, first: int, last: int) -> Smile:
        days, times = self._days_and_times(FixingWindows(np.array([first]), np.array([last])))
        return Smile(self.by_strike(days.item()), times.item(), *self.kind())

    def read(self, windows: FixingWindows, rule: SlopeRule, strikes: Array, scales: Array) -> tuple[Array, SmilePoint]:
        """The variance times and the smiles at the strikes, for rates that have yet to fix."""
        days, times = self._days_and_times(windows)
        smiles = Smile(lambda at: self.vols(days, at.tolist()), times, *self.kind())

        def one(i: int) -> Smile:
            return smiles._replace(vol=self.by_strike(days.item(i)), time=times.item(i))

        return times, rule.read_many(smiles, one, strikes, scales)


class OptionletSection:
    handle = None

    def __init__(self, section: ql.SmileSection) -> None:
        self._section = self.observable = section

    def kind(self) -> tuple[bool, float]:
        return section_kind(self._section)

    def flat_beyond(self, smile: Smile, strikes: Array) -> Array:
        return np.array(list(map(smile.vol, strikes.clip(smile.low, smile.high).tolist())))

    def quoted_strikes(self) -> tuple[float, float]:
        return self._section.minStrike(), self._section.maxStrike()

    def smile(self, first: int, last: int) -> Smile:
        smile = section_smile("volatility", self._section, last)
        period = (last - first) / DAYS_PER_YEAR
        with contextlib.suppress(RuntimeError):  # it may have no day counter
            period = self._section.dayCounter().yearFraction(date_of(first), date_of(last))
        return smile._replace(time=_decayed_time(smile.time - period, smile.time))

    def read(self, windows: FixingWindows, rule: SlopeRule, strikes: Array, scales: Array) -> tuple[Array, SmilePoint]:
        if len(days := sorted(set(windows.last.tolist()))) > 1:
            raise PricingError(
                f"volatility is a ql.SmileSection, but the leg has {len(days)} fixings to come, from {iso(days[0])}; "
                "a section serves a single fixing, so pass an optionlet structure"
            )
        smiles = [self.smile(first, days[0]) for first in windows.first.tolist()]
        points = map(rule.read, smiles, strikes.tolist(), scales.tolist())
        return np.array([smile.time for smile in smiles]), SmilePoint(*map(np.array, zip(*points, strict=True)))


Optionlets = OptionletSurface | OptionletSection


def optionlets(value: OptionletLike) -> Optionlets:
    if not isinstance(value, OptionletLike):
        raise wrong_type(
            "volatility", value, "a ql.OptionletVolatilityStructure, a handle to one, or a ql.SmileSection"
        )
    if isinstance(value, ql.SmileSection):
        return OptionletSection(value)
    return OptionletSurface(
        value if isinstance(value, ql.OptionletVolatilityStructureHandle) else OptionletHandle(value)
    )
