"""The exact lognormal spread: picks a scheme, and turns its sums into a price and derivatives."""

import math
from typing import Any

from qlext.formulas._kernels import hermite, nodes, panels
from qlext.formulas._kernels.jit import kernel
from qlext.formulas._kernels.primitives import scratch

# Derivatives of an undiscounted value in F1, F2, F1 F1, F1 F2, F2 F2, K, s1, s2 and the correlation.
Derivatives = tuple[float, float, float, float, float, float, float, float, float]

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
        along = rho * s1 - share * s2
        sigma = math.sqrt(along * along + s1 * s1 * (1.0 - rho) * (1.0 + rho))
        if sigma < 1e-100:
            work[nodes.P0] = work[nodes.P1] = work[nodes.P2] = 1.0 if side * (f1 - f2 - strike) > 0.0 else 0.0
            return
        b_u = -along * s2 / sigma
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
def swap_legs(d: Derivatives) -> Derivatives:
    """Derivatives of the opposite option on the swapped legs, back in the original terms."""
    return d[1], d[0], d[4], d[3], d[2], -d[5], d[7], d[6], d[8]


@kernel()
def derivatives(
    side: float, strike: float, f1: float, f2: float, s1: float, s2: float, rho: float, plain: float, cash: float
) -> Derivatives:
    """Derivatives of ``plain`` plain options and ``cash`` unit digitals."""
    swapped = strike < 0.0
    if swapped:
        side, strike, f1, f2, s1, s2 = -side, -strike, f2, f1, s2, s1
    work = scratch()
    _integrate(work, side, strike, f1, f2, s1, s2, rho, hermite.GREEKS, ADAPTIVE)
    long, short = side * plain, side * cash
    edge, edge_c = work[nodes.EDGE], work[nodes.EDGE_C]
    # Gammas times the forwards. The diffusion equation gives the vol and correlation derivatives from them.
    g11 = plain * f1 * work[nodes.LONG] + short * (work[nodes.BEND] - edge)
    g12 = -plain * f1 * work[nodes.LONG_C] - short * work[nodes.BEND_C]
    g22 = plain * f1 * work[nodes.LONG_C2] + short * (work[nodes.BEND_C2] - work[nodes.EDGE_CC] + edge_c)
    result = (
        long * work[nodes.P1] + short * edge / f1,
        -long * work[nodes.P2] - short * edge_c / f2,
        g11 / f1 / f1,
        g12 / f1 / f2,
        g22 / f2 / f2,
        -long * work[nodes.P0] - short * work[nodes.INVERSE] * math.exp(s1 * s1) / f1,
        s1 * g11 + rho * s2 * g12,
        s2 * g22 + rho * s1 * g12,
        s1 * s2 * g12,
    )
    return swap_legs(result) if swapped else result
