"""An asset's forwards and deviations on many days.

A curve or surface that starts at T+2 says nothing of the days before, so up to its start the forward is the spot and
there is no variance.
"""

import math
from collections.abc import Sequence

import numpy as np

from qlext._errors import PricingError
from qlext._market.asset import Asset, LognormalRisk
from qlext._market.dates import today
from qlext._market.smile import RELATIVE_STEP, strike_derivatives
from qlext._market.sources import Curve, TermStructure, VolStructure
from qlext.formulas._arrays import Array
from qlext.formulas._kernels.entries import MAX_STD_DEV

_NO_RISK = LognormalRisk(*[0.0] * len(LognormalRisk._fields))


def from_start(structure: TermStructure, days: Array) -> Array:
    return np.maximum(days, structure.reference_day())


def forwards(asset: Asset, days: Array) -> Array:
    spot = asset.spot()
    try:
        dividends, rates = (curve.discounts(from_start(curve, days)) for curve in (asset.dividends, asset.rates))
    except PricingError as error:
        raise asset.named(error) from None
    return spot * dividends / rates


def forward(asset: Asset, day: int) -> float:
    """`forwards` on one day, with less overhead."""
    try:
        return asset.forward(day)
    except PricingError:  # it may be before a curve starts
        return forwards(asset, np.array([day])).item()


def vols_and_root_times(asset: Asset, days: Array, strikes: Array) -> tuple[Array, Array]:
    """``strikes`` has a column for each day, and any number of rows."""
    surface = asset.surface
    try:
        times = surface.times(from_start(surface, days)) * (days > today())
        first = int(np.count_nonzero(times == 0.0))
        vols, live = np.zeros(strikes.shape), strikes[..., first:]
        each_day = np.broadcast_to(days[first:], live.shape).ravel()
        vols[..., first:] = surface.vols(each_day, live.ravel().tolist()).reshape(live.shape)
    except PricingError as error:
        raise asset.named(error) from None
    return vols, np.sqrt(times)


def strip(asset: Asset, days: Array, normal: bool) -> tuple[Array, Array]:
    """Each deviation is read at that day's forward."""
    found = forwards(asset, days)
    vols, root_times = vols_and_root_times(asset, days, found)
    std_devs = vols * root_times
    if not normal and std_devs[worst := std_devs.argmax()] > MAX_STD_DEV:
        asset.std_dev(days.item(worst), found.item(worst))  # says so
    return found, std_devs


def padded(values: Array, length: int) -> Array:
    """Beyond a leg's last fixing nothing is read, and its last reading stands."""
    spare = length - values.shape[-1]
    return np.concatenate([values, np.repeat(values[..., -1:], spare, axis=-1)], axis=-1) if spare else values


def _carry(curve: Curve, days: list[int]) -> list[tuple[float, float, float]]:
    """On each day: the discount factor, the forward rate and the time."""
    start = curve.reference_day()
    return [(1.0, 0.0, 0.0) if day < start else (curve.discount(day), *curve.rate_and_time(day)) for day in days]


def _vol_risk(surface: VolStructure, day: int, forward: float, std_dev: float, normal: bool) -> tuple[float, ...]:
    """The last four fields of `LognormalRisk`."""
    variance_per_year, time = surface.variance_rate_and_time(day, forward)
    root_time, slope, curvature = math.sqrt(time), 0.0, 0.0
    if step := RELATIVE_STEP * (max(abs(forward), std_dev) if normal else forward):
        _, slope, curvature = strike_derivatives(surface.by_strike(day), forward, step)
    return root_time, std_dev and 0.5 * variance_per_year / std_dev, slope * root_time, curvature * root_time


def strips_risk(
    assets: Sequence[Asset], days: Array, spans: Sequence[int], found: Array, std_devs: Array, normal: bool
) -> LognormalRisk:
    """Each field is assets x days, as the forwards ``found`` and ``std_devs`` are, and is 0 beyond an asset's span."""
    now, listed, table = today(), days.tolist(), []
    carries: dict[object, list[tuple[float, float, float]]] = {}  # assets often share a curve
    for asset, span, own_forwards, own_std_devs in zip(assets, spans, found.tolist(), std_devs.tolist(), strict=True):
        for curve in (asset.dividends, asset.rates):
            if (curve.key, span) not in carries:
                carries[curve.key, span] = _carry(curve, listed[:span])
        last_certain = max(now, asset.surface.reference_day())
        by_curve = carries[asset.dividends.key, span], carries[asset.rates.key, span]
        for day, forward, std_dev, of_dividends, of_rates in zip(
            listed, own_forwards, own_std_devs, *by_curve, strict=False
        ):
            (dividends, dividend, dividend_time), (rates, rate, rate_time) = of_dividends, of_rates
            carry = dividends / rates, rate - dividend, rate_time, dividend_time
            of_vol = _vol_risk(asset.surface, day, forward, std_dev, normal) if day > last_certain else ()
            table.append(LognormalRisk(forward, std_dev, *carry, *of_vol))
        table += [_NO_RISK] * (len(listed) - span)
    columns = np.array(list(zip(*table, strict=True)))
    return LognormalRisk(*columns.reshape(len(_NO_RISK), len(assets), len(listed)))
