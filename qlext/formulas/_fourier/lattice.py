"""The joint density as a double Fourier series on a box, and the mass that it puts between two curves.

The coordinates are X = X2 and Y = X1 - shear * X2. The shear removes the correlation, which keeps the box and
the band of frequencies small. Both are sized from the law alone, for a given neglected mass.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from qlext._errors import PricingError
from qlext.formulas._fourier.law import NUMERAIRES, Direction, Law

_RADII = 2.0 ** (np.arange(57) / 4.0)
_ANGLES = np.pi * np.arange(16) / 16.0
_WIDEST = 4096.0
_CACHED = 8192  # elements that stay in the processor's cache
_BLOCK = 1 << 17  # elements held at once
_KEPT = 1 << 21  # numbers kept for reuse, in each series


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
        band = max(2.0 * self.v_limit, self.v_limit + slope * self.u_limit) + 12.0
        return math.ceil(band * (self.x_high - self.x_low) / (2.0 * math.pi)) + 3


class Series:
    """One numeraire's density."""

    def __init__(self, law: Law, numeraire: int, shear: float, widths: tuple[float, float]) -> None:
        self._law, self._shear, self._widths = law, shear, widths
        self._numeraire = NUMERAIRES[numeraire : numeraire + 1]
        self._windows: dict[Direction, list[tuple[Any, Any]]] = {}
        self._grids: list[Grid] = []
        self._kept: dict[tuple[Grid, int, int], Any] = {}
        # Rays in all directions, and along the ridges where one leg, or a move common to both, drops out.
        ridges = np.arctan(np.array([shear, shear - 1.0]) * widths[1] / widths[0])
        angles = np.concatenate([_ANGLES, ridges])[:, None]
        self._u, self._v = np.cos(angles) * _RADII / widths[0], np.sin(angles) * _RADII / widths[1]
        self._modulus = self._logs(self._u, self._v).real
        gone = np.logical_or.accumulate(self._modulus < -40.0, axis=1)
        self._modulus[gone & ~(self._modulus < -1.0)] = -np.inf
        law.require_numbers(np.exp(self._modulus))

    def _logs(self, u: Any, v: Any) -> Any:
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
                length = 1.25 * (high - low)
                start = 0.5 * (low + high - length)
                u = 2.0 * math.pi / length * np.arange(257)
                logs = self._law.along(direction, u, self._numeraire)[0] - 1j * u * start - 36.0 * (u / u[-1]) ** 2
                logs[np.logical_or.accumulate(logs.real < -80.0)] = -np.inf
                masses = np.fft.irfft(self._law.require_numbers(np.exp(logs)).conj())
                windows[depth:] = [(start + length / 512.0 * np.arange(512), masses)]
            x, masses = windows[depth]
            first, last = (np.cumsum(masses) > mass).argmax(), 511 - (np.cumsum(masses[::-1]) > mass).argmax()
            if depth == 0 and (first == 0 or last == 511):
                raise PricingError(
                    f"the tails of {self._law.name} are too heavy to integrate; it needs more finite moments"
                )
            before, low, high = high - low, x[max(first - 1, 0)], x[min(last + 1, 511)]
            if high - low > 0.7 * before:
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
        needed = self._modulus > math.log(mass)
        caps = [growth * limit for limit in previous[4:]] if previous else [6.0 / width for width in self._widths]
        limits = [
            min(1.19 * abs(frequency[needed]).max(initial=1.0 / width), cap)
            for frequency, width, cap in zip((self._u, self._v), self._widths, caps, strict=True)
        ]
        return Grid(*self._extent((1.0, -self._shear), mass), *self._extent((0.0, 1.0), mass), *limits)

    def _rows(self, grid: Grid, points: int, first: int, last: int) -> Any:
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

    def between(self, grid: Grid, lower: Any, upper: Any) -> float:
        """The mass with ``lower < Y < upper``, for curves given at equal steps across the box."""
        ends = (np.array([lower, upper]).clip(grid.y_low, grid.y_high) - grid.y_low) / (grid.y_high - grid.y_low)
        if (ends[0] == ends[1]).all():
            return 0.0
        points, total = len(lower), 0.0
        stride = min(max(_CACHED // points, 1), 16)
        block = stride * max(_BLOCK // (points * stride), 1)
        # Row n needs each curve's turn to the power n, which is a near power times a far one.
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
