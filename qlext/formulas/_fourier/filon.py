"""`GilPelaezInversion` for a characteristic function that barely decays, such as variance gamma's over days.

Far out, such a function is a steady rotation, about the density's peak, times something smooth on a log scale. So the
smooth part is a Legendre series on panels that double in length, and each term is integrated against the rotation
exactly (Filon's method).
"""

import math

import numpy as np
import scipy

from qlext.formulas._arrays import Array
from qlext.formulas._fourier.law import Direction, Law
from qlext.formulas._rules import legendre

_ORDER = 20
_NODES, _WEIGHTS = legendre(_ORDER)
_DEGREES = np.arange(_ORDER)
_TO_SERIES = np.polynomial.legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None] * (_DEGREES + 0.5)
_HIGHEST = 2.0**34  # a level within about its inverse of the peak is at it
ACCEPTED_ERROR = 3e-8  # in probability; an inversion that can't reach this is refused
_LOST_LOG_MODULUS = -30.0  # below exp(-30) = 9e-14, a value's phase isn't trusted
# The error estimate's cap on a panel's half-width, and its floor. Set by experiment; see test_sharp_laws_from_one_day.
_WIDEST_COUNTED, _ERROR_FLOOR = 1e5, 1e-10


class FilonInversion:
    """The probabilities of exceeding any level, from the transform along a line ``damping`` below the axis."""

    def __init__(self, law: Law, direction: Direction, damping: Array) -> None:
        self._damping = damping
        start = 0.5 * abs(damping).min()
        edges = np.append(0.0, start * 2.0 ** np.arange(math.ceil(math.log2(_HIGHEST / start)) + 1))
        self._peak = self._rotation(law, direction, edges[1:])
        self.upper_limit = float(edges[-1])
        for parts in (1, 4, 16):
            cuts = np.append(np.linspace(edges[:-1], edges[1:], parts, endpoint=False).T, edges[-1])
            self._middles, self._halves = 0.5 * (cuts[1:] + cuts[:-1]), 0.5 * np.diff(cuts)
            z = (self._middles[:, None] + self._halves[:, None] * _NODES).ravel() - 1j * damping[:, None]
            smooth = np.exp(law.along(direction, z) - 1j * self._peak * z) / (1j * math.pi * z)
            self._series = law.require_numbers(smooth).reshape(3, -1, _ORDER) @ _TO_SERIES
            # Far out the tail of a series is rounding in the rotation, which the oscillation averages away.
            tails = abs(self._series[:, :, -2:]).sum(axis=2) * np.minimum(self._halves, _WIDEST_COUNTED)
            self.error = float(tails.sum(axis=1).max()) + _ERROR_FLOOR
            self.nodes = z.shape[1]
            if self.error < ACCEPTED_ERROR:
                return
        raise law.diverges("its characteristic function neither decays nor settles")

    @staticmethod
    def _rotation(law: Law, direction: Direction, frequencies: Array) -> float:
        """The phase's slope far out, followed from one frequency to the next so that no turn is lost."""
        slope = 0.0
        logs = law.along(direction, frequencies.astype(complex))[0]
        for frequency, value in zip(frequencies.tolist(), logs.tolist(), strict=True):
            if value.real > _LOST_LOG_MODULUS:
                slope += math.remainder(value.imag - slope * frequency, 2.0 * math.pi) / frequency
        return slope

    def above(self, level: float) -> Array:
        gap = level - self._peak
        # The integral of the Legendre polynomial P_n(x) exp(-i a x) over [-1, 1] is 2 (-i)^n j_n(a).
        bessels = scipy.special.spherical_jn(_DEGREES, abs(gap) * self._halves[:, None])
        moments = 2.0 * bessels * (-1j * math.copysign(1.0, gap)) ** _DEGREES
        moments *= (self._halves * np.exp(-1j * gap * self._middles))[:, None]
        total = (self._series * moments).sum(axis=(1, 2))
        if abs(gap) * self.upper_limit > 10.0:  # the rest of the range, by parts
            total += self._series[:, -1].sum(axis=1) * np.exp(-1j * gap * self.upper_limit) / (1j * gap)
        return np.exp(-self._damping * gap) * total.real + (self._damping < 0.0)
