"""Coupons on swap rates and their spreads by QuantLib's CMS pricers, and when those can't be trusted."""

import functools
from collections.abc import Callable

import numpy as np
import QuantLib as ql

from qlext._validation.rates.adjustments import LEAST_REVERSION
from qlext._validation.rates.market import SwaptionMarket, UnfixedObservation, Valuation
from qlext._validation.rates.native_coupons import NativeCoupon, tsr_pricer
from qlext._validation.rates.rate import UnfixedRate
from qlext._validation.rates.tight_spreads import NEGLIGIBLE_CHANCE, TightSpread, options_in, outward_chance
from qlext._validation.rates.trade import Optionlet
from qlext._validation.routes import first_doubt

# The native integrals are rough over a wide range, so each covers only what matters. All were chosen by experiment.
_MARGIN = 1e-4  # around a digital's spread
_REACH = 13.5  # deviations, for a plain option
_SPREAD_REACH = 9.0  # deviations, for each rate of a spread
_HERMITE_POINTS = 48
_SPREAD_STEP = 2e-6
_SPREAD_ERROR = 4e-3  # of a digital's amount, or of a rate's deviation: the native pricer's model isn't quite ours
_HIGHEST_CORRELATION = 0.95
_LARGEST_ADJUSTMENT = 0.15  # c times a rate's deviation. Ours takes the square of that off the rate's variance
_SKEW_SAMPLES = np.linspace(-6.0, 6.0, 13)  # in deviations


def tsr_prices(
    market: SwaptionMarket, fixing: UnfixedObservation, option: Optionlet, spread: TightSpread
) -> Callable[[float], float]:
    """``ql.LinearTsrPricer``'s. For a cash digital they lack a constant, which cancels."""
    observation, rate, smile = fixing.observation, fixing.rates[0], fixing.rates[0].smile
    low, high, wing = spread.low - _MARGIN, spread.high + _MARGIN, 0.0
    if option.plain:
        lower_bound, upper_bound = rate.bounds()
        with np.errstate(over="ignore", under="ignore"):
            far_below, far_above = rate.strikes_at(np.array([-_REACH, _REACH])).tolist()
        low = min(low, max(lower_bound, smile.lowest_quote, far_below))
        high = max(high, min(upper_bound, smile.highest_quote, far_above))
        # Beyond the quotes the native pricer would extrapolate vols in a line.
        wing = rate.gain_beyond(option.side, high if option.side > 0 else low)
    shifted_low = low if smile.normal else max(low + smile.shift, 1e-10)
    pricer = tsr_pricer(market.vols, market.mean_reversion, shifted_low, high + smile.shift)
    coupon = NativeCoupon(observation.index, observation.fixing, observation.payment, pricer)
    return lambda strike: coupon.option(option.side, strike) + wing


def tsr_doubt(market: SwaptionMarket, valuation: Valuation) -> str:
    is_beyond_quotes = any(
        not rate.smile.lowest_quote < option.strike < rate.smile.highest_quote
        and NEGLIGIBLE_CHANCE < outward_chance(market, fixing, option.strike) < 1.0 - NEGLIGIBLE_CHANCE
        for fixing, rate, option in options_in(valuation)
    )
    has_other_forward = any(
        rate.smile.own_forward is not None and abs(rate.smile.own_forward - rate.forward) >= 1e-10
        for _, rate, _ in options_in(valuation)
    )
    return first_doubt(
        (is_beyond_quotes, "it extrapolates vols beyond the last quotes"),
        (has_other_forward, "it prices on the cube's forward, not the swap's"),
        (0.0 < abs(market.mean_reversion) < LEAST_REVERSION, "it takes so small a mean reversion as 0"),
    )


def value_by_spread_pricer(market: SwaptionMarket, valuation: Valuation) -> tuple[float, float]:
    """The value by ``ql.LognormalCmsSpreadPricer``, and its tolerance."""
    value, tolerance = valuation.known_value, valuation.known_error
    for observation, annuity, rates in valuation.uncertain:
        deviation = max(rate.deviation(rate.at_the_money_vol) for rate in rates)
        low, high = 1e-4, 2.0  # the native defaults
        if rates[0].smile.normal:
            low = min(rate.forward for rate in rates) - _SPREAD_REACH * deviation
            high = max(rate.forward for rate in rates) + _SPREAD_REACH * deviation
        each_rate = tsr_pricer(market.vols, market.mean_reversion, low, high)
        correlation = ql.QuoteHandle(ql.SimpleQuote(market.correlation(observation.fixing)))
        pricer = ql.LognormalCmsSpreadPricer(each_rate, correlation, ql.YieldTermStructureHandle(), _HERMITE_POINTS)
        coupon = NativeCoupon(observation.index, observation.fixing, observation.payment, pricer)
        for option in observation.options:
            price = functools.partial(coupon.option, option.side)
            spread = TightSpread(
                option.strike - 0.5 * _SPREAD_STEP, option.strike + 0.5 * _SPREAD_STEP, is_central=True
            )
            value += annuity * (option.cash * spread.digital(option.side, price) + option.plain * price(option.strike))
            tolerance += _SPREAD_ERROR * abs(annuity) * (abs(option.cash) + abs(option.plain) * deviation)
    return value, tolerance


def _has_skew(rate: UnfixedRate) -> bool:
    strikes = rate.strikes_at(_SKEW_SAMPLES).clip(*rate.default_bounds())
    return bool(np.ptp([rate.smile.nearest_vol(strike) for strike in strikes.tolist()]) > 1e-10)


def spread_pricer_doubt(market: SwaptionMarket, valuation: Valuation) -> str:
    pairs = [fixing.rates for fixing in valuation.uncertain]
    strongest = max(abs(market.correlation(fixing.observation.fixing)) for fixing in valuation.uncertain)
    largest = max(abs(rate.adjustment) * rate.deviation(rate.at_the_money_vol) for pair in pairs for rate in pair)
    only_moves_forwards = largest > _LARGEST_ADJUSTMENT or not pairs[0][0].smile.normal
    return first_doubt(
        (any(_has_skew(rate) for pair in pairs for rate in pair), "it reads at-the-money vols only"),
        (any(first.smile.shift != second.smile.shift for first, second in pairs), "unreliable with unequal shifts"),
        (strongest > _HIGHEST_CORRELATION, "unreliable this near correlation +-1"),
        (only_moves_forwards, "its convexity adjustment only moves each forward, unlike ours"),
    )
