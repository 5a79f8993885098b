"""The contracts that a trade still observes. A leg on a futures curve has several, and one on a process has one."""

import datetime
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext._errors import PricingError
from qlext._validation import market
from qlext._validation.dates import by_serial_number
from qlext._validation.simulation import Array
from qlext._validation.trade import OptionTrade, fixed_and_to_come

_DAYS_PER_YEAR = 365.0  # in ``contract_decay``

_Curve = dict[int, ql.GeneralizedBlackScholesProcess]  # by the last day on which each contract is observed


class ObservedContract(NamedTuple):
    leg: int
    key: int
    process: ql.GeneralizedBlackScholesProcess
    weights: dict[int, float]  # on each day still to fix, by serial number


def _is_one_curve(given: Any) -> bool:
    """A pandas Series whose labels aren't dates is just a list of legs."""
    if hasattr(given, "iloc"):
        return all(isinstance(label, ql.Date | datetime.date | np.datetime64) for label in given.index)
    return isinstance(given, Mapping)


def _curves(trade: OptionTrade, arguments: Mapping[str, Any]) -> list[_Curve]:
    """One for each leg. A plain process's key is its leg's last fixing date."""
    legs = [arguments["processes"]] if _is_one_curve(arguments.get("processes")) else market.processes_in(arguments)
    return [
        {leg.fixing_dates[-1].serialNumber(): given}
        if isinstance(given, ql.GeneralizedBlackScholesProcess)
        else by_serial_number(given)
        for leg, given in zip(trade.legs, legs, strict=True)
    ]


def fixed_and_observed(trade: OptionTrade, arguments: Mapping[str, Any]) -> tuple[float, list[ObservedContract]]:
    """The part of the sum that has fixed, and the rest's contracts. A fixing takes the first key on or after it."""
    fixed, to_come = fixed_and_to_come(trade)
    contracts = []
    for leg, (curve, weights) in enumerate(zip(_curves(trade, arguments), to_come, strict=True)):
        if weights and max(weights) > max(curve):
            raise PricingError(f"legs[{leg}] fixes on {ql.Date(max(weights)).ISO()}, beyond its curve; add a contract")
        previous_key = -math.inf
        for key in sorted(curve):
            if own := {day: weight for day, weight in weights.items() if previous_key < day <= key}:
                contracts.append(ObservedContract(leg, key, curve[key], own))
            previous_key = key
    return fixed, contracts


def contract_correlations(contracts: list[ObservedContract], of_legs: Array, contract_decay: float) -> Array:
    legs = np.array([contract.leg for contract in contracts], int)
    keys = np.array([contract.key for contract in contracts])
    years_apart = abs(np.subtract.outer(keys, keys)) / _DAYS_PER_YEAR
    return of_legs[np.ix_(legs, legs)] * np.exp(-contract_decay * years_apart)


def discount_curve_of(trade: OptionTrade, arguments: Mapping[str, Any]) -> ql.YieldTermStructureHandle:
    """The default curve is that of the first leg's last contract, or of its front contract once that leg has fixed."""
    curve = _curves(trade, arguments)[0]
    day = max(trade.legs[0].fixing_dates[-1], ql.Settings.instance().evaluationDate).serialNumber()
    process = curve[min((key for key in curve if key >= day), default=max(curve))]
    return market.discount_curve_in(arguments, process)
