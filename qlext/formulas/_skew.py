"""Single-asset options on a smile: Black or Bachelier values, and the skew term that a digital needs."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qlext._arguments import choice, flag
from qlext._errors import ARBITRAGE_POLICIES, report_arbitrage
from qlext.formulas import _arrays
from qlext.formulas._columns import require_aligned
from qlext.formulas._rules import normal_pdf

_ROUNDING = 1e-12  # a probability this close to [0, 1] is inside it


class Sensitivities(NamedTuple):
    """Partial derivatives of an undiscounted value, in the arguments of `SmileOption`."""

    forward: Any
    gamma: Any
    std_dev: Any
    slope: Any
    strike: Any


class SmileOption:
    """The undiscounted plain option and unit digital at one strike, on numbers or arrays.

    ``slope`` is d std_dev / d strike. With ``normal``, ``std_dev`` is absolute and ``shift`` is ignored.
    Without any deviation, an option at the strike is exercised only where ``inclusive``.
    """

    def __init__(
        self,
        side: Any,
        strike: Any,
        forward: Any,
        std_dev: Any,
        slope: Any = 0.0,
        *,
        normal: bool = False,
        shift: Any = 0.0,
        clip: bool = False,
        inclusive: Any = False,
    ) -> None:
        ndtr = scipy.special.ndtr
        with np.errstate(all="ignore"):
            intrinsic = side * (forward - strike)
            live = (std_dev > 1e-100) & (normal | (strike + shift > 0.0))
            s = np.where(live, std_dev, 1.0)
            # A normal smile is the same algebra with a and k at 1.
            a, k = (1.0, 1.0) if normal else (np.where(live, forward + shift, 1.0), np.where(live, strike + shift, 1.0))
            d = (forward - strike) / s if normal else np.log(a / k) / s - 0.5 * s
            if _arrays.any_of(np.logical_not(live)):
                certain = np.where((intrinsic > 0.0) | (inclusive & (intrinsic == 0.0)), side, -side)
                d = np.where(live, d, certain * 1e10)
            d = np.minimum(np.maximum(d, -1e10), 1e10)
            d1 = d if normal else d + s
            density = normal_pdf(d)
            self.flat_digital = ndtr(side * d)
            self._exercised = self.flat_digital if normal else ndtr(side * d1)
            if normal:
                plain = intrinsic * self.flat_digital + s * density
            else:
                plain = np.where(live, side * (a * self._exercised - k * self.flat_digital), intrinsic)
            self.plain = np.maximum(plain, 0.0)
            self.implied = self.flat_digital - side * k * slope * density
            self.is_arbitrage = np.abs(self.implied - 0.5) > 0.5 + _ROUNDING
            self._clipped = self.is_arbitrage & clip
            inside = np.minimum(np.maximum(self.implied, 0.0), 1.0)
            self.digital = inside if clip else np.where(self.is_arbitrage, self.implied, inside)
        self._terms = side, a, k, s, slope, d, d1, density, normal

    def value(self, plain: Any, cash: Any) -> Any:
        """The value of ``plain`` plain options and ``cash`` unit digitals."""
        with np.errstate(under="ignore"):
            return plain * self.plain + cash * self.digital

    def flat_value(self, plain: Any, cash: Any) -> Any:
        """`value` without the skew term."""
        with np.errstate(under="ignore"):
            return plain * self.plain + cash * self.flat_digital

    def sensitivities(self, plain: Any, cash: Any) -> Sensitivities:
        """Partial derivatives of `value`."""
        side, a, k, s, slope, d, d1, density, normal = self._terms
        with np.errstate(all="ignore"):
            held = np.where(self._clipped, 0.0, cash * side * density)
            skew = k * slope
            first, second = held * (1.0 + skew * d), held * (skew - d - skew * d * d)  # in d
            per_forward, per_std_dev = 1.0 / (a * s), -d1 / s
            vega = plain * k * density
            return Sensitivities(
                forward=plain * side * self._exercised + first * per_forward,
                gamma=(vega * s + second - (0.0 if normal else first * s)) * per_forward * per_forward,
                std_dev=vega + first * per_std_dev,
                slope=-held * k,
                strike=-first / (k * s) - (0.0 if normal else held * slope) - plain * side * self.flat_digital,
            )


def skew_digital(
    option_type: ArrayLike,
    strike: ArrayLike,
    forward: ArrayLike,
    std_dev: ArrayLike,
    std_dev_slope: ArrayLike,
    discount: ArrayLike = 1.0,
    *,
    payoff: str = "cash",
    normal: bool = False,
    shift: ArrayLike = 0.0,
    on_arbitrage: str = "warn",
) -> Any:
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
    side, k, f, s, slope, factor, offset = np.broadcast_arrays(*(x.astype(float) for x in checked.values()))
    if not flag("normal", normal):
        _arrays.require(
            "(forward + shift)", f + offset, lambda x: x > 0.0, "positive; use normal=True or a larger shift"
        )
    option = SmileOption(side, k, f, s, slope, normal=normal, shift=offset, clip=on_arbitrage == "clip")
    if option.is_arbitrage.any():
        first = np.unravel_index(option.is_arbitrage.argmax(), k.shape)
        finding = f"the smile implies a probability of {option.implied[first]:.6g} at strike {k[first]:.10g}"
        where = f" (index {list(map(int, first))}, the first of {option.is_arbitrage.sum()})" if first else ""
        report_arbitrage(on_arbitrage, finding + where, "clip it to [0, 1]")
    return _arrays.unwrap(option.value(0.0, factor) if payoff == "cash" else option.value(side * factor, k * factor))
