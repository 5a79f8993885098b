"""Single-asset options on a smile: Black or Bachelier values, and the skew term that a digital needs.

A digital call is minus the call's derivative in the strike, and the deviation s moves with the strike. So it is
N(d2) - vega * ds/dK, where the vega to s is K n(d2) under Black's model and n(d2) under Bachelier's.

Source: "Digital Option Analytics", an article that refers to finpricing.com. It gives formulas but no numbers, so the
0.499867 below is our own worked value.
"""

from __future__ import annotations

import functools
from typing import Literal, NamedTuple, overload

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qlext._arguments import choice, flag
from qlext._errors import ARBITRAGE_POLICIES, ArbitragePolicy, report_arbitrage
from qlext.formulas import _arrays
from qlext.formulas._arrays import Array, Numbers, Scalar
from qlext.formulas._columns import require_aligned
from qlext.formulas._rules import normal_pdf

_NO_DEVIATION = 1e-100  # at or below this the outcome is certain; its square doesn't underflow
_CERTAIN_D = 1e10  # stands for an infinite d2, so that d2 * n(d2) is 0 rather than NaN
_ROUNDING = 1e-12  # a probability this close to [0, 1] is inside it


class Sensitivities(NamedTuple):
    """Partial derivatives of an undiscounted value, in the arguments of `SmileOption`."""

    forward: Numbers
    gamma: Numbers  # the second derivative in the forward
    std_dev: Numbers
    slope: Numbers
    strike: Numbers


