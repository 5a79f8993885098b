"""A floating leg's coupons: their fixed terms, and their forwards."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from qlext._arguments import wrong_type
from qlext._bridge import wheel
from qlext._errors import PricingError, RefusedError
from qlext._market.coupon_kinds import CMS, CMS_SPREAD, IBOR, OVERNIGHT, kind_of, uncapped
from qlext._market.dates import NEVER, date_of, day_of, iso
from qlext.formulas._arrays import Array

_adjusted_fixing = wheel.method(ql.FloatingRateCoupon, "adjustedFixing")
_amount, _rate = wheel.method(ql.CashFlow, "amount"), wheel.method(ql.Coupon, "rate")


class Accrual(NamedTuple):
    """What every coupon has. Days are serial numbers."""

    position: int  # in the leg
    native: ql.Coupon
    start: int
    end: int
    payment: int
    ex_coupon: int  # from this day a buyer doesn't receive it
    accrual: float
    nominal: float

    def is_due(self, settled: int, today: int) -> bool:
        """Whether it is still to be received after ``settled``. QuantLib's settings decide for today's."""
        is_unpaid = self.payment > settled or (self.payment == settled == today and not self.native.hasOccurred())
        return is_unpaid and self.ex_coupon > settled


def read_accrual(position: int, native: ql.Coupon) -> Accrual:
    return Accrual(
        position=position,
        native=native,
        start=day_of(native.accrualStartDate()),
        end=day_of(native.accrualEndDate()),
        payment=day_of(native.date()),
        ex_coupon=day_of(native.exCouponDate()) or NEVER,
        accrual=native.accrualPeriod(),
        nominal=native.nominal(),
    )


class Coupon(NamedTuple):
    """Its rate is ``gearing * forward + spread``."""

    period: Accrual
    kind: str
    first_fixing: int
    fixing: int
    gearing: float
    spread: float
    stretched_fixing: int  # the first that QuantLib would apply to business days that the coupon's dates leave out

    def current_fixing(self) -> int:
        """A CMS coupon works out its fixing date each time, so a new holiday moves it. The other kinds keep theirs."""
        return day_of(self.period.native.fixingDate()) if self.kind in (CMS, CMS_SPREAD) else self.fixing

    def redated(self) -> "Coupon":
        fixing = self.current_fixing()
        return self if fixing == self.fixing else self._replace(first_fixing=fixing, fixing=fixing)

    def forward(self) -> float:
        """The index rate, fixed or forecast, as ``ql.Cap`` takes it."""
        try:
            return self.period.native.adjustedFixing()
        except RuntimeError as error:
            raise self.without_rate(error) from None

    def unadjusted(self, today: int) -> float:
        """The forward of its rate's own period. A pricer may shift that, or forecast over the coupon's period."""
        if self.kind == OVERNIGHT:
            forward = self.forward()
            _check_overnight(self, today)
            return forward
        try:
            return self.period.native.index().fixing(date_of(self.fixing))
        except RuntimeError as error:
            raise self.without_rate(error) from None

    def own_period(self) -> tuple[int, int, float]:
        """The start, the end and the year fraction of the period that its rate is for."""
        index = self.period.native.index()
        if self.kind == OVERNIGHT:
            dates = ql.as_overnight_indexed_coupon(self.period.native).valueDates()
            start, end = dates[0], dates[-1]
        else:
            start = index.valueDate(self.period.native.fixingDate())
            end = index.maturityDate(start)
        return day_of(start), day_of(end), index.dayCounter().yearFraction(start, end, start, end)

    def without_rate(self, error: RuntimeError) -> PricingError:
        fix = "check its index's curve"
        if "Missing" in str(error):
            fix = "add it with the index's addFixing"
        elif "not valid" in str(error) or "not a valid" in str(error):
            fix = "build the leg again, since its calendar has changed"
        elif "pricer not set" in str(error):
            fix = "give it one with ql.setCouponPricer(leg, ql.BlackIborCouponPricer(...))"
        elif "optionlet vol" in str(error):
            fix = "give its coupon pricer a volatility"
        return PricingError(
            f"leg[{self.period.position}], on {self.period.native.index().name()} with fixing date "
            f"{iso(self.fixing)}, has no rate: {error}; {fix}"
        )


def _refuse(position: int, what: str) -> RefusedError:
    return RefusedError(f"leg[{position}] is {what}; it must be a plain Ibor, overnight, CMS or CMS spread coupon")


def _stretched_fixing(coupon: ql.OvernightIndexedCoupon, fixings: list[int]) -> int:
    calendar = coupon.index().fixingCalendar()
    periods = itertools.pairwise(map(day_of, coupon.valueDates()))
    for fixing, (start, end) in zip(fixings, periods, strict=True):
        if end - start > 1 and calendar.businessDaysBetween(date_of(start), date_of(end), False, False):
            return fixing
    return NEVER


def _read(position: int, cashflow: ql.CashFlow) -> Coupon:
    if not isinstance(cashflow, ql.CashFlow):
        raise wrong_type(f"leg[{position}]", cashflow, "a floating-rate coupon")
    cashflow = uncapped(cashflow)
    if (kind := kind_of(cashflow)) not in (IBOR, OVERNIGHT, CMS, CMS_SPREAD):
        raise _refuse(position, kind)
    native = ql.as_floating_rate_coupon(cashflow)
    fixings = [day_of(native.fixingDate())]
    stretched_fixing = NEVER
    if kind == OVERNIGHT:
        overnight = ql.as_overnight_indexed_coupon(cashflow)
        fixings = list(map(day_of, overnight.fixingDates()))
        if native.spread() and hasattr(overnight, "compoundSpreadDaily") and overnight.compoundSpreadDaily():
            raise _refuse(position, "an overnight coupon that compounds its spread daily (compoundSpreadDaily)")
        stretched_fixing = _stretched_fixing(overnight, fixings)
    return Coupon(
        period=read_accrual(position, native),
        kind=kind,
        first_fixing=fixings[0],
        fixing=fixings[-1],
        gearing=native.gearing(),
        spread=native.spread(),
        stretched_fixing=stretched_fixing,
    )


class Leg:
    """The coupons, and their fixed terms again as columns."""

    def __init__(self, coupons: Sequence[Coupon]) -> None:
        self.coupons = coupons
        self.periods = [coupon.period for coupon in coupons]
        self.positions = [period.position for period in self.periods]
        self.first_fixing = np.array([coupon.first_fixing for coupon in coupons])
        self.fixing = np.array([coupon.fixing for coupon in coupons])
        self.gearing = np.array([coupon.gearing for coupon in coupons])
        self.spread = np.array([coupon.spread for coupon in coupons])
        self.is_overnight = np.array([coupon.kind == OVERNIGHT for coupon in coupons], bool)
        self.payment = np.array([period.payment for period in self.periods], int)
        self.accrued = np.array([period.nominal * period.accrual for period in self.periods])
        self.per_gearing = 1.0 / self.gearing
        self._all_due_until = min((min(period.payment, period.ex_coupon) for period in self.periods), default=0)
        self._all_accrue = all(period.accrual for period in self.periods)
        self._overnight = [coupon for coupon in coupons if coupon.kind == OVERNIGHT]
        self._on_swap_rates = [coupon for coupon in coupons if coupon.kind in (CMS, CMS_SPREAD)]
        self._unpaid: Leg | None = None
        self._unwrapped = [wheel.unwrap(period.native) for period in self.periods]

    def paid_after(self, settled: int, today: int) -> "Leg":
        """The coupons that are still due, with the fixing dates that they have now.

        One that its day counter gives no time pays nothing, and QuantLib has no rate for it, so it is left out.
        """
        if any(coupon.current_fixing() != coupon.fixing for coupon in self._on_swap_rates):
            return Leg([coupon.redated() for coupon in self.coupons]).paid_after(settled, today)
        if self._all_due_until > settled and self._all_accrue:
            return self
        unpaid = [coupon for coupon in self.coupons if coupon.period.accrual and coupon.period.is_due(settled, today)]
        if self._unpaid is None or self._unpaid.positions != [coupon.period.position for coupon in unpaid]:
            self._unpaid = Leg(unpaid)
        return self._unpaid

    def forwards(self, today: int) -> Array:
        try:
            forwards = np.fromiter(map(_adjusted_fixing, self._unwrapped), float)
        except RuntimeError:
            forwards = np.array([coupon.forward() for coupon in self.coupons])  # says what is wrong
        for coupon in self._overnight:
            _check_overnight(coupon, today)
        return forwards


def _check_overnight(coupon: Coupon, today: int) -> None:
    """Two terms have no accessor, and show only in what they do."""
    period = coupon.period
    if coupon.stretched_fixing == coupon.fixing:
        raise PricingError(
            f"leg[{period.position}] was built with telescopicValueDates and lockoutDays, and QuantLib locks its rate "
            f"too early, on {iso(coupon.fixing)}; build the leg without telescopicValueDates"
        )
    if today > coupon.stretched_fixing or (
        today == coupon.stretched_fixing and period.native.index().hasHistoricalFixing(date_of(today))
    ):
        raise PricingError(
            f"leg[{period.position}] was built with telescopicValueDates, or before a holiday was removed, and "
            f"QuantLib applies its fixing of {iso(coupon.stretched_fixing)} to later days too; build the leg again"
        )
    unwrapped = wheel.unwrap(period.native)
    unrounded = _rate(unwrapped) * period.accrual * period.nominal
    if abs(_amount(unwrapped) - unrounded) > 1e-14 * abs(unrounded):
        raise PricingError(
            f"leg[{period.position}] rounds its rate (roundingPrecision), which a digital feels; build the leg without "
            "it, and lower a cap's strike, or raise a floor's, by half of the last digit"
        )


def read_leg(leg: Iterable[ql.CashFlow]) -> Leg:
    if not isinstance(leg, Iterable):
        raise wrong_type("leg", leg, "a sequence of coupons, such as a ql.IborLeg or [coupon]")
    coupons = [_read(position, cashflow) for position, cashflow in enumerate(leg)]
    if not coupons:
        raise ValueError("leg is empty; it must have at least one coupon")
    return Leg(coupons)
