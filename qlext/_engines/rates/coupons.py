"""What the records of convexity-adjusted coupons share: adding options up into coupons, and reporting arbitrage."""

import dataclasses
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from qlext._engines.pricer import Record
from qlext._errors import report_arbitrage, warn
from qlext._instruments.rate_terms import FixingOptions
from qlext.formulas._arrays import Array, Numbers

_LEAST_LISTED = 5  # findings in one warning
ROUNDING = 1e-13  # in a payment per unit accrued
_BOUNDS_SHARE = 0.01  # of the price; default bounds that move it by more are reported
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
    is_forecast: Array  # whether it still moves with the curve
    adjustment: Array  # the c of the density's factor 1 + c (rate - forward)
    adjustment_slope: Array  # in the forward
    root_time: Array
    normal: bool
    shift: Array

    def moved(self, move: Numbers) -> "AdjustedRates":
        """After a small move in the forwards. A lognormal one goes at most half way to its floor."""
        move = move * self.is_forecast
        if not self.normal:
            move = np.maximum(move, -0.5 * abs(self.forward + self.shift))
        # Each kind of c is the reciprocal of a linear function of the forward.
        relative_slope = self.adjustment_slope / np.where(self.adjustment == 0.0, 1.0, self.adjustment)
        return self._replace(forward=self.forward + move, adjustment=self.adjustment / (1.0 - move * relative_slope))

    def deviations(self, vols: Array) -> Array:
        """Roughly each rate's standard deviation at those vols."""
        return vols * self.root_time * (1.0 if self.normal else self.forward + self.shift)


@dataclasses.dataclass(slots=True, kw_only=True)
class RateCoupons(Record):
    coupons: DiscountedCoupons
    options: FixingOptions
    policy: str
    vol_shift: Numbers  # added to every vol: a number, or a column with a row for each scenario

    @abstractmethod
    def paid_in_scenario(self, scenario: int) -> Array:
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

    def shares(self, paid: Array) -> Array:
        """What each coupon pays per unit accrued, from what its options do."""
        certain = self.coupons.certain
        return certain + np.bincount(self.options.coupon, paid, len(certain))

    def _present_values(self, paid: Array) -> Array:
        """By coupon. A range's shares add up to 1 only but for rounding, which mustn't leave it below 0."""
        shares = self.shares(paid)
        return self.coupons.annuity * np.where((shares < 0.0) & (shares > -ROUNDING), 0.0, shares)

    def value(self) -> Numbers:
        with np.errstate(all="ignore"):
            totals = [self._present_values(self.paid_in_scenario(i)).sum() for i in range(np.size(self.vol_shift))]
        return np.array(totals)[:, None] if np.ndim(self.vol_shift) else totals[0]

    def columns(self) -> dict[str, Array]:
        """The value and the Greeks, by coupon."""
        with np.errstate(all="ignore"):
            risk = self._risk_by_option()
            value = self._present_values(risk.pop("value"))
            return {"value": value} | {name: self.by_coupon(column) for name, column in risk.items()}

    def greeks(self) -> dict[str, Numbers]:
        columns = self.columns()
        return {name: float(columns[column].sum()) for name, column in GREEK_COLUMNS.items() if column in columns}

    def _coupon_name(self, option: int) -> str:
        return f"leg[{self.coupons.positions[self.options.coupon[option]]}]"

    def _moves_price(self, change: Array, paid: Array, share: float) -> bool:
        """Whether a ``change`` in what each option is ``paid`` is over that ``share`` of the price."""
        by_coupon = self.by_coupon(change)
        is_rounding = (abs(by_coupon) <= ROUNDING * abs(self.coupons.annuity)).all()
        return not is_rounding and abs(by_coupon.sum()) > share * abs(self._present_values(paid).sum())

    def _check_bounds(self, missed: Array, paid: Array) -> None:
        if self._moves_price(missed, paid, _BOUNDS_SHARE):
            warn(
                f"the replication integral stops at the default rate_bounds, which leaves out about "
                f"{self.by_coupon(missed).sum():.3g} of value. The price depends on rates that no quote reaches, so "
                "use normal or shifted vols, or give LinearTsrEngine the rate_bounds that you mean",
                UserWarning,
            )

    def _reports_in(self, scenario: int) -> bool:
        """Any scenario may raise, but only the first warns."""
        return self.policy == "raise" or scenario == 0

    def _report(self, findings: list[str], remedy: str) -> None:
        """One warning lists as many fixings as there are coupons."""
        most = max(_LEAST_LISTED, len(self.coupons.positions))
        listed = "; ".join(findings[:most])
        more = f"; and {len(findings) - most} more" if len(findings) > most else ""
        finding = f"the smile holds arbitrage at {len(findings)} of the fixings: {listed}{more}"
        report_arbitrage(self.policy, finding, remedy)
