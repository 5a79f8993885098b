"""Where a sum of exponentials in u meets the strike, for many sums at once.

Row i's sum is that of ``amounts * scales[i] * exp(first * u)``. Each is read at unit steps in u. It crosses once in a
cell whose ends are on opposite sides of the strike, and may cross twice in a cell where it turns.
"""

from typing import Any

import numpy as np

from qlext.formulas._kernels.jit import kernel
from qlext.formulas._kernels.lanes import all_of, exponential_sums, exponentials, lanes, where

_REACH = 8.0  # N(-8) = 6e-16
_MOST_STEPS = 60  # enough for bisection alone
_LAST_STEP = 1e-4  # the error that a Halley step leaves is about its cube


@kernel()
def _root(amounts: Any, scales: Any, row: Any, first: Any, level: float, bracket: Any, rises: Any) -> Any:
    """Halley's method. ``bracket`` has its low end, a first guess and its high end."""
    low, u, high = bracket
    is_settled = low == high
    for _ in range(_MOST_STEPS):
        if all_of(is_settled):
            break
        total, slope, curvature = exponential_sums(amounts, scales, row, first, u)
        excess = total - level
        is_past = (excess > 0.0) == rises
        low, high = where(is_past, low, u), where(is_past, u, high)
        step = -excess * slope / (slope * slope - 0.5 * excess * curvature)
        is_inside = (low <= u + step) & (u + step <= high)
        u = where(is_settled, u, where(is_inside, u + step, 0.5 * (low + high)))
        is_settled = is_settled | (is_inside & (abs(step) * (abs(slope) + abs(curvature)) <= _LAST_STEP * abs(slope)))
    return u


@kernel()
def _near_turns(excess: Any, slopes: Any, count: int) -> Any:
    """The cells in which a sum turns, and may reach the strike although neither end does."""
    before, after, slope_before, slope_after = excess[:-count], excess[count:], slopes[:-count], slopes[count:]
    is_near = np.empty(len(before), np.bool_)
    for i in lanes(len(before)):
        turns_back = (slope_before[i] * slope_after[i] < 0.0) & ((before[i] > 0.0) == (after[i] > 0.0))
        reach = np.maximum(abs(slope_before[i]), abs(slope_after[i]))
        is_near[i] = turns_back & (np.minimum(abs(before[i]), abs(after[i])) < reach)
    return np.nonzero(is_near)[0]


@kernel()
def _sign_changes(excess: Any, count: int) -> Any:
    return np.nonzero((excess[:-count] > 0.0) != (excess[count:] > 0.0))[0]


@kernel()
def crossings(amounts: Any, scales: Any, first: Any, strike: float) -> Any:
    """Each sum's excess over the strike at the top of the range. Then each crossing's row, u and direction.

    The direction is 1 for a rise and -1 for a fall. It is 0 for a turn that proves not to reach the strike.
    """
    count, start = len(scales), min(first.min(), 0.0) - _REACH
    grid = np.arange(start, max(first.max(), 0.0) + _REACH + 1.0)
    on_grid = exponentials(np.outer(grid, first)) * amounts
    excess = (on_grid @ scales.T).ravel() - strike  # every row at the first grid point, then at the next
    single = _sign_changes(excess, count)
    sloped, slopes, turns = amounts * first, excess[:0], single[:0]
    if sloped.min() < 0.0:
        slopes = ((on_grid * first) @ scales.T).ravel()
        turns = _near_turns(excess, slopes, count)

    size = len(single) + 2 * len(turns)
    rows, places, directions = np.empty(size, np.int64), np.empty(size), np.empty(size)
    for i in lanes(len(single)):
        cell, row = divmod(single[i], count)
        low, before, after = start + cell, excess[single[i]], excess[single[i] + count]
        guess, rises = low + before / (before - after), after > 0.0
        rows[i], directions[i] = row, np.sign(after - before)
        places[i] = _root(amounts, scales, row, first, strike, (low, guess, low + 1.0), rises)

    for i in lanes(len(turns)):
        cell, row = divmod(turns[i], count)
        low, is_trough = start + cell, slopes[turns[i]] < 0.0
        turn = _root(sloped, scales, row, first, 0.0, (low, low + 0.5, low + 1.0), is_trough)
        is_above = exponential_sums(amounts, scales, row, first, turn)[0] > strike
        is_pair = is_above != (excess[turns[i]] > 0.0)
        reach_back, reach_on = is_pair * (turn - low), is_pair * (low + 1.0 - turn)
        for half, (begin, end) in enumerate(((turn - reach_back, turn), (turn, turn + reach_on))):
            slot, rises = slice(len(single) + half, size, 2), is_above == (half == 0)
            rows[slot][i], directions[slot][i] = row, is_pair * (2.0 * rises - 1.0)
            places[slot][i] = _root(amounts, scales, row, first, strike, (begin, 0.5 * (begin + end), end), rises)
    return excess[-count:], rows, places, directions
