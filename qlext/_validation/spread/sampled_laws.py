"""Samples of the built-in laws, from their definitions. Nothing here uses a characteristic function."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlext._validation.simulation import Array, correlated_normals
from qlext.models import JumpDiffusion, StochasticVolatility, VarianceGamma

# The counts keep each simulation to a second or two.
_PATHS = 1_000_000
_VARIANCE_PATHS = 400_000
_VARIANCE_DRAWS = 20_000_000  # paths times steps
_LEAST_STEP_PAIRS, _MOST_STEP_PAIRS = 12.0, 50.0  # steps come in pairs, for the rerun on every other one
_LEAST_VOL_OF_VARIANCE = 1e-5  # below this, the variance's noise would be lost in rounding


class SampledReturns(NamedTuple):
    logs: Array  # legs x paths: the logarithm of each price over its forward
    controls: Sequence[Array] = ()  # each has a true mean of 0
    coarser: Array | None = None  # the same paths with steps twice as long, where time is cut into steps


def _jump_diffusion(model: JumpDiffusion, time: float, random: np.random.Generator) -> SampledReturns:
    std_devs = math.sqrt(time) * np.array([[model.vol1], [model.vol2]])
    logs = std_devs * correlated_normals(model.correlation, _PATHS, random) - 0.5 * std_devs**2
    controls = []
    common = (model.common_mean1, model.common_mean2), (model.common_std_dev1, model.common_std_dev2)
    for rate, *sizes in (
        (model.common_rate, *common),
        (model.rate1, (model.mean1, 0.0), (model.std_dev1, 0.0)),
        (model.rate2, (0.0, model.mean2), (0.0, model.std_dev2)),
    ):
        if rate > 0.0:
            means, deviations = np.array(sizes)[:, :, None]
            count, growth = random.poisson(rate * time, _PATHS), means + 0.5 * deviations**2
            if model.jump_law == "normal":
                scale, mean_jump = count.astype(float), np.exp(growth)
            else:  # each jump is scaled by an exponential variable
                scale, mean_jump = random.gamma(count), 1.0 / (1.0 - growth)
            normals = correlated_normals(model.common_correlation, _PATHS, random)
            logs += means * scale + deviations * np.sqrt(scale) * normals - rate * time * (mean_jump - 1.0)
            controls.append(scale - rate * time)
    return SampledReturns(logs, controls)


def _variance_gamma(model: VarianceGamma, time: float, random: np.random.Generator) -> SampledReturns:
    """Rises and falls are gamma processes. There is a shared pair, and a pair for each leg."""
    shapes = model.rate * time * np.array([[model.weight], [1.0 - model.weight], [1.0 - model.weight]])
    rises, falls = random.gamma(shapes, size=(2, 3, _PATHS))
    moves = rises / model.a_plus - falls / model.a_minus
    drift = model.rate * time * (math.log1p(-1.0 / model.a_plus) + math.log1p(1.0 / model.a_minus))
    return SampledReturns(moves[0] + moves[1:] + drift, [*(rises - shapes), *(falls - shapes)])


def _variance_path(model: StochasticVolatility, step: float, steps: int, paths: int, random: Any) -> list[Array]:
    """The variance at the end, and its sums over the starts of the even steps and of the odd. Each step is exact."""
    decay = math.exp(-model.kappa * step)
    decayed_time = -math.expm1(-model.kappa * step) / model.kappa if model.kappa else step
    variance, sums = np.full(paths, model.v0), np.zeros((2, paths))
    for i in range(steps):
        sums[i % 2] += variance
        if model.sigma < _LEAST_VOL_OF_VARIANCE:
            variance = model.theta + (variance - model.theta) * decay
        else:
            unit = 0.25 * model.sigma**2 * decayed_time
            freedom = max(4.0 * model.kappa * model.theta / model.sigma**2, 1e-12)
            variance = unit * random.noncentral_chisquare(freedom, variance * decay / unit)
    return [variance, *sums]


def _stochastic_volatility(model: StochasticVolatility, time: float, random: np.random.Generator) -> SampledReturns:
    """Given the variance's path, the legs are lognormal."""
    pairs_per_year = max(4.0 * model.sigma, model.kappa)  # more, the faster the variance moves
    steps = 2 * math.ceil(min(max(_LEAST_STEP_PAIRS, time * pairs_per_year), _MOST_STEP_PAIRS))
    paths = min(_VARIANCE_DRAWS // steps, _VARIANCE_PATHS)
    last, even, odd = _variance_path(model, time / steps, steps, paths, random)
    scales = np.array([[model.scale1], [model.scale2]])
    leverage = np.array([[model.variance_correlation1], [model.variance_correlation2]])
    values, vectors = np.linalg.eigh([[1.0, model.correlation], [model.correlation, 1.0]] - leverage * leverage.T)
    own_noise = (vectors * np.sqrt(values.clip(0.0))) @ random.standard_normal((2, paths))
    unseen_noise = random.standard_normal(paths)

    def logs(starts: Array, step: float) -> Array:
        # The trapezoid rule that is exact for mean reversion. The path's points show only a share of its noise.
        half = 0.5 * model.kappa * step
        share = math.tanh(half) / half if half else 1.0
        total = share * step * (starts + 0.5 * (last - model.v0)) + (1.0 - share) * model.theta * time
        if model.sigma < _LEAST_VOL_OF_VARIANCE:
            driver = np.sqrt(total) * unseen_noise
        else:
            # The rest makes the total itself uncertain, with a variance of this much of its mean.
            unseen = (0.5 * model.sigma * step) ** 2 * ((1.0 - share) / half**2 if half > 1e-3 else 1.0 / 3.0)
            log_variance = np.log1p(unseen / (total + 1e-300))
            total = total * np.exp(np.sqrt(log_variance) * unseen_noise - 0.5 * log_variance)
            driver = (last - model.v0 + model.kappa * (total - model.theta * time)) / model.sigma
        return scales * (leverage * driver + np.sqrt(total) * own_noise) - 0.5 * scales**2 * total

    return SampledReturns(logs(even + odd, time / steps), coarser=logs(even, 2.0 * time / steps))


SAMPLERS: dict[type, Callable[[Any, float, np.random.Generator], SampledReturns]] = {
    JumpDiffusion: _jump_diffusion,
    StochasticVolatility: _stochastic_volatility,
    VarianceGamma: _variance_gamma,
}
