"""Coupons on a spread of swap rates by simulation. Each rate's distribution comes from options that QuantLib prices."""

import itertools
import math

import numpy as np
import QuantLib as ql

from qlext._bridge.terms import Parts
from qlext._engines.rates.records import SampledRate, TwoRates
from qlext._validation import simulation
from qlext.formulas._arrays import Array

_DRAWS, _LEAST_PATHS, _MOST_PATHS = 3_000_000, 1000, 1_000_000
_MANY_FIXINGS = 500  # with more, it takes every third strike
_BEYOND = np.linspace(0.0, 1.0, 101)[1:] ** 2 * 20.0  # in mean excesses over the last strike


def _calls(leg: SampledRate, at: int, stride: int) -> tuple[Array, Array]:
    """Strikes and calls, on the smile that was read. Any tail beyond its last strike is exponential."""
    rate, (strikes, vols) = leg.rate, (table[at, ::-stride][::-1] for table in (leg.strikes, leg.vols))
    market = [itertools.repeat(1), strikes.tolist(), itertools.repeat(rate.forward.item(at))]
    market.append((vols * rate.root_time[at]).tolist())
    if not rate.normal:
        market += [itertools.repeat(1.0), itertools.repeat(rate.shift.item(at))]
    calls = np.fromiter(map(ql.bachelierBlackFormula if rate.normal else ql.blackFormula, *market), float)
    chance = (calls[-2] - calls[-1]) / (strikes[-1] - strikes[-2])
    if not chance > 1e-12:
        return strikes, calls
    return np.append(strikes, strikes[-1] + calls[-1] / chance * _BEYOND), np.append(calls, calls[-1] / np.exp(_BEYOND))


def _tilted(leg: SampledRate, at: int, stride: int) -> simulation.Quantiles:
    (strikes, calls), forward, tilt = _calls(leg, at, stride), leg.rate.forward[at], leg.rate.tilt[at]
    found = simulation.from_calls(strikes, calls, 1.0 + tilt * (strikes - forward))
    for side, bound in zip((-1.0, 1.0), leg.bounds[at].tolist(), strict=True):
        # An option struck on a bound gains nothing from those beyond it.
        excess = np.maximum(side * (found.values - bound), 0.0)
        if (uncut := found.mean(excess)) > 1e-10:
            untilted = simulation.from_calls(strikes, calls)
            option = untilted.mean(np.maximum(side * (untilted.values - bound), 0.0))
            share = max(1.0 + tilt * (bound - forward), 0.0) * option / uncut
            found = found._replace(values=found.values + side * (share - 1.0) * excess)
    return found


def simulated_spread(record: TwoRates) -> tuple[float, float]:
    """The value and its tolerance. Each fixing has its own paths, and its spread is the control variate."""
    assert record.legs is not None
    rows, stride = record.rows, 1 if len(record.gearings) <= _MANY_FIXINGS else 3
    paid = record.on_forwards().value(rows.plain, rows.cash)
    paths = min(max(_DRAWS // len(record.gearings), _LEAST_PATHS), _MOST_PATHS)
    random, variance, slack = np.random.default_rng(simulation.SEED), 0.0, np.zeros(len(paid))
    deviations = np.maximum(*(leg.deviations() for leg in record.legs))
    for at, (rho, gearings) in enumerate(zip(record.correlation.tolist(), record.gearings, strict=True)):
        rates, normals = (
            [_tilted(leg, at, stride) for leg in record.legs],
            simulation.correlated_normals(rho, paths, random),
        )
        spreads = gearings @ np.array([rate.at(z) for rate, z in zip(rates, normals, strict=True)])
        control = spreads - gearings @ [rate.mean(rate.values) for rate in rates]
        centred, total = spreads - spreads.mean(), np.zeros(paths)
        width = 1.25 * float(abs(centred).mean()) + 1e-300
        blur = stride * (1e-3 + 5e-5 * (deviations[at] / width) ** 2)  # from the grid of strikes
        for i in np.flatnonzero(record.observation == at).tolist():
            found = simulation.paid(Parts(rows.side[i], rows.strike[i], rows.plain[i], rows.cash[i], 0.0), spreads)
            found -= (found @ centred) / (centred @ centred + 1e-300) * control
            paid[i], total = found.mean(), total + record.annuity[rows.coupon[i]] * found
            slack[i] = blur * (abs(rows.cash[i]) + abs(rows.plain[i]) * width)
        variance += total.var() / paths
    value = record.by_coupon(paid).sum() + record.annuity @ record.certain
    return float(value), float(simulation.STANDARD_ERRORS * math.sqrt(variance) + abs(record.by_coupon(slack)).sum())
