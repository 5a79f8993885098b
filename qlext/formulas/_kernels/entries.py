"""The kernels that Python calls: one spread at a time, or a column of them.

All take ``(method, side, strike, f1, f2, s1, s2, rho, plain, cash)`` and give undiscounted results for
``plain`` plain options plus ``cash`` unit digitals. The closed form has no digital. ``risk`` takes four more: the
slope and the curvature of each deviation in its own forward.
"""

from typing import Any

from qlext.formulas._kernels import bjerksund, exact, hermite
from qlext.formulas._kernels.jit import Entry, kernel
from qlext.formulas._kernels.primitives import entry

EXACT, CLOSED_FORM = 0, 1
MAX_STD_DEV = 25.0  # exp(s^2) must not overflow
_BUMPS = ((0.0, 0.0), (1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0))  # of each deviation
_RELATIVE_BUMP = 1e-5  # about the cube root of a double's precision, which is best for a central difference
_FINE_PANELS = 0.4  # half the size of a digital's own

Risk = tuple[float, float, float, float, float, float, float, float, float, float]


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
) -> exact.KernelDerivatives:
    if method == CLOSED_FORM:
        return bjerksund.derivatives(side, k, f1, f2, s1, s2, rho, plain)
    return exact.derivatives(side, k, f1, f2, s1, s2, rho, plain, cash)


@kernel()
def _risk(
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
    slope1: float,
    slope2: float,
    curvature1: float,
    curvature2: float,
) -> Risk:
    """The value, then its derivatives. Those in the forwards are total: the deviations move with them."""
    step1 = _RELATIVE_BUMP * s1 + 1e-300
    step2 = _RELATIVE_BUMP * s2 + 1e-300
    v1 = v2 = v11 = v12 = v22 = vk = vs1 = vs2 = vrho = 0.0
    for bump in range(5 if slope1 != 0.0 or slope2 != 0.0 else 1):  # a loop, since each call is compiled inline
        up1, up2 = _BUMPS[bump]
        d1, d2, d11, d12, d22, dk, ds1, ds2, drho = _derivatives(
            method, side, k, f1, f2, abs(s1 + up1 * step1), abs(s2 + up2 * step2), rho, plain, cash
        )
        if bump == 0:
            v1 = d1 + ds1 * slope1
            v2 = d2 + ds2 * slope2
            v11 = d11 + ds1 * curvature1
            v12 = d12
            v22 = d22 + ds2 * curvature2
            vk, vs1, vs2, vrho = dk, ds1, ds2, drho
        elif up1 != 0.0:  # the gammas' vanna and volga terms, by central differences in each deviation
            weight = 0.5 * up1 * slope1 / step1 if s1 > 0.0 else 0.0  # turns a difference into a rate per forward
            v11 += weight * (2.0 * d1 + ds1 * slope1)
            v12 += weight * (d2 + ds2 * slope2)
        else:
            weight = 0.5 * up2 * slope2 / step2 if s2 > 0.0 else 0.0
            v22 += weight * (2.0 * d2 + ds2 * slope2)
            v12 += weight * d1
    return _value(method, side, k, f1, f2, s1, s2, rho, plain, cash), v1, v2, v11, v12, v22, vk, vs1, vs2, vrho


def _fine_prices(side: float, k: float, f1: float, f2: float, s1: float, s2: float, rho: float) -> tuple[float, float]:
    """The plain option and the digital on small panels, as a check on the default."""
    return exact.prices(side, k, f1, f2, s1, s2, rho, hermite.DIGITAL, _FINE_PANELS)


@kernel()
def _row(columns: Any, i: int) -> tuple[float, float, float, float, float, float, float, float, float]:
    side, k, f1, f2, s1, s2, rho, plain, cash = columns[:9]
    first = entry(side, i), entry(k, i), entry(f1, i), entry(f2, i), entry(s1, i)
    return (*first, entry(s2, i), entry(rho, i), entry(plain, i), entry(cash, i))


def _fill_values(method: int, columns: Any, out: Any) -> None:
    for i in range(out.shape[1]):
        out[0, i] = _value(method, *_row(columns, i))


def _fill_risk(method: int, columns: Any, out: Any) -> None:
    slope1, slope2, curvature1, curvature2 = columns[9:]
    for i in range(out.shape[1]):
        smiles = entry(slope1, i), entry(slope2, i), entry(curvature1, i), entry(curvature2, i)
        for slot, result in enumerate(_risk(method, *_row(columns, i), *smiles)):
            out[slot, i] = result


value = Entry(_value, "ifffffffff")
risk = Entry(_risk, "ifffffffffffff")
fill_values = Entry(_fill_values, "ico")
fill_risk = Entry(_fill_risk, "iCo")
fine_prices = Entry(_fine_prices, "fffffff")
