"""The market as it would be read after each of several shocks, without moving anything."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import QuantLib as ql

from qlext._arguments import flag, wrong_type
from qlext._bridge.wheel import address
from qlext._errors import PricingError
from qlext._market import strips
from qlext._market.asset import Asset
from qlext._market.correlation import Correlation, CorrelationMatrix, require_possible
from qlext._market.dates import iso
from qlext._market.sources import Curve, Discounting
from qlext._market.view import LognormalReading, SharedMarket
from qlext.formulas import _arrays
from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._columns import require_aligned
from qlext.formulas._kernels.entries import MAX_STD_DEV

# For each kind of shock: the part of a process that it moves, and that part's class and handle class.
_TARGETS: dict[str, tuple[str | None, Any, Any]] = {
    "spot": ("stateVariable", ql.Quote, ql.QuoteHandle),
    "vol": ("blackVolatility", ql.BlackVolTermStructure, ql.BlackVolTermStructureHandle),
    "rate": ("riskFreeRate", ql.YieldTermStructure, ql.YieldTermStructureHandle),
    "correlation": (None, ql.Quote, ql.QuoteHandle),
}
MAX_SCENARIOS = 10_000_000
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


def is_keyed(given: Any) -> bool:
    """Whether it is a dict, or a pandas Series or DataFrame whose labels are QuantLib objects."""
    return isinstance(given, Mapping) or (hasattr(given, "iloc") and any(hasattr(key, "this") for key in given.keys()))  # noqa: SIM118


def _named(kind: str, given: Any) -> list[tuple[str, int, Any]]:
    if not is_keyed(given):
        return [] if given is None else [(kind, _EVERYTHING, given)]
    return [(f"{kind}[key {i}]", _target(kind, key), values) for i, (key, values) in enumerate(given.items())]


def _by_target(kind: str, named: list[tuple[str, int, Any]]) -> dict[int, tuple[str, Array]]:
    """One kind of shock: its name in messages and its values, by the address of what it moves."""
    found: dict[int, tuple[str, Array]] = {}
    for name, target, values in named:
        if (size := len(values) if isinstance(values, range) else np.size(values)) > MAX_SCENARIOS:
            raise ValueError(f"{name} has {size:,} entries; it must have at most {MAX_SCENARIOS:,}")
        array = _arrays.reals(name, values).astype(float)
        if array.ndim > 1 or not array.size:
            raise ValueError(f"{name} has shape {array.shape}; it must be a number, or one number per scenario")
        if kind == "spot":
            _arrays.require(name, array, lambda x: x > -1.0, "above -1: it is a relative change in the spot")
        if target in found:
            raise ValueError(f"{name} names an object that an earlier key names too; give it once")
        found[target] = name, array
    return found


def _shared(read: Callable[..., Any]) -> Callable[..., Any]:
    """Trades share this reading for the length of one call to a book."""

    @functools.wraps(read)
    def shared(self: "ShockedMarket", source: Any, *rest: object) -> Any:
        key = read, source.key, *rest
        if key not in self._readings:
            if len(self._readings) * self.scenarios > _KEPT:
                self._readings.clear()
            self._readings[key] = read(self, source, *rest)
        return self._readings[key]

    return shared


class ShockedMarket(SharedMarket):
    """With ``clip``, vols stop at 0 and correlations at +-1. ``quotes`` only takes part in the checks."""

    def __init__(self, *, clip: bool = False, quotes: Any = None, **shocks: object) -> None:
        super().__init__()
        if not (quotes is None or is_keyed(quotes)):
            raise wrong_type("quotes", quotes, "a dict of shifts by ql.SimpleQuote")
        moved = [
            (f"quotes[key {i}]", quote, shifts)
            for i, (quote, shifts) in enumerate(() if quotes is None else quotes.items())
        ]
        self.quotes = [quote for _, quote, _ in moved]
        named = {kind: _named(kind, shocks.get(kind)) for kind in _TARGETS}
        named["quotes"] = [
            (name, address(quote) if isinstance(quote, ql.Quote) else -1 - i, x)
            for i, (name, quote, x) in enumerate(moved)
        ]
        require_aligned({name: values for found in named.values() for name, _, values in found})
        self._shocks = {kind: _by_target(kind, found) for kind, found in named.items()}
        self._readings: dict[object, Any] = {}
        given = [shock for by_target in self._shocks.values() for shock in by_target.values()]
        if not given:
            raise ValueError("no shocks are given; pass at least one of spot, vol, rate, correlation and quotes")
        lengths = {name: len(array) for name, array in given if array.ndim}
        if len(set(lengths.values())) > 1:
            shown = ", ".join(f"{name} {length}" for name, length in lengths.items())
            raise ValueError(f"the shocks' lengths are {shown}; they must be equal, with one entry per scenario")
        self.scenarios, self._clips, self._first = next(iter(lengths.values()), 1), flag("clip", clip), 0
        self.shape = (self.scenarios,)
        self.quote_shifts = [np.broadcast_to(array, self.shape) for _, array in self._shocks.pop("quotes").values()]
        self.has_shocks = any(self._shocks.values())

    def only(self, scenario: int) -> "ShockedMarket":
        """That scenario's shocks alone, on the market as it is now."""
        one = copy.copy(self)
        one.scenarios, one.shape, one._first = 1, (1,), scenario
        one._readings, one._shared = {}, {}
        one._shocks = {
            kind: {target: (name, array[scenario] if array.ndim else array) for target, (name, array) in found.items()}
            for kind, found in self._shocks.items()
        }
        return one

    def require_keys_among(self, shockable: Iterable[tuple[str, Any]]) -> None:
        """``shockable`` has each (kind, handle) that the book reads."""
        unused = {(kind, target): name for kind, found in self._shocks.items() for target, (name, _) in found.items()}
        unused = {key: name for key, name in unused.items() if key[1] != _EVERYTHING}
        for kind, handle in shockable if unused else ():
            if self._shocks[kind] and handle:
                unused.pop((kind, address(handle.currentLink())), None)
                if not unused:
                    return
        if unused:
            raise ValueError(f"{min(unused.values())} is not used by any trade in the book; key it by one that is")

    def shifts_any(self, kind: str) -> bool:
        return any(array.any() for _, array in self._shocks[kind].values())

    def shift(self, kind: str, handle: Any, *, in_role: bool = True) -> Array:
        """Shocks for everything reach the object only ``in_role``."""
        given = self._shocks[kind]
        target = _EVERYTHING if in_role else -1
        if given and _EVERYTHING not in given:
            target = address(handle.currentLink()) if handle else -1
        return np.broadcast_to(given[target][1] if target in given else 0.0, (self.scenarios,))[:, None]

    @_shared
    def _discount(self, curve: Curve, day: int, in_role: bool) -> Array:
        return curve.discount(day) * np.exp(-self.shift("rate", curve.handle, in_role=in_role) * curve.time(day))

    def discount(self, discounting: Discounting, day: int) -> Array:
        return self._discount(discounting.curve(), day, True)

    @_shared
    def forward(self, asset: Asset, day: int) -> Array:
        asset.forward(day)  # reports a bad spot or curve by name
        spot = asset.quote.value("the spot") * (1.0 + self.shift("spot", asset.quote.handle))
        return spot * self._discount(asset.dividends, day, asset.is_future()) / self._discount(asset.rates, day, True)

    @_shared
    def lognormal(self, asset: Asset, day: int) -> LognormalReading:
        forward, surface = self.forward(asset, day), asset.surface
        strikes, where = np.unique(forward.ravel(), return_inverse=True)
        try:
            time = surface.time(day)
            vols = surface.vols(day, strikes.tolist()) if time > 0.0 else np.zeros(len(strikes))
            return LognormalReading(forward, self.std_dev(vols[where, None], math.sqrt(time), surface.handle, day))
        except PricingError as error:
            raise asset.named(error) from None

    def std_dev(self, vol: Numbers, root_time: Numbers, handle: object, day: Numbers, normal: bool = False) -> Array:
        shocked = vol + self.shift("vol", handle)
        std_dev = (np.maximum(shocked, 0.0) if self._clips else shocked) * root_time
        if (bad := (std_dev < 0.0) | (std_dev > (math.inf if normal else MAX_STD_DEV))).any():
            first = np.unravel_index(bad.argmax(), bad.shape)
            when, found = (np.broadcast_to(x, bad.shape)[first] for x in (day, shocked))
            raise PricingError(
                f"in scenario {self._first + first[0]} the volatility for {iso(int(when))} is {found:.6g}; it must be "
                "a decimal of at least 0, so reduce the vol shock, or pass clip=True"
            )
        return std_dev

    def quoted_correlation(self, correlation: Correlation, day: int) -> Array:
        return super().quoted_correlation(correlation, day) + self._correlation_shift(correlation, day)

    def _correlation_shift(self, correlation: Correlation, day: int) -> Numbers:
        return sum(
            share * self.shift("correlation", quote and quote.handle) for share, quote in correlation.shares(day)
        )

    def correlations(self, matrix: CorrelationMatrix, day: int) -> Array:
        today = matrix.value(day)
        shifts = self.shift("correlation", None)[:, :, None] * np.ones_like(today)
        for (i, j), entry in matrix.moving.items():
            shifts[:, i, j] = self._correlation_shift(entry, day)[:, 0]
        shifts = np.where(shifts != 0.0, shifts, shifts.transpose(0, 2, 1)) * (1.0 - np.eye(len(today)))
        shocked = self.correlation(today, shifts)
        for scenario in np.flatnonzero(shifts.any(axis=(1, 2))).tolist():
            require_possible(shocked[scenario], f"in scenario {self._first + scenario} the ")
        return shocked

    def strip(self, asset: Asset, days: Array, normal: bool) -> tuple[Array, Array]:
        forwards = strips.forwards(asset, days) * (1.0 + self.shift("spot", asset.quote.handle))
        for curve, sign, in_role in ((asset.rates, 1.0, True), (asset.dividends, -1.0, asset.is_future())):
            shift = self.shift("rate", curve.handle, in_role=in_role)
            forwards = forwards * np.exp(sign * shift * curve.times(strips.from_start(curve, days)))
        distinct, where = np.unique(forwards, axis=0, return_inverse=True)
        vols, root_times = strips.vols_and_root_times(asset, days, distinct)
        try:
            return forwards, self.std_dev(vols[where.ravel()], root_times, asset.surface.handle, days, normal)
        except PricingError as error:
            raise asset.named(error) from None

    def correlation(self, quoted: Numbers, constant: Numbers) -> Array:
        shocked = np.add(quoted, constant)
        if not self._clips and (bad := abs(shocked) > 1.0 + 1e-15).any():
            first = np.unravel_index(bad.argmax(), bad.shape)
            raise PricingError(
                f"in scenario {self._first + first[0]} the correlation is {shocked[first]:.6g}; it must be between "
                "-1 and 1, "
                "so reduce the correlation shock, or pass clip=True"
            )
        return shocked.clip(-1.0, 1.0)
