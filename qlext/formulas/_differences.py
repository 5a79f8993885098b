"""A spread value's derivatives by fourth-order differences, for prices that have no analytic ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

from qlext._errors import PricingError
from qlext.formulas._arrays import Numbers

_STEP = 0.025  # of the spread's width
_HALVINGS = 16


class ForwardDerivatives(NamedTuple):
    """Derivatives of an undiscounted value in the two forwards, to second order, and in the strike."""

    f1: Numbers
    f2: Numbers
    f11: Numbers
    f12: Numbers
    f22: Numbers
    strike: Numbers


class Derivatives(NamedTuple):
    """A value, its `ForwardDerivatives`, then those in the deviations and the correlation, as the kernels give them."""

    value: Numbers
    f1: Numbers
    f2: Numbers
    f11: Numbers
    f12: Numbers
    f22: Numbers
    strike: Numbers
    s1: Numbers
    s2: Numbers
    correlation: Numbers


def _along(
    value: Callable[[float], float], centre: float, step: float, kink_threshold: float
) -> tuple[float, float, float]:
    """The first two derivatives at 0 of ``value``, which is ``centre`` there, and the step that gave them."""
    up, down, far_up, far_down = (value(multiple * step) - centre for multiple in (1.0, -1.0, 2.0, -2.0))
    first, second = 8.0 * (up - down) - (far_up - far_down), 16.0 * (up + down) - (far_up + far_down)
    for _ in range(3):
        if abs(far_up + far_down - 4.0 * (up + down)) <= kink_threshold:
            break
        step *= 0.5
        far_up, far_down, up, down = up, down, value(step) - centre, value(-step) - centre
        first, second = 3.0 * (far_up - far_down), 3.0 * (far_up + far_down)  # second order, which has less noise
    return first / (12.0 * step), second / (12.0 * step * step), step


def forward_derivatives(
    value: Callable[[float, float, float], float],
    centre: float,
    strike: float,
    f1: float,
    f2: float,
    width: float,
    kink_threshold: float = math.inf,
) -> ForwardDerivatives:
    """Derivatives of ``value(strike, f1, f2)``.

    ``width`` is the change in the spread over which the value bends, such as its standard deviation. A fourth
    difference above ``rough`` shows a kink nearby, and the step shrinks to stay clear of it.
    """
    width = max(width, 1e-5 * max(f1, f2))
    v1, v11, h1 = _along(lambda x: value(strike, f1 + x, f2), centre, _STEP * min(width, 0.3 * f1), kink_threshold)
    v2, v22, h2 = _along(lambda x: value(strike, f1, f2 + x), centre, _STEP * min(width, 0.3 * f2), kink_threshold)
    diagonal = _along(lambda x: value(strike, f1 + x * h1, f2 + x * h2), centre, 1.0, math.inf)[1]
    vk = _along(lambda x: value(strike + x, f1, f2), centre, 0.25 * max(h1, h2), math.inf)[0]
    return ForwardDerivatives(v1, v2, v11, (diagonal - v11 * h1 * h1 - v22 * h2 * h2) / (2.0 * h1 * h2), v22, vk)


def _along_near_cusp(
    value: Callable[[float], float], centre: float, step: float, noise: float
) -> tuple[float, float, float]:
    """`_along`, with the step halved for as long as the third and fourth differences show a cusp within it."""
    far_up, far_down = value(2.0 * step) - centre, value(-2.0 * step) - centre
    for _ in range(_HALVINGS):
        up, down = value(step) - centre, value(-step) - centre
        odd, even = up - down, up + down
        third, fourth = far_up - far_down - 2.0 * odd, far_up + far_down - 4.0 * even
        if abs(third) <= 0.02 * abs(odd) + noise and abs(fourth) <= 0.03 * abs(even) + 0.1 * abs(third) + noise:
            return (odd - third / 6.0) / (2.0 * step), (even - fourth / 12.0) / (step * step), step
        step, far_up, far_down = 0.5 * step, up, down
    raise PricingError(
        "the strike is at a cusp of the model's density, where the price has no Greeks; take a difference of your own "
        "width with Book.sensitivities"
    )


def derivatives_near_cusp(
    value: Callable[[float, float, float], float],
    centre: float,
    strike: float,
    f1: float,
    f2: float,
    width: float,
    noise: float,
) -> ForwardDerivatives:
    """`forward_derivatives` under a law with a cusp, which the steps must stay clear of, however near it is."""
    step = _STEP * min(max(width, 1e-5 * max(f1, f2)), 0.3 * f1, 0.3 * f2)
    v1, v11, step = _along_near_cusp(lambda x: value(strike, f1 + x, f2), centre, step, noise)
    v2, v22, step = _along_near_cusp(lambda x: value(strike, f1, f2 + x), centre, step, noise)
    vk, _, step = _along_near_cusp(lambda x: value(strike + x, f1, f2), centre, step, noise)
    diagonal = _along_near_cusp(lambda x: value(strike, f1 + x, f2 + x), centre, step, noise)[1]
    return ForwardDerivatives(v1, v2, v11, 0.5 * (diagonal - v11 - v22), v22, vk)


def slope_within(value: Callable[[float], float], x: float, step: float, low: float, high: float) -> float:
    """The derivative at ``x``: central, or one-sided where a step would leave [low, high]."""
    if low <= x - step and x + step <= high:
        return (value(x + step) - value(x - step)) / (2.0 * step)
    step = step if x + 2.0 * step <= high else -step
    return (4.0 * value(x + step) - 3.0 * value(x) - value(x + 2.0 * step)) / (2.0 * step)


def correlation_slope(value: Callable[[float], float], correlation: float) -> float:
    """A spread's width goes like sqrt(1 - correlation), so the step shrinks toward the ends."""
    return slope_within(value, correlation, max(0.005 * (1.0 - abs(correlation)), 1e-5), -1.0, 1.0)


def spread_width(f1: float, f2: float, s1: float, s2: float, correlation: float) -> float:
    """Roughly the standard deviation of S1 - S2."""
    return max((f1 * s1) ** 2 + (f2 * s2) ** 2 - 2.0 * correlation * f1 * f2 * s1 * s2, 0.0) ** 0.5
