"""The market as an engine reads it. This is the live one, and `shocks` has the shocked one."""

from typing import NamedTuple

from qlext._market.asset import Asset
from qlext._market.sources import Correlation, Discounting
from qlext.formulas._arrays import Numbers


class Lognormal(NamedTuple):
    forward: Numbers
    std_dev: Numbers  # read at the forward


class Market:
    """Gives a number for each reading. A shocked market gives a column, with a row for each scenario."""

    def shifts_any(self, kind: str) -> bool:
        return False

    def shift(self, kind: str, handle: object) -> Numbers:
        """The shock of this kind to the object behind ``handle``."""
        return 0.0

    def forward(self, asset: Asset, day: int) -> Numbers:
        return asset.forward(day)

    def discount(self, discounting: Discounting, day: int) -> Numbers:
        return discounting.curve().discount(day)

    def lognormal(self, asset: Asset, day: int) -> Lognormal:
        return Lognormal(*asset.lognormal(day))

    def std_dev(self, vol: Numbers, root_time: Numbers, handle: object, day: Numbers) -> Numbers:
        """The standard deviation, where the structure behind ``handle`` gives ``vol`` today."""
        return vol * root_time

    def quoted_correlation(self, correlation: Correlation, day: int) -> Numbers:
        """All but a correlation's constant part, so that trades that differ only in that share a reading."""
        return 0.0 if correlation.quote is None else correlation.value()

    def correlation(self, quoted: Numbers, constant: Numbers) -> Numbers:
        return quoted + constant


LIVE = Market()
