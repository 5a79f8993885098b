"""One asset's process as plain numbers."""

import functools
import math
from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._errors import PricingError
from qlext._market.dates import iso, per_year
from qlext._market.smile import strike_derivatives
from qlext._market.sources import Curve, Quote, VolStructure
from qlext.formulas._arrays import Numbers
from qlext.formulas._kernels.entries import MAX_STD_DEV

Process: TypeAlias = ql.GeneralizedBlackScholesProcess

_PARTS = [wheel.method(Process, name) for name in ("stateVariable", "dividendYield", "riskFreeRate", "blackVolatility")]


class Carry(NamedTuple):
    """How a forward depends on the spot, the curves and the passing of time."""

    growth: Numbers  # forward over spot
    drift: Numbers  # d ln(forward) / d time to expiry, per calendar year
    rate_time: Numbers
    dividend_time: Numbers


class VolRisk(NamedTuple):
    """Derivatives of the standard deviation that is read at the forward."""

    per_vol: Numbers
    per_year: Numbers
    per_forward: Numbers
    per_forward2: Numbers


class Asset:
    """``name`` is the argument that gave the process, and starts each error's message."""

    def __init__(self, name: str, process: Process) -> None:
        if not isinstance(process, ql.GeneralizedBlackScholesProcess):
            raise wrong_type(
                name, process, "a ql.GeneralizedBlackScholesProcess, such as a ql.BlackScholesMertonProcess"
            )
        self.name, self.process = name, process
        quote, dividends, rates, surface = (part(wheel.unwrap(process)) for part in _PARTS)
        self.quote, self.surface = Quote(quote), VolStructure(surface)
        self.dividends, self.rates = Curve(dividends), Curve(rates)

    @functools.cached_property
    def key(self) -> Hashable:
        return wheel.address(self.process)

    def named(self, error: PricingError) -> PricingError:
        return error if str(error).startswith(self.name) else PricingError(f"{self.name}: {error}")

    def shockable(self) -> list[tuple[str, object]]:
        parts = ("spot", self.quote), ("vol", self.surface), ("rate", self.rates), ("rate", self.dividends)
        return [(kind, part.handle) for kind, part in parts]

    def is_future(self) -> bool:
        """Whether the dividend curve is the risk-free curve itself, as in a ``ql.BlackProcess``."""
        return wheel.address(self.rates.handle.currentLink()) == wheel.address(self.dividends.handle.currentLink())

    def forward(self, day: int) -> float:
        try:
            spot = self.quote.value("the spot")
            if not 0.0 < spot < math.inf:
                raise PricingError(f"the spot is {spot!r}; it must be positive and finite")
            return spot * self.dividends.discount(day) / self.rates.discount(day)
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

    def carry(self, day: int) -> Carry:
        rates, dividends = self.rates, self.dividends
        growth = dividends.discount(day) / rates.discount(day)
        return Carry(growth, rates.rate(day) - dividends.rate(day), rates.time(day), dividends.time(day))

    def vol_risk(self, day: int) -> VolRisk:
        surface, forward = self.surface, self.forward(day)
        root_time = math.sqrt(surface.time(day))
        if root_time == 0.0:
            return VolRisk(0.0, 0.0, 0.0, 0.0)
        vol, slope, curvature = strike_derivatives(functools.partial(surface.vol, day), forward, 1e-4 * forward)
        ageing = (
            per_year(lambda near: surface.std_dev(near, forward) ** 2, day) / (2.0 * vol * root_time) if vol else 0.0
        )
        return VolRisk(root_time, ageing, slope * root_time, curvature * root_time)
