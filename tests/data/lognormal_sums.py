"""An option on the sum of amounts[j] exp(X[j] - C[j, j] / 2), for normal X with covariance C, given all but one factor.

Along that first factor every long term rises and every short term falls. So the sum crosses the strike once, and the
integral over the factor is closed form. make_basket.py and make_average.py integrate over the other factors.
"""

import numpy as np
from scipy.special import ndtr


def split_factors(amounts: np.ndarray, covariance: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first factor's loadings, along ``direction``, and a row for each other factor, with the strongest first."""
    first = direction / np.sqrt(direction @ np.linalg.solve(covariance, direction))
    residual = covariance - np.outer(first, first)
    variances, vectors = np.linalg.eigh(residual * np.outer(amounts, amounts))
    others = (vectors[:, 1:] * np.sqrt(variances[1:])).T / amounts  # the smallest variance is 0
    return first, others[::-1]


def conditional_prices(
    amounts: np.ndarray, strike: float, first: np.ndarray, others: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The call and the digital call at each row of ``points``, which holds the other factors' values."""
    # The strike is one more term, on which no factor loads.
    amounts = np.append(amounts, -strike)
    first = np.append(first, 0.0)
    others = np.pad(others, ((0, 0), (0, 1)))
    forwards = amounts * np.exp(points @ others - 0.5 * (others**2).sum(axis=0))
    is_long, is_short = 1.0 * (amounts > 0.0), 1.0 * (amounts < 0.0)

    # Newton's method on ln(long terms / short terms), which is almost linear in the first factor.
    crossing = np.zeros(len(points))
    for _ in range(50):
        sizes = abs(forwards) * np.exp(np.outer(crossing, first) - 0.5 * first**2)
        long, short = sizes @ is_long, sizes @ is_short
        slope = sizes @ (is_long * first) / long - sizes @ (is_short * first) / short
        previous = crossing
        crossing = np.clip(crossing - np.log(long / short) / slope, -12.0, 12.0)  # beyond that, the outcome is certain
        if abs(crossing - previous).max() < 1e-7:  # the next step would be about its square
            return (forwards * ndtr(first - crossing[:, None])).sum(axis=1), ndtr(-crossing)
    raise ArithmeticError("the exercise boundary was not found")
