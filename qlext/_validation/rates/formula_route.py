"""A route to the price of options on tilted rates, from spreads of QuantLib's Black and Bachelier formulas."""

import functools
import math
from collections.abc import Callable

import numpy as np
import QuantLib as ql
import scipy

from qlext._engines.rates.pricer import Bounds, bounds_for
from qlext._engines.rates.records import OneRate
from qlext._market.smile import STENCILS, SlopeRule
from qlext._validation.routes import CLIPPED, Route
from qlext.formulas._arrays import Array

Options = Callable[[float, float], float]  # undiscounted and tilted, by side and strike


def row_spreads(
    record: OneRate, rule: SlopeRule, options: Callable[[int, float, float], Callable[[float, float], float]]
) -> tuple[float, float]:
    """The value from tight spreads of tilted options with the engine's stencil, and its tolerance.

    ``options(row, low, high)`` prices options between those strikes, by side and strike.
    """
    rows, paid, deviations = record.rows, record.paid(), record.deviations()
    slack = 1e-7 * (abs(rows.cash) + abs(rows.plain) * abs(rows.strike))
    for i in np.flatnonzero(deviations > 0.0).tolist():
        strike, side, step = rows.strike.item(i), rows.side.item(i), record.point.step.item(i)
        low, high = sorted(strike + share * math.copysign(step, rows.scale[i]) for share in STENCILS[rule.slope])
        price, paid[i] = options(i, low, high), 0.0
        if rows.cash[i]:
            paid[i] += rows.cash[i] * side * (price(side, low) - price(side, high)) / step
            width = step / deviations[i]
            slack[i] += abs(rows.cash[i]) * (
                0.3 * width * width + 0.01 * width if rule.slope == "central" else 0.5 * width
            )
        if rows.plain[i]:
            paid[i] += rows.plain[i] * price(side, strike)
            slack[i] += abs(rows.plain[i] * record.rate.tilt[i]) * 0.05 * deviations[i] ** 2
    return float(record.by_coupon(paid).sum() + record.annuity @ record.certain), float(
        abs(record.by_coupon(slack)).sum()
    )


def clipped(record: OneRate) -> tuple[bool, str]:
    return record.policy == "clip" and bool(record.is_broken().any()), CLIPPED


def _formula_options(
    record: OneRate, vols: Callable[[int, Array], Array], bounds: Bounds | None, row: int, low: float, high: float
) -> Options:
    """For a digital they lack a constant, which a spread doesn't need."""
    rate, middle = record.rate, 0.5 * (low + high)
    forward, tilt, shift = rate.forward.item(row), rate.tilt.item(row), rate.shift.item(row)
    least, most = bounds_for(bounds, rate.normal, shift, forward)
    reach = 12.0 * record.deviations()[row] if record.rows.plain[row] else 0.0

    def options(side: float, strikes: Array) -> Array:
        pairs = zip(strikes.tolist(), (vols(row, strikes) * rate.root_time[row]).tolist(), strict=True)
        if rate.normal:
            return np.array([ql.bachelierBlackFormula(int(side), k, forward, s) for k, s in pairs])
        return np.array([ql.blackFormula(int(side), k, forward, s, 1.0, shift) for k, s in pairs])

    def tilted(side: float, strike: float) -> float:
        at_strike = options(side, np.array([strike])).item()
        tail = (middle - strike) * at_strike
        if reach:
            end = min(most, max(high, forward) + 10.0 * reach) if side > 0.0 else max(least, min(low, forward) - reach)
            tail += scipy.integrate.fixed_quad(functools.partial(options, side), middle, end, n=400)[0]
        return (1.0 + tilt * (strike - forward)) * at_strike + 2.0 * tilt * tail

    return tilted


def formula_route(
    record: OneRate, rule: SlopeRule, vols: Callable[[int, Array], Array], bounds: Bounds | None
) -> Route:
    """``vols`` reads a row's smile at many strikes."""
    price = functools.partial(row_spreads, record, rule, functools.partial(_formula_options, record, vols, bounds))
    is_clipped, doubt = clipped(record)
    return Route("tight spreads of tilted Black formulas", price, doubt if is_clipped else "", is_own=True)
