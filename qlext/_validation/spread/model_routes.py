"""Routes to a spread's price under a model: a simulation of a built-in law, or what must hold of any law."""

import functools
import math
from typing import Any

import numpy as np

from qlext._validation import simulation
from qlext._validation.routes import Route
from qlext._validation.simulation import Array
from qlext._validation.spread.identities import identity_routes
from qlext._validation.spread.legs import SHARED_RULE, Bound, ExerciseRule, SpreadLegs
from qlext._validation.spread.routes import NATIVE_ROUTES, lognormal_routes
from qlext._validation.spread.sampled_laws import SAMPLERS, SampledReturns
from qlext.models import Lognormal, StochasticVolatility

_HEAVY = 1e-3  # one path with this share of a leg's mean shows a heavy tail; an ordinary one has 1e-6
_ENGINE_ERROR = 1e-7  # of the amounts at stake: what `FourierSpreadEngine` always accepts


def _lost_share(returns: Array) -> float:
    """Under very heavy tails, much of a forward lies on paths that no sample takes."""
    miss, paths = abs(float(returns.mean())), len(returns)
    is_heavy = simulation.misses_its_mean(miss, returns.std(), paths) or returns.max() > _HEAVY * paths
    return miss if is_heavy else 0.0


def _log_moment(logs: Array, power: float) -> tuple[float, float]:
    """The logarithm of E[(S / F)^power], and how far off it may be."""
    powers = np.exp(power * logs)
    powers = min(powers, powers - power * np.expm1(logs), key=np.std)  # they have the same mean
    sampling = simulation.STANDARD_ERRORS * powers.std() / math.sqrt(len(logs))
    error = sampling + simulation.unseen_allowance(np.ptp(powers), len(logs))
    return float(np.log(powers.mean())), float(error / powers.mean())


class _SimulatedLaw:
    def __init__(self, legs: SpreadLegs, model: Any) -> None:
        self._legs, self._model = legs, model

    @functools.cached_property
    def _sample(self) -> SampledReturns:
        time = self._legs.model_time
        if time == 0.0:
            return SampledReturns(np.zeros((2, 1)))
        return SAMPLERS[type(self._model)](self._model, time, np.random.default_rng(simulation.SEED))

    def _estimate(self, logs: Array, rule: ExerciseRule | None) -> tuple[float, float]:
        """Undiscounted. Exercise is by the ``rule``, if there is one."""
        legs = self._legs
        logs = logs[legs.order]
        long_return, short_return = np.expm1(logs)  # which keeps the sign of the smallest of them
        excess = legs.moneyness + (legs.f1 * long_return - legs.f2 * short_return)  # over the strike
        payoff = legs.payoff._replace(trigger=0.0)
        controls = [long_return, *self._sample.controls]
        lost_forwards = legs.f1 * _lost_share(long_return) + legs.f2 * _lost_share(short_return)
        lost = 2.0 * abs(payoff.plain) * lost_forwards
        if rule is None:
            value, tolerance = simulation.estimate(payoff, excess, legs.moneyness, 1.0, controls)
            return value, tolerance + lost

        sign = -1 if rule.legs_swapped else 1
        first, second = logs[::sign]
        first_forward = legs.f2 if rule.legs_swapped else legs.f1
        log_moment, moment_error = _log_moment(second, rule.alpha)  # so the rule's boundary is itself an estimate
        log_moneyness = math.log(first_forward) + first - rule.alpha * second + log_moment - rule.k

        def paid(boundary_shift: float) -> Array:
            is_exercised = sign * payoff.side * (log_moneyness + boundary_shift) > 0.0
            return is_exercised * payoff.side * excess

        payoffs = paid(0.0)
        value, tolerance = simulation.estimate(payoff, excess, legs.moneyness, 1.0, controls, payoffs)
        boundary_error = max(abs((paid(shift) - payoffs).mean()) for shift in (-moment_error, moment_error))
        return value, tolerance + lost + boundary_error

    def price(self, rule: ExerciseRule | None = None) -> tuple[float, float]:
        legs = self._legs
        with np.errstate(all="ignore"):
            value, tolerance = self._estimate(self._sample.logs, rule)
            if self._sample.coarser is not None:
                coarser_value, _ = self._estimate(self._sample.coarser, rule)
                tolerance += abs(coarser_value - value)
        tolerance += _ENGINE_ERROR * legs.payoff.at_stake(legs.size)
        present_value = legs.discount * value if rule is None else legs.floored(value)
        return present_value, legs.discount * tolerance


def _simulated_routes(legs: SpreadLegs, model: Any, bound: Bound) -> list[Route]:
    law = _SimulatedLaw(legs, model)
    routes = [Route("simulation", law.price, relation="ceiling" if bound else "equal", is_own=True)]

    def under_rule() -> tuple[float, float]:
        rule = legs.engines_rule()
        return law.price(rule if bound == "optimal" else legs.standard_rule(rule.legs_swapped))

    if bound:
        shares = SHARED_RULE if bound == "optimal" else "the engine's choice of which leg the rule is on"
        routes.append(Route("simulated exercise rule", under_rule, is_own=True, shares=shares))
    return routes


def _as_it_stands(model: Any) -> Any:
    """A model from `StochasticVolatility.from_heston` follows a ``ql.HestonModel``, which is read here."""
    if type(model).__module__ != StochasticVolatility.__module__ or not hasattr(model, "heston_model"):
        return model
    heston = model.heston_model
    return StochasticVolatility(
        scale1=model.scale1,
        scale2=model.scale2,
        correlation=model.correlation,
        variance_correlation1=heston.rho() if model.variance_correlation1 is None else model.variance_correlation1,
        variance_correlation2=model.variance_correlation2,
        v0=heston.v0(),
        kappa=heston.kappa(),
        theta=heston.theta(),
        sigma=heston.sigma(),
    )


def model_routes(legs: SpreadLegs, bound: Bound) -> list[Route]:
    model = _as_it_stands(legs.arguments["model"])
    if type(model) is Lognormal:
        return lognormal_routes(legs, bound, model)
    natives = [Route(name, None, f"it doesn't price the model {type(model).__name__}") for name in NATIVE_ROUTES]
    if type(model) in SAMPLERS:
        return natives + _simulated_routes(legs, model, bound)
    return natives + identity_routes(legs, bound)
