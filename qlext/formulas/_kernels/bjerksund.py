"""The Bjerksund-Stensland lower bound, F1 N(d1) - F2 N(d2) - K N(d3), and its own derivatives.

With a = F2 + K and b = F2 / a, each d is (ln(F1 / a) + m(b)) / sigma(b) for a quadratic m. The bound is
floored at the value of never or always exercising, which keeps both the call and the put at or above zero.

Source: P. Bjerksund and G. Stensland (2014), "Closed form spread option valuation", Quantitative Finance 14(10),
1785-1794. We add the floor, and swap the legs where F2 + K <= 0.
"""

import math

from qlext.formulas._kernels.exact import KernelDerivatives, swap_legs
from qlext.formulas._kernels.jit import kernel
from qlext.formulas._kernels.primitives import INV_SQRT_2PI, gaussian, normal_cdf


@kernel()
def _scores(strike: float, f1: float, f2: float, s1: float, s2: float, rho: float) -> tuple[float, float, float, float]:
    """d1, d2, d3 and sigma, which is 0 where the exercise is certain either way."""
    b = f2 / (f2 + strike)
    # sigma^2 = s1^2 - 2 b rho s1 s2 + b^2 s2^2, as a sum of squares so that it doesn't cancel.
    loading = rho * s1 - b * s2
    conditional_variance = s1 * s1 * (1.0 - rho) * (1.0 + rho)
    sigma = math.sqrt(loading * loading + conditional_variance)
    if sigma < 1e-100:
        return 0.0, 0.0, 0.0, 0.0
    d3 = (math.log(f1 / (f2 + strike)) - 0.5 * (s1 - b * s2) * (s1 + b * s2)) / sigma
    d2 = d3 + s2 * loading / sigma
    d1 = d3 + (rho * s1 * loading + conditional_variance) / sigma
    return d1, d2, d3, sigma


@kernel()
def price(side: float, strike: float, f1: float, f2: float, s1: float, s2: float, rho: float) -> float:
    if f2 + strike <= 0.0:
        side, strike, f1, f2, s1, s2 = -side, -strike, f2, f1, s2, s1
    d1, d2, d3, sigma = _scores(strike, f1, f2, s1, s2, rho)
    floor = max(0.0, side * (f1 - f2 - strike))
    if sigma == 0.0:
        return floor
    bound = side * (f1 * normal_cdf(side * d1) - f2 * normal_cdf(side * d2) - strike * normal_cdf(side * d3))
    return floor if bound < floor else bound


@kernel()
def derivatives(
    side: float, strike: float, f1: float, f2: float, s1: float, s2: float, rho: float, size: float
) -> KernelDerivatives:
    swapped = f2 + strike <= 0.0
    if swapped:
        side, strike, f1, f2, s1, s2 = -side, -strike, f2, f1, s2, s1
    d1, d2, d3, sigma = _scores(strike, f1, f2, s1, s2, rho)
    in_the_money = side * (f1 - f2 - strike) > 0.0
    out_side = -side if in_the_money else side
    if sigma == 0.0 or price(out_side, strike, f1, f2, s1, s2, rho) == 0.0:  # on the floor
        slope = size * side if in_the_money else 0.0
        result = (slope, -slope, 0.0, 0.0, 0.0, -slope, 0.0, 0.0, 0.0)
        return swap_legs(result) if swapped else result

    # x_y is the derivative of x in y, where 1, 2 and k stand for F1, F2 and K. The value's are v1, v12 and so on.
    a = f2 + strike
    b = f2 / a
    b_2 = strike / a / a
    b_k = -f2 / a / a
    cov = rho * s1 * s2
    sigma_b = (b * s2 * s2 - cov) / sigma
    sigma_bb = (s2 * s2 - sigma_b * sigma_b) / sigma
    signed_size = size * side
    v1 = signed_size * normal_cdf(side * d1)
    v2 = -signed_size * normal_cdf(side * d2)
    vk = -signed_size * normal_cdf(side * d3)
    v11 = v12 = v22 = vs1 = vs2 = vrho = 0.0
    # In each term, m = (b s2)^2 / 2 - s1^2 / 2 + own1 (s1^2 - b cov) + own2 (cov - b s2^2).
    for amount, own1, own2, d in ((f1, 1.0, 0.0, d1), (-f2, 0.0, 1.0, d2), (-strike, 0.0, 0.0, d3)):
        density = size * INV_SQRT_2PI * gaussian(d)
        mass = amount * density
        d_b = ((b - own2) * s2 * s2 - own1 * cov - d * sigma_b) / sigma
        d_bb = (s2 * s2 - 2.0 * d_b * sigma_b - d * sigma_bb) / sigma
        d_1 = 1.0 / (f1 * sigma)
        d_2 = d_b * b_2 - 1.0 / (a * sigma)
        d_22 = d_bb * b_2 * b_2 + 2.0 * b_2 * (sigma_b / sigma / sigma - d_b) / a + 1.0 / (a * a * sigma)
        v1 += mass * d_1
        v2 += mass * d_2
        vk += mass * (d_b * b_k - 1.0 / (a * sigma))
        v11 += 2.0 * own1 * density * d_1 - mass * d_1 * (1.0 / f1 + d * d_1)
        v12 += density * (own1 * d_2 - own2 * d_1) - mass * d_1 * (sigma_b * b_2 / sigma + d * d_2)
        v22 += mass * (d_22 - d * d_2 * d_2) - 2.0 * own2 * density * d_2
        per_cov = (own2 - own1 * b + d * b / sigma) / sigma
        vs1 += mass * (s1 * (2.0 * own1 - 1.0 - d / sigma) / sigma + rho * s2 * per_cov)
        vs2 += mass * (b * s2 * (b - 2.0 * own2 - d * b / sigma) / sigma + rho * s1 * per_cov)
        vrho += mass * s1 * s2 * per_cov
    result = (v1, v2, v11, v12, v22, vk, vs1, vs2, vrho)
    return swap_legs(result) if swapped else result
