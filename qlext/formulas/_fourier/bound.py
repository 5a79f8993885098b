"""The Caldana-Fusai lower bound: exercise where S1 / S2^alpha > exp(k) / E[S2^alpha], not where S1 - S2 > K.

Any rule for exercise gives a lower bound. This one is a half-plane in the log-returns, X1 - alpha X2 > level, with
level = k - ln F1 - ln E[(S2 / F2)^alpha]. Its value is F1 P1 - F2 P2 - K P0, where each P is the half-plane's
probability with leg 1, leg 2 or cash as numeraire. Those are the three terms of the paper's single integral.

Source: R. Caldana and G. Fusai (2013), "A general closed-form spread option pricing formula", Journal of Banking &
Finance 37(12), 4893-4906. We choose the damping from the model, swap the legs where the standard alpha and k don't
exist, and floor the bound at the intrinsic value.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from qlext._errors import PricingError
from qlext.formulas._arrays import Array
from qlext.formulas._fourier.gil_pelaez import GilPelaezInversion
from qlext.formulas._fourier.law import NUMERAIRES, Law

Price = Callable[[float, float, float], float]  # undiscounted, from the strike and the two forwards

# The range of the search for the best bound. These are choices, not derived: any alpha and k give a valid bound, and
# test_the_search_closes_most_of_a_wide_gap holds how good it is.
_SEARCH_WIDTHS = 4.0  # how far the level may rise above the tangent's, in widths of X1 - alpha X2
_LOGIT_RANGE_PER_VARIANCE = 3.0  # alpha's logit moves by up to 1, plus this times leg 2's variance
_MAX_LOGIT = 30.0  # keeps alpha 1e-13 away from 0 and 1

_DAMPING_TOLERANCE = 1e-10  # of F1 + F2 + |K|
_FRACTIONS = np.linspace(0.0, 1.0, 33)  # of a power, at which its moments are checked


class LowerBound(NamedTuple):
    value: float  # undiscounted
    alpha: float
    k: float
    level: float
    swapped: bool  # whether alpha and k describe the opposite option on the swapped legs
    inversion: GilPelaezInversion


def exercise_value(probabilities: Array, strike: float, f1: float, f2: float) -> float:
    """E[S1 - S2 - K; exercise], from the exercise probability under each numeraire."""
    under_cash, under_leg1, under_leg2 = probabilities.tolist()
    return float(f1 * under_leg1 - f2 * under_leg2 - strike * under_cash)


def _log_moment(law: Law, alpha: float) -> float:
    """ln E[(S2 / F2)^alpha], or inf."""
    fractions = _FRACTIONS if alpha > 1.0 else _FRACTIONS[::16]  # up to 1, a moment always exists
    logs, trusted = law.moments((0.0, 1.0), alpha * fractions, NUMERAIRES[:1])
    exists = trusted[0] == len(fractions) or (alpha <= 1.0 and trusted[0])
    return logs[0, -1] if exists else math.inf


def standard_call(law: Law, strike: float, f1: float, f2: float, damping: float | None) -> LowerBound:
    """The call's bound at alpha = F2 / (F2 + K) and k = ln(F2 + K)."""
    log_moment = _log_moment(law, f2 / (f2 + strike)) if f2 + strike > 0.0 else math.inf
    if log_moment == math.inf and strike < 0.0:
        return _by_parity(standard_call(law.swapped(), -strike, f2, f1, damping), strike, f1, f2)
    alpha = f2 / (f2 + strike)
    level = math.log((f2 + strike) / f1) - law.require_numbers(log_moment)
    inversion = GilPelaezInversion(law, (1.0, -alpha), level)
    value = exercise_value(inversion.above(level), strike, f1, f2)
    if damping is not None:
        # The integral doesn't depend on the damping, so a difference is rounding or a missing moment.
        chosen = abs(inversion.damping).max()
        allowed = (_DAMPING_TOLERANCE + 2.0 * inversion.error) * (f1 + f2 + abs(strike))
        try:
            inversion = GilPelaezInversion(law, (1.0, -alpha), level, damping=damping)
            reference = value
            value = exercise_value(inversion.above(level), strike, f1, f2)
            miss = abs(value - reference)
        except PricingError:
            miss = math.inf
        if not miss <= allowed:
            raise PricingError(
                f"damping is {damping!r}, which spoils the price (by {miss:.1e}) through rounding or a moment "
                f"that {law.name} lacks; leave it out, or use one nearer {chosen:.2g}"
            )
    return LowerBound(
        value=value, alpha=alpha, k=math.log(f2 + strike), level=level, swapped=False, inversion=inversion
    )


