"""The engine for averages and baskets that uses each leg's whole smile."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from qlext._arguments import choice
from qlext._bridge.terms import OptionTerms, Parts, payoff_details
from qlext._engines.basket.engines import _BasketEngine
from qlext._engines.basket.legs import BasketLegs, ProcessesLike
from qlext._engines.basket.pricer import BasketPricer
from qlext._engines.basket.record import BasketRecord
from qlext._engines.basket.smile_legs import SmileReader, open_legs
from qlext._engines.basket.smile_record import SmileBasket, SmileBasketScenarios
from qlext._engines.basket.smile_risk import SmileBasketGreeks, SmileBasketRisk
from qlext._engines.basket.stack import BasketReader, SumPricer
from qlext._engines.pricer import ByCorrelation, Record
from qlext._errors import ARBITRAGE_POLICIES, ArbitragePolicy
from qlext._market.correlation import MatrixLike
from qlext._market.sources import CurveLike
from qlext._market.view import Market
from qlext.formulas._arrays import Numbers

# For the error estimate. tests/test_smile_baskets.py holds it against independent prices.
_FINER = ((1, 2.0), (2, 4.0))  # the numbers of the checks on other nodes, each with a lattice so many times finer
_SAFETY = 3.0
_TABLE_ERROR, _TABLE_ERROR_OF_CASH = 1e-6, 2e-5  # a distribution's own: of the gross forward, and in probability
_NOISE = 1e-8  # of the same, between prices at two correlations


class _SmileBasketPricer(SumPricer[Any]):
    def __init__(self, on_arbitrage: str, **market: Any) -> None:
        self.legs = BasketLegs.from_arguments(**market)
        self._policy = self.setting = choice("on_arbitrage", on_arbitrage, ARBITRAGE_POLICIES)
        self._lognormal = BasketPricer(self.legs, normal=False)
        self._readers = [SmileReader(curve) for curve in self.legs.curves]
        self.has_correlation = self._lognormal.has_correlation
        self.kept = [kept for reader in self._readers for kept in reader.kept]

    def stack_reader(self, trade: OptionTerms) -> BasketReader:
        return self.reader_for(trade)

    def read(self, trades: OptionTerms, market: Market, risk: bool = False) -> SmileBasket | SmileBasketScenarios:
        return self._on_smiles(trades, self._lognormal.read(trades, market), market)

    def read_many(self, terms: OptionTerms, parts: Parts, known: Numbers, market: Market, risk: bool) -> Record:
        record = self._on_smiles(terms, self._lognormal.read_many(terms, parts, known, market, risk), market)
        return SmileBasketGreeks(record, self._readers) if risk and isinstance(record, SmileBasket) else record

    def _on_smiles(
        self, terms: OptionTerms, lognormal: BasketRecord, market: Market
    ) -> SmileBasket | SmileBasketScenarios:
        legs = open_legs(self.legs.curves, lognormal)
        with np.errstate(all="ignore"):
            if lognormal.forwards.ndim == 2:
                smiles = [self._readers[leg.number].live(lognormal, leg) for leg in legs]
                return SmileBasket(lognormal, legs, smiles, self._policy)
            if self._policy != "clip":  # any scenario may raise, but only today's market warns
                self.record(terms).check_repairs()
            markets = lognormal.by_scenario()
            by_leg = [self._readers[leg.number].shocked(market, markets, leg) for leg in legs]
        scenarios = [SmileBasket(own, legs, [leg[row] for leg in by_leg], "clip") for row, own in enumerate(markets)]
        return SmileBasketScenarios(scenarios, self._policy)

    def _to_compare(self, terms: OptionTerms, reading: Any) -> SmileBasket:
        """The record, with its averages' smiles as they are now, since they will be compared with fresh readings."""
        record = self.record_of(terms, reading)
        with np.errstate(all="ignore"):
            smiles = [
                own if leg.day else self._readers[leg.number].live(record.lognormal, leg)
                for leg, own in zip(record.legs, record.smiles, strict=True)
            ]
        return dataclasses.replace(record, smiles=smiles)

    def with_risk(self, terms: OptionTerms, reading: Any) -> SmileBasket:
        record = self._to_compare(terms, reading)
        return dataclasses.replace(record, lognormal=self._lognormal.with_risk(terms, record.lognormal))

    def greeks(self, terms: OptionTerms, reading: Any) -> dict[str, Any]:
        greeks = SmileBasketGreeks(self.with_risk(terms, reading), self._readers).greeks()
        del greeks["NPV"]
        return greeks

    def details(self, terms: OptionTerms, record: SmileBasket) -> dict[str, Any]:
        record = self.with_risk(terms, record)
        with np.errstate(all="ignore"):
            risk = record.lognormal if record.is_certain() else SmileBasketRisk(record, self._readers, {})
            fixings = risk.fixings()
        return {**payoff_details(terms), "weights": terms.weights, **record.details(), "fixings": fixings}

    def _size(self, record: SmileBasket, of_forward: float, of_cash: float) -> float:
        parts = record.lognormal.parts
        gross = sum(abs(leg.weight) * own.forward for leg, own in zip(record.legs, record.smiles, strict=True))
        return of_forward * abs(parts.plain) * gross + of_cash * abs(parts.cash)

    def error_estimate(self, terms: OptionTerms, reading: Any) -> float:
        """The numerical error alone, from finer lattices and other nodes. It says nothing of the model's."""
        record = self._to_compare(terms, reading)
        market, errors = record.lognormal, []
        with np.errstate(all="ignore"):
            if record.is_certain():
                return market.error_estimate()
            value, no_shifts = record.undiscounted(), np.zeros_like(market.forwards)
            for check, fineness in _FINER:
                smiles = [
                    own if leg.day else self._readers[leg.number].of_average(market, leg, no_shifts, fineness=fineness)
                    for leg, own in zip(record.legs, record.smiles, strict=True)
                ]
                errors.append(abs(dataclasses.replace(record, smiles=smiles).undiscounted(check) - value))
        own_error = _SAFETY * max(errors) + self._size(record, _TABLE_ERROR, _TABLE_ERROR_OF_CASH)
        return market.discount * own_error + market.error_estimate()

    def by_correlation(self, terms: OptionTerms) -> ByCorrelation:
        record = self.record(terms)
        record.value()  # applies any on_arbitrage policy, once
        record = dataclasses.replace(record, policy="clip")

        def value(rho: float) -> float:
            market = dataclasses.replace(record.lognormal, correlation=np.array([[1.0, rho], [rho, 1.0]]))
            return dataclasses.replace(record, lognormal=market).value()

        return ByCorrelation(value, self._size(record, _NOISE, _NOISE))


class SmileBasketEngine(_BasketEngine):
    """What `QuadratureBasketEngine` prices, on each leg's whole smile.

    A leg's fixings make one smile, by matching their average's variance at each moneyness, and a Gaussian copula joins
    the legs. One fixing gives the quoted smile, and flat smiles give the lognormal price. Greeks hold each smile fixed
    in strike.

    Args:
        processes, correlation, discount_curve, contract_decay: As for `QuadratureBasketEngine`.
        on_arbitrage: What to do when a repair moves a vanilla on a leg by more than 1e-4 of its forward: ``"warn"``,
            ``"clip"`` (accept it quietly) or ``"raise"``.
    """

    on_arbitrage: ArbitragePolicy

    def __init__(
        self,
        processes: ProcessesLike,
        correlation: MatrixLike = None,
        *,
        discount_curve: CurveLike | None = None,
        on_arbitrage: ArbitragePolicy = "warn",
        contract_decay: float = 0.0,
    ) -> None:
        legs = {"processes": processes, "correlation": correlation, "discount_curve": discount_curve}
        super().__init__(_SmileBasketPricer, **legs, on_arbitrage=on_arbitrage, contract_decay=contract_decay)
