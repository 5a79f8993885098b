"""A leg's log-price against its score, with the corners rounded off, for pricing on fixed nodes.

A repair leaves gaps in a distribution, where the price jumps with the score. As the market moved a gap past a node,
an option's value would jump too. A narrow moving average removes the jumps, and leaves any cubic as it is.
"""

import numpy as np

from qlext.formulas._arrays import Array
from qlext.formulas._rules import normal_pdf

_STEP, _REACH = 0.01, 14.0  # of the table, in scores
# Of the average, in scores. A wider one loses variance on kinked quotes, and a narrower one leaves gamma noisy.
_WIDTH = 0.1
_OFFSETS = np.arange(-60, 61) * (_STEP / _WIDTH)
_KERNEL = (3.0 - _OFFSETS**2) * normal_pdf(_OFFSETS)  # it has no second moment
_KERNEL /= _KERNEL.sum()
_HALF_COUNT = round(_REACH / _STEP) + len(_KERNEL) // 2
_EDGES = _STEP * (np.arange(-_HALF_COUNT, _HALF_COUNT + 2) - 0.5)


class RoundedCurve:
    """From a broken line through knots that reach beyond the table. Knots may share a score."""

    def __init__(self, scores: Array, log_prices: Array) -> None:
        # Each cell's exact mean moves continuously with the knots, as a value at one score wouldn't.
        areas = np.append(0.0, np.cumsum(np.diff(scores) * 0.5 * (log_prices[1:] + log_prices[:-1])))
        knot = scores.searchsorted(_EDGES) - 1
        beyond_knot = (_EDGES - scores[knot]) * 0.5 * (log_prices[knot] + np.interp(_EDGES, scores, log_prices))
        self._levels = np.convolve(np.diff(areas[knot] + beyond_knot) / _STEP, _KERNEL, "valid")
        self._rises = np.append(np.diff(self._levels), 0.0)

    def __call__(self, score: Array) -> Array:
        place = (np.clip(score, -_REACH, _REACH) + _REACH) / _STEP
        cell = place.astype(np.intp)
        return self._levels[cell] + (place - cell) * self._rises[cell]
