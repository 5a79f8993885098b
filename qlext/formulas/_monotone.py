"""Digitals that never rise with the strike, and that are the quoted ones wherever those already don't."""

import numpy as np
import scipy

from qlext.formulas._arrays import Array

_ROUNDING = 1e-10  # in a cell's probability
_KINK_RATIO, _LEAST_KINK = 10.0, 1e-9  # a fall in the smile's slope is a kink if it is so many times its neighbours'


def _has_concave_kink(grid: Array, vols: Array) -> Array:
    """By cell. Such a kink is a negative point mass, which the rest of the cell's mass may hide."""
    slopes = np.diff(vols, axis=0) / np.diff(grid, axis=0)
    turns = np.pad(np.diff(slopes, axis=0), ((2, 2), (0, 0)))
    across, beside = turns[1:-2] + turns[2:-1], abs(turns[:-3]) + abs(turns[3:])
    return across < -(_KINK_RATIO * beside + _LEAST_KINK)


def monotone_chances(strikes: Array, chances: Array, column: Array, grid: Array, vols: Array, in_cells: Array) -> Array:
    """The ``chances`` of ending above the ``strikes``, once each one's ``column`` of ``in_cells`` is monotone.

    ``in_cells`` has the mean of that chance between neighbouring strikes of the ``grid``. A strike in a cell that
    holds arbitrage takes the cell's level after isotonic regression. Any other stays between its neighbours' levels.
    """
    quoted, widths = in_cells.clip(0.0, 1.0), np.diff(grid, axis=0)
    levels = quoted.copy()
    for own in np.flatnonzero(np.diff(quoted, axis=0).max(axis=0) > _ROUNDING).tolist():
        fit = scipy.optimize.isotonic_regression(quoted[:, own], weights=widths[:, own], increasing=False)
        levels[:, own] = fit.x
    holds_arbitrage = (abs(levels - quoted) > _ROUNDING) | _has_concave_kink(grid, vols)

    # Two cells are added at each end, for a strike beyond the grid and for its neighbour.
    levels = np.pad(levels, ((2, 2), (0, 0)), constant_values=((1.0, 0.0), (0.0, 0.0)))
    holds_arbitrage = np.pad(holds_arbitrage, ((2, 2), (0, 0)))
    cell = 1 + (grid[:-1, column] <= strikes).sum(axis=0) + (strikes > grid[-1, column])
    between_neighbours = chances.clip(levels[cell + 1, column], levels[cell - 1, column])
    return np.where(holds_arbitrage[cell, column], levels[cell, column], between_neighbours)
