"""Spread engines that need only a joint characteristic function."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from qlext._bridge.terms import OptionTerms
from qlext._engines.base import Job
from qlext._engines.lognormal import LognormalSpreadEngine
from qlext._engines.spread import SpreadEngine, unweighted
from qlext._errors import RefusedError, flag, positive, wrong_type
from qlext._market.asset import Asset
from qlext._market.shocks import Shocks
from qlext._market.sources import Correlation, per_year
from qlext.formulas import _differences
from qlext.formulas._arrays import Array
from qlext.formulas._fourier.bound import Bound, lower_bound
from qlext.formulas._fourier.exact import ExactSpread
from qlext.formulas._fourier.law import Law
from qlext.formulas._kernels import entries
from qlext.models import Lognormal, Model

Price = Callable[[float, float, float], float]  # undiscounted, from the strike and the two forwards


def _law(model: Any, time: float, swapped: bool) -> Law:
    law = Law(model if time > 0.0 else Lognormal(vol1=0.0, vol2=0.0, correlation=0.0), time)
    return law.swapped() if swapped else law


@dataclass(frozen=True)
class _BoundMethod:
    damping: float | None
    optimize: bool

    def under(self, law: Law, side: float, digital: bool) -> Price:
        return lambda strike, f1, f2: lower_bound(law, side, strike, f1, f2, self.damping, self.optimize).value

    def lognormal_bound(
        self, side: float, strike: float, f1: float, f2: float, s1: float, s2: float, rho: float, *_: float
    ) -> Bound:
        with np.errstate(all="ignore"):
            law = Law(Lognormal(vol1=s1, vol2=s2, correlation=rho), 1.0)
            return lower_bound(law, side, strike, f1, f2, self.damping, self.optimize)

    def lognormal_value(self, *spread: float) -> float:
        return self.lognormal_bound(*spread).value

    def lognormal_derivatives(
        self, _: int, side: float, strike: float, f1: float, f2: float, s1: float, s2: float, rho: float, *rest: float
    ) -> Sequence[float]:
        def value(*market: float) -> float:
            return self.lognormal_value(side, *market)

        width = _differences.spread_width(f1, f2, s1, s2, rho)
        centre = value(strike, f1, f2, s1, s2, rho)
        step = 1e-3 * max(width / max(f1, f2), 1e-4)
        return (
            *_differences.forward_derivatives(lambda *trade: value(*trade, s1, s2, rho), centre, strike, f1, f2, width),
            _differences.slope_within(lambda s: value(strike, f1, f2, s, s2, rho), s1, step, 0.0, np.inf),
            _differences.slope_within(lambda s: value(strike, f1, f2, s1, s, rho), s2, step, 0.0, np.inf),
            _differences.correlation_slope(lambda r: value(strike, f1, f2, s1, s2, r), rho),
        )


class _ExactMethod:
    def under(self, law: Law, side: float, digital: bool) -> Price:
        exact = ExactSpread(law)
        return lambda strike, f1, f2: exact.price(side, strike, f1, f2, digital)[0]


def _each_scenario(pricer: Callable[[], Price], strike: float, f1: Array, f2: Array, factor: Array) -> Array:
    with np.errstate(all="ignore"):
        price = functools.cache(pricer())
        return factor * np.array([[price(strike, *pair) for pair in zip(f1.tolist(), f2.tolist(), strict=True)]])


def _pricer(method: Any, model: Any, time: float, swapped: bool, side: float, digital: bool) -> Price:
    return method.under(_law(model, time, swapped), side, digital)


class _UnderModel:
    """One trade's valuation under an engine's model. The model's time is on the first process's risk-free curve."""

    def __init__(self, engine: "CaldanaFusaiSpreadEngine | FourierSpreadEngine", terms: OptionTerms) -> None:
        self._engine, self._terms = engine, terms
        swapped, _, *self._weights = terms._orientation
        self.side, strike, plain, cash, _ = terms._parts
        self.digital, self.amount = not plain, plain or cash
        f1, f2 = engine._read_legs(terms, Asset.forward)
        self.trade = strike, self._weights[0] * f1, self._weights[1] * f2
        self.time = engine._assets[0].rates.time(terms._day)
        self._swapped = bool(swapped)
        model: Any = engine._model
        self._model = model._snapshot() if hasattr(model, "_snapshot") else model

    def law(self) -> Law:
        return _law(self._model, self.time, self._swapped)

    def _pricer(self, time: float) -> Callable[[], Price]:
        return functools.partial(
            _pricer, self._engine._solver, self._model, time, self._swapped, self.side, self.digital
        )

    def value(self) -> float:
        with np.errstate(all="ignore"):
            return self.amount * self._engine._discount(self._terms) * self._pricer(self.time)()(*self.trade)

    def greeks(self) -> dict[str, float]:
        engine, terms, (strike, f1, f2) = self._engine, self._terms, self.trade
        with np.errstate(all="ignore"):
            price = self._pricer(self.time)()
            value = price(*self.trade)
            level1, level2 = f1 - min(strike, 0.0), f2 + max(strike, 0.0)
            width = min(level1, level2) * self.law().decay((f1 / level1, -f2 / level2))[0]
            derivatives = _differences.forward_derivatives(price, value, strike, f1, f2, width)
            ageing = 0.0
            if self.time > 0.0:
                ageing = _differences.slope_within(
                    lambda t: self._pricer(t)()(*self.trade), self.time, 1e-3 * self.time, 0.0, np.inf
                )
                ageing *= per_year(engine._assets[0].rates.time, terms._day)
        scaled = [self.amount * d for d in unweighted(derivatives, *self._weights)]
        return engine._greeks_from(terms, self.amount * value, scaled, self.amount * ageing)

    def scenarios(self, shocks: Shocks) -> Job:
        engine, terms = self._engine, self._terms
        vols = any(shocks.of("vol", asset.surface.handle).any() for asset in engine._assets)
        if vols or shocks.of("correlation", None).any():
            raise RefusedError(
                f"{type(engine).__name__} takes its vols and correlation from its model, so it can't be given "
                f"a {'vol' if vols else 'correlation'} shock; use spot and rate shocks, or reprice under another model"
            )
        f1, f2 = engine._read_legs(terms, shocks.forward)
        factor = self.amount * shocks.discount(engine._discounting.curve(), terms._day)
        legs = self._weights[0] * f1, self._weights[1] * f2
        return functools.partial(_each_scenario, self._pricer(self.time), self.trade[0], *legs, factor)


def _adopt(engine: SpreadEngine, model: Any) -> Any:
    """Check a model, and make the engine follow any QuantLib objects that it holds."""
    if isinstance(model, type) or not callable(getattr(model, "characteristic_function", None)):
        raise wrong_type(
            "model", model, "an object with characteristic_function(u1, u2, t), such as those in qlext.models"
        )
    engine._observe(getattr(model, "__dict__", {}))
    return model


def _describe(bound: Bound) -> dict[str, Any]:
    plane = bound.plane
    details = {"damping": float(plane.damping[0]), "upper_limit": float(plane.upper_limit), "points": plane.nodes}
    return {"alpha": bound.alpha, "k": bound.k, "legs_swapped": bound.swapped, **details}


class CaldanaFusaiSpreadEngine(LognormalSpreadEngine):
    """The Caldana-Fusai lower bound on a plain spread, by Fourier inversion. It is exact at strike 0.

    Args:
        process1, process2: Black-Scholes processes, which give the forwards.
        correlation: For lognormal legs with the processes' vols: a number, a ``ql.Quote`` or a handle.
        model: In place of ``correlation``, any object with ``characteristic_function(u1, u2, t)``. The
            processes' vols are then unused.
        damping: The inversion's damping, a positive number. The price doesn't depend on it, and one that
            would spoil the result is refused. By default the engine chooses.
        optimize: Search the exercise rule's (k, alpha) for the best bound.
        discount_curve: The curve to discount on, if not the first process's.
    """

    _method = entries.CLOSED_FORM  # on lognormal legs, the standard bound has the closed form's derivatives

    def __init__(
        self,
        process1: Any,
        process2: Any,
        correlation: Any = None,
        *,
        model: Model | None = None,
        damping: float | None = None,
        optimize: bool = False,
        discount_curve: Any = None,
    ) -> None:
        super().__init__(process1, process2, discount_curve)
        if (correlation is None) == (model is None):
            given = "neither is" if model is None else "both are"
            raise RefusedError(
                f"of correlation and model, {given} given; give a correlation (lognormal legs) or a model"
            )
        self._solver = _BoundMethod(
            None if damping is None else positive("damping", damping), flag("optimize", optimize)
        )
        self._price = self._solver.lognormal_value
        self._model = None if model is None else _adopt(self, model)
        if model is None:
            self._correlation = Correlation(correlation)

    def calculate(self, terms: OptionTerms) -> float:
        return super().calculate(terms) if self._model is None else _UnderModel(self, terms).value()

    def _value_and_derivatives(self) -> tuple[Callable[..., float], Callable[..., Sequence[float]]]:
        if not self._solver.optimize:
            return super()._value_and_derivatives()
        return (lambda _, *spread: self._solver.lognormal_value(*spread)), self._solver.lognormal_derivatives

    def greeks(self, terms: OptionTerms) -> dict[str, float]:
        return super().greeks(terms) if self._model is None else _UnderModel(self, terms).greeks()

    def additional_results(self, terms: OptionTerms) -> dict[str, Any]:
        if self._model is None:
            bound = self._solver.lognormal_bound(*self._spread(terms, self._rho()))
            return {**super().additional_results(terms), **_describe(bound)}
        valuation = _UnderModel(self, terms)
        with np.errstate(all="ignore"):
            bound = lower_bound(
                valuation.law(), valuation.side, *valuation.trade, self._solver.damping, self._solver.optimize
            )
        return {**self._described(terms), "time": valuation.time, **_describe(bound)}

    def _scenarios(self, trades: Sequence[OptionTerms], shocks: Shocks) -> Job:
        return (
            super()._scenarios(trades, shocks) if self._model is None else _UnderModel(self, *trades).scenarios(shocks)
        )


class FourierSpreadEngine(SpreadEngine):
    """The exact price of a plain or cash-or-nothing spread under a model.

    It aims for 1e-10 of F1 + F2 + |K| (or of the cash amount), and raises an error rather than return a price
    worse than 1e-7 of it. ``errorEstimate()`` says what it reached.

    Args:
        process1, process2: Black-Scholes processes, which give the forwards. Their vols are unused.
        model: Any object with ``characteristic_function(u1, u2, t)``; see `qlext.models`.
        discount_curve: The curve to discount on, if not the first process's.
    """

    payoffs: ClassVar[tuple[str, ...]] = ("plain", "cash")
    _solver = _ExactMethod()

    def __init__(self, process1: Any, process2: Any, *, model: Model, discount_curve: Any = None) -> None:
        super().__init__(process1, process2, discount_curve)
        self._model = _adopt(self, model)

    def calculate(self, terms: OptionTerms) -> float:
        return _UnderModel(self, terms).value()

    def greeks(self, terms: OptionTerms) -> dict[str, float]:
        return _UnderModel(self, terms).greeks()

    def error_estimate(self, terms: OptionTerms) -> float:
        valuation = _UnderModel(self, terms)
        with np.errstate(all="ignore"):
            _, error = ExactSpread(valuation.law()).price(valuation.side, *valuation.trade, valuation.digital)
        return float(abs(valuation.amount) * self._discount(terms) * error)

    def additional_results(self, terms: OptionTerms) -> dict[str, Any]:
        return {**self._described(terms), "time": _UnderModel(self, terms).time}

    def _scenarios(self, trades: Sequence[OptionTerms], shocks: Shocks) -> Job:
        return _UnderModel(self, *trades).scenarios(shocks)
