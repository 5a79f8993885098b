"""Joint laws of two assets' log-returns, for `CaldanaFusaiSpreadEngine` and `FourierSpreadEngine`.

A model is any object with ``characteristic_function(u1, u2, t)``, which returns E[exp(i u1 X1 + i u2 X2)] for
complex arrays ``u1`` and ``u2`` and a time ``t`` in years. Any drift will do: the engines rescale the law so
that the forwards are the processes'. Vols and rates are decimals per year, and jump sizes are in log-price.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any, Literal, Protocol

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qlext._arguments import choice, positive, real, wrong_type
from qlext._errors import RefusedError
from qlext.formulas._arrays import Array
from qlext.formulas._fourier.exponent import ExponentModel

__all__ = ["JumpDiffusion", "Lognormal", "Model", "StochasticVolatility", "VarianceGamma"]

# Each numeric field's range, as its metadata.
_CORRELATION = {"limits": (-1.0, 1.0)}
_SHARE = {"limits": (0.0, 1.0)}
_NON_NEGATIVE = {"limits": (0.0, np.inf)}
_ANY = {"limits": (-np.inf, np.inf)}


class Model(Protocol):
    """What the engines need of a model."""

    def characteristic_function(self, u1: Array, u2: Array, t: float) -> ArrayLike:
        """E[exp(i u1 X1 + i u2 X2)] for the log-returns over ``t`` years, up to drift."""


def _variance(x1: Array, x2: Array, correlation: float) -> Array:
    """x1^2 + 2 rho x1 x2 + x2^2, in a form that doesn't cancel at correlation +-1."""
    return (x1 + correlation * x2) ** 2 + (1.0 - correlation) * (1.0 + correlation) * x2**2


class _BuiltIn(ExponentModel):
    def __post_init__(self: Any) -> None:
        for parameter in fields(self):
            if limits := parameter.metadata.get("limits"):
                object.__setattr__(self, parameter.name, real(parameter.name, getattr(self, parameter.name), *limits))


@dataclass(frozen=True, kw_only=True)
class Lognormal(_BuiltIn):
    """Correlated Brownian motions with constant vols."""

    vol1: float = field(metadata=_NON_NEGATIVE)
    vol2: float = field(metadata=_NON_NEGATIVE)
    correlation: float = field(metadata=_CORRELATION)

    def _exponent(self, u1: Array, u2: Array, t: float) -> Array:
        return -0.5 * t * _variance(self.vol1 * u1, self.vol2 * u2, self.correlation)


