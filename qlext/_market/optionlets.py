"""Caplet smiles, from an optionlet structure or from one smile section."""

import functools
import re
from typing import Any

import QuantLib as ql

from qlext._bridge.observe import Source
from qlext._errors import PricingError, wrong_type
from qlext._market.coupons import Coupon
from qlext._market.smile import Smile, section_kind, section_smile
from qlext._market.sources import DAYS_PER_YEAR, TermStructure, date_of, iso, read_vol


def _decayed_time(first: float, last: float) -> float:
    """The variance time of a rate whose vol falls linearly to 0 between its first and last fixing times."""
    start = max(first, 0.0)
    return start + (last - start) ** 3 / (3.0 * (last - first) ** 2) if last > start else start


class OptionletSurface(TermStructure):
    _clock: tuple[int, str] | None = None
    _times: dict[int, float]

    def kind(self) -> tuple[bool, float]:
        """Whether the vols are normal, and their shift if not."""
        if "kind" not in self.memo:
            if not self.handle:
                raise PricingError("volatility is an empty handle; link it to an optionlet structure")
            self.memo["kind"] = self._ask() if hasattr(self.handle, "volatilityType") else self._infer()
        return self.memo["kind"]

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

    def is_unbounded(self) -> bool:
        """Whether it covers every strike, which among the wheel's structures means a constant vol."""
        return self.handle.maxStrike() > 1e300

    def smiles(self, coupons: list[Coupon], today: int, decaying: bool) -> list[Smile]:
        """A smile for each coupon, all of which have yet to fix."""
        normal, shift = self.kind()
        reference = self.handle.referenceDate().serialNumber()
        if self._clock != (clock := (reference, self.handle.dayCounter().name())):  # times outlive a move in vols
            self._clock, self._times = clock, {}
        smiles = []
        for coupon in coupons:
            day, time = coupon.fixing, self._times.get(coupon.fixing)
            if time is None:
                time = self._times[day] = self.time(day) if day > reference else 0.0
            if decaying and coupon.is_overnight and time > 0.0:
                day = max(coupon.first_fixing, reference + 1)
                time = _decayed_time(self.handle.timeFromReference(date_of(coupon.first_fixing)), time)
            smiles.append(Smile(functools.partial(read_vol, self.handle.volatility, day), time, normal, shift))
        return smiles


class OptionletSection(Source):
    handle = None

    def __init__(self, section: Any) -> None:
        super().__init__(section)
        self._section = section

    def kind(self) -> tuple[bool, float]:
        return section_kind(self._section)

    def is_unbounded(self) -> bool:
        return False

    def smiles(self, coupons: list[Coupon], today: int, decaying: bool) -> list[Smile]:
        if len(days := sorted({coupon.fixing for coupon in coupons})) > 1:
            raise PricingError(
                f"volatility is a ql.SmileSection, but the leg has {len(days)} fixings to come, from {iso(days[0])}; "
                "a section serves a single fixing, so pass an optionlet structure"
            )
        smiles = []
        for coupon in coupons:
            smile = section_smile("volatility", self._section, coupon.fixing, today)
            if decaying and coupon.is_overnight:
                first = smile.time - (coupon.fixing - coupon.first_fixing) / DAYS_PER_YEAR
                smile = smile._replace(time=_decayed_time(first, smile.time))
            smiles.append(smile)
        return smiles


def optionlets(value: Any) -> OptionletSurface | OptionletSection:
    if isinstance(value, ql.SmileSection):
        return OptionletSection.of(value)
    if not isinstance(value, ql.OptionletVolatilityStructure | ql.OptionletVolatilityStructureHandle):
        raise wrong_type(
            "volatility", value, "a ql.OptionletVolatilityStructure, a handle to one, or a ql.SmileSection"
        )
    return OptionletSurface.of(value, ql.OptionletVolatilityStructureHandle)
