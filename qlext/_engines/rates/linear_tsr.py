"""The engine for digitals and range accruals on swap rates and their spreads."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from qlext._arguments import real, wrong_type
from qlext._engines.built_in import BuiltInEngine
from qlext._engines.pricer import ByCorrelation
from qlext._engines.rates.pricer import RateBounds, RatePricer, bounds_for, read_tails, require_above_shift
from qlext._engines.rates.records import AdjustedRates, SampledSmiles, SingleRateCoupons, SpreadCoupons
from qlext._errors import ArbitragePolicy, PricingError, RefusedError
from qlext._instruments.digital_cap_floor import DigitalCapFloor
from qlext._instruments.rate_terms import RateTerms, UnpaidCoupons
from qlext._market.correlation import Correlation, CorrelationLike
from qlext._market.rate_indexes import SpreadIndex, SwapIndex
from qlext._market.smile import NO_SMILE, Slope, SmilePoint
from qlext._market.sources import CurveLike, Parameter, QuoteLike
from qlext._market.swaptions import SwaptionLike, Swaptions, SwaptionSmile
from qlext._market.view import Market
from qlext.formulas._arrays import Array
from qlext.formulas._convexity import BlackInputs
from qlext.formulas._copula.rates import strike_grid

_MOST_REVERSION = 10.0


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
    index_types, other_engine = (SwapIndex, SpreadIndex), "DigitalCapFloorEngine"

    def __init__(
        self,
        volatility: SwaptionLike,
        mean_reversion: QuoteLike,
        correlation: CorrelationLike | None,
        rate_bounds: RateBounds | None,
        **shared: Any,
    ) -> None:
        super().__init__(**shared)
        self._vols, self._bounds = Swaptions(volatility), _checked_bounds(rate_bounds)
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
        self, indexes: Sequence[SwapIndex], which: Array, fixing: Array, payment: Array
    ) -> tuple[AdjustedRates, list[Any]]:
        """Each observation's rate, and its `SwaptionSmile` if it has yet to fix."""
        forward, adjustment, adjustment_slope = np.zeros((3, len(fixing)))
        is_live, sections = fixing >= self._vols.first_uncertain(), [None] * len(fixing)
        for place, index in enumerate(indexes):
            own = which == place
            forward[own], live = index.rates(fixing[own]), np.flatnonzero(own & is_live)
            if len(live):
                found = self._vols.convexity_adjustments(
                    index, fixing[live], payment[live], forward[live], self._reversion.value()
                )
                adjustment[live], adjustment_slope[live] = found
            section: Any = functools.cache(functools.partial(self._vols.section, index))
            for i, day in zip(live.tolist(), fixing[live].tolist(), strict=True):
                sections[i] = section(day)
        known: list[SwaptionSmile | None] = list(sections)
        time, shift = (np.array([getattr(found, name, 0.0) for found in known]) for name in ("time", "shift"))
        normal = all(found.normal for found in known if found)
        require_above_shift(fixing, forward, time, normal, shift)
        return AdjustedRates(forward, adjustment, adjustment_slope, np.sqrt(time), normal, shift), sections

    def _one_rate(self, indexes: Any, unpaid: UnpaidCoupons, market: Market) -> SingleRateCoupons:
        rows = unpaid.rows
        rate, sections = self._rates(indexes, rows.source, rows.fixing, rows.payment)
        points = [
            NO_SMILE if section is None else self.rule.read(section.smile(), strike, scale)
            for section, strike, scale in zip(sections, rows.strike.tolist(), rows.scale.tolist(), strict=True)
        ]
        vol, slope, step, collapsed = np.array(points, float).reshape(-1, 4).T
        market.std_dev(
            vol, rate.root_time * (step > 0.0), self._vols.handle, rows.fixing, rate.normal
        )  # checks a shock
        tails = read_tails(rows, rate, lambda i, strikes: sections[i].vols(strikes), self._bounds)
        point = SmilePoint(vol, slope, step, collapsed > 0.0)
        return SingleRateCoupons(*self.coupons(unpaid, market, self._vols.handle), rate, point, tails)  # type: ignore[call-arg]

    def _sampled(
        self, indexes: list[SwapIndex], which: Array, fixing: Array, payment: Array, market: Market
    ) -> SampledSmiles:
        rate, sections = self._rates(indexes, which, fixing, payment)
        table = []
        for section, forward in zip(sections, rate.forward.tolist(), strict=True):
            vol = section.vol(forward)
            scale = BlackInputs(forward, max(vol * math.sqrt(section.time), 1e-9), section.normal, section.shift)
            usual, own = (bounds_for(given, section.normal, section.shift, forward) for given in (None, self._bounds))
            strikes = strike_grid(scale, min(usual[0], own[0]), max(usual[1], own[1]))
            table.append((strikes, section.vols(strikes), vol, own))
        found = SampledSmiles(rate, *map(np.array, zip(*table, strict=True)))
        market.std_dev(found.vols.min(axis=1), rate.root_time, self._vols.handle, fixing, rate.normal)  # checks a shock
        return found

    def _two_rates(self, indexes: Any, unpaid: UnpaidCoupons, market: Market) -> SpreadCoupons:
        if self._correlation is None:
            raise PricingError("correlation is None; a spread of swap rates needs one")
        rows, correlation = unpaid.rows, self._correlation
        is_live, observation = rows.fixing >= self._vols.first_uncertain(), np.full(len(rows.fixing), -1)
        distinct, where = np.unique(
            np.array([rows.source, rows.fixing, rows.payment]).T[is_live], axis=0, return_inverse=True
        )
        observation[is_live], (which, fixing, payment) = where.ravel(), distinct.T
        forward, gearings, legs = np.zeros(len(is_live)), np.array([index.gearings for index in indexes])[which], None
        for i in np.flatnonzero(~is_live).tolist():
            forward[i] = indexes[rows.source[i]].rates(rows.fixing[i : i + 1]).item()
        if len(distinct):
            first, second = (
                self._sampled([index.legs[leg] for index in indexes], which, fixing, payment, market) for leg in (0, 1)
            )
            legs, spreads = (first, second), gearings[:, 0] * first.rate.forward + gearings[:, 1] * second.rate.forward
            forward[is_live] = spreads[observation[is_live]]
        quoted = [market.quoted_correlation(correlation, day) for day in fixing.tolist()]
        correlations = market.correlation(np.hstack([np.zeros((*market.shape, 0)), *quoted]), correlation.constant)
        return SpreadCoupons(
            *self.coupons(unpaid, market, self._vols.handle), forward, observation, legs, gearings, correlations
        )  # type: ignore[call-arg]

    def read(self, trades: RateTerms, market: Market, risk: bool = False) -> SingleRateCoupons | SpreadCoupons:
        self.refuse_rate_shock(market)
        read = self._two_rates if isinstance(trades.indexes[0], SpreadIndex) else self._one_rate
        with np.errstate(under="ignore"):
            return read(trades.indexes, self.unpaid(trades), market)

    def by_correlation(self, terms: RateTerms) -> ByCorrelation:
        record = self.record(terms)
        if not isinstance(record, SpreadCoupons):
            raise RefusedError("option is on one swap rate, so its price says nothing about correlation")
        record.value()  # applies the on_arbitrage policy, once

        def value(rho: float) -> float:
            return float(
                dataclasses.replace(record, policy="clip", correlation=np.full(len(record.gearings), rho)).value()
            )

        return ByCorrelation(value, 1e-12 * float(abs(record.annuity).sum()))


class LinearTsrEngine(BuiltInEngine):
    """Prices a `DigitalCapFloor` or a `RangeAccrual` on swap rates or their spreads, with the swaption smiles.

    Each rate is moved to its payment date by the linear terminal swap rate model, as in ``ql.LinearTsrPricer``.
    The coupons need no pricer.

    Args:
        discount_curve: A yield curve or a handle to one. Forwards come from the swap indexes.
        volatility: Any swaption structure, or a handle to one. Vols are flat beyond its last quoted strikes.
        mean_reversion: A number or a quote.
        correlation: For a spread, the Gaussian copula's: a number, a quote, or a dict of them by fixing date.
        rate_bounds: Where each rate's integrals over strikes stop. By default (-2, 2) under normal vols, and
            otherwise (1e-4, 2) less the shift.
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
        market = {"discount_curve": discount_curve, "volatility": volatility, "mean_reversion": mean_reversion}
        options = {"rate_bounds": rate_bounds, "slope": slope, "step": step, "on_arbitrage": on_arbitrage}
        super().__init__(_TsrPricer, **market, correlation=correlation, **options)
