"""An adaptive integral that no step can hide from.

Gauss rules, and so SciPy's ``quad``, have no node at a cell's ends, and a step between an end and the first node is
never seen. Clenshaw-Curtis has, and its last two coefficients say whether the cell is smooth.
"""

import math
from collections.abc import Callable

import numpy as np

_ORDER = 16
_NODES = 0.5 - 0.5 * np.cos(np.pi * np.arange(_ORDER + 1) / _ORDER)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(2.0 * _NODES - 1.0, _ORDER))
_WEIGHTS = np.array([0.0 if n % 2 else 1.0 / (1.0 - n * n) for n in range(_ORDER + 1)]) @ _TO_SERIES
_WIDEST = 1.0 / 32.0  # so that nodes are at most 0.003 apart
_NARROWEST = 1e-14
_INSIDE = 2e-14  # the range's own ends may be steps, so they are read from just inside
_MAX_CELLS = 100_000
_SAFETY = 4.0  # a cell's error is taken as this many times its last two coefficients: a margin, not a bound
_CELL_TOLERANCE = 1e-14  # of the whole integral


def searched_integral(
    function: Callable[[float], float], low: float, high: float, noise: float, floor: float
) -> tuple[float, float]:
    """The integral and its error. ``noise`` is the function's rounding, and an error below ``floor`` is slight."""
    edges = np.linspace(low, high, math.ceil((high - low) / _WIDEST) + 1)
    starts, widths = edges[:-1], np.diff(edges)
    total = error = size = 0.0
    cells = 0
    with np.errstate(under="ignore"):
        while len(starts):
            nodes = np.minimum(np.maximum(starts[:, None] + widths[:, None] * _NODES, low + _INSIDE), high - _INSIDE)
            values = np.array(list(map(function, nodes.ravel().tolist()))).reshape(nodes.shape)
            areas = widths * (values @ _WEIGHTS)
            roughness = abs(values @ _TO_SERIES[-2:].T).sum(axis=1)
            errors = _SAFETY * widths * roughness
            size = max(size, abs(areas).sum())
            cells += len(starts)

            is_inaccurate = errors > max(_CELL_TOLERANCE * size, 0.1 * floor)
            can_improve = (roughness > noise) & (widths > _NARROWEST) & (cells < _MAX_CELLS)
            split = is_inaccurate & can_improve
            total += areas[~split].sum()
            error += errors[~split].sum()
            halves = 0.5 * widths[split]
            starts = np.concatenate([starts[split], starts[split] + halves])
            widths = np.tile(halves, 2)
    return float(total), float(error)
