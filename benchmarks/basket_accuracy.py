"""A seeded random search of the lognormal basket's errors, error estimates, Greeks and steps.

    python benchmarks/basket_accuracy.py --first 0 --trades 200

A trade depends only on its number, so runs can be split and any case can be looked at alone. The referee shares no
code with the engine. Each trade is a call and a digital call, and errors are in units of the sum's standard deviation
for the call, and of the amount for the digital.
"""

import argparse
import functools
import math
import time
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from qlext.formulas._basket.option import LognormalSum, Payoff

FAMILIES = ("three legs", "four legs", "spread of averages", "calendar of averages")
BASIS_POINT = 1e-4
SCRAMBLES = 8


class Trade(NamedTuple):
    family: str
    amounts: np.ndarray
    vols: np.ndarray
    overlap: np.ndarray  # the covariance at unit vols
    strike: float
    bumped: np.ndarray  # 1 on the terms whose vol is bumped

    def covariance(self, bump=0.0):
        vols = self.vols + bump * self.bumped
        return np.outer(vols, vols) * self.overlap

    def width(self):
        return math.sqrt(self.amounts @ np.expm1(self.covariance()) @ self.amounts)

    def payoff(self, is_digital):
        return Payoff(1.0, self.strike, float(not is_digital), float(is_digital))

    def sum(self, bump=0.0):
        return LognormalSum(self.amounts, self.covariance(bump))


def correlation(random):
    """Mostly high, as between related prices, and sometimes exactly 1 or -1."""
    choices = [random.uniform(-1.0, 1.0), 1.0 - 10.0 ** random.uniform(-2.5, -0.5), 1.0, -1.0]
    return random.choice(choices, p=[0.3, 0.6, 0.07, 0.03])


def draw(number):
    random, family = np.random.default_rng([21, number]), FAMILIES[number % len(FAMILIES)]
    start = random.integers(20, 600)
    if family.endswith("legs"):
        count = 3 if family == "three legs" else 4
        weights = random.uniform(0.3, 1.0, count) * np.r_[1.0, -1.0, random.choice([-1.0, 1.0], count - 2)]
        amounts, vols = weights * random.uniform(50.0, 110.0, count), random.uniform(0.1, 1.0, count)
        betas = np.array([correlation(random) for _ in range(count)])
        matrix = np.outer(betas, betas) + np.diag(1.0 - betas**2)
        overlap, bumped = matrix * start / 365.0, np.eye(count)[0]
    else:
        count, step = random.integers(3, 22), random.choice([1, 1, 1, 7])
        first = second = start + step * np.arange(count)
        forwards, leg_vols, rho = random.uniform(60.0, 100.0, 2), random.uniform(0.1, 1.0, 2), correlation(random)
        if family == "calendar of averages":
            first = first[-1:] if random.random() < 0.3 else first + step * count
            forwards[1], leg_vols[1], rho = forwards[0], leg_vols[0], 1.0
        leg, times = np.repeat([0, 1], [len(first), count]), np.r_[first, second] / 365.0
        amounts, vols = (forwards / [len(first), -count])[leg], leg_vols[leg]
        overlap = np.minimum.outer(times, times) * np.where(leg == leg[:, None], 1.0, rho)
        bumped = np.ones(len(leg)) if family == "calendar of averages" else 1.0 - leg
    trade = Trade(family, amounts, vols, overlap, 0.0, bumped)
    linear_width = math.sqrt(amounts @ trade.covariance() @ amounts)
    return trade._replace(strike=amounts.sum() + random.uniform(-3.0, 3.0) * linear_width)


@functools.cache
def normals(points):
    return [ndtri(qmc.Sobol(44, seed=100 + seed).random(points) + 2.0**-31) for seed in range(SCRAMBLES)]


