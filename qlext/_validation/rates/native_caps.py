"""A cap's digitals as tight spreads of ``ql.Cap`` or ``ql.Floor``, on the user's own coupons."""

import functools
import math

import QuantLib as ql

from qlext._validation.rates.market import CapletMarket, UnfixedObservation, Valuation
from qlext._validation.rates.tight_spreads import ROUNDING, options_in, spread_around
from qlext._validation.rates.trade import today

_WIDEST_STEP, _STEP_IN_DEVIATIONS = 1e-6, 1e-3


def takes_every_coupon(valuation: Valuation) -> bool:
    """QuantLib's cap engines fail on a negative gearing or nominal."""
    return all(fixing.observation.gearing > 0.0 and fixing.annuity > 0.0 for fixing in valuation.uncertain)


def _is_read_as_quoted(market: CapletMarket, fixing: UnfixedObservation, strike: float) -> bool:
    """Whether the rate has the surface's own vol and time at its fixing date, as QuantLib's cap engines assume."""
    date, smile = fixing.observation.fixing, fixing.rates[0].smile
    return smile.time == market.vols.timeFromReference(date) and smile.vol(strike) == market.vols.volatility(
        date, strike
    )


def _native_vols(
    market: CapletMarket, fixing: UnfixedObservation, strike: float
) -> ql.OptionletVolatilityStructureHandle:
    """No native engine takes a section or another variance time. It then gets a constant vol of the same variance."""
    observation, smile = fixing.observation, fixing.rates[0].smile
    if not isinstance(market.vols, ql.SmileSection) and _is_read_as_quoted(market, fixing, strike):
        return market.vols
    days = ql.Actual365Fixed()
    vol = smile.vol(strike) * math.sqrt(smile.time / days.yearFraction(today(), observation.fixing))
    kind = ql.Normal if smile.normal else ql.ShiftedLognormal
    constant = ql.ConstantOptionletVolatility(today(), ql.NullCalendar(), ql.Unadjusted, vol, days, kind, smile.shift)
    return ql.OptionletVolatilityStructureHandle(constant)


def _native_option(market: CapletMarket, fixing: UnfixedObservation, side: int, strike: float) -> float:
    """The present value of an option on the index rate."""
    coupon = fixing.observation.coupon
    assert coupon is not None
    option = (ql.Cap if side > 0 else ql.Floor)([coupon], [coupon.gearing() * strike + coupon.spread()])
    engine = ql.BachelierCapFloorEngine if fixing.rates[0].smile.normal else ql.BlackCapFloorEngine
    option.setPricingEngine(engine(market.curve, _native_vols(market, fixing, strike)))
    return option.NPV() / coupon.gearing()


def value_by_caps(market: CapletMarket, valuation: Valuation) -> tuple[float, float]:
    """The value and its tolerance, whose coefficients were chosen by experiment."""
    value, tolerance = valuation.known_value, valuation.known_error
    change_on_halving = 0.0
    for fixing, rate, option in options_in(valuation):
        at_stake = abs(option.cash) + abs(option.plain) * (abs(rate.forward) + abs(option.strike))
        tolerance += ROUNDING * fixing.annuity * at_stake
        if not (deviation := rate.deviation_at(option.strike)):
            value += fixing.annuity * fixing.observation.payoff(option, rate.forward)
            continue
        price = functools.partial(_native_option, market, fixing, option.side)
        if option.plain:
            value += option.plain * price(option.strike)
        if option.cash:
            gearing = fixing.observation.gearing
            step = (
                market.step / gearing if market.step else min(_WIDEST_STEP / gearing, _STEP_IN_DEVIATIONS * deviation)
            )
            spread = spread_around(rate, option.strike, step, market.slope)
            half_spread = spread_around(rate, option.strike, 0.5 * step, market.slope)
            digital = spread.digital(option.side, price)
            value += option.cash * digital
            change_on_halving += option.cash * (digital - half_spread.digital(option.side, price))
            tolerance += (0.05 if spread.is_central else 0.5) * abs(option.cash) * fixing.annuity * step / deviation
    return value, tolerance + 4.0 * abs(change_on_halving)
