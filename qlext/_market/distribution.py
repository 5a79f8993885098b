"""An asset's whole distribution at an expiry, from its process's surface."""

import math
from collections.abc import Callable

from qlext._market.asset import Asset
from qlext._market.sources import OutOfRangeError, per_year
from qlext.formulas._copula.marginal import Marginal
from qlext.formulas._copula.sampling import SampledSmile, sample


def _sample(asset: Asset, day: int, forward: float, std_dev: Callable[[float], float], spare: float) -> SampledSmile:
    surface = asset.surface
    if surface.time(day) == 0.0:
        return sample(lambda strike: 0.0, forward, 0.0, math.inf)
    low, high = surface.handle.minStrike(), surface.handle.maxStrike()
    std_dev(min(max(forward, low), high))  # a date beyond the surface is reported here, in its own words

    def read(strike: float) -> float | None:
        try:
            return std_dev(strike)
        except OutOfRangeError:  # some surfaces have a narrower range than they declare
            return None

    return sample(read, forward, low, high, spare)


def sampled_smile(asset: Asset, day: int, forward: float, *, spare: float = 0.0, change: float = 0.0) -> SampledSmile:
    """The smile around ``forward``, with ``change`` added to each standard deviation."""
    vol, root_time = asset.surface.vol, math.sqrt(asset.surface.time(day))
    return _sample(asset, day, forward, lambda strike: vol(day, strike) * root_time + change, spare)


def distribution(asset: Asset, day: int) -> Marginal:
    """Built once per expiry and market state, and shared by every option on the asset."""

    def build() -> Marginal:
        forward = asset.forward(day)
        return Marginal(sampled_smile(asset, day, forward), forward)

    return asset.remember((day, "distribution"), build)


def aged(asset: Asset, day: int, *, years: float) -> Marginal:
    """The distribution with the same forward, were the expiry a little later."""

    def std_dev(strike: float) -> float:
        def variance(near: int) -> float:
            return asset.surface.std_dev(near, strike) ** 2

        return math.sqrt(max(variance(day) + years * per_year(variance, day), 0.0))

    def build() -> Marginal:
        forward = asset.forward(day)
        return Marginal(_sample(asset, day, forward, std_dev, 0.0), forward)

    return asset.remember((day, "aged", years), build)
