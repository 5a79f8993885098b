"""The market as an engine reads it. This is the live one, and `shocks` has the shocked one."""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlext._errors import PricingError
from qlext._market import strips
from qlext._market.asset import Asset, LognormalRisk
from qlext._market.columns import BY_STRIP, Reading
from qlext._market.correlation import Correlation, CorrelationMatrix
from qlext._market.dates import today
from qlext._market.sources import Discounting
from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._kernels.entries import MAX_STD_DEV


class LognormalReading(NamedTuple):
    forward: Numbers
    std_dev: Numbers  # read at the forward


class Market:
    """Gives a number for each reading. A shocked market gives a column, with a row for each scenario."""

    shape: tuple[int, ...] = ()  # of the scenarios

    def shared(self, key: Hashable, read: Callable[[], Reading]) -> Reading:
        """A reading that no shock changes, and that other trades may want. Nobody may change it."""
        return read()

    def shifts_any(self, kind: str) -> bool:
        return False

    def shift(self, kind: str, handle: object) -> Numbers:
        """The shock of this kind to the object behind ``handle``."""
        return 0.0

    def forward(self, asset: Asset, day: int) -> Numbers:
        return asset.forward(day)

    def discount(self, discounting: Discounting, day: int) -> Numbers:
        return discounting.curve().discount(day)

    def lognormal(self, asset: Asset, day: int) -> LognormalReading:
        return LognormalReading(*asset.lognormal(day))

    def std_dev(self, vol: Numbers, root_time: Numbers, handle: object, day: Numbers, normal: bool = False) -> Numbers:
        """The standard deviation, where the structure behind ``handle`` gives ``vol`` today."""
        return vol * root_time

    def quoted_correlation(self, correlation: Correlation, day: int) -> Numbers:
        """All but a correlation's constant part, so that trades that differ only in that share a reading."""
        return correlation.value(day) - correlation.constant

    def correlation(self, quoted: Numbers, constant: Numbers) -> Numbers:
        return quoted + constant

    def correlations(self, matrix: CorrelationMatrix, day: int) -> Array:
        return matrix.value(day)

    def strip(self, asset: Asset, days: Array, normal: bool) -> tuple[Array, Array]:
        return self.shared((strips.strip, asset.key, days.tobytes(), normal), lambda: strips.strip(asset, days, normal))

    def strips(self, assets: Sequence[Asset], days: Array, spans: Sequence[int], normal: bool) -> tuple[Array, Array]:
        """Forwards and deviations, as legs x days. Each leg is read on as many days as its span."""
        if not self.shape and len(days) == 1 and all(spans) and (day := days.item()) > today():
            with contextlib.suppress(PricingError):  # the same, in a fifth of the time
                found = np.array([asset.lognormal(day) for asset in assets])
                return found[:, :1], found[:, 1:]
        forwards, std_devs = np.zeros((2, *self.shape, len(assets), len(days)))
        for leg, (asset, span) in enumerate(zip(assets, spans, strict=True)):
            for table, row in zip(
                (forwards, std_devs), self.strip(asset, days[:span], normal) if span else (), strict=False
            ):
                table[..., leg, :] = strips.padded(row, len(days))
        return forwards, std_devs

    def strips_risk(
        self, assets: Sequence[Asset], days: Array, spans: Sequence[int], found: Array, std_devs: Array, normal: bool
    ) -> LognormalRisk:
        """From the forwards and deviations that `strips` found."""
        key = strips.strips_risk, *(asset.key for asset in assets), days.tobytes(), *spans, normal
        return self.shared(key, lambda: strips.strips_risk(assets, days, spans, found, std_devs, normal))


class SharedMarket(Market):
    """The live market for the length of one call to a book, in which trades share their readings."""

    def __init__(self) -> None:
        self._shared: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, read: Callable[[], Reading]) -> Reading:
        if key not in self._shared:
            self._shared[key] = read()
        return self._shared[key]


def by_day(found: dict[int, Reading], days: Array, read: Callable[[Array], Iterable[Reading]]) -> list[Reading]:
    """An entry for each of the ``days``. ``read`` is given those that ``found`` still lacks, in order."""
    listed = days.tolist()
    if missing := sorted(set(listed).difference(found)):
        found.update(zip(missing, read(np.array(missing)), strict=True))
    return list(map(found.__getitem__, listed))


def _lognormal_strip(asset: Asset, days: Array) -> LognormalReading:
    dividends = asset.dividends.discounts(days)
    forwards = (
        asset.spot()
        * dividends
        / (dividends if asset.rates.key == asset.dividends.key else asset.rates.discounts(days))
    )
    std_devs = asset.surface.vols(days, forwards.tolist()) * np.sqrt(asset.surface.times(days))
    if std_devs[worst := std_devs.argmax()] > MAX_STD_DEV:
        asset.lognormal(days.item(worst))  # says so
    return LognormalReading(forwards, std_devs)


LIVE = Market()
BY_STRIP[Market.lognormal] = _lognormal_strip
BY_STRIP[Market.discount] = lambda discounting, days: discounting.curve().discounts(days)
