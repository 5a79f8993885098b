"""The contracts that a basket still observes, and the chain rule from them back to its legs.

A leg on a futures curve observes several contracts, one after another. A leg on a plain process observes one.
"""

import bisect
import functools
from typing import NamedTuple

import numpy as np

from qlext._market.dates import DAYS_PER_YEAR, NEVER
from qlext.formulas._arrays import Array

Days = tuple[int, ...]


class Contracts(NamedTuple):
    """Those with a fixing to come, in order of leg and then of key. These are plain numbers, which can be shipped."""

    leg: Array  # for each contract
    position: tuple[int, ...]  # on its leg's curve
    key: tuple[int | None, ...]  # None for a plain process
    days: tuple[Days, ...]  # its fixings to come
    in_leg: Array  # legs x contracts: 1 where the contract is that leg's
    decay: Array  # contracts x contracts: their correlation over their legs'
    are_legs: bool  # whether each leg has just one, and nothing decays

    def correlation(self, of_legs: Array) -> Array:
        """Contracts x contracts. As an entrywise product of two positive semidefinite matrices, it is one too."""
        return of_legs if self.are_legs else of_legs[..., self.leg[:, None], self.leg] * self.decay

    def by_leg(self, values: Array) -> Array:
        """The sum over each leg's contracts, which are the first axis. It takes a delta or a vega to the leg's."""
        return self.in_leg @ values

    def total_by_leg(self, values: Array) -> Array:
        """The sum over each leg's contracts and days, which are the last two axes."""
        by_contract = values.sum(axis=-1)
        return by_contract if self.are_legs else by_contract @ self.in_leg.T

    def by_pair_of_legs(self, values: Array) -> Array:
        """The sum over each pair's contracts, which are the last two axes."""
        return self.in_leg @ values @ self.in_leg.T

    def per_leg_correlation(self, per_correlation: Array) -> Array:
        """The derivatives in the legs' correlations, from those in the contracts'."""
        found = per_correlation.copy() if self.are_legs else self.by_pair_of_legs(per_correlation * self.decay)
        legs = np.arange(len(self.in_leg))
        found[..., legs, legs] = 0.0
        return found


@functools.lru_cache(maxsize=64)
def observed(keys: tuple[Days, ...], unfixed: tuple[Days, ...], contract_decay: float) -> Contracts:
    """From each leg's curve's ``keys``, and its ``unfixed`` days, none of which is beyond that curve."""
    legs: list[int] = []
    positions: list[int] = []
    days: list[Days] = []
    for leg, (own_keys, own_days) in enumerate(zip(keys, unfixed, strict=True)):
        start = 0
        while start < len(own_days):
            position = bisect.bisect_left(own_keys, own_days[start])
            end = bisect.bisect_right(own_days, own_keys[position])
            legs.append(leg)
            positions.append(position)
            days.append(own_days[start:end])
            start = end
    found = [keys[leg][position] for leg, position in zip(legs, positions, strict=True)]
    # A plain process has no key, so its leg's last fixing stands in for one.
    ends = np.array([own[-1] if key == NEVER else key for key, own in zip(found, days, strict=True)], float)
    decay = np.exp(-contract_decay * (abs(ends[:, None] - ends) / DAYS_PER_YEAR))
    return Contracts(
        leg=np.array(legs, int),
        position=tuple(positions),
        key=tuple(None if key == NEVER else key for key in found),
        days=tuple(days),
        in_leg=(np.arange(len(keys))[:, None] == np.array(legs, int)).astype(float),
        decay=decay,
        are_legs=legs == list(range(len(keys))) and bool((decay == 1.0).all()),
    )
