"""An asset's whole distribution at an expiry, from its process's surface."""

import math

import numpy as np

from qlext._bridge.observe import Kept, ProcessParts
from qlext._errors import PricingError
from qlext._market.asset import Asset
from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._copula.marginal import Marginal
from qlext.formulas._copula.sampling import Reader, SampledSmile, sample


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

    def _spot_check(self, day: int, forward: float) -> object:
        """A few readings, which differ if the market has changed in silence."""
        return forward, self.asset.surface.spot_check(day, forward)

    def at(self, day: int, forward: float) -> Marginal:
        return self.kept.get(day, self._spot_check(day, forward), lambda: Marginal(self.smile(day, forward), forward))

    def at_other_time(self, day: int, years: float) -> Marginal:
        """The distribution with the same forward, were the expiry a little later."""
        surface, forward = self.asset.surface, self.asset.forward(day)

        def std_dev(strikes: list[float]) -> Array:
            def variance(near: int) -> Numbers:
                time = surface.time(near)
                return time and surface.vols(near, strikes) ** 2 * time

            return np.sqrt(np.maximum(variance(day) + years * surface.per_year(variance, day), 0.0))

        return self.kept.get(
            (day, years), self._spot_check(day, forward), lambda: Marginal(self._sample(day, forward, std_dev), forward)
        )
