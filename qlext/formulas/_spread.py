"""Lognormal spread options on plain numbers and arrays.

This module checks arguments. `_kernels.exact` and `_kernels.bjerksund` have the methods and their sources.
"""

from __future__ import annotations

from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from qlext.formulas import _arrays
from qlext.formulas._arrays import Array, Scalar
from qlext.formulas._columns import require_aligned
from qlext.formulas._kernels import entries
from qlext.formulas._kernels.entries import CLOSED_FORM, EXACT, MAX_STD_DEV
from qlext.formulas._spread_greeks import SpreadGreeks

_NO_SMILES = (0.0,) * 4  # each leg's slope and curvature


def _evaluate(method: int, arguments: tuple[ArrayLike, ...], *, digital: bool, greeks: bool) -> list[float | Array]:
    """The value alone, or each field of `SpreadGreeks`."""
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
    plain, cash = (0.0, amount) if digital else (amount, 0.0)
    inputs = (*market, plain, cash)
    if greeks:
        results = _arrays.fill(entries.fill_risk, method, (*inputs, *_NO_SMILES), len(SpreadGreeks._fields))
    else:
        results = _arrays.fill(entries.fill_values, method, inputs, 1)
    for result in results:
        _arrays.require("the result", result, np.isfinite, "finite, so bring the inputs nearer to 1 in size")
    return [_arrays.unwrap(result) for result in results]


@overload
def spread(
    option_type: Scalar | str,
    strike: Scalar,
    forward1: Scalar,
    forward2: Scalar,
    std_dev1: Scalar,
    std_dev2: Scalar,
    correlation: Scalar,
    discount: Scalar = 1.0,
) -> float: ...
@overload
def spread(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> Array: ...
def spread(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> float | Array:
    """The exact value of an option on S1 - S2 with lognormal legs, in the forwards' currency.

    ``option_type`` is +1 or "call", or -1 or "put". ``strike`` may have either sign. ``std_dev`` is vol * sqrt(T),
    and ``discount`` a discount factor. The arguments broadcast like a ufunc's. The error is within
    1e-12 * (forward1 + forward2 + |strike|).

    >>> round(spread(1, 4.0, 105.12711, 100.92203, 0.2, 0.1, 0.5, 0.904837), 4)
    6.6531
    """
    arguments = option_type, strike, forward1, forward2, std_dev1, std_dev2, correlation, discount
    return _evaluate(EXACT, arguments, digital=False, greeks=False)[0]


@overload
def digital_spread(
    option_type: Scalar | str,
    strike: Scalar,
    forward1: Scalar,
    forward2: Scalar,
    std_dev1: Scalar,
    std_dev2: Scalar,
    correlation: Scalar,
    discount: Scalar = 1.0,
) -> float: ...
@overload
def digital_spread(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> Array: ...
def digital_spread(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> float | Array:
    """The exact value of 1 paid if S1 - S2 ends above the strike (call) or below it (put).

    The arguments are those of `spread`. The error is within 1e-10.

    >>> round(digital_spread(1, 40.0, 153.48558, 121.94745, 0.25, 0.25, 0.55, 0.951229), 4)
    0.3588
    """
    arguments = option_type, strike, forward1, forward2, std_dev1, std_dev2, correlation, discount
    return _evaluate(EXACT, arguments, digital=True, greeks=False)[0]


@overload
def bjerksund_stensland(
    option_type: Scalar | str,
    strike: Scalar,
    forward1: Scalar,
    forward2: Scalar,
    std_dev1: Scalar,
    std_dev2: Scalar,
    correlation: Scalar,
    discount: Scalar = 1.0,
) -> float: ...
@overload
def bjerksund_stensland(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> Array: ...
def bjerksund_stensland(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> float | Array:
    """The Bjerksund-Stensland lower bound on `spread`, with the same arguments; Margrabe's price at strike 0.

    Where forward2 + strike <= 0 the legs are swapped. The bound is never below the discounted intrinsic value.

    >>> round(bjerksund_stensland(1, 4.0, 105.1271096, 100.9220253, 0.2, 0.1, 0.5, 0.90483742), 6)
    6.653058
    """
    arguments = option_type, strike, forward1, forward2, std_dev1, std_dev2, correlation, discount
    return _evaluate(CLOSED_FORM, arguments, digital=False, greeks=False)[0]


@overload
def spread_greeks(
    option_type: Scalar | str,
    strike: Scalar,
    forward1: Scalar,
    forward2: Scalar,
    std_dev1: Scalar,
    std_dev2: Scalar,
    correlation: Scalar,
    discount: Scalar = 1.0,
) -> SpreadGreeks[float]: ...
@overload
def spread_greeks(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> SpreadGreeks[Array]: ...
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
    return SpreadGreeks(*_evaluate(EXACT, arguments, digital=False, greeks=True))


@overload
def digital_spread_greeks(
    option_type: Scalar | str,
    strike: Scalar,
    forward1: Scalar,
    forward2: Scalar,
    std_dev1: Scalar,
    std_dev2: Scalar,
    correlation: Scalar,
    discount: Scalar = 1.0,
) -> SpreadGreeks[float]: ...
@overload
def digital_spread_greeks(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> SpreadGreeks[Array]: ...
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
    return SpreadGreeks(*_evaluate(EXACT, arguments, digital=True, greeks=True))


@overload
def bjerksund_stensland_greeks(
    option_type: Scalar | str,
    strike: Scalar,
    forward1: Scalar,
    forward2: Scalar,
    std_dev1: Scalar,
    std_dev2: Scalar,
    correlation: Scalar,
    discount: Scalar = 1.0,
) -> SpreadGreeks[float]: ...
@overload
def bjerksund_stensland_greeks(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward1: ArrayLike,
    forward2: ArrayLike,
    std_dev1: ArrayLike,
    std_dev2: ArrayLike,
    correlation: ArrayLike,
    discount: ArrayLike = 1.0,
) -> SpreadGreeks[Array]: ...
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
    return SpreadGreeks(*_evaluate(CLOSED_FORM, arguments, digital=False, greeks=True))
