"""Reads a smile at as few strikes as will pin down its slope, kinks included."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from qlext._errors import OutOfRangeError, PricingError
from qlext.formulas._arrays import Array
from qlext.formulas._rules import normal_pdf

# The standard deviations at some strikes. A source may have a narrower range than it declares, and raise beyond it.
Reader = Callable[[list[float]], Array]

_TAIL = 6.2  # sample out to this many deviations, where an option is worth about 1e-10 of the forward
_FURTHEST = 30.0  # in log-strike
_SLOPE_TOLERANCE = 3e-7  # in probability
NARROWEST = 2.5e-5  # of a deviation; a kink is confined to a panel this wide
_MAX_READS = 40000
_POINTS = 9
_UNIT = np.linspace(0.0, 1.0, _POINTS)
_TO_POWERS = np.linalg.inv(np.vander(_UNIT))
# The eighth difference, and a little of the seventh, since the eighth is blind to roughness that is odd.
_ROUGHNESS = np.diff(np.eye(_POINTS), _POINTS - 2, axis=0).T @ np.array([[-1.0, 0.01], [1.0, 0.01]])
_GRID_POINTS = 900
# These and the tolerances above are set by experiment, and held by tests/test_smile_spread.py.
_PANEL_DEVIATIONS, _PANEL_GROWTH = 2.0, 0.8  # a first panel spans so many deviations, or this share of the way so far
_MIN_PANEL, _MAX_PANEL = 1e-3, 3.0  # in log-strike
_UNIMPORTANT_TAIL = _TAIL - 1.5  # in deviations; a formula that fails beyond this just ends there
_KINK = 30.0 * _SLOPE_TOLERANCE  # a jump in the slope


@dataclass(frozen=True)
class SampledSmile:
    """Standard deviations and their slopes on a fine grid of log-strikes, which spans the quotes that matter."""

    log_strike: Array
    std_dev: Array
    slope: Array  # per unit of log-strike

    @classmethod
    def certain(cls, forward: float) -> "SampledSmile":
        return cls(np.array([math.log(forward)]), np.zeros(1), np.zeros(1))

    @property
    def is_certain(self) -> bool:
        return not self.std_dev.any()

    def shifted(self, change: float) -> "SampledSmile":
        return replace(self, std_dev=np.maximum(self.std_dev + change, 0.0))


def _last_readable(read: Callable[[float], float | None], x: float, beyond: float) -> float:
    for _ in range(36):
        middle = 0.5 * (x + beyond)
        try:
            if read(middle) is None:
                beyond = middle
            else:
                x = middle
        except PricingError:
            beyond = middle
    return x


def _panel_edges(
    read: Callable[[float], float | None], start: float, at_start: float, forward: float, sign: float, is_formula: bool
) -> list[float]:
    """Panel edges outward from ``start``, to where the options are worthless, the quotes end, or a formula fails.

    Each of those places moves smoothly with the market, and so the price does.
    """

    def score(x: float, s: float | None) -> float:
        return sign * (x - forward) / s - 0.5 * s if s else math.inf

    edges = [start]
    scores = [score(start, at_start)]  # how many deviations out of the money each edge is
    s = at_start
    end = forward + sign * _FURTHEST
    while edges[-1] != end and (len(edges) == 1 or scores[-1] < _TAIL):
        x = edges[-1]
        length = max(_PANEL_DEVIATIONS * s, _PANEL_GROWTH * abs(x - start), _MIN_PANEL)
        beyond = x + sign * min(length, _MAX_PANEL)
        beyond = end if sign * (beyond - end) > 0.0 else beyond
        try:
            found = read(beyond)
        except PricingError:  # a formula may break down in a tail that no longer matters
            is_unimportant = s > 0.0 and sign * (beyond - forward) / s > _UNIMPORTANT_TAIL
            if not is_unimportant and scores[-1] >= max(scores):
                raise
            found = None
        if found is None:
            end = beyond = _last_readable(read, x, beyond)
            if abs(beyond - x) <= 1e-8:
                break
            found = read(beyond) or 0.0
        s = found
        edges.append(beyond)
        scores.append(score(beyond, s))
        if is_formula and scores[-1] < max(scores) - 1.0 < math.inf:
            break
    if len(edges) > 2 and _TAIL < scores[-1] < math.inf:
        share = (_TAIL - scores[-2]) / (scores[-1] - scores[-2])
        return edges[1:-1] + ([edges[-2] + share * (edges[-1] - edges[-2])] if share > 1e-6 else [])
    if not is_formula or len(edges) == 1 or max(scores) >= _TAIL:
        return edges[1:]
    # Without arbitrage, the score rises all the way out. A formula that breaks this is cut where the score is highest.
    best = scores.index(max(scores))
    nearest = start + 0.25 * (edges[1] - start)
    around = edges[best - 1] if best > 1 else nearest, edges[min(best + 1, len(edges) - 1)]
    turn = scipy.optimize.minimize_scalar(
        lambda at: -min(score(at, read(at)), 1e300), bounds=sorted(around), options={"xatol": 1e-7}
    ).x
    return [*(edge for edge in edges[1:] if sign * (turn - edge) > 1e-6), float(turn)]


def _refine(
    read: Callable[[Array], Array],
    weight: Callable[[Array, Array], Array],
    left: Array,
    width: Array,
    values: Array,
    narrowest: float,
) -> list[Array]:
    """Halve the panels until each is smooth, or too narrow to matter. Gives left, width, values and is-rough."""
    done, reads = [], values.size
    while True:
        error = abs(values @ _ROUGHNESS).max(axis=1) / width * weight(left[:, None] + width[:, None] * _UNIT, values)
        rough = error > _SLOPE_TOLERANCE
        split = rough & (width > narrowest) & (reads < _MAX_READS)
        done.append([column[~split] for column in (left, width, values, rough)])
        if not split.any():
            return [np.concatenate(column) for column in zip(*done, strict=True)]
        left, width = left[split], 0.5 * width[split]
        finer = np.empty((len(left), 2 * _POINTS - 1))
        finer[:, ::2] = values[split]
        finer[:, 1::2] = read(left[:, None] + width[:, None] * (_UNIT[:-1] + _UNIT[1:]))
        reads += finer[:, 1::2].size
        left, width = np.concatenate([left, left + width]), np.concatenate([width, width])
        values = np.concatenate([finer[:, :_POINTS], finer[:, _POINTS - 1 :]])


def _piecewise(left: Array, width: Array, values: Array, rough: Array) -> "scipy.interpolate.PPoly":
    """A polynomial through each panel's values. It would ring at a kink, so a rough panel gets a straight line."""
    powers = (values - values[:, :1]) @ _TO_POWERS.T
    powers[rough] = 0.0
    powers[rough, -2] = values[rough, -1] - values[rough, 0]
    powers[:, -1] = values[:, 0]
    powers /= width[:, None] ** np.arange(_POINTS - 1, -1, -1)
    order = left.argsort()
    breaks = np.append(left[order], (left + width).max())
    return scipy.interpolate.PPoly.construct_fast(np.ascontiguousarray(powers[order].T), breaks)