@dataclass(frozen=True, kw_only=True)
class JumpDiffusion(_BuiltIn):
    """A `Lognormal` diffusion, plus compound Poisson jumps that hit both legs together or each leg alone.

    A ``rate`` is jumps per year. With ``jump_law="normal"``, a jump is normal with the given ``mean`` and
    ``std_dev``. With ``"laplace"``, that mean and variance are both scaled by a standard exponential variable,
    so that the jump's transform is 1 / (1 - i u mean + u^2 std_dev^2 / 2).
    """

    vol1: float = field(metadata=_NON_NEGATIVE)
    vol2: float = field(metadata=_NON_NEGATIVE)
    correlation: float = field(metadata=_CORRELATION)
    jump_law: Literal["normal", "laplace"] = "normal"
    common_rate: float = field(default=0.0, metadata=_NON_NEGATIVE)
    common_mean1: float = field(default=0.0, metadata=_ANY)
    common_mean2: float = field(default=0.0, metadata=_ANY)
    common_std_dev1: float = field(default=0.0, metadata=_NON_NEGATIVE)
    common_std_dev2: float = field(default=0.0, metadata=_NON_NEGATIVE)
    common_correlation: float = field(default=0.0, metadata=_CORRELATION)
    rate1: float = field(default=0.0, metadata=_NON_NEGATIVE)
    mean1: float = field(default=0.0, metadata=_ANY)
    std_dev1: float = field(default=0.0, metadata=_NON_NEGATIVE)
    rate2: float = field(default=0.0, metadata=_NON_NEGATIVE)
    mean2: float = field(default=0.0, metadata=_ANY)
    std_dev2: float = field(default=0.0, metadata=_NON_NEGATIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        if choice("jump_law", self.jump_law, ("normal", "laplace")) == "laplace":
            for rate, mean, std_dev in (
                (self.common_rate, "common_mean1", "common_std_dev1"),
                (self.common_rate, "common_mean2", "common_std_dev2"),
                (self.rate1, "mean1", "std_dev1"),
                (self.rate2, "mean2", "std_dev2"),
            ):
                if rate > 0.0 and (growth := getattr(self, mean) + 0.5 * getattr(self, std_dev) ** 2) >= 1.0:
                    raise ValueError(
                        f"{mean} + {std_dev}^2 / 2 is {growth:g}; it must be below 1 for Laplace jumps, or the "
                        "forward (the first moment) is infinite"
                    )

    def _exponent(self, u1: Array, u2: Array, t: float) -> Array:
        total = -0.5 * _variance(self.vol1 * u1, self.vol2 * u2, self.correlation)
        common = _variance(self.common_std_dev1 * u1, self.common_std_dev2 * u2, self.common_correlation)
        for rate, mean, variance in (
            (self.common_rate, self.common_mean1 * u1 + self.common_mean2 * u2, common),
            (self.rate1, self.mean1 * u1, (self.std_dev1 * u1) ** 2),
            (self.rate2, self.mean2 * u2, (self.std_dev2 * u2) ** 2),
        ):
            if rate > 0.0:
                x = 1j * mean - 0.5 * variance
                total = total + rate * (np.exp(x) - 1.0 if self.jump_law == "normal" else x / (1.0 - x))
        return t * total


@dataclass(frozen=True, kw_only=True)
class StochasticVolatility(_BuiltIn):
    """Three factors (Dempster and Hong): leg j has vol ``scale_j * sqrt(v)``, for one shared variance v.

    dv = kappa (theta - v) dt + sigma sqrt(v) dW, from ``v0``, as in ``ql.HestonProcess``. ``correlation`` is
    between the legs, and ``variance_correlation1`` and ``2`` between each leg and the variance.
    """

    scale1: float = field(metadata=_NON_NEGATIVE)
    scale2: float = field(metadata=_NON_NEGATIVE)
    correlation: float = field(metadata=_CORRELATION)
    variance_correlation1: float = field(metadata=_CORRELATION)
    variance_correlation2: float = field(metadata=_CORRELATION)
    v0: float = field(metadata=_NON_NEGATIVE)
    kappa: float = field(metadata=_NON_NEGATIVE)
    theta: float = field(metadata=_NON_NEGATIVE)
    sigma: float = field(metadata=_NON_NEGATIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        first, second = self.variance_correlation1, self.variance_correlation2
        room = np.sqrt((1.0 - first * first) * (1.0 - second * second))
        if abs(self.correlation - first * second) > room + 1e-12:
            raise ValueError(
                f"correlation is {self.correlation!r}; with variance correlations {first:g} and {second:g} it "
                f"must be between {first * second - room:.6g} and {first * second + room:.6g}"
            )

    @staticmethod
    def from_heston(
        heston_model: Any,
        *,
        scale2: float,
        correlation: float,
        variance_correlation2: float,
        scale1: float = 1.0,
        variance_correlation1: float | None = None,
    ) -> Model:
        """The model with its variance taken from a ``ql.HestonModel``, which engines then follow.

        ``v0``, ``kappa``, ``theta`` and ``sigma`` are the Heston model's, and so is ``variance_correlation1``
        unless given. By default, then, the first leg is that Heston asset.
        """
        if not all(callable(getattr(heston_model, name, None)) for name in (*_HESTON, "rho", "params")):
            raise wrong_type("heston_model", heston_model, "a ql.HestonModel")
        model = _HestonVariance(heston_model, scale1, scale2, correlation, variance_correlation1, variance_correlation2)
        model._snapshot()
        return model

    def _exponent(self, u1: Array, u2: Array, t: float) -> Array:
        x1, x2, sigma2 = self.scale1 * u1, self.scale2 * u2, self.sigma**2
        zeta = -0.5 * (_variance(x1, x2, self.correlation) + 1j * (self.scale1 * x1 + self.scale2 * x2))
        if sigma2 < 1e-100:
            memory = t * scipy.special.exprel(-self.kappa * t)
            return zeta * (self.theta * (t - memory) + self.v0 * memory)
        gamma = self.kappa - 1j * self.sigma * (self.variance_correlation1 * x1 + self.variance_correlation2 * x2)
        root = np.sqrt(gamma * gamma - 2.0 * sigma2 * zeta)
        # gamma - root, without cancellation at a small vol of variance
        lower = np.where(abs(gamma + root) > abs(gamma - root), 2.0 * sigma2 * zeta / (gamma + root), gamma - root)
        span = np.where(root == 0.0, t, -scipy.special.expm1(-root * t) / root)
        # Written with exp(-root t), the logarithm stays on its principal branch at any maturity.
        excess = 0.5 * lower * span
        level = self.kappa * self.theta * (lower * t - 2.0 * scipy.special.log1p(excess)) / sigma2
        return np.where(zeta == 0.0, 0.0, level + self.v0 * zeta * span / (1.0 + excess))


_HESTON = ("v0", "kappa", "theta", "sigma")


@dataclass(frozen=True)
class _HestonVariance(_BuiltIn):
    heston_model: Any
    scale1: float
    scale2: float
    correlation: float
    variance_correlation1: float | None
    variance_correlation2: float

    def _snapshot(self) -> StochasticVolatility:
        if (count := len(self.heston_model.params())) != len(_HESTON) + 1:  # a handle hides the class
            raise RefusedError(
                f"heston_model has {count} parameters, as a Bates model does; it must be a ql.HestonModel without jumps"
            )
        given = self.variance_correlation1
        return StochasticVolatility(
            scale1=self.scale1,
            scale2=self.scale2,
            correlation=self.correlation,
            variance_correlation1=self.heston_model.rho() if given is None else given,
            variance_correlation2=self.variance_correlation2,
            **{name: getattr(self.heston_model, name)() for name in _HESTON},
        )

    def _exponent(self, u1: Array, u2: Array, t: float) -> Array:
        return self._snapshot()._exponent(u1, u2, t)


@dataclass(frozen=True, kw_only=True)
class VarianceGamma(_BuiltIn):
    """Each leg is a shared variance gamma process plus one of its own (Hurd and Zhou, 2010).

    A leg's jumps of size x arrive with density ``rate * exp(-a |x|) / |x|`` per year, where a is ``a_plus``
    for rises and ``a_minus`` for falls. ``weight`` is the shared part of ``rate``, from 0 to 1.
    """

    a_plus: float = field(metadata=_ANY)
    a_minus: float = field(metadata=_ANY)
    weight: float = field(metadata=_SHARE)
    rate: float = field(metadata=_ANY)

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("a_minus", self.a_minus)
        positive("rate", self.rate)
        if self.a_plus <= 1.0:
            raise ValueError(
                f"a_plus is {self.a_plus!r}; it must be above 1, or the forward (the first moment) is infinite"
            )

    def _exponent(self, u1: Array, u2: Array, t: float) -> Array:
        def one(u: Array) -> Array:
            return -np.log((1.0 - 1j * u / self.a_plus) * (1.0 + 1j * u / self.a_minus))

        return self.rate * t * (self.weight * one(u1 + u2) + (1.0 - self.weight) * (one(u1) + one(u2)))
