"""The result of the spread formulas' Greeks.

A named tuple can be generic only from Python 3.11, so type checkers read a generic twin of the class.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Generic, NamedTuple

from qlext.formulas._arrays import Array

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    _Field = TypeVar("_Field", bound=float | Array, default=float | Array, covariant=True)

    class SpreadGreeks(NamedTuple, Generic[_Field]):
        """A spread's value and Greeks, to the forwards and standard deviations: all floats, or all arrays."""

        value: _Field
        delta1: _Field
        delta2: _Field
        gamma1: _Field
        cross_gamma: _Field
        gamma2: _Field
        strike_sensitivity: _Field
        vega1: _Field
        vega2: _Field
        correlation_sensitivity: _Field

else:

    class SpreadGreeks(NamedTuple):
        """A discounted spread value and its derivatives, each per unit of the formula's own argument.

        Deltas and gammas are to the *forwards*, and vegas to the *standard deviations*: multiply a vega by
        sqrt(T) for the vega to the vol. Each field is a float, or an array of the arguments' common shape.
        """

        value: float | Array
        delta1: float | Array
        delta2: float | Array
        gamma1: float | Array
        cross_gamma: float | Array
        gamma2: float | Array
        strike_sensitivity: float | Array
        vega1: float | Array
        vega2: float | Array
        correlation_sensitivity: float | Array
