"""The exact spread under any law: a half-plane's probability, less the sliver between it and the true boundary.

The half-plane is one-dimensional, and exact at strike 0. Only the sliver needs the two-dimensional series, so
small strikes are the easy case here, where a transform of the payoff finds them hardest.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from qlext.formulas._fourier.gil_pelaez import GilPelaezInversion
from qlext.formulas._fourier.lattice import Grid, Series
from qlext.formulas._fourier.law import Law

# Errors are in probability, or relative to F1 + F2 + |K|.
_LOOSE = 1e-9
_MASSES: tuple[float, ...] = (1e-3, 1e-5, 1e-7, 1e-8, 1e-9, 1e-11) + (1e-12,) * 7  # neglected at each level
_MAX_COEFFICIENTS = 8e6
_MAX_POINTS = 4e7
_NEGLIGIBLE_WIDTH = 1e-7


def accepted_error(tolerance: float) -> float:
    return max(tolerance, 1e-7)


class ConvergedRule(NamedTuple):
    """The nodes that a price settled on, which serve for those close to it."""

    solver: "ExactSpread"
    is_swapped: bool
    inversion: GilPelaezInversion | None = None
    grids: dict[int, tuple[Grid, int]] | None = None  # and the points along X, by numeraire

    def under(self, law: Law) -> "ConvergedRule":
        return self._replace(solver=self.solver.like(law.swapped() if self.is_swapped else law))

    def near(self, side: float, strike: float, f1: float, f2: float, digital: bool) -> float:
        side, strike, f1, f2 = (-side, -strike, f2, f1) if self.is_swapped else (side, strike, f1, f2)
        return self.solver.price(side, strike, f1, f2, digital, self if strike > 0.0 and self.grids else None)[0]


class ExactSpread:
    """Prices under one law, which share its series."""

    def __init__(self, law: Law, tolerance: float) -> None:
        self._law, self._tolerance = law, tolerance
        self._series: dict[int, Series] = {}
        self._masses = _MASSES
        if tolerance > _LOOSE:  # the third level is then usually the last
            self._masses = tuple(
                min(tolerance * share, 1e-3) for share in (1e3, 20.0, 2.0, *(0.2 * 0.3**n for n in range(8)))
            )

    def like(self, law: Law) -> "ExactSpread":
        """For a law close to this one, in the same coordinates."""
        other = ExactSpread(law, self._tolerance)
        other._shape = self._shape
        return other

    @functools.cached_property
    def _swapped(self) -> "ExactSpread":
        return ExactSpread(self._law.swapped(), self._tolerance)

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

    def price(
        self, side: float, strike: float, f1: float, f2: float, digital: bool, near: ConvergedRule | None = None
    ) -> tuple[float, float, ConvergedRule]:
        """The undiscounted plain option or unit digital, an estimate of its error, and its nodes."""
        if strike < 0.0:
            value, error, converged = self._swapped.price(-side, -strike, f2, f1, digital)
            return value, error, converged._replace(is_swapped=True)
        scale = 1.0 if digital else f1 + f2 + strike
        weights = np.array([1.0, 0.0, 0.0] if digital else [-strike, f1, -f2]) / scale
        direction, level, grids = (1.0, -f2 / (f2 + strike)), math.log((f2 + strike) / f1), None
        if near is not None and near.inversion is not None and near.grids is not None:
            # Any line near the tangent will do, so long as the sliver is measured from the same one.
            inversion = near.inversion.like(self._law, near.inversion.direction, near.inversion.level)
            sliver, _ = self._between(near.grids, weights, inversion, strike, f1, f2)
            call, error = weights @ inversion.above(inversion.level) - sliver, 0.0
        else:
            inversion = GilPelaezInversion(self._law, direction, level)
            shear, width_y, width_x = self._shape if strike > 0.0 else (0.0, 0.0, 0.0)
            if inversion.width == 0.0 and width_x == 0.0:
                payoff = side * (f1 - f2 - strike)
                return float(payoff > 0.0) if digital else max(payoff, 0.0), 0.0, ConvergedRule(self, False)
            if width_x <= _NEGLIGIBLE_WIDTH * inversion.width:  # the boundary is straight
                call, error = weights @ inversion.above(level), inversion.error
            elif width_y <= _NEGLIGIBLE_WIDTH * width_x:
                probabilities, error = self._one_factor(shear, strike, f1, f2)
                call = weights @ probabilities
            else:
                sliver, error, grids = self._sliver(weights, inversion, strike, f1, f2)
                call, error = weights @ inversion.above(level) - sliver, error + inversion.error
        # The true value lies within these limits, so moving to them only removes error.
        parity, converged = weights.sum(), ConvergedRule(self, False, inversion, grids)
        if digital:
            call = min(max(call, 0.0), 1.0)
            return float(call if side > 0.0 else 1.0 - call), error + 1e-13, converged
        return (
            float(max(call, 0.0, parity) - (0.0 if side > 0.0 else parity)) * scale,
            (error + 1e-13) * scale,
            converged,
        )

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
                inversion = GilPelaezInversion(self._law, (0.0, 1.0), root)
                probabilities += sign * inversion.above(root)
                error += inversion.error
        return probabilities, error + self._shape[1] / self._shape[2]

    def _series_for(self, numeraire: int) -> Series:
        if numeraire not in self._series:
            shear, width_y, width_x = self._shape
            self._series[numeraire] = Series(self._law, numeraire, shear, (width_y, width_x))
        return self._series[numeraire]

    def _between(
        self,
        grids: dict[int, tuple[Grid, int]],
        weights: Any,
        inversion: GilPelaezInversion,
        strike: float,
        f1: float,
        f2: float,
    ) -> tuple[float, float]:
        """The weighted mass between the plane's edge and the boundary, and how thick that sliver gets, up to 1."""
        shear, width_y, _ = self._shape
        total = thickness = 0.0
        for j, (grid, points) in grids.items():
            x = np.linspace(grid.x_low, grid.x_high, points, endpoint=False)
            edge = inversion.level - (inversion.direction[1] + shear) * x
            boundary = np.logaddexp(math.log(f2 / f1) + x, math.log(strike / f1)) - shear * x
            total += weights[j] * self._series_for(j).between(grid, edge, boundary)
            thickness += abs(weights[j]) * min((boundary - edge).max() / width_y, 1.0)
        return total, thickness

    def _sliver(
        self, weights: Any, inversion: GilPelaezInversion, strike: float, f1: float, f2: float
    ) -> tuple[float, float, dict[int, tuple[Grid, int]]]:
        """`_between` for the tangent at the forward, refined until it settles: the mass, its error and the grids."""
        shear, converged = self._shape[0], {}
        value = change = error = math.inf
        for level, mass in enumerate(self._masses):
            grids = {}
            for j in np.flatnonzero(weights).tolist():
                grid = self._series_for(j).grid(self._masses, level, self._tolerance > _LOOSE)
                shares = scipy.special.expit(math.log(f2 / strike) + np.array([0.0, grid.x_low, grid.x_high]))
                points = grid.points(abs(shares - shear).max())
                rounded = 2.0 ** (math.ceil(4.0 * math.log2(points)) / 4.0)  # so that strikes share the points
                grids[j] = grid, scipy.fft.next_fast_len(math.ceil(rounded))
            coefficients = sum(grid.rows * 2 * grid.half_columns for grid, _ in grids.values())
            if (
                coefficients > _MAX_COEFFICIENTS
                or sum(grid.rows * points for grid, points in grids.values()) > _MAX_POINTS
            ):
                break
            (total, thickness), converged = self._between(grids, weights, inversion, strike, f1, f2), grids
            # Two levels can agree by chance, or because both boxes stop short of the sliver.
            earlier, change, value = change, abs(total - value), total
            # A plain option pays little in the sliver, so there the neglected mass counts for less.
            exposed = min(4.0 * thickness, 0.3) if len(grids) > 1 and self._tolerance > _LOOSE else 4.0 * thickness
            error = max(change * (2.0 if self._tolerance > _LOOSE else 1.0), 1e-3 * earlier) + mass * exposed
            if error < self._tolerance:
                break
        if not error < (accepted := accepted_error(self._tolerance)):
            raise self._law.diverges(
                f"within the time allowed its error is {error:.0e}, not {accepted:.0e}. Its density is too "
                "sharp for the width of its tails, or its legs are too nearly one"
            )
        return value, error, converged
