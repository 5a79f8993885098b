"""Recomputes basket.csv: closed form along one factor, and a product of trapezoid rules over the others.

Each factor's step is cut until the next finer product rule agrees.
"""

from pathlib import Path

import numpy as np
from lognormal_sums import conditional_prices, split_factors
from scipy.stats import norm
from table_files import Prices, Row, compare_or_rewrite

TABLE = Path(__file__).with_name("basket.csv")
FORMATS = dict.fromkeys(("call", "digital_call"), ".11f")
REACH = 9.0  # deviations from the origin
AGREEMENT = 1e-11


def product_rule(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for independent standard normals."""
    axes = [step * np.arange(-(REACH // step), REACH // step + 1) for step in steps]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(steps))
    points = points[np.linalg.norm(points, axis=1) < REACH]
    return points, (steps * norm.pdf(points)).prod(axis=1)


def recompute(row: Row) -> Prices:
    weights, forwards, std_devs, upper_triangle = (
        np.array(row[column].split(), float) for column in ("weights", "forwards", "std_devs", "correlations")
    )
    amounts = weights * forwards
    correlation = np.zeros((len(amounts), len(amounts)))
    correlation[np.triu_indices(len(amounts), 1)] = upper_triangle
    correlation += correlation.T + np.eye(len(amounts))
    covariance = correlation * np.outer(std_devs, std_devs)
    first, others = split_factors(amounts, covariance, np.sign(amounts) * std_devs)

    def integrate(steps: np.ndarray) -> np.ndarray:
        points, probabilities = product_rule(steps)
        return np.array(conditional_prices(amounts, float(row["strike"]), first, others, points)) @ probabilities

    steps = np.full(len(others), 0.8)
    prices = integrate(steps)
    for factor in range(len(others)):
        while True:
            finer_steps = steps.copy()
            finer_steps[factor] *= 0.7
            finer_prices = integrate(finer_steps)
            if abs(finer_prices - prices).max() < AGREEMENT:
                break
            steps, prices = finer_steps, finer_prices
    return {"call": prices[0], "digital_call": prices[1]}


def allowed(row: Row, prices: Prices) -> Prices:
    return dict.fromkeys(prices, 1e-10)


if __name__ == "__main__":
    compare_or_rewrite(TABLE, recompute, allowed, FORMATS)
