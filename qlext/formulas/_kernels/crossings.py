"""Where a sum of exponentials in u meets the strike, for many sums at once.

Row i's sum is that of ``amounts * scales[i] * exp(first * u)``. Each is read at unit steps in u. It crosses once in a
cell whose ends are on opposite sides of the strike, and may cross twice in a cell where it turns.

Readings are in one flat array: every row at the lowest u, then every row at the next. A cell is known by the place of
its lower reading.
"""

from typing import Any

import numpy as np

from qlext.formulas._kernels.jit import kernel
from qlext.formulas._kernels.lanes import (
    all_of,
    exponential_sums,
    lanes,
    later,
    products,
    scaled_exponentials,
    sign_changes,
    where,
)

_REACH = 8.0  # N(-8) = 6e-16
_MOST_STEPS = 60  # enough for bisection alone
_LAST_STEP = 1e-4  # the error that a Halley step leaves is about its cube


@kernel()
def _brackets(count: int) -> Any:
    """Room for each one's row, low end, first guess, high end and direction."""
    return np.empty(count, np.int64), np.empty(count), np.empty(count), np.empty(count), np.empty(count)


@kernel()
def _solve(amounts: Any, scales: Any, first: Any, level: float, brackets: Any) -> None:
    """Move each guess to where its sum passes the ``level``, by Halley's method, and within its bracket."""
    row, low, u, high, direction = brackets
    is_settled = direction == 0.0
    for _ in range(_MOST_STEPS):
        for i in lanes(len(u)):
            if all_of(is_settled[i]):
                continue
            total, slope, curvature = exponential_sums(amounts, scales, row[i], first, u[i])
            excess = total - level
            is_past = (excess > 0.0) == (direction[i] > 0.0)
            low[i], high[i] = where(is_past, low[i], u[i]), where(is_past, u[i], high[i])
            step = -excess * slope / (slope * slope - 0.5 * excess * curvature)
            is_inside = (low[i] <= u[i] + step) & (u[i] + step <= high[i])
            u[i] = where(is_settled[i], u[i], where(is_inside, u[i] + step, 0.5 * (low[i] + high[i])))
            is_settled[i] |= is_inside & (abs(step) * (abs(slope) + abs(curvature)) <= _LAST_STEP * abs(slope))
        if is_settled.all():
            break


@kernel()
def on_grid(amounts: Any, scales: Any, first: Any) -> Any:
    """The lowest u, the sums' readings, their slopes', and the cells in which a sum turns. Every strike shares them."""
    start = min(first.min(), 0.0) - _REACH
    terms = scaled_exponentials(amounts, products(np.arange(start, max(first.max(), 0.0) + _REACH + 1.0), first))
    sums = (terms @ scales.T).ravel()
    if (amounts * first).min() >= 0.0:
        return start, sums, sums[:0], np.zeros(0, np.int64)
    slopes = ((terms * first) @ scales.T).ravel()
    return start, sums, slopes, sign_changes(slopes, 0.0, len(scales))


@kernel()
def _near_turns(sums: Any, slopes: Any, cells: Any, strike: float, rows: int) -> Any:
    """Those of the ``cells`` in which the sum may reach the strike, although neither end does."""
    is_near = np.empty(len(cells), np.bool_)
    for i in lanes(len(cells)):
        lower, upper = cells[i], cells[i] + rows
        gap = np.minimum(abs(sums[lower] - strike), abs(sums[upper] - strike))
        reach = np.maximum(abs(slopes[lower]), abs(slopes[upper]))
        is_near[i] = ((sums[lower] > strike) == (sums[upper] > strike)) & (gap < reach)
    return cells[is_near]


@kernel()
def _turns(amounts: Any, scales: Any, first: Any, start: float, slopes: Any, cells: Any) -> Any:
    """The u at which the sum turns in each of those cells."""
    brackets = row, low, u, high, direction = _brackets(len(cells))
    for i in lanes(len(cells)):
        row[i], low[i] = cells[i] % len(scales), start + cells[i] // len(scales)
        u[i], high[i], direction[i] = low[i] + 0.5, low[i] + 1.0, where(slopes[cells[i]] > 0.0, -1.0, 1.0)
    _solve(amounts * first, scales, first, 0.0, brackets)
    return u


@kernel()
def crossings(amounts: Any, scales: Any, first: Any, grid: Any, strike: float) -> Any:
    """Each sum at the top of the range. Then each crossing's row, u and direction.

    The direction is 1 for a rise and -1 for a fall. It is 0 beside a turn that proves not to reach the strike.
    """
    (start, sums, slopes, turning), rows = grid, len(scales)
    single = sign_changes(sums, strike, rows)
    double = _near_turns(sums, slopes, turning, strike, rows) if len(turning) else turning
    turn = _turns(amounts, scales, first, start, slopes, double) if len(double) else sums[:0]

    brackets = row, low, u, high, direction = _brackets(len(single) + 2 * len(double))
    for i in lanes(len(single)):
        before, after = sums[single[i]] - strike, sums[single[i] + rows] - strike
        row[i], low[i] = single[i] % rows, start + single[i] // rows
        u[i], high[i], direction[i] = low[i] + before / (before - after), low[i] + 1.0, where(after > 0.0, 1.0, -1.0)
    for i in lanes(len(double)):
        own_row, bottom = double[i] % rows, start + double[i] // rows
        turns_above = exponential_sums(amounts, scales, own_row, first, turn[i])[0] > strike
        toward_turn = where(turns_above, 1.0, 0.0) - where(sums[double[i]] > strike, 1.0, 0.0)
        for half, (begin, end, sign) in enumerate(((bottom, turn[i], 1.0), (turn[i], bottom + 1.0, -1.0))):
            slot = later(i, len(single) + half * len(double))
            row[slot], low[slot], high[slot] = own_row, begin, end
            u[slot], direction[slot] = 0.5 * (begin + end), sign * toward_turn
    _solve(amounts, scales, first, strike, brackets)
    return sums[-rows:], row, u, direction
