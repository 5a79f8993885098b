"""A basket and its market as plain numbers, and the chain rule from its terms to its Greeks."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from qlext._bridge.terms import Parts
from qlext._engines.basket.timetable import Timetable, by_term, exposures
from qlext._engines.pricer import Record
from qlext._errors import PricingError
from qlext._market.asset import LognormalRisk
from qlext._market.dates import DAYS_PER_YEAR
from qlext._market.sources import Settlement
from qlext.formulas._arrays import Array, Numbers
from qlext.formulas._basket.option import BasketDerivatives, LognormalSum, NormalSum, Payoff

_SMILE_STEP = 2e-3  # relative, in a leg's deviations


class BasketRisk(NamedTuple):
    legs: LognormalRisk  # each field is legs x days
    settlement: Settlement


class _Slopes(NamedTuple):
    """Derivatives of the undiscounted value, as legs x days."""

    terms: BasketDerivatives
    per_forward: Array
    per_std_dev: Array
    per_correlation: Array  # legs x legs


@dataclasses.dataclass(slots=True)
class BasketRecord(Record):
    """Under shocks, the market's arrays and ``discount`` gain a first axis, for the scenarios."""

    parts: Parts
    table: Timetable
    units: Array  # each leg's weight on one fixing
    known: float  # the part of the sum that has fixed
    forwards: Array  # legs x days
    std_devs: Array
    correlation: Array
    discount: Numbers
    normal: bool
    risk: BasketRisk | None = None

    def steps(self) -> Array:
        """The deviation that each leg gains between neighbouring days."""
        variances = self.std_devs * self.std_devs
        variances[:, 1:] -= variances[:, :-1].copy()
        return np.sqrt(np.maximum(variances, 0.0))

    def _exposures(self) -> Array:
        return exposures(self.table, np.ones_like(self.forwards) if self.normal else self.forwards)

    def _option(self, parts: Parts | None = None) -> LognormalSum | NormalSum:
        (side, trigger, plain, cash, _), table = parts or self.parts, self.table
        payoff = Payoff(side, trigger - self.known, plain, cash)
        if not len(table.leg):
            return NormalSum(payoff, np.zeros(0), np.zeros(0), np.zeros((0, 0)))
        if len(table.days) == 1 and len(table.leg) == len(self.units) and not self.normal:  # the same, in fewer steps
            amounts = self.units * table.counts[:, 0] * self.forwards[:, 0]
            return LognormalSum(payoff, amounts, amounts, self.std_devs * self.std_devs.T * self.correlation)
        units, loadings = self.units[table.leg], self._exposures() * self.steps()[table.leg]
        covariance = (loadings @ loadings.T) * self.correlation[table.leg][:, table.leg]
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
        spans = ((shares < 1.0) & (shares > 0.0)) * self.steps()[self.table.leg] ** 2
        missed = (2.0 * spans.sum(axis=1)) ** 2 / 24.0
        return float(abs(option.derivatives(rough=True).per_covariance).sum(axis=1) @ missed)

    def _slopes(self, rough: bool = False) -> _Slopes:
        table, found, steps = self.table, self._option().derivatives(rough), self.steps()
        in_leg, shares = (table.leg == np.arange(len(self.units))[:, None]).astype(float), self._exposures()
        loadings = shares * steps[table.leg]
        mixed = found.per_covariance * self.correlation[table.leg][:, table.leg]
        per_step = 2.0 * in_leg @ (shares * (mixed @ loadings))
        # Where a step has no variance, the square root has no derivative, and only the leg's own variance counts.
        own = in_leg @ (shares * ((found.per_covariance * (in_leg.T @ in_leg)) @ shares))
        per_variance = np.where(steps > 0.0, 0.5 * per_step / steps, own)
        per_variance[:, :-1] -= per_variance[:, 1:].copy()
        per_std_dev = 2.0 * self.std_devs * per_variance
        if self.risk is not None:  # on a leg without any vol, it is vega that is wanted, and that has a limit
            root_times = self.risk.legs.per_vol
            spans = np.sqrt(np.maximum(np.diff(root_times**2, prepend=0.0), 0.0))
            without_vol = ~self.std_devs.any(axis=1, keepdims=True) & (root_times > 0.0)
            per_std_dev = np.where(without_vol, per_step * spans / root_times, per_std_dev)
        per_correlation = 2.0 * in_leg @ (found.per_covariance * (loadings @ loadings.T)) @ in_leg.T
        np.fill_diagonal(per_correlation, 0.0)
        per_forward = self.units[:, None] * table.counts * found.per_amount[table.term] if len(table.leg) else steps
        return _Slopes(found, per_forward, per_std_dev, per_correlation)

    def _smile_gammas(self, legs: LognormalRisk, slopes: _Slopes) -> Array:
        """What the gammas gain because each vol is read at a forward that moves."""
        std_dev_slopes = legs.per_forward * legs.growth  # of the deviations, per unit of spot
        gammas = np.diag((slopes.per_std_dev * legs.per_forward2 * legs.growth**2).sum(axis=1))
        for leg in np.flatnonzero(std_dev_slopes.any(axis=1)).tolist():
            step = _SMILE_STEP * self.std_devs[leg].max() / abs(std_dev_slopes[leg]).max()
            gains = np.diff(self.std_devs[leg] ** 2, prepend=0.0)
            moves = abs(np.diff(2.0 * self.std_devs[leg] * std_dev_slopes[leg], prepend=0.0))
            step = min(step, 0.02 * np.min(gains / moves, where=gains * moves > 0.0, initial=np.inf))
            for signed in (step, -step) if step else ():
                std_devs = self.std_devs.copy()
                std_devs[leg] += signed * std_dev_slopes[leg]
                moved = dataclasses.replace(self, std_devs=std_devs)._slopes(rough=True)
                cross = (moved.per_forward * legs.growth).sum(axis=1) / (2.0 * signed)
                gammas[leg] += cross + (moved.per_std_dev * std_dev_slopes).sum(axis=1) / (2.0 * signed)
                gammas[:, leg] += cross
        return 0.5 * (gammas + gammas.T)

    def greeks(self) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            greeks = self._greeks()
        for name, greek in greeks.items():
            if not np.isfinite(greek).all():
                raise PricingError(f"{name} is {greek}; check the market data")
        return greeks

    def _greeks(self) -> dict[str, Any]:
        assert self.risk is not None
        (legs, settlement), table, discount, parts = self.risk, self.table, self.discount, self.parts
        present, slopes = float(self.value()), self._slopes()
        per_forward = discount * (slopes.per_forward + slopes.per_std_dev * legs.per_forward)
        per_log_forward, per_std_dev = per_forward * self.forwards, discount * slopes.per_std_dev
        per_spot = (table.leg == np.arange(len(self.units))[:, None]) * self.units[:, None]
        per_spot = per_spot * by_term(table, legs.growth) if len(table.leg) else per_spot
        deltas, vegas = (per_forward * legs.growth).sum(axis=1), (per_std_dev * legs.per_vol).sum(axis=1)
        gammas = discount * (per_spot @ slopes.terms.curvature @ per_spot.T + self._smile_gammas(legs, slopes))
        correlations = discount * slopes.per_correlation
        theta = settlement.rate * present - (per_log_forward * legs.drift + per_std_dev * legs.per_year).sum()
        numbers = {
            "NPV": present,
            "delta": deltas.sum(),
            "gamma": gammas.sum(),
            "vega": vegas.sum(),
            "theta": theta,
            "thetaPerDay": theta / DAYS_PER_YEAR,
            "rho": (per_log_forward * legs.rate_time).sum() - present * settlement.time,
            "dividendRho": -(per_log_forward * legs.dividend_time).sum(),
        }
        paid = parts.cash_per_strike and self._option(parts._replace(plain=0.0, cash=parts.cash_per_strike)).value()
        numbers["strikeSensitivity"] = discount * (slopes.terms.per_strike + paid)
        if len(deltas) == 2:
            numbers |= {"delta1": deltas[0], "delta2": deltas[1], "vega1": vegas[0], "vega2": vegas[1]}
            numbers |= {"gamma1": gammas[0, 0], "gamma2": gammas[1, 1], "crossGamma": gammas[0, 1]}
            numbers["correlationSensitivity"] = correlations[0, 1]
        arrays = {"deltas": deltas, "vegas": vegas, "gammas": gammas, "correlationSensitivities": correlations}
        return {name: float(number) for name, number in numbers.items()} | arrays

    def details(self) -> dict[str, Any]:
        counts = self.table.counts
        unfixed = self.units * (counts * self.forwards).sum(axis=1)
        with np.errstate(all="ignore"):
            shares = self.units[:, None] * counts * (1.0 if self.normal else self.forwards)
            loadings = np.cumsum(shares[:, ::-1], axis=1)[:, ::-1] * self.steps()
            width = float(np.sqrt(max((loadings @ loadings.T * self.correlation).sum(), 0.0)))
        return {
            "discount": self.discount,
            "correlation": self.correlation.tolist(),
            "known": self.known,
            "forward": self.known + float(unfixed.sum()),
            "unfixed_forwards": unfixed.tolist(),
            "fixings_to_come": counts.sum(axis=1).astype(int).tolist(),
            "width": width,
        }
