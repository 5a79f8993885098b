"""Whether an engine that reads one vol at each forward has a real smile to ignore."""

import math
from collections.abc import Mapping
from typing import Any

import QuantLib as ql

from qlext._validation.contracts import fixed_and_observed
from qlext._validation.market import forward_price
from qlext._validation.trade import OptionTrade

_DISTANCES = (-2.0, -1.0, 1.0, 2.0)  # from the forward, in standard deviations
_REAL_SMILE = 1e-3  # a relative change in the vol over those strikes; less moves no price that matters


def _has_smile(process: ql.GeneralizedBlackScholesProcess, date: ql.Date, normal: bool) -> bool:
    surface = process.blackVolatility()
    if date <= max(surface.referenceDate(), ql.Settings.instance().evaluationDate):
        return False
    forward = forward_price(process, date)
    std_dev = math.sqrt(surface.blackVariance(date, forward, True))
    for distance in _DISTANCES:
        strike = forward + distance * std_dev if normal else forward * math.exp(distance * std_dev)
        try:
            variance = surface.blackVariance(date, min(max(strike, surface.minStrike()), surface.maxStrike()), True)
        except RuntimeError:  # the engine never asks for this strike, so the surface needn't serve it
            continue
        if abs(math.sqrt(max(variance, 0.0)) - std_dev) > _REAL_SMILE * std_dev:
            return True
    return False


def has_real_smile(trade: OptionTrade, arguments: Mapping[str, Any], normal: bool) -> bool:
    """Each contract is looked at on its first and last fixing dates to come."""
    _, contracts = fixed_and_observed(trade, arguments)
    return any(
        _has_smile(contract.process, ql.Date(day), normal)
        for contract in contracts
        for day in {min(contract.weights), max(contract.weights)}
    )
