"""Lognormal spread options on plain numbers and arrays."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qlext.formulas import _arrays
from qlext.formulas._columns import require_aligned
from qlext.formulas._kernels import entries
from qlext.formulas._kernels.entries import CLOSED_FORM, EXACT, MAX_STD_DEV

_NO_SMILES = (0.0,) * 4


class SpreadGreeks(NamedTuple):
    """A discounted spread value and its derivatives, each per unit of the formula's own argument.

    Deltas and gammas are to the *forwards*, and vegas to the *standard deviations*: multiply a vega by
    sqrt(T) for the vega to the vol. Each field is a float, or an array of the arguments' common shape.
    """

    value: Any
    delta1: Any
    delta2: Any
    gamma1: Any
    cross_gamma: Any
    gamma2: Any
    strike_sensitivity: Any
    vega1: Any
    vega2: Any
    correlation_sensitivity: Any


def _evaluate(method: int, digital: bool, greeks: bool, *arguments: ArrayLike) -> Any:
    option_type, strike, forward1, forward2, std_dev1, std_dev2, correlation, discount = arguments
    checked = {
        "option_type": _arrays.sides(option_type),
        "strike": _arrays.reals("strike", strike),
        "forward1": _arrays.positives("forward1", forward1),
        "forward2": _arrays.positives("forward2", forward2),
        "std_dev1": _arrays.reals("std_dev1", std_dev1, 0.0, MAX_STD_DEV),
        "std_dev2": _arrays.reals("std_dev2", std_dev2, 0.0, MAX_STD_DEV),
        "correlation": _arrays.reals("correlation", correlation, -1.0, 1.0),
        "discount": _arrays.positives("discount", discount),
    }
    require_aligned(dict(zip(checked, arguments, strict=True)))
    _arrays.common_shape(**checked)
    *market, amount = checked.values()
    inputs = (*market, 0.0, amount) if digital else (*market, amount, 0.0)
    if greeks:
        results = _arrays.fill(entries.fill_risk, method, (*inputs, *_NO_SMILES), len(SpreadGreeks._fields))
    else:
        results = _arrays.fill(entries.fill_values, method, inputs, 1)
    for result in results:
        _arrays.require("the result", result, np.isfinite, "finite, so bring the inputs nearer to 1 in size")
    return SpreadGreeks(*map(_arrays.unwrap, results)) if greeks else _arrays.unwrap(results[0])


def spread(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> Any:
    """The exact value of an option on S1 - S2 with lognormal legs, in the forwards' currency.

    ``option_type`` is +1 or "call", or -1 or "put". ``strike`` may have either sign. ``std_dev`` is vol * sqrt(T),
    and ``discount`` a discount factor. The arguments broadcast like a ufunc's. The error is within
    1e-12 * (forward1 + forward2 + |strike|).

    >>> round(spread(1, 4.0, 105.12711, 100.92203, 0.2, 0.1, 0.5, 0.904837), 4)
    6.6531
    """
    arguments = option_type, strike, forward1, forward2, std_dev1, std_dev2, correlation, discount
    return _evaluate(EXACT, False, False, *arguments)


def digital_spread(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> Any:
    """The exact value of 1 paid if S1 - S2 ends above the strike (call) or below it (put).

    The arguments are those of `spread`. The error is within 1e-10.

    >>> round(digital_spread(1, 40.0, 153.48558, 121.94745, 0.25, 0.25, 0.55, 0.951229), 4)
    0.3588
    """
    arguments = option_type, strike, forward1, forward2, std_dev1, std_dev2, correlation, discount
    return _evaluate(EXACT, True, False, *arguments)


def bjerksund_stensland(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> Any:
    """The Bjerksund-Stensland lower bound on `spread`, with the same arguments; Margrabe's price at strike 0.

    Where forward2 + strike <= 0 the legs are swapped. The bound is never below the discounted intrinsic value.

    >>> round(bjerksund_stensland(1, 4.0, 105.1271096, 100.9220253, 0.2, 0.1, 0.5, 0.90483742), 6)
    6.653058
    """
    arguments = option_type, strike, forward1, forward2, std_dev1, std_dev2, correlation, discount
    return _evaluate(CLOSED_FORM, False, False, *arguments)


def spread_greeks(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> SpreadGreeks:
    """`spread` with its analytic derivatives, as `SpreadGreeks`.

    >>> round(spread_greeks(1, 0.0, 100.0, 100.0, 0.2, 0.0, 0.0).delta1, 4)
    0.5398
    """
    arguments = option_type, strike, forward1, forward2, std_dev1, std_dev2, correlation, discount
    return _evaluate(EXACT, False, True, *arguments)


def digital_spread_greeks(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> SpreadGreeks:
    """`digital_spread` with its analytic derivatives, as `SpreadGreeks`."""
    arguments = option_type, strike, forward1, forward2, std_dev1, std_dev2, correlation, discount
    return _evaluate(EXACT, True, True, *arguments)


def bjerksund_stensland_greeks(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> SpreadGreeks:
    """`bjerksund_stensland` with the derivatives of that bound, as `SpreadGreeks`."""
    arguments = option_type, strike, forward1, forward2, std_dev1, std_dev2, correlation, discount
    return _evaluate(CLOSED_FORM, False, True, *arguments)
