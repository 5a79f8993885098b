"""Routes to the price of an option on averages and baskets whose legs have smiles."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import QuantLib as ql

from qlext._validation import simulation
from qlext._validation.average_smile import AverageSmile, log_moments
from qlext._validation.basket import BasketMarket, SampledSum, read_basket, routes_without_smiles
from qlext._validation.contracts import discount_curve_of
from qlext._validation.leg_smile import LegSmile
from qlext._validation.natives import native_option
from qlext._validation.payoffs import SplitPayoff
from qlext._validation.routes import Route, first_doubt
from qlext._validation.simulation import Array, Quantiles
from qlext._validation.spread.legs import SpreadLegs
from qlext._validation.spread.routes import smile_routes
from qlext._validation.trade import OptionTrade

_DRAWS, _MOST_PATHS = 1.2e7, 1 << 19  # paths times legs, which bound the memory
_STRIDES = (1, 2, 4)  # a leg's distribution is built on every strike of its table, and on fewer
_CELL = 0.005  # of a leg's width: about the gap between strikes near the forward
_NEARBY = np.linspace(-0.2, 0.2, 9)  # in widths: about as far as the engine spreads a kink in the quotes
_SHARE_STEP = 0.1  # of the width, for the slope in the strike of the correction's share
# Allowances, set by experiment, for the grid of strikes and the engine's own integration.
_OF_WIDTH, _OF_CASH = 5e-4, 2e-3
_DIGITAL_SAFETY = 1.5  # a digital also depends on where the engine's own strikes fall among the kinks
# The engine's accuracy on one fixing, of the forward and of the cash amount.
_VANILLA_OF_FORWARD, _VANILLA_OF_CASH = 1e-6, 2e-4
_HALF_STEP = 5e-3  # of the width, in a digital's call spread


class _Leg:
    """The unfixed part of a leg: ``amount`` times a price whose forward is 1."""

    def __init__(self, basket: BasketMarket, columns: list[int]) -> None:
        self.columns = columns
        amounts = (basket.weights * basket.forwards)[:, columns]
        self.amount = float(amounts.sum())
        self.has_one_fixing = np.count_nonzero(amounts) == 1
        if self.has_one_fixing:
            (step,), (place,) = np.nonzero(amounts)
            self.process, self.date = basket.contracts[columns[place]].process, ql.Date(basket.days[step])
            self.forward = basket.forwards.item(step, columns[place])
            self.smile = LegSmile.on_surface(self.process.blackVolatility(), self.date, self.forward)
        else:
            self._average = AverageSmile(basket, columns)
            self.forward, self.smile = 1.0, self._average.through_every(1)

    def distribution(self, stride: int) -> Quantiles:
        if self.has_one_fixing:
            strikes, calls = (row[:: min(stride, 2)] / self.forward for row in self.smile.calls())
        else:
            strikes, calls = self._average.through_every(stride).calls()
        return simulation.from_calls(strikes, calls)


def _uncertain_legs(basket: BasketMarket) -> list[_Leg]:
    by_leg: dict[int, list[int]] = {}
    for column, contract in enumerate(basket.contracts):
        by_leg.setdefault(contract.leg, []).append(column)
    risks = basket.weights * basket.variances
    return [_Leg(basket, columns) for columns in by_leg.values() if risks[:, columns].any()]


class _Copula:
    """The legs under a Gaussian copula. Every sample is on the same normal scores."""

    def __init__(self, basket: BasketMarket, legs: list[_Leg]) -> None:
        self._basket, self._legs = basket, legs
        self._amounts = np.array([leg.amount for leg in legs])
        groups = np.zeros((len(legs), len(basket.contracts)))
        for row, leg in enumerate(legs):
            groups[row, leg.columns] = 1.0
        shares = basket.weights * basket.forwards * (1.0 / self._amounts @ groups)
        covariance = log_moments(shares, basket.variances, basket.correlation, groups)
        self._std_devs = np.sqrt(covariance.diagonal())
        root = simulation.triangular_root((covariance / np.outer(self._std_devs, self._std_devs)).clip(-1.0, 1.0))
        paths = int(min(_DRAWS / len(legs), _MOST_PATHS))
        self._scores = root @ np.random.default_rng(simulation.SEED).standard_normal((len(legs), paths))
        exposures = self._amounts * self._std_devs
        self._linearised = basket.mean + exposures @ self._scores
        self._width = float(np.linalg.norm(exposures @ root))
        self.cell = _CELL * float(abs(exposures).sum())

    def _sum_of(self, prices: Array) -> SampledSum:
        return SampledSum(self._basket.mean + self._amounts @ (prices - 1.0), self._linearised, self._width)

    def on_smiles(self, stride: int) -> SampledSum:
        legs = zip(self._legs, self._scores, strict=True)
        return self._sum_of(np.array([leg.distribution(stride).at(scores) for leg, scores in legs]))

    def on_flat_smiles(self) -> SampledSum:
        std_devs = self._std_devs[:, None]
        return self._sum_of(np.exp(std_devs * (self._scores - 0.5 * std_devs)))


def _share_of_correction(strike: float, smile: SampledSum, flat: SampledSum) -> float:
    """As the engine defines it, from the ratio of the time values with and without the smiles."""

    def time_value(sample: SampledSum) -> float:
        call, put = (float(np.maximum(side * (sample.total - strike), 0.0).mean()) for side in (1.0, -1.0))
        return call * put / (call + put) if call * put else 0.0

    on_smiles, without = time_value(smile), time_value(flat)
    return on_smiles / math.hypot(without, on_smiles - without) if on_smiles else 0.0


def _correction(basket: BasketMarket, smile: SampledSum, flat: SampledSum) -> tuple[float, float]:
    """A share of the lognormal price, by stepping through the fixings, less the copula's on flat smiles."""
    payoff, lognormal = basket.payoff, basket.sampled(normal=False)

    def difference(paid: SplitPayoff) -> tuple[float, float]:
        (exact, exact_tolerance), (matched, tolerance) = basket.estimate(paid, lognormal), basket.estimate(paid, flat)
        return exact - matched, math.hypot(exact_tolerance, tolerance)

    share = _share_of_correction(payoff.trigger, smile, flat)
    value, tolerance = difference(payoff)
    value, tolerance = share * value, max(share, 1.0) * tolerance
    if payoff.cash and (step := _SHARE_STEP * flat.width):  # a digital is a call's slope, and the share has one too
        below, above = (_share_of_correction(payoff.trigger + shift, smile, flat) for shift in (-step, step))
        per_option = -payoff.side * payoff.cash * (above - below) / (2.0 * step)
        of_option, its_tolerance = difference(payoff._replace(plain=1.0, cash=0.0))
        value += per_option * of_option
        tolerance += abs(per_option) * its_tolerance
    return value, tolerance


