"""An asset's whole distribution at an expiry, from its process's surface."""

import math
from typing import Any

import numpy as np

from qlext._market.asset import Asset
from qlext._market.sources import per_year
from qlext.formulas._arrays import Array
from qlext.formulas._copula.marginal import Marginal
from qlext.formulas._copula.sampling import Reader, SampledSmile, sample

_ANCHOR_STEP = 0.01  # in log-forward


def _sample(asset: Asset, day: int, forward: float, std_dev: Reader, spare: float) -> SampledSmile:
    surface = asset.surface
    if surface.time(day) == 0.0:
        return sample(lambda strikes: np.zeros(len(strikes)), forward, 0.0, math.inf)
    return sample(std_dev, forward, surface.handle.minStrike(), surface.handle.maxStrike(), spare)


def sampled_smile(asset: Asset, day: int, forward: float, *, spare: float = 0.0, change: float = 0.0) -> SampledSmile:
    """The smile around ``forward``, with ``change`` added to each standard deviation."""
    vols, root_time = asset.surface.vols, math.sqrt(asset.surface.time(day))
    return _sample(asset, day, forward, lambda strikes: vols(day, strikes) * root_time + change, spare)


def distribution(asset: Asset, day: int) -> Marginal:
    """Built once per expiry and market state, and shared by every option on the asset."""

    def build() -> Marginal:
        forward, memo = asset.forward(day), asset.surface.memo
        # The surface is read around a rounded forward, so a small move in the spot needn't read it again.
        anchor = math.exp(_ANCHOR_STEP * round(math.log(forward) / _ANCHOR_STEP))
        found = memo.get((day, "smile"))
        if found is None or found[0] != anchor:
            found = memo[day, "smile"] = anchor, sampled_smile(asset, day, anchor, spare=0.5 * _ANCHOR_STEP)
        return Marginal(found[1], forward)

    return asset.remember((day, "distribution"), build)


def aged(asset: Asset, day: int, *, years: float) -> Marginal:
    """The distribution with the same forward, were the expiry a little later."""

    def std_dev(strikes: list[float]) -> Array:
        def variance(near: int) -> Any:
            time = asset.surface.time(near)
            return time and asset.surface.vols(near, strikes) ** 2 * time

        return np.sqrt(np.maximum(variance(day) + years * per_year(variance, day), 0.0))

    def build() -> Marginal:
        forward = asset.forward(day)
        return Marginal(_sample(asset, day, forward, std_dev, 0.0), forward)

    return asset.remember((day, "aged", years), build)
