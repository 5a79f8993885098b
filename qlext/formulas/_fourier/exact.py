"""The exact spread under any law: a half-plane's probability, less the sliver between it and the true boundary.

The half-plane is one-dimensional, and exact at strike 0. Only the sliver needs the two-dimensional series, so
small strikes are the easy case here, where a transform of the payoff finds them hardest.

We cite no source for this split. For the transform of the payoff, see T.R. Hurd and Z. Zhou (2010), SIAM Journal on
Financial Mathematics 1, 142-157.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._fourier.gil_pelaez import GilPelaezInversion
from qlext.formulas._fourier.lattice import Grid, Series
from qlext.formulas._fourier.law import Law

# Errors are in probability, or relative to F1 + F2 + |K|.
_LOOSE = 1e-9  # a tolerance above this gets a cheaper sequence of grids
_ROUNDING = 1e-13
_NEGLIGIBLE_WIDTH = 1e-7  # of one coordinate against the other
_MAX_COEFFICIENTS, _MAX_POINTS = 8e6, 4e7  # bound the time that one price may take

# The mass neglected at each level, and the weights in the error estimate, are calibrated by experiment. They are held
# by test_on_hard_rows_the_exact_engine_is_honest_or_refuses and test_a_looser_tolerance_is_met_honestly.
_MASSES: tuple[float, ...] = (1e-3, 1e-5, 1e-7, 1e-8, 1e-9, 1e-11) + (1e-12,) * 7
_LOOSE_MASSES = (1e3, 20.0, 2.0, *(0.2 * 0.3**n for n in range(8)))  # as multiples of the tolerance
_EARLIER_CHANGE_WEIGHT = 1e-3
_EXPOSURE_PER_THICKNESS, _MAX_PLAIN_EXPOSURE = 4.0, 0.3  # how much of the neglected mass may be in the sliver

Grids = dict[int, tuple[Grid, int]]  # by numeraire, each with its number of points along X


class _Coordinates(NamedTuple):
    """X = X2 and Y = X1 - shear * X2, which are uncorrelated."""

    shear: float
    width_y: float
    width_x: float


def accepted_error(tolerance: float) -> float:
    return max(tolerance, 1e-7)


class ConvergedRule(NamedTuple):
    """The nodes on which a price converged, which serve for those close to it."""

    solver: "ExactSpread"
    is_swapped: bool
    inversion: GilPelaezInversion | None = None
    grids: Grids | None = None

    def under(self, law: Law) -> "ConvergedRule":
        return self._replace(solver=self.solver.like(law.swapped() if self.is_swapped else law))

    def near(self, side: float, strike: float, f1: float, f2: float, digital: bool) -> float:
        if self.is_swapped:
            side, strike, f1, f2 = -side, -strike, f2, f1
        rule = self if strike > 0.0 and self.grids else None
        value, _, _ = self.solver.price(side, strike, f1, f2, digital, rule)
        return value


class ExactSpread:
    """Prices under one law, which share its series."""

    def __init__(self, law: Law, tolerance: float) -> None:
        self._law, self._tolerance = law, tolerance
        self._series: dict[int, Series] = {}
        self._masses = _MASSES
        if tolerance > _LOOSE:  # the third level is then usually the last
            self._masses = tuple(min(tolerance * multiple, _MASSES[0]) for multiple in _LOOSE_MASSES)

    def like(self, law: Law) -> "ExactSpread":
        """For a law close to this one, in the same coordinates."""
        other = ExactSpread(law, self._tolerance)
        other._coordinates = self._coordinates
        return other

    @functools.cached_property
    def _swapped(self) -> "ExactSpread":
        return ExactSpread(self._law.swapped(), self._tolerance)

    @functools.cached_property
    def _coordinates(self) -> _Coordinates:
        law = self._law
        width1, _ = law.decay((1.0, 0.0))
        width2, _ = law.decay((0.0, 1.0))
        shear = 0.0
        if width1 > 0.0 and width2 > 0.0:
            # For a normal law, the log-moduli along (1, 1), (1, -1) and (0, 1) are -1 - rho, -1 + rho and -1/2.
            u1 = np.array([1, 1, 0j]) / width1
            u2 = np.array([1, -1, 1 + 0j]) / width2
            together, apart, alone = law(u1, u2).real
            correlation = (together - apart) / (4.0 * alone)
            shear = float(law.require_numbers(correlation * width1 / width2))
        width_y, _ = law.decay((1.0, -shear))
        return _Coordinates(shear=shear, width_y=width_y, width_x=width2)

    def price(
        self, side: float, strike: float, f1: float, f2: float, digital: bool, near: ConvergedRule | None = None
    ) -> tuple[float, float, ConvergedRule]:
        """The undiscounted plain option or unit digital, an estimate of its error, and its nodes."""
        if strike < 0.0:
            value, error, converged = self._swapped.price(-side, -strike, f2, f1, digital)
            return value, error, converged._replace(is_swapped=True)
        scale = 1.0 if digital else f1 + f2 + strike
        # The call is these weights times the exercise probability with cash, leg 1 and leg 2 as numeraire.
        weights = np.array([1.0, 0.0, 0.0] if digital else [-strike, f1, -f2]) / scale
        grids = None
        if near is not None and near.inversion is not None and near.grids is not None:
            # Any line near the tangent will do, so long as the sliver is measured from the same one.
            inversion = near.inversion.like(self._law, near.inversion.direction, near.inversion.level)
            sliver, _ = self._between(near.grids, weights, inversion, strike, f1, f2)
            call = weights @ inversion.above(inversion.level) - sliver
            error = 0.0
        else:
            # The exercise boundary's tangent at the forward.
            alpha = f2 / (f2 + strike)
            level = math.log((f2 + strike) / f1)
            inversion = GilPelaezInversion(self._law, (1.0, -alpha), level)
            shear, width_y, width_x = self._coordinates if strike > 0.0 else (0.0, 0.0, 0.0)
            if inversion.width == 0.0 and width_x == 0.0:  # nothing is uncertain
                intrinsic = side * (f1 - f2 - strike)
                value = float(intrinsic > 0.0) if digital else max(intrinsic, 0.0)
                return value, 0.0, ConvergedRule(self, is_swapped=False)
            if width_x <= _NEGLIGIBLE_WIDTH * inversion.width:  # the boundary is straight
                call = weights @ inversion.above(level)
                error = inversion.error
            elif width_y <= _NEGLIGIBLE_WIDTH * width_x:
                probabilities, error = self._one_factor(shear, strike, f1, f2)
                call = weights @ probabilities
            else:
                sliver, error, grids = self._sliver(weights, inversion, strike, f1, f2)
                call = weights @ inversion.above(level) - sliver
                error += inversion.error

        # The true value lies within these limits, so moving to them only removes error.
        if digital:
            call = min(max(call, 0.0), 1.0)
            value = call if side > 0.0 else 1.0 - call
        else:
            parity = weights.sum()
            call = max(call, 0.0, parity)
            value = call if side > 0.0 else call - parity
        converged = ConvergedRule(self, is_swapped=False, inversion=inversion, grids=grids)
        return float(value) * scale, (error + _ROUNDING) * scale, converged

    def _one_factor(self, shear: float, strike: float, f1: float, f2: float) -> tuple[Array, float]:
        """Where X1 is a linear function of X2, the call is exercised on an interval of X2."""
        offset = math.log(f1) - self._law(np.array([0j]), np.array([-1j * shear]))[0].real

        def margin(x: float) -> float:
            return offset + shear * x - np.logaddexp(math.log(f2) + x, math.log(strike))

        far = 600.0  # stands for infinity; exp overflows at 709.8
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
        return probabilities, error + self._coordinates.width_y / self._coordinates.width_x

    def _series_for(self, numeraire: int) -> Series:
        if numeraire not in self._series:
            shear, width_y, width_x = self._coordinates
            self._series[numeraire] = Series(self._law, numeraire, shear, (width_y, width_x))
        return self._series[numeraire]

    def _between(
        self, grids: Grids, weights: Array, inversion: GilPelaezInversion, strike: float, f1: float, f2: float
    ) -> tuple[float, float]:
        """The weighted mass between the half-plane's edge and the boundary, and how thick that sliver gets, up to 1."""
        shear, width_y, _ = self._coordinates
        total = thickness = 0.0
        for j, (grid, points) in grids.items():
            x = np.linspace(grid.x_low, grid.x_high, points, endpoint=False)
            edge = inversion.level - (inversion.direction[1] + shear) * x
            boundary = np.logaddexp(math.log(f2 / f1) + x, math.log(strike / f1)) - shear * x
            total += weights[j] * self._series_for(j).between(grid, edge, boundary)
            thickness += abs(weights[j]) * min((boundary - edge).max() / width_y, 1.0)
        return total, thickness

    def _grid(self, numeraire: int, level: int, strike: float, f2: float) -> tuple[Grid, int]:
        """The grid at one level of refinement, and how many points along X resolve the exercise boundary."""
        grid = self._series_for(numeraire).grid(self._masses, level, self._tolerance > _LOOSE)
        # The boundary's slope is S2 / (S2 + K) - shear.
        shares = scipy.special.expit(math.log(f2 / strike) + np.array([0.0, grid.x_low, grid.x_high]))
        points = grid.points(abs(shares - self._coordinates.shear).max())
        rounded = 2.0 ** (math.ceil(4.0 * math.log2(points)) / 4.0)  # so that strikes share the points
        return grid, scipy.fft.next_fast_len(math.ceil(rounded))

    def _sliver(
        self, weights: Array, inversion: GilPelaezInversion, strike: float, f1: float, f2: float
    ) -> tuple[float, float, Grids]:
        """`_between` for the tangent at the forward, refined until it converges: the mass, its error and the grids."""
        is_loose = self._tolerance > _LOOSE
        converged: Grids = {}
        value = change = error = math.inf
        for level, mass in enumerate(self._masses):
            grids = {j: self._grid(j, level, strike, f2) for j in np.flatnonzero(weights).tolist()}
            coefficients = sum(grid.rows * 2 * grid.half_columns for grid, _ in grids.values())
            all_points = sum(grid.rows * points for grid, points in grids.values())
            if coefficients > _MAX_COEFFICIENTS or all_points > _MAX_POINTS:
                break
            total, thickness = self._between(grids, weights, inversion, strike, f1, f2)
            converged = grids
            earlier_change = change
            change = abs(total - value)
            value = total

            # Two levels can agree by chance, or because both boxes stop short of the sliver.
            from_changes = max(change * (2.0 if is_loose else 1.0), _EARLIER_CHANGE_WEIGHT * earlier_change)
            exposure = _EXPOSURE_PER_THICKNESS * thickness
            if is_loose and len(grids) > 1:  # a plain option, which pays little in the sliver
                exposure = min(exposure, _MAX_PLAIN_EXPOSURE)
            error = from_changes + mass * exposure
            if error < self._tolerance:
                break
        if not error < (accepted := accepted_error(self._tolerance)):
            raise self._law.diverges(
                f"within the time allowed its error is {error:.0e}, not {accepted:.0e}. Its density is too "
                "sharp for the width of its tails, or its legs are too nearly one"
            )
        return value, error, converged