def near(bound: LowerBound, law: Law, side: float) -> Price:
    """The standard bound by strike and forwards, close to ``bound``'s market and on its nodes."""
    oriented_law = law.swapped() if bound.swapped else law

    @functools.cache
    def inversion_at(alpha: float) -> tuple[GilPelaezInversion, float]:
        log_moment = oriented_law(np.array([0j]), np.array([-1j * alpha]))[0].real
        return bound.inversion.like(oriented_law, (1.0, -alpha), bound.inversion.level), log_moment

    def value(strike: float, f1: float, f2: float) -> float:
        parity = f1 - f2 - strike
        if bound.swapped:
            strike, f1, f2 = -strike, f2, f1
        inversion, log_moment = inversion_at(f2 / (f2 + strike))
        level = math.log((f2 + strike) / f1) - log_moment
        call = exercise_value(inversion.above(level), strike, f1, f2)
        if bound.swapped:  # that was the put
            call += parity
        return floored(call, parity, side)

    return value


def floored(call: float, parity: float, side: float) -> float:
    """The call or the put, no lower than the value of never or always exercising. ``parity`` is F1 - F2 - K."""
    call = max(call, 0.0, parity)
    return call - parity if side < 0.0 else call


def _by_parity(swapped: LowerBound, strike: float, f1: float, f2: float) -> LowerBound:
    """The call, from a call on the swapped legs at -K, which is the put."""
    return swapped._replace(value=swapped.value + f1 - f2 - strike, swapped=True)


def tangent_level(alpha: float, strike: float, f1: float, f2: float) -> float:
    """The level of the true boundary's tangent with that slope. At a strike of 0 the slope is 1."""
    of_strike = (1.0 - alpha) * math.log(strike / (1.0 - alpha)) if strike else 0.0
    return alpha * math.log(f2 / alpha) + of_strike - math.log(f1)


def best_call(law: Law, strike: float, f1: float, f2: float) -> LowerBound:
    """The call's best bound. The true boundary's slope lies in [0, 1] for K >= 0, so the best alpha does too."""
    if strike < 0.0:
        return _by_parity(best_call(law.swapped(), -strike, f2, f1), strike, f1, f2)
    found = []

    def minus_best_value(alpha: float) -> float:
        # Start from the true boundary's tangent of that slope; the best line cuts a little inside it.
        tangent = tangent_level(alpha, strike, f1, f2)
        inversion = GilPelaezInversion(law, (1.0, -alpha), tangent, margin=_SEARCH_WIDTHS)
        span = max(_SEARCH_WIDTHS * inversion.width, 1e-9)
        best = scipy.optimize.minimize_scalar(
            lambda x: -exercise_value(inversion.above(tangent + x * span), strike, f1, f2),
            bounds=(0.0, 1.0),
            method="bounded",
            options={"xatol": 1e-8},
        )
        level = tangent + best.x * span
        k = level + math.log(f1) + _log_moment(law, alpha)
        found.append(
            LowerBound(
                value=-float(best.fun), alpha=alpha, k=float(k), level=float(level), swapped=False, inversion=inversion
            )
        )
        return best.fun

    def alpha_at(offset: float) -> float:
        standard_logit = math.log(f2 / strike)
        return float(scipy.special.expit(np.clip(standard_logit + offset, -_MAX_LOGIT, _MAX_LOGIT)))

    leg2_width, _ = law.decay((0.0, 1.0))
    logit_range = 1.0 + _LOGIT_RANGE_PER_VARIANCE * leg2_width**2
    scipy.optimize.minimize_scalar(
        lambda offset: minus_best_value(alpha_at(offset)),
        bounds=(-logit_range, logit_range),
        method="bounded",
        options={"xatol": 1e-6},
    )
    return max(found, key=lambda bound: bound.value)


def lower_bound(
    law: Law, side: float, strike: float, f1: float, f2: float, damping: float | None, optimize: bool
) -> LowerBound:
    """The bound on a call or a put, floored at the value of never or always exercising."""
    bound = standard_call(law, strike, f1, f2, damping)
    if optimize and strike != 0.0:  # at 0 the standard bound is exact
        bound = max(bound, best_call(law, strike, f1, f2), key=lambda candidate: candidate.value)
    return bound._replace(value=floored(bound.value, f1 - f2 - strike, side))
