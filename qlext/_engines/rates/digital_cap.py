"""The engine for digital caps and floors on Ibor and overnight coupons.

A digital is the strike derivative of a caplet along its smile (Breeden and Litzenberger, 1978).
"""

from __future__ import annotations

from typing import Any, ClassVar, Literal

import numpy as np

from qlext._arguments import choice
from qlext._engines.built_in import BuiltInEngine
from qlext._engines.rates.caplets import Caplets
from qlext._engines.rates.coupons import AdjustedRates
from qlext._engines.rates.pricer import RatePricer, read_tails, require_above_shift, require_valid_vol_shock
from qlext._engines.rates.single_rate import SingleRateCoupons
from qlext._errors import ArbitragePolicy
from qlext._instruments.digital_cap_floor import CapTerms, DigitalCapFloor
from qlext._instruments.rate_terms import RateTerms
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
    index_types = (DepositIndex,)
    other_engine = "LinearTsrEngine"

    def __init__(self, volatility: OptionletLike, overnight_variance: str, timing: str, **shared: Any) -> None:
        super().__init__(**shared)
        self.vols = optionlets(volatility)
        self.decaying = choice("overnight_variance", overnight_variance, ("full", "decaying")) == "decaying"
        self.is_linear = choice("timing", timing, ("coupon", "linear")) == "linear"

    def unpaid_leg(self, terms: CapTerms, now: int) -> Leg:
        return terms.leg.paid_after(self.settled(now), now)

    def _windows(self, leg: Leg) -> FixingWindows:
        return FixingWindows(first=leg.first_fixing if self.decaying else leg.fixing, last=leg.fixing)

    def _smiles(self, windows: FixingWindows, strike: Array, per_gearing: Array, now: int) -> tuple[Array, SmilePoint]:
        """The variance times and the smiles at the strikes, which are 0 for rates that have fixed."""
        is_unfixed = windows.last > now
        count = len(strike)
        if 0 < np.count_nonzero(is_unfixed) == count:
            return self.vols.read(windows, self.rule, strike, per_gearing)
        time = np.zeros(count)
        point = SmilePoint(
            vol=np.zeros(count), slope=np.zeros(count), step=np.zeros(count), collapsed=np.zeros(count, bool)
        )
        if is_unfixed.any():
            unfixed = FixingWindows(first=windows.first[is_unfixed], last=windows.last[is_unfixed])
            time[is_unfixed], found = self.vols.read(unfixed, self.rule, strike[is_unfixed], per_gearing[is_unfixed])
            for column, values in zip(point, found, strict=True):
                column[is_unfixed] = values
        return time, point

    def _with_timing_adjustment(self, terms: Any, market: Market) -> SingleRateCoupons:
        now = today()
        unpaid = self.unpaid(terms)
        options = unpaid.options
        normal, shift = self.vols.kind()
        if isinstance(terms, CapTerms):
            leg = self.unpaid_leg(terms, now)
            windows = self._windows(leg)
            forward = np.array([coupon.unadjusted(now) for coupon in leg.coupons])
            periods = [coupon.own_period() for coupon in leg.coupons]
        else:
            (index,) = terms.indexes
            windows = FixingWindows(first=options.fixing, last=options.fixing)
            forward = index.rates(options.fixing)
            periods = list(map(index.period, options.fixing.tolist()))
        time, point = self._smiles(windows, options.strike, options.per_gearing, now)
        require_above_shift(options.fixing, forward, time, normal, shift)
        start, end, accrual = np.array(periods, float).reshape(-1, 3).T
        share_paid_early = (end - options.payment) / (end - start)
        adjustment, adjustment_slope = timing_adjustment(share_paid_early * (time > 0.0), accrual, forward)
        rates = AdjustedRates(
            forward=forward,
            adjustment=adjustment,
            adjustment_slope=adjustment_slope,
            root_time=np.sqrt(time),
            normal=normal,
            shift=np.full(len(time), shift),
        )
        needs_vol = point.step > 0.0
        require_valid_vol_shock(
            market, self.vols.handle, point.vol, rates.root_time * needs_vol, options.fixing, normal
        )

        def read_vols(i: int, strikes: Array) -> Array:
            return self.vols.flat_beyond(self.vols.smile(windows.first.item(i), windows.last.item(i)), strikes)

        return SingleRateCoupons(
            coupons=self.discounted(unpaid),
            options=options,
            policy=self.policy,
            vol_shift=market.shift("vol", self.vols.handle),
            rates=rates,
            point=point,
            tails=read_tails(options, rates, read_vols, bounds=None),
        )

    def read(self, trades: RateTerms, market: Market, risk: bool = False) -> Caplets | SingleRateCoupons:
        self.refuse_rate_shock(market)
        if self.is_linear or not isinstance(trades, CapTerms):
            return self._with_timing_adjustment(trades, market)
        now = today()
        leg = self.unpaid_leg(trades, now)
        normal, shift = self.vols.kind()
        payoff = trades.on_index(leg)
        time, point = self._smiles(self._windows(leg), payoff.strike, leg.per_gearing, now)
        forward = leg.forwards(now)
        root_time = np.sqrt(time)
        require_above_shift(leg.fixing, forward, time, normal, shift)
        return Caplets(
            positions=leg.positions,
            fixing=leg.fixing,
            side=payoff.side,
            strike=payoff.strike,
            tie=payoff.tie,
            plain=payoff.plain,
            cash=payoff.cash,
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
            that its pricer has shifted, as ``ql.Cap`` does. ``"linear"`` applies a timing adjustment to the whole
            distribution, as a range accrual always does.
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
        super().__init__(
            CapPricer,
            discount_curve=discount_curve,
            volatility=volatility,
            slope=slope,
            step=step,
            on_arbitrage=on_arbitrage,
            overnight_variance=overnight_variance,
            timing=timing,
        )
