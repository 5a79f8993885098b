"""An option's market, read through QuantLib from the objects that the user gave the engine."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import QuantLib as ql

from qlext._validation.dates import by_serial_number
from qlext._validation.simulation import Array


def processes_in(arguments: Mapping[str, Any]) -> list[Any]:
    """One for each leg. Under a basket engine, it may be a futures curve."""
    if "process1" in arguments:
        return [arguments["process1"], arguments["process2"]]
    given = arguments["process"] if "process" in arguments else arguments["processes"]
    return [given] if isinstance(given, ql.GeneralizedBlackScholesProcess) else list(given)


def discount_curve_in(
    arguments: Mapping[str, Any], first_process: ql.GeneralizedBlackScholesProcess | None = None
) -> ql.YieldTermStructureHandle:
    """As in QuantLib, no curve or an empty handle means the first process's."""
    curve = arguments["discount_curve"]
    if isinstance(curve, ql.YieldTermStructure):
        return ql.YieldTermStructureHandle(curve)
    return curve or (first_process or processes_in(arguments)[0]).riskFreeRate()


def discount_factor(curve: ql.YieldTermStructureHandle, date: ql.Date) -> float:
    """It is 1 before the start of a curve that starts after today."""
    return curve.discount(max(date, curve.referenceDate()))


def forward_price(process: ql.GeneralizedBlackScholesProcess, date: ql.Date) -> float:
    spot = process.stateVariable().value()
    return spot * discount_factor(process.dividendYield(), date) / discount_factor(process.riskFreeRate(), date)


def correlation_on(given: Any, date: ql.Date) -> float:
    """From a number, a quote, or a table of them by date, which is linear between its dates and flat beyond them."""
    if isinstance(given, numbers.Real):
        return min(max(float(given), -1.0), 1.0)  # a matrix may be out by rounding
    if isinstance(given, ql.Quote | ql.QuoteHandle):
        return given.value()
    by_day = by_serial_number(given)
    day = min(max(date.serialNumber(), min(by_day)), max(by_day))
    before = max(pillar for pillar in by_day if pillar <= day)
    after = min(pillar for pillar in by_day if pillar >= day)
    ends = [correlation_on(by_day[pillar], date) for pillar in (before, after)]
    return float(np.interp(day, [before, after], ends))


def correlation_matrix_on(given: Any, date: ql.Date, legs: int) -> Array:
    """From any form that a basket engine takes. One leg needs no correlation, and one may stand for every pair."""
    if given is None:
        return np.eye(1)
    if hasattr(given, "iloc") and hasattr(given, "columns"):  # a pandas DataFrame
        given = given.to_numpy()
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, ql.Matrix):
        given = [[given[i][j] for j in range(given.columns())] for i in range(given.rows())]
    if not isinstance(given, list | tuple):
        given = [[correlation_on(given, date)] * legs] * legs
    matrix = np.array([[correlation_on(entry, date) for entry in row] for row in given])
    np.fill_diagonal(matrix, 1.0)
    return 0.5 * (matrix + matrix.T)
