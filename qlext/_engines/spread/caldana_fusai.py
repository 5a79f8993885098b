"""The lower bound of Caldana and Fusai (2013), on lognormal legs or under a model."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlext._arguments import flag, positive
from qlext._engines.spread.legs import SpreadEngine, SpreadPricer
from qlext._engines.spread.lognormal import FLAT, Inputs, KernelMethod, LognormalPricer, Method, Smiles, smile_notice
from qlext._engines.spread.model import ModelPricer
from qlext._errors import RefusedError
from qlext._market.asset import Process
from qlext._market.correlation import CorrelationLike
from qlext._market.ignored_smile import SmileNotice
from qlext._market.sources import CurveLike
from qlext.formulas._differences import Derivatives
from qlext.formulas._fourier.bound import Price, lower_bound, near
from qlext.formulas._fourier.envelope import near_best
from qlext.formulas._fourier.law import Law
from qlext.formulas._kernels import entries
from qlext.models import Lognormal, Model

_NEAR_SWAP = 0.1  # with F2 + K within this share of F2 from 0, a small move may swap the legs and change the rule


def _lognormal(s1: float, s2: float, correlation: float) -> Law:
    return Law(Lognormal(vol1=s1, vol2=s2, correlation=correlation), 1.0)


@dataclass(frozen=True, kw_only=True)
class _LowerBound(Method):
    """An `Inversion` too."""

    damping: float | None
    optimize: bool

    def under(self, law: Law, side: float, digital: bool) -> Price:
        return lambda strike, f1, f2: lower_bound(law, side, strike, f1, f2, self.damping, self.optimize).value

    def around(self, law: Law, side: float, digital: bool, *trade: float) -> Callable[[Law], Price]:
        strike, f1, f2 = trade
        if self.optimize and (found := near_best(law, side, strike, f1, f2)):
            return found
        if self.optimize or abs(f2 + strike) < _NEAR_SWAP * f2:
            return lambda other: self.under(other, side, digital)
        bound = lower_bound(law, side, strike, f1, f2, None, False)
        return lambda other: near(bound, other, side)

    def error_under(self, law: Law, side: float, digital: bool, *trade: float) -> None:
        return None

    def details_under(self, law: Law, side: float, *trade: float) -> dict[str, Any]:
        strike, f1, f2 = trade
        bound = lower_bound(law, side, strike, f1, f2, self.damping, self.optimize)
        plane = bound.inversion
        details = {"damping": float(plane.damping[0]), "upper_limit": float(plane.upper_limit), "points": plane.nodes}
        return {"alpha": bound.alpha, "k": bound.k, "legs_swapped": bound.swapped, **details}

    def one_value(self, *inputs: float) -> float:
        at = Inputs(*inputs)
        with np.errstate(all="ignore"):
            return self.under(_lognormal(at.s1, at.s2, at.correlation), at.side, False)(at.strike, at.f1, at.f2)

    def near(self, inputs: Inputs) -> Callable[[Inputs], float]:
        law_of = functools.cache(_lognormal)
        law = law_of(inputs.s1, inputs.s2, inputs.correlation)
        under = self.around(law, inputs.side, False, inputs.strike, inputs.f1, inputs.f2)
        return lambda at: under(law_of(at.s1, at.s2, at.correlation))(at.strike, at.f1, at.f2)

    def derivatives(self, inputs: Inputs, smiles: Smiles = FLAT) -> Derivatives:
        if not self.optimize:
            return _StandardLognormalBound().derivatives(inputs, smiles)
        with np.errstate(all="ignore"):
            return super().derivatives(inputs, smiles)

    def details(self, inputs: Inputs) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            law = _lognormal(inputs.s1, inputs.s2, inputs.correlation)
            return self.details_under(law, inputs.side, inputs.strike, inputs.f1, inputs.f2)


@dataclass(frozen=True)
class _StandardLognormalBound(KernelMethod):
    """On lognormal legs the standard bound's integral has a closed form, which is Bjerksund and Stensland's."""

    kernel: int = entries.CLOSED_FORM

    def details(self, inputs: Inputs) -> dict[str, Any]:
        return _LowerBound(damping=None, optimize=False).details(inputs)


def _pricer(
    correlation: CorrelationLike | None,
    model: Model | None,
    damping: float | None,
    optimize: bool,
    notice: SmileNotice,
    **market: Any,
) -> SpreadPricer:
    if (correlation is None) == (model is None):
        given = "neither is" if model is None else "both are"
        raise RefusedError(f"of correlation and model, {given} given; give a correlation (lognormal legs) or a model")
    method = _LowerBound(
        optimize=flag("optimize", optimize), damping=None if damping is None else positive("damping", damping)
    )
    if model is None:
        has_closed_form = damping is None and not optimize
        on_legs = _StandardLognormalBound() if has_closed_form else method
        return LognormalPricer(on_legs, correlation=correlation, notice=notice, **market)
    return ModelPricer(method, model=model, **market)


class CaldanaFusaiSpreadEngine(SpreadEngine):
    """The Caldana-Fusai lower bound on a plain spread, by Fourier inversion. It is exact at strike 0.

    Args:
        process1, process2: Black-Scholes processes, which give the forwards.
        correlation: For lognormal legs with the processes' vols: a number, a quote, or a dict of them by date.
            The integral then has a closed form, which is used unless ``damping`` or ``optimize`` is given.
        model: In place of ``correlation``, any object with ``characteristic_function(u1, u2, t)``. The
            processes' vols are then unused. Assigning either of the two clears the other.
        damping: The inversion's damping, a positive number. The price doesn't depend on it, and one that
            would spoil the result is refused. By default the engine chooses.
        optimize: Search the exercise rule's (k, alpha) for the best bound.
        discount_curve: The curve to discount on, if not the first process's.
    """

    process1: Process
    process2: Process
    correlation: CorrelationLike | None
    model: Model | None
    damping: float | None
    optimize: bool
    discount_curve: CurveLike | None

    def __init__(
        self,
        process1: Process,
        process2: Process,
        correlation: CorrelationLike | None = None,
        *,
        model: Model | None = None,
        damping: float | None = None,
        optimize: bool = False,
        discount_curve: CurveLike | None = None,
    ) -> None:
        legs = {"process1": process1, "process2": process2, "correlation": correlation, "model": model}
        pricer = functools.partial(_pricer, notice=smile_notice(self))
        super().__init__(pricer, **legs, damping=damping, optimize=optimize, discount_curve=discount_curve)

    def _assigning(self, name: str, value: Any) -> dict[str, Any]:
        cleared = {"correlation": None, "model": None} if name in ("correlation", "model") and value is not None else {}
        return cleared | {name: value}
