"""The two engines for weighted sums of prices."""

from __future__ import annotations

import functools
from typing import Any, ClassVar

import QuantLib as ql

from qlext._engines.basket.legs import BasketLegs, ProcessesLike
from qlext._engines.basket.pricer import BasketPricer
from qlext._engines.built_in import BuiltInEngine
from qlext._instruments.cash_settled import MAX_LEGS
from qlext._market.correlation import MatrixLike
from qlext._market.ignored_smile import SmileNotice
from qlext._market.sources import CurveLike

_LOGNORMAL_ADVICE = "Use SmileBasketEngine to price on the whole smile"
_NORMAL_ADVICE = (
    "No basket engine reads a smile of normal vols. For positive prices, give Black vols to SmileBasketEngine"
)


def _pricer(normal: bool, notice: SmileNotice, **market: Any) -> BasketPricer:
    return BasketPricer(BasketLegs.from_arguments(**market, signed=normal), normal, notice)


class _BasketEngine(BuiltInEngine):
    instrument_type: ClassVar[type] = ql.BasketOption
    payoffs: ClassVar[tuple[str, ...]] = ("plain", "cash", "asset", "gap")
    weighted: ClassVar[bool] = True
    max_assets: ClassVar[int] = MAX_LEGS

    processes: ProcessesLike
    correlation: MatrixLike
    discount_curve: CurveLike | None
    contract_decay: float


class QuadratureBasketEngine(_BasketEngine):
    """Lognormal legs, for a `CashSettledOption`, or a ``ql.BasketOption`` with any weights.

    Args:
        processes: For each leg, a Black-Scholes process or a futures curve. A curve is a dict of processes by the
            last date on which each contract is observed. Each vol is read at that date's forward.
        correlation: Between the legs' moves from one fixing date to the next: a ``ql.Matrix``, an array, or
            nested lists of numbers and quotes. One number stands for every pair, and one leg needs none.
        discount_curve: The curve to discount on, if not the first process's.
        contract_decay: Two contracts' correlation is their legs' times exp(-contract_decay * years between their
            keys). A plain process's key is its leg's last fixing date.
    """

    def __init__(
        self,
        processes: ProcessesLike,
        correlation: MatrixLike = None,
        *,
        discount_curve: CurveLike | None = None,
        contract_decay: float = 0.0,
    ) -> None:
        pricer = functools.partial(_pricer, normal=False, notice=SmileNotice(type(self).__name__, _LOGNORMAL_ADVICE))
        legs = {"processes": processes, "correlation": correlation}
        super().__init__(pricer, **legs, discount_curve=discount_curve, contract_decay=contract_decay)


class BachelierBasketEngine(_BasketEngine):
    """Normal legs: each surface is read as normal vols, in price units, and prices may be negative.

    The arguments and the options are those of `QuadratureBasketEngine`. The price is exact.
    """

    def __init__(
        self,
        processes: ProcessesLike,
        correlation: MatrixLike = None,
        *,
        discount_curve: CurveLike | None = None,
        contract_decay: float = 0.0,
    ) -> None:
        pricer = functools.partial(_pricer, normal=True, notice=SmileNotice(type(self).__name__, _NORMAL_ADVICE))
        legs = {"processes": processes, "correlation": correlation}
        super().__init__(pricer, **legs, discount_curve=discount_curve, contract_decay=contract_decay)
