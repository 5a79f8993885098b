"""A swap rate's forwards, smiles and convexity adjustments, each read once for a day, since they are slow."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from qlext._bridge import wheel
from qlext._market.rate_indexes import SwapIndex
from qlext._market.swaptions import Swaptions, SwaptionSmile
from qlext._market.view import Market, by_day
from qlext.formulas._arrays import Array
from qlext.formulas._convexity import SwapLoadings, convexity_adjustment


class SwapRate:
    """One index under one swaption structure, for the length of one price, or of one call to a book."""

    def __init__(self, index: SwapIndex, vols: Swaptions) -> None:
        self._index, self._vols = index, vols
        self._forwards: dict[int, float] = {}
        self._smiles: dict[int, SwaptionSmile] = {}
        self._loadings: dict[float, dict[int, Any]] = {}  # by mean reversion

    @classmethod
    def of(cls, index: SwapIndex, vols: Swaptions, market: Market) -> "SwapRate":
        return market.shared(("swap rate", wheel.address(index.native), vols.key), lambda: cls(index, vols))

    def forwards(self, days: Array) -> Array:
        """Fixed or forecast."""
        return np.array(by_day(self._forwards, days, lambda missing: self._index.rates(missing).tolist()))

    def smiles(self, days: Array) -> list[SwaptionSmile]:
        section = functools.partial(self._vols.section, self._index)
        return by_day(self._smiles, days, lambda missing: map(section, missing.tolist()))

    def convexity_adjustments(self, fixing: Array, payment: Array, reversion: float) -> tuple[Array, Array]:
        """Each fixing's c, and its slope in the forward."""

        def read(days: Array) -> Iterable[Any]:
            return np.column_stack(self._vols.swap_loadings(self._index, days, reversion)).tolist()

        forward = self.forwards(fixing)  # first, since it brings the swaps' dates up to date
        found = by_day(self._loadings.setdefault(reversion, {}), fixing, read)
        swaps = SwapLoadings(*map(np.array, zip(*found, strict=True)))
        return convexity_adjustment(forward, swaps, self._vols.loadings(fixing, payment, reversion))
