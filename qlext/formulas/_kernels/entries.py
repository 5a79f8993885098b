"""The kernels that Python calls: one spread at a time, or a column of them.

All take ``(method, side, strike, f1, f2, s1, s2, rho, plain, cash)`` and give undiscounted results for
``plain`` plain options plus ``cash`` unit digitals. The closed form has no digital.
"""

from typing import Any

from qlext.formulas._kernels import bjerksund, exact, hermite
from qlext.formulas._kernels.jit import Entry, kernel
from qlext.formulas._kernels.primitives import entry

EXACT, CLOSED_FORM = 0, 1
MAX_STD_DEV = 25.0  # exp(s^2) must not overflow


@kernel()
def _value(
    method: int,
    side: float,
    k: float,
    f1: float,
    f2: float,
    s1: float,
    s2: float,
    rho: float,
    plain: float,
    cash: float,
) -> float:
    if method == CLOSED_FORM:
        return plain * bjerksund.price(side, k, f1, f2, s1, s2, rho)
    need = hermite.PLAIN if cash == 0.0 else hermite.DIGITAL
    option, digital = exact.prices(side, k, f1, f2, s1, s2, rho, need, exact.ADAPTIVE)
    return plain * option + cash * digital


@kernel()
def _derivatives(
    method: int,
    side: float,
    k: float,
    f1: float,
    f2: float,
    s1: float,
    s2: float,
    rho: float,
    plain: float,
    cash: float,
) -> exact.Derivatives:
    if method == CLOSED_FORM:
        return bjerksund.derivatives(side, k, f1, f2, s1, s2, rho, plain)
    return exact.derivatives(side, k, f1, f2, s1, s2, rho, plain, cash)


def _fine_prices(side: float, k: float, f1: float, f2: float, s1: float, s2: float, rho: float) -> tuple[float, float]:
    """The plain option and the digital on small panels, as a check on the default."""
    return exact.prices(side, k, f1, f2, s1, s2, rho, hermite.DIGITAL, 0.4)


@kernel()
def _row(columns: Any, i: int) -> tuple[float, float, float, float, float, float, float, float, float]:
    side, k, f1, f2, s1, s2, rho, plain, cash = columns
    first = entry(side, i), entry(k, i), entry(f1, i), entry(f2, i), entry(s1, i)
    return (*first, entry(s2, i), entry(rho, i), entry(plain, i), entry(cash, i))


def _fill_values(method: int, columns: Any, out: Any) -> None:
    for i in range(out.shape[1]):
        out[0, i] = _value(method, *_row(columns, i))


def _fill_derivatives(method: int, columns: Any, out: Any) -> None:
    for i in range(out.shape[1]):
        for slot, derivative in enumerate(_derivatives(method, *_row(columns, i))):
            out[slot, i] = derivative


value = Entry(_value, "ifffffffff")
derivatives = Entry(_derivatives, "ifffffffff")
fill_values = Entry(_fill_values, "ico")
fill_derivatives = Entry(_fill_derivatives, "ico")
fine_prices = Entry(_fine_prices, "fffffff")
