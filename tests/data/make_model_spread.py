"""Recomputes model_spread.csv: Hurd and Zhou's two-dimensional transform, and Caldana and Fusai's lower bound.

Each model is the logarithm of the joint characteristic function of the two log-returns over one year, up to drift.
The parameters are those of tests/test_models.py. Both integrals use the trapezoid rule.
"""

import functools
from pathlib import Path

import numpy as np
from scipy.special import loggamma
from table_files import Prices, Row, compare_or_rewrite

TABLE = Path(__file__).with_name("model_spread.csv")
FORMATS = dict.fromkeys(("call", "lower_bound", "digital_call"), ".9f")
STEP = 0.15  # the contours pass 1 from the nearest pole, so aliasing is of order exp(-2 pi / STEP)
CUTOFF = 100.0


def quadratic_form(u1, u2, std_dev1, std_dev2, correlation):
    return (std_dev1 * u1) ** 2 + 2.0 * correlation * std_dev1 * std_dev2 * u1 * u2 + (std_dev2 * u2) ** 2


def lognormal(u1, u2):
    return -0.5 * quadratic_form(u1, u2, 0.2, 0.1, 0.5)


def stochastic_volatility(u1, u2):
    scale1, scale2, correlation = 1.0, 0.5, 0.5
    variance_correlation1, variance_correlation2 = -0.5, 0.25
    v0, kappa, theta, sigma = 0.04, 1.0, 0.04, 0.05
    zeta = -0.5 * (quadratic_form(u1, u2, scale1, scale2, correlation) + 1j * (scale1**2 * u1 + scale2**2 * u2))
    gamma = kappa - 1j * sigma * (variance_correlation1 * scale1 * u1 + variance_correlation2 * scale2 * u2)
    root = np.sqrt(gamma**2 - 2.0 * sigma**2 * zeta)
    decayed = 1.0 - np.exp(-root)
    denominator = 2.0 * root - (root - gamma) * decayed
    from_v0 = 2.0 * zeta * decayed / denominator * v0
    from_theta = -kappa * theta / sigma**2 * (2.0 * np.log(denominator / (2.0 * root)) + root - gamma)
    return from_v0 + from_theta


def variance_gamma(u1, u2):
    a_plus, a_minus, weight, rate = 20.4499, 24.4499, 0.4, 10.0

    def one_process(u):
        return -rate * (np.log(1.0 - 1j * u / a_plus) + np.log(1.0 + 1j * u / a_minus))

    return weight * one_process(u1 + u2) + (1.0 - weight) * (one_process(u1) + one_process(u2))


def jump_diffusion(jump_transform, u1, u2):
    """``jump_transform`` turns a normal jump's exponent, i u mean - u^2 variance / 2, into the jump's transform."""
    diffusion = -0.5 * quadratic_form(u1, u2, 0.15, 0.1, 0.5)
    common = jump_transform(1j * (0.06 * u1 + 0.03 * u2) - 0.5 * quadratic_form(u1, u2, 0.03, 0.09, -0.8))
    own1 = jump_transform(1j * 0.02 * u1 - 0.5 * (0.06 * u1) ** 2)
    own2 = jump_transform(1j * -0.07 * u2 - 0.5 * (0.01 * u2) ** 2)
    common_rate, rate1, rate2 = 0.2, 0.2, 0.1
    return diffusion + common_rate * (common - 1.0) + rate1 * (own1 - 1.0) + rate2 * (own2 - 1.0)


MODELS = {
    "lognormal": lognormal,
    "stochastic_volatility": stochastic_volatility,
    "variance_gamma": variance_gamma,
    "normal_jumps": functools.partial(jump_diffusion, np.exp),
    "laplace_jumps": functools.partial(jump_diffusion, lambda exponent: 1.0 / (1.0 - exponent)),
}


def call_and_digital(log_characteristic, strike: float) -> tuple[float, float]:
    # The integrand at -u is the conjugate of that at u, so half of the plane is enough.
    half_line = np.arange(0.5 * STEP, CUTOFF, STEP)
    u1 = half_line[:, None] - 3.0j
    u2 = np.concatenate([-half_line, half_line]) + 1.0j
    power = 1j * (u1 + u2) - 1.0  # the call is proportional to strike ** -power
    log_payoff_transform = loggamma(power) + loggamma(-1j * u2) - loggamma(1j * u1 + 1.0)
    integrand = np.exp(log_characteristic(u1, u2) + log_payoff_transform - power * np.log(strike))
    weight = 2.0 * (STEP / (2.0 * np.pi)) ** 2
    return weight * integrand.sum().real, weight * (integrand * power).sum().real / strike


def lower_bound(log_characteristic, strike: float, forward2: float) -> float:
    def characteristic(u1, u2):
        return np.exp(log_characteristic(u1, u2))

    alpha = forward2 / (forward2 + strike)
    k = np.log(forward2 + strike)
    z = np.arange(0.5 * STEP, 3.0 * CUTOFF, STEP) - 1.0j
    leg1 = characteristic(z - 1j, -alpha * z)
    leg2 = characteristic(z, -alpha * z - 1j)
    cash = characteristic(z, -alpha * z)
    exercise = np.exp(1j * z * (log_characteristic(0j, -1j * alpha) - k)) / (1j * z)
    return STEP / np.pi * (exercise * (leg1 - leg2 - strike * cash)).sum().real


def recompute(row: Row) -> Prices:
    model, strike, discount = MODELS[row["model"]], float(row["strike"]), float(row["discount"])
    forward1, forward2 = float(row["forward1"]), float(row["forward2"])
    drift1 = np.log(forward1) - model(-1j, 0j).real
    drift2 = np.log(forward2) - model(0j, -1j).real

    def log_characteristic(u1, u2):
        """Of the two log-prices."""
        return model(u1, u2) + 1j * (drift1 * u1 + drift2 * u2)

    call, digital = call_and_digital(log_characteristic, strike)
    bound = lower_bound(log_characteristic, strike, forward2)
    return {"call": discount * call, "lower_bound": discount * bound, "digital_call": discount * digital}


def allowed(row: Row, prices: Prices) -> Prices:
    return dict.fromkeys(prices, 1e-9)  # the last decimal


if __name__ == "__main__":
    compare_or_rewrite(TABLE, recompute, allowed, FORMATS)
