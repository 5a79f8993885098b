"""Probabilities that a linear combination of the log-returns exceeds a level, by Fourier inversion.

P(Y > y) = 1/pi * integral of Re[exp(-i z y) phi(z) / (i z)] over z = gamma - i damping. The trapezoid rule with
step 2 pi / period adds images of that probability at multiples of the period. Those that tend to 1 sum to
1 / (exp(damping * period) - 1), which is subtracted. So a small damping of either sign serves, well inside
the strip of finite moments, and the period need only cover the law's tails.

This is the Gil-Pelaez inversion formula, with its contour moved off the pole at 0.
"""

import copy
import math

import numpy as np

from qlext._errors import PricingError
from qlext.formulas._arrays import Array
from qlext.formulas._fourier.filon import ACCEPTED_ERROR, FilonInversion
from qlext.formulas._fourier.law import FREQUENCIES, NUMERAIRES, Direction, Law

_TARGET_ERROR = 1e-12  # in probability
_MAX_NODES = 1 << 17
_MANY_NODES = 1 << 14  # beyond this, a function that falls only as a power is left to `FilonInversion`
_ROUNDING = 2e-15  # about ten roundings, in each term

# First guesses and switches, set by experiment. The error is measured afterwards, whatever they are.
_TAIL_WIDTHS = 8.0  # the first period allows this many widths for each tail
_CUTOFF_LOG_MODULUS = -30.0  # the range first ends a little beyond where the modulus falls to exp(-30) = 9e-14
_REMOTE_WIDTHS = 200.0  # from the mean, beyond which Chernoff's bound is tried
# A modulus still above exp(-70) at 1e7 / width falls only as a power.
_FAR_FREQUENCY, _POWER_LAW_LOG_MODULUS = 1e7, -70.0

_NEGLIGIBLE_LOG_PROBABILITY = -40.0  # exp(-40) = 4e-18
# The powers at which moments are tried, as shares of the greatest.
_LADDER = np.concatenate([[0.0], 2.0 ** (np.arange(-22, 1) / 2.0)])
# The greatest power known to have a moment, by the count of good ones. The last before a bad one may be past a pole.
_STRIP = np.concatenate([[0.0, 0.0], _LADDER[:-2], [1.0]])


