"""Coupons that accrue only while a rate is within a range."""

from __future__ import annotations

import bisect
import collections
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any, Literal, TypeAlias

import numpy as np
import QuantLib as ql

from qlext._arguments import choice, count, real, wrong_type
from qlext._bridge.engine import PricingEngine
from qlext._bridge.observe import Source
from qlext._bridge.payoff import read_payoff
from qlext._errors import RefusedError
from qlext._instruments.digital_cap_floor import CapTerms, RateInstrument
from qlext._instruments.rate_terms import FixingOptions, RateTerms, UnpaidCoupons
from qlext._market.coupon_kinds import CMS, IBOR, kind_of, uncapped
from qlext._market.coupons import Accrual, read_accrual, read_leg
from qlext._market.dates import date_of, iso
from qlext._market.holidays import closed_days
from qlext._market.rate_indexes import RateIndex, rate_index
from qlext.formulas._arrays import Array

RangeBound: TypeAlias = float | Sequence[float | None] | None
_MAX_CUTOFF = 366  # fixing dates
_LOOK_BACK = 30  # days before a coupon's start in which to find the fixing that its first day observes
_TIE = 1e-15  # a rate this near a bound is on it, but for rounding


def _bounds(name: str, given: Any, coupons: int, absent: float) -> list[float]:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, numbers.Real | None):
        return [absent if given is None else real(name, given)] * coupons
    if isinstance(given, str | Mapping | Set) or not isinstance(given, Iterable):
        raise wrong_type(name, given, "a rate, a rate for each coupon, or None")
    if len(listed := list(given)) != coupons:
        raise ValueError(
            f"{name} has {len(listed)} entries; it must be one number, or have {coupons}, one for each coupon"
        )
    return [absent if bound is None else real(f"{name}[{i}]", bound) for i, bound in enumerate(listed)]


def _earliest_fixing(period: Accrual, cutoff: int) -> int:
    return period.start - _LOOK_BACK - 2 * cutoff


def _observed(period: Accrual, index: ql.Index, is_calendar: bool, cutoff: int) -> list[tuple[int, int]]:
    """Each day that counts, and the fixing that it observes."""
    first = _earliest_fixing(period, cutoff)
    fixings = [day for day in range(first, period.end) if index.isValidFixingDate(date_of(day))]
    days = range(period.start, period.end) if is_calendar else fixings[bisect.bisect_left(fixings, period.start) :]
    last = len(fixings) - max(cutoff, 1)
    if not days or last < 0 or fixings[0] > days[0]:
        raise ValueError(f"leg[{period.position}] has no day to observe {index.name()} on; check its dates")
    return [(day, fixings[min(bisect.bisect_right(fixings, day) - 1, last)]) for day in days]


def _read_coupons(leg: list[ql.CashFlow], index: ql.Index) -> tuple[Sequence[Accrual], CapTerms | None]:
    """The periods, and the terms of their own rates if those float."""
    if not leg:
        raise ValueError("leg is empty; it must have at least one coupon")
    for position, cashflow in enumerate(leg):
        if not isinstance(cashflow, ql.CashFlow):
            raise wrong_type(f"leg[{position}]", cashflow, "a coupon")
    fixed = list(map(ql.as_fixed_rate_coupon, leg))
    if all(coupon is not None for coupon in fixed):
        return [read_accrual(position, coupon) for position, coupon in enumerate(fixed)], None
    wanted = f"the coupons must all be fixed-rate, or all be Ibor or CMS coupons that pay {index.name()}"
    for position, cashflow in enumerate(leg):
        if (kind := kind_of(uncapped(cashflow))) not in (IBOR, CMS):
            raise RefusedError(f"leg[{position}] is {kind}; {wanted}")
    floating = read_leg(leg)
    for coupon in floating.coupons:
        position, name = coupon.period.position, coupon.period.native.index().name()
        if name != index.name():
            raise RefusedError(f"leg[{position}] is floating, and pays {name}; {wanted}")
        if coupon.fixing > coupon.period.start:
            raise RefusedError(
                f"leg[{position}] fixes on {iso(coupon.fixing)}, after days that it observes; it must fix in advance"
            )
    cap = read_payoff(ql.PlainVanillaPayoff(ql.Option.Call, 0.0))
    return floating.periods, CapTerms(floating, cap, include_strike=True)


