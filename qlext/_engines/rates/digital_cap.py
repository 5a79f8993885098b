"""The engine for digital caps and floors on Ibor and overnight coupons."""

from __future__ import annotations

import functools
from typing import Any, ClassVar, Literal

import numpy as np

from qlext._arguments import choice
from qlext._engines.built_in import BuiltInEngine
from qlext._engines.rates.caplets import Caplets
from qlext._engines.rates.pricer import RatePricer, read_tails, require_above_shift
from qlext._engines.rates.records import AdjustedRates, SingleRateCoupons
from qlext._errors import ArbitragePolicy
from qlext._instruments.digital_cap_floor import CapTerms, DigitalCapFloor
from qlext._instruments.rate_terms import FixingOptions, RateTerms
from qlext._market.coupons import Leg
from qlext._market.dates import date_of, today
from qlext._market.optionlets import FixingWindows, OptionletLike, optionlets
from qlext._market.rate_indexes import DepositIndex
from qlext._market.smile import Slope, SmilePoint
from qlext._market.sources import CurveLike
from qlext._market.view import Market
from qlext.formulas._arrays import Array
from qlext.formulas._convexity import timing_adjustment


class CapPricer(RatePricer):
    index_types, other_engine = (DepositIndex,), "LinearTsrEngine"

    def __init__(self, volatility: OptionletLike, overnight_variance: str, timing: str, **shared: Any) -> None:
        super().__init__(**shared)
        self.vols = optionlets(volatility)
        self.decaying = choice("overnight_variance", overnight_variance, ("full", "decaying")) == "decaying"
        self.is_linear = choice("timing", timing, ("coupon", "linear")) == "linear"

    def unpaid_leg(self, terms: CapTerms, now: int) -> Leg:
        return terms.leg.paid_after(self.settled(now), now)

    def _fixings(self, leg: Leg) -> FixingWindows:
        return FixingWindows(leg.first_fixing if self.decaying else leg.fixing, leg.fixing)

    def _smiles(self, fixings: FixingWindows, strike: Array, scale: Array, now: int) -> tuple[Array, SmilePoint]:
        """The variance times and the smiles at the strikes, which are 0 for rates that have fixed."""
        live, count = fixings.last > now, len(strike)
        if 0 < np.count_nonzero(live) == count:
            return self.vols.read(fixings, self.rule, strike, scale)
        time, point = np.zeros(count), SmilePoint(*(np.zeros(count, kind) for kind in (float, float, float, bool)))
        if live.any():
            time[live], found = self.vols.read(
                FixingWindows(*(days[live] for days in fixings)), self.rule, strike[live], scale[live]
            )
            for column, values in zip(point, found, strict=True):
                column[live] = values
        return time, point

    def vols_of(self, terms: RateTerms, rows: FixingOptions, row: int, strikes: Array) -> Array:
        fixings = FixingWindows(rows.fixing, rows.fixing)
        if isinstance(terms, CapTerms):
            fixings = self._fixings(self.unpaid_leg(terms, today()))
        return self.vols.flat_beyond(self.vols.smile(fixings.first.item(row), fixings.last.item(row)), strikes)

    def _with_timing_adjustment(self, terms: Any, market: Market) -> SingleRateCoupons:
        now, unpaid, (normal, shift) = today(), self.unpaid(terms), self.vols.kind()
        rows = unpaid.rows
        if isinstance(terms, CapTerms):
            leg = self.unpaid_leg(terms, now)
            fixings, forward = self._fixings(leg), np.array([coupon.unadjusted(now) for coupon in leg.coupons])
            periods = [coupon.own_period() for coupon in leg.coupons]
        else:
            fixings, forward = FixingWindows(rows.fixing, rows.fixing), terms.indexes[0].rates(rows.fixing)
            periods = list(map(terms.indexes[0].period, rows.fixing.tolist()))
        time, point = self._smiles(fixings, rows.strike, rows.scale, now)
        require_above_shift(rows.fixing, forward, time, normal, shift)
        start, end, accrual = np.array(periods, float).reshape(-1, 3).T
        adjustment = timing_adjustment((end - rows.payment) / (end - start) * (time > 0.0), accrual, forward)
        rate = AdjustedRates(forward, *adjustment, np.sqrt(time), normal, np.full(len(time), shift))
        market.std_dev(
            point.vol, rate.root_time * (point.step > 0.0), self.vols.handle, rows.fixing, normal
        )  # checks a shock
        tails = read_tails(rows, rate, functools.partial(self.vols_of, terms, rows), None)
        return SingleRateCoupons(*self.coupons(unpaid, market, self.vols.handle), rate, point, tails)  # type: ignore[call-arg]

    def read(self, trades: RateTerms, market: Market, risk: bool = False) -> Caplets | SingleRateCoupons:
        self.refuse_rate_shock(market)
        if self.is_linear or not isinstance(trades, CapTerms):
            return self._with_timing_adjustment(trades, market)
        now = today()
        leg, (normal, shift) = self.unpaid_leg(trades, now), self.vols.kind()
        payoff = trades.on_index(leg)
        time, point = self._smiles(self._fixings(leg), payoff.strike, leg.per_gearing, now)
        forward, root_time = leg.forwards(now), np.sqrt(time)
        require_above_shift(leg.fixing, forward, time, normal, shift)
        return Caplets(
            positions=leg.positions,
            fixing=leg.fixing,
            **payoff._asdict(),
            accrued=leg.accrued,
            discount=self.curve.discounts(leg.payment),
            forward=forward,
            point=point,
            root_time=root_time,
            std_dev=market.std_dev(point.vol, root_time * (point.step > 0.0), self.vols.handle, leg.fixing),
            normal=normal,
            shift=shift,
            policy=self.policy,
            include_strike=trades.include_strike,
        )

    def details(self, terms: Any, caplets: Any) -> dict[str, Any]:
        if isinstance(caplets, SingleRateCoupons):
            normal, shift = self.vols.kind()
            return super().details(terms, caplets) | {
                "volatility_type": "normal" if normal else "lognormal",
                "shift": shift,
            }
        columns = caplets.details()
        rows = [
            {
                "fixing_date": date_of(coupon.fixing),
                "start_date": date_of(coupon.period.start),
                "end_date": date_of(coupon.period.end),
                "payment_date": date_of(coupon.period.payment),
                "nominal": coupon.period.nominal,
                "accrual": coupon.period.accrual,
                **{name: float(column[i]) for name, column in columns.items()},
            }
            for i, coupon in enumerate(terms.leg.coupons[position] for position in caplets.positions)
        ]
        return {"coupons": rows, "volatility_type": "normal" if caplets.normal else "lognormal", "shift": caplets.shift}


