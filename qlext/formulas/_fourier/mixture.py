"""The exact spread under variance gamma, at any maturity: given its three gamma clocks, the legs are lognormal."""

import math
from typing import Any

import numpy as np
import scipy

from qlext.formulas._arrays import Array, fill
from qlext.formulas._fourier.law import Law
from qlext.formulas._kernels import entries

_STEPS = (1.1, 0.8, 0.6, 0.45, 0.36)  # in a clock's logarithm; the error falls like exp(-pi^2 / step)
_AT_PEAK = 1e-9  # of F1 + F2 + |K|
# Calibrated by experiment, and held by test_the_mixture_is_the_series_where_both_work and test_sharp_laws_from_one_day.
_NARROWING = 0.4  # the step shrinks like 1 / sqrt(1 + this * shape), since the log of a gamma variable narrows
_LONGEST_CLOCK, _LONGEST_PER_SHAPE = 28.0, 2.0  # the density's factor exp(-28) is 7e-13
_SHARE_NODES = 3.5  # at a step of 1, on equal forwards
_MAX_IMBALANCE = 4.0
_NEGLIGIBLE_NODE = 1e-7  # of the tolerance


def _clock(shape: float, step: float, shortest: float, longest: float) -> tuple[Array, Array]:
    """Equal steps in the logarithm of a gamma variable. Whatever is below ``shortest`` is one node."""
    if shape == 0.0:
        return np.zeros(1), np.ones(1)
    step /= math.sqrt(1.0 + _NARROWING * shape)
    logs = np.arange(math.log(longest * (_LONGEST_CLOCK + _LONGEST_PER_SHAPE * shape)), math.log(shortest), -step)
    weights = step * np.exp(shape * logs - np.exp(logs) - scipy.special.gammaln(shape))
    matters = (weights > 1e-15) | (logs > 0.0)
    # The nodes below are a geometric series, whose mean this is.
    rest = math.exp(logs[-1] - step) * math.expm1(-shape * step) / math.expm1(-(shape + 1.0) * step)
    return np.append(np.exp(logs[matters]), rest), np.append(weights[matters], max(1.0 - weights[matters].sum(), 0.0))


def _shares(shape: float, count: int) -> tuple[Array, Array]:
    """Gauss's rule for one of two like gamma variables over their sum."""
    if shape < 1e-9:
        return np.array([0.0, 1.0]), np.array([0.5, 0.5])
    nodes, weights = scipy.special.roots_jacobi(count, shape - 1.0, shape - 1.0)
    return (0.5 + 0.5 * nodes).clip(0.0, 1.0), weights / weights.sum()


