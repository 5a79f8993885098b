"""The market as it would be read after each of several shocks, without moving anything."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import QuantLib as ql

from qlext._bridge.observe import address
from qlext._errors import PricingError, wrong_type
from qlext._market.asset import Asset
from qlext._market.sources import Correlation, Curve, iso
from qlext.formulas import _arrays
from qlext.formulas._arrays import Array
from qlext.formulas._kernels.entries import MAX_STD_DEV

# For each kind of shock: the part of a process that it moves, and that part's class and handle class.
_TARGETS: dict[str, tuple[str | None, Any, Any]] = {
    "spot": ("stateVariable", ql.Quote, ql.QuoteHandle),
    "vol": ("blackVolatility", ql.BlackVolTermStructure, ql.BlackVolTermStructureHandle),
    "rate": ("riskFreeRate", ql.YieldTermStructure, ql.YieldTermStructureHandle),
    "correlation": (None, ql.Quote, ql.QuoteHandle),
}
_EVERYTHING = 0
_KEPT = 1 << 21  # numbers kept for reuse


def _target(kind: str, key: Any) -> int:
    part, bare, handle = _TARGETS[kind]
    if part and isinstance(key, ql.GeneralizedBlackScholesProcess):
        key = getattr(key, part)()
    if not isinstance(key, bare | handle):
        raise wrong_type(
            f"a key of {kind}", key, f"{'a process, ' if part else ''}a ql.{bare.__name__} or a handle to one"
        )
    return address((key if isinstance(key, handle) else handle(key)).currentLink())


class Shocks:
    def __init__(self, **shocks: Any) -> None:
        self._by_kind: dict[str, dict[int, Array]] = {kind: {} for kind in _TARGETS}
        self._used: set[tuple[str, int]] = set()
        self._memo: dict[Any, Any] = {}
        lengths = {}
        for kind, given in shocks.items():
            keyed = isinstance(given, Mapping)
            for number, (key, values) in enumerate(
                given.items() if keyed else [] if given is None else [(None, given)]
            ):
                name = f"{kind}[key {number}]" if keyed else kind
                array = _arrays.reals(name, values).astype(float)
                if array.ndim > 1 or not array.size:
                    raise ValueError(f"{name} has shape {array.shape}; it must be a number, or one number per scenario")
                if kind == "spot":
                    _arrays.require(name, array, lambda x: x > -1.0, "above -1: it is a relative change in the spot")
                target = _target(kind, key) if keyed else _EVERYTHING
                if target in self._by_kind[kind]:
                    raise ValueError(f"{name} names an object that an earlier key names too; give it once")
                self._by_kind[kind][target] = array
                lengths.update({name: len(array)} if array.ndim else {})
        if not any(self._by_kind.values()):
            raise ValueError("no shocks are given; pass at least one of spot, vol, rate and correlation")
        if len(set(lengths.values())) > 1:
            shown = ", ".join(f"{name} {length}" for name, length in lengths.items())
            raise ValueError(f"the shocks' lengths are {shown}; they must be equal, with one entry per scenario")
        self.is_keyed = any(isinstance(given, Mapping) for given in shocks.values())
        self.count = next(iter(lengths.values()), 1)

    def has(self, kind: str) -> bool:
        """Whether any shock of this kind is not zero."""
        return any(array.any() for array in self._by_kind[kind].values())

    def of(self, kind: str, handle: Any, *, in_role: bool = True) -> Array:
        """The shocks to the object behind ``handle``. Those for everything reach it only ``in_role``."""
        given = self._by_kind[kind]
        target = _EVERYTHING if in_role else -1
        if given and _EVERYTHING not in given:
            target = address(handle.currentLink()) if handle else -1
            self._used.add((kind, target))
        return np.broadcast_to(given.get(target, 0.0), (self.count,))

    def touch(self, asset: Asset) -> None:
        """Note that the book depends on this asset, whether or not anything on it is still alive."""
        for kind, source in (
            ("spot", asset.quote),
            ("vol", asset.surface),
            ("rate", asset.rates),
            ("rate", asset.dividends),
        ):
            self.of(kind, source.handle)

    def require_all_used(self) -> None:
        for kind, given in self._by_kind.items():
            for number, target in enumerate(given):
                if target != _EVERYTHING and (kind, target) not in self._used:
                    raise ValueError(
                        f"{kind}[key {number}] is not used by any trade in the book; key it by one that is"
                    )

    def _remember(self, key: Any, work_out: Callable[[], Any]) -> Any:
        if key not in self._memo:
            if len(self._memo) * self.count > _KEPT:
                self._memo.clear()
            self._memo[key] = work_out()
        return self._memo[key]

    def discount(self, curve: Curve, day: int, *, in_role: bool = True) -> Array:
        return self._remember(
            (curve, day, in_role),
            lambda: curve.discount(day) * np.exp(-self.of("rate", curve.handle, in_role=in_role) * curve.time(day)),
        )

    def forward(self, asset: Asset, day: int) -> Array:
        def work_out() -> Array:
            asset.forward(day)  # reports a bad curve before its link is followed
            spot = asset.spot() * (1.0 + self.of("spot", asset.quote.handle))
            return (
                spot * self.discount(asset.dividends, day, in_role=asset.is_future()) / self.discount(asset.rates, day)
            )

        return self._remember((asset, day), work_out)

    def std_dev(self, vol: Any, handle: Any, time: float, day: int) -> Array:
        """The standard deviation in each scenario, where the unshocked vol is ``vol``."""
        shocked = vol + self.of("vol", handle)
        std_dev = shocked * math.sqrt(time)
        if (bad := ((std_dev < 0.0) | (std_dev > MAX_STD_DEV))).any():
            scenario = int(bad.argmax())
            raise PricingError(
                f"in scenario {scenario} the volatility for {iso(day)} is {shocked[scenario]:.6g}; it must be a "
                "decimal of at least 0, so reduce the vol shock"
            )
        return std_dev

    def lognormal(self, asset: Asset, day: int) -> Array:
        """The forwards, and the standard deviations at those strikes."""

        def work_out() -> Array:
            forward, surface = self.forward(asset, day), asset.surface
            strikes, where = np.unique(forward, return_inverse=True)
            time = surface.time(day)
            vols = surface.vols(day, strikes.tolist()) if time > 0.0 else np.zeros(len(strikes))
            return np.array([forward, self.std_dev(vols[where], surface.handle, time, day)])

        return self._remember((asset, day, "lognormal"), work_out)

    def correlation(self, correlation: Correlation) -> Array:
        shocked = correlation.value() + self.of("correlation", correlation.quote and correlation.quote.handle)
        if (bad := abs(shocked) > 1.0 + 1e-15).any():
            scenario = int(bad.argmax())
            raise PricingError(
                f"in scenario {scenario} the correlation is {shocked[scenario]:.6g}; it must be between -1 and 1, "
                "so reduce the correlation shock"
            )
        return shocked.clip(-1.0, 1.0)
