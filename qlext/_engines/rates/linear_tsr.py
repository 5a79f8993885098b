"""The engine for digitals and range accruals on swap rates and their spreads.

The convexity adjustment is that of the linear terminal swap rate model (Andersen and Piterbarg, 2010, section 16.3.2).
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from qlext._arguments import real, wrong_type
from qlext._engines.built_in import BuiltInEngine
from qlext._engines.pricer import ByCorrelation
from qlext._engines.rates.coupons import AdjustedRates, RateCoupons
from qlext._engines.rates.options import FORWARD_STEP, RateOptions
from qlext._engines.rates.pricer import RatePricer, is_forecast, require_above_shift, require_valid_vol_shock
from qlext._engines.rates.rate_spread import FIXED, SpreadCoupons
from qlext._engines.rates.reading import RateBounds, read_last_quotes, read_rate_options, whole_smile
from qlext._engines.rates.sampled_smiles import SampledSmiles
from qlext._errors import ArbitragePolicy, PricingError, RefusedError
from qlext._instruments.digital_cap_floor import DigitalCapFloor
from qlext._instruments.rate_terms import FixingOptions, RateTerms, UnpaidCoupons
from qlext._market.correlation import Correlation, CorrelationLike
from qlext._market.coupons import Leg
from qlext._market.rate_indexes import SpreadIndex, SwapIndex
from qlext._market.smile import Slope, Smile, SmilePoint
from qlext._market.sources import CurveLike, Parameter, QuoteLike
from qlext._market.swap_rates import SwapRate
from qlext._market.swaptions import SwaptionLike, Swaptions, SwaptionSmile, SwaptionSmiles
from qlext._market.view import Market
from qlext.formulas._arrays import Array

_MOST_REVERSION = 10.0  # a year; a larger one is taken for a mistake
_CORRELATION_NOISE = 1e-12  # of the coupons' amounts: a change in value that is only rounding


def _checked_bounds(given: Any) -> RateBounds | None:
    if given is None:
        return None
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise wrong_type("rate_bounds", given, "a pair of rates (low, high)")
    low, high = (real(f"rate_bounds[{i}]", end) for i, end in enumerate(given))
    if low >= high:
        raise ValueError(f"rate_bounds is {given}; its first end must be below its second")
    return low, high


class _TsrPricer(RatePricer):
    index_types = (SwapIndex, SpreadIndex)
    other_engine = "DigitalCapFloorEngine"

    def __init__(
        self,
        volatility: SwaptionLike,
        mean_reversion: QuoteLike,
        correlation: CorrelationLike | None,
        rate_bounds: RateBounds | None,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        self._vols = Swaptions(volatility)
        self._bounds = _checked_bounds(rate_bounds)
        self._reversion = Parameter("mean_reversion", mean_reversion, -_MOST_REVERSION, _MOST_REVERSION)
        self._correlation = None if correlation is None else Correlation(correlation)
        self.has_correlation = correlation is not None

    def check(self, terms: RateTerms, engine: str) -> None:
        super().check(terms, engine)
        if len({type(index) for index in terms.indexes}) > 1:
            raise RefusedError("leg has both CMS and CMS spread coupons; make an instrument of each kind")
        if self._correlation is None and isinstance(terms.indexes[0], SpreadIndex):
            raise RefusedError(f"correlation is None; for a spread of swap rates, {engine} must be given one")

    def shockable(self) -> Sequence[tuple[str, object]]:
        quotes = self._correlation.quotes if self._correlation else ()
        return [*super().shockable(), *(("correlation", quote.handle) for quote in quotes)]

    def _rates(
        self, indexes: Sequence[SwapIndex], which: Array, fixing: Array, payment: Array, market: Market
    ) -> tuple[AdjustedRates, dict[int, SwaptionSmile], SwaptionSmiles]:
        """Each fixing's rate, on ``which`` of the indexes it names.

        Then come the smiles of those that have yet to fix: by their places, and in that order by column.
        """
        forward, adjustment, adjustment_slope, time, shift = np.zeros((5, len(fixing)))
        is_unfixed = fixing >= self._vols.first_uncertain()
        by_place: dict[int, SwaptionSmile] = {}
        for number, index in enumerate(indexes):
            rate, is_own = SwapRate.of(index, self._vols, market), which == number
            forward[is_own] = rate.forwards(fixing[is_own])
            if len(unfixed := np.flatnonzero(is_own & is_unfixed)):
                adjustment[unfixed], adjustment_slope[unfixed] = rate.convexity_adjustments(
                    fixing[unfixed], payment[unfixed], self._reversion.value()
                )
                by_place.update(zip(unfixed.tolist(), rate.smiles(fixing[unfixed]), strict=True))
        smiles, unfixed = SwaptionSmiles(list(by_place.values())), np.fromiter(by_place, int)
        time[unfixed], shift[unfixed] = smiles.time, smiles.shift
        require_above_shift(fixing, forward, time, smiles.normal, shift)
        rates = AdjustedRates(
            forward=forward,
            is_forecast=is_forecast(indexes, which, fixing),
            adjustment=adjustment,
            adjustment_slope=adjustment_slope,
            root_time=np.sqrt(time),
            normal=smiles.normal,
            shift=shift,
        )
        return rates, by_place, smiles

    def _points(self, smiles: SwaptionSmiles, unfixed: Array, strikes: Array, scales: Array) -> SmilePoint:
        """All at once, and then one by one any whose step may cross its last quote, or that may need no vol."""
        found = np.zeros((len(SmilePoint._fields), len(strikes)))
        strikes, scales = strikes[unfixed], scales[unfixed]
        floor = -np.inf if smiles.normal else -smiles.shift
        room = np.minimum(np.minimum(abs(strikes - smiles.low), abs(strikes - smiles.high)), strikes - floor)
        has_room = room > (self.rule.step or FORWARD_STEP) * abs(scales)
        if len(at_once := np.flatnonzero(has_room)):
            vols = functools.partial(smiles.vols, at_once)
            many = Smile(vols, smiles.time[at_once], smiles.normal, smiles.shift[at_once])
            found[:, unfixed[at_once]] = self.rule.read_many(
                many, lambda i: smiles.each[at_once[i]].smile(), strikes[at_once], scales[at_once]
            )
        for i in np.flatnonzero(~has_room).tolist():
            found[:, unfixed[i]] = self.rule.read(smiles.each[i].smile(), strikes.item(i), scales.item(i))
        vol, slope, step, collapsed = found
        return SmilePoint(vol=vol, slope=slope, step=step, collapsed=collapsed > 0.0)

    def forwards(self, index: Any, fixing: Array, market: Market) -> Array:
        return SwapRate.of(index, self._vols, market).forwards(fixing)

    def read_options(
        self, indexes: Any, options: FixingOptions, leg: Leg | None, market: Market, risk: bool
    ) -> RateOptions:
        """A swaption smile is quoted about the forward, and so moves with it."""
        rates, by_place, smiles = self._rates(indexes, options.index_number, options.fixing, options.payment, market)
        unfixed = np.fromiter(by_place, int)
        point = self._points(smiles, unfixed, options.strike, options.per_gearing)
        slid_points = {
            move: self._points(smiles, unfixed, options.strike - move, options.per_gearing)
            for move in ((-FORWARD_STEP, FORWARD_STEP) if risk else ())
        }
        require_valid_vol_shock(
            market, self._vols.handle, point.vol, rates.root_time * (point.step > 0.0), options.fixing, rates.normal
        )
        clips = self.policy == "clip"
        return read_rate_options(
            options, rates, point, by_place.__getitem__, bounds=self._bounds, clips=clips, slid_points=slid_points
        )

    def vol_handle(self) -> object:
        return self._vols.handle

    def _sampled(
        self, indexes: list[SwapIndex], which: Array, fixing: Array, payment: Array, market: Market
    ) -> SampledSmiles:
        """One rate of a spread, on strikes out to the wider of the default bounds and the user's."""
        rates, by_place, _ = self._rates(indexes, which, fixing, payment, market)
        rows = [whole_smile(rates, i, by_place[i], self._bounds) for i in range(len(fixing))]
        strikes, vols, at_the_money, bounds = map(np.array, zip(*rows, strict=True))
        sampled = SampledSmiles(
            rates=rates,
            strikes=strikes,
            vols=vols,
            at_the_money=at_the_money,
            last_quotes=read_last_quotes(rates, by_place),
            bounds=bounds,
            floors_mean=self.policy == "clip",
        )
        lowest_vols = sampled.vols.min(axis=1)
        require_valid_vol_shock(market, self._vols.handle, lowest_vols, rates.root_time, fixing, rates.normal)
        return sampled

    def _correlations(self, fixing: Array, market: Market) -> Array:
        """An entry for each fixing, and under shocks a row for each scenario."""
        if self._correlation is None:
            raise PricingError("correlation is None; a spread of swap rates needs one")
        days, where = np.unique(fixing if self._correlation.is_dated else 0 * fixing, return_inverse=True)
        quoted = [market.quoted_correlation(self._correlation, day) for day in days.tolist()]
        no_columns = np.zeros((*market.shape, 0))  # gives the shape where all has fixed
        return market.correlation(np.hstack([no_columns, *quoted])[..., where], self._correlation.constant)

    def _spread(self, indexes: Any, unpaid: UnpaidCoupons, market: Market) -> SpreadCoupons:
        options = unpaid.options
        is_unfixed = options.fixing >= self._vols.first_uncertain()
        keys = np.column_stack([options.index_number, options.fixing, options.payment])
        observations, numbers = np.unique(keys[is_unfixed], axis=0, return_inverse=True)
        which, fixing, payment = observations.T
        observation = np.full(len(is_unfixed), FIXED, np.int64)
        observation[is_unfixed] = numbers.ravel()
        gearings = np.array([index.gearings for index in indexes], float)[which]
        forward = np.zeros(len(is_unfixed))
        for number, index in enumerate(indexes):
            if len(fixed := np.flatnonzero(~is_unfixed & (options.index_number == number))):
                forward[fixed] = index.rates(options.fixing[fixed])
        legs = []
        if len(observations):
            legs = [
                self._sampled([index.legs[leg] for index in indexes], which, fixing, payment, market) for leg in (0, 1)
            ]
            spreads = gearings[:, 0] * legs[0].rates.forward + gearings[:, 1] * legs[1].rates.forward
            forward[is_unfixed] = spreads[observation[is_unfixed]]
        return SpreadCoupons(
            coupons=self.discounted(unpaid),
            options=options,
            policy=self.policy,
            vol_shift=market.shift("vol", self._vols.handle),
            forward=forward,
            observation=observation,
            legs=legs,
            gearings=gearings,
            has_default_bounds=self._bounds is None,
            correlation=self._correlations(fixing, market),
        )

    def read(self, trades: RateTerms, market: Market, risk: bool = False) -> RateCoupons:
        self.refuse_rate_shock(market)
        with np.errstate(under="ignore"):
            if isinstance(trades.indexes[0], SpreadIndex):
                return self._spread(trades.indexes, self.unpaid(trades), market)
            return self.single_rate(trades, market, risk)

    def by_correlation(self, terms: RateTerms) -> ByCorrelation:
        record = self.record(terms)
        if not isinstance(record, SpreadCoupons):
            raise RefusedError("option is on one swap rate, so its price says nothing about correlation")
        record.value()  # applies the on_arbitrage policy, once

        def value(rho: float) -> float:
            correlation = np.full(len(record.gearings), rho)
            quiet = dataclasses.replace(record, policy="clip", has_default_bounds=False, correlation=correlation)
            return float(quiet.value())

        return ByCorrelation(value, noise=_CORRELATION_NOISE * float(abs(record.coupons.annuity).sum()))


