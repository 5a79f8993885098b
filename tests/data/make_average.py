"""Recomputes average.csv: closed form along one factor, and scrambled Sobol points over the others.

The standard errors come from independent scrambles. The table's own seeds are not known, so it is reproduced only to
within the two standard errors.
"""

from pathlib import Path

import numpy as np
from lognormal_sums import conditional_prices, split_factors
from scipy.special import ndtri
from scipy.stats import qmc
from table_files import Prices, Row, compare_or_rewrite

TABLE = Path(__file__).with_name("average.csv")
FORMATS = {"width": ".6f", "call": ".8f", "call_error": ".1e", "digital_call": ".8f", "digital_error": ".1e"}
SCRAMBLES = 16
SOBOL_BITS = 30


def recompute(row: Row, points: int = 2**15) -> Prices:
    fixings, correlation = int(row["fixings"]), float(row["correlation"])
    vol1, vol2 = float(row["vol1"]), float(row["vol2"])
    times = (int(row["first_day"]) + int(row["step_days"]) * np.arange(fixings)) / 365.0
    between_legs = [[vol1**2, correlation * vol1 * vol2], [correlation * vol1 * vol2, vol2**2]]
    between_dates = np.minimum.outer(times, times)
    covariance = np.kron(between_legs, between_dates)
    amounts = np.repeat([float(row["forward1"]), -float(row["forward2"])], fixings) / fixings

    # The first factor moves leg 1's average, and leaves leg 2 where it is.
    direction = np.kron([1.0, 0.0], between_dates.sum(axis=1))
    first, others = split_factors(amounts, covariance, direction)
    estimates = []
    for seed in range(SCRAMBLES):
        uniforms = qmc.Sobol(len(others), bits=SOBOL_BITS, seed=seed).random(points)
        normals = ndtri(uniforms + 0.5 ** (SOBOL_BITS + 1))  # the middle of each cell, which is never 0
        calls, digitals = conditional_prices(amounts, float(row["strike"]), first, others, normals)
        # The sum's forward is a control variate for the call, whose slope in it is about the exercise probability.
        sampled_forward = np.mean(np.exp(normals @ others - 0.5 * (others**2).sum(axis=0)) @ amounts)
        estimates.append((calls.mean() - digitals.mean() * (sampled_forward - amounts.sum()), digitals.mean()))
    call, digital = np.mean(estimates, axis=0)
    call_error, digital_error = np.std(estimates, axis=0, ddof=1) / np.sqrt(SCRAMBLES)
    return {
        "width": np.sqrt(amounts @ covariance @ amounts),
        "call": call,
        "call_error": call_error,
        "digital_call": digital,
        "digital_error": digital_error,
    }


def allowed(row: Row, prices: Prices) -> Prices:
    """Four standard errors of the difference."""
    return {
        "width": 1e-6,
        "call": 4.0 * np.hypot(float(row["call_error"]), prices["call_error"]),
        "digital_call": 4.0 * np.hypot(float(row["digital_error"]), prices["digital_error"]),
    }


if __name__ == "__main__":
    compare_or_rewrite(TABLE, recompute, allowed, FORMATS)
