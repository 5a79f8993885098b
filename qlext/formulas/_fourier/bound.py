"""The Caldana-Fusai lower bound: exercise where S1 / S2^alpha > exp(k) / E[S2^alpha], not where S1 - S2 > K."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from qlext._errors import PricingError
from qlext.formulas._fourier.gil_pelaez import GilPelaezInversion
from qlext.formulas._fourier.law import NUMERAIRES, Law

_SEARCH_WIDTHS = 4.0
_DAMPING_TOLERANCE = 1e-10  # of F1 + F2 + |K|
_FRACTIONS = np.linspace(0.0, 1.0, 33)


class LowerBound(NamedTuple):
    value: float  # undiscounted
    alpha: float
    k: float
    swapped: bool  # whether alpha and k describe the opposite option on the swapped legs
    inversion: GilPelaezInversion


def exercise_value(probabilities: Any, strike: float, f1: float, f2: float) -> float:
    """E[S1 - S2 - K; exercise], from the exercise probability under each numeraire."""
    return float(f1 * probabilities[1] - f2 * probabilities[2] - strike * probabilities[0])


def _log_moment(law: Law, alpha: float) -> float:
    """ln E[(S2 / F2)^alpha], or inf."""
    powers = alpha * (_FRACTIONS if alpha > 1.0 else _FRACTIONS[::16])  # up to 1, a moment always exists
    logs, good = law.moments((0.0, 1.0), powers, NUMERAIRES[:1])
    return logs[0, -1] if good[0] == len(powers) or (alpha <= 1.0 and good[0]) else math.inf


def _standard(law: Law, strike: float, f1: float, f2: float, damping: float | None) -> LowerBound:
    """The call's bound at alpha = F2 / (F2 + K) and k = ln(F2 + K)."""
    moment = _log_moment(law, f2 / (f2 + strike)) if f2 + strike > 0.0 else math.inf
    if moment == math.inf and strike < 0.0:
        return _by_parity(_standard(law.swapped(), -strike, f2, f1, damping), strike, f1, f2)
    alpha, level = f2 / (f2 + strike), math.log((f2 + strike) / f1) - law.require_numbers(moment)
    inversion = GilPelaezInversion(law, (1.0, -alpha), level)
    value = exercise_value(inversion.above(level), strike, f1, f2)
    if damping is not None:
        # The integral doesn't depend on the damping, so a difference is rounding or a missing moment.
        chosen = abs(inversion.damping).max()
        allowed = (_DAMPING_TOLERANCE + 2.0 * inversion.error) * (f1 + f2 + abs(strike))
        try:
            inversion = GilPelaezInversion(law, (1.0, -alpha), level, damping=damping)
            reference, value = value, exercise_value(inversion.above(level), strike, f1, f2)
            miss = abs(value - reference)
        except PricingError:
            miss = math.inf
        if not miss <= allowed:
            raise PricingError(
                f"damping is {damping!r}, which spoils the price (by {miss:.1e}) through rounding or a moment "
                f"that {law.name} lacks; leave it out, or use one nearer {chosen:.2g}"
            )
    return LowerBound(value, alpha, math.log(f2 + strike), False, inversion)


def near(bound: LowerBound, law: Law, side: float) -> Callable[[float, float, float], float]:
    """The standard bound by strike and forwards, close to ``bound``'s market and on its nodes."""
    own = law.swapped() if bound.swapped else law

    @functools.cache
    def rule(alpha: float) -> tuple[GilPelaezInversion, float]:
        moment = own(np.array([0j]), np.array([-1j * alpha]))[0].real
        return bound.inversion.like(own, (1.0, -alpha), bound.inversion.level), moment

    def value(strike: float, f1: float, f2: float) -> float:
        parity = f1 - f2 - strike
        strike, f1, f2 = (-strike, f2, f1) if bound.swapped else (strike, f1, f2)
        inversion, moment = rule(f2 / (f2 + strike))
        call = exercise_value(inversion.above(math.log((f2 + strike) / f1) - moment), strike, f1, f2)
        return _floored(call + parity * bound.swapped, parity, side)

    return value


def _floored(call: float, parity: float, side: float) -> float:
    """No lower than the value of never or always exercising."""
    return max(call, 0.0, parity) - (parity if side < 0.0 else 0.0)


def _by_parity(swapped: LowerBound, strike: float, f1: float, f2: float) -> LowerBound:
    return swapped._replace(value=swapped.value + f1 - f2 - strike, swapped=True)


def _optimal(law: Law, strike: float, f1: float, f2: float) -> LowerBound:
    """The call's best bound. The true boundary's slope lies in [0, 1] for K >= 0, so the best alpha does too."""
    if strike < 0.0:
        return _by_parity(_optimal(law.swapped(), -strike, f2, f1), strike, f1, f2)
    found = []

    def shortfall(alpha: float) -> float:
        # Start from the true boundary's tangent of that slope; the best line cuts a little inside it.
        tangent = alpha * math.log(f2 / alpha) + (1.0 - alpha) * math.log(strike / (1.0 - alpha)) - math.log(f1)
        inversion = GilPelaezInversion(law, (1.0, -alpha), tangent, margin=_SEARCH_WIDTHS)
        span = max(_SEARCH_WIDTHS * inversion.width, 1e-9)
        best = scipy.optimize.minimize_scalar(
            lambda x: -exercise_value(inversion.above(tangent + x * span), strike, f1, f2),
            bounds=(0.0, 1.0),
            method="bounded",
            options={"xatol": 1e-8},
        )
        k = tangent + best.x * span + math.log(f1) + _log_moment(law, alpha)
        found.append(LowerBound(-float(best.fun), alpha, float(k), False, inversion))
        return best.fun

    centre = math.log(f2 / strike)  # the standard alpha's logit
    spread = 1.0 + 3.0 * law.decay((0.0, 1.0))[0] ** 2
    scipy.optimize.minimize_scalar(
        lambda x: shortfall(float(scipy.special.expit(np.clip(centre + x, -30.0, 30.0)))),
        bounds=(-spread, spread),
        method="bounded",
        options={"xatol": 1e-6},
    )
    return max(found, key=lambda bound: bound.value)


def lower_bound(
    law: Law, side: float, strike: float, f1: float, f2: float, damping: float | None, optimize: bool
) -> LowerBound:
    """The bound on a call or a put, floored at the value of never or always exercising."""
    bound = _standard(law, strike, f1, f2, damping)
    if optimize and strike != 0.0:  # at 0 the standard bound is exact
        bound = max(bound, _optimal(law, strike, f1, f2), key=lambda candidate: candidate.value)
    return bound._replace(value=_floored(bound.value, f1 - f2 - strike, side))
