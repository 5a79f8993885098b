"""The engine for digitals and range accruals on swap rates and their spreads.

The convexity adjustment is that of the linear terminal swap rate model (Andersen and Piterbarg, 2010, section 16.3.2).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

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
from qlext._market.dates import today
from qlext._market.rate_indexes import SpreadIndex, SwapIndex
from qlext._market.smile import Slope, Smile, SmilePoint
from qlext._market.sources import CurveLike, Parameter, QuoteLike
from qlext._market.swap_rates import SwapRate
from qlext._market.swaptions import SwaptionLike, Swaptions, SwaptionSmile, SwaptionSmiles
from qlext._market.view import Market
from qlext.formulas._arrays import Array, some_of
from qlext.formulas._rate_smiles import LastQuotes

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


class _Observed(NamedTuple):
    """Swap rates, with an entry for each observation."""

    rates: AdjustedRates
    smiles: SwaptionSmiles  # of those that have yet to fix
    smile_number: Array  # among those, or FIXED
    last_quotes: Sequence[LastQuotes]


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

    def _observe(self, indexes: Sequence[SwapIndex], options: FixingOptions, market: Market) -> _Observed:
        """The ``options`` are in order of index."""
        fixing = options.fixing
        forward, adjustment, adjustment_slope, time, shift = np.zeros((5, len(fixing)))
        is_unfixed = fixing >= self._vols.first_uncertain()
        each: list[SwaptionSmile] = []
        for number, index in enumerate(indexes):
            rate, is_own = SwapRate.of(index, self._vols, market), options.index_number == number
            forward[is_own] = rate.forwards(fixing[is_own])
            if len(own := np.flatnonzero(is_own & is_unfixed)):
                adjustment[own], adjustment_slope[own] = rate.convexity_adjustments(
                    fixing[own], options.payment[own], self._reversion.value()
                )
                each += rate.smiles(fixing[own])
        smiles, unfixed = SwaptionSmiles(each), np.flatnonzero(is_unfixed)
        time[unfixed], shift[unfixed] = smiles.time, smiles.shift
        require_above_shift(fixing, forward, time, smiles.normal, shift)
        rates = AdjustedRates(
            forward=forward,
            is_forecast=is_forecast(indexes, options.index_number, fixing),
            adjustment=adjustment,
            adjustment_slope=adjustment_slope,
            root_time=np.sqrt(time),
            normal=smiles.normal,
            shift=shift,
        )
        smile_number = np.where(is_unfixed, np.cumsum(is_unfixed) - 1, FIXED)
        return _Observed(rates, smiles, smile_number, read_last_quotes(rates, unfixed, each))

    def _points(self, smiles: SwaptionSmiles, smile_number: Array, strikes: Array, scales: Array) -> SmilePoint:
        """All at once, and then one by one any whose step may cross its last quote, or that may need no vol."""
        found, unfixed = np.zeros((len(SmilePoint._fields), len(strikes))), np.flatnonzero(smile_number != FIXED)
        number, strikes, scales = smile_number[unfixed], strikes[unfixed], scales[unfixed]
        floor = -np.inf if smiles.normal else -smiles.shift[number]
        to_ends = np.minimum(abs(strikes - smiles.low[number]), abs(strikes - smiles.high[number]))
        has_room = np.minimum(to_ends, strikes - floor) > (self.rule.step or FORWARD_STEP) * abs(scales)
        if len(at_once := number[has_room]):
            many = Smile(smiles.reader(at_once), smiles.time[at_once], smiles.normal, smiles.shift[at_once])
            found[:, unfixed[has_room]] = self.rule.read_many(
                many, lambda i: smiles.each[at_once[i]].smile(), strikes[has_room], scales[has_room]
            )
        for i in np.flatnonzero(~has_room).tolist():
            found[:, unfixed[i]] = self.rule.read(smiles.each[number[i]].smile(), strikes.item(i), scales.item(i))
        vol, slope, step, collapsed = found
        return SmilePoint(vol=vol, slope=slope, step=step, collapsed=collapsed > 0.0)

    def forwards(self, index: Any, fixing: Array, market: Market) -> Array:
        return SwapRate.of(index, self._vols, market).forwards(fixing)

    def read_options(
        self, indexes: Any, options: FixingOptions, leg: Leg | None, market: Market, risk: bool
    ) -> RateOptions:
        """A swaption smile is quoted about the forward, and so moves with it."""
        first, observation = options.observations()
        observed = self._observe(indexes, options.repeated(first), market)
        rates = some_of(observed.rates, observation)
        smiles, smile_number = observed.smiles, observed.smile_number[observation]
        point = self._points(smiles, smile_number, options.strike, options.per_gearing)
        slid_points = {
            move: self._points(smiles, smile_number, options.strike - move, options.per_gearing)
            for move in ((-FORWARD_STEP, FORWARD_STEP) if risk else ())
        }
        require_valid_vol_shock(
            market, self._vols.handle, point.vol, rates.root_time * (point.step > 0.0), options.fixing, rates.normal
        )
        numbers = smile_number.tolist()
        return read_rate_options(
            options,
            rates,
            point,
            lambda i: smiles.each[numbers[i]],
            bounds=self._bounds,
            clips=self.policy == "clip",
            slid_points=slid_points,
            last_quotes=[some_of(last, observation) for last in observed.last_quotes],
        )

    def vol_handle(self) -> object:
        return self._vols.handle

    def _sampled(self, indexes: list[SwapIndex], observations: FixingOptions, market: Market) -> SampledSmiles:
        """One rate of a spread, where it has yet to fix."""
        rates, smiles, _, last_quotes = self._observe(indexes, observations, market)
        rows = [whole_smile(rates, i, smile, self._bounds) for i, smile in enumerate(smiles.each)]
        strikes, vols, at_the_money, bounds = map(np.array, zip(*rows, strict=True))
        sampled = SampledSmiles(
            rates=rates,
            strikes=strikes,
            vols=vols,
            at_the_money=at_the_money,
            last_quotes=last_quotes,
            bounds=bounds,
            floors_mean=self.policy == "clip",
        )
        lowest_vols = sampled.vols.min(axis=1)
        require_valid_vol_shock(
            market, self._vols.handle, lowest_vols, rates.root_time, observations.fixing, rates.normal
        )
        return sampled

    def _correlations(self, fixing: Array, market: Market) -> Array:
        """An entry for each fixing, and under shocks a row for each scenario."""
        if self._correlation is None:
            raise PricingError("correlation is None; a spread of swap rates needs one")
        read_on = fixing if self._correlation.is_dated else np.full_like(fixing, today())
        days, where = np.unique(read_on, return_inverse=True)
        quoted = [market.quoted_correlation(self._correlation, day) for day in days.tolist()]
        no_columns = np.zeros((*market.shape, 0))  # gives the shape where all has fixed
        return market.correlation(np.hstack([no_columns, *quoted])[..., where], self._correlation.constant)

    def _spread(self, indexes: Any, unpaid: UnpaidCoupons, market: Market) -> SpreadCoupons:
        options = unpaid.options
        is_unfixed = options.fixing >= self._vols.first_uncertain()
        unfixed = options.repeated(np.flatnonzero(is_unfixed))
        first, numbers = unfixed.observations()
        observations = unfixed.repeated(first)
        observation = np.full(len(is_unfixed), FIXED, np.int64)
        observation[is_unfixed] = numbers
        gearings = np.array([index.gearings for index in indexes], float)[observations.index_number]
        forward = np.zeros(len(is_unfixed))
        for number, index in enumerate(indexes):
            if len(fixed := np.flatnonzero(~is_unfixed & (options.index_number == number))):
                forward[fixed] = index.rates(options.fixing[fixed])
        legs = []
        if len(first):
            legs = [self._sampled([index.legs[leg] for index in indexes], observations, market) for leg in (0, 1)]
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
            correlation=self._correlations(observations.fixing, market),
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
