"""Digitals that never rise with the strike, and that are the quoted ones wherever those already don't.

Each table has a row for each distribution, and a column for each strike, or for each cell between two.
"""

import numpy as np
import scipy

from qlext.formulas._arrays import Array

_ROUNDING = 1e-10  # in a cell's probability
_KINK_RATIO, _LEAST_KINK = 10.0, 1e-9  # a fall in the smile's slope is a kink if it is so many times its neighbours'
_ROWS_AT_ONCE = 16  # more would cost digits


def non_increasing(chances: Array, grid: Array, rounding: float) -> Array:
    """The isotonic regression of each row that rises by more than ``rounding``, weighted by its cells' widths.

    Rows go to SciPy end to end, each lowered so far beneath the one before that none is pooled with it.
    """
    rising = np.flatnonzero(np.diff(chances).max(axis=1, initial=0.0) > rounding)
    levels = chances.copy() if len(rising) else chances
    for start in range(0, len(rising), _ROWS_AT_ONCE):
        rows = rising[start : start + _ROWS_AT_ONCE]
        own, widths = chances[rows], np.diff(grid[rows])
        drops = np.cumsum(np.append(0.0, own.max(axis=1)[1:] - own.min(axis=1)[:-1] + 1.0))[:, None]
        fit = scipy.optimize.isotonic_regression((own - drops).ravel(), weights=widths.ravel(), increasing=False)
        levels[rows] = fit.x.reshape(own.shape) + drops
    return levels


def concave_kinks(grid: Array, vols: Array) -> Array:
    """By cell. Such a kink is a negative point mass, which the rest of the cell's mass may hide."""
    turns = np.pad(np.diff(np.diff(vols) / np.diff(grid)), ((0, 0), (2, 2)))
    across, beside = turns[:, 1:-2] + turns[:, 2:-1], abs(turns[:, :-3]) + abs(turns[:, 3:])
    return across < -(_KINK_RATIO * beside + _LEAST_KINK)


def monotone_chances(strikes: Array, chances: Array, row: Array, grid: Array, kinks: Array, in_cells: Array) -> Array:
    """The ``chances`` of ending above the ``strikes``, once each one's ``row`` of ``in_cells`` is monotone.

    ``in_cells`` has the mean of that chance between neighbouring strikes of the ``grid``. A strike in a cell that
    holds arbitrage takes the cell's level after isotonic regression. Any other stays between its neighbours' levels.
    """
    quoted, last = in_cells.clip(0.0, 1.0), in_cells.shape[1] - 1
    levels = non_increasing(quoted, grid, _ROUNDING)

    def level(cell: Array) -> Array:
        """Of any cell, even beyond the grid."""
        return np.where(cell < 0, 1.0, np.where(cell > last, 0.0, levels[row, cell.clip(0, last)]))

    next_strike = (grid[row] > strikes[:, None]).argmax(axis=1)
    cell = np.where(strikes < grid[row, -1], next_strike - 1, last + (strikes > grid[row, -1]))
    own = row, cell.clip(0, last)
    holds_arbitrage = (cell == own[1]) & ((abs(levels[own] - quoted[own]) > _ROUNDING) | kinks[own])
    return np.where(holds_arbitrage, levels[own], chances.clip(level(cell + 1), level(cell - 1)))
