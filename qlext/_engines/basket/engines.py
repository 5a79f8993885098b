"""The two engines for weighted sums of prices."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import ClassVar

import QuantLib as ql

from qlext._arguments import count, wrong_type
from qlext._engines.basket.pricer import BasketPricer
from qlext._engines.built_in import BuiltInEngine
from qlext._instruments.cash_settled import MAX_LEGS
from qlext._market.asset import Asset, Process
from qlext._market.correlation import CorrelationMatrix, MatrixLike
from qlext._market.sources import CurveLike, Discounting


def _pricer(
    normal: bool, processes: Sequence[Process], correlation: MatrixLike, discount_curve: CurveLike | None
) -> BasketPricer:
    listed = [processes] if isinstance(processes, ql.GeneralizedBlackScholesProcess) else processes
    if not isinstance(listed, Iterable) or iter(listed) is listed:
        raise wrong_type("processes", processes, "a list of Black-Scholes processes")
    count("the number of processes", len(listed), MAX_LEGS)
    assets = [Asset(f"processes[{leg}]", process, signed=normal) for leg, process in enumerate(listed)]
    matrix = CorrelationMatrix(correlation, len(assets))
    return BasketPricer(assets, matrix, Discounting(discount_curve, assets[0].rates), normal)


class _BasketEngine(BuiltInEngine):
    instrument_type: ClassVar[type] = ql.BasketOption
    payoffs: ClassVar[tuple[str, ...]] = ("plain", "cash", "asset", "gap")
    weighted: ClassVar[bool] = True
    max_assets: ClassVar[int] = MAX_LEGS

    processes: Sequence[Process]
    correlation: MatrixLike
    discount_curve: CurveLike | None


class QuadratureBasketEngine(_BasketEngine):
    """Lognormal legs, for a `CashSettledOption`, or a ``ql.BasketOption`` with any weights.

    Args:
        processes: A Black-Scholes process for each leg. Each vol is read at that date's forward.
        correlation: Between the legs' moves from one fixing date to the next: a ``ql.Matrix``, an array, or
            nested lists of numbers and quotes. Two legs may have just one, and one leg needs none.
        discount_curve: The curve to discount on, if not the first process's.
    """

    def __init__(
        self, processes: Sequence[Process], correlation: MatrixLike = None, *, discount_curve: CurveLike | None = None
    ) -> None:
        pricer = functools.partial(_pricer, normal=False)
        super().__init__(pricer, processes=processes, correlation=correlation, discount_curve=discount_curve)


class BachelierBasketEngine(_BasketEngine):
    """Normal legs: each surface is read as normal vols, in price units, and prices may be negative.

    The arguments and the options are those of `QuadratureBasketEngine`. The price is exact.
    """

    def __init__(
        self, processes: Sequence[Process], correlation: MatrixLike = None, *, discount_curve: CurveLike | None = None
    ) -> None:
        pricer = functools.partial(_pricer, normal=True)
        super().__init__(pricer, processes=processes, correlation=correlation, discount_curve=discount_curve)
