"""The general scheme: condition on leg 2's normal v, with Gauss-Legendre panels where the outcome is in doubt.

Given v, the call is exercised with probability N(g(v) / d). The margin g is E[ln S1 | v] - ln(S2 + K), and d is leg 1's
conditional deviation, s1 sqrt(1 - rho^2). g is concave, so on each side of its peak there is one zone in which that
probability climbs from 0 to 1. Outside the zones the integral is closed form. A zone shrinks to a point as d goes to
0, which covers correlation +-1 and a first leg without vol. Below, t = ln(S2 / K).
"""

import math

import numpy as np

from qlext.formulas._kernels.jit import kernel
from qlext.formulas._kernels.nodes import (
    P0,
    P1,
    P2,
    SHARE,
    WEIGHT,
    Frame,
    U,
    V,
    add_boundary_sums,
    add_probabilities,
    set_straight_boundary,
)
from qlext.formulas._kernels.primitives import INV_SQRT_2PI, Work, entry, logistic_parts, normal_cdf

# t at v = 0, its slope s2, and the two lines that g follows for t < 0 and t > 0 (level, slope).
MarginCurve = tuple[float, float, float, float, float, float]

_POINTS = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_POINTS)
_REACH = 7.9  # N(-7.9) = 1.4e-15
# The next two are calibrated by experiment, and benchmarks/accuracy.py searches for a case that they fail.
_MAX_ARC = 6.6  # the longest stretch of boundary in one panel, in standard deviations
_MAX_T_STEP = 3.0  # the largest change of t in one panel; the boundary is singular at t = +-i pi
_POINT_WIDTH = 1e-6  # a narrower zone is a point, at a cost of the order of its width squared
# How far short of its level the search for each end of a zone may stop, in conditional deviations.
_OUTER_SLACK, _INNER_SLACK = 0.5, 0.3
_STEEP_SLOPE = 10.0  # of g, in conditional deviations; above it the boundary runs nearly along u


@kernel()
def _margin(curve: MarginCurve, v: float) -> tuple[float, float, float]:
    """g(v), its slope, and the share S2 / (S2 + K)."""
    t0, s2, low_level, low_slope, high_level, high_slope = curve
    t = t0 + s2 * v
    share, tail = logistic_parts(t)
    line = high_level + high_slope * v if t > 0.0 else low_level + low_slope * v
    return line - tail, (1.0 - share) * low_slope + share * high_slope, share


@kernel()
def _reach_level(curve: MarginCurve, level: float, slack: float, start: float, peak: float, top: float) -> float:
    """A point from ``start`` toward ``peak`` where g is at most ``slack`` short of ``level``, or else ``peak``."""
    if top <= level:
        return peak
    v = start
    for _ in range(200):  # g is concave, so Newton's steps never overshoot
        g, slope, _share = _margin(curve, v)
        if g >= level - slack or slope * (peak - v) <= 0.0:
            break
        step = (level - g) / slope
        v += step
        if abs(step) < 1e-14:
            break
    return v


@kernel()
def _add_mass(work: Work, frame: Frame, start: float, end: float) -> None:
    """Add a stretch of v on which exercise is certain."""
    _, a_v, _, b_v = frame
    low, high = min(start, end), max(start, end)
    for slot, centre in ((P0, 0.0), (P1, a_v), (P2, b_v)):
        sign = -1.0 if low > centre else 1.0  # use the nearer tail, which keeps small masses accurate
        work[slot] += abs(normal_cdf(sign * (high - centre)) - normal_cdf(sign * (low - centre)))


@kernel()
def _add_zone(
    work: Work, curve: MarginCurve, frame: Frame, outer: float, inner: float, side: float, greeks: bool, size: float
) -> None:
    """Add the panels from ``outer``, where the call is surely not exercised, to ``inner``, where it surely is."""
    a_u, _, _, s2 = frame
    conditional_dev = -a_u
    steep = False
    if greeks:
        inner_slope = abs(_margin(curve, inner)[1])
        outer_slope = abs(_margin(curve, outer)[1])
        steep = inner_slope > max(0.5 * outer_slope, _STEEP_SLOPE * conditional_dev)
    direction = 1.0 if inner > outer else -1.0
    remaining = abs(inner - outer)
    while remaining > 0.0:
        start = inner - direction * remaining
        slope = _margin(curve, start)[1]  # it only eases from here on
        arc_limit = _MAX_ARC * conditional_dev / math.sqrt(conditional_dev * conditional_dev + slope * slope)
        longest = size * min(arc_limit, _MAX_T_STEP / s2)
        width = remaining / math.ceil(remaining / longest)
        for j in range(_POINTS):
            v = start + direction * 0.5 * width * (1.0 + entry(_NODES, j))
            g, _, share = _margin(curve, v)
            work[V + j] = v
            work[U + j] = g / conditional_dev
            work[SHARE + j] = share
            work[WEIGHT + j] = 0.5 * width * INV_SQRT_2PI * entry(_WEIGHTS, j)
        add_probabilities(work, _POINTS, frame, side)
        if greeks:
            add_boundary_sums(work, _POINTS, frame, steep)
        remaining -= width


@kernel()
def integrate(
    work: Work,
    side: float,
    strike: float,
    f1: float,
    f2: float,
    s1: float,
    s2: float,
    rho: float,
    greeks: bool,
    size: float,
) -> None:
    """Add the whole integral to the sums. Needs strike > 0 and s2 > 0. ``size`` scales the panels."""
    conditional_dev = s1 * math.sqrt((1.0 - rho) * (1.0 + rho))
    loading = rho * s1  # of ln S1 on v
    frame = (-conditional_dev, loading, 0.0, s2)
    t0 = math.log(f2 / strike) - 0.5 * s2 * s2
    low_level = math.log(f1 / strike) - 0.5 * s1 * s1
    high_level = math.log(f1 / f2) - 0.5 * (s1 - s2) * (s1 + s2)
    curve = (t0, s2, low_level, loading, high_level, loading - s2)

    # The range of v covers its density under every numeraire. g peaks where the share is loading / s2.
    low = min(0.0, loading, -s2 if greeks else 0.0) - _REACH
    high = max(loading, s2) + _REACH
    if loading <= 0.0:
        peak = low
    elif loading >= s2:
        peak = high
    else:
        peak = min(max((math.log(loading / (s2 - loading)) - t0) / s2, low), high)

    top = _margin(curve, peak)[0]
    for end in (low, high):
        if end == peak:
            continue
        outer_level = -(_REACH + conditional_dev) * conditional_dev
        inner_level = (_REACH + _INNER_SLACK + (conditional_dev if greeks else 0.0)) * conditional_dev
        outer = _reach_level(curve, outer_level, _OUTER_SLACK * conditional_dev, end, peak, top)
        inner = _reach_level(curve, inner_level, _INNER_SLACK * conditional_dev, outer, peak, top)
        if conditional_dev > 1e-17 and abs(inner - outer) > _POINT_WIDTH:
            _add_zone(work, curve, frame, outer, inner, side, greeks, size)
        else:
            outer = inner = _reach_level(curve, 0.0, 0.0, outer, peak, top)
            _, slope, share = _margin(curve, inner)
            if greeks and inner != end and inner != peak and slope != 0.0:
                set_straight_boundary(work, inner, share)
                add_boundary_sums(work, 1, (loading, 0.0, s2, 0.0), False)
        if side > 0.0:
            _add_mass(work, frame, inner, peak)
        else:
            _add_mass(work, frame, end, outer)
