"""The fast scheme: turn the axes so that u crosses the exercise boundary squarely, then Gauss-Hermite in v.

With t = ln(S2 / K), the boundary is its tangent line bent by h(x) = ln(1 - w + w e^x) - w x, where w is the
share S2 / (S2 + K) at the point of contact and x is the change in t from there. The scheme declines a case
whose boundary bends too sharply or folds back within reach.

v runs along the tangent. The *gap* is the value of h where a node's line meets the boundary. The *obliquity* is how far
t moves for each unit of gap, as that point slides along u. At 0 the crossing is explicit.
"""

import math

import numpy as np

from qlext.formulas._kernels.jit import kernel
from qlext.formulas._kernels.nodes import SHARE, WEIGHT, Frame, U, V
from qlext.formulas._kernels.primitives import INV_SQRT_2PI, Work, entry, logistic_parts

_SIZES = (4, 8, 12, 16, 20, 24, 32, 40)
# The greatest difficulty that each size takes. Each is a little below the lowest at which that size was seen to err
# by 2e-13 of F1 + F2 + K; benchmarks/accuracy.py repeats the search. Beyond the last, more nodes stop helping.
_LIMITS = (0.04, 0.25, 0.365, 0.46, 0.52, 0.55)
_STARTS = tuple(sum(_SIZES[:tier]) for tier in range(len(_SIZES)))
_RULES = [np.polynomial.hermite_e.hermegauss(size) for size in _SIZES]
_NODES = np.concatenate([nodes for nodes, _ in _RULES])
_WEIGHTS = np.concatenate([weights for _, weights in _RULES]) * INV_SQRT_2PI
_WIDTHS = _WEIGHTS * np.exp(0.5 * _NODES**2)
# What a result needs: so many sizes more than its limit gives, and this mean error in the crossings.
PLAIN, DIGITAL, GREEKS = 0, 1, 2
_ROOT_TOLERANCES = (1e-11, 1e-13, 1e-15)
_REACH = 7.6  # N(-7.6) = 1e-14
_MAX_DEVIATION = 1.2  # of leg 2; empirical, and held by the same search as _LIMITS
_MIN_SIGMA = 1e-4  # below this, rounding in h shows in u
# The tangent needn't be the very nearest, since the crossings are solved for. These only bound the search for it.
_CONTACT_TOLERANCE = 0.3  # in standard deviations along v
_MAX_CONTACT_STEPS, _MAX_CONTACT_SHIFT = 4, 30.0

# The weights in `_difficulty`. They are empirical, not derived, and mean something only together with _LIMITS.
_BASE_WEIGHT, _SHEAR_WEIGHT = 0.45, 37.0
_CURVATURE_GROWTH, _SHEAR_GROWTH = 2.2, 9.0  # allow for w (1 - w) being larger away from the point of contact
_MAX_CURVATURE = 0.25  # of h, whose second derivative is a share times its complement


@kernel()
def _difficulty(w: float, sigma: float, b_v: float, obliquity: float) -> float:
    """How hard the integrand is: it grows with the legs' loading on v, the curvature and the obliquity."""
    curvature = min(_MAX_CURVATURE, w * (1.0 - w) * (1.0 + _CURVATURE_GROWTH * b_v) ** 2) / sigma
    shear = min(_MAX_CURVATURE, w * (1.0 - w) * (1.0 + _SHEAR_GROWTH * b_v) ** 2) * obliquity
    return b_v * math.sqrt(_BASE_WEIGHT + curvature + _SHEAR_WEIGHT * shear * shear)


