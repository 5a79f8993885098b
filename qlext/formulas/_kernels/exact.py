"""The exact lognormal spread: picks a scheme, and turns its sums into a price and derivatives.

Conditioning on one normal leaves a normal probability in the other, as in M.A. van den Berg, "Digital Spread Options".
`_fixed_spread` has that scheme as published; the nodes of `hermite` and `panels` are our own. At strike 0 the price is
that of W. Margrabe (1978), The Journal of Finance 33(1), 177-186.

Throughout the kernels, f1 and f2 are forwards, s1 and s2 are vol * sqrt(T), and side is +1 for a call or -1 for a put.
"""

import math

from qlext.formulas._kernels import hermite, nodes, panels
from qlext.formulas._kernels.jit import kernel
from qlext.formulas._kernels.primitives import Work, scratch

# Derivatives of an undiscounted value in F1, F2, F1 F1, F1 F2, F2 F2, K, s1, s2 and the correlation.
KernelDerivatives = tuple[float, float, float, float, float, float, float, float, float]

# For a plain option, a digital and Greeks. Calibrated by experiment: benchmarks/accuracy.py checks the first two, and
# test_greeks_are_the_derivatives the last.
_PANEL_SIZES = (1.0, 0.8, 0.55)
ADAPTIVE = 0.0  # as `panel_size`: try the fast scheme first


@kernel()
def _integrate(
    work: Work,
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
        a_u = share * b_u - sigma
        count = 1
        frame = (a_u, 0.0, b_u, 0.0)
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
def swap_legs(swapped: KernelDerivatives) -> KernelDerivatives:
    """Derivatives of the opposite option on the swapped legs, back in the original terms."""
    delta2, delta1, gamma2, cross_gamma, gamma1, per_minus_strike, vega2, vega1, per_rho = swapped
    return delta1, delta2, gamma1, cross_gamma, gamma2, -per_minus_strike, vega1, vega2, per_rho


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
    signed_plain = side * plain
    signed_cash = side * cash

    # Each has the plain option's term, then the digital's. `nodes` defines the sums.
    delta1 = signed_plain * work[nodes.P1] + signed_cash * work[nodes.DELTA] / f1
    delta2 = -signed_plain * work[nodes.P2] - signed_cash * work[nodes.DELTA_C] / f2
    per_strike = -signed_plain * work[nodes.P0] - signed_cash * work[nodes.INVERSE] * math.exp(s1 * s1) / f1

    # Cash gammas: gij is Fi Fj times the second derivative in Fi and Fj.
    digital_g11 = work[nodes.PRIME] - work[nodes.DELTA]
    digital_g22 = work[nodes.PRIME_C2] - work[nodes.DELTA_CC] + work[nodes.DELTA_C]
    g11 = plain * f1 * work[nodes.LEG1] + signed_cash * digital_g11
    g12 = -plain * f1 * work[nodes.LEG1_C] - signed_cash * work[nodes.PRIME_C]
    g22 = plain * f1 * work[nodes.LEG1_C2] + signed_cash * digital_g22

    # By the diffusion equation, the derivative in each entry of the covariance is half of its cash gamma.
    vega1 = s1 * g11 + rho * s2 * g12
    vega2 = s2 * g22 + rho * s1 * g12
    per_rho = s1 * s2 * g12
    result = (delta1, delta2, g11 / f1 / f1, g12 / f1 / f2, g22 / f2 / f2, per_strike, vega1, vega2, per_rho)
    return swap_legs(result) if swapped else result
