"""What the records of convexity-adjusted coupons share: adding options up into coupons, and reporting arbitrage."""

import dataclasses
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from qlext._engines.pricer import Record
from qlext._errors import report_arbitrage
from qlext._instruments.rate_terms import FixingOptions
from qlext.formulas._arrays import Array, Numbers

_MOST_LISTED = 5  # findings in one warning
GREEK_COLUMNS = {
    "NPV": "value",
    "skewSensitivity": "skew_sensitivity",
    "correlationSensitivity": "correlation_sensitivity",
    **{name: name for name in ("delta", "gamma", "vega", "delta1", "delta2", "vega1", "vega2")},
}


class DiscountedCoupons(NamedTuple):
    """An entry for each unpaid coupon."""

    positions: list[int]  # in the leg
    discount: Array
    annuity: Array  # the accrued amount, discounted
    certain: Array  # the share of that which is paid whatever the rates


class AdjustedRates(NamedTuple):
    """An entry for each fixing that is read. Once it has fixed, ``root_time`` and the adjustment are 0."""

    forward: Array
    adjustment: Array  # the c of the density's factor 1 + c (rate - forward)
    adjustment_slope: Array  # in the forward
    root_time: Array
    normal: bool
    shift: Array

    def deviations(self, vols: Array) -> Array:
        """Roughly each rate's standard deviation at those vols."""
        return vols * self.root_time * (1.0 if self.normal else self.forward + self.shift)


@dataclasses.dataclass(slots=True, kw_only=True)
class RateCoupons(Record):
    is_shipped = False

    coupons: DiscountedCoupons
    options: FixingOptions
    policy: str
    vol_shift: Numbers  # added to every vol: a number, or a column with a row for each scenario

    @abstractmethod
    def _paid_in_scenario(self, scenario: int) -> Array:
        """Each option's expected payment, per unit accrued. It applies the policy on arbitrage."""

    @abstractmethod
    def _risk_by_option(self) -> dict[str, Array]:
        """The same and its Greeks, by the names of their columns."""

    @abstractmethod
    def readings(self) -> dict[str, Array]:
        """By option: ``paid``, the ``probability`` of exercise, and whatever else is worth showing."""

    def by_coupon(self, by_option: Array) -> Array:
        """Present values, from amounts per unit accrued."""
        annuity = self.coupons.annuity
        return annuity * np.bincount(self.options.coupon, by_option, len(annuity))

    def value(self) -> Numbers:
        with np.errstate(all="ignore"):
            totals = [self.by_coupon(self._paid_in_scenario(i)).sum() for i in range(np.size(self.vol_shift))]
        certain = self.coupons.annuity @ self.coupons.certain
        return certain + (np.array(totals)[:, None] if np.ndim(self.vol_shift) else totals[0])

    def columns(self) -> dict[str, Array]:
        """The value and the Greeks, by coupon."""
        with np.errstate(all="ignore"):
            found = {name: self.by_coupon(column) for name, column in self._risk_by_option().items()}
        return found | {"value": found["value"] + self.coupons.annuity * self.coupons.certain}

    def greeks(self) -> dict[str, Numbers]:
        columns = self.columns()
        return {name: float(columns[column].sum()) for name, column in GREEK_COLUMNS.items() if column in columns}

    def _reports_in(self, scenario: int) -> bool:
        """Any scenario may raise, but only the first warns."""
        return self.policy == "raise" or scenario == 0

    def _report(self, findings: list[str], remedy: str) -> None:
        listed = "; ".join(findings[:_MOST_LISTED])
        more = f"; and {len(findings) - _MOST_LISTED} more" if len(findings) > _MOST_LISTED else ""
        finding = f"the smile holds arbitrage at {len(findings)} of the fixings: {listed}{more}"
        report_arbitrage(self.policy, finding, remedy)
