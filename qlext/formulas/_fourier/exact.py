"""The exact spread under any law: a half-plane's probability, less the sliver between it and the true boundary.

The half-plane is one-dimensional, and exact at strike 0. Only the sliver needs the two-dimensional series, so
small strikes are the easy case here, where a transform of the payoff finds them hardest.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy

from qlext.formulas._fourier.half_plane import HalfPlane
from qlext.formulas._fourier.lattice import Grid, Series
from qlext.formulas._fourier.law import Law

# Errors are in probability, or relative to F1 + F2 + |K|.
_TARGET = 1e-10
_ACCEPTED = 1e-7
_MASSES = (1e-3, 1e-5, 1e-7, 1e-8, 1e-9, 1e-11) + (1e-12,) * 7  # neglected at each level
_MAX_COEFFICIENTS = 8e6
_MAX_POINTS = 4e7
_NEGLIGIBLE_WIDTH = 1e-7


class ExactSpread:
    """Prices under one law, which share its series."""

    def __init__(self, law: Law) -> None:
        self._law = law
        self._series: dict[int, Series] = {}

    @functools.cached_property
    def _swapped(self) -> "ExactSpread":
        return ExactSpread(self._law.swapped())

    @functools.cached_property
    def _shape(self) -> tuple[float, float, float]:
        """The shear that leaves Y uncorrelated with X, and the widths of Y and X."""
        law = self._law
        width1, width2 = law.decay((1.0, 0.0))[0], law.decay((0.0, 1.0))[0]
        shear = 0.0
        if width1 > 0.0 and width2 > 0.0:
            together, apart, alone = law(np.array([1, 1, 0j]) / width1, np.array([1, -1, 1 + 0j]) / width2).real
            shear = float(law.require_numbers((together - apart) / (4.0 * alone) * width1 / width2))
        return shear, law.decay((1.0, -shear))[0], width2

    def price(self, side: float, strike: float, f1: float, f2: float, digital: bool) -> tuple[float, float]:
        """The undiscounted plain option or unit digital, and an estimate of its error."""
        if strike < 0.0:
            return self._swapped.price(-side, -strike, f2, f1, digital)
        scale = 1.0 if digital else f1 + f2 + strike
        weights = np.array([1.0, 0.0, 0.0] if digital else [-strike, f1, -f2]) / scale
        alpha, level = f2 / (f2 + strike), math.log((f2 + strike) / f1)
        plane = HalfPlane(self._law, (1.0, -alpha), level)
        shear, width_y, width_x = self._shape if strike > 0.0 else (0.0, 0.0, 0.0)
        if width_x <= _NEGLIGIBLE_WIDTH * plane.width:  # the boundary is straight
            if plane.width == 0.0:
                payoff = side * (f1 - f2 - strike)
                return float(payoff > 0.0) if digital else max(payoff, 0.0), 0.0
            call, error = weights @ plane.above(level), plane.error
        elif width_y <= _NEGLIGIBLE_WIDTH * width_x:
            probabilities, error = self._one_factor(shear, strike, f1, f2)
            call = weights @ probabilities
        else:
            sliver, error = self._sliver(weights, strike, f1, f2)
            call, error = weights @ plane.above(level) - sliver, error + plane.error
        # The true value lies within these limits, so moving to them only removes error.
        parity = weights.sum()
        if digital:
            call = min(max(call, 0.0), 1.0)
            return float(call if side > 0.0 else 1.0 - call), error + 1e-13
        return float(max(call, 0.0, parity) - (0.0 if side > 0.0 else parity)) * scale, (error + 1e-13) * scale

    def _one_factor(self, shear: float, strike: float, f1: float, f2: float) -> tuple[Any, float]:
        """Where X1 is a linear function of X2, the call is exercised on an interval of X2."""
        offset = math.log(f1) - self._law(np.array([0j]), np.array([-1j * shear]))[0].real

        def margin(x: float) -> float:
            return offset + shear * x - np.logaddexp(math.log(f2) + x, math.log(strike))

        far = 600.0
        peak = math.log(shear / (1.0 - shear) * strike / f2) if 0.0 < shear < 1.0 else math.copysign(far, shear - 0.5)
        probabilities, error = np.zeros(3), 0.0
        if margin(peak) > 0.0:
            for sign in (1.0, -1.0):
                if margin(-sign * far) > 0.0:
                    probabilities += max(sign, 0.0)
                    continue
                root = scipy.optimize.brentq(margin, -sign * far, peak, xtol=1e-15)
                plane = HalfPlane(self._law, (0.0, 1.0), root)
                probabilities += sign * plane.above(root)
                error += plane.error
        return probabilities, error + self._shape[1] / self._shape[2]

    def _sliver(self, weights: Any, strike: float, f1: float, f2: float) -> tuple[float, float]:
        """The weighted mass between the boundary and its tangent at the forward, refined until it settles."""
        shear, *widths = self._shape
        alpha = f2 / (f2 + strike)
        numeraires = np.flatnonzero(weights).tolist()
        for j in set(numeraires) - self._series.keys():
            self._series[j] = Series(self._law, j, shear, (widths[0], widths[1]))
        grids: dict[int, Grid] = {}
        value = change = error = math.inf
        for mass in _MASSES:
            grids = {j: self._series[j].grid(mass, grids.get(j)) for j in numeraires}
            shares = {j: scipy.special.expit(math.log(f2 / strike) + np.array([0.0, *grids[j][2:4]])) for j in grids}
            points = {j: grids[j].points(abs(shares[j] - shear).max()) for j in grids}
            coefficients = sum(grid.rows * 2 * grid.half_columns for grid in grids.values())
            if coefficients > _MAX_COEFFICIENTS or sum(grids[j].rows * points[j] for j in grids) > _MAX_POINTS:
                break
            total = thickness = 0.0
            for j, grid in grids.items():
                x = np.linspace(grid.x_low, grid.x_high, scipy.fft.next_fast_len(points[j]), endpoint=False)
                tangent = math.log((f2 + strike) / f1) + (alpha - shear) * x
                boundary = np.logaddexp(math.log(f2 / f1) + x, math.log(strike / f1)) - shear * x
                total += weights[j] * self._series[j].between(grid, x, tangent, boundary)
                thickness += abs(weights[j]) * min((boundary - tangent).max() / widths[0], 1.0)
            # Two levels can agree by chance, or because both boxes stop short of the sliver.
            earlier, change, value = change, abs(total - value), total
            error = max(change, 1e-3 * earlier) + 4.0 * mass * abs(thickness)
            if error < _TARGET:
                break
        if not error < _ACCEPTED:
            raise self._law.diverges(
                f"within the time allowed its error is {error:.0e}, not {_ACCEPTED:.0e}. Its density is too "
                "sharp for the width of its tails, or its legs are too nearly one"
            )
        return value, error