class DigitalCapFloorEngine(BuiltInEngine):
    """Prices a `DigitalCapFloor` or a `RangeAccrual` on Ibor or overnight rates, with the caplet smiles' slope.

    Args:
        discount_curve: A yield curve or a handle to one. Forwards come from the coupons' own index.
        volatility: An optionlet structure or a handle to one, or a ``ql.SmileSection`` for a single fixing.
            Whether its vols are normal, shifted or lognormal is read from the object.
        slope, step, on_arbitrage: As for `SkewDigitalEngine`. ``step`` is a rate, so 1e-4 is a basis point.
        overnight_variance: ``"full"`` lets an overnight coupon's variance run to its last fixing, as
            ``ql.Cap`` engines do. ``"decaying"`` lets it fade over the period, as QuantLib's overnight coupon
            pricers do.
        timing: For a coupon that isn't paid at the end of its rate's own period. ``"coupon"`` takes the forward
            that its pricer has shifted, as ``ql.Cap`` does. ``"linear"`` changes measure to the payment date, as
            a range accrual always does.
    """

    instrument_type: ClassVar[type] = DigitalCapFloor

    discount_curve: CurveLike
    volatility: OptionletLike
    slope: Slope
    step: float | None
    on_arbitrage: ArbitragePolicy
    overnight_variance: Literal["full", "decaying"]
    timing: Literal["coupon", "linear"]

    def __init__(
        self,
        discount_curve: CurveLike,
        volatility: OptionletLike,
        *,
        slope: Slope = "central",
        step: float | None = None,
        on_arbitrage: ArbitragePolicy = "warn",
        overnight_variance: Literal["full", "decaying"] = "full",
        timing: Literal["coupon", "linear"] = "coupon",
    ) -> None:
        options = {"slope": slope, "step": step, "on_arbitrage": on_arbitrage, "overnight_variance": overnight_variance}
        super().__init__(CapPricer, discount_curve=discount_curve, volatility=volatility, **options, timing=timing)
