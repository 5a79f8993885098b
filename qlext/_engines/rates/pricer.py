"""What the two rate engines share."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from qlext._arguments import choice
from qlext._engines.pricer import Pricer
from qlext._engines.rates.coupons import AdjustedRates, DiscountedCoupons, RateCoupons
from qlext._engines.rates.single_rate import TailQuadrature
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

_LOWER_BOUND, _UPPER_BOUND = 1e-4, 2.0  # ql.LinearTsrPricer's defaults; under normal vols the lower is -2
# Where those wouldn't hold a forward, the bounds are these multiples of it. Both include any shift.
_LOWER_MULTIPLE, _UPPER_MULTIPLE = 0.01, 2.0
_LOWEST_MULTIPLE = 1e-6  # for the user's own bound, since a lognormal rate has no strike at 0
_LEAST_STD_DEV = 1e-9  # keeps a grid's strikes apart where the vol is 0


def bounds_for(given: RateBounds | None, normal: bool, shift: float, forward: float) -> RateBounds:
    """Where the integrals over strikes stop."""
    shifted = forward + shift
    if given is None and normal:
        return min(-_UPPER_BOUND, _UPPER_MULTIPLE * forward), max(_UPPER_BOUND, _UPPER_MULTIPLE * forward)
    if given is None:
        low = min(_LOWER_BOUND, _LOWER_MULTIPLE * shifted)
        high = max(_UPPER_BOUND, _UPPER_MULTIPLE * shifted)
        return low - shift, high - shift
    low, high = given
    if not low < forward < high:
        raise PricingError(f"rate_bounds is {given}; it must hold the forward, which is {forward:.6g}")
    return low if normal else max(low, _LOWEST_MULTIPLE * shifted - shift), high


def require_above_shift(fixing: Array, forward: Array, time: Array, normal: bool, shift: Array | float) -> None:
    bad = ~np.isfinite(forward)
    if not normal:
        bad |= (time > 0.0) & (forward + shift <= 0.0)
    if any_of(bad):
        first = int(bad.argmax())
        raise PricingError(
            f"the forward for the fixing on {iso(fixing.item(first))} is {forward[first]:.6g}; under this lognormal "
            f"volatility it must be above {0.0 - np.broadcast_to(shift, bad.shape)[first]:g}. Use normal vols, or "
            "shifted vols with a larger shift"
        )


def require_valid_vol_shock(
    market: Market, handle: object, vols: Array, root_time: Array, fixing: Array, normal: bool
) -> None:
    """The records shock their own vols. The market refuses a shock that it couldn't turn into a deviation."""
    market.std_dev(vols, root_time, handle, fixing, normal)


def at_the_money(rates: AdjustedRates, i: int, vol: float) -> BlackInputs:
    """What lays out a grid of strikes for one of the rates."""
    std_dev = max(vol * rates.root_time.item(i), _LEAST_STD_DEV)
    return BlackInputs(forward=rates.forward.item(i), std_dev=std_dev, normal=rates.normal, shift=rates.shift.item(i))


def read_tails(
    options: FixingOptions, rates: AdjustedRates, read_vols: Callable[[int, Array], Array], bounds: RateBounds | None
) -> TailQuadrature | None:
    """``read_vols`` reads one option's smile at many strikes."""
    chosen = np.flatnonzero(options.plain * rates.adjustment * rates.root_time)
    if not len(chosen):
        return None
    nodes, weights, vols = [], [], []
    for i in chosen.tolist():
        centre = at_the_money(rates, i, read_vols(i, rates.forward[i : i + 1]).item())
        low, high = bounds_for(bounds, centre.normal, centre.shift, centre.forward)
        own_nodes, own_weights = tail_nodes(centre, options.side[i], options.strike[i], low, high)
        nodes.append(own_nodes)
        weights.append(own_weights)
        vols.append(read_vols(i, own_nodes))
    return TailQuadrature(options=chosen, nodes=np.array(nodes), weights=np.array(weights), vols=np.array(vols))


class RatePricer(Pricer[RateTerms, RateTerms, Any]):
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
        now = today()
        return terms.unpaid(self.settled(now), now)

    @staticmethod
    def refuse_rate_shock(market: Market) -> None:
        if market.shifts_any("rate"):
            raise RefusedError(
                "it can't be given a rate shock, since QuantLib projects its forwards inside the index; pass the "
                "curve's own quotes as quotes="
            )

    def discounted(self, unpaid: UnpaidCoupons) -> DiscountedCoupons:
        discount = self.curve.discounts(np.array([period.payment for period in unpaid.periods], int))
        return DiscountedCoupons(
            positions=[period.position for period in unpaid.periods],
            discount=discount,
            annuity=unpaid.accrued * discount,
            certain=unpaid.certain,
        )

    def with_risk(self, terms: RateTerms, reading: Any) -> Any:
        return self.record_of(terms, reading)

    def details(self, terms: RateTerms, record: RateCoupons) -> dict[str, Any]:
        unpaid = self.unpaid(terms)
        columns = record.columns() | {"discount": record.coupons.discount}
        readings = record.readings()
        if "skew" in readings:
            columns["skew_term"] = record.by_coupon(readings.pop("skew"))
            columns["flat_value"] = columns["value"] - columns["skew_term"]
        descriptions = terms.describe_coupons(unpaid, today(), readings)
        coupons = [
            {
                "start_date": date_of(period.start),
                "end_date": date_of(period.end),
                "payment_date": date_of(period.payment),
                "nominal": period.nominal,
                "accrual": period.accrual,
                **description,
                **{name: float(column[i]) for name, column in columns.items()},
            }
            for i, (period, description) in enumerate(zip(unpaid.periods, descriptions, strict=True))
        ]
        return {"coupons": coupons}
