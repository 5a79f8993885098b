"""A cap or a range accrual as coupons, and the options on single fixings that make them up."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlext._market.coupons import Accrual, Leg
from qlext._market.rate_indexes import RateIndex
from qlext.formulas._arrays import Array

_DAYS = 1 << 18  # more than QuantLib has


class FixingOptions(NamedTuple):
    """Each entry is ``plain`` options and ``cash`` digitals on one fixing, per unit of its coupon's ``accrued``."""

    coupon: Array  # among the unpaid ones
    index_number: Array  # among the terms' indexes
    fixing: Array
    payment: Array
    side: Array
    strike: Array
    tie: Array  # a rate this near the strike is at it, but for rounding
    inclusive: Array  # whether a rate at the strike pays
    per_gearing: Array  # the change in the strike, per unit of the contract's own
    plain: Array
    cash: Array
    upper_bounds: Array = np.zeros(0, int)  # the entries that close a range, which the entry before opens
    is_rough: bool = False  # whether a coarse integral over strikes will do

    def repeated(self, entries: Array) -> "FixingOptions":
        """Those entries, in that order and outside any range."""
        columns = {name: column for name, column in self._asdict().items() if name not in self._field_defaults}
        return FixingOptions(**{name: column[entries] for name, column in columns.items()})

    def observations(self) -> tuple[Array, Array]:
        """The first entry on each index, fixing and payment, in that order, and which of those each entry is on."""
        keys = (self.index_number.astype(np.int64) * _DAYS + self.fixing) * _DAYS + self.payment
        return np.unique(keys, return_index=True, return_inverse=True)[1:]

    def subset(self, entries: Array) -> "FixingOptions":
        """Those entries, which are in order, and include both bounds of any range."""
        return self.repeated(entries)._replace(upper_bounds=np.flatnonzero(np.isin(entries, self.upper_bounds)))

    def snapped_to_strike(self, rates: Array) -> Array:
        """The rates, with each that ties with its strike set exactly to it."""
        return np.where(abs(rates - self.strike) <= self.tie, self.strike, rates)

    def with_ordered_ranges(self, digitals: Array, most: float) -> Array:
        """The digitals, with each range's probability raised to 0 if it is below that by at ``most`` so much."""
        if not len(uppers := self.upper_bounds):
            return digitals
        excess = digitals[uppers] - digitals[uppers - 1]
        ordered = digitals.copy()
        ordered[uppers] = np.where((excess > 0.0) & (excess <= most), digitals[uppers - 1], digitals[uppers])
        return ordered


class UnpaidCoupons(NamedTuple):
    periods: Sequence[Accrual]
    positions: list[int]  # theirs, in the leg
    payment: Array
    accrued: Array  # nominal times accrual, and times any fixed rate
    certain: Array  # the share of that which is paid whatever the rates
    options: FixingOptions
    leg: Leg | None = None  # the same coupons, if each has one option, on its own rate


class RateTerms:
    indexes: Sequence[RateIndex]
    floating: "RateTerms | None" = None  # on a floating range accrual, an option on each coupon's own rate

    def unpaid(self, settled: int, today: int) -> UnpaidCoupons:
        """The coupons that are due after ``settled``."""
        raise NotImplementedError

    def describe_coupons(self, unpaid: UnpaidCoupons, today: int, readings: dict[str, Array]) -> list[dict[str, Any]]:
        """Each coupon's own entries in ``additionalResults()``. The engine's ``readings`` are by option."""
        raise NotImplementedError
