"""What the two rate engines share."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from qlext._arguments import choice
from qlext._engines.pricer import Pricer
from qlext._engines.rates.records import AdjustedRates, RateCoupons, TailQuadrature
from qlext._errors import ARBITRAGE_POLICIES, PricingError, RefusedError
from qlext._instruments.rate_terms import FixingOptions, RateTerms, UnpaidCoupons
from qlext._market.dates import date_of, iso, today
from qlext._market.rate_indexes import RateIndex
from qlext._market.smile import SlopeRule
from qlext._market.sources import Curve, CurveLike
from qlext._market.view import Market
from qlext.formulas._arrays import Array, any_of
from qlext.formulas._convexity import BlackInputs, tail_nodes

RateBounds = tuple[float, float]


def bounds_for(given: RateBounds | None, normal: bool, shift: float, forward: float) -> RateBounds:
    """Where the integrals over strikes stop."""
    if given is None and normal:
        return min(-2.0, 2.0 * forward), max(2.0, 2.0 * forward)
    if given is None:
        return min(1e-4, 0.01 * (forward + shift)) - shift, max(2.0, 2.0 * (forward + shift)) - shift
    low, high = given
    if not low < forward < high:
        raise PricingError(f"rate_bounds is {given}; it must hold the forward, which is {forward:.6g}")
    return low if normal else max(low, 1e-6 * (forward + shift) - shift), high


def require_above_shift(fixing: Array, forward: Array, time: Array, normal: bool, shift: Array | float) -> None:
    bad = ~np.isfinite(forward)
    if any_of(bad := bad if normal else bad | ((time > 0.0) & (forward + shift <= 0.0))):
        first = int(bad.argmax())
        raise PricingError(
            f"the forward for the fixing on {iso(fixing.item(first))} is {forward[first]:.6g}; under this lognormal "
            f"volatility it must be above {0.0 - np.broadcast_to(shift, bad.shape)[first]:g}. Use normal vols, or "
            "shifted vols with a larger shift"
        )


def read_tails(
    rows: FixingOptions, rate: AdjustedRates, vols: Callable[[int, Array], Array], bounds: RateBounds | None
) -> TailQuadrature | None:
    """``vols`` reads a row's smile at many strikes."""
    own, table = np.flatnonzero(rows.plain * rate.adjustment * rate.root_time), []
    for i in own.tolist():
        forward, shift = rate.forward.item(i), rate.shift.item(i)
        scale = BlackInputs(
            forward, max(vols(i, np.array([forward])).item() * rate.root_time[i], 1e-9), rate.normal, shift
        )
        nodes, weights = tail_nodes(
            scale, rows.side[i], rows.strike[i], *bounds_for(bounds, rate.normal, shift, forward)
        )
        table.append((nodes, weights, vols(i, nodes)))
    return TailQuadrature(own, *map(np.array, zip(*table, strict=True))) if table else None


class RatePricer(Pricer):
    index_types: ClassVar[tuple[type[RateIndex], ...]]
    other_engine: ClassVar[str]

    def __init__(self, discount_curve: CurveLike, slope: str, step: float | None, on_arbitrage: str) -> None:
        self.curve = Curve.argument("discount_curve", discount_curve)
        self.rule = SlopeRule(slope, step)
        self.policy = choice("on_arbitrage", on_arbitrage, ARBITRAGE_POLICIES)

    def check(self, terms: RateTerms, engine: str) -> None:
        for index in terms.indexes:
            if not isinstance(index, self.index_types):
                kind = "a CMS rate" if self.other_engine == "LinearTsrEngine" else "an Ibor or overnight rate"
                raise RefusedError(
                    f"the instrument is on {index.native.name()}, {kind}; {engine} doesn't price that, so "
                    f"use {self.other_engine}"
                )

    def shockable(self) -> Sequence[tuple[str, object]]:
        return [("rate", self.curve.handle)]

    def trade(self, terms: RateTerms) -> RateTerms:
        return terms

    def settled(self, now: int) -> int:
        """As in QuantLib, a curve that starts after today has settled the flows up to its start."""
        if not self.curve.is_linked():
            raise PricingError("discount_curve is an empty handle; link it to a curve")
        return max(now, self.curve.reference_day())

    def unpaid(self, terms: RateTerms) -> UnpaidCoupons:
        return terms.unpaid(self.settled(now := today()), now)

    @staticmethod
    def refuse_rate_shock(market: Market) -> None:
        if market.shifts_any("rate"):
            raise RefusedError(
                "it can't be given a rate shock, since QuantLib projects its forwards inside the index; pass the "
                "curve's own quotes as quotes="
            )

    def coupons(self, unpaid: UnpaidCoupons, market: Market, vols: object) -> tuple[Any, ...]:
        """The fields of `RateCoupons`."""
        discount = self.curve.discounts(np.array([period.payment for period in unpaid.periods], int))
        positions, shift = [period.position for period in unpaid.periods], market.shift("vol", vols)
        return positions, unpaid.accrued * discount, discount, unpaid.certain, unpaid.rows, self.policy, shift

    def with_risk(self, terms: RateTerms, reading: Any) -> Any:
        return self.record_of(terms, reading)

    def details(self, terms: RateTerms, record: RateCoupons) -> dict[str, Any]:
        unpaid, columns = self.unpaid(terms), record.columns() | {"discount": record.discount}
        readings = record.readings()
        if "skew" in readings:
            columns["skew_term"] = record.by_coupon(readings.pop("skew"))
            columns["flat_value"] = columns["value"] - columns["skew_term"]
        coupons = [
            {
                "start_date": date_of(period.start),
                "end_date": date_of(period.end),
                "payment_date": date_of(period.payment),
                "nominal": period.nominal,
                "accrual": period.accrual,
                **own,
                **{name: float(column[i]) for name, column in columns.items()},
            }
            for i, (period, own) in enumerate(
                zip(unpaid.periods, terms.describe_coupons(unpaid, today(), readings), strict=True)
            )
        ]
        return {"coupons": coupons}