class LinearTsrEngine(BuiltInEngine):
    """Prices a `DigitalCapFloor` or a `RangeAccrual` on swap rates or their spreads, with the swaption smiles.

    Each rate has the convexity adjustment of the linear terminal swap rate model, as in ``ql.LinearTsrPricer``.
    The coupons need no pricer.

    Args:
        discount_curve: A yield curve or a handle to one. Forwards come from the swap indexes.
        volatility: Any swaption structure, or a handle to one. Beyond its last quotes, each rate has a fitted tail.
        mean_reversion: A number or a quote.
        correlation: For a spread, the Gaussian copula's: a number, a quote, or a dict of them by fixing date.
        rate_bounds: Where each rate's integrals over strikes stop. By default (-2, 2) under normal vols, and
            otherwise (1e-4, 2) less the shift, with a warning where that moves a price by over 1%.
        slope, step, on_arbitrage: As for `DigitalCapFloorEngine`. On a spread, ``on_arbitrage`` is as for
            `SmileSpreadEngine`, and the other two are unused.
    """

    instrument_type: ClassVar[type] = DigitalCapFloor

    discount_curve: CurveLike
    volatility: SwaptionLike
    mean_reversion: QuoteLike
    correlation: CorrelationLike | None
    rate_bounds: tuple[float, float] | None
    slope: Slope
    step: float | None
    on_arbitrage: ArbitragePolicy

    def __init__(
        self,
        discount_curve: CurveLike,
        volatility: SwaptionLike,
        mean_reversion: QuoteLike,
        *,
        correlation: CorrelationLike | None = None,
        rate_bounds: tuple[float, float] | None = None,
        slope: Slope = "central",
        step: float | None = None,
        on_arbitrage: ArbitragePolicy = "warn",
    ) -> None:
        super().__init__(
            _TsrPricer,
            discount_curve=discount_curve,
            volatility=volatility,
            mean_reversion=mean_reversion,
            correlation=correlation,
            rate_bounds=rate_bounds,
            slope=slope,
            step=step,
            on_arbitrage=on_arbitrage,
        )
