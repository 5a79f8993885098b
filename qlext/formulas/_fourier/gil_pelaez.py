"""Probabilities that a linear combination of the log-returns exceeds a level, by Fourier inversion.

P(Y > y) = 1/pi * integral of Re[exp(-i z y) phi(z) / (i z)] over z = gamma - i damping. The trapezoid rule with
step 2 pi / period adds images of that probability at multiples of the period. Those that tend to 1 sum to
1 / (exp(damping * period) - 1), which is subtracted. So a small damping of either sign serves, well inside
the strip of finite moments, and the period need only cover the law's tails.
"""

import copy
import math
from typing import Any

import numpy as np

from qlext._errors import PricingError
from qlext.formulas._fourier.filon import FilonInversion
from qlext.formulas._fourier.law import FREQUENCIES, NUMERAIRES, Direction, Law

_TARGET = 1e-12
_ACCEPTED = 3e-8
_MAX_NODES = 1 << 17
_MANY_NODES = 1 << 14  # beyond this, a function that falls only as a power is left to `FilonInversion`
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
        self._certain: Any = None
        self._filon: FilonInversion | None = None
        cap = min(max(1.0, 2e-4 / self.width), 2.0 / self.width) if self.width else 1.0
        logs, good = law.moments(direction, cap * _LADDER)
        if good.min() <= 2 and cap > 1.0:  # a sharp peak says nothing of the tails
            cap = 1.0
            logs, good = law.moments(direction, _LADDER)
        edge, means = cap * _STRIP[good], logs[:, 1] / (cap * _LADDER[1])
        if good.min() < len(_LADDER):  # a heavy right tail is better damped from the other side
            logs, good = law.moments((-direction[0], -direction[1]), cap * _LADDER)
            falling = cap * _STRIP[good]
            means = np.where(falling > 0.0, -logs[:, 1] / (cap * _LADDER[1]), means)
            edge = np.where(edge >= 0.5 * falling, edge, -falling)
        if not edge.all():
            raise PricingError(
                f"{law.name} has no strip of finite moments to damp the Fourier integral in; its characteristic "
                "function must be finite (not NaN) for small imaginary parts"
            )
        self._means = means
        if self.width == 0.0:
            return
        distance = abs(level - means).tolist()
        if min(distance) > 200.0 * self.width and self._is_certain(min(distance)):
            return
        reach = max(distance) + margin * self.width
        if damping is None:
            largest = 1.0 / max(reach, self.width)  # keeps the terms, and so the rounding, near 1 in size
            self.damping = np.copysign(np.minimum(0.5 * abs(edge), largest), edge)
        else:
            self.damping = np.full(3, damping)
        if not self._build(2.0 * (reach + 8.0 * self.width)):
            self._filon = FilonInversion(law, direction, self.damping)
            self.error, self.nodes, self.upper_limit = self._filon.error, self._filon.nodes, self._filon.upper_limit

    def like(self, law: Law, direction: Direction, level: float) -> "GilPelaezInversion":
        """A plane close to this one, on the same nodes, which saves finding them."""
        if law is self._law and direction == self.direction and self._certain is None:
            return self
        if self._filon is not None or not self.nodes:
            return GilPelaezInversion(law, direction, level)
        other = copy.copy(self)
        other._law, other.direction, other.level = law, direction, level
        other._terms = other._weighted(other._transform())
        other._at_level = other._terms.real.sum(axis=1) - other._images
        return other

    def _transform(self) -> Any:
        return np.exp(self._law.along(self.direction, self._z, NUMERAIRES) - 1j * self.level * self._z)

    def _weighted(self, transform: Any) -> Any:
        terms = transform * (self._z[0, 1].real / (1j * math.pi)) / self._z
        terms[:, 0] *= 0.5
        return terms

    def _is_certain(self, distance: float) -> bool:
        """Whether Chernoff's bound puts the level out of reach, where the integrand would only oscillate."""
        sign = math.copysign(1.0, self.level - self._means[0])
        powers = 80.0 / distance * _LADDER
        logs, good = self._law.moments((sign * self.direction[0], sign * self.direction[1]), powers)
        if good.min() < len(powers) or (logs[:, -1] - sign * powers[-1] * self.level).max() > -40.0:
            return False
        self._certain = np.full(3, float(sign < 0.0))
        return True

    def _build(self, period: float) -> bool:
        law, envelope = self._law, self._envelope
        limit = 1.1 * FREQUENCIES[min(int((-envelope).searchsorted(30.0)), len(FREQUENCIES) - 1)]
        for _ in range(40):
            step = 2.0 * math.pi / period
            nodes = min(int(limit / step) + 8, _MAX_NODES)
            if nodes > _MANY_NODES and envelope[FREQUENCIES.searchsorted(1e7 / self.width) - 1] > -70.0:
                break
            if nodes == _MAX_NODES and np.interp(1.4 * nodes * step, FREQUENCIES, envelope) > math.log(_ACCEPTED):
                break
            self._z = step * np.arange(nodes) - 1j * self.damping[:, None]
            self._terms = self._weighted(transform := self._transform())
            self._images = 1.0 / np.expm1(self.damping * period)
            fine = law.require_numbers(self._terms.real.sum(axis=1)) - self._images
            coarse = 2.0 * self._terms[:, ::2].real.sum(axis=1) - 1.0 / np.expm1(0.5 * self.damping * period)
            truncation = abs(transform[:, -1 - nodes // 32 :]).max()
            rounding = 2e-15 * (abs(self._terms).sum(axis=1).max() + 1.0)
            aliasing = abs(fine - coarse).max()
            if truncation > max(_TARGET, rounding) and nodes < _MAX_NODES:
                limit *= 1.5
            elif aliasing > _TARGET + 50.0 * rounding + truncation and (
                nodes < _MAX_NODES or aliasing > 0.3 * _ACCEPTED
            ):
                period *= 2.0
            elif truncation > _ACCEPTED:
                break
            else:
                self.error = float(aliasing + truncation + rounding)
                self.nodes, self.upper_limit, self._at_level = nodes, nodes * step, fine
                return True
        return False

    def above(self, level: float) -> Any:
        """P(Y > level)."""
        if self._certain is not None:
            return self._certain
        if self._filon is not None:
            return self._filon.above(level)
        if self.width == 0.0:
            return (self._means > level).astype(float)
        if level == self.level:
            return self._at_level
        return (self._terms * np.exp(-1j * (level - self.level) * self._z)).real.sum(axis=1) - self._images
