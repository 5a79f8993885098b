"""What the built-in models offer the Fourier methods, beyond a characteristic function."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from qlext._arguments import real
from qlext.formulas._arrays import Array


class ExponentModel:
    def _exponent(self, u1: Array, u2: Array, t: float) -> Array:
        """The characteristic function's logarithm, which doesn't overflow."""
        raise NotImplementedError

    def _snapshot(self) -> ExponentModel:
        """The model as it stands now, without any QuantLib object."""
        return self

    @overload
    def characteristic_function(self, u1: complex, u2: complex, t: float) -> complex: ...  # type: ignore[overload-overlap]
    @overload
    def characteristic_function(self, u1: ArrayLike, u2: ArrayLike, t: float) -> Array: ...
    def characteristic_function(self, u1: ArrayLike, u2: ArrayLike, t: float) -> complex | Array:
        """E[exp(i u1 X1 + i u2 X2)] for the log-returns over ``t`` years, up to drift. The arrays broadcast."""
        with np.errstate(all="ignore"):
            return np.exp(self._exponent(np.asarray(u1, complex), np.asarray(u2, complex), real("t", t, 0.0)))


def snapshot(model: object) -> object:
    return model._snapshot() if isinstance(model, ExponentModel) else model


def exponent_of(model: object) -> Any:
    """The model's exponent, unless it is a user's, or a subclass has changed its law."""
    own = getattr(type(model), "characteristic_function", None) is ExponentModel.characteristic_function
    return model._exponent if own and isinstance(model, ExponentModel) else None
