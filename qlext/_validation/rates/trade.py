"""A cap or a range accrual as options on single fixings, from the arguments that the user gave it."""

import collections
import math
from typing import Any, NamedTuple

import QuantLib as ql

from qlext._bridge.payoff import read_payoff

# A rate this near a strike is at it, but for rounding. Compounding a period's fixings loses two more digits.
_ROUNDING, _COMPOUNDED_ROUNDING = 1e-15, 1e-13


class Optionlet(NamedTuple):
    """``plain`` options and ``cash`` digitals on an index rate, before any gearing and spread."""

    side: int
    strike: float
    plain: float
    cash: float
    pays_at_strike: bool


class Observation(NamedTuple):
    """One fixing, and the options on it. Each pays ``amount`` times its payoff."""

    index: ql.InterestRateIndex
    fixing: ql.Date  # an overnight coupon's last
    payment: ql.Date
    amount: float
    options: list[Optionlet]
    coupon: ql.FloatingRateCoupon | None = None  # a cap's own; a range accrual observes the index itself
    overnight: ql.OvernightIndexedCoupon | None = None  # the same coupon, if it is one of these
    pays: ql.FloatingRateCoupon | None = None  # a floating range accrual's coupon, whose rate multiplies ``amount``

    @property
    def is_on_overnight_rate(self) -> bool:
        """An index may be behind its base class, so an overnight one is known by its tenor."""
        return self.overnight is not None or self.index.tenor() == ql.Period(1, ql.Days)

    @property
    def gearing(self) -> float:
        return 1.0 if self.coupon is None else self.coupon.gearing()

    def payoff(self, option: Optionlet, rate: float) -> float:
        excess = option.side * (rate - option.strike)
        if abs(excess) <= (_ROUNDING if self.overnight is None else _COMPOUNDED_ROUNDING):
            return option.cash if option.pays_at_strike else 0.0
        return option.plain * excess + option.cash if excess > 0.0 else 0.0


class Payment(NamedTuple):
    """Made whether or not any rate is in a range."""

    date: ql.Date
    amount: float
    pays: ql.FloatingRateCoupon | None  # as for an `Observation`


class RateTrade(NamedTuple):
    observations: list[Observation]
    payments: list[Payment]


def today() -> ql.Date:
    return ql.Settings.instance().evaluationDate


def is_unpaid(coupon: ql.Coupon, curve_start: ql.Date) -> bool:
    """A discount curve that starts after today has settled the flows up to its start."""
    settlement = max(today(), curve_start)
    if coupon.exCouponDate() != ql.Date() and coupon.exCouponDate() <= settlement:
        return False
    return coupon.date() > settlement if settlement > today() else not coupon.hasOccurred()


def observed_fixings(coupon: ql.Coupon, calendar: ql.Calendar, days: str, cutoff_days: int) -> list[ql.Date]:
    """The fixing date that each of a range accrual coupon's days observes."""
    start, end = coupon.accrualStartDate(), coupon.accrualEndDate()
    counted = [start + offset for offset in range(end - start)]
    if days == "business":
        counted = [day for day in counted if calendar.isBusinessDay(day)]
    last_fixing = calendar.advance(end, -max(cutoff_days, 1), ql.Days)
    return [min(calendar.adjust(day, ql.Preceding), last_fixing) for day in counted]


def _own_class(index: ql.InterestRateIndex) -> ql.InterestRateIndex:
    """A coupon shows its index as the base class."""
    if isinstance(index, ql.SwapSpreadIndex):
        return index
    for cast in (ql.as_iborindex, ql.as_swap_index):
        if (found := cast(index)) is not None:
            return found
    return ql.as_swap_spread_index(index)


