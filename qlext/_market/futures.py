"""A futures curve: which contract a price is read from on each date."""

import bisect
from collections.abc import Mapping
from typing import Any, TypeAlias

import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._market.asset import Asset, Process
from qlext._market.dates import NEVER, DateLike, as_day, is_by_date, iso

ProcessOrCurve: TypeAlias = Process | Mapping[Any, Process]  # the keys are dates, of any type


def is_futures_curve(value: Any) -> bool:
    """Whether it is a dict, or a pandas Series by date. A Series with other labels is just a sequence."""
    if isinstance(value, Mapping):
        return True
    return is_by_date(value) and any(isinstance(label, DateLike) for label in value.index)


class FuturesCurve:
    """Contracts in the order of their ``keys``, each of which is the last day on which that contract is observed.

    A plain process is a curve of one contract that never expires. ``name`` is the argument that gave it.
    """

    def __init__(self, name: str, keys: tuple[int, ...], assets: tuple[Asset, ...]) -> None:
        self.name, self.keys, self.assets = name, keys, assets

    @classmethod
    def of_asset(cls, asset: Asset) -> "FuturesCurve":
        return cls(asset.name, (NEVER,), (asset,))

    @classmethod
    def argument(cls, name: str, value: Any, *, signed: bool = False) -> "FuturesCurve":
        if isinstance(value, ql.GeneralizedBlackScholesProcess):
            return cls.of_asset(Asset(name, value, signed=signed))
        if not is_by_date(value):
            wanted = "a ql.GeneralizedBlackScholesProcess, such as a ql.BlackScholesMertonProcess"
            raise wrong_type(name, value, f"{wanted}, or a dict of them by date")
        by_key: dict[int, Asset] = {}
        for date, process in value.items():
            key = as_day(f"a key of {name}", date)
            if key in by_key:
                raise ValueError(f"{name} has two contracts for {iso(key)}; it must have one for each date")
            by_key[key] = Asset(f"{name}[{iso(key)}]", process, signed=signed)
        if not by_key:
            raise ValueError(f"{name} is empty; it must have at least one contract")
        keys = tuple(sorted(by_key))
        return cls(name, keys, tuple(by_key[key] for key in keys))

    @property
    def is_plain(self) -> bool:
        return self.keys[0] == NEVER

    def nearest(self, day: int) -> Asset:
        """The contract that is observed on that day, or the last one if the curve has ended by then."""
        return self.assets[min(bisect.bisect_left(self.keys, day), len(self.keys) - 1)]
