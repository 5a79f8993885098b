"""What the simulated routes share."""

import math

import numpy as np
import scipy

from qlext._bridge.terms import Parts
from qlext.formulas._arrays import Array

SEED = 20_260_615
_STANDARD_ERRORS = 5.0


def paid(parts: Parts, underlying: Array) -> Array:
    excess = parts.side * (underlying - parts.trigger)
    return (excess > 0.0) * (parts.plain * excess + parts.cash)


def estimate(parts: Parts, underlying: Array, mean: float, discount: float) -> tuple[float, float]:
    """The value and its tolerance, from independent samples of an underlying whose true ``mean`` is known."""
    with np.errstate(all="ignore"):
        if parts.side * (mean - parts.trigger) > 0.0:  # the other side is nearer the truth, and parity is exact
            opposite = parts._replace(
                side=-parts.side, cash=-parts.cash, trigger=math.nextafter(parts.trigger, parts.side * math.inf)
            )
            value, tolerance = _estimate(opposite, underlying, mean)
            value += parts.plain * parts.side * (mean - parts.trigger) + parts.cash
        else:
            value, tolerance = _estimate(parts, underlying, mean)
    return discount * value, discount * tolerance


def _estimate(parts: Parts, underlying: Array, mean: float) -> tuple[float, float]:
    count, payoffs, spread = len(underlying), paid(parts, underlying), float(underlying.std())
    rounding = 1e-12 * abs(parts.plain) * (abs(mean) + abs(parts.trigger))
    if spread <= 1e-14 * abs(mean):
        return float(payoffs.mean()), rounding
    miss = float(underlying.mean()) - mean
    slope = float((payoffs - payoffs.mean()) @ (underlying - underlying.mean())) / (count * spread * spread)
    error = float((payoffs - slope * underlying).std()) / math.sqrt(count)
    # Paths that no sample took. Where the samples miss even the mean, the tails are too heavy for them.
    untaken = 10.0 * (abs(parts.plain) * float(np.ptp(underlying)) + abs(parts.cash)) / count
    untaken += 2.0 * abs(parts.plain) * abs(miss) * (abs(miss) > 3.0 * spread / math.sqrt(count))
    return float(payoffs.mean()) - slope * miss, _STANDARD_ERRORS * error + untaken + rounding


def from_calls(strikes: Array, calls: Array, normals: Array, weights: Array | None = None) -> Array:
    """Samples of the distribution whose undiscounted calls are the convex hull of these.

    It has a mass at each corner of the hull, times any ``weights``. That is spread evenly over the strike's own cell.
    """
    corners: list[int] = []
    x, y = strikes.tolist(), calls.tolist()
    for new in range(len(x)):
        while len(corners) > 1:
            a, b = corners[-2:]
            if (y[b] - y[a]) * (x[new] - x[b]) < (y[new] - y[b]) * (x[b] - x[a]):
                break
            corners.pop()
        corners.append(new)
    slopes = (np.diff(calls[corners]) / np.diff(strikes[corners])).clip(-1.0, 0.0)
    masses = np.diff(slopes, prepend=-1.0, append=0.0) * (1.0 if weights is None else weights[corners].clip(0.0))
    edges = np.concatenate([strikes[:1], 0.5 * (strikes[1:] + strikes[:-1]), strikes[-1:]])
    ends = np.column_stack([edges[corners], edges[np.add(corners, 1)]]).ravel()
    chances = np.repeat(np.append(0.0, np.cumsum(masses)), 2)[1:-1] / masses.sum()
    return np.interp(scipy.special.ndtr(normals), chances, ends)
