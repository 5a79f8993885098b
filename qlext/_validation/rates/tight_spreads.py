"""Digitals on one rate as tight spreads of options, and how far a spread's width may take it from the limit."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from qlext._validation.rates.floored_factor import floored_factor
from qlext._validation.rates.market import RateMarket, UnfixedObservation, Valuation
from qlext._validation.rates.rate import UnfixedRate
from qlext._validation.rates.trade import Optionlet

_STENCILS = {"central": (-0.5, 0.5), "forward": (0.0, 1.0), "backward": (-1.0, 0.0)}
_DEFAULT_STEP = 1e-4  # of the strike, as the manual gives it. Near a kink in the smile, the slope depends on it
ROUNDING = 1e-7  # of the amount at stake: what differencing two options loses
NEGLIGIBLE_CHANCE = 1e-9
# The integral over strikes may be off by this share of itself, and by this share of its size at the money.
_INTEGRAL_ERROR, _FAR_INTEGRAL = 2e-3, 1e-5
_WING_ERROR = 1e-3  # of an option in a wing, whose fit depends on how the last slope is measured


class TightSpread(NamedTuple):
    low: float
    high: float
    is_central: bool

    @property
    def width(self) -> float:
        return self.high - self.low

    def digital(self, side: int, price: Callable[[float], float]) -> float:
        return side * (price(self.low) - price(self.high)) / self.width


def spread_around(rate: UnfixedRate, strike: float, step: float, slope: str) -> TightSpread:
    """One-sided where the strikes end. ``step`` is negative where the contract's strike runs against the index's."""
    for stencil in (slope, "backward", "forward"):
        low, high = sorted(strike + share * step for share in _STENCILS[stencil])
        if rate.smile.reaches(strike, low) and rate.smile.reaches(strike, high):
            return TightSpread(low, high, is_central=stencil == "central")
    raise RuntimeError(f"the smile has no vol on either side of strike {strike:.10g}")


def slope_spread(market: RateMarket, fixing: UnfixedObservation, strike: float) -> TightSpread:
    """Across the strikes at which the engine's arguments say to measure the smile's slope."""
    rate, gearing = fixing.rates[0], fixing.observation.gearing
    if market.step is not None:
        width = market.step / abs(gearing)
    elif rate.smile.normal:
        width = _DEFAULT_STEP * (max(abs(strike), rate.deviation_at(strike)) or 0.01)
    else:
        width = _DEFAULT_STEP * (strike + rate.smile.shift)
    return spread_around(rate, strike, math.copysign(width, gearing), market.slope)


def options_in(valuation: Valuation) -> Iterator[tuple[UnfixedObservation, UnfixedRate, Optionlet]]:
    for fixing in valuation.uncertain:
        for option in fixing.observation.options:
            yield fixing, fixing.rates[0], option


def outward_chance(market: RateMarket, fixing: UnfixedObservation, strike: float) -> float:
    """The chance that the smile implies, before any adjustment, of ending beyond the strike from the forward."""
    rate = fixing.rates[0]
    if not rate.smile.can_end_below(strike):
        return 0.0
    side = rate.outward(strike)
    return slope_spread(market, fixing, strike).digital(side, lambda level: rate.option(side, level))


def is_clipped(market: RateMarket, valuation: Valuation) -> bool:
    """Whether the engine was told to clip, and the smile gives a digital an impossible probability."""
    return market.clips and any(
        not -NEGLIGIBLE_CHANCE <= outward_chance(market, fixing, option.strike) <= 1.0 + NEGLIGIBLE_CHANCE
        for fixing, _, option in options_in(valuation)
        if option.cash
    )


# Gives the undiscounted price, under the payment date's measure, of an option at any strike within the spread.
OptionPrices = Callable[[UnfixedObservation, Optionlet, TightSpread], Callable[[float], float]]


def formula_prices(fixing: UnfixedObservation, option: Optionlet, spread: TightSpread) -> Callable[[float], float]:
    """By static replication in out-of-the-money options. For a cash digital they lack a constant, which cancels."""
    rate, middle = fixing.rates[0], 0.5 * (spread.low + spread.high)
    beyond_middle = rate.gain_beyond(option.side, middle) if option.plain else 0.0

    def price(strike: float) -> float:
        intrinsic = max(option.side * (rate.forward - strike), 0.0)
        time_value = rate.option(rate.outward(strike), strike)
        density_factor = 1.0 + rate.adjustment * (strike - rate.forward)
        up_to_middle = 2.0 * rate.adjustment * (middle - strike) * time_value
        return intrinsic + density_factor * time_value + up_to_middle + beyond_middle

    return price


def _expected_payment(
    market: RateMarket, fixing: UnfixedObservation, option: Optionlet, prices: OptionPrices
) -> tuple[float, float]:
    """And its tolerance, whose coefficients were chosen by experiment."""
    rate, side, strike = fixing.rates[0], option.side, option.strike
    digital_error = ROUNDING
    plain_error = ROUNDING * abs(strike) + 1e-12 * (abs(rate.forward) + rate.deviation(rate.at_the_money_vol))
    gain = rate.gain_beyond(side, strike) if option.plain else 0.0
    if deviation := rate.deviation_at(strike):
        spread = slope_spread(market, fixing, strike)
        # The digital is priced apart, since a difference would magnify the error in a plain option's integral.
        digital = spread.digital(side, prices(fixing, option._replace(plain=0.0), spread)) if option.cash else 0.0
        plain = prices(fixing, option, spread)(strike) if option.plain else 0.0
        width = spread.width / deviation
        digital_error += 0.3 * width**2 + 0.01 * width if spread.is_central else 0.5 * width
        if spread.low < rate.forward < spread.high:  # the time value has a kink there
            digital_error += 0.5 * abs(rate.adjustment) * spread.width
    else:  # exercise is certain one way or the other, but the rate that is paid still has its adjustment
        digital = fixing.observation.payoff(option._replace(plain=0.0, cash=1.0), rate.forward)
        plain = max(side * (rate.forward - strike), 0.0) + gain
        deviation = rate.deviation(rate.at_the_money_vol)
    plain_error += _INTEGRAL_ERROR * abs(gain) + _FAR_INTEGRAL * abs(rate.adjustment) * deviation**2
    if rate.is_in_wing(strike):
        digital_error += _WING_ERROR * abs(outward_chance(market, fixing, strike))
        plain_error += _WING_ERROR * rate.option(rate.outward(strike), strike)
    if (floor := floored_factor(rate)) is not None:
        digital = floor.digital(side, strike, digital)
        digital_error += _WING_ERROR * abs(rate.adjustment) * floor.root_option
        if option.plain:
            unfloored, plain = plain, floor.plain(side, strike, plain)
            plain_error += _INTEGRAL_ERROR * abs(plain - unfloored)
    paid = option.cash * digital + option.plain * plain
    return paid, abs(option.cash) * digital_error + abs(option.plain) * plain_error


def value_by_spreads(market: RateMarket, valuation: Valuation, prices: OptionPrices) -> tuple[float, float]:
    """The value and its tolerance."""
    value, tolerance = valuation.known_value, valuation.known_error
    for fixing, _, option in options_in(valuation):
        paid, error = _expected_payment(market, fixing, option, prices)
        value += fixing.annuity * paid
        tolerance += abs(fixing.annuity) * error
    return value, tolerance
