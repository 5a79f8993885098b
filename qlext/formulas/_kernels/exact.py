"""The exact lognormal spread: picks a scheme, and turns its sums into a price and derivatives."""

import math
from typing import Any

from qlext.formulas._kernels import hermite, nodes, panels
from qlext.formulas._kernels.jit import kernel
from qlext.formulas._kernels.primitives import scratch

# Derivatives of an undiscounted value in F1, F2, F1 F1, F1 F2, F2 F2, K, s1, s2 and the correlation.
KernelDerivatives = tuple[float, float, float, float, float, float, float, float, float]

_PANEL_SIZES = (1.0, 0.8, 0.55)  # by need
ADAPTIVE = 0.0  # as `panel_size`: try the fast scheme first


@kernel()
def _integrate(
    work: Any,
    side: float,
    strike: float,
    f1: float,
    f2: float,
    s1: float,
    s2: float,
    rho: float,
    need: int,
    panel_size: float,
) -> None:
    """Fill the sums. Needs strike >= 0."""
    nodes.clear(work)
    greeks = need == hermite.GREEKS
    if s2 == 0.0 or strike <= 1e-200 * f2:  # the boundary is straight: Black's or Margrabe's formula
        share = f2 / (f2 + strike)
        loading = rho * s1 - share * s2
        sigma = math.sqrt(loading * loading + s1 * s1 * (1.0 - rho) * (1.0 + rho))
        if sigma < 1e-100:
            work[nodes.P0] = work[nodes.P1] = work[nodes.P2] = 1.0 if side * (f1 - f2 - strike) > 0.0 else 0.0
            return
        b_u = -loading * s2 / sigma
        crossing = (math.log(f1 / (f2 + strike)) - 0.5 * (s1 - s2) * (s1 + s2)) / sigma
        nodes.set_straight_boundary(work, crossing, share)
        count, frame = 1, (share * b_u - sigma, 0.0, b_u, 0.0)
    else:
        count, frame = 0, (0.0, 0.0, 0.0, 0.0)
        if panel_size == ADAPTIVE:
            count, frame = hermite.place_nodes(work, strike, f1, f2, s1, s2, rho, need)
        if count == 0:
            size = panel_size if panel_size != ADAPTIVE else _PANEL_SIZES[need]
            panels.integrate(work, side, strike, f1, f2, s1, s2, rho, greeks, size)
            return
    nodes.add_probabilities(work, count, frame, side)
    if greeks:
        nodes.add_boundary_sums(work, count, frame, False)


@kernel()
def prices(
    side: float, strike: float, f1: float, f2: float, s1: float, s2: float, rho: float, need: int, panel_size: float
) -> tuple[float, float]:
    """The undiscounted plain option and unit digital."""
    if strike < 0.0:  # the opposite option on the swapped legs
        side, strike, f1, f2, s1, s2 = -side, -strike, f2, f1, s2, s1
    work = scratch()
    _integrate(work, side, strike, f1, f2, s1, s2, rho, need, panel_size)
    plain = side * (f1 * work[nodes.P1] - f2 * work[nodes.P2] - strike * work[nodes.P0])
    # Only rounding can cross these bounds.
    return 0.0 if plain <= 0.0 else plain, min(work[nodes.P0], 1.0)


@kernel()
def swap_legs(d: KernelDerivatives) -> KernelDerivatives:
    """Derivatives of the opposite option on the swapped legs, back in the original terms."""
    return d[1], d[0], d[4], d[3], d[2], -d[5], d[7], d[6], d[8]


@kernel()
def derivatives(
    side: float, strike: float, f1: float, f2: float, s1: float, s2: float, rho: float, plain: float, cash: float
) -> KernelDerivatives:
    """Derivatives of ``plain`` plain options and ``cash`` unit digitals."""
    swapped = strike < 0.0
    if swapped:
        side, strike, f1, f2, s1, s2 = -side, -strike, f2, f1, s2, s1
    work = scratch()
    _integrate(work, side, strike, f1, f2, s1, s2, rho, hermite.GREEKS, ADAPTIVE)
    signed_plain, signed_cash = side * plain, side * cash
    delta, delta_c = work[nodes.DELTA], work[nodes.DELTA_C]
    # Gammas times the forwards. The diffusion equation gives the vol and correlation derivatives from them.
    g11 = plain * f1 * work[nodes.LEG1] + signed_cash * (work[nodes.PRIME] - delta)
    g12 = -plain * f1 * work[nodes.LEG1_C] - signed_cash * work[nodes.PRIME_C]
    g22 = plain * f1 * work[nodes.LEG1_C2] + signed_cash * (work[nodes.PRIME_C2] - work[nodes.DELTA_CC] + delta_c)
    result = (
        signed_plain * work[nodes.P1] + signed_cash * delta / f1,
        -signed_plain * work[nodes.P2] - signed_cash * delta_c / f2,
        g11 / f1 / f1,
        g12 / f1 / f2,
        g22 / f2 / f2,
        -signed_plain * work[nodes.P0] - signed_cash * work[nodes.INVERSE] * math.exp(s1 * s1) / f1,
        s1 * g11 + rho * s2 * g12,
        s2 * g22 + rho * s1 * g12,
        s1 * s2 * g12,
    )
    return swap_legs(result) if swapped else result
