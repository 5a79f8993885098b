"""What the engines for one fixing date do with a `CashSettledOption`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qlext._bridge.terms import OptionTerms, contract_of
from qlext._engines.basket.legs import BasketLegs
from qlext._engines.basket.pricer import BasketPricer
from qlext._engines.pricer import AnyRecord, Pricer, Trade
from qlext._errors import RefusedError
from qlext._instruments.cash_settled import CashTerms, schedule_of
from qlext._market.asset import Asset
from qlext._market.correlation import CorrelationMatrix
from qlext._market.dates import today
from qlext._market.futures import FuturesCurve
from qlext._market.sources import Discounting


class OneDatePricer(Pricer[OptionTerms, Trade, AnyRecord]):
    """Takes a `CashSettledOption` whose legs all fix on one day. From then on nothing is uncertain, under any model."""

    assets: Sequence[Asset]
    discounting: Discounting

    def check(self, terms: OptionTerms, engine: str) -> None:
        if not isinstance(terms, CashTerms):
            return
        count, days = len(self.assets), set().union(*schedule_of(terms)[0])
        if len(terms.weights) != count or len(days) > 1:
            raise RefusedError(
                f"the option has {len(terms.weights)} legs and {len(days)} fixing dates; for {engine} it must have "
                f"{count} and 1, so use QuadratureBasketEngine"
            )
        if not (min(terms.weights) < 0.0 < max(terms.weights) or (count == 1 and terms.weights[0])):
            wanted = "of opposite signs, so use QuadratureBasketEngine" if count > 1 else "other than 0"
            raise RefusedError(f"the legs' weights are {terms.weights}; for {engine} they must be {wanted}")

    def may_change(self, terms: OptionTerms) -> bool:
        return isinstance(terms, CashTerms)

    def as_of_today(self, terms: OptionTerms) -> Pricer[Any, Any, Any]:
        if contract_of(terms).expiry > today():
            return self
        independent = CorrelationMatrix(np.eye(len(self.assets)), len(self.assets))
        curves = [FuturesCurve.of_asset(asset) for asset in self.assets]
        return BasketPricer(BasketLegs(curves, independent, self.discounting.curve().handle), normal=True)
