"""The exact spread under a model."""

import functools
from typing import Any, ClassVar

from qlext._engines.spread.legs import SpreadEngine
from qlext._engines.spread.model import ModelPricer, Price
from qlext._market.asset import Process
from qlext._market.sources import CurveLike
from qlext.formulas._fourier.exact import ExactSpread
from qlext.formulas._fourier.law import Law
from qlext.models import Model


class _Exact:
    bound = ""

    def under(self, law: Law, side: float, digital: bool) -> Price:
        exact = ExactSpread(law)
        return lambda strike, f1, f2: exact.price(side, strike, f1, f2, digital)[0]

    def error_under(self, law: Law, side: float, digital: bool, *trade: float) -> float:
        strike, f1, f2 = trade
        return ExactSpread(law).price(side, strike, f1, f2, digital)[1]

    def details_under(self, law: Law, side: float, *trade: float) -> dict[str, Any]:
        return {}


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

    def __init__(
        self, process1: Process, process2: Process, *, model: Model, discount_curve: CurveLike | None = None
    ) -> None:
        pricer = functools.partial(ModelPricer, _Exact())
        super().__init__(pricer, process1=process1, process2=process2, model=model, discount_curve=discount_curve)
