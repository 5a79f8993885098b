"""Tells the user, once, that an engine reads one vol at the forward from a surface that has a smile."""

import contextlib
import dataclasses
import math

from qlext._errors import OutOfRangeError, PricingError, SmileWarning, warn
from qlext._market import strips
from qlext._market.asset import Asset
from qlext._market.dates import iso, today
from qlext._market.sources import VolStructure

_DEVIATIONS = (-1.0, 1.0, -2.0, 2.0)  # where the vol is compared with the forward's
_REAL_SMILE = 1e-3  # of the vol: 0.03 points on 30%, which is well above rounding and well below any quoted skew


def _vol_within_strikes(surface: VolStructure, day: int, strike: float) -> float:
    try:
        return surface.vol(day, strike)
    except OutOfRangeError:
        return surface.vol(day, min(max(strike, surface.handle.minStrike()), surface.handle.maxStrike()))


def _smile_of(asset: Asset, day: int, normal: bool) -> str:
    """Two vols that show a smile on that day, in words, or nothing if there is none."""
    surface, forward = asset.surface, strips.forward(asset, day)
    vol = surface.vol(day, forward)
    std_dev = vol * math.sqrt(surface.time(day))
    for deviations in _DEVIATIONS:
        with contextlib.suppress(PricingError, OverflowError):  # the price needs no vol there
            strike = forward + deviations * std_dev if normal else forward * math.exp(deviations * std_dev)
            other = _vol_within_strikes(surface, day, strike)
            if abs(other - vol) > _REAL_SMILE * vol:
                side = "below" if deviations < 0.0 else "above"
                return f"on {iso(day)} its vol is {vol:.4g} at the forward and {other:.4g} {side} it"
    return ""


@dataclasses.dataclass(eq=False)
class SmileNotice:
    """An engine's one warning. It outlives the pricers, which are replaced whenever an argument is assigned."""

    engine: str
    advice: str
    is_issued: bool = False


class SmileWatch:
    """Looks at each of a pricer's surfaces once for each day. Without a ``notice`` it does nothing."""

    def __init__(self, notice: SmileNotice | None, normal: bool = False) -> None:
        self._notice, self._normal = notice, normal
        self._seen: set[tuple[Asset, int]] = set()
        self._finding = ""

    @property
    def key(self) -> int:
        return id(self)

    @property
    def is_due(self) -> bool:
        """Whether it has found a smile, and not yet said so."""
        return bool(self._finding) and self._notice is not None and not self._notice.is_issued

    def look(self, asset: Asset, day: int, *, again: bool = False) -> None:
        """It never raises: a market that can't be read is for the pricer to report."""
        if self._notice is None or self._notice.is_issued or self._finding:
            return
        if again or (asset, day) not in self._seen:
            with contextlib.suppress(PricingError):
                if day > today() and (smile := _smile_of(asset, day, self._normal)):
                    self._finding = f"the smile of {asset.name}: {smile}"
                self._seen.add((asset, day))

    def report(self, for_stack: bool = False) -> None:
        """Where warnings are errors, one ``for_stack`` is left for a single trade to raise, so that it is named."""
        if self._notice is not None and self.is_due:
            notice = self._notice
            notice.is_issued = True  # first, so that where warnings are errors the next call gives the price
            message = f"{notice.engine} reads one vol at the forward, and so ignores {self._finding}. {notice.advice}"
            try:
                warn(message, SmileWarning)
            except SmileWarning:
                if not for_stack:
                    raise
                notice.is_issued = False
                raise PricingError(message) from None
