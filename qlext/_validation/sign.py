"""The check that needs no model: a contract whose payments all have one sign has a value of that sign."""

import math
from collections.abc import Iterable

import QuantLib as ql

from qlext._bridge.payoff import read_payoff
from qlext._instruments.own import given_to
from qlext._instruments.range_accrual import RangeAccrual
from qlext._validation.payoffs import SplitPayoff, verified_split
from qlext._validation.routes import Relation, Route

_ROUNDING = 1e-12  # of the amounts at stake: some thousands of units in the last place
_RATE_LEVEL = 0.1  # a generous size for a forward rate, which only scales that rounding


def _signs(amounts: Iterable[float]) -> set[int]:
    return {1 if amount > 0.0 else -1 for amount in amounts if amount}


def _payoff_signs(payoff: SplitPayoff, lowest: float) -> set[int]:
    """Those of its payments, on an underlying that stays above ``lowest``. It is linear, so its two ends decide."""
    if payoff.side < 0 and payoff.trigger <= lowest:
        return set()
    near_end = payoff.paid(lowest) if payoff.side > 0 and payoff.trigger < lowest else payoff.cash
    far_end = payoff.paid(lowest) if payoff.side < 0 and lowest > -math.inf else payoff.plain
    return _signs([near_end, far_end])


def _breach(value: float, signs: set[int], at_stake: float) -> list[Route]:
    """A route only if the value has a sign that no payment has. It allows for rounding."""
    if _signs([value]) <= signs:
        return []
    name = "the payoff is never negative" if value < 0.0 else "the payoff is never positive"
    relation: Relation = "floor" if value < 0.0 else "ceiling"
    return [Route(name, lambda: (0.0, _ROUNDING * at_stake), relation=relation, confirms=False)]


def option_sign_routes(value: float, payoff: SplitPayoff, level: float, lowest: float) -> list[Route]:
    """``level`` is the size of the underlying's legs, and ``lowest`` the least that their sum can be."""
    return _breach(value, _payoff_signs(payoff, lowest), payoff.at_stake(level + abs(payoff.trigger)))


def coupon_sign_routes(value: float, instrument: ql.Instrument) -> list[Route]:
    """For a `DigitalCapFloor` or a `RangeAccrual`. Rates, nominals and fixed coupons may all be negative."""
    given, today = given_to(instrument), ql.Settings.instance().evaluationDate
    coupons = [ql.as_coupon(cashflow) for cashflow in given["leg"] if cashflow.date() >= today]
    if isinstance(instrument, RangeAccrual):
        if any(ql.as_floating_rate_coupon(coupon) is not None for coupon in coupons):
            return []  # its own rate may fix with either sign
        amounts = [coupon.amount() for coupon in coupons]
        return _breach(value, _signs(amounts), sum(map(abs, amounts)))
    payoff = verified_split(read_payoff(given["payoff"]), given["payoff"])
    accrued = [coupon.nominal() * coupon.accrualPeriod() for coupon in coupons]
    signs = {held * paid for held in _signs(accrued) for paid in _payoff_signs(payoff, -math.inf)}
    return _breach(value, signs, sum(map(abs, accrued)) * payoff.at_stake(_RATE_LEVEL + abs(payoff.trigger)))
