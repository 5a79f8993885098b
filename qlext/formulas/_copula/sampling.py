"""Reads a smile at as few strikes as will pin down its slope, kinks included."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from qlext._errors import OutOfRangeError, PricingError
from qlext.formulas._arrays import Array
from qlext.formulas._rules import normal_pdf

# The standard deviation at a strike. Some sources have a narrower range than they declare, and raise beyond it.
Reader = Callable[[float], float]

_TAIL = 6.2  # sample out to this many deviations, where an option is worth about 1e-10 of the forward
_FURTHEST = 30.0  # in log-strike
_SLOPE_TOLERANCE = 3e-7  # in probability
_NARROWEST = 1e-4  # of a deviation; a kink is confined to a panel this wide
_MAX_READS = 12000
_POINTS = 9
_UNIT = np.linspace(0.0, 1.0, _POINTS)
_TO_POWERS = np.linalg.inv(np.vander(_UNIT))
# The eighth difference, and a little of the seventh, since the eighth is blind to roughness that is odd.
_ROUGHNESS = np.diff(np.eye(_POINTS), _POINTS - 2, axis=0).T @ np.array([[-1.0, 0.01], [1.0, 0.01]])
_GRID_POINTS = 900


@dataclass(frozen=True)
class SampledSmile:
    """Standard deviations and their slopes on a fine grid of log-strikes, which spans the quotes that matter."""

    log_strike: Array
    std_dev: Array
    slope: Array  # per unit of log-strike

    @property
    def is_certain(self) -> bool:
        return not self.std_dev.any()

    def shifted(self, change: float) -> "SampledSmile":
        return replace(self, std_dev=np.maximum(self.std_dev + change, 0.0))


def _march(
    read: Callable[[float], float | None], start: float, at_start: float, centre: float, spare: float, sign: float
) -> list[float]:
    """Panel edges outward from ``start``, to where the options are worthless or the quotes end."""
    edges: list[float] = []
    x, s, forward = start, at_start, centre + sign * spare
    while abs(x - forward) < _FURTHEST and (not edges or sign * (x - forward) < s * (_TAIL + 0.5 * s)):
        beyond = x + sign * min(max(2.0 * s, 0.8 * abs(x - start), 1e-3), 3.0)
        try:
            found = read(beyond)
        except PricingError:  # a formula may break down in a tail that no longer matters
            if not (s > 0.0 and sign * (beyond - forward) / s > _TAIL - 1.5):
                raise
            found = None
        if found is None:
            for _ in range(36):
                middle = 0.5 * (x + beyond)
                try:
                    x, beyond = (x, middle) if read(middle) is None else (middle, beyond)
                except PricingError:
                    beyond = middle
            return [*edges, x] if abs(x - (edges[-1] if edges else start)) > 1e-8 else edges
        # Without arbitrage, the score rises all the way out. A formula that breaks this only gets worse further on.
        broken = (
            min(s, found) > 0.0 and sign * (beyond - forward) / found - 0.5 * found < sign * (x - forward) / s - 0.5 * s
        )
        x, s = beyond, found
        edges.append(x)
        if broken and len(edges) > 1:
            break
    return edges


def sample(reader: Reader, forward: float, low: float, high: float, spare: float = 0.0) -> SampledSmile:
    """``low`` and ``high`` bound the quoted strikes, as far as the source says.

    The result serves any forward whose logarithm is within ``spare`` of this one's.
    """
    floor, ceiling = math.log(low) if low > 0.0 else -math.inf, math.log(high)
    log_forward = math.log(forward)

    def read(x: float) -> float | None:
        try:
            return reader(min(max(math.exp(x), low), high)) if floor <= x <= ceiling else None
        except OutOfRangeError:
            return None

    start = min(max(log_forward, floor), ceiling)
    at_start = reader(min(max(forward, low), high))
    below, above = (_march(read, start, at_start, log_forward, spare, sign) for sign in (-1.0, 1.0))
    edges = np.array([*below[::-1], start, *above])
    if len(edges) == 1:  # one quoted strike
        return SampledSmile(edges, np.array([at_start]), np.zeros(1))

    def read_all(x: Array) -> Array:
        strikes = np.exp(x.clip(edges[0], edges[-1])).clip(low, high)
        return np.array(list(map(reader, strikes.ravel().tolist()))).reshape(x.shape)

    left, width = edges[:-1], np.diff(edges)
    values = read_all(left[:, None] + width[:, None] * _UNIT[1:])
    values = np.column_stack([np.append(read_all(edges[:1]), values[:-1, -1]), values])  # panels share their ends
    if (values == at_start).all() and at_start == 0.0:
        return SampledSmile(np.array([log_forward]), np.zeros(1), np.zeros(1))
    scale = max(at_start, 0.1 * float(values.max()))
    done_left, done_powers, reads = [], [], values.size
    while True:
        s = np.maximum(values, 1e-3 * scale)
        score = (abs(left[:, None] + width[:, None] * _UNIT - log_forward) - spare) / s - 0.5 * s
        weight = normal_pdf(score.min(axis=1).clip(0.0, None))
        rough = abs(values @ _ROUGHNESS).max(axis=1) / width * weight > _SLOPE_TOLERANCE
        split = rough & (width > _NARROWEST * scale) & (reads < _MAX_READS)
        powers = (values - values[:, :1]) @ _TO_POWERS.T
        # A polynomial would ring at a kink, so a panel that is still rough is a straight line.
        powers[rough] = 0.0
        powers[rough, -2] = values[rough, -1] - values[rough, 0]
        powers[:, -1] = values[:, 0]
        done_left.append(left[~split])
        done_powers.append((powers / width[:, None] ** np.arange(_POINTS - 1, -1, -1))[~split])
        if not split.any():
            break
        left, width = left[split], 0.5 * width[split]
        finer = np.empty((len(left), 2 * _POINTS - 1))
        finer[:, ::2] = values[split]
        finer[:, 1::2] = read_all(left[:, None] + width[:, None] * (_UNIT[:-1] + _UNIT[1:]))
        reads += finer[:, 1::2].size
        left, width = np.concatenate([left, left + width]), np.concatenate([width, width])
        values = np.concatenate([finer[:, :_POINTS], finer[:, _POINTS - 1 :]])

    starts = np.concatenate(done_left)
    order = starts.argsort()
    breaks = np.append(starts[order], edges[-1])
    curve = scipy.interpolate.PPoly.construct_fast(np.ascontiguousarray(np.concatenate(done_powers)[order].T), breaks)
    # Densest near the forward, and with a point on each side of every kink.
    core = 2.0 * scale + spare
    ends = np.arcsinh((edges[[0, -1]] - start) / core)
    points = int(_GRID_POINTS * min(0.5 * core / scale, 20.0))
    grid = start + core * np.sinh(np.linspace(ends[0], ends[1], points)[1:-1])
    beside = (breaks[1:-1] + 1e-3 * _NARROWEST * scale * np.array([[-1.0], [1.0]])).clip(edges[0], edges[-1])
    is_kink = abs(np.subtract(*curve(beside, 1))) > 30.0 * _SLOPE_TOLERANCE
    grid = np.unique(np.concatenate([grid, edges[[0, -1]], beside[:, is_kink].ravel()]))
    return SampledSmile(grid, np.maximum(curve(grid), 0.0), curve(grid, 1))
