"""A basket and its market as plain numbers, and the chain rule from its terms to its Greeks."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from qlext._bridge.terms import Parts
from qlext._engines.basket.contracts import Contracts
from qlext._engines.basket.named_greeks import named_greeks, require_finite
from qlext._engines.basket.rows import fixing_rows
from qlext._engines.basket.timetable import Timetable, by_term, exposures
from qlext._engines.pricer import Record
from qlext._market.asset import LognormalRisk
from qlext._market.sources import Settlement
from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._basket.option import BasketDerivatives, LognormalSum, NormalSum, Payoff

_SMILE_STEP = 2e-3  # relative, in a leg's deviations


class BasketRisk(NamedTuple):
    strips: LognormalRisk  # each field is contracts x days
    settlement: Settlement


class _Slopes(NamedTuple):
    """Derivatives of the undiscounted value, as contracts x days."""

    terms: BasketDerivatives
    per_forward: Array
    per_std_dev: Array
    per_correlation: Array  # contracts x contracts


@dataclasses.dataclass(slots=True)
class BasketRecord(Record):
    """Under shocks, the market's arrays and ``discount`` gain a first axis, for the scenarios."""

    parts: Parts
    table: Timetable
    contracts: Contracts
    units: Array  # each contract's weight on one fixing
    known: float  # the part of the sum that has fixed
    forwards: Array  # contracts x days
    std_devs: Array
    correlation: Array  # legs x legs
    discount: Numbers
    normal: bool
    risk: BasketRisk | None = None

    def steps(self) -> Array:
        """The deviation that each contract gains between neighbouring days."""
        variances = self.std_devs * self.std_devs
        variances[:, 1:] -= variances[:, :-1].copy()
        return np.sqrt(np.maximum(variances, 0.0))

    def _exposures(self) -> Array:
        return exposures(self.table, np.ones_like(self.forwards) if self.normal else self.forwards)

    def _term_correlation(self) -> Array:
        return self.contracts.correlation(self.correlation)[self.table.contract][:, self.table.contract]

    def _in_contract(self) -> Array:
        """Contracts x terms: 1 where the term is that contract's."""
        return (self.table.contract == np.arange(len(self.units))[:, None]).astype(float)

    def _option(self, parts: Parts | None = None) -> LognormalSum | NormalSum:
        (side, trigger, plain, cash, _), table = parts or self.parts, self.table
        payoff = Payoff(side, trigger - self.known, plain, cash)
        if not len(table.contract):
            return NormalSum(payoff, np.zeros(0), np.zeros(0), np.zeros((0, 0)))
        if len(table.days) == 1 and not self.normal:  # the same, in fewer steps
            amounts = self.units * table.counts[:, 0] * self.forwards[:, 0]
            covariance = self.std_devs * self.std_devs.T * self.contracts.correlation(self.correlation)
            return LognormalSum(payoff, amounts, amounts, covariance)
        units, loadings = self.units[table.contract], self._exposures() * self.steps()[table.contract]
        covariance = (loadings @ loadings.T) * self._term_correlation()
        amounts = units * by_term(table, self.forwards)
        if self.normal:
            return NormalSum(payoff, amounts, units * by_term(table, np.ones(1)), covariance)
        return LognormalSum(payoff, amounts, amounts, covariance)

    def value(self) -> Numbers:
        with np.errstate(all="ignore"):
            if self.forwards.ndim == 2:
                return self.discount * self._option().value()
            markets = zip(self.forwards, self.std_devs, self.correlation, strict=True)
            scenarios = (dataclasses.replace(self, forwards=f, std_devs=s, correlation=c) for f, s, c in markets)
            return self.discount * np.array([[scenario._option().value()] for scenario in scenarios])

    def error_estimate(self) -> float:
        with np.errstate(all="ignore"):
            option = self._option()
            return float(self.discount * (option.error() + self._grouping_error(option)))

    def _grouping_error(self, option: LognormalSum | NormalSum) -> float:
        """Grouping leaves out about a 24th of the square of the variance that each term spans."""
        if self.table.exposure is not None or self.normal:
            return 0.0
        shares = self._exposures()
        spans = ((shares < 1.0) & (shares > 0.0)) * self.steps()[self.table.contract] ** 2
        missed = (2.0 * spans.sum(axis=1)) ** 2 / 24.0
        return float(abs(option.derivatives(rough=True).per_covariance).sum(axis=1) @ missed)

    def _slopes(self, rough: bool = False) -> _Slopes:
        table, found, steps = self.table, self._option().derivatives(rough), self.steps()
        in_contract, shares = self._in_contract(), self._exposures()
        loadings = shares * steps[table.contract]
        mixed = found.per_covariance * self._term_correlation()
        per_step = 2.0 * in_contract @ (shares * (mixed @ loadings))
        # Where a step has no variance, the square root has no derivative, and only a contract's own variance counts.
        own = in_contract @ (shares * ((found.per_covariance * (in_contract.T @ in_contract)) @ shares))
        per_variance = np.where(steps > 0.0, 0.5 * per_step / steps, own)
        per_variance[:, :-1] -= per_variance[:, 1:].copy()
        per_std_dev = 2.0 * self.std_devs * per_variance
        if self.risk is not None:  # on a contract without any vol, it is vega that is wanted, and that has a limit
            root_times = self.risk.strips.per_vol
            spans = np.sqrt(np.maximum(np.diff(root_times**2, prepend=0.0), 0.0))
            without_vol = ~self.std_devs.any(axis=1, keepdims=True) & (root_times > 0.0)
            per_std_dev = np.where(without_vol, per_step * spans / root_times, per_std_dev)
        per_correlation = 2.0 * in_contract @ (found.per_covariance * (loadings @ loadings.T)) @ in_contract.T
        per_forward = (
            self.units[:, None] * table.counts * found.per_amount[table.term] if len(table.contract) else steps
        )
        return _Slopes(found, per_forward, per_std_dev, per_correlation)

    def _smile_gammas(self, strips: LognormalRisk, slopes: _Slopes) -> Array:
        """What the gammas gain because each vol is read at a forward that moves."""
        std_dev_slopes = strips.per_forward * strips.growth  # of the deviations, per unit of spot
        by_leg = self.contracts.by_leg
        gammas = np.diag(by_leg((slopes.per_std_dev * strips.per_forward2 * strips.growth**2).sum(axis=1)))
        for leg in np.unique(self.contracts.leg[std_dev_slopes.any(axis=1)]).tolist():
            is_own = self.contracts.leg == leg
            own_std_devs, own_slopes = self.std_devs[is_own], std_dev_slopes[is_own]
            step = _SMILE_STEP * own_std_devs.max() / abs(own_slopes).max()
            gains = np.diff(own_std_devs**2, prepend=0.0)
            moves = abs(np.diff(2.0 * own_std_devs * own_slopes, prepend=0.0))
            step = min(step, 0.02 * np.min(gains / moves, where=gains * moves > 0.0, initial=np.inf))
            for signed in (step, -step) if step else ():
                std_devs = self.std_devs.copy()
                std_devs[is_own] += signed * own_slopes
                moved = dataclasses.replace(self, std_devs=std_devs)._slopes(rough=True)
                cross = by_leg((moved.per_forward * strips.growth).sum(axis=1)) / (2.0 * signed)
                gammas[leg] += cross + by_leg((moved.per_std_dev * std_dev_slopes).sum(axis=1)) / (2.0 * signed)
                gammas[:, leg] += cross
        return 0.5 * (gammas + gammas.T)

    def _per_forward(self, strips: LognormalRisk, slopes: _Slopes) -> Array:
        """The present value's derivative in each forward, whose vol moves along its smile."""
        return self.discount * (slopes.per_forward + slopes.per_std_dev * strips.per_forward)

    def _deltas_and_vegas(self, strips: LognormalRisk, slopes: _Slopes) -> tuple[Array, Array]:
        """As contracts x days."""
        return self._per_forward(strips, slopes) * strips.growth, self.discount * slopes.per_std_dev * strips.per_vol

    def fixings(self) -> list[dict[str, Any]]:
        """The rows by fixing. It must have been read with ``risk``."""
        assert self.risk is not None
        with np.errstate(all="ignore"):
            deltas, vegas = self._deltas_and_vegas(self.risk.strips, self._slopes())
        require_finite({"delta": deltas.sum(), "vega": vegas.sum()})
        return fixing_rows(
            self.contracts, self.table.days, forwards=self.forwards, std_devs=self.std_devs, deltas=deltas, vegas=vegas
        )

    def greeks(self) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            return self._greeks()

    def _greeks(self) -> dict[str, Any]:
        assert self.risk is not None
        (strips, settlement), table, discount, parts = self.risk, self.table, self.discount, self.parts
        present, slopes = float(self.value()), self._slopes()
        per_log_forward = self._per_forward(strips, slopes) * self.forwards
        per_std_dev = discount * slopes.per_std_dev
        per_spot = self._in_contract() * self.units[:, None]
        per_spot = per_spot * by_term(table, strips.growth) if len(table.contract) else per_spot
        per_spot = self.contracts.by_leg(per_spot)  # all of a leg's contracts move together
        deltas, vegas = (self.contracts.by_leg(risk.sum(axis=1)) for risk in self._deltas_and_vegas(strips, slopes))
        gammas = discount * (per_spot @ slopes.terms.curvature @ per_spot.T + self._smile_gammas(strips, slopes))
        correlations = discount * self.contracts.per_leg_correlation(slopes.per_correlation)
        theta = settlement.rate * present - (per_log_forward * strips.drift + per_std_dev * strips.per_year).sum()
        paid = parts.cash_per_strike and self._option(parts._replace(plain=0.0, cash=parts.cash_per_strike)).value()
        return named_greeks(
            value=present,
            deltas=deltas,
            gammas=gammas,
            vegas=vegas,
            per_correlation=correlations,
            theta=theta,
            rho=(per_log_forward * strips.rate_time).sum() - present * settlement.time,
            dividend_rho=-(per_log_forward * strips.dividend_time).sum(),
            per_strike=discount * (slopes.terms.per_strike + paid),
        )

    def details(self) -> dict[str, Any]:
        counts = self.table.counts
        unfixed = self.contracts.by_leg(self.units * (counts * self.forwards).sum(axis=1))
        with np.errstate(all="ignore"):
            shares = self.units[:, None] * counts * (1.0 if self.normal else self.forwards)
            loadings = np.cumsum(shares[:, ::-1], axis=1)[:, ::-1] * self.steps()
            covariance = loadings @ loadings.T * self.contracts.correlation(self.correlation)
            width = float(np.sqrt(max(covariance.sum(), 0.0)))
        return {
            "discount": self.discount,
            "correlation": self.correlation.tolist(),
            "known": self.known,
            "forward": self.known + float(unfixed.sum()),
            "unfixed_forwards": unfixed.tolist(),
            "fixings_to_come": self.contracts.by_leg(counts.sum(axis=1)).astype(int).tolist(),
            "width": width,
        }