class SmileOption:
    """The undiscounted plain option and unit digital at one strike, on numbers or arrays.

    ``slope`` is d std_dev / d strike. With ``normal``, ``std_dev`` is absolute and ``shift`` is ignored.
    Without any deviation, an option at the strike is exercised only where ``inclusive``.

    ``plain`` is the plain option. ``flat_digital`` is the digital without the skew term, and ``implied`` with it.
    ``is_arbitrage`` says whether that is outside [0, 1], and ``digital`` is what to use, given ``clip``.
    """

    def __init__(
        self,
        side: Numbers,
        strike: Numbers,
        forward: Numbers,
        std_dev: Numbers,
        slope: Numbers = 0.0,
        *,
        normal: bool = False,
        shift: Numbers = 0.0,
        clip: bool = False,
        inclusive: Numbers = False,
    ) -> None:
        ndtr = scipy.special.ndtr
        with np.errstate(all="ignore"):
            intrinsic = side * (forward - strike)
            is_uncertain = (std_dev > _NO_DEVIATION) & (normal | (strike + shift > 0.0))
            std_dev = np.where(is_uncertain, std_dev, 1.0)  # 1 is a placeholder, here and below

            shifted_forward: Numbers
            shifted_strike: Numbers
            if normal:  # Bachelier's skew term and Greeks are Black's, with these two at 1 and d1 = d2
                shifted_forward = shifted_strike = 1.0
                d2 = (forward - strike) / std_dev
            else:
                shifted_forward = np.where(is_uncertain, forward + shift, 1.0)
                shifted_strike = np.where(is_uncertain, strike + shift, 1.0)
                d2 = np.log(shifted_forward / shifted_strike) / std_dev - 0.5 * std_dev
            if _arrays.any_of(np.logical_not(is_uncertain)):
                is_exercised = (intrinsic > 0.0) | (inclusive & (intrinsic == 0.0))
                d2 = np.where(is_uncertain, d2, np.where(is_exercised, side, -side) * _CERTAIN_D)
            d2 = np.minimum(np.maximum(d2, -_CERTAIN_D), _CERTAIN_D)
            d1 = d2 if normal else d2 + std_dev
            density = normal_pdf(d2)
            cdf_d2 = ndtr(side * d2)
            cdf_d1 = cdf_d2 if normal else ndtr(side * d1)

            if normal:
                plain = intrinsic * cdf_d2 + std_dev * density
            else:
                black = side * (shifted_forward * cdf_d1 - shifted_strike * cdf_d2)
                plain = np.where(is_uncertain, black, intrinsic)
            self.plain = np.maximum(plain, 0.0)

        self.flat_digital, self._clips = cdf_d2, clip
        self._side, self._normal = side, normal
        self._shifted_forward, self._shifted_strike = shifted_forward, shifted_strike
        self._std_dev, self._slope = std_dev, slope
        self._d1, self._d2 = d1, d2
        self._cdf_d1, self._density = cdf_d1, density

    @functools.cached_property
    def implied(self) -> Numbers:
        with np.errstate(all="ignore"):
            return self.flat_digital - self._side * self._shifted_strike * self._slope * self._density

    @functools.cached_property
    def is_arbitrage(self) -> Numbers:
        return np.abs(self.implied - 0.5) > 0.5 + _ROUNDING

    @functools.cached_property
    def digital(self) -> Numbers:
        probability = np.minimum(np.maximum(self.implied, 0.0), 1.0)
        return probability if self._clips else np.where(self.is_arbitrage, self.implied, probability)

    def value(self, plain: Numbers, cash: Numbers) -> Numbers:
        """The value of ``plain`` plain options and ``cash`` unit digitals."""
        with np.errstate(under="ignore"):
            return plain * self.plain + cash * self.digital

    def flat_value(self, plain: Numbers, cash: Numbers) -> Numbers:
        """`value` without the skew term."""
        with np.errstate(under="ignore"):
            return plain * self.plain + cash * self.flat_digital

    def squared_payoff(self) -> Numbers:
        """The expected square of an out-of-the-money plain payoff, on a flat smile. The caller silences numpy."""
        side, std_dev, d2 = self._side, self._std_dev, self._d2
        if self._normal:
            return std_dev**2 * ((1.0 + d2 * d2) * self.flat_digital + side * d2 * self._density)
        forward, strike = self._shifted_forward, self._shifted_strike
        second_moment = forward**2 * np.exp(std_dev**2 + scipy.special.log_ndtr(side * (d2 + 2.0 * std_dev)))
        return second_moment - 2.0 * forward * strike * self._cdf_d1 + strike**2 * self.flat_digital

    def sensitivities(self, plain: Numbers, cash: Numbers) -> Sensitivities:
        """Partial derivatives of `value`."""
        side, std_dev, d2 = self._side, self._std_dev, self._d2
        with np.errstate(all="ignore"):
            # The digitals are cash * (N(side d2) - side * skew * n(d2)). Differentiate in d2, then use the chain rule.
            skew = self._shifted_strike * self._slope
            cash_density = np.where((self.is_arbitrage & self._clips), 0.0, cash * side * self._density)
            first_in_d2 = cash_density * (1.0 + skew * d2)
            second_in_d2 = cash_density * (skew - d2 - skew * d2 * d2)
            d2_per_forward = 1.0 / (self._shifted_forward * std_dev)
            d2_per_std_dev = -self._d1 / std_dev
            # Only under Black's model is d2 curved in the forward, and the skew term proportional to the strike.
            curvature_term = 0.0 if self._normal else first_in_d2 * std_dev
            strike_in_skew = 0.0 if self._normal else cash_density * self._slope
            digital_per_strike = -first_in_d2 / (self._shifted_strike * std_dev) - strike_in_skew

            plain_delta = plain * side * self._cdf_d1
            plain_vega = plain * self._shifted_strike * self._density
            return Sensitivities(
                forward=plain_delta + first_in_d2 * d2_per_forward,
                gamma=(plain_vega * std_dev + second_in_d2 - curvature_term) * d2_per_forward * d2_per_forward,
                std_dev=plain_vega + first_in_d2 * d2_per_std_dev,
                slope=-cash_density * self._shifted_strike,
                strike=digital_per_strike - plain * side * self.flat_digital,
            )


