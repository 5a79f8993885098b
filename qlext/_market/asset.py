"""One asset's process as plain numbers, read once per expiry and market state."""

import math
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import QuantLib as ql

from qlext._bridge.observe import Node, Pending, address
from qlext._errors import PricingError, wrong_type
from qlext._market.smile import strike_derivatives
from qlext._market.sources import Curve, Quote, Surface, iso, per_year
from qlext.formulas._kernels.entries import MAX_STD_DEV


class Carry(NamedTuple):
    """How a forward depends on the spot, the curves and the expiry."""

    forward: Any
    growth: Any  # forward over spot
    drift: Any  # d ln(forward) / d expiry, per calendar year
    rate_time: Any
    dividend_time: Any


class VolRisk(NamedTuple):
    """Derivatives of the standard deviation that is read at the forward."""

    per_vol: Any
    per_year: Any
    per_forward: Any
    per_forward2: Any


class Asset(Node):
    _shared: ClassVar["weakref.WeakValueDictionary[tuple[int, ...], Asset]"] = weakref.WeakValueDictionary()

    def __init__(self, quote: Quote, dividends: Curve, rates: Curve, surface: Surface) -> None:
        super().__init__([quote, dividends, rates, surface])
        self.quote, self.dividends, self.rates, self.surface = quote, dividends, rates, surface
        self._memo: dict[Any, Any] = {}

    @classmethod
    def of(cls, name: str, process: Any) -> "Asset":
        """The reader that every process on the same four handles shares."""
        if not isinstance(process, ql.GeneralizedBlackScholesProcess):
            raise wrong_type(
                name, process, "a ql.GeneralizedBlackScholesProcess, such as a ql.BlackScholesMertonProcess"
            )
        parts = (
            Quote.of(process.stateVariable()),
            Curve.of(process.dividendYield()),
            Curve.of(process.riskFreeRate()),
            Surface.of(process.blackVolatility()),
        )
        key = tuple(map(id, parts))
        asset = cls._shared.get(key)
        if asset is None:
            asset = cls._shared[key] = cls(*parts)
        return asset

    def forget(self, pending: Pending) -> None:
        self._memo.clear()

    def remember(self, key: Any, work_out: Callable[[], Any]) -> Any:
        """``work_out()``, kept until anything in the process changes."""
        found = self._memo.get(key)
        if found is None:
            found = self._memo[key] = work_out()
            self.arm()
        return found

    def spot(self) -> float:
        spot = self.quote.value("the spot")
        if not 0.0 < spot < math.inf:
            raise PricingError(f"the spot is {spot!r}; it must be positive and finite")
        return spot

    def forward(self, day: int) -> float:
        return self.spot() * self.dividends.discount(day) / self.rates.discount(day)

    def is_future(self) -> bool:
        """Whether the dividend curve is the risk-free curve itself, as in a ``ql.BlackProcess``."""
        return address(self.rates.handle.currentLink()) == address(self.dividends.handle.currentLink())

    def lognormal(self, day: int) -> tuple[float, float]:
        """The forward, and the standard deviation at that strike."""
        found = self._memo.get(day)
        if found is None:
            forward = self.forward(day)
            std_dev = self.surface.std_dev(day, forward)
            if std_dev > MAX_STD_DEV:
                raise PricingError(
                    f"the volatility for {iso(day)} gives a standard deviation of {std_dev:g}; it must be at "
                    f"most {MAX_STD_DEV:g} (vols are decimals, so 20% is 0.2)"
                )
            found = self._memo[day] = forward, std_dev
            if not self.armed:
                self.arm()
        return found

    def carry(self, day: int) -> Carry:
        found = self._memo.get(-day)
        if found is None:
            rate, rate_time = self.rates.rate_and_time(day)
            dividend, dividend_time = self.dividends.rate_and_time(day)
            growth = self.dividends.discount(day) / self.rates.discount(day)
            found = self._memo[-day] = Carry(self.spot() * growth, growth, rate - dividend, rate_time, dividend_time)
            if not self.armed:
                self.arm()
        return found

    def vol_risk(self, day: int) -> VolRisk:
        forward, std_dev = self.lognormal(day)
        # Without a smile, a new forward finds the very same deviation, and the rest needn't be read again.
        flat = self.surface.memo.get((day, "flat"))
        if flat is not None and flat[0] == std_dev:
            return flat[1]
        return self.remember((day, "vol"), lambda: self._read_vol_risk(day, forward, std_dev))

    def _read_vol_risk(self, day: int, forward: float, std_dev: float) -> VolRisk:
        surface = self.surface

        def ageing(strike: float) -> float:
            variance_rate = per_year(lambda near: surface.std_dev(near, strike) ** 2, day)
            return 0.5 * variance_rate / std_dev if std_dev > 0.0 else 0.0

        slope, curvature = strike_derivatives(lambda strike: surface.std_dev(day, strike), forward, 1e-4 * forward)
        risk = VolRisk(math.sqrt(surface.time(day)), ageing(forward), slope, curvature)
        try:
            if slope == curvature == 0.0 and ageing(1.001 * forward) == risk.per_year:
                surface.memo[day, "flat"] = std_dev, risk
        except PricingError:
            pass  # at the surface's last strike
        return risk
