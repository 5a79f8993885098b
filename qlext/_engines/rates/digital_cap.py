"""The engine for digital caps and floors on Ibor and overnight coupons.

A digital is the strike derivative of a caplet along its smile (Breeden and Litzenberger, 1978).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import QuantLib as ql

from qlext._arguments import choice
from qlext._bridge import wheel
from qlext._engines.built_in import BuiltInEngine
from qlext._engines.rates.coupons import AdjustedRates, RateCoupons
from qlext._engines.rates.options import RateOptions
from qlext._engines.rates.pricer import RatePricer, is_forecast, require_above_shift, require_valid_vol_shock
from qlext._engines.rates.reading import QuotedSmile, read_rate_options
from qlext._errors import ArbitragePolicy
from qlext._instruments.digital_cap_floor import DigitalCapFloor
from qlext._instruments.rate_terms import FixingOptions, RateTerms
from qlext._market.coupons import Leg
from qlext._market.dates import today
from qlext._market.optionlets import FixingWindows, OptionletLike, coupon_windows, index_windows, optionlets
from qlext._market.overnight import OvernightConvention
from qlext._market.rate_indexes import DepositIndex
from qlext._market.smile import Slope, SmilePoint
from qlext._market.sources import CurveLike
from qlext._market.view import Market, by_day
from qlext.formulas._arrays import Array
from qlext.formulas._convexity import timing_adjustment


class _CapletSmile(NamedTuple):
    vol: Callable[[float], float]
    low: float
    high: float
    kept: dict[object, Any]

    def vols(self, strikes: Array) -> Array:
        return np.array(list(map(self.vol, strikes.tolist())))


class CapPricer(RatePricer):
    index_types = (DepositIndex,)
    other_engine = "LinearTsrEngine"

    def __init__(
        self,
        volatility: OptionletLike,
        overnight_variance: str,
        timing: str,
        overnight_tenor: ql.Period | None,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        self.vols = optionlets(volatility, OvernightConvention(overnight_variance, overnight_tenor))
        self._vols_key = wheel.address(volatility), overnight_variance, str(overnight_tenor)
        self.is_linear = choice("timing", timing, ("coupon", "linear")) == "linear"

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
            unfixed = windows.where(is_unfixed)
            time[is_unfixed], found = self.vols.read(unfixed, self.rule, strike[is_unfixed], per_gearing[is_unfixed])
            for column, values in zip(point, found, strict=True):
                column[is_unfixed] = values
        return time, point

    def _shared(self, market: Market, what: str, index: Any) -> dict[Any, Any]:
        """Where the trades on an index keep readings of that kind."""
        return market.shared((what, wheel.address(index.native), self._vols_key), dict)

    def forwards(self, index: Any, fixing: Array, market: Market) -> Array:
        return np.array(
            by_day(self._shared(market, "forwards", index), fixing, lambda days: index.rates(days).tolist())
        )

    def _adjusted(
        self, options: FixingOptions, leg: Leg | None, index: Any, time: Array, market: Market
    ) -> tuple[Array, Array, Array]:
        """Each rate's forward, the c of its timing adjustment, and the slope of that in the forward."""
        now = today()
        if leg is None:
            forward, by_fixing = self.forwards(index, options.fixing, market), self._shared(market, "periods", index)
            periods = by_day(by_fixing, options.fixing, lambda days: map(index.period, days.tolist()))
        elif self.is_linear:
            forward = np.array([coupon.unadjusted(now) for coupon in leg.coupons])
            periods = [coupon.own_period() for coupon in leg.coupons]
        else:  # the coupons' own pricers have shifted these
            none = np.zeros(len(time))
            return leg.forwards(now), none, none
        start, end, accrual = np.array(periods, float).reshape(-1, 3).T
        share_paid_early = (end - options.payment) / (end - start)
        return forward, *timing_adjustment(share_paid_early * (time > 0.0), accrual, forward)

    def read_options(
        self, indexes: Any, options: FixingOptions, leg: Leg | None, market: Market, risk: bool
    ) -> RateOptions:
        now = today()
        normal, shift = self.vols.kind()
        windows = index_windows(indexes[0].native, options.fixing) if leg is None else coupon_windows(leg)
        time, point = self._smiles(windows, options.strike, options.per_gearing, now)
        forward, adjustment, adjustment_slope = self._adjusted(options, leg, indexes[0], time, market)
        require_above_shift(options.fixing, forward, time, normal, shift)
        rates = AdjustedRates(
            forward=forward,
            is_forecast=is_forecast(indexes, options.index_number, options.fixing),
            adjustment=adjustment,
            adjustment_slope=adjustment_slope,
            root_time=np.sqrt(time),
            normal=normal,
            shift=np.full(len(time), shift),
        )
        require_valid_vol_shock(
            market, self.vols.handle, point.vol, rates.root_time * (point.step > 0.0), options.fixing, normal
        )

        # A coupon's smile is its own. An index's is its fixing date's, and other trades may have read it.
        by_rate, by_range = (
            self._shared(market, what, indexes[0]) if leg is None else {} for what in ("smiles", "wings")
        )
        rate_of = options.fixing.tolist() if leg is None else range(len(time))

        def smile_of(i: int) -> QuotedSmile:
            """The surface gives each strike's own vol, as for ``ql.Cap``, so its wings start no nearer than that."""
            if (rate := rate_of[i]) not in by_rate:
                by_rate[rate] = self.vols.smile(windows.one(i)), *self.vols.quoted_strikes()
            (smile, low, high), strike = by_rate[rate], options.strike.item(i)
            if smile.is_uncertain(strike):
                low, high = min(low, strike), max(high, strike)
            return by_range.setdefault((rate, low, high), _CapletSmile(smile.vol, low, high, kept={}))

        return read_rate_options(options, rates, point, smile_of, bounds=None, clips=self.policy == "clip")

    def vol_handle(self) -> object:
        return self.vols.handle

    def read(self, trades: RateTerms, market: Market, risk: bool = False) -> RateCoupons:
        self.refuse_rate_shock(market)
        return self.single_rate(trades, market, risk)

    def details(self, terms: RateTerms, record: RateCoupons) -> dict[str, Any]:
        normal, shift = self.vols.kind()
        return super().details(terms, record) | {"volatility_type": "normal" if normal else "lognormal", "shift": shift}


