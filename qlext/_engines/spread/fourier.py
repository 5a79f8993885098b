"""The exact spread under a model."""

from __future__ import annotations

import threading
from collections.abc import Hashable
from typing import Any, ClassVar

from qlext._arguments import real
from qlext._engines.spread.legs import SpreadEngine
from qlext._engines.spread.model import ModelPricer
from qlext._errors import PricingError
from qlext._market.asset import Process
from qlext._market.sources import CurveLike
from qlext.formulas._fourier.bound import Price
from qlext.formulas._fourier.exact import ExactSpread, accepted_error
from qlext.formulas._fourier.law import Law
from qlext.formulas._fourier.mixture import GammaMixture
from qlext.models import Model, VarianceGamma

_KEPT_LAWS = 3
_SHARP = 2.0  # variance gamma's rate times time, below which a Fourier series is the slower way


class _Exact:
    """Keeps the last few laws' series. They are known by the law's own values, so none can be out of date."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._lock = tolerance, threading.Lock()
        self._kept: dict[Hashable, ExactSpread] = {}

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return _Exact, (self._tolerance,)

    def _series(self, law: Law) -> ExactSpread:
        key = law.fingerprint()
        self._kept[key] = found = self._kept.pop(key, None) or ExactSpread(law, self._tolerance)
        if len(self._kept) > _KEPT_LAWS:
            del self._kept[next(iter(self._kept))]
        return found

    def _solve(self, law: Law, side: float, digital: bool, *trade: float) -> tuple[float, float, Any]:
        """The value, its error, and what gave them."""
        strike, f1, f2 = trade
        is_gamma = type(law.model) is VarianceGamma
        if not (is_gamma and law.model.rate * law.time < _SHARP):
            try:
                with self._lock:
                    return self._series(law).price(side, strike, f1, f2, digital)
            except PricingError:
                if not is_gamma:
                    raise
        mixture = GammaMixture(law.model, law.time, self._tolerance)
        value, error = mixture.price(side, strike, f1, f2, digital)
        if not (relative := error / (1.0 if digital else f1 + f2 + abs(strike))) <= accepted_error(self._tolerance):
            raise law.diverges(f"its error is {relative:.0e}, which a larger tolerance would allow")
        return value, error, mixture

    def under(self, law: Law, side: float, digital: bool) -> Price:
        return lambda strike, f1, f2: self._solve(law, side, digital, strike, f1, f2)[0]

    def around(self, law: Law, side: float, digital: bool, *trade: float) -> Any:
        solver = self._solve(law, side, digital, *trade)[2]

        def under(other: Law) -> Price:
            near = solver if other is law else solver.under(other)
            return lambda strike, f1, f2: near.near(side, strike, f1, f2, digital)

        return under

    def error_under(self, law: Law, side: float, digital: bool, *trade: float) -> float:
        return self._solve(law, side, digital, *trade)[1]

    def details_under(self, law: Law, side: float, *trade: float) -> dict[str, Any]:
        return {}


def _pricer(tolerance: float, **market: Any) -> ModelPricer:
    return ModelPricer(_Exact(real("tolerance", tolerance, 1e-12, 1e-2)), **market)


class FourierSpreadEngine(SpreadEngine):
    """The exact price of a plain or cash-or-nothing spread under a model.

    Args:
        process1, process2: Black-Scholes processes, which give the forwards. Their vols are unused.
        model: Any object with ``characteristic_function(u1, u2, t)``; see `qlext.models`.
        discount_curve: The curve to discount on, if not the first process's.
        tolerance: The error to refine toward, relative to F1 + F2 + |K| or to the cash amount, from 1e-12 to 1e-2.
            A price worse than both that and 1e-7 is refused. ``errorEstimate()`` says what was reached.
    """

    payoffs: ClassVar[tuple[str, ...]] = ("plain", "cash")

    process1: Process
    process2: Process
    model: Model
    discount_curve: CurveLike | None
    tolerance: float

    def __init__(
        self,
        process1: Process,
        process2: Process,
        *,
        model: Model,
        discount_curve: CurveLike | None = None,
        tolerance: float = 1e-10,
    ) -> None:
        legs = {"process1": process1, "process2": process2, "model": model}
        super().__init__(_pricer, **legs, discount_curve=discount_curve, tolerance=tolerance)
