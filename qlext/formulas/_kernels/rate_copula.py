"""Digitals on a weighted sum of two rates that a Gaussian copula joins.

Each rate's distribution is a row of knots: rates, and their normal scores. Given the second rate's score, the first's
is normal, and must pass the score that reaches the strike. The second rate is summed over its own cells, so that its
point masses and gaps fall on their edges.
"""

from typing import Any

import numpy as np

from qlext.formulas._kernels.jit import Entry, kernel
from qlext.formulas._kernels.lanes import interpolated, lanes, normal_cdfs

LAST_SCORE = 6.0  # a normal variable is beyond this with a chance of 1e-9
_WIDEST_CELL = 0.5  # in score


@kernel()
def cells(rates: Any, scores: Any) -> Any:
    """The knots that matter, with more between any whose scores are far apart, and each cell's chance."""
    start = max(np.searchsorted(scores, -LAST_SCORE) - 1, 0)
    end = np.searchsorted(scores, LAST_SCORE) + 1
    rates, scores = rates[start:end], np.minimum(np.maximum(scores[start:end], -LAST_SCORE), LAST_SCORE)
    pieces = np.maximum(np.ceil((scores[1:] - scores[:-1]) / _WIDEST_CELL), 1.0)
    if pieces.sum() > len(pieces):
        places = np.cumsum(np.concatenate((np.zeros(1), pieces)))  # of the old knots among the new
        new_places = np.arange(places[-1] + 1.0)
        rates, scores = interpolated(new_places, places, rates), interpolated(new_places, places, scores)
    below = normal_cdfs(scores)
    below[0], below[-1] = 0.0, 1.0
    return rates, scores, below[1:] - below[:-1]


@kernel()
def _digital(first: Any, second: Any, gearings: Any, rho: float, side: float, strike: float) -> float:
    (first_rates, first_scores), (rates, scores, chances) = first, second
    needed_scores = interpolated((strike - gearings[1] * rates) / gearings[0], first_rates, first_scores)
    margins = side * np.sign(gearings[0]) * (rho * scores - needed_scores)
    lower, upper, deviations = margins[:-1], margins[1:], np.empty(len(chances))
    for i in lanes(len(chances)):
        # Its change across a cell counts as a uniform variable's variance, which near correlation +-1 is all there is.
        change = upper[i] - lower[i]
        deviations[i] = 0.5 * (lower[i] + upper[i]) / np.sqrt(1.0 - rho * rho + change * change / 12.0 + 1e-30)
    return normal_cdfs(deviations) @ chances


def _digitals(
    first_rates: Any,
    first_scores: Any,
    second_rates: Any,
    second_scores: Any,
    gearings: Any,
    correlations: Any,
    rows: Any,
    sides: Any,
    strikes: Any,
) -> Any:
    """The last three have an entry for each option, and the others for each row."""
    found, row = np.empty(len(rows)), rows[0]
    second = cells(second_rates[row], second_scores[row])
    for option in range(len(rows)):
        if rows[option] != row:
            row = rows[option]
            second = cells(second_rates[row], second_scores[row])
        first = first_rates[row], first_scores[row]
        found[option] = _digital(first, second, gearings[row], correlations[row], sides[option], strikes[option])
    return found


digitals = Entry(_digitals, "mmmmmvnvv")
