"""An asset's whole distribution at an expiry, from its process's surface."""

import math
from collections.abc import Mapping

import numpy as np

from qlext._bridge.observe import Kept, ProcessParts
from qlext._errors import PricingError, report_arbitrage
from qlext._market.asset import Asset
from qlext._market.view import Market
from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._copula.marginal import Marginal
from qlext.formulas._copula.sampling import Reader, SampledSmile, sample

_MATERIAL = 1e-4  # a repair matters if it moves a vanilla by this much of the forward


def check_repairs(policy: str, legs: Mapping[str, Marginal]) -> None:
    """Apply an ``on_arbitrage`` policy. Each key says whose smile it is, and for when."""
    findings = [
        f"{name} holds arbitrage, and its repair moves the undiscounted vanilla at "
        f"strike {leg.mispricing[1]:.6g} by {leg.mispricing[0]:.3g}"
        for name, leg in legs.items()
        if policy != "clip" and leg.was_repaired and leg.mispricing[0] > _MATERIAL * leg.forward
    ]
    if findings:
        report_arbitrage(policy, "; ".join(findings), "accept the repair")


class Marginals:
    """Builds an asset's distributions, and keeps each until the process notifies."""

    def __init__(self, asset: Asset) -> None:
        self.asset = asset
        self.kept = Kept(ProcessParts.of(asset.process))

    def _sample(self, day: int, forward: float, std_dev: Reader, spare: float = 0.0) -> SampledSmile:
        surface = self.asset.surface
        try:
            if surface.time(day) == 0.0:
                return sample(lambda strikes: np.zeros(len(strikes)), forward, 0.0, math.inf)
            return sample(std_dev, forward, surface.handle.minStrike(), surface.handle.maxStrike(), spare)
        except PricingError as error:
            raise self.asset.named(error) from None

    def smile(self, day: int, forward: float, *, spare: float = 0.0, change: float = 0.0) -> SampledSmile:
        """The smile around ``forward``, with ``change`` added to each standard deviation."""
        surface = self.asset.surface
        root_time = math.sqrt(surface.time(day))
        return self._sample(day, forward, lambda strikes: surface.vols(day, strikes) * root_time + change, spare)

    def shocked(self, market: Market, day: int, forwards: Array) -> tuple[SampledSmile, Array]:
        """A smile that spans all the shocked ``forwards``, and what each scenario adds to its standard deviations."""
        surface = self.asset.surface
        root_time = math.sqrt(surface.time(day))
        change = market.shift("vol", surface.handle) * root_time
        low, high, most = float(forwards.min()), float(forwards.max()), max(float(change.max()), 0.0)
        smile = self.smile(day, math.sqrt(low * high), spare=0.5 * math.log(high / low), change=most)
        if root_time > 0.0:  # reports a shock that would make a vol negative
            market.std_dev(max(smile.std_dev.min() - most, 0.0) / root_time, root_time, surface.handle, day)
        return smile, change - most

    def _spot_check(self, day: int, forward: float) -> object:
        """A few readings, which differ if the market has changed in silence."""
        return forward, self.asset.surface.spot_check(day, forward)

    def at(self, day: int, forward: float) -> Marginal:
        return self.kept.get(day, self._spot_check(day, forward), lambda: Marginal(self.smile(day, forward), forward))

    def _variance(self, day: int, strikes: list[float]) -> Numbers:
        time = self.asset.surface.time(day)
        return time and self.asset.surface.vols(day, strikes) ** 2 * time

    def variance_per_year(self, day: int, strikes: list[float]) -> Numbers:
        return self.asset.surface.per_year(lambda near: self._variance(near, strikes), day)

    def at_other_time(self, day: int, forward: float, years: float) -> Marginal:
        """The distribution with the same forward, were the expiry a little later."""

        def std_dev(strikes: list[float]) -> Array:
            later = self._variance(day, strikes) + years * self.variance_per_year(day, strikes)
            return np.sqrt(np.maximum(later, 0.0))

        return self.kept.get(
            (day, years), self._spot_check(day, forward), lambda: Marginal(self._sample(day, forward, std_dev), forward)
        )
