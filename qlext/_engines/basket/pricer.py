"""Reads a weighted sum of fixings from its processes."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from qlext._bridge.terms import OptionTerms, Parts, contract_of, payoff_details
from qlext._engines.basket.contracts import Contracts, observed
from qlext._engines.basket.legs import BasketLegs
from qlext._engines.basket.record import BasketRecord, BasketRisk
from qlext._engines.basket.stack import BasketReader, SumPricer
from qlext._engines.basket.timetable import Timetable, timetable
from qlext._engines.pricer import ByCorrelation
from qlext._errors import PricingError
from qlext._instruments.cash_settled import is_one_date
from qlext._market.dates import NEVER, iso, today
from qlext._market.ignored_smile import SmileNotice, SmileWatch
from qlext._market.view import LIVE, Market
from qlext.formulas._arrays import Array, Numbers, any_of
from qlext.formulas._basket.few_terms import FirstTry
from qlext.formulas._basket.option import LognormalSum, Payoff, quick_value


class _QuickReading(NamedTuple):
    legs: list[tuple[float, float]]  # each forward and deviation
    correlation: Array
    discount: float
    first_try: FirstTry


class BasketPricer(SumPricer[BasketRecord]):
    def __init__(self, legs: BasketLegs, normal: bool, notice: SmileNotice | None = None) -> None:
        self.legs = legs
        self.normal = self.setting = normal
        self._smile_watch = SmileWatch(notice, normal)
        self.has_correlation = len(legs.curves) == 2
        is_quick = not normal and 3 <= len(legs.curves) <= 4 and all(curve.is_plain for curve in legs.curves)
        self._quick_assets = [curve.assets[0] for curve in legs.curves] if is_quick else []

    def stack_reader(self, trade: OptionTerms) -> BasketReader:
        return self.reader_for(trade)

    def _require_rising(self, contracts: Contracts, table: Timetable, std_devs: Array) -> None:
        falls = std_devs[..., 1:] < std_devs[..., :-1] * (1.0 - 1e-12)
        if falls.any():
            *scenario, contract, step = map(int, np.unravel_index(falls.argmax(), falls.shape))
            before, after = std_devs[(*scenario, contract)][step : step + 2] ** 2
            name, leg = self.legs.assets(contracts)[contract].name, contracts.leg[contract]
            where = f"in scenario {scenario[0]} " if scenario else ""
            raise PricingError(
                f"{name}: {where}the variance of leg {leg} falls from {before:.6g} on "
                f"{iso(table.days.item(step))} to {after:.6g} on {iso(table.days.item(step + 1))}; it must not fall, "
                "so repair the surface"
            )

    def read(self, trades: OptionTerms, market: Market, risk: bool = False) -> BasketRecord:
        record = self._read(trades, market, risk)
        self.warn_of_smiles(record)
        return record

    def _read(self, trades: OptionTerms, market: Market, risk: bool) -> BasketRecord:
        contract, unfixed = contract_of(trades), self.legs.unfixed(trades)
        table, assets = timetable(unfixed.contracts.days), self.legs.assets(unfixed.contracts)
        forwards, std_devs = market.strips(assets, table.days, table.spans, self.normal)
        if len(table.days) > 1:
            self._require_rising(unfixed.contracts, table, std_devs)
        discount = self.legs.discount(trades, market)
        correlation = market.correlations(self.legs.correlation, contract.expiry)
        market_sum = table, unfixed.contracts, unfixed.units, forwards, std_devs, correlation, self.normal
        record = BasketRecord(*market_sum, parts=contract.parts, known=unfixed.known, discount=discount)
        return self._with_risk(trades, record, market) if risk else record

    def read_many(self, terms: OptionTerms, parts: Parts, known: Numbers, market: Market, risk: bool) -> BasketRecord:
        return dataclasses.replace(self._read(terms, market, risk), parts=parts, known=known)

    def warn_of_smiles(self, record: BasketRecord, for_stack: bool = False) -> None:
        """A surface may have been flat when last seen, which the Greeks' reading shows."""
        contracts = record.contracts
        is_sloped = [False] * len(contracts.days) if record.risk is None else record.risk.strips.per_forward.any(axis=1)
        for asset, days, again in zip(self.legs.assets(contracts), contracts.days, is_sloped, strict=True):
            self._smile_watch.look(asset, days[-1], again=again)
        self._smile_watch.report(for_stack)

    def price(self, terms: OptionTerms) -> tuple[float, Any]:
        """Three or four legs on one date go without the record where they can, which halves the time."""
        contract = contract_of(terms)
        parts, day, payment, weights = contract.parts, contract.expiry, contract.payment, contract.weights
        if len(weights) == len(self._quick_assets) and is_one_date(terms) and day > today():
            try:
                legs = [asset.lognormal(day) for asset in self._quick_assets]
                discount = self.legs.discounting(terms).curve().discount(payment)
            except PricingError:  # it may be before a curve starts
                return super().price(terms)
            for asset in self._quick_assets:
                self._smile_watch.look(asset, day)
            self._smile_watch.report()
            amounts = np.array([weight * forward for weight, (forward, _) in zip(weights, legs, strict=True)])
            std_devs, correlation = np.array([std_dev for _, std_dev in legs]), self.legs.correlation.value(day)
            payoff = Payoff(parts.side, parts.trigger, parts.plain, parts.cash)
            if found := quick_value(payoff, amounts, std_devs[:, None] * std_devs * correlation):
                value, first_try = found
                return value * discount, _QuickReading(legs, correlation, discount, first_try)
        return super().price(terms)

    def record_of(self, terms: OptionTerms, reading: Any) -> BasketRecord:
        if not isinstance(reading, _QuickReading):
            return super().record_of(terms, reading)
        (legs, correlation, discount, _), contract = reading, contract_of(terms)
        day = contract.expiry
        contracts = observed(((NEVER,),) * len(legs), ((day,),) * len(legs), 0.0)
        market = np.array(legs)
        return BasketRecord(
            table=timetable(contracts.days),
            contracts=contracts,
            units=np.array(terms.weights),
            forwards=market[:, :1],
            std_devs=market[:, 1:],
            correlation=correlation,
            normal=False,
            parts=contract.parts,
            known=0.0,
            discount=discount,
        )

    def _with_risk(self, terms: OptionTerms, record: BasketRecord, market: Market) -> BasketRecord:
        table, assets = record.table, self.legs.assets(record.contracts)
        strips = market.strips_risk(assets, table.days, table.spans, record.forwards, record.std_devs, self.normal)
        return dataclasses.replace(record, risk=BasketRisk(strips, self.legs.settlement(terms)))

    def with_risk(self, terms: OptionTerms, reading: BasketRecord | None) -> BasketRecord:
        record = self._with_risk(terms, self.record_of(terms, reading), LIVE)
        if record.risk and any_of(record.risk.strips.per_forward):
            self.warn_of_smiles(record)
        return record

    def greeks(self, terms: OptionTerms, reading: Any) -> dict[str, Any]:
        record = self.with_risk(terms, reading)
        with np.errstate(all="ignore"):
            total = record.terms()
            if isinstance(reading, _QuickReading) and isinstance(total, LognormalSum):
                total.adopt(record.payoff().strike, reading.first_try)
            greeks = record.greeks_on(total)
        del greeks["NPV"]
        return greeks

    def details(self, terms: OptionTerms, record: BasketRecord) -> dict[str, Any]:
        fixings = self.with_risk(terms, record).fixings()
        return {**payoff_details(terms), "weights": terms.weights, **record.details(), "fixings": fixings}

    def by_correlation(self, terms: OptionTerms) -> ByCorrelation:
        record = self.record(terms)
        details, parts = record.details(), record.parts
        size = abs(parts.plain) * (sum(map(abs, details["unfixed_forwards"])) + abs(terms.strike)) + abs(parts.cash)

        def value(rho: float) -> float:
            return float(dataclasses.replace(record, correlation=np.array([[1.0, rho], [rho, 1.0]])).value())

        return ByCorrelation(value, size * (1e-13 if self.normal or len(record.table.contract) <= 2 else 1e-9))
