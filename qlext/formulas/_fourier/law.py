"""A model at one maturity, with its drift fixed, and what can be learnt about it by evaluating it."""

import copy
import math
from typing import Any, TypeVar

import numpy as np

from qlext._errors import PricingError
from qlext.formulas._arrays import Array
from qlext.formulas._fourier.exponent import exponent_of
from qlext.models import Lognormal, Model

Direction = tuple[float, float]
_Values = TypeVar("_Values", float, Array)

# The powers of (S1, S2) that make cash, leg 1 and leg 2 the numeraire.
NUMERAIRES = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
FREQUENCIES = 2.0 ** (np.arange(-16, 71) / 2.0)
_TOWARD_ONE = np.concatenate([np.arange(12) / 16.0, 1.0 - 0.25 * 0.5 ** np.arange(10), [1.0]])
NEGLIGIBLE_LOG_MODULUS = -40.0  # exp(-40) = 4e-18
_UNIT_LOG_MODULUS = -0.5  # a normal law's, at a frequency of one over its deviation
_SMALL_FREQUENCY = 1e-2  # where the log-modulus is still -variance * frequency^2 / 2


def finite_moments(powers: Array, logs: Array) -> Array:
    """Along each row of increasing ``powers``, how many leading ``logs`` can be true log-moments.

    Past a moment explosion a formula may go on giving numbers. True ones are real, finite and convex.
    """
    real = logs.real
    good = np.isfinite(real) & (np.cos(logs.imag) > 1.0 - 1e-12)
    steps = powers[1:] - powers[:-1]
    slopes = (real[:, 1:] - real[:, :-1]) / steps
    good[:, 2:] &= (slopes[:, 1:] - slopes[:, :-1]) * steps[:-1] >= -1e-11 * (1.0 + abs(real[:, 2:]))
    return np.logical_and.accumulate(good, axis=1).sum(axis=1)