def sample(reader: Reader, forward: float, low: float, high: float, spare: float = 0.0) -> SampledSmile:
    """``low`` and ``high`` bound the quoted strikes, as far as the source says.

    The result serves any forward whose logarithm is within ``spare`` of this one's.
    """
    floor, ceiling = math.log(low) if low > 0.0 else -math.inf, math.log(high)
    log_forward = math.log(forward)

    def read(x: float) -> float | None:
        try:
            return reader([min(max(math.exp(x), low), high)]).item() if floor <= x <= ceiling else None
        except OutOfRangeError:
            return None

    start = min(max(log_forward, floor), ceiling)
    at_start = reader([min(max(forward, low), high)]).item()
    below, above = (
        _panel_edges(read, start, at_start, log_forward + sign * spare, sign, abs(limit - log_forward) > _FURTHEST)
        for sign, limit in ((-1.0, floor), (1.0, ceiling))
    )
    edges = np.array([*below[::-1], start, *above])
    if len(edges) == 1:  # one quoted strike
        return SampledSmile(edges, np.array([at_start]), np.zeros(1))

    def read_all(x: Array) -> Array:
        strikes = np.exp(x.clip(edges[0], edges[-1])).clip(low, high)
        return reader(strikes.ravel().tolist()).reshape(x.shape)

    left, width = edges[:-1], np.diff(edges)
    flat = read_all(np.append(left[:, None] + width[:, None] * _UNIT[:-1], edges[-1]))  # panels share their ends
    values = flat[(_POINTS - 1) * np.arange(len(left))[:, None] + np.arange(_POINTS)]
    if (values == at_start).all() and at_start == 0.0:
        return SampledSmile.certain(forward)
    scale = max(at_start, 0.1 * float(values.max()))

    def weight(x: Array, values: Array) -> Array:
        """How much an error in the slope moves the distribution function, at worst, in each panel."""
        s = np.maximum(values, 1e-3 * scale)
        return normal_pdf(np.maximum(((abs(x - log_forward) - spare) / s - 0.5 * s).min(axis=1), 0.0))

    curve = _piecewise(*_refine(read_all, weight, left, width, values, NARROWEST * scale))
    # Densest near the forward, and with a point on each side of every kink.
    core = 2.0 * scale + spare
    first, last = (math.asinh((edge - start) / core) for edge in (edges[0], edges[-1]))
    points = int(_GRID_POINTS * min(0.5 * core / scale, 20.0))
    grid = start + core * np.sinh(first + (last - first) / (points - 1) * np.arange(points))
    beside = curve.x[1:-1] + 1e-3 * NARROWEST * scale * np.array([[-1.0], [1.0]])
    before, after = curve(beside, 1)
    if (is_kink := abs(after - before) > _KINK).any():
        grid = np.union1d(grid, beside[:, is_kink].clip(grid[0], grid[-1]))
    return SampledSmile(grid, np.maximum(curve(grid), 0.0), curve(grid, 1))
