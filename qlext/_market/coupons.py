"""A floating leg's coupons: their fixed terms, and their forwards."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._errors import PricingError, RefusedError
from qlext._market.dates import iso
from qlext.formulas._arrays import Array

# Casts that pick out floating coupons that pay something other than one Ibor or overnight rate.
_OTHER_KINDS = {
    "as_capped_floored_overnight_indexed_coupon": "an overnight coupon that is already capped or floored",
    "as_multiple_resets_coupon": "a multiple-resets coupon",
    "as_sub_periods_coupon": "a multiple-resets (sub-periods) coupon",
}
_adjusted_fixing = wheel.method(ql.FloatingRateCoupon, "adjustedFixing")
_CAPPED = "a coupon that is already capped or floored"


class Coupon(NamedTuple):
    """Days are serial numbers. The coupon's rate is ``gearing * forward + spread``."""

    position: int
    native: ql.FloatingRateCoupon
    is_overnight: bool
    is_plain_ibor: bool  # known from its Python class, which coupons inside a leg have lost
    start: int
    end: int
    first_fixing: int
    fixing: int
    payment: int
    accrual: float
    nominal: float
    gearing: float
    spread: float

    def forward(self) -> float:
        """The index rate, fixed or forecast, as ``ql.Cap`` takes it."""
        try:
            return self.native.adjustedFixing()
        except RuntimeError as error:
            fix = "check its index's curve"
            if "Missing" in str(error):
                fix = "add it with the index's addFixing"
            elif "pricer not set" in str(error):
                if not (self.is_plain_ibor or self.native.isInArrears()):  # ql.IborLeg gives the others a pricer
                    raise _refuse(self.position, f"{_CAPPED}, or one that has no pricer") from None
                fix = "give it one with ql.setCouponPricer(leg, ql.BlackIborCouponPricer(...))"
            raise PricingError(
                f"leg[{self.position}], on {self.native.index().name()} with fixing date {iso(self.fixing)}, has "
                f"no rate: {error}; {fix}"
            ) from None

    def require_uncapped(self) -> None:
        """Inside a leg, a capped Ibor coupon shows itself only through a rate that isn't its index's."""
        if self.is_overnight or self.is_plain_ibor:
            return
        excess = self.forward() - self.native.indexFixing() - self.native.convexityAdjustment()
        if abs(excess) > 1e-15 * (1.0 + abs(self.spread / self.gearing)):
            raise _refuse(self.position, f"{_CAPPED}, or otherwise doesn't pay its index's rate")


def _refuse(position: int, what: str) -> RefusedError:
    return RefusedError(f"leg[{position}] is {what}; it must be a plain Ibor or overnight coupon")


def _read(position: int, cashflow: ql.CashFlow) -> Coupon:
    if not isinstance(cashflow, ql.CashFlow):
        raise wrong_type(f"leg[{position}]", cashflow, "an Ibor or overnight coupon")
    native = ql.as_floating_rate_coupon(cashflow)
    if native is None:
        fixed = ql.as_fixed_rate_coupon(cashflow) is not None
        raise _refuse(
            position, "a fixed-rate coupon" if fixed else "a fixed amount or other cash flow with no floating rate"
        )
    if ql.as_iborindex(native.index()) is None:
        raise _refuse(position, f"a CMS or other coupon on {native.index().name()}")
    if isinstance(cashflow, ql.CappedFlooredCoupon):
        raise _refuse(position, _CAPPED)
    for cast, what in _OTHER_KINDS.items():
        if hasattr(ql, cast) and getattr(ql, cast)(cashflow) is not None:
            raise _refuse(position, what)
    overnight = ql.as_overnight_indexed_coupon(cashflow)
    fixings = [native.fixingDate()] if overnight is None else overnight.fixingDates()
    dates = native.accrualStartDate(), native.accrualEndDate(), fixings[0], native.fixingDate(), native.date()
    start, end, first_fixing, fixing, payment = (date.serialNumber() for date in dates)
    amounts = native.accrualPeriod(), native.nominal(), native.gearing(), native.spread()
    kind = overnight is not None, isinstance(cashflow, ql.IborCoupon)
    coupon = Coupon(position, native, *kind, start, end, first_fixing, fixing, payment, *amounts)
    with contextlib.suppress(RuntimeError):  # no rate yet; the engine checks again
        coupon.require_uncapped()
    return coupon


class Leg:
    """The coupons, and their fixed terms again as columns."""

    def __init__(self, coupons: Sequence[Coupon]) -> None:
        def column(name: str) -> Array:
            return np.array([getattr(coupon, name) for coupon in coupons])

        self.coupons, self.positions = coupons, [coupon.position for coupon in coupons]
        self.first_fixing, self.fixing, self.payment = map(column, ("first_fixing", "fixing", "payment"))
        self.gearing, self.spread, self.is_overnight = map(column, ("gearing", "spread", "is_overnight"))
        self.accrued = column("nominal") * column("accrual")
        self.per_gearing, self._earliest_payment = 1.0 / self.gearing, min(self.payment.tolist(), default=0)
        self.earliest_fixing = min(self.fixing.tolist(), default=0)
        self._rest: Leg | None = None
        self._unwrapped = [wheel.unwrap(coupon.native) for coupon in coupons]
        self._is_checked = False

    def paid_after(self, settled: int, today: int) -> "Leg":
        """Without the coupons that are paid by ``settled``. QuantLib's settings decide for today's."""
        if self._earliest_payment > settled:
            return self
        unpaid = [
            coupon
            for coupon in self.coupons
            if coupon.payment > settled or (coupon.payment == settled == today and not coupon.native.hasOccurred())
        ]
        if self._rest is None or self._rest.coupons != unpaid:
            self._rest = Leg(unpaid)
        return self._rest

    def forwards(self) -> Array:
        try:
            forwards = np.fromiter(map(_adjusted_fixing, self._unwrapped), float)
        except RuntimeError:
            forwards = np.array([coupon.forward() for coupon in self.coupons])  # says what is wrong
        for coupon in self.coupons[-1:] if self._is_checked else self.coupons:  # the last has the most option value
            coupon.require_uncapped()
        self._is_checked = True
        return forwards


def read_leg(leg: Iterable[ql.CashFlow]) -> Leg:
    if not isinstance(leg, Iterable):
        raise wrong_type("leg", leg, "a sequence of coupons, such as a ql.IborLeg or [coupon]")
    coupons = [_read(position, cashflow) for position, cashflow in enumerate(leg)]
    if not coupons:
        raise ValueError("leg is empty; it must have at least one coupon")
    return Leg(coupons)
