"""How far ``on_arbitrage="clip"`` may move a price by repairing digitals that rise with the strike.

The routes don't make that repair. An isotonic regression lies between the running maximum from one end and the running
minimum from the other, so the gap between those bounds it. The gap is 0 away from any arbitrage.
"""

import math

import numpy as np

from qlext._validation.rates.market import RateMarket, UnfixedObservation, Valuation
from qlext._validation.rates.rate import UnfixedRate
from qlext._validation.rates.smiles import Floats
from qlext._validation.rates.tight_spreads import ROUNDING, TightSpread, slope_spread

_CELLS, _REACH = 160, 8.0  # the manual's grid, and how many deviations it covers
_NEIGHBOURS = 2  # cells on each side of a strike's own, since a repair takes in whole cells
# A kink's second difference is so many times the usual one among so many vols. Chosen by experiment.
_KINK_RATIO, _KINK_SAMPLES = 5.0, 13
_VOL_ROUNDING = 1e-13


def _edges(rate: UnfixedRate, spreads: list[TightSpread]) -> Floats:
    """Of cells that cover the quotes. Each tight spread is a cell too."""
    far_below, far_above = rate.strikes_at(np.array([-_REACH, _REACH])).tolist()
    low, high = max(rate.smile.lowest_quote, far_below), min(rate.smile.highest_quote, far_above)
    edges = np.empty(0)
    if low < high:
        places = np.linspace(math.asinh(rate.moneyness(low)), math.asinh(rate.moneyness(high)), _CELLS + 1)
        edges = rate.strikes_at(np.sinh(places)).clip(low, high)
    for spread in spreads:
        is_apart = (edges < spread.low - spread.width) | (edges > spread.high + spread.width)
        edges = np.append(edges[is_apart], [spread.low, spread.high])
    return np.unique(edges)


def _chances_below(rate: UnfixedRate, edges: Floats) -> Floats:
    """For each cell, under the payment date's measure. The first and last entries are for beyond the edges."""
    time_values = np.array([rate.option(rate.outward(edge), edge) for edge in edges.tolist()])
    puts = time_values + np.maximum(edges - rate.forward, 0.0)
    masses = np.diff(np.diff(puts) / np.diff(edges), prepend=0.0, append=1.0)
    factors = np.maximum(1.0 + rate.adjustment * (edges - rate.forward), 0.0)
    return np.append(0.0, np.cumsum(masses * factors))


def _is_near_concave_kink(rate: UnfixedRate, strike: float, low: float, high: float) -> bool:
    """Such a kink is a negative point mass, which the rest of its cell's mass may hide."""
    if not rate.smile.lowest_quote <= strike <= rate.smile.highest_quote:
        return False
    strikes = np.linspace(max(low, rate.smile.lowest_quote), min(high, rate.smile.highest_quote), _KINK_SAMPLES)
    turns = np.diff([rate.smile.vol(level) for level in strikes.tolist()], 2)
    return bool(turns.min() < -_KINK_RATIO * np.median(abs(turns)) - _VOL_ROUNDING)


def _largest_move(market: RateMarket, fixing: UnfixedObservation) -> float:
    rate = fixing.rates[0]
    digitals = [option for option in fixing.observation.options if option.cash and rate.deviation_at(option.strike)]
    if not digitals:
        return 0.0
    spreads = [slope_spread(market, fixing, option.strike) for option in digitals]
    edges = _edges(rate, spreads)
    chances = _chances_below(rate, edges)
    highest = np.maximum.accumulate(chances)
    lowest = np.minimum.accumulate(chances[::-1])[::-1]
    move = 0.0
    for option, spread in zip(digitals, spreads, strict=True):
        cell = int(np.searchsorted(edges, spread.low, side="right"))
        nearby = slice(max(cell - _NEIGHBOURS, 0), cell + _NEIGHBOURS + 1)
        ends = edges[max(nearby.start - 1, 0) : nearby.stop]
        has_kink = _is_near_concave_kink(rate, option.strike, ends[0], ends[-1])
        if has_kink or (highest - lowest)[nearby].max() > ROUNDING:
            move += abs(option.cash) * max(highest[nearby].max() - chances[cell], chances[cell] - lowest[nearby].min())
    return move


def repair_allowance(market: RateMarket, valuation: Valuation) -> float:
    """A present value, to add to the tolerance of a route on one rate."""
    if not market.clips:
        return 0.0
    return sum(abs(fixing.annuity) * _largest_move(market, fixing) for fixing in valuation.uncertain)
