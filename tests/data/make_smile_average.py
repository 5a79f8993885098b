"""Recomputes smile_average.csv: Euler paths of each leg's local vol, which Dupire's formula takes from its surface.

The surface is SSVI. At log-moneyness k the variance is theta / 2 * (1 + rho phi k + sqrt((phi k + rho)^2 + 1 - rho^2)),
with theta = vol^2 t and phi = eta / sqrt(theta (1 + theta)). The table's own seeds and steps are not known, so it is
reproduced only to within the two standard errors.
"""

import functools
from pathlib import Path

import numpy as np
from table_files import Prices, Row, compare_or_rewrite

TABLE = Path(__file__).with_name("smile_average.csv")
FORMATS = {"value": ".5f", "standard_error": ".1e"}
STEP_SHARE = 0.02  # a step is at most a day, and this share of the time so far, since the skew is steepest at the start
FIRST_STEP = 0.01  # in days


def local_variance(k: np.ndarray, time: float, vol: float, rho: float, eta: float) -> np.ndarray:
    theta = vol**2 * time
    phi = eta / np.sqrt(theta * (1.0 + theta))
    root = np.sqrt((phi * k + rho) ** 2 + 1.0 - rho**2)
    variance = 0.5 * theta * (1.0 + rho * phi * k + root)
    slope = 0.5 * theta * phi * (rho + (phi * k + rho) / root)
    curvature = 0.5 * theta * phi**2 * (1.0 - rho**2) / (root * root * root)
    per_theta = (variance - k * slope * (0.5 + theta) / (1.0 + theta)) / theta
    density = (1.0 - 0.5 * k * slope / variance) ** 2 - 0.25 * slope**2 * (1.0 / variance + 0.25) + 0.5 * curvature
    return vol**2 * per_theta / density


@functools.lru_cache(maxsize=1)  # neighbouring rows differ only in the strike
def simulated_sums(legs: str, correlation: float, paths: int) -> np.ndarray:
    terms = [[float(number) for number in leg.split()] for leg in legs.split(";")]
    fixings = [range(*map(int, leg[5:])) for leg in terms]
    root = np.linalg.cholesky(correlation + (1.0 - correlation) * np.eye(len(terms)))
    random, log_moneyness, sums = np.random.default_rng(1), np.zeros((len(terms), paths)), np.zeros(paths)
    now = 0.0
    for day in range(1, max(days[-1] for days in fixings) + 1):
        while now < day:
            later = min(now + max(STEP_SHARE * now, FIRST_STEP), day)
            shocks = root @ random.standard_normal(log_moneyness.shape)
            for k, shock, (_, _, vol, rho, eta, *_) in zip(log_moneyness, shocks, terms, strict=True):
                variance = local_variance(k, (now + later) / 730.0, vol, rho, eta) * (later - now) / 365.0
                k += np.sqrt(variance) * shock - 0.5 * variance
            now = later
        for k, days, (weight, forward, *_) in zip(log_moneyness, fixings, terms, strict=True):
            if day in days:
                sums += weight * forward * np.exp(k) / len(days)
    return sums


def recompute(row: Row, paths: int = 50_000) -> Prices:
    sums = simulated_sums(row["legs"], float(row["correlation"]), paths)
    payoffs = np.maximum(float(row["side"]) * (sums - float(row["strike"])), 0.0)
    return {"value": payoffs.mean(), "standard_error": payoffs.std(ddof=1) / np.sqrt(paths)}


def allowed(row: Row, prices: Prices) -> Prices:
    return {"value": 4.0 * np.hypot(float(row["standard_error"]), prices["standard_error"])}


if __name__ == "__main__":
    compare_or_rewrite(TABLE, recompute, allowed, FORMATS)