def referee(trade, points=1 << 13):
    """The call and the digital, and their standard errors.

    It takes Black's formula over the move that all terms share, where there is one. Otherwise it takes it over the
    move that only the long, or only the short, terms share. Sobol points cover the rest.
    """
    amounts, covariance = trade.amounts, trade.covariance()
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-12 * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    best = 0.0, np.zeros(len(amounts), bool)
    for group in (amounts != 0.0, amounts > 0.0, amounts < 0.0, *np.eye(len(amounts), dtype=bool)):
        move = np.linalg.lstsq(root, group.astype(float), rcond=None)[0]
        if np.allclose(root @ move, group, atol=1e-8):
            deviation = 1.0 / np.linalg.norm(move)
            if deviation * abs(amounts @ group) >= best[0] * abs(amounts @ best[1]):
                best = deviation, group
    deviation, group = best
    values, vectors = np.linalg.eigh(covariance - deviation**2 * np.outer(group, group))
    rest = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1]
    leading = np.column_stack([rest.T @ amounts, rest.T @ abs(amounts), np.eye(len(amounts))])
    rest = rest @ np.linalg.qr(leading)[0]  # the net sum and the gross sum get Sobol's best dimensions
    runs = []
    for sample in normals(points):
        sample = sample[:, : len(amounts)].copy()
        weights = np.exp(-1.5 * (sample[:, :2] ** 2).sum(axis=1))  # the two main moves are drawn twice as wide
        sample[:, :2] *= 2.0
        terms = amounts * np.exp(sample @ rest.T - 0.5 * (rest * rest).sum(axis=1))
        forward, strike = terms @ group, trade.strike - terms @ ~group
        digital = share = (forward > strike).astype(float)
        if deviation:
            d2 = np.log(forward / strike) / deviation - 0.5 * deviation
            crosses, sign = forward * strike > 0.0, np.sign(forward)
            digital = np.where(crosses, ndtr(sign * d2), digital)
            share = np.where(crosses, ndtr(sign * (d2 + deviation)), share)
        runs.append(np.array([forward * share - strike * digital, digital]) @ weights / weights.sum())
    return np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / math.sqrt(SCRAMBLES)


def measure(trade, is_digital, right, standard_error):
    """Vega's error is relative, with a floor under a small vega of a twentieth of the scale per unit of log vol."""
    scale, payoff, total = 1.0 if is_digital else trade.width(), trade.payoff(is_digital), trade.sum()
    started = time.process_time()
    value = total.value(payoff)
    seconds = time.process_time() - started
    beyond_noise = max(abs(value - right) - 5.0 * standard_error - 1e-7 * scale, 0.0)
    up, down = (trade.sum(bump).value(payoff) for bump in (BASIS_POINT, -BASIS_POINT))
    per_vol = (trade.covariance(BASIS_POINT) - trade.covariance(-BASIS_POINT)) / (2.0 * BASIS_POINT)
    vega = (total.derivatives(payoff).per_covariance * per_vol).sum()
    estimate, unit = total.error(payoff), scale / trade.vols[0]
    return {
        "error beyond the referee's noise": beyond_noise / scale,
        "that error over the estimate": beyond_noise / estimate,
        "the referee's standard error": standard_error / scale,
        "estimate": estimate / scale,
        "vega against a 1 bp bump": abs((up - down) / (2.0 * BASIS_POINT) - vega) / max(abs(vega), 0.05 * unit),
        "seconds": seconds,
    }


def largest_step(trade, is_digital):
    """The largest jump in the price as a vol rises by 3%, in steps of 0.1% of itself.

    Sixth differences take out what is smooth, and multiply a jump by 10.
    """
    values = [trade.sum(bump).value(trade.payoff(is_digital)) for bump in trade.vols[0] * np.linspace(0.0, 0.03, 31)]
    return {"step": abs(np.diff(values, 6)).max() / 10.0 / (1.0 if is_digital else trade.width())}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--trades", type=int, default=200)
    parser.add_argument("--steps", action="store_true", help="scan each trade's vol for jumps instead")
    arguments = parser.parse_args()
    found = {}
    for number in range(arguments.first, arguments.first + arguments.trades):
        trade = draw(number)
        if arguments.steps:
            results = [largest_step(trade, is_digital) for is_digital in (False, True)]
        else:
            values, errors = referee(trade)
            results = [measure(trade, is_digital, values[is_digital], errors[is_digital]) for is_digital in (0, 1)]
        for name in results[0]:
            found.setdefault((trade.family, name), []).append((max(result[name] for result in results), number))
    for (family, name), rows in found.items():
        worst = ", ".join(f"{figure:.1e} (trade {number})" for figure, number in sorted(rows, reverse=True)[:3])
        print(f"{family:22}{name:34} median {np.median([figure for figure, _ in rows]):.1e}, worst {worst}")


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        main()
