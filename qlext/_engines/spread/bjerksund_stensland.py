"""The closed-form lower bound on a lognormal spread, of Bjerksund and Stensland (2014)."""

from __future__ import annotations

import functools

from qlext._engines.spread.legs import SpreadEngine
from qlext._engines.spread.lognormal import KernelMethod, LognormalPricer, smile_notice
from qlext._market.asset import Process
from qlext._market.correlation import CorrelationLike
from qlext._market.sources import CurveLike
from qlext.formulas._kernels import entries

_pricer = functools.partial(LognormalPricer, KernelMethod(entries.CLOSED_FORM))


class BjerksundStenslandSpreadEngine(SpreadEngine):
    """The Bjerksund-Stensland closed form for plain spreads: a lower bound, and Margrabe's price at strike 0.

    The arguments are those of `QuadratureSpreadEngine`. Where F2 + K <= 0 the legs are swapped, and the value
    is never below the discounted intrinsic value.
    """

    process1: Process
    process2: Process
    correlation: CorrelationLike
    discount_curve: CurveLike | None

    def __init__(
        self,
        process1: Process,
        process2: Process,
        correlation: CorrelationLike,
        *,
        discount_curve: CurveLike | None = None,
    ) -> None:
        legs = {"process1": process1, "process2": process2, "correlation": correlation}
        pricer = functools.partial(_pricer, notice=smile_notice(self))
        super().__init__(pricer, **legs, discount_curve=discount_curve)
