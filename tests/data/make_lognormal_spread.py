"""Recomputes lognormal_spread.csv: Black's formula given leg 2's normal, integrated over that normal.

The rule is composite Gauss-Legendre. Its panels halve in width toward each point where the integrand is sharp.
"""

from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, roots_legendre
from scipy.stats import norm
from table_files import Prices, Row, compare_or_rewrite

TABLE = Path(__file__).with_name("lognormal_spread.csv")
FORMATS = dict.fromkeys(("call", "put", "digital_call", "digital_put"), ".15g")
REACH = 14.0  # deviations; a leg's own measure is centred at most 3 out


def graded_rule(sharp_points: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal."""
    offsets = 0.5 ** np.arange(45)
    edges = [np.arange(-REACH, REACH + 0.1, 0.125)]
    edges += [point + np.concatenate([-offsets, [0.0], offsets]) for point in sharp_points]
    edges = np.unique(np.concatenate(edges))
    half_widths = 0.5 * np.diff(edges)[:, None]
    unit_nodes, unit_weights = roots_legendre(24)
    nodes = (edges[:-1, None] + half_widths * (1.0 + unit_nodes)).ravel()
    return nodes, (half_widths * unit_weights).ravel() * norm.pdf(nodes)


def zeros_of(function) -> list[float]:
    grid = np.linspace(-REACH, REACH, 20_001)
    changes = np.flatnonzero(np.diff(function(grid) > 0.0))
    return [brentq(function, grid[i], grid[i + 1], xtol=1e-15) for i in changes]


def recompute(row: Row) -> Prices:
    strike, correlation = float(row["strike"]), float(row["correlation"])
    forward1, forward2 = float(row["forward1"]), float(row["forward2"])
    std_dev1, std_dev2 = float(row["std_dev1"]), float(row["std_dev2"])
    explained = correlation * std_dev1
    residual = std_dev1 * np.sqrt((1.0 - correlation) * (1.0 + correlation))

    def forward_given(z):
        return forward1 * np.exp(explained * z - 0.5 * explained**2)

    def strike_given(z):
        return strike + forward2 * np.exp(std_dev2 * z - 0.5 * std_dev2**2)

    exercise_boundary = zeros_of(lambda z: forward_given(z) * np.exp(-0.5 * residual**2) - strike_given(z))
    nodes, weights = graded_rule(exercise_boundary + zeros_of(strike_given))
    forwards, strikes = forward_given(nodes), strike_given(nodes)

    d2 = np.where(forwards > strikes, np.inf, -np.inf)  # where the outcome is certain
    if residual > 0.0:
        uncertain = strikes > 0.0
        d2[uncertain] = np.log(forwards[uncertain] / strikes[uncertain]) / residual - 0.5 * residual
    d1 = d2 + residual
    return {
        "call": weights @ (forwards * ndtr(d1) - strikes * ndtr(d2)),
        "put": weights @ (strikes * ndtr(-d2) - forwards * ndtr(-d1)),
        "digital_call": weights @ ndtr(d2),
        "digital_put": weights @ ndtr(-d2),
    }


def allowed(row: Row, prices: Prices) -> Prices:
    scale = float(row["forward1"]) + float(row["forward2"]) + abs(float(row["strike"]))
    return {"call": 1e-14 * scale, "put": 1e-14 * scale, "digital_call": 1e-13, "digital_put": 1e-13}


if __name__ == "__main__":
    compare_or_rewrite(TABLE, recompute, allowed, FORMATS)
