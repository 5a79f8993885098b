"""Where a sum of exponentials in u meets the strike, for many sums at once."""

from typing import NamedTuple

import numpy as np

from qlext.formulas._arrays import Array
from qlext.formulas._kernels.basket import REACH


class Crossings(NamedTuple):
    ends_above: Array  # for each sum, whether it is above the strike at the top of the range
    row: Array  # for each crossing, its sum
    u: Array
    rises: Array


def _solve(terms: Array, first: Array, level: float, low: Array, high: Array, u: Array, rises: Array) -> Array:
    """Halley's method from ``u``, kept within each bracket."""
    powers = np.array([np.ones(len(first)), first, first * first]).T
    found, open_ = u.copy(), np.arange(len(u))
    for _ in range(60):
        total, slope, curvature = ((terms * np.exp(u[:, None] * first)) @ powers).T
        excess = total - level
        is_past = (excess > 0.0) == rises
        low, high = np.where(is_past, low, u), np.where(is_past, u, high)
        step = -excess * slope / (slope * slope - 0.5 * excess * curvature)
        u = u + step
        inside = (low <= u) & (u <= high)
        found[open_] = u = np.where(inside, u, 0.5 * (low + high))
        going = ~(inside & (abs(step) * (abs(slope) + abs(curvature)) <= 1e-4 * abs(slope)))  # the error left is cubic
        count = np.count_nonzero(going)
        if not count:
            break
        if count < 0.7 * len(u):
            open_, terms, low, high, u, rises = (column[going] for column in (open_, terms, low, high, u, rises))
    return found


def _hidden_pairs(terms: Array, first: Array, strike: float, grid: Array, excess: Array, slopes: Array) -> list[Array]:
    """Brackets for two crossings between one pair of grid points, on either side of a turn."""
    row, cell = np.nonzero((slopes[:, :-1] * slopes[:, 1:] < 0.0) & (excess[:, :-1] * excess[:, 1:] > 0.0))
    reach = np.maximum(abs(slopes[row, cell]), abs(slopes[row, cell + 1]))
    near = np.minimum(abs(excess[row, cell]), abs(excess[row, cell + 1])) < reach
    row, cell = row[near], cell[near]
    if not len(row):
        return []
    low, high = grid[cell], grid[cell + 1]
    turn = _solve(terms[row] * first, first, 0.0, low, high, 0.5 * (low + high), slopes[row, cell] < 0.0)
    rises = (terms[row] * np.exp(turn[:, None] * first)).sum(axis=1) > strike
    real = rises != (excess[row, cell] > 0.0)
    halves = ((row, row), (low, turn), (turn, high), (0.5 * (low + turn), 0.5 * (turn + high)), (rises, ~rises))
    return [np.concatenate([left[real], right[real]]) for left, right in halves]


def crossings(terms: Array, first: Array, strike: float) -> Crossings:
    """Row i's sum is that of ``terms[i] * exp(first * u)``."""
    grid = np.arange(min(first.min(), 0.0) - REACH, max(first.max(), 0.0) + REACH + 1.0)
    growth = np.exp(first[:, None] * grid)
    excess = terms @ growth - strike
    is_above = excess > 0.0
    row, cell = np.nonzero(is_above[:, :-1] != is_above[:, 1:])
    before, after, low = excess[row, cell], excess[row, cell + 1], grid[cell]
    brackets = [row, low, low + 1.0, low + before / (before - after), after > 0.0]
    if (terms[0] * first).min() < 0.0:  # it may turn
        slopes = terms @ (growth * first[:, None])
        if pairs := _hidden_pairs(terms, first, strike, grid, excess, slopes):
            brackets = [np.concatenate(both) for both in zip(brackets, pairs, strict=True)]
    row, low, high, guess, rises = brackets
    return Crossings(is_above[:, -1], row, _solve(terms[row], first, strike, low, high, guess, rises), rises)