@kernel()
def place_nodes(
    work: Work, strike: float, f1: float, f2: float, s1: float, s2: float, rho: float, need: int
) -> tuple[int, Frame]:
    """Write the nodes and return their number and frame; 0 nodes declines. Needs strike > 0 and s2 > 0."""
    declined = 0, (0.0, 0.0, 0.0, 0.0)
    if s2 > _MAX_DEVIATION:
        return declined

    # Find the tangent nearest the origin, with leg 1 as numeraire.
    conditional_dev = s1 * math.sqrt((1.0 - rho) * (1.0 + rho))
    drift = (rho * s1 - 0.5 * s2) * s2  # the mean of ln(S2 / F2)
    shift, contact_price = 0.0, f2  # ln(S2 / F2) and S2 at the point of contact
    attempts = 0
    while True:
        w = contact_price / (contact_price + strike)
        loading = rho * s1 - w * s2  # of ln S1 - w ln S2, on leg 2's normal
        sigma = math.sqrt(loading * loading + conditional_dev * conditional_dev)
        if sigma < _MIN_SIGMA:
            return declined
        per_sigma = 1.0 / sigma
        b_u = -loading * s2 * per_sigma
        b_v = conditional_dev * s2 * per_sigma
        distance = (math.log(f1 / (contact_price + strike)) + w * (shift - drift) + 0.5 * s1 * s1) * per_sigma
        offset = drift + b_u * distance - shift
        if abs(offset) <= _CONTACT_TOLERANCE * b_v:
            break
        attempts += 1
        shift += offset
        if attempts > _MAX_CONTACT_STEPS or abs(shift) > _MAX_CONTACT_SHIFT:
            return declined
        contact_price = f2 * math.exp(shift)

    obliquity = b_u * per_sigma
    difficulty = _difficulty(w, sigma, b_v, obliquity)
    tier = 0
    for limit in _LIMITS:
        tier += difficulty > limit
    if tier == len(_LIMITS):
        return declined

    # The boundary runs along u where the share is `fold`. The branch beyond that lies in two half-planes,
    # and can be ignored if either is out of reach.
    fold = w - 1.0 / obliquity if abs(obliquity) > 1.0 else 0.0
    if 0.0 < fold < 1.0:
        reach = _REACH + max(s1, s2)
        to_fold = math.log(fold / (1.0 - fold) * strike / f2) - drift
        if obliquity > 0.0:
            to_fold = -to_fold
            to_branch, deviation = math.log((1.0 - fold) * f1 / strike), s1
        else:
            to_branch, deviation = math.log(fold * f1 / f2) - drift, math.hypot(rho * s1 - s2, conditional_dev)
        if to_fold < reach * s2 and to_branch + 0.5 * s1 * s1 < reach * deviation:
            return declined

    tier += need
    start, nodes = _STARTS[tier], _SIZES[tier]
    tolerance = _ROOT_TOLERANCES[need] * sigma
    if not _solve_crossings(work, start, nodes, w, math.log(contact_price / strike), offset, b_v, obliquity, tolerance):
        return declined
    a_u = w * b_u - sigma
    a_v = w * b_v
    for j in range(nodes):
        work[V + j] = a_v + entry(_NODES, start + j)
        work[U + j] = a_u + distance - work[U + j] * per_sigma
        work[WEIGHT + j] = entry(_WIDTHS, start + j)
    return nodes, (a_u, a_v, b_u, b_v)


@kernel(sums=True)
def _solve_crossings(
    work: Work,
    start: int,
    nodes: int,
    w: float,
    contact: float,
    offset: float,
    b_v: float,
    obliquity: float,
    tolerance: float,
) -> bool:
    """Solve gap = h(x - obliquity * gap) on each node's line by Halley's method; say whether that converged."""
    base = max(contact, 0.0) - math.log(max(w, 1.0 - w))  # ln(1 + exp(contact))
    for j in range(nodes):
        work[U + j] = 0.0
    for _ in range(5):
        residual = 0.0
        for j in range(nodes):
            gap = work[U + j]
            x = offset + b_v * entry(_NODES, start + j) - obliquity * gap
            share, tail = logistic_parts(contact + x)
            mismatch = max(contact + x, 0.0) - base + tail - w * x - gap
            slope = 1.0 + obliquity * (share - w)
            share_slope = obliquity * share * (1.0 - share)
            divisor = max(slope * slope - 0.5 * mismatch * obliquity * share_slope, 1e-3)
            step = mismatch * slope / divisor
            work[U + j] = gap + step
            work[SHARE + j] = share - step * share_slope * (1.0 - 0.5 * step * obliquity * (1.0 - 2.0 * share))
            residual += entry(_WEIGHTS, start + j) * abs(step * step * step * share_slope) * (1.0 + abs(share_slope))
        if residual * obliquity * obliquity < tolerance:  # the error left is cubic in the last step
            return True
    return False
