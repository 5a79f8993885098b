"""What the two rate engines share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from qlext._arguments import choice
from qlext._engines.pricer import Pricer
from qlext._engines.rates.coupons import DiscountedCoupons, RateCoupons
from qlext._engines.rates.floating_range import FloatingRange, options_for_beta, plain_options
from qlext._engines.rates.options import RateOptions
from qlext._engines.rates.single_rate import SingleRateCoupons
from qlext._errors import ARBITRAGE_POLICIES, PricingError, RefusedError
from qlext._instruments.rate_terms import FixingOptions, RateTerms, UnpaidCoupons
from qlext._market.coupons import Leg
from qlext._market.dates import date_of, iso, today
from qlext._market.rate_indexes import RateIndex
from qlext._market.smile import SlopeRule
from qlext._market.sources import Curve, CurveLike
from qlext._market.view import Market, SharedMarket
from qlext.formulas._arrays import Array, any_of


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


def is_forecast(indexes: Sequence[RateIndex], which: Array, fixing: Array) -> Array:
    """Today's rate is forecast until its fixing is added."""
    now = today()
    found = fixing > now
    for i in np.flatnonzero(fixing == now).tolist():
        found[i] = not indexes[which[i]].native.hasHistoricalFixing(date_of(now))
    return found


class RatePricer(Pricer[RateTerms, RateTerms, Any]):
    index_types: ClassVar[tuple[type[RateIndex], ...]]
    other_engine: ClassVar[str]
    shares_readings = True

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
        discount = self.curve.discounts(unpaid.payment)
        return DiscountedCoupons(
            positions=unpaid.positions, discount=discount, annuity=unpaid.accrued * discount, certain=unpaid.certain
        )

    @abstractmethod
    def vol_handle(self) -> object:
        """What a vol shock names."""

    @abstractmethod
    def forwards(self, index: Any, fixing: Array, market: Market) -> Array:
        """The index's rates, fixed or forecast."""

    @abstractmethod
    def read_options(
        self, indexes: Any, options: FixingOptions, leg: Leg | None, market: Market, risk: bool
    ) -> RateOptions:
        """Options on single rates: on the own rates of ``leg``, one for each coupon, or else on the indexes."""

    def single_rate(self, terms: RateTerms, market: Market, risk: bool) -> RateCoupons:
        unpaid = self.unpaid(terms)
        record = SingleRateCoupons(
            on_rates=self.read_options(terms.indexes, unpaid.options, unpaid.leg, market, risk),
            coupons=self.discounted(unpaid),
            options=unpaid.options,
            policy=self.policy,
            vol_shift=market.shift("vol", self.vol_handle()),
        )
        return record if terms.floating is None else self._floating(record, terms, terms.floating, market, risk)

    def _floating(
        self, days: SingleRateCoupons, terms: RateTerms, own: RateTerms, market: Market, risk: bool
    ) -> FloatingRange:
        unpaid = self.unpaid(own)
        assert unpaid.leg is not None
        forward = self.forwards(terms.indexes[0], unpaid.options.fixing, market)
        own_calls, own_puts = (
            self.read_options(own.indexes, plain_options(unpaid.options, side, forward), unpaid.leg, market, risk)
            for side in (1.0, -1.0)
        )
        with_beta = np.flatnonzero(own_calls.rates.root_time[days.options.coupon])
        observed = options_for_beta(days.options, with_beta, days.on_rates.rates.forward)
        return FloatingRange(
            coupons=days.coupons._replace(certain=unpaid.certain),
            options=unpaid.options,
            policy=self.policy,
            vol_shift=days.vol_shift,
            days=days,
            gearing=unpaid.leg.gearing,
            spread=unpaid.leg.spread,
            own_calls=own_calls,
            own_puts=own_puts,
            with_beta=with_beta,
            observed=self.read_options(terms.indexes, observed, None, market, risk),
        )

    def record(self, terms: RateTerms, risk: bool = False) -> Any:
        """One trade's price reads what its Greeks need too, which is little more, so that they see the same market."""
        return self.read(terms, SharedMarket(), risk=True)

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
