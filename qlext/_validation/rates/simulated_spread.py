"""Coupons on a spread of swap rates by simulation. Each rate's distribution comes from options that QuantLib prices."""

import math

import numpy as np

from qlext._validation.rates.floored_factor import mean_rate
from qlext._validation.rates.market import SwaptionMarket, Valuation
from qlext._validation.rates.rate import UnfixedRate
from qlext._validation.rates.smiles import Floats
from qlext._validation.simulation import SEED, STANDARD_ERRORS, Quantiles, correlated_normals, from_calls

_DRAWS, _LEAST_PATHS, _MOST_PATHS = 3_000_000, 1000, 1_000_000
MANY_FIXINGS = 500  # with more, it takes every third strike
_STRIKES = 321
_REACH = 30.0  # in at-the-money deviations
_LEAST_RATE = 1e-8  # of a lognormal forward, since much of the rate may end near its floor
_BEYOND = np.linspace(0.0, 1.0, 101)[1:] ** 2 * 20.0  # in mean excesses over the last strike


def _strikes(rate: UnfixedRate, stride: int) -> Floats:
    """Dense near the forward, and out to the wider of the default bounds and the user's."""
    ends = *rate.default_bounds(), *rate.bounds()
    shift = rate.smile.shift
    low = min(ends) if rate.smile.normal else _LEAST_RATE * (rate.forward + shift) - shift
    first = math.asinh(max(rate.moneyness(low), -_REACH))
    last = math.asinh(min(rate.moneyness(max(ends)), _REACH))
    downward = np.linspace(last, first, _STRIKES)[::stride]
    return rate.strikes_at(np.sinh(downward[::-1]))


def _calls(rate: UnfixedRate, stride: int) -> tuple[Floats, Floats]:
    """Strikes and calls. Any tail beyond the last strike is exponential."""
    strikes = _strikes(rate, stride)
    calls = np.array([rate.winged_option(1, strike) for strike in strikes.tolist()])
    chance_beyond = (calls[-2] - calls[-1]) / (strikes[-1] - strikes[-2])
    if not chance_beyond > 1e-12:
        return strikes, calls
    mean_excess = calls[-1] / chance_beyond
    return np.append(strikes, strikes[-1] + mean_excess * _BEYOND), np.append(calls, calls[-1] / np.exp(_BEYOND))


def _distribution(rate: UnfixedRate, stride: int) -> Quantiles:
    """Under the payment date's measure: repaired and floored, and then moved to the mean that the rate has alone."""
    strikes, calls = _calls(rate, stride)
    adjusted = from_calls(strikes, calls, 1.0 + rate.adjustment * (strikes - rate.forward))
    for side, bound in zip((-1.0, 1.0), rate.bounds(), strict=True):
        # An option struck on a bound gains nothing from those beyond it, so the excess there is scaled to match.
        excess = np.maximum(side * (adjusted.values - bound), 0.0)
        if (uncut := adjusted.mean(excess)) > 1e-10:
            unadjusted = from_calls(strikes, calls)
            option = unadjusted.mean(np.maximum(side * (unadjusted.values - bound), 0.0))
            share = max(1.0 + rate.adjustment * (bound - rate.forward), 0.0) * option / uncut
            adjusted = adjusted._replace(values=adjusted.values + side * (share - 1.0) * excess)
    return adjusted._replace(values=adjusted.values + mean_rate(rate) - adjusted.mean(adjusted.values))


def simulated_spread(market: SwaptionMarket, valuation: Valuation) -> tuple[float, float]:
    """The value and its tolerance. Each fixing has its own paths, and its spread is the control variate."""
    count = len(valuation.uncertain)
    stride = 1 if count <= MANY_FIXINGS else 3
    paths = min(max(_DRAWS // count, _LEAST_PATHS), _MOST_PATHS)
    random = np.random.default_rng(SEED)
    value, variance, grid_error = valuation.known_value, 0.0, valuation.known_error
    for observation, annuity, rates in valuation.uncertain:
        first, second = (_distribution(rate, stride) for rate in rates)
        gearing1, gearing2 = observation.index.gearing1(), observation.index.gearing2()
        normals = correlated_normals(market.correlation(observation.fixing), paths, random)
        spreads = gearing1 * first.at(normals[0]) + gearing2 * second.at(normals[1])
        true_mean = gearing1 * first.mean(first.values) + gearing2 * second.mean(second.values)
        centred = spreads - spreads.mean()
        width = 1.25 * float(abs(centred).mean()) + 1e-300  # a normal spread's deviation, but robust to heavy tails
        deviation = max(rate.deviation(rate.at_the_money_vol) for rate in rates)
        blur = stride * (1e-3 + 5e-5 * (deviation / width) ** 2)  # from the grid of strikes; chosen by experiment
        paid = np.zeros(paths)
        for option in observation.options:
            excess = option.side * (spreads - option.strike)
            paid += (excess > 0.0) * (option.plain * excess + option.cash)
            grid_error += abs(annuity) * blur * (abs(option.cash) + abs(option.plain) * width)
        paid -= (paid @ centred) / (centred @ centred + 1e-300) * (spreads - true_mean)
        value += annuity * float(paid.mean())
        variance += annuity**2 * float(paid.var()) / paths
    return value, STANDARD_ERRORS * math.sqrt(variance) + grid_error