class DigitalCapFloorEngine(BuiltInEngine):
    """Prices a `DigitalCapFloor` or a `RangeAccrual` on Ibor or overnight rates, with the caplet smiles' slope.

    Args:
        discount_curve: A yield curve or a handle to one. Forwards come from the coupons' own index.
        volatility: An optionlet structure or a handle to one, or a ``ql.SmileSection`` for a single fixing.
            Whether its vols are normal, shifted or lognormal is read from the object.
        slope, step, on_arbitrage: As for `SkewDigitalEngine`. ``step`` is a rate, so 1e-4 is a basis point.
        overnight_variance: How overnight vols are quoted. Under ``"full"`` a caplet's variance runs to its last
            fixing, as in ``ql.Cap`` engines. Under ``"decaying"`` it fades over the period, as in QuantLib's
            overnight coupon pricers. Days that have fixed have none under either.
        timing: For a coupon that isn't paid at the end of its rate's own period. ``"coupon"`` takes the forward
            that its pricer has shifted, as ``ql.Cap`` does. ``"linear"`` applies a timing adjustment to the whole
            distribution, as a range accrual always does.
        overnight_tenor: The period of the caplets behind overnight vols. A rate of another period, such as a day in a
            range accrual, reads the caplet that has its variance. By default it is three months, except that a
            coupon of a month or more takes the caplets to have its own period, as ``ql.Cap`` does.
    """

    instrument_type: ClassVar[type] = DigitalCapFloor

    discount_curve: CurveLike
    volatility: OptionletLike
    slope: Slope
    step: float | None
    on_arbitrage: ArbitragePolicy
    overnight_variance: Literal["full", "decaying"]
    timing: Literal["coupon", "linear"]
    overnight_tenor: ql.Period | None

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
        overnight_tenor: ql.Period | None = None,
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
            overnight_tenor=overnight_tenor,
        )
