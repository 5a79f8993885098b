"""Swap rates' smiles, from any swaption structure, and their convexity adjustments."""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import QuantLib as ql
import scipy

from qlext._bridge import wheel
from qlext._errors import PricingError
from qlext._market.dates import date_of, iso, today
from qlext._market.rate_indexes import SwapIndex, year_fractions
from qlext._market.sections import section_kind
from qlext._market.smile import Smile
from qlext._market.sources import TermStructure, as_handle, unreadable_vol
from qlext.formulas._arrays import Array
from qlext.formulas._convexity import SwapLoadings

SwaptionHandle: TypeAlias = ql.SwaptionVolatilityStructureHandle
SwaptionLike: TypeAlias = ql.SwaptionVolatilityStructure | SwaptionHandle

_vol = wheel.method(ql.SmileSection, "volatility")
_time = wheel.method(ql.SmileSection, "exerciseTime")
_low = wheel.method(ql.SmileSection, "minStrike")
_high = wheel.method(ql.SmileSection, "maxStrike")


def _sound_vols(sections: Iterable[wheel.Unwrapped], strikes: list[float]) -> Array | None:
    """None if any is not, and they must be read again one by one to say what is wrong."""
    try:
        found = np.fromiter(map(_vol, sections, strikes), float)
    except RuntimeError:
        return None
    return found if found.min() >= 0.0 and found.max() < math.inf else None


class SwaptionSmile(NamedTuple):
    """A strike beyond the quotes gets the last one's vol, as a placeholder for the wing. A cube would extrapolate."""

    unwrapped: wheel.Unwrapped
    day: int
    time: float
    normal: bool
    shift: float
    low: float
    high: float
    kept: dict[object, Any]  # what has been read from it, for other trades to find

    def vol(self, strike: float) -> float:
        inside = self.low if strike < self.low else self.high if strike > self.high else strike
        try:
            found = _vol(self.unwrapped, inside)
        except RuntimeError as error:
            raise unreadable_vol(self.day, strike, error) from None
        if not 0.0 <= found < math.inf:
            raise unreadable_vol(self.day, strike, found)
        return found

    def vols(self, strikes: Array) -> Array:
        inside = strikes.clip(self.low, self.high).tolist()
        found = _sound_vols(itertools.repeat(self.unwrapped), inside)
        return np.array(list(map(self.vol, inside))) if found is None else found

    def smile(self) -> Smile:
        return Smile(self.vol, self.time, self.normal, self.shift, self.low, self.high)


class SwaptionSmiles:
    """Several, by column."""

    def __init__(self, smiles: Sequence[SwaptionSmile]) -> None:
        self.each = smiles
        self.time, self.shift, self.low, self.high = (
            np.fromiter(map(operator.attrgetter(name), smiles), float, len(smiles))
            for name in ("time", "shift", "low", "high")
        )
        self.normal = all([smile.normal for smile in smiles])

    def reader(self, which: Array) -> Callable[[Array], Array]:
        """It takes a strike for each of those smiles, and gives their vols."""
        rows, low, high = which.tolist(), self.low[which], self.high[which]
        sections = [self.each[row].unwrapped for row in rows]

        def vols(strikes: Array) -> Array:
            inside = np.minimum(np.maximum(strikes, low), high).tolist()
            if (found := _sound_vols(sections, inside)) is None:
                return np.array([self.each[row].vol(strike) for row, strike in zip(rows, inside, strict=True)])
            return found

        return vols


class Swaptions(TermStructure, handle_class=SwaptionHandle):
    def __init__(self, value: SwaptionLike) -> None:
        super().__init__(as_handle("volatility", value, ql.SwaptionVolatilityStructure, SwaptionHandle), value)

    def first_uncertain(self) -> int:
        """The first day with any variance. 30/360 puts no time between the 30th and the 31st."""
        day = max(today(), self.reference_day()) + 1
        while self.time(day) == 0.0:
            day += 1
        return day

    def _require_same_type(self, is_section_normal: bool) -> None:
        """A ZABR cube fits its lognormal formula to normal quotes too, and its vols then soar towards a strike of 0."""
        if (
            not is_section_normal
            and hasattr(self.handle, "volatilityType")
            and self.handle.volatilityType() == ql.Normal
        ):
            raise PricingError(
                "volatility has normal quotes but lognormal smiles, as a ql.ZabrSwaptionVolatilityCube on normal vols "
                "has; give it lognormal quotes, or use a ql.SabrSwaptionVolatilityCube"
            )

    def section(self, index: SwapIndex, day: int) -> SwaptionSmile:
        try:
            section = self.handle.smileSection(date_of(day), index.tenor)  # only the handle takes this form
        except RuntimeError as error:
            raise PricingError(f"volatility has no smile for {index.native.name()} on {iso(day)}: {error}") from None
        unwrapped = wheel.unwrap(section)
        normal, shift = section_kind(section)
        self._require_same_type(normal)
        return SwaptionSmile(
            unwrapped=unwrapped,
            day=day,
            time=_time(unwrapped),
            normal=normal,
            shift=shift,
            low=_low(unwrapped),
            high=_high(unwrapped),
            kept={},
        )

    def _years(self, starts: Array, ends: Array) -> Array:
        if year := self._even_year():
            return (ends - starts) / year
        starts, ends = np.broadcast_arrays(starts, ends)
        return np.reshape(
            year_fractions(self.handle.dayCounter(), starts.ravel().tolist(), ends.ravel().tolist()), ends.shape
        )

    def loadings(self, fixing: Array, payment: Array, reversion: float) -> Array:
        """The G of `SwapLoadings`."""
        years = self._years(fixing, payment)
        return years * scipy.special.exprel(-reversion * years)

    def swap_loadings(self, index: SwapIndex, fixing: Array, reversion: float) -> SwapLoadings:
        """Shorter fixed legs are padded with empty coupons."""
        legs = list(map(index.fixed_leg, fixing.tolist()))
        longest = max(len(leg.payments) for leg in legs)
        days = np.array([leg.payments[:1] * (longest - len(leg.payments)) + leg.payments for leg in legs])
        accruals = np.array([[0.0] * (longest - len(leg.accruals)) + leg.accruals for leg in legs])
        distinct, where = np.unique(days, return_inverse=True)
        discounts = index.curve().discounts(distinct)[where.reshape(days.shape)]
        return SwapLoadings.of(accruals, discounts, self.loadings(fixing[:, None], days, reversion))
