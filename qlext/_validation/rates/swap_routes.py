"""Routes to the price of coupons on swap rates and their spreads."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext._engines.rates.pricer import Bounds, bounds_for
from qlext._engines.rates.records import OneRate, TwoRates
from qlext._market.dates import date_of
from qlext._market.smile import SlopeRule
from qlext._market.swaptions import Section, Swaptions
from qlext._validation.rates.formula_route import clipped, formula_route, row_spreads
from qlext._validation.rates.simulated_spread import simulated_spread
from qlext._validation.routes import Route, first_doubt
from qlext.formulas._tilt import Scale


class SwapMarket(NamedTuple):
    indexes: Sequence[Any]
    vols: Swaptions
    reversion: float
    bounds: Bounds | None

    def pricer(self, low: float, high: float) -> ql.LinearTsrPricer:
        settings = ql.LinearTsrPricerSettings()
        settings.withRateBound(low, high)  # what this returns would outlive its owner
        reversion = ql.QuoteHandle(ql.SimpleQuote(self.reversion))
        return ql.LinearTsrPricer(self.vols.handle, reversion, ql.YieldTermStructureHandle(), settings)


def _caplets(coupon: ql.FloatingRateCoupon, pricer: ql.FloatingRateCouponPricer) -> Callable[[float, float], float]:
    coupon.setPricer(pricer)
    coupon.rate()  # without this, asking the pricer would crash the process
    return lambda side, strike, _alive=coupon: (pricer.capletRate if side > 0.0 else pricer.floorletRate)(strike)  # type: ignore[misc]


def _coupon(kind: type, index: ql.InterestRateIndex, fixing: int, payment: int) -> ql.FloatingRateCoupon:
    return kind(
        date_of(payment),
        1.0,
        date_of(fixing),
        date_of(fixing + 30),
        0,
        index,
        1.0,
        0.0,
        ql.Date(),
        ql.Date(),
        ql.Actual360(),
    )


def swap_rate_routes(market: SwapMarket, record: OneRate, rule: SlopeRule) -> list[Route]:
    rows, rate, chance = record.rows, record.rate, record.readings()["probability"]

    @functools.cache
    def section(i: int) -> Section:
        return market.vols.section(market.indexes[rows.source[i]], rows.fixing.item(i))

    def options(i: int, low: float, high: float) -> Callable[[float, float], float]:
        low, high, shift = low - 1e-4, high + 1e-4, rate.shift.item(i)
        if rows.plain[i]:  # as far out as matters, since the native integral is rough over a wide range
            scale = Scale(rate.forward[i], section(i).vol(rate.forward[i]) * rate.root_time[i], rate.normal, shift)
            least, most = bounds_for(market.bounds, rate.normal, shift, rate.forward.item(i))
            low = min(low, max(least, section(i).low, scale.rate(-3.3)))
            high = max(high, min(most, section(i).high, scale.rate(3.3)))
        coupon = _coupon(ql.CmsCoupon, market.indexes[rows.source[i]].native, rows.fixing.item(i), rows.payment.item(i))
        price = _caplets(coupon, market.pricer(low + shift if rate.normal else max(low + shift, 1e-10), high + shift))
        rest = record.tail_outside(i, low, high)  # where the native pricer would extrapolate vols in a line
        return lambda side, strike: price(side, strike) + rest

    matters = np.flatnonzero((rate.root_time > 0.0) & (abs(chance - 0.5) < 0.5 - 1e-9)).tolist()
    is_beyond = any(not section(i).low < rows.strike[i] < section(i).high for i in matters)
    live = np.flatnonzero(rate.root_time).tolist()
    doubt = first_doubt(
        clipped(record),
        (is_beyond, "it extrapolates vols beyond the last quotes"),
        (
            not all(section(i).is_centred_on(rate.forward[i]) for i in live),
            "it prices on the cube's forward, not the swap's",
        ),
    )
    native = Route("linear TSR (tight spreads)", lambda: row_spreads(record, rule, options), doubt)
    own = formula_route(record, rule, lambda i, strikes: section(i).vols(strikes), market.bounds)
    return [native, own] if doubt else [native]


def _native_spread(market: SwapMarket, record: TwoRates) -> tuple[float, float]:
    assert record.legs is not None
    rows, paid, first = record.rows, record.readings()["paid"], record.legs[0]
    widths = np.maximum(*(leg.deviations() for leg in record.legs))
    for i in np.flatnonzero(record.observation >= 0).tolist():
        at, strike, side = record.observation[i], rows.strike.item(i), rows.side.item(i)
        forwards = [leg.rate.forward[at] for leg in record.legs]
        limits = (
            (min(forwards) - 9.0 * widths[at], max(forwards) + 9.0 * widths[at]) if first.rate.normal else (1e-4, 2.0)
        )
        correlation = ql.QuoteHandle(ql.SimpleQuote(record.correlation.item(at)))
        pricer = ql.LognormalCmsSpreadPricer(market.pricer(*limits), correlation, ql.YieldTermStructureHandle(), 48)
        index = market.indexes[rows.source[i]].native
        price = _caplets(_coupon(ql.CmsSpreadCoupon, index, rows.fixing.item(i), rows.payment.item(i)), pricer)
        digital = side * (price(side, strike - 1e-6) - price(side, strike + 1e-6)) / 2e-6
        paid[i] = rows.cash[i] * digital + rows.plain[i] * price(side, strike)
    slack = (
        4e-3
        * (abs(rows.cash) + abs(rows.plain) * np.append(widths, 0.0)[record.observation])
        * (record.observation >= 0)
    )
    return float(record.by_coupon(paid).sum() + record.annuity @ record.certain), float(
        abs(record.by_coupon(slack)).sum()
    )


def spread_routes(market: SwapMarket, record: TwoRates) -> list[Route]:
    if record.legs is None:
        value = float(record.by_coupon(record.readings()["paid"]).sum() + record.annuity @ record.certain)
        return [Route("the fixings", lambda: (value, 1e-12 * abs(value)), is_own=True)]
    first, second = record.legs
    doubt = first_doubt(
        (any(np.ptp(leg.vols, axis=1).max() > 1e-10 for leg in record.legs), "it reads at-the-money vols only"),
        (bool((first.rate.shift != second.rate.shift).any()), "unreliable with unequal shifts"),
        (abs(record.correlation).max() > 0.95, "unreliable this near correlation +-1"),
        (not first.rate.normal, "it moves each forward, which differs from a tilt under lognormal vols"),
    )
    native = Route("lognormal CMS spread", lambda: _native_spread(market, record), doubt)
    if len(record.gearings) > 500 and doubt:
        native = Route(native.name, None, doubt)
    return [native, Route("simulation", lambda: simulated_spread(record), is_own=True)]