class Law:
    """The joint law of X1 = ln(S1 / F1) and X2 = ln(S2 / F2)."""

    def __init__(self, model: Model, time: float) -> None:
        self.name = f"{type(model).__name__} at {time:.6g} years"
        self.model: Any = model  # engines read a built-in model's own fields
        self.time = time
        self._exponent = exponent_of(model)
        self._swapped = False
        self._drift = 0j, 0j
        self._is_entire = type(model) is Lognormal  # every moment exists, so none needs checking
        if self._is_entire:
            self._drift = 1j * self._exponent(-1j, 0.0, time).real, 1j * self._exponent(0.0, -1j, time).real
        else:
            self._drift = self._first_moments()

    def _first_moments(self) -> tuple[complex, complex]:
        """i times the logarithms of the legs' first moments, once they are seen to exist."""
        logs = self(-1j * NUMERAIRES[1:, :1] * _TOWARD_ONE, -1j * NUMERAIRES[1:, 1:] * _TOWARD_ONE)
        at_origin = np.exp(logs[0, 0])
        if not abs(at_origin - 1.0) <= 1e-10:
            shown = "NaN" if np.isnan(at_origin) else f"{at_origin:.12g}"
            raise PricingError(f"the characteristic function of {self.name} is {shown} at the origin; it must be 1")
        for leg, good in enumerate(finite_moments(_TOWARD_ONE, logs), 1):
            if good < len(_TOWARD_ONE):
                found = "is NaN" if np.isnan(logs[leg - 1, good]) else "stops being a moment"
                raise PricingError(
                    f"{self.name} has no finite first moment for leg {leg}: its characteristic function {found} "
                    f"at u{leg} = -{_TOWARD_ONE[good]:.4g}i. It must be finite up to -i, for a forward to exist"
                )
        return 1j * logs[0, -1].real, 1j * logs[1, -1].real

    def fingerprint(self) -> bytes:
        """Values that tell this law from another."""
        u = np.array([[0.7 - 0.3j, 3.1, -11.0 - 0.2j, 47.0, 1.3, 0.0], [-1.9, 2.3 - 0.6j, 7.0, -39.0, 0.0, 5.9]])
        return self(u[0], u[1]).tobytes()

    def deviation(self, direction: Direction) -> float:
        """The standard deviation of direction . X, which `decay` can't see in a law that is all peak and tails."""
        log_modulus = self.along(direction, np.array([_SMALL_FREQUENCY + 0j]), NUMERAIRES[:1])[0, 0].real
        variance = -2.0 / _SMALL_FREQUENCY**2 * log_modulus
        return math.sqrt(max(variance, 0.0))

    def swapped(self) -> "Law":
        other = copy.copy(self)
        other._swapped = not self._swapped
        return other

    def __call__(self, u1: Array, u2: Array) -> Array:
        """The characteristic function's logarithm, on any branch, for complex arrays of one shape."""
        if self._swapped:
            u1, u2 = u2, u1
        if self._exponent is not None:
            logs = self._exponent(u1, u2, self.time)
        else:
            values = np.asarray(self.model.characteristic_function(u1.flatten(), u2.flatten(), self.time), complex)
            if values.shape != (u1.size,):
                raise PricingError(
                    f"the characteristic function of {self.name} has shape {values.shape} for arguments of "
                    f"shape {(u1.size,)}; it must work element by element"
                )
            logs = np.log(values).reshape(u1.shape)
        return logs - (self._drift[0] * u1 + self._drift[1] * u2)

    def along(self, direction: Direction, z: Array, numeraires: Array = NUMERAIRES) -> Array:
        """The same for direction . X at ``z``, with a row for each numeraire."""
        return self(direction[0] * z - 1j * numeraires[:, :1], direction[1] * z - 1j * numeraires[:, 1:])

    def moments(self, direction: Direction, powers: Array, numeraires: Array = NUMERAIRES) -> tuple[Array, Array]:
        """Log-moments of direction . X at increasing ``powers``, and how many in each row can be trusted."""
        for end in range(len(powers), 2, -1):
            try:
                logs = self.along(direction, -1j * powers[:end], numeraires)
            except PricingError:
                raise
            except (ValueError, ArithmeticError):  # a model may refuse arguments outside its strip
                continue
            return logs.real, np.full(len(logs), end) if self._is_entire else finite_moments(powers[:end], logs)
        return np.zeros((len(numeraires), len(powers))), np.zeros(len(numeraires), int)

    def require_numbers(self, values: _Values) -> _Values:
        if not np.isfinite(values).all():
            raise PricingError(
                f"the characteristic function of {self.name} is NaN or infinite at a frequency that the price "
                "needs; it must be finite there"
            )
        return values

    def decay(self, direction: Direction) -> tuple[float, Array]:
        """The width of direction . X's central peak (0 if it is constant), and the log-modulus's envelope.

        The width is the standard deviation of a normal law. The envelope is at ``FREQUENCIES``.
        """
        log_modulus = self.along(direction, FREQUENCIES, NUMERAIRES[:1])[0].real
        if (
            negligible := log_modulus < NEGLIGIBLE_LOG_MODULUS
        ).any():  # further out, a formula may overflow or be all rounding
            last = int(negligible.argmax())
            log_modulus[last:] = np.where(log_modulus[last:] < -1.0, log_modulus[last:], -np.inf)
        envelope = np.maximum.accumulate(log_modulus[::-1])[::-1]
        if (fallen := log_modulus < _UNIT_LOG_MODULUS).any():
            self.require_numbers(np.exp(envelope[0]))
            first = int(fallen.argmax())
            width = math.sqrt(-2.0 * max(log_modulus[first], -2.0)) / FREQUENCIES[first]
            # Little more decay 8 steps on, at 16 times the frequency, means a narrow peak that holds most of the mass.
            is_all_peak = envelope[-1] > NEGLIGIBLE_LOG_MODULUS and envelope[min(first + 8, len(envelope) - 1)] > -2.0
            return max(width, self.deviation(direction)) if is_all_peak else width, envelope
        if abs(self.require_numbers(log_modulus[FREQUENCIES <= 64.0])).max() < 1e-11:
            return 0.0, envelope
        self.require_numbers(envelope[0])
        return self.deviation(direction), envelope

    def diverges(self, reason: str) -> PricingError:
        return PricingError(
            f"the Fourier integral for {self.name} doesn't converge: {reason}. Use a longer maturity, a larger "
            "tolerance, or a model with more diffusion"
        )