def _gap_near_strike(payoff: SplitPayoff, fine: SampledSum, coarse: SampledSum) -> float:
    """The most that their undiscounted values differ. At the strike alone, they might agree by chance."""
    nearby = (payoff._replace(trigger=payoff.trigger + distance * fine.width) for distance in _NEARBY)
    return max(abs(float((moved.paid(fine.total) - moved.paid(coarse.total)).mean())) for moved in nearby)


def _simulated(basket: BasketMarket, legs: list[_Leg]) -> tuple[float, float]:
    """It is rerun on fewer strikes, and the tolerance allows for the difference."""
    payoff = basket.payoff
    with np.errstate(all="ignore"):
        copula = _Copula(basket, legs)
        fine, *coarse = map(copula.on_smiles, _STRIDES)
        value, tolerance = basket.estimate(payoff, fine)
        grid_error = max(_gap_near_strike(payoff, fine, sample) for sample in coarse)
        grid_error *= _DIGITAL_SAFETY if payoff.cash else 1.0
        if not all(leg.has_one_fixing for leg in legs):
            correction, its_tolerance = _correction(basket, fine, copula.on_flat_smiles())
            value += correction
            tolerance = math.hypot(tolerance, its_tolerance)
        atom = simulation.atom_near(payoff.trigger, fine.total, copula.cell)
    allowance = abs(payoff.plain) * _OF_WIDTH * float(fine.total.std()) + abs(payoff.cash) * (_OF_CASH + atom)
    return value, tolerance + basket.discount * (grid_error + allowance)


def _vanilla_route(basket: BasketMarket, leg: _Leg) -> Route:
    """With one fixing left, the trade is a number of vanillas on that contract."""
    known = basket.mean - leg.amount
    payoff = basket.payoff._replace(trigger=basket.payoff.trigger - known).per_unit(leg.amount / leg.forward)
    half = _HALF_STEP * leg.forward * leg.smile.std_dev

    def vanilla(strike: float) -> float:
        plain, engine = ql.PlainVanillaPayoff(payoff.side, strike), ql.AnalyticEuropeanEngine(leg.process)
        value = native_option(ql.VanillaOption, plain, leg.date, engine).NPV()
        return value / leg.process.riskFreeRate().discount(leg.date)

    def price() -> tuple[float, float]:
        below, at, above = (vanilla(payoff.trigger + shift) for shift in (-half, 0.0, half))
        digital = payoff.side * (below - above) / (2.0 * half)
        between = abs(below - 2.0 * at + above) / half  # the chance of ending there, which is large at a kink
        tolerance = abs(payoff.plain) * _VANILLA_OF_FORWARD * leg.forward + abs(payoff.cash) * (
            _VANILLA_OF_CASH + between
        )
        return basket.discount * (payoff.plain * at + payoff.cash * digital), basket.discount * tolerance

    doubt = first_doubt(
        (not leg.smile.is_quoted(payoff.trigger), "the strike is in a wing, which the engine defines for itself"),
        (leg.smile.has_arbitrage(), "it doesn't repair arbitrage"),
    )
    return Route("analytic European", price, doubt)


def _as_spread(trade: OptionTrade, arguments: Mapping[str, Any], basket: BasketMarket) -> SpreadLegs:
    first, second = (contract.process for contract in basket.contracts)
    market = {"correlation": basket.correlation.item(0, 1), "discount_curve": discount_curve_of(trade, arguments)}
    return SpreadLegs(trade, {"process1": first, "process2": second, **market})


def smile_basket_routes(trade: OptionTrade, arguments: Mapping[str, Any]) -> list[Route]:
    basket = read_basket(trade, arguments)
    legs = _uncertain_legs(basket)
    routes = [_vanilla_route(basket, legs[0])] if len(legs) == 1 and legs[0].has_one_fixing else []
    if not any(leg.smile.is_skewed() for leg in legs):
        return routes + routes_without_smiles(basket, normal=False)
    is_one_date = len({date.serialNumber() for leg in trade.legs for date in leg.fixing_dates}) == 1
    if is_one_date and len(legs) == len(trade.legs) == 2 and math.prod(trade.weights) < 0.0:
        return smile_routes(_as_spread(trade, arguments, basket))
    return [*routes, Route("simulation", lambda: _simulated(basket, legs), is_own=True)]
