"""A ``ql.SmileSection`` as a `Smile`."""

import math
from collections.abc import Callable

import QuantLib as ql

from qlext._bridge import wheel
from qlext._errors import PricingError
from qlext._market.dates import DAYS_PER_YEAR, day_of, iso, today
from qlext._market.smile import Smile
from qlext._market.sources import unreadable_vol

_vol, _price = (wheel.method(ql.SmileSection, name) for name in ("volatility", "optionPrice"))
_NO_LEVEL = 1e30  # QuantLib's null is above this
_COUNTER_SHARE, _COUNTER_DAYS = 0.02, 3.0  # how far day counters differ: Actual/360 by 1.4%, and 30/360 by days
_SETTLEMENT = 4.0  # days by which a section that has only a time may start late


def section_kind(section: ql.SmileSection) -> tuple[bool, float]:
    """Whether a section's vols are normal, and their shift if not."""
    if isinstance(section, ql.NoArbSabrSmileSection):  # its vols are lognormal, whichever type it was given
        return False, section.shift()
    normal = section.volatilityType() == ql.Normal
    return normal, 0.0 if normal else section.shift()


def _forward(section: ql.SmileSection) -> float | None:
    """The section's own forward, if it has one. It comes from parity, since Kahale's ``atmLevel()`` adds the shift."""
    level = section.atmLevel()
    if level is None or not abs(level) < _NO_LEVEL:
        return None
    try:
        return level + _price(wheel.unwrap(section), level, 1) - _price(wheel.unwrap(section), level, -1)
    except RuntimeError:
        return None


def _require_expiry(name: str, section: ql.SmileSection, day: int) -> None:
    time, expected = section.exerciseTime(), (day - today()) / DAYS_PER_YEAR
    if own_day := day_of(section.exerciseDate()):
        matches, found = own_day == day, f"on {iso(own_day)}"
    else:  # allow for the day counter behind a section that has only a time
        slack = _COUNTER_SHARE * expected + _COUNTER_DAYS / DAYS_PER_YEAR
        matches, found = -slack - _SETTLEMENT / DAYS_PER_YEAR <= time - expected <= slack, f"in {time:.6g} years"
    if not matches:
        raise PricingError(
            f"{name} is a smile that expires {found}; it must be one for {iso(day)}, {expected:.6g} years away"
        )


def _true_to_prices(section: ql.SmileSection, level: float, shift: float) -> Callable[[float, float], float]:
    """Some sections' ``volatility()`` is a poor inversion of their prices, or 0 where that failed. The prices rule."""
    unwrapped, root_time, forward = wheel.unwrap(section), math.sqrt(section.exerciseTime()), level + shift

    def corrected(strike: float, vol: float) -> float:
        side, shifted = 1 if strike >= level else -1, strike + shift
        price = _price(unwrapped, strike, side)
        guess = vol * root_time if 0.0 < vol < math.inf else 0.0
        if abs(price - ql.blackFormula(side, shifted, forward, guess)) <= 1e-14 * forward or price <= 1e-13 * forward:
            return vol
        std_dev = ql.blackFormulaImpliedStdDev(side, shifted, forward, price, 1.0, 0.0, guess or 0.3, 1e-15, 200)
        return std_dev / root_time

    return corrected


def section_smile(name: str, section: ql.SmileSection, day: int) -> Smile:
    """The section for an expiry on ``day``. One for another expiry is refused."""
    if day <= today():
        return Smile(lambda strike: 0.0, 0.0)
    _require_expiry(name, section, day)
    unwrapped, time, level = wheel.unwrap(section), section.exerciseTime(), _forward(section)
    normal, shift = section_kind(section)
    corrected = None
    if level is not None and not normal and level + shift > 0.0 and time > 0.0:  # only these have prices of their own
        corrected = _true_to_prices(section, level, shift)

    def vol(strike: float) -> float:
        try:
            found = _vol(unwrapped, strike)
            if corrected is not None and found >= 0.0 and strike + shift > 0.0:
                found = corrected(strike, found)
        except RuntimeError as error:
            raise unreadable_vol(day, strike, error) from None
        if not 0.0 <= found < math.inf:
            raise unreadable_vol(day, strike, found)
        return found

    return Smile(vol, time, normal, shift, section.minStrike(), section.maxStrike())
