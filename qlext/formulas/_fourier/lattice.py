"""The joint density as a double Fourier series on a box, and the mass that it puts between two curves.

The coordinates are X = X2 and Y = X1 - shear * X2. The shear removes the correlation, which keeps the box and
the band of frequencies small. Both are sized from the law alone, for a given neglected mass.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from qlext._errors import PricingError
from qlext.formulas._arrays import Array
from qlext.formulas._fourier.law import NEGLIGIBLE_LOG_MODULUS, NUMERAIRES, Direction, Law

_RADII = 2.0 ** (np.arange(57) / 4.0)
_ANGLES = np.pi * np.arange(16) / 16.0
_WIDEST = 4096.0
_CACHED = 8192  # elements that stay in the processor's cache
_BLOCK = 1 << 17  # elements held at once
_KEPT = 1 << 21  # numbers kept for reuse, in each series

_WINDOW_POINTS = 512  # at which a blurred density is found, to locate the tails
_BLUR = 36.0  # a Gaussian filter, down to exp(-36) = 2e-16 at the highest frequency
_RADIUS_RATIO = 1.19  # 2^(1/4), rounded up: the modulus may matter as far as the next of _RADII
# Set by experiment. They only size the grids, whose error `exact` measures by refining them.
_FIRST_FREQUENCY = 6.0  # over the width; a normal law's modulus is 1.5e-8 there
_BOUNDARY_BAND = 12.0  # frequencies added for the exercise boundary
_WINDOW_MARGIN = 1.25  # a window's length, over that of the interval that it examines
_STALLED = 0.7  # an interval that keeps this share of its length has stopped closing in


class Grid(NamedTuple):
    """A box, and the highest frequency in each of its directions."""

    y_low: float
    y_high: float
    x_low: float
    x_high: float
    u_limit: float
    v_limit: float

    @property
    def rows(self) -> int:
        return math.ceil(self.u_limit * (self.y_high - self.y_low) / (2.0 * math.pi)) + 1

    @property
    def half_columns(self) -> int:
        return math.ceil(self.v_limit * (self.x_high - self.x_low) / (2.0 * math.pi))

    def points(self, slope: float) -> int:
        """How many values of X resolve the density along a curve with slopes up to ``slope``."""
        # The last term resolves the exercise boundary itself, which is singular a distance pi off the axis.
        band = max(2.0 * self.v_limit, self.v_limit + slope * self.u_limit) + _BOUNDARY_BAND
        return math.ceil(band * (self.x_high - self.x_low) / (2.0 * math.pi)) + 3


class Series:
    """One numeraire's density."""

    def __init__(self, law: Law, numeraire: int, shear: float, widths: tuple[float, float]) -> None:
        self._law, self._shear, self._widths = law, shear, widths
        self._numeraire = NUMERAIRES[numeraire : numeraire + 1]
        self._windows: dict[Direction, list[tuple[Array, Array]]] = {}
        self._grids: list[Grid] = []
        self._kept: dict[tuple[Grid, int, int], Array] = {}
        # Rays in all directions, and along the ridges where one leg, or a move common to both, drops out.
        ridges = np.arctan(np.array([shear, shear - 1.0]) * widths[1] / widths[0])
        angles = np.concatenate([_ANGLES, ridges])[:, None]
        self._u, self._v = np.cos(angles) * _RADII / widths[0], np.sin(angles) * _RADII / widths[1]
        self._log_modulus = self._logs(self._u, self._v).real
        negligible = np.logical_or.accumulate(self._log_modulus < NEGLIGIBLE_LOG_MODULUS, axis=1)
        self._log_modulus[negligible & ~(self._log_modulus < -1.0)] = -np.inf
        law.require_numbers(np.exp(self._log_modulus))

    def _logs(self, u: Array, v: Array) -> Array:
        u1, u2 = np.broadcast_arrays(u - 1j * self._numeraire[0, 0], v - self._shear * u - 1j * self._numeraire[0, 1])
        return self._law(u1, u2)

    def _extent(self, direction: Direction, mass: float) -> tuple[float, float]:
        """The interval outside which direction . X has only ``mass`` on each side.

        It closes in from far away on a blurred density, so that a rare, distant jump can't be missed.
        """
        windows = self._windows.setdefault(direction, [])
        low, high = -0.5 * _WIDEST, 0.5 * _WIDEST
        for depth in range(60):
            if depth == len(windows) or not windows[depth][0][0] <= low < high <= windows[depth][0][-1]:
                length = _WINDOW_MARGIN * (high - low)
                start = 0.5 * (low + high - length)
                u = 2.0 * math.pi / length * np.arange(_WINDOW_POINTS // 2 + 1)
                logs = self._law.along(direction, u, self._numeraire)[0] - 1j * u * start - _BLUR * (u / u[-1]) ** 2
                logs[np.logical_or.accumulate(logs.real < -80.0)] = -np.inf
                masses = np.fft.irfft(self._law.require_numbers(np.exp(logs)).conj())
                windows[depth:] = [(start + length / _WINDOW_POINTS * np.arange(_WINDOW_POINTS), masses)]
            x, masses = windows[depth]
            top = _WINDOW_POINTS - 1
            first = int((np.cumsum(masses) > mass).argmax())
            last = top - int((np.cumsum(masses[::-1]) > mass).argmax())
            if depth == 0 and (first == 0 or last == top):
                raise PricingError(
                    f"the tails of {self._law.name} are too heavy to integrate; it needs more finite moments"
                )
            before = high - low
            low = x[max(first - 1, 0)]
            high = x[min(last + 1, top)]
            if high - low > _STALLED * before:
                break
        return float(low), float(high)

    def grid(self, masses: Sequence[float], level: int, is_loose: bool) -> Grid:
        """A loose tolerance is often met by the second level, so the third, which checks it, is kept small."""
        while (count := len(self._grids)) <= level:
            growth = 1.25 if is_loose and count == 2 else 2.0
            self._grids.append(self._next_grid(masses[count], self._grids[-1] if count else None, growth))
        return self._grids[level]

    def _next_grid(self, mass: float, previous: Grid | None, growth: float) -> Grid:
        """A grid that neglects about ``mass``, with at most ``growth`` times the frequencies of the last."""
        needed = self._log_modulus > math.log(mass)
        if previous:
            caps = [growth * previous.u_limit, growth * previous.v_limit]
        else:
            caps = [_FIRST_FREQUENCY / width for width in self._widths]
        u_limit, v_limit = [
            min(_RADIUS_RATIO * abs(frequency[needed]).max(initial=1.0 / width), cap)
            for frequency, width, cap in zip((self._u, self._v), self._widths, caps, strict=True)
        ]
        y_low, y_high = self._extent((1.0, -self._shear), mass)
        x_low, x_high = self._extent((0.0, 1.0), mass)
        return Grid(y_low, y_high, x_low, x_high, u_limit, v_limit)

    def _rows(self, grid: Grid, points: int, first: int, last: int) -> Array:
        """Those terms of the series in Y, integrated once, at equal steps in X."""
        if (found := self._kept.get((grid, points, first))) is not None:
            return found
        n, half = np.arange(first, last)[:, None], grid.half_columns
        u = 2.0 * math.pi / (grid.y_high - grid.y_low) * n
        v = 2.0 * math.pi / (grid.x_high - grid.x_low) * np.arange(-half, half + 1)
        coefficients = np.exp(self._logs(u, v) - 1j * (u * grid.y_low + v * grid.x_low))
        if not np.isfinite(coefficients).all():  # harmless only in the corners, beyond where the function has died
            corner = (u / grid.u_limit) ** 2 + (v / grid.v_limit) ** 2 > 1.5
            coefficients = self._law.require_numbers(np.where(corner & ~np.isfinite(coefficients), 0.0, coefficients))
        coefficients /= np.where(n == 0, 1.0, 1j * math.pi * n)
        padded = np.zeros((len(n), points), complex)
        padded[:, : half + 1], padded[:, points - half :] = coefficients[:, half:], coefficients[:, :half]
        found = scipy.fft.fft(padded, overwrite_x=True)
        if found.size + sum(block.size for block in self._kept.values()) <= _KEPT:
            self._kept[grid, points, first] = found
        return found

    def between(self, grid: Grid, lower: Array, upper: Array) -> float:
        """The mass with ``lower < Y < upper``, for curves given at equal steps across the box."""
        ends = (np.array([lower, upper]).clip(grid.y_low, grid.y_high) - grid.y_low) / (grid.y_high - grid.y_low)
        if (ends[0] == ends[1]).all():
            return 0.0
        points, total = len(lower), 0.0
        stride = min(max(_CACHED // points, 1), 16)
        block = stride * max(_BLOCK // (points * stride), 1)
        # Row n needs each curve's phase factor to the power n, which is a near power times a far one.
        near = np.ones((stride + 1, 2, points), complex)
        near[1] = np.exp(-2j * math.pi * ends)
        for power in range(2, stride + 1):
            np.multiply(near[power - 1], near[1], out=near[power])
        far = np.array([[1.0 + 0j], [-1.0]]) * np.ones(points)
        for first in range(0, grid.rows, block):
            rows = self._rows(grid, points, first, min(first + block, grid.rows))
            if first == 0:
                total += float(rows[0].real @ (ends[1] - ends[0]))
            for start in range(0, len(rows), stride):
                part = rows[start : start + stride]
                total += float((far * (part[:, None] * near[: len(part)]).sum(axis=0)).real.sum())
                far *= near[stride]
        return total / points
