"""Recovers a payoff's terms by calling it, since the wheel returns payoffs without their accessors."""

import bisect
import functools
import math
from collections.abc import Callable

import QuantLib as ql

from qlext._bridge import wheel
from qlext._bridge.terms import PAYOFF_NAMES, OptionTerms
from qlext._errors import RefusedError

_FAR = 2.0**600  # so far beyond any strike that subtracting one changes nothing
_PLAIN_KEEPS_NAN = math.isnan(ql.PlainVanillaPayoff(ql.Option.Call, 0.0)(math.nan))
_ROUND = [float(f"{digits}e{exponent}") for exponent in range(-6, 3) for digits in range(100, 1000)]
_RUNGS = sorted({*_ROUND, *(2.0**exponent for exponent in range(-1074, 1024))})
_LADDER = [*(-rung for rung in reversed(_RUNGS)), 0.0, *_RUNGS]  # most strikes are on it
_LADDERS = {1.0: _LADDER, -1.0: _LADDER[::-1]}
_GUESSES = ((11, ".5e"), (64, ".16e"))  # after so many more halvings, try so many digits
_evaluate = wheel.method(ql.Payoff, "__call__")

AmountByPrice = Callable[[float], float]


def _find_edge(pays: AmountByPrice, outside: float, inside: float) -> tuple[float, float]:
    """The two neighbouring floats between which ``pays`` stops being 0."""
    sign = 1.0 if outside < inside else -1.0
    ladder, inward = _LADDERS[sign], sign * math.inf
    first, last = bisect.bisect_right(_LADDER, sign * outside), bisect.bisect_left(_LADDER, sign * inside)
    rung = bisect.bisect_left(ladder, True, first, last, key=lambda x: pays(x) != 0.0)
    outside, inside = ladder[rung - 1] if rung > first else outside, ladder[rung] if rung < last else inside
    if pays(beside := math.nextafter(outside, inward)):
        return outside, beside + 0.0  # never -0.0
    for steps, digits in _GUESSES:
        for _ in range(steps):
            if not outside != (middle := 0.5 * (outside + inside)) != inside:
                return outside, inside
            if pays(middle):
                inside = middle
            else:
                outside = middle
        guess = float(format(middle, digits))
        beside = math.nextafter(guess, inward)
        if min(outside, inside) <= guess <= max(outside, inside) and not pays(guess) and pays(beside):
            return guess, beside
    return outside, inside


def _shortest(estimate: float, fits: Callable[[float], bool]) -> float:
    """The number with the fewest digits that ``fits``, where rounding hides the last bits of the true one."""
    roundings = (float(f"{estimate:.{digits}e}") for digits in range(16))
    return next(filter(fits, roundings), estimate)


def _unrecognised(detail: str) -> RefusedError:
    return RefusedError(
        f"the payoff is not recognised ({detail}); it must be one of: {', '.join(PAYOFF_NAMES.values())}"
    )


def _plain_strike(payoff: AmountByPrice, side: int) -> float | None:
    """A plain payoff's strike in a few calls, or None if the payoff isn't plain."""
    for x in (0.0, side * 2.0**45):
        if paid := payoff(x):
            strike = x - side * paid
            x = strike + side * (0.25 * abs(strike) + 0.125)
            strike = x - side * payoff(x)
            x = strike + side * 0.25 * abs(strike)  # within a factor of 2, so the subtraction is exact
            strike = x - side * payoff(x)
            beside = math.nextafter(strike, side * math.inf)
            further = strike + side * (abs(strike) + 1.0)
            is_plain = payoff(strike) == 0.0 and payoff(beside) == abs(beside - strike)
            is_plain = is_plain and payoff(math.nextafter(strike, -side * math.inf)) == 0.0
            return strike + 0.0 if is_plain and payoff(further) == abs(further - strike) else None
    return None


def read_payoff(native: ql.Payoff) -> OptionTerms:
    """The terms of a payoff on one number. A basket payoff, when called, is its inner payoff."""
    payoff = functools.partial(_evaluate, wheel.unwrap(native))
    try:
        below, above = payoff(-_FAR), payoff(_FAR)
    except RuntimeError as error:
        raise _unrecognised(f"it can't be evaluated: {error}") from None
    if below == above == 0.0:
        raise _unrecognised("it pays nothing at either extreme, as a super-share or a zero cash amount does")
    if below != 0.0 and above != 0.0:
        raise _unrecognised("it pays at both extremes, as a forward or a percentage strike does")
    side, extreme = (1, above) if below == 0.0 else (-1, below)
    if not math.isfinite(extreme):
        raise _unrecognised(f"it pays {extreme}")
    # An asset call at 0, and a gap with equal strikes, pay just what a plain option pays, but have another
    # strike sensitivity. The plain payoff alone passes a NaN through.
    may_be_plain = extreme == _FAR and math.isnan(payoff(math.nan)) == _PLAIN_KEEPS_NAN
    if may_be_plain and (strike := _plain_strike(payoff, side)) is not None:
        return OptionTerms("plain", side, strike)

    last_out, first_in = _find_edge(payoff, -side * _FAR, side * _FAR)
    if payoff(first_in) == extreme:
        return OptionTerms("cash", side, last_out, cash=extreme)
    before = math.nextafter(last_out, -side * math.inf)
    if payoff(before) != 0.0:  # that zero was in the money: an asset at 0, or a gap at its second strike
        last_out, first_in = _find_edge(payoff, -side * _FAR, before)
    paid = payoff(first_in)
    points = [first_in + side * step * (abs(first_in) + abs(paid) + 1e-9) for step in (0.0, 0.37, 1.9, 1e3)]
    points += [0.0] if side * first_in < 0.0 else []

    paid_at_points = list(map(payoff, points))

    def pays(amount: AmountByPrice) -> bool:
        return paid_at_points == list(map(amount, points))

    def is_second_strike(level: float) -> bool:
        return pays(lambda x: side * (x - level))

    if may_be_plain and is_second_strike(last_out):
        return OptionTerms("plain", side, last_out)
    if pays(lambda x: x):
        return OptionTerms("asset", side, last_out)
    if is_second_strike(last_out):
        return OptionTerms("gap", side, last_out, second_strike=last_out)
    if extreme == _FAR:
        second = first_in - side * paid
        nearby = second + side * 0.25 * abs(second)
        if side * (nearby - first_in) >= 0.0:
            second = nearby - side * payoff(nearby)
        return OptionTerms("gap", side, first_in, second_strike=_shortest(second, is_second_strike))
    raise _unrecognised("in the money it is neither constant nor one for one with the underlying")