def _payoff_on_coupon_rate(payoff: ql.Payoff, include_strike: bool) -> Optionlet:
    """A payoff has no accessors, so its terms are inferred, and then confirmed by calling it."""
    terms = read_payoff(payoff)
    side, strike = terms.option_type, terms.strike
    plain = {"plain": 1.0, "cash": 0.0, "asset": float(side)}[terms.payoff]
    cash = {"plain": 0.0, "cash": terms.cash or 0.0, "asset": strike}[terms.payoff]
    for excess in (-1.0, -1e-12, 1e-12, 1.0):
        rate = strike + side * excess * max(abs(strike), 1.0)
        expected = plain * side * (rate - strike) + cash if excess > 0.0 else 0.0
        if not math.isclose(payoff(rate), expected, rel_tol=1e-12, abs_tol=1e-15):
            raise RuntimeError(f"the payoff pays {payoff(rate)!r} at {rate!r}, and was read as paying {expected!r}")
    return Optionlet(side=side, strike=strike, plain=plain, cash=cash, pays_at_strike=include_strike)


def _unwrapped(cashflow: ql.CashFlow) -> ql.CashFlow:
    """An overnight coupon may come in a wrapper that has neither a cap nor a floor."""
    cast = getattr(ql, "as_capped_floored_overnight_indexed_coupon", None)
    wrapper = cast(cashflow) if cast else None
    return cashflow if wrapper is None else wrapper.underlying()


def read_cap(given: dict[str, Any], curve_start: ql.Date) -> RateTrade:
    option = _payoff_on_coupon_rate(given["payoff"], given["include_strike"])
    observations = []
    for cashflow in map(_unwrapped, given["leg"]):
        coupon = ql.as_floating_rate_coupon(cashflow)
        if not is_unpaid(coupon, curve_start):
            continue
        overnight = ql.as_overnight_indexed_coupon(cashflow)
        on_index = option._replace(
            side=option.side if coupon.gearing() > 0.0 else -option.side,
            strike=(option.strike - coupon.spread()) / coupon.gearing(),
            plain=option.plain * abs(coupon.gearing()),
        )
        observations.append(
            Observation(
                index=_own_class(coupon.index()),
                fixing=coupon.fixingDate() if overnight is None else overnight.fixingDates()[-1],
                payment=coupon.date(),
                amount=coupon.nominal() * coupon.accrualPeriod(),
                options=[on_index],
                coupon=coupon,
                overnight=overnight,
            )
        )
    return RateTrade(observations, payments=[])


def own_fixing(coupon: ql.FloatingRateCoupon) -> Observation:
    """That of a floating range accrual's coupon."""
    index = _own_class(coupon.index())
    return Observation(index, fixing=coupon.fixingDate(), payment=coupon.date(), amount=1.0, options=[], coupon=coupon)


def read_range_accrual(given: dict[str, Any], curve_start: ql.Date) -> RateTrade:
    """Each day is long a digital call at the lower bound, and short one just above the upper."""
    index = _own_class(given["index"])
    trade = RateTrade(observations=[], payments=[])
    for coupon, lower, upper in zip(map(ql.as_coupon, given["leg"]), given["lower"], given["upper"], strict=True):
        if not is_unpaid(coupon, curve_start):
            continue
        floating = ql.as_floating_rate_coupon(coupon)
        whole = coupon.amount() if floating is None else coupon.nominal() * coupon.accrualPeriod()
        options = []
        if math.isfinite(lower):
            options.append(Optionlet(side=1, strike=lower, plain=0.0, cash=1.0, pays_at_strike=True))
        else:
            trade.payments.append(Payment(date=coupon.date(), amount=whole, pays=floating))
        if math.isfinite(upper):
            options.append(Optionlet(side=1, strike=upper, plain=0.0, cash=-1.0, pays_at_strike=False))
        if not options:
            continue
        fixings = observed_fixings(coupon, index.fixingCalendar(), given["days"], given["cutoff_days"])
        for fixing, days in collections.Counter(fixings).items():
            amount = whole * days / len(fixings)
            trade.observations.append(
                Observation(
                    index=index, fixing=fixing, payment=coupon.date(), amount=amount, options=options, pays=floating
                )
            )
    return trade
