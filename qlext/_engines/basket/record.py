"""Options on a basket, and its market, as plain numbers."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from qlext._bridge.terms import Parts
from qlext._engines.basket import chain_rule
from qlext._engines.basket.fixing_sum import FixingSum
from qlext._engines.basket.named_greeks import NamedGreeks, named_greeks, require_finite
from qlext._engines.basket.rows import fixing_rows
from qlext._engines.pricer import Record
from qlext._market.asset import LognormalRisk
from qlext._market.sources import Settlement
from qlext.formulas._arrays import Array, Numbers, any_of
from qlext.formulas._basket.option import LognormalSum, NormalSum, Payoff


class BasketRisk(NamedTuple):
    strips: LognormalRisk  # each field is contracts x days
    settlement: Settlement


def _total(by_contract_and_day: Array, weights: Array) -> Numbers:
    return by_contract_and_day.reshape(*by_contract_and_day.shape[:-2], weights.size) @ weights.ravel()


@dataclasses.dataclass(slots=True)
class BasketRecord(FixingSum, Record):
    """In a stack, ``parts`` and ``known`` have an entry for each trade.

    Under shocks, the market's arrays and ``discount`` gain a first axis, for the scenarios.
    """

    parts: Parts
    known: Numbers  # the part of the sum that has fixed
    discount: Numbers
    risk: BasketRisk | None = None

    def payoff(self) -> Payoff:
        """On the fixings to come."""
        return Payoff(self.parts.side, self.parts.trigger - self.known, self.parts.plain, self.parts.cash)

    @property
    def is_stack(self) -> bool:
        return isinstance(self.known, np.ndarray)

    def by_trade(self) -> list["BasketRecord"]:
        if not self.is_stack:
            return [self]
        parts = map(Parts, *(np.broadcast_to(field, len(self.known)).tolist() for field in self.parts))
        pairs = zip(parts, self.known.tolist(), strict=True)
        return [dataclasses.replace(self, parts=own, known=known) for own, known in pairs]

    def by_scenario(self) -> list["BasketRecord"]:
        discounts = np.broadcast_to(self.discount, (len(self.forwards), 1))[:, 0].tolist()
        markets = zip(self.forwards, self.std_devs, self.correlation, discounts, strict=True)
        return [
            dataclasses.replace(self, forwards=forwards, std_devs=std_devs, correlation=correlation, discount=discount)
            for forwards, std_devs, correlation, discount in markets
        ]

    def value(self) -> Numbers:
        if self.forwards.ndim == 3:
            return np.array([np.ravel(scenario.value()) for scenario in self.by_scenario()])
        with np.errstate(all="ignore"):
            return self.discount * self.terms().value(self.payoff())

    def error_estimate(self) -> float:
        with np.errstate(all="ignore"):
            terms = self.terms()
            return float(self.discount * (terms.error(self.payoff()) + self._grouping_error(terms)))

    def _grouping_error(self, terms: LognormalSum | NormalSum) -> float:
        """Grouping leaves out about a 24th of the square of the variance that each term spans."""
        if self.table.exposure is not None or self.normal:
            return 0.0
        shares = self.exposures()
        spans = ((shares < 1.0) & (shares > 0.0)) * self.steps()[self.table.contract] ** 2
        missed = (2.0 * spans.sum(axis=1)) ** 2 / 24.0
        return float(abs(terms.derivatives(self.payoff(), rough=True).per_covariance).sum(axis=1) @ missed)

    def _present_slopes(self, strips: LognormalRisk, slopes: chain_rule.Slopes) -> tuple[Array, Array]:
        """The present value's derivatives in each forward, whose vol moves along its smile, and in each deviation."""
        per_std_dev = self.discount * slopes.per_std_dev
        return self.discount * slopes.per_forward + per_std_dev * strips.per_forward, per_std_dev

    def fixings(self) -> list[dict[str, Any]]:
        """The rows by fixing, for one trade. It must have been read with ``risk``."""
        assert self.risk is not None
        strips = self.risk.strips
        with np.errstate(all="ignore"):
            slopes = chain_rule.slopes_of(self, strips, self.terms().derivatives(self.payoff()))
            per_forward, per_std_dev = self._present_slopes(strips, slopes)
            deltas, vegas = per_forward * strips.growth, per_std_dev * strips.per_vol
        require_finite({"delta": deltas.sum(), "vega": vegas.sum()})
        return fixing_rows(
            self.contracts, self.table.days, forwards=self.forwards, std_devs=self.std_devs, deltas=deltas, vegas=vegas
        )

    def greeks(self) -> NamedGreeks:
        with np.errstate(all="ignore"):
            return self.greeks_on(self.terms())

    value_and_greeks = greeks

    def greeks_on(self, terms: LognormalSum | NormalSum) -> NamedGreeks:
        """Those are its own `terms`. The caller silences numpy."""
        assert self.risk is not None
        (strips, settlement), discount, payoff = self.risk, self.discount, self.payoff()
        present, found = discount * terms.value(payoff), terms.derivatives(payoff)
        slopes = chain_rule.slopes_of(self, strips, found)
        per_forward, per_std_dev = self._present_slopes(strips, slopes)
        per_log_forward = per_forward * self.forwards
        gammas = chain_rule.flat_gammas(self, strips, found)
        if any_of(strips.per_forward) or any_of(strips.per_forward2):
            gammas += chain_rule.smile_gammas(self, strips, payoff, slopes)
        per_strike = found.per_strike
        if any_of(self.parts.cash_per_strike != 0.0):  # the amount paid moves with the strike too
            per_strike = per_strike + terms.value(payoff._replace(plain=0.0, cash=self.parts.cash_per_strike))
        return named_greeks(
            value=present,
            deltas=self.contracts.total_by_leg(per_forward * strips.growth),
            gammas=discount * gammas,
            vegas=self.contracts.total_by_leg(per_std_dev * strips.per_vol),
            per_correlation=discount * chain_rule.per_correlation(self, found),
            theta=settlement.rate * present
            - _total(per_log_forward, strips.drift)
            - _total(per_std_dev, strips.per_year),
            rho=_total(per_log_forward, strips.rate_time) - present * settlement.time,
            dividend_rho=-_total(per_log_forward, strips.dividend_time),
            per_strike=discount * per_strike,
        )

    def details(self) -> dict[str, Any]:
        counts = self.table.counts
        unfixed = self.contracts.by_leg(self.units * (counts * self.forwards).sum(axis=1))
        with np.errstate(all="ignore"):
            width = self.width()
        return {
            "discount": self.discount,
            "correlation": self.correlation.tolist(),
            "known": self.known,
            "forward": self.known + float(unfixed.sum()),
            "unfixed_forwards": unfixed.tolist(),
            "fixings_to_come": self.contracts.by_leg(counts.sum(axis=1)).astype(int).tolist(),
            "width": width,
        }