class GilPelaezInversion:
    """Y = direction . X, ready for levels within ``margin`` widths of ``level``.

    Results have an entry for each numeraire: cash, leg 1 and leg 2.
    """

    def __init__(
        self, law: Law, direction: Direction, level: float, *, margin: float = 0.0, damping: float | None = None
    ) -> None:
        self._law, self.direction, self.level = law, direction, level
        self.width, self._envelope = law.decay(direction)
        self.error = 0.0
        self.nodes = 0
        self.damping = np.zeros(3)
        self.upper_limit = 0.0
        self._certain: Array | None = None
        self._filon: FilonInversion | None = None
        strip_edges, self._means = self._moment_strip()
        if self.width == 0.0:
            return
        distances = abs(level - self._means).tolist()
        if min(distances) > _REMOTE_WIDTHS * self.width and self._is_certain(min(distances)):
            return
        reach = max(distances) + margin * self.width
        if damping is None:
            largest = 1.0 / max(reach, self.width)  # keeps the terms, and so the rounding, near 1 in size
            self.damping = np.copysign(np.minimum(0.5 * abs(strip_edges), largest), strip_edges)
        else:
            self.damping = np.full(3, damping)
        if not self._refine(period=2.0 * (reach + _TAIL_WIDTHS * self.width)):
            self._filon = FilonInversion(law, direction, self.damping)
            self.error = self._filon.error
            self.nodes = self._filon.nodes
            self.upper_limit = self._filon.upper_limit

    def _moment_strip(self) -> tuple[Array, Array]:
        """By numeraire: a signed power up to which exp(Y) has moments, and Y's mean, from the smallest such moment."""
        law, direction = self._law, self.direction
        # The greatest power tried is 1, or more for a very narrow law, and never above 2 / width.
        greatest = min(max(1.0, 2e-4 / self.width), 2.0 / self.width) if self.width else 1.0
        logs, trusted = law.moments(direction, greatest * _LADDER)
        if trusted.min() <= 2 and greatest > 1.0:  # a narrow peak says nothing of the tails
            greatest = 1.0
            logs, trusted = law.moments(direction, _LADDER)
        smallest = greatest * _LADDER[1]
        edges = greatest * _STRIP[trusted]
        means = logs[:, 1] / smallest
        if trusted.min() < len(_LADDER):  # a heavy right tail is better damped from the other side
            logs, trusted = law.moments((-direction[0], -direction[1]), greatest * _LADDER)
            left_edges = greatest * _STRIP[trusted]
            means = np.where(left_edges > 0.0, -logs[:, 1] / smallest, means)
            edges = np.where(edges >= 0.5 * left_edges, edges, -left_edges)
        if not edges.all():
            raise PricingError(
                f"{law.name} has no strip of finite moments to damp the Fourier integral in; its characteristic "
                "function must be finite (not NaN) for small imaginary parts"
            )
        return edges, means

    @property
    def is_on_even_nodes(self) -> bool:
        """Whether the trapezoid rule served. If not, the law is very sharp, or the outcome is certain."""
        return self._filon is None and self.nodes > 0

    def like(self, law: Law, direction: Direction, level: float) -> "GilPelaezInversion":
        """An inversion close to this one, on the same nodes, which saves finding them."""
        if law is self._law and direction == self.direction and self._certain is None:
            return self
        if not self.is_on_even_nodes:
            return GilPelaezInversion(law, direction, level)
        other = copy.copy(self)
        other._law, other.direction, other.level = law, direction, level
        other._terms = other._weighted(other._transform())
        other._at_level = other._terms.real.sum(axis=1) - other._images
        return other

    def _transform(self) -> Array:
        """exp(-i z level) phi(z), at the nodes."""
        return np.exp(self._law.along(self.direction, self._z, NUMERAIRES) - 1j * self.level * self._z)

    def _weighted(self, transform: Array) -> Array:
        """The trapezoid rule's terms."""
        step = self._z[0, 1].real
        terms = transform * (step / (1j * math.pi)) / self._z
        terms[:, 0] *= 0.5
        return terms

    def _is_certain(self, distance: float) -> bool:
        """Whether Chernoff's bound puts the level out of reach, where the integrand would only oscillate."""
        sign = math.copysign(1.0, self.level - self._means[0])
        # At this power the distance alone gives twice the exponent needed, which leaves half for the variance.
        powers = -2.0 * _NEGLIGIBLE_LOG_PROBABILITY / distance * _LADDER
        logs, trusted = self._law.moments((sign * self.direction[0], sign * self.direction[1]), powers)
        if trusted.min() < len(powers):
            return False
        log_bound = (logs[:, -1] - sign * powers[-1] * self.level).max()
        if log_bound > _NEGLIGIBLE_LOG_PROBABILITY:
            return False
        self._certain = np.full(3, float(sign < 0.0))
        return True

    def _falls_too_slowly(self, nodes: int, step: float) -> bool:
        """Whether the modulus shows that the trapezoid rule would be too costly, or would stop too soon."""
        if nodes <= _MANY_NODES:
            return False
        far = FREQUENCIES.searchsorted(_FAR_FREQUENCY / self.width) - 1
        if self._envelope[far] > _POWER_LAW_LOG_MODULUS:
            return True
        if nodes < _MAX_NODES:
            return False
        beyond_last = 1.4 * nodes * step  # about one step of FREQUENCIES further
        return float(np.interp(beyond_last, FREQUENCIES, self._envelope)) > math.log(ACCEPTED_ERROR)

    def _refine(self, period: float) -> bool:
        """Extend the range and halve the step until the trapezoid rule converges, and say whether it did."""
        cutoff = int((-self._envelope).searchsorted(-_CUTOFF_LOG_MODULUS))
        limit = 1.1 * FREQUENCIES[min(cutoff, len(FREQUENCIES) - 1)]
        for _ in range(40):
            step = 2.0 * math.pi / period
            nodes = min(int(limit / step) + 8, _MAX_NODES)
            if self._falls_too_slowly(nodes, step):
                break
            self._z = step * np.arange(nodes) - 1j * self.damping[:, None]
            transform = self._transform()
            self._terms = self._weighted(transform)
            self._images = 1.0 / np.expm1(self.damping * period)
            fine = self._law.require_numbers(self._terms.real.sum(axis=1)) - self._images
            coarse_images = 1.0 / np.expm1(0.5 * self.damping * period)
            coarse = 2.0 * self._terms[:, ::2].real.sum(axis=1) - coarse_images  # on every other node

            truncation = abs(transform[:, -1 - nodes // 32 :]).max()
            rounding = _ROUNDING * (abs(self._terms).sum(axis=1).max() + 1.0)
            aliasing = abs(fine - coarse).max()
            has_room = nodes < _MAX_NODES
            is_aliased = aliasing > _TARGET_ERROR + 50.0 * rounding + truncation
            if truncation > max(_TARGET_ERROR, rounding) and has_room:
                limit *= 1.5
            elif is_aliased and (has_room or aliasing > 0.3 * ACCEPTED_ERROR):
                period *= 2.0
            elif truncation > ACCEPTED_ERROR:
                break
            else:
                self.error = float(aliasing + truncation + rounding)
                self.nodes = nodes
                self.upper_limit = nodes * step
                self._at_level = fine
                return True
        return False

    def above(self, level: float) -> Array:
        """P(Y > level)."""
        if self._certain is not None:
            return self._certain
        if self._filon is not None:
            return self._filon.above(level)
        if self.width == 0.0:
            return (self._means > level).astype(float)
        if level == self.level:
            return self._at_level
        phase = np.exp(-1j * (level - self.level) * self._z)
        return (self._terms * phase).real.sum(axis=1) - self._images
