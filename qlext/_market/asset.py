"""One asset's process as plain numbers."""

import functools
import math
from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._errors import PricingError
from qlext._market.dates import iso, unwrapped_date
from qlext._market.smile import RELATIVE_STEP, strike_derivatives
from qlext._market.sources import Curve, Quote, VolStructure, curve_discount, quote_value, surface_time, surface_vol
from qlext.formulas._arrays import Numbers
from qlext.formulas._kernels.entries import MAX_STD_DEV

Process: TypeAlias = ql.GeneralizedBlackScholesProcess
RateAndTime: TypeAlias = tuple[float, float]

_PARTS = [wheel.method(Process, name) for name in ("stateVariable", "dividendYield", "riskFreeRate", "blackVolatility")]


class Carry(NamedTuple):
    """How a forward depends on the spot, the curves and the passing of time."""

    growth: Numbers  # forward over spot
    drift: Numbers  # d ln(forward) / d time to expiry, per calendar year
    rate_time: Numbers
    dividend_time: Numbers


class LognormalRisk(NamedTuple):
    """A forward and the standard deviation read there, their `Carry`, and that deviation's derivatives."""

    forward: Numbers
    std_dev: Numbers
    growth: Numbers
    drift: Numbers
    rate_time: Numbers
    dividend_time: Numbers
    per_vol: Numbers = 0.0  # of a parallel shift in the surface
    per_year: Numbers = 0.0  # of time to expiry
    per_forward: Numbers = 0.0  # along the smile
    per_forward2: Numbers = 0.0  # the second derivative along the smile


class Asset:
    """``name`` is the argument that gave the process, and starts each error's message.

    A ``signed`` asset's price may be 0 or negative.
    """

    def __init__(self, name: str, process: Process, *, signed: bool = False) -> None:
        if not isinstance(process, ql.GeneralizedBlackScholesProcess):
            raise wrong_type(
                name, process, "a ql.GeneralizedBlackScholesProcess, such as a ql.BlackScholesMertonProcess"
            )
        self.name, self.process, self._lowest = name, process, -math.inf if signed else 0.0
        quote, dividends, rates, surface = (part(wheel.unwrap(process)) for part in _PARTS)
        self.quote, self.surface = Quote(quote), VolStructure(surface)
        self.dividends, self.rates = Curve(dividends), Curve(rates)
        self._unwrapped = tuple(map(wheel.unwrap, (quote, dividends, rates, surface)))

    @functools.cached_property
    def key(self) -> Hashable:
        return wheel.address(self.process), self._lowest

    def named(self, error: PricingError) -> PricingError:
        return error if str(error).startswith(self.name) else PricingError(f"{self.name}: {error}")

    def shockable(self) -> list[tuple[str, object]]:
        parts = ("spot", self.quote), ("vol", self.surface), ("rate", self.rates), ("rate", self.dividends)
        return [(kind, part.handle) for kind, part in parts]

    def is_future(self) -> bool:
        """Whether the dividend curve is the risk-free curve itself, as in a ``ql.BlackProcess``."""
        return wheel.address(self.rates.handle.currentLink()) == wheel.address(self.dividends.handle.currentLink())

    def spot(self) -> float:
        spot = self.quote.value(f"{self.name}: the spot")
        if not self._lowest < spot < math.inf:
            wanted = "finite" if self._lowest else "positive and finite"
            raise PricingError(f"{self.name}: the spot is {spot!r}; it must be {wanted}")
        return spot

    def forward(self, day: int) -> float:
        try:
            return self.spot() * self.dividends.discount(day) / self.rates.discount(day)
        except PricingError as error:
            raise self.named(error) from None

    def std_dev(self, day: int, strike: float) -> float:
        try:
            std_dev = self.surface.std_dev(day, strike)
        except PricingError as error:
            raise self.named(error) from None
        if std_dev > MAX_STD_DEV:
            raise PricingError(
                f"{self.name}: the volatility for {iso(day)} gives a standard deviation of {std_dev:g}; it must be at "
                f"most {MAX_STD_DEV:g} (vols are decimals, so 20% is 0.2)"
            )
        return std_dev

    def lognormal(self, day: int) -> tuple[float, float]:
        """`forward`, and `std_dev` there."""
        return self.reading(day)[:2]

    def reading(self, day: int, known_discount: float = 0.0) -> tuple[float, float, float]:
        """`lognormal`, and the discount factor, which another asset on the same curve may have read already.

        The checked readers only say what is wrong, which halves the time.
        """
        date = unwrapped_date(day)
        quote, dividends, rates, surface = self._unwrapped
        try:
            spot = quote_value(quote)
            discount = known_discount or curve_discount(rates, date)
            forward = spot * curve_discount(dividends, date) / discount
            std_dev = surface_vol(surface, date, forward) * math.sqrt(surface_time(surface, date))
            if spot > 0.0 and discount > 0.0 and 0.0 < forward < math.inf and 0.0 < std_dev <= MAX_STD_DEV:
                return forward, std_dev, discount
        except (RuntimeError, ValueError, ZeroDivisionError):
            pass
        forward = self.forward(day)
        return forward, self.std_dev(day, forward), self.rates.discount(day)

    def _carry(self, day: int, known_rate: RateAndTime | None = None) -> tuple[float, float, float, float]:
        rate, rate_time = known_rate or self.rates.rate_and_time(day)
        dividend, dividend_time = self.dividends.rate_and_time(day)
        return self.dividends.discount(day) / self.rates.discount(day), rate - dividend, rate_time, dividend_time

    def carry(self, day: int) -> Carry:
        return Carry(*self._carry(day))

    def lognormal_risk(self, day: int) -> LognormalRisk:
        return self.risk_at(day, *self.lognormal(day))

    def risk_at(self, day: int, forward: float, std_dev: float, known_rate: RateAndTime | None = None) -> LognormalRisk:
        """``known_rate`` is the risk-free curve's `Curve.rate_and_time`, if that has been read already."""
        carry = self._carry(day, known_rate)
        variance_per_year, time = self.surface.variance_rate_and_time(day, forward)
        if time == 0.0:
            return LognormalRisk(forward, std_dev, *carry)
        root_time = math.sqrt(time)
        std_dev_per_year = 0.5 * variance_per_year / std_dev if std_dev else 0.0
        _, slope, curvature = strike_derivatives(self.surface.by_strike(day), forward, RELATIVE_STEP * forward)
        return LognormalRisk(
            forward, std_dev, *carry, root_time, std_dev_per_year, slope * root_time, curvature * root_time
        )
