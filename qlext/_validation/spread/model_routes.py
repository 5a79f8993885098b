"""Routes to a spread's price under a model: a simulation of a built-in law, or what must hold of any law."""

import functools
import math
from typing import Any

import numpy as np

from qlext._bridge.terms import OptionTerms, replace
from qlext._engines.spread.legs import SpreadPricer
from qlext._validation import simulation
from qlext._validation.routes import Route
from qlext._validation.spread.routes import lognormal_routes
from qlext._validation.spread.sampled_laws import SAMPLERS, Sample
from qlext._validation.spread.twin import NativeLegs, Rule, rule_of
from qlext.formulas._arrays import Array
from qlext.formulas._fourier.bound import lower_bound
from qlext.formulas._fourier.exact import ExactSpread
from qlext.formulas._fourier.law import Law
from qlext.models import Lognormal

_NATIVES = (
    *("Kirk", "Bjerksund-Stensland", "operator splitting", "Pearson", "Choi", "Deng-Li-Zhou", "Gaussian copula"),
    *("grid", "Monte Carlo"),
)
_HEAVY = 1e-3  # the share of a leg's mean on one path
_IDENTITY_TOLERANCE = 1e-6  # of the amounts at stake


def _lost_share(moves: Array) -> float:
    """Under very heavy tails, much of a forward lies on paths that no sample takes."""
    miss, count = abs(float(moves.mean())), len(moves)
    return miss if miss > 3.0 * moves.std() / math.sqrt(count) or moves.max() > _HEAVY * count else 0.0


def _log_moment(logs: Array, power: float) -> tuple[float, float]:
    """The logarithm of E[(S / F)^power], and how far off it may be."""
    powers = np.exp(power * logs)
    powers = min(powers, powers - power * np.expm1(logs), key=np.std)  # they have the same mean
    error = simulation.STANDARD_ERRORS * powers.std() / math.sqrt(len(logs)) + 10.0 * np.ptp(powers) / len(logs)
    return float(np.log(powers.mean())), float(error / powers.mean())


class _Simulation(NativeLegs):
    def __init__(self, pricer: SpreadPricer, terms: OptionTerms, model: Any) -> None:
        super().__init__(pricer, terms)
        self._model = model

    @functools.cached_property
    def _sample(self) -> Sample:
        if self.model_time == 0.0:
            return Sample(np.zeros((2, 1)))
        return SAMPLERS[type(self._model)](self._model, self.model_time, np.random.default_rng(simulation.SEED))

    def _estimate(self, logs: Array, rule: Rule | None) -> tuple[float, float]:
        """Undiscounted. Exercise is by the ``rule``, if there is one."""
        logs, strike = logs[list(self.order)], self.terms.strike
        moves = np.expm1(logs)  # which keeps the sign of the smallest of them
        excess = (self.f1 - self.f2 - strike) + (self.f1 * moves[0] - self.f2 * moves[1])
        parts = self.parts._replace(trigger=0.0)

        lost = 2.0 * abs(parts.plain) * (self.f1 * _lost_share(moves[0]) + self.f2 * _lost_share(moves[1]))

        def estimate(payoffs: Array | None) -> tuple[float, float]:
            controls = [moves[0], *self._sample.controls]
            value, tolerance = simulation.estimate(parts, excess, self.f1 - self.f2 - strike, 1.0, controls, payoffs)
            return value, tolerance + lost

        if rule is None:
            return estimate(None)
        (long, short), side = logs[:: -1 if rule.legs_swapped else 1], parts.side * (-1 if rule.legs_swapped else 1)
        moment, blur = _log_moment(short, rule.alpha)  # so the rule's level is itself an estimate
        margin = math.log(self.f2 if rule.legs_swapped else self.f1) + long - rule.alpha * short + moment - rule.k
        payoffs, lower, higher = ((side * (margin + shift) > 0.0) * parts.side * excess for shift in (0.0, -blur, blur))
        value, tolerance = estimate(payoffs)
        return value, tolerance + max(abs((other - payoffs).mean()) for other in (lower, higher))

    def price(self, rule: Rule | None = None) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            value, tolerance = self._estimate(self._sample.logs, rule)
            if self._sample.coarser is not None:
                tolerance += abs(self._estimate(self._sample.coarser, rule)[0] - value)
        tolerance += 1e-7 * (abs(self.parts.plain) * self.size + abs(self.parts.cash))  # the engine's own error
        return self.discount * value if rule is None else self.floored(value), self.discount * tolerance


def _simulated_routes(pricer: SpreadPricer, terms: OptionTerms, model: Any, bound: str) -> list[Route]:
    simulated = _Simulation(pricer, terms, model)
    routes = [Route("simulation", simulated.price, relation="ceiling" if bound else "equal", is_own=True)]
    if bound:
        used = rule_of(pricer, terms)
        rule = used if bound == "optimal" else simulated.standard_rule(used.legs_swapped)
        routes.append(Route("simulated exercise rule", lambda: simulated.price(rule), is_own=True))
    return routes


def _identities(pricer: SpreadPricer, terms: OptionTerms, model: Any, bound: str) -> list[Route]:
    """They use the model's characteristic function, so they can show a fault, and can't show that there is none."""
    legs = NativeLegs(pricer, terms)
    (side, strike, plain, cash, _), forwards = legs.parts, (legs.f1, legs.f2)
    slack = legs.discount * _IDENTITY_TOLERANCE * (abs(plain) * legs.size + abs(cash))

    @functools.cache
    def law() -> Law:
        return Law(model, legs.model_time).swapped() if legs.order[0] else Law(model, legs.model_time)

    def exact(at: float) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            value, error, _ = ExactSpread(law(), _IDENTITY_TOLERANCE).price(side, at, *forwards, False)
        return legs.discount * value, legs.discount * error + slack

    def lower(at: float) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            return legs.discount * lower_bound(law(), side, at, *forwards, None, False).value, slack + own_error()

    def own_error() -> float:
        return pricer.record(terms).error_estimate() or 0.0

    def by_parity() -> tuple[float, float]:
        opposite = pricer.record(replace(terms, option_type=-terms.option_type)).value()
        known = legs.discount * (plain * side * (legs.f1 - legs.f2 - strike) + cash)
        return known + (opposite if plain else -opposite), slack + own_error()

    def at_zero() -> tuple[float, float]:
        """The price, plus whatever separates the bound from the exact price at a strike of 0."""
        value, tolerance = exact(0.0)
        return pricer.record(terms).value() + lower(0.0)[0] - value, tolerance

    identity = functools.partial(Route, is_own=True, confirms=False)
    routes = [identity("put-call parity", by_parity)]
    if bound:
        routes.append(identity("exact price", lambda: exact(strike), relation="ceiling"))
    elif plain:
        routes.append(identity("Fourier bound", lambda: lower(strike), relation="floor"))
    return [*routes, identity("bound = exact at strike 0", at_zero)] if plain else routes


def model_routes(pricer: SpreadPricer, terms: OptionTerms, model: Any, bound: str) -> list[Route]:
    if type(model) is Lognormal:
        return lognormal_routes(pricer, terms, bound=bound, model=model)
    natives = [Route(name, None, f"it doesn't price the model {type(model).__name__}") for name in _NATIVES]
    return natives + (_simulated_routes if type(model) in SAMPLERS else _identities)(pricer, terms, model, bound)
