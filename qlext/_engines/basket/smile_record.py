"""A basket on smiles as plain numbers: the lognormal engine's record, and a smile for each leg."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlext._bridge.terms import Parts
from qlext._engines.basket.record import BasketRecord
from qlext._engines.pricer import Record
from qlext._market.distribution import check_repairs
from qlext.formulas._arrays import Array, Numbers, any_of
from qlext.formulas._copula.average import relative_covariances
from qlext.formulas._copula.basket import CopulaOption, CopulaSum, FlatLeg, UnitPrices, corrected
from qlext.formulas._copula.flat_average import FlatAverage, parabola_share
from qlext.formulas._copula.marginal import Marginal
from qlext.formulas._copula.sampling import SampledSmile


class OpenLeg(NamedTuple):
    """A leg with a weight, and with fixings to come."""

    number: int  # among all the legs
    name: str  # for messages
    contracts: slice
    fixings: float  # how many are to come
    weight: float  # on their mean
    day: int | None  # of the fixings, if they all fall on one


@dataclasses.dataclass(frozen=True, eq=False)
class MeanSmile:
    """The smile of the mean of a leg's fixings to come. Trades share it, and so build its distribution once."""

    smile: SampledSmile
    forward: float
    alone: "LoneAverage | None" = None  # where the leg is all of the trade

    @functools.cached_property
    def marginal(self) -> Marginal:
        return Marginal(self.smile, self.forward)


class Moments(NamedTuple):
    """Each open leg as a lognormal price with the same first two moments, on the vols at the forwards."""

    legs: list[FlatLeg]
    correlation: Array  # of their logarithms, which is the copula's


def moments(market: BasketRecord, legs: Sequence[OpenLeg]) -> Moments:
    contracts, numbers = market.contracts, [leg.number for leg in legs]
    amounts = market.table.counts * market.forwards
    totals = contracts.by_leg(amounts.sum(axis=1))
    forwards = [totals.item(leg.number) / leg.fixings for leg in legs]
    if len(market.table.days) == 1:  # the same, without rounding
        widths = [market.std_devs.item(leg.contracts.start) for leg in legs]
        rows = [leg.contracts.start for leg in legs]
        return Moments(list(map(FlatLeg, forwards, widths)), contracts.correlation(market.correlation)[rows][:, rows])
    shares, variances = amounts / totals[contracts.leg, None], market.std_devs[..., None] ** 2
    relative = relative_covariances(shares, variances, contracts.correlation(market.correlation))[..., 0]
    covariance = np.log1p(contracts.by_pair_of_legs(relative)[numbers][:, numbers])
    std_devs = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    correlation = covariance / np.maximum(std_devs[:, None] * std_devs, 1e-300)
    np.fill_diagonal(correlation, 1.0)
    return Moments(list(map(FlatLeg, forwards, std_devs.tolist())), correlation)


class LoneAverage:
    """What the correction needs of a trade on one average, whatever its strike and its weight."""

    def __init__(self, market: BasketRecord, leg: OpenLeg) -> None:
        units = np.full(len(market.units), 1.0 / leg.fixings)
        self._mean, self._leg = dataclasses.replace(market, units=units, known=0.0, discount=1.0), leg

    @functools.cached_property
    def moments(self) -> Moments:
        return moments(self._mean, [self._leg])

    @functools.cached_property
    def share(self) -> float:
        """How much of the lognormal price comes from `prices`."""
        amounts = self._mean.table.counts * self._mean.forwards
        return parabola_share(amounts / amounts.sum(), self._mean.steps(), self._mean.contracts.decay)

    @functools.cached_property
    def _flat(self) -> FlatAverage:
        def price(side: float, strike: float) -> float:
            parts = Parts(side, strike, plain=1.0, cash=0.0, cash_per_strike=0.0)
            return float(dataclasses.replace(self._mean, parts=parts).value())

        return FlatAverage(self.moments.legs[0], price)

    def prices(self, weight: float, side: float, strike: float) -> UnitPrices:
        plain, digital = self._flat.prices(side if weight > 0.0 else -side, strike / weight)
        return UnitPrices(abs(weight) * plain, digital)


