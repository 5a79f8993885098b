"""A spread value's derivatives by fourth-order differences, for prices that have no analytic ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

from qlext._errors import PricingError
from qlext.formulas._arrays import Numbers

# Set by experiment, to balance truncation against the noise in a price. tests/test_greeks.py holds the result, and
# test_greeks_beside_a_sharp_peak_are_the_chances_of_exercise holds it near a cusp.
_STEP = 0.025  # of the spread's width
_MIN_WIDTH, _MAX_WIDTH = 1e-5, 0.3  # what counts as that width, as shares of a forward
_KINK_HALVINGS, _CUSP_HALVINGS = 3, 16
_THIRD_TO_FIRST = 0.02  # a smooth value's third difference is at most this share of its first
_FOURTH_TO_SECOND, _FOURTH_TO_THIRD = 0.03, 0.1  # and its fourth is at most the sum of these shares
_CORRELATION_STEP = 0.005  # of the distance to +-1
_MIN_CORRELATION_STEP = 1e-5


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


class _Difference(NamedTuple):
    first: float
    second: float
    step: float  # that gave those derivatives


def derivatives_along(
    value: Callable[[float], float], centre: float, step: float, kink_threshold: float = math.inf
) -> _Difference:
    """The first two derivatives at 0 of ``value``, which is ``centre`` there, by the five-point formulas."""
    up, down, far_up, far_down = (value(multiple * step) - centre for multiple in (1.0, -1.0, 2.0, -2.0))
    first = 8.0 * (up - down) - (far_up - far_down)
    second = 16.0 * (up + down) - (far_up + far_down)
    for _ in range(_KINK_HALVINGS):
        fourth = far_up + far_down - 4.0 * (up + down)
        if abs(fourth) <= kink_threshold:
            break
        step *= 0.5
        far_up, far_down = up, down
        up = value(step) - centre
        down = value(-step) - centre
        # The three-point formulas on the outer pair, which have less noise.
        first = 3.0 * (far_up - far_down)
        second = 3.0 * (far_up + far_down)
    return _Difference(first=first / (12.0 * step), second=second / (12.0 * step * step), step=step)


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
    difference above ``kink_threshold`` shows a kink nearby, and the step shrinks to stay clear of it.
    """
    width = max(width, _MIN_WIDTH * max(f1, f2))
    leg1 = derivatives_along(
        lambda x: value(strike, f1 + x, f2), centre, _STEP * min(width, _MAX_WIDTH * f1), kink_threshold
    )
    leg2 = derivatives_along(
        lambda x: value(strike, f1, f2 + x), centre, _STEP * min(width, _MAX_WIDTH * f2), kink_threshold
    )
    h1, h2 = leg1.step, leg2.step
    # Moving both forwards gives h1^2 V11 + 2 h1 h2 V12 + h2^2 V22.
    both = derivatives_along(lambda x: value(strike, f1 + x * h1, f2 + x * h2), centre, 1.0)
    cross = (both.second - leg1.second * h1 * h1 - leg2.second * h2 * h2) / (2.0 * h1 * h2)
    in_strike = derivatives_along(lambda x: value(strike + x, f1, f2), centre, 0.25 * max(h1, h2))
    return ForwardDerivatives(
        f1=leg1.first, f2=leg2.first, f11=leg1.second, f12=cross, f22=leg2.second, strike=in_strike.first
    )


def _along_near_cusp(value: Callable[[float], float], centre: float, step: float, noise: float) -> _Difference:
    """`derivatives_along`, with the step halved while the third and fourth differences show a cusp within it."""
    far_up = value(2.0 * step) - centre
    far_down = value(-2.0 * step) - centre
    for _ in range(_CUSP_HALVINGS):
        up = value(step) - centre
        down = value(-step) - centre
        first = up - down
        second = up + down
        third = far_up - far_down - 2.0 * first
        fourth = far_up + far_down - 4.0 * second
        third_is_small = abs(third) <= _THIRD_TO_FIRST * abs(first) + noise
        fourth_is_small = abs(fourth) <= _FOURTH_TO_SECOND * abs(second) + _FOURTH_TO_THIRD * abs(third) + noise
        if third_is_small and fourth_is_small:
            return _Difference(
                first=(first - third / 6.0) / (2.0 * step), second=(second - fourth / 12.0) / (step * step), step=step
            )
        step *= 0.5
        far_up, far_down = up, down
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
    width = max(width, _MIN_WIDTH * max(f1, f2))
    step = _STEP * min(width, _MAX_WIDTH * f1, _MAX_WIDTH * f2)
    leg1 = _along_near_cusp(lambda x: value(strike, f1 + x, f2), centre, step, noise)
    leg2 = _along_near_cusp(lambda x: value(strike, f1, f2 + x), centre, leg1.step, noise)
    in_strike = _along_near_cusp(lambda x: value(strike + x, f1, f2), centre, leg2.step, noise)
    both = _along_near_cusp(lambda x: value(strike, f1 + x, f2 + x), centre, in_strike.step, noise)
    cross = 0.5 * (both.second - leg1.second - leg2.second)
    return ForwardDerivatives(
        f1=leg1.first, f2=leg2.first, f11=leg1.second, f12=cross, f22=leg2.second, strike=in_strike.first
    )


def slope_within(value: Callable[[float], float], x: float, step: float, low: float, high: float) -> float:
    """The derivative at ``x``: central, or one-sided where a step would leave [low, high]."""
    if low <= x - step and x + step <= high:
        return (value(x + step) - value(x - step)) / (2.0 * step)
    step = step if x + 2.0 * step <= high else -step
    return (4.0 * value(x + step) - 3.0 * value(x) - value(x + 2.0 * step)) / (2.0 * step)


def correlation_slope(value: Callable[[float], float], correlation: float) -> float:
    """A spread's width goes like sqrt(1 - correlation), so the step shrinks toward the ends."""
    step = max(_CORRELATION_STEP * (1.0 - abs(correlation)), _MIN_CORRELATION_STEP)
    return slope_within(value, correlation, step, -1.0, 1.0)


def spread_width(f1: float, f2: float, s1: float, s2: float, correlation: float) -> float:
    """Roughly the standard deviation of S1 - S2."""
    return max((f1 * s1) ** 2 + (f2 * s2) ** 2 - 2.0 * correlation * f1 * f2 * s1 * s2, 0.0) ** 0.5