@overload
def skew_digital(
    option_type: Scalar | str,
    strike: Scalar,
    forward: Scalar,
    std_dev: Scalar,
    std_dev_slope: Scalar,
    discount: Scalar = 1.0,
    *,
    payoff: Literal["cash", "asset"] = "cash",
    normal: bool = False,
    shift: Scalar = 0.0,
    on_arbitrage: ArbitragePolicy = "warn",
) -> float: ...
@overload
def skew_digital(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward: ArrayLike,
    std_dev: ArrayLike,
    std_dev_slope: ArrayLike,
    discount: ArrayLike = 1.0,
    *,
    payoff: Literal["cash", "asset"] = "cash",
    normal: bool = False,
    shift: ArrayLike = 0.0,
    on_arbitrage: ArbitragePolicy = "warn",
) -> Array: ...
def skew_digital(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward: ArrayLike,
    std_dev: ArrayLike,
    std_dev_slope: ArrayLike,
    discount: ArrayLike = 1.0,
    *,
    payoff: Literal["cash", "asset"] = "cash",
    normal: bool = False,
    shift: ArrayLike = 0.0,
    on_arbitrage: ArbitragePolicy = "warn",
) -> float | Array:
    """A digital option's value, allowing for the smile's slope. The numeric arguments broadcast.

    ``option_type`` is +1 or "call", or -1 or "put". ``std_dev`` is vol(strike) * sqrt(T), and ``std_dev_slope``
    its derivative in the strike. ``payoff`` is ``"cash"`` (pays 1) or ``"asset"`` (pays the underlying). The vol
    is Black's on ``forward + shift``, or Bachelier's if ``normal``. Where the smile implies a probability
    outside [0, 1], ``on_arbitrage`` is ``"warn"``, ``"clip"`` or ``"raise"``.

    >>> round(skew_digital(1, 100.0, 100.0, 0.2, -0.001), 6)
    0.499867
    """
    choice("payoff", payoff, ("cash", "asset"))
    choice("on_arbitrage", on_arbitrage, ARBITRAGE_POLICIES)
    checked = {
        "option_type": _arrays.sides(option_type),
        "strike": _arrays.reals("strike", strike),
        "forward": _arrays.reals("forward", forward),
        "std_dev": _arrays.reals("std_dev", std_dev, 0.0),
        "std_dev_slope": _arrays.reals("std_dev_slope", std_dev_slope),
        "discount": _arrays.positives("discount", discount),
        "shift": _arrays.reals("shift", shift),
    }
    given = option_type, strike, forward, std_dev, std_dev_slope, discount, shift
    require_aligned(dict(zip(checked, given, strict=True)))
    _arrays.common_shape(**checked)
    columns = np.broadcast_arrays(*(column.astype(float) for column in checked.values()))
    sides, strikes, forwards, std_devs, slopes, discounts, shifts = columns
    if not flag("normal", normal):
        wanted = "positive; use normal=True or a larger shift"
        _arrays.require("(forward + shift)", forwards + shifts, lambda x: x > 0.0, wanted)
    clip = on_arbitrage == "clip"
    option = SmileOption(sides, strikes, forwards, std_devs, slopes, normal=normal, shift=shifts, clip=clip)
    if option.is_arbitrage.any():
        first = np.unravel_index(option.is_arbitrage.argmax(), strikes.shape)
        finding = f"the smile implies a probability of {option.implied[first]:.6g} at strike {strikes[first]:.10g}"
        where = f" (index {list(map(int, first))}, the first of {option.is_arbitrage.sum()})" if first else ""
        report_arbitrage(on_arbitrage, finding + where, "clip it to [0, 1]")
    if payoff == "cash":
        return _arrays.unwrap(option.value(plain=0.0, cash=discounts))
    # On exercise the asset is worth K + (S - K): K digitals, plus a call or less a put.
    return _arrays.unwrap(option.value(plain=sides * discounts, cash=strikes * discounts))
