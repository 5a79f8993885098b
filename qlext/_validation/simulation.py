"""What the simulated routes share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from qlext._bridge.terms import Parts
from qlext.formulas._arrays import Array

SEED = 20_260_615
STANDARD_ERRORS = 5.0
_MANY = 500


def paid(parts: Parts, underlying: Array) -> Array:
    excess = parts.side * (underlying - parts.trigger)
    return (excess > 0.0) * (parts.plain * excess + parts.cash)


def estimate(
    parts: Parts,
    underlying: Array,
    mean: float,
    discount: float,
    controls: Sequence[Array] = (),
    payoffs: Array | None = None,
) -> tuple[float, float]:
    """The value and its tolerance, from independent samples of an underlying whose true ``mean`` is known.

    ``controls`` are other samples on the same paths, each with a true mean of 0. ``payoffs`` replace the contract's.
    """
    with np.errstate(all="ignore"):
        payoffs = paid(parts, underlying) if payoffs is None else payoffs
        count, spread = len(underlying), float(underlying.std())
        rounding = 1e-12 * abs(parts.plain) * (abs(mean) + abs(parts.trigger))
        if not spread > 1e-14 * abs(mean):
            return discount * float(payoffs.mean()), discount * (rounding + spread)
        known = np.array(
            [x / size for x in (underlying - mean, *controls) if (size := x.std()) > 1e-14 * abs(x.mean())]
        )
        centred = known - known.mean(axis=1, keepdims=True)
        slopes = np.linalg.lstsq(centred @ centred.T, centred @ payoffs, rcond=1e-10)[0]
        residuals = payoffs - slopes @ known
        # Paths that no sample took. With many on each side of the strike, the residuals show what those could be worth.
        is_straddled = _MANY < np.count_nonzero(payoffs) < count - _MANY
        extent = np.ptp(residuals) if is_straddled else abs(parts.plain) * np.ptp(underlying) + abs(parts.cash)
        untaken = 10.0 * float(extent) / count
        # Where the samples miss even the mean, the tails are too heavy for them.
        if (miss := abs(float(underlying.mean()) - mean)) > 3.0 * spread / math.sqrt(count):
            untaken += 2.0 * abs(parts.plain) * miss
        sampling = STANDARD_ERRORS * float(residuals.std()) / math.sqrt(count)
        return discount * float(residuals.mean()), discount * (sampling + untaken + rounding)


def correlated_normals(correlation: float, count: int, random: np.random.Generator) -> Array:
    first, other = random.standard_normal((2, count))
    return np.array([first, correlation * first + math.sqrt(1.0 - correlation * correlation) * other])


class Quantiles(NamedTuple):
    """A distribution that is uniform between its knots."""

    chances: Array
    values: Array

    def at(self, normals: Array) -> Array:
        return np.interp(scipy.special.ndtr(normals), self.chances, self.values)

    def mean(self, values: Array) -> float:
        """Of whatever has these values at the knots."""
        return 0.5 * float((values[1:] + values[:-1]) @ np.diff(self.chances))


def from_calls(strikes: Array, calls: Array, weights: Array | None = None) -> Quantiles:
    """The distribution whose undiscounted calls are the convex hull of these.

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
    return Quantiles(chances, ends)