@dataclasses.dataclass(slots=True)
class SmileBasket(Record):
    """One trade or a stack, as ``lognormal`` is."""

    lognormal: BasketRecord
    legs: Sequence[OpenLeg]
    smiles: Sequence[MeanSmile]
    policy: str

    def is_certain(self) -> bool:
        """Without any variance, the lognormal engine's results are exact."""
        return all(found.marginal.is_certain for found in self.smiles)

    def strike(self) -> float:
        """What the fixings to come must reach."""
        return self.lognormal.parts.trigger - self.lognormal.known

    def copula(self, flat: Moments, check: int = 0) -> CopulaSum:
        return CopulaSum(np.array([leg.weight for leg in self.legs]), flat.legs, flat.correlation, check)

    def option(self, copula: CopulaSum) -> CopulaOption:
        return CopulaOption(copula, self.lognormal.parts.side, self.strike())

    def needs_correction(self, copula: CopulaSum) -> bool:
        """Fixed nodes have an error too, most of which the correction takes out."""
        return copula.nodes is not None or any(leg.day is None for leg in self.legs)

    def by_trade(self) -> list["SmileBasket"]:
        return [SmileBasket(own, self.legs, self.smiles, self.policy) for own in self.lognormal.by_trade()]

    def lognormal_unit(self, digital: bool) -> BasketRecord:
        """The undiscounted plain option or unit digital, for the lognormal engine."""
        parts = self.lognormal.parts
        unit = Parts(parts.side, parts.trigger, plain=float(not digital), cash=float(digital), cash_per_strike=0.0)
        return dataclasses.replace(self.lognormal, parts=unit, discount=1.0)

    def unit_prices(self, option: CopulaOption, flat: Moments, lognormal: UnitPrices | None) -> UnitPrices:
        """``lognormal`` has that engine's prices, where there is a correction."""
        parts, strike = self.lognormal.parts, self.strike()
        marginals = [found.marginal for found in self.smiles]
        on_smiles = option.prices(marginals, flat.correlation, strike, bool(parts.cash or parts.cash_per_strike))
        if lognormal is None:
            return on_smiles
        on_flat = option.prices(flat.legs, flat.correlation, strike, bool(parts.cash or parts.cash_per_strike))
        amounts = [leg.weight * own.forward for leg, own in zip(self.legs, flat.legs, strict=True)]
        intrinsic = parts.side * (sum(amounts) - strike)
        return corrected(on_smiles, on_flat, lognormal, parts.side, intrinsic, sum(map(abs, amounts)))

    def _lognormal_prices(self) -> list[UnitPrices]:
        """For each trade."""
        payoff, alone = self.lognormal.payoff(), self.smiles[0].alone
        each, share = payoff.each(), alone.share if alone else 0.0
        solved = kept = [UnitPrices(0.0, 0.0)] * len(each)
        if share < 1.0:
            terms = self.lognormal.terms()
            plain = np.ravel(terms.value(payoff._replace(plain=1.0, cash=0.0)))
            digital = np.zeros(len(each))
            if any_of(payoff.cash != 0.0):
                digital += terms.value(payoff._replace(plain=0.0, cash=1.0))
            solved = list(map(UnitPrices, plain.tolist(), digital.tolist()))
        if alone and share:
            kept = [alone.prices(self.legs[0].weight, own.side, own.strike) for own in each]
        return [
            UnitPrices(
                (1.0 - share) * one.plain + share * other.plain, (1.0 - share) * one.digital + share * other.digital
            )
            for one, other in zip(solved, kept, strict=True)
        ]

    def undiscounted(self, check: int = 0) -> Numbers:
        """``check`` is as for `NodeSum`. The caller silences numpy."""
        alone, trades = self.smiles[0].alone, self.by_trade()
        flat = alone.moments if alone else moments(self.lognormal, self.legs)
        copula, values = self.copula(flat, check), []
        corrections = self._lognormal_prices() if self.needs_correction(copula) else [None] * len(trades)
        for trade, lognormal in zip(trades, corrections, strict=True):
            parts, found = trade.lognormal.parts, trade.unit_prices(trade.option(copula), flat, lognormal)
            # Only rounding can cross these bounds.
            plain = max(found.plain, parts.side * (copula.forward - trade.strike()), 0.0)
            values.append(parts.plain * plain + parts.cash * min(max(found.digital, 0.0), 1.0))
        return np.array(values) if self.lognormal.is_stack else values[0]

    def check_repairs(self, where: str = "") -> None:
        pairs = zip(self.legs, self.smiles, strict=True)
        repaired = {leg.name + where: found.marginal for leg, found in pairs if found.marginal.was_repaired}
        check_repairs(self.policy, repaired)

    def value(self) -> Numbers:
        with np.errstate(all="ignore"):
            if self.is_certain():
                return self.lognormal.value()
            self.check_repairs()
            return self.lognormal.discount * self.undiscounted()

    def details(self) -> dict[str, Any]:
        count = len(self.lognormal.correlation)
        mispricing: list[float] = [0.0] * count
        strikes: list[float | None] = [None] * count
        with np.errstate(all="ignore"):
            for leg, found in zip(self.legs, self.smiles, strict=True):
                mispricing[leg.number], strikes[leg.number] = found.marginal.mispricing
        return {**self.lognormal.details(), "vanilla_mispricings": mispricing, "worst_strikes": strikes}


@dataclasses.dataclass(slots=True)
class SmileBasketScenarios(Record):
    scenarios: Sequence[SmileBasket]  # which accept any repair
    policy: str

    def value(self) -> Array:
        values = []
        for number, scenario in enumerate(self.scenarios):
            if self.policy == "raise":
                with np.errstate(all="ignore"):
                    dataclasses.replace(scenario, policy="raise").check_repairs(f" in scenario {number}")
            values.append(np.ravel(scenario.value()))
        return np.array(values)
