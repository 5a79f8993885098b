"""Fixed coupons that accrue only while a rate is within a range."""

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
from qlext._errors import RefusedError
from qlext._instruments.digital_cap_floor import RateInstrument
from qlext._instruments.rate_terms import FixingOptions, RateTerms, UnpaidCoupons
from qlext._market.coupon_kinds import kind_of
from qlext._market.coupons import Accrual, read_accrual
from qlext._market.dates import date_of
from qlext._market.rate_indexes import RateIndex, rate_index
from qlext.formulas._arrays import Array

RangeBound: TypeAlias = float | Sequence[float | None] | None
_MAX_CUTOFF, _LOOK_BACK = 366, 30  # fixing dates, and days to look for one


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


def _observed(period: Accrual, index: ql.Index, is_calendar: bool, cutoff: int) -> list[tuple[int, int]]:
    """Each day that counts, and the fixing that it observes."""
    first = period.start - _LOOK_BACK - 2 * cutoff
    fixings = [day for day in range(first, period.end) if index.isValidFixingDate(date_of(day))]
    days = range(period.start, period.end) if is_calendar else fixings[bisect.bisect_left(fixings, period.start) :]
    last = len(fixings) - max(cutoff, 1)
    if not days or last < 0 or fixings[0] > days[0]:
        raise ValueError(f"leg[{period.position}] has no day to observe {index.name()} on; check its dates")
    return [(day, fixings[min(bisect.bisect_right(fixings, day) - 1, last)]) for day in days]


class RangeTerms(RateTerms):
    def __init__(
        self,
        periods: Sequence[Accrual],
        index: RateIndex,
        bounds: list[tuple[float, float]],
        observed: list[list[tuple[int, int]]],
    ) -> None:
        self.periods, self.indexes, self._bounds, self._observed = periods, [index], bounds, observed
        self._last: UnpaidCoupons | None = None

    def unpaid(self, settled: int, today: int) -> UnpaidCoupons:
        periods = [period for period in self.periods if period.is_due(settled, today)]
        if self._last is None or [p.position for p in self._last.periods] != [p.position for p in periods]:
            self._last = self._build(periods)
        return self._last

    def _build(self, periods: list[Accrual]) -> UnpaidCoupons:
        """A day is in the range if its rate is at or above the lower bound, unless it is above the upper."""
        table = []
        for coupon, period in enumerate(periods):
            observed, (lower, upper) = self._observed[period.position], self._bounds[period.position]
            for fixing, days in collections.Counter(fixing for _, fixing in observed).items():
                for strike, sign in ((lower, 1.0), (upper, -1.0)):
                    if math.isfinite(strike):
                        table.append((coupon, fixing, period.payment, strike, sign * days / len(observed)))
        *whole, strikes, cash = np.array(table, float).reshape(-1, 5).T
        coupons, fixings, payments = (column.astype(int) for column in whole)
        ones, tie = np.ones(len(table)), np.full(len(table), 1e-15)
        rows = FixingOptions(
            coupons, 0 * coupons, fixings, payments, ones, strikes, tie, cash > 0.0, ones, 0.0 * ones, cash
        )
        certain = np.array([float(self._bounds[period.position][0] == -math.inf) for period in periods])
        return UnpaidCoupons(periods, np.array([period.native.amount() for period in periods]), certain, rows)

    def describe_coupons(self, unpaid: UnpaidCoupons, today: int, by_row: dict[str, Array]) -> list[dict[str, Any]]:
        rows, entries = unpaid.rows, []
        for coupon, period in enumerate(unpaid.periods):
            own, bounds = rows.coupon == coupon, self._bounds[period.position]
            inside: dict[int, float] = collections.defaultdict(lambda: 0.0)
            for fixing, cash, chance in zip(
                rows.fixing[own].tolist(), rows.cash[own], by_row["probability"][own], strict=True
            ):
                inside[fixing] += math.copysign(chance, cash)
            observed = self._observed[period.position]
            past = [fixing for day, fixing in observed if day < today]
            entries.append(
                {
                    **{
                        name: bound if math.isfinite(bound) else None
                        for name, bound in zip(("lower", "upper"), bounds, strict=True)
                    },
                    "amount": float(unpaid.accrued[coupon]),
                    "days": len(observed),
                    "days_observed": len(past),
                    "days_accrued": round(sum(unpaid.certain[coupon] + inside[fixing] for fixing in past)),
                    "expected_share": float(unpaid.certain[coupon] + by_row["paid"][own].sum()),
                }
            )
        return entries


class RangeAccrual(RateInstrument):
    """Each fixed coupon of ``leg`` pays its amount times the share of its days on which ``index`` is within the bounds.

    Each day from a coupon's accrual start up to, but not including, its end observes the latest fixing on or before it.

    Args:
        leg: Fixed-rate coupons, such as a ``ql.FixedRateLeg``.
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
            raise wrong_type("leg", leg, "a sequence of fixed-rate coupons, such as a ql.FixedRateLeg")
        leg, periods = list(leg), []
        for position, cashflow in enumerate(leg):
            if not isinstance(cashflow, ql.CashFlow):
                raise wrong_type(f"leg[{position}]", cashflow, "a fixed-rate coupon")
            if (fixed := ql.as_fixed_rate_coupon(cashflow)) is None:
                floating = "" if ql.as_floating_rate_coupon(cashflow) is None else ", which is floating"
                raise RefusedError(f"leg[{position}] is {kind_of(cashflow)}{floating}; it must be a fixed-rate coupon")
            periods.append(read_accrual(position, fixed))
        if not periods:
            raise ValueError("leg is empty; it must have at least one coupon")
        lowers, uppers = (
            _bounds("lower", lower, len(periods), -math.inf),
            _bounds("upper", upper, len(periods), math.inf),
        )
        for position, (low, high) in enumerate(bounds := list(zip(lowers, uppers, strict=True))):
            if low > high:
                raise ValueError(f"lower is {low!r} for leg[{position}]; it must be at most upper, which is {high!r}")
        source, is_calendar = rate_index("index", index), choice("days", days, ("calendar", "business")) == "calendar"
        cutoff = count("cutoff_days", cutoff_days, _MAX_CUTOFF, least=0)
        self._terms = RangeTerms(
            periods, source, bounds, [_observed(period, index, is_calendar, cutoff) for period in periods]
        )
        self._given = dict(leg=leg, index=index, lower=lowers, upper=uppers, days=days, cutoff_days=cutoff)
        self._inputs = [Source.of(index)]
        self._last = max(periods, key=lambda period: period.payment).native

    def _suits(self, engine: PricingEngine) -> bool:
        return self._is_rate_engine(engine)

    def _describe(self) -> str:
        coupons = len(self._terms.periods)
        return f"{coupons} coupon{'s' * (coupons > 1)} on {self._terms.indexes[0].native.name()}"
