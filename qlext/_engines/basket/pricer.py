"""Reads a weighted sum of fixings from its processes."""

import bisect
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlext._bridge.terms import OptionTerms, contract_of, payoff_details
from qlext._engines.basket.record import BasketRecord, BasketRisk
from qlext._engines.basket.timetable import Timetable, timetable
from qlext._engines.pricer import ByCorrelation, Pricer
from qlext._errors import PricingError, RefusedError
from qlext._instruments.cash_settled import CashTerms, is_one_date, schedule_of
from qlext._market.asset import Asset, LognormalRisk
from qlext._market.correlation import CorrelationMatrix
from qlext._market.dates import iso, today
from qlext._market.fixings import known_fixing
from qlext._market.sources import Discounting, Settlement
from qlext._market.strips import strip_risk
from qlext._market.view import Market
from qlext.formulas._arrays import Array
from qlext.formulas._basket.option import Payoff, quick_value


def _seasoned(terms: OptionTerms, now: int) -> tuple[Timetable, Array, float]:
    """The fixings to come, each leg's weight on one fixing, and the part of the sum that is known."""
    schedule, sources = schedule_of(terms)
    units = [weight / len(days) for weight, days in zip(terms.weights, schedule, strict=True)]
    if min(schedule)[0] > now:
        return timetable(schedule), np.array(units), 0.0
    known, unfixed = 0.0, []
    for leg, (days, source) in enumerate(zip(schedule, sources, strict=True)):
        past = (known_fixing(f"legs[{leg}]", source, day, now) for day in days[: bisect.bisect_right(days, now)])
        found = [fixing for fixing in past if fixing is not None]
        known += terms.weights[leg] * (sum(found) / len(days)) if found else 0.0
        unfixed.append(days[len(found) :])
    return timetable(tuple(unfixed)), np.array(units), known


class BasketPricer(Pricer[OptionTerms, OptionTerms, BasketRecord]):
    def __init__(
        self, assets: Sequence[Asset], correlation: CorrelationMatrix, discounting: Discounting, normal: bool
    ) -> None:
        self.assets, self.correlation, self.discounting, self.normal = assets, correlation, discounting, normal
        self.has_correlation = len(assets) == 2

    def check(self, terms: OptionTerms, engine: str) -> None:
        if len(terms.weights) != len(self.assets):
            what = "legs" if isinstance(terms, CashTerms) else "weights"
            raise RefusedError(
                f"the option has {len(terms.weights)} {what}; for this {engine} it must have {len(self.assets)}, one "
                "for each process"
            )

    def shockable(self) -> Sequence[tuple[str, object]]:
        found = [part for asset in self.assets for part in asset.shockable()]
        quoted = [("correlation", quote.handle) for quote in self.correlation.quotes]
        return [*found, ("rate", self.discounting.curve().handle), *quoted]

    def trade(self, terms: OptionTerms) -> OptionTerms:
        return terms

    def _require_rising(self, table: Timetable, std_devs: Array) -> None:
        falls = std_devs[..., 1:] < std_devs[..., :-1] * (1.0 - 1e-12)
        if falls.any():
            *scenario, leg, step = map(int, np.unravel_index(falls.argmax(), falls.shape))
            before, after = std_devs[(*scenario, leg)][step : step + 2] ** 2
            where = f"in scenario {scenario[0]} " if scenario else ""
            raise PricingError(
                f"{self.assets[leg].name}: {where}the variance of leg {leg} falls from {before:.6g} on "
                f"{iso(table.days.item(step))} to {after:.6g} on {iso(table.days.item(step + 1))}; it must not fall, "
                "so repair the surface"
            )

    def _payment_day(self, payment: int) -> int:
        """Cash that arrives before the discount curve starts isn't discounted."""
        return max(payment, self.discounting.curve().reference_day())

    def read(self, trades: OptionTerms, market: Market, risk: bool = False) -> BasketRecord:
        contract = contract_of(trades)
        self.check(trades, "engine")  # its processes may have been assigned since
        table, units, known = _seasoned(trades, today())
        forwards, std_devs = market.strips(self.assets, table.days, table.spans, self.normal)
        if len(table.days) > 1:
            self._require_rising(table, std_devs)
        try:
            discount = market.discount(self.discounting, contract.payment)
        except PricingError:
            discount = market.discount(self.discounting, self._payment_day(contract.payment))
        terms = contract.parts, table, units, known
        correlation = market.correlations(self.correlation, contract.expiry)
        record = BasketRecord(*terms, forwards, std_devs, correlation, discount, self.normal)
        return self.with_risk(trades, record) if risk else record

    def price(self, terms: OptionTerms) -> tuple[float, Any]:
        """Three or four legs on one date go without the record where they can, which halves the time."""
        contract = contract_of(terms)
        parts, day, payment, weights = contract.parts, contract.expiry, contract.payment, contract.weights
        if not self.normal and 3 <= len(weights) == len(self.assets) <= 4 and is_one_date(terms) and day > today():
            try:
                legs, discount = (
                    [asset.lognormal(day) for asset in self.assets],
                    self.discounting.curve().discount(payment),
                )
            except PricingError:  # it may be before a curve starts
                return super().price(terms)
            amounts = [(weight * forward, std_dev) for weight, (forward, std_dev) in zip(weights, legs, strict=True)]
            correlation = self.correlation.value(day)
            if (
                value := quick_value(Payoff(parts.side, parts.trigger, parts.plain, parts.cash), amounts, correlation)
            ) is not None:
                return value * discount, (legs, correlation, discount)
        return super().price(terms)

    def record_of(self, terms: OptionTerms, reading: Any) -> BasketRecord:
        if type(reading) is not tuple:
            return super().record_of(terms, reading)
        (legs, correlation, discount), contract = reading, contract_of(terms)
        table, market = timetable(schedule_of(terms)[0]), np.array(legs)
        fixed = contract.parts, table, np.array(terms.weights), 0.0
        return BasketRecord(*fixed, market[:, :1], market[:, 1:], correlation, discount, False)

    def with_risk(self, terms: OptionTerms, reading: BasketRecord | None) -> BasketRecord:
        record: BasketRecord = self.record_of(terms, reading)
        table, payment = record.table, contract_of(terms).payment
        rows = zip(self.assets, table.spans, record.forwards, record.std_devs, strict=True)
        legs = np.array([strip_risk(asset, table.days, span, f, s, self.normal) for asset, span, f, s in rows])
        is_near = payment < self._payment_day(payment)
        settlement = Settlement(0.0, 0.0) if is_near else self.discounting.settlement(payment)
        return dataclasses.replace(record, risk=BasketRisk(LognormalRisk(*legs.transpose(2, 0, 1)), settlement))

    def details(self, terms: OptionTerms, record: BasketRecord) -> dict[str, Any]:
        return {**payoff_details(terms), "weights": terms.weights, **record.details()}

    def by_correlation(self, terms: OptionTerms) -> ByCorrelation:
        record = self.record(terms)
        details, parts = record.details(), record.parts
        size = abs(parts.plain) * (sum(map(abs, details["unfixed_forwards"])) + abs(terms.strike)) + abs(parts.cash)

        def value(rho: float) -> float:
            return float(dataclasses.replace(record, correlation=np.array([[1.0, rho], [rho, 1.0]])).value())

        return ByCorrelation(value, size * (1e-13 if self.normal or len(record.table.leg) <= 2 else 1e-9))
