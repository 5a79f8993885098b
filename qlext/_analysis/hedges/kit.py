"""A digital's static hedge, in native instruments with native engines."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import QuantLib as ql

from qlext._bridge.terms import Parts
from qlext._market.dates import date_of, day_of, today

# Where the call spread is centred, in steps above the strike. The bounds are for a long spread.
BOUNDS = {"sub": 0.5, "super": -0.5}
_SLOPES = {"central": 0.0, "forward": 0.5, "backward": -0.5}


class Position(NamedTuple):
    """``weight`` units of a native QuantLib ``instrument``, which has its native engine set."""

    weight: float
    instrument: ql.Instrument


class Kit(NamedTuple):
    """Makes the pieces on one underlying f. Each pays the amount named, times any accrued nominal."""

    bond: Callable[[], list[Position]]  # 1
    note: Callable[[], list[Position]]  # f
    call: Callable[[float], list[Position] | None]  # max(f - strike, 0), or None where exercise is certain


def value_of(positions: Iterable[Position]) -> float:
    return math.fsum(weight * instrument.NPV() for weight, instrument in positions)


def times(weight: float, positions: list[Position]) -> list[Position]:
    return [Position(weight * units, instrument) for units, instrument in positions] if weight else []


def hedge(kit: Kit, parts: Parts, step: float, side: str) -> list[Position]:
    """Cash call: a call spread. Asset call: a call plus K of those. A put is the bond or the note, less the call."""
    bond, note = functools.cache(kit.bond), functools.cache(kit.note)

    @functools.cache
    def call(strike: float) -> list[Position]:
        found = kit.call(strike)
        return [*note(), *times(-strike, bond())] if found is None else found

    strike, digitals = parts.trigger, parts.side * parts.cash
    centre = strike + step * (_SLOPES[side] if side in _SLOPES else BOUNDS[side] * math.copysign(1.0, digitals))
    low, high = (strike if abs(x - strike) < 0.25 * step else x for x in (centre - 0.5 * step, centre + 0.5 * step))
    if low == high:
        raise ValueError(f"step is {step!r}; it must be large enough to move strike {strike:.10g}")
    positions = []
    if digitals:
        positions += [*times(digitals / (high - low), call(low)), *times(-digitals / (high - low), call(high))]
    if parts.plain:
        positions += times(parts.plain, call(strike))
    if parts.side < 0.0:  # by parity
        in_bonds = parts.cash + parts.plain * strike
        positions += times(-parts.plain, note()) if parts.plain else []
        positions += times(in_bonds, bond()) if abs(in_bonds) > 1e-15 * abs(parts.cash) else []
    totals: dict[int, Position] = {}
    for weight, instrument in positions:
        totals[id(instrument)] = Position(totals.get(id(instrument), (0.0,))[0] + weight, instrument)
    return [position for position in totals.values() if position.weight]


def priced(instrument: ql.Instrument, engine: ql.PricingEngine) -> list[Position]:
    instrument.setPricingEngine(engine)
    return [Position(1.0, instrument)]


def starts_late(curve: ql.YieldTermStructureHandle) -> bool:
    return day_of(curve.referenceDate()) > today()


def issue_date(payment: int, curve: ql.YieldTermStructureHandle) -> ql.Date:
    """A bond's engine values it at settlement too, which mustn't be before the curve starts, nor is before issue."""
    return date_of(payment - 1) if starts_late(curve) else ql.Date()


def zero_coupon_bond(amount: float, day: int, curve: ql.YieldTermStructureHandle) -> list[Position]:
    bond = ql.ZeroCouponBond(0, ql.NullCalendar(), 1.0, date_of(day), ql.Unadjusted, 100.0, issue_date(day, curve))
    return times(amount, priced(bond, ql.DiscountingBondEngine(curve)))