class RangeTerms(RateTerms):
    def __init__(
        self,
        periods: Sequence[Accrual],
        index: RateIndex,
        bounds: list[tuple[float, float]],
        is_calendar: bool,
        cutoff: int,
        floating: CapTerms | None,
    ) -> None:
        self.periods = periods
        self.floating = floating  # a cap on each coupon's own rate, which stands for that rate
        self.indexes = [index]
        self._bounds = bounds
        self._is_calendar = is_calendar
        self._cutoff = cutoff
        self._span = min(_earliest_fixing(period, cutoff) for period in periods), max(period.end for period in periods)
        self._closed: list[int] | None = None
        self._observed: list[list[tuple[int, int]]] = []
        self._last: UnpaidCoupons | None = None
        self._follow_calendar()

    def _follow_calendar(self) -> None:
        """Work out the observation days, unless the index's holidays are as they were."""
        index = self.indexes[0].native
        closed = closed_days(index.fixingCalendar(), *self._span)
        if closed != self._closed:
            self._observed = [_observed(period, index, self._is_calendar, self._cutoff) for period in self.periods]
            self._closed = closed
            self._last = None

    def unpaid(self, settled: int, today: int) -> UnpaidCoupons:
        self._follow_calendar()
        periods = [period for period in self.periods if period.is_due(settled, today)]
        if self.floating is not None:
            periods = list(self.floating.unpaid(settled, today).periods)
        if self._last is None or self._last.positions != [period.position for period in periods]:
            self._last = self._build(periods)
        return self._last

    def _build(self, periods: list[Accrual]) -> UnpaidCoupons:
        """A day is in the range if its rate is at or above the lower bound, unless it is above the upper."""
        coupons, fixings, strikes, shares, upper_bounds = [], [], [], [], []
        for coupon, period in enumerate(periods):
            observed = self._observed[period.position]
            lower, upper = self._bounds[period.position]
            for fixing, days in collections.Counter(fixing for _, fixing in observed).items():
                for strike, sign in ((lower, 1.0), (upper, -1.0)):
                    if math.isfinite(strike):
                        coupons.append(coupon)
                        fixings.append(fixing)
                        strikes.append(strike)
                        shares.append(sign * days / len(observed))
                if math.isfinite(lower) and math.isfinite(upper):
                    upper_bounds.append(len(coupons) - 1)
        size = len(coupons)
        cash = np.array(shares, float)
        options = FixingOptions(
            coupon=np.array(coupons, int),
            index_number=np.zeros(size, int),
            fixing=np.array(fixings, int),
            payment=np.array([periods[coupon].payment for coupon in coupons], int),
            side=np.ones(size),
            strike=np.array(strikes, float),
            tie=np.full(size, _TIE),
            inclusive=cash > 0.0,  # the long digital pays on its bound and the short one doesn't, so both are in range
            per_gearing=np.ones(size),
            plain=np.zeros(size),
            cash=cash,
            upper_bounds=np.array(upper_bounds, int),
        )
        has_no_lower = [self._bounds[period.position][0] == -math.inf for period in periods]
        return UnpaidCoupons(
            periods=periods,
            positions=[period.position for period in periods],
            payment=np.array([period.payment for period in periods], int),
            accrued=np.array(
                [period.nominal * period.accrual if self.floating else period.native.amount() for period in periods]
            ),
            certain=np.array(has_no_lower, float),
            options=options,
        )

    def describe_coupons(self, unpaid: UnpaidCoupons, today: int, readings: dict[str, Array]) -> list[dict[str, Any]]:
        options = unpaid.options
        signed_chances = np.copysign(readings["probability"], options.cash)
        entries = []
        for coupon, period in enumerate(unpaid.periods):
            is_own = options.coupon == coupon
            certain = unpaid.certain[coupon]
            from_digitals: dict[int, float] = collections.defaultdict(float)  # of the chance of being in range
            for fixing, chance in zip(options.fixing[is_own].tolist(), signed_chances[is_own], strict=True):
                from_digitals[fixing] += chance
            lower, upper = self._bounds[period.position]
            observed = self._observed[period.position]
            past = [fixing for day, fixing in observed if day < today]
            entries.append(
                {
                    "lower": lower if math.isfinite(lower) else None,
                    "upper": upper if math.isfinite(upper) else None,
                    "amount": float(unpaid.accrued[coupon] * (readings["rate"][coupon] if self.floating else 1.0)),
                    "days": len(observed),
                    "days_observed": len(past),
                    "days_accrued": round(sum(certain + from_digitals[fixing] for fixing in past)),
                    "expected_share": float(certain + readings["paid"][is_own].sum()),
                }
            )
        return entries