class GammaMixture:
    """A leg's log-return is drift * clock + sqrt(variance * clock) * normal, over its own and the shared clock."""

    def __init__(self, model: Any, time: float, tolerance: float) -> None:
        self._drift = 1.0 / model.a_plus - 1.0 / model.a_minus
        self._variance = 2.0 / (model.a_plus * model.a_minus)
        self._shared_shape = model.rate * time * model.weight
        self._own_shape = model.rate * time * (1.0 - model.weight)
        self._tolerance = tolerance
        # The rule, which `price` chooses and `near` reuses.
        self._step = _STEPS[0]
        self._shortest = tolerance
        self._otm_side = 1.0
        self._leg_imbalance = 1.0
        self._growth = self._drift + 0.5 * self._variance
        self._scale = math.log1p(-self._growth) * (self._shared_shape + self._own_shape)  # keeps the forwards

    def _sum(self, step: float, side: float, strike: float, f1: float, f2: float, digital: bool) -> float:
        growth, scale = self._growth, self._scale
        # The legs' own clocks are their total, and an independent share of it, in which the price is smooth.
        longest = 1.0 / min(1.0 - growth, 1.0)
        shared, shared_weights = _clock(self._shared_shape, step, self._shortest, longest)
        total, total_weights = _clock(2.0 * self._own_shape, step, self._shortest, longest)
        shares, share_weights = _shares(self._own_shape, math.ceil(self._leg_imbalance * _SHARE_NODES / step**1.5))
        shared = shared[:, None, None]
        clock1 = shared + total[:, None] * shares
        clock2 = shared + total[:, None] * (1.0 - shares)
        weights = shared_weights[:, None, None] * total_weights[:, None] * share_weights
        growth1 = np.exp(growth * clock1 + scale)
        growth2 = np.exp(growth * clock2 + scale)
        matters = weights * np.maximum(np.maximum(growth1, growth2), 1.0) > _NEGLIGIBLE_NODE * self._tolerance
        s1, s2 = (np.sqrt(self._variance * clock).clip(max=entries.MAX_STD_DEV) for clock in (clock1, clock2))
        rho = (shared / (np.sqrt(clock1 * clock2) + 1e-300)).clip(0.0, 1.0)
        market = (np.broadcast_to(x, weights.shape)[matters] for x in (f1 * growth1, f2 * growth2, s1, s2, rho))
        values = fill(
            entries.fill_values, entries.EXACT, (side, strike, *market, float(not digital), float(digital)), 1
        )
        return float(values[0] @ weights[matters])

    def _priced(self, step: float, side: float, strike: float, f1: float, f2: float, digital: bool) -> float:
        """The side that is out of the money is summed, and the other follows by parity."""
        parity, otm_side = f1 - f2 - strike, self._otm_side
        value = self._sum(step, otm_side, strike, f1, f2, digital)
        if side == otm_side:
            return value
        return 1.0 - value if digital else value + side * parity

    def price(self, side: float, strike: float, f1: float, f2: float, digital: bool) -> tuple[float, float]:
        """The undiscounted plain option or unit digital, and an estimate of its error."""
        if digital and strike == 0.0 and f1 == f2 and self._own_shape > 0.0:
            return 0.5, 0.0  # by symmetry, however much of the law is within rounding of the strike
        # The density peaks where all clocks are 0. Clocks share a node only if they can't reach the strike.
        from_peak = abs((f1 - f2) * math.exp(self._scale) - strike) / (f1 + f2 + abs(strike))
        reach = min(0.3 * math.sqrt(self._tolerance), 1e-3)
        self._shortest = min(self._tolerance, 1e-4, reach * max(from_peak, _AT_PEAK) ** 2 / self._variance)
        self._otm_side = -1.0 if f1 - f2 > strike else 1.0
        # On unequal forwards the price turns sooner as the share nears an end, and so needs more nodes.
        self._leg_imbalance = min(max(f1 / f2, f2 / f1) ** 0.5, _MAX_IMBALANCE)
        unseen = 0.0  # the mass on clocks too short to tell which side of the strike they end
        if digital and from_peak < _AT_PEAK:
            shared, own = scipy.special.gammainc((self._shared_shape, 2.0 * self._own_shape), self._shortest)
            unseen = own if self._own_shape > 0.0 else shared * (strike != 0.0)
        size = 1.0 if digital else f1 + f2 + abs(strike)
        value = error = math.inf
        for self._step in _STEPS:
            before, value = value, self._priced(self._step, side, strike, f1, f2, digital)
            # The coarser sum's error, which is far above this one's, and what the short clocks and rounding leave.
            error = abs(value - before) + size * (0.2 * self._tolerance + 1e-12)
            if error < max(self._tolerance * size, unseen):
                break
        return value, error + unseen

    def near(self, side: float, strike: float, f1: float, f2: float, digital: bool) -> float:
        """A price on the nodes that the last one converged on."""
        return self._priced(self._step, side, strike, f1, f2, digital)

    def under(self, law: Law) -> "GammaMixture":
        other = GammaMixture(law.model, law.time, self._tolerance)
        other._step, other._shortest = self._step, self._shortest
        other._otm_side, other._leg_imbalance = self._otm_side, self._leg_imbalance
        return other