class RangeAccrual(RateInstrument):
    """Each coupon of ``leg`` pays its amount times the share of its days on which ``index`` is within the bounds.

    Each day from a coupon's accrual start up to, but not including, its end observes the latest fixing on or before it.

    Args:
        leg: A ``ql.FixedRateLeg``, or a ``ql.IborLeg`` or ``ql.CmsLeg`` that pays ``index``, fixed in advance, with
            any gearing and spread.
        index: An Ibor or overnight index, for a `DigitalCapFloorEngine`, or a swap or swap spread index, for a
            `LinearTsrEngine`.
        lower, upper: Inclusive bounds: a rate, one for each coupon, or ``None`` for none.
        days: ``"calendar"``, or ``"business"`` to count only the index's fixing dates.
        cutoff_days: Days after the n-th fixing date before the accrual end repeat that date's fixing. At most 366.
    """

    def __init__(
        self,
        leg: Iterable[ql.CashFlow],
        index: ql.InterestRateIndex,
        lower: RangeBound = None,
        upper: RangeBound = None,
        *,
        days: Literal["calendar", "business"] = "calendar",
        cutoff_days: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(leg, Iterable):
            raise wrong_type("leg", leg, "a sequence of coupons, such as a ql.FixedRateLeg")
        leg, source = list(leg), rate_index("index", index)
        periods, floating = _read_coupons(leg, index)
        lowers = _bounds("lower", lower, len(periods), -math.inf)
        uppers = _bounds("upper", upper, len(periods), math.inf)
        bounds = list(zip(lowers, uppers, strict=True))
        for position, (low, high) in enumerate(bounds):
            if low > high:
                raise ValueError(f"lower is {low!r} for leg[{position}]; it must be at most upper, which is {high!r}")
        is_calendar = choice("days", days, ("calendar", "business")) == "calendar"
        cutoff = count("cutoff_days", cutoff_days, _MAX_CUTOFF, least=0)
        self._terms = RangeTerms(periods, source, bounds, is_calendar, cutoff, floating)
        self._given = dict(leg=leg, index=index, lower=lowers, upper=uppers, days=days, cutoff_days=cutoff)
        self._inputs = [Source.of(index)]
        if floating is not None:
            self._inputs.append(
                Source(*(period.native for period in periods), *(own.native for own in floating.indexes))
            )
        self._last = max(periods, key=lambda period: period.payment).native

    def _suits(self, engine: PricingEngine) -> bool:
        return self._is_rate_engine(engine)

    def _describe(self) -> str:
        coupons = len(self._terms.periods)
        return f"{coupons} coupon{'s' * (coupons > 1)} on {self._terms.indexes[0].native.name()}"
